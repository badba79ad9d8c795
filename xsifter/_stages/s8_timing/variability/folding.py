"""Epoch folding of photons and exposure at one frequency, kept apart for successive groups of cycles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.s8_timing.variability.tracks import Curve, Track

PHASES = 64  # bins in a cycle
MAX_ROWS = 128  # cycles are grouped so that about this many rows, at most, have exposure


class FoldedCounts(NamedTuple):
    """Weighted counts as ``[row, phase]``.

    Each row sums so many `cycles`. Rows without exposure are left out.
    """

    observed: FloatArray
    expected: FloatArray
    """The counts expected if the source is steady within each visit."""
    variance: FloatArray
    """The variance of each row's total."""
    first_cycle: FloatArray
    """The number of each row's first cycle."""
    cycles: int


def fold(event_lists: Sequence[Track], frequency: float, epoch: float) -> FoldedCounts:
    """Fold a source's event lists. `epoch` is the time of phase 0, and no list may start before it."""
    seconds = sum(event_list.visit.stop - event_list.visit.start for event_list in event_lists)
    cycles = math.ceil(seconds * frequency / MAX_ROWS)
    rows = int((max(event_list.visit.stop for event_list in event_lists) - epoch) * frequency / cycles) + 1
    observed, expected, variance = np.zeros((rows, PHASES)), np.zeros((rows, PHASES)), np.zeros(rows)
    for event_list in event_lists:
        turns = (event_list.time - epoch) * frequency
        row = np.clip(turns / cycles, 0, rows - 1).astype(np.int64)
        cell = row * PHASES + (turns * PHASES).astype(np.int64) % PHASES
        observed += np.bincount(cell, event_list.weight, rows * PHASES).reshape(rows, PHASES)
        variance += np.bincount(row, event_list.weight**2, rows)
        expected += event_list.weight.sum() * fold_curve(
            event_list.steady(), frequency, epoch, PHASES, rows, cycles
        )
    used = np.flatnonzero(expected.sum(axis=1) > 1e-9 * expected.sum())
    return FoldedCounts(observed[used], expected[used], variance[used], used * float(cycles), cycles)


def fold_curve(
    curve: Curve, frequency: float, epoch: float, phases: int, rows: int = 1, cycles: int = 1 << 40
) -> FloatArray:
    """Return the fraction of a cumulative distribution that falls in each phase bin, as ``[row, phase]``.

    Each of the `rows` sums so many `cycles`.

    Examples
    --------
    >>> fold_curve(Curve(np.array([0.0, 25.0]), np.array([0.0, 1.0])), 0.1, 0.0, 4)
    array([[0.3, 0.3, 0.2, 0.2]])
    """
    given = (curve.time - epoch) * frequency
    turns = np.union1d(given, np.clip(np.arange(1, rows) * float(cycles), given[0], given[-1]))
    rate = np.diff(np.interp(turns, given, curve.share)) / np.diff(turns)
    row = np.clip((turns[1:] + turns[:-1]) / (2 * cycles), 0, rows - 1).astype(np.int64)
    # A linear piece covers every phase once for each whole cycle between its ends. What remains is a step up
    # at the phase of its start, and a step down at the phase of its end.
    whole, place = np.floor(turns), turns % 1 * phases
    cell, part = np.minimum(place.astype(np.int64), phases - 1), place % 1
    steps, size = np.zeros(rows * (phases + 1)), rows * (phases + 1)
    for end, change in ((slice(None, -1), rate), (slice(1, None), -rate)):
        index = row * (phases + 1) + cell[end]
        steps += np.bincount(index, change * (1 - part[end]), size) + np.bincount(
            index + 1, change * part[end], size
        )
    folded = np.cumsum(steps.reshape(rows, -1)[:, :-1], axis=1)
    return np.maximum(folded + np.bincount(row, rate * np.diff(whole), rows)[:, None], 0) / phases
