"""XMM-Newton EPIC MOS: the King profile, (1 + (r / r_c)²)^−α, that Ghizzardi fitted in flight.

The coefficients are those of EPIC-MCT-TN-011 (XMM-SOC-CAL-TN-0022), as XSPEC's `xmmpsf` model quotes them.
"""

import json
import math
from pathlib import Path
from typing import ClassVar

import numpy as np

from calib_builder.recipe import Recipe, Surrogate, background_grid
from calib_builder.sources.base import AreaModel, PsfSource, Site
from calib_builder.sources.mos_area import mos_area
from xsifter._cameras.mos import Mos
from xsifter._plumbing.arrays import FloatArray

__all__ = ["King"]

# For MOS1 and MOS2: the terms in 1, E, θ and E·θ, with E in keV and θ in arcmin.
_CORE_ARCSEC = ((5.074, -0.236, 0.002, -0.0180), (4.759, -0.203, 0.014, -0.0229))
_SLOPE = ((1.472, -0.010, -0.001, -0.0016), (1.411, -0.005, -0.001, -0.0002))
# The linear fits cannot be extrapolated far: past these the core would shrink to nothing.
_MAX_KEV = 8.0
_MAX_ARCMIN = 15.0
# The profile's integral converges too slowly to be trusted at large radii, so it is cut here.
_EDGE_ARCSEC = 300.0
# Steps of the R2 low-discrepancy sequence, which spreads the photons evenly in azimuth and in energy.
_EVEN_STEPS = (0.7548776662466927, 0.5698402909980532)


def _efficiency(energy: FloatArray) -> FloatArray:
    """Return the rough shape of the effective area, which only weights energies within a channel."""
    return np.exp(-((0.45 / energy) ** 2)) / (1 + (energy / 5.5) ** 4)


class King(PsfSource):
    """One store serves both cameras: half of the photons follow each one's profile."""

    camera: ClassVar[Mos] = Mos()
    aimpoints = ("MOS",)
    wing_radii = tuple(20 * 2 ** (third / 3) for third in range(26))
    defaults = Recipe(
        surrogate=Surrogate("none", ra=0.0, dec=0.0, roll=0.0),  # A round PSF has no frame to fix.
        sectors=6,
        channel_edges=tuple(np.geomspace(0.2, 8, 4).tolist()),
        backgrounds=background_grid(1e-10, 0.1),
        photons=200_000,
    )
    unused_options = ("aspect_blur", "contamination")

    def chip_to_focal(
        self, aimpoint: str, ccd: int, x: FloatArray, y: FloatArray, offset: tuple[float, ...] = (0, 0, 0)
    ) -> tuple[FloatArray, FloatArray]:
        return self.camera.chip_to_focal(ccd, x, y)

    def scale(self, r90: float) -> int:
        return self.camera.grid_pixel  # 2″ samples the core, whatever the wings.

    def photons(
        self, recipe: Recipe, site: Site, band: tuple[float, float], seed: int
    ) -> tuple[FloatArray, FloatArray]:
        # The model is known exactly, so photons are laid evenly and not at random.
        index = np.arange(recipe.photons)
        turn, spectral = (index * step % 1 for step in _EVEN_STEPS)
        energies, flux = recipe.spectrum.sample(band)
        cumulative = np.cumsum(flux * _efficiency(energies))
        kind = index % 2, np.searchsorted(cumulative, spectral * cumulative[-1])

        energy = np.minimum(energies, _MAX_KEV)
        off_axis = min(math.hypot(site.u, site.v) * Mos.pixel_size / 60, _MAX_ARCMIN)
        terms = np.array([np.ones_like(energy), energy, np.full_like(energy, off_axis), energy * off_axis])
        core, power = _CORE_ARCSEC @ terms, 1 - _SLOPE @ terms
        # The share within r is 1 − (1 + (r / r_c)²)^(1 − α).
        within_edge = 1 - (1 + (_EDGE_ARCSEC / core) ** 2) ** power
        share = (index + 0.5) / recipe.photons * within_edge[kind]
        radius = core[kind] * np.sqrt((1 - share) ** (1 / power[kind]) - 1) / Mos.pixel_size
        return radius * np.cos(2 * np.pi * turn), radius * np.sin(2 * np.pi * turn)

    def area(self, recipe: Recipe, contamination: Path | None = None) -> AreaModel:
        return mos_area()

    def provenance(self, recipe: Recipe) -> dict[str, str]:
        return {
            "psf_source": (
                "King profile of Ghizzardi (2001), XMM-SOC-CAL-TN-0022; MOS1 and MOS2 in equal parts"
            ),
            "king_parameters": json.dumps(
                {"core_arcsec": _CORE_ARCSEC, "slope": _SLOPE, "edge_arcsec": _EDGE_ARCSEC}
            ),
        }
