"""The photons around one source in all its visits, and their likelihood."""

import math
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s2_layout.frame import CELL
from xsifter._stages.s2_layout.photons import Points, photons_within, select
from xsifter._stages.s2_layout.stamps import psf_at
from xsifter._stages.s4_modelling.background_spectra import diffuse_shape
from xsifter._stages.s4_modelling.model import PROFILE_STEPS, cell_at, densities
from xsifter._stages.s4_modelling.source_spectra import SHARES
from xsifter._stages.s4_modelling.stack_frame import turn_at
from xsifter._stages.s4_modelling.views import Places, View, Views


class Surroundings(NamedTuple):
    """The data for the fit of one source. A *group* is one channel of one of the visits that cover it."""

    photons: Points
    """As offsets from the source in the stack's frame, ordered by visit. Their `channel` is the group."""
    others: FloatArray
    """At each photon, the density of the model without this source."""
    weighed: FloatArray
    """The same, divided by the odds that the photon's energy is a source's and not the background's."""
    first: IntArray
    """The index of each visit's first photon, and then the number of photons."""
    psf: FloatArray
    """``[visit, channel, y, x]``."""
    profile: FloatArray
    """``[visit, radius]``: the factor on the PSF, as in `Sources.profile`."""
    turn: FloatArray
    """``[visit, 4]``: the matrix (xx, xy, yx, yy) from offsets in the stack's frame to stamp pixels."""
    seconds: FloatArray
    """``[group, 3]``: live time times the PSF's fraction in the core, and its gradient along x and y."""
    response: FloatArray
    """Each group's rate for a typical source of unit flux."""
    rate: FloatArray
    """Each group's present rate."""


@jit
def surroundings(views: Views, places: Places, n: int, radii: float) -> Surroundings:
    """Return the data for a fit of source `n`: the photons in its core, or within `radii` r50 if more."""
    shape, steps = views[0].model.psfs.model.shape, views[0].model.sources.profile.shape[1]
    covering, visits, size = np.empty(len(views), np.int64), 0, 0
    for number, view in enumerate(views):
        sources, psfs = view.model.sources, view.model.psfs
        stamp = sources.stamp[n]
        if stamp >= 0:
            radius = max(psfs.core[stamp] * psfs.scale[stamp], radii * psfs.r50[stamp])
            size += len(photons_within(view.photons, sources.lib_x[n], sources.lib_y[n], radius))
            covering[visits] = number
            visits += 1
    groups = visits * shape[1]
    around = Surroundings(
        Points(np.empty(size), np.empty(size), np.empty(size, np.int64), np.empty(size)),
        np.empty(size),
        np.empty(size),
        np.zeros(visits + 1, np.int64),
        np.empty((visits, shape[1], shape[2], shape[3]), np.float32),
        np.zeros((visits, steps)),
        np.zeros((visits, 4)),
        np.zeros((groups, 3)),
        np.zeros(groups),
        np.zeros(groups),
    )
    for slot in range(visits):
        view = views[covering[slot]]
        _add_visit(around, slot, view, n, turn_at(view.to_library, places.lib_x[n], places.lib_y[n]), radii)
    return around


