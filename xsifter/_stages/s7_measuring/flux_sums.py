"""One visit's data for the likelihood of its sources' fluxes, in a form that adds over visits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xsifter._common.spectra import ERG_PER_KEV, overlap, power_law, unit_flux
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s2_layout.photons import Photons, Points, file_photons, gather
from xsifter._stages.s2_layout.response import Response
from xsifter._stages.s4_modelling.model import Model, Sources, add_source, cell_at, densities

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
    by_bin = file_photons(field.frame, field.lib_x[kept], field.lib_y[kept], bins)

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
    blur = response.redistribution @ overlap(response.edges, edges)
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
    photons: Photons,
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
    near = gather(photons, lib_x, lib_y, (core + 0.5) * scale)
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
