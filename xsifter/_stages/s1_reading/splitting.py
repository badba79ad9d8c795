"""Cut an event file that joins several visits into a file for each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap

import numpy as np

from xsifter._cameras import Camera
from xsifter._cameras.eventfile import Block, EventFile
from xsifter._common.clock import calendar_date
from xsifter._common.pointing import Pointing
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.errors import InputError
from xsifter._plumbing.intervals import contains, intersect, length, subtract, union
from xsifter._stages.s1_reading.assembling import repeated_cards
from xsifter._stages.s1_reading.astrometry import read_pointing, sky_frame
from xsifter._stages.s1_reading.geometry import VISIT_GAP
from xsifter._stages.s1_reading.history import merged_obsids
from xsifter._stages.s1_reading.rotation_fit import SHORTEST_SLEW, EventPositions, median_point

_ORBIT = 2.3e5  # s: no exposure spans a longer gap.
_ROUGHEST_ROLL = 5.0  # Degrees. Only a small cut-out has so large an error, and there it matters little.
_SAMPLE_EVENTS = 4000  # They give the roll to 0.001°.


@dataclass(frozen=True)
class _TimeSpan:
    """A span of time, and the rows of a sample of its events in order of time."""

    file: EventFile
    camera: Camera
    chips: dict[int, FloatArray]
    """`Chip.to_focal` by CCD, where the events' focal positions must come from their chip pixels."""
    start: float
    stop: float
    rows: IntArray

    def column(self, name: str) -> FloatArray:
        return self.file.events.columns[name][self.rows].astype(float)

    @cached_property
    def positions(self) -> EventPositions:
        """Those of the events that have both a sky and a focal position."""
        camera, focal = self.camera, np.full(len(self.rows), np.nan, complex)
        with np.errstate(invalid="ignore"):
            if {"detx", "dety"} <= self.file.events.columns.keys():
                u, v = camera.detector_to_focal(self.file.events, self.column("detx"), self.column("dety"))
                focal = u + 1j * v
            for ccd, matrix in self.chips.items():
                pixels = np.array([*map(self.column, camera.chip_columns), np.ones(len(focal))])
                focal = np.where(self.column(camera.ccd_column) == ccd, [1, 1j] @ matrix @ pixels, focal)
            sky = self.column("x") + 1j * self.column("y")
            is_valid = np.abs(sky) + np.abs(focal) < 1e6
        return EventPositions(
            self.column("time")[is_valid], sky[is_valid], focal[is_valid], camera, exact=not self.chips
        )


def split_visits(
    file: EventFile, camera: Camera, pointing: tuple[float, float] | None
) -> Iterator[tuple[EventFile, Pointing]]:
    """Yield each visit's own event file, with a unique OBS_ID, and its pointing, in order of time."""
    visits = _visits(file, camera)
    if len(visits) < 2:
        own = replace(file, events=file.events.with_cards({"OBS_ID": camera.data_set_label(file.events)}))
        if visits and _shows_roll(visits[0]) and not _states_pointing(own, camera, pointing):
            yield own, _measured_pointing(own, camera, visits[0], pointing)
        else:
            yield own, read_pointing(own, camera, None, pointing)
        return
    pointed = []
    for visit, label in zip(visits, _labels(file, camera, visits), strict=True):
        use_stated = not visit.positions.rotation.known and _states_pointing(
            _cut_blocks(file, visit), camera, pointing
        )
        if use_stated or _shows_roll(visit):
            pointed.append((visit, label, use_stated))
        else:
            seconds = length(intersect(_good_times(file), np.array([[visit.start, visit.stop]])))
            file.warn(
                f"Visit {label} ({seconds / 1000:.1f} ks) was left out: its events do not show its roll."
            )
    if not pointed:
        raise file.error(
            f"joins {len(visits)} visits, but without chip or detector coordinates of enough events "
            "their rolls cannot be measured; give the original observations, or --roll and --pointing"
        )
    for visit, label, use_stated in pointed:
        own = _file_of_visit(file, camera, visit, label)
        if use_stated:
            own.warn("The events do not show this visit's roll and pointing; the stated ones are used.")
            yield own, read_pointing(own, camera, None, pointing)
        else:
            yield own, _measured_pointing(own, camera, visit, pointing)


def _shows_roll(visit: _TimeSpan) -> bool:
    """Return whether a visit's events give its roll well enough to use."""
    return visit.positions.rotation.fits and np.degrees(visit.positions.rotation.error) < _ROUGHEST_ROLL


def _states_pointing(file: EventFile, camera: Camera, pointing: tuple[float, float] | None) -> bool:
    """Return whether the header, the aspect file or the options give a roll and a pointing."""
    try:
        read_pointing(replace(file, warnings=[]), camera, None, pointing)
    except InputError:
        return False
    return True


def _measured_pointing(
    file: EventFile, camera: Camera, visit: _TimeSpan, pointing: tuple[float, float] | None
) -> Pointing:
    """Return the roll and the optical axis that a visit's events show."""
    rotation = visit.positions.rotation
    if not rotation.known:
        file.warn(f"The events give the roll only to {np.degrees(rotation.error):.1f}°.")
    axis = median_point(visit.positions.axis(rotation))
    return replace(sky_frame(file, camera, pointing), axis_x=axis.real, axis_y=axis.imag, roll=rotation.roll)


def _good_time_rows(block: Block) -> FloatArray | None:
    start, stop = block.columns.get("start"), block.columns.get("stop")
    if start is None or stop is None or not start.ndim == stop.ndim == 1:
        return None
    return union(np.column_stack([start, stop]).astype(float))


def _good_times(file: EventFile) -> FloatArray:
    rows = [rows for block in file.blocks if (rows := _good_time_rows(block)) is not None]
    return union(np.concatenate([np.empty((0, 2)), *rows]))


