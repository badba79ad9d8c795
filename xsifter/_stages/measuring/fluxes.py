"""Fluxes: from a source's own photons, and for the spectrum that the user states.

Summing energy over area for each photon fails where the area is small: one soft photon of 2024 would outweigh
a hundred others, and with none the soft flux would count as zero. So each source gets a normalisation (a
*level*) in each of a few bands, fitted to its photons through the response, under a broad prior that spectra
are smooth. A band with many photons follows them alone, and a band with none follows the source's other
bands. Each visit gives a `FluxSums`, and these add over visits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from xsifter._common.columns import FLUX_COLUMNS
from xsifter._common.spectra import ERG_PER_KEV, overlap, power_law, unit_flux
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.layout.field import Field
from xsifter._stages.layout.photons import Points, SortedPhotons, points_within, sort_photons
from xsifter._stages.layout.response import Response
from xsifter._stages.layout.stamps import BLOCK, stamp_at
from xsifter._stages.modelling.model import Model, Sources, add_source, cell_at, densities

BANDS = np.array([0.1, 0.5, 0.7, 0.9, 1.2, 1.6, 2.2, 3.0, 4.0, 4.9, 5.9, 7.0, 12.0])
"""keV: the bands in which a spectrum has a free normalisation. They are narrow where the area changes fast.
"""
# Photon index and column density: the spectrum within each band, and the centre of the prior.
REFERENCE = (1.7, 1e21)
CERTAIN = 1e12  # the contrast of a photon that is known to be the source's
EDGE_TOLERANCE = 0.03  # in ln(energy): a band's edge this close to a channel's is moved onto it
QUIET = 2.0  # a box with more than this many times the median counts may hold a source


@dataclass(frozen=True)
class FluxSums:
    """The likelihood of each source's spectrum. The sum of several visits' is their joint likelihood.

    A spectrum is a normalisation, or *level*, in each of `BANDS`. Levels of 1 are the `REFERENCE` spectrum at
    1 erg/s/cm² in the flux band. A *bin* is a range of measured energy in one visit.
    """

    rates: FloatArray
    """``[source, bin, band]``: counts/s of a level of 1."""
    seconds: FloatArray
    """``[source, bin]``: live time, times the fraction of the PSF that the photons were taken from."""
    source: IntArray
    bin: IntArray
    weight: FloatArray
    contrast: FloatArray
    """For each photon: the density of 1 count/s of the source in its bin, over that of all else."""
    counts: FloatArray
    """``[source, band]``: the counts of a level of 1, over all of the PSF."""
    model_counts: FloatArray
    """The same for the stated spectrum at 1 erg/s/cm²."""
    exposure: FloatArray
    """cm² s at 2.3 keV."""
    flux: FloatArray
    """``[2, band]``: erg/s/cm² and photons/s/cm² in the flux band, of a level of 1."""

    @classmethod
    def empty(cls, sources: int) -> FluxSums:
        """Return the sums of a visit that has no data on these sources."""
        bands, none, zero = len(BANDS) - 1, np.empty(0, np.int64), np.zeros(sources)
        rates, seconds = np.empty((sources, 0, bands)), np.empty((sources, 0))
        photons = none, none, np.empty(0), np.empty(0)
        return cls(rates, seconds, *photons, np.zeros((sources, bands)), zero, zero, np.zeros((2, bands)))

    def __add__(self, other: FluxSums) -> FluxSums:
        return FluxSums(
            np.concatenate([self.rates, other.rates], axis=1),
            np.concatenate([self.seconds, other.seconds], axis=1),
            np.r_[self.source, other.source],
            np.r_[self.bin, other.bin + self.seconds.shape[1]],
            np.r_[self.weight, other.weight],
            np.r_[self.contrast, other.contrast],
            self.counts + other.counts,
            self.model_counts + other.model_counts,
            self.exposure + other.exposure,
            np.maximum(self.flux, other.flux),
        )

    def __radd__(self, zero: int) -> FluxSums:
        """Return the sums unchanged, so that the built-in `sum` can start from 0."""
        return self


def flux_sums(field: Field, model: Model, rows: IntArray) -> FluxSums:
    """Return the sums of the sources `rows` of a model; -1 stands for a source outside this visit.

    A source's own fitted rates are not used, so they may be zero. Those of its neighbours are used.
    """
    rows = np.asarray(rows, np.int64)
    response = field.response
    if response is None or not (rows >= 0).any():
        return FluxSums.empty(len(rows))
    edges = _bin_edges(field)
    channel = np.searchsorted(field.edges, edges[:-1], side="right").clip(1, len(field.edges) - 1) - 1
    kept = field.kept
    bins = (np.searchsorted(edges, field.events.energy[kept], side="right") - 1).clip(0, len(channel) - 1)
    by_bin = sort_photons(field.frame, field.lib_x[kept], field.lib_y[kept], bins)

    sources, chosen = model.sources, np.flatnonzero(rows >= 0)
    unit = sources._replace(rate=np.ones_like(sources.rate))
    shares = np.zeros((2, len(rows), len(field.edges) - 1))
    parts = [_core_photons(model, unit, by_bin, channel, rows[n], shares[0, n], shares[1, n]) for n in chosen]
    source = np.repeat(chosen, [part.shape[1] for part in parts])
    bin_number, weight, own, diffuse, neighbours = np.hstack(parts)
    bin = bin_number.astype(np.int64)

    # The model has one background level per channel. Within a channel, use the spectrum of the CCD's
    # source-free areas.
    places = np.where(rows >= 0, rows, rows[chosen[0]])
    lib_x, lib_y = sources.lib_x[places], sources.lib_y[places]
    response = response.at(*field.frame.to_focal(lib_x, lib_y))
    rates, ccd = _rates(response, edges), field.exposure.ccd[field.frame.cell_of(lib_x, lib_y)]
    diffuse = diffuse * _within_channel(_quiet_spectra(field, bins, len(channel)), channel)[ccd[source], bin]
    neighbours = neighbours * _within_channel(rates.sum(axis=2), channel)[source, bin]
    contrast = own / np.maximum(diffuse + neighbours, own / CERTAIN + 1e-300)
    seconds = shares[0] @ field.spectrum / np.maximum(shares[1] @ field.spectrum, 1e-300)
    photons = source, bin, weight, contrast
    return _sums(field, response, rates, shares[0][:, channel], seconds, photons)


def weighted_sums(
    field: Field,
    stamp: IntArray,
    seconds: FloatArray,
    source: IntArray,
    energy: FloatArray,
    weight: FloatArray,
) -> FluxSums:
    """Return the sums of sources whose photons are already weighted by the chance that they are its own.

    Parameters
    ----------
    stamp, seconds
        For each source: its stamp, and its live time times the fraction of its photons that are given.
    source, energy, weight
        For each photon: the index of its source, keV, and that chance.
    """
    if field.response is None:
        return FluxSums.empty(len(stamp))
    edges = _bin_edges(field)
    bin = (np.searchsorted(edges, energy, side="right") - 1).clip(0, len(edges) - 2)
    photons = np.asarray(source, np.int64), bin, np.asarray(weight, float), np.full(len(bin), CERTAIN)
    core_seconds = np.repeat(seconds[:, None], len(edges) - 1, axis=1)
    response = replace(field.response, area=field.response.area[stamp])
    return _sums(field, response, _rates(response, edges), core_seconds, seconds, photons)


def _sums(
    field: Field,
    response: Response,
    rates: FloatArray,
    core_seconds: FloatArray,
    seconds: FloatArray,
    photons: tuple[IntArray, IntArray, FloatArray, FloatArray],
) -> FluxSums:
    inside = _reference(response)[:, None] * overlap(response.edges, BANDS)
    limits = np.clip(response.edges, *response.flux_band)
    flux = np.array([ERG_PER_KEV * np.diff(limits**2) / 2, np.diff(limits)]) @ inside
    stated = response.detected(response.spectrum, field.edges[[0, -1]])[:, 0]
    counts = rates.sum(axis=1) * seconds[:, None]
    return FluxSums(
        rates, core_seconds, *photons, counts, stated * seconds, response.map_area * seconds, flux
    )


def _reference(response: Response) -> FloatArray:
    return unit_flux(power_law(response.energy, *REFERENCE), response.edges, response.flux_band)


def _bin_edges(field: Field) -> FloatArray:
    """Return the edges of `BANDS` and of the channels, within the energies that were searched."""
    apart = np.abs(np.log(BANDS[:, None] / field.edges)).min(axis=1) > EDGE_TOLERANCE
    return np.unique(np.r_[BANDS[apart].clip(field.edges[0], field.edges[-1]), field.edges])


def _rates(response: Response, edges: FloatArray) -> FloatArray:
    photons = (_reference(response) * np.diff(response.edges))[:, None] * overlap(response.edges, BANDS)
    blur = response.recorded(edges)
    return np.tensordot(response.area, blur[:, :, None] * photons[:, None, :], 1)


def _quiet_spectra(field: Field, bins: IntArray, size: int) -> FloatArray:
    """Return the counts ``[ccd, bin]`` of the kept events away from sources, and one more in each."""
    kept, side = field.kept, 4 * field.stamps.r90.min() + 16
    columns = int(field.lib_x.max(initial=0) / side) + 1
    box = (field.lib_y[kept] / side).astype(np.int64) * columns + (field.lib_x[kept] / side).astype(np.int64)
    counts = np.bincount(box)
    usual = np.median(counts[counts > 0]) if len(box) else 0
    quiet = (counts <= QUIET * usual)[box]
    ccds = max(field.observation.camera.ccds) + 1
    index = field.events.ccd[kept][quiet].astype(np.int64) * size + bins[quiet]
    return np.bincount(index, minlength=ccds * size).reshape(ccds, size) + 1.0


def _within_channel(values: FloatArray, channel: IntArray) -> FloatArray:
    """Return each bin's fraction of its channel."""
    return values / np.maximum(values @ (channel[:, None] == channel), 1e-300)


