"""The extraction of each source's photons and exposure from a visit, as an event list for each camera."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xsifter._common.clock import clock_of
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.threads import each_row
from xsifter._stages.layout.field import Field
from xsifter._stages.measuring.sources import MeasuredSources
from xsifter._stages.modelling.sky import Sky
from xsifter._stages.reading.observation import Visit
from xsifter._stages.timing.light_curves import (
    FULL_LEVEL,
    NO_CHANGE,
    TICK,
    SourceEventList,
    TimeDistribution,
    VisitTiming,
)
from xsifter._stages.timing.steady.exposure import ExposureCurves
from xsifter._stages.timing.steady.neighbours import VaryingSource, rate_factor, varying_neighbours
from xsifter._stages.timing.steady.sky import CameraPlace, SteadyDataSet, SteadySky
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

Extracted = tuple[int, dict[SourceEventList, CameraPlace], float]


def extract_event_lists(
    stack: Sky, visit: int, listed: MeasuredSources, threads: int | None = 1
) -> Iterator[Extracted]:
    """Yield the index, event lists with their places, and log odds of variability of a visit's sources.

    Only the good times and the events of the summed image are used.
    """
    numbers = np.flatnonzero(stack.visit_numbers() == visit)
    covered = listed.share[:, numbers] > 0
    if not len(rows := np.flatnonzero(covered.any(axis=1))):
        return
    sky, sources = SteadySky([stack.data_sets[n] for n in numbers]), listed.row[rows].tolist()
    extractors = [_Extractor(one, stack.visits[visit]) for one in sky.data_sets]
    lib_x, lib_y = sky.lead.positions_of(listed.row[rows], listed.lib_x[rows], listed.lib_y[rows])
    rate = listed.measurement.counts.best / listed.measurement.seconds
    ra, dec = stack.frame.pointing.sky_to_world(*stack.frame.to_sky(listed.lib_x, listed.lib_y))
    varying: dict[int, SourceRegion] = {}

    def extract(k: int, neighbours: Sequence[VaryingSource] = ()) -> Extracted:
        row, region = int(rows[k]), SourceRegion(sky, lib_x[k], lib_y[k], sources[k])
        log_odds, event_lists = variability_odds(region, neighbours), {}
        if log_odds > VARYING_LOG_ODDS and sources[k] >= 0:
            varying[k] = region
        if extended := listed.extended[row] >= 0:
            radius = math.hypot(listed.extent[row, 0] / sky.lead.pixel, region.r50)
            region = SourceRegion(sky, lib_x[k], lib_y[k], radius=radius)
        for n, place in enumerate(region.places):
            if covered[row, place.number]:
                # A stack's model gives a steady source one flux in all visits, so its rate is fitted again.
                weighted = (
                    _extended(region, n, rate[row])
                    if extended
                    else _point(region, n, len(stack.data_sets) > 1)
                )
                one = extractors[place.number].event_list(region, weighted, neighbours, ra[row], dec[row])
                event_lists[one] = place
        return row, event_lists, log_odds

    # The first pass shows which sources vary, and those that their light reaches are then done again.
    found = each_row(extract, range(len(rows)), sky.threads(threads))
    clearest = [varying[k] for k in sorted(varying, key=lambda k: (-found[k][2], k))]
    for k, neighbours in enumerate(varying_neighbours(clearest, lib_x, lib_y, sources)):
        yield extract(k, neighbours) if neighbours else found[k]


class _Weighted(NamedTuple):
    """A source's photons in one camera: a `weight` for each of its region's, which is 0 for those left out.

    The other fields are as in `SourceEventList`.
    """

    weight: FloatArray
    curves: ExposureCurves
    exposure: float
    response: float
    background: float


def _point(region: SourceRegion, n: int, refit: bool) -> _Weighted:
    """Weight a point source's photons at its place `n`, each by the source's part of the density there."""
    sky, number = region.sky, region.places[n].number
    here, rates = region.data_set == number, region.model_rate
    own = np.minimum(rates[region.channel] * region.psf * sky.live_seconds / region.steady, 1 - 1e-6)
    contrast, rate = (
        region.ratio / (1 - own),
        float(rates.sum()),
    )  # a source of one count, relative to all else
    if refit:
        rate = region.fit_counts(contrast * (sky.live_seconds / region.seconds)) / region.seconds
        rates, own = rate * region.spectrum, 1 - 1 / (1 + rate * sky.live_seconds * contrast)
    counts = max(rate * sky.live_seconds, MIN_WEIGHTING_COUNTS)
    weight = counts * contrast / (counts * contrast + 1) * here
    weight[weight < MIN_RELATIVE_WEIGHT * weight.max(initial=0)] = 0
    exposure = _exposure(region, n, weight)
    if counts > MIN_WEIGHTING_COUNTS and weight @ own > 0:
        response = weight @ own / rates[sky.of_channel == number].sum()
    else:
        typical = np.average(weight, weights=contrast * (1 - own) * (weight > 0)) if weight.any() else 1
        response = ENCLOSED * exposure * typical
    return _Weighted(weight, region.curves[n], exposure, float(response), float(weight @ (1 - own)))


def _extended(region: SourceRegion, n: int, rate: float) -> _Weighted:
    """Weight an extended source's photons at its place `n` equally. The region has its half-light radius."""
    number, data_set, *_ = region.places[n]
    here, field = region.data_set == number, data_set.field
    events, exposure = region.sky.event[region.events[here]], _exposure(region, n, here.astype(float))
    purity = float(np.clip(rate * exposure / 2 / max(len(events), 1), 1e-3, 1))
    curves = data_set.timeline.exposure_curves(field.lib_x[events], field.lib_y[events], np.ones(len(events)))
    response = purity**2 * len(events) / rate if rate > 0 and len(events) else purity * exposure / 2
    return _Weighted(purity * here, curves, exposure, response, len(events) * purity * (1 - purity))


