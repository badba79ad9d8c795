"""The chance of detection all over a searched field, and the area of sky that it adds up to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray, select
from xsifter._stages.filtering.significance import SINGLE_VISIT_SHARE
from xsifter._stages.fitting.point_search import MODELLED_FALSE_ALARMS, PointSearch
from xsifter._stages.layout.exposure import LEAST_COVERAGE
from xsifter._stages.layout.field import Field
from xsifter._stages.layout.frame import CELL, TILE, LibraryFrame
from xsifter._stages.layout.stamps import BLOCK, stamp_at
from xsifter._stages.modelling.sky import DataSetModel
from xsifter._stages.modelling.stack_frame import frame_corners
from xsifter._stages.sensitivity.threshold import (
    OCTAVES,
    Burst,
    BurstBackground,
    ContrastClasses,
    PsfParts,
    Threshold,
    detection_threshold,
)
from xsifter._stages.timing.steady.trials import TransientTrials

SIDE = TILE // CELL
AREA_STEP = 16  # working pixels, over which the area changes by about 1%
# The cells of a tile share a threshold if they agree to these steps in ln(background) and in its error.
BACKGROUND_STEP, ERROR_STEP = 0.1, 0.04
BURST_CELLS = 233  # the area for bursts is that of a sample of so many cells, which is good to 2%
CROSSING_TIME = 500.0  # s that the dither keeps a place off a chip, as a rule
FLUX_STEP, SHAPE_STEP = 0.02, 0.1  # of the logarithms in which thresholds are binned, to add up an area


class BurstSearch(NamedTuple):
    """The transient search of a visit."""

    trials: TransientTrials
    false_alarms: float
    background: BurstBackground = BurstBackground()
    """For each burst, or for each of the `BURST_CELLS`."""


@dataclass(frozen=True)
class FieldSensitivity:
    """What a search could have found in each cell of its tiles. The maps are flat, tile after tile.

    A source has the stated spectrum. Without an effective area it has the typical one, and no flux.
    """

    frame: LibraryFrame
    of_tile: IntArray
    """The number of each tile of the frame; -1 where nothing was searched."""
    classes: ContrastClasses
    psf_area: FloatArray
    """These two are for each tile."""
    seconds: FloatArray
    """Live time, summed over the data sets."""
    on_chip: FloatArray
    """The fraction of the live time that a cell spends on a chip, in the data set where that is highest."""
    background: FloatArray
    """Counts per square working pixel."""
    error: FloatArray
    """The background's fractional error."""
    counts_per_flux: FloatArray
    searched: BoolArray
    sigma: float
    """The cut that the sum of the data sets must pass."""
    modelled_sigma: float
    """The cut from which the transient search knows of a source."""
    good_seconds: float
    """The good time of the summed image, in the longest data set."""

    @classmethod
    def of(cls, search: PointSearch, data_sets: Sequence[DataSetModel] = ()) -> FieldSensitivity:
        """Return the sensitivity of a search. For bursts, give the `data_sets` of one visit."""
        sky, tiles = search.sky, search.tiles
        data_sets = data_sets or sky.data_sets
        maps, searched = np.zeros((5, len(tiles.lib_x), SIDE**2)), np.zeros((len(tiles.lib_x), SIDE**2), bool)
        classes = np.zeros((3, len(tiles.lib_x), tiles.flux.shape[1] + 1, OCTAVES))
        counts, psf_area = np.zeros(len(tiles.lib_x)), np.full(len(tiles.lib_x), np.inf)
        on_chip = np.zeros(searched.shape)
        for data_set in data_sets:
            own = _DataSetTiles.of(data_set, tiles.lib_x, tiles.lib_y, sky.psf_error)
            maps[:, own.tiles] += own.maps
            searched[own.tiles] |= own.searched
            on_chip[own.tiles] = np.maximum(on_chip[own.tiles], own.maps[0] / data_set.field.live_time)
            classes[:, own.tiles] += own.classes
            counts[own.tiles] += own.counts
            psf_area[own.tiles] = np.minimum(psf_area[own.tiles], own.psf_area)
        seconds, background, shared, variance, counts_per_flux = maps.reshape(5, -1)
        of_tile = np.full(sky.frame.tiles, -1)
        of_tile[tiles.lib_y.astype(int) // TILE, tiles.lib_x.astype(int) // TILE] = range(len(counts))
        # The classes are kept for a unit background, which each cell then scales to its own.
        mean = (background.reshape(searched.shape) * searched).sum(axis=1) / searched.sum(axis=1).clip(1)
        share = 1 - SINGLE_VISIT_SHARE * (len(sky.visits) > 1)
        return cls(
            sky.frame,
            of_tile,
            ContrastClasses(*classes).trimmed(counts).with_background(1 / mean.clip(1e-30)),
            psf_area,
            seconds,
            on_chip.ravel(),
            background,
            np.sqrt(shared**2 + variance) / background.clip(1e-30),
            counts_per_flux,
            searched.ravel(),
            float(-ndtri_exp(log_ndtr(-search.cut) + np.log(share))),
            min(search.cut, search.trials.sigma(MODELLED_FALSE_ALARMS)),
            max(one.field.live_time / one.field.observation.chips[0].live_fraction for one in data_sets),
        )

    def cell_at(self, lib_x: FloatArray, lib_y: FloatArray) -> IntArray:
        """Return the cell of each position in the stack's frame; -1 outside the tiles."""
        j, i = self.frame.cell_of(lib_x, lib_y)
        tile = self.of_tile[j // SIDE, i // SIDE]
        return np.where(tile >= 0, (tile * SIDE + j % SIDE) * SIDE + i % SIDE, -1)

    def limiting_counts(self, completeness: float) -> FloatArray:
        """Return the expected counts of which this fraction is found in each cell; NaN if not searched."""
        counts = np.full(len(self.searched), np.nan)
        threshold, group = self._thresholds(np.flatnonzero(self.searched))
        counts[self.searched] = threshold.counts(completeness)[group]
        return counts

    def area(self, flux: FloatArray) -> FloatArray:
        """Return the square degrees for steady sources of each flux, weighted by the chance of detection."""
        cells = self._with_fluxes
        threshold, group = self._thresholds(cells)
        return self._area(select(threshold, group), self.counts_per_flux[cells], flux)

    def burst_area(self, search: BurstSearch, duration: float, fluence: FloatArray) -> FloatArray:
        """Return the same for bursts of one duration in seconds, and of each fluence in erg/cm².

        A burst is constant while it lasts, and lies wholly within the good time.
        """
        if not len(cells := self._with_fluxes):
            return np.zeros(len(fluence))
        # Steps of the golden ratio keep the sample from falling on the same places of each tile.
        cells = cells[(np.arange(BURST_CELLS) * (5**0.5 - 1) / 2 % 1 * len(cells)).astype(int)]
        # Where the dither takes a place on and off a chip, a short burst is seen whole or not at all.
        seen = self.on_chip[cells] ** (1 / (1 + duration / CROSSING_TIME))
        counts = fluence[:, None] * (self.counts_per_flux[cells] / (self.good_seconds * seen))
        return self._threshold(cells, search, duration).chance(counts) @ seen * self.whole_area / len(cells)

    def burst_chance(
        self, search: BurstSearch, cells: IntArray, duration: FloatArray, counts: FloatArray
    ) -> FloatArray:
        """Return the chance of finding each of some bursts in searched cells, from its expected counts."""
        return self._threshold(cells, search, duration).chance(counts)

    @property
    def whole_area(self) -> float:
        """The square degrees that were searched, and that have an effective area."""
        return len(self._with_fluxes) * (CELL * self.frame.arcsec / 3600) ** 2

    @cached_property
    def _with_fluxes(self) -> IntArray:
        return np.flatnonzero(self.searched & (self.counts_per_flux > 0))

    def _threshold(
        self, cells: IntArray, search: BurstSearch | None = None, duration: FloatArray | float = 0.0
    ) -> Threshold:
        tiles = cells // SIDE**2
        classes = select(self.classes, tiles).with_background(self.background[cells].clip(1e-30))
        burst = search and Burst(
            duration,
            search.trials,
            search.false_alarms,
            self.psf_area[tiles],
            self.good_seconds,
            search.background,
        )
        sigma = self.modelled_sigma if search else self.sigma
        return detection_threshold(classes, sigma, error=self.error[cells], burst=burst)

    def _thresholds(self, cells: IntArray) -> tuple[Threshold, IntArray]:
        """Return the steady thresholds of groups of cells that are alike, and each cell's group."""
        level = np.rint(np.log(self.background[cells].clip(1e-20)) / BACKGROUND_STEP).astype(np.int64)
        key = ((cells // SIDE**2 << 12) + level << 8) + (self.error[cells] / ERROR_STEP).astype(np.int64)
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        return self._threshold(cells[first]), group

    def _area(self, threshold: Threshold, counts_per_flux: FloatArray, flux: FloatArray) -> FloatArray:
        """Return `whole_area` times the mean chance, in some cells, of a source of each flux."""
        found = np.isfinite(threshold.scale)
        mean, shape = (threshold.shape * threshold.scale / counts_per_flux)[found], threshold.shape[found]
        key = np.rint(np.log(mean) / FLUX_STEP) * 1024 + np.rint(np.log(shape) / SHAPE_STEP)
        _, first, cells = np.unique(key, return_index=True, return_counts=True)
        binned = Threshold(shape[first], (mean / shape)[first])
        return binned.chance(np.asarray(flux)[:, None]) @ cells * self.whole_area / max(len(found), 1)


class _DataSetTiles(NamedTuple):
    """What one data set adds to those `tiles` of the stack in which it can be searched."""

    tiles: IntArray
    maps: FloatArray
    """Live time, background, its error that visits share, its variance, and the counts for unit flux."""
    searched: BoolArray
    classes: ContrastClasses
    counts: FloatArray
    """Those of the source that `classes` hold."""
    psf_area: FloatArray

    @classmethod
    def of(
        cls, data_set: DataSetModel, left: FloatArray, bottom: FloatArray, psf_error: float
    ) -> _DataSetTiles:
        field, spectra, (maps, _, psfs, *_) = data_set.field, data_set.spectra, data_set.model
        x, y = data_set.to_stack(*frame_corners(field.frame))
        near = (left + TILE > x.min()) & (left < x.max()) & (bottom + TILE > y.min()) & (bottom < y.max())
        dy, dx = (np.indices((SIDE, SIDE)).reshape(2, -1) + 0.5) * CELL
        lib_x, lib_y = data_set.from_stack(left[near, None] + dx, bottom[near, None] + dy)
        j, i = field.frame.cell_of(lib_x, lib_y)
        searched = (field.exposure.coverage[j, i] >= LEAST_COVERAGE) & (maps.seconds[j, i] > 0)
        used = searched.any(axis=1)
        lib_x, lib_y, j, i, searched = lib_x[used], lib_y[used], j[used], i[used], searched[used]
        seconds, scale = maps.seconds[j, i], maps.seconds[j, i] / data_set.pixel**2
        diffuse, wings = maps.diffuse[:, j, i], maps.wings[:, j, i]
        shared = np.hypot(maps.roughness[j, i] * diffuse.sum(axis=0), psf_error * wings.sum(axis=0))
        variance = (maps.variance[:, j, i] * diffuse**2).sum(axis=0)
        rate = np.where(seconds > 0, rate_per_flux(field, lib_x, lib_y), 0)
        summed = [
            seconds,
            (diffuse + wings).sum(axis=0) * scale,
            shared * scale,
            variance * scale**2,
            rate * seconds,
        ]

        # A tile has its mean exposure and background, and the stamp and CCD of its innermost searched cell.
        middle = (
            np.arange(len(j)),
            np.where(searched, np.hypot(dx - TILE / 2, dy - TILE / 2), np.inf).argmin(axis=1),
        )
        stamp, ccd = stamp_at(field.stamps, lib_x[middle], lib_y[middle]), spectra.ccd[j[middle], i[middle]]
        weight = seconds * searched / searched.sum(axis=1, keepdims=True)
        live, channel = weight.sum(axis=1, keepdims=True), spectra.channel
        diffuse, wings = (np.einsum("ctk,tk->tc", values, weight) for values in (diffuse, wings))
        floor = np.minimum(spectra.floor[ccd] * live, diffuse)
        background = floor[:, channel] * spectra.floor_shape[ccd]
        background += (diffuse + wings - floor)[:, channel] * spectra.sky_shape
        templates = spectra.source[stamp] * live[..., None]
        source = templates[:, 0]
        if (response := field.response) is not None:
            source = response.detected(response.spectrum, field.bins.edges)[stamp] * live
        psf = select(PsfParts.of(psfs.model, psfs.scale, field.stamps.core), stamp)
        classes = ContrastClasses.of(psf, channel, background, templates, source)
        return cls(
            np.flatnonzero(near)[used],
            np.array(summed),
            searched,
            classes,
            source.sum(axis=1),
            psf.noise_area * data_set.pixel**2,
        )


def rate_per_flux(field: Field, lib_x: FloatArray, lib_y: FloatArray) -> FloatArray:
    """Return the count rate of the stated spectrum at 1 erg/s/cm², computed once for each `AREA_STEP` box.

    It is NaN without a response, and where nothing is exposed.
    """
    rates, exposed = np.full(lib_x.shape, np.nan), stamp_at(field.stamps, lib_x, lib_y) >= 0
    if field.response is not None and exposed.any():
        columns = field.stamps.of_block.shape[1] * BLOCK // AREA_STEP
        j, i = ((values[exposed] / AREA_STEP).astype(np.int64) for values in (lib_y, lib_x))
        used = np.bincount(box := j * columns + i) > 0
        j, i = np.divmod(np.flatnonzero(used), columns)
        response = field.response.at(*field.frame.to_focal((i + 0.5) * AREA_STEP, (j + 0.5) * AREA_STEP))
        found = response.detected(response.spectrum, field.edges[[0, -1]])[:, 0]
        rates[exposed] = np.where(found > 0, found, np.nan)[np.cumsum(used)[box] - 1]
    return rates
