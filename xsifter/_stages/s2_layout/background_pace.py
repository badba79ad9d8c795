"""The exposure of the background against time, as CCDs and parts of them go on and off."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._common.chips import Chip, Events
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray


class BackgroundClock(NamedTuple):
    """A time scale on which a steady background has a constant count rate.

    It runs at one second per second while the whole camera is on. While a part is off, it runs slower by
    that part's fraction of the background events.
    """

    knots: FloatArray
    """The times at which any part goes on or off."""
    passed: FloatArray
    """The seconds on this scale that have passed at each knot."""
    of_ccd: dict[int, FloatArray]
    """`passed` for each CCD alone."""
    rate: float
    """Background events per second while the whole camera is on."""

    def edges(self, bins: int) -> FloatArray:
        """Return the edges of time bins in which a steady background gives equal expected counts."""
        inner = np.interp(np.arange(1, bins) * self.passed[-1] / bins, self.passed, self.knots)
        return np.r_[self.knots[0], inner, self.knots[-1]]


def measure_pace(chips: tuple[Chip, ...], events: Events, background: BoolArray) -> BackgroundClock:
    """Return the `BackgroundClock` of the events that the mask `background` selects."""
    live_states = [chip.spells() for chip in chips]
    knots = np.unique(np.concatenate([times.ravel() for states in live_states for times, _ in states]))
    totals = np.bincount(events.ccd[background], minlength=chips[-1].ccd + 1)
    of_ccd, rates = {}, []
    for chip, states in zip(chips, live_states, strict=True):
        elapsed = np.array([intervals.elapsed(times, knots) for times, _ in states])
        fractions = np.ones(1)
        if chip.outages:  # the background is not uniform, so weigh each area by its own events
            on_chip = background & (events.ccd == chip.ccd)
            on = np.array(
                [live[events.chip_y[on_chip] - 1, events.chip_x[on_chip] - 1] for _, live in states]
            )
            rate = 1 / np.maximum(elapsed[:, -1] @ on, 0.01 * elapsed[:, -1].sum())
            fractions = (on @ rate + 1e-12) / (rate.sum() + 1e-12)
        of_ccd[chip.ccd] = fractions @ elapsed
        rates.append((totals[chip.ccd] + 0.5) / of_ccd[chip.ccd][-1])
    return BackgroundClock(
        knots, np.average(list(of_ccd.values()), axis=0, weights=rates), of_ccd, float(sum(rates))
    )
