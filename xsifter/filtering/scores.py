"""The photon-driven matched filter.

An image is almost all zeros, so adding one kernel for each occupied pixel is far cheaper than an FFT.
"""

import math

import numpy as np

from xsifter._jit import jit
from xsifter._types import FloatArray
from xsifter.field.photons import Photons, bucket_range

__all__ = ["PAD", "flipped_kernel", "score_square"]

PAD = 8
"""Zeros after each row of a kernel and spare columns after each row of scores: rows are added
eight values at a time."""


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
    photons: Photons, kernels: FloatArray, p: float, q: float, scale: float, side: int, scores: FloatArray
) -> None:
    """Write the score S of each channel at ``side`` × ``side`` stamp pixels whose corner is ``(p, q)``.

    `kernels` and `scores` are ``[channel, y, x]``, and at least `PAD` wider than they need be.
    """
    channels, size = kernels.shape[0], kernels.shape[1]
    half, span = size // 2, side + size - 1
    p, q = p - half * scale, q - half * scale
    left, right = bucket_range(p, p + span * scale, photons.columns)
    bottom, top = bucket_range(q, q + span * scale, photons.rows)
    points = photons.points

    counts = np.zeros(channels * span * span, np.float32)
    occupied, found = np.empty(len(counts), np.int32), 0
    for j in range(bottom, top):
        for k in range(photons.first[j * photons.columns + left], photons.first[j * photons.columns + right]):
            x, y = (points.p[k] - p) / scale, (points.q[k] - q) / scale
            if 0 <= x < span and 0 <= y < span:
                pixel = (points.channel[k] * span + int(y)) * span + int(x)
                if counts[pixel] == 0:
                    occupied[found] = pixel
                    found += 1
                counts[pixel] += points.weight[k]

    target, source = scores.reshape(scores.size), kernels.reshape(kernels.size)
    for k in range(len(target)):
        target[k] = 0
    for k in range(found):
        pixel = occupied[k]
        channel, y, x = pixel // (span * span), pixel // span % span - 2 * half, pixel % span - 2 * half
        first, count = max(x, 0), counts[pixel]
        groups = (min(x + size, side) - first + PAD - 1) // PAD
        for j in range(max(y, 0), min(y + size, side)):
            # Unsigned indices spare the compiler the check for negative ones, and let it vectorise.
            to = np.uint64((channel * scores.shape[1] + j) * scores.shape[2] + first)
            start = np.uint64((channel * size + j - y) * kernels.shape[2] + first - x)
            for i in range(np.uint64(groups * PAD)):
                target[to + i] += count * source[start + i]