@jit
def _core_photons(
    model: Model,
    unit: Sources,
    photons: SortedPhotons,
    channel: IntArray,
    n: int,
    exposed: FloatArray,
    inside: FloatArray,
) -> FloatArray:
    """Return rows of bin, weight and three densities for the photons in the core of source `n`.

    They are those of the source in `unit`, the background and the other sources. For each channel, `inside`
    gains the PSF's fraction in the core, and `exposed` that times the live time.
    """
    sources, psfs = model.sources, model.psfs
    lib_x, lib_y, stamp = sources.lib_x[n], sources.lib_y[n], sources.stamp[n]
    core, scale, half = psfs.core[stamp], psfs.scale[stamp], psfs.model.shape[3] // 2
    # A bright source's profile only moves light within the core, so it is left out here.
    for j in range(-core, core + 1):
        for i in range(-core, core + 1):
            if i * i + j * j < (core + 0.5) ** 2:
                y, x = cell_at(model.maps.seconds, lib_x + i * scale, lib_y + j * scale)
                for c in range(len(inside)):
                    share = psfs.model[stamp, c, half + j, half + i]
                    inside[c] += share
                    exposed[c] += share * model.maps.seconds[y, x]
    near = points_within(photons, lib_x, lib_y, (core + 0.5) * scale)
    found = np.zeros((5, len(near.lib_x)))
    points = Points(near.lib_x, near.lib_y, np.empty(len(near.lib_x), np.int64), near.weight)
    own = np.zeros(len(near.lib_x))
    for k in range(len(near.lib_x)):
        points.channel[k] = channel[near.channel[k]]
    add_source(psfs, unit, n, points, own)
    diffuse, neighbours = densities(model, points, n)
    for k in range(len(near.lib_x)):
        found[0, k], found[1, k], found[2, k] = near.channel[k], near.weight[k], own[k]
        found[3, k], found[4, k] = diffuse[k], neighbours[k]
    return found


