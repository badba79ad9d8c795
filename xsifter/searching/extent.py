"""A quick test of whether a point source is wider than the PSF."""

from typing import NamedTuple

import numpy as np

from xsifter.background.model import Model, cell_at, densities
from xsifter.field.layout import Field
from xsifter.field.photons import gather
from xsifter.field.stamps import enclosed
from xsifter.searching.bright import is_piled_up

__all__ = ["EXTENDED_SIGMA", "Extent", "extent"]

EXTENDED_SIGMA = 3.0
"""A source is called extended when that fits better than a point by this much."""
POINT_STRETCHES = (1.0, 1.15, 1.3)  # a real star's profile may be this much wider than the model's
WIDE_STRETCHES = (1.6, 2.0, 2.6, 3.4, 4.5, 6.0)
LEAST_EXTENT_COUNTS = 8.0


class Extent(NamedTuple):
    """A source's own half-light radius, and by how many σ that fits better than a point."""

    radius: float = 0.0
    sigma: float = 0.0


def extent(field: Field, model: Model, n: int) -> Extent:
    """Compare the photons of source `n`, in rings, with stretched PSFs. Pile-up would pass for a size."""
    sources, stamp = model.sources, model.sources.stamp[n]
    p, q, rate, r50 = sources.p[n], sources.q[n], sources.rate[n], field.stamps.r50[stamp]
    seconds = model.maps.seconds[cell_at(model.maps.seconds, p, q)]
    if rate.sum() * seconds < LEAST_EXTENT_COUNTS or is_piled_up(field, model, n):
        return Extent()
    edges = r50 * np.array([0, 0.7, 1.2, 1.8, 2.6, 3.6, 5, 7])
    near = gather(field.photons, p, q, edges[-1] * (1 - 1e-9))
    others = np.add(*densities(model, near, n)) + 1e-300
    ring = np.searchsorted(edges, np.hypot(near.p - p, near.q - q), side="right") - 1
    stretch = np.array(POINT_STRETCHES + WIDE_STRETCHES)
    inside = enclosed(field.stamps, stamp, rate / rate.sum(), edges / stretch[:, None])
    contrast = (np.diff(inside) / (np.pi * np.diff(edges**2)))[:, ring] * (rate[near.channel] / others)
    due = inside[:, -1] * rate.sum() * seconds
    factor = np.ones(len(stretch))
    for _ in range(6):
        factor = (1 - 1 / (1 + factor[:, None] * contrast)) @ near.weight / due
    gain = np.log1p(factor[:, None] * contrast) @ near.weight - factor * due
    best = int(gain.argmax())
    if best < len(POINT_STRETCHES):
        return Extent()
    over_point = gain[best] - gain[: len(POINT_STRETCHES)].max()
    return Extent(r50 * np.sqrt(stretch[best] ** 2 - 1), np.sqrt(2 * over_point))
