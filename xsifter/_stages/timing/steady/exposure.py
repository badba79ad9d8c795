"""The exposure of any position as a function of time, from the good times, dither and background flares."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.layout.field import Field
from xsifter._stages.modelling.model import cell_at
from xsifter._stages.timing.light_curves import FULL_LEVEL, TICK, Steps, TimeDistribution

TIME_STEP = 6.0  # seconds, in which the dither moves less than a pixel
MAX_STEPS = 100_003  # a prime, so that the steps do not beat with the dither
GAIN_ERROR = 0.03  # fractional change of a steady source's rate as it dithers over an uneven chip
# Fractional error of the exposure lost at an edge or dead column, since sky positions are blurred.
LOSS_ERROR = 0.1
FLARE_ERROR = 0.25  # fractional; background flares are not quite uniform over a chip
LONGEST_DITHER = 2000.0  # seconds: the longest dither period to allow for
POSITION_SAMPLES = 32  # photon positions that represent a source when its exposure is computed
_ANGLES = np.arange(POSITION_SAMPLES) * math.pi * (3 - math.sqrt(5))
# Offsets in chip pixels that mimic the blur between an event's pixel and its sky position.
JITTER = 0.7 * np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
# The exposure is stored only as finely as N photons can resolve it: rounding it to 2 √N levels adds a Fourier
# power of 0.005.
BRIGHT_COUNTS = 300  # weighted counts from which the exposure is stored at every step of the timeline
COARSE_STEPS = 4  # so many steps are merged for fainter sources


class ExposureCurves(NamedTuple):
    """The cumulative exposure of a position: the fraction of steady photons that arrive by each time."""

    live: TimeDistribution
    """That of a steady source."""
    flare: TimeDistribution
    """That of the photons of background flares."""
    due: TimeDistribution
    """That of all the photons there: a mixture of the two."""
    bound: TimeDistribution
    """An upper bound on `due`: each step has its uncertainty added, so it ends above 1."""
    live_in_image: TimeDistribution
    due_in_image: TimeDistribution
    """`live` and `due` without the times that were cut from the summed image, so they end below 1."""


BOUND, LIVE_IN_IMAGE, DUE_IN_IMAGE = range(3, 6)  # the rows of these curves in compiled code


class Timeline(NamedTuple):
    """A data set's time in short steps between `knots`, and how the dither moves its chips across the sky.

    A *period* is one chip while its set of live pixels stays the same.
    """

    knots: FloatArray
    flare: FloatArray
    """The height of the background flares in each step."""
    in_image: BoolArray
    """Which steps the summed image has."""
    fine: IntArray
    coarse: IntArray
    """The knots at which the exposure of a bright and of a faint source may change in an event list."""
    ccd: IntArray
    to_chip: FloatArray
    """For each period, the affine transform from the library frame to chip pixels."""
    live: BoolArray
    """``[period, y, x]``: which pixels are live."""
    seconds: FloatArray
    """``[period, step]``: the live time."""
    shifts: IntArray
    """``[period, axis, shift]``: the distinct shifts by which the dither moves a position, in pixels."""
    shift: IntArray
    """The shift that applies in each step."""
    reach: int
    """The largest shift along either axis."""
    is_dither_known: bool
    share: FloatArray
    coverage: FloatArray
    """The maps of `Exposure`."""

    @classmethod
    def of(cls, field: Field, flare: Steps) -> Timeline:
        """Divide all the good time of a field. `flare` is the height of its background flares."""
        observation, exposure = field.observation, field.exposure
        periods = [(chip, one) for chip in observation.chips for one in chip.live_periods(np.empty((0, 2)))]
        times = np.concatenate([period.times for _, period in periods])
        good = intervals.union(times)
        edges = np.union1d(times, np.clip(field.cut, times.min(), times.max()))
        steps = int(np.clip(intervals.length(good) / TIME_STEP, 1, MAX_STEPS))
        knots = np.union1d(edges, intervals.spread(good, steps))
        middle = (knots[:-1] + knots[1:]) / 2
        in_image = intervals.contains(good, middle) & ~intervals.contains(field.cut, middle)
        first, last = np.flatnonzero(in_image)[[0, -1]]
        fine = np.arange(first, last + 2)

        dither = np.array(observation.dither.at(middle)) * observation.dither.known
        to_shift = np.array([-np.linalg.inv(chip.to_focal[:, :2]) for chip, _ in periods])
        _, shift, repeats = np.unique(
            np.array([1, 1j]) @ np.rint(to_shift[0] @ dither), return_inverse=True, return_counts=True
        )
        shifts = np.rint(to_shift @ [np.bincount(shift, axis) / repeats for axis in dither]).astype(np.int64)
        live = np.zeros((len(periods), *np.max([period.live.shape for _, period in periods], axis=0)), bool)
        for pixels, (_, period) in zip(live, periods, strict=True):
            pixels[: period.live.shape[0], : period.live.shape[1]] = period.live
        return cls(
            knots,
            flare.at(middle),
            in_image,
            fine,
            fine[(fine % COARSE_STEPS == 0) | np.isin(knots[fine], edges)],
            np.array([chip.ccd for chip, _ in periods]),
            np.array([field.frame.to_chip(chip) for chip, _ in periods]),
            live,
            np.array([np.diff(intervals.elapsed(one.times, knots)) * c.live_fraction for c, one in periods]),
            shifts,
            shift,
            int(np.abs(shifts).max()),
            bool(observation.dither.known),
            *(np.ascontiguousarray(values, np.float32) for values in (exposure.share, exposure.coverage)),
        )

    def elapsed(self, seconds: FloatArray) -> list[TimeDistribution]:
        """Return the running sum of the `seconds` of each step, and that of them times the flares' height."""
        return [
            TimeDistribution(self.knots, np.r_[0, np.cumsum(one)]) for one in (seconds, seconds * self.flare)
        ]

    def at_pixels(self, ccd: int, x: IntArray, y: IntArray, times: FloatArray) -> FloatArray:
        """Return both `elapsed` sums in some ``(start, stop)`` rows at pixels of a CCD, with its outages."""
        periods = np.flatnonzero(self.ccd == ccd)
        seconds = [[curve.within(times) for curve in self.elapsed(self.seconds[n])] for n in periods]
        return np.transpose(seconds) @ self.live[periods[:, None], y - 1, x - 1]

    def exposure_curves(
        self, lib_x: FloatArray, lib_y: FloatArray, weights: FloatArray, flare_share: float = 0.0
    ) -> ExposureCurves:
        """Return the exposure of photons with these positions and weights, of which flares give a share."""
        curves, _ = _curves(self, lib_x, lib_y, weights, flare_share)
        return ExposureCurves(*(TimeDistribution(self.knots, row) for row in curves))


