"""The search for transients, at the steady sources and everywhere else in the field.

At a steady source, a window is tested only for holding too large a part of the source's photons, because that
source may consist of the burst's photons alone. Elsewhere the window must also be too bright for the steady
model. Each of the two searches gets half of the nominal false alarms, and `EffectiveTimeTrials` converts
those to the expected ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from xsifter._common.flags import Flag
from xsifter._common.settings import Settings
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import IntArray
from xsifter._plumbing.threads import thread_map
from xsifter._stages.cleaning.artefacts import Artefacts
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.steady.trials import (
    MIN_PHOTONS,
    EffectiveTimeTrials,
    TransientTrials,
    window_durations,
)
from xsifter._stages.timing.steady.windows import Contamination, SourceRegion, Window
from xsifter._stages.timing.transients.contamination import (
    contamination_from,
    could_contaminate,
    shared_rise_fraction,
)
from xsifter._stages.timing.transients.photometry import (
    MARGIN_AFTER,
    MARGIN_BEFORE,
    Quiescence,
    excess,
    extent,
    quiescence,
    quiet_times,
)
from xsifter._stages.timing.transients.screening import TransientCandidate, fit_candidate, screen

APPROXIMATION_MARGIN = 7.0  # the approximate test may overstate ln(p-value) by this much
EXACT_TESTS = 3  # so many of a region's best windows get the exact test
MAX_TRANSIENTS = 50  # in one region
SAME_SOURCE_RADII = 0.7  # half-power radii within which two positions count as the same source
NO_FLAGS = Flag(0)
SEED_EVENTS = 4  # a hot pixel is tested at the so many of its events that are closest in time


@dataclass(frozen=True)
class WindowDetection:
    """A time window in which a region is significantly bright."""

    region: SourceRegion
    window: Window
    log_p_value: float
    log_false_alarms: float


@dataclass(frozen=True)
class Transient:
    """One transient: its most significant window, and its whole extent in time."""

    detection: WindowDetection
    start: float
    stop: float
    quiet: Quiescence
    flags: Flag = NO_FLAGS
    active: Sequence[tuple[float, float]] = ()
    """The time intervals of all the transients of its region."""

    @property
    def with_margins(self) -> tuple[float, float]:
        """Its start and stop, widened to include any faint rise and tail."""
        length = self.stop - self.start
        return self.start - MARGIN_BEFORE * length, self.stop + MARGIN_AFTER * length


class TransientSearch:
    """The transient search of one observation, with the window durations and false alarms of the settings."""

    def __init__(self, sky: SteadySky, settings: Settings) -> None:
        timeline = sky.timeline
        durations = window_durations(settings.durations, timeline.seconds, timeline.frame_time)
        self.sky, self.threads = sky, settings.threads
        self.trials = TransientTrials(
            durations, timeline.seconds, timeline.frame_time, sky.area, len(sky.sources)
        )
        self.effective_trials = EffectiveTimeTrials.of(sky, self.trials)
        self.max_false_alarms = math.exp(
            self.effective_trials.nominal(math.log(settings.transient_false_alarms))
        )
        """The threshold in nominal false alarms. Detections also use these until they are returned."""

    def transients(self) -> list[Transient]:
        """Return the transients among the usable photons.

        Detections are taken from the most significant down, so that the light of a bright transient can
        explain the fainter detections in its wings and its readout streak.
        """
        detections = list(self.detections_at_sources())
        detections += self.detections_in_field(detections)
        transients: list[Transient] = []
        with_margins = np.empty((0, 2))
        detections.sort(key=lambda detection: detection.log_false_alarms)
        windows = np.reshape(
            [(*detection.window[:2], detection.log_false_alarms) for detection in detections], (-1, 3)
        )

        def contaminating(detection: WindowDetection, turn: int) -> list[Transient]:
            """Return the stronger transients whose light can reach a detection during its window.

            These include the stronger detections that the loop below, now at index `turn`, has not yet
            reached.
            """
            start, stop, _ = detection.window
            listed = np.flatnonzero((with_margins[:, 0] < stop) & (with_margins[:, 1] > start))
            stronger = (
                (windows[:, 0] < stop)
                & (windows[:, 1] > start)
                & (windows[:, 2] < detection.log_false_alarms)
            )
            pending = [
                detections[n]
                for n in np.flatnonzero(stronger)
                if n > turn and _contaminates(detections[n], detection)
            ]
            return [transients[n] for n in listed if _contaminates(transients[n].detection, detection)] + [
                Transient(
                    one, *one.window[:2], quiescence(one.region, quiet_times(one.region, [one.window[:2]]))
                )
                for one in pending
            ]

        for turn, detection in enumerate(detections):
            found = self._transients_in_region(detection, partial(contaminating, turn=turn))
            transients += found
            with_margins = np.vstack([with_margins, *(one.with_margins for one in found)])
        times = np.reshape([(one.start, one.stop) for one in transients], (-1, 2))
        for n, one in enumerate(transients):
            simultaneous = np.flatnonzero(
                (times[:, 0] < one.detection.window.stop) & (times[:, 1] > one.detection.window.start)
            )
            if self._is_shared_rise(one, [transients[k].detection.region for k in simultaneous if k != n]):
                transients[n] = replace(one, flags=one.flags | Flag.SHARED_RISE)
        return [replace(one, detection=self._with_expected_false_alarms(one.detection)) for one in transients]

    def _with_expected_false_alarms(self, detection: WindowDetection) -> WindowDetection:
        """Convert a detection's false alarms from nominal to expected ones."""
        return replace(detection, log_false_alarms=self.effective_trials.expected(detection.log_false_alarms))

    def _is_shared_rise(self, transient: Transient, others: Sequence[SourceRegion]) -> bool:
        """Return whether a transient is insignificant if a rise of its surroundings is one of exposure."""
        region, window = transient.detection.region, transient.detection.window
        min_fraction = shared_rise_fraction(
            region, window, excess(region, *window[:2], transient.quiet), others
        )
        if min_fraction is None:
            return False
        test = region.test_steadiness(window, min_fraction=min_fraction)
        log_trials = self.trials.at_sources(window.duration, test.snr_squared)
        return test.log_p_value + log_trials > math.log(self.max_false_alarms)

    def artefact_transients(self, artefacts: Artefacts) -> Iterator[Transient]:
        """Yield the afterglows and hot pixels that would have passed as transients, with their flags."""
        for kind, members, lib_x, lib_y, start, stop in artefact_seeds(self.sky, artefacts):
            durations = self.trials.durations
            duration = float(
                durations[min(int(np.searchsorted(durations, stop - start)), len(durations) - 1)]
            )
            window = Window(start, start + duration, duration)
            candidate = fit_candidate(
                self.sky, self.trials, self.max_false_alarms, lib_x, lib_y, window, artefact_events=members
            )
            detection = self._test_in_field(
                SourceRegion(self.sky, candidate.lib_x, candidate.lib_y, artefact_events=members),
                candidate.window,
            )
            if detection:
                quiet = Quiescence(0.0, 0.0)
                yield Transient(
                    self._with_expected_false_alarms(detection),
                    *extent(detection.region, detection.window, quiet),
                    quiet,
                    kind,
                )

    def detections_at_sources(self) -> list[WindowDetection]:
        """Return the most significant window of each steady source, where it passes the threshold."""
        sources = self.sky.model.sources

        def test(n: int) -> WindowDetection | None:
            return self._best_at_source(SourceRegion(self.sky, sources.lib_x[n], sources.lib_y[n], n))

        return list(filter(None, thread_map(test, self.sky.sources.tolist(), self.sky.threads(self.threads))))

    def detections_in_field(self, known: Sequence[WindowDetection]) -> list[WindowDetection]:
        """Return the detections anywhere in the field, except those at the place and time of one `known`."""
        candidates = screen(
            self.sky,
            self.trials,
            self.max_false_alarms,
            self.threads,
            [(detection.region, detection.window) for detection in known],
        )
        places = [
            (detection.region.lib_x, detection.region.lib_y, *detection.window[:2]) for detection in known
        ]
        lib_x, lib_y, start, stop = np.reshape(
            places + [(*one[:2], *one.window[:2]) for one in candidates], (-1, 4)
        ).T
        tried = np.arange(len(lib_x)) < len(known)
        for n in range(len(known), len(lib_x)):
            radius = SAME_SOURCE_RADII * self.sky.field.stamps.r50[self.sky.stamp(lib_x[n], lib_y[n])]
            close = np.flatnonzero(tried & ((lib_x - lib_x[n]) ** 2 + (lib_y - lib_y[n]) ** 2 < radius**2))
            shared = np.minimum(stop[close], stop[n]) - np.maximum(start[close], start[n])
            tried[n] = not np.any(2 * shared > np.minimum(stop[close] - start[close], stop[n] - start[n]))

        def test(one: TransientCandidate) -> WindowDetection | None:
            return self._test_in_field(SourceRegion(self.sky, one.lib_x, one.lib_y), one.window)

        distinct = compress(candidates, tried[len(known) :])
        return list(filter(None, thread_map(test, distinct, self.sky.threads(self.threads))))

    def _best_at_source(
        self, region: SourceRegion, masked: Sequence[tuple[float, float]] = ()
    ) -> WindowDetection | None:
        """Return a region's most significant window outside the `masked` intervals, if it passes."""
        if len(region.time) < MIN_PHOTONS:
            return None
        promising = region.scan(self.trials, math.log(self.max_false_alarms) + APPROXIMATION_MARGIN, masked)
        tests = (self._test_at_source(region, window, masked) for window in promising[:EXACT_TESTS])
        return min(filter(None, tests), key=lambda detection: detection.log_false_alarms, default=None)

    def _test_at_source(
        self,
        region: SourceRegion,
        window: Window,
        masked: Sequence[tuple[float, float]] = (),
        contamination: Contamination | None = None,
    ) -> WindowDetection | None:
        """Test one window at a known source: does it hold too large a part of the photons?"""
        test = region.test_steadiness(window, masked, contamination)
        log_false_alarms = test.log_p_value + self.trials.at_sources(window.duration, test.snr_squared)
        return self._passing(WindowDetection(region, window, test.log_p_value, log_false_alarms))

    def _test_in_field(
        self, region: SourceRegion, window: Window, contamination: Contamination | None = None
    ) -> WindowDetection | None:
        """Test one window away from known sources, against both a faint steady source and background."""
        if len(region.time) < MIN_PHOTONS:
            return None
        timing = region.test_steadiness(window, contamination=contamination)
        undetected_trials = self.trials.at_undetected_sources(window.duration, timing.snr_squared)
        from_sources = timing.log_p_value + undetected_trials
        if from_sources > math.log(self.max_false_alarms):
            return None
        brightness = region.test_excess(window, contamination)
        from_background = brightness.log_p_value + self.trials.in_field(
            window.duration, brightness.snr_squared, region.psf_area
        )
        log_p_value = max(timing.log_p_value, brightness.log_p_value)
        return self._passing(
            WindowDetection(region, window, log_p_value, float(np.logaddexp(from_sources, from_background)))
        )

    def _passing(self, detection: WindowDetection) -> WindowDetection | None:
        """Return the detection if it is within the false alarms and has enough photons, or else None."""
        if detection.log_false_alarms > math.log(self.max_false_alarms):
            return None
        photons = np.count_nonzero(detection.region.inside(*detection.window[:2]))
        return detection if photons >= MIN_PHOTONS else None

    def _transients_in_region(
        self, first: WindowDetection, stronger: Callable[[WindowDetection], list[Transient]]
    ) -> list[Transient]:
        """Return all the transients of a region, starting from its `first` detection.

        Each one found is masked, and the region is searched again. `stronger` gives the transients elsewhere
        that contaminate a detection; one that their light explains is dropped.
        """
        region, found = first.region, list[Transient]()
        masked, active = list[tuple[float, float]](), list[tuple[float, float]]()
        detection: WindowDetection | None = first
        for _ in range(MAX_TRANSIENTS):
            if detection is None:
                break
            window, in_field = detection.window, detection is first and region.source < 0
            contaminating = stronger(detection)
            if contaminating:
                quiescence_of = {one.detection.region: one.quiet for one in contaminating}
                contamination = contamination_from(
                    [(other, excess(other, *window[:2], quiet)) for other, quiet in quiescence_of.items()]
                )
                detection = (
                    self._test_in_field(region, window, contamination)
                    if in_field
                    else self._test_at_source(region, window, masked, contamination)
                )
            if detection:
                quiet = quiescence(region, quiet_times(region, [*masked, window[:2]]))
                transient = Transient(detection, *extent(region, window, quiet, masked), quiet)
                found = _joined(found, transient)
                active = _merged([*active, window[:2], (transient.start, transient.stop)])
                masked = _merged([*masked, *active])
            elif in_field:
                return []
            else:
                masked = _merged([*masked, window[:2], *(one.with_margins for one in contaminating)])
            detection = self._best_at_source(region, masked)
        if not found:
            return []
        quiet = quiescence(region, quiet_times(region, masked))
        return [replace(transient, quiet=quiet, active=active) for transient in found]


