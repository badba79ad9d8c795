"""The spectrum of each target, by which its counts become a flux.

Summing energy over area for each photon fails where the area is small: one soft photon of 2024 would outweigh
a hundred others, and with none the soft flux would count as zero. So each target gets a normalisation (a
*level*) in each of a few bands, fitted to its photons through the response, under a broad prior that spectra
are smooth. A band with many photons follows them alone, and a band with none follows the other bands.
"""

from functools import cache

import numpy as np

from xsifter._common.spectra import power_law
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.measuring.band_response import BANDS, REFERENCE
from xsifter._stages.measuring.cutouts import Cutouts, totals
from xsifter.pmf.flux import maximum_likelihood_fluxes

# The prior: standard deviations of the logarithm of a spectrum over the prior's centre.
SLOPE = 1.0  # of the photon index
ABSORPTION = 1.0  # of the optical depth at 1 keV
FEATURES = 0.3  # of broad thermal features
FEATURE_WIDTH = 0.6  # the width of those in ln(energy)
LINES = 0.15  # of each band by itself
# The same for the lowest bands. The contaminant is transparent below carbon's edge at 0.28 keV, where the
# column density changes a spectrum a thousandfold. So these photons say little about the next bands.
LOWEST_BANDS = (3.0, 1.0, 0.3)
# Spectra vary too widely for one Gaussian prior. So it is centred on one of these photon indices and column
# densities, each given with the fraction of sources that are like it.
CENTRES = {
    REFERENCE: 0.5,
    (1.7, 1e22): 0.19,
    (1.7, 3e22): 0.12,
    (1.7, 1e23): 0.08,
    (1.7, 3e23): 0.04,
    (1.7, 1e24): 0.01,
    (4.0, 1e21): 0.04,
    (7.0, 1e21): 0.02,
}
CENTRE_SPREAD = 0.3  # of the centre's departure from the reference spectrum
MAX_DEPTH = 10.0  # the optical depth past which a band is as good as empty
CHOICE_STEP = 2  # the iteration at which the centre is chosen: by then the target's photons are known
MAX_STEPS, LONGEST_STEP, TOLERANCE = 25, 1.5, 0.01  # of the fit; the last two in ln(level)

_ENERGY = np.sqrt(BANDS[1:] * BANDS[:-1]).clip(0.4, 8)


def fit_spectra(cutouts: Cutouts, group: IntArray, groups: int) -> tuple[FloatArray, FloatArray]:
    """Return the levels ``[group, band]`` of groups of parts, and the inverse covariance of their logarithms.

    The prior is flat in the expected counts, which acts as one more photon with the group's own spectrum. A
    part without an effective area counts only if its group has no other.
    """
    (means, priors), bands, calibrated = _priors(), len(_ENERGY), cutouts.response.calibrated
    used = calibrated | (np.bincount(group, calibrated, groups) == 0)[group]
    rates, seconds = cutouts.response.rates, cutouts.signal.sum(axis=2) * used[:, None]
    part, bin, _ = cells = np.nonzero(cutouts.observed * used[:, None, None])
    observed, contrast = cutouts.observed[cells], cutouts.signal[cells] / cutouts.others[cells]
    exposure = totals(group, np.einsum("pjb,pj->pb", rates, seconds), groups) + 1e-30
    start = np.bincount(group[part], observed, groups) / 2 + 1
    held = _most_photons(cutouts, group, groups, used)
    levels = np.repeat((start / exposure.sum(axis=1))[:, None], bands, axis=1)
    curvature, active = np.empty((groups, bands, bands)), np.ones(groups, bool)
    centre: IntArray = np.zeros(groups, np.int64)
    for number in range(MAX_STEPS):
        rate = np.einsum("pjb,pb->pj", rates, levels[group])
        own = rate[part, bin] * contrast
        first, second = (
            np.bincount(part * rate.shape[1] + bin, observed * chance, rate.size).reshape(rate.shape) * 1.0
            for chance in (own / (1 + own), (own / (1 + own)) ** 2)
        )
        if number == CHOICE_STEP:
            centre = _likeliest_centre(group, groups, rates * seconds[:, :, None], first)
            restart = np.exp(means[centre]) * (totals(group, first.sum(axis=1), groups) + 1)[:, None]
            restart /= np.sum(np.exp(means[centre]) * exposure, axis=1, keepdims=True)
            levels = np.where(centre[:, None] > 0, restart, levels)
            continue
        parts, prior, mean = active[group], priors[centre[active]], means[centre[active]]
        origin = rates[parts] * levels[group[parts], None] / np.maximum(rate[parts, :, None], 1e-300)
        among = (np.cumsum(active) - 1)[group[parts]]
        explained = totals(among, np.einsum("pjb,pj->pb", origin, first[parts]), len(prior))
        hessian = totals(among, origin.transpose(0, 2, 1) @ (origin * second[parts, :, None]), len(prior))
        expected = exposure[active] * levels[active]
        share = expected / expected.sum(axis=1, keepdims=True)
        excess = explained + share - expected
        hessian += share[:, None] * share[:, :, None] + np.eye(bands) * np.maximum(-excess, 1e-9)[:, None]
        trust = np.minimum(held[active] / (explained.sum(axis=1) + 1e-30), 1)[:, None] ** 2
        curvature[active] = hessian = trust[:, None] * hessian + prior
        slope = trust * excess - np.einsum("sb,sbc->sc", np.log(levels[active]) - mean, prior)
        step = np.linalg.solve(hessian, slope[:, :, None])[:, :, 0]
        longest = np.abs(step).max(axis=1)
        levels[active] *= np.exp(step / np.maximum(longest / LONGEST_STEP, 1)[:, None])
        active[active] = (longest > TOLERANCE) | (number < CHOICE_STEP)
        if not active.any():
            break
    return levels, curvature


