"""What `xsifter-calib lookup` answers: the sector at a position, and its sensitivity."""

import math
from dataclasses import dataclass

import numpy as np

from calibration_store import Store
from xsifter import pmf
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError

# Backgrounds, in counts per pixel, for which `xsifter.pmf` can compute thresholds outside the grid.
_COMPUTABLE = (1e-15, 1e6)
_DATES = (1999, 2100)
_ANY_DATE = 2010.0  # for an area that does not change


@dataclass(frozen=True)
class Sector:
    """A cell of a store by its labels, with its place in the focal plane."""

    cell: int
    aimpoint: str
    ccd: int
    sector: int
    u: float
    v: float
    off_axis_arcmin: float

    def __str__(self) -> str:
        labels = f"aimpoint {self.aimpoint}, CCD {self.ccd}, sector {self.sector}"
        return f"{labels}, {self.off_axis_arcmin:.1f}′ off axis"


@dataclass(frozen=True)
class Entry:
    """One channel of a sector at one background. ``r50`` and ``r90`` are in sky pixels."""

    channel: int
    energy_low: float
    energy_high: float
    r50: float
    r90: float
    r50_arcsec: float
    r90_arcsec: float
    psf_scale: int
    psf_fraction: float
    s_th: float
    f_th: float
    limiting_counts: float
    """Counts of a source that reaches ``s_th`` half of the time: near ``f_th``, unless that is a few."""
    limiting_counts_90: float
    computed: bool
    """True if the background is outside the store's grid."""


def sector_of(store: Store, cell: int) -> Sector:
    """Return the labels of a cell."""
    shape = store.centres.reshape(len(store.aimpoints), len(store.ccds), -1, 2).shape[:3]
    aimpoint, ccd, sector = np.unravel_index(cell, shape)
    u, v = store.centres[cell].tolist()
    off_axis = math.hypot(u, v) * store.pixel_size / 60
    return Sector(cell, store.aimpoints[aimpoint], store.ccds[ccd], int(sector), u, v, off_axis)


def find_sector(
    store: Store,
    *,
    off_axis: float | None = None,
    angle: float = 0.0,
    focal: tuple[float, float] | None = None,
    chip: tuple[float, float] | None = None,
    ccd: int | None = None,
    aimpoint: str | None = None,
) -> Sector:
    """Return the sector at a position given in polar form, in the focal plane, or on a chip."""
    aimpoint = (aimpoint or store.aimpoints[0]).upper()
    if sum(position is not None for position in (off_axis, focal, chip)) != 1 or (chip and ccd is None):
        raise InputError("give one position: --off-axis ARCMIN, --focal U V, or --ccd N with --chip X Y")
    if not np.isfinite([off_axis or 0, angle, *(focal or ()), *(chip or ())]).all():
        raise InputError("the position must be finite")
    if chip is not None and ccd is not None:
        u, v = _chip_to_focal(store, aimpoint, ccd, chip)
    elif focal is not None:
        u, v = focal
    else:
        radius = (off_axis or 0) * 60 / store.pixel_size
        u, v = radius * math.cos(math.radians(angle)), radius * math.sin(math.radians(angle))
    if ccd is None:
        own = store.aimpoints.index(aimpoint) if aimpoint in store.aimpoints else 0
        centres = store.centres.reshape(len(store.aimpoints), len(store.ccds), -1, 2)[own]
        ccd = store.ccds[np.linalg.norm(centres - (u, v), axis=-1).min(1).argmin()]
    return sector_of(store, int(store.locate(u, v, aimpoint=aimpoint, ccd=ccd)))


def _chip_to_focal(store: Store, aimpoint: str, ccd: int, chip: tuple[float, float]) -> tuple[float, float]:
    from calib_builder.sources import SOURCES

    source = SOURCES.get(store.instrument)
    if source is None or ccd not in source.camera.ccds or aimpoint not in source.aimpoints:
        raise InputError(
            f"{store.instrument} has no CCD {ccd} at aimpoint {aimpoint}; check --ccd and --aimpoint"
        )
    if not all(0.5 <= pixel <= source.camera.chip_size + 0.5 for pixel in chip):
        raise InputError(f"--chip takes pixels from 1 to {source.camera.chip_size}")
    offset = tuple(store.attrs.get("detector_offset", (0, 0, 0)))
    u, v = source().chip_to_focal(aimpoint, ccd, np.array(chip[0]), np.array(chip[1]), offset)
    return float(u), float(v)


