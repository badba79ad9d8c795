"""The properties of a transient that papers quote: T90, peak rate, rise time, fluence and hardness change.

The fitted pulses say which photons belong to the transient, and how its light curve runs between and beyond
them. T90 then comes from those photons themselves, so it also holds for shapes unlike the pulse.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsifter._common.flags import NOT_CLEAN
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.threads import thread_map
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s7_measuring.fluxes import fluence_per_count
from xsifter._stages.s8_timing.transients.burst_fit import PhotonBins, Pulses, sample_pulses
from xsifter._stages.s8_timing.transients.photometry import excess
from xsifter._stages.s8_timing.transients.search import Transient

DESCRIBED = (
    *("T90", "TOTAL_COUNTS", "PEAK_RATE", "RISE_TIME", "HARDNESS_EARLY", "HARDNESS_LATE"),
    *("FLUENCE", "PEAK_FLUX"),
)
"""The columns that `describe` fills, each with an error."""
# The fit reaches so many durations of the transient before its start and after its stop.
FIT_BEFORE, FIT_AFTER = 3.0, 8.0
MAX_UNBINNED = 120  # more photons than this are binned for the fit
FIT_BINS = 24  # so many time bins of equal signal are combined with as many of equal length
# Number and width of the bins in ln(source density / steady density).
RATIO_CLASSES, RATIO_CLASS_STEP = 6, 0.9
RISE_PART = 0.8  # the part of a linear rise that lies between 10% and 90% of the peak
ONE_SIGMA = (0.1587, 0.5, 0.8413)  # quantiles


class ValueWithError(NamedTuple):
    """A value with its 1σ error."""

    value: float
    error: float


class _PulseFit(NamedTuple):
    """The outcome of fitting one transient. `estimates` are by column name, and `start` is that of T90."""

    estimates: dict[str, ValueWithError]
    start: float
    correction: float
    """The ratio of good time to live time during the transient."""
    energy: FloatArray
    weight: FloatArray
    """With `energy` in keV, for each photon: the probability that it belongs to the transient."""


def describe(field: Field, transients: Sequence[Transient], threads: int | None) -> dict[str, FloatArray]:
    """Return the `DESCRIBED` columns, their errors and ``T90_START``; NaN for rows that are not clean."""
    names = ("T90_START", *DESCRIBED, *(f"{name}_ERR" for name in DESCRIBED))
    values = {name: np.full(len(transients), np.nan) for name in names}
    fitted = thread_map(lambda one: None if one.flags & NOT_CLEAN else _fit_pulse(one), transients, threads)
    rows, pulses = [n for n, pulse in enumerate(fitted) if pulse], [pulse for pulse in fitted if pulse]
    if not rows:
        return values
    for n, pulse in zip(rows, pulses, strict=True):
        values["T90_START"][n] = pulse.start
        for name, estimate in pulse.estimates.items():
            values[name][n], values[f"{name}_ERR"][n] = estimate
    per_count, spread = fluence_per_count(
        field,
        np.array([transients[n].detection.region.stamp for n in rows]),
        np.repeat(np.arange(len(rows)), [len(pulse.weight) for pulse in pulses]),
        np.concatenate([pulse.energy for pulse in pulses]),
        np.concatenate([pulse.weight for pulse in pulses]),
    )
    whole = per_count * [pulse.correction for pulse in pulses]
    for name, basis, factor in (("FLUENCE", "TOTAL_COUNTS", whole), ("PEAK_FLUX", "PEAK_RATE", per_count)):
        value, error = values[basis][rows], values[f"{basis}_ERR"][rows]
        values[name][rows], values[f"{name}_ERR"][rows] = (
            factor * value,
            factor * np.hypot(error, spread * value),
        )
    return values


def _fit_pulse(transient: Transient) -> _PulseFit | None:
    """Fit pulses to a transient in the scale of cumulative exposure. Return None if it has no photons."""
    region = transient.detection.region
    sky, exposure_curves = region.sky, region.exposure_curves
    half = sky.timeline.frame_time / 2
    first, last = _fit_interval(transient)
    photons = np.flatnonzero((region.time >= first) & (region.time <= last))
    opens, closes, begin, end = np.interp(
        (first, last, transient.start, transient.stop), exposure_curves.knots, exposure_curves.live
    )
    if not len(photons) or end <= begin:
        return None
    counts = excess(region, transient.start, transient.stop, transient.quiet)
    time, events = region.time[photons], region.events[photons]
    seconds = sky.live_seconds * region.coverage
    steady = region.others[photons] + sky.flare_density[events] * sky.flaring.at(time)
    ratio = region.signal[photons] / (steady * seconds + transient.quiet.counts * region.signal[photons])
    start, stop = (
        np.interp(time + side, exposure_curves.knots, exposure_curves.live) for side in (-half, half)
    )
    unbinned = PhotonBins(start, np.maximum(stop, start + 1e-4 * (end - begin)), ratio, np.ones(len(time)))
    bins = (
        unbinned
        if len(time) <= MAX_UNBINNED
        else _binned_photons(unbinned, counts / (end - begin), begin, end)
    )
    pulses = sample_pulses(bins, region.enclosed, (opens, closes), (begin, end - begin, counts))

    limits = pulses.passed(np.array([opens, closes]))
    ends = np.interp(_t90_interval(pulses, bins, limits), exposure_curves.live, exposure_curves.knots)
    total = _estimate(pulses.counts * np.diff(limits))
    height = _estimate(pulses.counts / pulses.width / seconds)
    rise = RISE_PART * np.diff(
        np.interp(pulses.onset + pulses.rise * [0, 1], exposure_curves.live, exposure_curves.knots)
    )
    thinned = Pulses(*(column[:: len(time) // 200 + 1] for column in pulses))
    weight = _membership(thinned, unbinned).mean(axis=0)
    late = np.cumsum(weight) - weight / 2 > weight.sum() / 2
    hard = region.channel[photons] == len(region.spectrum) - 1
    has_both_bands = bool(sky.field.spectrum[-1] > 0 and sky.field.spectrum[:-1].any())
    estimates = {
        "T90": _estimate(np.diff(ends)),
        "TOTAL_COUNTS": total,
        "PEAK_RATE": height,
        "RISE_TIME": ValueWithError(float(np.median(rise)), max(float(rise.std()), half)),
    }
    if has_both_bands:
        estimates["HARDNESS_EARLY"] = _hardness(weight[~late], hard[~late])
        estimates["HARDNESS_LATE"] = _hardness(weight[late], hard[late])
    begins, finishes = np.median(ends, axis=0)
    # The fluence is corrected for dead time and dead pixels, but not for gaps in the good time.
    interval = np.array([begins - half, finishes + half])
    good = float(np.diff(intervals.elapsed(sky.timeline.good_times, interval))[0])
    live = exposure_curves.between(exposure_curves.live, *interval) * seconds
    return _PulseFit(
        estimates, float(begins), good / max(live, 1e-9), sky.field.events.energy[events], weight
    )


def _fit_interval(transient: Transient) -> tuple[float, float]:
    """Return the time interval to fit. It ends halfway to any other transient of the same region."""
    start, stop = transient.start, transient.stop
    length = max(stop - start, transient.detection.window.duration)
    first = max(
        [start - FIT_BEFORE * length, *((end + start) / 2 for _, end in transient.active if end < start)]
    )
    last = min(
        [stop + FIT_AFTER * length, *((begin + stop) / 2 for begin, _ in transient.active if begin > stop)]
    )
    return first, last


def _binned_photons(unbinned: PhotonBins, height: float, begin: float, end: float) -> PhotonBins:
    """Bin the photons by time and by `ratio`. Time bins are narrow where the transient is bright.

    The transient has the rate `height` from `begin` to `end`.
    """
    middle = (unbinned.start + unbinned.stop) / 2
    during = (middle > begin) & (middle < end)
    signal = np.cumsum(np.where(during, 1, 0.05) * height * unbinned.ratio / (1 + height * unbinned.ratio))
    by_signal = np.searchsorted(signal, np.linspace(0, signal[-1], FIT_BINS, endpoint=False))
    by_time = np.searchsorted(
        middle, np.r_[np.linspace(middle[0], middle[-1], FIT_BINS, endpoint=False), begin, end]
    )
    picks = np.minimum(np.r_[by_signal, by_time], len(middle) - 1)
    edges = np.unique(np.r_[unbinned.start[picks], unbinned.stop[-1], unbinned.stop[during][-1:]])
    time_bin = np.clip(np.searchsorted(edges, middle) - 1, 0, len(edges) - 2)
    ratio_class = np.log(unbinned.ratio.max() / np.maximum(unbinned.ratio, 1e-300)) / RATIO_CLASS_STEP
    keys, which, photons = np.unique(
        time_bin * RATIO_CLASSES + np.minimum(ratio_class, RATIO_CLASSES - 1).astype(int),
        return_inverse=True,
        return_counts=True,
    )
    ratio = np.bincount(which, unbinned.ratio) / photons
    return PhotonBins(
        edges[keys // RATIO_CLASSES], edges[keys // RATIO_CLASSES + 1], ratio, photons.astype(float)
    )


def _membership(pulses: Pulses, bins: PhotonBins) -> FloatArray:
    """Return the probability that a photon belongs to the pulse, as ``[draw, bin]``."""
    fraction = np.maximum(pulses.passed(bins.stop) - pulses.passed(bins.start), 0)
    odds = pulses.counts * fraction / (bins.stop - bins.start) * bins.ratio
    return odds / (1 + odds)


def _t90_interval(pulses: Pulses, bins: PhotonBins, limits: FloatArray) -> FloatArray:
    """Return the times by which 5% and 95% of the observed counts have arrived, as ``[draw, 2]``.

    For a light curve of any shape, the fractions of its fluence between successive photons are distributed
    like the gaps between uniform random points. Between two photons the light curve follows the pulse.
    """
    rng = np.random.default_rng(0)
    _, firsts = np.unique(bins.start, return_index=True)
    # A zero would shift all later random numbers.
    probabilities = np.maximum(_membership(pulses, bins), 1e-12)
    own = np.add.reduceat(rng.binomial(bins.photons.astype(int), probabilities), firsts, axis=1)
    fractions = np.cumsum(rng.gamma(np.c_[np.zeros(len(own)), own, np.ones(len(own))]), axis=1)
    fractions /= fractions[:, -1:]
    opens, closes = pulses.passed(bins.start[firsts]), pulses.passed(bins.stop[firsts])
    latest = opens + (closes - opens) * own / (own + 1)  # where a bin's last photon is expected
    places = np.maximum.accumulate(np.c_[limits[:, 0], latest * (own > 0), limits[:, 1]], axis=1)
    draw = np.arange(len(own))[:, None]
    wanted = np.interp(2 * draw + [0.05, 0.95], (fractions + 2 * draw).ravel(), places.ravel())
    return pulses.time_of(wanted)


def _estimate(draws: FloatArray) -> ValueWithError:
    """Return the median of posterior draws, and half the width of their central 68%."""
    low, middle, high = np.sort(draws, axis=None)[(np.array(ONE_SIGMA) * draws.size).astype(int)].tolist()
    return ValueWithError(middle, (high - low) / 2)


def _hardness(weight: FloatArray, hard: np.ndarray) -> ValueWithError:
    """Return the hardness ratio ``(hard - soft) / (hard + soft)`` of weighted photons, with its error."""
    total = float(weight.sum())
    if total < 0.5:
        return ValueWithError(math.nan, math.nan)
    hard_fraction = float(weight @ hard) / total
    # Laplace's rule: the error is not 0 for an empty band.
    smoothed = (hard_fraction * total + 1) / (total + 2)
    return ValueWithError(2 * hard_fraction - 1, min(2 * math.sqrt(smoothed * (1 - smoothed) / total), 1.0))
