"""Making a visit's first model, and estimating its background again when its sources have changed."""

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

BATCH_BUCKETS = 2  # buckets whose photons are evaluated together


def first_model(field: Field) -> Model:
    """Return a model with no sources. Its background includes their photons, so it is too high."""
    diffuse = estimate_diffuse(field, field.counts, np.ones(field.frame.cells, np.float32))
    maps = Maps(field.exposure.seconds, *diffuse, np.zeros(diffuse.density.shape, np.float32))
    psfs = Psfs.of(field.stamps)
    sources = Sources.blank(0, psfs)
    return Model(
        maps, psfs, sources, visible_streaks(field), SourceIndex.of(sources, psfs, field.frame.tiles)
    )


def update_background(field: Field, model: Model) -> tuple[Model, FloatArray]:
    """Return the model with its wings, streaks and background computed again for its present sources.

    The second result is the density of those sources at each of the field's photons.
    """
    maps = model.maps._replace(wings=far_wings(field, model))
    model = model._replace(maps=maps, streaks=predicted_streaks(field, model))
    source_density = _source_density_at_photons(
        model, field.photons, 0, field.frame.cells[1], 0, field.frame.cells[0]
    )
    density, variance, roughness = estimate_diffuse(field, *background_counts(field, model, source_density))
    return model._replace(
        maps=maps._replace(diffuse=density, variance=variance, roughness=roughness)
    ), source_density


def background_counts(
    field: Field,
    model: Model,
    source_density: FloatArray | None = None,
    *,
    box: tuple[slice, slice] = np.s_[0:, 0:],
) -> tuple[FloatArray, FloatArray]:
    """Return the background counts ``[channel, y, x]`` in a box of cells, and a weight for each cell.

    Each photon counts by its probability of being background. That would be enough if the model of the
    sources were exact. Since it is not, the weight goes from 1 to 0 where the sources dominate.
    """
    diffuse, (bottom, left) = model.maps.diffuse[:, *box], (int(side.start) for side in box)
    corners = left, left + diffuse.shape[2], bottom, bottom + diffuse.shape[1]
    source_density = (
        _source_density_at_photons(model, field.photons, *corners)
        if source_density is None
        else source_density
    )
    counts = _background_photons(field, model, source_density, box)
    from_sources, diffuse = star_maps(model, box).sum(axis=0), diffuse.sum(axis=0)
    return counts, (diffuse / np.maximum(diffuse + from_sources, np.float32(1e-30))) ** 2


def star_maps(model: Model, box: tuple[slice, slice] = np.s_[0:, 0:]) -> FloatArray:
    """Return maps ``[channel, y, x]`` of the density of all point sources and their wings, in a box."""
    from_sources = model.maps.wings[:, *box].copy()
    _add_sources_to_cells(model, from_sources, int(box[0].start), int(box[1].start))
    return from_sources


@jit
def _source_density_at_photons(
    model: Model, photons: Photons, left: int, right: int, bottom: int, top: int
) -> FloatArray:
    """Return the sources' density at each photon. Only the buckets that touch a box of cells are filled."""
    points, from_sources, per_bucket = photons.points, np.zeros(len(photons.bins)), BUCKET // CELL
    for j in range(bottom // per_bucket, (top - 1) // per_bucket + 1):
        for i in range(left // per_bucket, (right - 1) // per_bucket + 1, BATCH_BUCKETS):
            a = photons.first[j * photons.columns + i]
            b = photons.first[j * photons.columns + min(i + BATCH_BUCKETS, photons.columns)]
            if b > a:
                batch = Points(points.lib_x[a:b], points.lib_y[a:b], points.channel[a:b], points.weight[a:b])
                # numba would compile another version of `densities` for a literal -1.
                density = densities(model, batch, np.int64(-1))[1]
                for k in range(a, b):
                    from_sources[k] = density[k - a]
    return from_sources


def _background_photons(
    field: Field, model: Model, source_density: FloatArray, box: tuple[slice, slice]
) -> FloatArray:
    """Return maps ``[channel, y, x]`` of a box, in which a photon counts by its chance to be background."""
    photons, points, diffuse = field.photons, field.photons.points, model.maps.diffuse
    counts: FloatArray = np.zeros(diffuse[:, *box].shape, np.float32)
    bottom, left = (int(side.start) for side in box)
    top, right, per_bucket = bottom + counts.shape[1], left + counts.shape[2], BUCKET // CELL
    columns = np.array([left // per_bucket, (right - 1) // per_bucket + 1])
    for row in range(bottom // per_bucket, (top - 1) // per_bucket + 1):
        part = slice(*photons.first[row * photons.columns + columns])
        channel, weight = points.channel[part], points.weight[part]
        j, i = (points.lib_y[part] / CELL).astype(int), (points.lib_x[part] / CELL).astype(int)
        density = diffuse[channel, j, i]
        used = (j >= bottom) & (j < top) & (i >= left) & (i < right) & (density > 0)
        cell = (channel * counts.shape[1] + j - bottom) * counts.shape[2] + i - left
        chance = density[used] / (density + source_density[part])[used]
        np.add.at(counts.reshape(-1), cell[used], (weight[used] * chance).astype(np.float32))
    return counts


@jit
def _add_sources_to_cells(model: Model, from_sources: FloatArray, bottom: int, left: int) -> None:
    """Add the stamps of the live sources to maps of density whose corner is at cell ``[bottom, left]``."""
    sources, stamps = model.sources, model.psfs.model
    half, rows, columns = stamps.shape[3] // 2, from_sources.shape[1], from_sources.shape[2]
    lib_x0, lib_y0 = float(left * CELL), float(bottom * CELL)
    for n in sources_near(model.source_index, lib_x0, lib_x0 + columns * CELL, lib_y0, lib_y0 + rows * CELL):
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
                    for channel in range(len(from_sources)):
                        from_sources[channel, j, i] += (
                            sources.rate[n, channel] * stamps[stamp, channel, row, column] * factor
                        )