@jit
def _add_visit(
    around: Surroundings, slot: int, view: View, n: int, turn: tuple[float, float, float, float], radii: float
) -> None:
    """Fill in the part of `around` that belongs to one visit, which is number `slot` in it.

    `turn` is the matrix that takes offsets in the stack's frame to the visit's own.
    """
    sources, psfs, maps, spectra = view.model.sources, view.model.psfs, view.model.maps, view.spectra
    lib_x, lib_y, stamp, exposure = sources.lib_x[n], sources.lib_y[n], sources.stamp[n], maps.seconds
    scale, core = psfs.scale[stamp], psfs.core[stamp]
    channels, half = psfs.model.shape[1], psfs.model.shape[3] // 2
    (xx, xy, yx, yy), base, stamps = turn, slot * channels, psfs.model
    for k in range(4):
        around.turn[slot, k] = turn[k] / scale
    for k in range(around.profile.shape[1]):
        around.profile[slot, k] = sources.profile[n, k]
    for c in range(channels):
        for y in range(2 * half + 1):
            for x in range(2 * half + 1):
                around.psf[slot, c, y, x] = stamps[stamp, c, y, x]

    # The exposure and its gradient are summed over the core, weighted by the PSF.
    last_j, last_i = exposure.shape[0] - 1, exposure.shape[1] - 1
    for y in range(-core, core + 1):
        for x in range(-core, core + 1):
            if x * x + y * y <= core * core:
                j, i = cell_at(exposure, lib_x + x * scale, lib_y + y * scale)
                along_x = (exposure[j, min(i + 1, last_i)] - exposure[j, max(i - 1, 0)]) / (2 * CELL)
                along_y = (exposure[min(j + 1, last_j), i] - exposure[max(j - 1, 0), i]) / (2 * CELL)
                for c in range(channels):
                    share = stamps[stamp, c, half + y, half + x]  # a profile averages to 1 over the core
                    around.seconds[base + c, 0] += share * exposure[j, i]
                    around.seconds[base + c, 1] += share * (along_x * xx + along_y * yx)
                    around.seconds[base + c, 2] += share * (along_x * xy + along_y * yy)

    # The distribution of energies within each channel: `shape` for the background, and ``odds / mixed`` for a
    # source, averaged over the trial spectra.
    j, i = cell_at(exposure, lib_x, lib_y)
    level, mixed = np.empty(channels), np.zeros(channels)
    for c in range(channels):
        level[c], around.rate[base + c] = maps.diffuse[c, j, i], sources.rate[n, c]
    shape, odds = diffuse_shape(spectra, int(spectra.ccd[j, i]), level), np.zeros(len(spectra.channel))
    for e in range(len(odds)):
        for t in range(len(SHARES)):
            odds[e] += SHARES[t] * spectra.source[stamp, t, e]
        mixed[spectra.channel[e]] += odds[e]
        around.response[base + spectra.channel[e]] += spectra.source[stamp, 0, e]

    which = photons_within(view.photons, lib_x, lib_y, max(core * scale, radii * psfs.r50[stamp]))
    near, photons = select(view.photons.points, which), around.photons
    start, area = around.first[slot], xx * yy - xy * yx
    diffuse, stars = densities(view.model, near, n)
    for k in range(len(which)):
        at, e, dx, dy = start + k, view.photons.bins[which[k]], near.lib_x[k] - lib_x, near.lib_y[k] - lib_y
        photons.lib_x[at], photons.lib_y[at] = (yy * dx - xy * dy) / area, (xx * dy - yx * dx) / area
        photons.channel[at], photons.weight[at] = base + near.channel[k], near.weight[k]
        around.others[at] = diffuse[k] + stars[k]
        around.weighed[at] = (
            (diffuse[k] * shape[e] + stars[k] * spectra.sky_shape[e]) * mixed[near.channel[k]] / odds[e]
        )
        if diffuse[k] + stars[k] <= 0:  # a photon just off the exposed area
            around.others[at], around.weighed[at], photons.weight[at] = 1.0, 1.0, 0.0
    around.first[slot + 1] = start + len(which)


@jit
def shape_at(around: Surroundings, lib_dx: float, lib_dy: float, shape: FloatArray) -> None:
    """Write into `shape` the source's density at each photon, for unit rate and an offset position."""
    photons, psf, profile, turn = around.photons, around.psf, around.profile, around.turn
    last, channels = profile.shape[1] - 1, psf.shape[1]
    for slot in range(len(psf)):
        xx, xy, yx, yy = turn[slot, 0], turn[slot, 1], turn[slot, 2], turn[slot, 3]
        area = abs(xx * yy - xy * yx)
        for k in range(around.first[slot], around.first[slot + 1]):
            lib_x, lib_y = photons.lib_x[k] - lib_dx, photons.lib_y[k] - lib_dy
            x, y = xx * lib_x + xy * lib_y, yx * lib_x + yy * lib_y
            factor = profile[slot, min(int(math.sqrt(x * x + y * y) * PROFILE_STEPS), last)]
            shape[k] = factor * psf_at(psf, slot, photons.channel[k] - slot * channels, x, y) * area


@jit
def log_likelihood(
    around: Surroundings, others: FloatArray, lib_dx: float, lib_dy: float, shape: FloatArray
) -> float:
    """Return ln L with the source at an offset position, minus ln L without the source.

    `others` is the density of all else at each photon. `shape` is overwritten by `shape_at`.
    """
    photons, rate, seconds = around.photons, around.rate, around.seconds
    shape_at(around, lib_dx, lib_dy, shape)
    gain, product = 0.0, 1.0
    for k in range(len(shape)):
        ratio = 1 + rate[photons.channel[k]] * shape[k] / others[k]
        if photons.weight[k] != 1:
            gain += photons.weight[k] * math.log(ratio)
            continue
        product *= ratio  # one logarithm serves many photons
        if product > 1e200:
            gain, product = gain + math.log(product), 1.0
    for group in range(len(rate)):
        gain -= rate[group] * max(
            seconds[group, 0] + seconds[group, 1] * lib_dx + seconds[group, 2] * lib_dy, 0.0
        )
    return gain + math.log(product)
