"""The table of `xsifter.limit`: the whole measurement of given targets, in all data sets and in each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xsifter._common.columns import LIMIT_COLUMNS, REGION_COLUMNS, VISIT_COLUMNS, build_table
from xsifter._common.flags import Flag
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray, join, select
from xsifter._plumbing.errors import first_few
from xsifter._stages.layout.stamps import stamp_at
from xsifter._stages.measuring.apertures import apertures
from xsifter._stages.measuring.catalogue import measured_columns
from xsifter._stages.measuring.chosen_times import in_times
from xsifter._stages.measuring.cutouts import totals
from xsifter._stages.measuring.forced import (
    Forced,
    ListedSky,
    Positions,
    in_selection,
    in_visit,
    nearest,
    remeasured,
    same_source_radius,
    without_it,
)
from xsifter._stages.measuring.region_cutouts import cut_out_regions, measure_regions, point_sources
from xsifter._stages.measuring.sources import MeasuredSources
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter._stages.reading.observation import instruments
from xsifter._stages.reading.targets import TargetRegions

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._common.pointing import Pointing

JOINT_LABEL = "all"
POSITION_ERRORS = 1.5  # in 95% radii: a position within so many of a source's is that source too
SAME_POSITION = 0.1  # working pixels: a source's own position, as rounded in a list
NEIGHBOUR_RADII = 3.0  # in `same_source_radius`: a source within so many of a position is its neighbour
# The usual apertures of point sources have a radius of up to so many arcseconds, or 90% radii of the PSF.
APERTURE_ARCSEC, APERTURE_RADII = 10.5, 1.5


class PlacedTargets(NamedTuple):
    """Targets on the fitted sky. A region's position is its centre."""

    ra: FloatArray
    dec: FloatArray
    x: FloatArray
    y: FloatArray
    lib_x: FloatArray
    lib_y: FloatArray
    source: IntArray
    """The listed source that each target is, or -1."""
    neighbour: IntArray
    """Else the one that it lies beside, or -1."""
    regions: TargetRegions | None


class _Rows(NamedTuple):
    """Targets in all data sets, or in one."""

    forced: Forced
    counts: FloatArray
    """``COUNTS`` and ``BKG_COUNTS``."""


def placed(
    found: ListedSky, targets: tuple[FloatArray, FloatArray] | TargetRegions, pointing: Pointing
) -> tuple[PlacedTargets, list[str]]:
    """Place positions ``(ra, dec)``, or regions in the sky pixels of `pointing`. Return warnings too."""
    regions = targets if isinstance(targets, TargetRegions) else None
    if isinstance(targets, TargetRegions):
        x, y = np.transpose([(shape.x.mean(), shape.y.mean()) for shape in targets.shapes])
        ra, dec = pointing.sky_to_world(x, y)
    else:
        (ra, dec), (x, y) = targets, pointing.world_to_sky(*targets)
    lib_x, lib_y = np.nan_to_num(found.sky.frame.from_sky(x, y), nan=-1e6).clip(-1e6, 1e6)
    if regions is None:
        (source, neighbour), notes = _listed_at(found.sky, found.listed, lib_x, lib_y), list[str]()
    else:
        (source, notes), neighbour = _encircled(found, regions, lib_x, lib_y), np.full(len(x), -1)
    return PlacedTargets(ra, dec, x, y, lib_x, lib_y, source, neighbour, regions), notes


def limit_table(
    found: ListedSky,
    targets: PlacedTargets,
    times: FloatArray | None,
    usable: Sequence[BoolArray],
    *,
    pointing: Pointing,
    pointing_error: float,
    confidence: float,
    threads: int | None,
) -> tuple[Table, list[str]]:
    """Return a row for each target, observed or not, and warnings. In a stack, each visit's follows it.

    `times` and `usable` are as for `in_times`. `pointing_error` is in arcseconds along each axis.
    """
    is_free, regions, notes = targets.source < 0, targets.regions, list[str]()
    free = targets.lib_x[is_free], targets.lib_y[is_free]
    if times is not None:
        found = in_times(found, usable, times, *(free if regions is None else np.zeros((2, 0))))
    listed = _of_sources(found, targets.source[~is_free], times is None, confidence, threads)
    if regions is None:
        others = _of_positions(found, *free, pointing_error, confidence, threads)
    else:
        shapes = [shape for shape, own in zip(regions.shapes, is_free, strict=True) if own]
        others, notes = _of_regions(found, regions._replace(shapes=shapes), confidence)
    order = np.argsort(np.argsort(is_free, kind="stable"))  # from the sources and then the rest, to the given
    measured = [select(join(both), order) for both in zip(listed, others, strict=True)]
    return _table(found, targets, measured, pointing), notes


