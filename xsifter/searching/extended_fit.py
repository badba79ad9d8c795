"""Testing and fitting one extended template at one place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from xsifter._types import FloatArray, IntArray
from xsifter.background.model import Model, add_source, cell_at, densities
from xsifter.field.frame import CELL
from xsifter.field.layout import Field
from xsifter.field.photons import Points, gather
from xsifter.field.stamps import enclosed
from xsifter.filtering.significance import Patch, Significance, combined_significance
from xsifter.searching.blobs import Territory
from xsifter.searching.templates import REACH, Blurred, Template, blur

__all__ = ["ExtendedFit", "Region", "filter_template"]

FLATNESS = 0.04  # fractional error of the background over a wide template, from the chips' own structure
DESIGN_SIGMA = 4.5


class ExtendedFit(NamedTuple):
    """A template's best place and rates."""

    template: Template
    blurred: Blurred
    p: float
    q: float
    rate: FloatArray
    gain: float
    """In ln L, over having nothing there."""


def filter_template(
    field: Field,
    model: Model,
    stars: FloatArray,
    template: Template,
    stamp: int,
    p: float,
    q: float,
    psf_error: float,
) -> Significance:
    """Test a template against the model's background and `stars`, a map of everything else."""
    size = max(int(template.radius / (3 * CELL)), 1)  # cells on a side of a pixel
    psf = blur(template, field.stamps, stamp, size * CELL).image
    channels, side = len(psf), psf.shape[-1]
    centre = np.rint(np.array([q, p]) / CELL - side * size / 2).astype(int)
    j, i = (
        np.clip(low + np.arange(side * size), 0, last - 1)
        for low, last in zip(centre, field.frame.cells, strict=True)
    )
    area = model.maps.seconds[j][:, i] * CELL**2

    def binned(cells: FloatArray) -> FloatArray:
        return cells.reshape(-1, side, size, side, size).sum(axis=(2, 4), dtype=float).reshape(len(cells), -1)

    total = binned(area[None])[0]
    used = total > 0
    seen, diffuse, others = (
        binned(image[:, j][:, :, i] * weight)[:, used]
        for image, weight in ((field.counts, area > 0), (model.maps.diffuse, area), (stars, area))
    )
    total, psf = total[used], psf.reshape(channels, -1)[:, used]
    nowhere = np.zeros(psf.size)
    pixels = Points(nowhere, nowhere, np.repeat(np.arange(channels), len(total)), seen.ravel())
    patch = Patch(
        pixels, psf.ravel(), np.tile(total, channels), (diffuse / total).ravel(), (others / total).ravel()
    )

    # The store has no F_th for templates. This is within a factor of two of it, which is near enough.
    shape = psf / (size * CELL) ** 2
    noise = 1 / np.sqrt(np.sum((shape * total) ** 2 / (diffuse + others), axis=1))
    rates = (DESIGN_SIGMA * noise + 3 / np.sum(shape * total, axis=1)) / (size * CELL) ** 2
    row, column = cell_at(model.maps.seconds, p, q)
    variance = model.maps.variance[:, row, column].astype(float)
    rough = float(np.hypot(FLATNESS, model.maps.roughness[row, column]))
    return combined_significance(patch, rates, field.spectrum, variance, rough, psf_error)


