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
from xsifter._stages.s6_fitting.surroundings import FitData, gather_fit_data, log_likelihood, source_density

BRIGHT_COUNTS = 100.0
"""With fewer counts in a visit, a source shows no departure from the PSF that would matter."""
MAX_MOVE = 1.5  # in r50: further away, the photons gathered for the fit no longer cover the source
SMOOTH_COUNTS = 25.0  # with more counts, ln L has a single maximum in position and is parabolic near it
VARIABLE_SIGMA = 3.0  # a source varies if free rates fit all its visits better by this significance
VARIABLE_LNL = 9.0  # or if they fit one visit better by this Δ ln L


class PointFit(NamedTuple):
    """The result of fitting one point source."""

    delta_lnl: float
    """The increase of ln L over a model without the source."""
    counts: float
    """Its counts in the core of the PSF, in all visits."""
    max_visit_counts: float
    """The same in the visit that has most."""


def fit_source(sky: Sky, n: int, *, move: bool = True) -> PointFit:
    """Fit the rates of source `n` and, if `move` is true, its position. The model is changed in place."""
    return _fit_source(sky.views, sky.places, n, move)


@jit
def _fit_source(views: Views, places: Places, n: int, may_move: bool) -> PointFit:
    data = gather_fit_data(views, places, n, 0.0)
    lib_dx, lib_dy, best, r50, density = 0.0, 0.0, 0.0, places.r50[n], np.empty(len(data.others))
    source_density(data, lib_dx, lib_dy, density)
    counts = _fit_rates(data, data.others_by_energy, density) if may_move else 0.0
    if counts > 0:
        best, lib_dx, lib_dy = _fit_position(data, r50, counts, density)
        move(views, places, n, places.lib_x[n] + lib_dx, places.lib_y[n] + lib_dy)
        source_density(data, lib_dx, lib_dy, density)
    # The photons' energies improve the position, but the counts must not depend on an assumed spectrum.
    counts = _fit_rates(data, data.others, density)
    group, max_visit_counts = 0, 0.0
    for view in views:
        sources, visit_counts = view.model.sources, 0.0
        if sources.stamp[n] >= 0:
            for c in range(sources.rate.shape[1]):
                sources.rate[n, c] = data.rate[group]
                visit_counts += data.rate[group] * data.seconds[group, 0]
                group += 1
        if visit_counts < BRIGHT_COUNTS / 2:  # too faint to keep a fitted profile
            sources.profile[n] = 1
        max_visit_counts = max(max_visit_counts, visit_counts)
    return PointFit(
        max(best, log_likelihood(data, data.others, lib_dx, lib_dy, density)), counts, max_visit_counts
    )


@jit
def _fit_position(
    data: FitData, r50: float, counts: float, density: FloatArray
) -> tuple[float, float, float]:
    """Return the highest Δ ln L near the source, and its offset ``(lib_dx, lib_dy)``, at fixed rates.

    Each pass tries a step in four directions, and for a bright source also the vertex of the parabolas
    through them. The step shrinks when the position stops moving. `density` is working space.
    """
    lib_dx, lib_dy, step, values = 0.0, 0.0, r50 / 2, np.empty(5)
    best = log_likelihood(data, data.others_by_energy, lib_dx, lib_dy, density)
    smooth = counts > SMOOTH_COUNTS
    while step > 0.08 * r50 / math.sqrt(1 + counts):  # a tenth of the position's error
        here, lib_x, lib_y = best, lib_dx, lib_dy
        for trial in range(4 + smooth):
            along_x, along_y = float((trial == 0) - (trial == 1)), float((trial == 2) - (trial == 3))
            if trial == 4:  # the vertex of the parabolas through the four steps
                curvature_x, curvature_y = 2 * here - values[0] - values[1], 2 * here - values[2] - values[3]
                if not (0 < curvature_x < np.inf and 0 < curvature_y < np.inf):
                    break
                along_x = (values[0] - values[1]) / (2 * curvature_x)
                along_y = (values[2] - values[3]) / (2 * curvature_y)
            to_x, to_y, values[trial] = lib_x + step * along_x, lib_y + step * along_y, -np.inf
            if math.hypot(to_x, to_y) < MAX_MOVE * r50:
                values[trial] = log_likelihood(data, data.others_by_energy, to_x, to_y, density)
            if values[trial] > best + 1e-9:
                best, lib_dx, lib_dy = values[trial], to_x, to_y
        if math.hypot(lib_dx - lib_x, lib_dy - lib_y) < step / 2:
            step /= 6 if smooth else 2
    return best, lib_dx, lib_dy


