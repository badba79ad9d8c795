"""Intervals of good time in which the camera, a CCD or a part of one sent no events but strays.

The counts due in a wait are the least of three estimates, so that neither a flare of the background nor one
of a star makes the quiet look empty: the area's own background around that time, its typical background, and
what the rest of the CCD or camera saw meanwhile on an equal area.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsifter._cameras import Camera
from xsifter._cameras.eventfile import EventFile
from xsifter._common.chips import Chip, Outage, any_good_time
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray, select
from xsifter._stages.reading import counts_due
from xsifter._stages.reading.counts_due import (
    STRAY_FRACTION,
    Box,
    CountsImage,
    in_box,
    log_ratio,
    needed,
    silences,
)

MOST_EVENTS = 200_000  # Of more, only a sample gives the counts due.
_RATE_WAITS = 2 * counts_due.MOST_STRAYS_SEEN  # Their median gives the local rate.
_CROWD_CELL = 64  # Working pixels: wider than the dither and than most sources.
_MOST_OUTAGES = 6  # On one CCD; each can double its number of live periods.
# Blocks along the rows and columns of a CCD. Windows of 2 × 2 are halves, nodes, subarrays and squares.
_GRIDS = ((2, 4), (4, 2), (2, 8), (8, 2), (16, 2), (2, 16), (8, 8), (16, 16), (32, 32))
_SHORTEST_PERIOD = 11.0  # s. A shorter one may be that of the frames, whatever the header says.
_FOLDED_EVENTS = 2000  # To find a period. Ten times as many refine it.
_FEWEST_CYCLES = 30  # With fewer, the gaps are long enough to be found one by one.


class _ChipEvents(NamedTuple):
    """Events in order of time. Pixels count from 1."""

    time: FloatArray
    ccd: IntArray
    x: IntArray
    y: IntArray

    def inside(self, ccd: int, box: Box) -> BoolArray:
        return (self.ccd == ccd) & in_box(box, self.x - 1, self.y - 1)


def find_outages(
    file: EventFile, camera: Camera, chips: Sequence[Chip]
) -> tuple[tuple[Chip, ...], BoolArray]:
    """Return the chips less the times that their events show to be dead, and which events are strays."""
    columns, good = file.events.columns, any_good_time(chips)
    time, strays = columns["time"], np.zeros(len(columns["time"]), bool)
    blank = np.broadcast_to(np.int16(1), len(time))
    events = _ChipEvents(time, *(columns.get(name, blank) for name in ("ccd", "chip_x", "chip_y")))
    crowd_cell = _CROWD_CELL * camera.grid_pixel
    background = select(events, _uncrowded(columns["x"], columns["y"], events.ccd, crowd_cell))
    if len(background.time) < _RATE_WAITS:
        return tuple(chips), strays
    # The events of a frame share one time. Spread through it, they arrive as a Poisson process does.
    steps = np.diff(time[events.ccd == np.bincount(background.ccd.astype(int)).argmax()])
    frame = max(*(chip.frame_time for chip in chips), np.quantile(np.r_[steps[steps > 0], 0], 0.1))
    jitter = frame * np.random.default_rng(0).uniform(-0.5, 0.5, len(background.time))
    passed = intervals.elapsed(good, good.ravel())
    spread = np.interp(intervals.elapsed(good, background.time) + jitter, passed, good.ravel())
    background = select(background._replace(time=spread), np.argsort(spread, kind="stable"))

    left = intervals.subtract(good, _phase_gaps(good, background.time, time, frame))
    left = intervals.subtract(left, _pauses(left, background.time, time, frame))
    if len(lost := intervals.subtract(good, left)):
        file.warn(f"{_length(lost)} of good time hold no events, and are taken to have been cut out.")
        chips = [replace(chip, good_times=intervals.subtract(chip.good_times, lost)) for chip in chips]
        strays |= ~intervals.contains(left, time)
    found, area = [], sum(int(np.count_nonzero(chip.live)) for chip in chips)
    for chip in chips:
        search = _OutageSearch(chip, events, background, area, frame)
        for box, lost in search.findings(in_parts="chip_x" in columns) if "ccd" in columns else ():
            strays |= events.inside(chip.ccd, box) & intervals.contains(lost, time)
            file.warn(
                f"{describe_box(box, chip)} sent no events for {_length(lost)} of its good time, "
                "which the exposure leaves out."
            )
        found.append(search.chip)
    return tuple(chip for chip in found if len(chip.good_times)), strays


def describe_box(box: Box, chip: Chip) -> str:
    """Return words for a part of a CCD."""
    sides = zip(("columns", "rows"), box[::-1], chip.live.shape[::-1], strict=True)
    spans = [
        f"{name} {side.start + 1}–{side.stop}" for name, side, size in sides if side.stop - side.start < size
    ]
    return f"CCD {chip.ccd}" + f" ({', '.join(spans)})" * bool(spans)


def _pauses(
    good: FloatArray,
    background: FloatArray,
    time: FloatArray,
    frame: float,
    rest: tuple[FloatArray, float] | None = None,
) -> FloatArray:
    """Return the good time in which an area lost its events. `time` has them all, and `background` some.

    `rest` holds the times of the background elsewhere, and the area's size over the size of that.
    """
    if len(background) < 2 * counts_due.CLUMP or not len(good):
        return np.empty((0, 2))
    knots = intervals.elapsed(good, np.r_[-np.inf, background, np.inf])
    waits, size = np.diff(knots), min(_RATE_WAITS, len(knots) // 4)
    blocks = np.sort(waits[: len(waits) // size * size].reshape(-1, size))
    medians = blocks[:, size // 2].clip(1e-9) / math.log(2)  # Each estimates the mean wait.
    ordered = np.sort(medians)
    typical = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]  # The median over time.
    usual = np.max([medians[:-2], medians[1:-1], medians[2:]], axis=0)
    usual = usual.clip(typical, np.median(medians) / STRAY_FRACTION)
    usual = usual.take(np.arange(len(waits)) // size - 1, mode="clip")
    passed = np.r_[0, np.cumsum(waits / usual)]
    for events in background, time:  # The first is quicker, and nearly always shows nothing.
        ends = np.r_[good[0, 0] - frame, events, good[-1, 1] + frame]
        live = intervals.elapsed(good, ends)
        due = np.diff(np.interp(live, knots, passed)) * (1 - frame / np.diff(live).clip(frame))
        if rest is not None and len(long := np.flatnonzero(due > 1)):
            meanwhile = np.searchsorted(rest[0], ends[long + 1]) - np.searchsorted(rest[0], ends[long])
            due[long] = np.minimum(due[long], meanwhile * rest[1])
        first, last, ratio = silences(due)
        # One silence may be far too long for chance, or far too many may be rather long.
        order, seen = np.argsort(-ratio), np.arange(1, len(ratio) + 1)
        by_chance = len(background) * np.exp(-ratio[order].clip(max=100))
        too_many = log_ratio(seen.astype(float), by_chance, seen / by_chance) > needed(1)
        found = order[: seen[too_many & (by_chance < counts_due.MOST_STRAYS * seen)].max(initial=0)]
        if not len(found):
            return np.empty((0, 2))
    # The events at its ends fall short of a pause by their mean wait, in whole frames.
    first, last = first[found], last[found] + 1
    wait = np.median(medians) * len(background) / len(time)
    margin = frame / 2 / np.tanh(frame / 2 / wait)
    gaps = np.column_stack([ends[first] + margin * (first > 0), ends[last] - margin * (last <= len(time))])
    return intervals.intersect(good, intervals.union(gaps))


class _OutageSearch:
    """The search of one CCD. `chip` gains each finding."""

    def __init__(
        self, chip: Chip, events: _ChipEvents, background: _ChipEvents, area: int, frame: float
    ) -> None:
        self.chip, self.events, self.everywhere, self.area, self.frame = chip, events, background, area, frame
        self.background = select(background, np.flatnonzero(background.ccd == chip.ccd))
        self.shape = chip.live.shape

    def findings(self, *, in_parts: bool) -> Iterator[Outage]:
        whole = np.s_[0 : self.shape[0], 0 : self.shape[1]]
        if len(lost := self._lost_times(whole)):
            self.chip = replace(self.chip, good_times=intervals.subtract(self.chip.good_times, lost))
            yield Outage(whole, lost)
        for _ in range(_MOST_OUTAGES if in_parts and len(self.background.time) > _RATE_WAITS else 0):
            seeds = sorted(self._best_windows(), key=lambda seed: -seed[0])[: counts_due.SEEDS_TRIED]
            tried = (
                self._grown(*seed) for ratio, seed in seeds if ratio > counts_due.SEED * needed(self.area)
            )
            if (outage := next((outage for outage in tried if len(outage.times)), None)) is None:
                return
            self.chip = replace(self.chip, outages=(*self.chip.outages, outage))
            yield outage

    def _best_windows(self) -> Iterator[tuple[float, Outage]]:
        """Yield the window and the time that lack most counts on each grid, outside the known outages."""
        (time, _, x, y), (rows, columns) = self.background, self.shape
        x, y, rank = x.astype(np.int32) - 1, y.astype(np.int32) - 1, np.arange(len(time))
        for high, wide in _GRIDS:
            # Slices of time hold equal counts of the CCD, so a window's counts are due equally in each.
            slices = len(time) // (2 * high * wide) + 2
            index = (y * high // rows * wide + x * wide // columns) * slices + rank * slices // len(time)
            counts = np.bincount(index, minlength=high * wide * slices).astype(np.float32)
            counts = counts.reshape(high, wide, slices)
            counts = counts[1:, 1:] + counts[1:, :-1] + counts[:-1, 1:] + counts[:-1, :-1]
            ratio = log_ratio(counts, counts.mean(axis=2, keepdims=True), STRAY_FRACTION)
            edges = time[np.arange(slices + 1) * (len(time) - 1) // slices]
            for known, lost in self.chip.outages:
                down, across = (
                    slice(max(side.start * n // size - 1, 0), -(-side.stop * n // size))
                    for side, n, size in zip(known, (high, wide), (rows, columns), strict=True)
                )
                ratio[down, across, np.diff(intervals.elapsed(lost, edges)) > 0] = 0
            passed = np.dstack([0 * ratio[:, :, :1], ratio]).cumsum(axis=2)
            best = passed - np.minimum.accumulate(passed, axis=2)
            j, i, stop = map(int, np.unravel_index(best.argmax(), best.shape))
            start = int(passed[j, i, : stop + 1].argmin())
            box = np.s_[
                j * rows // high : (j + 2) * rows // high, i * columns // wide : (i + 2) * columns // wide
            ]
            yield float(best.max()), Outage(box, edges.take([[start, stop]]))

    def _grown(self, box: Box, lost: FloatArray) -> Outage:
        """Return the outage around a seed. Its box and its times are refined in turn."""
        time, _, x, y = select(self.events, self.events.ccd == self.chip.ccd)
        x, y, good = x.astype(int) - 1, y.astype(int) - 1, self.chip.good_times
        for _ in range(2):
            cores = intervals.intersect(good, lost + np.diff(lost) * [0.1, -0.1])  # The ends are less sure.
            during, share = intervals.contains(cores, time), intervals.length(cores) / intervals.length(good)
            # What each pixel gave at the other times is due, from sources and background alike.
            due = np.zeros(self.shape, np.float32)
            np.add.at(due, (y[~during], x[~during]), share / (1 - share))
            box = CountsImage(x[during], y[during], due, 1).grown(box)[0]
            if not len(lost := self._lost_times(box)):
                break
        return Outage(box, lost)

    def _lost_times(self, box: Box) -> FloatArray:
        chip, live = self.chip, self.chip.live
        pixels, area = int(np.count_nonzero(live[box])), int(np.count_nonzero(live))
        others, area = (self.everywhere, self.area) if pixels == area else (self.background, area)
        own, time = others.inside(chip.ccd, box), self.events.time.compress(self.events.inside(chip.ccd, box))
        rest = others.time.compress(~own), pixels / max(area - pixels, 1)
        return _pauses(chip.good_times, others.time.compress(own), time, self.frame, rest)


def _phase_gaps(good: FloatArray, background: FloatArray, time: FloatArray, frame: float) -> FloatArray:
    """Return the gaps that a filter on a pulsar's phase leaves. Folded, the short gaps are one long one."""
    start, span, none, step = good[0, 0], float(np.ptp(good)), np.empty((0, 2)), _SHORTEST_PERIOD / 4
    if not _RATE_WAITS * _SHORTEST_PERIOD < span < 2 * MOST_EVENTS * step:
        return none
    edges = start + step * np.arange(span // step + 2)
    due = np.diff(intervals.elapsed(good, edges)) * len(background) / intervals.length(good)
    size = 1 << (2 * len(due)).bit_length()
    low, high = (int(size * step / period) for period in (span / _FEWEST_CYCLES, _SHORTEST_PERIOD))
    power = np.abs(np.fft.rfft(np.diff(np.searchsorted(background, edges)) - due, size)[low:high]) ** 2
    # Flares raise the noise at low frequencies, so it is the median of a block of them.
    blocks = np.pad(power, (0, -len(power) % _RATE_WAITS), mode="reflect").reshape(-1, _RATE_WAITS)
    noise = np.maximum(np.median(blocks, axis=1, keepdims=True) / np.log(2), len(background))
    strong = (blocks * (blocks > needed(len(power)) * noise)).ravel()[: len(power)]
    peak, time = (low + strong.argmax()) / (size * step), time - start
    # Good times that are shorter than the period follow it already, as those of interleaved frames do.
    if not strong.any() or np.median(np.diff(good)) * peak < 1:
        return none
    # If little of the cycle was kept, the peak may be a harmonic.
    width, frequency = max(_widest(time, peak / n, 0.5 / span / n, _FOLDED_EVENTS) for n in (1, 2, 3, 4))
    if width * min(len(time), _FOLDED_EVENTS) < needed(len(background)) + counts_due.CLUMP:
        return none
    frequency = _widest(time, frequency, 0.04 / span, 10 * _FOLDED_EVENTS)[1]
    phases = np.sort(time * frequency % 1)
    phases = np.r_[phases, phases + 1]
    first, last, ratio = silences(np.diff(phases) * len(background))
    if ratio.max(initial=0) < needed(len(background)):
        return none
    gap = phases[[first[ratio.argmax()], last[ratio.argmax()] + 1]] / frequency + [1e-3, -1e-3]
    cycles = np.arange(-2, span * frequency + 1)[:, None]
    return start + cycles / frequency + gap if np.ptp(gap) > frame else none


def _widest(time: FloatArray, frequency: float, reach: float, events: int) -> tuple[float, float]:
    """Return the widest range of nearly empty phases within `reach` of a frequency, and its frequency."""
    some = time[:: len(time) // events + 1]
    for step in (reach / 4, reach / 16, reach / 64):
        trials = frequency + step * np.arange(-4, 5)
        phases = np.sort(trials[:, None] * some % 1)
        widths = np.sort(np.diff(phases, append=phases[:, :1] + 1))[:, -counts_due.CLUMP :].sum(axis=1)
        frequency = trials[widths.argmax()]
    return widths.max(), frequency


def _uncrowded(x: FloatArray, y: FloatArray, ccd: IntArray, cell_size: int) -> IntArray:
    """Return some events outside crowded places, where a gap may only mean that a source is faint."""
    step = len(x) // (2 * MOST_EVENTS) + 1
    if not len(x):
        return np.empty(0, int)
    i, j = (np.floor(axis[::step] / cell_size).astype(int) for axis in (x, y))
    cell, ccd = (j - j.min()) * (np.ptp(i) + 1) + i - i.min(), ccd[::step].astype(int)
    cells = cell.max() + 1
    counts = np.bincount(ccd * cells + cell, minlength=(ccd.max() + 1) * cells).reshape(-1, cells)
    # The CCDs' backgrounds differ severalfold. One with events in under 4 × 4 cells shows none.
    most = [3 * np.median(n[n > 0]) + 3 if np.count_nonzero(n) >= 16 else 0 for n in counts]
    index = np.flatnonzero((counts <= np.array(most)[:, None])[ccd, cell]) * step
    return index[:: len(index) // MOST_EVENTS + 1]


def _length(times: FloatArray) -> str:
    return f"{intervals.length(times):,.0f} s" + f" in {len(times):,} stretches" * (len(times) > 1)
