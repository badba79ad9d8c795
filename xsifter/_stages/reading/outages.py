"""Intervals of good time in which the camera, a CCD or a part of one sent no events.

They are looked for in tiles, from the whole camera to its nodes and to windows. A wait between two
events of a tile is judged by the number of background events expected in it. That is the lesser of two
estimates, so that neither a flare of the background nor one of a star makes the quiet look empty:
the tile's own rate around that time, and what the rest of the CCD or camera saw meanwhile on an equal area.

A filter on a pulsar's phase leaves gaps that recur with a period. Each may be too short to tell from a wait
between events, but folded they are one long gap.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from xsifter._cameras import Camera
from xsifter._cameras.eventfile import EventFile
from xsifter._common.chips import Chip, Outage, any_good_time
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray, select
from xsifter._stages.reading import empty_areas
from xsifter._stages.reading.empty_areas import MISSING_EVENTS, Box

_SHORTEST_PERIOD = 11.0  # s. A shorter one may be that of the frames, whatever the header says.
_FEWEST_CYCLES = 30  # With fewer, the gaps are long enough to be found one by one.
_BIN = 2.5  # s
_MOST_BINS = 1 << 19
_NOISE_BINS = 64  # Frequencies whose median power is the noise, which flares raise at the low ones.
_LEAST_POWER = 30.0  # Over the noise's mean.
_HARMONICS = 4  # Of which the strongest peak may be one, if little of the cycle was kept.
_FOLDED_EVENTS = 2000, 20_000  # To find the period, and to refine it.


def periodic_gaps(
    good_times: FloatArray, background: FloatArray, time: FloatArray, frame_time: float
) -> FloatArray:
    """Return the stretches at those phases of a period of the `background` at which no event came at all."""
    start, span, none = good_times[0, 0], good_times[-1, 1] - good_times[0, 0], np.empty((0, 2))
    peak = _strongest_frequency(good_times, background)
    # Good times that are shorter than the period follow it already, as those of interleaved frames do.
    if peak is None or np.median(np.diff(good_times)) * peak < 1:
        return none
    time = time - start
    rough = [_widest(time, peak / n, 0.5 / span / n, _FOLDED_EVENTS[0]) for n in range(1, _HARMONICS + 1)]
    width, frequency = max(rough)
    if width * min(len(time), _FOLDED_EVENTS[0]) < MISSING_EVENTS / 2:
        return none
    frequency = _widest(time, frequency, 0.04 / span, _FOLDED_EVENTS[1])[1]
    phase, width = _empty_phases(time, frequency)
    if width / frequency < frame_time:
        return none
    opens = start + (np.arange(-1, span * frequency + 1) + phase) / frequency
    gaps = intervals.intersect(good_times, np.column_stack([opens + 1e-3, opens + width / frequency - 1e-3]))
    lost = intervals.length(gaps)
    return gaps if len(background) * lost > MISSING_EVENTS * (intervals.length(good_times) - lost) else none


def _strongest_frequency(good_times: FloatArray, time: FloatArray) -> float | None:
    start, span = good_times[0, 0], good_times[-1, 1] - good_times[0, 0]
    count = int(span / _BIN) + 1
    if not _NOISE_BINS * _SHORTEST_PERIOD < span < _MOST_BINS * _BIN:
        return None
    expected = np.diff(intervals.elapsed(good_times, start + _BIN * np.arange(count + 1)))
    seen = np.bincount(np.clip((time - start) / _BIN, 0, count - 1).astype(int), minlength=count)
    size = 1 << (2 * count).bit_length()
    first, last = (int(size * _BIN / period) for period in (span / _FEWEST_CYCLES, _SHORTEST_PERIOD))
    power = np.abs(np.fft.rfft(seen - expected * (len(time) / expected.sum()), size)[first:last]) ** 2
    blocks = np.pad(power, (0, -len(power) % _NOISE_BINS), mode="reflect").reshape(-1, _NOISE_BINS)
    noise = np.maximum(np.median(blocks, axis=1) / np.log(2), len(time)).repeat(_NOISE_BINS)[: len(power)]
    strong = power * (power > _LEAST_POWER * noise)
    return float((first + strong.argmax()) / (size * _BIN)) if strong.any() else None


def _widest(time: FloatArray, frequency: float, reach: float, events: int) -> tuple[float, float]:
    """Return the widest range of empty phases within `reach` of a frequency, and its frequency."""
    some = time[:: len(time) // events + 1]
    for step in (reach / 4, reach / 16, reach / 64):
        width, frequency = max((_empty_phases(some, f)[1], f) for f in frequency + step * np.arange(-4, 5))
    return width, frequency


def _empty_phases(time: FloatArray, frequency: float) -> tuple[float, float]:
    """Return the start and the width of the widest range of phases without an event."""
    cycles = time * frequency
    phases = np.sort(cycles - np.floor(cycles))
    widths = np.diff(phases, append=phases[0] + 1)
    return float(phases[widths.argmax()]), float(widths.max())


_TILINGS = ((2, 1), (1, 2), (4, 1), (1, 4), (8, 1))  # Rows and columns: halves, nodes, subarrays.
_GRID = 32  # Blocks along a side of a CCD, of which the tiles are made.
_SLICES = 16  # Of a CCD's time, in which windows are looked for at any place.
_WINDOW_SIZES = (8, 5, 3)  # Blocks.
_WINDOW_SPANS = (1, 2, 4, 7, 11, 14)  # Slices.
_CHANCE = 1e-7  # Probability of a false gap in one tile; a file has some hundred tiles.
_FALSE_GAPS = 0.1  # Of many short gaps, the fraction that may be false.
_RATE_WAITS = 32  # Waits whose median gives the local rate.
_FEWEST_EVENTS = 6, 3 * _RATE_WAITS  # Needed in one tile, and in the whole camera.
_LONG_WAIT = 9.0  # Expected events. If the wait next to a gap is longer, the rate is merely low.
_MOST_ADJOINING = 0.3  # If a larger fraction of gaps adjoin a long wait, all of similar length are dropped.
_WHOLE = 0.95  # A tile with this fraction of an area counts as all of it.
_EVEN_BLOCK = 128  # Chip pixels.
_FEWEST_SHORT_GAPS = 12  # Fewer may be the quiet waits at the foot of a flare.
_SHORTEST_GAP = 2.5  # Frames.
_EDGE_WAITS = 6.0  # By which the outage of a larger area may be shorter than the gap in its tile.
_MOST_EVENTS = 200_000  # Of the background, that are scanned.
_CROWD_CELL = 64  # Working pixels.
_FEWEST_CELLS = 16
_LEAST_SPREAD = 72  # Chip pixels. Events in a narrower part of a tile may be sky that dithers in and out.
_MOST_OUTAGES = 6  # On one CCD; each can double its number of live periods.


class _ChipEvents(NamedTuple):
    """Events in order of time. Pixels count from 0."""

    time: FloatArray
    ccd: IntArray
    x: IntArray
    y: IntArray

    def inside(self, box: Box) -> BoolArray:
        return empty_areas.in_box(box, self.x, self.y)


class _LiveTime(NamedTuple):
    """The seconds for which a tile has been live at each knot, weighted by its live fraction."""

    knots: FloatArray
    passed: FloatArray

    def at_events(self, time: FloatArray) -> FloatArray:
        """Return the start, the times and the end, on this clock."""
        return np.concatenate([[0], np.interp(time, self.knots, self.passed), self.passed[-1:]])


def find_outages(file: EventFile, camera: Camera, chips: Sequence[Chip]) -> tuple[Chip, ...]:
    """Return the chips less the times that their events show to be dead, with a warning for each finding."""
    columns = file.events.columns
    time, frame_time = columns["time"], max(chip.frame_time for chip in chips)
    blank = np.broadcast_to(np.int16(1), len(time))
    events = _ChipEvents(time, *(columns.get(name, blank) for name in ("ccd", "chip_x", "chip_y")))
    index = _background(columns["x"], columns["y"], events.ccd, _CROWD_CELL * camera.grid_pixel)
    good = any_good_time(chips)
    # The events of a frame share one time. Spread through it, they arrive as a Poisson process does.
    jitter = frame_time * np.random.default_rng(0).uniform(-0.5, 0.5, len(index))
    passed = intervals.elapsed(good, good.ravel())
    spread = np.interp(intervals.elapsed(good, time[index]) + jitter, passed, good.ravel())
    order = np.argsort(spread, kind="stable")
    background = _from_zero(select(events, index[order]))._replace(time=spread[order])

    if len(index) >= _FEWEST_EVENTS[1] and len(lost := _camera_gaps(good, background.time, time, frame_time)):
        file.warn(f"{_length(lost)} of good time hold no events at all, and are taken to have been cut out.")
        chips = [replace(chip, good_times=intervals.subtract(chip.good_times, lost)) for chip in chips]
    chips = [chip for chip in chips if len(chip.good_times)]
    if "ccd" in columns:
        area = sum(int(np.count_nonzero(chip.live)) for chip in chips)
        tiled = "chip_x" in columns
        chips = [_OutageSearch(file, chip, events, background, area).run(tiled=tiled) for chip in chips]
    return tuple(chip for chip in chips if len(chip.good_times))


def _camera_gaps(good: FloatArray, background: FloatArray, time: FloatArray, frame_time: float) -> FloatArray:
    """Return the good time in which no CCD sent an event."""
    left = intervals.subtract(good, periodic_gaps(good, background, time, frame_time))
    clock = _LiveTime(left.ravel(), intervals.elapsed(left, left.ravel()))
    if len(_gaps(clock, background, background, frame_time)[0]):
        gaps = _gaps(clock, background, time, frame_time)[0]
        left = intervals.subtract(left, _trimmed(gaps, clock, time, frame_time))
    return intervals.subtract(good, left)


def describe_box(box: Box, chip: Chip) -> str:
    """Return words for a part of a CCD."""
    spans = [
        f"{name} {side.start + 1}–{side.stop}"
        for name, side, size in zip(("columns", "rows"), box[::-1], chip.live.shape[::-1], strict=True)
        if side.stop - side.start < size
    ]
    return f"CCD {chip.ccd}" + f" ({', '.join(spans)})" * bool(spans)


class _OutageSearch:
    """The search of one CCD. What a large tile shows is taken off the clocks of the smaller ones."""

    def __init__(
        self, file: EventFile, chip: Chip, events: _ChipEvents, background: _ChipEvents, area: int
    ) -> None:
        self.file, self.events, self.area, self.everywhere = file, events, area, background
        self.background = select(background, np.flatnonzero(background.ccd == chip.ccd))
        self.edges = np.linspace(0, len(chip.live), _GRID + 1).astype(int).tolist()
        self._set_chip(chip)

    def run(self, *, tiled: bool) -> Chip:
        for blocks in self._tiles() if tiled else [(slice(0, _GRID),) * 2]:
            if len(self.chip.good_times) and len(self.chip.outages) < _MOST_OUTAGES:
                self._inspect(blocks, tiled=tiled)
        return self.chip

    def _set_chip(self, chip: Chip) -> None:
        self.chip, live_periods = chip, chip.live_periods()
        self.knots = np.unique(np.concatenate([np.empty(0), *(times.ravel() for times, _ in live_periods)]))
        self.elapsed = np.array([intervals.elapsed(times, self.knots) for times, _ in live_periods])
        # Every fourth row and column is enough for a fraction.
        blocks = (np.searchsorted(self.edges, np.arange(2, len(chip.live), 4), "right") - 1)[:, None]
        member = (blocks == np.arange(_GRID)).astype(np.float32)
        self.live = np.array(
            [16 * member.T @ live[2::4, 2::4].astype(np.float32) @ member for _, live in live_periods]
        )

    def _tiles(self) -> Iterator[Box]:
        for tiling in ((1, 1), *_TILINGS):
            rows, columns = (
                [slice(*ends) for ends in pairwise(range(0, _GRID + 1, _GRID // n))] for n in tiling
            )
            yield from product(rows, columns)
        tried = np.zeros((_GRID, _GRID), bool)
        for _ in range(_MOST_OUTAGES):
            if (window := self._emptiest_window(tried)) is None:
                return
            tried[window] = True
            yield window

    def _emptiest_window(self, tried: BoolArray) -> Box | None:
        """Return the square of blocks that lacks most events in some slices of time, if it lacks many."""
        count = len(self.background.time)
        if count < 2 * MISSING_EVENTS or not len(self.chip.good_times):
            return None
        block = np.searchsorted(self.edges, np.arange(self.edges[-1]), "right") - 1
        time_slice = np.arange(count) * _SLICES // count
        index = (time_slice * _GRID + block[self.background.y]) * _GRID + block[self.background.x]
        counts = np.bincount(index, minlength=_SLICES * _GRID**2).reshape(_SLICES, _GRID, _GRID)
        known = tried | (self.live.min(axis=0) < self.live.max(axis=0) / 2)
        counts += known
        table = np.pad(counts, (1, 0)).cumsum(axis=0).cumsum(axis=1).cumsum(axis=2).astype(np.float32)
        most, best = MISSING_EVENTS, None
        for size in _WINDOW_SIZES:
            rows = table[:, size:] - table[:, :-size]
            passed = rows[:, :, size:] - rows[:, :, :-size]
            even = count * (size / _GRID) ** 2 / np.mean(self.live.max(axis=0) > 0) / _SLICES
            for span in _WINDOW_SPANS:
                expected = span * np.minimum(passed[-1] / (_SLICES - span), even)
                expected *= (passed[span:] == passed[:-span]).any(axis=0)
                if expected.max() > most:
                    row, column = map(int, np.unravel_index(expected.argmax(), expected.shape))
                    most, best = expected.max(), (slice(row, row + size), slice(column, column + size))
        return best

    def _inspect(self, blocks: Box, *, tiled: bool) -> None:
        rows, columns = (slice(self.edges[side.start], self.edges[side.stop]) for side in blocks)
        tile, frame_time = (rows, columns), self.chip.frame_time
        own = np.flatnonzero(self.background.inside(tile))
        pixels = self.live[:, *blocks].sum(axis=(1, 2), dtype=float)
        if len(own) < _FEWEST_EVENTS[0] or not 0 < pixels.max() < _WHOLE * self.area:
            return
        clock = _LiveTime(self.knots, pixels / pixels.max() @ self.elapsed)
        time = self.background.time[own]
        if not len(_gaps(clock, time, time, frame_time)[0]):
            return

        spreads = (np.ptp(np.quantile(axis[own], (0.05, 0.95))) for axis in self.background[2:])
        if tiled and min(spreads) < _LEAST_SPREAD:
            return
        events = _from_zero(select(self.events, self.events.ccd == self.chip.ccd))
        time_in_tile, (others, ratio) = events.time[events.inside(tile)], self._elsewhere(own, pixels.max())
        gaps, waits = _gaps(clock, time, time_in_tile, frame_time, _OutsideBackground(others.time, ratio))
        if len(gaps):
            ratio *= _faint_to_mean_density(select(others, intervals.contains(gaps, others.time)))
            gaps, waits = _gaps(clock, time, time_in_tile, frame_time, _OutsideBackground(others.time, ratio))
        if not len(gaps):
            return
        inset = np.minimum(_EDGE_WAITS * waits, np.diff(gaps)[:, 0] / 3)
        cores = gaps + inset[:, None] * [1, -1]
        _, _, x, y = select(events, intervals.contains(cores, events.time))
        box = empty_areas.shrink_to_border(
            empty_areas.largest_empty_box(x, y, tile, self.chip.live.shape), x, y
        )
        time = events.time[events.inside(box)]
        ends = np.concatenate([self.knots[:1] - frame_time, time, self.knots[-1:] + frame_time])
        before = np.unique(np.searchsorted(time, cores.mean(axis=1)))
        gaps = _trimmed(np.column_stack([ends[before], ends[before + 1]]), clock, time, frame_time)
        if len(lost := intervals.intersect(self.chip.good_times, gaps)):
            self._record(box, lost)

    def _elsewhere(self, own: IntArray, pixels: float) -> tuple[_ChipEvents, float]:
        """Return the rest of the CCD's background, or else the other CCDs', and a tile's area over theirs."""
        area = float(self.live.sum(axis=(1, 2)).max())
        if pixels < _WHOLE * area:
            rest = np.delete(np.arange(len(self.background.time)), own)
            return select(self.background, rest), pixels / (area - pixels)
        return select(self.everywhere, self.everywhere.ccd != self.chip.ccd), pixels / (self.area - pixels)

    def _record(self, box: Box, lost: FloatArray) -> None:
        chip = self.chip
        if np.count_nonzero(chip.live[box]) == np.count_nonzero(chip.live):
            self._set_chip(replace(chip, good_times=intervals.subtract(chip.good_times, lost)))
        else:
            self._set_chip(replace(chip, outages=(*chip.outages, Outage(box, lost))))
        self.file.warn(
            f"{describe_box(box, chip)} sent no events for {_length(lost)} of its good time, "
            "which the exposure leaves out."
        )


