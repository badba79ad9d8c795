"""The peaks of the filtered field, kept up to date as the background changes."""

from __future__ import annotations

import logging

import numpy as np

from xsifter._types import FloatArray
from xsifter.background.model import Maps
from xsifter.field.layout import Field
from xsifter.filtering.screen import Peaks, Tiles, screen

__all__ = ["Candidates"]

log = logging.getLogger(__name__)

SCREEN_MARGIN = 0.6  # σ below the cut at which the raw quadrature sum makes a candidate
STALE_BACKGROUND = 0.12  # a tile is filtered again when its background has changed by this much
ROUGH_DISCOUNT = (
    5.0  # rough background may be a source's own light, so it is lowered by exp(-this * roughness)
)


class Candidates:
    """Filters each tile once, and again only when its background has changed."""

    def __init__(self, field: Field, threads: int | None) -> None:
        self.field, self.threads = field, threads
        self.floor = np.inf
        self.background: FloatArray = np.zeros(0)
        self.peaks = Peaks(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, np.int64))

    def for_sigma(self, maps: Maps, sigma: float) -> Peaks:
        """Return the peaks that could be sources of this significance, highest first."""
        tiles = Tiles.of(
            self.field, maps._replace(diffuse=maps.diffuse * np.exp(-ROUGH_DISCOUNT * maps.roughness))
        )
        if sigma - SCREEN_MARGIN < self.floor:
            self.floor, self.background = sigma - SCREEN_MARGIN, tiles.background.copy()
            stale = np.ones(len(tiles.p), bool)
        else:
            # In Poisson noise a fractional change matters by the root of the counts under the PSF.
            weight = np.sqrt(1 + tiles.background * tiles.psf_area[:, None] / 4)
            change = np.abs(np.log(tiles.background / self.background)) * weight
            stale = change @ self.field.spectrum > STALE_BACKGROUND
            self.background[stale] = tiles.background[stale]
        log.debug("filtering %d of %d tiles", stale.sum(), len(stale))
        fresh = screen(self.field, tiles, self.floor, only=stale, threads=self.threads)
        columns = [
            np.r_[old[~stale[self.peaks.tile]], new] for old, new in zip(self.peaks, fresh, strict=True)
        ]
        order = np.argsort(-columns[2], kind="stable")
        self.peaks = Peaks._make(column[order] for column in columns)
        return self.peaks
