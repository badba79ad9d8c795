"""Images of the significance, background, exposure and sensitivity, in the sky frame."""

from __future__ import annotations

import numpy as np
from astropy.io import fits

from xsifter._types import FloatArray
from xsifter.background.model import Maps
from xsifter.field.frame import CELL, TILE
from xsifter.field.layout import Field
from xsifter.filtering.screen import quadrature_image
from xsifter.filtering.significance import JOINT_FLUX, JOINT_SHARE, quadrature_sigma, threshold_flux
from xsifter.pmf.lattice import LEVELS, log_tail, log_tail_of_sigma
from xsifter.searching.points import PointSearch

__all__ = ["sky_maps"]

BIN = 2  # working pixels on a side of an image pixel
CONTRASTS = np.array(
    [0.25, 1.0, 4.0, 30.0]
)  # a cell's background over its tile's, at which limits are solved


def sky_maps(field: Field, search: PointSearch, *, threads: int | None) -> dict[str, fits.ImageHDU]:
    """Return the four images, on one grid that covers the exposed area."""
    frame, maps = field.frame, search.model.maps
    j, i = np.nonzero(maps.seconds > 0)
    step = BIN * frame.unit
    sky = np.array(frame.to_sky((i + 0.5) * CELL, (j + 0.5) * CELL))
    corner = np.floor(sky.min(axis=1) / step - 1) * step + 0.5
    x, y = (
        low + step * (np.arange((high - low) // step + 2) + 0.5)
        for low, high in zip(corner, sky.max(axis=1), strict=True)
    )
    p, q = frame.from_sky(x, y[:, None])
    cell = frame.cell_of(p, q)

    raw = quadrature_image(field, search.tiles, threads=threads)
    peak = np.zeros(p.shape, np.float32)
    for dp, dq in ((-0.5, -0.5), (-0.5, 0.5), (0.5, -0.5), (0.5, 0.5)):
        rows, columns = (
            np.clip(at, 0, size - 1).astype(np.int32)
            for at, size in zip((q + dq, p + dp), raw.shape, strict=True)
        )
        np.maximum(peak, raw[rows, columns], out=peak)
    sigma = np.where(
        search.tiles.searched[cell], quadrature_sigma(peak, int(np.sum(field.spectrum > 0))), np.nan
    )
    background = (maps.diffuse + maps.wings).sum(axis=0) * maps.seconds * BIN**2
    images = {
        "significance": (sigma, "", "One-trial sigma of the quadrature sum, sources included"),
        "background": (background[cell], "ct", "Expected background counts in a pixel, all channels"),
        "exposure": (maps.seconds[cell], "s", "Live time, without vignetting"),
        "sensitivity": (
            _sensitivity(field, search, maps)[cell],
            "ct / s",
            "NET_RATE at which half of sources are found",
        ),
    }
    cards = _wcs_cards(field, corner, step)
    return {
        name: fits.ImageHDU(
            image.astype(np.float32), fits.Header([*cards, ("BUNIT", unit), ("COMMENT", text)]), name=name
        )
        for name, (image, unit, text) in images.items()
    }


def _wcs_cards(field: Field, corner: FloatArray, step: float) -> list[tuple[str, str | float]]:
    pointing = field.frame.pointing
    cards: list[tuple[str, str | float]] = [("RADESYS", "ICRS")]
    axes = (
        (1, "RA---TAN", pointing.ra, pointing.reference_x, -1),
        (2, "DEC--TAN", pointing.dec, pointing.reference_y, 1),
    )
    for (n, kind, value, reference, sign), low in zip(axes, corner, strict=True):
        cards += [(f"CTYPE{n}", kind), (f"CUNIT{n}", "deg"), (f"CRVAL{n}", value)]
        cards += [
            (f"CRPIX{n}", (reference - low) / step + 0.5),
            (f"CDELT{n}", sign * step * pointing.pixel_size / 3600),
        ]
        cards += [(f"LTM{n}_{n}", 1 / step), (f"LTV{n}", 0.5 - low / step)]  # DS9's physical coordinates
    return cards


def _sensitivity(field: Field, search: PointSearch, maps: Maps) -> FloatArray:
    """Return the limiting rate of a source with a typical spectrum, in each cell."""
    tiles, side = search.tiles, TILE // CELL
    rate = np.full(maps.seconds.shape, np.nan, np.float32)
    level = log_tail_of_sigma(search.cut) + np.log(JOINT_SHARE)
    for tile, stamp in enumerate(tiles.stamp):
        box = tuple(slice(int(at[tile]) // CELL, int(at[tile]) // CELL + side) for at in (tiles.q, tiles.p))
        searched, background = tiles.searched[box], tiles.background[tile]
        contrast = tiles.expected[:, *box].sum(axis=0)[searched] / background.sum()
        needed = slice(
            max(np.searchsorted(CONTRASTS, contrast.min()) - 1, 0),
            np.searchsorted(CONTRASTS, contrast.max()) + 1,
        )
        counts = [
            _limiting_counts(field, search, stamp, background * factor, level) for factor in CONTRASTS[needed]
        ]
        limit = np.exp(np.interp(np.log(contrast), np.log(CONTRASTS[needed]), np.log(counts)))
        rate[box][searched] = (
            limit * np.sqrt(np.maximum(contrast / CONTRASTS[-1], 1)) / maps.seconds[box][searched]
        )
    return rate


def _limiting_counts(
    field: Field, search: PointSearch, stamp: int, background: FloatArray, level: float
) -> float:
    """Solve the thresholding relation for the joint filter: the mean score of the source is the threshold."""
    half, core = field.stamps.psf.shape[-1] // 2, field.stamps.core[stamp]
    inner = slice(half - core, half + core + 1)
    psf = field.stamps.model[stamp, :, inner, inner].reshape(len(background), -1) * field.spectrum[:, None]
    expected = np.broadcast_to(background[:, None] * field.stamps.scale[stamp] ** 2, psf.shape)
    flux = (
        JOINT_FLUX
        * field.spectrum
        @ [threshold_flux(search.tuning, stamp, c, b) for c, b in enumerate(background)]
    )
    kernel = np.log1p(flux * psf / expected).ravel()
    kernel = np.rint(kernel * LEVELS / kernel.max()).astype(int)
    by_level = np.bincount(kernel, expected.ravel()).astype(float)
    low = mean = kernel @ expected.ravel()
    high = mean + (search.cut + 3) * np.sqrt(kernel**2 @ expected.ravel()) + LEVELS * (search.cut**2 / 2 + 2)
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if log_tail(by_level, int(middle), 0.0) > level else (low, middle)
    return float((high - mean) / (kernel @ psf.ravel()))
