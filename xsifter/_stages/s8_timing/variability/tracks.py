"""A source's photons and its exposure in time: all that dips, periods and light curves are found from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray

if TYPE_CHECKING:
    from xsifter._common.chips import Dither


FULL_LEVEL = 255
"""The value of `level` at a source's highest exposure rate."""


class Curve(NamedTuple):
    """A cumulative distribution in time: `share` rises from 0 to 1, and is linear between the times given."""

    time: FloatArray
    share: FloatArray

    def at(self, time: FloatArray) -> FloatArray:
        """Return the cumulative fraction at each time."""
        return np.interp(time, self.time, self.share)


@dataclass(frozen=True, eq=False)
class Visit:
    """The timing information that all the sources of one observation share."""

    header: Mapping[str, str | float]
    """The keywords of `CARDS`, which name the observation and its time system."""
    start: float
    stop: float
    frame_time: float
    """Seconds from one frame to the next, on the event file's clock."""
    frame_phase: float
    """The time of any one frame."""
    flares: Curve
    """The distribution in time of the photons of those background flares that were not cut."""
    channels: FloatArray
    """The edges, in keV, of the energy channels by which photons are weighted."""
    energies: FloatArray
    """Evenly spaced quantiles of the background photons' energies, in keV."""
    dither: Dither | None = None
    """Only the searches need it, so a stored result has none."""

    CARDS = (
        "OBS_ID",
        "OBJECT",
        "TELESCOP",
        "INSTRUME",
        "TIMESYS",
        "TIMEREF",
        "MJDREFI",
        "MJDREFF",
        "TIMEZERO",
    )

    @property
    def time_system(self) -> tuple[str | float, ...]:
        """The keywords of the time system. Times of two visits can be compared if these are equal."""
        return tuple(self.header[card] for card in self.CARDS[4:])

    @property
    def barycentred(self) -> bool:
        return self.header["TIMEREF"] == "SOLARSYSTEM"


@dataclass(frozen=True, eq=False)
class Track:
    """The photons and the exposure of one source in one visit. "Weighted counts" are sums of `weight`."""

    visit: Visit
    time: FloatArray
    energy: FloatArray
    weight: FloatArray
    """The probability that each photon comes from the source, from its position and energy but not its time.
    """
    seconds: FloatArray
    level: IntArray
    """The relative exposure rate, from 0 to `FULL_LEVEL`, in consecutive intervals of these `seconds`."""
    exposure: float
    """Seconds of live time."""
    response: float
    """The weighted counts that a source of one count per second would give."""
    background: float
    """The weighted counts expected from the background and from neighbouring sources."""
    flare_share: float = 0.0
    """The fraction of the weighted counts that comes from background flares."""
    exposure_error: float = 0.0
    """The fractional error of the exposure, as the source dithers."""

    @cached_property
    def effective_counts(self) -> float:
        """The sum of squared weights: the counts that would be as informative if there were no background."""
        return float(self.weight @ self.weight)

    @cached_property
    def source_times(self) -> FloatArray:
        """The times of the photons of highest weight, as many as maximise the signal-to-noise ratio."""
        if not len(self.time):
            return self.time
        weight = np.sort(self.weight)[::-1]
        merit = weight.cumsum() ** 2 / np.arange(1, len(weight) + 1)
        return self.time[self.weight >= weight[merit.argmax()]]

    def live(self) -> Curve:
        """Return the distribution in time of a steady source's photons."""
        edges, share = np.zeros((2, len(self.seconds) + 1))
        edges[1:] = self.seconds
        share[1:] = (edges[1:] * self.level).cumsum()
        return Curve(self.visit.start + edges.cumsum(), share / share[-1])

    def steady(self) -> Curve:
        """Return the same for all the photons in the list, which includes those of background flares."""
        live = self.live()
        if not self.flare_share:
            return live
        time = np.union1d(live.time, self.visit.flares.time)
        share = live.at(time)
        flared = np.r_[0, np.cumsum(np.diff(share) / np.diff(time) * np.diff(self.visit.flares.at(time)))]
        if flared[-1] <= 0:
            return live
        return Curve(time, share + self.flare_share * (flared / flared[-1] - share))


Tracks = Sequence[Sequence[Track]]
"""For each row of the source table, an event list for each visit that covers it, in order of time."""
