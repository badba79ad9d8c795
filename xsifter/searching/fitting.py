"""Maximum-likelihood fits of one source at a time, to unbinned photons, with all else held fixed."""

import math
from typing import NamedTuple

import numpy as np

from xsifter._jit import jit
from xsifter._types import FloatArray
from xsifter.background.model import PROFILE_STEPS, Model, cell_at, densities
from xsifter.field.frame import CELL
from xsifter.field.photons import Photons, Points, gather
from xsifter.field.stamps import psf_at

__all__ = ["Surroundings", "fit_source", "log_likelihood", "shape_at", "surroundings"]

FARTHEST_MOVE = 1.5  # in r50: beyond it the photons gathered are no longer those of the source


class Surroundings(NamedTuple):
    """What the fit of one source needs."""

    photons: Points
    others: FloatArray
    """The density of everything else at each photon."""
    seconds: FloatArray
    """``[channel, 3]``: photons gathered per unit of rate, and its slopes along p and q."""
    p: float
    q: float
    """Where all this was gathered."""


@jit
def surroundings(model: Model, photons: Photons, n: int) -> Surroundings:
    """Gather the photons in the core of source `n`."""
    sources, stamps, exposure = model.sources, model.psfs.model, model.maps.seconds
    p, q, stamp = sources.p[n], sources.q[n], sources.stamp[n]
    scale, core, half = model.psfs.scale[stamp], model.psfs.core[stamp], stamps.shape[3] // 2
    near = gather(photons, p, q, core * scale)
    others, stars = densities(model, near, n)
    for k in range(len(others)):
        others[k] += stars[k]
        if others[k] <= 0:  # a photon just off the exposed area
            others[k], near.weight[k] = 1.0, 0.0
    seconds = np.zeros((stamps.shape[1], 3))
    last_j, last_i = exposure.shape[0] - 1, exposure.shape[1] - 1
    for y in range(-core, core + 1):
        for x in range(-core, core + 1):
            if x * x + y * y <= core * core:
                j, i = cell_at(exposure, p + x * scale, q + y * scale)
                along_p = (exposure[j, min(i + 1, last_i)] - exposure[j, max(i - 1, 0)]) / (2 * CELL)
                along_q = (exposure[min(j + 1, last_j), i] - exposure[max(j - 1, 0), i]) / (2 * CELL)
                for c in range(len(seconds)):
                    share = stamps[stamp, c, half + y, half + x]  # a profile averages to 1 over the core
                    seconds[c, 0] += share * exposure[j, i]
                    seconds[c, 1] += share * along_p
                    seconds[c, 2] += share * along_q
    return Surroundings(near, others, seconds, p, q)


@jit
def shape_at(model: Model, n: int, points: Points, p: float, q: float, shape: FloatArray) -> None:
    """Write the density per unit of rate that source `n` would give at points, if it were at ``(p, q)``."""
    stamps, profile, stamp = model.psfs.model, model.sources.profile, model.sources.stamp[n]
    per_pixel, last = 1 / model.psfs.scale[stamp], profile.shape[1] - 1
    for k in range(len(shape)):
        dx, dy = (points.p[k] - p) * per_pixel, (points.q[k] - q) * per_pixel
        factor = profile[n, min(int(math.sqrt(dx * dx + dy * dy) * PROFILE_STEPS), last)]
        shape[k] = factor * psf_at(stamps, stamp, points.channel[k], dx, dy) * per_pixel**2


@jit
def log_likelihood(
    model: Model, n: int, around: Surroundings, p: float, q: float, shape: FloatArray
) -> float:
    """Return the gain in ln L from having source `n` at ``(p, q)``; `shape` is left as by `shape_at`."""
    photons, rate = around.photons, model.sources.rate
    shape_at(model, n, photons, p, q, shape)
    gain, product = 0.0, 1.0
    for k in range(len(shape)):
        ratio = 1 + rate[n, photons.channel[k]] * shape[k] / around.others[k]
        if photons.weight[k] != 1:
            gain += photons.weight[k] * math.log(ratio)
            continue
        product *= ratio  # one logarithm serves many photons
        if product > 1e200:
            gain, product = gain + math.log(product), 1.0
    for c in range(rate.shape[1]):
        seconds = (
            around.seconds[c, 0]
            + around.seconds[c, 1] * (p - around.p)
            + around.seconds[c, 2] * (q - around.q)
        )
        gain -= rate[n, c] * seconds
    return gain + math.log(product)


@jit
def _fit_rates(around: Surroundings, shape: FloatArray, rate: FloatArray) -> float:
    """Write the best rate of each channel, and return the source's counts among the photons."""
    photons, counts = around.photons, 0.0
    for c in range(len(rate)):
        rate[c] = 0.0
        for _ in range(30):
            first, second = 0.0, 0.0
            for k in range(len(shape)):
                if photons.channel[k] == c:
                    share = shape[k] / (around.others[k] + rate[c] * shape[k])
                    first += photons.weight[k] * share
                    second += photons.weight[k] * share**2
            if first <= around.seconds[c, 0] * (1 + 1e-4) or around.seconds[c, 0] <= 0:
                break
            # Newton's method on 1 / first, which is nearly linear and is approached from below.
            rate[c] += (first / around.seconds[c, 0] - 1) * first / second
        counts += rate[c] * around.seconds[c, 0]
    return counts


@jit
def fit_source(model: Model, photons: Photons, n: int, move: bool) -> float:
    """Fit the rates of source `n`, and its position too if it may `move`; return the gain in ln L."""
    sources = model.sources
    around = surroundings(model, photons, n)
    p, q, r50 = around.p, around.q, model.psfs.r50[sources.stamp[n]]
    shape = np.empty(len(around.others))
    shape_at(model, n, around.photons, p, q, shape)
    counts = _fit_rates(around, shape, sources.rate[n])
    if move and counts > 0:
        best, step = log_likelihood(model, n, around, p, q, shape), r50 / 2
        while step > 0.08 * r50 / math.sqrt(1 + counts):  # a tenth of the position's error
            moved = False
            for turn in range(4):
                to_p, to_q = p + step * ((turn == 0) - (turn == 1)), q + step * ((turn == 2) - (turn == 3))
                if math.hypot(to_p - around.p, to_q - around.q) < FARTHEST_MOVE * r50:
                    gain = log_likelihood(model, n, around, to_p, to_q, shape)
                    if gain > best + 1e-9:
                        best, p, q, moved = gain, to_p, to_q, True
            if not moved:
                step /= 2
        sources.p[n], sources.q[n] = p, q
        shape_at(model, n, around.photons, p, q, shape)
        _fit_rates(around, shape, sources.rate[n])
    return log_likelihood(model, n, around, p, q, shape)
