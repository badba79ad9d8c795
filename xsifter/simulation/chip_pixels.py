"""Which chip pixel records a photon."""

from __future__ import annotations

import numpy as np

from xsifter._common.chips import Chip, Events
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._plumbing.intervals import contains
from xsifter._stages.s1_reading.observation import Observation


def pixels_on(
    chip: Chip, time: FloatArray, u: FloatArray, v: FloatArray
) -> tuple[IntArray, IntArray, IntArray]:
    """Return the indices of the photons that a chip records, and their chip x and y.

    `u` and `v` are their focal positions with the dither subtracted.
    """
    x, y = chip.pixel_at(u, v)
    rows, columns = chip.live.shape
    index = np.flatnonzero((x > 0.5) & (x < columns + 0.5) & (y > 0.5) & (y < rows + 0.5))
    chip_x, chip_y = np.rint(x[index]).astype(np.int32), np.rint(y[index]).astype(np.int32)
    recorded = chip.live[chip_y - 1, chip_x - 1] & contains(chip.good_times, time[index])
    for box, times in chip.outages:
        out = np.zeros_like(chip.live)
        out[box] = True
        recorded &= ~(out[chip_y - 1, chip_x - 1] & contains(times, time[index]))
    return index[recorded], chip_x[recorded], chip_y[recorded]


def record_photons(
    observation: Observation, time: FloatArray, x: FloatArray, y: FloatArray, energy: FloatArray
) -> tuple[Events, BoolArray]:
    """Return the events recorded from photons at these sky pixels, and which of the photons they are."""
    u, v = observation.pointing.sky_to_focal(x, y)
    du, dv = observation.dither.at(time)
    u, v = u - du, v - dv
    ccd, chip_x, chip_y = np.full((3, len(time)), -1, np.int32)
    for chip in observation.chips:
        index, on_x, on_y = pixels_on(chip, time, u, v)
        if chip.sky is not None:
            kept = chip.sky.contains(x[index], y[index])
            index, on_x, on_y = index[kept], on_x[kept], on_y[kept]
        ccd[index], chip_x[index], chip_y[index] = chip.ccd, on_x, on_y
    recorded = ccd >= 0
    return Events(time, x, y, energy, ccd, chip_x, chip_y).select(recorded), recorded


def draw_times(rng: np.random.Generator, good_times: FloatArray, count: int) -> FloatArray:
    """Draw times uniformly from sorted, disjoint intervals."""
    elapsed = np.cumsum(np.diff(good_times))
    clock = rng.random(count) * elapsed[-1]
    interval = np.searchsorted(elapsed, clock)
    return good_times[interval, 1] - (elapsed[interval] - clock)


def concatenate(parts: list[Events]) -> Events:
    """Join lists of events."""
    return Events(
        *(np.concatenate(columns) for columns in zip(*(vars(part).values() for part in parts), strict=True))
    )
