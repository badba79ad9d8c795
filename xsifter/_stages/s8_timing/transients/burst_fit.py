"""A Bayesian fit of a pulse shape to a transient's photons.

A pulse rises linearly, stays level, and decays exponentially; any of the three parts may vanish. Its
posterior is sampled by a Metropolis chain with a fixed seed, so that a run repeats exactly. Times may be on
any scale on which a steady source has a constant rate, such as the cumulative exposure.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.jit import jit

# Sweeps of burn-in, in which the step sizes adapt; draws kept; sweeps between draws.
BURN_IN, DRAWS, THINNING = 120, 128, 3
# The priors of the shape extend so far past 0 and 1, which gives weight to sudden rises and ends.
PRIOR_OVERHANG = 0.25
PARAMETERS = 5


class PhotonBins(NamedTuple):
    """Photons in bins of time and of `ratio`. A bin may hold a single photon."""

    start: FloatArray
    stop: FloatArray
    ratio: FloatArray
    """The density of a source of one count, divided by the steady sky's density per unit of time."""
    photons: FloatArray


class Pulses(NamedTuple):
    """Posterior draws of a pulse. Each field is a column with one row for each draw."""

    onset: FloatArray
    rise: FloatArray
    level: FloatArray
    decay: FloatArray
    """The lengths of the three parts; the last is an e-folding time."""
    counts: FloatArray
    """The counts of the whole pulse, whether observed or not."""

    @property
    def width(self) -> FloatArray:
        """The equivalent width: the counts divided by the peak rate."""
        return self.rise / 2 + self.level + self.decay

    def passed(self, time: FloatArray | float) -> FloatArray:
        """Return the fraction of the counts that has arrived by each time, as ``[draw, time]``."""
        lag = np.maximum(time - self.onset, 0)
        rising, falling = np.minimum(lag, self.rise), np.maximum(lag - self.rise - self.level, 0)
        area = rising**2 / (2 * self.rise) + np.clip(lag - self.rise, 0, self.level)
        return (area - self.decay * np.expm1(-falling / self.decay)) / self.width

    def time_of(self, fraction: FloatArray) -> FloatArray:
        """Return the time by which a fraction of the counts has arrived: the inverse of `passed`."""
        area = fraction * self.width
        late = np.clip((area - self.rise / 2 - self.level) / self.decay, 0, 1 - 1e-12)
        time = np.sqrt(2 * self.rise * np.minimum(area, self.rise / 2))
        return self.onset + time + np.clip(area - self.rise / 2, 0, self.level) - self.decay * np.log1p(-late)


def sample_pulses(
    bins: PhotonBins, enclosed: float, span: tuple[float, float], guess: tuple[float, float, float]
) -> Pulses:
    """Return draws from the posterior.

    Parameters
    ----------
    bins
        All the photons of `span`.
    enclosed
        The fraction of the source's photons that falls in the extraction region.
    span
        The start and stop of the fitted time.
    guess
        The start, length and counts of a flat-topped burst that fits.
    """
    start, length, counts = guess
    state = np.array([start, math.log(length), 0.05, 0.5, math.log(max(counts, 1.0))])
    error = 1 / math.sqrt(max(counts, 1.0))
    steps = np.array([length * error, error, error, 2 * error, 2 * error])
    draws = np.zeros((DRAWS, PARAMETERS))
    _chain(bins, enclosed, span[0], span[1], state, steps, *_random_numbers(), draws)
    return Pulses(*draws.T[:, :, None])


@cache
def _random_numbers() -> tuple[FloatArray, FloatArray]:
    """Return the chain's Gaussian jumps, and the drops in log posterior that each move may make."""
    rng, size = np.random.default_rng(0), (BURN_IN + DRAWS * THINNING) * PARAMETERS
    return rng.normal(size=size), rng.exponential(size=size)


@jit
def _chain(
    bins: PhotonBins, enclosed: float, first: float, last: float, state: FloatArray, steps: FloatArray,
    jumps: FloatArray, allowed_drops: FloatArray, draws: FloatArray,
) -> None:  # fmt: skip
    """Run the Metropolis chain, one parameter at a time, and fill `draws` with rows of `Pulses`.

    `state` holds the middle of the rise, ln(width), two parameters that divide the width among rise, level
    and decay, and ln(counts). `first` and `last` bound the fitted time.
    """
    current_score, pulse = -np.inf, np.zeros(PARAMETERS)
    for move in range(len(jumps)):
        sweep, k = move // PARAMETERS, move % PARAMETERS
        before = state[k]
        state[k] += steps[k] * jumps[move] * (move > 0)
        width, counts = math.exp(state[1]), math.exp(state[4])
        rise = 2 * width * min(max(state[2], 1e-3), 0.999) ** 2
        decay = (width - rise / 2) * min(max(state[3], 1e-4), 1.0)
        onset, level = state[0] - rise / 2, width - rise / 2 - decay
        score = -np.inf
        allowed = -PRIOR_OVERHANG < state[2] < 1 and -PRIOR_OVERHANG < state[3] < 1 + PRIOR_OVERHANG
        if allowed and first - width < state[0] < last and 1e-5 < width / (last - first) < 1:
            score, fraction, start = state[4] / 2, 0.0, np.nan
            for n in range(-1, len(bins.ratio)):  # -1 is the whole span, for the expected counts
                opens, closes = (first, last) if n < 0 else (bins.start[n], bins.stop[n])
                if opens != start:
                    fraction, start = 0.0, opens if n >= 0 else np.nan
                    for sign in range(-1, 2, 2):
                        lag = max((opens if sign < 0 else closes) - onset, 0.0)
                        area = min(lag, rise) ** 2 / (2 * rise) + min(max(lag - rise, 0.0), level)
                        if lag > rise + level:
                            area += decay * (1 - math.exp(max((rise + level - lag) / decay, -40.0)))
                        fraction += sign * area / width
                if n < 0:
                    score -= counts * enclosed * fraction
                elif fraction > 1e-12:
                    score += bins.photons[n] * math.log(
                        1 + counts * bins.ratio[n] * fraction / (closes - opens)
                    )
        accepted = score > current_score - allowed_drops[move]
        if accepted:
            current_score = score
            pulse[0], pulse[1], pulse[2], pulse[3], pulse[4] = onset, rise, level, decay, counts
        else:
            state[k] = before
        if sweep < BURN_IN:
            steps[k] *= 1.2 if accepted else 0.88  # settles at an acceptance rate of 40%
        else:
            for j in range(PARAMETERS):
                draws[(sweep - BURN_IN) // THINNING, j] = pulse[j]
