"""The search for extended sources.

The point search lets its background follow diffuse emission, so this one starts again from a
background that is stiff on the scale of each template. A candidate must be significant against
that, and must fit its photons better than the point sources that they were taken for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter

from xsifter._types import BoolArray, FloatArray
from xsifter.background.diffuse import OCTAVES, estimate_diffuse
from xsifter.background.model import Model, Sources
from xsifter.background.update import background_counts, star_maps, with_room
from xsifter.background.wings import far_wings
from xsifter.field.frame import CELL
from xsifter.field.layout import Field
from xsifter.field.pyramid import WINDOW_AREA, block_sum, smooth
from xsifter.field.stamps import stamp_at
from xsifter.filtering.significance import Significance, significance
from xsifter.pmf.poisson import excess_sigma
from xsifter.searching.blobs import WIDE_POINT, Blob, Territory, clumps, wide_points
from xsifter.searching.bright import is_piled_up
from xsifter.searching.extended_fit import ExtendedFit, Region, filter_template
from xsifter.searching.extent import EXTENDED_SIGMA, Extent
from xsifter.searching.fitting import fit_source
from xsifter.searching.pairs import CRATER_RADIUS
from xsifter.searching.points import PointSearch, assess
from xsifter.searching.templates import Template, blur, templates_for
from xsifter.searching.trials import Trials
from xsifter.settings import LOWEST_SIGMA, Settings

__all__ = ["ExtendedSource", "search_extended"]

STIFFNESS = 4.0  # the background's narrowest window, over the template's half-light radius
HINT_SIGMA = 3.3  # of a window's counts, for a candidate
HINT_MARGIN = 1.0  # σ that a candidate may still gain by being fitted
FIRM_POINT = 8.0  # σ, from which a sharp source is not taken for part of the emission around it
POINT_STRETCH = 0.85  # of r50: a smaller size is within the error of the PSF
SPARE_GAIN = 3.0  # in ln L, that each further point gets by its position and flux, as noise peaks do
UNMIXING_PASSES = 4  # even a stiff background takes up part of a bright source, and gives it back by steps
SETTLED = 0.05  # the change in the counts at which those steps end


@dataclass(frozen=True)
class ExtendedSource:
    """An accepted template."""

    fit: ExtendedFit
    region: Region
    test: Significance
    false_alarms: float
    over_point: float
    """σ by which it fits better than point sources."""


def search_extended(
    field: Field, points: PointSearch, settings: Settings, blobs: list[Blob]
) -> tuple[PointSearch, list[ExtendedSource]]:
    """Return the point search less the sources that were part of an extended one, and those.

    Unless the settings ask for the whole search, only the `blobs` are examined.
    """
    search = _Search(field, points, settings)
    candidates = blobs
    if settings.extended:
        candidates = blobs + search.candidates()
        points = replace(points, trials=search.trials, cut=search.cut)  # one budget for both searches
    territories = (Territory.of(field, blob, blobs) for blob in sorted(candidates, reverse=True))
    found = [source for territory in territories if (source := search.examine(territory))]
    if not found:
        return points, []
    model = with_room(search.model, 0)
    tests, extents = assess(field, model, points.tuning)
    found = [source for source in found if source.test.sigma >= search.cut]
    return replace(points, model=model, tests=tests, extents=extents), found


class _Search:
    def __init__(self, field: Field, points: PointSearch, settings: Settings) -> None:
        self.field, self.points, self.model = field, points, with_room(points.model, 1)
        self.templates = templates_for(settings, field.frame)
        self.trials = self._count_trials()
        self.cut = settings.sigma or max(self.trials.sigma(settings.false_alarms or 1), LOWEST_SIGMA)
        self.counts, self.weight = background_counts(field, points.model)
        self.stars = star_maps(points.model)
        self.glow = np.zeros_like(self.stars)  # the extended sources so far
        self.found: list[ExtendedFit] = []
        self.stiff: dict[int, Model] = {}
        self.width_sigma = np.array([extent.sigma for extent in (*points.extents, Extent())])
        weak = np.array([test.sigma < FIRM_POINT for test in points.tests] + [False])
        self.piled_up = np.array(
            [is_piled_up(field, points.model, n) for n in range(len(weak) - 1)] + [False]
        )
        self.doubtful = (self.width_sigma > WIDE_POINT) | weak
        for clump in clumps(points):
            self.doubtful[clump] = True
        self.doubtful &= ~self.piled_up

    def candidates(self) -> list[Blob]:
        """Return the excesses in windows of the templates' sizes, and the wide point sources."""
        found = wide_points(self.points, WIDE_POINT)
        for octave in sorted(
            {int(np.clip(np.log2(t.radius / CELL) + 0.3, 0, OCTAVES - 1)) for t in self.templates}
        ):
            size = 1 << octave
            maps = self._stiff_model(size * CELL).maps
            seen, due = (
                smooth(block_sum(image * self.weight, size)) * WINDOW_AREA
                for image in (self.counts, maps.diffuse * maps.seconds * CELL**2)
            )
            sigma = np.maximum(
                excess_sigma(seen, due).max(axis=0), excess_sigma(seen.sum(axis=0), due.sum(axis=0))
            )
            j, i = np.nonzero((sigma > HINT_SIGMA) & (sigma == maximum_filter(sigma, 5)))
            places = zip(sigma[j, i], (i + 0.5) * size * CELL, (j + 0.5) * size * CELL, strict=True)
            found += [Blob(*place, size * CELL) for place in places]
        return found

    def examine(self, territory: Territory) -> ExtendedSource | None:
        """Fit a candidate and, if it is an extended source, put it into the model."""
        _, p, q, radius = territory.blob
        nearest = sorted(self.templates, key=lambda template: abs(np.log(template.radius / radius)))
        stamp = self._stamp(p, q)
        if stamp < 0 or any(np.hypot(p - fit.p, q - fit.q) < 1.5 * fit.template.radius for fit in self.found):
            return None
        if self._test(nearest[0], stamp, p, q).sigma < self.cut - HINT_MARGIN:
            return None

        size = nearest[0].radius
        for _ in range(3):  # the region and the background's stiffness follow the size
            own = self._own(p, q, size, stamp)
            region = Region.around(self.field, self._without(own, size), stamp, p, q, size, territory)
            fit = region.best_fit(
                [t for t in nearest if t is nearest[0] or 0.4 < t.radius / size < 2.5] or nearest[:2]
            )
            settled = 0.7 < fit.template.radius / size < 1.4
            p, q, size = fit.p, fit.q, min(fit.template.radius, 2 * max(t.radius for t in nearest))
            if settled:
                break
        if self._stamp(p, q) < 0 or size < POINT_STRETCH * self.field.stamps.r50[stamp]:
            return None
        apart = np.hypot(self.model.sources.p - p, self.model.sources.q - q)[self.piled_up]
        if size < 2 * CRATER_RADIUS and np.any(apart < CRATER_RADIUS):  # the light that pile-up left over
            return None
        over_point = np.sqrt(2 * max(fit.gain - self._gain_of_points(region, own, fit), 0))
        if over_point < EXTENDED_SIGMA or self._test(fit.template, stamp, p, q).sigma < self.cut:
            return None
        region, fit, test = self._absorb(fit, own, stamp, territory)
        return ExtendedSource(fit, region, test, self.trials.false_alarms(test.sigma), over_point)

    def _stamp(self, p: float, q: float) -> int:
        searched = self.points.tiles.searched[self.field.frame.cell_of(np.array(p), np.array(q))]
        return int(stamp_at(self.field.stamps, np.array(p), np.array(q))) if searched else -1

    def _own(self, p: float, q: float, size: float, stamp: int) -> BoolArray:
        """Return which point sources may be mere parts of an extended one."""
        sources = self.model.sources
        reach = 1.5 * np.hypot(size, self.field.stamps.r50[stamp])
        return sources.alive & self.doubtful & (np.hypot(sources.p - p, sources.q - q) < reach)

    def _stiff_model(self, size: float) -> Model:
        octave = int(np.clip(np.rint(np.log2(STIFFNESS * size / CELL)), 0, OCTAVES - 1))
        if octave not in self.stiff:
            density, variance, roughness = estimate_diffuse(
                self.field, self.counts, self.weight, narrowest=CELL << octave
            )
            maps = self.model.maps._replace(diffuse=density, variance=variance, roughness=roughness)
            self.stiff[octave] = self.model._replace(maps=maps._replace(wings=maps.wings + self.glow))
        return self.stiff[octave]

    def _without(self, own: BoolArray, size: float) -> Model:
        sources = self.model.sources
        model = self._stiff_model(size)._replace(sources=sources._replace(alive=sources.alive & ~own))
        return _with_wings(self.field, model, self.glow) if own.any() else model

    def _test(self, template: Template, stamp: int, p: float, q: float) -> Significance:
        own = self._own(p, q, template.radius, stamp)
        model = self._without(own, template.radius)
        stars = star_maps(model) if own.any() else self.stars
        return filter_template(self.field, model, stars, template, stamp, p, q, self.points.tuning.psf_error)

    def _gain_of_points(self, region: Region, own: BoolArray, fit: ExtendedFit) -> float:
        """Return the best gain in ln L from the rival account: the point sources, or a new one."""
        model = self._without(own, fit.template.radius)
        sources = Sources._make(column.copy() for column in model.sources)
        model = model._replace(sources=sources)
        sources.p[-1], sources.q[-1], sources.stamp[-1] = fit.p, fit.q, region.stamp
        sources.profile[own], sources.profile[-1] = 1, 1
        rows, spare = np.flatnonzero(own), len(own) - 1
        fit_source(model, self.field.photons, spare, True)
        single = region.gain_of_points(model, np.array([spare]))
        sources.alive[rows] = True
        for n in 2 * rows.tolist():
            fit_source(model, self.field.photons, n, True)
        return max(single, region.gain_of_points(model, rows) - SPARE_GAIN * max(len(rows) - 1, 0))

    def _absorb(
        self, fit: ExtendedFit, own: BoolArray, stamp: int, territory: Territory
    ) -> tuple[Region, ExtendedFit, Significance]:
        """Keep a source's light out of the backgrounds, fit it again, and add it to the model."""
        shapes = {template.name: template for template in self.templates}.values()
        for _ in range(UNMIXING_PASSES):
            model = self._without(own, fit.template.radius)
            maps = model.maps._replace(wings=model.maps.wings + self._light(fit))
            self.counts, self.weight = background_counts(self.field, model._replace(maps=maps))
            self.stiff.clear()
            model, before = self._without(own, fit.template.radius), fit.rate.sum()
            region = Region.around(self.field, model, stamp, fit.p, fit.q, fit.template.radius, territory)
            fit = region.best_fit([shape.resized(fit.template.radius) for shape in shapes])
            if abs(fit.rate.sum() - before) < SETTLED * before:
                break
        test = self._test(fit.template, stamp, fit.p, fit.q)
        self.glow += self._light(fit)
        self.found.append(fit)

        self._retest_points(fit, own)
        self.stars = star_maps(self.model) + self.glow
        self.stiff.clear()
        return region, fit, test

    def _retest_points(self, fit: ExtendedFit, own: BoolArray) -> None:
        """Make an extended source part of the points' background, and keep those that stand out from it."""
        density, variance, roughness = estimate_diffuse(self.field, self.counts, self.weight)
        density += self.glow
        error = self.points.tuning.psf_error * self.glow.sum(axis=0) / np.maximum(density.sum(axis=0), 1e-30)
        maps = self.model.maps._replace(
            diffuse=density, variance=variance, roughness=np.maximum(roughness, error)
        )
        self.model = self.model._replace(maps=maps)
        sources, photons = self.model.sources, self.field.photons
        for n in np.flatnonzero(own).tolist():
            sources.profile[n] = 1
            fit_source(self.model, photons, n, True)
            test = significance(
                self.model, photons, self.points.tuning, sources.p[n], sources.q[n], sources.stamp[n], n
            )
            centre = np.hypot(sources.p[n] - fit.p, sources.q[n] - fit.q) < fit.template.radius / 2
            sources.alive[n] = test.sigma >= self.cut and not (
                centre and self.width_sigma[n] >= EXTENDED_SIGMA
            )
        self.model = _with_wings(self.field, self.model, 0.0)

    def _light(self, fit: ExtendedFit) -> FloatArray:
        """Return maps of a fitted source's density."""
        light = np.zeros_like(self.glow)
        reach = 16 * fit.template.radius
        blurred = blur(
            fit.template, self.field.stamps, self._stamp(fit.p, fit.q), max(CELL, reach / 200), reach=reach
        )
        j, i = (
            np.arange(
                max(int((at - blurred.reach) / CELL), 0), min(int((at + blurred.reach) / CELL) + 1, cells)
            )
            for at, cells in zip((fit.q, fit.p), self.field.frame.cells, strict=True)
        )
        channel = np.arange(len(light))[:, None, None]
        density = blurred.density(channel, (i + 0.5) * CELL - fit.p, (j[:, None] + 0.5) * CELL - fit.q)
        light[:, j[:, None], i] = fit.rate[:, None, None] * density
        return light

    def _count_trials(self) -> Trials:
        """Add to the point search's trials those of each size, as a Gaussian field of that width has."""
        tiles = self.points.tiles
        area = tiles.searched.sum() * CELL**2
        r50 = self.field.stamps.r50[tiles.stamp]
        sizes = {template.radius for template in self.templates}
        peaks = sum(area * np.mean(np.log(2) / (size**2 + r50**2)) / (2 * np.pi) for size in sizes)
        return Trials(self.points.trials.per_sigma_squared + float(peaks))


def _with_wings(field: Field, model: Model, glow: FloatArray | float) -> Model:
    """Return the model with the far wings of just its living sources, plus `glow`."""
    return model._replace(maps=model.maps._replace(wings=(far_wings(field, model) + glow).astype(np.float32)))
