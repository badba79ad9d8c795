"""The test for a rise that the surrounding chip shares, which comes from the detector or the background.

It catches changes of exposure that the good times do not list, such as part of a chip stopping for a while.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xsifter._stages.s2_layout.photons import Points
from xsifter._stages.s8_timing.steady.window_chances import SourceRegion, Window
from xsifter._stages.s8_timing.transients.spilled_light import contamination_from
from xsifter.pmf.poisson import excess_sigma

# Widths of the surroundings that are tried, in working pixels beyond the region.
SURROUNDING_WIDTHS = (40.0, 100.0, 250.0)
RISE_SIGMA = 4.0  # significance from which the surroundings count as having risen
MIN_RISE_PHOTONS = 6  # a rise of fewer photons may be one faint burst or afterglow nearby
ERROR_MARGIN = 2.0  # standard errors, added to the fraction that the surroundings show
# Likelier source photons are left out: a neighbour's flare is no rise of the chip.
MAX_SOURCE_PROBABILITY = 0.5


def shared_rise_fraction(
    region: SourceRegion, window: Window, counts: float, others: Sequence[SourceRegion]
) -> float | None:
    """Return the fraction of the surroundings' photons that came in a window, or None if they did not rise.

    At each radius, four half circles along the chip's axes are tried: at the border of a faulty area, one of
    them lies wholly on the region's side. `counts` is the region's own excess, whose PSF wings are allowed
    for. `others` are the regions of simultaneous transients, whose photons are left out.
    """
    sky = region.sky
    during = region.events[region.inside(window.start, window.stop)]
    if not len(during):
        return None
    ccd = np.bincount(sky.field.events.ccd[during]).argmax()
    place = (region.lib_x, region.lib_y, region.radius + SURROUNDING_WIDTHS[-1])
    if len(sky.index.near(*place, window.start, window.stop)) < len(during) + MIN_RISE_PHOTONS:
        return None
    events = sky.index.near(*place)
    events = events[sky.usable[events] & (sky.field.events.ccd[events] == ccd)]
    events = events[sky.source_probability[events] < MAX_SOURCE_PROBABILITY]
    for other in (region, *others):
        if (
            math.hypot(other.lib_x - region.lib_x, other.lib_y - region.lib_y)
            < region.radius + SURROUNDING_WIDTHS[-1] + other.radius
        ):
            events = events[
                np.hypot(sky.field.lib_x[events] - other.lib_x, sky.field.lib_y[events] - other.lib_y)
                > other.radius
            ]
    lib_x, lib_y, time = sky.field.lib_x[events], sky.field.lib_y[events], sky.time[events]

    pixels = int(ccd), sky.field.events.chip_x[events], sky.field.events.chip_y[events]
    densities = np.array([sky.density[events], sky.flare_density[events]])
    total, steady_fraction = (
        np.sum(densities * sky.timeline.at_pixels(*pixels, *span), axis=0)
        for span in ((-np.inf, np.inf), window[:2])
    )
    total = np.maximum(total, sky.density[events])  # An estimated pixel may be a dead one.
    steady_fraction = np.maximum(
        steady_fraction / total, region.exposure_curves.between(region.arrival_cdf_bound, *window[:2])
    )
    wings = (
        contamination_from([(region, counts)])(Points(lib_x, lib_y, sky.channel[events], np.ones(len(lib_x))))
        / total
    )

    offset = (lib_x - region.lib_x + 1j * (lib_y - region.lib_y)) / complex(*region.readout[0])
    halves = np.array([offset.real > 0, offset.real < 0, offset.imag > 0, offset.imag < 0])
    parts = np.concatenate(
        [halves & (np.abs(offset) < region.radius + width) for width in SURROUNDING_WIDTHS]
    )
    inside = (time >= window.start) & (time < window.stop)
    photons, observed, expected = (
        np.array([np.ones(len(lib_x)), inside, (steady_fraction + wings) / (1 + wings)]) @ parts.T
    )
    sigma = np.hypot(excess_sigma(observed, expected), excess_sigma(photons - observed, photons - expected))
    rose = (observed >= MIN_RISE_PHOTONS) & (observed > expected) & (sigma > RISE_SIGMA)
    if not rose.any():
        return None
    fraction = observed[rose] / photons[rose]
    return float(np.max(fraction + ERROR_MARGIN * np.sqrt(fraction * (1 - fraction) / photons[rose])))
