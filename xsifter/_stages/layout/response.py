"""The effective area of an observation: at each of its stamps, on its date."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from xsifter._common.settings import Settings
from xsifter._common.spectra import overlap, power_law, redistribution, unit_flux
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.errors import InputError
from xsifter._stages.layout.frame import TILE, LibraryFrame
from xsifter._stages.layout.stamps import BLOCK, PsfStamps
from xsifter._stages.reading.arf_and_template import read_arf
from xsifter._stages.reading.observation import Observation

if TYPE_CHECKING:
    from calibration_store import Store
    from calibration_store.area import Area


EDGES = np.r_[np.linspace(0.1, 0.5, 21)[:-1], np.geomspace(0.5, 12, 109)]
"""keV: bins no wider than a CCD resolves."""
MAP_ENERGY = 2.3  # keV, of the broad band's exposure map in CIAO's fluximage
ARF_ERROR = 0.03  # fractional error of a user's ARF, after it is scaled to other positions
ARF_SHORTFALL = 0.02  # keV by which a user's ARF may miss the flux band, since its bins are rounded


@dataclass(frozen=True)
class AreaMap:
    """The effective area at any position in the focal plane, in the energy bins of `EDGES`."""

    observation: Observation
    model: Area | None
    """The store's area. If it is None, only the camera's vignetting is applied."""
    date: float
    filter: str | None
    scale: FloatArray | float = 1.0
    """A factor for each energy that makes the on-axis area equal to the user's ARF."""

    def __call__(self, u: FloatArray, v: FloatArray) -> FloatArray:
        """Return cm² ``[position, energy]``."""
        camera = self.observation.camera
        off_axis = np.hypot(u, v) * camera.pixel_size / 60
        if self.model is None:
            return self.scale * camera.vignetting(off_axis[:, None], (EDGES[1:] + EDGES[:-1]) / 2)
        place = _on_chips(self.observation, u, v)
        return self.scale * self.model.curves(*place, off_axis, date=self.date, filter=self.filter)


