"""Maximum-likelihood fit of one point source to unbinned photons, with the rest of the model held fixed.

A source has one position in all visits. It also has one flux in each channel, unless the data show that it
varies: free rates in every visit would follow the noise of a faint source, and bias its position.
"""

import math
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s4_modelling.sky import Sky
from xsifter._stages.s4_modelling.views import Places, Views, move
from xsifter._stages.s6_fitting.surroundings import Surroundings, log_likelihood, shape_at, surroundings

BRIGHT_COUNTS = 100.0
"""With fewer counts in a visit, a source shows no departure from the PSF that would matter."""
FARTHEST_MOVE = 1.5  # in r50: further away, the photons gathered for the fit no longer cover the source
SMOOTH_COUNTS = 25.0  # with more counts, ln L has a single maximum in position and is parabolic near it
UNSTEADY_SIGMA = 3.0  # a source varies if free rates fit all its visits better by this significance
UNSTEADY_GAIN = 9.0  # or if they fit one visit better by this Δ ln L


class Fit(NamedTuple):
    """The result of fitting one point source."""

    gain: float
    """The increase of ln L over a model without the source."""
    counts: float
    """Its counts in the core of the PSF, in all visits."""
    brightest: float
    """The same in the visit that has most."""


def fit_source(sky: Sky, n: int, *, move: bool = True) -> Fit:
    """Fit the rates of source `n` and, if `move` is true, its position. The model is changed in place."""
    return _fit_source(sky.views, sky.places, n, move)


@jit
def _fit_source(views: Views, places: Places, n: int, may_move: bool) -> Fit:
    around = surroundings(views, places, n, 0.0)
    lib_dx, lib_dy, best, r50, shape = 0.0, 0.0, 0.0, places.r50[n], np.empty(len(around.others))
    shape_at(around, lib_dx, lib_dy, shape)
    counts = _fit_rates(around, around.weighed, shape) if may_move else 0.0
    if counts > 0:
        best, lib_dx, lib_dy = _climb(around, r50, counts, shape)
        move(views, places, n, places.lib_x[n] + lib_dx, places.lib_y[n] + lib_dy)
        shape_at(around, lib_dx, lib_dy, shape)
    # The photons' energies improve the position, but the counts must not depend on an assumed spectrum.
    counts = _fit_rates(around, around.others, shape)
    group, brightest = 0, 0.0
    for view in views:
        sources, own = view.model.sources, 0.0
        if sources.stamp[n] >= 0:
            for c in range(sources.rate.shape[1]):
                sources.rate[n, c] = around.rate[group]
                own += around.rate[group] * around.seconds[group, 0]
                group += 1
        if own < BRIGHT_COUNTS / 2:  # too faint to keep a fitted profile
            sources.profile[n] = 1
        brightest = max(brightest, own)
    return Fit(max(best, log_likelihood(around, around.others, lib_dx, lib_dy, shape)), counts, brightest)


@jit
def _climb(around: Surroundings, r50: float, counts: float, shape: FloatArray) -> tuple[float, float, float]:
    """Return the highest Δ ln L near the source, and its offset ``(lib_dx, lib_dy)``, at fixed rates.

    Each pass tries a step in four directions, and for a bright source also the vertex of the parabolas
    through them. The step shrinks when the position stops moving. `shape` is working space.
    """
    lib_dx, lib_dy, step, gains = 0.0, 0.0, r50 / 2, np.empty(5)
    best, smooth = log_likelihood(around, around.weighed, lib_dx, lib_dy, shape), counts > SMOOTH_COUNTS
    while step > 0.08 * r50 / math.sqrt(1 + counts):  # a tenth of the position's error
        here, lib_x, lib_y = best, lib_dx, lib_dy
        for turn in range(4 + smooth):
            along_x, along_y = float((turn == 0) - (turn == 1)), float((turn == 2) - (turn == 3))
            if turn == 4:  # the vertex of the parabolas through the four steps
                bend_x, bend_y = 2 * here - gains[0] - gains[1], 2 * here - gains[2] - gains[3]
                if not (0 < bend_x < np.inf and 0 < bend_y < np.inf):
                    break
                along_x, along_y = (gains[0] - gains[1]) / (2 * bend_x), (gains[2] - gains[3]) / (2 * bend_y)
            to_x, to_y, gains[turn] = lib_x + step * along_x, lib_y + step * along_y, -np.inf
            if math.hypot(to_x, to_y) < FARTHEST_MOVE * r50:
                gains[turn] = log_likelihood(around, around.weighed, to_x, to_y, shape)
            if gains[turn] > best + 1e-9:
                best, lib_dx, lib_dy = gains[turn], to_x, to_y
        if math.hypot(lib_dx - lib_x, lib_dy - lib_y) < step / 2:
            step /= 6 if smooth else 2
    return best, lib_dx, lib_dy


