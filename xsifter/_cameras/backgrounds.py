"""The spectra of the cameras' quiet backgrounds, which are mostly particles, for simulations."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from xsifter._cameras.camera import Camera
from xsifter._plumbing.arrays import FloatArray, IntArray

BAND = (0.2, 8.0)
"""keV: what is simulated, and what the shipped stores search."""

_GRID = np.linspace(*BAND, 1561)
_NOISE = 0.035  # keV, the least width of a line


@dataclass(frozen=True)
class BackgroundSpectrum:
    """A continuum with fluorescence lines. `Camera.background_rates` sets its level."""

    bands: tuple[float, ...]
    """keV: the edges that the camera's rates were measured between."""
    continuum: dict[float, float]
    """Counts per keV at some energies, joined by straight lines."""
    lines: dict[float, float] = field(default_factory=dict)
    """The counts of the line at each energy."""
    broadening: float = 0.0
    """keV: a line's variance grows by this times its energy."""

    @cached_property
    def _cumulative(self) -> FloatArray:
        """The cumulative spectrum at the energies `_GRID`."""
        density = np.interp(_GRID, list(self.continuum), list(self.continuum.values()))
        for energy, counts in self.lines.items():
            variance = _NOISE**2 + self.broadening * energy
            density += (
                counts * np.exp(-((_GRID - energy) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
            )
        return np.cumsum(density) - (density + density[0]) / 2

    @cached_property
    def _limits(self) -> FloatArray:
        """The cumulative spectrum at the bands' edges, with the outer edges moved to the ends of `BAND`."""
        return np.interp([BAND[0], *self.bands[1:-1], BAND[1]], _GRID, self._cumulative)

    @cached_property
    def widening(self) -> FloatArray:
        """The factor by which each band's counts grow when the outer ones reach the ends of `BAND`."""
        return np.diff(self._limits) / np.diff(np.interp(self.bands, _GRID, self._cumulative))

    def draw(self, rng: np.random.Generator, bands: IntArray) -> FloatArray:
        """Draw one energy for each band index in `bands`. The outer bands extend to the ends of `BAND`."""
        cumulative = rng.uniform(self._limits[bands], self._limits[bands + 1])
        return np.interp(cumulative, self._cumulative, _GRID).clip(BAND[0] + 1e-5, BAND[1] - 1e-5)


# Fitted to ObsIDs 28964 and 30892 with their sources masked: 7,300 events on front-illuminated CCDs and
# 11,600 on S3. The lines are those of Al, Si, Au and Ni.
_ACIS_BANDS = (0.2, 0.684, 2.339, 8.0)
_FRONT_ILLUMINATED = BackgroundSpectrum(
    _ACIS_BANDS,
    {0.2: 0.6, 0.3: 1.79, 0.5: 2.09, 1: 1.58, 2: 1.67, 3: 1.01, 5: 1, 7: 1.14, 8: 1.47},
    {1.49: 0.05, 1.74: 0.09, 2.15: 0.08, 7.47: 0.2},
    0.0016,
)
_BACK_ILLUMINATED = BackgroundSpectrum(
    _ACIS_BANDS,
    {
        0.2: 6.2,
        0.29: 43.6,
        0.36: 12.1,
        0.44: 5.4,
        0.56: 2.43,
        1: 1.69,
        2: 2.04,
        3: 1.01,
        5: 1,
        6.5: 1.05,
        8: 3,
    },
    {1.49: 0.01, 1.77: 0.37, 2.15: 0.03, 7.47: 0.12},
    0.001,
)
# The outer CCDs of both cameras in observation 0201903501: 21,000 events.
_MOS = BackgroundSpectrum(
    Camera.background_edges,
    {0.2: 6.57, 0.4: 4.11, 0.8: 2.76, 1.3: 2.56, 2: 1.57, 3: 1.2, 5: 1, 8: 0.74},
    {1.49: 1.58, 1.74: 0.09},
    0.0005,
)


def background_spectrum(camera: Camera, ccd: int) -> BackgroundSpectrum:
    """Return a CCD's spectrum; a flat one for a camera that has none here."""
    measured = {"ACIS": _BACK_ILLUMINATED if ccd in (5, 7) else _FRONT_ILLUMINATED, "MOS": _MOS}
    return measured.get(camera.name) or BackgroundSpectrum(camera.background_edges, {1: 1})
