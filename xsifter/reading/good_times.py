"""When each CCD was taking data."""

from __future__ import annotations

from functools import reduce

import numpy as np

from xsifter._types import FloatArray
from xsifter.instruments import Camera
from xsifter.instruments.eventfile import Block, EventFile
from xsifter.intervals import intersect, union

__all__ = ["read_good_times", "silences"]

# A stretch without events is a cut if it is `_SILENCE_FACTOR` times as long as the `_SILENCE_RANK`-th
# longest wait. Among 200 events that wait is 2.3 mean ones, so chance needs e^-27; and as the longest
# waits are those of the quiet time, a flare does not shorten it.
_SILENCE_RANK = 20
_SILENCE_FACTOR = 12
_SILENCE_EVENTS = 200
_SHORTEST_SILENCE = 60.0  # s; a few dropped frames are not worth a warning.


def silences(good_times: FloatArray, diffuse: FloatArray, time: FloatArray, margin: float) -> FloatArray:
    """Return the stretches of good time without any event, too long for chance at the background's rate.

    Parameters
    ----------
    diffuse, time
        Sorted times of some background events, and of all events.
    margin
        Seconds that stay good beside an event.
    """
    if len(diffuse) < _SILENCE_EVENTS:
        return np.empty((0, 2))
    elapsed = np.repeat(np.r_[0, np.cumsum(np.diff(good_times))], 2)[1:-1]

    def waits(marks: FloatArray) -> FloatArray:
        return np.diff(np.interp(marks, good_times.ravel(), elapsed))

    marks = np.r_[good_times[0, 0] - margin, diffuse, good_times[-1, 1] + margin]
    wait = waits(marks)
    usual = np.partition(wait, -_SILENCE_RANK)[-_SILENCE_RANK]
    shortest = max(_SILENCE_FACTOR * usual, _SHORTEST_SILENCE)
    found = []
    for index in np.flatnonzero(wait > shortest):
        start, stop = marks[index : index + 2]
        inner = np.r_[start, time[np.searchsorted(time, start) : np.searchsorted(time, stop)], stop]
        found += [(inner[i] + margin, inner[i + 1] - margin) for i in np.flatnonzero(waits(inner) > shortest)]
    return np.reshape(found, (-1, 2))


def read_good_times(file: EventFile, camera: Camera, ccd: int, frame_time: float) -> FloatArray:
    """Return a CCD's own good times, or the best stand-in for them."""
    file.blocks = [block for block in file.blocks if "start" not in block.columns or _is_good_time(block)]
    if own := camera.good_time_blocks(file, ccd):
        return reduce(intersect, map(_intervals, own))
    if others := [block for block in file.blocks if "start" in block.columns]:
        file.warn("Some CCDs have no good-time block of their own; the file's first one is used for them.")
        return _intervals(others[0])
    time = file.events.columns["time"]
    time = time[np.isfinite(time)]
    if len(time):
        file.warn("There is no good-time block; the time from the first event to the last is taken as good.")
        return union(np.array([[float(time.min()) - frame_time / 2, float(time.max()) + frame_time / 2]]))
    file.warn("There is no good-time block; the time from TSTART to TSTOP is taken as good.")
    return union(np.array([[file.events.number("TSTART"), file.events.number("TSTOP")]]))


def _is_good_time(block: Block) -> bool:
    complete = "stop" in block.columns and block.columns["start"].ndim == block.columns["stop"].ndim == 1
    return complete and ("GTI" in block.name or block.word("HDUCLAS1") == "GTI" or not block.name)


def _intervals(block: Block) -> FloatArray:
    return union(np.column_stack([block.columns["start"], block.columns["stop"]]).astype(float))
