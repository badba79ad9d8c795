"""A camera's CCDs, the events that they sent, and the dither that moved them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    from xsifter._common.regions import Region


@dataclass(frozen=True)
class Events:
    """The accepted events, in order of time, each inside the good times of its CCD."""

    time: FloatArray
    """The middle of the event's frame, in seconds on the observation's clock; float64."""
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


class Outage(NamedTuple):
    """A part of a CCD that sent no events for some of its good time."""

    box: tuple[slice, slice]
    """Rows and columns of `Chip.live`."""
    times: FloatArray


class LivePeriod(NamedTuple):
    """A live period: the good times during which one fixed set of a CCD's pixels was live."""

    times: FloatArray
    live: BoolArray


class _Packed:
    """A dataclass field that stores a boolean image as bits, because a stack has hundreds of chips.

    Each read unpacks a new, read-only array.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, chip: object, image: BoolArray) -> None:
        vars(chip)[self.name] = np.packbits(image, axis=1), image.shape[1]

    def __get__(self, chip: object, owner: type) -> BoolArray:
        if chip is None:
            raise AttributeError(self.name)  # so that the field has no default
        bits, columns = vars(chip)[self.name]
        image = np.unpackbits(bits, axis=1, count=columns).view(bool)
        image.flags.writeable = False
        return image


@dataclass(frozen=True, kw_only=True)
class Chip:
    """One CCD that took data.

    It recorded a photon that arrived in one of its `live_periods`, on a pixel that was live then, from a
    position inside `sky`.
    """

    ccd: int
    good_times: FloatArray
    """Sorted, disjoint ``(start, stop)`` rows."""
    live: _Packed = _Packed()
    """``live[chip_y - 1, chip_x - 1]``: false outside the subarray and where events were discarded."""
    bad: _Packed = _Packed()
    """Same shape: pixels that the observatory lists as permanently bad, other than the chip's edge."""
    to_focal: FloatArray
    """2 × 3 matrix: ``(u, v) = to_focal @ (chip_x, chip_y, 1)`` at zero dither."""
    frame_time: float
    """Seconds from one frame to the next."""
    live_fraction: float
    """Live time over good time."""
    streak_fraction: float
    """Counts in a source's readout streak, spread evenly over the rows read, per count in its image."""
    outages: tuple[Outage, ...] = ()
    sky: Region | None = None
    """The sky pixels that a filter kept, if not all."""
    is_noisy: bool = False
    """Whether it added events below `Camera.noise_energy`."""

    @property
    def window(self) -> IntArray:
        """``[[x, x], [y, y]]``: the first and the last column, and row, that have a live pixel."""
        live = self.live
        return np.array([np.flatnonzero(live.any(axis=axis))[[0, -1]] + 1 for axis in (0, 1)])

    def live_periods(self, cut: FloatArray | None = None) -> list[LivePeriod]:
        """Return the good times outside `cut`, divided into periods with the same live pixels."""
        kept = self.good_times if cut is None else intervals.subtract(self.good_times, cut)
        live_periods = [LivePeriod(kept, self.live)] if len(kept) else []
        for box, out in self.outages:
            before, live_periods = live_periods, []
            for times, live in before:
                if len(outside := intervals.subtract(times, out)):
                    live_periods.append(LivePeriod(outside, live))
                if len(during := intervals.intersect(times, out)):
                    live_periods.append(LivePeriod(during, live.copy()))
                    live_periods[-1].live[box] = False
        return live_periods

    def without_pixels(self, dead: BoolArray) -> Chip:
        """Return the chip without the `dead` pixels. Its streak fraction falls with its live rows."""
        live = self.live & ~dead
        fraction = int(live.any(axis=1).sum()) / max(int(self.live.any(axis=1).sum()), 1)
        return replace(self, live=live, streak_fraction=self.streak_fraction * fraction)

    def pixel_at(self, u: FloatArray, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the fractional chip pixels of focal positions at zero dither."""
        inverse = np.linalg.inv(self.to_focal[:, :2])
        u, v = u - self.to_focal[0, 2], v - self.to_focal[1, 2]
        return inverse[0, 0] * u + inverse[0, 1] * v, inverse[1, 0] * u + inverse[1, 1] * v


def any_good_time(chips: Iterable[Chip], *, bridge: float = 0.0) -> FloatArray:
    """Return the times in which any of the chips took data, and the gaps of up to `bridge` seconds."""
    return intervals.union(np.concatenate([chip.good_times for chip in chips]), bridge=bridge)


def restricted(chips: Iterable[Chip], times: FloatArray) -> tuple[Chip, ...]:
    """Return the chips with their good times cut to `times`, without those that have none left."""
    chips = [replace(chip, good_times=intervals.intersect(chip.good_times, times)) for chip in chips]
    return tuple(chip for chip in chips if len(chip.good_times))


@dataclass(frozen=True)
class Dither:
    """The dither: the offset in time that is added to a chip pixel's focal position, in sky pixels."""

    time: FloatArray
    u: FloatArray
    v: FloatArray
    known: bool = True
    """False if only the amplitude is known, so that the offset at a given time is not meaningful."""

    def at(self, time: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the offsets ``(u, v)`` at these times."""
        return np.interp(time, self.time, self.u), np.interp(time, self.time, self.v)
