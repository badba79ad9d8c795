"""Deciding a source's flags, and where on the chips it lies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._common.flags import Flag
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s2_layout.frame import CELL
from xsifter._stages.s2_layout.photons import Points
from xsifter._stages.s4_modelling.model import Model, add_streak
from xsifter._stages.s5_filtering.significance import sigma_of
from xsifter._stages.s6_fitting.points import PointSearch

HOLE_MARGIN = 4.0  # working pixels beyond the PSF, within which an excluded region flags a source
EDGE_COVERAGE = 0.65  # live fraction of the time; a few bad columns leave a dithered source more than this
BAD_PIXEL_REACH = 3  # chip pixels from the mean position
BAD_PIXEL_TIME = 0.15  # of the dither spent on bad pixels
CONFUSION = 0.1  # the neighbours' surface brightness under a source, relative to its own
# The factor on the model's systematic errors in the *cautious test* of a source's significance.
CAUTIOUS_FACTOR = 2.0
CAUTIOUS_SIGMA_LOSS = 0.75  # a source that loses more σ than this in that test depends too much on the model
BRIGHT_NEIGHBOUR = 8.0  # times brighter: errors in the PSF of a fainter neighbour cannot make the source
# Points spread evenly over the unit disc.
_DISC = np.sqrt(np.arange(64) / 63) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(64))


class Placement(NamedTuple):
    """Where positions fall on the chips, averaged over the dither."""

    ccd: IntArray
    chip_x: FloatArray
    chip_y: FloatArray
    flags: IntArray


def place(field: Field, lib_x: FloatArray, lib_y: FloatArray, radius: FloatArray) -> Placement:
    """Return where positions lie on the chips, with flags for bad pixels, edges and excluded regions.

    An edge or an excluded region counts if it is within about `radius` working pixels.
    """
    frame, exposure = field.frame, field.exposure
    ccd = exposure.ccd[frame.cell_of(lib_x, lib_y)]
    chip_x, chip_y = np.full((2, len(lib_x)), np.nan)
    near_bad = np.zeros(len(lib_x), bool)
    box = np.mgrid[-BAD_PIXEL_REACH : BAD_PIXEL_REACH + 1, -BAD_PIXEL_REACH : BAD_PIXEL_REACH + 1].reshape(
        2, -1
    )
    for chip in field.observation.chips:
        here = ccd == chip.ccd
        lib_dx, lib_dy = frame.turn_focal(
            *field.observation.dither.at(intervals.spread(chip.good_times, 211))
        )
        matrix = frame.to_chip(chip)
        x, y = (
            row[0] * (lib_x[here, None] - lib_dx) + row[1] * (lib_y[here, None] - lib_dy) + row[2]
            for row in matrix
        )
        chip_x[here], chip_y[here] = x.mean(axis=1), y.mean(axis=1)
        beside = _look_up(chip.bad, chip_x[here, None] + box[0], chip_y[here, None] + box[1])
        near_bad[here] = beside.any(axis=1) | (_look_up(chip.bad, x, y).mean(axis=1) > BAD_PIXEL_TIME)
    # Without dither an edge is sharp, and the map places it only to within a cell.
    spokes = np.r_[0, np.exp(2j * np.pi * np.arange(8) / 8)] * (radius[:, None] + CELL)
    coverage = exposure.coverage[frame.cell_of(lib_x[:, None] + spokes.real, lib_y[:, None] + spokes.imag)]
    flags = near_bad * int(Flag.BAD_PIXEL) | (coverage.min(axis=1) < EDGE_COVERAGE) * int(Flag.EDGE)
    # If the user excluded a source, its wings look like sources on the edge of the excluded region.
    around = np.outer(radius + HOLE_MARGIN, _DISC)
    flags |= field.is_excluded(lib_x[:, None] + around.real, lib_y[:, None] + around.imag).any(axis=1) * int(
        Flag.WING
    )
    return Placement(ccd, chip_x, chip_y, flags)


def _look_up(image: np.ndarray, x: FloatArray, y: FloatArray) -> np.ndarray:
    """Return a chip mask's values at chip coordinates, which count from 1; False outside the chip."""
    j, i = np.rint(y).astype(int) - 1, np.rint(x).astype(int) - 1
    inside = (j >= 0) & (j < image.shape[0]) & (i >= 0) & (i < image.shape[1])
    return inside & image[j * inside, i * inside]


def neighbour_flags(
    search: PointSearch, rows: IntArray, densities: FloatArray, roughness: FloatArray
) -> IntArray:
    """Return the flags for pile-up and confusion, and for sources that may be errors of the model.

    A source that fails the cautious test is flagged `DIFFUSE`, `STREAK` or `WING`, by the likely cause.
    `densities` are as in `EpochCounts`, and `roughness` is the background's fractional error from structure.
    Both are means over the visits.
    """
    sky, (diffuse, neighbours, own) = search.sky, densities.T
    flags = sky.piled_up()[rows] * int(Flag.PILED_UP) | (neighbours > CONFUSION * own) * int(Flag.CONFUSED)
    background_error = roughness * diffuse
    psf_error = sky.psf_error * neighbours
    counts = sky.counts()
    one_false_alarm = search.trials.sigma(1)
    for k in np.flatnonzero(np.maximum(background_error, psf_error) >= 0.01 * own).tolist():
        n = int(rows[k])
        if sigma_of(sky, n, CAUTIOUS_FACTOR) >= min(
            search.tests[n].sigma - CAUTIOUS_SIGMA_LOSS, one_false_alarm
        ):
            continue
        distance = np.hypot(sky.places.lib_x - sky.places.lib_x[n], sky.places.lib_y - sky.places.lib_y[n])
        light = np.where(sky.places.alive & (distance > 0), counts / np.maximum(distance, 1e-9) ** 3, 0)
        if background_error[k] > psf_error[k]:
            flags[k] |= Flag.DIFFUSE
        elif np.mean([_streak_density(visit.model, n) for visit in sky.covering(n)]) > neighbours[k] / 2:
            flags[k] |= Flag.STREAK
        elif counts[light.argmax()] > BRIGHT_NEIGHBOUR * counts[n]:
            flags[k] |= Flag.WING
    return flags


def _streak_density(model: Model, n: int) -> float:
    """Return the density of the readout streaks at source `n`, averaged over the channels."""
    channels, lib_x, lib_y = model.sources.rate.shape[1], model.sources.lib_x[n], model.sources.lib_y[n]
    points = Points(
        np.full(channels, lib_x), np.full(channels, lib_y), np.arange(channels), np.ones(channels)
    )
    density = np.zeros(channels)
    for streak in range(len(model.streaks.rate)):
        add_streak(model.streaks, streak, points, density)
    return float(density.mean())
