"""The spectra by which photons are weighted: those of the source templates, and of the background.

A template spectrum is folded through the response at each stamp. The background of a CCD has a floor,
mostly of particles, whose spectrum is the same all over the CCD. What is above the floor comes from the
sky, and has the spectrum of the field's bright regions. Both are measured from the observation itself,
so that the photons of a nebula do not get the high weight of a source's photons.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._common.spectra import log_normal, power_law
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.layout.field import Field
from xsifter._stages.layout.photons import FINE_EDGES
from xsifter._stages.layout.response import Response
from xsifter._stages.modelling.model import Maps

UNIT_AREA = 400.0  # cm², only to keep the numbers near 1
FLAT_FRACTION = 0.02  # of a source's photons are spread over all bins, as by pile-up and lost charge


class _TemplateSpectrum(NamedTuple):
    """An absorbed power law. `nh` is in cm⁻²."""

    share: float
    """Its fraction of the false-alarm probability."""
    photon_index: float
    nh: float
    median: float
    spread: float
    """The median in keV and the spread in ln(energy) of a log-normal like its detected spectrum.

    That log-normal is used if the store has no effective area.
    """


# A typical active nucleus or coronal star; a supersoft source; an obscured nucleus.
_TEMPLATES = (
    _TemplateSpectrum(0.72, 1.8, 1e21, 1.7, 0.65),
    _TemplateSpectrum(0.11, 4.5, 3e20, 0.6, 0.45),
    _TemplateSpectrum(0.17, 1.0, 5e22, 4.3, 0.3),
)
FALSE_ALARM_SHARES = np.array([template.share for template in _TEMPLATES])
"""The fractions of the false-alarm probability given to the typical, the soft and the hard spectrum."""


def template_spectra(field: Field) -> FloatArray:
    """Return ``[stamp, spectrum, bin]``: the rates of a source of unit flux with each template spectrum.

    The unit is arbitrary, but the same at every place and date.
    """
    edges, response = field.bins.edges, field.response
    if response is not None:
        spectra = folded_templates(response, edges)
    else:
        shares = [log_normal(one.median, one.spread, edges, field.observation.energies) for one in _TEMPLATES]
        off_axis = np.hypot(*field.store.centres[field.stamps.cell].T) * field.store.pixel_size / 60
        vignetting = field.observation.camera.vignetting(off_axis[:, None], (edges[1:] + edges[:-1]) / 2)
        spectra = np.array(shares) * vignetting[:, None]
    flat = FLAT_FRACTION * spectra.sum(axis=2, keepdims=True) * _kept_widths(field) / np.ptp(edges)
    return np.ascontiguousarray(spectra + flat + 1e-9)


def folded_templates(response: Response, edges: FloatArray) -> FloatArray:
    """Return ``[place, spectrum, bin]``: the template spectra of unit flux, folded through a response."""
    photons = np.array([power_law(response.energy, one.photon_index, one.nh) for one in _TEMPLATES]).T
    photons *= np.diff(response.edges)[:, None]
    unit = photons[response.energy > FINE_EDGES[0]].sum(axis=0) * UNIT_AREA
    return response.folded(photons / unit, edges).swapaxes(1, 2)


def _kept_widths(field: Field) -> FloatArray:
    """Return the keV of each energy bin that the filters kept. It is never quite 0, so that shapes exist."""
    return np.diff(intervals.elapsed(field.observation.energies, field.bins.edges)).clip(1e-6)


FLOOR_QUANTILE = 0.25  # the floor is this quantile of the background in a CCD's cells
DOMINANT_FRACTION = 0.7  # a photon measures the floor, or the sky, where that gives this much of the density
PRIOR_COUNTS = 12.0  # the weight, in counts per channel, of the default shape in a measured one
SAME_KIND_COUNTS = 100.0  # the weight of all CCDs of the same kind in the floor's shape on one of them


class Spectra(NamedTuple):
    """One visit's spectra. A *shape* gives for each energy bin its fraction of its channel's photons."""

    channel: IntArray
    """The channel of each bin."""
    source: FloatArray
    """``[stamp, spectrum, bin]``: as `template_spectra` gives it."""
    sky_shape: FloatArray
    """The shape of everything above the floor: diffuse emission and sources."""
    floor_shape: FloatArray
    """``[ccd, bin]``."""
    floor: FloatArray
    """``[ccd, channel]``: the density of the floor."""
    ccd: IntArray
    """The CCD in each cell, as in `Exposure`."""


def measure_spectra(field: Field, maps: Maps, source: FloatArray, source_density: FloatArray) -> Spectra:
    """Measure the spectra of the floor and of the sky from a field's photons.

    `source` holds the template spectra, and `source_density` the density of the model's sources at each
    photon.
    """
    bins, photons, ccds = field.bins, field.photons, field.exposure.ccd
    camera, size = field.observation.camera, len(bins.channel)
    floor = np.zeros((max(camera.ccds) + 2, len(maps.diffuse)))  # the last row serves CCD -1
    for part in field.exposure.chips:
        every_fourth = tuple(slice(side.start, side.stop, 4) for side in part.box)
        if (own := ccds[every_fourth] == part.chip.ccd).any():
            floor[part.chip.ccd] = np.quantile(maps.diffuse[:, *every_fourth][:, own], FLOOR_QUANTILE, axis=1)
            if part.chip.is_noisy:  # What rises above its floor is noise, and must not pass for the sky.
                floor[part.chip.ccd] = maps.diffuse[:, *part.box].max(axis=(1, 2))

    lib_x, lib_y, channel, weight = photons.points
    cell = field.frame.cell_of(lib_x, lib_y)
    ccd, diffuse = ccds[cell].astype(int) % len(floor), maps.diffuse[channel, *cell]
    of_floor = np.minimum(floor[ccd, channel], diffuse) / np.maximum(diffuse + source_density, 1e-30)
    counts = np.bincount(
        ccd * size + photons.bins, weight * (of_floor > DOMINANT_FRACTION), len(floor) * size
    )
    counts = counts.reshape(-1, size)
    noisy = {chip.ccd for chip in field.observation.chips if chip.is_noisy}  # They are a kind apart.
    kinds = [(camera.ccd_kind(n), n in noisy) if n in camera.ccds else None for n in range(len(floor))]
    kind = np.array([kinds.index(one) for one in kinds])
    of_same_kind = bins.shape(
        (kind[:, None] == kind) @ counts + PRIOR_COUNTS * bins.shape(_kept_widths(field))
    )
    sky = np.bincount(photons.bins, weight * (of_floor < 1 - DOMINANT_FRACTION), size)
    sky = sky + PRIOR_COUNTS * bins.shape(source[:, 0].sum(axis=0))
    return Spectra(
        bins.channel,
        source,
        bins.shape(sky),
        bins.shape(counts + SAME_KIND_COUNTS * of_same_kind),
        floor,
        ccds,
    )


@jit
def diffuse_shape(spectra: Spectra, ccd: int | np.int64, diffuse: FloatArray) -> FloatArray:
    """Return the shape of a diffuse background with this density in each channel: floor and sky mixed."""
    shape = np.empty(len(spectra.channel))
    for e in range(len(shape)):
        c = spectra.channel[e]
        of_floor = min(spectra.floor[ccd, c] / max(diffuse[c], 1e-30), 1.0)
        shape[e] = of_floor * spectra.floor_shape[ccd, e] + (1 - of_floor) * spectra.sky_shape[e]
    return shape
