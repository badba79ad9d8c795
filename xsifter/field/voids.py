"""Areas of the chips that a file leaves out: all around a cut-out, or inside an excluded region."""

import numpy as np

from xsifter._types import BoolArray, FloatArray
from xsifter.field.exposure import Exposure
from xsifter.field.pyramid import block_sum

__all__ = ["find_voids"]

VOID_COUNTS = 30.0  # events missing from a disc: no chance, even at half the chip's usual density
BLOCK_COUNTS = 8  # events that a typical block must hold before its density is believed


def find_voids(counts: FloatArray, exposure: Exposure) -> BoolArray | None:
    """Return the cells that lie in a disc too empty for chance, or None if there are none.

    The events decide, not the header, because most tools that cut a file do not record the cut.
    """
    densities = [_usual_density(counts[part.box], part.seconds / part.live_time) for part in exposure.chips]
    known = [density for density in densities if density > 0]
    if not known:
        return None
    radii = [np.sqrt(VOID_COUNTS / (np.pi * (density or min(known)))) for density in densities]
    if not any(
        _has_empty_block(counts[part.box], part.seconds / part.live_time, radius)
        for part, radius in zip(exposure.chips, radii, strict=True)
    ):
        return None

    from scipy.ndimage import distance_transform_edt

    void = np.zeros(counts.shape, bool)
    to_event = distance_transform_edt(counts == 0)
    for part, radius in zip(exposure.chips, radii, strict=True):
        own = exposure.ccd[part.box] == part.chip.ccd
        centres = own & (to_event[part.box] > max(radius, 1.5))
        if centres.any():
            void[part.box] |= own & (distance_transform_edt(~centres) <= max(radius, 1.5))
    return void


def _usual_density(counts: FloatArray, coverage: FloatArray) -> float:
    """Return the median events per cell over the blocks that have any; 0 if they are too few to tell."""
    counts, area = block_sum(np.where(coverage > 0, counts, 0), 2), block_sum(coverage, 2)
    while counts.size > 4:
        counts, area = block_sum(counts, 2), block_sum(area, 2)
        used = (counts > 0) & (area > 0.25 * area.max())
        if used.any() and np.median(counts[used]) >= BLOCK_COUNTS:
            return float(np.median(counts[used] / area[used]))
    return 0.0


def _has_empty_block(counts: FloatArray, coverage: FloatArray, radius: float) -> bool:
    """Return whether a square as large as the disc is exposed and yet has no event."""
    size = max(int(np.ceil(radius * np.sqrt(np.pi) / 2)), 2)
    blocks = block_sum(np.stack([counts, coverage]), size)
    events, area = blocks[:, 1:, 1:] + blocks[:, :-1, 1:] + blocks[:, 1:, :-1] + blocks[:, :-1, :-1]
    return bool(np.any((events == 0) & (area > 0.8 * np.pi * radius**2)))
