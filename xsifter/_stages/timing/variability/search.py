"""The entry to the timing of sources: extract their photons, and search for variability, dips and periods."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xsifter._common.columns import TIMING_COLUMNS, build_table
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.threads import thread_map
from xsifter._stages.timing.light_curves import EventListsBySource, SourceEventList, VisitTiming
from xsifter._stages.timing.variability.dips import MIN_DIP_PHOTONS, Dip, find_dip
from xsifter._stages.timing.variability.extraction import extract_event_lists
from xsifter._stages.timing.variability.false_signals import (
    FieldSample,
    could_be_contamination,
    without_dead_columns,
)
from xsifter._stages.timing.variability.periodogram import FrequencyBand, frequency_band
from xsifter._stages.timing.variability.periods import Period, confirm_period, find_period
from xsifter._stages.timing.variability.probability import variability_probability

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._stages.measuring.sources import MeasuredSources
    from xsifter._stages.modelling.sky import Sky


MAX_LISTED_FALSE_ALARMS = 3.0  # a dip or a period is measured and listed up to so many false alarms
# Visits are searched together while they span at most so many times their summed lengths; sparser groups give
# mostly aliases.
MAX_SPARSENESS = 6.0
CHUNK = 16  # sources in one task of a thread


class _DipAndPeriod(NamedTuple):
    """A source's best dip and best period, with the event lists that each was found in."""

    dip: Dip | None
    dip_event_lists: Sequence[SourceEventList]
    period: Period | None
    period_event_lists: Sequence[SourceEventList]


def search_variability(
    sky: Sky, listed: MeasuredSources, sources: Table, *, threads: int | None = 1
) -> EventListsBySource:
    """Return the event lists of the `listed` sources, and write what they show into their table `sources`.

    That fills in ``VAR_PROB``, and adds the columns of dips and periods. `threads` changes no result.
    """
    event_lists: list[list[SourceEventList]] = [[] for _ in listed.row]
    odds: list[list[float]] = [[] for _ in event_lists]
    for visit in range(len(sky.visits)):
        for row, own, log_odds in extract_event_lists(sky, visit, listed, threads):
            event_lists[row] += own
            odds[row].append(log_odds)
    for own in event_lists:
        own.sort(key=lambda event_list: event_list.visit.start)
    sources["VAR_PROB"][:] = [variability_probability(own) for own in odds]
    found = search_dips_and_periods(event_lists, threads=threads)
    place = sources.colnames.index("VAR_PROB") + 1
    sources.add_columns(list(found.itercols()), [place] * len(TIMING_COLUMNS), copy=False)
    return event_lists


def search_dips_and_periods(event_lists: EventListsBySource, *, threads: int | None = 1) -> Table:
    """Search every source for dips and periods, and return the table of their columns.

    Each visit of each source is one trial for a dip. Each group of neighbouring visits is one for a period.
    """
    group_of = _group_visits({event_list.visit: None for own in event_lists for event_list in own})
    bands = [_bands(own, group_of) for own in event_lists]
    photons = (sum(len(one.source_times) for one in visit) for own in event_lists for visit in _by_visit(own))
    dip_trials = sum(count >= MIN_DIP_PHOTONS for count in photons)
    period_trials = sum(map(len, bands))
    limits = [
        min(math.log(MAX_LISTED_FALSE_ALARMS / max(trials, 1)), -0.5)
        for trials in (dip_trials, period_trials)
    ]
    field_sample = FieldSample(event_lists)

    def search(first: int) -> list[_DipAndPeriod]:
        rows = range(first, min(first + CHUNK, len(event_lists)))
        return [_search_source(event_lists[row], bands[row], field_sample, *limits) for row in rows]

    findings = [
        one for chunk in thread_map(search, range(0, len(event_lists), CHUNK), threads) for one in chunk
    ]
    dips, periods = np.full((2, len(event_lists), 4), np.nan)
    spans = np.full((len(event_lists), 2), np.nan)
    for row, (dip, _, period, group) in enumerate(findings):
        dips[row], periods[row] = dip or np.nan, period or np.nan
        if group:
            spans[row] = group[0].visit.start, max(event_list.visit.stop for event_list in group)
    _drop_contaminated(findings, dips, periods, spans)
    spans[np.isnan(periods[:, 1])] = np.nan
    values = {
        **dict(zip(("DIP_START", "DIP_STOP", "DIP_DEPTH"), dips.T[1:], strict=True)),
        **dict(zip(("PERIOD", "PERIOD_ERR", "PULSED_FRACTION"), periods.T[1:], strict=True)),
        "DIP_FALSE_ALARMS": dip_trials * np.exp(np.maximum(dips[:, 0], -690)),
        "PERIOD_FALSE_ALARMS": period_trials * np.exp(np.maximum(periods[:, 0], -690)),
        "PERIOD_START": spans[:, 0],
        "PERIOD_STOP": spans[:, 1],
        "PERIOD_SHORTEST": np.array(
            [min((1 / band.highest for _, band in own), default=np.nan) for own in bands]
        ),
    }
    return build_table(TIMING_COLUMNS, values)


