"""The paper's mode: the observation is cut into equal sub-exposures, and each is searched for sources."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsifter._common.flags import NOT_CLEAN, Flag
from xsifter._common.settings import Settings
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.errors import InputError
from xsifter._plumbing.threads import chunks
from xsifter._stages.cleaning.artefacts import Artefacts
from xsifter._stages.layout.field import Field
from xsifter._stages.measuring.cutouts import Cutouts, cut_out
from xsifter._stages.measuring.measurement import MOST_TARGETS, Measurement
from xsifter._stages.measuring.sources import MeasuredSources
from xsifter._stages.modelling.model import Model
from xsifter._stages.modelling.sky import Sky
from xsifter._stages.timing.steady.neighbours import all_else, varying_neighbours
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.steady.trials import TransientTrials, tuned_counts
from xsifter._stages.timing.steady.windows import Contamination, SourceRegion, Window
from xsifter._stages.timing.transients.contamination import contamination_from, could_contaminate
from xsifter._stages.timing.transients.locating import (
    LocatedDetection,
    at_constant_rate,
    during,
    fit_position,
    locate_detection,
    measure_each,
    with_chain_flags,
    with_rows_at,
)
from xsifter._stages.timing.transients.photometry import Quiescence, excess
from xsifter._stages.timing.transients.screening import FIT_MARGIN, fit_candidate, screen
from xsifter._stages.timing.transients.search import SAME_SOURCE_RADII, WindowDetection, artefact_seeds
from xsifter._stages.timing.variability.probability import VARYING_LOG_ODDS, variability_odds
from xsifter.pmf.lattice import log_tail_of_sigma

PAPER_PHOTONS = 5
PAPER_P_VALUE = 1e-13
"""From the paper: a sub-exposure is short enough if `PAPER_PHOTONS` of background in a PSF are this rare."""
PEAK_TRIALS_FACTOR = 2.5
"""True over theoretical false alarms. It rises with significance, and was set at 0.1 false alarms."""
LIKELIHOOD_RATIO_MARGIN = 7.0  # a likelihood ratio may overstate ln(p-value) by this much


class PieceDetection(NamedTuple):
    """A source in one sub-exposure. Those are numbered from 1."""

    piece: int
    located: LocatedDetection
    measurement: Measurement


def automatic_length(field: Field, model: Model) -> float:
    """Return the seconds for which the background in a typical half-power circle meets `PAPER_P_VALUE`."""
    allowed = (PAPER_P_VALUE * math.factorial(PAPER_PHOTONS)) ** (1 / PAPER_PHOTONS)
    density = np.median(model.maps.diffuse.sum(axis=0)[field.exposure.seconds > 0])
    r50 = np.median(field.stamps.r50[field.stamps.of_block[field.stamps.of_block >= 0]])
    return float(f"{allowed / max(density * np.pi * r50**2, 1e-15):.2g}")


def sub_exposures(
    sky: Sky, artefacts: Artefacts, listed: MeasuredSources, settings: Settings
) -> tuple[list[PieceDetection], dict[str, float]]:
    """Return the sources, steady or not, that each sub-exposure of one data set detects by itself.

    Also return the header keywords that describe the sub-exposures.
    """
    (data_set,) = sky.data_sets
    field, model = data_set.field, data_set.model
    steady = SteadySky(field, model, artefacts.group < 0)
    timeline = steady.timeline
    if settings.sub_exposure in ("auto", None):
        length = max(automatic_length(field, model), 10 * timeline.frame_time)
    elif (length := float(settings.sub_exposure or 0)) < timeline.frame_time:
        raise InputError(
            f"{field.observation.name}: sub_exposure is {length:g} s, but a frame takes "
            f"{timeline.frame_time:g} s; give a longer one, or auto"
        )
    search = _SubExposureSearch(steady, settings, min(length, timeline.knots[-1] - timeline.knots[0]))
    found = search.detections(artefacts)
    all_located, measurements = _measure(sky, found, listed)
    pieces = [
        PieceDetection(int(search.number(np.array(one.start + search.length / 2))) + 1, one, measurement)
        for one, measurement in zip(
            with_chain_flags(steady, data_set, all_located, listed), measurements, strict=True
        )
    ]
    return pieces, {"PIECELEN": search.length, "NPIECES": search.count}


def _measure(
    sky: Sky, found: list[tuple[WindowDetection, Flag]], listed: MeasuredSources
) -> tuple[list[LocatedDetection], list[Measurement]]:
    """Measure detections. One of a listed source has that source's position, which is more precise."""
    regions = list(dict.fromkeys(detection.region for detection, _ in found))
    odds = {region: variability_odds(region) for region in regions if region.source >= 0}
    varying = sorted((one for one in odds if odds[one] > VARYING_LOG_ODDS), key=lambda one: -odds[one])
    lib_x, lib_y = np.reshape([(region.lib_x, region.lib_y) for region in regions], (-1, 2)).T
    beside = varying_neighbours(varying, lib_x, lib_y, [region.source for region in regions])
    around = {region: (near, all_else(region, near)) for region, near in zip(regions, beside, strict=True)}
    # The model also has sources that are too faint for the table.
    errors = {
        row: error
        for row, error in zip(listed.row.tolist(), listed.error[:, 0].tolist(), strict=True)
        if row >= 0
    }
    new = [k for k, (detection, _) in enumerate(found) if detection.region.source not in errors]
    wider = with_rows_at(sky, [found[k][0].region for k in new])
    rows = {k: n for n, k in enumerate(new, len(sky))}
    all_located = []

    def cut(k: int) -> Cutouts:
        detection, flags = found[k]
        region, row = detection.region, rows.get(k, detection.region.source)
        neighbours, others = around[region]
        selected = during(wider, region, *detection.window[:2], [*neighbours, *at_constant_rate(region, 0.0)])
        error = fit_position(selected, row) if k in rows else errors[row]
        all_located.append(locate_detection(selected, row, detection, others, error, flags))
        return cut_out(selected, np.array([row]))

    parts = [
        measure_each([cut(k) for k in range(len(found))[part]]) for part in chunks(len(found), MOST_TARGETS)
    ]
    return all_located, [one for part in parts for one in part]


