"""The first pass over a visit, with the paper's matched filter in each energy channel.

The score S of each channel is turned into σ by the stored curves, and the channels are added in quadrature.
This needs no spectrum of the background, which can be measured only once the sources are known. The peaks
are candidates: each is later tested exactly against its own local background.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._plumbing.threads import chunks, thread_map
from xsifter._stages.s2_layout.exposure import LEAST_COVERAGE
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s2_layout.frame import CELL, TILE
from xsifter._stages.s2_layout.photons import Photons
from xsifter._stages.s2_layout.pyramid import block_sum
from xsifter._stages.s4_modelling.model import Maps, cell_at
from xsifter._stages.s5_filtering.scores import MARGIN, PAD, Peaks, add_peaks, flipped_kernel, score_square

BATCH = 32  # tiles in one task of a thread


class Tiles(NamedTuple):
    """The filter's tuning and null distribution for each exposed tile. Lengths are in working pixels."""

    lib_x: FloatArray
    lib_y: FloatArray
    """The tile's corner."""
    stamp: IntArray
    scale: FloatArray
    psf_area: FloatArray
    background: FloatArray
    """``[tile, channel]``: the counts per pixel that the kernel and the curve are for."""
    flux: FloatArray
    """``[tile, channel]``: the source counts that the kernel is tuned to, F_th in the paper."""
    curves: FloatArray
    """``[tile, channel, level]``: S at each of the `levels` of σ."""
    levels: FloatArray
    expected: FloatArray
    """``[channel, y, x]``: the counts per pixel in each cell, which differ within a tile."""
    searched: BoolArray
    """A map of the cells that have enough exposure to be searched."""

    @classmethod
    def of(cls, field: Field, maps: Maps) -> Tiles:
        """Look up the kernels and curves for a background."""
        store, stamps, step = field.store, field.stamps, TILE // CELL
        expected = (maps.diffuse + maps.wings) * maps.seconds
        searched = field.exposure.coverage >= LEAST_COVERAGE
        j, i = np.nonzero(block_sum(searched.astype(np.float32), step) > 0)
        stamp = stamps.of_tile[j, i]
        mean = (block_sum(expected, step)[:, j, i] / block_sum(field.exposure.coverage, step)[j, i]).T
        # Outside the store's range of backgrounds, take the nearest curve. `_combine` rescales the score to
        # it.
        area = field.frame.unit**2
        looked_up = np.clip(mean.astype(float) / area, store.backgrounds[0], store.backgrounds[-1])
        where = stamps.cell[stamp, None], np.arange(len(expected)), looked_up
        return cls(
            lib_x=i * float(TILE),
            lib_y=j * float(TILE),
            stamp=stamp,
            scale=stamps.scale[stamp],
            psf_area=4 * np.pi * stamps.r50[stamp] ** 2,
            background=np.array(looked_up * area, order="C"),
            flux=np.array(store.thresholds(*where)[1], float, order="C"),
            curves=np.array(store.curve(*where), float, order="C"),
            levels=np.array(store.sigma_levels, float),
            expected=expected,
            searched=searched,
        )


def screen(field: Field, tiles: Tiles, floor: float, *, threads: int | None) -> Peaks:
    """Return the peaks above `floor` in the quadrature sum of the channels' σ."""
    photons, every = field.photons, np.arange(len(tiles.lib_x))

    def work(part: slice) -> FloatArray:
        return _filter_tiles(photons, field.stamps.psf, tiles, every[part], float(floor))

    return Peaks.of(thread_map(work, chunks(len(every), BATCH), threads))