# The prior: standard deviations of the logarithm of a spectrum over the reference one.
SLOPE = 1.0  # of the photon index
ABSORPTION = 1.0  # of the optical depth at 1 keV
FEATURES, FEATURE_WIDTH = (
    0.3,
    0.6,
)  # standard deviation of broad thermal features, and their width in ln(energy)
LINES = 0.15  # of each band by itself
# The same for the lowest band. The contaminant is transparent below carbon's edge at 0.28 keV, where the
# column density changes a spectrum a thousandfold. So these photons say little about the next band.
LOWEST_BAND = 3.0
# Column densities vary too widely for one Gaussian prior. So the prior is centred on one of these, each given
# with the fraction of sources that have it.
COLUMNS = {REFERENCE[1]: 0.55, 1e22: 0.2, 3e22: 0.12, 1e23: 0.08, 3e23: 0.04, 1e24: 0.01}
COLUMN_SPREAD = 0.3  # of the column, about the one chosen
MAX_DEPTH = 10.0  # the optical depth past which a band is as good as empty
# The iteration at which the column is chosen: by then the source's photons are known well enough.
COLUMN_STEP = 2
ONE_SIGMA = (0.1587, 0.8413)
# The fit's iterations, and its largest step and tolerance in ln(level).
MAX_STEPS, LONGEST_STEP, TOLERANCE = 25, 1.5, 0.01
AREA_STEP = 16  # working pixels, over which the area changes by about 1% in a map
GRID = 24  # points at which the posterior of a source's brightness is taken

