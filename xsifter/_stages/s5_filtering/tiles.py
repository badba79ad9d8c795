"""The tiles of the stack's frame, each with the tuning of its kernels and its number of trials."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import BoolArray, FloatArray
from xsifter._plumbing.jit import jit
from xsifter._plumbing.threads import chunks, thread_map
from xsifter._stages.s2_layout.exposure import LEAST_COVERAGE
from xsifter._stages.s2_layout.frame import CELL, TILE
from xsifter._stages.s2_layout.stamps import psf_at
from xsifter._stages.s4_modelling.background_spectra import diffuse_shape
from xsifter._stages.s4_modelling.model import Maps, cell_at
from xsifter._stages.s4_modelling.sky import Sky
from xsifter._stages.s4_modelling.stack_frame import project, turn_at
from xsifter._stages.s4_modelling.views import View, Views, stamp_in
from xsifter._stages.s5_filtering.significance import SPECTRA
from xsifter._stages.s5_filtering.tally import (
    CONTRASTS,
    DIFFUSE,
    SIGNAL,
    SLOPE,
    Shapes,
    Tally,
    add_expected,
    contrast_step,
    new_tally,
    tuned_flux,
)

SIDE = TILE // CELL
# Fine structure in the background map may be the light of a source that is not yet found, so candidates
# are sought against a background that is lowered by the factor exp(-ROUGH_DISCOUNT * roughness).
ROUGH_DISCOUNT = 5.0
SAMPLE_STEP = 0.5  # of r50; the PSF's slope is taken over this step, to average out the stamp's noise


class SkyTiles(NamedTuple):
    """The tiles in which some visit can be searched."""

    lib_x: FloatArray
    lib_y: FloatArray
    """The tile's corner."""
    flux: FloatArray
    """``[tile, spectrum]``: the flux that the kernels are tuned to."""
    r50: FloatArray
    """The half-power radius in the visit with the sharpest PSF."""
    area: FloatArray
    """Square working pixels searched."""
    peaks: FloatArray
    """The number of independent trials per square pixel, divided by the threshold's σ²."""
    background: FloatArray
    """The background counts within the half-power radius, summed over the visits."""
    photons: FloatArray
    """The counts of a typical source at the threshold."""

    @classmethod
    def of(cls, sky: Sky, known: SkyTiles | None = None, *, threads: int | None = 1) -> SkyTiles:
        """Tune the tiles to a sky's present background. If `known` is given, only its tiles are tried."""
        lib_y, lib_x = (
            np.indices(sky.frame.tiles).reshape(2, -1) * float(TILE)
            if known is None
            else (known.lib_y, known.lib_x)
        )
        values = np.zeros((len(lib_x), SPECTRA + 5))
        thread_map(
            lambda part: _tune(sky.views, lib_x[part], lib_y[part], values[part]),
            chunks(len(lib_x), 128),
            threads,
        )
        used = values[:, SPECTRA + 1] > 0
        return cls(lib_x[used], lib_y[used], values[used, :SPECTRA].copy(), *values[used, SPECTRA:].T.copy())


class TileMeans(NamedTuple):
    """The mean properties of one tile. `r50`, `area` and `background` are as in `SkyTiles`."""

    r50: float
    area: float
    background: float
    counts: float
    """The background counts in one working pixel."""
    typical: float
    """The counts of a typical source of unit flux."""


class VisitTile(NamedTuple):
    """One visit's means over those cells of a tile that it can search."""

    stamp: int
    """The stamp nearest to the tile's centre, or -1 if the visit can search no cell."""
    seconds: float
    density: FloatArray
    shapes: Shapes


@jit
def background_at(maps: Maps, c: int, j: int, i: int) -> float:
    """Return the background density for finding candidates, in channel `c` of cell ``[j, i]``."""
    roughness = maps.roughness[j, i]
    return (
        maps.diffuse[c, j, i] * (math.exp(-ROUGH_DISCOUNT * roughness) if roughness > 0.002 else 1.0)
        + maps.wings[c, j, i]
    )


