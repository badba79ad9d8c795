"""A source's event lists, and the light curves, folded profiles and spectra that are made from them.

An event list holds a source's photons and its exposure in time, for one visit. It is all that the searches
for dips and periods know of the source. Folding keeps successive groups of cycles apart, so that the
period search can compare them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xsifter._common.columns import (
    CURVE_COLUMNS,
    SOURCE_PHOTON_COLUMNS,
    SPECTRUM_COLUMNS,
    ColumnInfo,
    build_table,
)
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.errors import InputError

if TYPE_CHECKING:
    from astropy.table import Table
    from astropy.timeseries import BinnedTimeSeries

    from xsifter._common.chips import Dither

FULL_LEVEL = 255
"""The value of `level` at a source's highest exposure rate."""


class TimeDistribution(NamedTuple):
    """A cumulative distribution in time: `share` rises from 0 to 1, and is linear between the times given."""

    time: FloatArray
    share: FloatArray

    def at(self, time: FloatArray) -> FloatArray:
        """Return the cumulative fraction at each time."""
        return np.interp(time, self.time, self.share)


@dataclass(frozen=True, eq=False)
class VisitTiming:
    """The timing information that all the sources of one observation share."""

    header: Mapping[str, str | float]
    """The keywords of `CARDS`, which name the observation and its time system."""
    start: float
    stop: float
    frame_time: float
    """Seconds from one frame to the next, on the event file's clock."""
    frame_phase: float
    """The time of any one frame."""
    flares: TimeDistribution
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
class SourceEventList:
    """The photons and the exposure of one source in one visit. "Weighted counts" are sums of `weight`."""

    visit: VisitTiming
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

    def live(self) -> TimeDistribution:
        """Return the distribution in time of a steady source's photons."""
        edges, share = np.zeros((2, len(self.seconds) + 1))
        edges[1:] = self.seconds
        share[1:] = (edges[1:] * self.level).cumsum()
        return TimeDistribution(self.visit.start + edges.cumsum(), share / share[-1])

    def steady(self) -> TimeDistribution:
        """Return the same for all the photons in the list, which includes those of background flares."""
        live = self.live()
        if not self.flare_share:
            return live
        time = np.union1d(live.time, self.visit.flares.time)
        share = live.at(time)
        flared = np.r_[0, np.cumsum(np.diff(share) / np.diff(time) * np.diff(self.visit.flares.at(time)))]
        if flared[-1] <= 0:
            return live
        return TimeDistribution(time, share + self.flare_share * (flared / flared[-1] - share))


EventListsBySource = Sequence[Sequence[SourceEventList]]
"""For each row of the source table, an event list for each visit that covers it, in order of time."""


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


def fold(event_lists: Sequence[SourceEventList], frequency: float, epoch: float) -> FoldedCounts:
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
    curve: TimeDistribution, frequency: float, epoch: float, phases: int, rows: int = 1, cycles: int = 1 << 40
) -> FloatArray:
    """Return the fraction of a cumulative distribution that falls in each phase bin, as ``[row, phase]``.

    Each of the `rows` sums so many `cycles`.

    Examples
    --------
    >>> fold_curve(TimeDistribution(np.array([0.0, 25.0]), np.array([0.0, 1.0])), 0.1, 0.0, 4)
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


BIN_PHOTONS = 15  # effective counts in a bin of the default length
MIN_BINS, MAX_DEFAULT_BINS = 4, 200
MAX_BINS = 10_000_000
SPECTRUM_BINS = 16


class BinnedLightCurve(NamedTuple):
    """A light curve in plain arrays. The last five are the columns of `CURVE_COLUMNS`."""

    start: FloatArray
    """Seconds on the event file's clock or, if folded, from phase 0."""
    size: float
    counts: FloatArray
    exposure: FloatArray
    rate: FloatArray
    rate_err: FloatArray
    background_rate: FloatArray


