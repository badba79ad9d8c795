"""The exact significance of one source, given everything else in the model of the sky.

Three spectra are tried. In a stack, each visit is also tried alone. Each of these filters gets a share of
the false-alarm probability, which corrects for the number of trials.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s4_modelling.background_spectra import diffuse_shape
from xsifter._stages.s4_modelling.model import cell_at
from xsifter._stages.s4_modelling.sky import Sky
from xsifter._stages.s4_modelling.source_spectra import SHARES
from xsifter._stages.s4_modelling.views import Views
from xsifter._stages.s5_filtering.patch import Patch, patch_of
from xsifter._stages.s5_filtering.tally import (
    CONTRASTS,
    DIFFUSE,
    OBSERVED,
    SIGNAL,
    SLOPE,
    SOURCES,
    Shapes,
    Tally,
    add_expected,
    add_histogram,
    contrast_step,
    log_chance,
    new_tally,
)
from xsifter.pmf.lattice import sigma_of_log_tail

SPECTRA = len(SHARES)
EPISODE_SHARE = 0.1
"""The fraction of the false-alarm probability that is given to sources seen in only one visit."""
SINGLE_VISIT_GAIN = 6.0  # in ln L; a visit with less cannot be significant after the correction for trials
SPECTRUM_MARGIN = 1.0  # in ln L; a spectrum whose gain is further below the typical one's is not tested


class Significance(NamedTuple):
    """Significances in Gaussian σ, for one trial position; 0 where there is no excess."""

    sigma: float
    """Of the best filter, corrected for the number of filters that were tried."""
    joint: float
    """Of the filter for a typical spectrum, over all visits."""
    channels: FloatArray
    """Of the paper's filter in each channel."""


def significance(sky: Sky, n: int) -> Significance:
    """Return the significance of source `n` as a point source, in all and in each channel."""
    return _significance(sky.views, int(n), len(sky.visits[0].field.spectrum), 1.0, sky.psf_error)


def sigma_of(sky: Sky, n: int, error_factor: float = 1.0) -> float:
    """Return only `Significance.sigma`, which is quicker.

    `error_factor` multiplies the error of the PSF and the roughness of the background.
    """
    return _significance(sky.views, int(n), 0, float(error_factor), sky.psf_error).sigma


@jit
def _significance(views: Views, n: int, channels: int, error_factor: float, psf_error: float) -> Significance:
    """Add up the histograms of source `n` over the visits, and test them; `channels` may be 0."""
    total, visits, best_visit = new_tally(SPECTRA + channels), np.int64(0), 0.0
    for view in views:
        sources, maps, spectra = view.model.sources, view.model.maps, view.spectra
        if sources.stamp[n] < 0:
            continue
        patch = patch_of(view.model, view.photons, n)
        j, i = cell_at(maps.seconds, sources.lib_x[n], sources.lib_y[n])
        diffuse, variance = np.empty(len(maps.diffuse)), np.empty(len(maps.diffuse))
        for c in range(len(diffuse)):
            diffuse[c], variance[c] = maps.diffuse[c, j, i], maps.variance[c, j, i]
        background = diffuse_shape(spectra, np.int64(spectra.ccd[j, i]), diffuse)
        shapes = Shapes(spectra.channel, spectra.source[sources.stamp[n]], background, spectra.sky_shape)
        own = new_tally(SPECTRA + channels) if len(views) > 1 else total
        add_patch(own, patch, shapes, variance, np.float64(maps.roughness[j, i]))
        if len(views) > 1 and len(patch.area):
            add_histogram(total, own)
            visits, best_visit = (
                visits + 1,
                min(best_visit, _best_spectrum(own, error_factor, psf_error, SINGLE_VISIT_GAIN)[0]),
            )
    return judge(total, visits, best_visit, error_factor, psf_error)


@jit
def add_patch(histogram: Tally, patch: Patch, shapes: Shapes, variance: FloatArray, roughness: float) -> None:
    """Add a patch's observed and expected counts to a histogram.

    `variance` and `roughness` are the errors of its diffuse background, as in `Maps`.
    """
    channels, size = patch.psf.shape
    by_channel, step = np.zeros((channels, CONTRASTS, SLOPE + 1)), np.zeros((channels, size), np.int64)
    for c in range(channels):
        for k in range(size):
            z = step[c, k] = contrast_step(patch.psf[c, k] / (patch.diffuse[c, k] + patch.from_sources[c, k]))
            by_channel[c, z, DIFFUSE] += patch.diffuse[c, k] * patch.area[k]
            by_channel[c, z, SOURCES] += patch.from_sources[c, k] * patch.area[k]
            by_channel[c, z, SIGNAL] += patch.psf[c, k] * patch.area[k]
    shift = add_expected(histogram, by_channel, shapes, variance, roughness)
    for k in range(len(patch.pixel)):
        e = patch.bins[k]
        for t in range(len(shift)):
            z = step[shapes.channel[e], patch.pixel[k]] + shift[t, e]
            if z >= 0:
                histogram.sums[t, min(z, CONTRASTS - 1), OBSERVED] += patch.weight[k]


@jit
def judge(
    histogram: Tally, visits: int | np.int64, best_visit: float, error_factor: float, psf_error: float
) -> Significance:
    """Return the significance of a histogram that is the sum over `visits` visits.

    If there are several, `best_visit` is the lowest ln(false-alarm probability) of any one of them alone.
    """
    best, joint = _best_spectrum(histogram, error_factor, psf_error, -np.inf)
    if visits > 1:
        best = min(best - math.log(1 - EPISODE_SHARE), best_visit - math.log(EPISODE_SHARE / visits))
    channels = np.empty(len(histogram.sums) - SPECTRA)
    for c in range(len(channels)):
        channels[c] = sigma_of_log_tail(
            log_chance(histogram, SPECTRA + c, error_factor, psf_error, -np.inf)[0]
        )
    return Significance(sigma_of_log_tail(best), sigma_of_log_tail(joint), channels)


@jit
def _best_spectrum(
    histogram: Tally, error_factor: float, psf_error: float, least_gain: float
) -> tuple[float, float]:
    """Return ln(false-alarm probability) of the best spectrum, after trials, and of the typical one."""
    best, typical = 0.0, 0.0
    for t in range(SPECTRA):
        chance, gain = log_chance(histogram, t, error_factor, psf_error, least_gain)
        best = min(best, chance - math.log(SHARES[t]))
        if t == 0:
            typical = chance
            if gain > 0:
                least_gain = max(least_gain, gain - SPECTRUM_MARGIN)
    return best, typical
