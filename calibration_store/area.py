"""The effective area, as a product of small factors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calibration_store import schema
from calibration_store.errors import StoreError

__all__ = ["Area", "AreaModel"]

Floats = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class AreaModel:
    """Some of a store's small arrays, such as `schema.AREA`, and the attributes that give their source."""

    arrays: dict[str, NDArray[Any]]
    attrs: dict[str, Any]

    def __or__(self, other: "AreaModel") -> "AreaModel":
        return AreaModel(self.arrays | other.arrays, self.attrs | other.attrs)

    def for_ccds(self, ccds: Sequence[int], wanted: Sequence[int]) -> "AreaModel":
        """Return the part for a store's CCDs, `wanted`, of a model for `ccds`."""
        rows, arrays = [ccds.index(ccd) for ccd in wanted], dict(self.arrays)
        for name, values in arrays.items():
            if "ccd" in (dims := schema.ALL[name].dims):
                arrays[name] = np.take(values, rows, dims.index("ccd"))
        return AreaModel(arrays, self.attrs)

    def for_sectors(self, ccds: Sequence[int], wanted: Sequence[int], chip_xy: Floats) -> "AreaModel":
        """Return the area as a store holds it. `chip_xy` is what its `Store.chip_positions` returns."""
        own = {"chip_x": chip_xy[0], "chip_y": chip_xy[1], "layer": range(len(self.arrays["depth_error"]))}
        arrays = self.for_ccds(ccds, wanted).arrays | own
        return AreaModel({name: schema.typed(name, arrays[name]) for name in schema.AREA}, self.attrs)


@dataclass(frozen=True)
class Area:
    """The factors of a store, as in `schema.AREA`, and their product.

    ``area = mirror_area × vignetting × efficiency × exp(−Σ opacity × (depth + gradient × pattern))``,
    summed over the layers of contamination. Tables are interpolated linearly. Past the last date
    they continue along their last slope; past the other ends they stay constant.
    """

    ccd: tuple[int, ...]
    filter: tuple[str, ...]
    energy: Floats
    angle: Floats
    date: Floats
    pattern_y: Floats
    pattern_x: Floats
    mirror_area: Floats
    vignetting: Floats
    efficiency: Floats
    opacity: Floats
    depth: Floats
    gradient: Floats
    pattern: Floats
    depth_error: Floats
    area_error: Floats

    def at(
        self,
        ccd: ArrayLike,
        chip_x: ArrayLike,
        chip_y: ArrayLike,
        off_axis: ArrayLike,
        *,
        energy: ArrayLike,
        date: ArrayLike,
        filter: str | None = None,
    ) -> Floats:
        """Return cm² at chip pixels, `off_axis` in arcmin; 0 outside the energies. Arguments broadcast."""
        energy = np.asarray(energy, float)
        if not (np.isfinite(energy).all() and np.isfinite(date).all()):
            raise StoreError("the energy, in keV, and the date, a decimal year, must be finite")
        row, at_energy, angle = self._rows(ccd), between(self.energy, energy), between(self.angle, off_axis)
        depths = self.depths(row, chip_x, chip_y, date)
        tau = sum(interpolate(self.opacity[:, n], row, at_energy) * depth for n, depth in enumerate(depths))
        area = (
            np.interp(energy, self.energy, self.mirror_area, left=0, right=0)
            * interpolate(self.vignetting[None], 0, angle, at_energy)
            * interpolate(self.efficiency[self._filter(filter)], row, at_energy)
        )
        return area * np.exp(-tau)

    def curves(
        self,
        ccd: ArrayLike,
        chip_x: ArrayLike,
        chip_y: ArrayLike,
        off_axis: ArrayLike,
        *,
        date: float,
        filter: str | None = None,
    ) -> Floats:
        """Return what `at` gives at each of `energy`, along a new last axis, several times as fast."""
        row = self._rows(ccd)
        below, share = between(self.angle, off_axis)
        vignetting = self.vignetting[below] + share[..., None] * np.diff(self.vignetting, axis=0)[below]
        depths = self.depths(row, chip_x, chip_y, date)
        tau = sum(self.opacity[row, n] * depth[..., None] for n, depth in enumerate(depths))
        return self.mirror_area * vignetting * self.efficiency[self._filter(filter), row] * np.exp(-tau)

    def error(self, date: float) -> Floats:
        """Return the area's fractional error, as one standard deviation, at each of `energy`."""
        depth = interpolate(self.depth_error, np.arange(len(self.depth_error)), self._between_dates(date))
        return np.hypot(self.area_error, depth @ self.opacity.mean(axis=0))

    def binned(self, edges: Floats) -> "Area":
        """Return the factors averaged in bins of energy, each of which must hold a point of `energy`."""
        first = np.searchsorted(self.energy, edges)
        tables = ("mirror_area", "vignetting", "efficiency", "opacity", "area_error")
        means: dict[str, Any] = {
            name: np.add.reduceat(getattr(self, name)[..., : first[-1]], first[:-1], axis=-1) / np.diff(first)
            for name in tables
        }
        return replace(self, energy=(edges[1:] + edges[:-1]) / 2, **means)

    def depths(self, row: NDArray[Any], x: ArrayLike, y: ArrayLike, date: ArrayLike) -> list[Floats]:
        """Return the depth of each layer of contamination at chip pixels (x, y) of the CCDs in `row`."""
        when, place = self._between_dates(date), (between(self.pattern_y, y), between(self.pattern_x, x))
        return [
            np.maximum(
                interpolate(self.depth[:, n], row, when)
                + interpolate(self.gradient[:, n], row, when) * interpolate(self.pattern[:, n], row, *place),
                0,
            )
            for n in range(self.depth.shape[1])
        ]

    def _between_dates(self, date: ArrayLike) -> tuple[NDArray[np.intp], Floats]:
        """Return `between` for the dates. After the last, the fraction passes 1 and so extrapolates."""
        below, share = between(self.date, date)
        return below, share + np.maximum(np.subtract(date, self.date[-1]), 0) / np.diff(self.date[-2:])[0]

    def _rows(self, ccd: ArrayLike) -> NDArray[np.intp]:
        """Return the index of each CCD number along the factors' `ccd` axis."""
        matches = np.asarray(ccd)[..., None] == np.array(self.ccd)
        if not matches.any(axis=-1).all():
            raise StoreError(f"the store has an effective area only for CCD {', '.join(map(str, self.ccd))}")
        return matches.argmax(axis=-1)

    def _filter(self, name: str | None) -> int:
        if len(self.filter) == 1 and name is None:
            return 0
        if name not in self.filter:
            raise StoreError(f"give one of the store's filters, {', '.join(self.filter)}; not {name}")
        return self.filter.index(name)


def between(grid: Floats, values: ArrayLike) -> tuple[NDArray[np.intp], Floats]:
    """Return the grid point below each value, and the fraction of the step to the next."""
    place = np.interp(np.asarray(values, float), grid, np.arange(len(grid)))
    below = np.minimum(np.asarray(place, np.intp), len(grid) - 2)
    return below, np.asarray(place - below)


def interpolate(table: Floats, row: Any, *places: tuple[NDArray[np.intp], Floats]) -> Floats:
    """Return ``table[row]``, interpolated along each of its axes."""
    total: Any = 0.0
    for corner in np.ndindex((2,) * len(places)):
        value = table[(row, *(below + step for (below, _), step in zip(places, corner, strict=True)))]
        for (_, share), step in zip(places, corner, strict=True):
            value = value * (share if step else 1 - share)
        total = total + value
    return total
