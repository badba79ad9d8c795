"""Runs of events that follow each other closely on a chip, and the odds that they are artefacts."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s3_cleaning.sky_likelihood import SkyLikelihood, log_sky_spectrum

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
