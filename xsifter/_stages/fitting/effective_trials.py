"""The number of effective trials, which turns a significance into false alarms in the whole field.

The filtered image is a smooth random field. Its peaks above a high threshold are rare and independent, and
each occupies the area within which a source of that significance can be located. So the number of trials is
the searched area over ``2π / sqrt(det I)``, where I is the Fisher information on such a source's position.

That holds while a peak has several photons. Where a single photon would reach the threshold there are fewer
false sources, because one photon is never accepted. Where two photons just reach it there are more, because
every close pair is accepted. So the theory is corrected in each tile, by the number of photons that a peak at
the threshold has there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.filtering.contrast_histogram import DESIGN_GAIN
from xsifter._stages.filtering.joint_filter import SkyTiles
from xsifter._stages.modelling.sky import Sky
from xsifter.pmf.lattice import log_tail_of_sigma

# The ratio of noise detections to the theory's peaks, from ``benchmarks/false_alarms.py --seed 100000``. It
# is tabulated against the photons in a peak. It also grows as a power of σ, because weak peaks are more often
# missed as candidates or absorbed by the background.
PEAK_PHOTONS, PEAK_RATIOS = (1.25, 1.6, 1.8, 2.05, 2.5, 4.0), (0.08, 0.45, 0.65, 1.3, 1.1, 1.0)
RATIO_SLOPE = 0.8
DESIGN_SIGMA = math.sqrt(2 * DESIGN_GAIN)  # the significance at which that ratio is `Camera.peak_yield`
# The theory holds for high peaks only: below 1.6σ they merge, and its count would fall again.
SIGMAS = np.arange(1.6, 12, 0.05)
_LOG_TAILS = np.log([math.erfc(sigma / math.sqrt(2)) / 2 for sigma in SIGMAS])


@dataclass(frozen=True)
class EffectiveTrials:
    """The effective number of independent trials, which grows as σ² because high peaks are narrow."""

    per_sigma_squared: FloatArray
    """The number of trials over σ², at each of `SIGMAS`."""

    def false_alarms(self, sigma: float) -> float:
        """Return the expected number of noise peaks in the field that reach `sigma`."""
        if sigma < SIGMAS[-1]:
            return math.exp(np.interp(sigma, SIGMAS, self._log_peaks))
        return float(self.per_sigma_squared[-1] * sigma**2 * math.exp(log_tail_of_sigma(sigma)))

    def sigma(self, false_alarms: float) -> float:
        """Return the threshold that gives this expected number of noise peaks in the field."""
        if math.log(false_alarms) < self._log_peaks[-1]:  # Far out, only the exponential matters.
            return math.sqrt(SIGMAS[-1] ** 2 + 2 * (self._log_peaks[-1] - math.log(false_alarms)))
        return float(np.interp(-math.log(false_alarms), -self._log_peaks, SIGMAS))

    @cached_property
    def _log_peaks(self) -> FloatArray:
        """Ln of the number of noise peaks at each of `SIGMAS`, made strictly decreasing for inversion."""
        peaks = np.log(self.per_sigma_squared * SIGMAS**2) + _LOG_TAILS
        return np.maximum.accumulate(peaks[::-1])[::-1] - 1e-9 * SIGMAS


def count_trials(sky: Sky, tiles: SkyTiles) -> EffectiveTrials:
    """Return the effective trials of the point-source search, summed over the tiles."""
    peak_yield = max(data_set.field.observation.camera.peak_yield for data_set in sky.data_sets)
    return trials_of(tiles.peaks * tiles.area, tiles.photons, peak_yield)


def trials_of(peaks: FloatArray, photons: FloatArray, peak_yield: float) -> EffectiveTrials:
    """Return the trials of tiles, from the theory's `peaks` over σ² in each and the `photons` in a peak."""
    level = SIGMAS / DESIGN_SIGMA
    # Tiles are binned by the photons in a peak, in steps of 2%.
    photon_bin = np.rint(50 * np.log(photons.clip(0.1, 50) / 0.1)).astype(int)
    theory = np.bincount(photon_bin, peaks, 1)
    photons = 0.1 * np.exp(np.arange(len(theory)) / 50)[:, None] * level**2
    found = theory @ np.interp(photons, PEAK_PHOTONS, PEAK_RATIOS) * level**RATIO_SLOPE
    return EffectiveTrials(np.maximum(peak_yield * found, 1e-3))
