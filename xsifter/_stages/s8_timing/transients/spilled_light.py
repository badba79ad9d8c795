"""The contamination of neighbours by a transient's PSF wings and readout streak."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.s2_layout.photons import Points
from xsifter._stages.s4_modelling.pile_up import piled_up
from xsifter._stages.s8_timing.steady.sky import SteadySky
from xsifter._stages.s8_timing.steady.window_chances import Contamination, SourceRegion, Window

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
            total += (
                (PILE_UP_MARGIN if piled else CONTAMINATION_MARGIN) * counts * _unit_density(region, points)
            )
        return total

    return density


def _unit_density(region: SourceRegion, points: Points) -> FloatArray:
    """Return the density at points of a source of one count: its PSF core, far wings and readout streak."""
    stamps = region.sky.field.stamps
    lib_dx, lib_dy = points.lib_x - region.lib_x, points.lib_y - region.lib_y
    density = region.sky.psf(region.stamp, points.channel, lib_dx, lib_dy, region.source)
    radii, distance = stamps.wing_radii, np.hypot(lib_dx, lib_dy)
    rings = np.diff(stamps.wings[region.stamp]) / (np.pi * np.diff(radii**2))
    far = distance >= (stamps.psf.shape[-1] // 2 - 1) * stamps.scale[region.stamp]
    density[far] = rings[
        points.channel[far], np.clip(np.searchsorted(radii, distance[far]) - 1, 0, len(radii) - 2)
    ]
    (across_x, across_y), per_pixel = region.readout
    width = stamps.r50[region.stamp]
    # Across the streak, Student's t with two degrees of freedom matches the wings of the projected PSF.
    density += per_pixel / width * (2 + ((lib_dx * across_x + lib_dy * across_y) / width) ** 2) ** -1.5
    return density * region.spectrum[points.channel]
