"""The dither, measured from how far each event lies on the sky from its chip pixel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xsifter._plumbing.arrays import FloatArray

STEP = 8.0  # s between samples: a straight line between them is within 0.02 px of the usual dithers.
_MOST_SAMPLES = 500_000
_FEWEST_EVENTS = 8
_SINE_EVENTS = 3000  # They fix the sine to 0.01 px; the rest only help with the residuals.
_ROUNDING = 0.3  # px: the scatter of a position about the centre of its chip pixel.
_LARGEST_AMPLITUDE = 50.0  # px: keeps a sine in bounds where the events cover little of its period.
_LARGEST_ERROR = 1.5  # px: past this, a fit is not worth more than knowing the dither's size.
_FREE_PERIOD_GAIN = 30.0  # Fall in χ² for which an unusual period is believed.


def sample_times(start: float, stop: float) -> FloatArray:
    """Return the evenly spaced times at which a dither is tabulated."""
    return np.linspace(start, stop, int(min((stop - start) / STEP, _MOST_SAMPLES)) + 2)


def fit_motion(
    time: FloatArray, offset: FloatArray, grid: FloatArray, periods: Sequence[float]
) -> FloatArray | None:
    """Return one axis's offset at the times of `grid`, or None if the events do not fix it.

    A sine carries the dither across gaps and times with few events; a running mean of the residuals
    then follows the telescope's jitter and drift as closely as the count rate allows.
    """
    if len(time) < _FEWEST_EVENTS:
        return None
    middle = (grid[0] + grid[-1]) / 2
    time, grid = time - middle, grid - middle
    some = slice(None, None, -(-len(time) // _SINE_EVENTS))
    frequency = _best_frequency(time[some], offset[some], grid, periods)
    weights, covariance, _ = _fit_sine(time[some], offset[some], frequency)
    design = _sine_terms(grid, frequency)
    coarse = design[:: len(grid) // 200 + 1]
    if np.mean(np.sum(coarse @ covariance * coarse, axis=1)) > _LARGEST_ERROR**2:
        return None
    motion = design @ weights
    for _ in range(2):  # The second pass restores the peaks that the first one rounds off.
        residual = offset - np.interp(time, grid, motion)
        motion = motion + _running_mean(time, residual, grid)
    residual = offset - np.interp(time, grid, motion)
    return motion if np.median(np.abs(residual)) < _LARGEST_ERROR else None


def _sine_terms(time: FloatArray, frequency: float) -> FloatArray:
    return np.column_stack([np.ones(len(time)), np.sin(frequency * time), np.cos(frequency * time)])


def _fit_sine(time: FloatArray, offset: FloatArray, frequency: float) -> tuple[FloatArray, FloatArray, float]:
    """Return the weights of `_sine_terms`, their covariance, and χ²."""
    design = _sine_terms(time, frequency)
    prior = np.diag([0, 1, 1]) * (_ROUNDING / _LARGEST_AMPLITUDE) ** 2
    inverse = np.linalg.inv(design.T @ design + prior)
    weights = inverse @ (design.T @ offset)
    return weights, inverse * _ROUNDING**2, float(np.sum((offset - design @ weights) ** 2)) / _ROUNDING**2


def _best_frequency(
    time: FloatArray, offset: FloatArray, grid: FloatArray, periods: Sequence[float]
) -> float:
    """Return the angular frequency of the dither: that of a usual period, unless another fits far better."""

    def chi_squared(frequency: float) -> float:
        return _fit_sine(time, offset, frequency)[2]

    usual = min((2 * np.pi / period for period in periods), key=chi_squared)
    if chi_squared(usual) < 1.3 * len(time) or len(time) < 2 * _FEWEST_EVENTS:
        return usual
    step = grid[1] - grid[0]
    series = np.bincount(_nearest(time, grid), offset - offset.mean(), len(grid))
    size = 1 << int(4 * len(grid)).bit_length()
    peak = 2 * np.pi * (np.argmax(np.abs(np.fft.rfft(series, size))[1:]) + 1) / (size * step)
    free = min((_refine(time, offset, start) for start in (usual, float(peak))), key=chi_squared)
    return free if chi_squared(free) < chi_squared(usual) - _FREE_PERIOD_GAIN else usual


def _refine(time: FloatArray, offset: FloatArray, frequency: float) -> float:
    """Improve a frequency by Gauss–Newton steps."""
    for _ in range(4):
        (_, sin, cos), _, _ = _fit_sine(time, offset, frequency)
        design = _sine_terms(time, frequency)
        slope = time * (sin * design[:, 2] - cos * design[:, 1])
        frequency += np.linalg.lstsq(np.column_stack([design, slope]), offset, rcond=None)[0][3]
    return float(frequency)


def _nearest(time: FloatArray, grid: FloatArray) -> np.ndarray:
    """Return the index of the grid point nearest to each time."""
    return np.clip(np.rint((time - grid[0]) / (grid[1] - grid[0])), 0, len(grid) - 1).astype(int)


def _running_mean(time: FloatArray, values: FloatArray, grid: FloatArray) -> FloatArray:
    """Return a Gaussian running mean of about thirty events at each grid point; zero where there are none."""
    scatter = max(1.5 * float(np.median(np.abs(values))), _ROUNDING)
    width = float(np.clip(12 * _ROUNDING / scatter * len(grid) / len(time), 1, 40))
    reach = int(3 * width)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    place = _nearest(time, grid)
    total, count = (
        np.convolve(np.bincount(place, weights, len(grid)), kernel)[reach:-reach]
        for weights in (np.clip(values, -10 * scatter, 10 * scatter), None)
    )
    return total / (count + 10 * (_ROUNDING / scatter) ** 2)
