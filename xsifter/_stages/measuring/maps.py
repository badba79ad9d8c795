"""Images of the significance, background, exposure and sensitivity, and the sky area searched to each flux.

The images are in the sky frame. The area turns a list of sources into a log N–log S.
"""

from __future__ import annotations

import numpy as np
from astropy.io import fits
from astropy.table import Table

from xsifter._common.columns import SKY_AREA_COLUMNS, build_table
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.threads import each_row
from xsifter._stages.filtering.contrast_histogram import DIFFUSE, limiting_flux
from xsifter._stages.filtering.joint_filter import IMAGE_PIXEL, sigma_image, tile_histogram
from xsifter._stages.filtering.significance import SINGLE_VISIT_SHARE
from xsifter._stages.fitting.point_search import PointSearch
from xsifter._stages.layout.field import Field
from xsifter._stages.layout.frame import CELL, TILE
from xsifter._stages.layout.stamps import BLOCK, stamp_at
from xsifter._stages.modelling.sky import Sky
from xsifter._stages.modelling.spectra import FALSE_ALARM_SHARES
from xsifter._stages.modelling.stack_frame import frame_corners
from xsifter.pmf.lattice import log_tail_of_sigma

STEPS_PER_DECADE = 25
AREA_STEP = 16  # working pixels, over which the area changes by about 1%


def sky_area_table(limiting_flux: FloatArray, pixel_arcsec: float) -> Table:
    """Return the table of a map of limiting flux, which is NaN where nothing was searched.

    The fluxes lie on one grid for all observations, so that tables of separate fields can be added.

    Examples
    --------
    >>> table = sky_area_table(np.array([1.05e-15, 1.15e-15, np.nan]), 3600.0)
    >>> table["AREA"].tolist()
    [0.0, 1.0, 2.0]
    """
    limits = limiting_flux[np.isfinite(limiting_flux) & (limiting_flux > 0)]
    step = np.ceil(STEPS_PER_DECADE * np.log10(limits)).astype(np.int64)
    first = step.min() - 1 if len(step) else 0
    pixels = np.cumsum(np.bincount(step - first))
    values = {
        "FLUX": 10 ** ((first + np.arange(len(pixels))) / STEPS_PER_DECADE),
        "AREA": pixels * (pixel_arcsec / 3600) ** 2,
        "FRACTION": pixels / max(len(step), 1),
    }
    return build_table(SKY_AREA_COLUMNS, values)


# The ratios of a cell's background to its tile's at which the limit is solved. Others are interpolated.
CONTRASTS = np.array([0.03, 0.25, 1.0, 4.0, 30.0])


