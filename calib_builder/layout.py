"""Where in the focal plane the sectors of a store lie."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.reading.observation import Observation


@dataclass(frozen=True)
class Row:
    """One row of a CCD's sectors: the unit of work, which is saved as soon as it is done."""

    aimpoint: str
    ccd: int
    first_sector: int
    u: tuple[float, ...]
    v: tuple[float, ...]
    detector_offset: tuple[float, float, float]


@dataclass(frozen=True)
class Layout:
    """The sectors' focal-plane positions.

    Attributes
    ----------
    u, v
        (aimpoint, ccd, row, column): sky pixels from the optical axis.
    sector_size
        The longer side of a sector, in sky pixels.
    detector_offset
        The detector's displacement from its nominal place, in the PSF source's own terms.
    """

    aimpoints: tuple[str, ...]
    ccds: tuple[int, ...]
    u: FloatArray
    v: FloatArray
    sector_size: float
    detector_offset: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def rows(self, block: tuple[int, int]) -> Iterator[Row]:
        """Yield the rows of the CCD with these indices along ``aimpoints`` and ``ccds``."""
        for number, (u, v) in enumerate(zip(self.u[block].tolist(), self.v[block].tolist(), strict=True)):
            labels = self.aimpoints[block[0]], self.ccds[block[1]]
            yield Row(*labels, number * len(u), tuple(u), tuple(v), self.detector_offset)

    @property
    def blocks(self) -> list[tuple[int, int]]:
        """The indices of each aimpoint and CCD."""
        return [(aimpoint, ccd) for aimpoint in range(len(self.aimpoints)) for ccd in range(len(self.ccds))]


def sector_centres(low: float, high: float, sectors: int) -> FloatArray:
    """Return the centres of equal parts of an interval."""
    return low + (high - low) * (np.arange(sectors) + 0.5) / sectors


def observed_layout(observation: Observation, sectors: int, ccds: tuple[int, ...]) -> Layout:
    """Return sectors over the part of each CCD that an observation read out, where it really stood."""
    chips = {chip.ccd: chip for chip in observation.chips}
    positions, size = [], 0.0
    for chip in (chips[ccd] for ccd in ccds):
        live = chip.live if chip.live.any() else ~chip.live
        (x0, x1), (y0, y1) = (np.flatnonzero(live.any(axis))[[0, -1]] + (0.5, 1.5) for axis in (0, 1))
        x, y = np.meshgrid(sector_centres(x0, x1, sectors), sector_centres(y0, y1, sectors))
        positions.append(np.tensordot(chip.to_focal, [x, y, np.ones_like(x)], 1))
        size = max(size, max(x1 - x0, y1 - y0) / sectors * float(np.hypot(*chip.to_focal[:, 0])))
    u, v = np.swapaxes(positions, 0, 1)[:, None]
    return Layout((observation.aimpoint,), ccds, u, v, size)
