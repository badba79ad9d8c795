"""The photons of a region in one data set, and the background under it.

The model's diffuse map follows a cluster's own light, so it is not what is subtracted. Blank sky is: the
user's background region, or else a ring beyond the region's emission. Its counts are scaled by a *pattern*:
particles that are even over each kind of CCD, plus photons that follow the effective area.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._common.regions import SampledRegion
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray, select
from xsifter._stages.layout.frame import CELL
from xsifter._stages.layout.stamps import stamp_at
from xsifter._stages.measuring.cutouts import in_every_channel, totals
from xsifter._stages.modelling.background import FLAT_FIELD_ERROR
from xsifter._stages.modelling.model import Model, densities, seconds_at_each
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter.pmf.filter import excess_sigma

VIGNETTED = np.linspace(0, 1, 21)  # the trial fractions of the background that came through the mirror
BRIGHT_SKY = 2.0  # times a CCD's floor: a brighter place holds some other emission, and is not blank
LEAST_COUNTS, LEAST_POINTS = 100.0, 200  # in the first ring, to measure its brightness and its area
# A ring that is brighter by fewer errors is blank. Going farther out for less would cost more than it
# gains, since the pattern is then fitted to the rim of the field alone.
EMISSION_SIGMA = 2.0
OUTER_SHARE = 0.5  # of the blank sky: if the emission reaches farther, this outermost part is used


class RegionSample(NamedTuple):
    """The points of a `SampledRegion` in one data set, and then its photons, along the first axis."""

    place: np.ndarray
    """``lib_x + 1j * lib_y`` in the stack's frame."""
    stamp: IntArray
    area: FloatArray
    """Live time times area; 0 for a photon."""
    weight: FloatArray
    """Counts; 0 for a point."""
    bins: IntArray
    diffuse: FloatArray
    removed: FloatArray
    knots: FloatArray
    """``[channel]``: the densities of the diffuse map, of what is taken out, and of the other sources."""

    @classmethod
    def of(cls, sky: Sky, data_set: DataSetModel, only: Model, region: SampledRegion) -> RegionSample:
        """Sample a region in the sky pixels of the stack's frame. The model `only` has what is taken out."""
        model, photons = data_set.model, data_set.photons
        x, y = data_set.from_stack(*sky.frame.from_sky(region.x, region.y))
        area = seconds_at_each(model, x, y) * region.area / (sky.frame.unit * data_set.pixel) ** 2
        at = photons.points.lib_x, photons.points.lib_y
        inside = region.region.contains(*sky.frame.to_sky(*data_set.to_stack(*at)))
        none = np.zeros(len(area), int)
        return cls.at(data_set, only, np.r_[x, at[0][inside]], np.r_[y, at[1][inside]])._replace(
            area=np.r_[area, np.zeros(inside.sum())],
            weight=np.r_[none, photons.points.weight[inside]],
            bins=np.r_[none, photons.bins[inside]],
        )

    @classmethod
    def at(cls, data_set: DataSetModel, only: Model, x: FloatArray, y: FloatArray) -> RegionSample:
        """Return the model at positions in the data set's own frame. They have no area and no weight."""
        model, none = data_set.model, np.zeros(len(x))
        points = in_every_channel(x, y, len(model.flare))
        diffuse, removed, every = np.reshape(
            [*densities(only, points, -1), densities(model, points, -1)[1]], (3, len(model.flare), len(x))
        ).swapaxes(1, 2)
        (lib_x, lib_y), stamp = data_set.to_stack(x, y), stamp_at(data_set.field.stamps, x, y)
        # What is taken out may include wings that the diffuse map holds.
        knots = np.maximum(every - removed, -diffuse)
        return cls(lib_x + 1j * lib_y, stamp, none, none, none.astype(int), diffuse, removed, knots)

    @property
    def is_free(self) -> BoolArray:
        """Where no source dominates."""
        return ((self.removed + self.knots).sum(axis=1) < self.diffuse.sum(axis=1)) & (self.stamp >= 0)

    def is_dim(self, data_set: DataSetModel) -> BoolArray:
        """Return where there is no bright diffuse emission."""
        cell = data_set.field.frame.cell_of(*data_set.from_stack(self.place.real, self.place.imag))
        floor = data_set.spectra.floor[data_set.spectra.ccd[cell]]
        return self.diffuse.sum(axis=1) < BRIGHT_SKY * floor.sum(axis=1)

    def without_sources(self, data_set: DataSetModel) -> RegionSample:
        """Return where no source dominates. A photon counts by its chance not to be a source's."""
        own = np.arange(len(self.bins)), data_set.spectra.channel[self.bins]
        chance = self.diffuse[own] / ((self.diffuse + self.removed + self.knots)[own] + 1e-30)
        return select(self._replace(weight=self.weight * chance), self.is_free)

    def by_stamp(self, data_set: DataSetModel, which: BoolArray | slice = slice(None)) -> _Sums:
        """Return the sums over some of the sample."""
        stamps, _, bins = data_set.spectra.source.shape
        stamp = self.stamp[which].clip(0)
        counts = totals(stamp * bins + self.bins[which], self.weight[which], stamps * bins)
        return _Sums(totals(stamp, self.area[which], stamps), counts.reshape(stamps, bins))


class _Sums(NamedTuple):
    area: FloatArray
    """``[stamp]``."""
    counts: FloatArray
    """``[stamp, bin]``."""


