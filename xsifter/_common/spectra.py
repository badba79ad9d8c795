"""Source spectra, and a CCD's energy redistribution."""

import math

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray

ERG_PER_KEV = 1.602176634e-9

# Morrison and McCammon (1983, ApJ 270, 119), XSPEC's wabs: up to each energy in keV, the cross section
# for each hydrogen atom is (c0 + c1 E + c2 E²) / E³ in units of 1e-24 cm².
_ABSORPTION = np.array(
    [
        [0.100, 17.3, 608.1, -2150.0],
        [0.284, 34.6, 267.9, -476.1],
        [0.400, 78.1, 18.8, 4.3],
        [0.532, 71.4, 66.8, -51.4],
        [0.707, 95.5, 145.8, -61.1],
        [0.867, 308.9, -380.6, 294.0],
        [1.303, 120.6, 169.3, -47.7],
        [1.840, 141.3, 146.8, -31.5],
        [2.471, 202.7, 104.7, -17.0],
        [3.210, 342.7, 18.7, 0.0],
        [4.038, 352.2, 18.7, 0.0],
        [7.111, 433.9, -2.4, 0.75],
        [8.331, 629.0, 30.9, 0.0],
        [np.inf, 701.2, 25.2, 0.0],
    ]
)
_MAX_DEPTH = 60.0  # the optical depth is capped here, so that no band's flux is zero
# An X-ray CCD's response, rounded from CIAO's for ACIS-S3; fluxes hardly depend on the details.
_NOISE_KEV, _FANO_KEV = 0.035, 0.0005  # the peak's variance is noise² + Fano × E
_SHELF = 0.004  # the fraction of photons that lose part of their charge, spread evenly below the peak


def power_law(energy: FloatArray, photon_index: float, nh: float) -> FloatArray:
    """Return photons per keV, ``E**-photon_index`` behind `nh` hydrogen atoms per cm², for E in keV.

    Examples
    --------
    >>> power_law(np.array([1.0, 2.0]), 2, 1e22).round(3)
    array([0.089, 0.163])
    """
    _, c0, c1, c2 = np.moveaxis(_ABSORPTION[np.searchsorted(_ABSORPTION[:, 0], energy)], -1, 0)
    depth = nh * 1e-24 * (c0 + c1 * energy + c2 * energy**2) / energy**3
    return energy**-photon_index * np.exp(-np.minimum(depth, _MAX_DEPTH))


def log_normal(median: float, spread: float, edges: FloatArray, kept: FloatArray) -> FloatArray:
    """Return the fraction of a log-normal spectrum's photons that lie in each bin, and in the rows `kept`.

    `spread` is the standard deviation of ln(energy).
    """
    below = np.vectorize(
        lambda energy: math.erf(math.log(energy / median) / (spread * math.sqrt(2))) / 2, [float]
    )
    return np.diff(intervals.elapsed(below(kept.clip(edges[0], edges[-1])), below(edges)))


def overlap(edges: FloatArray, bands: FloatArray) -> FloatArray:
    """Return ``[bin, band]``: the fraction of each bin between `edges` that lies in each of `bands`."""
    return np.diff(np.clip(bands, edges[:-1, None], edges[1:, None])) / np.diff(edges)[:, None]


def unit_flux(spectrum: FloatArray, edges: FloatArray, band: tuple[float, float]) -> FloatArray:
    """Return a spectrum, given in the bins between `edges`, scaled to 1 erg/s/cm² in a band."""
    erg = ERG_PER_KEV * np.diff(np.clip(edges, *band) ** 2) / 2
    return spectrum / (spectrum @ erg)


def redistribution(edges: FloatArray) -> FloatArray:
    """Return the chance ``[true, measured]`` that a photon of one bin is recorded in another."""
    energy, width = (edges[1:, None] + edges[:-1, None]) / 2, np.diff(edges)
    peak = np.exp(-((energy.T - energy) ** 2) / (2 * (_NOISE_KEV**2 + _FANO_KEV * energy))) * width
    shelf = np.tril(np.broadcast_to(width, peak.shape))
    peak, shelf = (part / part.sum(axis=1, keepdims=True) for part in (peak, shelf))
    return (1 - _SHELF) * peak + _SHELF * shelf