@dataclass
class Region:
    """The photons around a candidate, for fitting templates to them unbinned."""

    field: Field
    model: Model
    """Of everything but the candidate."""
    stamp: int
    p: float
    q: float
    radius: float
    photons: Points
    others: FloatArray
    """Its density at each photon."""
    grid: Points
    """Samples of the region; their weights are live time times area."""

    @classmethod
    def around(
        cls, field: Field, model: Model, stamp: int, p: float, q: float, size: float, territory: Territory
    ) -> Region:
        """Gather what a template of half-light radius `size` covers of a territory."""
        radius = REACH * size + float(field.stamps.r90[stamp])
        near = gather(field.photons, p, q, radius)
        others = np.add(*densities(model, near, -1))
        step = radius / 32
        dq, dp = (np.mgrid[-32:32, -32:32].reshape(2, -1) + 0.5) * step
        inside = (np.hypot(dp, dq) < radius) & territory.holds(p + dp, q + dq)
        used = (others > 0) & territory.holds(near.p, near.q)
        ps, qs = p + dp[inside], q + dq[inside]
        area = model.maps.seconds[field.frame.cell_of(ps, qs)] * step**2
        grid = Points(ps, qs, np.arange(len(field.spectrum))[:, None], area)
        return cls(
            field,
            model,
            stamp,
            p,
            q,
            radius,
            Points._make(column[used] for column in near),
            others[used],
            grid,
        )

    def best_fit(self, templates: list[Template]) -> ExtendedFit:
        """Return the template, size and position that fit best."""
        fit = max(
            (self.fit_rates(template, self.p, self.q) for template in templates), key=lambda fit: fit.gain
        )
        fit = self._centred(fit)
        if not fit.template.scalable:
            return fit
        shapes = {template.name: template for template in templates}.values()
        return self._centred(max((self._sized(shape, fit) for shape in shapes), key=lambda fit: fit.gain))

    def gain_of_points(self, model: Model, rows: IntArray) -> float:
        """Return the gain in ln L from adding some of a model's point sources, as they are."""
        sources, density, expected = model.sources, np.zeros(len(self.others)), 0.0
        for n in rows.tolist():
            add_source(model.psfs, sources, n, self.photons, density)
            stamp, rate = sources.stamp[n], sources.rate[n]
            reach = model.psfs.model.shape[-1] // 2 * model.psfs.scale[stamp]
            seconds = model.maps.seconds[cell_at(model.maps.seconds, sources.p[n], sources.q[n])]
            expected += seconds * float(enclosed(self.field.stamps, stamp, rate, min(reach, self.radius)))
        return float(self.photons.weight @ np.log1p(density / self.others)) - expected

    def fit_rates(
        self, template: Template, p: float, q: float, blurred: Blurred | None = None
    ) -> ExtendedFit:
        """Return the best rate in each channel for a template at a position."""
        if blurred is None:
            step = max(float(self.field.stamps.scale[self.stamp]), template.radius / 6, self.radius / 48)
            blurred = blur(template, self.field.stamps, self.stamp, step, reach=1.3 * self.radius)
        photons, grid = self.photons, self.grid
        seconds = np.maximum(blurred.density(grid.channel, grid.p - p, grid.q - q) @ grid.weight, 1e-30)
        contrast = blurred.density(photons.channel, photons.p - p, photons.q - q) / self.others
        rate = np.zeros(len(seconds))
        for _ in range(8):  # Newton's method, as for a point source
            share = contrast / (1 + rate[photons.channel] * contrast)
            first, second = (
                np.bincount(photons.channel, photons.weight * share**n, len(rate)) for n in (1, 2)
            )
            rate += np.maximum(first / seconds - 1, 0) * first / np.maximum(second, 1e-300)
        gain = photons.weight @ np.log1p(rate[photons.channel] * contrast) - rate @ seconds
        return ExtendedFit(template, blurred, p, q, rate, float(gain))

    def _centred(self, fit: ExtendedFit) -> ExtendedFit:
        width = np.hypot(fit.template.radius, self.field.stamps.r50[self.stamp])

        def moved(shift: FloatArray) -> ExtendedFit:
            return self.fit_rates(
                fit.template, fit.p + shift[0] * width, fit.q + shift[1] * width, fit.blurred
            )

        options = {"initial_simplex": [[0, 0], [0.2, 0], [0, 0.2]], "xatol": 0.01, "fatol": 0.02}
        bounds = [(-1, 1)] * 2
        return moved(
            minimize(
                lambda shift: -moved(shift).gain, [0, 0], method="Nelder-Mead", bounds=bounds, options=options
            ).x
        )

    def _sized(self, template: Template, fit: ExtendedFit) -> ExtendedFit:
        def scaled(octaves: float) -> ExtendedFit:
            return self.fit_rates(template.resized(fit.template.radius * 2**octaves), fit.p, fit.q)

        return scaled(
            minimize_scalar(lambda octaves: -scaled(octaves).gain, bounds=(-1, 1), options={"xatol": 0.05}).x
        )