@jit
def _filter_tiles(
    photons: Photons, psf: FloatArray, tiles: Tiles, chosen: IntArray, floor: float
) -> FloatArray:
    """Filter the `chosen` tiles, and return rows of `Peaks`."""
    channels, size, most = psf.shape[1], psf.shape[2], TILE + 2 * MARGIN
    kernels, sums = np.zeros((channels, size, size + PAD), np.float32), np.zeros(channels)
    scores, total = np.zeros((channels, most, most + PAD), np.float32), np.zeros((most, most))
    peaks = np.empty((len(chosen) * most * most // 4, 4))
    found = np.int64(0)  # numba would compile another version of `add_peaks` for a literal 0
    for tile in chosen:
        scale = tiles.scale[tile]
        side, lib_x, lib_y = (
            int(TILE / scale) + 2 * MARGIN,
            tiles.lib_x[tile] - MARGIN * scale,
            tiles.lib_y[tile] - MARGIN * scale,
        )
        for c in range(channels):
            contrast = tiles.flux[tile, c] / (tiles.background[tile, c] * scale**2)
            sums[c] = flipped_kernel(psf[tiles.stamp[tile], c], contrast, kernels[c]) * scale**2
        score_square(photons, kernels, lib_x, lib_y, scale, side, scores)
        _combine(tiles, tile, scores, sums, side, floor, total)
        found = add_peaks(total, side, floor, tiles.lib_x[tile], tiles.lib_y[tile], scale, tile, peaks, found)
    return peaks[:found]


@jit
def _combine(
    tiles: Tiles, tile: int, scores: FloatArray, sums: FloatArray, side: int, floor: float, total: FloatArray
) -> None:
    """Write into `total` the quadrature sum of the channels' σ, or 0 where it cannot reach `floor`.

    `sums` holds the sum of each channel's kernel, times the area of its pixels.
    """
    channels, scale, levels, curves = len(sums), tiles.scale[tile], tiles.levels, tiles.curves[tile]
    lowest = 0
    while lowest + 1 < len(levels) and levels[lowest + 1] <= floor / math.sqrt(channels):
        lowest += 1
    stretch, shift, least = np.empty(channels), np.empty(channels), np.empty(channels)
    step = max(int(CELL / scale), 1)
    for bottom in range(MARGIN % step - step, side, step):
        for left in range(MARGIN % step - step, side, step):
            lib_x = tiles.lib_x[tile] + (left - MARGIN + step / 2) * scale
            lib_y = tiles.lib_y[tile] + (bottom - MARGIN + step / 2) * scale
            row, column = cell_at(tiles.expected[0], lib_x, lib_y)
            for c in range(channels):
                # Rescale S from this cell's background to the curve's. The mean is shifted exactly. The
                # spread scales as a power of the background: 1/2 for many counts, about 1/6 for few.
                local, tabulated = max(tiles.expected[c, row, column], 1e-30), tiles.background[tile, c]
                stretch[c] = 1.0
                if abs(local / tabulated - 1) > 0.03:
                    counts = local * tiles.psf_area[tile]
                    stretch[c] = min((tabulated / local) ** (0.5 - 1 / (3 + 3 * counts)), 4.0)
                shift[c] = (tabulated - local * stretch[c]) * sums[c]
                least[c] = max((curves[c, lowest] - shift[c]) / stretch[c], 1e-30)
            for j in range(max(bottom, 0), min(bottom + step, side)):
                for i in range(max(left, 0), min(left + step, side)):
                    square, promising = 0.0, False
                    for c in range(channels):
                        promising |= scores[c, j, i] >= least[c]
                    if promising and tiles.searched[row, column]:
                        for c in range(channels):
                            if scores[c, j, i] > 0:
                                square += (
                                    _sigma(curves, c, levels, scores[c, j, i] * stretch[c] + shift[c]) ** 2
                                )
                    total[j, i] = math.sqrt(square)


@jit
def _sigma(curves: FloatArray, channel: int, levels: FloatArray, score: float) -> float:
    """Interpolate σ on a channel's stored curve of scores.

    Beyond the curve's end, σ² is taken to be proportional to the score. That is only used to rank peaks.
    """
    last = len(levels) - 1
    if score < curves[channel, 0]:
        return 0.0
    if score >= curves[channel, last]:
        return levels[last] * math.sqrt(score / curves[channel, last])
    low, high = 0, last
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if curves[channel, middle] <= score else (low, middle)
    part = (score - curves[channel, low]) / (curves[channel, high] - curves[channel, low])
    return max(levels[low] + part * (levels[high] - levels[low]), 0.0)
