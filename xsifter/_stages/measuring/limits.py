"""The table of `xsifter.limit`: the whole measurement at given positions, in all data sets and in each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from xsifter._common.columns import LIMIT_COLUMNS, VISIT_COLUMNS, build_table
from xsifter._common.flags import Flag
from xsifter._plumbing.arrays import FloatArray, IntArray, join, select
from xsifter._stages.layout.stamps import stamp_at
from xsifter._stages.measuring.apertures import apertures
from xsifter._stages.measuring.catalogue import measured_columns
from xsifter._stages.measuring.forced import (
    Forced,
    Positions,
    in_data_set,
    nearest,
    remeasured,
    same_source_radius,
)
from xsifter._stages.measuring.sources import MeasuredSources
from xsifter._stages.modelling.sky import DataSetModel, Sky

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._common.pointing import Pointing
    from xsifter._stages.fitting.extended_search import ExtendedSource

JOINT_LABEL = "all"
POSITION_ERRORS = 1.5  # in 95% radii: a position within so many of a source's is that source too
SAME_POSITION = 0.1  # working pixels: a source's own position, as rounded in a list
NEIGHBOUR_RADII = 3.0  # in `same_source_radius`: a source within so many of a position is its neighbour


def limit_table(
    sky: Sky,
    listed: MeasuredSources,
    extended: Sequence[ExtendedSource],
    positions: tuple[FloatArray, FloatArray],
    *,
    pointing: Pointing,
    pointing_error: float,
    confidence: float,
    threads: int | None,
) -> Table:
    """Return a row for each ``(ra, dec)``, observed or not. In a stack, a row for each data set follows it.

    `pointing` gives the sky pixels of the positions, with this error in arcseconds along each axis.
    """
    (ra, dec), frame = positions, sky.frame
    x, y = pointing.world_to_sky(ra, dec)
    lib_x, lib_y = np.nan_to_num(frame.from_sky(x, y), nan=-1e6).clip(-1e6, 1e6)
    source, neighbour = _listed_at(sky, listed, lib_x, lib_y)
    is_free, on = source < 0, select(listed, source[source >= 0])
    order = np.argsort(np.argsort(is_free, kind="stable"))  # from the sources and then the rest, to the given
    free = Positions.added_to(sky, lib_x[is_free], lib_y[is_free])

    joint = Forced(remeasured(sky, on, extended, confidence, threads), on.sigma[:, 0], on.flags)
    parts = [(joint, free.measure(free.sky, confidence, pointing_error, threads))]
    for number, data_set in enumerate(free.sky.data_sets if len(sky.data_sets) > 1 else ()):
        own = free.measure(free.sky.only(data_set), confidence, pointing_error, threads)
        parts.append((in_data_set(sky, number, on, extended, confidence, threads), own))
    measured = [select(join(part), order) for part in parts]

    circles = np.zeros((len(sky.data_sets), len(ra), 2))
    for circle, data_set, with_free in zip(circles, sky.data_sets, free.sky.data_sets, strict=True):
        circle[~is_free] = _circles(data_set, on.lib_x, on.lib_y, on.row)
        circle[is_free] = _circles(with_free, lib_x[is_free], lib_y[is_free], free.skip)
    # An extended source is part of the sky's background, but not of that in its own cut-outs.
    for n in np.unique(source[~is_free][on.extended >= 0]):
        centre = listed.lib_x[[n]], listed.lib_y[[n]], listed.row[[n]]
        for cutout in extended[listed.extended[n]].region.cutouts:
            circles[sky.number_of(cutout.data_set), source == n] = _circles(cutout.data_set, *centre)
    circles *= np.isfinite([forced.measurement.seconds for forced in measured[1:] or measured])[:, :, None]
    pointings = [data_set.field.frame.pointing for data_set in sky.data_sets]
    off_axis = [one.off_axis(*one.world_to_sky(ra, dec)) for one in pointings]
    named = np.maximum(source, neighbour)
    named_x, named_y = (np.r_[values, np.nan][named] for values in (listed.lib_x, listed.lib_y))
    named_ra, named_dec = pointing.sky_to_world(*frame.to_sky(named_x, named_y))
    within_extended = np.zeros(len(ra), bool)
    for fit in (one.fit for one in extended):
        within_extended |= np.hypot(lib_x - fit.lib_x, lib_y - fit.lib_y) < 2 * fit.template.radius
    place = {
        "RA": ra,
        "DEC": dec,
        "X": x,
        "Y": y,
        "COMPONENT": (source + 1).astype(np.int32),
        "NEIGHBOUR": (neighbour + 1).astype(np.int32),
        "SOURCE_RA": named_ra,
        "SOURCE_DEC": named_dec,
        "SOURCE_SEP": np.hypot(named_x - lib_x, named_y - lib_y) * frame.arcsec,
    }

    rows = []
    angles = [np.min(off_axis, axis=0), *off_axis]
    for forced, circle, angle in zip(measured, [circles.sum(axis=0), *circles], angles, strict=False):
        covered = np.isfinite(forced.measurement.seconds)
        counts, background = np.where(covered[:, None], circle, np.nan).T
        flags = forced.flags | (within_extended & is_free & covered) * int(Flag.EXTENDED)
        own_columns = {"COVERED": covered, "SIGMA": forced.sigma, "FLAGS": flags.astype(np.int32)}
        own_columns |= {"OFF_AXIS": angle, "COUNTS": counts, "BKG_COUNTS": background}
        rows.append(place | measured_columns(forced.measurement) | own_columns)
    joined = {name: np.column_stack([values[name] for values in rows]).ravel() for name in LIMIT_COLUMNS}
    if len(rows) == 1:
        return build_table(LIMIT_COLUMNS, joined)
    labels = np.tile([JOINT_LABEL, *(one.field.observation.label for one in sky.data_sets)], len(ra))
    return build_table({"OBS_ID": VISIT_COLUMNS["OBS_ID"], **LIMIT_COLUMNS}, joined | {"OBS_ID": labels})


def _listed_at(
    sky: Sky, listed: MeasuredSources, lib_x: FloatArray, lib_y: FloatArray
) -> tuple[IntArray, IntArray]:
    """Return for each position the listed source that it is, and else the one that it lies beside; or -1."""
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
