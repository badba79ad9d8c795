"""One visit's background for the extended search, smoothed too widely to follow the sources sought."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xsifter._plumbing.arrays import BoolArray, FloatArray
from xsifter._stages.s2_layout.frame import CELL
from xsifter._stages.s4_modelling.diffuse import OCTAVES, estimate_diffuse
from xsifter._stages.s4_modelling.model import Maps, Model
from xsifter._stages.s4_modelling.sky import Visit
from xsifter._stages.s4_modelling.updating import background_counts
from xsifter._stages.s4_modelling.wings import far_wings
from xsifter._stages.s6_fitting.extended.template_fit import Cutout, ExtendedFit
from xsifter._stages.s6_fitting.extended.templates import convolve

SMOOTHING_SCALE = 4.0  # the background's smallest smoothing window, in half-light radii of the template


class LargeScaleBackground:
    """A visit and its large-scale background, which excludes the extended sources found so far."""

    def __init__(self, visit: Visit) -> None:
        self.visit = visit
        self.extended_light = np.zeros(visit.model.maps.diffuse.shape, np.float32)
        """``[channel, y, x]``: the density of the extended sources found so far."""
        self.release()

    def release(self) -> None:
        """Free the cached counts and maps. They are computed again when needed."""
        self._counts: tuple[FloatArray, FloatArray] | None = None
        self._maps: dict[int, Maps] = {}
        self.visit.field.forget_counts()

    @property
    def counts(self) -> tuple[FloatArray, FloatArray]:
        """The counts and weights for estimating the background, from `background_counts`."""
        if self._counts is None:
            model, maps = self.visit.model, self.visit.model.maps
            maps = maps._replace(
                diffuse=np.maximum(maps.diffuse - self.extended_light, 0),
                wings=maps.wings + self.extended_light,
            )
            self._counts = background_counts(self.visit.field, model._replace(maps=maps))
        return self._counts

    def maps(self, size: float) -> Maps:
        """Return the model's maps with a background smoothed for a template of half-light radius `size`."""
        octave = int(np.clip(np.rint(np.log2(SMOOTHING_SCALE * size / CELL)), 0, OCTAVES - 1))
        if octave not in self._maps:
            maps = self.visit.model.maps
            diffuse = estimate_diffuse(self.visit.field, *self.counts, narrowest=CELL << octave)
            self._maps[octave] = Maps(maps.seconds, *diffuse, maps.wings + self.extended_light)
        return self._maps[octave]

    def without(self, points: BoolArray, size: float) -> Visit:
        """Return the visit with the maps for `size`, and without the sources `points` and their wings."""
        model, maps = self.visit.model, self.maps(size)
        alive = model.sources.alive
        wings = far_wings(self.visit.field, _with_alive(model, alive & points), subtract_from=maps.wings)
        return replace(
            self.visit, model=_with_alive(model, alive & ~points)._replace(maps=maps._replace(wings=wings))
        )

    def exclude_source(self, points: BoolArray, fit: ExtendedFit, cutout: Cutout) -> None:
        """Exclude a fitted extended source from `counts`, in place of the point sources `points`."""
        model = self.without(points, fit.template.radius).model
        (box, light), wings = self._light(fit, cutout), model.maps.wings.copy()
        wings[:, *box] += light
        model, (counts, weight) = model._replace(maps=model.maps._replace(wings=wings)), self.counts
        counts[:, *box], weight[box] = background_counts(self.visit.field, model, box=box)
        self._maps = {}

    def add_extended_source(self, fit: ExtendedFit, cutout: Cutout) -> None:
        """Add an extended source to the background of the point sources. Call `exclude_source` first."""
        field, model = self.visit.field, self.visit.model
        box, light = self._light(fit, cutout)
        self.extended_light[:, *box] += light
        density, variance, roughness = estimate_diffuse(field, *self.counts)
        density += self.extended_light
        error = (
            field.observation.camera.psf_error
            * self.extended_light.sum(axis=0)
            / np.maximum(density.sum(axis=0), 1e-30)
        )
        maps = model.maps._replace(diffuse=density, variance=variance, roughness=np.maximum(roughness, error))
        self.visit = replace(self.visit, model=model._replace(maps=maps))

    def update_wings(self) -> None:
        """Compute the map of far PSF wings again, after point sources were dropped."""
        model = self.visit.model
        maps = model.maps._replace(wings=far_wings(self.visit.field, model))
        self.visit, self._maps = replace(self.visit, model=model._replace(maps=maps)), {}

    def _light(self, fit: ExtendedFit, cutout: Cutout) -> tuple[tuple[slice, slice], FloatArray]:
        """Return the box of cells that a fitted source covers, and its density there in each channel."""
        field, (lib_x, lib_y) = self.visit.field, self.visit.from_stack(fit.lib_x, fit.lib_y)
        reach = max(16 * fit.template.radius, 8 * float(field.stamps.r50[cutout.stamp]))
        template = fit.template.rotated(self.visit.jacobian)
        convolved = convolve(template, field.stamps, cutout.stamp, max(CELL, reach / 200), reach=reach)
        rows, columns = (
            slice(
                max(int((at - convolved.reach) / CELL), 0), min(int((at + convolved.reach) / CELL) + 1, cells)
            )
            for at, cells in zip((lib_y, lib_x), field.frame.cells, strict=True)
        )
        channel, j, i = np.ogrid[: len(self.extended_light), rows, columns]
        density = convolved.density(channel, (i + 0.5) * CELL - lib_x, (j + 0.5) * CELL - lib_y)
        return (rows, columns), (fit.rate * cutout.response)[:, None, None] * density


def _with_alive(model: Model, alive: BoolArray) -> Model:
    return model._replace(sources=model.sources._replace(alive=alive))