@jit
def _fit_rates(data: FitData, others: FloatArray, density: FloatArray) -> float:
    """Fit ``data.rate`` in place, and return the source's counts in the core.

    `others` and `density` are the densities at each photon of all else and of the source at unit rate. The
    visits share one flux per channel, unless free rates fit significantly better or the source is bright.
    """
    groups, channels, photons = len(data.rate), data.psf.shape[1], data.photons
    rate, seconds = data.rate, data.seconds
    _solve_rates(data, others, density, groups, rate)
    if groups > channels:
        constant_rate, delta_lnl = np.empty(groups), np.zeros(groups // channels)
        _solve_rates(data, others, density, channels, constant_rate)
        for k in range(len(density)):
            group = photons.channel[k]
            ratio = (others[k] + rate[group] * density[k]) / (others[k] + constant_rate[group] * density[k])
            delta_lnl[group // channels] += photons.weight[k] * math.log(ratio)
        # `null_lnl` is the mean Δ ln L that free rates give to a constant source, and also its variance.
        total, varies, null_lnl = 0.0, False, (groups - channels) / 2
        for slot in range(len(delta_lnl)):
            visit_counts = 0.0
            for group in range(slot * channels, (slot + 1) * channels):
                visit_counts += rate[group] * seconds[group, 0]
                delta_lnl[slot] -= (rate[group] - constant_rate[group]) * seconds[group, 0]
            total += delta_lnl[slot]
            varies = varies or delta_lnl[slot] > VARIABLE_LNL or visit_counts >= BRIGHT_COUNTS
        if not (varies or total > null_lnl + VARIABLE_SIGMA * math.sqrt(null_lnl)):
            for group in range(groups):
                rate[group] = constant_rate[group]
    counts = 0.0
    for group in range(groups):
        counts += rate[group] * seconds[group, 0]
    return counts


@jit
def _solve_rates(
    data: FitData, others: FloatArray, density: FloatArray, fluxes: int, rate: FloatArray
) -> None:
    """Write into `rate` the maximum-likelihood rates, with `fluxes` free parameters.

    Group ``g`` has flux number ``g % fluxes``, times its response. So `fluxes` is the number of groups for
    free rates, and the number of channels for a constant source.
    """
    photons, response = data.photons, data.response
    first, second, seconds = np.empty(len(rate)), np.empty(len(rate)), data.seconds
    rate[:] = 0.0
    for _ in range(30):
        first[:], second[:] = 0.0, 0.0
        for k in range(len(density)):
            group = photons.channel[k]
            ratio = density[k] / (others[k] + rate[group] * density[k])
            first[group] += photons.weight[k] * ratio
            second[group] += photons.weight[k] * ratio**2
        converged = True
        for flux in range(fluxes):
            slope, curvature, exposure = 0.0, 0.0, 0.0
            for group in range(flux, len(rate), fluxes):
                slope += first[group] * response[group]
                exposure += seconds[group, 0] * response[group]
                curvature += second[group] * response[group] ** 2
            if exposure > 0 and slope > exposure * (1 + 1e-4):
                # Newton's method on 1 / slope, which is nearly linear and is approached from below.
                for group in range(flux, len(rate), fluxes):
                    rate[group] += (slope / exposure - 1) * slope / curvature * response[group]
                converged = False
        if converged:
            return