_ENERGY = np.sqrt(BANDS[1:] * BANDS[:-1]).clip(0.4, 8)


def flux_columns(sums: FluxSums) -> dict[str, FloatArray]:
    """Return the values of `FLUX_COLUMNS`, for one visit's sums or their total; NaN without a response."""
    columns = {name: np.full(len(sums.exposure), np.nan) for name in FLUX_COLUMNS}
    covered = sums.counts.sum(axis=1) > 0
    if not covered.any():
        return columns
    shape, spread = _fit_spectra(sums)
    best, low, high = _fit_normalisation(sums, shape)
    flux, photons = sums.flux @ shape.T
    # The errors of the brightness and of the spectrum add in quadrature, in the logarithm.
    middle = np.maximum(best, low)
    lower, above = (np.exp(np.hypot(np.log(end / middle), spread)) for end in (low, high))
    values = {
        "FLUX": best * flux,
        "FLUX_LO": np.minimum(middle / lower, best) * flux,
        "FLUX_HI": middle * above * flux,
        "FLUX_MODEL": best * np.sum(sums.counts * shape, axis=1) / np.maximum(sums.model_counts, 1e-300),
        "PHOTON_FLUX": best * photons,
        "EFFECTIVE_EXPOSURE": sums.exposure,
    }
    return {name: np.where(covered, value, np.nan) for name, value in values.items()}


def rate_per_flux(field: Field, lib_x: FloatArray, lib_y: FloatArray) -> FloatArray:
    """Return the count rate, in the searched energies, that the stated spectrum gives at 1 erg/s/cm².

    The positions broadcast. The result is NaN without a response, and where nothing is exposed.
    """
    return _response_at_boxes(
        field, lambda response: response.detected(response.spectrum, field.edges[[0, -1]])[:, 0], lib_x, lib_y
    )


def effective_area_at(field: Field, lib_x: FloatArray, lib_y: FloatArray) -> FloatArray:
    """Return the effective area in cm² at 2.3 keV, with positions and NaNs as in `rate_per_flux`.

    Times the live time, it is ``EFFECTIVE_EXPOSURE``.
    """
    return _response_at_boxes(field, lambda response: response.map_area, lib_x, lib_y)


