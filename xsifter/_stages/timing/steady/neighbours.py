"""The light of neighbours that vary, as it was at each time.

The steady model gives each source its mean rate. Beside one that flares, that is too little during the flare
and too much at all other times. So the neighbour's own light curve is measured, and its light follows that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.timing.light_curves import NO_CHANGE, Steps
from xsifter._stages.timing.steady.regions import Regions
from xsifter._stages.timing.steady.windows import SourceRegion, light_of

NEGLIGIBLE_COUNTS = 0.2  # a neighbour that puts fewer counts under a PSF changes no test there
# A neighbour's light curve has bins of so many of its photons, or of more if there would be too many bins.
BIN_PHOTONS, MAX_BINS = 3.0, 300
PSF_ERRORS = np.linspace(-3, 3, 61)  # trial errors of a neighbour's PSF, in standard deviations
MIN_RATE = 0.01  # the fraction of its mean below which no neighbour's change may take a region's rate


@dataclass(frozen=True)
class VaryingSource:
    """A source of the model, with its `rate` in counts per second at each time."""

    region: SourceRegion
    rate: Steps

    @classmethod
    def fitted(cls, region: SourceRegion, neighbours: Sequence[VaryingSource]) -> VaryingSource:
        """Measure a source's light curve, in bins that are short where it is bright."""
        sky = region.sky
        own = np.cumsum(np.minimum(region.record.ratio * sky.live_seconds * region.model_rate.sum(), 1))
        total = own.max(initial=0)
        levels = np.linspace(0, total, int(min(total / BIN_PHOTONS, MAX_BINS)) + 1)[1:-1]
        edges = np.unique(region.time[np.searchsorted(own, levels)]) + sky.frame_time / 2
        seconds = np.maximum(
            np.diff(region.live.at(np.r_[-np.inf, edges, np.inf])) * region.seconds, sky.frame_time
        )
        contrast = region.signal / all_else(region, neighbours)
        rate = region.fit_bins(np.searchsorted(edges, region.time), contrast, seconds)
        return cls(region, Steps(edges, rate))


def varying_neighbours(
    varying: Sequence[SourceRegion], lib_x: FloatArray, lib_y: FloatArray, sources: Sequence[int]
) -> list[list[VaryingSource]]:
    """Return for each position those of the `varying` sources whose light reaches it.

    `sources` has the model's source at each position, or -1; it is not its own neighbour. `varying` begins
    with the clearest change. Each light curve is measured without the light of those before it, since a
    source may seem to vary only because its neighbour does.
    """
    neighbours: list[list[VaryingSource]] = [[] for _ in sources]
    if not varying or not neighbours:
        return neighbours
    sky, measured = varying[0].sky, dict[int, list[VaryingSource]]()
    lib_x, lib_y = np.r_[lib_x, [one.lib_x for one in varying]], np.r_[lib_y, [one.lib_y for one in varying]]
    source = np.r_[sources, [one.source for one in varying]]
    r50 = np.array([sky.r50(*place) for place in zip(lib_x, lib_y, strict=True)])
    for turn, region in enumerate(varying, len(neighbours)):
        reached = np.flatnonzero(
            (region.light_under(lib_x, lib_y, r50) > NEGLIGIBLE_COUNTS) & (source != region.source)
        )
        if len(reached):
            one = VaryingSource.fitted(region, measured.get(turn, ()))
            for k in reached.tolist():
                (neighbours[k] if k < len(neighbours) else measured.setdefault(k, [])).append(one)
    return neighbours


def all_else(region: SourceRegion, neighbours: Sequence[VaryingSource]) -> FloatArray:
    """Return the density at each photon, at that photon's time, of all but the region's own source.

    If that source is among the `neighbours`, it is put back at the rate that it has there.
    """
    sky, events, density = region.sky, region.events, region.others
    for one in neighbours:
        rate = one.rate.at(region.time) * one.region.spectrum[region.channel]
        if one.region.source != region.source:
            rate -= one.region.model_rate[region.channel]
        density = density + one.region.spread(region.points) * rate
    background = sky.density[events] * (1 - sky.source_probability[events])
    return np.maximum(density, background) + (sky.rate[events] - sky.density[events])


def rate_factor(regions: Regions, n: int, neighbours: Sequence[VaryingSource], weights: FloatArray) -> Steps:
    """Return the factor by which its neighbours' changes multiply the rate of region n's weighted photons.

    A bright neighbour's flare would show through even a small error of its PSF. So the amount of its light
    is fitted to the photons' times, within the error that the PSF may have.
    """
    if not neighbours:
        return NO_CHANGE
    edges = np.unique(np.concatenate([one.rate.edges for one in neighbours]))
    factor, at_photons = np.ones(len(edges) + 1), np.ones(len(weights))
    sky, own = regions.sky, regions.photons_of(n)
    points = sky.points(regions.events[own])
    scales = np.exp(PSF_ERRORS * sky.lead.field.observation.camera.psf_error)
    in_image = intervals.complement(sky.lead.field.cut)  # The model has the mean rates of these times.
    for one in neighbours:
        change = one.rate._replace(value=one.rate.value - one.rate.mean(one.region.live, in_image))
        share = light_of([(one.region, sky.live_seconds)], points) / regions.steady[own]
        added = share * change.at(regions.time[own])
        likelihood = np.log(np.maximum(at_photons + scales[:, None] * added, MIN_RATE)) @ weights
        scale = scales[np.argmax(likelihood - PSF_ERRORS**2 / 2)]
        at_photons += scale * added
        factor += scale * (weights @ share) / max(weights.sum(), 1e-9) * change.at(np.r_[edges, np.inf])
    return Steps(edges, np.maximum(factor, MIN_RATE))
