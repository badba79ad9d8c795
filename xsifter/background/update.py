"""Making a model of the sky, and bringing its background up to date with its sources."""

from __future__ import annotations

import numpy as np

from xsifter._jit import jit
from xsifter._types import FloatArray
from xsifter.background.diffuse import estimate_diffuse
from xsifter.background.model import (
    PROFILE_STEPS,
    Maps,
    Model,
    Psfs,
    Sources,
    add_source,
    add_streak,
    cell_at,
)
from xsifter.background.streaks import predicted_streaks, visible_streaks
from xsifter.background.wings import far_wings
from xsifter.field.frame import CELL
from xsifter.field.layout import Field
from xsifter.field.photons import Photons, Points, bucket_range

__all__ = ["background_counts", "first_model", "star_maps", "update_background", "with_room"]


def first_model(field: Field) -> Model:
    """Return a model with no sources, whose background therefore errs on the high side."""
    channels, steps = len(field.spectrum), field.stamps.psf.shape[-1] // 2 * PROFILE_STEPS
    diffuse = estimate_diffuse(field, field.counts, np.ones(field.frame.cells, np.float32))
    return Model(
        Maps(field.exposure.seconds, *diffuse, np.zeros_like(diffuse.density)),
        Psfs.of(field.stamps),
        Sources(
            np.zeros(0, bool),
            np.zeros(0),
            np.zeros(0),
            np.zeros(0, np.int64),
            np.zeros((0, channels)),
            np.ones((0, steps)),
        ),
        visible_streaks(field),
    )


def with_room(model: Model, rows: int) -> Model:
    """Return a model whose living sources come first, followed by this many unused rows."""
    alive = model.sources.alive
    columns = (
        np.concatenate([old[alive], np.zeros((rows, *old.shape[1:]), old.dtype)]) for old in model.sources
    )
    return model._replace(sources=Sources._make(columns))


def update_background(field: Field, model: Model) -> Model:
    """Return the model with the wings, streaks and background that go with its present sources."""
    maps = model.maps._replace(wings=far_wings(field, model))
    model = model._replace(maps=maps, streaks=predicted_streaks(field, model))
    density, variance, roughness = estimate_diffuse(field, *background_counts(field, model))
    return model._replace(maps=maps._replace(diffuse=density, variance=variance, roughness=roughness))


def background_counts(field: Field, model: Model) -> tuple[FloatArray, FloatArray]:
    """Return the photons in each cell that are background, and how far each cell is free of sources.

    Each photon counts by its chance of being background. That alone would be right if the model
    were; the weight is a soft mask that keeps the model's errors out.
    """
    counts = np.zeros_like(model.maps.diffuse)
    _share_photons(model, field.photons, counts)
    stars, diffuse = star_maps(model).sum(axis=0), model.maps.diffuse.sum(axis=0)
    return counts, (diffuse / np.maximum(diffuse + stars, np.float32(1e-30))) ** 2


def star_maps(model: Model) -> FloatArray:
    """Return maps ``[channel, y, x]`` of the density of all point sources, with their wings."""
    stars = model.maps.wings.copy()
    _add_sources_to_cells(model, stars)
    return stars


@jit
def _share_photons(model: Model, photons: Photons, counts: FloatArray) -> None:
    points, sources, maps = photons.points, model.sources, model.maps
    stars = np.zeros(len(points.p))
    for n in range(len(sources.p)):
        if not sources.alive[n]:
            continue
        reach = model.psfs.model.shape[3] // 2 * model.psfs.scale[sources.stamp[n]]
        left, right = bucket_range(sources.p[n] - reach, sources.p[n] + reach, photons.columns)
        bottom, top = bucket_range(sources.q[n] - reach, sources.q[n] + reach, photons.rows)
        for j in range(bottom, top):
            a, b = photons.first[j * photons.columns + left], photons.first[j * photons.columns + right]
            row = Points(points.p[a:b], points.q[a:b], points.channel[a:b], points.weight[a:b])
            add_source(model.psfs, sources, n, row, stars[a:b])
    for n in range(len(model.streaks.line)):
        add_streak(model.streaks, n, points, stars)
    for k in range(len(stars)):
        j, i = cell_at(maps.seconds, points.p[k], points.q[k])
        channel = points.channel[k]
        diffuse = maps.diffuse[channel, j, i]
        if diffuse > 0:
            counts[channel, j, i] += (
                points.weight[k] * diffuse / (diffuse + maps.wings[channel, j, i] + stars[k])
            )


@jit
def _add_sources_to_cells(model: Model, stars: FloatArray) -> None:
    sources, stamps, seconds = model.sources, model.psfs.model, model.maps.seconds
    half = stamps.shape[3] // 2
    for n in range(len(sources.p)):
        if not sources.alive[n]:
            continue
        scale = model.psfs.scale[sources.stamp[n]]
        parts = max(int(scale / CELL), 1)  # a coarse stamp pixel covers several cells
        step = scale / parts
        for y in range(stamps.shape[2] * parts):
            for x in range(stamps.shape[3] * parts):
                dp, dq = (x + 0.5) * step - (half + 0.5) * scale, (y + 0.5) * step - (half + 0.5) * scale
                if dp * dp + dq * dq < (half * scale) ** 2:
                    factor = sources.profile[n, int(np.sqrt(dp * dp + dq * dq) / scale * PROFILE_STEPS)]
                    j, i = cell_at(seconds, sources.p[n] + dp, sources.q[n] + dq)
                    for channel in range(len(stars)):
                        share = stamps[sources.stamp[n], channel, y // parts, x // parts] * factor
                        stars[channel, j, i] += sources.rate[n, channel] * share / (parts * CELL) ** 2