class _OutsideBackground(NamedTuple):
    """The background outside a tile."""

    time: FloatArray
    ratio: float
    """The tile's area over theirs."""


def _faint_to_mean_density(events: _ChipEvents) -> float:
    """Return the density of the fainter places that have events, over the mean: a source is no background."""
    place = (events.ccd.astype(int) * _GRID + events.y // _EVEN_BLOCK) * _GRID + events.x // _EVEN_BLOCK
    counts = np.unique(place, return_counts=True)[1]
    return min(float(np.quantile(counts, 0.3) / counts.mean()), 1.0) if len(counts) else 1.0


def _gaps(
    clock: _LiveTime,
    background: FloatArray,
    time: FloatArray,
    frame_time: float,
    elsewhere: _OutsideBackground | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Return the waits between events at `time` that are too long, and the background's mean wait at each."""
    live_times = clock.at_events(background)
    size = min(_RATE_WAITS, (len(live_times) - 1) // 3)
    blocks = (len(live_times) - 1) // size
    waits = live_times[1:] - live_times[:-1]
    medians = np.sort(waits[: blocks * size].reshape(blocks, size), axis=1)[:, size // 2]
    usual = np.maximum(np.maximum(medians[:-2], medians[2:]), medians[1:-1]) / math.log(2)
    position = np.arange(len(waits))
    if time is not background:
        own = clock.at_events(time)
        waits, position = np.diff(own), np.searchsorted(live_times, own[:-1], side="right") - 1
    usual = usual.take(position // size - 1, mode="clip")
    expected = waits / np.maximum(usual, 1e-9) * ((waits > _SHORTEST_GAP * frame_time) & (usual > 0))
    if expected.max() < 5:
        return np.empty((0, 2)), np.empty(0)
    ends = np.concatenate([clock.knots[:1] - frame_time, time, clock.knots[-1:] + frame_time])
    if elsewhere is not None:
        expected = np.minimum(expected, np.diff(np.searchsorted(elsewhere.time, ends)) * elsewhere.ratio)
    found = _too_long(expected, len(background))
    if time is not background:
        found = _isolated_gaps(found, expected, ends, frame_time)
    return np.column_stack([ends[found], ends[found + 1]]), usual[found]


def _isolated_gaps(found: IntArray, expected: FloatArray, ends: FloatArray, frame_time: float) -> IntArray:
    """Return the gaps with more than one event, or one frame, between them and the next long wait.

    The others are the waits of a low rate, or those between frames that are longer than the header says.
    """
    long = np.union1d(found, np.flatnonzero(expected > _LONG_WAIT))
    close = ends[long[1:]] - ends[long[:-1] + 1] < 0.9 * frame_time
    adjoining = np.isin(found, np.r_[long[1:][close], long[:-1][close]])
    if adjoining.sum() > _MOST_ADJOINING * len(found):
        waits = np.diff(ends)[found]
        adjoining |= waits < _LONG_WAIT * np.median(waits[adjoining])
    return found[~adjoining]


def _too_long(expected: FloatArray, trials: int) -> IntArray:
    """Return the waits that are gaps: one far too long for chance, or far too many that are rather long."""
    long = np.flatnonzero(expected > 3)
    long = long[np.argsort(-expected[long])]
    log_expected, count = math.log(trials) - expected[long], 0
    while count < len(long):
        seen = np.arange(1, len(long) - count + 1)
        log_ratio = log_expected[count:] - np.log(seen)
        log_chance = np.where(log_ratio < math.log(_FALSE_GAPS), seen * (log_ratio + 1), 0)
        log_chance[(log_ratio > math.log(_CHANCE) - 1) & (seen < _FEWEST_SHORT_GAPS)] = 0
        if log_chance.min() > math.log(_CHANCE):
            break
        count += int(log_chance.argmin()) + 1
    if count:  # Others nearly as long as those belong with them.
        like = expected[long] > expected[long[count // 2]] / 2
        count = max(count, int(np.count_nonzero(like & (log_expected < math.log(_FALSE_GAPS * count)))))
    return np.sort(long[:count])


def _trimmed(gaps: FloatArray, clock: _LiveTime, time: FloatArray, frame_time: float) -> FloatArray:
    """Return the gaps less the mean wait by which the events at their ends fall short of the true edges."""
    gaps, live_times = gaps.copy(), clock.at_events(time)
    waits = np.diff(live_times)
    index = np.searchsorted(time, gaps.mean(axis=1))
    plain = np.ones(len(waits))
    plain[index] = 0
    total, number = (np.concatenate([[0], np.cumsum(part)]) for part in (waits * plain, plain))
    low, high = np.maximum(index - _RATE_WAITS, 0), np.minimum(index + _RATE_WAITS + 1, len(waits))
    wait = (total[high] - total[low]) / np.maximum(number[high] - number[low], 1)
    margin = frame_time / 2 / np.tanh(frame_time / 2 / np.maximum(wait, 1e-9))  # Times are whole frames.
    gaps[:, 0] += np.where(index > 0, margin, 0)
    gaps[:, 1] -= np.where(index < len(time), margin, 0)
    return intervals.union(gaps)


def _background(x: FloatArray, y: FloatArray, ccd: IntArray, cell_size: int) -> IntArray:
    """Return some events outside crowded places, where a gap may only mean that a source is faint."""
    step = len(x) // (2 * _MOST_EVENTS) + 1
    if not len(x):
        return np.empty(0, int)
    i, j = (np.floor(axis[::step] / cell_size).astype(int) for axis in (x, y))
    cell, ccd = (j - j.min()) * (np.ptp(i) + 1) + i - i.min(), ccd[::step].astype(int)
    cells = cell.max() + 1
    counts = np.bincount(ccd * cells + cell, minlength=(ccd.max() + 1) * cells).reshape(-1, cells)
    # The CCDs' backgrounds differ severalfold. One with events in few places shows none.
    most = [3 * np.median(n[n > 0]) + 3 if np.count_nonzero(n) >= _FEWEST_CELLS else 0 for n in counts]
    index = np.flatnonzero((counts <= np.array(most)[:, None])[ccd, cell]) * step
    return index[:: len(index) // _MOST_EVENTS + 1]


def _from_zero(events: _ChipEvents) -> _ChipEvents:
    return events._replace(x=events.x.astype(np.int16) - 1, y=events.y.astype(np.int16) - 1)


def _length(times: FloatArray) -> str:
    return f"{intervals.length(times):,.0f} s" + f" in {len(times):,} stretches" * (len(times) > 1)
