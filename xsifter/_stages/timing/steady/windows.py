"""The record of one position's photons in time, and the two significance tests of a time window there.

Under a steady sky each photon falls in the window with one fixed probability, however bright the source
is. So, given the photons' positions, a window's score is a weighted sum of binomial counts, and no error
of the steady model can change its distribution.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.layout.photons import Points
from xsifter._stages.modelling.model import seconds_at_each
from xsifter._stages.timing.light_curves import TimeDistribution
from xsifter._stages.timing.steady.exposure import GAIN_ERROR
from xsifter._stages.timing.steady.sky import MIN_DENSITY, PSF_AREA, CameraPlace, SteadySky
from xsifter._stages.timing.steady.trials import TransientTrials, tuned_counts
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


Spans = Sequence[tuple[float, float]]
"""Disjoint intervals of time."""
Emitters = Sequence[tuple["SourceRegion", float]]
"""Other regions, each with the counts that it adds to the steady model during a window."""


class Window(NamedTuple):
    """A time interval, with the nominal `duration` of the template that it was found with.

    ``stop - start`` can exceed `duration` where the window spans a gap in the exposure.
    """

    start: float
    stop: float
    duration: float


class WindowSignificance(NamedTuple):
    """The single-trial p-value of a window, with its counts and those due, which set its trials."""

    log_p_value: float = 0.0
    counts: float = 0.0
    due: float = 0.0

    @classmethod
    def of(cls, log_p_value: float, weights: np.ndarray, mean: float) -> WindowSignificance:
        """Express the `weights` of the window's photons, and the `mean` of their sum, as equal counts."""
        unit = float(weights @ weights / weights.sum())
        return cls(log_p_value, float(weights.sum()) / unit, mean / unit)


