"""The photons around one position, and the two significance tests of a time window there.

Under a steady sky each photon falls in the window with one fixed probability, however bright the source
is. So, given the photons' positions, a window's score is a weighted sum of binomial counts, and no error
of the steady model can change its distribution.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.layout.photons import Points
from xsifter._stages.modelling.model import seconds_at_each
from xsifter._stages.timing.steady.exposure import GAIN_ERROR
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.steady.trials import TransientTrials, snr_squared, tuned_counts
from xsifter.pmf.flux import maximum_likelihood_fluxes
from xsifter.pmf.lattice import LEVELS, log_tail, log_tail_of_sigma

# A higher score needs so many photons that the saddlepoint approximation is as accurate.
MAX_CONVOLVED_SCORE = 1000


def log_binomial_tail(weights: IntArray, counts: IntArray, probability: float, score: int) -> float:
    """Return ``ln P(Σ weights[k] * Binomial(counts[k], probability) >= score)``.

    Examples
    --------
    >>> round(math.exp(log_binomial_tail(np.array([2]), np.array([3]), 0.1, 6)), 9)
    0.001
    """
    used = (weights > 0) & (counts > 0)
    weights, counts = weights[used], counts[used]
    if score <= 0 or probability >= 1:
        return 0.0
    probability = max(probability, 1e-12)
    if score >= weights @ counts:
        return float(counts.sum()) * math.log(probability)
    if score <= MAX_CONVOLVED_SCORE:
        tail = _convolution(weights, counts, probability, score)
        if tail > 1e-280:
            return min(math.log(tail), 0.0)
    return _saddlepoint(weights, counts, probability, score)


def _convolution(weights: IntArray, counts: IntArray, probability: float, score: int) -> float:
    """Return the exact tail probability, by convolving the binomial distributions one by one.

    The probability that passes `score` is summed at each step. One minus the rest would lose small tails.
    """
    below, tail = np.ones(1), 0.0
    for weight, count in zip(weights.tolist(), counts.tolist(), strict=True):
        mean = count * probability
        if mean * weight > 2 * score + 100:
            return 1.0
        number = np.arange(min(count, int(max(score / weight, mean) + 10 * math.sqrt(mean) + 20)))
        steps = np.log((count - number) / (number + 1) * (probability / (1 - probability)))
        added = np.zeros(len(number) * weight + 1)
        added[weight::weight] = steps.cumsum()
        added[::weight] = np.exp(count * math.log1p(-probability) + added[::weight])
        tail += added[score:].sum() * below.sum()
        below = np.convolve(below, added[:score])
        tail += below[score:].sum()
        below = below[:score]
    return float(tail)


def _saddlepoint(weights: IntArray, counts: IntArray, probability: float, score: int) -> float:
    """Return the log tail probability in the saddlepoint approximation, with a continuity correction."""
    target, logit = score - 0.5, math.log(probability / (1 - probability))
    if target <= probability * (weights @ counts) + 1:
        return math.log(0.5)
    low, high, tilt = 0.0, 100.0, 0.0
    for _ in range(100):
        tilted = 1 / (1 + np.exp(-logit - tilt * weights))
        mean, variance = (weights * counts) @ tilted, (weights**2 * counts) @ (tilted * (1 - tilted))
        if abs(mean - target) < 1e-7 * target:
            break
        low, high = (tilt, high) if mean < target else (low, tilt)
        tilt += math.log(target / mean) * mean / max(variance, 1e-12)
        if not low < tilt < high:
            tilt = (low + high) / 2
    cumulant = counts @ np.logaddexp(math.log1p(-probability), math.log(probability) + tilt * weights)
    root = math.sqrt(max(2 * float(tilt * target - cumulant), 1e-6))
    spread = 2 * math.sinh(tilt / 2) * math.sqrt(max(variance, 1e-12))
    return float(log_tail_of_sigma(root + math.log(max(spread, 1e-3) / root) / root))


# Photons are sorted into so many classes by the ratio of source density to steady density.
WEIGHT_CLASSES = 24
WEIGHT_CLASS_STEP = 0.35  # width of a class in the logarithm of that ratio
MAX_WEIGHT = 16  # the matched filter is rounded to whole numbers up to this
FRAME_END = 0.4  # an event is inside a window that stays open for so many frames after the event's time
MIN_BACKGROUND_ERROR = 0.03  # fractional; added in quadrature to the error of the background map
FLARE_ERROR = 0.25  # fractional; background flares are not quite uniform over a chip

Contamination = Callable[[Points], FloatArray]
"""A function that gives the counts per square pixel that other transients add at points during a window."""


class Window(NamedTuple):
    """A time interval, with the nominal `duration` of the template that it was found with.

    ``stop - start`` can exceed `duration` where the window spans a gap in the exposure.
    """

    start: float
    stop: float
    duration: float


class WindowSignificance(NamedTuple):
    """The single-trial p-value of a window, and its squared signal-to-noise ratio, which sets the trials."""

    log_p_value: float
    snr_squared: float


class SourceRegion:
    """The usable photons within the PSF of one position, in order of time, and the model there.

    `source` is the model's source at that position, or -1. `artefact_events` are treated as photons too.
    `radius` and `spectrum` replace those that suit the PSF and the source.
    """

    def __init__(
        self,
        sky: SteadySky,
        lib_x: float,
        lib_y: float,
        source: int = -1,
        artefact_events: IntArray | None = None,
        *,
        radius: float | None = None,
        spectrum: FloatArray | None = None,
    ) -> None:
        self.sky, self.lib_x, self.lib_y = sky, lib_x, lib_y
        self.source, self.artefact_events = source, artefact_events
        self.stamp = int(sky.model.sources.stamp[source]) if source >= 0 else sky.stamp(lib_x, lib_y)
        self.radius = radius or sky.radius(self.stamp)
        self.events = events = self.photons_among(sky.index.near(lib_x, lib_y, self.radius))
        self.time, self.channel = sky.time[events], sky.channel[events]
        self.lib_dx, self.lib_dy = sky.field.lib_x[events] - lib_x, sky.field.lib_y[events] - lib_y
        self.spectrum = sky.field.spectrum if spectrum is None else spectrum
        if (
            source >= 0 and spectrum is None
        ):  # a flare is assumed to have its source's, as far as that is known
            counts = sky.model.sources.rate[source] * sky.live_seconds + 5 * self.spectrum
            self.spectrum = counts / counts.sum()
        self.psf = sky.psf(self.stamp, self.channel, self.lib_dx, self.lib_dy, source)
        self.signal = self.psf * self.spectrum[self.channel]
        """The density that a source of one count would give at each photon."""

        flared = sky.flare_density[events] * sky.flare_seconds
        self.steady = sky.density[events] * sky.live_seconds + flared
        """The model's counts per square pixel at each photon, summed over the whole observation."""
        self.ratio = ratio = np.maximum(self.signal / self.steady, 1e-300)
        self._max_ratio = float(ratio.max(initial=1e-300))
        self._class = np.minimum(
            np.log(self._max_ratio / ratio) / WEIGHT_CLASS_STEP + 0.5, WEIGHT_CLASSES
        ).astype(np.int64)
        self.weights = np.sqrt(ratio / self._max_ratio) * (self._class < WEIGHT_CLASSES)
        """Photon weights: a compromise between the matched filters of a short and of a long window."""
        self.exposure_curves = sky.timeline.exposure_curves(
            lib_x + self.lib_dx, lib_y + self.lib_dy, self.weights
        )
        self.flare_share = float(self.weights @ (flared / self.steady) / max(self.weights.sum(), 1e-9))
        self.arrival_cdf_bound = self._with_flares(self.exposure_curves.bound, FLARE_ERROR)
        """`arrival_cdf` with its uncertainty added to each step."""

    @cached_property
    def arrival_cdf(self) -> FloatArray:
        """The probability that a photon arrives before each knot of the timeline, if all is steady."""
        return self._with_flares(self.exposure_curves.live, 0.0)

    @cached_property
    def image_fraction(self) -> float:
        """The fraction of the region's exposure that the summed image has."""
        return self.fraction(intervals.complement(self.sky.field.cut))

    @cached_property
    def seconds(self) -> float:
        """The PSF's live time in all the times that are searched."""
        points, psf = self.grid
        in_image = seconds_at_each(self.sky.model, points.lib_x, points.lib_y) @ psf / psf.sum()
        return max(float(in_image) / self.image_fraction, 0.01 * self.sky.live_seconds)

    @cached_property
    def readout(self) -> tuple[tuple[float, float], float]:
        """The unit vector across the readout streak, and the fraction of photons per pixel of its length."""
        field = self.sky.field
        ccd = field.exposure.ccd[field.frame.cell_of(np.array(self.lib_x), np.array(self.lib_y))]
        chip = next((chip for chip in field.observation.chips if chip.ccd == ccd), field.observation.chips[0])
        along = np.linalg.inv(field.frame.to_chip(chip)[:, :2])[:, 1]
        size, rows = float(np.hypot(*along)), max(int(chip.live.any(axis=1).sum()), 1)
        return (float(along[1]) / size, -float(along[0]) / size), chip.streak_fraction / (rows * size)

    @cached_property
    def grid(self) -> tuple[Points, FloatArray]:
        """A grid of points over the region in each channel, weighted by their area, and the PSF at them."""
        stamps = self.sky.field.stamps
        scale, channels = stamps.scale[self.stamp], len(self.spectrum)
        core = round(self.radius / scale)
        step = max(int(stamps.r50[self.stamp] / scale / 2), 1)
        i, j, channel = _disc(core, step, channels)
        lib_dx, lib_dy = i * scale, j * scale
        points = Points(
            self.lib_x + lib_dx, self.lib_y + lib_dy, channel, np.full(len(lib_dx), (step * scale) ** 2)
        )
        return points, self.sky.psf(self.stamp, channel, lib_dx, lib_dy, self.source)

    @cached_property
    def enclosed(self) -> float:
        """The fraction of a source's photons that falls within the region."""
        (points, psf), psfs = self.grid, self.sky.model.psfs
        if self.source >= 0:  # A profile averages to 1 over the core, but not on this grid, which is coarser.
            lib_dx, lib_dy = points.lib_x - self.lib_x, points.lib_y - self.lib_y
            in_core = np.hypot(lib_dx, lib_dy) <= psfs.core[self.stamp] * psfs.scale[self.stamp]
            psf = np.where(in_core, self.sky.psf(self.stamp, points.channel, lib_dx, lib_dy), psf)
        return float((psf * self.spectrum[points.channel]) @ points.weight)

    @cached_property
    def grid_densities(self) -> tuple[FloatArray, FloatArray]:
        """The quiescent density, without the region's source, and that of a unit flare, on the grid."""
        return self.sky.densities_at(self.grid[0], self.source)

    @cached_property
    def others(self) -> FloatArray:
        """The density at each photon of the background, without its flares, and of the other sources."""
        if self.source < 0 or not len(self.events):
            return self.sky.density[self.events]
        return self.sky.densities_at(self.points, self.source)[0]

    @property
    def points(self) -> Points:
        """The positions and channels of the photons."""
        return Points(
            self.lib_x + self.lib_dx, self.lib_y + self.lib_dy, self.channel, np.ones(len(self.lib_dx))
        )

    @cached_property
    def psf_area(self) -> float:
        """The PSF's noise-equivalent area."""
        points, psf = self.grid
        image = (psf.reshape(len(self.spectrum), -1) * self.spectrum[:, None]).sum(axis=0)
        return float(image.sum() ** 2 / (image @ image) * points.weight[0])

    def spread(self, points: Points) -> FloatArray:
        """Return the density at points of one count in each channel, with far wings and readout streak."""
        stamps = self.sky.field.stamps
        lib_dx, lib_dy = points.lib_x - self.lib_x, points.lib_y - self.lib_y
        density = self.sky.psf(self.stamp, points.channel, lib_dx, lib_dy, self.source)
        radii, distance = stamps.wing_radii, np.hypot(lib_dx, lib_dy)
        rings = np.diff(stamps.wings[self.stamp]) / (np.pi * np.diff(radii**2))
        far = distance >= (stamps.psf.shape[-1] // 2 - 1) * stamps.scale[self.stamp]
        density[far] = rings[
            points.channel[far], np.clip(np.searchsorted(radii, distance[far]) - 1, 0, len(radii) - 2)
        ]
        (across_x, across_y), per_pixel = self.readout
        width = stamps.r50[self.stamp]
        # Across the streak, Student's t with two degrees of freedom matches the wings of the projected PSF.
        return (
            density + per_pixel / width * (2 + ((lib_dx * across_x + lib_dy * across_y) / width) ** 2) ** -1.5
        )

    def fit_bins(self, bins: IntArray, contrast: FloatArray, seconds: FloatArray) -> FloatArray:
        """Return the source's maximum-likelihood rate in bins of time, each with these live `seconds`.

        `bins` and `contrast` give each photon's bin, and its `signal` over the density of all else.
        """
        return maximum_likelihood_fluxes(bins, np.ones(len(bins)), contrast, self.enclosed * seconds)

    def fit_counts(self, contrast: FloatArray) -> float:
        """Return the source's maximum-likelihood counts; `contrast` is over all else's counts."""
        return float(self.fit_bins(np.zeros(len(contrast), np.int64), contrast, np.ones(1))[0])

    def photons_among(self, events: IntArray) -> IntArray:
        """Return those of some events that count as photons."""
        usable = self.sky.usable[events]
        return events[
            usable if self.artefact_events is None else usable | np.isin(events, self.artefact_events)
        ]

    def last_time(self, stop: float) -> float:
        """Return the time before which a photon's frame lies in a window that ends at `stop`."""
        return stop - FRAME_END * self.sky.timeline.frame_time

    def fraction(self, times: FloatArray) -> float:
        """Return the fraction of the region's exposure that lies in some ``(start, stop)`` rows; never 0."""
        curves = self.exposure_curves
        return max(float(np.diff(np.interp(times, curves.knots, curves.live)).sum()), 1e-9)

    def inside(self, start: float, stop: float) -> BoolArray:
        """Return a mask of the photons whose frames lie between two times."""
        return (self.time >= start) & (self.time < self.last_time(stop))

    def scan(
        self, trials: TransientTrials, max_log_false_alarms: float, masked: Sequence[tuple[float, float]] = ()
    ) -> list[Window]:
        """Return the best window of each duration, best first, if it passes an approximate test.

        The time intervals `masked` are left out.
        """
        durations = trials.durations
        used, fraction_left = self.unmasked(masked)
        time, classes = self.time[used], self._class[used]
        timeline = self.sky.timeline
        fractions = durations / timeline.seconds * (1 + GAIN_ERROR)
        opens = np.interp(time - timeline.frame_time / 2, self.exposure_curves.knots, self.arrival_cdf_bound)
        closes = np.interp(
            time + FRAME_END * timeline.frame_time, self.exposure_curves.knots, self.arrival_cdf_bound
        )
        counts = np.bincount(classes, minlength=WEIGHT_CLASSES + 1)
        kernels = self._kernels(durations)
        first, score = _best_windows(opens, closes, classes, kernels, fractions)

        # The score is approximated by a binomial count of the same mean and variance, to choose the windows
        # that get the exact test.
        total = np.maximum(kernels @ counts, 1)
        unit = np.maximum(kernels**2 @ counts, 1) / total
        observed, total_photons = score / unit, total / unit
        probability = np.minimum(fractions / fraction_left, 0.999)
        expected = total_photons * probability
        rest = np.maximum(total_photons - observed, 1e-9)
        deviance = observed * np.log(np.maximum(observed, 1e-9) / expected)
        deviance += rest * np.log(rest / (total_photons * (1 - probability)))
        log_false_alarms = trials.at_sources(durations, snr_squared(observed, expected)) - deviance
        passing = np.flatnonzero(
            (observed > expected) & (deviance > 3) & (log_false_alarms < max_log_false_alarms)
        )
        if not len(passing):
            return []
        passing = passing[np.argsort(log_false_alarms[passing], kind="stable")]
        starts = time[first[passing]] - timeline.frame_time / 2
        stops = np.interp(
            opens[first[passing]] + fractions[passing], self.arrival_cdf_bound, self.exposure_curves.knots
        )
        stops = np.maximum(stops, starts + timeline.frame_time)
        return [Window(*row) for row in np.column_stack([starts, stops, durations[passing]]).tolist()]

    def test_steadiness(
        self,
        window: Window,
        masked: Sequence[tuple[float, float]] = (),
        contamination: Contamination | None = None,
        min_fraction: float = 0.0,
    ) -> WindowSignificance:
        """Return the p-value that steady emission of any brightness puts so many of its photons in a window.

        The time intervals `masked` are left out, and `contamination` is light from other transients. The
        window is taken to hold at least `min_fraction` of the region's exposure.
        """
        used, fraction_left = self.unmasked(masked)
        kernel = self._kernels(np.array([window.duration]))[0]
        weights = kernel[self._class] * used
        probability = (
            max(self.exposure_curves.between(self.arrival_cdf_bound, window.start, window.stop), min_fraction)
            / fraction_left
        )
        if contamination is not None and weights.any():
            # The masked intervals may hold most of the region's light, which is then not steady emission.
            steady = self.steady * min(fraction_left, weights.sum() / kernel[self._class].sum())
            probability = float(
                np.average(np.minimum(probability + contamination(self.points) / steady, 1), weights=weights)
            )
        inside = weights[self.inside(window.start, window.stop)]
        score = int(inside.sum())
        if score == 0:
            return WindowSignificance(0.0, 1.0)
        unit = float(inside @ inside) / score
        log_p_value = log_binomial_tail(
            np.arange(MAX_WEIGHT + 1), np.bincount(weights, minlength=MAX_WEIGHT + 1), probability, score
        )
        return WindowSignificance(log_p_value, snr_squared(score / unit, probability * weights.sum() / unit))

    def test_excess(self, window: Window, contamination: Contamination | None = None) -> WindowSignificance:
        """Return the p-value that the steady model, without the region's source, gives a window's score."""
        sky, (points, psf), (quiet, flare) = self.sky, self.grid, self.grid_densities
        seconds, flared = sky.timeline.live_seconds(*window[:2]), sky.timeline.flare_seconds(*window[:2])
        inside = self.inside(window.start, window.stop)
        if seconds <= 0 or not inside.any():
            return WindowSignificance(0.0, 1.0)
        steady = quiet * seconds + flare * flared
        at_photons = self.others[inside] * seconds + sky.flare_density[self.events[inside]] * flared
        if contamination is not None:
            steady = steady + contamination(points)
            at_photons = at_photons + contamination(self.points)[inside]
        signal = psf * self.spectrum[points.channel]
        flux = tuned_counts(np.average(steady, weights=psf) * len(self.spectrum) * self.psf_area)
        kernel = np.log1p(flux * signal / steady)
        step = kernel.max() / LEVELS
        levels = np.rint(kernel / step).astype(int)
        weights = np.minimum(np.rint(np.log1p(flux * self.signal[inside] / at_photons) / step), LEVELS)
        expected, score = np.bincount(levels, steady * points.weight, LEVELS + 1), int(weights.sum())
        if score == 0:
            return WindowSignificance(0.0, 1.0)
        maps, cell = sky.model.maps, sky.field.frame.cell_of(np.array(self.lib_x), np.array(self.lib_y))
        variance = (
            np.mean(maps.variance[..., *cell] + maps.roughness[..., *cell] ** 2) + MIN_BACKGROUND_ERROR**2
        )
        unit = float(weights @ weights) / score
        mean = float(expected @ np.arange(LEVELS + 1))
        return WindowSignificance(
            float(log_tail(expected.astype(float), score, float(variance))),
            snr_squared(score / unit, mean / unit),
        )

    def _with_flares(self, curve: FloatArray, error: float) -> FloatArray:
        """Mix a cumulative exposure with that of the background flares, in proportion to their photons.

        The flares' strength has a fractional `error`. Both parts get the largest weight that it allows.
        """
        if self.flare_share < 1e-4:
            return curve
        flare_fraction = self.flare_share
        least, most = (
            flare_fraction * factor / (1 - flare_fraction + flare_fraction * factor)
            for factor in (1 - error, 1 + error)
        )
        return curve * (1 - least) + self.exposure_curves.flare * most

    def unmasked(self, masked: Sequence[tuple[float, float]]) -> tuple[BoolArray, float]:
        """Return a mask of the photons outside some disjoint intervals, and the fraction of exposure left."""
        used, fraction_left = np.ones(len(self.time), bool), 1.0
        for start, stop in masked:
            used &= (self.time < start) | (self.time >= stop)
            fraction_left -= self.exposure_curves.between(self.arrival_cdf, start, stop)
        return used, max(fraction_left, 1e-9)

    def _kernels(self, durations: FloatArray) -> IntArray:
        """Return the matched filter as whole numbers, ``[duration, class]``. It ignores arrival times."""
        fraction = durations / self.sky.timeline.seconds
        total = max(float(self.ratio.sum()), 1e-300)
        in_psf = total**2 / max(float(self.ratio @ self.ratio), 1e-300) if len(self.ratio) else 0.0
        ratio = self._max_ratio * np.exp(-WEIGHT_CLASS_STEP * np.arange(WEIGHT_CLASSES + 1))
        kernels = np.log1p((tuned_counts(fraction * in_psf) / fraction)[:, None] * ratio)
        kernels[:, -1] = 0
        return np.rint(kernels * (MAX_WEIGHT / np.maximum(kernels[:, :1], 1e-300))).astype(np.int64)


@cache
def _disc(radius: int, step: int, channels: int) -> tuple[IntArray, IntArray, IntArray]:
    """Return the x, y and channel of a grid that fills a circle in each channel."""
    j, i = np.mgrid[-(radius // step) : radius // step + 1, -(radius // step) : radius // step + 1] * step
    x, y = (np.tile(value[i**2 + j**2 <= radius**2], channels) for value in (i, j))
    return x, y, np.repeat(np.arange(channels), len(x) // channels)


@jit
def _best_windows(
    opens: FloatArray, closes: FloatArray, classes: IntArray, kernels: IntArray, lengths: FloatArray
) -> tuple[IntArray, IntArray]:
    """Return the first photon and the score of the best window of each length.

    Times and `lengths` are in cumulative exposure. A window that begins with photon k starts at ``opens[k]``,
    and holds photon j if it lasts until ``closes[j]``. A photon scores ``kernels[length, its class]``.
    """
    first, best = np.zeros(len(lengths), np.int64), np.zeros(len(lengths), np.int64)
    for window in range(len(lengths)):
        end, score = 0, 0
        for start in range(len(opens)):
            while end < len(opens) and (end <= start or closes[end] <= opens[start] + lengths[window]):
                score += kernels[window, classes[end]]
                end += 1
            if score > best[window] and kernels[window, classes[start]] > 0:
                first[window], best[window] = start, score
            score -= kernels[window, classes[start]]
    return first, best
