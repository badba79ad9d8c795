"""The extraction of each source's photons and exposure from a visit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from xsifter._common.clock import clock_of
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.threads import each_row
from xsifter._stages.layout.field import Field
from xsifter._stages.measuring.sources import MeasuredSources
from xsifter._stages.modelling.sky import Sky
from xsifter._stages.timing.light_curves import (
    FULL_LEVEL,
    TICK,
    SourceEventList,
    TimeDistribution,
    VisitTiming,
)
from xsifter._stages.timing.steady.exposure import ExposureCurves
from xsifter._stages.timing.steady.neighbours import VaryingSource, rate_factor, varying_neighbours
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.steady.windows import SourceRegion
from xsifter._stages.timing.variability.probability import VARYING_LOG_ODDS, variability_odds

# A source with fewer counts in a visit has its photons weighted as if it had these.
MIN_WEIGHTING_COUNTS = 3.0
# Photons below this fraction of the highest weight are dropped: they are many, and add almost nothing.
MIN_RELATIVE_WEIGHT = 0.05
# Rough fraction of a source's photons in its region; used only if it has too few to measure that.
ENCLOSED = 0.9
# The exposure is stored only as finely as N photons can resolve it: rounding it to 2 √N levels adds a Fourier
# power of 0.005.
BRIGHT_COUNTS = 300  # weighted counts from which the exposure is stored at every step of the timeline
COARSE_STEPS = 4  # so many steps are merged for fainter sources
QUANTILES = 65  # that describe the background's spectrum


def extract_event_lists(
    stack: Sky, number: int, listed: MeasuredSources, threads: int | None = 1
) -> Iterator[tuple[int, SourceEventList, float]]:
    """Yield the index, event list and log odds of variability of each listed source in a data set.

    Only the good times and the events of the summed image are used.
    """
    data_set, rows = stack.data_sets[number], np.flatnonzero(listed.share[:, number] > 0)
    if not len(rows):
        return
    sky = SteadySky(data_set.field, data_set.model, data_set.field.kept, data_set.field.cut)
    extractor, sources = _Extractor(sky), listed.row[rows].tolist()
    lib_x, lib_y = data_set.from_stack(listed.lib_x[rows], listed.lib_y[rows])
    rate = listed.measurement.counts.best / listed.measurement.seconds
    varying: dict[int, SourceRegion] = {}

    def extract(k: int, neighbours: Sequence[VaryingSource] = ()) -> tuple[int, SourceEventList, float]:
        row, region = int(rows[k]), SourceRegion(sky, lib_x[k], lib_y[k], sources[k])
        if listed.extended[row] >= 0:
            event_list = extractor.extended(
                region, listed.extent[row, 0] / data_set.pixel, rate[row], neighbours
            )
        else:  # A stack's model gives a steady source one flux in all visits, so its rate is fitted again.
            event_list = extractor.point(region, len(stack.data_sets) > 1, neighbours)
        log_odds = variability_odds(region, neighbours)
        if log_odds > VARYING_LOG_ODDS and sources[k] >= 0:
            varying[k] = region
        return row, event_list, log_odds

    # The first pass shows which sources vary, and those that their light reaches are then done again.
    found = each_row(extract, range(len(rows)), sky.threads(threads))
    clearest = [varying[k] for k in sorted(varying, key=lambda k: (-found[k][2], k))]
    for k, neighbours in enumerate(varying_neighbours(clearest, lib_x, lib_y, sources)):
        yield extract(k, neighbours) if neighbours else found[k]


class _Extractor:
    """Makes the event lists of the sources in one visit."""

    def __init__(self, sky: SteadySky) -> None:
        self.sky, self.visit = sky, _describe_visit(sky)
        knots = sky.timeline.knots
        edges = np.searchsorted(knots, sky.timeline.good_times.ravel())
        steps = np.arange(len(knots)), np.union1d(np.r_[: len(knots) : COARSE_STEPS, len(knots) - 1], edges)
        self.fine, self.coarse = ((index, knots[index], 1 / np.diff(knots[index])) for index in steps)

    def point(
        self, region: SourceRegion, refit: bool, neighbours: Sequence[VaryingSource]
    ) -> SourceEventList:
        """Return a point source's event list. A photon's weight is the source's part of the density there."""
        sky = self.sky
        rates = (
            sky.model.sources.rate[region.source] if region.source >= 0 else np.zeros(len(region.spectrum))
        )
        rate = float(rates.sum())
        own = np.minimum(rates[region.channel] * region.psf * sky.live_seconds / region.steady, 1 - 1e-6)
        contrast = region.ratio / (1 - own)  # a source of one count, relative to everything else
        if refit:
            rate = region.fit_counts(contrast * (sky.live_seconds / region.seconds)) / region.seconds
            own = 1 - 1 / (1 + rate * sky.live_seconds * contrast)
        counts = max(rate * sky.live_seconds, MIN_WEIGHTING_COUNTS)
        weight = counts * contrast / (counts * contrast + 1)
        kept = weight >= MIN_RELATIVE_WEIGHT * weight.max(initial=0)
        events, weight, own = region.events[kept], weight[kept], own[kept]
        exposure = self._exposure(region, events, weight)
        if counts > MIN_WEIGHTING_COUNTS and weight @ own > 0:
            response = float(weight @ own) / rate
        else:
            response = (
                ENCLOSED
                * exposure
                * (np.average(weight, weights=contrast[kept] * (1 - own)) if kept.any() else 1)
            )
        event_list = self._event_list(
            events, weight, region.exposure_curves, exposure, response, float(weight @ (1 - own))
        )
        return _beside(event_list, neighbours, region, events)

    def extended(
        self, region: SourceRegion, extent: float, rate: float, neighbours: Sequence[VaryingSource]
    ) -> SourceEventList:
        """Return an extended source's event list: equally weighted photons in its half-light radius."""
        sky, field = self.sky, self.sky.field
        radius = math.hypot(extent, field.stamps.r50[region.stamp])
        region = SourceRegion(sky, region.lib_x, region.lib_y, radius=radius)
        events = region.events
        exposure = self._exposure(region, events, np.ones(len(events)))
        purity = float(np.clip(rate * exposure / 2 / max(len(events), 1), 1e-3, 1))
        weight = np.full(len(events), purity)
        exposure_curves = sky.timeline.exposure_curves(field.lib_x[events], field.lib_y[events], weight)
        response = purity**2 * len(events) / rate if rate > 0 and len(events) else purity * exposure / 2
        event_list = self._event_list(
            events, weight, exposure_curves, exposure, response, len(events) * purity * (1 - purity)
        )
        return _beside(event_list, neighbours, region, events)

    def _exposure(self, region: SourceRegion, events: IntArray, weight: FloatArray) -> float:
        """Return the weighted mean of the exposure map at the events, or its value at the centre if none."""
        field = self.sky.field
        if not len(events):
            return max(
                float(
                    field.exposure.seconds[
                        field.frame.cell_of(np.array(region.lib_x), np.array(region.lib_y))
                    ]
                ),
                1e-3,
            )
        seconds = field.exposure.seconds[field.frame.cell_of(field.lib_x[events], field.lib_y[events])]
        return max(float(weight @ seconds / weight.sum()), 1e-3)

    def _event_list(
        self,
        events: IntArray,
        weight: FloatArray,
        exposure_curves: ExposureCurves,
        exposure: float,
        response: float,
        others: float,
    ) -> SourceEventList:
        sky, total, flare_share = self.sky, float(weight.sum()), 0.0
        if sky.flare_seconds > 0 and total > 0:
            flared = sky.flare_density[events] * sky.flare_seconds
            flare_share = float(weight @ (flared / (flared + sky.density[events] * sky.live_seconds))) / total
        return SourceEventList(
            self.visit,
            sky.time[events],
            sky.field.events.energy[events].astype(np.float32),
            weight,
            *self._exposure_intervals(exposure_curves, total),
            exposure,
            float(response),
            others,
            flare_share if flare_share > 1e-4 else 0.0,
            float(exposure_curves.bound[-1] - 1),
        )

    def _exposure_intervals(
        self, exposure_curves: ExposureCurves, counts: float
    ) -> tuple[FloatArray, IntArray]:
        """Return the lengths and levels of the intervals in which the exposure rate is nearly constant."""
        index, knots, per_second = self.fine if counts >= BRIGHT_COUNTS else self.coarse
        live = exposure_curves.live[index]
        rate = (live[1:] - live[:-1]) * per_second
        top = rate.max()
        step = np.ceil(rate * (min(2 * math.sqrt(counts) + 4, FULL_LEVEL) // 1 * (1 - 1e-3) / top))
        changes = np.ones(len(knots), bool)
        changes[1:-1] = step[1:] != step[:-1]
        seconds = np.diff(knots[changes])
        level = np.diff(live[changes]) / seconds * (FULL_LEVEL / top)
        level = np.maximum(np.rint(level), level > 0).astype(np.uint8)
        ticks = np.diff(np.rint((knots[changes] - knots[0]) / TICK))
        return (ticks[ticks > 0] * TICK).astype(np.float32), level[ticks > 0]


def _beside(
    event_list: SourceEventList, neighbours: Sequence[VaryingSource], region: SourceRegion, events: IntArray
) -> SourceEventList:
    """Return the event list of these of a region's `events`, with the changes of its neighbours."""
    if not neighbours:
        return event_list
    weights = np.zeros(len(region.events))
    weights[np.searchsorted(region.events, events)] = event_list.weight
    return replace(event_list, neighbours=rate_factor(region, neighbours, weights))


def _describe_visit(sky: SteadySky) -> VisitTiming:
    """Return the timing information that the visit's sources share."""
    field, knots = sky.field, sky.timeline.knots
    given = field.observation.header
    header: dict[str, str | float] = {card: str(given.get(card, "")) for card in VisitTiming.CARDS[:4]}
    header |= clock_of(given)
    header["MJDREFI"], header["MJDREFF"] = divmod(float(header.pop("MJDREF")), 1)
    edges, height = sky.flaring.edges, sky.flaring.height
    changes = np.r_[True, height[1:] != height[:-1], True]
    flared = np.r_[0, np.cumsum(np.diff(edges) * height)][changes]
    flares = TimeDistribution(edges[changes], flared / max(flared[-1], 1e-300))
    diffuse = sky.model.maps.diffuse[sky.channel, *field.frame.cell_of(field.lib_x, field.lib_y)]
    blank = sky.usable & (sky.density <= 1.5 * diffuse)
    energies = field.events.energy[blank][:: blank.sum() // 20_000 + 1] if blank.any() else field.edges
    quantiles = np.interp(
        np.linspace(0, len(energies) - 1, QUANTILES), range(len(energies)), np.sort(energies)
    )
    frames = _frame_timing(field, sky.timeline.frame_time)
    return VisitTiming(
        header,
        float(knots[0]),
        float(knots[-1]),
        *frames,
        flares,
        field.edges,
        quantiles,
        field.observation.dither,
        field.observation.camera.orbit_radius,
    )


def _frame_timing(field: Field, nominal: float) -> tuple[float, float]:
    """Return the true spacing of the frames, which barycentring stretches, and the time of one frame."""
    events = field.events
    if not len(events):
        return nominal, 0.0
    time = events.time[events.ccd == np.bincount(events.ccd).argmax()]
    frames = np.rint(np.diff(time) / nominal).sum()
    spacing = (time[-1] - time[0]) / frames if frames > 0 else nominal
    return float(spacing if abs(spacing / nominal - 1) < 2e-4 else nominal), float(time[0])
