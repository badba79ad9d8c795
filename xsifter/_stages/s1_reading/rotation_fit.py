"""The rotation, scale and drift between events' positions on the sky and on the detector."""

from __future__ import annotations

import math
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
    groups = np.reshape(
        [part[: count * _GROUP] for part in (time, points.real, points.imag)], (3, count, _GROUP)
    )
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
