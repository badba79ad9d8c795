"""Which pixels of each CCD could give an event."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xsifter._cameras import Camera
from xsifter._cameras.eventfile import EventFile
from xsifter._common.chips import Chip, Events
from xsifter._plumbing.arrays import BoolArray, IntArray

# A set of pixels was discarded if it holds less than this fraction of the events expected for its area.
_DISCARDED_BELOW = 0.02
_NEIGHBOURS = 32  # Lines on each side that give the rate against which an empty run is judged.
_LONGEST_RUN = 16
_CHANCE_RUNS = 0.01  # Live runs wrongly called dead, for each CCD and direction.
_RIM = 2


def mark_dead_pixels(
    file: EventFile, camera: Camera, chips: Sequence[Chip], events: Events | None
) -> tuple[Chip, ...]:
    """Return the chips with `Chip.live` and `Chip.bad` filled in.

    The camera lists groups of pixels whose events may have been discarded. A group is dead if it holds almost
    no events. Without chip coordinates (`events` is None) that cannot be tested, and every group is dead.
    """
    suspects = [camera.suspect_pixels(file, chip) for chip in chips]
    hits = [_hit_pixels(chip, events) for chip in chips]
    found: dict[str, float] = defaultdict(float)
    expected: dict[str, float] = defaultdict(float)
    for chip, sets, hit in zip(chips, suspects, hits, strict=True):
        live = chip.live
        density = np.count_nonzero(hit) / max(int(np.count_nonzero(live)), 1)
        for pixels in sets:
            found[pixels.kind] += np.count_nonzero(hit.ravel()[pixels.index])
            expected[pixels.kind] += density * np.count_nonzero(live.ravel()[pixels.index])

    marked = []
    for chip, sets, hit in zip(chips, suspects, hits, strict=True):
        live, bad = chip.live.copy(), np.zeros(hit.shape, bool)
        for pixels in sets:
            if found[pixels.kind] <= _DISCARDED_BELOW * expected[pixels.kind]:
                live.ravel()[pixels.index] = False
            if pixels.listed_bad:
                bad.ravel()[pixels.index] = True
        for axis in (0, 1) if events is not None else ():
            lines = _dead_lines(_count_along(hit, axis), _count_along(live, axis))
            (live.T if axis == 0 else live)[lines] = False
        bad[:_RIM] = bad[-_RIM:] = bad[:, :_RIM] = bad[:, -_RIM:] = False
        marked.append(replace(chip, live=np.logical_or(live, hit, out=live), bad=bad))
    return tuple(marked)


def _count_along(mask: BoolArray, axis: int) -> IntArray:
    return mask.view(np.uint8).sum(axis=axis, dtype=np.uint16).astype(int)


def _hit_pixels(chip: Chip, events: Events | None) -> BoolArray:
    """Return the pixels with any event. Counting pixels, not events, gives a hot pixel little weight."""
    hit = np.zeros(chip.live.shape, bool)
    if events is not None:
        own = np.flatnonzero(events.ccd == chip.ccd)
        hit[events.chip_y[own] - 1, events.chip_x[own] - 1] = True
    return hit


def _dead_lines(hits: IntArray, area: IntArray) -> BoolArray:
    """Return the columns or rows in short empty runs that chance cannot explain.

    `hits` and `area` are each line's pixels with events and live pixels. A run must be too empty when
    compared with its neighbours on each of the two sides.
    """
    dead = np.zeros(len(hits), bool)
    start, stop = np.flatnonzero(np.diff(np.r_[False, hits == 0, False])).reshape(-1, 2).T
    hits_before, area_before = np.r_[0, np.cumsum(hits)], np.r_[0, np.cumsum(area)]
    run_area = area_before[stop] - area_before[start]
    minus_log_p = np.full(len(start), np.inf)
    for low, high in (
        (np.maximum(start - _NEIGHBOURS, 0), start),
        (stop, np.minimum(stop + _NEIGHBOURS, len(hits))),
    ):
        side_area = area_before[high] - area_before[low]
        # Minus the log of the chance that all events of the run and this side fell on the side.
        side = (hits_before[high] - hits_before[low]) * np.log1p(run_area / np.maximum(side_area, 1))
        minus_log_p = np.where(side_area > 0, np.minimum(minus_log_p, side), minus_log_p)
    lines = np.r_[0, np.cumsum(area > 0)]
    short = lines[stop] - lines[start] <= _LONGEST_RUN
    too_empty = np.isfinite(minus_log_p) & (minus_log_p > np.log(len(hits) / _CHANCE_RUNS))
    for run in np.flatnonzero(short & too_empty):
        dead[start[run] : stop[run]] = True
    return dead
