"""A transient's extent in time, counts and position, and the quiescent level of its source."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray
from xsifter._stages.fitting.point_fit import GAUSSIAN_95
from xsifter._stages.timing.steady.windows import SourceRegion, Window
from xsifter.pmf.filter import maximum_likelihood_fluxes

MAX_POSITION_PHOTONS = 300  # the position of a transient with more photons is fitted to a sample of them
FEW_PHOTONS = 10  # below so many net counts, the aperture grows to include each of the source's photons
OWN_PHOTON_PROBABILITY = 0.9  # the probability from which a photon counts as the source's for that
GRID_STEPS = 7  # points to each side of the centre, in the grid of trial positions
GRID = np.mgrid[-GRID_STEPS : GRID_STEPS + 1, -GRID_STEPS : GRID_STEPS + 1].reshape(2, -1)
# So many durations before and after a transient may still hold its light.
MARGIN_BEFORE, MARGIN_AFTER = 0.5, 1.5


class Quiescence(NamedTuple):
    """The steady emission of a region's own source, outside its transients."""

    counts: float
    """The counts that it would give in the whole observation."""
    sigma: float
    """Its significance."""


class TransientPosition(NamedTuple):
    """A position in the library frame."""

    lib_x: float
    lib_y: float
    error: float
    """The 95% radius in working pixels, from counting statistics alone."""


class WindowCounts(NamedTuple):
    """The photometry of one time interval."""

    observed: int
    expected: float
    """The counts that the steady sky would give in the aperture."""
    aperture: float
    """The radius of both counts: the PSF's 90% radius, or out to a faint source's farthest photon."""
    net: float
    net_error: float
    hardness: float


def quiescence(region: SourceRegion, active_times: Sequence[tuple[float, float]]) -> Quiescence:
    """Fit the region's steady source to the time outside some intervals.

    Margins around the intervals are left out too, unless that leaves under 30% of the exposure.
    """
    for margin in (1.0, 0.0):
        active = np.reshape(active_times, (-1, 2))
        active = intervals.union(active + np.diff(active) * [-margin * MARGIN_BEFORE, margin * MARGIN_AFTER])
        outside, fraction_left = region.unmasked([(start, stop) for start, stop in active.tolist()])
        if fraction_left > 0.3:
            break
    live, flare = (
        max(1 - float(np.diff(np.interp(active, region.exposure_curves.knots, curve)).sum()), 1e-6)
        for curve in (region.exposure_curves.live, region.exposure_curves.flare)
    )
    sky = region.sky
    others = region.others * (region.seconds * live) + sky.flare_density[region.events] * (
        sky.flare_seconds * flare
    )
    counts, gain = _fit_counts(region, outside, others)
    return Quiescence(counts / live, math.sqrt(2 * max(gain, 0)))


def extent(
    region: SourceRegion, window: Window, quiet: Quiescence, taken: Sequence[tuple[float, float]] = ()
) -> tuple[float, float]:
    """Return the start and stop of the most likely flat-topped burst around a window.

    They are the outer ends of the frames of its first and last photons. The burst may not reach into the
    intervals `taken` by stronger transients, whose light would stretch it across the quiet time between.
    """
    half = region.sky.timeline.frame_time / 2
    start, stop = window[:2]
    exposure_time = np.interp(region.time, region.exposure_curves.knots, region.exposure_curves.live)
    free = region.unmasked(taken)[0]
    between = np.searchsorted([begin for begin, _ in taken], region.time, side="right")
    for _ in range(2):
        inside, steady = free & region.inside(start, stop), _steady_density(region, start, stop, quiet)
        counts = _fit_counts(region, inside, steady)[0]
        if counts <= 0:
            break
        gains = np.log1p(counts * region.signal / steady)
        cost = exposure_time * (
            counts
            * region.enclosed
            / max(region.exposure_curves.between(region.exposure_curves.live, start, stop), 1e-9)
        )
        total = np.cumsum(gains)
        during = np.cumsum(gains * inside)
        middle = int(np.searchsorted(during, during[-1] / 2))
        low, high = np.flatnonzero(free & (between == between[middle]))[[0, -1]]
        first = low + int(np.argmin((total - gains - cost)[low : middle + 1]))
        last = middle + int(np.argmax((total - cost)[middle : high + 1]))
        start, stop = region.time[first] - half, region.time[last] + half
        # The photons at its ends make a burst look shorter and brighter than it is.
        slack = (stop - start) / max(counts, 2)
        found, start, stop = (float(start), float(stop)), start - slack, stop + slack
    else:
        return found
    return window[:2]


def excess(region: SourceRegion, start: float, stop: float, quiet: Quiescence) -> float:
    """Return the net counts over the quiescent level between two times, corrected for the PSF wings."""
    return _fit_counts(region, region.inside(start, stop), _steady_density(region, start, stop, quiet))[0]


