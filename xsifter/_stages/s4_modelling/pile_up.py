"""Pile-up: several photons that arrive close together in one frame are recorded as one event, or as none."""

from __future__ import annotations

import numpy as np

from xsifter._plumbing.arrays import BoolArray, IntArray
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s2_layout.pyramid import WINDOW_AREA, smooth
from xsifter._stages.s4_modelling.model import HOLLOW, Model

SOME_PILE_UP, HEAVILY_CROWDED = 1, 2
HEAVY_FACTOR = 6.0  # about three times the counts per frame at which a source is flagged
LEAST_COUNTS = 100.0  # a source with fewer counts cannot show a crater


def piled_up(field: Field, model: Model, rows: IntArray | int | slice = slice(None)) -> BoolArray:
    """Return which sources have a crater, or more counts per frame in their core than the camera's limit."""
    camera, sources = field.observation.camera, model.sources
    core = sources.profile[rows, 0]
    cell = field.frame.cell_of(sources.lib_x[rows], sources.lib_y[rows])
    frame_seconds = field.exposure.frame_seconds_on(field.exposure.ccd[cell])
    sharpness = np.minimum(camera.sharp_radius / field.stamps.r50[sources.stamp[rows]], 1) ** 2
    per_frame = sources.rate[rows].sum(axis=-1) * frame_seconds * sharpness * np.minimum(core, 1)
    return (core < HOLLOW) | (per_frame > camera.pile_up_rate)


def crowding(field: Field) -> IntArray:
    """Return a map of the pile-up that the counts allow: 0, `SOME_PILE_UP` or `HEAVY_PILE_UP`.

    A cell needs enough counts around it, both in total and per frame.
    """
    frames = field.exposure.seconds / field.exposure.frame_seconds
    around = smooth(field.counts.sum(axis=0)) * WINDOW_AREA
    around /= np.maximum(field.observation.camera.pile_up_rate * frames, LEAST_COUNTS)
    return (around > 1).astype(np.int8) + (around > HEAVY_FACTOR)
