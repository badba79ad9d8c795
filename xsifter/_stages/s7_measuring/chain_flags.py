"""Flags for false sources along a line: a grating's spectrum, or the track of a moving body.

Such lines are found among the events. A source is flagged only if most of its photons belong to the line, so
a real source that the line crosses stays clean.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from xsifter._cameras.gratings import grating_arms
from xsifter._common.flags import Flag
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.s2_layout.event_index import EventIndex, index_events
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s2_layout.stamps import stamp_at
from xsifter._stages.s3_cleaning.grating_arms import ZerothOrders, dispersing_counts
from xsifter._stages.s3_cleaning.moving_bodies import Seed, moving_events
from xsifter._stages.s4_modelling.model import Model

# A source's photons are counted within this many r50, and at least this many working pixels.
CORE_RADII, MIN_CORE = 1.7, 2.5
MOVING_FRACTION, DISPERSED_FRACTION = (
    0.5,
    0.6,
)  # the fraction of a source's net counts that must belong to the line
MIN_ZEROTH_ORDER = 30.0  # counts of a zeroth order; the spectrum of a fainter one makes no detection
# A zeroth order has at least this many times the counts of any one line of its spectrum.
ZEROTH_ORDER_RATIO = 5.0
# A source may be a moving body if half of its photons come in this fraction of the time, with
# -ln(probability) above this.
BRIEF_FRACTION, BRIEF_EVIDENCE = 0.3, 4.5
# The extra -ln(probability) asked per unit of that fraction, since slow tracks cost most to follow.
SLOW_PENALTY = 10.0
MIN_PHOTONS = 3
# With about this many photons or fewer, the closest half spans much less time than the passage lasts.
FEW_PHOTONS = 10.0


def chain_flags(
    field: Field,
    model: Model,
    lib_x: FloatArray,
    lib_y: FloatArray,
    *,
    times: FloatArray | None = None,
    usable: BoolArray | None = None,
    index: EventIndex | None = None,
) -> IntArray:
    """Return the bits `DISPERSED`, `GRATING` and `MOVING` for rows at positions in the library frame.

    Parameters
    ----------
    field, model
        One observation and its steady sky.
    lib_x, lib_y
        A row that lies outside the observation gets no flag.
    times
        ``(start, stop)`` of each row, if they are transients.
    usable
        The events that count; by default those of the summed image.
    index
        Of all the field's events, if one is at hand.
    """
    flags = np.zeros(len(lib_x), np.int32)
    stamp = stamp_at(field.stamps, lib_x, lib_y)
    rows = np.flatnonzero(stamp >= 0)
    if not len(rows):
        return flags
    lib_x, lib_y = lib_x[rows], lib_y[rows]
    usable = field.kept if usable is None else usable
    index = index or index_events(field.frame, field.lib_x, field.lib_y, field.events.time)
    radius = np.maximum(CORE_RADII * field.stamps.r50[stamp[rows]], MIN_CORE)
    spans = np.tile([-np.inf, np.inf], (len(rows), 1)) if times is None else times[rows]
    photons = [index.near(*place, *span) for *place, span in zip(lib_x, lib_y, radius, spans, strict=True)]
    photons = [near[usable[near]] for near in photons]
    counts = np.array([len(near) for near in photons])
    row, events = np.repeat(np.arange(len(rows)), counts), np.concatenate(photons)

    cell = field.frame.cell_of(lib_x, lib_y)
    seconds = np.minimum(model.maps.seconds[cell], spans[:, 1] - spans[:, 0])
    background = model.maps.diffuse[:, *cell].sum(axis=0) * seconds * np.pi * radius**2
    net = np.maximum(counts - background, np.maximum(counts / 2, 1))

    def fraction(marked: BoolArray) -> FloatArray:
        """Return the number of each source's photons that are `marked`, as a fraction of its net counts."""
        return np.bincount(row, marked, len(rows)) / net

    good_times = intervals.union(np.concatenate([chip.good_times for chip in field.observation.chips]))
    moving = moving_events(
        index, usable, good_times, _seeds(field, index, lib_x + 1j * lib_y, radius, photons)
    )
    flags[rows] |= (fraction(moving[events]) > MOVING_FRACTION) * int(Flag.MOVING)
    if grating_arms(field.observation.header):
        parent_counts = dispersing_counts(field, _zeroth_orders(field, model))[events]
        dispersed = fraction(parent_counts > ZEROTH_ORDER_RATIO * net[row]) > DISPERSED_FRACTION
        flags[rows] |= dispersed * int(Flag.DISPERSED) | int(Flag.GRATING)
    return flags


def _seeds(
    field: Field, index: EventIndex, places: np.ndarray, radii: FloatArray, photons: list[IntArray]
) -> Iterator[Seed]:
    """Yield the sources whose photons come in a short time, as starting points for tracks of moving bodies.

    Time is counted in events of the whole field, which allows for gaps and background flares.
    """
    frame_time = field.observation.chips[0].frame_time
    for place, radius, events in zip(places.tolist(), radii.tolist(), photons, strict=True):
        if len(events) < MIN_PHOTONS:
            continue
        half = len(events) // 2 + 1
        spans = events[half - 1 :] - events[: len(events) - half + 1]
        first = spans.argmin()
        fraction = (spans[first] + 1) / len(index.time)
        if fraction >= BRIEF_FRACTION:
            continue
        if (
            -len(events) / 2 * math.log(4 * fraction * (1 - fraction))
            > BRIEF_EVIDENCE + SLOW_PENALTY * fraction
        ):
            time = index.time[events[first : first + half]]
            seconds = max(float(time[-1] - time[0]), frame_time) * (1 + FEW_PHOTONS / len(events))
            yield Seed(place, radius, float(time.mean()), seconds)


def _zeroth_orders(field: Field, model: Model) -> ZerothOrders:
    """Return the sources that are bright enough for their dispersed spectra to be detected."""
    sources = model.sources
    # Pile-up removes photons from the core but not from the arms, so scale the rate to the PSF's wings.
    rate = sources.rate.sum(axis=1) * np.maximum(sources.profile[:, -1], 1)
    counts = rate * model.maps.seconds[field.frame.cell_of(sources.lib_x, sources.lib_y)]
    bright = sources.alive & (counts > MIN_ZEROTH_ORDER)
    return ZerothOrders(
        sources.lib_x[bright], sources.lib_y[bright], field.stamps.r50[sources.stamp[bright]], counts[bright]
    )
