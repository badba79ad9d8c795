"""The null hypothesis of the search in time: the steady sky, at each event and at any place."""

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

GROUP = 4 * TILE  # pixels on a side of the area whose events are evaluated together
# A short window holds so little background that photons in the wings of a small PSF count too.
WING_RADII, WING_PIXELS = 4.0, 18.0  # at most, in 90% radii and in working pixels
THREADED_EVENTS, THREADED_KNOTS = 400_000, 60_000  # from either on, a site's arrays outweigh its Python
LEAST_DENSITY = 1e-12  # counts per second and square pixel; far below any camera's


class SteadySky:
    """A field and its model, with the events that are `usable`; their time is all but `cut`.

    Densities are counts per second of live time and square working pixel, in the event's channel.
    """

    def __init__(self, field: Field, model: Model, usable: BoolArray, cut: FloatArray | None = None) -> None:
        self.field, self.model, self.usable = field, model, usable
        self.time, self.channel = field.events.time, field.channel.astype(np.int64)
        self.index = index_events(field.frame, field.lib_x, field.lib_y, self.time)
        diffuse, stars = self._at_events()
        cut = np.empty((0, 2)) if cut is None else cut
        # Flares are measured in all the time, or the cut would pass for a lull.
        self.starlight = starlight = stars / np.maximum(stars + diffuse, LEAST_DENSITY)
        """Each event's chance to be a source's."""
        self.flaring = measure_flaring(field, model, usable | intervals.contains(cut, self.time), starlight)
        self.flare_density = self.flaring.density[field.events.ccd, self.channel]
        """At each event, for a flare of unit height."""
        self.density = self._quiet(diffuse, stars, self.flare_density)
        """At each event, outside background flares."""
        self.timeline = Timeline(field, self.flaring.edges, self.flaring.height, cut)
        self.live_seconds = self.timeline.live_seconds(-np.inf, np.inf)
        self.flare_seconds = self.timeline.flare_seconds(-np.inf, np.inf)
        self.sources = np.flatnonzero(model.sources.alive)
        """The rows of the model's sources."""

    @cached_property
    def rate(self) -> FloatArray:
        """The density at each event at its own time."""
        return self.density + self.flare_density * self.flaring.at(self.time)

    @cached_property
    def area(self) -> float:
        """Square working pixels on live chips at any one time."""
        return float(self.field.exposure.coverage.sum()) * CELL**2

    def threads(self, allowed: int | None) -> int | None:
        """Return the threads to test sites on. Small ones would only queue for the interpreter."""
        large = len(self.time) > THREADED_EVENTS or len(self.timeline.knots) > THREADED_KNOTS
        return allowed if large else 1

    def stamp(self, lib_x: float, lib_y: float) -> int:
        """Return the stamp of a position, or that of the nearest exposed block."""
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
        """Return the radius within which photons are scored."""
        stamps = self.field.stamps
        wings = min(WING_RADII * stamps.r90[stamp], WING_PIXELS) / stamps.scale[stamp]
        return float(
            max(stamps.core[stamp], min(int(wings), stamps.psf.shape[-1] // 2 - 1)) * stamps.scale[stamp]
        )

    def psf(
        self, stamp: int, channel: IntArray, lib_dx: FloatArray, lib_dy: FloatArray, source: int = -1
    ) -> FloatArray:
        """Return the PSF at offsets, as the model's `source` has it if one is given."""
        stamps = self.field.stamps
        psf = psf_densities(stamps.model, stamp, stamps.scale[stamp], channel, lib_dx, lib_dy)
        if source >= 0:
            profile = self.model.sources.profile[source]
            step = (np.hypot(lib_dx, lib_dy) * (PROFILE_STEPS / stamps.scale[stamp])).astype(int)
            psf *= profile[np.minimum(step, len(profile) - 1)]
        return psf

    def densities_at(self, points: Points, skip: int) -> tuple[FloatArray, FloatArray]:
        """Return the quiet density and that of a unit flare at close points, without source `skip`."""
        diffuse, stars = densities(self.model, points, skip)
        ccd = self.field.exposure.ccd[self.field.frame.cell_of(points.lib_x, points.lib_y)]
        flare = self.flaring.density[ccd, points.channel]
        return self._quiet(diffuse, stars, flare), flare

    def source_near(self, lib_x: float, lib_y: float, radius: float) -> int:
        """Return the model's nearest source within a radius, or -1."""
        sources = self.model.sources
        distance = np.hypot(sources.lib_x[self.sources] - lib_x, sources.lib_y[self.sources] - lib_y)
        return int(self.sources[np.argmin(distance)]) if np.any(distance <= radius) else -1

    def _quiet(self, diffuse: FloatArray, stars: FloatArray, flare: FloatArray) -> FloatArray:
        return np.maximum(self.flaring.quiet(diffuse, flare) + stars, LEAST_DENSITY)

    def _at_events(self) -> tuple[FloatArray, FloatArray]:
        lib_x, lib_y = self.field.lib_x, self.field.lib_y
        columns = self.field.frame.tiles[1] * TILE // GROUP + 1
        key = (lib_y / GROUP).astype(np.int64) * columns + (lib_x / GROUP).astype(np.int64)
        order, first = order_by(key, int(key.max(initial=0)) + 1)
        diffuse, stars = np.zeros((2, len(lib_x)))
        for group in np.flatnonzero(np.diff(first)):
            own = order[first[group] : first[group + 1]]
            diffuse[own], stars[own] = densities(
                self.model, Points(lib_x[own], lib_y[own], self.channel[own], np.ones(len(own))), -1
            )
        return diffuse, stars
