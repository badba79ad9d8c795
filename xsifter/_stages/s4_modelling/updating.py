"""Making a model of the sky, and bringing its background up to date with its sources."""

from __future__ import annotations

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s2_layout.frame import CELL
from xsifter._stages.s2_layout.photons import BUCKET, Photons, Points
from xsifter._stages.s4_modelling.diffuse import estimate_diffuse
from xsifter._stages.s4_modelling.model import (
    PROFILE_STEPS,
    Maps,
    Model,
    Psfs,
    SourceIndex,
    Sources,
    densities,
    sources_near,
)
from xsifter._stages.s4_modelling.streaks import predicted_streaks, visible_streaks
from xsifter._stages.s4_modelling.wings import far_wings

RUN = 2  # buckets whose photons are evaluated together


def first_model(field: Field) -> Model:
    """Return a model with no sources, whose background therefore errs on the high side."""
    diffuse = estimate_diffuse(field, field.counts, np.ones(field.frame.cells, np.float32))
    maps = Maps(field.exposure.seconds, *diffuse, np.zeros(diffuse.density.shape, np.float32))
    psfs = Psfs.of(field.stamps)
    sources = Sources.blank(0, psfs)
    return Model(
        maps, psfs, sources, visible_streaks(field), SourceIndex.of(sources, psfs, field.frame.tiles)
    )


def update_background(field: Field, model: Model) -> tuple[Model, FloatArray]:
    """Return the model with the wings, streaks and background that go with its present sources.

    With it comes the density of those sources at each of the field's photons.
    """
    maps = model.maps._replace(wings=far_wings(field, model))
    model = model._replace(maps=maps, streaks=predicted_streaks(field, model))
    starlight = _starlight(model, field.photons, 0, field.frame.cells[1], 0, field.frame.cells[0])
    density, variance, roughness = estimate_diffuse(field, *background_counts(field, model, starlight))
    return model._replace(
        maps=maps._replace(diffuse=density, variance=variance, roughness=roughness)
    ), starlight


def background_counts(
    field: Field,
    model: Model,
    starlight: FloatArray | None = None,
    *,
    box: tuple[slice, slice] = np.s_[0:, 0:],
) -> tuple[FloatArray, FloatArray]:
    """Return the photons in each cell of a box that are background, and how far each is free of sources.

    Each photon counts by its chance of being background. That alone would be right if the model
    were; the weight is a soft mask that keeps the model's errors out.
    """
    diffuse, (bottom, left) = model.maps.diffuse[:, *box], (int(side.start) for side in box)
    corners = left, left + diffuse.shape[2], bottom, bottom + diffuse.shape[1]
    starlight = _starlight(model, field.photons, *corners) if starlight is None else starlight
    counts = _share_photons(field, model, starlight, box)
    stars, diffuse = star_maps(model, box).sum(axis=0), diffuse.sum(axis=0)
    return counts, (diffuse / np.maximum(diffuse + stars, np.float32(1e-30))) ** 2


def star_maps(model: Model, box: tuple[slice, slice] = np.s_[0:, 0:]) -> FloatArray:
    """Return maps ``[channel, y, x]`` of the density of all point sources and their wings, in a box."""
    stars = model.maps.wings[:, *box].copy()
    _add_sources_to_cells(model, stars, int(box[0].start), int(box[1].start))
    return stars


@jit
def _starlight(model: Model, photons: Photons, left: int, right: int, bottom: int, top: int) -> FloatArray:
    """Return the sources' density at each photon in a box of cells, a few buckets at a time."""
    points, stars, per_bucket = photons.points, np.zeros(len(photons.bins)), BUCKET // CELL
    for j in range(bottom // per_bucket, (top - 1) // per_bucket + 1):
        for i in range(left // per_bucket, (right - 1) // per_bucket + 1, RUN):
            a = photons.first[j * photons.columns + i]
            b = photons.first[j * photons.columns + min(i + RUN, photons.columns)]
            if b > a:
                run = Points(points.lib_x[a:b], points.lib_y[a:b], points.channel[a:b], points.weight[a:b])
                light = densities(model, run, np.int64(-1))[1]
                for k in range(a, b):
                    stars[k] = light[k - a]
    return stars


def _share_photons(field: Field, model: Model, starlight: FloatArray, box: tuple[slice, slice]) -> FloatArray:
    """Return maps ``[channel, y, x]`` of a box, in which a photon counts by its chance to be background."""
    photons, diffuse = field.photons, model.maps.diffuse
    counts = np.zeros(diffuse[:, *box].shape, np.float32)
    bottom, left = (int(side.start) for side in box)
    top, right, per_bucket = bottom + counts.shape[1], left + counts.shape[2], BUCKET // CELL
    columns = np.array([left // per_bucket, (right - 1) // per_bucket + 1])
    for row in range(bottom // per_bucket, (top - 1) // per_bucket + 1):
        part = slice(*photons.first[row * photons.columns + columns])
        lib_x, lib_y, channel, weight = (column[part] for column in photons.points)
        j, i = (lib_y / CELL).astype(int), (lib_x / CELL).astype(int)
        density = diffuse[channel, j, i]
        used = (j >= bottom) & (j < top) & (i >= left) & (i < right) & (density > 0)
        cell = (channel * counts.shape[1] + j - bottom) * counts.shape[2] + i - left
        chance = density[used] / (density + starlight[part])[used]
        np.add.at(counts.reshape(-1), cell[used], (weight[used] * chance).astype(np.float32))
    return counts


@jit
def _add_sources_to_cells(model: Model, stars: FloatArray, bottom: int, left: int) -> None:
    sources, stamps = model.sources, model.psfs.model
    half, rows, columns = stamps.shape[3] // 2, stars.shape[1], stars.shape[2]
    lib_x0, lib_y0 = float(left * CELL), float(bottom * CELL)
    for n in sources_near(model.directory, lib_x0, lib_x0 + columns * CELL, lib_y0, lib_y0 + rows * CELL):
        stamp, lib_x, lib_y = sources.stamp[n], sources.lib_x[n] - lib_x0, sources.lib_y[n] - lib_y0
        scale = model.psfs.scale[stamp]
        reach = half * scale
        if not (
            sources.alive[n]
            and -reach < lib_x < columns * CELL + reach
            and -reach < lib_y < rows * CELL + reach
        ):
            continue
        parts = max(int(scale / CELL), 1)  # a coarse stamp pixel covers several cells
        step = scale / parts
        for y in range(stamps.shape[2] * parts):
            lib_dy, row = (y + 0.5) * step - (half + 0.5) * scale, y // parts
            for x in range(stamps.shape[3] * parts if 0 <= lib_y + lib_dy < rows * CELL else 0):
                lib_dx = (x + 0.5) * step - (half + 0.5) * scale
                if lib_dx * lib_dx + lib_dy * lib_dy < reach**2 and 0 <= lib_x + lib_dx < columns * CELL:
                    factor = (
                        sources.profile[
                            n, int(np.sqrt(lib_dx * lib_dx + lib_dy * lib_dy) / scale * PROFILE_STEPS)
                        ]
                        / (parts * CELL) ** 2
                    )
                    j, i, column = int((lib_y + lib_dy) / CELL), int((lib_x + lib_dx) / CELL), x // parts
                    for channel in range(len(stars)):
                        stars[channel, j, i] += (
                            sources.rate[n, channel] * stamps[stamp, channel, row, column] * factor
                        )
