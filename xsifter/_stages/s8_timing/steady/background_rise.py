"""Background flares: how far the background rises over its quiescent level, at each time and on each chip."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray
from xsifter._stages.s2_layout.background_pace import measure_pace
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s4_modelling.model import Model
from xsifter.pmf.poisson import excess_sigma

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
    pace = measure_pace(chips, field.events, background)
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
        mean = (model.maps.diffuse[:, *part.box] * part.seconds).sum(axis=(1, 2)) / max(
            part.seconds.sum(), 1e-9
        )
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
        observed, expected = (
            np.convolve(counts * unassigned, window, "same"),
            np.convolve(unassigned * (quiet + leak), window, "same"),
        )
        raised = unassigned & (excess_sigma(observed, expected) > RISE_SIGMA)
        height[raised] = (observed - expected)[raised] / (
            quiet * np.convolve(unassigned, window, "same")[raised]
        )
        run *= 2
    return height
