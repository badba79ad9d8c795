"""The spectrum of the background within each channel.

The background of a CCD has a floor, mostly of particles, whose spectrum is the same all over the CCD. What
is above the floor comes from the sky, and has the spectrum of the field's bright regions. Both are measured
from the observation itself, so that the photons of a nebula do not get the high weight of a source's
photons.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s4_modelling.model import Maps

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

    lib_x, lib_y, channel, weight = photons.points
    cell = field.frame.cell_of(lib_x, lib_y)
    ccd, diffuse = ccds[cell].astype(int) % len(floor), maps.diffuse[channel, *cell]
    of_floor = np.minimum(floor[ccd, channel], diffuse) / np.maximum(diffuse + source_density, 1e-30)
    counts = np.bincount(
        ccd * size + photons.bins, weight * (of_floor > DOMINANT_FRACTION), len(floor) * size
    )
    counts = counts.reshape(-1, size)
    usual = np.array([camera.background_rates(n).sum() if n in camera.ccds else 0 for n in range(len(floor))])
    of_same_kind = bins.shape(
        (usual[:, None] == usual) @ counts + PRIOR_COUNTS * bins.shape(np.diff(bins.edges))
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
