"""The live time at each position, from the chips' live pixels and good times, the dither and the filters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsifter._common.chips import Chip, Dither, Spell
from xsifter._common.regions import Region
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.s1_reading.observation import Observation
from xsifter._stages.s2_layout.frame import CELL, LibraryFrame, chip_corners
from xsifter._stages.s2_layout.pyramid import block_sum, smooth

DITHER_STEP = 4.0  # seconds, in which the dither moves less than a third of a cell
MOST_DITHER_SAMPLES = 20_011  # a prime, so that the samples do not beat with the dither's periods
SHARP_EDGE_ERROR = 0.7  # error over the map's finest structure: an edge may lie anywhere in its cell
LEAST_COVERAGE = 0.1  # a position with less coverage counts as not observed
APERTURE_CELLS = 8  # a region of fewer cells is taken to be the aperture of one source
PATCH = 8  # cells on a side of the areas whose pixels are tested against a region together
BATCH_ROWS = 16  # rows of cells that are computed at once, to keep the temporary arrays small


@dataclass(frozen=True)
class ChipExposure:
    """One chip's part of the exposure."""

    chip: Chip
    box: tuple[slice, slice]
    """The part of a map that the chip ever sees."""
    seconds: FloatArray
    """Live time in each cell of the box."""
    live_time: float
    """The live time of a position that never leaves the chip's live pixels and has no outage."""


@dataclass(frozen=True)
class Exposure:
    """Maps of the exposure. Vignetting is not in them: it dims sources, but not particles."""

    seconds: FloatArray
    """Live time in each cell."""
    coverage: FloatArray
    """The fraction of the time that each cell spends on a live pixel. Outages are not counted."""
    ccd: IntArray
    """The CCD that sees each cell longest, or -1."""
    chips: tuple[ChipExposure, ...]
    kept_fraction: float
    """The fraction of the chips' field of view that the file's filters keep."""

    @property
    def frame_seconds(self) -> FloatArray:
        """A map of the live time of one frame, which sets the pile-up. Off the chips it is the longest."""
        return self.frame_seconds_on(self.ccd)

    def frame_seconds_on(self, ccd: IntArray) -> FloatArray:
        """Return the live time of one frame on each of these CCDs; -1 gives the longest."""
        own = {part.chip.ccd: part.chip.frame_time * part.chip.live_fraction for part in self.chips}
        table = np.full(max(own, default=0) + 2, max(own.values(), default=1.0), np.float32)
        table[list(own)] = list(own.values())
        return table[ccd]

    @cached_property
    def share(self) -> FloatArray:
        """A map of each cell's live time over its chip's. This is `coverage`, reduced by outages."""
        if not any(part.chip.outages for part in self.chips):
            return self.coverage
        share = np.zeros_like(self.coverage)
        for part in self.chips:
            share[part.box] += part.seconds / np.float32(part.live_time)
        return share

    @property
    def error(self) -> FloatArray:
        """A map of the exposure's fractional error.

        It is large beside gaps and edges that the dither has not smoothed, because the cells are too coarse
        there.
        """
        return SHARP_EDGE_ERROR * smooth(np.abs(self.coverage - smooth(self.coverage)))


def exposure_map(
    observation: Observation, frame: LibraryFrame, *, cut: FloatArray, void: BoolArray | None = None
) -> Exposure:
    """Return the exposure outside the time intervals `cut` and the cells `void`."""
    seconds, coverage, longest = (np.zeros(frame.cells, np.float32) for _ in range(3))
    ccd = np.full(frame.cells, -1, np.int16)
    parts, unfiltered_cells = [], 0.0
    for chip in observation.chips:
        if not (states := chip.spells(cut)):
            continue
        kept = intervals.subtract(chip.good_times, cut)
        dithered = _DitheredChip(chip, frame, observation.dither, kept)
        box, live_time = dithered.box, intervals.length(kept) * chip.live_fraction
        in_filter = np.ones(dithered.shape, np.float32) if chip.sky is None else _inside(chip.sky, frame, box)
        if void is not None:
            in_filter[void[box]] = 0
        unfiltered = dithered.of(Spell(kept, chip.live))
        covered = on = in_filter * unfiltered
        unfiltered_cells += float(unfiltered.sum())
        if chip.outages:
            on = in_filter * sum(dithered.of(state) for state in states)
            covered = covered * (on > 0)
        part = ChipExposure(chip, box, on * np.float32(live_time), live_time)
        seconds[box] += part.seconds
        coverage[box] += covered
        ccd[box][part.seconds > longest[box]] = chip.ccd
        np.maximum(longest[box], part.seconds, out=longest[box])
        parts.append(part)
    return Exposure(seconds, coverage, ccd, tuple(parts), float(coverage.sum()) / max(unfiltered_cells, 1.0))


