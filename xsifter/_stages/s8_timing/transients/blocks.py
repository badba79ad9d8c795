"""Bayesian blocks, and a transient's light curve in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.s8_timing.steady.window_chances import Site

MOST_CELLS = 40  # inside a transient, and as many outside: the algorithm's cost is quadratic
FLANK_GROUP = 3  # photons to a cell outside the transient: no block is made of fewer
FALSE_CHANGE = 0.01  # the chance of a spurious change point
PEAK_SHARE = 0.2  # of a transient's photons: the densest so many mark its peak


class Blocks(NamedTuple):
    edges: FloatArray
    counts: IntArray
    rate: FloatArray
    """Counts per second of the site's live time."""


def light_curve(site: Site, time: FloatArray, start: float, stop: float) -> Blocks:
    """Return the blocks of the photons at these times, over the whole observation.

    They are found on the site's own exposure, so that gaps and dither make no change points.
    """
    knots, live = site.clock.knots, site.clock.live
    clock = np.interp(time, knots, live)
    opens, closes = np.interp((start, stop), knots, live)
    during = (time >= start) & (time < stop)
    cells = [
        _cells(clock[time < start], FLANK_GROUP),
        _cells(clock[during], 1),
        _cells(clock[time >= stop], FLANK_GROUP),
    ]
    # Edges lie midway between points, and none beyond them. Empty points mark the ends of
    # the observation, and let a block end with the transient however long the wait for the next photon.
    step = site.sky.timeline.frame_time / site.sky.timeline.seconds / 2
    empty = np.clip([0, opens - step, closes + step, 1], 0, 1)
    points, which = np.unique(
        np.round(np.concatenate([empty, *(cell[0] for cell in cells)]), 12), return_inverse=True
    )
    counts = np.bincount(which, np.concatenate([np.zeros(4), *(cell[1] for cell in cells)]))
    found = block_edges(points, counts.astype(float))
    edges = np.r_[knots[0], np.interp(found[1:-1], live, knots), knots[-1]]
    seen = np.histogram(time, edges)[0]
    return Blocks(edges, seen, seen / (np.diff(found) * site.sky.live_seconds * site.coverage))


def block_edges(points: FloatArray, counts: FloatArray) -> FloatArray:
    """Return the edges of the Bayesian blocks (Scargle et al. 2013) of counts at rising points.

    It gives those of ``astropy.stats.bayesian_blocks``, which would take a third of the search's time.
    """
    edges = np.r_[points[0], (points[1:] + points[:-1]) / 2, points[-1]]
    cost = 4 - np.log(73.53 * FALSE_CHANGE * len(points) ** -0.478)  # their prior for photon data
    return edges[block_edge_indices(np.r_[0, np.cumsum(counts)], edges, cost)]


def block_edge_indices(
    counts: FloatArray | IntArray, edges: FloatArray, cost: float, shortest: float = 1e-300
) -> IntArray:
    """Return which of the possible `edges` bound the Bayesian blocks, given the cumulative `counts` at each.

    Each block costs `cost` in log likelihood, and is taken to last at least the time `shortest`.
    """
    inside = np.maximum(counts[:, None] - counts, 1e-300)
    fitness = inside * np.log(inside / np.maximum(edges[:, None] - edges, shortest)) - cost
    best, previous = np.zeros(len(edges)), [0]
    for stop in range(1, len(edges)):
        totals = best[:stop] + fitness[stop, :stop]
        previous.append(int(totals.argmax()))
        best[stop] = totals[previous[-1]]
    chosen = [len(edges) - 1]
    while chosen[-1]:
        chosen.append(previous[chosen[-1]])
    return np.array(chosen[::-1])


def peak_time(site: Site, time: FloatArray) -> float:
    """Return the middle of the densest few of a transient's photons, for their exposure."""
    size = min(max(int(PEAK_SHARE * len(time)), 3), len(time))
    clock = np.interp(time, site.clock.knots, site.clock.live)
    first = int(np.argmin(clock[size - 1 :] - clock[: len(time) - size + 1]))
    return float(np.median(time[first : first + size]))


def _cells(clock: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
    """Return the mean and the number of the photons in successive groups of at least about `size`."""
    group = np.arange(len(clock)) * min(MOST_CELLS, -(-len(clock) // size)) // max(len(clock), 1)
    sizes = np.bincount(group).astype(float)
    return np.bincount(group, clock) / sizes, sizes