@dataclass(frozen=True)
class Response:
    """The effective area and energy resolution, for a source whose whole PSF falls on live pixels."""

    edges: FloatArray
    """keV."""
    area: FloatArray
    """cm², ``[stamp, energy]``."""
    error: FloatArray
    """The area's fractional error at each energy, as one standard deviation."""
    flux_band: tuple[float, float]
    spectrum: FloatArray
    """The assumed power law at `energy`: photons/s/cm²/keV for 1 erg/s/cm² in the flux band."""
    area_map: AreaMap

    def at(self, u: FloatArray, v: FloatArray) -> Response:
        """Return the response at these focal positions, with one row of `area` for each position."""
        return replace(self, area=self.area_map(u, v).astype(np.float32))

    @cached_property
    def energy(self) -> FloatArray:
        """The middle of each bin, in keV."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def redistribution(self) -> FloatArray:
        """The chance ``[true, measured]`` that a photon of one bin is recorded in another."""
        return redistribution(self.edges)

    @cached_property
    def map_area(self) -> FloatArray:
        """cm² at 2.3 keV, for each stamp."""
        above = np.searchsorted(self.energy, MAP_ENERGY)
        share = np.interp(MAP_ENERGY, self.energy[above - 1 : above + 1], (0, 1))
        return self.area[:, above - 1 : above + 1] @ np.array([1 - share, share])

    def recorded(self, edges: FloatArray) -> FloatArray:
        """Return ``[true energy, measured bin]``: the chance that a photon is among the events of each bin.

        It is 0 for the measured energies that a filter has removed.
        """
        within = np.clip(edges, self.edges[:-1, None], self.edges[1:, None])
        kept = np.diff(intervals.elapsed(self.area_map.observation.energies, within))
        return self.redistribution @ (kept / np.diff(self.edges)[:, None])

    def detected(self, spectrum: FloatArray, edges: FloatArray) -> FloatArray:
        """Return counts/s ``[stamp, bin]`` of measured energy.

        `spectrum` is in photons/s/cm²/keV at `energy`.
        """
        return self.area @ ((spectrum * np.diff(self.edges))[:, None] * self.recorded(edges))

    @cached_property
    def flux_error(self) -> float:
        """The fractional error of the count rate that the assumed spectrum gives in the flux band."""
        counts = self.area.mean(axis=0) * self.spectrum * np.diff(np.clip(self.edges, *self.flux_band))
        return float(counts @ self.error / max(counts.sum(), 1e-300))


def load_response(
    observation: Observation, store: Store, frame: LibraryFrame, stamps: PsfStamps, settings: Settings
) -> tuple[Response | None, tuple[str, ...]]:
    """Return the response at each stamp, or None if there can be no fluxes, and warnings for the user."""
    total = np.zeros((3, len(stamps.cell)))
    for grid, size in ((stamps.of_tile, TILE), (stamps.of_block, BLOCK)):
        j, i = np.nonzero(grid >= 0)
        for sums, values in zip(total, (None, (i + 0.5) * size, (j + 0.5) * size), strict=True):
            sums += np.bincount(grid[j, i], values, len(sums))
    # Take each stamp's area at the centre of the region that uses the stamp. With a SIM offset, the sector
    # where the stamp was traced may be on another CCD.
    return response_at(observation, store, *frame.to_focal(*total[1:] / total[0].clip(1)), settings)


def response_at(
    observation: Observation, store: Store, u: FloatArray, v: FloatArray, settings: Settings
) -> tuple[Response | None, tuple[str, ...]]:
    """Return the response at focal positions, or None if there can be no fluxes, and warnings."""
    model, date, notes = store.area, observation.date, []
    name = str(observation.header.get("FILTER", "")).strip()
    filters = {label.lower(): label for label in model.filter} if model else {}
    filter = filters.get(name.lower()) if len(filters) > 1 else None
    if observation.grating and settings.arf is None:
        return None, (
            f"There are no fluxes, because the store has no effective area behind the {observation.grating}; "
            "give the zeroth order's with --arf to get them.",
        )
    missing = ""
    if model is None:
        missing = f"the store {store.name} has no effective area"
    elif len(filters) > 1 and filter is None:
        model, missing = None, f"the store has no effective area for the filter {name or 'that was used'}"
    elif math.isnan(date) and model.depth.any():
        missing = "the file has no date, on which the effective area depends"
    if missing and settings.arf is None:
        return None, (
            f"There are no fluxes, because {missing}; give the on-axis area with --arf to get them.",
        )

    energy = (EDGES[1:] + EDGES[:-1]) / 2
    measured_until = float(store.attrs.get("area_anchored_until", math.inf))
    if model is None:
        notes.append(f"The ARF serves every CCD, with vignetting alone, because {missing}.")
        area_at = AreaMap(observation, None, date, None)
    else:
        when = min(measured_until, model.date[-1]) if math.isnan(date) else date
        area_at = AreaMap(observation, model.binned(EDGES), when, filter)
    error = np.full(len(energy), ARF_ERROR)
    if settings.arf is not None:
        # At energies that the ARF does not cover, the store's area is used unchanged.
        user_area, covered = _user_area(observation, settings)
        on_axis = area_at(np.zeros(1), np.zeros(1))[0].clip(1e-300)
        area_at = replace(area_at, scale=user_area / on_axis + (1 - covered) * (model is not None))
    elif area_at.model is not None:
        error = area_at.model.error(area_at.date)
    spectrum = unit_flux(power_law(energy, settings.photon_index, settings.nh), EDGES, settings.flux_band)
    response = Response(EDGES, area_at(u, v).astype(np.float32), error, settings.flux_band, spectrum, area_at)
    searched = np.array([settings.energy_band or store.channel_edges[[0, -1]]])
    low, high = settings.flux_band
    if not len(
        intervals.intersect(intervals.intersect(searched, observation.energies), np.array([[low, high]]))
    ):
        notes.append(
            f"No photon of {low:g} to {high:g} keV is searched, so FLUX is NaN, "
            "and FLUX_MODEL and the limits are extrapolated with the stated spectrum."
        )
    if settings.arf is None and date > measured_until:
        notes.append(
            f"The contamination of the filter is extrapolated from {measured_until:.1f} to {date:.1f}: "
            f"the area's likely error is {np.interp(1, energy, error):.0%} at 1 keV, and that of a typical "
            f"flux {response.flux_error:.0%}. --arf, or a store built with a current CALDB file, avoids this."
        )
    return response, tuple(notes)


def _on_chips(
    observation: Observation, u: FloatArray, v: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the CCD nearest to each focal position, and the chip pixel there."""
    pixels = np.array([chip.pixel_at(u, v) for chip in observation.chips])
    nearest = np.abs(pixels - (observation.camera.chip_size + 1) / 2).max(axis=1).argmin(axis=0)
    x, y = pixels[nearest, :, np.arange(len(u))].T
    return np.array([chip.ccd for chip in observation.chips])[nearest], x, y


def _user_area(observation: Observation, settings: Settings) -> tuple[FloatArray, FloatArray]:
    """Return the user's ARF averaged in the response's bins, and the fraction of each bin that it covers."""
    assert settings.arf is not None
    edges, area = read_arf(settings.arf, observation.camera.name)
    low, high = settings.flux_band
    if edges[0] > low + ARF_SHORTFALL or edges[-1] < high - ARF_SHORTFALL:
        raise InputError(
            f"{settings.arf}: covers {edges[0]:.3g} to {edges[-1]:.3g} keV, not all of the flux band, "
            f"{low:g} to {high:g} keV; give a wider ARF or a narrower --flux-band"
        )
    mean = np.diff(np.interp(EDGES, edges, np.r_[0, np.cumsum(area * np.diff(edges))])) / np.diff(EDGES)
    return mean, overlap(EDGES, edges[[0, -1]])[:, 0]
