"""Areas of the chips that a file leaves out: all around a cut-out, or inside an excluded region."""

import numpy as np

from xsifter._types import BoolArray, FloatArray
from xsifter.field.exposure import Exposure
from xsifter.field.pyramid import block_sum

__all__ = ["find_voids"]

VOID_COUNTS = 30.0  # events missing from a disc: no chance, even at half the chip's usual density
BLOCK_COUNTS = 4  # events that nine blocks in ten must hold before their density is believed
STRAY_EVENTS = 3  # lone events amid the emptiness: then it is sky with a very low background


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

    from scipy.ndimage import distance_transform_edt, label

    void = np.zeros(counts.shape, bool)
    to_event = distance_transform_edt(counts == 0)
    for part, radius in zip(exposure.chips, radii, strict=True):
        own = exposure.ccd[part.box] == part.chip.ccd
        centres = own & (to_event[part.box] > max(radius, 1.5))
        if centres.any():
            empty = own & (distance_transform_edt(~centres) <= max(radius, 1.5))
            islands = np.bincount(label(own & ~empty)[0].ravel(), counts[part.box].ravel())[1:]
            if np.count_nonzero(islands == 1) < STRAY_EVENTS:
                void[part.box] |= empty
    return void if void.any() else None


def _usual_density(counts: FloatArray, coverage: FloatArray) -> float:
    """Return the events per cell in the fainter of the blocks that have any; 0 if too few to tell.

    Fine blocks would miss a sparse background beside a bright nebula, and take it for cut out.
    """
    counts, area = block_sum(np.where(coverage > 0, counts, 0), 2), block_sum(coverage, 2)
    while counts.size > 4:
        counts, area = block_sum(counts, 2), block_sum(area, 2)
        used = (counts > 0) & (area > 0.25 * area.max())
        if used.any() and np.quantile(counts[used], 0.1) >= BLOCK_COUNTS:
            return float(np.quantile(counts[used] / area[used], 0.25))
    return 0.0


def _has_empty_block(counts: FloatArray, coverage: FloatArray, radius: float) -> bool:
    """Return whether a square as large as the disc is exposed and yet has no event."""
    size = max(int(np.ceil(radius * np.sqrt(np.pi) / 2)), 2)
    blocks = block_sum(np.stack([counts, coverage]), size)
    events, area = blocks[:, 1:, 1:] + blocks[:, :-1, 1:] + blocks[:, 1:, :-1] + blocks[:, :-1, :-1]
    return bool(np.any((events == 0) & (area > 0.8 * np.pi * radius**2)))
