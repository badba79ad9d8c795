"""The light of neighbours that vary, as it was at each time.

The steady model gives each source its mean rate. Beside one that flares, that is too little during the flare
and too much at all other times. So the neighbour's own light curve is measured, and its light follows that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.layout.photons import Points
from xsifter._stages.timing.light_curves import Steps, TimeDistribution
from xsifter._stages.timing.steady.windows import SourceRegion

NEGLIGIBLE_COUNTS = 0.2  # a neighbour that puts fewer counts under a PSF changes no test there
PSF_AREA = 12.0  # noise-equivalent area in square half-power radii; a rough value is enough here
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
        sky, curves = region.sky, region.exposure_curves
        own = np.cumsum(np.minimum(region.ratio * sky.live_seconds * _model_rate(region).sum(), 1))
        total = own.max(initial=0)
        levels = np.linspace(0, total, int(min(total / BIN_PHOTONS, MAX_BINS)) + 1)[1:-1]
        edges = np.unique(region.time[np.searchsorted(own, levels)]) + sky.timeline.frame_time / 2
        fraction = np.diff(np.interp(np.r_[-np.inf, edges, np.inf], curves.knots, curves.live))
        seconds = np.maximum(fraction * region.seconds, sky.timeline.frame_time)
        contrast = region.signal / all_else(region, neighbours)
        return cls(
            region, Steps(edges, region.fit_bins(np.searchsorted(edges, region.time), contrast, seconds))
        )

    def mean_rate(self, times: FloatArray) -> float:
        """Return its rate in some ``(start, stop)`` rows of time."""
        curves = self.region.exposure_curves
        return self.rate.mean(TimeDistribution(curves.knots, curves.live), times)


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
    r50 = sky.field.stamps.r50[[sky.stamp(*place) for place in zip(lib_x, lib_y, strict=True)]]
    for turn, region in enumerate(varying, len(neighbours)):
        centres = Points(lib_x, lib_y, np.full(len(r50), region.spectrum.argmax()), np.ones(len(r50)))
        counts = len(region.time) * region.spread(centres) * PSF_AREA * r50**2
        reached = np.flatnonzero((counts > NEGLIGIBLE_COUNTS) & (source != region.source))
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
            rate -= _model_rate(one.region)[region.channel]
        density = density + one.region.spread(region.points) * rate
    background = sky.density[events] * (1 - sky.source_probability[events])
    return np.maximum(density, background) + sky.flare_density[events] * sky.flaring.at(region.time)


def rate_factor(region: SourceRegion, neighbours: Sequence[VaryingSource], weights: FloatArray) -> Steps:
    """Return the factor by which its neighbours' changes multiply the rate of a region's weighted photons.

    A bright neighbour's flare would show through even a small error of its PSF. So the amount of its light
    is fitted to the photons' times, within the error that the PSF may have.
    """
    edges = np.unique(np.concatenate([np.zeros(0), *(one.rate.edges for one in neighbours)]))
    factor, at_photons = np.ones(len(edges) + 1), np.ones(len(weights))
    steady = TimeDistribution(region.exposure_curves.knots, region.exposure_curves.live)
    scales = np.exp(PSF_ERRORS * region.sky.field.observation.camera.psf_error)
    for one in neighbours:
        change = Steps(
            one.rate.edges, one.rate.value - one.rate.mean(steady, np.array([[-math.inf, math.inf]]))
        )
        share = one.region.spread(region.points) * one.region.spectrum[region.channel]
        share *= region.sky.live_seconds / region.steady
        added = share * change.at(region.time)
        likelihood = [
            weights @ np.log(np.maximum(at_photons + scale * added, MIN_RATE)) for scale in scales.tolist()
        ]
        scale = scales[np.argmax(likelihood - PSF_ERRORS**2 / 2)]
        at_photons += scale * added
        factor += scale * (weights @ share) / max(weights.sum(), 1e-9) * change.at(np.r_[edges, np.inf])
    return Steps(edges, np.maximum(factor, MIN_RATE))


def _model_rate(region: SourceRegion) -> FloatArray:
    """Return the steady model's rate of a region's source, in each channel."""
    return region.sky.model.sources.rate[region.source]
