"""The size and shape of the PSF at a source."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.s2_layout.stamps import Stamps
from xsifter._stages.s4_modelling.sky import Visit


class PsfShapes(NamedTuple):
    """For a typical spectrum, in working pixels."""

    width: FloatArray
    """Standard deviation of the round Gaussian that fits best."""
    moments: FloatArray
    """Rows of the second moments xx, yy and xy of the core."""


def psf_shapes(visit: Visit, stamp: IntArray) -> PsfShapes:
    """Return the width and second moments of some of a visit's PSF stamps, in the stack's frame."""
    field, stamps = visit.field, visit.field.stamps
    stamp, repeat = np.unique(stamp, return_inverse=True)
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
    x, y = np.linalg.solve(visit.jacobian, [x, y]).astype(np.float32)
    moments = core @ np.column_stack([x * x, y * y, x * y]) / core.sum(axis=1, keepdims=True)
    return PsfShapes((width * scale)[repeat], (moments * scale[:, None] ** 2)[repeat])


def enclosed_fractions(stamps: Stamps, stamp: IntArray, counts: FloatArray, radii: FloatArray) -> FloatArray:
    """Return ``[source, radius]``: the PSF's fraction within `radii`, with channels weighted by `counts`."""
    inside = np.einsum("nc,ncr->nr", counts / counts.sum(axis=1, keepdims=True), stamps.wings[stamp])
    inside = np.column_stack([np.zeros(len(stamp)), inside, inside[:, -1]])
    # Linear in area, so that the density is finite at the centre.
    place = np.interp(radii**2, np.r_[0, stamps.wing_radii**2], np.arange(len(stamps.wing_radii) + 1))
    low, high = (np.take_along_axis(inside, place.astype(int) + step, axis=1) for step in (0, 1))
    return low + (high - low) * (place % 1)
