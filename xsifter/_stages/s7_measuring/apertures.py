"""Aperture photometry: the observed and expected counts in circles."""

from __future__ import annotations

import math

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._plumbing.threads import chunks, thread_map
from xsifter._stages.s2_layout.photons import Photons, Points, photons_within
from xsifter._stages.s4_modelling.model import Model, cell_at, densities
from xsifter._stages.s4_modelling.sky import Visit

FIXED_APERTURES = (5.0, 10.0, 15.0)  # working pixels, as in the paper
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def aperture_radii(width: FloatArray) -> FloatArray:
    """Return the radii of the table's apertures, for sources with these Gaussian widths."""
    return np.column_stack([np.tile(FIXED_APERTURES, (len(width), 1)), width, 2 * width])


def apertures(
    visit: Visit,
    lib_x: FloatArray,
    lib_y: FloatArray,
    radii: FloatArray,
    step: FloatArray,
    skip: IntArray,
    threads: int | None = 1,
) -> FloatArray:
    """Return ``[position, 2, radius]``: the observed counts in circles, and those that the model expects.

    Each position has a row of `radii`, and the index `skip` of a source to leave out of the model, or -1. The
    model is integrated over the points of a Fibonacci spiral, which lie about `step` apart.
    """
    counts, photons = np.zeros((len(lib_x), 2, radii.shape[1])), visit.field.photons
    lib_x, lib_y, radii, step = (np.array(part, float, order="C") for part in (lib_x, lib_y, radii, step))
    skip = np.array(skip, np.int64)

    def count(part: slice) -> None:
        _count(
            visit.model, photons, lib_x[part], lib_y[part], radii[part], step[part], skip[part], counts[part]
        )

    thread_map(count, chunks(len(lib_x), 32), threads)
    return counts


@jit
def _count(
    model: Model,
    photons: Photons,
    centre_x: FloatArray,
    centre_y: FloatArray,
    radii: FloatArray,
    steps: FloatArray,
    skips: IntArray,
    counts: FloatArray,
) -> None:
    """Add to `counts` what `apertures` returns."""
    channels, seconds = model.maps.diffuse.shape[0], model.maps.seconds
    for row in range(len(radii)):
        lib_x, lib_y, step, skip = centre_x[row], centre_y[row], steps[row], skips[row]
        for circle in range(radii.shape[1]):
            radius = radii[row, circle]
            for k in photons_within(photons, lib_x, lib_y, radius):
                counts[row, 0, circle] += photons.points.weight[k]
            count = int(min(max(math.pi * (radius / step) ** 2, 24), 600))
            size, x, y = count * channels, radius, 0.0
            points = Points(np.empty(size), np.empty(size), np.empty(size, np.int64), np.empty(size))
            for k in range(count):
                reach = math.sqrt((k + 0.5) / count)
                at_x, at_y = lib_x + reach * x, lib_y + reach * y
                area = seconds[cell_at(seconds, at_x, at_y)] * math.pi * radius**2 / count
                for c in range(channels):
                    n = k * channels + c
                    points.lib_x[n], points.lib_y[n] = at_x, at_y
                    points.channel[n], points.weight[n] = c, area
                x, y = (
                    x * math.cos(_GOLDEN_ANGLE) - y * math.sin(_GOLDEN_ANGLE),
                    x * math.sin(_GOLDEN_ANGLE) + y * math.cos(_GOLDEN_ANGLE),
                )
            diffuse, neighbours = densities(model, points, skip)
            for n in range(size):
                counts[row, 1, circle] += points.weight[n] * (diffuse[n] + neighbours[n])
