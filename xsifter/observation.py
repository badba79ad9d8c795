"""One observation, as every stage after reading sees it.

Three frames meet here:

chip
    Whole pixels of one CCD, counted from 1.
sky
    The event file's ``x`` and ``y``, counted from 1.
focal
    ``(u, v)``: sky pixels from the optical axis, turned by the roll so that they are fixed to the
    telescope. An event's focal position is that of its chip pixel plus the dither at its time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from xsifter._types import BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    from xsifter.instruments import Camera

__all__ = ["Chip", "Dither", "Events", "Observation", "Pointing"]


@dataclass(frozen=True)
class Events:
    """The accepted events, in order of time, each inside the good times of its CCD."""

    time: FloatArray
    """Seconds on the event file's clock, float64."""
    x: FloatArray
    y: FloatArray
    """Sky pixels, float64."""
    energy: FloatArray
    """keV."""
    ccd: IntArray
    chip_x: IntArray
    chip_y: IntArray
    """Chip pixels; only estimates where `Observation.has_chip_coordinates` is false."""

    def __len__(self) -> int:
        return len(self.time)

    def select(self, which: BoolArray | IntArray) -> Events:
        """Return the events that a mask or an index picks."""
        return Events(*(getattr(self, column.name)[which] for column in fields(self)))


@dataclass(frozen=True)
class Chip:
    """One CCD that took data."""

    ccd: int
    good_times: FloatArray
    """Sorted, disjoint ``(start, stop)`` rows."""
    live: BoolArray
    """``live[chip_y - 1, chip_x - 1]``: false outside the subarray and where events were discarded."""
    bad: BoolArray
    """Same shape: pixels that the observatory lists as lastingly bad, other than the chip's rim."""
    to_focal: FloatArray
    """2 × 3 matrix: ``(u, v) = to_focal @ (chip_x, chip_y, 1)`` at zero dither."""
    frame_time: float
    """Seconds from one frame to the next."""
    live_fraction: float
    """Live time over good time."""
    streak_fraction: float
    """Photons spread evenly along the rows read out of a source's column, per photon in its image."""

    def pixel_at(self, u: FloatArray, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the fractional chip pixels of focal positions at zero dither."""
        inverse = np.linalg.inv(self.to_focal[:, :2])
        u, v = u - self.to_focal[0, 2], v - self.to_focal[1, 2]
        return inverse[0, 0] * u + inverse[0, 1] * v, inverse[1, 0] * u + inverse[1, 1] * v


@dataclass(frozen=True)
class Dither:
    """What the moving pointing adds to a chip pixel's focal position, in sky pixels."""

    time: FloatArray
    u: FloatArray
    v: FloatArray
    known: bool = True
    """False if only its size is known, so that the offset at a given time means nothing."""

    def at(self, time: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the offsets ``(u, v)`` at these times."""
        return np.interp(time, self.time, self.u), np.interp(time, self.time, self.v)


@dataclass(frozen=True)
class Pointing:
    """The tangent projection of the sky frame, and the telescope's place in it.

    Sky ``x`` grows to the west and ``y`` to the north.
    """

    ra: float
    dec: float
    """Tangent point, degrees."""
    reference_x: float
    reference_y: float
    """Sky pixel of the tangent point."""
    pixel_size: float
    """Arcseconds per sky pixel."""
    axis_x: float
    axis_y: float
    """Sky pixel of the mean optical axis."""
    roll: float
    """Degrees: ``u = x cos(roll) - y sin(roll)`` and ``v = x sin(roll) + y cos(roll)``."""

    def sky_to_focal(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ``(u, v)`` of sky pixels."""
        return rotate(x - self.axis_x, y - self.axis_y, self.roll)

    def focal_to_sky(self, u: FloatArray, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the sky pixels of focal positions."""
        x, y = rotate(u, v, -self.roll)
        return x + self.axis_x, y + self.axis_y

    def off_axis(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return the distance of sky pixels from the optical axis, in arcminutes."""
        return np.hypot(x - self.axis_x, y - self.axis_y) * self.pixel_size / 60

    # The projection is written out because importing astropy.wcs takes longer than filtering a field.
    def sky_to_world(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return RA and Dec, in degrees, of sky pixels."""
        step, dec0 = np.radians(self.pixel_size / 3600), np.radians(self.dec)
        east, north = (self.reference_x - x) * step, (y - self.reference_y) * step
        forward = np.cos(dec0) - north * np.sin(dec0)
        dec = np.arctan2(np.sin(dec0) + north * np.cos(dec0), np.hypot(east, forward))
        return (self.ra + np.degrees(np.arctan2(east, forward))) % 360, np.degrees(dec)

    def world_to_sky(self, ra: FloatArray, dec: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the sky pixels of RA and Dec in degrees; NaN on the far side of the sky."""
        step, dec0 = np.radians(self.pixel_size / 3600), np.radians(self.dec)
        turn, dec = np.radians(ra - self.ra), np.radians(dec)
        depth = np.sin(dec0) * np.sin(dec) + np.cos(dec0) * np.cos(dec) * np.cos(turn)
        depth = np.where(depth > 0, depth, np.nan)
        east = np.cos(dec) * np.sin(turn) / depth
        north = (np.cos(dec0) * np.sin(dec) - np.sin(dec0) * np.cos(dec) * np.cos(turn)) / depth
        return self.reference_x - east / step, self.reference_y + north / step


@dataclass(frozen=True)
class Observation:
    """Everything that the detector knows about one exposure."""

    name: str
    """The event file's name, for messages and headers."""
    camera: Camera
    aimpoint: str
    """The label under which a calibration store files this set-up."""
    events: Events
    chips: tuple[Chip, ...]
    """Those with some good time, in order of CCD number."""
    pointing: Pointing
    dither: Dither
    has_chip_coordinates: bool
    header: Mapping[str, str | float | int]
    """FITS cards that outputs repeat: TELESCOP, INSTRUME, OBS_ID, OBJECT, MJDREF, TIMESYS and the like."""
    warnings: tuple[str, ...] = ()
    """What had to be assumed in reading, a sentence each."""


def rotate(x: FloatArray, y: FloatArray, degrees: float) -> tuple[FloatArray, FloatArray]:
    """Turn points anticlockwise about the origin."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return x * cos - y * sin, x * sin + y * cos
