"""The matched filter over the whole field, for all visits and energies together.

Every photon adds its own kernel ``K = ln(1 + F s / b)`` to the score, where s is the density of a source of
unit flux and b that of the background. The score minus the sum of ``b (exp(K) - 1)`` is the gain in ln L
from a source of flux F, and both terms add over visits. The best such gain over a few multiples of the
kernel is close to σ² / 2.

The peaks are only candidates, and each is then tested exactly. So the coarse pixels and the rounded kernels
here need only be good enough to miss no source.
"""

from __future__ import annotations

import math

import numpy as np

from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._plumbing.threads import chunks, thread_map
from xsifter._stages.s2_layout.frame import CELL, TILE
from xsifter._stages.s2_layout.photons import photons_within
from xsifter._stages.s2_layout.stamps import psf_at
from xsifter._stages.s4_modelling.model import cell_at
from xsifter._stages.s4_modelling.sky import Sky
from xsifter._stages.s4_modelling.source_spectra import SHARES
from xsifter._stages.s4_modelling.stack_frame import project, turn_at
from xsifter._stages.s4_modelling.views import View, Views
from xsifter._stages.s5_filtering.scores import MARGIN, PAD, Peaks, add_kernel, add_peaks
from xsifter._stages.s5_filtering.significance import SPECTRA
from xsifter._stages.s5_filtering.tiles import SIDE, SkyTiles, VisitTile, background_at, visit_tile

IMAGE_PIXEL = 2
"""Working pixels on a side of a pixel of `sigma_image`."""
PIXELS_PER_R50 = 1.5  # the filter's pixels are the largest that still give this many per r50
COARSEST = 16  # working pixels
KERNEL_REACH = 0.8  # the kernel's radius over `PsfStamps.core`
KERNEL_OCTAVES = 8  # photons whose contrast is more octaves below the highest are left out
# Multiples of the kernel that are tried, since a cell's background may differ from its tile's.
MULTIPLES = np.array([0.5, 1.0, 2.0])
# For an image of σ, which must be right far from the threshold too.
FINE_MULTIPLES = np.geomspace(0.06, 3, 12)
BATCH = 32  # tiles in one task of a thread


def joint_peaks(sky: Sky, tiles: SkyTiles, chosen: IntArray, floor: float, *, threads: int | None) -> Peaks:
    """Return the peaks, in the `chosen` tiles, whose approximate σ is above `floor`."""
    return Peaks.of(_filter(sky, tiles, chosen, MULTIPLES, floor, np.zeros((0, 0), np.float32), threads))