@jit
def _fit_rates(around: Surroundings, others: FloatArray, shape: FloatArray) -> float:
    """Fit ``around.rate`` in place, and return the source's counts in the core.

    `others` and `shape` are the densities at each photon of all else and of the source at unit rate. The
    visits share one flux per channel, unless free rates fit significantly better or the source is bright.
    """
    groups, channels, photons = len(around.rate), around.psf.shape[1], around.photons
    rate, seconds = around.rate, around.seconds
    _solve(around, others, shape, groups, rate)
    if groups > channels:
        steady, gain = np.empty(groups), np.zeros(groups // channels)
        _solve(around, others, shape, channels, steady)
        for k in range(len(shape)):
            group = photons.channel[k]
            ratio = (others[k] + rate[group] * shape[k]) / (others[k] + steady[group] * shape[k])
            gain[group // channels] += photons.weight[k] * math.log(ratio)
        # `spare` is the mean Δ ln L that free rates give to a constant source, and also its variance.
        total, varies, spare = 0.0, False, (groups - channels) / 2
        for slot in range(len(gain)):
            own = 0.0
            for group in range(slot * channels, (slot + 1) * channels):
                own += rate[group] * seconds[group, 0]
                gain[slot] -= (rate[group] - steady[group]) * seconds[group, 0]
            total, varies = total + gain[slot], varies or gain[slot] > UNSTEADY_GAIN or own >= BRIGHT_COUNTS
        if not (varies or total > spare + UNSTEADY_SIGMA * math.sqrt(spare)):
            for group in range(groups):
                rate[group] = steady[group]
    counts = 0.0
    for group in range(groups):
        counts += rate[group] * seconds[group, 0]
    return counts


@jit
def _solve(
    around: Surroundings, others: FloatArray, shape: FloatArray, fluxes: int, rate: FloatArray
) -> None:
    """Write into `rate` the maximum-likelihood rates, with `fluxes` free parameters.

    Group ``g`` has flux number ``g % fluxes``, times its response. So `fluxes` is the number of groups for
    free rates, and the number of channels for a constant source.
    """
    photons, response = around.photons, around.response
    first, second, seconds = np.empty(len(rate)), np.empty(len(rate)), around.seconds
    rate[:] = 0.0
    for _ in range(30):
        first[:], second[:] = 0.0, 0.0
        for k in range(len(shape)):
            group = photons.channel[k]
            share = shape[k] / (others[k] + rate[group] * shape[k])
            first[group] += photons.weight[k] * share
            second[group] += photons.weight[k] * share**2
        settled = True
        for flux in range(fluxes):
            slope, curvature, due = 0.0, 0.0, 0.0
            for group in range(flux, len(rate), fluxes):
                slope, due = slope + first[group] * response[group], due + seconds[group, 0] * response[group]
                curvature += second[group] * response[group] ** 2
            if due > 0 and slope > due * (1 + 1e-4):
                # Newton's method on 1 / slope, which is nearly linear and is approached from below.
                for group in range(flux, len(rate), fluxes):
                    rate[group] += (slope / due - 1) * slope / curvature * response[group]
                settled = False
        if settled:
            return
