"""When a steady sky would send its photons: good times, dither and background flares."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xsifter._common.chips import Chip, Spell
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.s2_layout.field import Field

STEP = 6.0  # seconds, in which the dither moves less than a pixel
MOST_STEPS = 100_003  # a prime, so that the steps do not beat with the dither
GAIN_ERROR = 0.03  # how much a steady source's rate changes as it dithers over the chip's unevenness
LOSS_ERROR = 0.1  # of the exposure lost at an edge or a dead column: sky positions are blurred
SAMPLES = 32  # positions that stand for a source's photons
_TURNS = np.arange(SAMPLES) * math.pi * (3 - math.sqrt(5))
JITTER = 0.7 * np.array(
    [np.cos(_TURNS), np.sin(_TURNS)]
)  # chip pixels, from an event's pixel to its position


@dataclass(frozen=True)
class Clock:
    """The share of a place's steady photons that has arrived by each knot of the timeline."""

    knots: FloatArray
    live: FloatArray
    """Of a steady source's photons, from 0 to 1."""
    bound: FloatArray
    """The same with its uncertainty added to each step, so it ends above 1."""
    flare: FloatArray
    """Of the photons of background flares."""

    def between(self, curve: FloatArray, start: float, stop: float) -> float:
        """Return the rise of one of the curves."""
        first, last = np.interp((start, stop), self.knots, curve)
        return float(last - first)


@dataclass(frozen=True)
class _Track:
    """A chip's path under the sky, during one of its spells."""

    ccd: int
    to_chip: FloatArray
    seconds: FloatArray
    """Live time in each step."""
    live: BoolArray
    shift_x: IntArray
    shift_y: IntArray
    """The distinct amounts by which the dither moves a place on the chip."""
    shift: IntArray
    """Which of them applies in each step."""
    reach: int


