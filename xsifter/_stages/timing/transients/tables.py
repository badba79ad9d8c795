"""The entry to the transient search: it measures the transients found, and builds their tables.

The table of sub-exposures shares the columns of position, significance and flags.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xsifter._common.clock import utc_strings
from xsifter._common.columns import LIGHT_CURVE_COLUMNS, PHOTON_COLUMNS, TRANSIENT_COLUMNS, build_table
from xsifter._common.flags import NOT_CLEAN, Flag
from xsifter._common.settings import Settings
from xsifter._plumbing.arrays import BoolArray, IntArray
from xsifter._stages.cleaning.artefacts import MOST_LOG_ODDS, Artefacts
from xsifter._stages.layout.field import Field
from xsifter._stages.measuring.flagging import grating_and_motion_flags, place_on_chips
from xsifter._stages.modelling.model import Model
from xsifter._stages.timing.bayesian_blocks import BayesianBlocks, light_curve, peak_time
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.steady.windows import SourceRegion
from xsifter._stages.timing.transients.photometry import (
    TransientPosition,
    WindowCounts,
    count,
    locate,
    quiescence,
)
from xsifter._stages.timing.transients.pulse_fit import describe
from xsifter._stages.timing.transients.search import (
    SAME_SOURCE_RADII,
    Transient,
    TransientSearch,
    WindowDetection,
)
from xsifter.pmf.lattice import sigma_of_log_tail

if TYPE_CHECKING:
    from astropy.table import Table

# The flags that a row takes from the steady source at its position.
INHERITED_FLAGS = Flag.CONFUSED | Flag.PILED_UP


def counterparts(
    field: Field,
    sources: Table,
    detections: Sequence[WindowDetection],
    positions: Sequence[TransientPosition],
) -> IntArray:
    """Return the row of `sources` that lies at each position within the errors, or -1."""
    rows = np.full(len(detections), -1)
    if len(sources):
        lib_x, lib_y = field.frame.from_sky(np.asarray(sources["X"]), np.asarray(sources["Y"]))
        errors = np.nan_to_num(np.asarray(sources["POS_ERR_STAT"])) / field.frame.arcsec
        for n, (detection, position) in enumerate(zip(detections, positions, strict=True)):
            r50 = field.stamps.r50[detection.region.stamp]
            distance = np.hypot(lib_x - position.lib_x, lib_y - position.lib_y)
            near = distance < np.maximum(
                1.3 * np.hypot(np.minimum(errors, r50), position.error), SAME_SOURCE_RADII * r50
            )
            if near.any():
                rows[n] = np.argmin(np.where(near, distance, np.inf))
    return rows


def from_counterparts(sources: Table, name: str, rows: IntArray) -> IntArray:
    """Return a whole-number column of `sources` at these rows, and 0 for row -1."""
    return np.r_[np.asarray(sources[name]), 0][rows].astype(np.int32)


def common_values(
    field: Field,
    detections: Sequence[WindowDetection],
    positions: Sequence[TransientPosition],
    flags: IntArray,
    times: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the shared columns by name. They include `times`, and `flags` plus those of the position."""
    lib_x, lib_y, error = np.reshape(positions, (-1, 3)).T
    where, r50 = (
        field.frame.columns(lib_x, lib_y),
        field.stamps.r50[[detection.region.stamp for detection in detections]],
    )
    placement = place_on_chips(field, lib_x, lib_y, r50)
    in_flare = np.any(
        (times["T_START"][:, None] < field.cut[:, 1]) & (times["T_STOP"][:, None] > field.cut[:, 0]), axis=1
    )
    flags = (flags | placement.flags | in_flare * int(Flag.BACKGROUND_FLARE)).astype(np.int32)
    return {
        **times,
        **where,
        "POS_ERR": np.hypot(error * field.frame.arcsec, field.observation.camera.astrometric_floor),
        "SIGMA": np.array(
            [sigma_of_log_tail(float(detection.log_p_value)) for detection in detections], float
        ),
        "FALSE_ALARMS": np.exp(np.array([detection.log_false_alarms for detection in detections], float)),
        "FLAGS": flags,
        "CLEAN": flags & int(NOT_CLEAN) == 0,
        "OFF_AXIS": field.frame.pointing.off_axis(where["X"], where["Y"]),
        "PSF_SIZE": r50 * field.frame.unit,
        "CCD_ID": placement.ccd,
    }


QUIESCENT_SIGMA = 3.0  # a transient is a flare if its source is this significant at other times
MAX_IN_ONE_FRAME = 0.75  # a larger fraction of the events in a single frame marks the debris of a cosmic ray
MAX_STORED_PHOTONS = 20_000  # stored for one transient


