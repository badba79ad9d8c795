"""Causes of false transients: the light of a bright one, and a rise that the whole chip shares.

A transient contaminates its neighbours through its PSF wings and its readout streak. A rise that the
surrounding chip shares comes from the detector or the background. The test for it catches changes of
exposure that the good times do not list, such as part of a chip stopping for a while.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.layout.photons import Points
from xsifter._stages.modelling.model import piled_up
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.steady.windows import Contamination, SourceRegion, Window
from xsifter.pmf.filter import excess_sigma

CONTAMINATION_MARGIN = 1.5  # safety factor on the contamination, for the errors of the PSF and of the counts
# For a piled-up source: pile-up hides most of a flare in the core, but none in the wings.
PILE_UP_MARGIN = 3.0
NEGLIGIBLE_COUNTS = 0.01  # contamination of a region by fewer counts changes no test
BRIGHT_TRANSIENT_COUNTS = 300  # a transient with more counts may explain a candidate without a full test
STREAK_WIDTHS = 6.0  # half-width of a readout streak, in half-power radii


def could_contaminate(bright: SourceRegion, counts: float, region: SourceRegion) -> bool:
    """Return whether a source of so many `counts` in the region `bright` could contaminate another region."""
    lib_dx, lib_dy = region.lib_x - bright.lib_x, region.lib_y - bright.lib_y
    distance = math.hypot(lib_dx, lib_dy)
    # Beyond the core no ring from r to e·r holds a tenth of the light.
    if (
        distance < bright.radius + region.radius
        or 0.05 * counts * (region.radius / distance) ** 2 > NEGLIGIBLE_COUNTS
    ):
        return True
    across_x, across_y = bright.readout[0]
    width = STREAK_WIDTHS * bright.sky.field.stamps.r50[bright.stamp]
    return abs(lib_dx * across_x + lib_dy * across_y) < width + region.radius


def explained_by_wings(
    sky: SteadySky, bright: Sequence[SourceRegion], lib_x: float, lib_y: float, window: Window
) -> bool:
    """Return whether the wings of `bright` transients explain all the photons at a position in a window.

    This spares a full test of each candidate in the wings of a very bright flare, which would be slow.
    """
    emitters = [
        (region, float(region.time.searchsorted(window.stop) - region.time.searchsorted(window.start)))
        for region in bright
    ]
    emitters = [emitter for emitter in emitters if emitter[1] > BRIGHT_TRANSIENT_COUNTS]
    if not emitters:
        return False
    radius, channels = 1.5 * sky.field.stamps.r50[sky.stamp(lib_x, lib_y)], len(sky.field.spectrum)
    here = Points(np.full(channels, lib_x), np.full(channels, lib_y), np.arange(channels), np.ones(channels))
    expected = contamination_from(emitters)(here).sum() * math.pi * radius**2
    return expected > 1 and expected > len(sky.index.near(lib_x, lib_y, radius, *window[:2]))


def contamination_from(emitters: Sequence[tuple[SourceRegion, float]]) -> Contamination:
    """Return the contamination by some transients, each given as its region and its excess counts."""

    def density(points: Points) -> FloatArray:
        total = np.zeros(len(points.lib_x))
        for region, counts in emitters:
            field = region.sky.field
            piled = region.source >= 0 and piled_up(field, region.sky.model, region.source)
            margin = PILE_UP_MARGIN if piled else CONTAMINATION_MARGIN
            total += margin * counts * region.spread(points) * region.spectrum[points.channel]
        return total

    return density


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
        apart = math.hypot(other.lib_x - region.lib_x, other.lib_y - region.lib_y)
        if apart < region.radius + SURROUNDING_WIDTHS[-1] + other.radius:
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