def _most_photons(cutouts: Cutouts, group: IntArray, groups: int, used: BoolArray) -> FloatArray:
    """Return how many of the photons may be each group's: one more than its likeliest counts in all energies.

    A free spectrum finds an excess wherever the photons are softer than the neighbours' model, even if
    they are not more. Where the area is small, that makes a large flux of nothing. So if a spectrum takes
    more photons than these, their weight against the prior is lowered by the square of the ratio, as the
    log likelihood of an excess goes with its square.
    """
    signal = np.einsum("pj,pjr->pr", cutouts.response.rates.sum(axis=2) * used[:, None], cutouts.signal)
    observed, expected = cutouts.observed.sum(axis=1), totals(group, signal.sum(axis=1), groups)
    cells = np.nonzero(observed)
    # What the error of the neighbours' PSFs can explain is not counted.
    others = cutouts.others.sum(axis=1) + cutouts.errors[:, 2, None] * cutouts.neighbours.sum(axis=1)
    contrast = signal[cells] / others[cells]
    return expected * maximum_likelihood_fluxes(group[cells[0]], observed[cells], contrast, expected) + 1


@cache
def _priors() -> tuple[FloatArray, FloatArray]:
    """Return for each of `CENTRES` the prior's mean and inverse covariance of ln(level) in the bands.

    The prior constrains the spectrum's shape only, and not its normalisation.
    """
    slope, absorption = SLOPE * np.log(_ENERGY), ABSORPTION * _ENERGY.clip(0.6) ** -2.0
    features = FEATURES**2 * np.exp(-((np.log(_ENERGY[:, None] / _ENERGY) / FEATURE_WIDTH) ** 2) / 2)
    covariance = np.outer(slope, slope) + np.outer(absorption, absorption) + features
    within = np.linspace(BANDS[:-1], BANDS[1:], 17)[1::2]
    photons = np.array([power_law(within, *centre).sum(axis=0) for centre in CENTRES])
    mean = np.log(photons / photons[0]).clip(-MAX_DEPTH)
    covariance = covariance + CENTRE_SPREAD**2 * mean[:, None] * mean[:, :, None]
    lines = np.r_[LOWEST_BANDS, np.full(len(_ENERGY) - len(LOWEST_BANDS), LINES)]
    inverse = np.linalg.inv(covariance + np.diag(lines**2))
    level = inverse.sum(axis=1)
    return mean, inverse - level[:, None] * level[:, :, None] / level.sum(axis=1)[:, None, None]


def _likeliest_centre(group: IntArray, groups: int, exposure: FloatArray, counts: FloatArray) -> IntArray:
    """Return the index in `CENTRES` that best fits each group's `counts`, marginalised over photon index."""
    steps = np.linspace(-2, 2, 7)
    shapes = np.vstack(np.exp(_priors()[0][:, None] + SLOPE * steps[:, None] * np.log(_ENERGY)))
    cells = np.nonzero(counts)
    every = totals(group, exposure.sum(axis=1), groups) @ shapes.T + 1e-10
    chance = (exposure[cells] @ shapes.T + 1e-10) / every[group[cells[0]]]
    log_posterior = totals(group[cells[0]], counts[cells][:, None] * np.log(chance), groups)
    log_posterior = log_posterior.reshape(groups, len(CENTRES), len(steps)) - steps**2 / 2
    return (np.logaddexp.reduce(log_posterior, axis=2) + np.log(list(CENTRES.values()))).argmax(axis=1)
