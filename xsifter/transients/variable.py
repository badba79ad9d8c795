"""The probability that a source varies, after Gregory & Loredo (1992)."""

from __future__ import annotations

import math

import numpy as np

from xsifter._jit import jit
from xsifter._types import FloatArray
from xsifter.background.model import Model
from xsifter.field.layout import Field
from xsifter.transients.site import Site
from xsifter.transients.steady import SteadySky
from xsifter.transients.trials import SHORTEST

__all__ = ["variability"]

SAME_SOURCE = 0.1  # pixels between a position and the model's source that it stands for
LEAST_WEIGHT = 0.5  # `Site.weights` of a photon: below it, it is probably not the source's
DITHER_PERIOD = 1500.0  # seconds, roughly
GENTLE = 25.0  # Dirichlet index of light curves that vary by a fifth
GENTLE_BINS = 32  # in finer bins such changes would drown in the noise of any source


def variability(field: Field, model: Model, p: FloatArray, q: FloatArray) -> FloatArray:
    """Return the posterior probability that the sources at library positions vary, from even odds.

    A constant rate is weighed against light curves of 2, 4, 8, … bins of equal exposure, down to
    30 s, which vary wildly, vary gently, or flare in one bin. Only the time and the events of the
    summed image are used. With fewer than two photons the answer is the prior, one half.
    """
    chances = np.full(len(p), 0.5)
    if not len(p):
        return chances
    sky = SteadySky(field, model, field.kept, field.cut)
    seconds = sky.timeline.seconds
    levels = max(int(math.log2(seconds / SHORTEST)), 1)
    for n in range(len(p)):
        site = Site(sky, p[n], q[n], sky.source_near(p[n], q[n], SAME_SOURCE))
        time = site.time[site.weights >= LEAST_WEIGHT]
        if len(time) >= 2:
            clock = np.clip(np.interp(time, site.clock.knots, site.share), 0, 1 - 1e-12)
            log_odds = _log_odds(
                clock,
                levels,
                float(site.clock.bound[-1] - 1),
                sky.timeline.frame_time / seconds,
                DITHER_PERIOD / seconds,
            )
            chances[n] = (1 + math.tanh(log_odds / 2)) / 2
    return chances


@jit
def _log_odds(clock: FloatArray, levels: int, error: float, frame: float, period: float) -> float:
    """Return the log odds of the variable models over a constant, for sorted times from 0 to 1.

    A bin's exposure is uncertain by a `frame`, and by a fractional `error` that averages out over
    each `period` of the dither. Its counts are scaled down to where their Poisson error covers both.
    """
    photons, top, total, weights = len(clock), 0.0, 0.0, 0.0
    for trial in range(2 * levels):
        bins, shift = 2 << (trial // 2), 0.5 * (trial % 2)
        scale = 1 / (1 + (error**2 * min(period * bins, 1.0) + (frame * bins) ** 2 / 6) * photons / bins)
        count, first = photons * scale, 0
        while first < photons and clock[first] * bins < shift:  # the shifted bins wrap around
            first += 1
        wild, gentle, highest, run = 0.0, 0.0, 0, 0
        for k in range(photons):
            here, following = clock[(first + k) % photons], clock[(first + k + 1) % photons]
            run += 1
            if k == photons - 1 or int(here * bins + shift) % bins != int(following * bins + shift) % bins:
                wild += math.lgamma(run * scale + 1)
                if bins <= GENTLE_BINS:
                    gentle += math.lgamma(run * scale + GENTLE) - math.lgamma(GENTLE)
                highest, run = max(highest, run), 0
        peak = highest * scale
        wild += math.lgamma(bins) - math.lgamma(count + bins)
        gentle += math.lgamma(bins * GENTLE) - math.lgamma(count + bins * GENTLE)
        flare = math.lgamma(peak + 1) + math.lgamma(count - peak + 1) - math.lgamma(count + 2)
        flare -= (count - peak) * math.log(bins - 1) + math.log(bins)
        for family in range(3 if bins <= GENTLE_BINS else 2):
            log_odds = (wild, flare, gentle)[family] + count * math.log(bins)
            weight = 1 / (1 + trial // 2)
            total = total * math.exp(top - max(top, log_odds)) + weight * math.exp(
                log_odds - max(top, log_odds)
            )
            top, weights = max(top, log_odds), weights + weight
    return top + math.log(total / weights + 1e-300)
