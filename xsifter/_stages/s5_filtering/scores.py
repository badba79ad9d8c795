"""The matched filter's score, computed photon by photon, and its peaks.

An image is almost all zeros, so adding one kernel for each occupied pixel is far cheaper than an FFT.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s2_layout.photons import Photons, bucket_range

PAD = 8
"""Zeros after each row of a kernel and spare columns after each row of scores: rows are added
eight values at a time."""
MARGIN = 2
"""Pixels that are scored around a tile, so that a peak on the border between two tiles is not lost."""


class Peaks(NamedTuple):
    """Local maxima of a filtered field."""

    lib_x: FloatArray
    lib_y: FloatArray
    height: FloatArray
    """The approximate σ."""
    tile: IntArray

    @classmethod
    def of(cls, rows: Iterable[FloatArray]) -> "Peaks":
        """Join arrays whose rows are ``lib_x, lib_y, height, tile``, and sort the peaks from the highest."""
        found = np.concatenate([np.zeros((0, 4)), *rows])
        lib_x, lib_y, height, tile = found[np.argsort(-found[:, 2], kind="stable")].T
        return cls(lib_x, lib_y, height, tile.astype(np.int64))

    def select(self, which: BoolArray | slice) -> "Peaks":
        return Peaks._make(column[which] for column in self)


@jit
def flipped_kernel(psf: FloatArray, contrast: float, kernel: FloatArray) -> float:
    """Write ``ln(1 + contrast * psf)``, mirrored through its centre, into `kernel`; return its sum."""
    last, total = len(psf) - 1, 0.0
    for j in range(len(psf)):
        for i in range(len(psf)):
            value = math.log(np.float32(1 + contrast * psf[j, i])) if psf[j, i] > 0 else 0.0
            kernel[last - j, last - i] = value
            total += value
    return total


@jit
def score_square(
    photons: Photons,
    kernels: FloatArray,
    lib_x: float,
    lib_y: float,
    scale: float,
    side: int,
    scores: FloatArray,
) -> None:
    """Write the score S of each channel in ``side`` × ``side`` stamp pixels, from the corner given.

    `kernels` and `scores` are ``[channel, y, x]``, with at least `PAD` spare columns.
    """
    channels, size = kernels.shape[0], kernels.shape[1]
    half, span = size // 2, side + size - 1
    lib_x, lib_y = lib_x - half * scale, lib_y - half * scale
    left, right = bucket_range(lib_x, lib_x + span * scale, photons.columns)
    bottom, top = bucket_range(lib_y, lib_y + span * scale, photons.rows)
    points = photons.points

    counts = np.zeros(channels * span * span, np.float32)
    occupied, found = np.empty(len(counts), np.int32), 0
    for j in range(bottom, top):
        for k in range(photons.first[j * photons.columns + left], photons.first[j * photons.columns + right]):
            x, y = (points.lib_x[k] - lib_x) / scale, (points.lib_y[k] - lib_y) / scale
            if 0 <= x < span and 0 <= y < span:
                pixel = (points.channel[k] * span + int(y)) * span + int(x)
                if counts[pixel] == 0:
                    occupied[found] = pixel
                    found += 1
                counts[pixel] += points.weight[k]

    target = scores.reshape(scores.size)
    for k in range(len(target)):
        target[k] = 0
    for k in range(found):
        pixel = int(occupied[k])
        channel, y, x = pixel // (span * span), pixel // span % span - 2 * half, pixel % span - 2 * half
        add_kernel(scores, channel, kernels, channel, x, y, side, counts[pixel])


@jit
def add_kernel(
    scores: FloatArray,
    plane: int,
    kernels: FloatArray,
    which: int,
    left: int,
    bottom: int,
    side: int,
    count: float | np.float32,
) -> None:
    """Add `count` times ``kernels[which]`` to ``scores[plane]``, with its corner at ``(left, bottom)``.

    Only the first `side` rows and columns of the scores are valid afterwards.
    """
    target, source, size = scores.reshape(scores.size), kernels.reshape(kernels.size), kernels.shape[1]
    first = max(left, 0)
    groups = (min(left + size, side) - first + PAD - 1) // PAD
    for j in range(max(bottom, 0), min(bottom + size, side)):
        # Unsigned indices spare the compiler the check for negative ones, and let it vectorise.
        to = np.uint64((plane * scores.shape[1] + j) * scores.shape[2] + first)
        start = np.uint64((which * size + j - bottom) * kernels.shape[2] + first - left)
        for i in range(np.uint64(groups * PAD)):
            target[to + i] += count * source[start + i]


@jit
def add_peaks(
    image: FloatArray,
    side: int,
    floor: float,
    lib_x: float,
    lib_y: float,
    step: float,
    tile: int,
    peaks: FloatArray,
    found: np.int64,
) -> np.int64:
    """Write the local maxima of a tile's image that reach `floor` into `peaks`, from row `found` on.

    The image has `side` pixels of `step` working pixels on a side, with a `MARGIN` around the tile, whose
    corner is at ``(lib_x, lib_y)``. Return the new number of rows.
    """
    for j in range(1, side - 1):
        for i in range(1, side - 1):
            value = image[j, i]
            if (
                value >= floor
                and value > max(image[j - 1, i - 1], image[j - 1, i], image[j - 1, i + 1], image[j, i - 1])
                and value >= max(image[j + 1, i - 1], image[j + 1, i], image[j + 1, i + 1], image[j, i + 1])
            ):
                peaks[found, 0], peaks[found, 1] = (
                    lib_x + (i - MARGIN + 0.5) * step,
                    lib_y + (j - MARGIN + 0.5) * step,
                )
                peaks[found, 2], peaks[found, 3] = value, tile
                found += 1
    return found
