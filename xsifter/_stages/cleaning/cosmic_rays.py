"""Afterglows and debris of cosmic rays: runs of events that are close on a chip and in time.

An afterglow is charge that leaks out of one pixel over a few frames, less each time. Debris is several
events of one frame, a few pixels apart: one particle makes them, but each passes the screening by itself.
Each run gets the odds that it is such an artefact and not photons from the sky.

The constants describe what is left in archived files; ``benchmarks/transient_afterglows.py`` measures them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.cleaning.sky_likelihood import SkyLikelihood, log_normal, log_sky_spectrum

MOST_EVENTS = 40  # a longer run is a star or a hot pixel
LEAST_LOG_ODDS = -1.5  # against the steady sky alone; a run with lower odds is not tested further
BUSY_RADIUS, BUSY_SECONDS = 2.5, 150.0  # chip pixels, and seconds before and after a run


@jit
def link_events(
    pixel: IntArray, side: int, time: FloatArray, frame_times: FloatArray, least_frames: int, most_frames: int
) -> tuple[IntArray, IntArray]:
    """Return for each event the index of the previous event in its run, or -1, and that of the first.

    `pixel` indexes an array ``[chip, side, side]`` with an unused border. An event is linked to the latest
    event in its own pixel, if that came `least_frames` to `most_frames` earlier. Otherwise it is linked to
    the latest such event in the eight neighbouring pixels.
    """
    last = np.zeros(len(frame_times) * side * side, np.int32)  # each pixel's latest event, plus 1; 0 if none
    previous, run = np.zeros(len(time), np.int64), np.zeros(len(time), np.int64)
    for k in range(len(time)):
        frame_time, found = frame_times[pixel[k] // (side * side)], -1
        for place in range(10):  # the 3 × 3 pixels, then the central one again, so that it has priority
            step = (place // 3 - 1) * side + place % 3 - 1 if place < 9 else 0
            other = last[pixel[k] + step] - 1
            if other >= 0 and least_frames - 0.5 < (time[k] - time[other]) / frame_time < most_frames + 0.5:
                found = other if step == 0 else max(found, other)
        previous[k], run[k] = found, run[found] if found >= 0 else k
        last[pixel[k]] = k + 1
    return previous, run


def run_log_odds(
    sky: SkyLikelihood,
    previous: IntArray,
    run: IntArray,
    log_start: Callable[[SkyLikelihood, IntArray], FloatArray],
    log_steps: Callable[[SkyLikelihood, IntArray, IntArray], FloatArray],
) -> Iterator[tuple[IntArray, float]]:
    """Yield the events of each run that could be an artefact, with the log odds that it is one.

    `previous` and `run` come from `link_events`. The artefact's log likelihood is `log_start` of the run's
    first event plus `log_steps` of each linked pair.
    """
    later = np.flatnonzero(previous >= 0)
    if not len(later):
        return
    firsts, number = np.unique(run[later], return_inverse=True)
    sizes = np.bincount(number) + 1
    likelihood = log_start(sky, firsts) + np.bincount(number, log_steps(sky, previous[later], later))

    # An upper bound on the odds, from the local density of events, avoids the slow test on bright stars.
    bound = (
        likelihood
        - _log_steady(sky, firsts, sizes)
        - np.bincount(number, _log_steady(sky, later, sizes[number]))
    )
    low, high = sky.field.edges[[0, -1]]
    in_band = (sky.events.energy >= low) & (sky.events.energy < high)
    matters = in_band[firsts] | (np.bincount(number, in_band[later]) > 0)
    later, ends = later[np.argsort(number, kind="stable")], np.cumsum(sizes - 1)
    for n in np.flatnonzero(matters & (bound > LEAST_LOG_ODDS) & (sizes <= MOST_EVENTS)):
        members = np.append(firsts[n], later[ends[n] - sizes[n] + 1 : ends[n]])
        if not _is_on_bright_source(sky, members):
            yield members, float(likelihood[n]) - sky.log_sky_likelihood(members, members)


def _log_steady(sky: SkyLikelihood, events: IntArray, sizes: IntArray) -> FloatArray:
    """Return the log likelihood of each event as a steady photon. `sizes` are the sizes of their runs."""
    return np.log(sky.rate_around(events, sizes)) + log_sky_spectrum(sky.events.energy[events])


def _is_on_bright_source(sky: SkyLikelihood, members: IntArray) -> bool:
    """Return whether so many events fall near a run, in the minutes around it, that a source explains it."""
    first, time = members[0], sky.events.time[members]
    radius = BUSY_RADIUS * sky.pixel_size
    around = sky.index.near(
        sky.lib_x[first], sky.lib_y[first], radius, time[0] - BUSY_SECONDS, time[-1] + BUSY_SECONDS
    )
    return len(around) >= 3 * len(members) and len(np.unique(sky.pixel[around])) >= 2 * len(members)


AFTERGLOW_RATE = 4e-10  # afterglows of two events or more, per pixel and second
AFTERGLOW_CONTINUES = 0.25  # the chance that an afterglow has one more event
# The gap between events is a mixture of two geometric distributions, with these means in frames.
MEAN_GAP, MEAN_LONG_GAP, LONG_GAP_FRACTION = 2.1, 8.0, 0.1
LONGEST_GAP = 16  # frames
FIRST_ENERGY, FIRST_SPREAD = 1.4, 0.7  # keV and ln(keV)
# Standard deviations of the step in ln(energy), downwards and upwards; a rise is read noise.
FALL_SPREAD, RISE_SPREAD = 0.55, 0.08
RANDOM_ENERGY = 0.08  # the fraction of steps in energy that do not follow this fading
NEIGHBOUR_PIXEL = 0.1  # the fraction of events that are centred on a neighbour of the last event's pixel


def afterglow_candidates(sky: SkyLikelihood) -> Iterator[tuple[IntArray, float]]:
    """Yield each run of events that could be an afterglow, with the log odds that it is one."""
    runs = link_events(sky.pixel, sky.side, sky.index.time, sky.frame_times, 1, LONGEST_GAP)
    return run_log_odds(sky, *runs, _log_first_afterglow, _log_next_afterglow)


def log_afterglow_likelihood(sky: SkyLikelihood, members: IntArray) -> float:
    """Return the log likelihood that one afterglow made these events, which are in order of time."""
    return float(
        _log_first_afterglow(sky, members[:1])[0] + _log_next_afterglow(sky, members[:-1], members[1:]).sum()
    )


def _log_first_afterglow(sky: SkyLikelihood, events: IntArray) -> FloatArray:
    """Return the log likelihood of each event as the first of an afterglow."""
    energy = log_normal(np.log(sky.events.energy[events]), math.log(FIRST_ENERGY), FIRST_SPREAD)
    return math.log(AFTERGLOW_RATE * (1 - AFTERGLOW_CONTINUES) / AFTERGLOW_CONTINUES) + energy


def _log_next_afterglow(sky: SkyLikelihood, earlier: IntArray, later: IntArray) -> FloatArray:
    """Return the log likelihood of each `later` event's delay, energy and pixel, given `earlier`."""
    frame_time = sky.frame_times[sky.chip[later]]
    waits = np.maximum((sky.events.time[later] - sky.events.time[earlier]) / frame_time - 1, 0)
    short, long = (math.log(1 - 1 / mean) * waits - math.log(mean) for mean in (MEAN_GAP, MEAN_LONG_GAP))
    gap = np.logaddexp(short + math.log(1 - LONG_GAP_FRACTION), long + math.log(LONG_GAP_FRACTION))
    gap -= np.log(frame_time)
    step = np.log(sky.events.energy[later] / sky.events.energy[earlier])
    norm = (FALL_SPREAD + RISE_SPREAD) * math.sqrt(math.pi / 2)
    fading = -((step / np.where(step < 0, FALL_SPREAD, RISE_SPREAD)) ** 2) / 2 - math.log(norm)
    energy = np.logaddexp(
        fading + math.log(1 - RANDOM_ENERGY), log_normal(step, 0, 1) + math.log(RANDOM_ENERGY)
    )
    place = np.log(np.where(sky.pixel[later] == sky.pixel[earlier], 1 - NEIGHBOUR_PIXEL, NEIGHBOUR_PIXEL / 8))
    return math.log(AFTERGLOW_CONTINUES) + gap + energy + place


