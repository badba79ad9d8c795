"""What bright sources put far from themselves: scattering wings and readout streaks."""

from __future__ import annotations

import numpy as np

from xsifter._types import FloatArray
from xsifter.background.model import Model, Streaks
from xsifter.field.exposure import ChipExposure
from xsifter.field.frame import CELL
from xsifter.field.layout import Field

__all__ = ["far_wings", "readout_streaks"]

FAINTEST_WING = 0.03  # of the background; anything fainter is left to the background's own estimate
LEAST_WING_COUNTS = 30.0  # in the source; with fewer, its far wings hold about one photon
LEAST_STREAK_COUNTS = 2.0  # in the streak
STREAK_PIECE = 32.0  # pixels; pieces are ranked so that sources on the streak do not count towards it
HALF_POWER_WIDTHS = 1.18  # r50 of a Gaussian over its standard deviation


def far_wings(field: Field, model: Model) -> FloatArray:
    """Return maps of the density of the sources' photons beyond their stamps."""
    stamps, sources = field.stamps, model.sources
    wings = np.zeros_like(model.maps.diffuse)
    radii = stamps.wing_radii
    middle = np.sqrt(radii[1:] * radii[:-1])
    rows, columns = field.frame.cell_of(sources.p, sources.q)
    counts = sources.rate.sum(axis=1) * model.maps.seconds[rows, columns] * sources.profile[:, -1]
    for n in np.flatnonzero(sources.alive & (counts > LEAST_WING_COUNTS)):
        stamp = sources.stamp[n]
        ring = np.diff(stamps.wings[stamp]) / (np.pi * np.diff(radii**2))
        density = ring * sources.rate[n, :, None] * sources.profile[n, -1]
        seen = density.sum(axis=0) > FAINTEST_WING * _sky_level(model, rows[n], columns[n])
        inner, outer = stamps.psf.shape[-1] // 2 * stamps.scale[stamp], radii[1:][seen].max(initial=0)
        if outer <= inner:
            continue
        reach = int(outer / CELL) + 1
        box = tuple(slice(max(at - reach, 0), at + reach + 1) for at in (rows[n], columns[n]))
        q, p = (
            (np.arange(size)[part] + 0.5) * CELL for size, part in zip(field.frame.cells, box, strict=True)
        )
        radius = np.sqrt((p - sources.p[n]) ** 2 + (q[:, None] - sources.q[n]) ** 2).astype(int)
        steps = np.arange(radius.max() + 1) + 0.5
        for image, profile in zip(wings, density, strict=True):
            image[box] += np.where((steps > inner) & (steps < outer), np.interp(steps, middle, profile), 0)[
                radius
            ]
    return wings


def _sky_level(model: Model, row: int, column: int) -> float:
    """Return the lowest density around a source, whose own light may have leaked into the estimate."""
    around = model.maps.diffuse[
        :, max(row - 48, 0) : row + 49 : 16, max(column - 48, 0) : column + 49 : 16
    ].sum(0)
    return float(around[around > 0].min(initial=model.maps.diffuse[:, row, column].sum()))


def readout_streaks(field: Field, model: Model) -> Streaks:
    """Return a streak along the readout direction for each chip that a bright source spends time on."""
    sources = model.sources
    lines, rates = [], []
    rows, columns = field.frame.cell_of(sources.p, sources.q)
    for part in field.exposure.chips:
        seconds = np.zeros(field.frame.cells, np.float32)
        seconds[part.box] = part.seconds
        # Pile-up takes photons from the image but not from the streak, so go by the wings.
        rate = sources.rate * np.maximum(sources.profile[:, -1:], 1) * part.chip.streak_fraction
        counts = rate.sum(axis=1) * seconds[rows, columns]
        for n in np.flatnonzero(sources.alive & (counts > LEAST_STREAK_COUNTS)):
            line = _line(field, part, sources.p[n], sources.q[n], field.stamps.r50[sources.stamp[n]])
            due = rate[n] * seconds[rows[n], columns[n]] / part.live_time / (line[5] - line[4])
            lines.append(line)
            rates.append(np.maximum(due, _measured_rate(field, line, due)))
    return Streaks(np.reshape(lines, (-1, 7)), np.reshape(rates, (-1, len(field.spectrum))))


def _line(field: Field, part: ChipExposure, p: float, q: float, r50: float) -> FloatArray:
    to_chip = field.frame.to_chip(part.chip)
    step = np.linalg.inv(to_chip[:, :2])[:, 1]
    read = np.flatnonzero(part.chip.live.any(axis=1))[[0, -1]] + np.array([0.5, 1.5])
    dither = field.observation.dither
    sway = step / np.hypot(*step) @ np.array(field.frame.turn_focal(dither.u, dither.v))
    ends = (read - to_chip[1] @ (p, q, 1)) * np.hypot(*step) + [sway.min(), sway.max()]
    return np.r_[p, q, step / np.hypot(*step), ends, r50 / HALF_POWER_WIDTHS]


def _measured_rate(field: Field, line: FloatArray, due: FloatArray) -> FloatArray:
    """Return the rate seen along a line over that beside it, or zeros unless it is clearly above `due`."""
    p, q, dp, dq, start, stop, width = line
    middles = np.arange(start + STREAK_PIECE / 2, stop, STREAK_PIECE)
    seconds = field.exposure.seconds[field.frame.cell_of(p + middles * dp, q + middles * dq)]
    usable = (np.abs(middles) > 12 * width + STREAK_PIECE / 2) & (seconds > 0)
    # Only a piled-up source can outshine what its own counts predict.
    if usable.sum() < 2 or due.sum() * seconds.sum() * STREAK_PIECE < 5 * LEAST_STREAK_COUNTS:
        return np.zeros_like(due)
    points = field.photons.points
    across = np.abs((points.p - p) * dq - (points.q - q) * dp) / width
    near = np.flatnonzero(across < 15)
    piece = np.floor(((points.p[near] - p) * dp + (points.q[near] - q) * dq - start) / STREAK_PIECE).astype(
        int
    )
    inside = (piece >= 0) & (piece < len(middles))
    near, piece = near[inside], piece[inside]
    sign = np.select([across[near] < 3, across[near] > 6], [1, -1 / 3])
    excess = np.zeros((len(middles), len(due)))
    np.add.at(excess, (piece, points.channel[near]), sign * points.weight[near])
    variance = np.bincount(piece, sign**2 * points.weight[near], len(middles))
    ranked = np.flatnonzero(usable)[np.argsort(excess.sum(axis=1)[usable] / seconds[usable])]
    calm = ranked[len(ranked) // 5 : len(ranked) - len(ranked) // 5]
    length = seconds[calm].sum() * STREAK_PIECE
    if excess[calm].sum() - due.sum() * length < 3 * np.sqrt(variance[calm].sum()):
        return np.zeros_like(due)
    return excess[calm].sum(axis=0) / length
