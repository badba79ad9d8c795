"""The pixels around a source in one visit, their photons, and what the model expects in them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s2_layout.photons import Photons, Points, photons_within
from xsifter._stages.s4_modelling.model import PROFILE_STEPS, Model, cell_at, densities, is_hollow


class Patch(NamedTuple):
    """Exposed pixels, and the photons in them. Densities are ``[channel, pixel]``."""

    psf: FloatArray
    """The source's density for a rate of 1."""
    diffuse: FloatArray
    from_sources: FloatArray
    """The density of the other sources, with their wings and streaks."""
    area: FloatArray
    """Live time times area: a density times this is counts."""
    pixel: IntArray
    bins: IntArray
    weight: FloatArray
    """For each photon: the index of its pixel, its energy bin and its weight."""


@jit
def patch_of(model: Model, photons: Photons, n: int) -> Patch:
    """Bin the photons about source `n`, and evaluate the model without it in the same stamp pixels."""
    sources, stamps, seconds = model.sources, model.psfs.model, model.maps.seconds
    lib_x, lib_y, stamp = sources.lib_x[n], sources.lib_y[n], sources.stamp[n]
    scale, core, channels, half = (
        model.psfs.scale[stamp],
        model.psfs.core[stamp],
        stamps.shape[1],
        stamps.shape[3] // 2,
    )
    side, size = 2 * core + 1, 0
    number, area = np.empty(side * side, np.int64), np.empty(side * side)
    for y in range(-core, core + 1):
        for x in range(-core, core + 1):
            live = (
                seconds[cell_at(seconds, lib_x + x * scale, lib_y + y * scale)]
                if x * x + y * y <= core * core
                else 0
            )
            number[(y + core) * side + x + core], area[size] = size if live > 0 else -1, live * scale**2
            size += live > 0

    total, crater = channels * size, is_hollow(sources, n)
    pixels, psf = Points(np.empty(total), np.empty(total), np.empty(total, np.int64), area), np.empty(total)
    for y in range(-core, core + 1):
        for x in range(-core, core + 1):
            k = number[(y + core) * side + x + core]
            if k >= 0:
                # The plain PSF would find nothing in a pile-up crater, so use the fitted profile there.
                factor = sources.profile[n, int(math.sqrt(x * x + y * y) * PROFILE_STEPS)] if crater else 1.0
                for c in range(channels):
                    at = c * size + k
                    pixels.lib_x[at], pixels.lib_y[at], pixels.channel[at] = (
                        lib_x + x * scale,
                        lib_y + y * scale,
                        c,
                    )
                    psf[at] = stamps[stamp, c, half + y, half + x] * factor / scale**2
    diffuse, from_sources = densities(model, pixels, n)

    near, points, count = photons_within(photons, lib_x, lib_y, (core + 1.0) * scale), photons.points, 0
    pixel, bins, weight = np.empty(len(near), np.int64), np.empty(len(near), np.int64), np.empty(len(near))
    for k in near:
        x, y = (points.lib_x[k] - lib_x) / scale + core + 0.5, (points.lib_y[k] - lib_y) / scale + core + 0.5
        if 0 <= x < side and 0 <= y < side and number[int(y) * side + int(x)] >= 0:
            pixel[count], bins[count], weight[count] = (
                number[int(y) * side + int(x)],
                photons.bins[k],
                points.weight[k],
            )
            count += 1
    shape = channels, size
    return Patch(
        psf.reshape(shape),
        diffuse.reshape(shape),
        from_sources.reshape(shape),
        area[:size],
        pixel[:count],
        bins[:count],
        weight[:count],
    )