def artefact_seeds(
    sky: SteadySky, artefacts: Artefacts
) -> Iterator[tuple[Flag, IntArray, float, float, float, float]]:
    """Yield each artefact's flag and events, and the lib_x, lib_y, start and stop of its densest part."""
    half_frame = sky.timeline.frame_time / 2
    for kind, members in zip(artefacts.kind, artefacts.members(), strict=True):
        if len(members) >= MIN_PHOTONS:
            size = len(members) if kind == Flag.AFTERGLOW else min(len(members), SEED_EVENTS)
            time = sky.time[members]
            seed = members[np.argmin(time[size - 1 :] - time[: len(time) - size + 1]) :][:size]
            lib_x, lib_y = (float(np.median(value[seed])) for value in (sky.field.lib_x, sky.field.lib_y))
            yield (
                Flag(int(kind)),
                members,
                lib_x,
                lib_y,
                sky.time[seed[0]] - half_frame,
                sky.time[seed[-1]] + half_frame,
            )


def _contaminates(bright: WindowDetection, other: WindowDetection) -> bool:
    """Return whether the light of one detection can contaminate another."""
    return could_contaminate(bright.region, len(bright.region.time), other.region)


def _merged(times: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    return [(start, stop) for start, stop in intervals.union(np.array(times)).tolist()]


def _joined(transients: Sequence[Transient], new: Transient) -> list[Transient]:
    """Add a transient to a list, merging it with any that are near enough to be its rise or tail."""
    apart = []
    for old in transients:
        gap = max(old.start, new.start) - min(old.stop, new.stop)
        shorter, longer = sorted((old.stop - old.start, new.stop - new.start))
        if gap < max(shorter, longer / 4):
            best = min(old, new, key=lambda one: one.detection.log_false_alarms)
            new = replace(best, start=min(old.start, new.start), stop=max(old.stop, new.stop))
        else:
            apart.append(old)
    return [*apart, new]
