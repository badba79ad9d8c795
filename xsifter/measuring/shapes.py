"""The size and shape of the PSF at a source."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._types import FloatArray, IntArray
from xsifter.field.layout import Field

__all__ = ["PsfShapes", "psf_shapes"]


class PsfShapes(NamedTuple):
    """For a typical spectrum, in working pixels."""

    width: FloatArray
    """Standard deviation of the round Gaussian that fits best."""
    moments: FloatArray
    """Rows of the second moments pp, qq and pq of the core."""


def psf_shapes(field: Field, stamp: IntArray) -> PsfShapes:
    """Measure some of a field's stamps."""
    stamps = field.stamps
    image = np.einsum("c,ncji->nji", field.spectrum.astype(np.float32), stamps.psf[stamp]).reshape(
        len(stamp), stamps.psf[0, 0].size
    )
    half = stamps.psf.shape[-1] // 2
    y, x = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1).astype(np.float32)
    widths = np.geomspace(0.4, half / 1.5, 100, dtype=np.float32)
    gaussians = np.exp(np.maximum(-(x**2 + y**2)[:, None] / (2 * widths**2), -30))
    width = widths[np.argmax(image @ (gaussians / np.linalg.norm(gaussians, axis=0)), axis=1)]
    scale = stamps.scale[stamp]
    core = image * (np.hypot(x, y) <= (1.2 * stamps.r90[stamp] / scale)[:, None])
    moments = core @ np.column_stack([x * x, y * y, x * y]) / core.sum(axis=1, keepdims=True)
    return PsfShapes(width * scale, moments * scale[:, None] ** 2)
