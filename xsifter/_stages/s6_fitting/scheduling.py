"""Ordering the fits so that running them in parallel gives the same result as running them one by one."""

from __future__ import annotations

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s4_modelling.sky import Sky

SQUARE = 16.0  # working pixels: the side of the squares in which overlaps between fits are found


def parallel_groups(sky: Sky, rows: IntArray, margin: FloatArray | float = 0.0) -> list[list[int]]:
    """Divide `rows` into waves: groups of sources that are far enough apart to be fitted in parallel.

    A source comes in a later wave than every earlier source whose area it overlaps. That area extends to its
    reach plus `margin` working pixels.
    """
    places = sky.places
    group = _group_numbers(places.lib_x[rows], places.lib_y[rows], places.reach[rows] + margin)
    order = np.argsort(group, kind="stable")
    return [part.tolist() for part in np.split(rows[order], np.flatnonzero(np.diff(group[order])) + 1)]


@jit
def _group_numbers(lib_x: FloatArray, lib_y: FloatArray, reach: FloatArray) -> IntArray:
    """Return each source's wave: one more than the last wave that used any square within its reach."""
    size = 1
    for n in range(len(lib_x)):
        size = max(size, int((max(lib_x[n], lib_y[n]) + reach[n]) / SQUARE) + 1)
    latest, group = np.zeros((size, size), np.int64), np.empty(len(lib_x), np.int64)
    for n in range(len(lib_x)):
        left, right = max(int((lib_x[n] - reach[n]) / SQUARE), 0), int((lib_x[n] + reach[n]) / SQUARE) + 1
        bottom, top = max(int((lib_y[n] - reach[n]) / SQUARE), 0), int((lib_y[n] + reach[n]) / SQUARE) + 1
        group[n] = 1
        for j in range(bottom, top):
            for i in range(left, right):
                group[n] = max(group[n], latest[j, i] + 1)
        for j in range(bottom, top):
            for i in range(left, right):
                latest[j, i] = group[n]
    return group