def _by_visit(event_lists: Sequence[SourceEventList]) -> list[list[SourceEventList]]:
    """Return one source's event lists, with those of the cameras of one visit together."""
    visits: dict[int, list[SourceEventList]] = {}
    for one in event_lists:
        visits.setdefault(id(one.visit.part_of or one), []).append(one)
    return list(visits.values())


def _group_visits(visits: Iterable[VisitTiming]) -> dict[VisitTiming, int]:
    """Group the visits that are close in time, closest first, and return each visit's group number."""
    groups = [[visit] for visit in sorted(visits, key=lambda visit: visit.start)]

    def sparseness(group: Sequence[VisitTiming]) -> float:
        """Return a group's time span divided by the summed lengths of its visits."""
        span = max(visit.stop for visit in group) - group[0].start
        return span / sum(visit.stop - visit.start for visit in group)

    while len(groups) > 1:
        least, k = min((sparseness(groups[k] + groups[k + 1]), k) for k in range(len(groups) - 1))
        if least > MAX_SPARSENESS:
            break
        groups[k : k + 2] = [groups[k] + groups[k + 1]]
    return {visit: number for number, group in enumerate(groups) for visit in group}


def _bands(
    event_lists: Sequence[SourceEventList], group_of: dict[VisitTiming, int]
) -> list[tuple[list[SourceEventList], FrequencyBand]]:
    """Return one source's event lists by group of visits, each with the frequencies that can be searched."""
    groups: dict[int, list[SourceEventList]] = {}
    for event_list in event_lists:
        groups.setdefault(group_of[event_list.visit], []).append(event_list)
    return [(group, band) for group in groups.values() if (band := frequency_band(group))]


def _search_source(
    event_lists: Sequence[SourceEventList],
    bands: Sequence[tuple[list[SourceEventList], FrequencyBand]],
    field_sample: FieldSample,
    dip_limit: float,
    period_limit: float,
) -> _DipAndPeriod:
    """Search one source. The limits are the log p-values below which a dip or a period is measured.

    If one is found and the source dithers over an unlisted dead column, it is searched again without those
    times.
    """
    dips, periods = [], []
    for visit in _by_visit(event_lists):
        dip = find_dip(visit, dip_limit)
        if dip and dip.log_p_value < dip_limit and (clear := list(map(without_dead_columns, visit))) != visit:
            dip = find_dip(clear, dip_limit)
        dips += [(dip, visit)] if dip else []
    for group, band in bands:
        period = find_period(group, band, period_limit, field_sample)
        if period.log_p_value < period_limit:
            per_photon = period.log_p_value / sum(event_list.effective_counts for event_list in group)
            cleared = [without_dead_columns(one, per_photon * one.effective_counts) for one in group]
            if cleared != group:
                period = (
                    confirm_period(period, cleared, band, period_limit, field_sample)
                    if frequency_band(cleared)
                    else Period(0.0)
                )
        periods.append((period, group))
    return _DipAndPeriod(
        *min(dips, key=lambda pair: pair[0].log_p_value, default=(None, [])),
        *min(periods, key=lambda pair: pair[0].log_p_value, default=(None, [])),
    )


def _drop_contaminated(
    findings: Sequence[_DipAndPeriod], dips: FloatArray, periods: FloatArray, spans: FloatArray
) -> None:
    """Erase the dips and periods that contamination by a source with a far stronger one explains.

    `dips` and `periods` have a row for each source, with the fields of `Dip` and `Period`, and are changed in
    place. `spans` are the start and stop of the data in which each period was found.
    """
    nothing = 0, np.nan, np.nan, np.nan
    for row in np.flatnonzero(np.isfinite(dips[:, 1])).tolist():
        log_p_value, start, stop, depth = dips[row]
        overlap = np.minimum(dips[:, 2], stop) - np.maximum(dips[:, 1], start)
        stronger = (overlap > (stop - start) / 2) & (dips[:, 0] < 2 * log_p_value)
        if stronger.any() and could_be_contamination(
            findings[row].dip_event_lists, depth, dips[stronger, 3].max()
        ):
            dips[row] = nothing
    for row in np.flatnonzero(np.isfinite(periods[:, 1])).tolist():
        log_p_value, period, error, depth = periods[row]
        ratio = np.maximum(periods[:, 1] / period, period / periods[:, 1])  # it may be a harmonic
        close = np.abs(ratio / np.rint(ratio) - 1) < max(period / np.ptp(spans[row]), 3 * error / period)
        stronger = close & (ratio < 4.5) & (periods[:, 0] < 2 * log_p_value)
        if stronger.any() and could_be_contamination(
            findings[row].period_event_lists, depth, periods[stronger, 3].max()
        ):
            periods[row] = nothing