@jit
def bounded(exposure: Any, lost: Any, sign: int) -> Any:
    """Return an upper (`sign` 1) or lower (-1) bound on an exposure, after dead pixels have `lost` some."""
    return np.maximum(exposure + sign * LOSS_ERROR * lost, 0.0) * (1 + sign * GAIN_ERROR)


@jit
def exposure_of_each(
    timeline: Timeline, first: IntArray, flare_shares: FloatArray, time: FloatArray, lib_x: FloatArray,
    lib_y: FloatArray, weights: FloatArray, places: FloatArray, sources: IntArray,
) -> list[tuple[FloatArray, IntArray, float, float]]:  # fmt: skip
    """Return for some `sources` the `_intervals`, the exposure's error, and the end of ``due_in_image``.

    Source n has the photons from ``first[n]`` to ``first[n + 1]``. Its curves are too long to keep, so the
    two rows of `places` get ``bound`` and ``due_in_image`` at each photon.
    """
    knots, found = timeline.knots, []
    for n in sources:
        own = slice(first[n], first[n + 1])
        curves, error = _curves(timeline, lib_x[own], lib_y[own], weights[own], flare_shares[n])
        for row, curve in enumerate((BOUND, DUE_IN_IMAGE)):
            places[row, own] = np.interp(time[own], knots, curves[curve])
        seconds, level = _intervals(timeline, curves[LIVE_IN_IMAGE], weights[own].sum())
        found.append((seconds, level, error, curves[DUE_IN_IMAGE, -1]))
    return found


