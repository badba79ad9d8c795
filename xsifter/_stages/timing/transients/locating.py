"""A point source in some times of one data set: what transients and sub-exposures both measure.

The data set is restricted to those times, and the source is a row of its sky. Position, counts and flux then
come from the code that measures every other source.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsifter._common.flags import Flag
from xsifter._common.pointing import GAUSSIAN_95
from xsifter._plumbing.arrays import FloatArray, IntArray, join, select
from xsifter._stages.fitting.point_fit import MAX_MOVE, fit_source, position_error
from xsifter._stages.measuring.apertures import apertures
from xsifter._stages.measuring.cutouts import Cutouts
from xsifter._stages.measuring.flagging import grating_and_motion_flags
from xsifter._stages.measuring.measurement import CONFIDENCE, Measurement, measure_groups
from xsifter._stages.measuring.sources import MeasuredSources
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter._stages.timing.light_curves import Steps
from xsifter._stages.timing.steady.neighbours import VaryingSource
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.steady.windows import SourceRegion
from xsifter._stages.timing.transients.search import SAME_SOURCE_RADII, WindowDetection

FEW_PHOTONS = 10  # below so many net counts, the aperture grows to include each of the source's photons
OWN_PHOTON_PROBABILITY = 0.9  # the probability from which a photon counts as the source's for that
SAME_PLACE_ERRORS = 1.3  # two positions agree within so many of their 95% radii


class TimeSelection(NamedTuple):
    """Some times of a data set near one position: the arguments of `DataSetModel.during`."""

    events: IntArray
    live: float
    flare: FloatArray
    rate: FloatArray

    @classmethod
    def of(cls, region: SourceRegion, times: FloatArray, varying: Sequence[VaryingSource]) -> TimeSelection:
        """Select some ``(start, stop)`` rows near a region, with the `varying` sources as they were."""
        sky, field, curves = region.sky, region.sky.field, region.exposure_curves
        stamps, rate = field.stamps, sky.model.sources.rate.copy()
        reach = stamps.psf.shape[-1] / 2 * stamps.scale[region.stamp] + MAX_MOVE * stamps.r50[region.stamp]
        events = np.concatenate([sky.index.near(region.lib_x, region.lib_y, reach, *span) for span in times])
        for one in varying:
            rate[one.region.source] = one.mean_rate(times) * one.region.spectrum
        fraction = region.fraction(times)
        cell = field.frame.cell_of(np.array(region.lib_x), np.array(region.lib_y))
        flared = np.diff(np.interp(times, curves.knots, curves.flare)).sum() * sky.flare_seconds
        diffuse, flare = sky.model.maps.diffuse[:, *cell], sky.flaring.density[field.exposure.ccd[cell]]
        background = sky.flaring.quiet(diffuse, flare) + flare * flared / (fraction * sky.live_seconds)
        return cls(region.photons_among(events), fraction / region.image_fraction, background - diffuse, rate)

    def applied_to(self, data_set: DataSetModel) -> DataSetModel:
        """Return the data set in these times. Rows that were added to it since have no flux."""
        rate = np.zeros_like(data_set.model.sources.rate)
        rate[: len(self.rate)] = self.rate
        return data_set.during(self.events, self.live, self.flare, rate)


def at_constant_rate(region: SourceRegion, rate: float) -> list[VaryingSource]:
    """Return the model's source in a region, if it has one, at another rate than the model's."""
    return [VaryingSource(region, Steps(np.zeros(0), np.array([rate])))] if region.source >= 0 else []


def with_rows_at(sky: Sky, regions: Sequence[SourceRegion]) -> Sky:
    """Return the sky of one data set with a new row for each of its regions, after all the others."""
    (data_set,) = sky.data_sets
    lib_x, lib_y = np.reshape([(region.lib_x, region.lib_y) for region in regions], (-1, 2)).T
    wider = sky.with_rows(*data_set.to_stack(lib_x, lib_y), keep=np.ones(len(sky), bool))
    # A region just outside the exposed area has the nearest stamp, where a new row would have none.
    stamp = np.array([region.stamp for region in regions], int)
    wider.data_sets[0].model.sources.stamp[len(sky) :] = stamp
    wider.places.r50[len(sky) :] = data_set.field.stamps.r50[stamp] * data_set.pixel
    return wider


def during(
    sky: Sky, region: SourceRegion, start: float, stop: float, varying: Sequence[VaryingSource]
) -> Sky:
    """Return the sky of one data set between two times. It holds near the region."""
    selection = TimeSelection.of(region, np.array([[start, region.last_time(stop)]]), varying)
    return sky.only(selection.applied_to(sky.data_sets[0]))


def fit_position(sky: Sky, row: int) -> float:
    """Fit a row's position and rates in place, and return the position's 95% radius in the stack's pixels."""
    fit_source(sky, row)
    return position_error(sky, row)[0]


