"""Pile-up as it changes with a source's brightness: the one measurement, in each time of constant rate."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.measuring.cutouts import cut_out
from xsifter._stages.measuring.sources import MeasuredSources
from xsifter._stages.modelling.sky import Sky
from xsifter._stages.timing.bayesian_blocks import block_edges
from xsifter._stages.timing.light_curves import Steps
from xsifter._stages.timing.steady.neighbours import VaryingSource
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.steady.windows import SourceRegion
from xsifter._stages.timing.transients.locating import during

NEGLIGIBLE_LOSS = 0.01  # a smaller one is taken to be the same at all times, which spares measurements
# From this loss the core's counts hardly follow the brightness, so its changes are taken from the photons
# beyond so many half-power radii.
SATURATED, WING_RADII = 0.4, 2.0
PEAK_SHARE = 0.25  # of a transient's photons: those that lie closest together are its peak
CELLS, CELL_PHOTONS = 100, 5  # the most cells, and their fewest photons: Bayesian blocks cost their square


def recorded_fractions(
    visit: Sky, steady: SteadySky, listed: MeasuredSources, varying: list[SourceRegion], *, is_whole: bool
) -> list[list[Steps]]:
    """Return ``[listed source][data set]``: the events that are recorded for each photon, against time.

    A short bin has too few photons to show its own pile-up. So for the `varying` sources that is measured in
    Bayesian blocks. `is_whole` says that the visit is one data set, and all that `listed` was measured in.
    """
    lost = np.nan_to_num(listed.measurement.pile_up.lost)
    piled = np.flatnonzero((lost > NEGLIGIBLE_LOSS) & (listed.row >= 0))
    lost = np.tile(lost[:, None], len(visit.data_sets))
    if len(piled) and not is_whole:
        lost[piled] = _losses(visit, visit, listed.row[piled])
    steps = [[Steps(np.zeros(0), 1 - own[None]) for own in each] for each in lost]
    varies = {region.source for region in varying}
    for k, row in zip(piled, listed.row[piled].tolist(), strict=True):
        if lost[k].max() > SATURATED or (row in varies and lost[k].any()):
            region = SourceRegion.of(steady, row)
            if len(edges := _changes(region, _unsaturated(region, lost[k].max()))):
                spans = pairwise([region.live.time[0], *edges, region.live.time[-1]])
                each = [
                    _losses(visit, during(visit, region, *span, ()), listed.row[[k]])[0] for span in spans
                ]
                steps[k] = [Steps(edges, 1 - own) for own in np.transpose(each)]
    return steps


def recorded_at_peak(
    visit: Sky,
    row: int,
    region: SourceRegion,
    span: tuple[float, float],
    lost: float,
    varying: Sequence[VaryingSource],
) -> float:
    """Return the events for each photon in the brightest part of a time `span`, whose mean loss is `lost`."""
    time = _unsaturated(region, lost)
    time = time[(time >= span[0]) & (time < span[1])]
    if (size := int(PEAK_SHARE * len(time))) < CELL_PHOTONS:
        return 1 - lost
    passed, half = region.live.at(time), region.sky.frame_time / 2
    first = np.argmin(passed[size:] - passed[:-size])
    peak = during(visit, region, time[first] - half, time[first + size] + half, varying)
    return float(1 - _losses(visit, peak, np.array([row])).max())


def _unsaturated(region: SourceRegion, lost: float) -> FloatArray:
    """Return the times of those photons of a region that follow its brightness."""
    return region.time[region.distance >= (lost > SATURATED) * WING_RADII * region.r50]


def _changes(region: SourceRegion, time: FloatArray) -> FloatArray:
    """Return the times between the Bayesian blocks of some of a region's photons."""
    passed = region.live.at(time)
    points = np.unique(np.r_[0, passed[:: max(len(passed) // CELLS, CELL_PHOTONS)], 1])
    counts = np.histogram(passed, np.r_[0, (points[1:] + points[:-1]) / 2, 1])[0]
    return region.live.time_of(block_edges(points, counts.astype(float))[1:-1])


def _losses(visit: Sky, chosen: Sky, rows: IntArray) -> FloatArray:
    """Return ``[row, data set of the visit]``: the fraction of the events lost in its `chosen` times."""
    parts, lost = cut_out(chosen, rows), np.zeros((len(rows), len(visit.data_sets)))
    numbers = np.array([visit.number_of(one) for one in chosen.data_sets])
    lost[parts.target, numbers[parts.data_set]] = parts.pile_up.lost
    return lost
