"""Arithmetic on sorted, disjoint ``(start, stop)`` rows of time."""

import numpy as np

from xsifter._types import BoolArray, FloatArray

__all__ = ["contains", "elapsed", "length", "spread", "subtract"]


def length(intervals: FloatArray) -> float:
    """Return the seconds inside the intervals."""
    return float(np.sum(intervals[:, 1] - intervals[:, 0]))


def contains(intervals: FloatArray, time: FloatArray) -> BoolArray:
    """Return which times lie inside an interval."""
    return np.searchsorted(intervals.ravel(), time, side="right") % 2 == 1


def subtract(intervals: FloatArray, cut: FloatArray) -> FloatArray:
    """Return the time that is in `intervals` and not in `cut`."""
    edges = np.unique(np.concatenate([intervals.ravel(), cut.ravel()]))
    middle = (edges[:-1] + edges[1:]) / 2
    return np.column_stack([edges[:-1], edges[1:]])[contains(intervals, middle) & ~contains(cut, middle)]


def elapsed(intervals: FloatArray, time: FloatArray) -> FloatArray:
    """Return the seconds inside the intervals that have passed at each time."""
    if not len(intervals):
        return np.zeros(np.shape(time))
    return np.interp(time, intervals.ravel(), _elapsed_at_edges(intervals))


def spread(intervals: FloatArray, count: int) -> FloatArray:
    """Return `count` times spaced evenly through the intervals."""
    passed = (np.arange(count) + 0.5) * length(intervals) / count
    return np.interp(passed, _elapsed_at_edges(intervals), intervals.ravel())


def _elapsed_at_edges(intervals: FloatArray) -> FloatArray:
    total = np.cumsum(intervals[:, 1] - intervals[:, 0])
    return np.column_stack([np.r_[0, total[:-1]], total]).ravel()
