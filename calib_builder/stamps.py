"""From a point source's photons to its stamp: bin, smooth where photons are few, crop and round."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calib_builder.layout import Row
from calib_builder.recipe import Recipe
from calib_builder.sources import PsfSource, Site
from xsifter._plumbing.arrays import FloatArray

Arrays = dict[str, NDArray[Any]]

STAMP_SIZE = 49

# Where the mean photons per pixel nearby are below the first number, the second is the σ, in stamp pixels,
# of the smoothing. Without it, a pixel that one traced photon happened to hit would score like the core,
# and its empty neighbour not at all.
_SMOOTHING = ((0.5, 2.0), (3.0, 1.0), (15.0, 0.65), (60.0, 0.45))
# Stamps are rounded to this step in the square root of the fraction: a quarter of the noise of
# 20,000 photons, at any brightness.
_ROOT_STEP = 2.0**-10
_STAMP_BITS = 7


def round_bits(values: FloatArray, bits: int) -> NDArray[np.float32]:
    """Round to `bits` binary digits after the leading one, so that the values compress well."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2 ** (bits + 1)), exponent - bits - 1).astype(np.float32)


def stamp_seed(seed: int, row: Row, column: int, channel: int) -> int:
    """Return a stamp's own seed, which depends on neither the order of work nor the other CCDs."""
    key = zlib.crc32(row.aimpoint.encode()), row.ccd, row.first_sector + column, channel
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0] >> 1)


def bin_photons(x: FloatArray, y: FloatArray, scale: int) -> NDArray[np.int32]:
    """Return the counts [y, x] of offsets in sky pixels, with offset zero at the central pixel's centre."""
    column, row = (np.floor(offset / scale + STAMP_SIZE / 2).astype(np.intp) for offset in (x, y))
    inside = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < STAMP_SIZE)
    counts = np.bincount((row * STAMP_SIZE + column)[inside], minlength=STAMP_SIZE**2)
    return counts.reshape(STAMP_SIZE, STAMP_SIZE).astype(np.int32)


def trace_row(source: PsfSource, recipe: Recipe, row: Row) -> Arrays:
    """Return the raw counts and radial profiles of a row's sectors, each (sector, channel, ...)."""
    parts: dict[str, list[Any]] = {name: [] for name in ("counts", "psf_scale", "r50", "r90", "wings")}
    for column, (u, v) in enumerate(zip(row.u, row.v, strict=True)):
        site = Site(row.aimpoint, u, v, row.detector_offset)
        photons = [
            source.photons(recipe, site, band, stamp_seed(recipe.seed, row, column, channel))
            for channel, band in enumerate(recipe.bands)
        ]
        radii = np.sort([np.hypot(x, y) for x, y in photons])
        r50, r90 = np.quantile(radii, [0.5, 0.9], axis=1)
        # One scale for all channels, so that their score maps share a grid.
        scale = source.scale(r90[(len(photons) - 1) // 2])
        parts["counts"].append([bin_photons(x, y, scale) for x, y in photons])
        parts["psf_scale"].append([scale] * len(photons))
        parts["r50"].append(r50)
        parts["r90"].append(r90)
        parts["wings"].append([np.searchsorted(each, source.wing_radii) / len(each) for each in radii])
    return {name: np.array(values) for name, values in parts.items()}


def finish_stamp(counts: NDArray[Any], photons: int, crop: float) -> NDArray[np.float32]:
    """Return the stamp of binned photons: cut to the circle that holds ``crop``, or the largest that fits."""
    from scipy import ndimage

    # Each photon is spread by the density where it fell, so the flux is kept and the core stays sharp.
    nearby = ndimage.uniform_filter(counts.astype(float), 3)
    level = np.searchsorted([limit for limit, _ in _SMOOTHING], nearby, "right")
    smooth = np.where(level == len(_SMOOTHING), counts, 0.0)
    for number, (_, width) in enumerate(_SMOOTHING):
        smooth += ndimage.gaussian_filter(np.where(level == number, counts, 0.0), width)

    # A circle, so that rotation loses nothing.
    offset = np.arange(STAMP_SIZE) - STAMP_SIZE // 2
    square_radius = offset[:, None] ** 2 + offset**2
    enclosed = np.cumsum(np.bincount(square_radius.ravel(), smooth.ravel())) / photons
    edge = min(float(np.searchsorted(enclosed, crop)), (STAMP_SIZE / 2) ** 2)
    root = np.sqrt(np.where(square_radius <= edge, smooth, 0) / photons)
    while True:
        stamp = round_bits((np.round(root / _ROOT_STEP) * _ROOT_STEP) ** 2, _STAMP_BITS)
        if stamp.sum(dtype=float) <= 1:
            return stamp
        root *= 0.999  # Rounding made the sum of an uncropped stamp exceed 1.