def photon_table(event_lists: Sequence[SourceEventList]) -> Table:
    """Return the photons in order of time."""
    columns = [
        (one.time, one.energy, one.weight, np.full(len(one.time), one.visit.header["OBS_ID"]))
        for one in event_lists
    ]
    values = [np.concatenate(parts) for parts in zip(*columns, strict=True)]
    order = np.argsort(values[0], kind="stable")
    return build_table(
        SOURCE_PHOTON_COLUMNS, {name: v[order] for name, v in zip(SOURCE_PHOTON_COLUMNS, values, strict=True)}
    )


def spectrum_table(event_lists: Sequence[SourceEventList], edges: FloatArray | None = None) -> Table:
    """Return the source's counts in bins of energy; by default even in its logarithm, across the band."""
    if edges is None:
        channels = event_lists[0].visit.channels
        edges = np.geomspace(channels[0], channels[-1], SPECTRUM_BINS + 1)
    values = edges[:-1], edges[1:], *spectrum(event_lists, edges)
    return build_table(SPECTRUM_COLUMNS, dict(zip(SPECTRUM_COLUMNS, values, strict=True)))


def spectrum(
    event_lists: Sequence[SourceEventList], edges: FloatArray
) -> tuple[np.ndarray, FloatArray, FloatArray]:
    """Return the photons, the net counts and their errors in the energy bins between `edges`, in keV.

    Net counts are corrected for the photons that the weights and the extraction region lose.
    """
    bins, key = len(edges) - 1, tuple(edges.tolist())
    counts, net, variance = np.zeros((3, bins))
    for event_list in event_lists:
        channels, weight = event_list.visit.channels, event_list.weight
        channel = channels[1:-1].searchsorted(event_list.energy, side="right")
        where = edges.searchsorted(event_list.energy, side="right") - (event_list.energy == edges[-1])
        sums, squares = (np.bincount(channel, power, len(channels) - 1) for power in (weight, weight**2))
        loss_correction = (sums.sum() - event_list.background) * event_list.exposure / event_list.response
        loss_correction = loss_correction / sums.sum() if loss_correction > 1e-6 else 1.0
        # A weight depends on the channel, not on the exact energy. Within a channel, the background is given
        # the spectrum of the blank sky.
        scale = loss_correction * sums / np.where(squares > 0, squares, 1)
        scaled, background = scale[channel] * weight, scale * (sums - squares)
        counts += np.bincount(where, minlength=bins + 2)[1:-1]
        net += np.bincount(where, scaled, bins + 2)[1:-1] - background @ _background_shapes(
            event_list.visit, key
        )
        variance += np.bincount(where, scaled**2, bins + 2)[1:-1]
    return counts.astype(np.int64), net, np.sqrt(np.where(counts > 0, variance, 1))


def binned(event_lists: Sequence[SourceEventList], size: float | None = None) -> BinnedLightCurve:
    """Return the light curve in bins of about `size` seconds, leaving out those without exposure.

    Bins are a whole number of frames long, so that none holds one frame more than the others.
    """
    first = event_lists[0].visit
    if size is None:
        bins = np.clip(
            sum(event_list.effective_counts for event_list in event_lists) / BIN_PHOTONS,
            MIN_BINS,
            MAX_DEFAULT_BINS,
        )
        size = (
            sum(event_list.visit.stop - event_list.visit.start for event_list in event_lists) / float(bins)
            + first.frame_time / 2
        )
    size = max(round(size / first.frame_time), 1) * first.frame_time
    origin = first.start - (first.start - first.frame_phase + first.frame_time / 2) % first.frame_time
    if first.start - origin > first.frame_time / 2:
        origin += first.frame_time
    spans = [
        (
            max(math.floor((one.visit.start - origin) / size), 0),
            math.ceil((one.visit.stop - origin) / size - 1e-3),
        )
        for one in event_lists
    ]
    if sum(last - begin for begin, last in spans) > MAX_BINS:
        raise InputError(f"bins of {size:g} s would be more than {MAX_BINS:,}; give a longer bin_size")
    numbers = np.unique(np.concatenate([np.arange(begin, max(last, begin + 1)) for begin, last in spans]))
    start = origin + numbers * size
    parts = []
    for event_list in event_lists:
        where = np.clip(np.searchsorted(start, event_list.time, side="right") - 1, 0, len(start) - 1)
        live, steady = (
            curve.at(start + size) - curve.at(start) for curve in (event_list.live(), event_list.steady())
        )
        parts.append(_sums(event_list, where, live, steady))
    return _rates(start, size, np.sum(parts, axis=0))


