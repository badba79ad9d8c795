"""From a one-trial significance to the number of noise peaks that strong in the whole field.

The score is a smooth random field. Its peaks above a high level are rare and independent, and each
takes up the area within which a source at that level can be located. So the number of trials is the
area searched over ``2π / sqrt(det I)``, where I is the Fisher information on such a source's position.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xsifter._jit import jit
from xsifter._types import FloatArray
from xsifter.background.model import Model
from xsifter.field.frame import CELL, TILE
from xsifter.field.layout import Field
from xsifter.field.pyramid import block_sum
from xsifter.filtering.screen import Tiles
from xsifter.filtering.significance import JOINT_FLUX
from xsifter.pmf.lattice import log_tail_of_sigma, sigma_of_log_tail

__all__ = ["Trials", "count_trials"]

# Beside the theory, weak peaks are lost more often than strong ones, to the screen and to the background.
# In ``benchmarks/false_alarms.py --seed 100000`` the yield of both cameras rises as this power of σ.
YIELD_SLOPE = 1.5
YIELD_SIGMA = 4.5  # where it is `Camera.peak_yield`
LEAST_SIGMA = 1.6  # the theory is for high peaks; its count would fall again below this, where they merge


@dataclass(frozen=True)
class Trials:
    """The effective number of independent trials, which grows as σ² because high peaks are narrow."""

    per_sigma_squared: float

    def false_alarms(self, sigma: float) -> float:
        """Return how many noise peaks reach a significance."""
        sigma = max(sigma, LEAST_SIGMA)
        return self._count(sigma) * math.exp(log_tail_of_sigma(sigma))

    def sigma(self, false_alarms: float) -> float:
        """Return the significance that this many noise peaks reach."""
        sigma = 4.0
        for _ in range(16):
            sigma = max(sigma_of_log_tail(math.log(false_alarms / self._count(sigma))), LEAST_SIGMA)
        return sigma

    def _count(self, sigma: float) -> float:
        return self.per_sigma_squared * sigma**2 * (sigma / YIELD_SIGMA) ** YIELD_SLOPE


def count_trials(field: Field, model: Model, tiles: Tiles) -> Trials:
    """Return the trials of the point-source search."""
    searched = block_sum(tiles.searched.astype(np.float32), TILE // CELL) * CELL**2
    area = searched[(tiles.q // TILE).astype(int), (tiles.p // TILE).astype(int)]
    flux = JOINT_FLUX * (tiles.flux @ field.spectrum)[:, None] * field.spectrum
    psfs, peaks = model.psfs, 0.0
    for tile, (stamp, scale) in enumerate(zip(tiles.stamp, tiles.scale, strict=True)):
        background, r50 = tiles.background[tile] * scale**2, psfs.r50[stamp] / scale
        density = _peak_density(psfs.model[stamp], flux[tile], background, r50, psfs.core[stamp])
        peaks += area[tile] / scale**2 * density
    return Trials(max(field.observation.camera.peak_yield * float(peaks), 1e-3))


@jit
def _peak_density(psf: FloatArray, flux: FloatArray, background: FloatArray, r50: float, core: int) -> float:
    """Return ``sqrt(det I) / 2π`` per stamp pixel, over the σ² of the source that it is for.

    Slopes are taken over a good part of the PSF's width, so that the stamp's noise does not count.
    """
    half, lag = psf.shape[1] // 2, max(int(r50 / 2 + 0.5), 1)
    xx, yy, xy, square = 0.0, 0.0, 0.0, 0.0
    for c in range(len(flux)):
        for j in range(half - core, min(half + core + 1, psf.shape[1] - lag)):
            for i in range(half - core, min(half + core + 1, psf.shape[1] - lag)):
                here = math.sqrt(background[c] + flux[c] * psf[c, j, i])
                right = math.sqrt(background[c] + flux[c] * psf[c, j, i + lag])
                above = math.sqrt(background[c] + flux[c] * psf[c, j + lag, i])
                both = math.sqrt(background[c] + flux[c] * psf[c, j + lag, i + lag])
                xx += 4 * ((right - here) / lag) ** 2
                yy += 4 * ((above - here) / lag) ** 2
                xy += (right - here + both - above) * (above - here + both - right) / lag**2
                square += 2 * (here**2 * math.log(here**2 / background[c]) - flux[c] * psf[c, j, i])
    return math.sqrt(max(xx * yy - xy**2, 0.0)) / (2 * math.pi * square)