def fluence_per_count(
    field: Field, stamp: IntArray, source: IntArray, energy: FloatArray, weight: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the erg/cm² in the flux band that each count stands for, and its fractional error.

    The error is that of the spectrum alone. Times a rate per live second, the factor gives a flux.

    Parameters
    ----------
    stamp
        For each burst or extended source.
    source, energy, weight
        For each photon: the index of its source, keV, and the chance that it is that source's.
    """
    if field.response is None or not len(stamp):
        return np.full(len(stamp), np.nan), np.full(len(stamp), np.nan)
    sums = weighted_sums(field, np.asarray(stamp), np.ones(len(stamp)), source, energy, weight)
    shape, spread = _fit_spectra(sums)
    counts = np.sum(sums.counts * shape, axis=1)
    return shape @ sums.flux[0] / np.where(counts > 0, counts, np.nan), spread


def _response_at_boxes(
    field: Field, quantity: Callable[[Response], FloatArray], lib_x: FloatArray, lib_y: FloatArray
) -> FloatArray:
    """Return a `quantity` of the response at each position, computed once for each `AREA_STEP` box."""
    lib_x, lib_y = np.broadcast_arrays(lib_x, lib_y)
    values, exposed = np.full(lib_x.shape, np.nan), stamp_at(field.stamps, lib_x, lib_y) >= 0
    if field.response is not None and exposed.any():
        columns = field.stamps.of_block.shape[1] * BLOCK // AREA_STEP
        box = (lib_y[exposed] / AREA_STEP).astype(np.int64) * columns + (lib_x[exposed] / AREA_STEP).astype(
            np.int64
        )
        used = np.bincount(box) > 0
        j, i = np.divmod(np.flatnonzero(used), columns)
        found = quantity(
            field.response.at(*field.frame.to_focal((i + 0.5) * AREA_STEP, (j + 0.5) * AREA_STEP))
        )
        values[exposed] = np.where(found > 0, found, np.nan)[np.cumsum(used)[box] - 1]
    return values


@cache
def _priors() -> tuple[FloatArray, FloatArray]:
    """Return for each of `COLUMNS` the prior's mean and inverse covariance of ln(level) in the bands.

    The prior constrains the spectrum's shape only, and not its normalisation.
    """
    slope, absorption = SLOPE * np.log(_ENERGY), ABSORPTION * _ENERGY.clip(0.6) ** -2.0
    features = FEATURES**2 * np.exp(-((np.log(_ENERGY[:, None] / _ENERGY) / FEATURE_WIDTH) ** 2) / 2)
    covariance = np.outer(slope, slope) + np.outer(absorption, absorption) + features
    within = np.linspace(BANDS[:-1], BANDS[1:], 17)[1::2]
    photons = np.array([power_law(within, REFERENCE[0], nh).sum(axis=0) for nh in COLUMNS])
    mean = np.log(photons / photons[0]).clip(-MAX_DEPTH)
    covariance = covariance + COLUMN_SPREAD**2 * mean[:, None] * mean[:, :, None]
    inverse = np.linalg.inv(covariance + np.diag([LOWEST_BAND, *[LINES] * (len(_ENERGY) - 1)]) ** 2)
    level = inverse.sum(axis=1)
    return mean, inverse - level[:, None] * level[:, :, None] / level.sum(axis=1)[:, None, None]


def _likeliest_column(sums: FluxSums, counts: FloatArray) -> IntArray:
    """Return the index in `COLUMNS` that best fits each source's `counts`, marginalised over photon index."""
    steps = np.linspace(-2, 2, 7)
    shapes = np.exp(_priors()[0][:, None] + SLOPE * steps[:, None] * np.log(_ENERGY)).reshape(
        -1, len(_ENERGY)
    )
    expected = (sums.rates @ shapes.T * sums.seconds[:, :, None] + 1e-10).astype(np.float32)
    log_posterior = np.einsum("sj,sjk->sk", counts, np.log(expected / expected.sum(axis=1, keepdims=True)))
    log_posterior = log_posterior.reshape(len(counts), len(COLUMNS), -1) - steps**2 / 2
    return (np.logaddexp.reduce(log_posterior, axis=2) + np.log(list(COLUMNS.values()))).argmax(axis=1)


def _fit_spectra(sums: FluxSums) -> tuple[FloatArray, FloatArray]:
    """Fit each source's levels ``[source, band]``. Also return the error in ln(flux) from the spectral shape.

    The prior is flat in the expected counts, which acts as one more photon with the source's own spectrum.
    """
    (means, priors), size, bands = _priors(), sums.seconds.shape, len(_ENERGY)
    exposure = np.einsum("sjb,sj->sb", sums.rates, sums.seconds) + 1e-30
    cell, identity = sums.source * size[1] + sums.bin, np.eye(bands)
    start = np.bincount(sums.source, sums.weight, size[0]) / 2 + 1
    levels = np.repeat((start / exposure.sum(axis=1))[:, None], bands, axis=1)
    curvature, active = np.empty((size[0], bands, bands)), np.arange(size[0])
    column: IntArray = np.zeros(size[0], np.int64)
    for number in range(MAX_STEPS):
        rate = np.einsum("sjb,sb->sj", sums.rates, levels)
        own = rate.ravel()[cell] * sums.contrast
        own /= 1 + own
        first, second = (
            np.bincount(cell, sums.weight * chance, rate.size).reshape(size)[active]
            for chance in (own, own**2)
        )
        if number == COLUMN_STEP:
            column = _likeliest_column(sums, first.astype(float))
            restart = np.exp(means[column]) * (first.sum(axis=1) + 1)[:, None]
            restart /= np.sum(np.exp(means[column]) * exposure, axis=1, keepdims=True)
            levels = np.where(column[:, None] > 0, restart, levels)
            continue
        prior, mean = priors[column[active]], means[column[active]]
        origin = sums.rates[active] * levels[active, None] / np.maximum(rate[active, :, None], 1e-300)
        expected = exposure[active] * levels[active]
        share = expected / expected.sum(axis=1, keepdims=True)
        excess = np.einsum("sjb,sj->sb", origin, first) + share - expected
        hessian = (
            origin.transpose(0, 2, 1) @ (origin * second[:, :, None]) + share[:, None] * share[:, :, None]
        )
        curvature[active] = hessian = hessian + prior + identity * np.maximum(-excess, 1e-9)[:, None]
        slope = excess - np.einsum("sb,sbc->sc", np.log(levels[active]) - mean, prior)
        step = np.linalg.solve(hessian, slope[:, :, None])[:, :, 0]
        longest = np.abs(step).max(axis=1)
        levels[active] *= np.exp(step / np.maximum(longest / LONGEST_STEP, 1)[:, None])
        active = active[(longest > TOLERANCE) | (number < COLUMN_STEP)]
        if not len(active):
            break
    weights = levels * sums.flux[0]
    weights /= weights.sum(axis=1, keepdims=True)
    variance = np.einsum("sb,sb->s", weights, np.linalg.solve(curvature, weights[:, :, None])[:, :, 0])
    return levels, np.sqrt(np.maximum(variance - 1 / curvature.sum(axis=(1, 2)), 0))


def _fit_normalisation(sums: FluxSums, levels: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the likeliest factor on each source's levels, and its 68% interval for a flat prior."""
    rate = np.einsum("sjb,sb->sj", sums.rates, levels)
    exposure, ratio = np.sum(rate * sums.seconds, axis=1) + 1e-30, rate[sums.source, sums.bin] * sums.contrast

    def total(values: FloatArray) -> FloatArray:
        return np.bincount(sums.source, sums.weight * values, len(exposure)).astype(float)

    # The prior added one photon to the levels, so the likelihood alone peaks a little below a factor of 1.
    best = np.ones(len(exposure))
    for _ in range(8):
        slope = ratio / (1 + best[sums.source] * ratio)
        information = total(slope**2) + 1e-30
        best = np.maximum(best + (total(slope) - exposure) / information, best / 3)
    best[total(ratio) <= exposure] = 0
    error = np.maximum(total((ratio / (1 + ratio)) ** 2), 1) ** -0.5
    # Even steps in the square root of the factor, in which the posterior is nearly Gaussian.
    roots = np.linspace(np.maximum(1 - 2.2 * error, 0), 1 + 2 * error, GRID)
    log_posterior = np.array(
        [total(np.log1p(root[sums.source] ** 2 * ratio)) - root**2 * exposure for root in roots]
    )
    density = roots * np.exp(log_posterior - log_posterior.max(axis=0))
    cumulative = np.cumsum(density, axis=0) - (density + density[0]) / 2
    cumulative /= np.maximum(cumulative[-1], 1e-300)
    ends, each = [], np.arange(len(exposure))
    for level in ONE_SIGMA:
        upper = np.sum(cumulative < level, axis=0).clip(1, GRID - 1)
        low, high = cumulative[upper - 1, each], cumulative[upper, each]
        place = upper - 1 + (level - low) / np.maximum(high - low, 1e-9)
        ends.append((roots[0] + place * (roots[1] - roots[0])) ** 2)
    return best, ends[0], ends[1]