def folded(event_lists: Sequence[SourceEventList], period: float, bins: int) -> BinnedLightCurve:
    """Return the light curve folded at a period. Phase 0 is the start of the first visit."""
    epoch, parts = event_lists[0].visit.start, []
    for event_list in event_lists:
        where = ((event_list.time - epoch) * (bins / period)).astype(np.int64) % bins
        live, steady = (
            fold_curve(curve, 1 / period, epoch, bins)[0]
            for curve in (event_list.live(), event_list.steady())
        )
        parts.append(_sums(event_list, where, live, steady))
    return _rates(np.arange(bins) * (period / bins), period / bins, np.sum(parts, axis=0))


def as_series(curve: BinnedLightCurve, visit: VisitTiming, period: float | None = None) -> BinnedTimeSeries:
    """Return a light curve, or one folded at a `period`, as an astropy time series."""
    from astropy import units
    from astropy.time import Time, TimeDelta
    from astropy.timeseries import BinnedTimeSeries

    header = visit.header
    meta: dict[str, Any] = dict(header)
    if period is None:
        days = float(header["MJDREFF"]) + (curve.start + float(header["TIMEZERO"])) / 86400
        scale = str(header["TIMESYS"]).lower()
        start = Time(header["MJDREFI"], days, format="mjd", scale=scale if scale in Time.SCALES else "tt")
        name, info, middle = "met", ColumnInfo("s", "Middle of the bin on the event file's clock"), 1.0
    else:
        start, meta = TimeDelta(curve.start, format="sec"), meta | {"PERIOD": period, "EPOCH": visit.start}
        name, info, middle = "phase", ColumnInfo("", "Middle of the bin, in cycles from EPOCH"), period
    values = {name: (curve.start + curve.size / 2) / middle, **curve._asdict()}
    table = build_table({name: info, **CURVE_COLUMNS}, values)
    sizes = np.full(len(curve.start), curve.size) * units.s
    return BinnedTimeSeries(table, time_bin_start=start, time_bin_size=sizes, meta=meta)


@lru_cache(maxsize=1024)
def _background_shapes(visit: VisitTiming, edges: tuple[float, ...]) -> FloatArray:
    """Return the fraction of each channel's background that falls in each energy bin."""
    channels, quantiles = visit.channels, np.linspace(0, 1, len(visit.energies))
    below = np.interp(np.clip(edges, channels[:-1, None], channels[1:, None]), visit.energies, quantiles)
    return np.diff(below) / (np.diff(np.interp(channels, visit.energies, quantiles))[:, None] + 1e-9)


def _sums(event_list: SourceEventList, where: np.ndarray, live: FloatArray, steady: FloatArray) -> FloatArray:
    """Return the sums in each bin that can be added over visits, as the rows that `_rates` unpacks.

    `where` is each photon's bin. `live` and `steady` are each bin's fraction of the event list's
    distributions of those names.
    """
    total, bins = event_list.weight.sum(), len(live)
    typical = event_list.effective_counts / total if total > 0 else 1.0
    return np.array(
        [
            np.bincount(where, minlength=bins),
            event_list.exposure * live,
            np.bincount(where, event_list.weight, bins),
            np.bincount(where, event_list.weight**2, bins),
            np.maximum(total * steady - (total - event_list.background) * live, 0),
            event_list.response * live,
            event_list.response * live * typical,
        ]
    )


def _rates(start: FloatArray, size: float, sums: FloatArray) -> BinnedLightCurve:
    """Return the light curve from the rows of `_sums`. No error is below that of one typical photon."""
    exposed = sums[1] > 1e-3 * sums[1].max()
    counts, exposure, observed, variance, background, response, typical = sums[:, exposed]
    error = np.maximum(np.sqrt(variance), typical / response) / response
    rate = (observed - background) / response
    return BinnedLightCurve(
        start[exposed], size, counts.astype(np.int64), exposure, rate, error, background / response
    )
