"""Changing the resolution of maps. Each function acts on the last two axes."""

import numpy as np

from xsifter._plumbing.arrays import FloatArray

WINDOW_AREA = (256 / 70) ** 2
"""The effective area of `smooth`: the mean of this many pixels has the same noise."""


def block_sum(image: FloatArray, size: int) -> FloatArray:
    """Return the sums over blocks of `size` × `size` pixels. The last row and column may be incomplete."""
    rows = image[..., ::size, :].copy()
    for offset in range(1, size):
        part = image[..., offset::size, :]
        rows[..., : part.shape[-2], :] += part
    blocks = rows[..., ::size].copy()
    for offset in range(1, size):
        part = rows[..., offset::size]
        blocks[..., : part.shape[-1]] += part
    return blocks


def smooth(image: FloatArray) -> FloatArray:
    """Convolve with a binomial kernel whose standard deviation is one pixel, taking zeros outside the map."""
    wide = np.pad(image, [(0, 0)] * (image.ndim - 2) + [(2, 2), (2, 2)])
    for _ in range(4):
        wide = wide[..., 1:, :] + wide[..., :-1, :]
        wide = wide[..., 1:] + wide[..., :-1]
    wide /= 256
    return wide


def enlarge(image: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    """Interpolate linearly onto pixels of half the size, and crop to `shape`."""
    wide = np.pad(image, [(0, 0)] * (image.ndim - 2) + [(1, 1), (1, 1)], mode="edge")
    near, far = 0.75 * wide[..., 1:-1], 0.25 * wide
    wide = np.empty((*wide.shape[:-1], 2 * image.shape[-1]), image.dtype)
    np.add(near, far[..., :-2], out=wide[..., ::2])
    np.add(near, far[..., 2:], out=wide[..., 1::2])
    near, far = 0.75 * wide[..., 1:-1, :], 0.25 * wide
    full = np.empty((*image.shape[:-2], 2 * image.shape[-2], wide.shape[-1]), image.dtype)
    np.add(near, far[..., :-2, :], out=full[..., ::2, :])
    np.add(near, far[..., 2:, :], out=full[..., 1::2, :])
    return np.ascontiguousarray(full[..., : shape[-2], : shape[-1]])