@dataclass(frozen=True)
class _SubExposureSearch:
    """The search in consecutive sub-exposures of `length` seconds."""

    sky: SteadySky
    settings: Settings
    length: float

    @property
    def count(self) -> int:
        """The number of sub-exposures that have any good time."""
        timeline = self.sky.timeline
        first, last = self.number(timeline.good_times.T + np.array([[1e-3], [-1e-3]]))
        return int(np.sum(last - first + 1) - np.count_nonzero(first[1:] == last[:-1]))

    @property
    def trials(self) -> TransientTrials:
        timeline = self.sky.timeline
        return TransientTrials(
            np.array([self.length]), timeline.seconds, timeline.frame_time, self.sky.area, 0
        )

    def number(self, time: FloatArray) -> IntArray:
        """Return the index of the sub-exposure that holds each time."""
        return np.floor((time - self.sky.timeline.knots[0]) / self.length).astype(int)

    def window(self, number: int) -> Window:
        knots = self.sky.timeline.knots
        start = knots[0] + number * self.length
        return Window(float(start), float(min(start + self.length, knots[-1])), self.length)

    def detections(self, artefacts: Artefacts) -> list[tuple[WindowDetection, Flag]]:
        """Return the detections by sub-exposure and significance, each with its artefact flag or 0."""
        by_start = defaultdict(list)
        for detection in (*self._at_sources(), *self._in_field()):
            by_start[detection.window.start].append(detection)
        found = [
            (detection, Flag(0))
            for detections in by_start.values()
            for detection in self._distinct(detections)
        ]
        for kind, members, lib_x, lib_y, start, stop in artefact_seeds(self.sky, artefacts):
            if one := self._fitted(
                lib_x, lib_y, self.window(int(self.number(np.array((start + stop) / 2)))), members
            ):
                found.append((one, kind))
        return sorted(
            found, key=lambda one: (one[0].window.start, bool(one[1] & NOT_CLEAN), one[0].log_p_value)
        )

    def _log_trials(self, snr_squared: float, psf_area: float) -> float:
        return math.log(PEAK_TRIALS_FACTOR * self.count * (1 + snr_squared * self.sky.area / psf_area))

    def _log_p_threshold(self, snr_squared: float, psf_area: float) -> float:
        """Return the detection threshold as a log p-value, from the settings' sigma or false alarms."""
        if self.settings.sigma is not None:
            return log_tail_of_sigma(self.settings.sigma)
        return math.log(self.settings.false_alarms or 1) - self._log_trials(snr_squared, psf_area)

    def _test(
        self, region: SourceRegion, window: Window, contamination: Contamination | None = None
    ) -> WindowDetection | None:
        test = region.test_excess(window, contamination)
        if test.log_p_value > self._log_p_threshold(test.snr_squared, region.psf_area):
            return None
        return WindowDetection(
            region,
            window,
            test.log_p_value,
            test.log_p_value + self._log_trials(test.snr_squared, region.psf_area),
        )

    def _at_sources(self) -> Iterator[WindowDetection]:
        """Yield the detections of the steady sources. A likelihood ratio picks the windows to test."""
        sources = self.sky.model.sources
        for n in self.sky.sources.tolist():
            region = SourceRegion(self.sky, sources.lib_x[n], sources.lib_y[n], n)
            others = region.others * (self.length * self.sky.timeline.live_fraction)
            numbers, which, counts = np.unique(
                self.number(region.time), return_inverse=True, return_counts=True
            )
            flux = tuned_counts(np.median(others) * region.psf_area if len(others) else 0.0)
            gains = np.bincount(which, np.log1p(flux * region.signal / others), len(numbers))
            gains = gains - np.minimum(flux, counts)
            for number in numbers[
                (gains > -self._log_p_threshold(1, region.psf_area) - LIKELIHOOD_RATIO_MARGIN) & (counts > 1)
            ]:
                if detection := self._test(region, self.window(number)):
                    yield detection

    def _in_field(self) -> Iterator[WindowDetection]:
        """Yield the other detections. A candidate is tested in each sub-exposure that it touches."""
        for lib_x, lib_y, window, _ in screen(
            self.sky, self.trials, self._screen_false_alarms, self.settings.threads
        ):
            for number in np.unique(self.number(np.array(window[:2]))):
                if detection := self._fitted(lib_x, lib_y, self.window(number)):
                    yield detection

    @property
    def _screen_false_alarms(self) -> float:
        """The false alarms allowed to the candidate search: generous, since it counts sliding windows."""
        area = float(np.median(self.sky.field.stamps.r50)) ** 2
        return 10 * math.exp(self._log_p_threshold(1, area) + self._log_trials(1, area))

    def _fitted(
        self, lib_x: float, lib_y: float, window: Window, artefact_events: IntArray | None = None
    ) -> WindowDetection | None:
        """Fit a candidate's position in a fixed window, and test it there."""
        if window.stop <= window.start:
            return None
        lib_x, lib_y, _, margin = fit_candidate(
            self.sky,
            self.trials,
            self._screen_false_alarms,
            lib_x,
            lib_y,
            window,
            artefact_events=artefact_events,
            fixed=True,
        )
        return (
            self._test(SourceRegion(self.sky, lib_x, lib_y, artefact_events=artefact_events), window)
            if margin > -FIT_MARGIN
            else None
        )

    def _distinct(self, detections: list[WindowDetection]) -> list[WindowDetection]:
        """Return one sub-exposure's detections, except duplicates and the light of brighter ones."""
        kept: list[WindowDetection] = []
        emitters: list[tuple[SourceRegion, float]] = []
        sources = self.sky.model.sources
        for detection in sorted(detections, key=lambda detection: detection.log_p_value):
            region, r50 = detection.region, self.sky.field.stamps.r50[detection.region.stamp]
            preferred = (
                one
                for one in (detections if region.source < 0 else ())
                if one.region.source >= 0 or one in kept
            )
            if any(
                math.hypot(one.region.lib_x - region.lib_x, one.region.lib_y - region.lib_y)
                < SAME_SOURCE_RADII * r50
                for one in preferred
            ):
                continue
            near = [(other, counts) for other, counts in emitters if could_contaminate(other, counts, region)]
            passed = self._test(region, detection.window, contamination_from(near)) if near else detection
            if passed:
                kept.append(passed)
                steady = sources.rate[region.source].sum() * region.seconds if region.source >= 0 else 0.0
                if (counts := excess(region, *detection.window[:2], Quiescence(steady, 0.0))) > 1:
                    emitters.append((region, counts))
        return kept
