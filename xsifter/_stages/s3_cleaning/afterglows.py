"""Cosmic-ray afterglows: charge that leaks out of one pixel over a few frames, less each time.

The constants describe the afterglows left in archived files; ``benchmarks/transient_afterglows.py``
measures them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.s3_cleaning.event_runs import link_events, run_log_odds
from xsifter._stages.s3_cleaning.sky_likelihood import SkyLikelihood, log_normal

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
