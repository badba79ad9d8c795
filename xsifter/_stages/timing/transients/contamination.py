"""Causes of false transients: the light of a bright one, and a rise that the whole chip shares.

A transient contaminates its neighbours through its PSF wings and its readout streak. A rise that the
surrounding chip shares comes from the detector or the background. The test for it catches changes of
exposure that the good times do not list, such as part of a chip stopping for a while.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from xsifter._plumbing.arrays import BoolArray
from xsifter._stages.layout.photons import Points
from xsifter._stages.timing.steady.sky import CONTAMINATION_MARGIN, RISE_SIGMA, SteadySky
from xsifter._stages.timing.steady.windows import Emitters, SourceRegion, Window, light_of
from xsifter._stages.timing.transients.photometry import Quiescence, excess
from xsifter.pmf.filter import excess_sigma

OUTSKIRTS = 0.6  # of a region's radius, beyond which few photons pile up
OUTSKIRTS_SIGMA = 2.0  # by which they must exceed what the core predicts, to be taken in its place
NEGLIGIBLE_COUNTS = 0.01  # contamination of a region by fewer counts changes no test
BRIGHT_TRANSIENT_COUNTS = 300  # a transient with more counts may explain a candidate without a full test


def contaminates(regions: Sequence[SourceRegion]) -> BoolArray:
    """Return ``[emitter, region]``: whether the light of one of the regions could matter in another."""
    lib_x, lib_y, radius = np.reshape([(one.lib_x, one.lib_y, one.radius) for one in regions], (-1, 3)).T
    light = np.reshape([one.light_under(lib_x, lib_y, radius / 2) for one in regions], (len(regions),) * 2)
    return (light > NEGLIGIBLE_COUNTS) & ~np.eye(len(regions), dtype=bool)


def emitters_during(window: Window, regions: Iterable[tuple[SourceRegion, Quiescence]]) -> Emitters:
    """Return the most that some regions can add to their quiescent light in a window."""
    return [(region, CONTAMINATION_MARGIN * _emitted(region, window, quiet)) for region, quiet in regions]


def _emitted(region: SourceRegion, window: Window, quiet: Quiescence) -> float:
    """Return a region's excess counts before pile-up, which hides a flare's core but not its wings."""
    counts, (points, psf) = excess(region, *window[:2], quiet), region.grid
    plain = region.sky.evaluate(lambda place, at: place._replace(source=-1).psf(at), region.places, points)
    outer = np.hypot(points.lib_x - region.lib_x, points.lib_y - region.lib_y) > OUTSKIRTS * region.radius
    share, plain_share = np.array([psf, plain]) @ (outer * points.weight * region.spectrum[points.channel])
    inside = region.inside(*window[:2])[region.distance > OUTSKIRTS * region.radius]
    fraction = region.due.within(window[:2])
    steady = np.sum(~inside) * fraction / max(1 - fraction, 1e-9)
    if excess_sigma(np.array(inside.sum(), float), steady + counts * share + 1e-9) > OUTSKIRTS_SIGMA:
        counts = (np.sum(inside) - steady) / share
    return float(counts * max(share / plain_share, 1))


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


# Widths of the surroundings that are tried, in working pixels beyond the region.
SURROUNDING_WIDTHS = (40.0, 100.0, 250.0)
MIN_RISE_PHOTONS = 6  # a rise of fewer photons may be one faint burst or afterglow nearby
ERROR_MARGIN = 2.0  # standard errors, added to the fraction that the surroundings show
# Likelier source photons are left out: a neighbour's flare is no rise of the chip.
MAX_SOURCE_PROBABILITY = 0.5


def shared_rise_fraction(
    region: SourceRegion, window: Window, quiet: Quiescence, others: Sequence[SourceRegion]
) -> float | None:
    """Return the fraction of the surroundings' photons that came in a window, or None if they did not rise.

    At each radius, four half circles along the chip's axes are tried: at the border of a faulty area, one of
    them lies wholly on the region's side. The wings of the region's own excess over `quiet` are allowed for.
    `others` are the regions of simultaneous transients, whose photons are left out. The chip is the one with
    most of the window's photons.
    """
    sky, inside = region.sky, region.inside(window.start, window.stop)
    place = max(region.places, key=lambda place: np.sum(region.data_set[inside] == place.number))
    during, recorded = region.events[inside & (region.data_set == place.number)], place.data_set.field.events
    reach = region.radius + SURROUNDING_WIDTHS[-1]
    if not len(during) or len(sky.photons_near([place], reach, window[:2])) < len(during) + MIN_RISE_PHOTONS:
        return None
    ccd, events = int(np.bincount(recorded.ccd[sky.event[during]]).argmax()), sky.photons_near([place], reach)
    events = events[
        (recorded.ccd[sky.event[events]] == ccd) & (sky.source_probability[events] < MAX_SOURCE_PROBABILITY)
    ]
    for other in (region, *others):
        if math.hypot(other.lib_x - region.lib_x, other.lib_y - region.lib_y) < reach + other.radius:
            events = events[
                np.hypot(sky.lib_x[events] - other.lib_x, sky.lib_y[events] - other.lib_y) > other.radius
            ]
    points, time, own = sky.points(events), sky.time[events], sky.event[events]

    pixels = ccd, recorded.chip_x[own], recorded.chip_y[own]
    densities = np.array([sky.density[events], sky.flare_density[events]])
    total, steady_fraction = (
        np.sum(densities * place.data_set.timeline.at_pixels(*pixels, *span), axis=0)
        for span in ((-np.inf, np.inf), window[:2])
    )
    total = np.maximum(total, sky.density[events])  # An estimated pixel may be a dead one.
    steady_fraction = np.maximum(steady_fraction / total, region.bound.within(window[:2]))
    wings = light_of(emitters_during(window, [(region, quiet)]), points) / total

    lib_x, lib_y = place.data_set.from_visit(points.lib_x, points.lib_y)
    offset = (lib_x - place.lib_x + 1j * (lib_y - place.lib_y)) / place.readout[0] * place.data_set.pixel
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
