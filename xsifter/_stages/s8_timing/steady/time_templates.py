"""The time templates, which are flat windows of many durations, and the number of trials that they make.

Strong noise peaks are rare and independent, so their expected number is the single-trial p-value times the
number of distinguishable trials (Aldous's Poisson clumping heuristic). A window that holds n photons where μ
are expected can slide by about ``n / (n - μ)²`` of its length before it loses them. Its position can move
over the same fraction of the PSF's area. The inverse of that fraction is `snr_squared`.

Each window duration and each square pixel gets an equal part of the false alarms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xsifter._plumbing.arrays import FloatArray

Values = FloatArray | float

MIN_PHOTONS = 3  # of a transient; pairs of events have too many other causes
SHORTEST_WINDOW = 30.0  # seconds: the shortest default window
DURATION_RATIO = math.sqrt(2)  # between one default window duration and the next
INDEPENDENT_DURATION_RATIO = 2.0  # two durations that differ by this factor count as separate trials

# Factors on the theoretical numbers of trials, chosen so that the search at sources and the search in the
# field get about equal parts of the false alarms. `EffectiveTrials` corrects their sum.
SOURCE_TRIALS_FACTOR = 2.2
FIELD_TRIALS_FACTOR = 2.6
# Steady sources too faint to detect are taken to number as many as were detected, plus this.
EXTRA_UNDETECTED_SOURCES = 20


def window_durations(durations: tuple[float, ...] | None, seconds: float, frame_time: float) -> FloatArray:
    """Return the durations of the search's windows in seconds, rounded up to whole frames.

    They are the user's `durations`, or else a geometric series. None exceeds half the good time, `seconds`.
    """
    longest = seconds / 2
    if durations is None:
        steps = max(math.ceil(math.log(longest / SHORTEST_WINDOW) / math.log(DURATION_RATIO)), 0) + 1
        durations = tuple(np.geomspace(longest, min(SHORTEST_WINDOW, longest), steps))
    frames = np.minimum(np.ceil(np.array(durations) / frame_time - 1e-6), math.floor(longest / frame_time))
    return np.unique(np.maximum(frames, 1)) * frame_time


def tuned_counts(expected: FloatArray | float) -> FloatArray:
    """Return the source counts that a matched filter should be tuned to.

    This is roughly the detection threshold where the background gives `expected` counts in the PSF.
    """
    return 4 + 6 * np.sqrt(expected)


def snr_squared(counts: Values, expected: Values) -> Any:
    """Return the squared signal-to-noise ratio of an excess, ``(n - μ)² / n``, but at least 1."""
    return np.maximum(np.maximum(counts - expected, 0) ** 2 / np.maximum(counts, 1e-9), 1.0)


@dataclass(frozen=True)
class TransientTrials:
    """The extent of a transient search. Its methods return the logarithm of a number of trials."""

    durations: FloatArray
    seconds: float
    """The good time."""
    frame_time: float
    area: float
    """The field's area in square working pixels."""
    sources: int
    """The number of steady sources."""

    @cached_property
    def independent_durations(self) -> float:
        """The number of window durations that count as independent trials."""
        return 1 + float(
            np.minimum(np.diff(np.log(self.durations)) / math.log(INDEPENDENT_DURATION_RATIO), 1).sum()
        )

    def in_time(self, duration: Values, snr_squared: Values) -> Any:
        """Return the log trials of all start times and durations at one position."""
        per_window = 1 / (1 / snr_squared + self.frame_time / duration)
        return np.log(
            self.independent_durations * (1 + per_window * np.maximum(self.seconds / duration - 1, 0))
        )

    def at_sources(self, duration: Values, snr_squared: Values) -> Any:
        """Return the log trials at the positions of all the steady sources."""
        return math.log(SOURCE_TRIALS_FACTOR * max(self.sources, 1)) + self.in_time(duration, snr_squared)

    def at_undetected_sources(self, duration: Values, snr_squared: Values) -> Any:
        """Return the log trials at the steady sources that are too faint for the summed image."""
        return math.log(SOURCE_TRIALS_FACTOR * (self.sources + EXTRA_UNDETECTED_SOURCES)) + self.in_time(
            duration, snr_squared
        )

    def in_field(self, duration: Values, snr_squared: Values, psf_area: Values) -> Any:
        """Return the log trials over the whole field, for a PSF of this noise-equivalent area."""
        return np.log(FIELD_TRIALS_FACTOR * (1 + snr_squared * self.area / psf_area)) + self.in_time(
            duration, snr_squared
        )
