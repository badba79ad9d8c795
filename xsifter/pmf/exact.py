"""The null distribution by Fourier transform of its tilted form: exact in any tail, steps included."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from xsifter._plumbing.arrays import FloatArray
from xsifter.pmf.null import Null, Tilt, log_gamma_from_sigma

# One tilt serves this many σ to each side, where its density is still 1e10 times the FFT's rounding.
_REACH = 5.0
# The lattice spans this many standard deviations to each side of the tilted mean, and this many
# peak photons more above it, so that under 1e-12 of the probability wraps around.
_WIDTH = 10.0
_SPARE_PHOTONS = 5
# With more photons than this, linear interpolation onto the lattice would widen the distribution.
_MANY_PHOTONS = 30.0
# That interpolation blurs a step over a few lattice points. A score at a step must count all of it.
_STEP_BLUR = 3


@dataclass(frozen=True)
class _Tail:
    """ln P(S ≥ s) on a lattice of scores."""

    scores: FloatArray
    log_gamma: FloatArray
    step: float


class ExactNull(Null):
    """P(S | H0) from its characteristic function.

    It is made for the upper tail: below −3σ, γ is close to 1 but 1 − γ is not resolved.

    Parameters
    ----------
    kernel, background
        As for `Null`.
    points
        Length of the FFT. Scores are resolved to about 20 / ``points`` standard deviations or, where
        photons are few, to that share of the kernel's peak. A score that close above a step of the
        distribution counts as on it, so that rounding never makes a score more significant.

    Examples
    --------
    A flat kernel counts photons, so its tail is Poisson's:

    >>> null = ExactNull(np.ones(10), background=0.01)
    >>> print(f"{np.exp(null.log_gamma(3)):.4e}")
    1.5465e-04
    """

    def __init__(self, kernel: ArrayLike, background: ArrayLike, *, points: int = 2**16) -> None:
        super().__init__(kernel, background)
        if points < 256:
            raise ValueError("the FFT needs at least 256 points")
        self._points = points
        self._tails: dict[int, _Tail] = {}

    def _log_gamma(self, score: FloatArray) -> FloatArray:
        result = np.empty(len(score))
        left = np.ones(len(score), bool)
        while left.any():
            highest = score[left].max()
            band = _band(self._tilt_to_score(highest).depth)
            floor = self._tilt_to_depth(2 * _REACH * band).mean if band else 0.0
            own = left & (score >= min(floor, highest))
            tail = self._tail(band)
            blur = max(_STEP_BLUR * min(tail.step, self._values[-1] / 1000), tail.step / 2)
            # Each lattice point stands for the scores within half a step of it.
            result[own] = np.interp(score[own] - blur, tail.scores - tail.step / 2, tail.log_gamma)
            left &= ~own
        return result

    def _score(self, sigma: FloatArray) -> FloatArray:
        result = np.empty(len(sigma))
        bands = np.array([_band(level) for level in sigma])
        for band in set(bands.tolist()):
            tail, own = self._tail(band), bands == band
            result[own] = tail.scores[np.searchsorted(-tail.log_gamma, -log_gamma_from_sigma(sigma[own]))]
        return result

    def _tail(self, band: int) -> _Tail:
        if band not in self._tails:
            self._tails[band] = self._transform(self._tilt_to_depth(_REACH * (2 * band + 1)))
        return self._tails[band]

    def _transform(self, tilt: Tilt) -> _Tail:
        """Return the tail near one tilt's mean: find the tilted distribution by FFT, then undo the tilt."""
        peak, spread = self._values[-1], _WIDTH * math.sqrt(tilt.variance)
        low = max(tilt.mean - spread, 0.0)
        step = (tilt.mean + spread + _SPARE_PHOTONS * peak - low) / self._points
        if step < peak:
            step = peak / math.floor(peak / step)  # The largest steps are the peak's: keep them sharp.
        rates = _deposit(self._values / step, tilt.rates, self._points)
        density = np.fft.irfft(np.exp(np.fft.rfft(rates) - tilt.rates.sum()), self._points)
        first = int(low / step)
        density = np.roll(density, -first)
        # In the gaps between steps there is only rounding, which untilting would magnify.
        density[np.abs(density) < 2e-16 * density.max()] = 0
        scores = (first + np.arange(self._points)) * step
        above = _sum_above(density, tilt.t * step)
        log_gamma = np.log(np.maximum(above, 1e-300)) + tilt.cumulant - tilt.t * scores
        return _Tail(scores, np.maximum.accumulate(log_gamma[::-1])[::-1], step)


def _band(depth: float) -> int:
    """Return the number of the tilt that serves a significance."""
    return max(math.ceil(depth / (2 * _REACH)) - 1, 0)


def _deposit(places: FloatArray, rates: FloatArray, points: int) -> FloatArray:
    """Interpolate rates at fractional positions onto a circular lattice, keeping their lowest moments."""
    below = places.astype(np.intp)
    x = places - below
    if rates.sum() < _MANY_PHOTONS:
        offsets, shares = [0, 1], [1 - x, x]
    else:  # Lagrange's cubic keeps the variance and the skewness too.
        offsets = [-1, 0, 1, 2]
        outer, inner = x * (x - 1) / 6, (x + 1) * (x - 2) / 2
        shares = [-outer * (x - 2), inner * (x - 1), -inner * x, outer * (x + 1)]
    index = (below + np.array(offsets)[:, None]) % points
    return np.bincount(index.ravel(), (np.array(shares) * rates).ravel(), points).astype(float, copy=False)


def _sum_above(density: FloatArray, decay: float) -> FloatArray:
    """Return, for each i, the sum over j ≥ i of ``density[j] * exp(-decay * (j - i))``."""
    if decay * len(density) < 600:  # exp(600) is still a double.
        weights = np.exp(-decay * np.arange(len(density)))
        return np.cumsum((density * weights)[::-1])[::-1] / weights
    total, span = density.copy(), 1
    while span < len(total) and decay * span < 50:
        total[:-span] += math.exp(-decay * span) * total[span:]
        span *= 2
    return total