def _of_sources(
    found: ListedSky, sources: IntArray, all_times: bool, confidence: float, threads: int | None
) -> list[_Rows]:
    """Measure listed sources in all data sets and, in a stack, in each visit."""
    sky, on, extended = found.sky, select(found.listed, sources), found.extended
    if all_times:
        forced = [Forced(remeasured(sky, on, extended, confidence, threads), on.sigma[:, 0], on.flags)]
    else:
        own = in_selection(sky, on, extended, confidence, threads)
        forced = [own._replace(flags=own.flags | on.flags & ~int(Flag.PILED_UP | Flag.EDGE))]
    forced += [in_visit(sky, n, on, extended, confidence, threads) for n in range(len(_visit_rows(sky)))]
    circles = np.zeros((len(sky.data_sets), len(sources), 2))
    for index in np.unique(on.extended):
        k = on.extended == index
        for data_set in sky.data_sets if index < 0 else without_it(sky, extended[index]):
            then = data_set.to_stack(*data_set.positions_of(on.row[k], on.lib_x[k], on.lib_y[k]))
            circles[sky.number_of(data_set), k] = _circles(data_set, *then, on.row[k])
    return _with_counts(sky, forced, circles)


def _of_positions(
    found: ListedSky,
    lib_x: FloatArray,
    lib_y: FloatArray,
    blur: float,
    confidence: float,
    threads: int | None,
) -> list[_Rows]:
    """The same for positions that are no listed source."""
    free, in_extended = Positions.added_to(found.sky, lib_x, lib_y), np.zeros(len(lib_x), bool)
    skies = [
        free.sky,
        *(free.sky.only(*(free.sky.data_sets[n] for n in own)) for own in _visit_rows(free.sky)),
    ]
    forced = [free.measure(sky, confidence, blur, threads) for sky in skies]
    for fit in (one.fit for one in found.extended):
        in_extended |= np.hypot(lib_x - fit.lib_x, lib_y - fit.lib_y) < 2 * fit.template.radius
    for own in forced:
        own.flags[in_extended & np.isfinite(own.measurement.seconds)] |= Flag.EXTENDED
    return _with_counts(
        free.sky, forced, np.array([_circles(one, lib_x, lib_y, free.skip) for one in free.sky.data_sets])
    )


def _of_regions(found: ListedSky, regions: TargetRegions, confidence: float) -> tuple[list[_Rows], list[str]]:
    """The same for regions, with warnings."""
    (parts, notes), size = cut_out_regions(found, regions), len(regions.shapes)
    chosen = [parts, *(select(parts, np.isin(parts.cutouts.data_set, own)) for own in _visit_rows(found.sky))]
    counts = (totals(own.cutouts.target, own.counts, size) for own in chosen)
    return [_Rows(measure_regions(own, size, confidence), next(counts)) for own in chosen], notes


def _visit_rows(sky: Sky) -> list[IntArray]:
    """Return the data sets of each visit that gets rows of its own."""
    numbers, count = sky.visit_numbers(), len(sky.visits)
    return [np.flatnonzero(numbers == n) for n in range(count) if count > 1]


def _with_counts(sky: Sky, forced: Sequence[Forced], circles: FloatArray) -> list[_Rows]:
    """Add the sums of the data sets' `_circles`: over the visits that saw each target, and over each."""
    seen = np.isfinite([own.measurement.seconds for own in forced[1:] or forced])
    circles = circles * seen[sky.visit_numbers(), :, None]
    sums = [circles.sum(axis=0), *(circles[own].sum(axis=0) for own in _visit_rows(sky))]
    return [_Rows(*own) for own in zip(forced, sums, strict=True)]


def _table(found: ListedSky, targets: PlacedTargets, measured: Sequence[_Rows], pointing: Pointing) -> Table:
    (sky, listed, _), (ra, dec, x, y, lib_x, lib_y, source, neighbour, regions) = found, targets
    named = np.maximum(source, neighbour)
    named_x, named_y = (np.r_[values, np.nan][named] for values in (listed.lib_x, listed.lib_y))
    named_ra, named_dec = pointing.sky_to_world(*sky.frame.to_sky(named_x, named_y))
    columns = dict(LIMIT_COLUMNS)
    place: dict[str, Any] = {
        "RA": ra,
        "DEC": dec,
        "X": x,
        "Y": y,
        "COMPONENT": (source + 1).astype(np.int32),
        "NEIGHBOUR": (neighbour + 1).astype(np.int32),
        "SOURCE_RA": named_ra,
        "SOURCE_DEC": named_dec,
        "SOURCE_SEP": np.hypot(named_x - lib_x, named_y - lib_y) * sky.frame.arcsec,
    }
    if regions is not None:
        points = select(listed, point_sources(found, regions))
        at = sky.frame.to_sky(points.lib_x, points.lib_y)
        columns |= REGION_COLUMNS
        place["REGION_AREA"] = [len(one.x) * one.area * pointing.pixel_size**2 for one in regions.shapes]
        place["POINT_SOURCES"] = [one.region.contains(*at).sum() for one in regions.shapes] * (source < 0)

    pointings = [data_set.field.frame.pointing for data_set in sky.data_sets]
    off_axis, rows = [one.off_axis(*one.world_to_sky(ra, dec)) for one in pointings], []
    groups = [np.arange(len(sky.data_sets)), *_visit_rows(sky)]
    for (forced, circle), members in zip(measured, groups, strict=True):
        angle = np.array(off_axis)[members].min(axis=0)
        covered = np.isfinite(forced.measurement.seconds)
        counts, background = np.where(covered[:, None], circle, np.nan).T
        own = {"COVERED": covered, "SIGMA": forced.sigma, "FLAGS": forced.flags.astype(np.int32)}
        own |= {"OFF_AXIS": angle, "COUNTS": counts, "BKG_COUNTS": background}
        rows.append(place | measured_columns(forced.measurement) | own)
    stacked = {name: np.stack([values[name] for values in rows], axis=1) for name in columns}
    joined = {name: values.reshape(-1, *values.shape[2:]) for name, values in stacked.items()}
    if len(rows) == 1:
        return build_table(columns, joined)
    cameras = [instruments(sky.data_sets[n].field.observation for n in members) for members in groups]
    labels = {"OBS_ID": [JOINT_LABEL, *(visit.label for visit in sky.visits)], "INSTRUME": cameras}
    joined |= {name: np.tile(values, len(ra)) for name, values in labels.items()}
    return build_table({name: VISIT_COLUMNS[name] for name in labels} | columns, joined)


