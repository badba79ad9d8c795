"""The stored stamps that an observation needs, and which of them applies where."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xsifter._jit import jit
from xsifter._types import FloatArray, IntArray
from xsifter.field.exposure import Exposure
from xsifter.field.frame import CELL, TILE, LibraryFrame

if TYPE_CHECKING:
    from calibration_store import Store

__all__ = ["BLOCK", "Stamps", "enclosed", "load_stamps", "psf_at", "stamp_at"]

BLOCK = 32
"""Pixels on a side of the area in which sources share a stamp."""
CORE_RADII = 1.6  # of r90: photons further out tell next to nothing about a source
LEAST_CORE = 5  # stamp pixels
SMOOTH_BELOW = 25.0  # traced photons in a pixel; with fewer, it is noisier than its neighbours differ


class Stamps(NamedTuple):
    """Stamps ``[stamp, channel, y, x]`` and their properties. Lengths are in working pixels."""

    psf: FloatArray
    """As stored: the fraction of a source's photons in each stamp pixel."""
    model: FloatArray
    """The same with the sparsely traced outskirts smoothed, and nowhere zero."""
    scale: FloatArray
    """Size of a stamp pixel."""
    r50: FloatArray
    r90: FloatArray
    """For a typical spectrum."""
    core: IntArray
    """Radius, in stamp pixels, within which sources are fitted and tested."""
    wings: FloatArray
    """Enclosed fraction ``[stamp, channel, radius]``."""
    wing_radii: FloatArray
    cell: IntArray
    """The store's index of each stamp."""
    of_tile: IntArray
    of_block: IntArray
    """The stamp for each tile and for each block, or -1 where nothing is exposed."""


def load_stamps(
    store: Store, frame: LibraryFrame, exposure: Exposure, *, aimpoint: str, spectrum: FloatArray
) -> Stamps:
    """Look up a stamp for every exposed tile and block; `spectrum` weights the channels' radii."""
    grids = [_locate(store, frame, exposure, aimpoint, size) for size in (TILE, BLOCK)]
    cells = np.unique(np.concatenate([grid[grid >= 0] for grid in grids]))
    of_tile, of_block = (np.where(grid >= 0, np.searchsorted(cells, grid), -1) for grid in grids)
    stored = store.stamps(cells)
    psf = np.array(stored.psf, np.float32, order="C")
    model = np.empty_like(psf)
    _smooth_outskirts(psf.reshape(-1, *psf.shape[2:]), model.reshape(-1, *psf.shape[2:]))
    scale = stored.scale.astype(float) / frame.unit
    r50, r90 = stored.r50 @ spectrum / frame.unit, stored.r90 @ spectrum / frame.unit
    core = np.clip(np.ceil(CORE_RADII * r90 / scale), LEAST_CORE, psf.shape[-1] // 2 - 1).astype(np.int64)
    wings, radii = np.array(stored.wings, float, order="C"), np.array(store.wing_radii, float) / frame.unit
    return Stamps(psf, model, scale, r50, r90, core, wings, radii, cells, of_tile, of_block)


def stamp_at(stamps: Stamps, p: FloatArray, q: FloatArray) -> IntArray:
    """Return the stamp for each position, or -1."""
    rows, columns = stamps.of_block.shape
    inside = (p >= 0) & (q >= 0) & (p < columns * BLOCK) & (q < rows * BLOCK)
    j, i = (np.where(inside, value / BLOCK, 0).astype(int) for value in (q, p))
    return np.where(inside, stamps.of_block[j, i], -1)


def enclosed(stamps: Stamps, stamp: int, spectrum: FloatArray, radius: FloatArray | float) -> FloatArray:
    """Return the fraction of a point source's photons within a radius."""
    # Linear in area, so that the density is finite at the centre.
    return np.interp(
        np.square(radius), np.r_[0, stamps.wing_radii**2], np.r_[0, spectrum @ stamps.wings[stamp]]
    )


@jit
def psf_at(model: FloatArray, stamp: int, channel: int, dx: float, dy: float) -> float:
    """Interpolate a stamp at an offset from its centre, in stamp pixels; 0 beyond its border."""
    last = model.shape[3] - 1
    x, y = dx + last // 2, dy + last // 2
    if not (0 <= x < last and 0 <= y < last):
        return 0.0
    i, j = int(x), int(y)
    x, y = x - i, y - j
    below = (1 - x) * model[stamp, channel, j, i] + x * model[stamp, channel, j, i + 1]
    above = (1 - x) * model[stamp, channel, j + 1, i] + x * model[stamp, channel, j + 1, i + 1]
    return (1 - y) * below + y * above


def _locate(store: Store, frame: LibraryFrame, exposure: Exposure, aimpoint: str, size: int) -> IntArray:
    step = size // CELL
    rows, columns = (cells // step for cells in frame.cells)
    by_block = exposure.ccd.reshape(rows, step, columns, step)
    middle = by_block[:, step // 2, :, step // 2]
    ccd = np.where(middle >= 0, middle, by_block.max(axis=1).max(axis=2))
    j, i = np.nonzero(ccd >= 0)
    cells = np.full(ccd.shape, -1, np.int64)
    u, v = frame.to_focal((i + 0.5) * size, (j + 0.5) * size)
    cells[j, i] = store.locate(u, v, aimpoint=aimpoint, ccd=ccd[j, i])
    return cells


@jit
def _smooth_outskirts(psf: FloatArray, model: FloatArray) -> None:
    """Average each image over 3 × 3 pixels where few photons were traced, and 7 × 7 where fewer."""
    size = psf.shape[1]
    total = np.zeros((size + 7, size + 7))
    for n in range(psf.shape[0]):
        photon = 1.0
        for j in range(size + 6):
            row = 0.0
            for i in range(size + 6):
                if 3 <= j < size + 3 and 3 <= i < size + 3:
                    value = psf[n, j - 3, i - 3]
                    row += value
                    photon = min(photon, value if value > 0 else 1.0)
                total[j + 1, i + 1] = total[j, i + 1] + row
        for j in range(size):
            for i in range(size):
                near = (
                    total[j + 5, i + 5] - total[j + 2, i + 5] - total[j + 5, i + 2] + total[j + 2, i + 2]
                ) / 9
                far = (total[j + 7, i + 7] - total[j, i + 7] - total[j + 7, i] + total[j, i]) / 49
                value = near if far > SMOOTH_BELOW / 9 * photon else far
                value = psf[n, j, i] if near > SMOOTH_BELOW * photon else value
                model[n, j, i] = max(value, photon / 100)