class LocatedDetection(NamedTuple):
    """A detection with its position and its aperture. Lengths are in the stack's working pixels."""

    data_set: int
    lib_x: float
    lib_y: float
    error: float
    """The position's 95% radius, from counting statistics alone."""
    r50: float
    start: float
    stop: float
    log_p_value: float
    log_false_alarms: float
    flags: int
    aperture: float
    """The PSF's 90% radius, or out to a faint source's farthest photon."""
    observed: int
    expected: float
    """The counts that all else would give in the aperture."""


def locate_detection(
    sky: Sky, row: int, detection: WindowDetection, others: FloatArray, error: float, flags: Flag
) -> LocatedDetection:
    """Return a row of the sky as located in the detection's window, to which the sky is restricted.

    `others` is the density of all else at each photon of the detection's region. `data_set` is left at 0.
    """
    (data_set,), region, (start, stop, _) = sky.data_sets, detection.region, detection.window
    inside, stamps = region.inside(start, stop), data_set.field.stamps
    seconds = region.seconds * region.fraction(np.array([[start, stop]]))
    contrast = region.signal[inside] / (others[inside] * seconds)
    counts, distance = region.fit_counts(contrast), np.hypot(region.lib_dx, region.lib_dy)[inside]
    radius, r50 = min(float(stamps.r90[region.stamp]), region.radius), float(stamps.r50[region.stamp])
    if counts < FEW_PHOTONS:
        own = counts * contrast / (1 + counts * contrast) > OWN_PHOTON_PROBABILITY
        radius = max(radius, 1.01 * float(distance[own].max(initial=0)))
    centre = np.array([region.lib_x]), np.array([region.lib_y])
    in_aperture = apertures(data_set, *centre, np.array([[radius]]), np.array([r50 / 2]), np.array([row]))
    expected = in_aperture[0, 1, 0]
    return LocatedDetection(
        data_set=0,
        lib_x=float(sky.places.lib_x[row]),
        lib_y=float(sky.places.lib_y[row]),
        error=error,
        r50=r50 * data_set.pixel,
        start=start,
        stop=stop,
        log_p_value=detection.log_p_value,
        log_false_alarms=detection.log_false_alarms,
        flags=int(flags),
        aperture=radius * data_set.pixel,
        observed=int(np.count_nonzero(distance <= radius)),
        expected=float(expected),
    )


def measure_each(cutouts: Sequence[Cutouts]) -> list[Measurement]:
    """Measure cut-outs of one target each. The fields of each measurement are single values."""
    if not cutouts:
        return []
    group = np.repeat(np.arange(len(cutouts)), [len(one.target) for one in cutouts])
    measured = measure_groups(join(cutouts), group, len(cutouts), CONFIDENCE)
    return [select(measured, n) for n in range(len(cutouts))]


def with_chain_flags(
    steady: SteadySky,
    data_set: DataSetModel,
    all_located: Sequence[LocatedDetection],
    listed: MeasuredSources,
) -> list[LocatedDetection]:
    """Flag the detections that are part of a grating's arm or of a moving body's path."""
    # A faint moving body may be traced from its steady sources where its detections are too few.
    moving = listed.flags & Flag.MOVING > 0
    rows = [(one.lib_x, one.lib_y, one.start, one.stop) for one in all_located]
    rows += [(x, y, -np.inf, np.inf) for x, y in zip(listed.lib_x[moving], listed.lib_y[moving], strict=True)]
    places, times = np.hsplit(np.reshape(rows, (-1, 4)), 2)
    flags = grating_and_motion_flags(
        steady.field,
        steady.model,
        *data_set.from_stack(*places.T),
        times=times,
        usable=steady.usable,
        index=steady.index,
    )
    return [
        one._replace(flags=one.flags | more) for one, more in zip(all_located, flags.tolist(), strict=False)
    ]


def counterparts(sky: Sky, listed: MeasuredSources, all_located: Sequence[LocatedDetection]) -> IntArray:
    """Return the listed source that lies at each detection within the errors, or -1."""
    rows, shift_errors = np.full(len(all_located), -1), [data_set.shift_error for data_set in sky.data_sets]
    floor = max(data_set.field.observation.camera.astrometric_floor for data_set in sky.data_sets)
    systematic = np.hypot(floor / sky.frame.arcsec, np.linalg.norm(listed.share * shift_errors, axis=1))
    errors = np.nan_to_num(np.hypot(listed.error[:, 0], GAUSSIAN_95 * systematic))
    for n, one in enumerate(all_located):
        distance = np.hypot(listed.lib_x - one.lib_x, listed.lib_y - one.lib_y)
        reach = SAME_PLACE_ERRORS * np.hypot(np.minimum(errors, one.r50), one.error)
        near = distance < np.maximum(reach, SAME_SOURCE_RADII * one.r50)
        if near.any():
            rows[n] = np.argmin(np.where(near, distance, np.inf))
    return rows