class SourceRegion:
    """The usable photons within the PSF of one position in a visit, in order of time, and what is due there.

    Every search in time reads this record. A photon's place in `due` is uniform if nothing varies. A rate is
    the sum over the cameras. `source` is the model's source at the position, or -1. `artefact_events` are
    treated as photons too. `radius` and the `counts` in each channel replace those of the PSF and the source.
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
        counts: FloatArray | None = None,
    ) -> None:
        self.sky, self.lib_x, self.lib_y = sky, lib_x, lib_y
        self.source, self.artefact_events = source, artefact_events
        self.places = places = sky.places(lib_x, lib_y, source)
        self.r50, self.radius = (
            min(place.r50 for place in places),
            radius or max(place.radius for place in places),
        )
        self.events = events = sky.photons_near(places, self.radius, also=artefact_events)
        self.time, self.points = sky.time[events], sky.points(events)
        self.channel, self.data_set = self.points.channel, sky.of_channel[self.points.channel]
        self.model_rate = sky.model_rate(source)
        self.spectrum = sky.spectrum_in(
            places, self.model_rate * sky.live_seconds if counts is None else counts
        )
        self.psf = sky.evaluate(CameraPlace.psf, places, self.points)
        self.signal = self.psf * self.spectrum[self.channel]
        """The density that a source of one count would give at each photon."""
        self.flared = sky.flare_density[events] * sky.mean_flare[self.channel] * sky.live_seconds
        self.steady = sky.density[events] * sky.live_seconds + self.flared
        """The model's counts per square pixel at each photon in the whole visit; `flared` are of flares."""
        self.ratio = ratio = np.maximum(self.signal / self.steady, 1e-300)
        self._max_ratio = float(ratio.max(initial=1e-300))
        steps = np.log(self._max_ratio / ratio) / WEIGHT_CLASS_STEP + 0.5
        self._class = np.minimum(steps, WEIGHT_CLASSES).astype(np.int64)
        self.weights = np.sqrt(ratio / self._max_ratio) * (self._class < WEIGHT_CLASSES)
        """Photon weights: a compromise between the matched filters of a short and of a long window."""
        self.curves, self.shares, self._flare_shares = [], [], []
        """For each of the `places`: its `ExposureCurves`, and the summed weights of its photons."""
        for place in places:
            own, field = self.data_set == place.number, place.data_set.field
            event, weights = sky.event[events[own]], self.weights[own]
            self.curves.append(
                place.data_set.timeline.exposure_curves(field.lib_x[event], field.lib_y[event], weights)
            )
            self.shares.append(max(float(weights.sum()), 1e-9))
            self._flare_shares.append(float(weights @ (self.flared / self.steady)[own]) / self.shares[-1])

    @classmethod
    def of(cls, sky: SteadySky, source: int) -> SourceRegion:
        """Return the region of a source of the model."""
        return cls(sky, sky.source_x[source], sky.source_y[source], source)

    @cached_property
    def due(self) -> TimeDistribution:
        """The distribution in time of its photons if all is steady, with the background flares."""
        return self._with_flares([curves.live for curves in self.curves], 0.0)

    @cached_property
    def bound(self) -> TimeDistribution:
        """`due` with its uncertainty added to each step."""
        return self._with_flares([curves.bound for curves in self.curves], FLARE_ERROR)

    @cached_property
    def live(self) -> TimeDistribution:
        """The distribution in time of the photons of a steady source there."""
        return TimeDistribution.mixed(
            [one.live for one in self.curves], self._seconds if self.places[1:] else [1]
        )

    @cached_property
    def seconds(self) -> float:
        """The PSF's live time in all the times that are searched: the counts of a source of unit rate."""
        return sum(self._seconds)

    @property
    def camera_seconds(self) -> float:
        """`seconds` added up over the cameras. The tables' rates are counts over this, as ``NET_RATE`` is."""
        return self.seconds * len(self.places)

    @cached_property
    def image_fractions(self) -> list[float]:
        """For each of the `places`, the fraction of its exposure that the summed image has."""
        kept = (intervals.complement(place.data_set.field.cut) for place in self.places)
        return [curves.live.within(times) for curves, times in zip(self.curves, kept, strict=True)]

    @cached_property
    def _seconds(self) -> list[float]:
        """What each of the `places` adds to `seconds`."""
        (points, psf), sky, parts = self.grid, self.sky, []
        for (number, data_set, *_), fraction in zip(self.places, self.image_fractions, strict=True):
            own = sky.of_channel[points.channel] == number
            in_image = seconds_at_each(
                data_set.model, *data_set.from_visit(points.lib_x[own], points.lib_y[own])
            )
            seconds = max(np.average(in_image, weights=psf[own]) / fraction, 0.01 * sky.live_seconds)
            parts.append(float(seconds * self.spectrum[sky.of_channel == number].sum()))
        return parts

    @cached_property
    def grid(self) -> tuple[Points, FloatArray]:
        """A grid of points over the region in each channel, weighted by their area, and the PSF at them."""
        scale = min(one.field.stamps.scale[stamp] * one.pixel for _, one, _, _, stamp, _ in self.places)
        step = max(int(self.r50 / scale / 2), 1)
        i, j, channel = _disc(round(self.radius / scale), step, len(self.spectrum))
        points = Points(
            self.lib_x + i * scale, self.lib_y + j * scale, channel, np.full(len(i), (step * scale) ** 2)
        )
        return points, self.sky.evaluate(CameraPlace.psf, self.places, points)

    @cached_property
    def enclosed(self) -> float:
        """The fraction of a source's photons that falls within the region."""

        def psf(place: CameraPlace, points: Points) -> FloatArray:
            # A profile averages to 1 over the core, but not on this grid, which is coarser.
            psfs, distance = (
                place.data_set.model.psfs,
                np.hypot(points.lib_x - place.lib_x, points.lib_y - place.lib_y),
            )
            in_core = distance <= psfs.core[place.stamp] * psfs.scale[place.stamp]
            return np.where(in_core, place._replace(source=-1).psf(points), place.psf(points))

        points, density = self.grid
        density = self.sky.evaluate(psf, self.places, points) if self.source >= 0 else density
        return float((density * self.spectrum[points.channel]) @ points.weight)

    @cached_property
    def grid_densities(self) -> FloatArray:
        """On the grid: the quiescent density without the region's source, and that of a unit flare."""
        return self._densities(self.grid[0])

    @cached_property
    def others(self) -> FloatArray:
        """The density at each photon of the background, without its flares, and of the other sources."""
        return self.sky.density[self.events] if self.source < 0 else self._densities(self.points)[0]

    @cached_property
    def distance(self) -> FloatArray:
        """Each photon's distance from the centre."""
        return np.hypot(self.points.lib_x - self.lib_x, self.points.lib_y - self.lib_y)

    @cached_property
    def psf_area(self) -> float:
        """The PSF's noise-equivalent area."""
        points, psf = self.grid
        image = self.spectrum @ psf.reshape(len(self.spectrum), -1)
        return float(image.sum() ** 2 / (image @ image) * points.weight[0])

    def spread(self, points: Points) -> FloatArray:
        """Return the density at points of one count in each channel, with far wings and readout streak."""
        return self.sky.evaluate(CameraPlace.spread, self.places, points)

    def light_under(self, lib_x: FloatArray, lib_y: FloatArray, r50: FloatArray) -> FloatArray:
        """Return about how many of its counts fall under PSFs of these half-power radii elsewhere."""
        centres = Points(lib_x, lib_y, np.full(len(r50), self.spectrum.argmax()), np.ones(len(r50)))
        return len(self.time) * self.spread(centres) * PSF_AREA * r50**2

    def flare_heights(self, times: FloatArray) -> FloatArray:
        """Return for each channel the mean height of the background flares in some ``(start, stop)`` rows."""
        heights = self.sky.mean_flare.copy()
        for place, (live, _, flare) in zip(self.places, self.curves, strict=True):
            heights[self.sky.of_channel == place.number] *= flare.within(times) / live.within(times)
        return heights

    def fit_bins(self, bins: IntArray, contrast: FloatArray, seconds: FloatArray) -> FloatArray:
        """Return the source's maximum-likelihood rate in bins of time, each with these live `seconds`.

        `bins` and `contrast` give each photon's bin, and its `signal` over the density of all else.
        """
        return maximum_likelihood_fluxes(bins, np.ones(len(bins)), contrast, self.enclosed * seconds)

    def fit_counts(self, contrast: FloatArray) -> float:
        """Return the source's maximum-likelihood counts; `contrast` is over all else's counts."""
        return float(self.fit_bins(np.zeros(len(contrast), np.int64), contrast, np.ones(1))[0])

    def last_time(self, stop: float) -> float:
        """Return the time before which a photon's frame lies in a window that ends at `stop`."""
        return stop - FRAME_END * self.sky.frame_time

    def inside(self, start: float, stop: float) -> BoolArray:
        """Return a mask of the photons whose frames lie between two times."""
        return (self.time >= start) & (self.time < self.last_time(stop))

    def unmasked(self, masked: Spans) -> tuple[BoolArray, float]:
        """Return a mask of the photons outside some intervals, and the fraction of those due that is left."""
        if not masked:
            return np.ones(len(self.time), bool), 1.0
        return np.searchsorted(np.ravel(masked), self.time, "right") % 2 == 0, max(
            1 - self.due.within(masked), 1e-9
        )

    def scan(self, trials: TransientTrials, max_log_false_alarms: float, masked: Spans = ()) -> list[Window]:
        """Return the best window of each duration outside `masked`, best first, if it passes a rough test."""
        durations, frame_time = trials.durations, self.sky.frame_time
        used, fraction_left = self.unmasked(masked)
        time, classes = self.time[used], self._class[used]
        fractions = durations / self.sky.seconds * (1 + GAIN_ERROR)
        opens, closes = self.bound.at(time - frame_time / 2), self.bound.at(time + FRAME_END * frame_time)
        counts, kernels = np.bincount(classes, minlength=WEIGHT_CLASSES + 1), self._kernels(durations)
        first, score = _best_windows(opens, closes, classes, kernels, fractions)

        # The score is approximated by a binomial count of the same mean and variance, to choose the windows
        # that get the exact test.
        total = np.maximum(kernels @ counts, 1)
        unit = np.maximum(kernels**2 @ counts, 1) / total
        observed, photons = score / unit, total / unit
        due, rest = (
            photons * np.minimum(fractions / fraction_left, 0.999),
            np.maximum(photons - observed, 1e-9),
        )
        deviance = observed * np.log(np.maximum(observed, 1e-9) / due) + rest * np.log(rest / (photons - due))
        log_false_alarms = trials.at_sources(durations, observed, due) - deviance
        passing = np.flatnonzero(
            (observed > due) & (deviance > 3) & (log_false_alarms < max_log_false_alarms)
        )
        if not len(passing):
            return []
        passing = passing[np.argsort(log_false_alarms[passing], kind="stable")]
        starts = time[first[passing]] - frame_time / 2
        stops = np.maximum(
            self.bound.time_of(opens[first[passing]] + fractions[passing]), starts + frame_time
        )
        return [Window(*row) for row in np.column_stack([starts, stops, durations[passing]]).tolist()]

    def test_steadiness(
        self, window: Window, masked: Spans = (), emitters: Emitters = (), min_fraction: float = 0.0
    ) -> WindowSignificance:
        """Return the p-value that steady emission of any brightness puts so many of its photons in a window.

        The intervals `masked` are left out. The window is taken to hold at least `min_fraction` of the
        exposure.
        """
        used, fraction_left = self.unmasked(masked)
        kernel = self._kernels(np.array([window.duration]))[0][self._class]
        weights = kernel * used
        if not (inside := weights[self.inside(window.start, window.stop)]).any():
            return WindowSignificance()
        probability = max(self.bound.within(window[:2]), min_fraction) / fraction_left
        if emitters:
            # The masked intervals may hold most of the region's light, which is then not steady emission.
            steady = self.steady * min(fraction_left, weights.sum() / kernel.sum())
            each = np.minimum(probability + light_of(emitters, self.points) / steady, 1)
            probability = float(np.average(each, weights=weights))
        counts = np.bincount(weights, minlength=MAX_WEIGHT + 1)
        log_p_value = log_binomial_tail(np.arange(MAX_WEIGHT + 1), counts, probability, int(inside.sum()))
        return WindowSignificance.of(log_p_value, inside, probability * weights.sum())

    def test_excess(self, window: Window, emitters: Emitters = ()) -> WindowSignificance:
        """Return the p-value that the steady model, without the region's source, gives a window's score."""
        sky, (points, psf), inside = self.sky, self.grid, self.inside(window.start, window.stop)
        seconds = np.array([one.timeline.seconds(*window[:2]) for one in sky.data_sets])[sky.of_channel].T
        steady = np.sum(self.grid_densities * seconds[:, points.channel], axis=0) + light_of(emitters, points)
        at_photons = np.sum([self.others, sky.flare_density[self.events]] * seconds[:, self.channel], axis=0)
        at_photons += light_of(emitters, self.points)
        # A camera that was off then gives neither signal nor background.
        signal = psf * (self.spectrum * (seconds[0] > 1e-3 * seconds[0].max()))[points.channel]
        channels = np.isin(sky.of_channel, [place.number for place in self.places]).sum()
        flux = tuned_counts(np.average(steady, weights=psf) * channels * self.psf_area)
        kernel = np.log1p(flux * signal / steady)
        step = max(kernel.max(), 1e-300) / LEVELS
        weights = np.minimum(np.rint(np.log1p(flux * self.signal / at_photons)[inside] / step), LEVELS)
        if not (weights.any() and kernel.any()):
            return WindowSignificance()
        expected = np.bincount(np.rint(kernel / step).astype(int), steady * points.weight, LEVELS + 1)
        maps = [(place.data_set.model.maps, place.cell) for place in self.places]
        variance = max(np.mean(one.variance[..., *cell] + one.roughness[cell] ** 2) for one, cell in maps)
        log_p_value = log_tail(
            expected.astype(float), int(weights.sum()), float(variance) + MIN_BACKGROUND_ERROR**2
        )
        return WindowSignificance.of(log_p_value, weights, float(expected @ np.arange(LEVELS + 1)))

    def _densities(self, points: Points) -> FloatArray:
        both = self.sky.evaluate(
            lambda place, own: place.data_set.densities_at(own, self.source), self.places, points, 2
        )
        return np.maximum(both, np.array([[MIN_DENSITY], [0]]))

    def _with_flares(self, steady: list[TimeDistribution], error: float) -> TimeDistribution:
        """Mix the places' `steady` curves and those of their background flares, by their photons.

        The flares' strength has a fractional `error`. Both parts get the largest weight that it allows.
        """
        for n, share in enumerate(self._flare_shares):
            if share > 1e-4:
                least, most = (
                    share * factor / (1 - share + share * factor) for factor in (1 - error, 1 + error)
                )
                steady[n] = steady[n]._replace(
                    share=steady[n].share * (1 - least) + self.curves[n].flare.share * most
                )
        return TimeDistribution.mixed(steady, self.shares)

    def _kernels(self, durations: FloatArray) -> IntArray:
        """Return the matched filter as whole numbers, ``[duration, class]``. It ignores arrival times."""
        fraction = durations / self.sky.seconds
        in_psf = float(self.ratio.sum()) ** 2 / max(float(self.ratio @ self.ratio), 1e-300)
        ratio = self._max_ratio * np.exp(-WEIGHT_CLASS_STEP * np.arange(WEIGHT_CLASSES + 1))
        kernels = np.log1p((tuned_counts(fraction * in_psf) / fraction)[:, None] * ratio)
        kernels[:, -1] = 0
        return np.rint(kernels * (MAX_WEIGHT / np.maximum(kernels[:, :1], 1e-300))).astype(np.int64)


def light_of(emitters: Emitters, points: Points) -> FloatArray:
    """Return the counts per square pixel that some emitters put at points."""
    each = (counts * region.spread(points) * region.spectrum[points.channel] for region, counts in emitters)
    return sum(each, np.zeros(len(points.channel)))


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
