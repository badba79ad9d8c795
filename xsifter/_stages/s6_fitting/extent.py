"""A quick test of whether a point source is wider than the PSF."""

from typing import NamedTuple

import numpy as np

from xsifter._stages.s2_layout.stamps import enclosed
from xsifter._stages.s4_modelling.model import cell_at
from xsifter._stages.s4_modelling.sky import Sky
from xsifter._stages.s6_fitting.surroundings import gather_fit_data

EXTENDED_SIGMA = 3.0
"""A source is called extended when that fits better than a point by this much."""
MIN_EXTENT_COUNTS = 8.0  # a source with fewer counts is not tested
# Stretches of the PSF that still count as a point: a real star may be this much wider than the model.
POINT_STRETCHES = np.array([1.0, 1.15, 1.3])
# The intrinsic half-light radii that are tried, in units of the PSF's r50.
SIZES = np.sqrt(np.array([1.6, 2.0, 2.6, 3.4, 4.5, 6.0]) ** 2 - 1)
RINGS = np.array([0, 0.7, 1.2, 1.8, 2.6, 3.6, 5, 7])  # the edges of the rings, in units of each visit's r50
RING_AREAS = np.pi * np.diff(RINGS**2)


class Extent(NamedTuple):
    """A source's intrinsic half-light radius in working pixels, and its significance over a point in σ."""

    radius: float = 0.0
    sigma: float = 0.0


def extent(sky: Sky, n: int) -> Extent:
    """Return the size that best fits the radial distribution of the photons of source `n`.

    Each trial size is a stretched PSF with its own best flux. The result is zero if a point fits best. Do not
    call it for a piled-up source, whose flattened core would look extended.
    """
    data, sizes = gather_fit_data(sky.views, sky.places, n, RINGS[-1]), SIZES * sky.places.r50[n]
    photons = data.photons
    radius, ratio = np.hypot(photons.lib_x, photons.lib_y), data.rate[photons.channel] / data.others
    contrast, expected = np.zeros((len(POINT_STRETCHES) + len(SIZES), len(radius))), np.float64(1e-30)
    for visit, first, stop in zip(sky.covering(n), data.first, data.first[1:], strict=False):
        sources, stamps, seconds = visit.model.sources, visit.field.stamps, visit.model.maps.seconds
        stamp = sources.stamp[n]
        r50, total = stamps.r50[stamp], sources.rate[n].sum()
        if total > 0:
            stretch = np.concatenate([POINT_STRETCHES, np.hypot(1, sizes / r50)])
            stretch = np.hypot(stretch, 1.18 * visit.shift_error / r50)
            inside = enclosed(stamps, stamp, sources.rate[n] / total, RINGS * r50 / stretch[:, None])
            density = np.zeros(inside.shape)  # the last is for photons beyond the rings
            density[:, :-1] = (inside[:, 1:] - inside[:, :-1]) / (RING_AREAS * r50**2)
            ring = np.searchsorted(RINGS[1:], radius[first:stop] / r50, side="right")
            contrast[:, first:stop] = density[:, ring] * ratio[first:stop]
            expected = expected + inside[:, -1] * (
                total * seconds[cell_at(seconds, sources.lib_x[n], sources.lib_y[n])]
            )
    factor = np.ones(len(contrast))
    for _ in range(6):
        factor = (1 - 1 / (1 + factor[:, None] * contrast)) @ photons.weight / expected
    delta_lnl = np.log1p(factor[:, None] * contrast) @ photons.weight - factor * expected
    best = int(delta_lnl.argmax()) - len(POINT_STRETCHES)
    if best < 0:
        return Extent()
    return Extent(sizes[best], np.sqrt(2 * (delta_lnl.max() - delta_lnl[: len(POINT_STRETCHES)].max())))
