"""Live time at each place, from the chips, their dead pixels, the good times and the dither."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsifter import intervals
from xsifter._jit import jit
from xsifter._types import BoolArray, FloatArray, IntArray
from xsifter.field.frame import CELL, LibraryFrame, chip_corners
from xsifter.field.pyramid import smooth
from xsifter.observation import Chip, Dither, Observation

__all__ = ["ChipExposure", "Exposure", "exposure_map"]

DITHER_STEP = 4.0  # seconds, in which the dither moves less than a third of a cell
MOST_DITHER_SAMPLES = 20_011  # a prime, so that the samples do not beat with the dither's periods
SHARP_EDGE_ERROR = 0.7  # of the map's finest structure: an edge may lie anywhere in its cell


@dataclass(frozen=True)
class ChipExposure:
    """One chip's part of the exposure."""

    chip: Chip
    box: tuple[slice, slice]
    """The part of a map that the chip ever sees."""
    seconds: FloatArray
    """Live time in each cell of the box."""
    live_time: float
    """That of a place which never leaves the chip's live pixels."""


@dataclass(frozen=True)
class Exposure:
    """Maps of the exposure. Vignetting is not in them: it dims sources, but not particles."""

    seconds: FloatArray
    """Live time in each cell."""
    coverage: FloatArray
    """The fraction of the time that each cell spends on a live pixel."""
    ccd: IntArray
    """The CCD that sees each cell longest, or -1."""
    chips: tuple[ChipExposure, ...]

    @cached_property
    def error(self) -> FloatArray:
        """The fractional error beside gaps and edges that no dither has smoothed, and cells cannot follow."""
        return SHARP_EDGE_ERROR * smooth(np.abs(self.coverage - smooth(self.coverage)))


def exposure_map(
    observation: Observation, frame: LibraryFrame, *, cut: FloatArray, void: BoolArray | None = None
) -> Exposure:
    """Return the exposure outside the time intervals `cut` and the cells `void`."""
    seconds, coverage, longest = np.zeros((3, *frame.cells), np.float32)
    ccd = np.full(frame.cells, -1, np.int16)
    parts = []
    for chip in observation.chips:
        kept = intervals.subtract(chip.good_times, cut)
        if not len(kept):
            continue
        box, covered = _dithered(chip, frame, observation.dither, kept)
        if void is not None:
            covered[void[box]] = 0
        live_time = intervals.length(kept) * chip.live_fraction
        part = ChipExposure(chip, box, covered * np.float32(live_time), live_time)
        seconds[box] += part.seconds
        coverage[box] += covered
        ccd[box][part.seconds > longest[box]] = chip.ccd
        np.maximum(longest[box], part.seconds, out=longest[box])
        parts.append(part)
    return Exposure(seconds, coverage, ccd, tuple(parts))


def _dithered(
    chip: Chip, frame: LibraryFrame, dither: Dither, times: FloatArray
) -> tuple[tuple[slice, slice], FloatArray]:
    """Return the box that a chip sweeps, and the fraction of the time that each of its cells is live."""
    samples = int(np.clip(intervals.length(times) / DITHER_STEP, 16, MOST_DITHER_SAMPLES))
    shifts = np.array(frame.turn_focal(*dither.at(intervals.spread(times, samples))))[::-1] / CELL
    mean = shifts.mean(axis=1)
    steps = np.rint(shifts - mean[:, None]).astype(int)
    least = steps.min(axis=1)
    dwell = np.zeros(steps.max(axis=1) - least + 1, np.float32)
    np.add.at(dwell, tuple(steps - least[:, None]), 1 / samples)

    corners = np.array(frame.from_focal(*chip_corners(chip)))[::-1] / CELL + mean[:, None]
    low = np.floor(corners.min(axis=1)).astype(int)
    still = np.zeros(np.ceil(corners.max(axis=1)).astype(int) - low, np.float32)
    q0, p0 = (low - mean) * CELL
    _sample_live(np.array(chip.live, order="C"), frame.to_chip(chip).copy(), p0, q0, still)

    rows, columns = still.shape
    swept = np.zeros(np.add(still.shape, dwell.shape) - 1, np.float32)
    for j, i in zip(*np.nonzero(dwell), strict=True):
        swept[j : j + rows, i : i + columns] += dwell[j, i] * still
    top, left = low + least
    return (slice(top, top + swept.shape[0]), slice(left, left + swept.shape[1])), swept


@jit
def _sample_live(live: BoolArray, to_chip: FloatArray, p0: float, q0: float, cells: FloatArray) -> None:
    """Add to each cell, counted from ``(p0, q0)``, the fraction of its pixels that are live."""
    for j in range(cells.shape[0] * CELL):
        for i in range(cells.shape[1] * CELL):
            p, q = p0 + i + 0.5, q0 + j + 0.5
            x = to_chip[0, 0] * p + to_chip[0, 1] * q + to_chip[0, 2] - 0.5
            y = to_chip[1, 0] * p + to_chip[1, 1] * q + to_chip[1, 2] - 0.5
            if 0 <= x < live.shape[1] and 0 <= y < live.shape[0] and live[int(y), int(x)]:
                cells[j // CELL, i // CELL] += 1 / CELL**2
