"""Pictures of a store: its stamps over the focal plane, its γ–S curves, thresholds and area."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from calib_builder.lookup import Sector, aimpoint_cells, area_curve, check_channel, sector_of
from calibration_store import Store
from xsifter.pmf import log_gamma_from_sigma

_STAMPS_ACROSS = 18  # Of the focal plane's longer side, at the most.
_R90_SHARE = 0.26  # Of the space between stamps.
_WIDE = 10  # arcmin off axis: the stamp that is drawn beside the sharpest.
_CURVES = 4
_DEEPEST_DRAWN = 8  # σ
_AREA_KEV = np.geomspace(0.2, 10, 800)
_DATES_DRAWN = 6
_LINES = ("-", "--")


def draw(store: Store, kind: str, *, channel: int, aimpoint: str | None, sector: Sector | None) -> Figure:
    """Return a figure of one kind, "stamps", "curves", "thresholds" or "area", or of "all"."""
    check_channel(store, channel)
    cells = aimpoint_cells(store, aimpoint)
    off_axis = np.hypot(*store.centres[cells].T) * store.pixel_size / 60
    extremes = dict.fromkeys(cells[[off_axis.argmin(), abs(off_axis - _WIDE).argmin()]].tolist())
    sectors = [sector] if sector else [sector_of(store, cell) for cell in extremes]

    panels = {"stamps": [["stamps"]], "curves": [["curves"]], "thresholds": [["s_th", "f_th"]]}
    panels["area"] = [["area", "vignetting", "contamination"]]
    everything = [["stamps"] * 3, ["stamps"] * 3, ["curves", "s_th", "f_th"]]
    everything += panels["area"] if store.area else []
    sizes = {"stamps": (12, 8), "curves": (7, 5), "thresholds": (11, 4.5), "area": (14, 4.5)}
    figure = Figure(figsize=sizes.get(kind, (13, 4 * len(everything))), layout="constrained")
    mosaic: Any = panels.get(kind, everything)
    axes = figure.subplot_mosaic(mosaic)
    low, high = store.channel_edges[channel : channel + 2]
    band = "" if kind == "area" else f", {low:.2f}–{high:.2f} keV"
    figure.suptitle(f"{store.instrument}, aimpoint {sectors[0].aimpoint}{band}")
    if "stamps" in axes:
        _stamps(axes["stamps"], store, cells, channel)
    if "curves" in axes:
        _curves(axes["curves"], store, sectors, channel)
    if "s_th" in axes:
        _thresholds((axes["s_th"], axes["f_th"]), store, sectors, channel)
    if "area" in axes:
        _area(axes, store, sectors[0], cells)
    return figure


def _stamps(axes: Any, store: Store, cells: Any, channel: int) -> None:
    """Draw as many stamps as fit without overlap, each enlarged to fill its place."""
    arcmin = store.pixel_size / 60
    centres = store.centres[cells] * arcmin
    spacing = max(np.ptp(centres, axis=0).max() / _STAMPS_ACROSS, 0.9 * store.attrs["sector_size"] * arcmin)
    chosen: list[int] = []
    for index in np.argsort(np.hypot(*centres.T), kind="stable").tolist():
        if not chosen or np.abs(centres[chosen] - centres[index]).max(1).min() >= spacing:
            chosen.append(index)
    stamps = store.stamps(cells[chosen], roll=0.0)  # At roll 0, sky X and Y lie along u and v.
    colours = colormaps["magma_r"].with_extremes(under=(0, 0, 0, 0), bad=(0, 0, 0, 0))
    for (u, v), psf, scale, r90 in zip(
        centres[chosen], stamps.psf[:, channel], stamps.scale, stamps.r90[:, channel], strict=True
    ):
        half = psf.shape[-1] / 2 * scale / r90 * _R90_SHARE * spacing
        label = f"{r90 * store.pixel_size:.{int(r90 * store.pixel_size < 9.95)}f}″"
        axes.text(u, v - spacing / 2, label, size="x-small", ha="center", va="bottom")
        extent = u - half, u + half, v - half, v + half
        image = axes.imshow(
            psf / psf.max(), origin="lower", extent=extent, cmap=colours, norm=LogNorm(5e-3, 1)
        )
    axes.plot(0, 0, "+", color="tab:blue", markersize=14, zorder=-1)
    (left, bottom), (right, top) = centres.min(0) - spacing, centres.max(0) + spacing
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel="u (arcmin)", ylabel="v (arcmin)")
    axes.set_title("The PSF over the focal plane, each scaled to its 90% radius (given below it)")
    axes.figure.colorbar(image, ax=axes, label="brightness over the peak's", shrink=0.6)


def _curves(axes: Any, store: Store, sectors: Sequence[Sector], channel: int) -> None:
    shown = store.sigma_levels <= _DEEPEST_DRAWN
    gamma = np.exp(log_gamma_from_sigma(store.sigma_levels[shown]))
    # Above this the mean score of a wide stamp would squeeze all other curves against the axis.
    top = max(round(0.6 * (len(store.backgrounds) - 1)), 1)
    backgrounds = store.backgrounds[np.unique(np.linspace(0, top, _CURVES).round().astype(int))]
    for sector, line in zip(sectors, _LINES, strict=False):
        for number, background in enumerate(backgrounds):
            label = f"B = {background:.2g}" if line == _LINES[0] else None
            scores = store.curve(sector.cell, channel, background)[shown]
            axes.plot(scores, gamma, f"C{number}{line}", label=label)
    for sector, line in zip(sectors, _LINES, strict=False):
        axes.plot([], [], f"k{line}", label=f"{sector.off_axis_arcmin:.1f}′ off axis")
    axes.set(yscale="log", xlabel="score S", ylabel="false-alarm probability γ", title="γ against S")
    axes.legend(fontsize="small")


def _thresholds(pair: Sequence[Any], store: Store, sectors: Sequence[Sector], channel: int) -> None:
    for sector, line in zip(sectors, _LINES, strict=False):
        for axes, values in zip(pair, store.thresholds(sector.cell, channel, store.backgrounds), strict=True):
            label = f"{sector.off_axis_arcmin:.1f}′ off axis"
            axes.loglog(store.backgrounds, values, f"k.{line}", label=label)
    names = r"$S_\mathrm{th}$", r"$F_\mathrm{th}$"
    for axes, name, unit in zip(pair, names, ("", " (counts)"), strict=True):
        axes.set(xlabel="background B (counts per pixel)", ylabel=name + unit)
        axes.set_title(f"{name} at {store.design_sigma:g}σ")
        axes.legend(fontsize="small")


def _area(axes: Any, store: Store, sector: Sector, cells: Any) -> None:
    """Draw a sector's area over the years, or for each filter; the vignetting; and the area at 1 keV."""
    _, last, filter = area_curve(store, sector.cell, _AREA_KEV, None, None)
    assert store.area is not None
    dates = np.linspace(2000, last, _DATES_DRAWN if store.area.depth.any() else 1)
    for name in store.area.filter:
        for date in dates:
            area = area_curve(store, sector.cell, _AREA_KEV, date, name)[0]
            axes["area"].loglog(_AREA_KEV, area, label=f"{date:.0f}" if len(dates) > 1 else name)
    axes["area"].set(xlabel="keV", ylabel="cm²", ylim=(1, None))
    axes["area"].set_title(f"Area of CCD {sector.ccd}, {sector.off_axis_arcmin:.1f}′ off axis")
    for energy in (1.5, 4.5, 6.4, 8.0):
        column = store.area.vignetting[:, np.searchsorted(store.area.energy, energy)]
        axes["vignetting"].plot(store.area.angle, column, label=f"{energy:g} keV")
    axes["vignetting"].set(xlabel="arcmin off axis", ylim=(0, 1.02), title="Vignetting")
    for name in ("area", "vignetting"):
        axes[name].legend(fontsize="small")
    area = store.effective_area(cells, energy=1.0, date=last, filter=filter)
    panel = axes["contamination"]
    points = panel.scatter(*store.centres[cells].T * store.pixel_size / 60, c=area, s=8, marker="s")
    panel.set(xlabel="u (arcmin)", ylabel="v (arcmin)", aspect="equal")
    panel.set_title("Area at 1 keV, " + (f"{last:.0f}" if len(dates) > 1 else filter))
    panel.figure.colorbar(points, ax=panel, label="cm²", shrink=0.8)
