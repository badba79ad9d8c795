"""The exposure of any position as a function of time, from the good times, dither and background flares."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsifter._common.chips import Chip, LivePeriod
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.layout.field import Field
from xsifter._stages.timing.light_curves import TimeDistribution

TIME_STEP = 6.0  # seconds, in which the dither moves less than a pixel
MAX_STEPS = 100_003  # a prime, so that the steps do not beat with the dither
GAIN_ERROR = 0.03  # fractional change of a steady source's rate as it dithers over an uneven chip
# Fractional error of the exposure lost at an edge or dead column, since sky positions are blurred.
LOSS_ERROR = 0.1
LONGEST_DITHER = 2000.0  # seconds: the longest dither period to allow for
POSITION_SAMPLES = 32  # photon positions that represent a source when its exposure is computed
_ANGLES = np.arange(POSITION_SAMPLES) * math.pi * (3 - math.sqrt(5))
# Offsets in chip pixels that mimic the blur between an event's pixel and its sky position.
JITTER = 0.7 * np.array([np.cos(_ANGLES), np.sin(_ANGLES)])


class ExposureCurves(NamedTuple):
    """The cumulative exposure of a position: the fraction of steady photons that arrive by each time."""

    live: TimeDistribution
    """That of a steady source."""
    bound: TimeDistribution
    """An upper bound on `live`: each step has its uncertainty added, so it ends above 1."""
    flare: TimeDistribution
    """That of the photons of background flares."""


@dataclass(frozen=True)
class _ChipMotion:
    """How the dither moves one chip across the sky, while its set of live pixels stays the same."""

    ccd: int
    to_chip: FloatArray
    """The affine transform from the library frame to chip pixels."""
    seconds: FloatArray
    """The live time in each time step."""
    live: BoolArray
    """Which pixels of the chip are live."""
    shift_x: IntArray
    shift_y: IntArray
    """The distinct shifts, in chip pixels, by which the dither moves a sky position."""
    shift: IntArray
    """The index of the shift that applies in each time step."""
    reach: int
    """The largest shift along either axis."""


class ExposureTimeline:
    """The good time of an observation, without the intervals `cut`, divided into short steps at `knots`.

    `flare` is the height of the background flares, in any unit, in the bins between `flare_edges`.
    """

    def __init__(self, field: Field, flare_edges: FloatArray, flare: FloatArray, cut: FloatArray) -> None:
        observation = field.observation
        self.field = field
        live_periods = [(chip, period) for chip in observation.chips for period in chip.live_periods(cut)]
        good = [period.times for _, period in live_periods]
        edges = np.unique(np.concatenate([times.ravel() for times in good]))
        used = np.any([intervals.contains(times, (edges[:-1] + edges[1:]) / 2) for times in good], axis=0)
        self.good_times = np.column_stack([edges[:-1], edges[1:]])[used]
        steps = int(np.clip(intervals.length(self.good_times) / TIME_STEP, 1, MAX_STEPS))
        self.knots = np.union1d(edges, intervals.spread(self.good_times, steps))
        middle = (self.knots[:-1] + self.knots[1:]) / 2
        self.flare = flare[np.clip(np.searchsorted(flare_edges, middle) - 1, 0, len(flare) - 1)]
        self.frame_time = max(chip.frame_time for chip in observation.chips)
        dither = np.array(observation.dither.at(middle)) * observation.dither.known
        self._motions = [self._chip_motion(chip, period, dither) for chip, period in live_periods]
        self._to_chips = np.array([motion.to_chip for motion in self._motions])
        self._without_losses: dict[tuple[int, ...], ExposureCurves] = {}
        self._seconds: dict[tuple[int, ...], FloatArray] = {}
        every = tuple(range(len(self._motions)))
        steps = np.diff(self._seconds_during(every))
        self.live_seconds = float(steps.sum())
        self.mean_flare = float(steps @ self.flare / self.live_seconds)
        """The mean height of the background flares."""
        self._whole_field = self._always_live(every)

    def seconds(self, start: float, stop: float) -> tuple[float, float]:
        """Return the live time of a position that is always on a chip, and that times the flares' height."""
        live, _, flare = (curve.within((start, stop)) * self.live_seconds for curve in self._whole_field)
        return live, flare * self.mean_flare

    def at_pixels(self, ccd: int, x: IntArray, y: IntArray, times: FloatArray) -> FloatArray:
        """Return `seconds` in some ``(start, stop)`` rows, for pixels of a CCD, given its outages."""
        seconds = np.zeros((2, len(x)))
        for n, motion in enumerate(self._motions):
            if motion.ccd == ccd:
                curves = self._seconds_during((n,)), np.r_[0, np.cumsum(motion.seconds * self.flare)]
                spans = [np.diff(np.interp(times, self.knots, curve)).sum() for curve in curves]
                seconds += np.outer(spans, motion.live[y - 1, x - 1])
        return seconds

    def exposure_curves(self, lib_x: FloatArray, lib_y: FloatArray, weights: FloatArray) -> ExposureCurves:
        """Return the cumulative exposure of a source whose photons have these positions and weights."""
        if not len(lib_x):
            return self._whole_field
        total = np.cumsum(weights)
        picks = np.searchsorted(total, (np.arange(POSITION_SAMPLES) + 0.5) * (total[-1] / POSITION_SAMPLES))
        lib_x, lib_y = lib_x[picks], lib_y[picks]
        places = self._to_chips @ np.array([lib_x, lib_y, np.ones(POSITION_SAMPLES)]) + JITTER - 0.5
        pixels = np.floor(places).astype(np.int64)
        touched, all_live = [], []
        for n, (low, high) in enumerate(
            zip(pixels.min(axis=2).tolist(), pixels.max(axis=2).tolist(), strict=True)
        ):
            motion = self._motions[n]
            left, bottom = low[0] - motion.reach, low[1] - motion.reach
            right, top = high[0] + motion.reach, high[1] + motion.reach
            pixels_below = motion.live[max(bottom, 0) : max(top + 1, 0), max(left, 0) : max(right + 1, 0)]
            if pixels_below.any():
                touched.append(n)
                all_live.append(
                    pixels_below.size == (right + 1 - left) * (top + 1 - bottom) and pixels_below.all()
                )
        if not touched:
            return self._allow_for_unknown_dither(self._whole_field, lib_x, lib_y)
        if all(all_live) or not self.field.observation.dither.known:
            return self._allow_for_unknown_dither(self._always_live(tuple(touched)), lib_x, lib_y)

        # Photons already favour well exposed positions, so each position is divided by its own exposure.
        weight = 1 / np.maximum(
            self.field.exposure.share[self.field.frame.cell_of(lib_x, lib_y)], 0.05
        ).astype(float)
        steps, peak = np.zeros(len(self.flare)), 0.0
        for n in touched:
            motion = self._motions[n]
            response = _response(motion, pixels[n], weight)
            steps += response[motion.shift] * motion.seconds
            peak = max(peak, float(response.max()))
        live = np.zeros(len(self.knots))
        np.cumsum(steps, out=live[1:])
        if live[-1] <= 0:
            return self._whole_field
        lossless = peak * self._seconds_during(tuple(touched))
        return self._normalised(live, lossless if lossless[-1] > live[-1] else live)

    def _normalised(self, live: FloatArray, lossless: FloatArray) -> ExposureCurves:
        """Normalise a cumulative exposure. `lossless` is `live` if edges and dead pixels took nothing."""
        scale = (1 + GAIN_ERROR) / live[-1]
        bound = live * ((1 - LOSS_ERROR) * scale) + lossless * (LOSS_ERROR * scale)
        live = flare = live / live[-1]
        if self.mean_flare > 0 and (flared := np.cumsum(np.diff(live) * self.flare))[-1] > 0:
            flare = np.r_[0, flared / flared[-1]]
        return ExposureCurves(*(TimeDistribution(self.knots, share) for share in (live, bound, flare)))

    def _seconds_during(self, motions: tuple[int, ...]) -> FloatArray:
        """Return the cumulative live time at each knot, while any of these chips was on."""
        if motions not in self._seconds:
            steps = np.max([self._motions[n].seconds for n in motions], axis=0)
            self._seconds[motions] = np.r_[0, np.cumsum(steps)]
        return self._seconds[motions]

    def _always_live(self, motions: tuple[int, ...]) -> ExposureCurves:
        """Return the cumulative exposure of a position that never leaves the live pixels of these chips."""
        if motions not in self._without_losses:
            live = self._seconds_during(motions)
            self._without_losses[motions] = self._normalised(live, live)
        return self._without_losses[motions]

    def _allow_for_unknown_dither(
        self, curves: ExposureCurves, lib_x: FloatArray, lib_y: FloatArray
    ) -> ExposureCurves:
        """Widen the upper bound if the dither's phase is unknown.

        A position that is only partly covered may then get all its exposure within the window under test.
        """
        if self.field.observation.dither.known:
            return curves
        coverage = np.maximum(self.field.exposure.coverage[self.field.frame.cell_of(lib_x, lib_y)], 0.05)
        bound = curves.bound.share * max(float(np.mean(1 / coverage)), 1.0)
        return curves._replace(bound=TimeDistribution(self.knots, bound))

    def _chip_motion(self, chip: Chip, period: LivePeriod, dither: FloatArray) -> _ChipMotion:
        x, y = np.rint(-np.linalg.inv(chip.to_focal[:, :2]) @ dither).astype(np.int64)
        reach = int(max(np.abs(x).max(), np.abs(y).max()))
        side = 2 * reach + 1
        distinct, shift = np.unique((y + reach) * side + x + reach, return_inverse=True)
        seconds = np.diff(intervals.elapsed(period.times, self.knots)) * chip.live_fraction
        to_chip, live = self.field.frame.to_chip(chip), period.live
        return _ChipMotion(
            chip.ccd, to_chip, seconds, live, distinct % side - reach, distinct // side - reach, shift, reach
        )


def _response(motion: _ChipMotion, pixels: IntArray, weight: FloatArray) -> FloatArray:
    """Return, for each dither shift, the summed weight of the `pixels` that it moves onto live pixels."""
    corner = pixels.min(axis=1) - motion.reach
    (left, bottom), (right, top) = corner.tolist(), (pixels.max(axis=1) + motion.reach + 1).tolist()
    # A cut-out that is dead beyond the chip's edges spares a test of the bounds for each pixel and shift.
    on_chip = motion.live[max(bottom, 0) : top, max(left, 0) : right]
    cut_out = np.zeros((top - bottom, right - left), bool)
    cut_out[max(-bottom, 0) :, max(-left, 0) :][: on_chip.shape[0], : on_chip.shape[1]] = on_chip
    x, y = pixels - corner[:, None]
    width = right - left
    return weight @ cut_out.take((y * width + x)[:, None] + (motion.shift_y * width + motion.shift_x))
