"""The light that a bright transient puts on its neighbours, through its PSF wings and its readout streak."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xsifter._plumbing.arrays import BoolArray
from xsifter._stages.layout.photons import Points
from xsifter._stages.timing.steady.sky import CONTAMINATION_MARGIN, SteadySky
from xsifter._stages.timing.steady.windows import SourceRegion, Window, light_of
from xsifter._stages.timing.transients.photometry import over_steady
from xsifter._stages.timing.witnesses import OUTSKIRTS
from xsifter.pmf.filter import excess_sigma

OUTSKIRTS_SIGMA = 2.0  # by which they must exceed what the core predicts, to be taken in its place
NEGLIGIBLE_COUNTS = 0.01  # contamination of a region by fewer counts changes no test
BRIGHT_TRANSIENT_COUNTS = 300  # a transient with more counts may explain a candidate without a full test


def contaminates(regions: Sequence[SourceRegion]) -> BoolArray:
    """Return ``[emitter, region]``: whether the light of one of the regions could matter in another."""
    lib_x, lib_y, radius = np.reshape([(one.lib_x, one.lib_y, one.radius) for one in regions], (-1, 3)).T
    light = np.reshape([one.light_under(lib_x, lib_y, radius / 2) for one in regions], (len(regions),) * 2)
    return (light > NEGLIGIBLE_COUNTS) & ~np.eye(len(regions), dtype=bool)


def most_emitted(region: SourceRegion, window: Window, quiet: float) -> float:
    """Return the most that a region can add in a window to its source's `quiet` counts in the whole visit.

    These are counts before pile-up, which hides a flare's core but not its wings.
    """
    contrast = over_steady(region, *window[:2], quiet)
    counts, (points, psf) = region.fit_counts(contrast[region.inside(*window[:2])]), region.grid
    plain = region.sky.evaluate(lambda place, at: place._replace(source=-1).psf(at), region.places, points)
    outer = np.hypot(points.lib_x - region.lib_x, points.lib_y - region.lib_y) > OUTSKIRTS * region.radius
    share, plain_share = np.array([psf, plain]) @ (outer * points.weight * region.spectrum[points.channel])
    inside = region.inside(*window[:2])[region.distance > OUTSKIRTS * region.radius]
    fraction = region.due.within(window[:2])
    steady = np.sum(~inside) * fraction / max(1 - fraction, 1e-9)
    if excess_sigma(np.array(inside.sum(), float), steady + counts * share + 1e-9) > OUTSKIRTS_SIGMA:
        counts = (np.sum(inside) - steady) / share
    return CONTAMINATION_MARGIN * float(counts * max(share / plain_share, 1))


def explained_by_wings(
    sky: SteadySky, bright: Sequence[SourceRegion], lib_x: float, lib_y: float, window: Window
) -> bool:
    """Return whether the wings of `bright` transients explain all the photons at a position in a window.

    This spares a full test of each candidate in the wings of a very bright flare, which would be slow.
    """
    counts = [int(np.ptp(region.time.searchsorted(window[:2]))) for region in bright]
    emitters = [
        (one, CONTAMINATION_MARGIN * n)
        for one, n in zip(bright, counts, strict=True)
        if n > BRIGHT_TRANSIENT_COUNTS
    ]
    if not emitters:
        return False
    radius, channels = 1.5 * sky.r50(lib_x, lib_y), len(sky.spectrum)
    here = Points(np.full(channels, lib_x), np.full(channels, lib_y), np.arange(channels), np.ones(channels))
    expected = light_of(emitters, here).sum() * math.pi * radius**2
    return expected > 1 and expected > len(sky.photons_near(sky.places(lib_x, lib_y), radius, window[:2]))