def _exposure(region: SourceRegion, n: int, weight: FloatArray) -> float:
    """Return the weighted mean of the exposure map at the photons of place `n`, or else at its centre."""
    field, events = region.places[n].data_set.field, region.sky.event[region.events[weight > 0]]
    if not len(events):
        return max(float(field.exposure.seconds[region.places[n].cell]), 1e-3)
    seconds = field.exposure.seconds[field.frame.cell_of(field.lib_x[events], field.lib_y[events])]
    return max(float(weight[weight > 0] @ seconds / weight.sum()), 1e-3)


class _Extractor:
    """Makes the event lists of the sources in one data set."""

    def __init__(self, data_set: SteadyDataSet, visit: Visit) -> None:
        self.events, self.visit, knots = (
            data_set.field.events,
            _describe(data_set, visit),
            data_set.timeline.knots,
        )
        edges = np.searchsorted(knots, data_set.timeline.good_times.ravel())
        steps = np.arange(len(knots)), np.union1d(np.r_[: len(knots) : COARSE_STEPS, len(knots) - 1], edges)
        self.fine, self.coarse = ((index, knots[index], 1 / np.diff(knots[index])) for index in steps)

    def event_list(
        self,
        region: SourceRegion,
        weighted: _Weighted,
        neighbours: Sequence[VaryingSource],
        ra: float,
        dec: float,
    ) -> SourceEventList:
        """Return the event list of a region's `weighted` photons, with the changes of its neighbours."""
        weight, curves = weighted[:2]
        events, total = region.sky.event[region.events[weight > 0]], float(weight.sum())
        flare_share = float(weight @ (region.flared / region.steady)) / max(total, 1e-300)
        return SourceEventList(
            self.visit,
            self.events.time[events],
            self.events.energy[events].astype(np.float32),
            weight[weight > 0],
            *self._exposure_intervals(curves, total),
            *weighted[2:],
            flare_share if flare_share > 1e-4 else 0.0,
            float(curves.bound.share[-1] - 1),
            rate_factor(region, neighbours, weight) if neighbours else NO_CHANGE,
            float(ra),
            float(dec),
        )

    def _exposure_intervals(self, curves: ExposureCurves, counts: float) -> tuple[FloatArray, IntArray]:
        """Return the lengths and levels of the intervals in which the exposure rate is nearly constant."""
        index, knots, per_second = self.fine if counts >= BRIGHT_COUNTS else self.coarse
        live = curves.live.share[index]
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


def _describe(sky: SteadyDataSet, visit: Visit) -> VisitTiming:
    """Return the timing information that the sources of one data set share."""
    field, knots = sky.field, sky.timeline.knots
    given = field.observation.header
    header: dict[str, str | float] = {card: str(given.get(card, "")) for card in VisitTiming.CARDS[:4]}
    header |= clock_of(given)
    header["MJDREFI"], header["MJDREFF"] = divmod(float(header.pop("MJDREF")), 1)
    edges, height = sky.flaring.edges, sky.flaring.height
    changes = np.r_[True, height[1:] != height[:-1], True]
    flared = np.r_[0, np.cumsum(np.diff(edges) * height)][changes]
    flares = TimeDistribution(edges[changes], flared / max(flared[-1], 1e-300))
    diffuse = sky.model.maps.diffuse[field.channel, *field.frame.cell_of(field.lib_x, field.lib_y)]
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
        visit,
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
