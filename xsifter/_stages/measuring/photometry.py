"""PSF photometry with errors and intervals, aperture photometry, and the PSF's size at a source.

PSF photometry works on *epochs*: an epoch is one source in one visit. Any group of epochs can be measured
together, so the same code measures a source in all its visits and in each visit alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._plumbing.threads import chunks, thread_map
from xsifter._stages.filtering.significance import patch_of
from xsifter._stages.layout.photons import Points, SortedPhotons, photons_within
from xsifter._stages.layout.stamps import PsfStamps
from xsifter._stages.modelling.model import Model, densities, seconds_at
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter.pmf.filter import maximum_likelihood_fluxes

# Pixels are binned in rings, by the ratio of PSF to background, from the highest down.
RINGS, RINGS_PER_OCTAVE = 16, 2
GRID = 96  # points at which a posterior is taken


class EpochCounts(NamedTuple):
    """The observed and expected counts around sources. The first axis of each array is the epoch.

    `observed`, `diffuse`, `neighbours` and `signal` are ``[epoch, channel, ring]``. A ring is a set of
    pixels with a similar ratio of the PSF to all else.
    """

    source: IntArray
    """The source's index among those that were asked for."""
    visit: IntArray
    observed: FloatArray
    diffuse: FloatArray
    neighbours: FloatArray
    """Counts: observed, expected from the background, and expected from the other sources."""
    signal: FloatArray
    """The counts that the source would give at a rate of 1."""
    seconds: FloatArray
    """Live time, weighted by the PSF."""
    densities: FloatArray
    """Of the background, the other sources and the source itself, weighted by the PSF."""
    rate: FloatArray
    """``[channel]``: the source's fitted rate."""
    response: FloatArray
    """``[spectrum, channel]``: the rates for unit flux."""
    variance: FloatArray
    """``[channel]``: the squared fractional error of the diffuse background, from counting."""
    roughness: FloatArray
    """The background's fractional error from structure."""

    @classmethod
    def join(cls, parts: Sequence[EpochCounts]) -> EpochCounts:
        return cls._make(np.concatenate(columns) for columns in zip(*parts, strict=True))

    @property
    def others(self) -> FloatArray:
        """The expected counts of all but the source; never zero."""
        return self.diffuse + self.neighbours + np.float32(1e-30)

    def errors(self, rate: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each rate's Poisson variance, and its bias if the true background were twice the model."""
        slope = self.signal / (self.others + rate[:, :, None] * self.signal)
        variance = 1 / np.maximum(np.einsum("mck,mck->mc", slope, self.signal), 1e-30)
        return variance, variance * np.einsum("mck,mck->mc", slope, self.diffuse)


def epoch_counts_of(sky: Sky, rows: IntArray, threads: int | None = 1) -> EpochCounts:
    """Return the epochs of the sources `rows`, ordered by visit. An epoch with no live pixel is left out."""
    return EpochCounts.join(
        [_epochs_in_visit(visit, number, rows, threads) for number, visit in enumerate(sky.data_sets)]
    )


def totals(group: IntArray, values: FloatArray, groups: int) -> FloatArray:
    """Return the sums over each group of the rows of an array."""
    flat = np.reshape(values, (len(group), math.prod(values.shape[1:])))
    return np.array([np.bincount(group, column, groups) for column in flat.T], float).T.reshape(
        groups, *values.shape[1:]
    )


def best_fluxes(
    group: IntArray, groups: int, observed: FloatArray, signal: FloatArray, others: FloatArray
) -> FloatArray:
    """Return each group's likeliest F, where `observed` is Poisson with mean ``others + F * signal``."""
    expected_per_flux = np.bincount(group, signal.sum(axis=1), groups) + 1e-300
    cells = np.nonzero(observed)
    return maximum_likelihood_fluxes(
        group[cells[0]], observed[cells], signal[cells].astype(float) / others[cells], expected_per_flux
    )


def posterior_quantiles(
    group: IntArray,
    observed: FloatArray,
    signal: FloatArray,
    others: FloatArray,
    guess: FloatArray,
    error: FloatArray,
    levels: Sequence[float],
) -> FloatArray:
    """Return ``[group, level]``: quantiles of the same F, for a flat prior on F ≥ 0.

    `guess` and `error` say roughly where each posterior lies and how wide it is.
    """
    groups = len(guess)
    expected_per_flux = np.bincount(group, signal.sum(axis=1), groups) + 1e-30
    cells = np.nonzero(observed)
    group, observed, ratio = group[cells[0]], observed[cells], signal[cells].astype(float) / others[cells]
    tail = 10 - math.log(1 - max(levels))  # e-foldings of the posterior of no photons
    grid = np.linspace(np.maximum(guess - 6 * error, 0), guess + 6 * error + tail / expected_per_flux, GRID)
    log_posterior = np.array(
        [np.bincount(group, observed * np.log1p(flux[group] * ratio), groups) for flux in grid]
    )
    log_posterior = log_posterior - grid * expected_per_flux
    posterior = np.exp(log_posterior - log_posterior.max(axis=0, initial=-np.inf))
    cumulative = np.cumsum(posterior, axis=0) - (posterior + posterior[0]) / 2
    wanted, each = np.multiply.outer(levels, cumulative[-1]), np.arange(groups)
    upper = np.sum(cumulative[:, None] < wanted, axis=0).clip(1, GRID - 1)
    low, high = cumulative[upper - 1, each], cumulative[upper, each]
    return (grid[upper - 1, each] + (grid[1] - grid[0]) * (wanted - low) / np.maximum(high - low, 1e-300)).T


def _epochs_in_visit(visit: DataSetModel, number: int, rows: IntArray, threads: int | None) -> EpochCounts:
    """Return the epochs of the sources `rows` in one visit, whose index in the stack is `number`."""
    field, model, spectra = visit.field, visit.model, visit.spectra
    source = np.flatnonzero(model.sources.stamp[rows] >= 0)
    rows, channels = rows[source], len(field.spectrum)
    cells, means = np.zeros((len(rows), 4, channels, RINGS), np.float32), np.zeros((len(rows), 4))

    def work(part: slice) -> None:
        _bin_pixels(
            model, field.photons, spectra.channel, field.spectrum, rows[part], cells[part], means[part]
        )

    thread_map(work, chunks(len(rows), 64), threads)
    live = means[:, 0] > 0
    rows, cell = (
        rows[live],
        field.frame.cell_of(model.sources.lib_x[rows[live]], model.sources.lib_y[rows[live]]),
    )
    observed, diffuse, neighbours, signal = cells[live].swapaxes(0, 1)
    return EpochCounts(
        source[live],
        np.full(len(rows), number),
        observed,
        diffuse,
        neighbours,
        signal,
        means[live, 0],
        means[live, 1:],
        model.sources.rate[rows],
        spectra.source[model.sources.stamp[rows]] @ (spectra.channel[:, None] == np.arange(channels)),
        model.maps.variance[:, *cell].T,
        model.maps.roughness[cell],
    )


@jit
def _bin_pixels(
    model: Model,
    photons: SortedPhotons,
    channel: IntArray,
    spectrum: FloatArray,
    rows: IntArray,
    cells: FloatArray,
    means: FloatArray,
) -> None:
    """Bin the pixels around each source into rings, and fill in `cells` and `means`.

    ``cells[source]`` gets the `observed`, `diffuse`, `neighbours` and `signal` of `EpochCounts`, and
    ``means[source]`` gets its `seconds` and three `densities`.
    """
    for row in range(len(rows)):
        n = rows[row]
        psf, diffuse, neighbours, area, pixel, bins, weight = patch_of(model, photons, n)
        contrast, ring, peak, total = np.empty(len(area)), np.empty(len(area), np.int64), 0.0, 0.0
        for k in range(len(area)):
            own, others = 1e-30, 0.0
            for c in range(len(psf)):
                own, others = own + spectrum[c] * psf[c, k], others + diffuse[c, k] + neighbours[c, k]
            contrast[k] = own / others
            peak = max(peak, contrast[k])
        for k in range(len(area)):
            ring[k] = min(RINGS_PER_OCTAVE * math.log2(peak / contrast[k]), RINGS - 1)
            for c in range(len(psf)):
                cells[row, 1, c, ring[k]] += diffuse[c, k] * area[k]
                cells[row, 2, c, ring[k]] += neighbours[c, k] * area[k]
                cells[row, 3, c, ring[k]] += psf[c, k] * area[k]
                total += psf[c, k]
                means[row, 0] += psf[c, k] * area[k] / model.psfs.scale[model.sources.stamp[n]] ** 2
                means[row, 1] += psf[c, k] * diffuse[c, k]
                means[row, 2] += psf[c, k] * neighbours[c, k]
                means[row, 3] += psf[c, k] ** 2 * model.sources.rate[n, c]
        for column in range(4):
            means[row, column] /= max(total, 1e-300)
        for k in range(len(pixel)):
            cells[row, 0, channel[bins[k]], ring[pixel[k]]] += weight[k]


FIXED_APERTURES = (5.0, 10.0, 15.0)  # working pixels, as in the paper
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def aperture_radii(width: FloatArray) -> FloatArray:
    """Return the radii of the table's apertures, for sources with these Gaussian widths."""
    return np.column_stack([np.tile(FIXED_APERTURES, (len(width), 1)), width, 2 * width])


def apertures(
    visit: DataSetModel,
    lib_x: FloatArray,
    lib_y: FloatArray,
    radii: FloatArray,
    step: FloatArray,
    skip: IntArray,
    threads: int | None = 1,
) -> FloatArray:
    """Return ``[position, 2, radius]``: the observed counts in circles, and those that the model expects.

    Each position has a row of `radii`, and the index `skip` of a source to leave out of the model, or -1. The
    model is integrated over the points of a Fibonacci spiral, which lie about `step` apart.
    """
    counts, photons = np.zeros((len(lib_x), 2, radii.shape[1])), visit.field.photons
    lib_x, lib_y, radii, step = (np.array(part, float, order="C") for part in (lib_x, lib_y, radii, step))
    skip = np.array(skip, np.int64)

    def count(part: slice) -> None:
        _count(
            visit.model, photons, lib_x[part], lib_y[part], radii[part], step[part], skip[part], counts[part]
        )

    thread_map(count, chunks(len(lib_x), 32), threads)
    return counts


@jit
def _count(
    model: Model,
    photons: SortedPhotons,
    centre_x: FloatArray,
    centre_y: FloatArray,
    radii: FloatArray,
    steps: FloatArray,
    skips: IntArray,
    counts: FloatArray,
) -> None:
    """Add to `counts` what `apertures` returns."""
    channels = model.maps.diffuse.shape[0]
    for row in range(len(radii)):
        lib_x, lib_y, step, skip = centre_x[row], centre_y[row], steps[row], skips[row]
        for circle in range(radii.shape[1]):
            radius = radii[row, circle]
            for k in photons_within(photons, lib_x, lib_y, radius):
                counts[row, 0, circle] += photons.points.weight[k]
            count = int(min(max(math.pi * (radius / step) ** 2, 24), 600))
            size, x, y = count * channels, radius, 0.0
            points = Points(np.empty(size), np.empty(size), np.empty(size, np.int64), np.empty(size))
            for k in range(count):
                reach = math.sqrt((k + 0.5) / count)
                at_x, at_y = lib_x + reach * x, lib_y + reach * y
                area = seconds_at(model, at_x, at_y) * math.pi * radius**2 / count
                for c in range(channels):
                    n = k * channels + c
                    points.lib_x[n], points.lib_y[n] = at_x, at_y
                    points.channel[n], points.weight[n] = c, area
                x, y = (
                    x * math.cos(_GOLDEN_ANGLE) - y * math.sin(_GOLDEN_ANGLE),
                    x * math.sin(_GOLDEN_ANGLE) + y * math.cos(_GOLDEN_ANGLE),
                )
            diffuse, neighbours = densities(model, points, skip)
            for n in range(size):
                counts[row, 1, circle] += points.weight[n] * (diffuse[n] + neighbours[n])


class PsfShapes(NamedTuple):
    """For a typical spectrum, in working pixels."""

    width: FloatArray
    """Standard deviation of the round Gaussian that fits best."""
    moments: FloatArray
    """Rows of the second moments xx, yy and xy of the core."""


def psf_shapes(visit: DataSetModel, stamp: IntArray) -> PsfShapes:
    """Return the width and second moments of some of a visit's PSF stamps, in the stack's frame."""
    field, stamps = visit.field, visit.field.stamps
    stamp, repeat = np.unique(stamp, return_inverse=True)
    image = np.einsum("c,ncji->nji", field.spectrum.astype(np.float32), stamps.psf[stamp]).reshape(
        len(stamp), stamps.psf[0, 0].size
    )
    half = stamps.psf.shape[-1] // 2
    y, x = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1).astype(np.float32)
    widths = np.geomspace(0.4, half / 1.5, 100, dtype=np.float32)
    gaussians = np.exp(np.maximum(-(x**2 + y**2)[:, None] / (2 * widths**2), -30))
    width = widths[np.argmax(image @ (gaussians / np.linalg.norm(gaussians, axis=0)), axis=1)]
    scale = stamps.scale[stamp]
    core = image * (np.hypot(x, y) <= (1.2 * stamps.r90[stamp] / scale)[:, None])
    x, y = np.linalg.solve(visit.jacobian, [x, y]).astype(np.float32)
    moments = core @ np.column_stack([x * x, y * y, x * y]) / core.sum(axis=1, keepdims=True)
    return PsfShapes((width * scale)[repeat], (moments * scale[:, None] ** 2)[repeat])


def enclosed_fractions(
    stamps: PsfStamps, stamp: IntArray, counts: FloatArray, radii: FloatArray
) -> FloatArray:
    """Return ``[source, radius]``: the PSF's fraction within `radii`, with channels weighted by `counts`."""
    inside = np.einsum("nc,ncr->nr", counts / counts.sum(axis=1, keepdims=True), stamps.wings[stamp])
    inside = np.column_stack([np.zeros(len(stamp)), inside, inside[:, -1]])
    # Linear in area, so that the density is finite at the centre.
    place = np.interp(radii**2, np.r_[0, stamps.wing_radii**2], np.arange(len(stamps.wing_radii) + 1))
    low, high = (np.take_along_axis(inside, place.astype(int) + step, axis=1) for step in (0, 1))
    return low + (high - low) * (place % 1)