@jit
def visit_tile(view: View, lib_x: float, lib_y: float, searched: BoolArray) -> VisitTile:
    """Return a visit's means over the tile with this corner, and mark its cells in `searched`."""
    maps, spectra, coverage, of_block = view.model.maps, view.spectra, view.coverage, view.of_block
    x0, y0 = project(view.to_library, lib_x, lib_y)
    xx, xy, yx, yy = turn_at(view.to_library, lib_x, lib_y)
    density, seconds, cells = np.zeros(len(maps.diffuse)), 0.0, 0
    stamp, ccd, nearest = -1, np.int64(0), np.inf
    near = (
        -2 * TILE < x0 < coverage.shape[1] * CELL + 2 * TILE
        and -2 * TILE < y0 < len(coverage) * CELL + 2 * TILE
    )
    for row in range(SIDE if near else 0):
        for column in range(SIDE):
            lib_dx, lib_dy = (column + 0.5) * CELL, (row + 0.5) * CELL
            x, y = x0 + xx * lib_dx + xy * lib_dy, y0 + yx * lib_dx + yy * lib_dy
            j, i = cell_at(coverage, x, y)
            if coverage[j, i] >= LEAST_COVERAGE and maps.seconds[j, i] > 0:
                searched[row, column], cells, seconds = True, cells + 1, seconds + maps.seconds[j, i]
                for c in range(len(density)):
                    density[c] += background_at(maps, c, j, i) * maps.seconds[j, i]
                apart = (lib_dx - TILE / 2) ** 2 + (lib_dy - TILE / 2) ** 2
                if apart < nearest:
                    stamp, ccd, nearest = stamp_in(of_block, x, y), np.int64(spectra.ccd[j, i]), apart
    for c in range(len(density)):
        density[c] /= max(seconds, 1e-30)
    shapes = Shapes(
        spectra.channel, spectra.source[stamp], diffuse_shape(spectra, ccd, density), spectra.sky_shape
    )
    return VisitTile(stamp, seconds / max(cells, 1), density, shapes)


@jit
def tile_tally(views: Views, lib_x: float, lib_y: float) -> tuple[Tally, TileMeans]:
    """Return the histogram of expected counts at a tile's mean exposure and background, and those means."""
    histogram, searched = new_tally(np.int64(SPECTRA)), np.zeros((SIDE, SIDE), np.bool_)
    sharpest, background, area, counts, typical = np.inf, 0.0, 0.0, 0.0, 0.0
    for view in views:
        own, psfs = visit_tile(view, lib_x, lib_y, searched), view.model.psfs
        if own.stamp < 0:
            continue
        r50, scale, core = psfs.r50[own.stamp], psfs.scale[own.stamp], psfs.core[own.stamp]
        by_channel = np.zeros((len(own.density), CONTRASTS, SLOPE + 1))
        for c in range(len(own.density)):
            _histogram_of_stamp(
                psfs.model, own.stamp, c, scale, core, r50, own.density[c], own.seconds, by_channel[c]
            )
            background += own.density[c] * own.seconds * math.pi * r50**2
            counts += own.density[c] * own.seconds
        for e in range(len(own.shapes.channel)):
            typical += own.shapes.source[0, e] * own.seconds
        add_expected(histogram, by_channel, own.shapes, np.zeros(len(own.density)), 0.0)
        sharpest = min(sharpest, r50)
    for row in range(SIDE):
        for column in range(SIDE):
            area += searched[row, column] * CELL**2
    return histogram, TileMeans(sharpest, area, background, counts, typical)


@jit
def _histogram_of_stamp(
    stamps: FloatArray,
    stamp: int,
    c: int,
    scale: float,
    core: int,
    r50: float,
    density: float,
    seconds: float,
    expected: FloatArray,
) -> None:
    """Add the core of one stamp, in channel `c`, to the histogram `expected`, for a flat background."""
    step = SAMPLE_STEP * r50 / scale
    reach, area = int(core / step), seconds * (step * scale) ** 2
    below = np.empty(2 * reach + 2)
    for j in range(-reach - 1, reach + 1):
        left, corner = 0.0, 0.0
        for i in range(-reach - 1, reach + 1):
            here = math.sqrt(psf_at(stamps, stamp, c, (i + 0.5) * step, (j + 0.5) * step) + 1e-12) / scale
            under, below[i + reach + 1] = below[i + reach + 1], here
            if min(i, j) >= -reach and i * i + j * j <= reach * reach:
                psf = (here**2 + left**2 + under**2 + corner**2) / 4
                z = contrast_step(psf / density)
                expected[z, DIFFUSE] += density * area
                expected[z, SIGNAL] += psf * area
                expected[z, SLOPE] += ((here - corner) ** 2 + (left - under) ** 2) * seconds
            left, corner = here, under


@jit
def _tune(views: Views, lib_x: FloatArray, lib_y: FloatArray, values: FloatArray) -> None:
    """Fill a row of `values` for each tile with the fields of `SkyTiles`, from `flux` on."""
    for tile in range(len(lib_x)):
        histogram, (r50, area, background, _, _) = tile_tally(views, lib_x[tile], lib_y[tile])
        if not r50 < np.inf:
            continue
        for t in range(SPECTRA):
            values[tile, t] = tuned_flux(histogram.sums[t])
        # The Fisher information on the position of a source at the threshold, over that source's σ².
        flux, sums, information, square = values[tile, 0], histogram.sums[0], 0.0, 0.0
        for z in range(CONTRASTS):
            if sums[z, SIGNAL] > 0:
                own, others = flux * sums[z, SIGNAL], sums[z, DIFFUSE]
                information += flux * sums[z, SLOPE] * own / (own + others)
                values[tile, SPECTRA + 4] += own
                square += 2 * ((own + others) * math.log1p(own / others) - own)
        values[tile, SPECTRA], values[tile, SPECTRA + 1] = r50, area
        values[tile, SPECTRA + 2], values[tile, SPECTRA + 3] = (
            information / (2 * math.pi * square),
            background,
        )
