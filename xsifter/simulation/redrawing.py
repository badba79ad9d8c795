"""Redrawing the photons' times, to make a real observation in which nothing varies."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xsifter._common.chips import Chip, Events, any_good_time
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.intervals import contains
from xsifter._stages.reading.observation import Observation
from xsifter.simulation.drawing import draw_times, pixels_on

__all__ = ["redraw_times"]

_MAX_TRIES = 2000  # for each photon: one that needs more lies where there is almost no exposure
_TRIES_AT_ONCE = 50_000  # the number of tries made at once when few photons are left


def redraw_times(observation: Observation, seed: int | None = 0) -> Observation:
    """Return the observation with each photon's time drawn from the exposure at its sky position.

    The photon's CCD and chip pixel follow from that time and the dither. The sky image stays as it
    was and nothing in it varies, so every transient found in the result is a false alarm. Shuffling
    the times would not do: it breaks their link with the dither.
    """
    rng = np.random.default_rng(seed)
    old = observation.events
    new = replace(
        old, time=old.time.copy(), ccd=old.ccd.copy(), chip_x=old.chip_x.copy(), chip_y=old.chip_y.copy()
    )
    left, tries = np.arange(len(old)), 0
    while len(left) and tries < _MAX_TRIES and observation.dither.known:
        repeats = min(max(_TRIES_AT_ONCE // len(left), 1), _MAX_TRIES - tries, tries + 1)
        left = np.setdiff1d(
            left, _try_times(rng, observation, new, np.repeat(left, repeats)), assume_unique=True
        )
        tries += repeats
    for chip in observation.chips:
        own = left[old.ccd[left] == chip.ccd]
        time = draw_times(rng, chip.good_times, len(own))
        framed = _frame_times(chip, time)
        new.time[own] = np.where(contains(chip.good_times, framed), framed, time)
    return replace(observation, events=new.select(np.argsort(new.time, kind="stable")))


def _frame_times(chip: Chip, time: FloatArray) -> FloatArray:
    """Return the middle of the chip's frame in which each time falls."""
    start = chip.good_times[0, 0]
    return start + (np.floor((time - start) / chip.frame_time) + 0.5) * chip.frame_time


def _try_times(
    rng: np.random.Generator, observation: Observation, new: Events, photons: IntArray
) -> IntArray:
    """Draw a time for each of `photons`, and write it into `new` if a chip would have recorded it then.

    A photon may be listed several times. Return the indices of those that got a time.
    """
    chips = observation.chips
    time = draw_times(rng, any_good_time(chips), len(photons))
    u, v = observation.pointing.sky_to_focal(new.x[photons], new.y[photons])
    du, dv = observation.dither.at(time)
    uniform = rng.random(len(photons)) * max(chip.live_fraction for chip in chips)
    # If several tries of a photon succeed, the first is kept, whichever chip it fell on.
    ccd, chip_x, chip_y = np.full((3, len(photons)), -1, np.int32)
    framed = np.empty(len(photons))
    for chip in chips:
        frame = _frame_times(chip, time)
        index, on_x, on_y = pixels_on(chip, frame, u - du, v - dv)
        ccd[index] = np.where(uniform[index] < chip.live_fraction, chip.ccd, -1)
        chip_x[index], chip_y[index], framed[index] = on_x, on_y, frame[index]
    recorded = np.flatnonzero(ccd >= 0)
    done, first = np.unique(photons[recorded], return_index=True)
    first = recorded[first]
    new.time[done], new.ccd[done] = framed[first], ccd[first]
    new.chip_x[done], new.chip_y[done] = chip_x[first], chip_y[first]
    return done
