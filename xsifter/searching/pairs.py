"""Splitting a source in two, where a neighbour is too close to make a peak of its own."""

from __future__ import annotations

import math

import numpy as np

from xsifter._jit import jit
from xsifter._types import FloatArray
from xsifter.background.model import Model, Sources, densities, is_hollow
from xsifter.field.layout import Field
from xsifter.field.photons import Photons, Points, gather
from xsifter.searching.fitting import fit_source, shape_at

__all__ = ["CLOSEST_PAIR", "CRATER_RADIUS", "best_companion", "fit_pair", "has_twin", "local_log_likelihood"]

CLOSEST_PAIR = 1.5
"""In r50. Closer than this, two sources cannot be told from one with a slightly wrong PSF."""
CRATER_RADIUS = 10.0
"""Pixels: beyond the rim of the most piled-up source."""
PAIR_PASSES = 8


@jit
def best_companion(model: Model, photons: Photons, n: int) -> tuple[float, float, float]:
    """Return the most that ln L gains by moving some of source `n`'s flux elsewhere, and the place."""
    sources, stamp = model.sources, model.sources.stamp[n]
    p, q, r50 = sources.p[n], sources.q[n], model.psfs.r50[stamp]
    reach = model.psfs.core[stamp] * model.psfs.scale[stamp]
    near = gather(photons, p, q, reach + 2 * r50)
    total, stars = densities(model, near, n)
    own, change = np.empty(len(total)), np.empty(len(total))
    shape_at(model, n, near, p, q, own)
    for k in range(len(total)):
        total[k] += stars[k] + sources.rate[n, near.channel[k]] * own[k] + 1e-300

    # A companion has photons, so one photon from each small square is as good as a grid.
    side = int(2 * reach / (0.7 * r50)) + 1
    tried = np.zeros(side * side, np.bool_)
    best, best_p, best_q = 0.0, p, q
    for seed in range(len(total)):
        dp, dq = near.p[seed] - p, near.q[seed] - q
        if not r50 < math.hypot(dp, dq) < reach:
            continue
        square = int((dq + reach) / (0.7 * r50)) * side + int((dp + reach) / (0.7 * r50))
        if tried[square]:
            continue
        tried[square] = True
        shape_at(model, n, near, p + dp, q + dq, change)
        for k in range(len(total)):
            change[k] = sources.rate[n, near.channel[k]] * (change[k] - own[k]) / total[k]
        gain = _best_mixture(change, near.weight)
        if gain > best:
            best, best_p, best_q = gain, p + dp, q + dq
    return best, best_p, best_q


@jit
def _best_mixture(change: FloatArray, weight: FloatArray) -> float:
    """Return the maximum of ``sum(weight * ln(1 + part * change))`` for `part` from 0 to 0.6."""
    part = 0.0
    for _ in range(20):
        slope, curvature = 0.0, 1e-300
        for k in range(len(change)):
            term = change[k] / (1 + part * change[k])
            slope += weight[k] * term
            curvature += weight[k] * term**2
        if slope <= 0 or slope**2 < 0.02 * curvature or part == 0.6:
            break
        part = min(part + slope / curvature, 0.6)
    gain = 0.0
    if part > 0:
        for k in range(len(change)):
            gain += weight[k] * math.log(1 + part * change[k])
    return gain


@jit
def has_twin(sources: Sources, n: int, radius: float) -> bool:
    """Return whether source `n` lies within a radius of another, or in a pile-up crater."""
    for k in range(len(sources.p)):
        if sources.alive[k] and k != n:
            reach = max(radius, CRATER_RADIUS) if is_hollow(sources, k) else radius
            if (sources.p[k] - sources.p[n]) ** 2 + (sources.q[k] - sources.q[n]) ** 2 < reach**2:
                return True
    return False


def fit_pair(model: Model, photons: Photons, first: int, second: int) -> None:
    """Fit two overlapping sources together."""
    sources = model.sources
    for _ in range(PAIR_PASSES):
        before = sources.p[second], sources.q[second]
        fit_source(model, photons, second, True)
        fit_source(model, photons, first, True)
        if (sources.p[second], sources.q[second]) == before:
            break


def local_log_likelihood(field: Field, model: Model, p: float, q: float, stamp: int) -> float:
    """Return ln L of the whole model around a place, up to a constant."""
    scale, half = model.psfs.scale[stamp], min(2 * model.psfs.core[stamp], model.psfs.model.shape[-1] // 2)
    near = gather(field.photons, p, q, float(half * scale))
    density = np.add(*densities(model, near, -1))
    # A bright source's profile needs several samples across r50 for its sum to be right to a photon.
    step = min(model.psfs.r50[stamp] / 4, scale)
    offsets = np.arange(-half * scale + step / 2, half * scale, step)
    j, i = np.nonzero(np.hypot(offsets, offsets[:, None]) <= half * scale)
    channels = model.sources.rate.shape[1]
    ps, qs = np.tile(p + offsets[i], channels), np.tile(q + offsets[j], channels)
    area = model.maps.seconds[field.frame.cell_of(ps, qs)] * np.float64(step**2)
    grid = Points(ps, qs, np.repeat(np.arange(channels), len(i)), area)
    return float(
        near.weight[density > 0] @ np.log(density[density > 0]) - densities(model, grid, -1)[1] @ grid.weight
    )
