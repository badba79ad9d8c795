"""Parts of a CCD that never sent an event, though no file says so: an on-board window, or a filter."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xsifter._common.chips import Chip, Events
from xsifter._common.pointing import Pointing
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.reading.empty_areas import (
    MISSING_EVENTS,
    Box,
    empty_discs,
    empty_window,
    in_box,
    largest_empty_box,
    shrink_to_border,
    usual_density,
)
from xsifter._stages.reading.observation import Observation
from xsifter._stages.reading.outages import describe_box

_CELL = 4  # Chip pixels.
_MOST_HOLES = 40  # Tried on one CCD.
_FEWEST_SKY_EVENTS = 3  # Events from the sky under a hole, which show that the hole is not in the sky.
_RIM = 2.0  # Mean distances between events.
_LEAST_RIM_DENSITY = 0.55  # Of the usual one.
_BOX_LIKE = 0.8  # The share of a hole's area that its largest box must hold, to be the hole.


def mark_holes(observation: Observation) -> Observation:
    """Return the observation less the holes that move with the dither.

    Those that stay on the sky are left to `layout.exposure`, which can follow their shape there.
    """
    if not observation.has_chip_coordinates:
        return observation
    chips, notes, pointing = [], [], observation.pointing
    for chip in observation.chips:
        own = np.flatnonzero(observation.events.ccd == chip.ccd)
        for hole in list(_holes(pointing, chip, observation.events, own)):
            chip, bounds = chip.without_pixels(hole), _bounds(hole)
            notes.append(f"{describe_box(bounds, chip)} has an area without events; its border is an edge.")
        chips.append(chip)
    return replace(observation, chips=tuple(chips), warnings=(*observation.warnings, *notes))


def _holes(pointing: Pointing, chip: Chip, events: Events, own: IntArray) -> Iterator[BoolArray]:
    """Yield the pixels of each hole among the events `own`."""
    x, y, shape = events.chip_x[own] - 1, events.chip_y[own] - 1, chip.live.shape
    coverage = _cells(chip.live)
    if chip.sky is not None:
        j, i = np.indices(coverage.shape) * _CELL + (_CELL + 1) / 2
        u, v = (row[0] * i + row[1] * j + row[2] for row in chip.to_focal)
        coverage *= chip.sky.contains(*pointing.focal_to_sky(u, v))
    cell = y // _CELL * coverage.shape[1] + x // _CELL
    counts = np.bincount(cell, minlength=coverage.size).astype(np.float32).reshape(coverage.shape)
    density = usual_density(counts, coverage)
    area = MISSING_EVENTS / density if density else 0
    window = empty_window(counts, coverage, area) if area else None
    if window is None or (patches := empty_discs(counts, coverage, area)) is None:
        return
    # Where the sky of each event lies on the chip while the dither is at rest.
    undithered = np.rint(chip.pixel_at(*pointing.sky_to_focal(events.x[own], events.y[own]))).astype(int) - 1
    undithered = undithered[:, in_box((slice(0, shape[0]), slice(0, shape[1])), *undithered)]
    for _ in range(_MOST_HOLES):
        rows, columns = (slice(side.start * _CELL, side.stop * _CELL) for side in window)
        box = shrink_to_border(largest_empty_box(x, y, (rows, columns), shape), x, y)
        hole = np.zeros(shape, bool)
        hole[box] = True
        patch = np.isin(patches, np.setdiff1d(patches[window], [0])) & (coverage > 0)
        is_hole = _moves_with_dither(box, np.array([x, y]), undithered, shape) and _is_sharp(
            patch | (_cells(hole) > 0), counts, coverage * (patches == 0), density
        )
        if np.sum(coverage * _cells(hole)) < _BOX_LIKE * coverage[patch].sum():
            hole |= patch.repeat(_CELL, axis=0).repeat(_CELL, axis=1)
            if is_hole:
                hole |= _empty_pixels_at(hole, x, y, area * _CELL**2)
        if is_hole:
            yield hole
        coverage[_cells(hole) > 0] = 0
        if (window := empty_window(counts, coverage, area)) is None:
            return


def _empty_pixels_at(hole: BoolArray, x: IntArray, y: IntArray, area: float) -> BoolArray:
    """Return the empty discs of `area` pixels that overlap a hole, which was found in whole cells.

    With too small a hole, a bright source that dithers over its border would seem to vary.
    """
    counts = np.zeros(hole.shape, np.float32)
    np.add.at(counts, (y, x), 1)
    patches = empty_discs(counts, np.ones(hole.shape, np.float32), area)
    return hole if patches is None else np.isin(patches, np.setdiff1d(patches[hole], [0]))


def _is_sharp(hole: BoolArray, counts: FloatArray, coverage: FloatArray, density: float) -> bool:
    """Return whether events crowd up to a hole's border, as they do not where a nebula fades away."""
    from scipy.ndimage import distance_transform_edt

    rim = (distance_transform_edt(~hole) <= max(_RIM / np.sqrt(density), 1)) & ~hole & (coverage > 0)
    return bool(counts[rim].sum() > _LEAST_RIM_DENSITY * density * coverage[rim].sum())


def _moves_with_dither(box: Box, pixels: IntArray, undithered: IntArray, shape: tuple[int, ...]) -> bool:
    """Return whether an empty box is fixed to the chip rather than to the sky.

    A hole is blurred in the frame that it is not fixed to, so there events fall inside its rim.
    """
    rows, columns = (slice(middle, middle + 1) for middle in ((side.start + side.stop) // 2 for side in box))
    on_sky = largest_empty_box(undithered[0], undithered[1], (rows, columns), shape)
    return bool(in_box(box, *undithered).sum() >= max(in_box(on_sky, *pixels).sum() + 1, _FEWEST_SKY_EVENTS))


def _cells(pixels: BoolArray) -> FloatArray:
    """Return the share of each cell's pixels that are set."""
    rows = pixels.view(np.uint8).reshape(-1, _CELL, pixels.shape[1]).sum(axis=1, dtype=np.uint8)
    return np.asarray(sum(rows[:, k::_CELL] for k in range(_CELL)), np.float32) / _CELL**2


def _bounds(pixels: BoolArray) -> Box:
    rows, columns = (np.flatnonzero(pixels.any(axis=axis)).tolist() for axis in (1, 0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