class RegionBackground(NamedTuple):
    """The background under a region."""

    density: FloatArray
    """``[stamp, bin]``."""
    errors: tuple[float, float]
    """Fractional, from counting and from the pattern."""
    radius: float = 0.0
    """It was measured from this distance of the region's centre to twice that; 0 if in a given region."""


class BlankSky:
    """One data set's sky outside the regions, without its sources and its bright diffuse emission."""

    def __init__(self, data_set: DataSetModel, field: RegionSample) -> None:
        field, spectra = field.without_sources(data_set), data_set.spectra
        self.data_set, camera = data_set, data_set.field.observation.camera
        self.sample = select(field, field.is_dim(data_set))
        kinds = np.unique([camera.ccd_kind(n) for n in camera.ccds], return_inverse=True)[1]
        j, i = np.nonzero(spectra.ccd >= 0)
        cells = np.zeros((len(spectra.source), kinds.max() + 1))
        stamp = stamp_at(data_set.field.stamps, (i + 0.5) * CELL, (j + 0.5) * CELL)
        np.add.at(cells, (stamp, kinds[np.searchsorted(camera.ccds, spectra.ccd[j, i])]), 1)
        self.kind = cells.argmax(axis=1)
        """The kind of CCD that each stamp mostly serves."""

    def under(self, region: RegionSample, given: RegionSample | None) -> RegionBackground | None:
        """Return the background of a region, from the `given` one or its surroundings, or None."""
        data_set, sample, area = self.data_set, self.sample, region.by_stamp(self.data_set).area
        if given is not None and given.area.any():
            return self._scaled(given.by_stamp(data_set), self._beyond(region)[1], area)
        if not sample.area.any():
            return None
        near, far, radius = self._beyond(region)
        return self._scaled(near, far, area)._replace(radius=radius)

    def _beyond(self, region: RegionSample) -> tuple[_Sums, _Sums, float]:
        """Return the nearest sky that is free of a region's emission, all from there on, and that radius.

        Rings that double in area are followed outwards, until one is no brighter than the next two.
        """
        data_set, sample, centre = self.data_set, self.sample, region.place.mean()
        distance = np.abs(sample.place - centre)
        points = np.sort(distance[sample.area > 0])
        if not len(points):
            return sample.by_stamp(data_set), sample.by_stamp(data_set), 0.0
        least = max(LEAST_POINTS, LEAST_COUNTS * len(points) / (sample.weight.sum() + 1))
        radius = max(
            np.sqrt(2) * np.abs(region.place - centre).max(), points[int(min(least, len(points) - 1))]
        )
        inner, last = 0.0, np.quantile(points, 1 - OUTER_SHARE)
        while True:
            radius = min(radius, last)
            ring, near, far = (
                sample.by_stamp(data_set, (low <= distance) & (distance < high))
                for low, high in ((inner, radius), (radius, 2 * radius), (radius, np.inf))
            )
            if radius == last:
                return near, far, radius
            if near.area.any():
                density, errors, _ = self._scaled(near, far, ring.area)
                expected = ring.area @ density.sum(axis=1)
                error = np.sqrt(expected + np.square(errors).sum() * expected**2)
                if ring.counts.sum() - expected <= EMISSION_SIGMA * error:
                    return near, far, radius
            inner, radius = radius, radius * np.sqrt(2)

    def _scaled(self, blank: _Sums, field: _Sums, area: FloatArray) -> RegionBackground:
        """Scale `blank` sky to the `area` at each stamp, by the pattern that it and the `field` show."""
        spectra, kinds = self.data_set.spectra, self.kind.max() + 1
        exposed, counts = field.area + blank.area, field.counts + blank.counts
        response = spectra.source[:, 0] / spectra.source[:, 0].max(axis=0)
        pattern = 1 + VIGNETTED[:, None] * (response[:, None] - 1)  # [stamp, trial, bin]
        in_kind = totals(self.kind, exposed[:, None, None] * pattern, kinds)
        observed = totals(self.kind, counts, kinds)[:, None] + 0.5
        # A kind of CCD without blank sky has the level of the others.
        level = np.where(
            in_kind > 0, observed / (in_kind + 1e-30), observed.sum(axis=0) / in_kind.sum(axis=0)
        )
        pattern *= level[self.kind]
        likelihood = np.einsum("sb,stb->tb", counts, np.log(pattern)) @ (
            spectra.channel[:, None] == spectra.channel
        )
        chance = np.exp(likelihood - likelihood.max(axis=0))
        chance /= chance.sum(axis=0)

        measured, expected = blank.counts.sum(axis=0), np.tensordot(blank.area, pattern, 1)
        common = (measured.sum() + 0.5) / expected.sum(axis=1, keepdims=True)
        # A bin departs from the common ratio only as far as the bins scatter by more than their noise.
        misfit = np.sum(excess_sigma(measured, common * expected) ** 2, axis=1, keepdims=True) - len(measured)
        prior = (measured.sum() + 0.5) / misfit.clip(1e-3)
        pattern *= (measured + prior) / (expected + prior / common)
        density = np.sum(pattern * chance, axis=1)
        mean = area @ density
        spread = np.sqrt(np.sum(chance * (np.tensordot(area, pattern, 1) - mean) ** 2, axis=0))
        structure = np.hypot(
            np.linalg.norm(np.bincount(spectra.channel, spread)) / (mean.sum() + 1e-30), FLAT_FIELD_ERROR
        )
        return RegionBackground(density, ((measured.sum() + 0.5) ** -0.5, float(structure)))