def sigma_image(sky: Sky, tiles: SkyTiles, *, threads: int | None) -> FloatArray:
    """Return the highest approximate σ in each pixel of the stack's frame; NaN where nothing is searched."""
    image = np.full(np.multiply(sky.frame.tiles, TILE // IMAGE_PIXEL), np.nan, np.float32)
    _filter(sky, tiles, np.arange(len(tiles.lib_x)), FINE_MULTIPLES, np.inf, image, threads)
    return image


def _filter(
    sky: Sky,
    tiles: SkyTiles,
    chosen: IntArray,
    multiples: FloatArray,
    floor: float,
    image: FloatArray,
    threads: int | None,
) -> list[FloatArray]:
    """Run `_filter_tiles` on threads, and return each batch's rows of `Peaks`."""

    def work(part: slice) -> FloatArray:
        return _filter_tiles(sky.views, tiles, chosen[part], multiples, float(floor), image)

    return thread_map(work, chunks(len(chosen), BATCH), threads)


@jit
def _step_for(r50: float) -> int:
    """Return the size of the filter's pixels for a PSF, in working pixels: a power of two."""
    step = 1
    while 2 * step * PIXELS_PER_R50 <= r50 and step < COARSEST:
        step *= 2
    return step


@jit
def _filter_tiles(
    views: Views, tiles: SkyTiles, chosen: IntArray, multiples: FloatArray, floor: float, image: FloatArray
) -> FloatArray:
    """Filter some tiles and return rows of `Peaks`. Also write σ into `image`, unless that is empty."""
    peaks = np.empty((len(chosen) * (TILE + 2 * MARGIN) ** 2 // 4, 4))
    found = np.int64(0)  # numba would compile another version of `add_peaks` for a literal 0
    for tile in chosen:
        lib_x, lib_y, step = tiles.lib_x[tile], tiles.lib_y[tile], _step_for(tiles.r50[tile])
        cell = max(step, CELL)
        side, cells = TILE // step + 2 * MARGIN, TILE // cell + 2 * MARGIN
        scores, offsets = np.zeros((SPECTRA, side, side)), np.zeros((cells, cells, SPECTRA * len(multiples)))
        searched = np.zeros((SIDE, SIDE), np.bool_)
        for view in views:
            own = visit_tile(view, lib_x, lib_y, searched)
            if own.stamp >= 0:
                _add_visit(view, own, lib_x, lib_y, tiles.flux[tile], multiples, step, scores, offsets)
        sigma = _approximate_sigma(scores, offsets, multiples, step, searched)
        found = add_peaks(sigma, side, floor, lib_x, lib_y, float(step), tile, peaks, found)
        for j in range(TILE if len(image) else 0):
            for i in range(TILE):
                y, x = (int(lib_y) + j) // IMAGE_PIXEL, (int(lib_x) + i) // IMAGE_PIXEL
                value = sigma[MARGIN + j // step, MARGIN + i // step]
                if searched[j // CELL, i // CELL] and not image[y, x] > value:
                    image[y, x] = value
    return peaks[:found]


@jit
def _approximate_sigma(
    scores: FloatArray, offsets: FloatArray, multiples: FloatArray, step: int, searched: BoolArray
) -> FloatArray:
    """Return a tile's image of σ: the root of twice the best gain in ln L over spectra and multiples."""
    side, cell = scores.shape[1], max(step, CELL)
    sigma, trials_penalty = np.zeros((side, side)), np.empty(SPECTRA)
    for t in range(SPECTRA):
        trials_penalty[t] = math.log(SHARES[0] / SHARES[t])
    for j in range(side):
        for i in range(side):
            y, x = (j - MARGIN) * step + step // 2, (i - MARGIN) * step + step // 2
            if searched[min(max(y // CELL, 0), SIDE - 1), min(max(x // CELL, 0), SIDE - 1)]:
                gain, row, column = 0.0, y // cell + MARGIN, x // cell + MARGIN
                for t in range(SPECTRA):
                    for k in range(len(multiples)):
                        offset = offsets[row, column, t * len(multiples) + k] + trials_penalty[t]
                        gain = max(gain, multiples[k] * scores[t, j, i] - offset)
                sigma[j, i] = math.sqrt(2 * gain)
    return sigma


@jit
def _add_visit(
    view: View,
    own: VisitTile,
    lib_x: float,
    lib_y: float,
    flux: FloatArray,
    multiples: FloatArray,
    finest: int,
    scores: FloatArray,
    offsets: FloatArray,
) -> None:
    """Add one visit's part to a tile's `scores`, and to the `offsets` that turn scores into gains in ln L.

    `scores` is ``[spectrum, y, x]``, in pixels of `finest` working pixels. The visit is filtered in coarser
    pixels if its PSF is wide. `offsets` is ``[y, x, spectrum and multiple]``: the sum of ``b (exp(multiple
    * K) - 1)`` for each cell.
    """
    psfs, maps, points, shapes = view.model.psfs, view.model.maps, view.photons.points, own.shapes
    x0, y0 = project(view.to_library, lib_x, lib_y)
    xx, xy, yx, yy = turn_at(view.to_library, lib_x, lib_y)
    step, scale, channels = (
        max(_step_for(psfs.r50[own.stamp]), finest),
        psfs.scale[own.stamp],
        len(own.density),
    )
    half = int(KERNEL_REACH * psfs.core[own.stamp] * scale / step + 0.5)
    size, side, bins = 2 * half + 1, TILE // step + 2 * MARGIN, len(shapes.channel)

    # The PSF in the stack's frame, mirrored: a photon adds to the places from which it could have come.
    psf = np.zeros((size, size))
    for j in range(size):
        for i in range(size):
            lib_dx, lib_dy = (half - i) * step / scale, (half - j) * step / scale
            if (half - i) ** 2 + (half - j) ** 2 <= half * (half + 1):
                psf[j, i] = (
                    psf_at(
                        psfs.model,
                        own.stamp,
                        channels // 2,
                        xx * lib_dx + xy * lib_dy,
                        yx * lib_dx + yy * lib_dy,
                    )
                    / scale**2
                )

    # One kernel for each octave of contrast serves all spectra and energies.
    octave, top, usual, signal = np.zeros((SPECTRA, bins), np.int64), -1000, 0.0, 0.0
    for t in range(SPECTRA):
        for e in range(bins):
            contrast = flux[t] * shapes.source[t, e] / (shapes.diffuse[e] * own.density[shapes.channel[e]])
            octave[t, e] = math.floor(math.log2(contrast + 1e-300) + 0.5)
            top = max(top, octave[t, e])
    for e in range(bins):
        usual, signal = usual + shapes.source[0, e] * octave[0, e], signal + shapes.source[0, e]
    top = min(
        top, math.floor(usual / signal) + KERNEL_OCTAVES // 2
    )  # A bin without background may be far above.
    for t in range(SPECTRA):
        for e in range(bins):
            octave[t, e] = min(octave[t, e], top)
    kernels, sums = (
        np.zeros((KERNEL_OCTAVES, size, size + PAD), np.float32),
        np.zeros((KERNEL_OCTAVES, len(multiples))),
    )
    for level in range(KERNEL_OCTAVES):
        _make_kernel(psf, 2.0 ** (top - level), multiples, kernels[level], sums[level])
    expected = np.zeros((channels, SPECTRA * len(multiples)))
    for t in range(SPECTRA):
        for e in range(bins):
            for k in range(len(multiples) if top - octave[t, e] < KERNEL_OCTAVES else 0):
                expected[shapes.channel[e], t * len(multiples) + k] += (
                    shapes.diffuse[e] * sums[top - octave[t, e], k] * step**2
                )

    cell = max(finest, CELL)
    for row in range(len(offsets)):
        for column in range(len(offsets)):
            lib_dx, lib_dy = (column - MARGIN + 0.5) * cell, (row - MARGIN + 0.5) * cell
            j, i = cell_at(maps.seconds, x0 + xx * lib_dx + xy * lib_dy, y0 + yx * lib_dx + yy * lib_dy)
            for c in range(channels):
                counts = background_at(maps, c, j, i) * maps.seconds[j, i]
                for k in range(expected.shape[1]):
                    offsets[row, column, k] += counts * expected[c, k]

    own_scores, photon_bins = np.zeros((SPECTRA, side, side + PAD), np.float32), view.photons.bins
    middle, reach, area = TILE / 2, (side / 2 + half) * step, xx * yy - xy * yx
    for k in photons_within(view.photons, x0 + (xx + xy) * middle, y0 + (yx + yy) * middle, 1.42 * reach):
        dx, dy = points.lib_x[k] - x0, points.lib_y[k] - y0
        left = math.floor((yy * dx - xy * dy) / (area * step)) + MARGIN - half
        bottom = math.floor((xx * dy - yx * dx) / (area * step)) + MARGIN - half
        if -size < left < side and -size < bottom < side:
            for t in range(SPECTRA):
                level = top - octave[t, photon_bins[k]]
                if level < KERNEL_OCTAVES:
                    add_kernel(
                        own_scores, t, kernels, level, left, bottom, side, np.float32(points.weight[k])
                    )
    ratio = step // finest
    for t in range(SPECTRA):
        for j in range(scores.shape[1]):
            row = (j - MARGIN) // ratio + MARGIN
            for i in range(scores.shape[1]):
                scores[t, j, i] += own_scores[t, row, (i + MARGIN * (ratio - 1)) // ratio]


@jit
def _make_kernel(
    psf: FloatArray, contrast: float, multiples: FloatArray, kernel: FloatArray, sums: FloatArray
) -> None:
    """Write ``K = ln(1 + contrast * psf)``, and the sum of ``exp(multiple * K) - 1`` for each multiple."""
    for j in range(len(psf)):
        for i in range(len(psf)):
            if psf[j, i] > 0:
                ratio = 1 + contrast * psf[j, i]
                kernel[j, i] = math.log(np.float32(ratio))
                for k in range(len(multiples)):
                    multiple = multiples[k]  # the usual multiples avoid a slow power
                    power = (
                        ratio
                        if multiple == 1
                        else ratio * ratio
                        if multiple == 2
                        else math.sqrt(ratio)
                        if multiple == 0.5
                        else ratio**multiple
                    )
                    sums[k] += power - 1
