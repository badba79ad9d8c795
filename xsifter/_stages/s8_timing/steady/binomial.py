"""The null distribution of a window's score, given the positions of the photons.

Under a steady sky each photon falls in the window with one fixed probability, however bright the source is.
So the score is a weighted sum of binomial counts, and no error of the steady model can change its
distribution.
"""

from __future__ import annotations

import math

import numpy as np

from xsifter._plumbing.arrays import IntArray
from xsifter.pmf.lattice import log_tail_of_sigma

# A higher score needs so many photons that the saddlepoint approximation is as accurate.
MAX_CONVOLVED_SCORE = 1000


def log_binomial_tail(weights: IntArray, counts: IntArray, probability: float, score: int) -> float:
    """Return ``ln P(Σ weights[k] * Binomial(counts[k], probability) >= score)``.

    Examples
    --------
    >>> round(math.exp(log_binomial_tail(np.array([2]), np.array([3]), 0.1, 6)), 9)
    0.001
    """
    used = (weights > 0) & (counts > 0)
    weights, counts = weights[used], counts[used]
    if score <= 0 or probability >= 1:
        return 0.0
    probability = max(probability, 1e-12)
    if score >= weights @ counts:
        return float(counts.sum()) * math.log(probability)
    if score <= MAX_CONVOLVED_SCORE:
        tail = _convolution(weights, counts, probability, score)
        if tail > 1e-280:
            return min(math.log(tail), 0.0)
    return _saddlepoint(weights, counts, probability, score)


def _convolution(weights: IntArray, counts: IntArray, probability: float, score: int) -> float:
    """Return the exact tail probability, by convolving the binomial distributions one by one.

    The probability that passes `score` is summed at each step. One minus the rest would lose small tails.
    """
    below, tail = np.ones(1), 0.0
    for weight, count in zip(weights.tolist(), counts.tolist(), strict=True):
        mean = count * probability
        if mean * weight > 2 * score + 100:
            return 1.0
        number = np.arange(min(count, int(max(score / weight, mean) + 10 * math.sqrt(mean) + 20)))
        steps = np.log((count - number) / (number + 1) * (probability / (1 - probability)))
        added = np.zeros(len(number) * weight + 1)
        added[weight::weight] = steps.cumsum()
        added[::weight] = np.exp(count * math.log1p(-probability) + added[::weight])
        tail += added[score:].sum() * below.sum()
        below = np.convolve(below, added[:score])
        tail += below[score:].sum()
        below = below[:score]
    return float(tail)


def _saddlepoint(weights: IntArray, counts: IntArray, probability: float, score: int) -> float:
    """Return the log tail probability in the saddlepoint approximation, with a continuity correction."""
    target, logit = score - 0.5, math.log(probability / (1 - probability))
    if target <= probability * (weights @ counts) + 1:
        return math.log(0.5)
    low, high, tilt = 0.0, 100.0, 0.0
    for _ in range(100):
        tilted = 1 / (1 + np.exp(-logit - tilt * weights))
        mean, variance = (weights * counts) @ tilted, (weights**2 * counts) @ (tilted * (1 - tilted))
        if abs(mean - target) < 1e-7 * target:
            break
        low, high = (tilt, high) if mean < target else (low, tilt)
        tilt += math.log(target / mean) * mean / max(variance, 1e-12)
        if not low < tilt < high:
            tilt = (low + high) / 2
    cumulant = counts @ np.logaddexp(math.log1p(-probability), math.log(probability) + tilt * weights)
    root = math.sqrt(max(2 * float(tilt * target - cumulant), 1e-6))
    spread = 2 * math.sinh(tilt / 2) * math.sqrt(max(variance, 1e-12))
    return float(log_tail_of_sigma(root + math.log(max(spread, 1e-3) / root) / root))