@jit
def _curves(
    timeline: Timeline, lib_x: FloatArray, lib_y: FloatArray, weights: FloatArray, flare_share: float
) -> tuple[FloatArray, float]:
    """Return the rows of `ExposureCurves` at the knots, and the fractional error of ``live``.

    A position without photons is taken to be always on a chip.
    """
    response, widening = _responses(timeline, lib_x, lib_y, weights)
    steps, on, peak = np.zeros(len(timeline.flare)), np.zeros(len(timeline.flare)), response.max()
    for period in range(len(response)):
        if peak == 0 or response[period].max() > 0:
            for k in range(len(steps)):
                steps[k] += response[period, timeline.shift[k]] * timeline.seconds[period, k]
                on[k] = max(on[k], timeline.seconds[period, k])
    if steps.sum() <= 0 or not timeline.is_dither_known:
        steps, peak = on, 1.0
    total, flared = steps.sum(), (steps * timeline.flare).sum()
    if peak * on.sum() <= total:  # Two chips share its photons, and none are lost.
        on, peak = steps, 1.0
    # In the bound, the steady part and the flares each get the largest weight that the flares' error allows.
    least = flare_share * (1 - FLARE_ERROR) / (1 - flare_share * FLARE_ERROR)
    most = flare_share * (1 + FLARE_ERROR) / (1 + flare_share * FLARE_ERROR)
    curves, error = np.zeros((6, len(steps) + 1)), -1.0
    for k, kept in enumerate(timeline.in_image):
        live = steps[k] / total
        flare = steps[k] * timeline.flare[k] / flared if flared > 0 else live
        due = live + flare_share * (flare - live)
        upper = bounded(live, peak * on[k] / total - live, 1) * widening
        bound, error = (1 - least) * upper + most * flare, error + upper
        for row, added in enumerate((live, flare, due, bound, live * kept, due * kept)):
            curves[row, k + 1] = curves[row, k] + added
    return curves, error


@jit
def _responses(
    timeline: Timeline, lib_x: FloatArray, lib_y: FloatArray, weights: FloatArray
) -> tuple[FloatArray, float]:
    """Return ``[period, shift]``: how much of a sample of the photons the dither moves onto live pixels.

    Also return the factor that widens the upper bound if the dither's phase is unknown: a position that is
    only partly covered may then get all its exposure within the window under test.
    """
    periods, rows, columns = timeline.live.shape
    response, uncovered = np.zeros((periods, timeline.shifts.shape[2])), 0.0
    total, passed, k, reach = weights.sum(), 0.0, -1, timeline.reach
    for sample in range(POSITION_SAMPLES if total > 0 else 0):
        while passed < (sample + 0.5) * total / POSITION_SAMPLES:
            k += 1
            passed += weights[k]
        cell = cell_at(timeline.share, lib_x[k], lib_y[k])
        # Photons already favour well exposed positions, so each position is divided by its own exposure.
        weight = 1 / max(timeline.share[cell], 0.05)
        uncovered += 1 / max(timeline.coverage[cell], 0.05) / POSITION_SAMPLES
        for period in range(periods):
            to, live, shifts = timeline.to_chip[period], timeline.live[period], timeline.shifts[period]
            x = math.floor(to[0, 0] * lib_x[k] + to[0, 1] * lib_y[k] + to[0, 2] + JITTER[0, sample] - 0.5)
            y = math.floor(to[1, 0] * lib_x[k] + to[1, 1] * lib_y[k] + to[1, 2] + JITTER[1, sample] - 0.5)
            if -reach <= x < columns + reach and -reach <= y < rows + reach:
                for shift in range(shifts.shape[1]):
                    i, j = x + shifts[0, shift], y + shifts[1, shift]
                    if 0 <= i < columns and 0 <= j < rows and live[j, i]:
                        response[period, shift] += weight
    return response, 1.0 if timeline.is_dither_known else max(uncovered, 1.0)


@jit
def _intervals(timeline: Timeline, live: FloatArray, counts: float) -> tuple[FloatArray, IntArray]:
    """Return the lengths and levels of the intervals in which a source's exposure rate is nearly constant."""
    index, knots = timeline.fine if counts >= BRIGHT_COUNTS else timeline.coarse, timeline.knots
    rate = np.empty(len(index) - 1)
    for k in range(len(rate)):
        rate[k] = (live[index[k + 1]] - live[index[k]]) / (knots[index[k + 1]] - knots[index[k]])
    top = max(rate.max(), 1e-300)
    scale = int(min(2 * math.sqrt(counts) + 4, FULL_LEVEL)) * (1 - 1e-3) / top
    seconds, level = np.empty(len(rate), np.float32), np.empty(len(rate), np.uint8)
    count, start, ticks = 0, index[0], 0
    for k in range(len(rate)):
        if k == len(rate) - 1 or math.ceil(rate[k] * scale) != math.ceil(rate[k + 1] * scale):
            stop, end = index[k + 1], round((knots[index[k + 1]] - knots[index[0]]) / TICK)
            mean = (live[stop] - live[start]) / (knots[stop] - knots[start]) * (FULL_LEVEL / top)
            seconds[count], level[count] = (end - ticks) * TICK, max(round(mean), int(mean > 0))
            count, start, ticks = count + (end > ticks), stop, end
    return seconds[:count].copy(), level[:count].copy()
