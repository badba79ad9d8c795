"""The time templates, which are flat windows of many durations, and the number of trials that they make.

Strong noise peaks are rare and independent, so their expected number is the single-trial p-value times the
number of distinguishable trials (Aldous's Poisson clumping heuristic). A window that holds n photons where
μ are expected can slide by about ``n / (n - μ)²`` of its length before it loses them. Its position can
move over the same fraction of the PSF's area. The inverse of that fraction is `snr_squared`.

Each window duration and each square pixel gets an equal part of the false alarms.

The number of effective trials is lower, because counts are discrete. `TransientTrials` counts each source,
position and duration as a full trial, as if any p-value could occur there. But a source of five photons
can pass the threshold in only three ways, however many durations are tried, and never in a long window.
And in an empty field, a few photons can be a large excess in a long window, yet too few to show that they
are not steady. So at the same nominal threshold, a sparse observation makes far fewer false alarms than a
rich one.

Here each region is approximated by a top hat of equally weighted photons, for which the threshold count of
each window follows directly. A duration is a separate trial only as far as its threshold count differs
from that of the next shorter duration.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.layout.frame import CELL
from xsifter._stages.layout.stamps import stamp_at
from xsifter._stages.timing.steady.exposure import GAIN_ERROR
from xsifter._stages.timing.steady.sky import SteadySky

Values = FloatArray | float

MIN_PHOTONS = 3  # of a transient; pairs of events have too many other causes
SHORTEST_WINDOW = 30.0  # seconds: the shortest default window
DURATION_RATIO = math.sqrt(2)  # between one default window duration and the next
INDEPENDENT_DURATION_RATIO = 2.0  # two durations that differ by this factor count as separate trials

# Factors on the theoretical numbers of trials, chosen so that the search at sources and the search in the
# field get about equal parts of the false alarms. `EffectiveTimeTrials` corrects their sum.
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
        in_space = math.log(SOURCE_TRIALS_FACTOR * (self.sources + EXTRA_UNDETECTED_SOURCES))
        return in_space + self.in_time(duration, snr_squared)

    def in_field(self, duration: Values, snr_squared: Values, psf_area: Values) -> Any:
        """Return the log trials over the whole field, for a PSF of this noise-equivalent area."""
        in_space = np.log(FIELD_TRIALS_FACTOR * (1 + snr_squared * self.area / psf_area))
        return in_space + self.in_time(duration, snr_squared)


LOG_NOMINAL_GRID = np.arange(-9.0, 8.0, 2.0)  # ln(nominal false alarms) at which the ratio is computed
SAMPLES = 32  # so many sources, and so many positions, represent the field
TOP_HAT_AREA = 9.0  # area of the top hat, in square half-power radii
COUNT_GRID = np.linspace(0, 1, 24)  # grid from the lowest count that could pass to the highest worth trying
MIN_RATIO = 0.2  # the top-hat approximation is not trusted to lower the threshold further
# Measured over predicted false alarms of each search, from ``benchmarks/transient_false_alarms.py
# calibrate``.
AT_SOURCES, IN_FIELD = 0.69, 0.96
# Exponent on the field's ratio: PSF wings and faint sources weaken the effect of discreteness.
FIELD_POWER = 0.65


@dataclass(frozen=True)
class EffectiveTimeTrials:
    """The ratio of true to nominal false alarms of each of the two searches, at the `LOG_NOMINAL_GRID`."""

    at_sources: FloatArray
    in_field: FloatArray

    @classmethod
    def of(cls, sky: SteadySky, trials: TransientTrials) -> EffectiveTimeTrials:
        """Compute the ratios for one observation."""
        return cls(AT_SOURCES * _at_sources(sky, trials), IN_FIELD * _in_field(sky, trials) ** FIELD_POWER)

    def expected(self, log_nominal: float) -> float:
        """Convert the logarithm of a nominal number of false alarms to that of the number truly expected."""
        return log_nominal + float(np.interp(log_nominal, LOG_NOMINAL_GRID, self._log_ratio))

    def nominal(self, log_expected: float) -> float:
        """Convert the other way: the inverse of `expected`."""
        return log_expected - float(
            np.interp(log_expected, LOG_NOMINAL_GRID + self._log_ratio, self._log_ratio)
        )

    @property
    def _log_ratio(self) -> FloatArray:
        ratio = np.log(np.maximum(self.at_sources + self.in_field, MIN_RATIO))
        # The running maximum keeps `expected` monotonic.
        return np.maximum.accumulate(ratio + LOG_NOMINAL_GRID / 2) - LOG_NOMINAL_GRID / 2


def _at_sources(sky: SteadySky, trials: TransientTrials) -> FloatArray:
    """Return the predicted ratio of true to nominal false alarms at the steady sources, for each level."""
    sources, rows = sky.model.sources, sky.sources
    if not len(rows):
        return np.zeros(len(LOG_NOMINAL_GRID))
    cell = sky.field.frame.cell_of(sources.lib_x[rows], sources.lib_y[rows])
    photons = _background(sky, cell, sources.stamp[rows]) + 0.9 * (
        sources.rate[rows].sum(axis=1) * sky.model.maps.seconds[cell]
    )
    photons = np.quantile(photons, (np.arange(SAMPLES) + 0.5) / SAMPLES)[:, None, None] + 1e-3
    duration = trials.durations[:, None]
    fraction = np.minimum(duration / trials.seconds, 0.5)
    count = _count_grid(photons * fraction * (1 + GAIN_ERROR), maximum=photons)
    log_trials = trials.at_sources(duration, snr_squared(count, photons * fraction))
    nominal, true = (
        _log_binomial(count, photons, fraction * gain) + log_trials for gain in (1 + GAIN_ERROR, 1)
    )
    return _false_alarm_ratio(trials, count, np.where(photons < MIN_PHOTONS - 0.5, np.inf, nominal), true)


def _in_field(sky: SteadySky, trials: TransientTrials) -> FloatArray:
    """Return the predicted ratio of true to nominal false alarms in the empty field, for each level."""
    exposed = np.flatnonzero(sky.model.maps.seconds > sky.model.maps.seconds.max() / 2)
    if not len(exposed):
        return np.zeros(len(LOG_NOMINAL_GRID))
    # Steps of the golden ratio, since equal steps could all fall in one column of the map.
    picks = exposed[(np.arange(1, SAMPLES + 1) * 0.6180339887 % 1 * len(exposed)).astype(int)]
    cell = np.unravel_index(picks, sky.model.maps.seconds.shape)
    stamp = stamp_at(sky.field.stamps, (cell[1] + 0.5) * CELL, (cell[0] + 0.5) * CELL)
    photons = _background(sky, cell, stamp)[:, None, None] + 1e-9
    duration = trials.durations[:, None]
    fraction = np.minimum(duration / trials.seconds, 0.5)
    expected = photons * fraction
    count = _count_grid(expected, maximum=np.inf)
    snr2, area = snr_squared(count, expected), TOP_HAT_AREA * sky.field.stamps.r50[stamp, None, None] ** 2
    brightness = _log_poisson(count, expected) + trials.in_field(duration, snr2, area)
    timing = _log_binomial(count, count + photons - expected, fraction * (1 + GAIN_ERROR))
    return _false_alarm_ratio(
        trials,
        count,
        np.logaddexp(brightness, timing + trials.at_undetected_sources(duration, snr2)),
        brightness,
    )


def _false_alarm_ratio(
    trials: TransientTrials, count: FloatArray, nominal: FloatArray, true: FloatArray
) -> FloatArray:
    """Return the ratio of true to nominal false alarms at each of the `LOG_NOMINAL_GRID`.

    The arrays are ``[region, duration, count]``. For each `count` in a window, `nominal` is the log false
    alarms that the search would state, and `true` the log false alarms that such a count really has.
    """
    level = LOG_NOMINAL_GRID[:, None, None]
    above = np.count_nonzero(nominal > level[..., None], axis=-1)
    region, duration = np.ogrid[: count.shape[0], : count.shape[1]]
    low, high = ((region, duration, np.clip(step, 0, len(COUNT_GRID) - 1)) for step in (above - 1, above))
    finite = np.minimum(nominal, 1e3)
    part = np.clip((finite[low] - level) / np.maximum(finite[low] - finite[high], 1e-9), 0, 1)
    threshold_count, true_at_threshold = (
        value[low] + part * (value[high] - value[low]) for value in (count, true)
    )
    ratio = np.exp(np.minimum(true_at_threshold - level, 0)) * (above < len(COUNT_GRID))
    doublings = np.minimum(np.diff(np.log(trials.durations)) / np.log(INDEPENDENT_DURATION_RATIO), 1)
    more = np.maximum(np.diff(threshold_count), 0)
    distinct = more * doublings / np.hypot(more, doublings)
    effective = ratio.max(axis=-1) + np.sum(ratio[..., 1:] * distinct, axis=-1)
    return effective.mean(axis=-1) / trials.independent_durations


def _background(sky: SteadySky, cell: tuple[np.ndarray, ...], stamp: np.ndarray) -> FloatArray:
    """Return the background counts in the top hat at map cells, over the whole observation."""
    maps = sky.model.maps
    density = (maps.diffuse[:, cell[0], cell[1]] + maps.wings[:, cell[0], cell[1]]).sum(axis=0)
    return density * maps.seconds[cell] * TOP_HAT_AREA * sky.field.stamps.r50[stamp] ** 2


def _count_grid(expected: FloatArray, maximum: FloatArray | float) -> FloatArray:
    """Return a grid of counts that brackets the threshold over `expected` counts, up to `maximum`."""
    minimum = np.minimum(np.maximum(expected + np.sqrt(expected) + 1, MIN_PHOTONS), maximum)
    return minimum * (np.minimum(expected + 9 * np.sqrt(expected) + 25, maximum) / minimum) ** COUNT_GRID


def _log_poisson(count: FloatArray, expected: FloatArray) -> FloatArray:
    """Return the approximate log Poisson probability of `count` or more, which need not be whole."""
    return (
        count * np.log(expected / count)
        + count
        - expected
        - np.log1p(2 * np.pi * (count - expected) ** 2 / count) / 2
    )


def _log_binomial(count: FloatArray, photons: FloatArray, fraction: FloatArray) -> FloatArray:
    """Return the approximate log probability that `count` or more of `photons` fall in a window."""
    rest, expected = np.maximum(photons - count, 1e-9), photons * fraction
    deviance = count * np.log(count / expected) + rest * np.log(rest / (photons - expected))
    return (
        -deviance
        - np.log1p(2 * np.pi * (count - expected) ** 2 / count * rest / photons / (1 - fraction) ** 2) / 2
    )