def area_curve(
    store: Store, cell: int, energy: FloatArray, date: float | None, filter: str | None
) -> tuple[FloatArray, float, str]:
    """Return a cell's area in cm², its date (by default the last anchored) and its filter (the first)."""
    if date is None:
        date = float(store.attrs.get("area_anchored_until", _ANY_DATE))
    if not _DATES[0] <= date <= _DATES[1]:
        raise InputError(f"--date {date:g}: give a decimal year, such as 2018.3")
    filters = {name.lower(): name for name in store.area.filter} if store.area else {}
    filter = next(iter(filters.values()), "") if filter is None else filters.get(filter.lower(), filter)
    return store.effective_area(cell, energy=energy, date=date, filter=filter), date, filter


def middle_channel(store: Store) -> int:
    """Return the middle channel, which is the default where just one is shown."""
    return (len(store.channel_edges) - 2) // 2


def check_channel(store: Store, channel: int) -> None:
    """Raise unless the store has the channel."""
    if not 0 <= channel < len(store.channel_edges) - 1:
        raise InputError(
            f"{store.location}: no channel {channel}; choose from 0 to {len(store.channel_edges) - 2}"
        )


def look_up(store: Store, cell: int, channel: int, background: float) -> Entry:
    """Return the PSF size and thresholds at a background in counts per sky pixel, on the grid or off it."""
    check_channel(store, channel)
    if not _COMPUTABLE[0] <= background <= _COMPUTABLE[1]:
        raise InputError(
            f"--background {background:g}: give counts per pixel, {_COMPUTABLE[0]:g} to {_COMPUTABLE[1]:g}"
        )
    stamps = store.stamps(cell)
    psf, per_pixel = stamps.psf[channel].astype(float), background * float(stamps.scale) ** 2
    computed = not store.backgrounds[0] <= background <= store.backgrounds[-1]
    if computed:
        solution = pmf.thresholds(psf, background=per_pixel, sigma=store.design_sigma)
        s_th, f_th = solution.s_th, solution.f_th
    else:
        s_th, f_th = map(float, store.thresholds(cell, channel, background))
    radii = float(stamps.r50[channel]), float(stamps.r90[channel])
    return Entry(
        channel=channel,
        energy_low=float(store.channel_edges[channel]),
        energy_high=float(store.channel_edges[channel + 1]),
        r50=radii[0],
        r90=radii[1],
        r50_arcsec=radii[0] * store.pixel_size,
        r90_arcsec=radii[1] * store.pixel_size,
        psf_scale=int(stamps.scale),
        psf_fraction=float(stamps.fraction[channel]),
        s_th=s_th,
        f_th=f_th,
        limiting_counts=_limiting_counts(psf, per_pixel, s_th, f_th, completeness=0.5),
        limiting_counts_90=_limiting_counts(psf, per_pixel, s_th, f_th, completeness=0.9),
        computed=computed,
    )


def _limiting_counts(
    psf: FloatArray, background: float, s_th: float, f_th: float, *, completeness: float
) -> float:
    """Return the source counts at which P(S ≥ s_th | H1) is ``completeness``."""
    from scipy.optimize import brentq

    kernel = pmf.kernel(psf, flux=f_th, background=background)

    def excess(flux: float) -> float:
        # With a source, S is the same kind of sum over brighter pixels.
        with_source = pmf.ExactNull(kernel, background + flux * psf, points=2**13)
        return math.exp(with_source.log_gamma(s_th)) - completeness

    high = f_th
    while excess(high) < 0:
        high *= 1.3
    return float(brentq(excess, 0, high, rtol=1e-3))
