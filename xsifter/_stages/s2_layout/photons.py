"""Photons sorted by position, so that those near a point are found quickly."""

from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s2_layout.frame import TILE, LibraryFrame

BUCKET = 16
"""Pixels on a side of a bucket: a square of the grid by which photons are sorted."""
MERGE_ABOVE = 4000  # photons in a bucket; above this, close photons are merged to limit the cost
MERGE_STEPS = 4  # per pixel, of the grid on which they are merged: far finer than any PSF


class Points(NamedTuple):
    """Positions in the library frame, each with a channel and a weight. They may be photons or pixels."""

    lib_x: FloatArray
    lib_y: FloatArray
    channel: IntArray
    weight: FloatArray


class Photons(NamedTuple):
    """Photons in order of bucket, row by row. A point's weight is the number of photons merged into it."""

    points: Points
    bins: IntArray
    """The energy bin of each point."""
    first: IntArray
    """Index of each bucket's first point, and then the number of points."""
    rows: int
    columns: int
    """The number of rows and of columns of buckets."""


def file_photons(
    frame: LibraryFrame,
    lib_x: FloatArray,
    lib_y: FloatArray,
    bins: IntArray,
    channels: IntArray | None = None,
) -> Photons:
    """Sort photons that lie inside the frame by their bucket.

    `bins` is each photon's energy bin, and `channels` each bin's channel. Without `channels`, the bins are
    the channels.
    """
    rows, columns = (tiles * TILE // BUCKET for tiles in frame.tiles)
    bucket = (lib_y / BUCKET).astype(np.int32) * columns + (lib_x / BUCKET).astype(np.int32)
    weight = np.ones(len(lib_x))
    crowded = (np.bincount(bucket) > MERGE_ABOVE)[bucket]
    if crowded.any():
        j, i = ((value[crowded] * MERGE_STEPS).astype(np.int64) for value in (lib_y, lib_x))
        key = (bins[crowded].astype(np.int64) << 40) + (j << 20) + i
        _, one, group, count = np.unique(key, return_index=True, return_inverse=True, return_counts=True)
        lib_x, lib_y = (
            np.r_[value[~crowded], np.bincount(group, value[crowded]) / count] for value in (lib_x, lib_y)
        )
        bins, bucket = (np.r_[value[~crowded], value[crowded][one]] for value in (bins, bucket))
        weight = np.r_[weight[~crowded], count]
    order, first = order_by(bucket, rows * columns)
    bins = bins[order].astype(np.int64)
    points = Points(lib_x[order], lib_y[order], bins if channels is None else channels[bins], weight[order])
    return Photons(points, bins.astype(np.int8), first, rows, columns)


def order_by(key: IntArray, keys: int) -> tuple[IntArray, IntArray]:
    """Return the order that sorts integers from 0 to ``keys - 1`` stably, and where each starts in it.

    The second array ends with the number of entries, so key k has ``order[first[k] : first[k + 1]]``.
    """
    # Sorting numbers that hold the key above the index is several times faster than a stable argsort.
    bits = len(key).bit_length()
    order = np.left_shift(key, bits, dtype=np.int64)
    order |= np.arange(len(key))
    order.sort()
    order &= (1 << bits) - 1
    return order, np.r_[0, np.cumsum(np.bincount(key, minlength=keys))]


@jit
def bucket_range(low: float, high: float, count: int) -> tuple[int, int]:
    """Return the start and stop of the buckets that a range of pixels touches, on an axis with `count`."""
    return min(max(int(low / BUCKET), 0), count), min(max(int(high / BUCKET) + 1, 0), count)


@jit
def photons_within(photons: Photons, lib_x: float, lib_y: float, radius: float) -> IntArray:
    """Return the indices of the photons within a radius of a position."""
    points, first = photons.points, photons.first
    left, right = bucket_range(lib_x - radius, lib_x + radius, photons.columns)
    bottom, top = bucket_range(lib_y - radius, lib_y + radius, photons.rows)
    most = 0
    for j in range(bottom, top):
        most += first[j * photons.columns + right] - first[j * photons.columns + left]
    near, n = np.empty(most, np.int64), 0
    for j in range(bottom, top):
        for k in range(first[j * photons.columns + left], first[j * photons.columns + right]):
            if (points.lib_x[k] - lib_x) ** 2 + (points.lib_y[k] - lib_y) ** 2 <= radius**2:
                near[n] = k
                n += 1
    return near[:n]


@jit
def select(points: Points, which: IntArray) -> Points:
    """Return the points at some indices."""
    size = len(which)
    chosen = Points(np.empty(size), np.empty(size), np.empty(size, np.int64), np.empty(size))
    for n in range(size):
        k = which[n]
        chosen.lib_x[n], chosen.lib_y[n] = points.lib_x[k], points.lib_y[k]
        chosen.channel[n], chosen.weight[n] = points.channel[k], points.weight[k]
    return chosen


@jit
def gather(photons: Photons, lib_x: float, lib_y: float, radius: float) -> Points:
    """Return the photons within a radius of a position."""
    return select(photons.points, photons_within(photons, lib_x, lib_y, radius))
