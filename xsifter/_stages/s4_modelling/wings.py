"""The scattering wings of bright sources, beyond their stamps."""

from __future__ import annotations

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s2_layout.frame import CELL
from xsifter._stages.s4_modelling.model import Model

FAINTEST_WING = 0.03  # of the background; a fainter wing is treated as background
LEAST_WING_COUNTS = 30.0  # a source with fewer counts has about one photon in its far wings


def far_wings(field: Field, model: Model, *, subtract_from: FloatArray | None = None) -> FloatArray:
    """Return maps ``[channel, y, x]`` of the density of the sources' photons beyond their stamps.

    If `subtract_from` is given, return those maps minus the wings instead, clipped at zero.
    """
    stamps, sources = field.stamps, model.sources
    wings = np.zeros(model.maps.diffuse.shape, np.float32)  # takes memory only where it is written
    radii = stamps.wing_radii
    middle = np.sqrt(radii[1:] * radii[:-1])
    rows, columns = field.frame.cell_of(sources.lib_x, sources.lib_y)
    counts = sources.rate.sum(axis=1) * model.maps.seconds[rows, columns] * sources.profile[:, -1]
    drawn = False
    for n in np.flatnonzero(sources.alive & (counts > LEAST_WING_COUNTS)):
        stamp = sources.stamp[n]
        ring = np.diff(stamps.wings[stamp]) / (np.pi * np.diff(radii**2))
        density = ring * sources.rate[n, :, None] * sources.profile[n, -1]
        visible = density.sum(axis=0) > FAINTEST_WING * _sky_level(model, rows[n], columns[n])
        # Start within the stamp, so that no photon falls between it and the first whole cell.
        inner = stamps.psf.shape[-1] // 2 * stamps.scale[stamp] - CELL * 0.75
        outer = radii[1:][visible].max(initial=0)
        if outer <= inner:
            continue
        drawn, reach = True, int(outer / CELL) + 1
        box = tuple(slice(max(at - reach, 0), at + reach + 1) for at in (rows[n], columns[n]))
        lib_y, lib_x = (
            (np.arange(size)[part] + 0.5) * CELL for size, part in zip(field.frame.cells, box, strict=True)
        )
        radius = np.sqrt((lib_x - sources.lib_x[n]) ** 2 + (lib_y[:, None] - sources.lib_y[n]) ** 2).astype(
            int
        )
        steps = np.arange(radius.max() + 1) + 0.5
        for image, profile in zip(wings, density, strict=True):
            image[box] += np.where((steps > inner) & (steps < outer), np.interp(steps, middle, profile), 0)[
                radius
            ]
    if subtract_from is None:
        return wings
    return np.maximum(subtract_from - wings, 0) if drawn else subtract_from


def _sky_level(model: Model, row: int, column: int) -> float:
    """Return the lowest background density around a source, whose light may have raised the nearest cells."""
    around = model.maps.diffuse[
        :, max(row - 48, 0) : row + 49 : 16, max(column - 48, 0) : column + 49 : 16
    ].sum(0)
    return float(around[around > 0].min(initial=model.maps.diffuse[:, row, column].sum()))
