"""The steady sky: the count rate density that the model predicts at each event and at any position."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.s2_layout.event_index import index_events, psf_densities
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s2_layout.frame import CELL, TILE
from xsifter._stages.s2_layout.photons import Points, order_by
from xsifter._stages.s2_layout.stamps import BLOCK
from xsifter._stages.s4_modelling.model import PROFILE_STEPS, Model, densities
from xsifter._stages.s8_timing.steady.background_rise import measure_flaring
from xsifter._stages.s8_timing.steady.timeline import Timeline

GROUP_SIDE = 4 * TILE  # side in pixels of the squares whose events are evaluated together
# A short window holds so little background that photons in the wings of a small PSF count too.
WING_RADII, WING_PIXELS = 4.0, 18.0  # largest radius of a source region, in 90% radii and in working pixels
# Above either size, a region spends more time in numpy than in Python, so threads help.
THREADED_EVENTS, THREADED_KNOTS = 400_000, 60_000
MIN_DENSITY = 1e-12  # counts per second and square pixel; far below any camera's


class SteadySky:
    """One visit's events, with the rates that its model predicts if nothing varies.

    `usable` selects the events that count as photons, and `cut` are time intervals to leave out. Densities
    are counts per second of live time and per square working pixel, in the event's energy channel.
    """

    def __init__(self, field: Field, model: Model, usable: BoolArray, cut: FloatArray | None = None) -> None:
        self.field, self.model, self.usable = field, model, usable
        self.time, self.channel = field.events.time, field.channel.astype(np.int64)
        self.index = index_events(field.frame, field.lib_x, field.lib_y, self.time)
        diffuse, from_sources = self._at_events()
        cut = np.empty((0, 2)) if cut is None else cut
        # Background flares are measured over all the time, since a cut interval would look like a low rate.
        self.source_probability = source_probability = from_sources / np.maximum(
            from_sources + diffuse, MIN_DENSITY
        )
        """The probability that each event comes from a source, not from the background."""
        self.flaring = measure_flaring(
            field, model, usable | intervals.contains(cut, self.time), source_probability
        )
        self.flare_density = self.flaring.density[field.events.ccd, self.channel]
        """The density that a background flare of unit height adds at each event."""
        self.density = self._quiescent_density(diffuse, from_sources, self.flare_density)
        """The density at each event outside background flares."""
        self.timeline = Timeline(field, self.flaring.edges, self.flaring.height, cut)
        self.live_seconds = self.timeline.live_seconds(-np.inf, np.inf)
        self.flare_seconds = self.timeline.flare_seconds(-np.inf, np.inf)
        self.sources = np.flatnonzero(model.sources.alive)
        """The rows of the model's sources that are in use."""

    @cached_property
    def rate(self) -> FloatArray:
        """The density at each event, including any background flare at the time of that event."""
        return self.density + self.flare_density * self.flaring.at(self.time)

    @cached_property
    def area(self) -> float:
        """The area on live chips at any one time, in square working pixels."""
        return float(self.field.exposure.coverage.sum()) * CELL**2

    def threads(self, allowed: int | None) -> int | None:
        """Return how many threads should test regions: one if they would mostly wait for the GIL."""
        large = len(self.time) > THREADED_EVENTS or len(self.timeline.knots) > THREADED_KNOTS
        return allowed if large else 1

    def stamp(self, lib_x: float, lib_y: float) -> int:
        """Return the index of the PSF stamp at a position, or at the nearest exposed block."""
        blocks, row, column = self.field.stamps.of_block, int(lib_y // BLOCK), int(lib_x // BLOCK)
        stamp = (
            int(blocks[row, column]) if 0 <= row < blocks.shape[0] and 0 <= column < blocks.shape[1] else -1
        )
        if stamp < 0:
            j, i = np.nonzero(blocks >= 0)
            nearest = np.argmin(np.hypot((i + 0.5) * BLOCK - lib_x, (j + 0.5) * BLOCK - lib_y))
            stamp = int(blocks[j[nearest], i[nearest]])
        return stamp

    def radius(self, stamp: int) -> float:
        """Return the radius, in working pixels, within which photons are used for a PSF stamp."""
        stamps = self.field.stamps
        wings = min(WING_RADII * stamps.r90[stamp], WING_PIXELS) / stamps.scale[stamp]
        return float(
            max(stamps.core[stamp], min(int(wings), stamps.psf.shape[-1] // 2 - 1)) * stamps.scale[stamp]
        )

    def psf(
        self, stamp: int, channel: IntArray, lib_dx: FloatArray, lib_dy: FloatArray, source: int = -1
    ) -> FloatArray:
        """Return the PSF's density at offsets from its centre.

        If a `source` of the model is given, its fitted radial profile is applied.
        """
        stamps = self.field.stamps
        psf = psf_densities(stamps.model, stamp, stamps.scale[stamp], channel, lib_dx, lib_dy)
        if source >= 0:
            profile = self.model.sources.profile[source]
            step = (np.hypot(lib_dx, lib_dy) * (PROFILE_STEPS / stamps.scale[stamp])).astype(int)
            psf *= profile[np.minimum(step, len(profile) - 1)]
        return psf

    def densities_at(self, points: Points, skip: int) -> tuple[FloatArray, FloatArray]:
        """Return the quiescent density and that of a unit background flare, without the source `skip`.

        The `points` must lie close together.
        """
        diffuse, from_sources = densities(self.model, points, skip)
        ccd = self.field.exposure.ccd[self.field.frame.cell_of(points.lib_x, points.lib_y)]
        flare = self.flaring.density[ccd, points.channel]
        return self._quiescent_density(diffuse, from_sources, flare), flare

    def source_near(self, lib_x: float, lib_y: float, radius: float) -> int:
        """Return the model's nearest source within a radius, or -1."""
        sources = self.model.sources
        distance = np.hypot(sources.lib_x[self.sources] - lib_x, sources.lib_y[self.sources] - lib_y)
        return int(self.sources[np.argmin(distance)]) if np.any(distance <= radius) else -1

    def _quiescent_density(
        self, diffuse: FloatArray, from_sources: FloatArray, flare: FloatArray
    ) -> FloatArray:
        return np.maximum(self.flaring.quiet(diffuse, flare) + from_sources, MIN_DENSITY)

    def _at_events(self) -> tuple[FloatArray, FloatArray]:
        """Return the model's densities of diffuse background and of sources at every event."""
        lib_x, lib_y = self.field.lib_x, self.field.lib_y
        columns = self.field.frame.tiles[1] * TILE // GROUP_SIDE + 1
        key = (lib_y / GROUP_SIDE).astype(np.int64) * columns + (lib_x / GROUP_SIDE).astype(np.int64)
        order, first = order_by(key, int(key.max(initial=0)) + 1)
        diffuse, from_sources = np.zeros((2, len(lib_x)))
        for group in np.flatnonzero(np.diff(first)):
            own = order[first[group] : first[group + 1]]
            diffuse[own], from_sources[own] = densities(
                self.model, Points(lib_x[own], lib_y[own], self.channel[own], np.ones(len(own))), -1
            )
        return diffuse, from_sources
