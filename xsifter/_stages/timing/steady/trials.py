"""The number of trials of every search in time, and the factors on it that were fitted to false alarms.

Strong noise peaks are rare and independent, so their expected number is the single-trial p-value times the
number of distinguishable trials (Aldous's Poisson clumping heuristic). A window that holds n photons where
μ are due can slide by about ``max(n, μ) / (n - μ)²`` of its length before it loses its excess or its deficit
(Alm 1983). Its position can move over the same fraction of the PSF's area.

A transient, a dip and a sub-exposure differ only in what is free: see `log_trials`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.timing.steady.exposure import GAIN_ERROR

Values = FloatArray | float

# The factors on the theoretical trials. ``benchmarks/time_factors.py`` fits all five, and prints them.
# The first two also give half of the transients' false alarms to each of their searches.
AT_SOURCES = 3.4
IN_FIELD = 20.0
IN_PIECES = 2.5  # The fit gives 1.5 at a budget of 1, with which a budget of 0.1 was exceeded twofold.
OF_DIPS = 0.40
# Where a PSF holds little background in the whole visit, a clump of noise is too few photons to show that it
# is not steady, so few of the field's trials can pass. At so many counts in a PSF, half of them can.
SPARSE_COUNTS = 0.54
EMPTIEST_COUNTS = 0.01  # in a PSF, in the emptiest fields of the fit; no emptier one is given fewer trials

MIN_PHOTONS = 3  # of a transient; pairs of events have too many other causes
SHORTEST_WINDOW = 30.0  # seconds: the shortest default window
# Steady sources too faint to detect are taken to number as many as were detected, plus this.
EXTRA_UNDETECTED_SOURCES = 20


def log_trials(
    counts: Values,
    due: Values,
    *,
    lengths: Values = 1.0,
    slides: Values = 0.0,
    frames: Values = math.inf,
    areas: Values = 0.0,
) -> Any:
    """Return the log of the trials that some windows make, if one has `counts` where `due` are due.

    Parameters
    ----------
    lengths
        The number of separate lengths that are tried.
    slides
        By how many of its lengths the window can slide; 0 if its times are fixed.
    frames
        The window's length in frames. It cannot slide by less than one.
    areas
        Over how many areas of the PSF its position can move; 0 at a known source.

    Examples
    --------
    A gap where 10 photons are due can open after any of a source's 1,000 photons, and at the start.

    >>> round(math.exp(log_trials(0, 10, slides=100)))
    1001
    """
    snr_squared = np.maximum((counts - due) ** 2 / np.maximum(np.maximum(counts, due), 1e-9), 1.0)
    trials = (1 + slides / (1 / snr_squared + 1 / frames)) * (1 + snr_squared * areas)
    # Counts are whole, so each further photon divides the p-value of an excess by about n / μ. The highest
    # p-value that passes a threshold is then below it, so the lengths count for less, but never for under 1.
    step = np.log(np.maximum(counts / np.maximum(due, 1e-9), 1 + 1e-6))
    return np.log(trials * np.maximum(lengths * -np.expm1(-step) / step, 1))


def window_durations(durations: tuple[float, ...] | None, seconds: float, frame_time: float) -> FloatArray:
    """Return the durations of the search's windows in seconds, rounded up to whole frames.

    They are the user's `durations`, or else a series in steps of √2. None exceeds half the good time,
    `seconds`.
    """
    longest = seconds / 2
    if durations is None:
        steps = max(math.ceil(2 * math.log2(longest / SHORTEST_WINDOW)), 0) + 1
        durations = tuple(np.geomspace(longest, min(SHORTEST_WINDOW, longest), steps))
    frames = np.minimum(np.ceil(np.array(durations) / frame_time - 1e-6), math.floor(longest / frame_time))
    return np.unique(np.maximum(frames, 1)) * frame_time


def tuned_counts(expected: Values) -> FloatArray:
    """Return the source counts that a matched filter should be tuned to.

    This is roughly the detection threshold where the background gives `expected` counts in the PSF.
    """
    return 4 + 6 * np.sqrt(expected)


@dataclass(frozen=True)
class TransientTrials:
    """The extent of a search with sliding windows. Its methods return the logarithm of a number of trials.

    Each duration, each source and each square pixel gets an equal part of the false alarms. A plan of many
    observations has arrays for `seconds`, `sources` and `background`, and a row of `durations` for each.
    """

    durations: FloatArray
    seconds: Any
    """The good time."""
    frame_time: float
    area: float
    """The field's area in square working pixels."""
    sources: Values
    """The number of steady sources."""
    background: Values = math.inf
    """The mean counts of background in a PSF, in the whole visit."""

    @cached_property
    def _lengths(self) -> Values:
        """The number of separate durations: those that differ by a factor of 2 count in full."""
        return 1 + np.minimum(np.diff(np.log2(self.durations)), 1).sum(axis=-1)

    @property
    def fractions(self) -> FloatArray:
        """The lengths of the windows, as fractions of the upper bound on the counts that are due."""
        return self.durations / self.seconds * (1 + GAIN_ERROR)

    def at_sources(self, duration: Values, counts: Values, due: Values) -> Any:
        """Return the log trials at the positions of all the steady sources."""
        return np.log(AT_SOURCES * np.maximum(self.sources, 1)) + self._sliding(duration, counts, due, 0.0)

    def at_undetected_sources(self, duration: Values, counts: Values, due: Values) -> Any:
        """Return the log trials at the steady sources that are too faint for the summed image.

        Their positions are not known, so a window's is fitted within the inner half of such a source's PSF.
        """
        places = AT_SOURCES * (self.sources + EXTRA_UNDETECTED_SOURCES)
        return np.log(self._can_pass * places) + self._sliding(duration, counts, due, 0.5)

    def in_field(self, duration: Values, counts: Values, due: Values, psf_area: Values) -> Any:
        """Return the log trials over the whole field, for a PSF of this noise-equivalent area."""
        return np.log(self._can_pass * IN_FIELD) + self._sliding(duration, counts, due, self.area / psf_area)

    @property
    def _can_pass(self) -> Values:
        """The fraction of the field's trials that can pass."""
        return 1 - SPARSE_COUNTS / (np.maximum(self.background, EMPTIEST_COUNTS) + SPARSE_COUNTS)

    def _sliding(self, duration: Values, counts: Values, due: Values, areas: Values) -> Any:
        slides, frames = np.maximum(self.seconds / duration - 1, 0), duration / self.frame_time
        return log_trials(counts, due, lengths=self._lengths, slides=slides, frames=frames, areas=areas)
