"""Causes of false dips and periods: the dither, the camera, and the light of other sources.

The dither modulates a steady source through dead columns that no file lists, and through errors of the
exposure. A period that the other sources share is instrumental, and a neighbour's dip or period can show
in a source through the wings of the PSF. The spacecraft's motion shifts a true period.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from xsifter._common.clock import calendar_date, is_barycentred
from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.timing.light_curves import EventListsBySource, SourceEventList, VisitTiming
from xsifter._stages.timing.steady.sky import CONTAMINATION_MARGIN
from xsifter._stages.timing.variability.dips import MIN_DIP_PHOTONS, emptiest_windows

DITHER_STEP = 4.0  # seconds, in which the dither moves less than a pixel
MIN_DITHER = 1.0  # rms in sky pixels, below which an axis counts as not dithering
# Log p-value below which a deficit at one dither offset is taken for a dead column.
DEAD_COLUMN_LOG_P = math.log(1e-3)
DEAD_COLUMN_MARGIN = 1.5  # sky pixels that are cut to either side of it
# Weights of the evidence for a first, second and third column: three evenly spaced ones would mimic a true
# period.
DEAD_COLUMN_WEIGHTS = 1.0, 0.3, 0.1
# Dead columns are preferred to a period if they reach this fraction of its log p-value.
PERIOD_EVIDENCE_FRACTION = 0.9
DITHER_MODULATION = 1.5  # rms modulation at the dither's own frequencies, in units of the exposure's error
PERIOD_ERROR = 1e-3  # fractional error of the dither's measured periods
# The multiples of the two dither frequencies whose sums can show as periods.
BEATS = [(m, n) for m in (1, 2, 3) for n in (-3, -2, -1, 1, 2, 3) if m + abs(n) <= 4]


def without_dead_columns(event_list: SourceEventList, period_log_p: float = 0.0) -> SourceEventList:
    """Return an event list without the times when the source was on an unlisted dead column or row.

    Chips lie along the axes of the dither, so a dead column dims the source whenever one dither offset is in
    some range. It is accepted if it explains the deficit of photons better than any single time interval
    does, and about as well as a period of log p-value `period_log_p`. Otherwise the same object is returned.
    """
    dither, visit = event_list.visit.dither, event_list.visit
    if dither is None or not dither.known or max(dither.u.std(), dither.v.std()) < MIN_DITHER:
        return event_list
    edges = np.linspace(visit.start, visit.stop, int((visit.stop - visit.start) / DITHER_STEP) + 2)
    offsets = dither.at((edges[1:] + edges[:-1]) / 2)
    given, explained = event_list, 0.0
    for weight in DEAD_COLUMN_WEIGHTS:
        time = event_list.source_times
        if len(time) < MIN_DIP_PHOTONS:
            break
        steady = event_list.steady()
        step_exposure, columns = np.diff(steady.at(edges)), []
        for offset, at_photons in zip(offsets, dither.at(time), strict=True):
            places = np.linspace(offset.min() - 1e-6, offset.max() + 1e-6, 257)
            cumulative = np.r_[
                0, np.cumsum(np.histogram(offset, 256, (places[0], places[-1]), weights=step_exposure)[0])
            ]
            photon_offsets = np.r_[places[0], np.sort(at_photons), places[-1]]
            log_p_value, low, high = _emptiest(np.asarray(np.interp(photon_offsets, places, cumulative)))
            first, last = photon_offsets[low] - DEAD_COLUMN_MARGIN, photon_offsets[high] + DEAD_COLUMN_MARGIN
            columns.append((log_p_value, (offset > first) & (offset < last)))
        log_p_value, on_dead_column = min(columns, key=lambda column: column[0])
        if (
            log_p_value > min(DEAD_COLUMN_LOG_P, _emptiest(np.r_[0, steady.at(time), 1])[0])
            or step_exposure @ on_dead_column > 0.8
        ):
            break
        event_list = _without_times(
            event_list, edges[np.flatnonzero(np.diff(np.r_[False, on_dead_column, False]))]
        )
        explained += weight * log_p_value
    return event_list if explained <= PERIOD_EVIDENCE_FRACTION * period_log_p else given


def dither_amplitude(event_list: SourceEventList, frequency: FloatArray) -> FloatArray:
    """Return the rms fractional modulation that errors of the exposure may cause at each frequency."""
    lines, order = _dither_frequencies(event_list.visit), np.full(len(frequency), np.inf)
    width = 1 / (event_list.visit.stop - event_list.visit.start) + PERIOD_ERROR * frequency
    for line in lines:
        harmonic = np.maximum(np.rint(frequency / line), 1)
        order = np.where(np.abs(frequency - harmonic * line) < width, np.minimum(order, harmonic), order)
    for m, n in BEATS if len(lines) == 2 else ():
        near = np.abs(frequency - abs(m * lines[0] + n * lines[1])) < width
        order = np.where(near, np.minimum(order, m + abs(n)), order)
    return DITHER_MODULATION * event_list.exposure_error / np.sqrt(order)


@lru_cache(maxsize=4)
def _dither_frequencies(visit: VisitTiming) -> list[float]:
    """Return the dither frequency of each axis that moves, from the peak of its Fourier spectrum."""
    if visit.dither is None:
        return []
    time = np.arange(visit.start, visit.stop + 3 * DITHER_STEP, DITHER_STEP)
    lines = []
    for offset in visit.dither.at(time):
        if offset.std() >= MIN_DITHER:
            size = 1 << (max(4 * len(time), 1 << 15) - 1).bit_length()
            spectrum = np.abs(np.fft.rfft((offset - offset.mean()) * np.hanning(len(time)), size))
            peak = int(spectrum[1:-1].argmax()) + 1
            before, top, after = spectrum[peak - 1 : peak + 2]
            shift = np.clip((after - before) / max(2 * (2 * top - before - after), 1e-12), -0.5, 0.5)
            lines.append(float(peak + shift) / (size * DITHER_STEP))
    return lines


def _emptiest(points: FloatArray) -> tuple[float, int, int]:
    """Return the log p-value, with trials, of the emptiest window, and the indices of its two ends.

    `points` are 0, the photons' sorted positions in cumulative exposure, and 1.
    """
    first, inside, log_p_value, trials = emptiest_windows(points[:-1], points[1:])
    best = int(np.argmin(log_p_value + trials))
    return float(log_p_value[best] + trials[best]), int(first[best]), int(first[best] + inside[best] + 1)


def _without_times(event_list: SourceEventList, cut: FloatArray) -> SourceEventList:
    """Return an event list without some time intervals. `cut` holds their starts and stops alternately."""
    live = event_list.live()
    edges = np.union1d(live.time, cut)
    middle = (edges[1:] + edges[:-1]) / 2
    level = event_list.level[np.clip(np.searchsorted(live.time, middle) - 1, 0, len(event_list.level) - 1)]
    level[np.searchsorted(cut, middle) % 2 == 1] = 0
    kept = np.searchsorted(cut, event_list.time) % 2 == 0
    fraction_left = 1 - float(np.diff(live.at(cut))[::2].sum())
    return replace(
        event_list,
        time=event_list.time[kept],
        energy=event_list.energy[kept],
        weight=event_list.weight[kept],
        seconds=np.diff(edges),
        level=level,
        exposure=event_list.exposure * fraction_left,
        response=event_list.response * fraction_left,
        background=event_list.background * fraction_left,
    )


LIGHT_SPEED = 299_792.458  # km/s
EARTH_SPEED = 29.8  # km/s, around the Sun
EARTH_GM = 398_600.4  # km³/s²


def doppler_error(event_lists: Sequence[SourceEventList], spread: float) -> float:
    """Return the fractional error of a period from the motion that `at_barycentre` does not take out.

    That is the spacecraft's orbit, for which an event file has no ephemeris. Its rms speed is √(GM/a), and a
    third of the square lies along the line of sight. If the photons' times have a `spread` (rms, in seconds)
    of much of an orbit, the motion averages out. Without a date, the Earth's own motion remains too.
    """
    speed = 0.0
    for visit in (event_list.visit for event_list in event_lists):
        if is_barycentred(visit.header):
            continue
        if calendar_date(visit.header, visit.start) is None:
            speed = EARTH_SPEED
        elif visit.orbit_radius:
            speed = max(speed, min(math.sqrt(EARTH_GM / visit.orbit_radius), visit.orbit_radius / spread))
    return speed / math.sqrt(3) / LIGHT_SPEED


MIN_SAMPLE_WEIGHT = 0.8  # a photon of this weight or more is unlikely to come from a neighbour
# At most so many photons are taken from each source, so that none dominates the field's sample.
MAX_SAMPLE = 100
MIN_SOURCES = 5  # with no more sources in a visit, a common signal cannot be judged
SHARED_SIGMA = 3.0  # significance from which the other sources count as sharing a modulation


class FieldSample:
    """A sample of the photons of all the sources in each visit. A period that they share is instrumental."""

    def __init__(self, event_lists: EventListsBySource) -> None:
        self._samples: dict[VisitTiming, list[FloatArray]] = {}
        for own in event_lists:
            for event_list in own:
                if len(time := _sample_times(event_list)):
                    self._samples.setdefault(event_list.visit, []).append(time)

    def shared(
        self, event_lists: Sequence[SourceEventList], template: FloatArray, frequency: float, epoch: float
    ) -> float:
        """Return the mean of a pulse `template` at the other sources' photons, or 0 if insignificant."""
        sampled = sum(len(self._samples.get(one.visit, ())) for one in event_lists)
        if sampled <= MIN_SOURCES * len(event_lists):
            return 0.0
        # Every photon gets this source's light travel time, since a signal of the camera has none of its own.
        of_all = np.concatenate(
            [
                one.at_barycentre(np.concatenate([[], *self._samples.get(one.visit, ())]))
                for one in event_lists
            ]
        )
        own = np.concatenate([one.at_barycentre(_sample_times(one)) for one in event_lists])
        bins = len(template)
        total, of_source = (
            template[((time - epoch) * (frequency * bins)).astype(np.int64) % bins].sum()
            for time in (of_all, own)
        )
        count = len(of_all) - len(own)
        mean = float(total - of_source) / max(count, 1)
        return mean if mean * math.sqrt(count) > SHARED_SIGMA * template.std() else 0.0


def could_be_contamination(
    event_lists: Sequence[SourceEventList], depth: float, neighbour_depth: float
) -> bool:
    """Return whether a source's fractional change, `depth`, could come from contamination alone.

    All the counts in its event lists that are not its own are assumed to change by `neighbour_depth`.
    """
    others = sum(event_list.background for event_list in event_lists)
    own = sum(event_list.weight.sum() for event_list in event_lists) - others
    return bool(depth * own < CONTAMINATION_MARGIN * neighbour_depth * others)


def _sample_times(event_list: SourceEventList) -> FloatArray:
    """Return the times of the photons that a source contributes to the field's sample."""
    time = event_list.time[event_list.weight >= MIN_SAMPLE_WEIGHT]
    return time[:: len(time) // MAX_SAMPLE + 1]
