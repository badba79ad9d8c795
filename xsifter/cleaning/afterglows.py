"""Cosmic-ray afterglows: charge that leaks out of one pixel over a few frames, less each time.

The constants describe the afterglows left in archived files; ``benchmarks/transient_afterglows.py``
measures them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from xsifter._jit import jit
from xsifter._types import FloatArray, IntArray
from xsifter.cleaning.rival import Scene, log_normal, log_sky_spectrum
from xsifter.field.frame import CELL

__all__ = ["log_afterglow_likelihood", "weigh_afterglows"]

RATE = 4e-10  # afterglows of two events or more, per pixel and second
GOES_ON = 0.25  # the chance of one more event
MEAN_GAP, MEAN_LONG_GAP, LONG_GAPS = 2.1, 8.0, 0.1  # frames, frames, and the share of the long kind
LONGEST_GAP = 16  # frames
FIRST_ENERGY, FIRST_SPREAD = 1.4, 0.7  # keV and ln(keV)
FALL, RISE = 0.55, 0.08  # spread of the step in ln(energy) on either side of zero; a rise is read noise
ERRATIC = 0.08  # the share of steps that go anywhere
STRAYS = 0.1  # the share of events centred on a pixel beside the last one's
MOST_EVENTS = 40  # a longer run is a star or a hot pixel
HOPELESS = -4.0  # log odds against the steady sky alone, below which a run is not weighed further


def weigh_afterglows(scene: Scene) -> Iterator[tuple[IntArray, float]]:
    """Yield each run of events that could be an afterglow, with the log odds that it is one."""
    previous, run = _link(scene.pixel, scene.side, scene.events.time, scene.frame_times)
    later = np.flatnonzero(previous >= 0)
    if not len(later):
        return
    firsts, number = np.unique(run[later], return_inverse=True)
    sizes = np.bincount(number) + 1
    likelihood = _log_start(scene, firsts) + np.bincount(number, _log_steps(scene, previous[later], later))

    # A first bound from the density of the other events in the cell spares bright stars the full test.
    frame = scene.field.frame
    in_cell = frame.count(scene.p, scene.q)[frame.cell_of(scene.p[firsts], scene.q[firsts])]
    chip = scene.chip[firsts]
    rate = (in_cell - sizes - 1) * (scene.pixel_size / CELL) ** 2 / scene.seconds[chip]
    spectra = log_sky_spectrum(scene.events.energy[firsts])
    spectra += np.bincount(number, log_sky_spectrum(scene.events.energy[later]))
    bound = likelihood - sizes * np.log(np.maximum(rate, scene.mean_rates[chip] / 10)) - spectra
    later, ends = later[np.argsort(number, kind="stable")], np.cumsum(sizes - 1)
    for n in np.flatnonzero((bound > HOPELESS) & (sizes <= MOST_EVENTS)):
        members = np.r_[firsts[n], later[ends[n] - sizes[n] + 1 : ends[n]]]
        if not _in_a_crowd(scene, members):
            yield members, float(likelihood[n]) - scene.log_sky_likelihood(members, members)


def log_afterglow_likelihood(scene: Scene, members: IntArray) -> float:
    """Return the log likelihood that one afterglow made these events, which are in order of time."""
    return float(_log_start(scene, members[:1])[0] + _log_steps(scene, members[:-1], members[1:]).sum())


def _in_a_crowd(scene: Scene, members: IntArray) -> bool:
    """Return whether the place is so busy in the minutes around that the run needs no afterglow."""
    first, time = members[0], scene.events.time[members]
    around = scene.index.near(
        scene.p[first], scene.q[first], 2.5 * scene.pixel_size, time[0] - 150, time[-1] + 150
    )
    return len(around) >= 3 * len(members) and len(np.unique(scene.pixel[around])) >= 2 * len(members)


def _log_start(scene: Scene, events: IntArray) -> FloatArray:
    energy = log_normal(np.log(scene.events.energy[events]), math.log(FIRST_ENERGY), FIRST_SPREAD)
    return math.log(RATE * (1 - GOES_ON) / GOES_ON) + energy


def _log_steps(scene: Scene, earlier: IntArray, later: IntArray) -> FloatArray:
    frame_time = scene.frame_times[scene.chip[later]]
    waits = np.maximum((scene.events.time[later] - scene.events.time[earlier]) / frame_time - 1, 0)
    short, long = (math.log(1 - 1 / mean) * waits - math.log(mean) for mean in (MEAN_GAP, MEAN_LONG_GAP))
    gap = np.logaddexp(short + math.log(1 - LONG_GAPS), long + math.log(LONG_GAPS)) - np.log(frame_time)
    step = np.log(scene.events.energy[later] / scene.events.energy[earlier])
    fading = -((step / np.where(step < 0, FALL, RISE)) ** 2) / 2 - math.log(
        (FALL + RISE) * math.sqrt(math.pi / 2)
    )
    energy = np.logaddexp(fading + math.log(1 - ERRATIC), log_normal(step, 0, 1) + math.log(ERRATIC))
    place = np.log(np.where(scene.pixel[later] == scene.pixel[earlier], 1 - STRAYS, STRAYS / 8))
    return math.log(GOES_ON) + gap + energy + place


@jit
def _link(pixel: IntArray, side: int, time: FloatArray, frame_times: FloatArray) -> tuple[IntArray, IntArray]:
    """Return for each event the one that it follows in a run, or -1, and the first of its run.

    An event follows the latest of an earlier frame in its own pixel or, failing that, one beside it.
    """
    last = np.zeros(len(frame_times) * side * side, np.int32)  # counted from 1
    previous, run = np.zeros(len(time), np.int64), np.zeros(len(time), np.int64)
    for k in range(len(time)):
        frame_time, found = frame_times[pixel[k] // (side * side)], -1
        for place in range(10):  # the neighbours, and last the pixel itself, which so prevails
            step = (place // 3 - 1) * side + place % 3 - 1 if place < 9 else 0
            other = last[pixel[k] + step] - 1
            if other >= 0 and 0.5 < (time[k] - time[other]) / frame_time < LONGEST_GAP + 0.5:
                found = other if step == 0 else max(found, other)
        previous[k], run[k] = found, run[found] if found >= 0 else k
        last[pixel[k]] = k + 1
    return previous, run