class _DitheredChip:
    """A chip's motion with the dither, rounded to whole cells, and the box of the map that it covers."""

    def __init__(self, chip: Chip, frame: LibraryFrame, dither: Dither, times: FloatArray) -> None:
        samples = int(np.clip(intervals.length(times) / DITHER_STEP, 16, MOST_DITHER_SAMPLES))
        self.time, self.seconds = intervals.spread(times, samples), intervals.length(times)
        shifts = np.array(frame.turn_focal(*dither.at(self.time)))[::-1] / CELL
        mean = shifts.mean(axis=1)
        steps = np.rint(shifts - mean[:, None]).astype(int)
        least = steps.min(axis=1)
        self.steps = steps - least[:, None]

        corners = np.array(frame.from_focal(*chip_corners(chip)))[::-1] / CELL + mean[:, None]
        low = np.floor(corners.min(axis=1)).astype(int)
        self.undithered_shape = np.ceil(corners.max(axis=1)).astype(int) - low
        self.origin, self.to_chip = (low - mean) * CELL, frame.to_chip(chip)
        self.shape = self.undithered_shape + self.steps.max(axis=1)
        (top, left), (bottom, right) = low + least, low + least + self.shape
        self.box = slice(top, bottom), slice(left, right)

    def of(self, state: Spell) -> FloatArray:
        """Return a map of the box: the fraction of all the good time in which each cell is live in `state`.

        `state` holds some time intervals, and the chip pixels that are live in them.
        """
        during = np.flatnonzero(intervals.contains(state.times, self.time))
        if not len(during):
            during = np.abs(self.time - state.times[0, 0]).argmin(keepdims=True)
        dwell = np.zeros(self.steps.max(axis=1) + 1, np.float32)
        weight = intervals.length(state.times) / self.seconds / len(during)
        np.add.at(dwell, tuple(self.steps[:, during]), weight)
        undithered = _live_fraction(state.live, self.to_chip, self.origin, self.undithered_shape)
        smeared = np.zeros(self.shape, np.float32)
        rows, columns = undithered.shape
        for j, i in zip(*np.nonzero(dwell), strict=True):
            smeared[j : j + rows, i : i + columns] += dwell[j, i] * undithered
        return smeared


def _inside(region: Region, frame: LibraryFrame, box: tuple[slice, slice]) -> FloatArray:
    """Return the fraction of each cell's pixels that lie in a region of the sky."""
    j, i = np.meshgrid(*(np.arange(side.start, side.stop, PATCH) * CELL for side in box), indexing="ij")
    lib_dy, lib_dx = np.mgrid[: PATCH * CELL, : PATCH * CELL].reshape(2, -1) + 0.5
    corners = np.array(frame.to_sky(i.ravel(), j.ravel()), np.float32)
    offsets = np.subtract(frame.to_sky(lib_dx, lib_dy), frame.to_sky(0 * lib_dx, 0 * lib_dy)).astype(
        np.float32
    )
    inside = region.contains(*(corners[:, :, None] + offsets[:, None, :]))
    pixels = inside.reshape(*j.shape, PATCH * CELL, -1).swapaxes(1, 2).reshape(len(j) * PATCH * CELL, -1)
    cells = block_sum(pixels.view(np.uint8), CELL) / np.float32(CELL**2)
    # The source's photons are all inside it, so count its cells as fully exposed.
    if cells.sum() < APERTURE_CELLS:
        cells = np.ceil(cells)
    return cells[: box[0].stop - box[0].start, : box[1].stop - box[1].start]


def _live_fraction(live: BoolArray, to_chip: FloatArray, origin: FloatArray, shape: IntArray) -> FloatArray:
    """Return the fraction of each cell's pixels that fall on live pixels of a chip, without dither.

    The map has `shape` cells, and its corner is at `origin`, which is ``(lib_y, lib_x)``.
    """
    lib_y, lib_x = (start + np.arange(cells * CELL) + 0.5 for start, cells in zip(origin, shape, strict=True))
    bordered = np.pad(live, 1)  # positions off the chip are moved onto this dead border
    live_pixels = np.empty(shape, np.uint8)
    for row in range(0, shape[0], BATCH_ROWS):
        rows = lib_y[row * CELL : (row + BATCH_ROWS) * CELL, None]
        x, y = (
            (per_x * lib_x + (per_y * rows + offset + 0.5)).astype(np.int32).clip(0, size - 1)
            for (per_x, per_y, offset), size in zip(to_chip, bordered.shape[::-1], strict=True)
        )
        on = bordered.take(y * bordered.shape[1] + x)
        live_pixels[row : row + BATCH_ROWS] = block_sum(on.view(np.uint8), CELL)
    return live_pixels / np.float32(CELL**2)
