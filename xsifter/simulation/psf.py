"""Draw photons from a calibration store's stamps and wings."""

from __future__ import annotations

import numpy as np

from xsifter._plumbing.arrays import FloatArray

_STEEPEST = 4.0  # the largest slope within a stamp pixel, in e-foldings


def draw_offsets(
    rng: np.random.Generator, count: int, psf: FloatArray, scale: float, wings: FloatArray, radii: FloatArray
) -> np.ndarray:
    """Return offsets x + iy in sky pixels along the stamp's axes; NaN for photons beyond the wings.

    Parameters
    ----------
    psf, scale
        One channel's stamp, and sky pixels per stamp pixel.
    wings, radii
        The fraction of the photons within each radius.
    """
    cumulative = np.cumsum(psf, dtype=float)
    quantile = rng.random(count)
    core = quantile < cumulative[-1]
    offsets = np.empty(count, complex)

    row, column = np.divmod(np.searchsorted(cumulative, quantile[core], side="right"), psf.shape[1])
    padded = np.pad(psf, 1)
    x = column + _within_pixel(rng, padded[row + 1, column], padded[row + 1, column + 2])
    y = row + _within_pixel(rng, padded[row, column + 1], padded[row + 2, column + 1])
    offsets[core] = scale * (x - psf.shape[1] // 2 + 1j * (y - psf.shape[0] // 2))

    radius = np.interp(quantile[~core], wings, radii, right=np.nan)
    offsets[~core] = radius * np.exp(2j * np.pi * rng.random(len(radius)))
    return offsets


def _within_pixel(rng: np.random.Generator, before: FloatArray, after: FloatArray) -> FloatArray:
    """Draw offsets from -0.5 to 0.5 in a pixel, with the exponential slope of its two neighbours' values.

    A stamp is already blurred by its pixels; spreading photons evenly over them would blur it twice.
    """
    floor = 1e-12
    slope = np.clip(np.log((after + floor) / (before + floor), dtype=float) / 2, -_STEEPEST, _STEEPEST)
    slope = np.where(np.abs(slope) < 1e-6, 1e-6, slope)
    return np.log1p(rng.random(len(slope)) * np.expm1(slope)) / slope - 0.5