DEBRIS_RATE = 5e-10  # groups of two events or more, per pixel and second, with energies like the sky's
SOFT_RATE = 5e-9  # the same for very soft debris, which is most common on back-illuminated chips
SOFT_ENERGY, SOFT_SPREAD = 0.29, 0.25  # keV and ln(keV)
SAME_KIND = 0.9  # the chance that the next event is of the same kind, soft or not, as the last
DEBRIS_CONTINUES = 0.2  # the chance that a group has one more event
MERGING_DISTANCE = 2.0  # pixels; closer events merge. Further out, the density falls as 1 / distance²
LINK_CELL = 8  # pixels; events are linked across neighbouring cells


def debris_candidates(sky: SkyLikelihood) -> Iterator[tuple[IntArray, float]]:
    """Yield each group of events that could be debris, with the log odds that it is."""
    side = sky.side // LINK_CELL + 3
    rest, x = np.divmod(sky.pixel, sky.side)
    cell = (sky.chip * side + rest % sky.side // LINK_CELL + 1) * side + x // LINK_CELL + 1
    return run_log_odds(
        sky,
        *link_events(cell, side, sky.index.time, sky.frame_times, 0, 0),
        _log_first_debris,
        _log_next_debris,
    )


def _log_spectra(sky: SkyLikelihood, events: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return the log density of the events' ln(energy) for soft debris, and for the other kind."""
    energy = sky.events.energy[events]
    return log_normal(np.log(energy), math.log(SOFT_ENERGY), SOFT_SPREAD), log_sky_spectrum(energy)


def _log_first_debris(sky: SkyLikelihood, events: IntArray) -> FloatArray:
    """Return the log likelihood of each event as the first of a group of debris."""
    soft, hard = _log_spectra(sky, events)
    log_rate = np.logaddexp(soft + math.log(SOFT_RATE), hard + math.log(DEBRIS_RATE))
    return log_rate + math.log((1 - DEBRIS_CONTINUES) / DEBRIS_CONTINUES)


def _log_next_debris(sky: SkyLikelihood, earlier: IntArray, later: IntArray) -> FloatArray:
    """Return the log likelihood of each `later` event as the next piece of debris after `earlier`."""
    dx, dy = (value[later].astype(float) - value[earlier] for value in (sky.events.chip_x, sky.events.chip_y))
    square = dx**2 + dy**2 + 0.1
    total = math.pi * (2 * math.log(2 * LINK_CELL / MERGING_DISTANCE) - 1)
    place = np.log(square / (square + MERGING_DISTANCE**2) ** 2 / total)
    chance = np.where(
        sky.events.energy[earlier] < SOFT_ENERGY * math.exp(2 * SOFT_SPREAD), SAME_KIND, 1 - SAME_KIND
    )
    soft, hard = _log_spectra(sky, later)
    energy = np.logaddexp(soft + np.log(chance), hard + np.log(1 - chance))
    return math.log(DEBRIS_CONTINUES) + place + energy - np.log(sky.frame_times[sky.chip[later]])
