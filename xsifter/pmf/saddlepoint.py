"""The null distribution by the saddlepoint approximation: smooth, and cheap at any depth."""

import math

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter.pmf.null import Null, Tilt
from xsifter.pmf.significance import log_gamma_from_sigma

# Nearer to the mean than this many σ, the formula is 0/0 and its limit is used.
_CENTRAL = 1e-2


class SaddlepointNull(Null):
    """P(S | H0) by Barndorff-Nielsen's formula, σ = w + ln(u / w) / w.

    With t the tilt whose mean is S, ``w² = 2·(t·S − κ(t))`` and ``u = t·√κ″(t)``. The result runs
    through the steps of the true distribution, so it is poor where one or two photons decide.

    Examples
    --------
    >>> null = SaddlepointNull(np.ones(100), background=100.0)
    >>> print(f"{null.sigma(10_500):.2f}")
    4.96
    """

    def _sigma_at(self, tilt: Tilt) -> float:
        depth = tilt.depth
        if abs(depth) < _CENTRAL:
            return depth + float(tilt.rates @ self._values**3) / (6 * tilt.variance**1.5)
        return depth + math.log(tilt.t * math.sqrt(tilt.variance) / depth) / depth

    def _log_gamma(self, score: FloatArray) -> FloatArray:
        return log_gamma_from_sigma([self._sigma_at(self._tilt_to_score(value)) for value in score])

    def _score(self, sigma: FloatArray) -> FloatArray:
        return np.array([self._solve(level) for level in sigma])

    def _solve(self, sigma: float) -> float:
        """Return the score of one level, by bisection that takes Newton's step where it can."""
        low, high = self._tilt_to_score(self._values[0]).t, self._tilt_to_depth(sigma + 1).t
        t = high
        for _ in range(60):
            tilt = self._tilt(t)
            excess = self._sigma_at(tilt) - sigma
            if abs(excess) < 1e-6:
                break
            low, high = (low, t) if excess > 0 else (t, high)
            slope = t * tilt.variance / tilt.depth if abs(tilt.depth) > _CENTRAL else math.sqrt(tilt.variance)
            t -= excess / slope
            if not low < t < high:
                t = (low + high) / 2
        return tilt.mean
