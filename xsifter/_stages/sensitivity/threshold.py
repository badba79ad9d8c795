"""The chance that the search lists a source, from its PSF, spectrum and background and the search's cut.

The source's photons arrive one by one, and each adds its kernel to the filter's score. The number at which
the score passes the cut is random, since the photons and the background fall at random. So is the brightness
at which that many have arrived. That brightness has a gamma distribution: exactly so if the number is fixed,
as on empty sky, and with the same mean and variance otherwise. A `Threshold` holds its two parameters.

All functions take many cases at once, along the first axis. Nothing here is compiled.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv, log_ndtr, ndtri_exp

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.modelling.spectra import FALSE_ALARM_SHARES
from xsifter._stages.timing.steady.exposure import GAIN_ERROR
from xsifter._stages.timing.steady.trials import MIN_PHOTONS, TransientTrials, Values

# What the search gains in ln L by fitting a position, and a window's start and length. Theory gives a half
# for each coordinate. That of a window is for the fewest photons, and falls with more: see `_window_gain`.
# ``benchmarks/completeness.py fit`` fits both, and prints them.
POSITION_GAIN = 1.0
WINDOW_GAIN = 0.7
WINDOW_MISFIT = 1.2  # a burst within this factor of a window's length is taken to fit it
MIN_SOURCE_PHOTONS = 2  # one photon is never a source
NEVER = 1e12  # photons that stand for a source that no brightness reveals

SAMPLES = 15  # a stamp's core is sampled at so many points on each side of its centre
RANKS = np.array([0, 1, 3, 6, 11, 20, 35, 60, 100, 160, 250, 400])  # the first sample in each part of it
OCTAVES, LOWEST_OCTAVE = 60, -24  # the range of a photon's contrast, for templates of unit flux
CLASSES = 16  # octaves that are kept; photons of lower contrast say nothing about the source
# The variance of ln(contrast) within a class: that of an octave, and of a part of the PSF. The search weighs
# those photons apart, which is worth as much as a background that is lower by this fraction.
CLASS_SCATTER = 2 * math.log(2) ** 2 / 12
STEPS = 4  # of Newton's method in logarithms, which then is good to 0.1%
# Gauss-Hermite quadrature over the scatter of the photons that are needed.
_DEVIATES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Threshold(NamedTuple):
    """The gamma distribution of the expected counts from which a source is listed.

    Examples
    --------
    Where any three photons are a detection, the chance is Poisson's for three or more.

    >>> three = Threshold(shape=np.array(3.0), scale=np.array(1.0))
    >>> float(three.chance(2.0).round(3)), float(three.counts(0.5).round(2))
    (0.323, 2.67)
    """

    shape: FloatArray
    scale: FloatArray

    @classmethod
    def of(cls, photons: FloatArray) -> Threshold:
        """Return the threshold for the photons that are needed, ``[case, node of the quadrature]``."""
        mean = photons @ _WEIGHTS
        scale = 1 + (photons - mean[:, None]) ** 2 @ _WEIGHTS / mean
        return cls(mean / scale, np.where(mean < NEVER / 100, scale, np.inf))

    def chance(self, counts: Values) -> FloatArray:
        """Return the chance that a source of these expected counts is listed."""
        return gammainc(self.shape, counts / self.scale)

    def counts(self, completeness: Values) -> FloatArray:
        """Return the expected counts at which this fraction of the sources is listed; infinite if none do."""
        return self.scale * gammaincinv(self.shape, completeness)


class PsfParts(NamedTuple):
    """The cores of stamps, divided by surface brightness: ``[stamp, channel, part]``, brightest first."""

    fraction: FloatArray
    """Of the channel's photons."""
    area: FloatArray
    """Square working pixels."""

    @classmethod
    def of(cls, model: FloatArray, scale: FloatArray, core: IntArray) -> PsfParts:
        """Divide stamps, which are given as in `PsfStamps`."""
        fraction, area = np.zeros((2, *model.shape[:2], len(RANKS)))
        half = model.shape[-1] // 2
        for radius in np.unique(core).tolist():
            own, box = core == radius, slice(half - radius, half + radius + 1)
            j, i = np.ogrid[-radius : radius + 1, -radius : radius + 1]
            inside, step = i**2 + j**2 <= radius**2, math.ceil(radius / SAMPLES)
            images, sampled = model[own, :, box, box], inside & (i % step == 0) & (j % step == 0)
            values = -np.sort(-images[..., sampled], axis=-1)
            first = RANKS[values.shape[-1] > RANKS]
            total = np.einsum("scji,ji->sc", images, inside.astype(np.float32)) / values.sum(axis=-1)
            fraction[own, :, : len(first)] = np.add.reduceat(values, first, axis=-1) * total[..., None]
            area[own, :, : len(first)] = np.diff(first, append=values.shape[-1]) * step**2
        return cls(fraction, area * scale[:, None, None] ** 2)

    @property
    def noise_area(self) -> FloatArray:
        """The noise-equivalent area of each stamp, in its middle channel."""
        fraction, area = (values[:, values.shape[1] // 2] for values in self)
        return fraction.sum(axis=1) ** 2 / (fraction**2 / area.clip(1e-30)).sum(axis=1)


class ContrastClasses(NamedTuple):
    """Expected counts ``[case, filter, class]``, in classes of the filter's template over the background.

    The filters are those of the summed image, in the order of `FALSE_ALARM_SHARES`, and then that of the
    search in time, which weighs only whole channels.
    """

    background: FloatArray
    template: FloatArray
    source: FloatArray

    @classmethod
    def of(
        cls,
        psf: PsfParts,
        channel: IntArray,
        background: FloatArray,
        templates: FloatArray,
        source: FloatArray,
    ) -> ContrastClasses:
        """Return one data set's classes. Those of several data sets add, until they are `trimmed`.

        Parameters
        ----------
        psf, channel
            Each case's PSF, and the channel of each energy bin.
        background
            ``[case, bin]``: counts per square working pixel.
        templates, source
            ``[case, spectrum, bin]`` and ``[case, bin]``: the counts for a unit of flux.
        """
        same = channel[:, None] == channel
        by_channel = templates[:, 0] @ same * background / (background @ same).clip(1e-300)
        templates = np.concatenate([templates, by_channel[:, None]], axis=1)
        fraction, area = (values[:, None, channel] for values in psf)
        octave = np.log2(templates / background[:, None].clip(1e-300) + 1e-300).astype(np.float32)[..., None]
        octave = (
            octave + np.log2(psf.fraction / psf.area.clip(1e-30) + 1e-30, dtype=np.float32)[:, None, channel]
        )
        shape = (*templates.shape[:2], OCTAVES)
        index = (octave - LOWEST_OCTAVE).clip(0, OCTAVES - 1).astype(np.intp)
        index += np.arange(0, math.prod(shape), OCTAVES).reshape(*shape[:2], 1, 1)
        counts = (
            background[:, None, :, None] * area,
            templates[..., None] * fraction,
            source[:, None, :, None] * fraction,
        )
        return cls._make(
            np.bincount(index.ravel(), np.broadcast_to(one, index.shape).ravel(), math.prod(shape)).reshape(
                shape
            )
            for one in counts
        )

    def trimmed(self, counts: FloatArray) -> ContrastClasses:
        """Return the classes that matter, for one photon of a source that has so many `counts` in all."""
        template = self.template / self.template.sum(axis=-1, keepdims=True).clip(1e-300)
        # A bin without background may lie far above the rest. Such photons join the top class.
        top = (template.cumsum(axis=-1) < 0.995).sum(axis=-1, keepdims=True).clip(CLASSES, OCTAVES - 1)
        kept = []
        for values in (self.background, template, self.source / counts[:, None, None].clip(1e-300)):
            kept.append(np.take_along_axis(values, top - np.arange(CLASSES), axis=-1))
            kept[-1][..., 0] += (values * (np.arange(OCTAVES) > top)).sum(axis=-1)
        return ContrastClasses(kept[0].clip(1e-30) / (1 + CLASS_SCATTER), *kept[1:])

    def of_filter(self, number: int | IntArray) -> ContrastClasses:
        """Return the classes ``[case, class]`` of one filter, or of one for each case."""
        return ContrastClasses._make(values[np.arange(len(values)), number] for values in self)

    def with_background(self, factor: FloatArray) -> ContrastClasses:
        """Return the classes with each case's background multiplied by a factor."""
        return self._replace(background=(self.background.T * factor).T)


def detection_threshold(
    classes: ContrastClasses,
    sigma: Values,
    *,
    error: Values = 0.0,
    burst: Burst | None = None,
) -> Threshold:
    """Return the threshold of a steady source or of a burst, in its expected counts.

    Parameters
    ----------
    classes
        Trimmed, with the background of the summed image.
    sigma
        The cut on that image. For a burst, it decides whether a steady source is known at its place.
    error
        The fractional error of the background, which the search allows for.
    """
    log_chance = log_ndtr(-np.asarray(sigma))
    tried = np.array(
        [
            _photons_for_excess(classes.of_filter(n), log_chance + math.log(share), error, POSITION_GAIN)
            for n, share in enumerate(FALSE_ALARM_SHARES)
        ]
    )
    photons = _at_least(tried.min(axis=0), MIN_SOURCE_PHOTONS, classes.source[:, 0].sum(axis=-1))
    if burst is not None:
        photons = _photons_of_burst(classes.of_filter(-1), burst, error, photons)
    return Threshold.of(photons)


class BurstBackground(NamedTuple):
    """What background flares do to bursts."""

    level: Values = 1.0
    """The background's rate during each burst, over its mean in all the good time."""
    mean: float = 1.0
    """That mean, over the rate in the summed image."""
    in_image: Values = 1.0
    """Whether the summed image has the burst's time."""


class Burst(NamedTuple):
    """Bursts of constant brightness, and the search that looks for them."""

    duration: Values
    trials: TransientTrials
    false_alarms: float
    psf_area: FloatArray
    """Noise-equivalent, in the unit of the trials' area."""
    image_seconds: Values
    """The good time of the summed image."""
    background: BurstBackground = BurstBackground()


def _photons_of_burst(
    classes: ContrastClasses, burst: Burst, error: Values, steady: FloatArray
) -> FloatArray:
    """Return the photons that a burst needs, if so many make a `steady` source of it.

    At such a source the window must hold too large a part of the photons. Elsewhere that test has more
    trials, and the window must also be too bright for the background.
    """
    trials, budget = burst.trials, math.log(burst.false_alarms)
    duration = np.broadcast_to(burst.duration, len(steady))[:, None]
    tried = np.broadcast_to(trials.durations, (len(steady), trials.durations.shape[-1]))
    nearest = np.take_along_axis(tried, np.abs(np.log(tried / duration)).argmin(axis=1)[:, None], axis=1)
    window = duration.clip(nearest / WINDOW_MISFIT, nearest * WINDOW_MISFIT)[:, 0].clip(
        tried[:, 0], tried[:, -1]
    )
    inside, part = np.minimum(window / duration[:, 0], 1), window / trials.seconds * (1 + GAIN_ERROR)
    level_then, mean, in_image = burst.background
    part, steady = (part * level_then).clip(max=0.99), np.where(np.reshape(in_image, (-1, 1)), steady, NEVER)
    whole = classes.with_background(np.broadcast_to(mean * trials.seconds / burst.image_seconds, len(steady)))

    def level(log_trials: Callable[..., FloatArray], *more: FloatArray) -> Level:
        return lambda counts, due: budget - log_trials(window, counts, due, *more)

    at_source, elsewhere = (
        _photons_for_change(whole, level(log_trials), part, inside)
        for log_trials in (trials.at_sources, trials.at_undetected_sources)
    )
    during = whole.with_background(part)._replace(source=classes.source * inside[:, None])
    excess = _photons_for_excess(
        during,
        level(trials.in_field, burst.psf_area),
        error,
        POSITION_GAIN + _window_gain(at_source @ _WEIGHTS),
    )
    photons = np.minimum(np.maximum(steady, at_source), np.maximum(elsewhere, excess))
    return _at_least(photons, MIN_PHOTONS, during.source.sum(axis=-1))


Level = Callable[[FloatArray, FloatArray], FloatArray]
"""The ln(p-value) that a window needs, given its counts and those that are due."""


def tuned_filter(
    classes: ContrastClasses, level: Values | Level, error: Values = 0.0
) -> tuple[FloatArray, FloatArray]:
    """Solve the thresholding relation: return the template's counts, and the kernel ``[case, class]``.

    A source of those counts has a mean score of the p-value ``exp(level)``. The null distribution, tilted to
    that score, is the source's own. So the saddlepoint approximation to the p-value has a closed form.
    """
    background, template, _ = classes
    ratio = template / background
    gain = 10.0 if callable(level) else -np.asarray(level) - 2.5
    counts = np.sqrt(2 * gain / _dot(template, ratio).clip(1e-30)) + gain / 4
    for _ in range(STEPS):
        kernel = np.log1p(counts[:, None] * ratio)
        weighted = (background + counts[:, None] * template) * kernel
        score, variance = weighted.sum(axis=-1), _dot(weighted, kernel).clip(1e-30)
        gain, excess = (score - counts * template.sum(axis=-1)).clip(1e-9), counts * _dot(template, kernel)
        # The filter weighs its photons, so these are the equal counts of the same mean and variance.
        equal = score**2 / variance
        log_chance = level(equal, equal * (1 - excess / score)) if callable(level) else level
        sigma = -ndtri_exp(np.minimum(log_chance, -3.0))
        needed = (
            (sigma**2 - np.log(variance / (2 * gain)))
            / 2
            * (1 + error**2 * equal / (1 + error**2 * equal / 4))
        )
        counts = counts * (needed / gain) ** (gain / excess.clip(1e-30)).clip(0.5, 1)
    return counts, np.log1p(counts[:, None] * ratio)


def _photons_for_excess(
    classes: ContrastClasses, level: Values | Level, error: Values, gain: Values
) -> FloatArray:
    """Return the photons that make an excess over the background, if a fit adds `gain` to the score."""
    counts, kernel = tuned_filter(classes, level, error)
    mean = _dot(classes.source, kernel).clip(1e-30)
    photons = (counts * _dot(classes.template, kernel) - gain) / mean
    spread = _dot(classes.source, kernel**2) - mean**2
    return _whole(photons, spread / mean**2, _dot(classes.background, kernel**2) / mean**2)


def _photons_for_change(
    classes: ContrastClasses, level: Level, part: FloatArray, inside: FloatArray
) -> FloatArray:
    """Return the photons that show a source not to be steady.

    The window is this `part` of the exposure, and holds the fraction `inside` of the source's photons.
    """
    background, _, source = classes
    part, seen = part[:, None], inside > 1.1 * part
    inside = np.where(seen, inside, 1)[:, None].clip(None, 1 - 1e-9)
    photons = 4 + 6 * np.sqrt(part[:, 0] / _dot(source, source / background).clip(1e-30))
    for _ in range(STEPS):
        own = photons[:, None] * source
        within, without = own * inside + background * part, own * (1 - inside) + background * (1 - part)
        rise = np.log(within / ((own + background) * part))
        fall = np.log(without / ((own + background) * (1 - part)))
        weight = inside * rise + (1 - inside) * fall
        gain, slope = (_dot(within, rise) + _dot(without, fall)).clip(1e-9), _dot(source, weight).clip(1e-30)
        unit = _dot(within, rise**2).clip(1e-30) / _dot(within, rise).clip(1e-30)
        counts, due = _dot(within, rise) / unit, _dot((own + background) * part, rise) / unit
        # The p-value is below exp(-gain) by the width of the binomial distribution, if photons lie outside.
        width = (
            np.log1p(2 * math.pi * _dot(within * without / (own + background), (rise - fall).clip(0, 1) ** 2))
            / 2
        )
        needed = (-level(counts, due) - width - _window_gain(photons)).clip(1)
        photons = photons * (needed / gain) ** (gain / (photons * slope)).clip(0.5, 1)
    spread = _dot(source, inside * rise**2 + (1 - inside) * fall**2) - slope**2
    noise = _dot(background, part * rise**2 + (1 - part) * fall**2) + _window_gain(photons)
    return np.where(seen[:, None], _whole(photons, spread / slope**2, noise / slope**2), NEVER)


def _window_gain(photons: FloatArray) -> FloatArray:
    """Return the gain from a window's fit. Few photons span less than their burst, and fit a shorter one."""
    return WINDOW_GAIN * MIN_PHOTONS / np.maximum(photons, MIN_PHOTONS)


def _whole(photons: FloatArray, spread: FloatArray, noise: FloatArray) -> FloatArray:
    """Return ``[case, node]``: the photon at which a score first passes that of so many average `photons`.

    `spread` is the variance of one photon's score and `noise` that of the rest, both in average photons.
    """
    photons, spread = photons.clip(0, NEVER), spread.clip(0, NEVER)
    deviation = np.sqrt(photons * spread + noise + 1 / 12)
    return ((photons + (1 + spread) / 2)[:, None] + deviation[:, None] * _DEVIATES).clip(0, NEVER)


def _at_least(photons: FloatArray, least: int, fraction: FloatArray) -> FloatArray:
    """Raise `photons` to the number that puts `least` under the filter, which covers this `fraction`."""
    return np.maximum(photons, least / fraction.clip(1 / NEVER)[:, None])


def _dot(one: FloatArray, other: FloatArray) -> FloatArray:
    return np.einsum("...k,...k->...", one, other)
