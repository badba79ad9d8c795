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


class FitData(NamedTuple):
    """The data for the fit of one source. A *group* is one channel of one of the visits that cover it."""

    photons: Points
    """As offsets from the source in the stack's frame, ordered by visit. Their `channel` is the group."""
    others: FloatArray
    """At each photon, the density of the model without this source."""
    others_by_energy: FloatArray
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
def gather_fit_data(views: Views, places: Places, n: int, radii: float) -> FitData:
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
    data = FitData(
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
        jacobian = turn_at(view.to_library, places.lib_x[n], places.lib_y[n])
        _add_visit(data, np.int64(slot), view, n, jacobian, radii)  # A literal 0 would be compiled apart.
    return data


@jit
def _add_visit(
    data: FitData, slot: int, view: View, n: int, turn: tuple[float, float, float, float], radii: float
) -> None:
    """Fill in the part of `data` that belongs to one visit, which is number `slot` in it.

    `turn` is the matrix that takes offsets in the stack's frame to the visit's own.
    """
    sources, psfs, maps, spectra = view.model.sources, view.model.psfs, view.model.maps, view.spectra
    lib_x, lib_y, stamp, exposure = sources.lib_x[n], sources.lib_y[n], sources.stamp[n], maps.seconds
    scale, core = psfs.scale[stamp], psfs.core[stamp]
    channels, half = psfs.model.shape[1], psfs.model.shape[3] // 2
    (xx, xy, yx, yy), base, stamps = turn, slot * channels, psfs.model
    for k in range(4):
        data.turn[slot, k] = turn[k] / scale
    for k in range(data.profile.shape[1]):
        data.profile[slot, k] = sources.profile[n, k]
    for c in range(channels):
        for y in range(2 * half + 1):
            for x in range(2 * half + 1):
                data.psf[slot, c, y, x] = stamps[stamp, c, y, x]

    # The exposure and its gradient are summed over the core, weighted by the PSF.
    last_j, last_i = exposure.shape[0] - 1, exposure.shape[1] - 1
    for y in range(-core, core + 1):
        for x in range(-core, core + 1):
            if x * x + y * y <= core * core:
                j, i = cell_at(exposure, lib_x + x * scale, lib_y + y * scale)
                along_x = (exposure[j, min(i + 1, last_i)] - exposure[j, max(i - 1, 0)]) / (2 * CELL)
                along_y = (exposure[min(j + 1, last_j), i] - exposure[max(j - 1, 0), i]) / (2 * CELL)
                for c in range(channels):
                    fraction = stamps[stamp, c, half + y, half + x]  # a profile averages to 1 over the core
                    data.seconds[base + c, 0] += fraction * exposure[j, i]
                    data.seconds[base + c, 1] += fraction * (along_x * xx + along_y * yx)
                    data.seconds[base + c, 2] += fraction * (along_x * xy + along_y * yy)

    # How energies are distributed within each channel: for the background, and for a source, averaged over
    # the trial spectra.
    j, i = cell_at(exposure, lib_x, lib_y)
    level, channel_total = np.empty(channels), np.zeros(channels)
    for c in range(channels):
        level[c], data.rate[base + c] = maps.diffuse[c, j, i], sources.rate[n, c]
    background_spectrum = diffuse_shape(spectra, np.int64(spectra.ccd[j, i]), level)
    source_spectrum = np.zeros(len(spectra.channel))
    for e in range(len(source_spectrum)):
        for t in range(len(SHARES)):
            source_spectrum[e] += SHARES[t] * spectra.source[stamp, t, e]
        channel_total[spectra.channel[e]] += source_spectrum[e]
        data.response[base + spectra.channel[e]] += spectra.source[stamp, 0, e]

    which = photons_within(view.photons, lib_x, lib_y, max(core * scale, radii * psfs.r50[stamp]))
    near, photons = select(view.photons.points, which), data.photons
    start, determinant = data.first[slot], xx * yy - xy * yx
    diffuse, neighbours = densities(view.model, near, n)
    for k in range(len(which)):
        at, e, dx, dy = start + k, view.photons.bins[which[k]], near.lib_x[k] - lib_x, near.lib_y[k] - lib_y
        photons.lib_x[at] = (yy * dx - xy * dy) / determinant
        photons.lib_y[at] = (xx * dy - yx * dx) / determinant
        photons.channel[at], photons.weight[at] = base + near.channel[k], near.weight[k]
        data.others[at] = diffuse[k] + neighbours[k]
        data.others_by_energy[at] = (
            (diffuse[k] * background_spectrum[e] + neighbours[k] * spectra.sky_shape[e])
            * channel_total[near.channel[k]]
            / source_spectrum[e]
        )
        if diffuse[k] + neighbours[k] <= 0:  # a photon just off the exposed area
            data.others[at], data.others_by_energy[at], photons.weight[at] = 1.0, 1.0, 0.0
    data.first[slot + 1] = start + len(which)


@jit
def source_density(data: FitData, lib_dx: float, lib_dy: float, density: FloatArray) -> None:
    """Write into `density` the source's density at each photon, for unit rate and an offset position."""
    photons, psf, profile, turn = data.photons, data.psf, data.profile, data.turn
    last, channels = profile.shape[1] - 1, psf.shape[1]
    for slot in range(len(psf)):
        xx, xy, yx, yy = turn[slot, 0], turn[slot, 1], turn[slot, 2], turn[slot, 3]
        area = abs(xx * yy - xy * yx)
        for k in range(data.first[slot], data.first[slot + 1]):
            lib_x, lib_y = photons.lib_x[k] - lib_dx, photons.lib_y[k] - lib_dy
            x, y = xx * lib_x + xy * lib_y, yx * lib_x + yy * lib_y
            factor = profile[slot, min(int(math.sqrt(x * x + y * y) * PROFILE_STEPS), last)]
            density[k] = factor * psf_at(psf, slot, photons.channel[k] - slot * channels, x, y) * area


@jit
def log_likelihood(
    data: FitData, others: FloatArray, lib_dx: float, lib_dy: float, density: FloatArray
) -> float:
    """Return ln L with the source at an offset position, minus ln L without the source.

    `others` is the density of all else at each photon. `density` is overwritten by `source_density`.
    """
    photons, rate, seconds = data.photons, data.rate, data.seconds
    source_density(data, lib_dx, lib_dy, density)
    delta_lnl, product = 0.0, 1.0
    for k in range(len(density)):
        ratio = 1 + rate[photons.channel[k]] * density[k] / others[k]
        if photons.weight[k] != 1:
            delta_lnl += photons.weight[k] * math.log(ratio)
            continue
        product *= ratio  # one logarithm serves many photons
        if product > 1e200:
            delta_lnl, product = delta_lnl + math.log(product), 1.0
    for group in range(len(rate)):
        delta_lnl -= rate[group] * max(
            seconds[group, 0] + seconds[group, 1] * lib_dx + seconds[group, 2] * lib_dy, 0.0
        )
    return delta_lnl + math.log(product)
