"""Cosmic-ray debris: several events of one frame, a few pixels apart.

One particle makes them, but each passes the screening by itself. The constants describe archived
files; ``benchmarks/transient_afterglows.py`` measures them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.s3_cleaning.event_runs import link_events, run_log_odds
from xsifter._stages.s3_cleaning.sky_likelihood import SkyLikelihood, log_normal, log_sky_spectrum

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
    return np.logaddexp(soft + math.log(SOFT_RATE), hard + math.log(DEBRIS_RATE)) + math.log(
        (1 - DEBRIS_CONTINUES) / DEBRIS_CONTINUES
    )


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
