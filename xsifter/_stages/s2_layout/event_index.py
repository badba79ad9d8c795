"""Events sorted by position and time, and the PSF at their positions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s2_layout.frame import TILE, LibraryFrame
from xsifter._stages.s2_layout.photons import BUCKET, bucket_range, order_by
from xsifter._stages.s2_layout.stamps import psf_at


class EventIndex(NamedTuple):
    """Events in order of time, with an index that finds those near a position and a time."""

    lib_x: FloatArray
    lib_y: FloatArray
    time: FloatArray
    order: IntArray
    """The events' indices, sorted by bucket and within a bucket by time."""
    first: IntArray
    """Where each bucket starts in `order`, and then the number of events."""
    rows: int
    columns: int

    def near(
        self, lib_x: float, lib_y: float, radius: float, start: float = -np.inf, stop: float = np.inf
    ) -> IntArray:
        """Return the indices of the events within a radius and from `start` to `stop`, in order of time."""
        return np.sort(
            events_near(self, float(lib_x), float(lib_y), float(radius), float(start), float(stop))
        )


def index_events(frame: LibraryFrame, lib_x: FloatArray, lib_y: FloatArray, time: FloatArray) -> EventIndex:
    """Build the index of events that are in order of time."""
    rows, columns = (tiles * TILE // BUCKET for tiles in frame.tiles)
    j, i = (
        np.clip(value / BUCKET, 0, most - 1).astype(np.int64)
        for value, most in ((lib_y, rows), (lib_x, columns))
    )
    order, first = order_by(j * columns + i, rows * columns)
    return EventIndex(
        np.ascontiguousarray(lib_x), np.ascontiguousarray(lib_y), np.array(time), order, first, rows, columns
    )


@jit
def events_near(
    index: EventIndex, lib_x: float, lib_y: float, radius: float, start: float, stop: float
) -> IntArray:
    """Return the indices of the events within a radius and from `start` to `stop`, unsorted."""
    left, right = bucket_range(lib_x - radius, lib_x + radius, index.columns)
    bottom, top = bucket_range(lib_y - radius, lib_y + radius, index.rows)
    most, count = 0, 0
    for j in range(bottom, top):
        most += index.first[j * index.columns + right] - index.first[j * index.columns + left]
    found = np.empty(most, np.int64)
    for j in range(bottom, top):
        for bucket in range(j * index.columns + left, j * index.columns + right):
            low, high = index.first[bucket], index.first[bucket + 1]
            while low < high and start > -np.inf:
                middle = (low + high) // 2
                if index.time[index.order[middle]] < start:
                    low = middle + 1
                else:
                    high = middle
            for k in range(low, index.first[bucket + 1]):
                event = index.order[k]
                if index.time[event] >= stop:
                    break
                if (index.lib_x[event] - lib_x) ** 2 + (index.lib_y[event] - lib_y) ** 2 <= radius**2:
                    found[count] = event
                    count += 1
    return found[:count]


@jit
def psf_densities(
    model: FloatArray, stamp: int, scale: float, channel: IntArray, lib_dx: FloatArray, lib_dy: FloatArray
) -> FloatArray:
    """Return the fraction of a source's photons per square working pixel, at offsets from the source.

    `model` is `PsfStamps.model`, and `scale` is the size of this stamp's pixels in working pixels.
    """
    density = np.zeros(len(lib_dx))
    for k in range(len(lib_dx)):
        density[k] = psf_at(model, stamp, channel[k], lib_dx[k] / scale, lib_dy[k] / scale) / scale**2
    return density