@dataclass(frozen=True)
class TransientTables:
    """The tables of the transient search. Their column ``TRANSIENT`` links them."""

    table: Table
    photons: Table
    light_curves: Table


class _MeasuredTransient(NamedTuple):
    """A transient with its measurements."""

    transient: Transient
    position: TransientPosition
    counts: WindowCounts
    peak: float
    """The time of its peak."""
    log_odds: float
    """The highest log odds among its events of being an afterglow."""
    blocks: BayesianBlocks
    events: IntArray
    in_window: BoolArray
    """For each of the stored `events`, whether it is within the transient's time and aperture."""


def search_transients(
    field: Field, model: Model, artefacts: Artefacts, sources: Table, settings: Settings
) -> TransientTables:
    """Search all the good time, including background flares, for departures from a steady sky."""
    search = TransientSearch(SteadySky(field, model, artefacts.group < 0), settings)
    found = [
        _measure(transient, artefacts)
        for transient in (*search.transients(), *search.artefact_transients(artefacts))
    ]
    found = _with_chain_flags(search.sky, sources, found)
    found.sort(
        key=lambda one: (bool(one.transient.flags & NOT_CLEAN), one.transient.detection.log_false_alarms)
    )
    table = _transient_table(field, sources, found, search.sky.threads(settings.threads))
    durations = search.trials.durations
    table.meta.update(NWINDOWS=len(durations), WINMIN=float(durations[0]), WINMAX=float(durations[-1]))
    return TransientTables(table, _photon_table(field, found), _light_curve_table(found))


def _measure(transient: Transient, artefacts: Artefacts) -> _MeasuredTransient:
    """Measure a transient's position, counts and light curve, and choose the photons to store."""
    region, start, stop = transient.detection.region, transient.start, transient.stop
    sky, r50 = region.sky, region.sky.field.stamps.r50[region.stamp]
    position = locate(region, start, stop, transient.quiet)
    offset = np.hypot(position.lib_x - region.lib_x, position.lib_y - region.lib_y)
    if region.artefact_events is None and (
        region.source < 0 or offset > max(1.3 * position.error, SAME_SOURCE_RADII * r50)
    ):
        # The steady model may hold these same photons as a source, which must not count as their background.
        source = sky.source_near(position.lib_x, position.lib_y, max(position.error, SAME_SOURCE_RADII * r50))
        region = SourceRegion(sky, position.lib_x, position.lib_y, source)
        transient = replace(
            transient,
            detection=replace(transient.detection, region=region),
            quiet=quiescence(region, transient.active),
        )

    counts = count(region, start, stop, transient.quiet)
    in_aperture = np.hypot(region.lib_dx, region.lib_dy) <= counts.aperture
    during = region.inside(start, stop)
    in_window = during & in_aperture
    own = in_window if in_window.any() else during
    time = region.time[own] if own.any() else np.array([(start + stop) / 2])
    if _is_one_frame(region, during):
        transient = replace(transient, flags=transient.flags | Flag.AFTERGLOW)

    lag = np.maximum(np.maximum(start - region.time, region.time - stop), 0)
    saved = np.flatnonzero(lag == 0)
    if len(saved) > MAX_STORED_PHOTONS:
        saved = saved[np.linspace(0, len(saved) - 1, MAX_STORED_PHOTONS).astype(int)]
    else:
        saved = np.sort(np.argsort(lag, kind="stable")[:MAX_STORED_PHOTONS])
    return _MeasuredTransient(
        transient,
        position,
        counts,
        peak_time(region, time),
        float(artefacts.log_odds[region.events[during]].max(initial=-MOST_LOG_ODDS)),
        light_curve(region, region.time[in_aperture], start, stop),
        region.events[saved],
        in_window[saved],
    )


def _with_chain_flags(
    sky: SteadySky, sources: Table, found: Sequence[_MeasuredTransient]
) -> list[_MeasuredTransient]:
    """Flag the transients that are part of a grating's arm or of a moving body's path."""
    lib_x, lib_y, _ = np.reshape([one.position for one in found], (-1, 3)).T
    times = np.reshape([(one.transient.start, one.transient.stop) for one in found], (-1, 2))
    # A faint moving body may be traced from its steady sources where its transients are too few.
    moving = np.asarray(sources["FLAGS"]) & Flag.MOVING > 0
    lib_x, lib_y = np.hstack(
        [(lib_x, lib_y), sky.field.frame.from_sky(*(np.asarray(sources[axis])[moving] for axis in "XY"))]
    )
    times = np.vstack([times, np.tile([-np.inf, np.inf], (moving.sum(), 1))])
    flags = grating_and_motion_flags(
        sky.field, sky.model, lib_x, lib_y, times=times, usable=sky.usable, index=sky.index
    )
    return [
        one._replace(transient=replace(one.transient, flags=one.transient.flags | Flag(more)))
        for one, more in zip(found, flags[: len(found)].tolist(), strict=True)
    ]


