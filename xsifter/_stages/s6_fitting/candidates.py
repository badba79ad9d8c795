"""Candidate point sources: the peaks of the matched filter of all visits and energies."""

from __future__ import annotations

import logging

import numpy as np

from xsifter._plumbing.arrays import BoolArray, FloatArray
from xsifter._stages.s4_modelling.sky import Sky
from xsifter._stages.s5_filtering.joint_filter import joint_peaks
from xsifter._stages.s5_filtering.scores import Peaks
from xsifter._stages.s5_filtering.tiles import SkyTiles

log = logging.getLogger(__name__)

CANDIDATE_MARGIN = 0.75  # a peak this many σ below the threshold is still a candidate
STALE_BACKGROUND = 0.15  # the change of a tile's background at which the tile is filtered again


class Candidates:
    """The filter's peaks. A tile is filtered again only if its background changed or the threshold fell."""

    def __init__(self, threads: int | None) -> None:
        self.threads, self.floor = threads, np.inf
        self.background: FloatArray = np.zeros(0)
        self.peaks = Peaks.of([])

    def for_sigma(self, sky: Sky, tiles: SkyTiles, sigma: float) -> tuple[Peaks, BoolArray]:
        """Return the peaks that could be sources of this significance, highest first, and which are new."""
        if sigma - CANDIDATE_MARGIN < self.floor:
            self.floor, self.background = sigma - CANDIDATE_MARGIN, tiles.background.copy()
            stale = np.ones(len(tiles.lib_x), bool)
        else:
            # A fractional change of the background shifts a significance by that fraction times the square
            # root of the counts under the PSF.
            stale = (
                np.abs(np.log(tiles.background / self.background)) * np.sqrt(1 + tiles.background)
                > STALE_BACKGROUND
            )
            self.background[stale] = tiles.background[stale]
        log.debug("filtering %d of %d tiles", stale.sum(), len(stale))
        fresh = joint_peaks(sky, tiles, np.flatnonzero(stale), self.floor, threads=self.threads)
        self.peaks = Peaks.of(
            np.column_stack(part) for part in (self.peaks.select(~stale[self.peaks.tile]), fresh)
        )
        return self.peaks, stale[self.peaks.tile]