def sky_maps(search: PointSearch, *, threads: int | None) -> tuple[dict[str, fits.ImageHDU], Table]:
    """Return the images, on one grid over the exposed area, and the table of area against limiting flux."""
    sky, frame = search.sky, search.sky.frame
    seconds, background, typical, stated = _summed_maps(sky)
    j, i = np.nonzero(seconds > 0)
    step = IMAGE_PIXEL * frame.unit
    exposed = np.array(frame.to_sky((i + 0.5) * CELL, (j + 0.5) * CELL))
    corner = np.floor(exposed.min(axis=1) / step - 1) * step + 0.5
    x, y = (
        (low + step * (np.arange((high - low) // step + 2) + 0.5)).astype(np.float32)
        for low, high in zip(corner, exposed.max(axis=1), strict=True)
    )
    lib_x, lib_y = frame.from_sky(x, y[:, None])
    cell, sigma = frame.cell_of(lib_x, lib_y), sigma_image(sky, search.tiles, threads=threads)
    pixel = tuple(
        np.clip(at / IMAGE_PIXEL, 0, size - 1).astype(np.int32)
        for at, size in zip((lib_y, lib_x), sigma.shape, strict=True)
    )
    searched = np.isfinite(sigma[:: CELL // IMAGE_PIXEL, :: CELL // IMAGE_PIXEL]) & (typical > 0)
    counts = _limiting_counts(search, background * searched, typical * searched, threads)
    sensitivity, limiting = (counts[cell] / np.maximum(unit[cell], 1e-30) for unit in (seconds, stated))
    expected = background[cell] * IMAGE_PIXEL**2
    images = {
        "significance": (sigma[pixel], "", "Approximate one-trial sigma, sources included"),
        "background": (expected, "ct", "Expected background counts in a pixel, all channels"),
        "exposure": (seconds[cell], "s", "Live time, without vignetting"),
        "sensitivity": (sensitivity, "ct / s", "NET_RATE at which half of sources are found"),
        "limiting_flux": (limiting, "erg / (s cm2)", "FLUX_MODEL at which half of sources are found"),
    }
    cards = frame.pointing.image_cards(corner, step)
    hdus = {
        name: fits.ImageHDU(
            image.astype(np.float32), fits.Header([*cards, ("BUNIT", unit), ("COMMENT", text)]), name=name
        )
        for name, (image, unit, text) in images.items()
    }
    return hdus, sky_area_table(counts / np.maximum(stated, 1e-30), CELL * frame.arcsec)


def _summed_maps(sky: Sky) -> FloatArray:
    """Return four maps in the stack's frame, each summed over the data sets.

    They are the live time, the background counts per working pixel, and the counts of a source of unit flux
    with the typical spectrum and with the stated one.
    """
    total = np.zeros((4, *sky.frame.cells), np.float32)
    for data_set in sky.data_sets:
        field, maps = data_set.field, data_set.model.maps
        corners = np.array(data_set.to_stack(*frame_corners(field.frame))) / CELL
        left, bottom = corners.min(axis=1).astype(int)
        right, top = np.ceil(corners.max(axis=1)).astype(int)
        box = np.s_[max(bottom, 0) : min(top, total.shape[1]), max(left, 0) : min(right, total.shape[2])]
        j, i = np.mgrid[box]
        lib_x, lib_y = data_set.from_stack((i + 0.5) * CELL, (j + 0.5) * CELL)
        cell = field.frame.cell_of(lib_x, lib_y)
        seconds = maps.seconds[cell]
        density = (maps.diffuse + maps.wings).sum(axis=0)[cell] / data_set.pixel**2
        response = data_set.spectra.source[:, 0].sum(axis=1)[stamp_at(field.stamps, lib_x, lib_y)]
        stated = np.where(seconds > 0, rate_per_flux(field, lib_x, lib_y), 0)
        total[:, *box] += seconds * np.array([np.ones(seconds.shape), density, response, stated])
    return total


def rate_per_flux(field: Field, lib_x: FloatArray, lib_y: FloatArray) -> FloatArray:
    """Return the count rate of the stated spectrum at 1 erg/s/cm², computed once for each `AREA_STEP` box.

    It is NaN without a response, and where nothing is exposed.
    """
    rates, exposed = np.full(lib_x.shape, np.nan), stamp_at(field.stamps, lib_x, lib_y) >= 0
    if field.response is not None and exposed.any():
        columns = field.stamps.of_block.shape[1] * BLOCK // AREA_STEP
        j, i = ((values[exposed] / AREA_STEP).astype(np.int64) for values in (lib_y, lib_x))
        used = np.bincount(box := j * columns + i) > 0
        j, i = np.divmod(np.flatnonzero(used), columns)
        response = field.response.at(*field.frame.to_focal((i + 0.5) * AREA_STEP, (j + 0.5) * AREA_STEP))
        found = response.detected(response.spectrum, field.edges[[0, -1]])[:, 0]
        rates[exposed] = np.where(found > 0, found, np.nan)[np.cumsum(used)[box] - 1]
    return rates


def _limiting_counts(
    search: PointSearch, background: FloatArray, typical: FloatArray, threads: int | None
) -> FloatArray:
    """Return for each searched cell the counts at which half of the sources of typical spectrum are found."""
    sky, tiles, side = search.sky, search.tiles, TILE // CELL
    counts = np.full(background.shape, np.nan, np.float32)
    share = FALSE_ALARM_SHARES[0] * (1 - SINGLE_VISIT_SHARE * (len(sky.visits) > 1))
    level = log_tail_of_sigma(search.cut) + np.log(share)

    def solve(tile: int) -> None:
        box = tuple(
            slice(int(at[tile]) // CELL, int(at[tile]) // CELL + side) for at in (tiles.lib_y, tiles.lib_x)
        )
        if not (searched := typical[box] > 0).any():
            return
        histogram, means = tile_histogram(sky.views, tiles.lib_x[tile], tiles.lib_y[tile])
        contrast = np.maximum(background[box][searched] / means.counts, 1e-9)
        first, last = np.searchsorted(CONTRASTS, [contrast.min(), contrast.max()])
        needed = CONTRASTS[max(first - 1, 0) : last + 1]
        limits = []
        for factor in needed:
            scaled = histogram.sums[0].copy()
            scaled[:, DIFFUSE] *= factor
            limits.append(limiting_flux(scaled, level) * means.typical)
        limit = np.exp(np.interp(np.log(contrast), np.log(needed), np.log(limits)))
        counts[box][searched] = limit * np.sqrt(np.maximum(contrast / CONTRASTS[-1], 1))

    each_row(solve, range(len(tiles.lib_x)), threads)
    return counts
