"""Counts, with their errors and intervals: by the PSF, and in apertures."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xsifter._jit import jit
from xsifter._types import FloatArray
from xsifter.background.model import Model, cell_at, densities
from xsifter.field.photons import Photons, Points, gather
from xsifter.filtering.significance import Patch

__all__ = ["Photometry", "aperture", "posterior_quantiles", "psf_photometry"]

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class Photometry(NamedTuple):
    """What the patch of a fitted source says. The arrays have an entry for each channel."""

    seconds: float
    """Live time, weighted by the PSF."""
    variance: FloatArray
    """Of the rate, from counting."""
    leak: FloatArray
    """The rate that the source would gain if the diffuse background doubled."""
    diffuse: float
    stars: float
    """Densities of the background and of the other sources, weighted by the PSF."""
    own: float
    """The same for the source itself."""


def psf_photometry(patch: Patch, rate: FloatArray, scale: float) -> Photometry:
    """Return the exposure and the errors that go with a source's rates, from the Fisher information."""
    psf, area, diffuse, stars = (np.reshape(part, (len(rate), -1)) for part in patch[1:])
    shape = psf / scale**2
    own = rate[:, None] * shape
    slope = shape * area / (diffuse + stars + own)
    variance = 1 / np.einsum("ck,ck->c", slope, shape)
    weight = psf.ravel() / psf.sum()
    leak = variance * np.einsum("ck,ck->c", slope, diffuse)
    return Photometry(
        weight @ patch.area / scale**2,
        variance,
        leak,
        weight @ patch.diffuse,
        weight @ patch.stars,
        weight @ own.ravel(),
    )


def posterior_quantiles(
    seen: FloatArray,
    signal: FloatArray,
    background: FloatArray,
    guess: float,
    error: float,
    levels: FloatArray,
) -> FloatArray:
    """Return quantiles of a source's counts F, for Poisson pixels and a flat prior on F ≥ 0.

    Parameters
    ----------
    seen, signal, background
        In each pixel, ``seen`` is drawn from ``background + F * signal``.
    guess, error
        Roughly where the posterior lies and how wide it is.
    """
    used, total = seen > 0, signal.sum()
    tail = 10 - math.log(1 - levels.max())  # e-foldings of the posterior of no photons
    grid = np.linspace(max(guess - 6 * error, 0), guess + 6 * error + tail / total, 96)
    log_chance = np.log1p(np.outer(grid, signal[used] / background[used])) @ seen[used] - grid * total
    chance = np.exp(log_chance - log_chance.max())
    below = np.cumsum(chance) - (chance + chance[0]) / 2
    return np.interp(levels * below[-1], below, grid)


@jit
def aperture(
    model: Model, photons: Photons, p: float, q: float, radius: float, step: float, skip: int
) -> tuple[float, float]:
    """Return the counts in a circle, and those that the model gives without source `skip`.

    The model is sampled on a sunflower spiral, whose points lie about `step` apart.
    """
    seen = 0.0
    for weight in gather(photons, p, q, radius).weight:
        seen += weight
    channels, count = model.maps.diffuse.shape[0], int(min(max(math.pi * (radius / step) ** 2, 24), 600))
    size = count * channels
    points = Points(np.empty(size), np.empty(size), np.empty(size, np.int64), np.empty(size))
    x, y = radius, 0.0
    for k in range(count):
        reach = math.sqrt((k + 0.5) / count)
        j, i = cell_at(model.maps.seconds, p + reach * x, q + reach * y)
        for c in range(channels):
            n = k * channels + c
            points.p[n], points.q[n], points.channel[n] = p + reach * x, q + reach * y, c
            points.weight[n] = model.maps.seconds[j, i] * math.pi * radius**2 / count
        x, y = (
            x * math.cos(_GOLDEN_ANGLE) - y * math.sin(_GOLDEN_ANGLE),
            x * math.sin(_GOLDEN_ANGLE) + y * math.cos(_GOLDEN_ANGLE),
        )
    diffuse, stars = densities(model, points, skip)
    expected = 0.0
    for n in range(size):
        expected += points.weight[n] * (diffuse[n] + stars[n])
    return seen, expected
