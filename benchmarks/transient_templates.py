"""Ask whether a template with a fast rise and a slow decay would find more bursts beside the flat one.

usage: transient_templates.py [CURVES]

Each light curve is that of one place, with so many steady photons in its PSF. It is searched with the
series of flat windows alone, and with a series of exponential decays beside it. Both searches are cut
where steady curves give the same number of false alarms, and then try the same bursts.
"""

import math
import sys

import numba
import numpy as np

from xsifter._stages.timing.steady.trials import tuned_counts, window_durations

SECONDS, FALSE_ALARMS = 50_000.0, 2e-3  # of each curve
LENGTHS = window_durations(None, SECONDS, 3.2)
FOLDINGS = 2.0  # to a decay's length, which makes it as wide as the flat window of that length


@numba.njit(fastmath=True)
def best_scores(time, rate, flux):
    """Return the best log likelihood ratio, less that of the number of windows, of each template."""
    best = np.full(2, -np.inf)
    for index in range(len(LENGTHS)):
        length, height = LENGTHS[index], flux[index] / (LENGTHS[index] * rate)
        cost, gain = flux[index] + math.log(SECONDS / length), math.log1p(height)
        for first in range(len(time)):
            flat, decay = -cost, -cost
            for k in range(first, len(time)):
                lag = (time[k] - time[first]) / length
                if lag > 2:
                    break
                flat += gain * (lag < 1)
                decay += math.log1p(height * FOLDINGS * math.exp(-FOLDINGS * lag))
            best[0], best[1] = max(best[0], flat), max(best[1], decay)
    return best


def scores(rng, steady, curves, shape=None):
    rate, found = steady / SECONDS, []
    flux = tuned_counts(rate * LENGTHS)
    for _ in range(curves):
        time = rng.uniform(0, SECONDS, rng.poisson(steady))
        if shape:
            length = np.exp(rng.uniform(np.log(30), np.log(10_000)))
            photons = rng.poisson(tuned_counts(rate * length) * np.exp(rng.uniform(-0.5, 0.5)))
            lags = {
                "flat": rng.random(photons),
                "sudden rise": rng.exponential(1 / FOLDINGS, photons),
                "fast rise": rng.exponential([[0.45], [0.1]], (2, photons)).sum(axis=0),
            }[shape]
            time = np.r_[time, rng.uniform(0, SECONDS - 3 * length) + length * lags]
        found.append(best_scores(np.sort(time), rate, flux))
    return np.column_stack([np.array(found)[:, 0], np.max(found, axis=1)])


def main(curves=20_000):
    rng = np.random.default_rng(0)
    for steady in (3, 30, 100):
        cuts = np.quantile(scores(rng, steady, curves), 1 - FALSE_ALARMS, axis=0)
        shares = {
            shape: np.mean(scores(rng, steady, curves // 5, shape) > cuts, axis=0)
            for shape in ("flat", "sudden rise", "fast rise")
        }
        parts = (f"{shape} {alone:.1%} -> {both:.1%}" for shape, (alone, both) in shares.items())
        print(f"{steady:3d} steady photons; found by flat windows -> with decays too:", " | ".join(parts))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
