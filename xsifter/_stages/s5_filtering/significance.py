"""The true significance of one source, given everything else in the model of the sky.

Three spectra are tried and, in a stack, each visit alone beside all of them together. Each of these
filters gets a share of the false-alarm probability, which pays for having tried them all.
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
    SEEN,
    SIGNAL,
    SLOPE,
    STARS,
    Shapes,
    Tally,
    add_tally,
    contrast_step,
    log_chance,
    new_tally,
    spread,
)
from xsifter.pmf.lattice import sigma_of_log_tail

SPECTRA = len(SHARES)
EPISODE_SHARE = 0.1
"""Of the false-alarm probability, for the sources that show in one visit alone."""
EPISODE_GAIN = 6.0  # in ln L; a visit with less cannot pay for its trials
RIVAL_MARGIN = 1.0  # in ln L, by which another spectrum may trail the typical one and still be tried


class Significance(NamedTuple):
    """Gaussian equivalents of one-trial probabilities; 0 where there is no excess."""

    sigma: float
    joint: float
    """Of the filter for a typical spectrum, over all visits."""
    channels: FloatArray
    """Of the paper's filter in each channel."""


def significance(sky: Sky, n: int) -> Significance:
    """Test row `n` for a point source, with each channel's own significance."""
    return _test(sky.views, int(n), len(sky.visits[0].field.spectrum), 1.0, sky.psf_error)


def sigma_of(sky: Sky, n: int, caution: float = 1.0) -> float:
    """Return `Significance.sigma` alone; `caution` is a factor on the errors of the model's shapes."""
    return _test(sky.views, int(n), 0, float(caution), sky.psf_error).sigma


@jit
def _test(views: Views, n: int, channels: int, caution: float, psf_error: float) -> Significance:
    total, visits, alone = new_tally(SPECTRA + channels), 0, 0.0
    for view in views:
        sources, maps, spectra = view.model.sources, view.model.maps, view.spectra
        if sources.stamp[n] < 0:
            continue
        patch = patch_of(view.model, view.photons, n)
        j, i = cell_at(maps.seconds, sources.lib_x[n], sources.lib_y[n])
        diffuse, variance = np.empty(len(maps.diffuse)), np.empty(len(maps.diffuse))
        for c in range(len(diffuse)):
            diffuse[c], variance[c] = maps.diffuse[c, j, i], maps.variance[c, j, i]
        background = diffuse_shape(spectra, int(spectra.ccd[j, i]), diffuse)
        shapes = Shapes(spectra.channel, spectra.source[sources.stamp[n]], background, spectra.sky_shape)
        own = new_tally(SPECTRA + channels) if len(views) > 1 else total
        add_patch(own, patch, shapes, variance, np.float64(maps.roughness[j, i]))
        if len(views) > 1 and len(patch.area):
            add_tally(total, own)
            visits, alone = visits + 1, min(alone, _best_spectrum(own, caution, psf_error, EPISODE_GAIN)[0])
    return judge(total, visits, alone, caution, psf_error)


@jit
def add_patch(tally: Tally, patch: Patch, shapes: Shapes, variance: FloatArray, rough: float) -> None:
    """Add one visit's patch, whose diffuse background has the errors that `Maps` describes."""
    channels, size = patch.psf.shape
    by_channel, step = np.zeros((channels, CONTRASTS, SLOPE + 1)), np.zeros((channels, size), np.int64)
    for c in range(channels):
        for k in range(size):
            z = step[c, k] = contrast_step(patch.psf[c, k] / (patch.diffuse[c, k] + patch.stars[c, k]))
            by_channel[c, z, DIFFUSE] += patch.diffuse[c, k] * patch.area[k]
            by_channel[c, z, STARS] += patch.stars[c, k] * patch.area[k]
            by_channel[c, z, SIGNAL] += patch.psf[c, k] * patch.area[k]
    shift = spread(tally, by_channel, shapes, variance, rough)
    for k in range(len(patch.pixel)):
        e = patch.bins[k]
        for t in range(len(shift)):
            z = step[shapes.channel[e], patch.pixel[k]] + shift[t, e]
            if z >= 0:
                tally.cells[t, min(z, CONTRASTS - 1), SEEN] += patch.weight[k]


@jit
def judge(tally: Tally, visits: int, alone: float, caution: float, psf_error: float) -> Significance:
    """Return the significance of a tally; `alone` is the least ln(chance) among its `visits`, if several."""
    either, joint = _best_spectrum(tally, caution, psf_error, -np.inf)
    if visits > 1:
        either = min(either - math.log(1 - EPISODE_SHARE), alone - math.log(EPISODE_SHARE / visits))
    channels = np.empty(len(tally.cells) - SPECTRA)
    for c in range(len(channels)):
        channels[c] = sigma_of_log_tail(log_chance(tally, SPECTRA + c, caution, psf_error, -np.inf)[0])
    return Significance(sigma_of_log_tail(either), sigma_of_log_tail(joint), channels)


@jit
def _best_spectrum(tally: Tally, caution: float, psf_error: float, least_gain: float) -> tuple[float, float]:
    """Return the ln(chance) of the best of the spectra, having paid for all, and of the typical one."""
    best, typical = 0.0, 0.0
    for t in range(SPECTRA):
        chance, gain = log_chance(tally, t, caution, psf_error, least_gain)
        best = min(best, chance - math.log(SHARES[t]))
        if t == 0:
            typical = chance
            if gain > 0:
                least_gain = max(least_gain, gain - RIVAL_MARGIN)
    return best, typical
