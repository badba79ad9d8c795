"""The steady sky: the count rate density that the model predicts at each event and at any position.

It includes the background flares: how far the background rises over its quiescent level, at each time and
on each chip.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.layout.exposure import background_clock
from xsifter._stages.layout.field import Field
from xsifter._stages.layout.frame import CELL, TILE
from xsifter._stages.layout.photons import Points, index_events, order_by, psf_densities
from xsifter._stages.layout.stamps import BLOCK
from xsifter._stages.modelling.model import PROFILE_STEPS, Model, densities
from xsifter._stages.timing.steady.exposure import ExposureTimeline
from xsifter.pmf.filter import excess_sigma

BIN_EVENTS = 25  # background events in a time bin, on average
MIN_BIN_FRAMES = 8
MAX_BINS = 20_000
QUIET_BINS = 16  # bins that are summed to find the quiescent level
RISE_SIGMA = 4.0  # significance from which a rise counts as a flare
# An event counts as background if its probability to come from a source is below this.
MAX_SOURCE_PROBABILITY = 1 / 3
LEAK_MARGIN = 1.5  # safety factor on the source photons that leak into the background sample
MAX_RUN_BINS = 256  # bins; a rise too slight to show in so many changes no significance


@dataclass(frozen=True)
class BackgroundRise:
    """Flares add ``height[bin] * density[ccd, channel]`` to the background, evenly over a chip."""

    edges: FloatArray
    """The edges of the time bins."""
    height: FloatArray
    """The rise in each bin, as a multiple of the quiescent rate."""
    density: FloatArray
    """Counts per second and square working pixel. The last row, for CCD -1, is the chips' mean."""
    kept_height: float
    """The mean height during the time of the summed image. The model's background includes it."""

    def quiet(self, diffuse: FloatArray, flare: FloatArray) -> FloatArray:
        """Return the model's `diffuse` density without the flares that it includes.

        `flare` is the density of a flare of unit height. Where the background is fainter than the chip's
        mean, the flares are taken to be fainter in proportion.
        """
        return np.maximum(diffuse - flare * self.kept_height, diffuse / (1 + self.kept_height))

    def at(self, time: FloatArray) -> FloatArray:
        """Return the height at these times."""
        return self.height[np.clip(np.searchsorted(self.edges, time) - 1, 0, len(self.height) - 1)]


def measure_flaring(
    field: Field, model: Model, usable: BoolArray, source_probability: FloatArray
) -> BackgroundRise:
    """Measure the background flares over all the good time.

    `source_probability` is the probability that each event comes from a source.
    """
    background = usable & (source_probability < MAX_SOURCE_PROBABILITY)
    chips, channels = field.observation.chips, len(field.spectrum)
    time, ccd = field.events.time[background], field.events.ccd[background].astype(np.int64)
    ccds = chips[-1].ccd + 1
    pace = background_clock(chips, field.events, background)
    max_bins = min(pace.passed[-1] / (MIN_BIN_FRAMES * max(chip.frame_time for chip in chips)), MAX_BINS)
    bins = int(max(min(len(time) / BIN_EVENTS, max_bins), 1))
    edges = pace.edges(bins)
    which = np.clip(np.searchsorted(edges, time) - 1, 0, bins - 1)
    # The wings of a flaring star reach every part of a chip, and follow the light curve of its core.
    source_counts = np.histogram(field.events.time[usable & ~background], edges)[0]
    leak = (
        LEAK_MARGIN
        * source_probability[background].sum()
        / max(source_counts.sum(), 1)
        * np.maximum(source_counts - np.median(source_counts), 0)
    )
    height = _heights(np.bincount(which, minlength=bins).astype(float), leak)
    density = np.zeros((ccds + 1, channels))
    if not height.any():
        return BackgroundRise(edges, height, density, 0.0)

    ccd_and_channel, raised = ccd * channels + field.channel[background], height[which] > 0
    during, outside = (
        np.bincount(ccd_and_channel[part], minlength=ccds * channels).reshape(ccds, -1)
        for part in (raised, ~raised)
    )
    uncut = intervals.subtract(edges[None, [0, -1]], field.cut)
    kept = np.diff(intervals.elapsed(uncut, edges)) / np.diff(edges)
    kept_height = float(kept @ height / max(kept.sum(), 1e-9))
    for part in field.exposure.chips:
        n, seconds = part.chip.ccd, np.diff(np.interp(edges, pace.knots, pace.of_ccd[part.chip.ccd]))
        quiet = (outside[n] + 1) / max(seconds[height == 0].sum(), 1.0)
        # A prior of ten events at the mean response stabilises a chip that saw little of the flares.
        expected = quiet * (seconds @ height)
        response = np.maximum(during[n] - quiet * seconds[height > 0].sum() + 10, 0) / (expected + 10)
        weighted_sum = (model.maps.diffuse[:, *part.box] * part.seconds).sum(axis=(1, 2))
        mean = weighted_sum / max(part.seconds.sum(), 1e-9)
        density[n] = response * mean / (1 + response * kept_height)
    density[-1] = density[[chip.ccd for chip in chips]].mean(axis=0)
    return BackgroundRise(edges, height, density, kept_height)


def _heights(counts: FloatArray, leak: FloatArray) -> FloatArray:
    """Return each bin's rise over the quiescent level, measured in the shortest run of bins that shows it.

    `leak` are the counts in each bin that may come from the wings of flaring sources, and so are no rise.
    """
    size = max(min(QUIET_BINS, len(counts) // 8), 1)
    sums = counts[: len(counts) // size * size].reshape(-1, size).sum(axis=1)
    level = float(np.quantile(sums, 0.1, method="higher"))
    for _ in range(5):
        level = float(np.mean(sums[sums <= level + 2.5 * np.sqrt(level)]))
    quiet, height, run = max(level / size, 1.0), np.zeros(len(counts)), 1
    while run <= min(MAX_RUN_BINS, len(counts) / 2):
        unassigned, window = height == 0, np.ones(run | 1)
        observed = np.convolve(counts * unassigned, window, "same")
        expected = np.convolve(unassigned * (quiet + leak), window, "same")
        raised = unassigned & (excess_sigma(observed, expected) > RISE_SIGMA)
        height[raised] = (observed - expected)[raised] / (
            quiet * np.convolve(unassigned, window, "same")[raised]
        )
        run *= 2
    return height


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
        source_probability = from_sources / np.maximum(from_sources + diffuse, MIN_DENSITY)
        self.source_probability = source_probability
        """The probability that each event comes from a source, not from the background."""
        self.flaring = measure_flaring(
            field, model, usable | intervals.contains(cut, self.time), source_probability
        )
        self.flare_density = self.flaring.density[field.events.ccd, self.channel]
        """The density that a background flare of unit height adds at each event."""
        self.density = self._quiescent_density(diffuse, from_sources, self.flare_density)
        """The density at each event outside background flares."""
        self.timeline = ExposureTimeline(field, self.flaring.edges, self.flaring.height, cut)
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

        A `source` of the model has its fitted radial profile, on the model's own stamps. Those are wider than
        the field's in a visit whose alignment is uncertain.
        """
        stamps = self.model.psfs if source >= 0 else self.field.stamps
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
