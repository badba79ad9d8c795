"""The roll, the slews and the dither, as measured from the events' positions on the sky and the detector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xsifter._cameras import Camera
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.intervals import union

SHORTEST_SLEW = 120.0  # s: no new pointing is reached and settled in less.

# Lengths are in working pixels.
_CHIP_ROUNDING = 0.5  # Of the step between two chip positions.
_DETECTOR_ROUNDING = 0.02
_DITHER_SPEED = 0.1  # Per second.
_DITHER_STEP = 30.0  # The most that the dither adds to a step between two events.
_WIDE_STEP = 150.0  # Steps so long that the dither is a small part of them.
_MARGIN = 30.0  # Smaller moves are followed as a dither.
_LARGEST_ROLL_DRIFT = math.radians(0.1)  # So are smaller rotations.
_GROUP = 9  # Events in a running median, which removes outliers.
_FEWEST_STEPS = 8
_LARGEST_ERROR = 1.0  # Degrees.


@dataclass(frozen=True)
class Rotation:
    """Focal position = `factor` × sky position + offset − dither, in complex numbers."""

    factor: complex
    error: float
    """Of the factor, as a fraction of it; so also of its angle, in radians."""
    fits: bool
    """False if the sky positions are plainly no rotated copy of the focal ones."""

    @property
    def known(self) -> bool:
        return self.fits and math.degrees(self.error) < _LARGEST_ERROR

    @property
    def roll(self) -> float:
        """`Pointing.roll`."""
        return float(np.degrees(np.angle(self.factor))) % 360


def fit_rotation(
    time: FloatArray, sky: np.ndarray, focal: np.ndarray, unit: float, *, exact: bool
) -> Rotation:
    """Fit the steps from each event to the next, in which the dither nearly cancels.

    `unit` is the working pixel. `exact` says that `focal` is not rounded to chip pixels: a few pairs that
    share a frame then give the roll even of a cut-out around one source.
    """
    on_sky, on_chips = np.diff(sky) / unit, np.diff(focal) / unit
    drift = np.minimum(_DITHER_SPEED * np.diff(time), _DITHER_STEP)
    weight = 1 / np.hypot(_DETECTOR_ROUNDING if exact else _CHIP_ROUNDING, drift) ** 2
    length = np.abs(on_sky)
    if np.count_nonzero(length) < _FEWEST_STEPS:
        return Rotation(1, math.inf, fits=True)
    # So that outliers have little weight, the first guess uses only the direction of each step.
    products = on_sky.conj() * on_chips
    guess = np.exp(1j * np.angle(np.sum(np.exp(1j * np.angle(products)) * np.minimum(length**2 * weight, 1))))
    factor = complex(guess)
    for _ in range(2):
        residual = np.abs(on_chips - factor * on_sky)
        used = weight * (residual <= 10 * np.median(residual) + 0.03 * length + 3 * drift)
        information = max(float(used @ length**2), 1e-9)
        factor = complex(used @ products / information)
    residual = np.abs(on_chips - factor * on_sky)
    error = max(
        np.sqrt(np.mean(used * residual**2) / information),
        np.linalg.norm(used * length * residual) / information,
    )
    wide = np.abs(on_chips) > _WIDE_STEP
    fits = wide.mean() < 0.5 or np.median(residual[wide] / np.abs(on_chips[wide])) < 0.3
    return Rotation(factor, float(error / abs(factor)) if factor else math.inf, bool(fits))


def median_point(points: np.ndarray) -> complex:
    """Return the median along each axis, or 0 of no points."""
    return complex(np.median(points.real), np.median(points.imag)) if len(points) else 0j


def group_medians(time: FloatArray, points: np.ndarray) -> tuple[FloatArray, np.ndarray]:
    """Return the median time and position of each group of consecutive events."""
    count = len(time) // _GROUP
    groups = np.array([time, points.real, points.imag])[:, : count * _GROUP].reshape(3, count, _GROUP)
    middle, x, y = np.sort(groups, axis=2)[:, :, _GROUP // 2]
    return middle, x + 1j * y


@dataclass(frozen=True)
class EventPositions:
    """Events in order of time, with their positions on the sky and in the focal plane at zero dither."""

    time: FloatArray
    sky: np.ndarray
    focal: np.ndarray
    camera: Camera
    exact: bool
    """As for `fit_rotation`."""

    def between(self, start: float, stop: float) -> EventPositions:
        own = slice(np.searchsorted(self.time, start), np.searchsorted(self.time, stop, side="right"))
        return replace(self, time=self.time[own], sky=self.sky[own], focal=self.focal[own])

    @cached_property
    def rotation(self) -> Rotation:
        return fit_rotation(self.time, self.sky, self.focal, self.camera.grid_pixel, exact=self.exact)

    def axis(self, rotation: Rotation) -> np.ndarray:
        """Return the sky position of the optical axis according to each event."""
        return self.sky - self.focal / rotation.factor

    def points_elsewhere_than(self, other: EventPositions) -> bool:
        """Return whether the events show another roll or pointing than the other's."""
        best, worst = sorted((self.rotation, other.rotation), key=lambda rotation: rotation.error)
        if not (best.known and len(self.time) and len(other.time)):
            return False
        change = abs(np.angle(best.factor * np.conj(worst.factor)))
        if worst.known and change > _LARGEST_ROLL_DRIFT + 8 * (best.error + worst.error):
            return True
        residual = np.abs(self.axis(best) - median_point(other.axis(best)))
        # Nearly all events must agree, because a bright injected source may have meaningless chip positions.
        return bool(np.mean(residual > self._largest_axis_move) > 0.95)

    def slews(self) -> FloatArray:
        """Return the times in which the telescope went on to another pointing of a mosaic, still exposing."""
        if not len(self.time) or np.ptp(self.time) < 2 * SHORTEST_SLEW or not self.rotation.known:
            return np.empty((0, 2))
        middle, axis = group_medians(self.time, self.axis(self.rotation))
        later = np.searchsorted(middle, middle + SHORTEST_SLEW).clip(max=len(middle) - 1)
        moved = np.abs(axis[later] - axis) > self._largest_axis_move
        return union(np.column_stack([middle[moved], middle[later[moved]]]))

    @property
    def _largest_axis_move(self) -> float:
        """Sky pixels that the axis may move within one pointing: the dither's diagonal, and a margin."""
        dither = max((pattern.amplitude for pattern in self.camera.dithers.values()), default=0)
        return 3 * dither + _MARGIN * self.camera.grid_pixel


STEP = 8.0  # s between samples: a straight line between them is within 0.02 px of the usual dithers.
_MOST_SAMPLES = 500_000
_FEWEST_EVENTS = 8
_SINE_EVENTS = 3000  # They fix the sine to 0.01 px; the rest only help with the residuals.
_ROUNDING = 0.3  # px: the scatter of a position about the centre of its chip pixel.
_LARGEST_AMPLITUDE = 50.0  # px: keeps a sine in bounds where the events cover little of its period.
_LARGEST_DITHER_ERROR = 1.5  # px: past this, a fit is not worth more than knowing the dither's size.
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
    if np.mean(np.sum(coarse @ covariance * coarse, axis=1)) > _LARGEST_DITHER_ERROR**2:
        return None
    motion = design @ weights
    for _ in range(2):  # The second pass restores the peaks that the first one rounds off.
        residual = offset - np.interp(time, grid, motion)
        motion = motion + _running_mean(time, residual, grid)
    residual = offset - np.interp(time, grid, motion)
    return motion if np.median(np.abs(residual)) < _LARGEST_DITHER_ERROR else None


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
