"""The tail of the score for a kernel rounded to whole numbers, compiled for use on each candidate.

Rounding a kernel to `LEVELS` steps costs no measurable sensitivity and makes the score a whole
number, whose null distribution Panjer's recursion gives exactly. The recursion also allows for a
background that is itself uncertain: a gamma-distributed factor turns the Poisson number of photons
into a negative binomial one.
"""

import math

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit

LEVELS = 32
"""The value to give a kernel's highest pixel."""
_LONGEST_RECURSION = 14  # the highest score, in photons of the top level; above it the saddlepoint is as good
_MOST_RECURSION_COUNTS = 300.0  # with more expected counts, the probability of no photon underflows


@jit
def log_tail(expected: FloatArray, score: int, variance: float) -> float:
    """Return ``ln P(S >= score | H0)``.

    Parameters
    ----------
    expected
        ``expected[k]`` is the mean number of background photons that each add ``k`` to the score.
    score
        The sum of the kernel over the observed photons.
    variance
        Squared fractional error of `expected`, common to all of it.
    """
    total, mean = 0.0, 0.0
    for k in range(1, len(expected)):
        total += expected[k]
        mean += k * expected[k]
    if score <= 0 or total <= 0:
        return 0.0
    variance = max(variance, 1e-9)
    if score <= _LONGEST_RECURSION * (len(expected) - 1) and total <= _MOST_RECURSION_COUNTS:
        tail = _recursion(expected, total, mean, score, variance)
        if tail > 1e-280:
            return min(math.log(tail), 0.0)
    return _saddlepoint(expected, mean, score, variance)


@jit
def image_log_tails(
    places: IntArray, score: IntArray, levels: IntArray, background: FloatArray, variance: FloatArray
) -> FloatArray:
    """Return `log_tail` at each (row, column) of an image, for the kernel `levels` centred there.

    It is 0 for a score that is not above its mean. `score`, `background` and `variance` are maps.
    """
    rows, columns = np.nonzero(levels)
    result, expected, last = np.zeros(len(places)), np.zeros(LEVELS + 1), np.zeros(LEVELS + 1)
    known = {0: 0.0}  # The tails by score, for as long as the background under the kernel stays the same.
    for n in range(len(places)):
        row, column = places[n]
        expected[:], mean = 0.0, 0.0
        for k in range(len(rows)):
            j, i = row + rows[k] - levels.shape[0] // 2, column + columns[k] - levels.shape[1] // 2
            if 0 <= j < score.shape[0] and 0 <= i < score.shape[1]:
                expected[levels[rows[k], columns[k]]] += background[j, i]
                mean += levels[rows[k], columns[k]] * background[j, i]
        own = score[row, column]
        if own <= mean:
            continue
        expected[0] = variance[row, column]  # No photon has level 0, so this only enters the comparison.
        if (expected != last).any():
            known.clear()
            last[:] = expected
        if own not in known:
            known[own] = log_tail(expected, own, variance[row, column])
        result[n] = known[own]
    return result


@jit
def _recursion(expected: FloatArray, total: float, mean: float, score: int, variance: float) -> float:
    """Return P(S >= score) by Panjer's recursion, or 0 if its sum does not converge."""
    top = len(expected) - 1
    chance = np.zeros(score + 64 * top)
    chance[0] = math.exp(-math.log1p(variance * total) / variance)
    below, tail, recent = chance[0], 0.0, 0.0
    for s in range(1, len(chance)):
        if s == score and below < 1 - 1e-6:
            return 1 - below
        plain, weighted = 0.0, 0.0
        for k in range(1, min(s, top) + 1):
            term = expected[k] * chance[s - k]
            plain += term
            weighted += k * term
        chance[s] = (variance * plain + (1 - variance) * weighted / s) / (1 + variance * total)
        if s < score:
            below += chance[s]
            continue
        # The probability below the score is too near 1 to subtract. Sum the tail itself, until the scores
        # of one more photon add almost nothing.
        tail += chance[s]
        recent += chance[s]
        if (s - score) % top == top - 1:
            if recent <= 1e-4 * tail:
                return tail
            recent = 0.0
    return 0.0


@jit
def _saddlepoint(expected: FloatArray, mean: float, score: int, variance: float) -> float:
    """Return ln P(S >= score) by Barndorff-Nielsen's formula, with a continuity correction of half a step."""
    target = score - 0.5
    low, high, tilt = -np.inf, np.inf, 0.0
    cumulant, curvature = 0.0, 1.0
    for _ in range(200):
        growth, step = 1.0, math.exp(tilt)
        rise, first, second = 0.0, 0.0, 0.0
        for k in range(1, len(expected)):
            growth *= step
            rise += expected[k] * (growth - 1)
            first += expected[k] * growth * k
            second += expected[k] * growth * k * k
        room = 1 - variance * rise
        if not room > 0:
            high = tilt
            tilt = (low + high) / 2
            continue
        slope = first / room
        cumulant, curvature = -math.log1p(-variance * rise) / variance, second / room + variance * slope**2
        miss = math.log(target / slope)
        if abs(miss) < 1e-7:
            break
        low, high = (tilt, high) if miss > 0 else (low, tilt)
        tilt += min(miss * slope / curvature, 50 / len(expected))
        if not low < tilt < high:
            tilt = (low + high) / 2
    root = math.sqrt(max(2 * (tilt * target - cumulant), 0.0))
    if root < 1e-2:
        return log_tail_of_sigma((target - mean) / math.sqrt(curvature))
    sigma = root + math.log(abs(tilt) * math.sqrt(curvature) / root) / root
    return log_tail_of_sigma(sigma if tilt > 0 else -sigma)


@jit
def log_tail_of_sigma(sigma: float) -> float:
    """Return the logarithm of the Gaussian tail above `sigma`, at any depth."""
    if sigma < 30:
        return math.log(math.erfc(sigma / math.sqrt(2)) / 2)
    return -(sigma**2) / 2 - math.log(sigma * math.sqrt(2 * math.pi)) - 1 / sigma**2


@jit
def sigma_of_log_tail(log_chance: float) -> float:
    """Invert `log_tail_of_sigma`. A chance above one half, which is no excess at all, gives 0."""
    if log_chance >= -math.log(2):
        return 0.0
    sigma = math.sqrt(-2 * log_chance)
    for _ in range(8):
        tail = log_tail_of_sigma(sigma)
        slope = math.exp(-(sigma**2) / 2 - tail) / math.sqrt(2 * math.pi) if sigma < 30 else sigma
        sigma += (tail - log_chance) / slope
    return sigma