def _encircled(
    found: ListedSky, regions: TargetRegions, lib_x: FloatArray, lib_y: FloatArray
) -> tuple[IntArray, list[str]]:
    """Return for each region the listed point source whose aperture it is, or -1; and warnings.

    An aperture is small, and the brightest listed source in it is a point near its centre.
    """
    (sky, listed, _), points, r90 = found, point_sources(found, regions), np.zeros(len(lib_x))
    for one in sky.data_sets:
        stamp = stamp_at(one.field.stamps, *one.from_stack(lib_x, lib_y))
        r90 = np.maximum(r90, one.field.stamps.r90[stamp] * one.pixel * (stamp >= 0))
    at, counts = sky.frame.to_sky(listed.lib_x, listed.lib_y), np.nan_to_num(listed.measurement.counts.best)
    source, narrow = np.full(len(lib_x), -1), []
    for n, shape in enumerate(regions.shapes):
        radius = np.sqrt(len(shape.x) * shape.area / np.pi) / sky.frame.unit
        inside = np.flatnonzero(shape.region.contains(*at))
        if len(inside) and radius < max(APERTURE_ARCSEC / sky.frame.arcsec, APERTURE_RADII * r90[n]):
            k = inside[counts[inside].argmax()]
            if k in points and np.hypot(listed.lib_x[k] - lib_x[n], listed.lib_y[k] - lib_y[n]) < radius / 2:
                source[n] = k
        if source[n] < 0 and radius < r90[n]:
            narrow.append(n + 1)
    note = (
        f"Shape {first_few(narrow)}: smaller than the PSF, which is not corrected for. "
        "For a point source, give its position."
    )
    return source, [note] if narrow else []


def _listed_at(
    sky: Sky, listed: MeasuredSources, lib_x: FloatArray, lib_y: FloatArray
) -> tuple[IntArray, IntArray]:
    """Return for each position the listed source that it is, and else the one that it lies beside; or -1."""
    lib_x, lib_y, _ = sky.followed(lib_x, lib_y, same_source_radius(sky))
    error = POSITION_ERRORS * listed.error[:, 0]
    wide = np.flatnonzero(listed.extended >= 0)
    with_wide = sky.with_rows(listed.lib_x[wide], listed.lib_y[wide], keep=np.ones(len(sky), bool))
    rows = listed.row.copy()
    rows[wide] = len(sky) + np.arange(len(wide))
    reach = np.where(rows >= 0, np.maximum(np.r_[same_source_radius(with_wide), 0][rows], error), 0)
    source = nearest(lib_x, lib_y, listed.lib_x, listed.lib_y, reach)
    # A position in a hole that was cut from the sky is not the source that the hole's rim may show.
    covered = np.any([one.field.covers(*one.from_stack(lib_x, lib_y)) for one in sky.data_sets], axis=0)
    exactly = nearest(lib_x, lib_y, listed.lib_x, listed.lib_y, SAME_POSITION * (rows >= 0))
    source = np.where(covered, source, exactly)
    wider = NEIGHBOUR_RADII * reach + 2 * listed.extent[:, 0]
    beside = nearest(lib_x, lib_y, listed.lib_x, listed.lib_y, wider)
    return source, np.where((source < 0) & covered, beside, -1)


def _circles(data_set: DataSetModel, lib_x: FloatArray, lib_y: FloatArray, skip: IntArray) -> FloatArray:
    """Return rows of the counts within the PSF's 90% radius, and of those from all but source `skip`."""
    stamps, (x, y) = data_set.field.stamps, data_set.from_stack(lib_x, lib_y)
    stamp = stamp_at(stamps, x, y)
    radius = np.where(stamp >= 0, stamps.r90[stamp], 0)
    return apertures(data_set, x, y, radius[:, None], stamps.r50[stamp] / 2, skip)[:, :, 0]
