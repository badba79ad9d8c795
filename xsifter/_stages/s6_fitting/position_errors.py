"""Position errors, from the likelihood itself: for a few photons it is far from Gaussian."""

import math

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s4_modelling.sky import Sky
from xsifter._stages.s4_modelling.views import Places, Views
from xsifter._stages.s6_fitting.surroundings import gather_fit_data, log_likelihood

GAUSSIAN_95 = math.sqrt(-2 * math.log(0.05))
"""The radius that holds 95% of a round Gaussian, in standard deviations."""
GAUSSIAN_LNL = 50.0  # above this Δ ln L (10σ), the likelihood of a position is taken to be Gaussian
_STEPS = 6  # grid points on each side of the centre


def position_error(sky: Sky, n: int) -> tuple[float, float, float, float]:
    """Return the radius that holds 95% of the posterior of the position, and its moments xx, yy and xy.

    They are those of source `n`, in working pixels, for a flat prior.
    """
    return _position_error(sky.views, sky.places, n)


@jit
def _position_error(views: Views, places: Places, n: int) -> tuple[float, float, float, float]:
    """Evaluate the posterior on a grid, whose step is adjusted until it matches the posterior's width."""
    data = gather_fit_data(views, places, n, 0.0)
    r50, density = places.r50[n], np.empty(len(data.others))
    best, counts = log_likelihood(data, data.others_by_energy, 0.0, 0.0, density), 0.0
    for group in range(len(data.seconds)):
        counts += data.rate[group] * data.seconds[group, 0]
    step = 0.8 * r50 / math.sqrt(max(min(counts, best), 2.0))
    posterior, curvature = np.empty((2 * _STEPS + 1, 2 * _STEPS + 1)), np.zeros(4)
    if best > GAUSSIAN_LNL:
        # ln L is a paraboloid. Eight points give its curvature along lib_x, lib_y and both diagonals.
        for trial in range(8):
            size, line = (2 if trial < 4 else -2) * step, trial % 4
            lib_dx, lib_dy = size * (line != 1), size * ((line == 1) + (line == 2) - (line == 3))
            drop = best - log_likelihood(data, data.others_by_energy, lib_dx, lib_dy, density)
            curvature[line] += drop / (2 * size**2)
    cross = (curvature[2] - curvature[3]) / 2
    gaussian = curvature[0] > 0 and 4 * curvature[0] * curvature[1] > 1.5 * cross**2
    total, xx, yy, xy = 1.0, 0.0, 0.0, 0.0
    for attempt in range(4):
        total, xx, yy, xy = 0.0, 0.0, 0.0, 0.0
        for j in range(-_STEPS, _STEPS + 1):
            for i in range(-_STEPS, _STEPS + 1):
                value, inside = 0.0, i * i + j * j <= _STEPS * (_STEPS + 1)
                if inside and gaussian:
                    value = math.exp(-(curvature[0] * i * i + curvature[1] * j * j + cross * i * j) * step**2)
                elif inside:
                    delta_lnl = log_likelihood(data, data.others_by_energy, i * step, j * step, density)
                    value = math.exp(min(delta_lnl - best, 600.0))
                posterior[j + _STEPS, i + _STEPS] = value
                total, xx, yy, xy = total + value, xx + value * i * i, yy + value * j * j, xy + value * i * j
        spread = math.sqrt((xx + yy) / (2 * total))
        if 0.8 < spread < 1.7 or attempt == 3 or (spread > 1 and step > r50 / 2):
            break
        step *= max(spread, 0.4) / 1.2
    square = step**2 / total
    return _radius_holding(posterior, 0.95 * total) * step, xx * square, yy * square, xy * square


@jit
def _radius_holding(posterior: FloatArray, wanted: float) -> float:
    """Return by bisection the radius, in grid steps, within which the grid `posterior` sums to `wanted`."""
    low, high = 0.0, _STEPS + 1.0
    for _ in range(10):
        radius, inside = (low + high) / 2, 0.0
        for j in range(-_STEPS, _STEPS + 1):
            for i in range(-_STEPS, _STEPS + 1):
                fraction = min(max(radius - math.sqrt(i * i + j * j) + 0.5, 0.0), 1.0)
                inside += fraction * posterior[j + _STEPS, i + _STEPS]
        low, high = (radius, high) if inside < wanted else (low, radius)
    return high