def _visits(file: EventFile, camera: Camera) -> list[_TimeSpan]:
    """Return a file's visits: cut its time at each gap that could hold a slew, then join equal pointings."""
    columns = file.events.columns
    order = np.argsort(columns["time"], kind="stable")[: np.count_nonzero(columns["time"] < np.inf)]
    time = columns["time"][order].astype(float, copy=False)
    if len(time) < 2 or not np.isfinite(time[0]):
        return []
    good = _good_times(file)
    if not len(good):
        good = np.array([[time[0] - 1, time[-1] + 1]])
    # Some ways of merging keep one good time from the first visit to the last.
    edges = np.r_[min(good[0, 0], time[0]), time, max(good[-1, 1], time[-1])]
    waits = np.diff(edges)
    before_gap = np.flatnonzero(
        waits > max(VISIT_GAP, 50 * np.quantile(waits[:: len(waits) // 10_000 + 1], 0.9))
    )
    gaps = np.column_stack([edges[before_gap] + 1, edges[before_gap + 1] - 1])
    inside = [length(intersect(good, row[None])) > 0.99 * (row[1] - row[0]) for row in gaps]
    spans = union(subtract(good, gaps[inside]), bridge=SHORTEST_SLEW)

    chips = {}
    if not {"detx", "dety"} <= columns.keys() and {camera.ccd_column, *camera.chip_columns} <= columns.keys():
        copy = replace(file, warnings=[])
        chips = {
            c: camera.chip(copy, c).to_focal for c in camera.ccds if np.any(columns[camera.ccd_column] == c)
        }

    def time_span(start: float, stop: float) -> _TimeSpan:
        rows = order[np.searchsorted(time, start) : np.searchsorted(time, stop, side="right")]
        return _TimeSpan(file, camera, chips, start, stop, rows[:: len(rows) // _SAMPLE_EVENTS + 1].copy())

    for whole in list(starmap(time_span, spans)):
        spans = subtract(spans, whole.positions.slews())
    visits: list[_TimeSpan] = []
    for start, stop in spans:
        piece = time_span(start, stop)
        if visits and not _is_new_visit(visits[-1], piece):
            piece = time_span(visits.pop().start, stop)
        visits.append(piece)
    # Good times without a single event are another file's, as when a merged file was cut to a region.
    return [visit for visit in visits if len(visit.rows)]


def _is_new_visit(before: _TimeSpan, after: _TimeSpan) -> bool:
    """Return whether the events after a gap belong to another visit than those before it."""
    gap = after.start - before.stop
    if gap > _ORBIT or after.positions.points_elsewhere_than(before.positions):
        return True
    if (same_run := _frame_counter_continues(before, after)) is not None:
        return not same_run
    return gap > VISIT_GAP and before.file.events.word("OBS_ID") == "MERGED"


def _frame_counter_continues(before: _TimeSpan, after: _TimeSpan) -> bool | None:
    """Return whether the frame number went on rising at its usual rate across a gap; None if unknown."""
    name = before.camera.frame_column
    if name not in before.file.events.columns or len(before.rows) < 2 or not len(after.rows):
        return None
    frame, time = (np.r_[before.column(key)[[0, -1]], after.column(key)[0]] for key in (name, "time"))
    (counted, across), (elapsed, gap) = np.diff(frame), np.diff(time)
    if not (counted >= 10 and elapsed > 0):  # The CCDs' counters may differ by one or two.
        return None
    return bool(0.5 < across / gap / (counted / elapsed) < 2)


def _labels(file: EventFile, camera: Camera, visits: list[_TimeSpan]) -> list[str]:
    """Return the visits' ObsIDs if the history gives them, or else the file's with each one's start."""
    obsids = merged_obsids(file.events)
    if len(obsids) == len(visits):
        return [obsids[rank] for rank in np.argsort(np.argsort([visit.rows.min() for visit in visits]))]
    stem, header = camera.data_set_label(file.events) or "visit", repeated_cards(file.events)
    dates = [calendar_date(header, visit.start) for visit in visits]
    return [
        f"{stem}-{date:%Y%m%dT%H%M}" if date else f"{stem}-{visit.start:.0f}"
        for visit, date in zip(visits, dates, strict=True)
    ]


def _cut_blocks(file: EventFile, visit: _TimeSpan) -> EventFile:
    """Return the file with only the good times and the aspect of one visit."""
    blocks, span = [], np.array([[visit.start, visit.stop]])
    for block in file.blocks:
        if (rows := _good_time_rows(block)) is not None:
            start, stop = intersect(rows, span).T
            block = replace(block, columns={"start": start, "stop": stop})
        elif {"time", "ra"} <= block.columns.keys() and not contains(span, block.columns["time"]).any():
            continue
        blocks.append(block)
    return replace(file, blocks=blocks, warnings=list(file.warnings))


def _file_of_visit(file: EventFile, camera: Camera, visit: _TimeSpan, label: str) -> EventFile:
    """Return the events, good times and header of one visit of a merged file."""
    own, time = _cut_blocks(file, visit), file.events.columns["time"]
    rows = np.flatnonzero((time >= visit.start) & (time <= visit.stop))
    own.name = f"{file.name} ({label})"
    own.events = replace(
        file.events, columns={name: part[rows] for name, part in file.events.columns.items()}
    )
    cards = {"OBS_ID": label, "TSTART": visit.start, "TSTOP": visit.stop, **camera.measured_setup(own.events)}
    for key, moment in (("DATE-OBS", visit.start), ("DATE-END", visit.stop)):
        if date := calendar_date(repeated_cards(file.events), moment):
            cards[key] = date.isoformat(timespec="seconds")
    own.events = own.events.with_cards(cards)
    return own