def _is_one_frame(region: SourceRegion, during: BoolArray) -> bool:
    """Return whether one frame holds nearly all the events: cosmic-ray debris too wide to be linked."""
    time = region.time[during]
    in_frame = np.searchsorted(time, time + region.sky.timeline.frame_time / 2) - np.arange(len(time))
    return region.sky.field.observation.camera.has_afterglows and in_frame.max(
        initial=0
    ) > MAX_IN_ONE_FRAME * len(time)


def _transient_table(
    field: Field, sources: Table, found: Sequence[_MeasuredTransient], threads: int | None
) -> Table:
    transients, positions = [one.transient for one in found], [one.position for one in found]
    detections = [transient.detection for transient in transients]
    rows = counterparts(field, sources, detections, positions)
    flags = np.array([transient.flags for transient in transients], np.int32)
    flags |= from_counterparts(sources, "FLAGS", rows) & int(INHERITED_FLAGS)
    times = np.reshape([(one.transient.start, one.transient.stop, one.peak) for one in found], (-1, 3)).T
    values: dict[str, Any] = {
        f"T_{name}": time for name, time in zip(("START", "STOP", "PEAK"), times, strict=True)
    }
    values |= {f"UTC{name[1:]}": utc_strings(time, field.observation.header) for name, time in values.items()}
    observed, expected, aperture, net, net_error, hardness = np.reshape(
        [one.counts for one in found], (-1, 6)
    ).T
    component = from_counterparts(sources, "COMPONENT", rows)
    has_quiescent_source = np.array(
        [transient.quiet.sigma >= QUIESCENT_SIGMA for transient in transients], bool
    ) & (component > 0)
    values = common_values(field, detections, positions, flags, values) | {
        "TRANSIENT": np.arange(1, len(found) + 1, dtype=np.int32),
        "NET_COUNTS": net,
        "NET_COUNTS_ERR": net_error,
        "COUNTS": observed.astype(np.int32),
        "EXPECTED_COUNTS": expected,
        "HARDNESS": hardness,
        "KIND": np.where(has_quiescent_source, "flare", "new").astype("U5"),
        "SOURCE": component * has_quiescent_source,
        "IMAGE_SOURCE": component,
        "AFTERGLOW_LOG_ODDS": np.array([one.log_odds for one in found], float),
        "APERTURE": aperture * field.frame.unit,
        "WINDOW": np.array([detection.window.duration for detection in detections], float),
    }
    return build_table(TRANSIENT_COLUMNS, values | describe(field, transients, threads))


def _photon_table(field: Field, found: Sequence[_MeasuredTransient]) -> Table:
    events = field.events.select(_concatenated([one.events for one in found], np.int64))
    values = (
        _transient_numbers([len(one.events) for one in found]),
        *(events.time, events.x, events.y, events.energy, events.ccd, events.chip_x, events.chip_y),
        _concatenated([one.in_window for one in found], bool),
    )
    return build_table(PHOTON_COLUMNS, dict(zip(PHOTON_COLUMNS, values, strict=True)))


def _light_curve_table(found: Sequence[_MeasuredTransient]) -> Table:
    curves = [one.blocks for one in found]
    values = (
        _transient_numbers([len(curve.counts) for curve in curves]),
        _concatenated([curve.edges[:-1] for curve in curves], float),
        _concatenated([curve.edges[1:] for curve in curves], float),
        _concatenated([curve.counts for curve in curves], np.int32),
        _concatenated([curve.rate for curve in curves], float),
    )
    return build_table(LIGHT_CURVE_COLUMNS, dict(zip(LIGHT_CURVE_COLUMNS, values, strict=True)))


def _transient_numbers(sizes: Sequence[int]) -> IntArray:
    """Return the column ``TRANSIENT`` of a table in which each transient has so many rows."""
    return np.repeat(np.arange(1, len(sizes) + 1, dtype=np.int32), np.array(sizes, int))


def _concatenated(parts: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    """Concatenate arrays, of which there may be none."""
    return np.concatenate([np.zeros(0, dtype), *parts]).astype(dtype)