def count(region: SourceRegion, start: float, stop: float, quiet: Quiescence) -> WindowCounts:
    """Return the photometry between two times. The background is the steady sky with the source quiescent."""
    inside, steady = region.inside(start, stop), _steady_density(region, start, stop, quiet)
    net = _fit_counts(region, inside, steady)[0]
    total = (steady + net * region.signal)[inside]
    information = float(np.sum((region.signal[inside] / total) ** 2))
    by_channel = np.bincount(
        region.channel[inside], net * region.signal[inside] / total, len(region.spectrum)
    )

    distance = np.hypot(region.lib_dx[inside], region.lib_dy[inside])
    aperture = min(float(region.sky.field.stamps.r90[region.stamp]), region.radius)
    if net < FEW_PHOTONS:
        own = net * region.signal[inside] > OWN_PHOTON_PROBABILITY * total
        aperture = max(aperture, 1.01 * float(distance[own].max(initial=0)))
    (points, psf), (others, flare) = region.grid, region.grid_densities
    live, flared = _interval_exposure(region, start, stop)
    steady_on_grid = (
        live * (others * region.seconds + quiet.counts * psf * region.spectrum[points.channel])
        + flare * flared
    )
    within = np.hypot(points.lib_x - region.lib_x, points.lib_y - region.lib_y) <= aperture
    return WindowCounts(
        observed=int(np.count_nonzero(distance <= aperture)),
        expected=float(steady_on_grid[within] @ points.weight[within]),
        aperture=aperture,
        net=net,
        net_error=1 / math.sqrt(information) if information > 0 else 1.0,
        hardness=float(2 * by_channel[-1] / by_channel.sum() - 1) if by_channel.sum() > 0 else math.nan,
    )


def locate(region: SourceRegion, start: float, stop: float, quiet: Quiescence) -> TransientPosition:
    """Return the posterior mean position of the excess between two times, and its error.

    The posterior is computed on a grid, which is moved and rescaled until it resolves the peak.
    """
    inside, steady = region.inside(start, stop), _steady_density(region, start, stop, quiet)
    counts, gain = _fit_counts(region, inside, steady)
    used = np.flatnonzero(inside)
    thinning = len(used) // MAX_POSITION_PHOTONS + 1
    used, r50 = used[::thinning], float(region.sky.field.stamps.r50[region.stamp])
    brightness = max(counts, 1.0) * region.spectrum[region.channel[used]] / steady[used]
    j, i = GRID
    channel, centre = np.tile(region.channel[used], len(i)), np.zeros(2)
    step = 0.7 * r50 / math.sqrt(max(min(counts, gain) / thinning, 2.0))
    for _ in range(5):
        lib_x, lib_y = centre[0] + i * step, centre[1] + j * step
        psf = region.sky.psf(
            region.stamp,
            channel,
            (region.lib_dx[used] - lib_x[:, None]).ravel(),
            (region.lib_dy[used] - lib_y[:, None]).ravel(),
            region.source,
        )
        gains = np.log1p(psf.reshape(len(i), -1) * brightness).sum(axis=1)
        posterior = np.exp(gains - gains.max())
        posterior /= posterior.sum()
        mean = np.array([posterior @ lib_x, posterior @ lib_y])
        distance = np.hypot(lib_x - mean[0], lib_y - mean[1])
        spread, moved, centre = (
            math.sqrt(posterior @ distance**2 / 2) / step,
            math.dist(mean, centre) / step,
            mean,
        )
        if moved < 2 and (0.8 < spread < 2 or (spread > 1 and step > r50 / 2)):
            break
        step *= max(spread, 0.5, moved / 2) / 1.3
    order = np.argsort(distance)
    radius = max(float(np.interp(0.95, np.cumsum(posterior[order]), distance[order])), GAUSSIAN_95 * step / 3)
    return TransientPosition(region.lib_x + centre[0], region.lib_y + centre[1], radius)


def _interval_exposure(region: SourceRegion, start: float, stop: float) -> tuple[float, float]:
    """Return an interval's fraction of the exposure, and its live time weighted by background flares."""
    live, flare = (
        region.exposure_curves.between(curve, start, stop)
        for curve in (region.exposure_curves.live, region.exposure_curves.flare)
    )
    return max(live, 1e-9), flare * region.sky.flare_seconds * region.seconds / region.sky.live_seconds


def _steady_density(region: SourceRegion, start: float, stop: float, quiet: Quiescence) -> FloatArray:
    """Return the counts per square pixel that the steady sky gives at each photon between two times."""
    live, flared = _interval_exposure(region, start, stop)
    return (
        live * (region.others * region.seconds + quiet.counts * region.signal)
        + flared * region.sky.flare_density[region.events]
    )


def _fit_counts(region: SourceRegion, used: BoolArray, steady: FloatArray) -> tuple[float, float]:
    """Return the maximum-likelihood counts of a source on top of `steady`, and its log likelihood ratio."""
    ratio, enclosed = region.signal[used] / steady[used], region.enclosed
    if ratio.sum() <= enclosed:
        return 0.0, 0.0
    counts = float(
        maximum_likelihood_fluxes(
            np.zeros(len(ratio), int), np.ones(len(ratio)), ratio, np.array([enclosed])
        )[0]
    )
    return counts, float(np.log1p(counts * ratio).sum()) - counts * enclosed