class Timeline:
    """The good time of an observation, less any `cut`, in short steps.

    `flare` gives the height of background flares, in any unit, in the bins between `flare_edges`.
    """

    def __init__(self, field: Field, flare_edges: FloatArray, flare: FloatArray, cut: FloatArray) -> None:
        observation = field.observation
        self.field = field
        spells = [(chip, spell) for chip in observation.chips for spell in chip.spells(cut)]
        good = [spell.times for _, spell in spells]
        edges = np.unique(np.concatenate([times.ravel() for times in good]))
        used = np.any([intervals.contains(times, (edges[:-1] + edges[1:]) / 2) for times in good], axis=0)
        self.good_times = np.column_stack([edges[:-1], edges[1:]])[used]
        self.seconds = intervals.length(self.good_times)
        steps = int(np.clip(self.seconds / STEP, 1, MOST_STEPS))
        self.knots = np.union1d(edges, intervals.spread(self.good_times, steps))
        middle = (self.knots[:-1] + self.knots[1:]) / 2
        self.flare = flare[np.clip(np.searchsorted(flare_edges, middle) - 1, 0, len(flare) - 1)]
        self.frame_time = max(chip.frame_time for chip in observation.chips)
        self.live_fraction = max(chip.live_fraction for chip in observation.chips)
        dither = np.array(observation.dither.at(middle)) * observation.dither.known
        self._tracks = [self._track(chip, spell, dither) for chip, spell in spells]
        self._to_chips = np.array([track.to_chip for track in self._tracks])
        self._passed = np.r_[0, np.cumsum(np.max([track.seconds for track in self._tracks], axis=0))]
        self._flared = np.r_[0, np.cumsum(np.diff(self._passed) * self.flare)]
        self._anywhere = self._clock(self._passed, self._flared, self._passed)
        self._plain: dict[tuple[int, ...], Clock] = {}
        self._seconds: dict[tuple[int, ...], FloatArray] = {}

    def live_seconds(self, start: float, stop: float) -> float:
        """Return the most live time that any place has in a stretch of time."""
        return self._anywhere.between(self._passed, start, stop)

    def flare_seconds(self, start: float, stop: float) -> float:
        """Return the same, weighted by the height of the background flares."""
        return self._anywhere.between(self._flared, start, stop)

    def at_pixels(self, ccd: int, x: IntArray, y: IntArray, start: float, stop: float) -> FloatArray:
        """Return rows of `live_seconds` and `flare_seconds` for some pixels of a CCD, with their outages."""
        seconds = np.zeros((2, len(x)))
        for n, track in enumerate(self._tracks):
            if track.ccd == ccd:
                curves = self._seconds_during((n,)), np.r_[0, np.cumsum(track.seconds * self.flare)]
                spans = [self._anywhere.between(curve, start, stop) for curve in curves]
                seconds += np.outer(spans, track.live[y - 1, x - 1])
        return seconds

    def clock(self, lib_x: FloatArray, lib_y: FloatArray, weights: FloatArray) -> Clock:
        """Return the clock of the photons at these positions, each of which counts by its weight."""
        if not len(lib_x):
            return self._anywhere
        total = np.cumsum(weights)
        picks = np.searchsorted(total, (np.arange(SAMPLES) + 0.5) * (total[-1] / SAMPLES))
        lib_x, lib_y = lib_x[picks], lib_y[picks]
        places = self._to_chips @ np.array([lib_x, lib_y, np.ones(SAMPLES)]) + JITTER - 0.5
        pixels = np.floor(places).astype(np.int64)
        seen, whole = [], []
        for n, (low, high) in enumerate(
            zip(pixels.min(axis=2).tolist(), pixels.max(axis=2).tolist(), strict=True)
        ):
            track = self._tracks[n]
            left, bottom, right, top = (
                low[0] - track.reach,
                low[1] - track.reach,
                high[0] + track.reach,
                high[1] + track.reach,
            )
            under = track.live[max(bottom, 0) : max(top + 1, 0), max(left, 0) : max(right + 1, 0)]
            if under.any():
                seen.append(n)
                whole.append(under.size == (right + 1 - left) * (top + 1 - bottom) and under.all())
        if not seen:
            return self._unknown_dither(self._anywhere, lib_x, lib_y)
        if all(whole) or not self.field.observation.dither.known:
            return self._unknown_dither(self._during(tuple(seen)), lib_x, lib_y)

        # A photon is there for certain, so each position counts over its own exposure.
        weight = 1 / np.maximum(
            self.field.exposure.share[self.field.frame.cell_of(lib_x, lib_y)], 0.05
        ).astype(float)
        steps, peak = np.zeros(len(self.flare)), 0.0
        for n in seen:
            track = self._tracks[n]
            response = _response(track, pixels[n], weight)
            steps += response[track.shift] * track.seconds
            peak = max(peak, float(response.max()))
        live, flare = np.zeros((2, len(self.knots)))
        np.cumsum(steps, out=live[1:])
        if live[-1] <= 0:
            return self._anywhere
        if self._flared[-1] > 0:
            np.cumsum(steps * self.flare, out=flare[1:])
        lossless = peak * self._seconds_during(tuple(seen))
        return self._clock(live, flare, lossless if lossless[-1] > live[-1] else live)

    def _clock(self, live: FloatArray, flare: FloatArray, lossless: FloatArray) -> Clock:
        scale = (1 + GAIN_ERROR) / live[-1]
        bound = live * ((1 - LOSS_ERROR) * scale) + lossless * (LOSS_ERROR * scale)
        live = live / live[-1]
        return Clock(self.knots, live, bound, flare / flare[-1] if flare[-1] > 0 else live)

    def _seconds_during(self, tracks: tuple[int, ...]) -> FloatArray:
        """Return the live time that has passed at each knot while any of some tracks was on."""
        if tracks not in self._seconds:
            steps = np.max([self._tracks[n].seconds for n in tracks], axis=0)
            self._seconds[tracks] = np.r_[0, np.cumsum(steps)]
        return self._seconds[tracks]

    def _during(self, tracks: tuple[int, ...]) -> Clock:
        """Return the clock of a place that never leaves the live pixels of these tracks."""
        if tracks not in self._plain:
            live = self._seconds_during(tracks)
            self._plain[tracks] = self._clock(live, np.r_[0, np.cumsum(np.diff(live) * self.flare)], live)
        return self._plain[tracks]

    def _unknown_dither(self, clock: Clock, lib_x: FloatArray, lib_y: FloatArray) -> Clock:
        """Allow, where the dither's phase is unknown, for all of a place's exposure coming at once."""
        if self.field.observation.dither.known:
            return clock
        coverage = np.maximum(self.field.exposure.coverage[self.field.frame.cell_of(lib_x, lib_y)], 0.05)
        return Clock(
            self.knots, clock.live, clock.bound * max(float(np.mean(1 / coverage)), 1.0), clock.flare
        )

    def _track(self, chip: Chip, spell: Spell, dither: FloatArray) -> _Track:
        x, y = np.rint(-np.linalg.inv(chip.to_focal[:, :2]) @ dither).astype(np.int64)
        reach = int(max(np.abs(x).max(), np.abs(y).max()))
        side = 2 * reach + 1
        distinct, shift = np.unique((y + reach) * side + x + reach, return_inverse=True)
        seconds = np.diff(intervals.elapsed(spell.times, self.knots)) * chip.live_fraction
        to_chip, live = self.field.frame.to_chip(chip), spell.live
        return _Track(
            chip.ccd, to_chip, seconds, live, distinct % side - reach, distinct // side - reach, shift, reach
        )


def _response(track: _Track, pixels: IntArray, weight: FloatArray) -> FloatArray:
    """Return, for each dither shift, the summed weight of the `pixels` that it moves onto live pixels."""
    corner = pixels.min(axis=1) - track.reach
    (left, bottom), (right, top) = corner.tolist(), (pixels.max(axis=1) + track.reach + 1).tolist()
    # A cut-out that is dead beyond the chip's edges spares a test of the bounds for each pixel and shift.
    on_chip = track.live[max(bottom, 0) : top, max(left, 0) : right]
    cut_out = np.zeros((top - bottom, right - left), bool)
    cut_out[max(-bottom, 0) :, max(-left, 0) :][: on_chip.shape[0], : on_chip.shape[1]] = on_chip
    x, y = pixels - corner[:, None]
    width = right - left
    return weight @ cut_out.take((y * width + x)[:, None] + (track.shift_y * width + track.shift_x))
