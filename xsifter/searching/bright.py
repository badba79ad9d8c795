"""Letting a bright source's own photons correct its radial profile.

Pile-up flattens or hollows the core, and aspect blur and dust halos widen it. Left unmodelled,
each would be mistaken for a ring of neighbours.
"""

from __future__ import annotations

import numpy as np

from xsifter._types import FloatArray, IntArray
from xsifter.background.model import PROFILE_STEPS, Model, cell_at, densities, is_hollow
from xsifter.field.frame import CELL
from xsifter.field.layout import Field
from xsifter.field.photons import Points, gather
from xsifter.field.pyramid import WINDOW_AREA, smooth
from xsifter.pmf.poisson import excess_sigma
from xsifter.searching.fitting import fit_source, shape_at
from xsifter.searching.pairs import CRATER_RADIUS, has_twin

__all__ = ["BRIGHT_COUNTS", "claim_crater", "crowding", "fit_profile", "is_piled_up"]

BRIGHT_COUNTS = 100.0
"""With fewer photons a source can show no departure from the PSF that would matter."""
PROFILE_PRIOR = 12.0  # counts that pull each ring towards the one inside it: an error of 30%
CRATER_DEPTH = 0.5  # the core is hollow if it is this much fainter than the brightest ring
CRATER_SIGMA = 5.0  # of the photons missing from the core
CRATER_SLOPE = 0.3  # the light well outside the rim, over that on the rim; a nebula is flatter


def is_piled_up(field: Field, model: Model, n: int) -> bool:
    """Return whether source `n` puts too many photons per frame within the area in which they pile up."""
    if is_hollow(model.sources, n):
        return True
    camera, sources = field.observation.camera, model.sources
    frame_time = max(chip.frame_time for chip in field.observation.chips)
    sharpness = min(camera.sharp_radius / field.stamps.r50[sources.stamp[n]], 1) ** 2
    per_frame = sources.rate[n].sum() * frame_time * sharpness * min(sources.profile[n, 0], 1)
    return bool(per_frame > camera.pile_up_rate)


def crowding(field: Field) -> FloatArray:
    """Return the photons around each cell, over the fewest, in all and per frame, that could pile up."""
    frames = field.exposure.seconds / max(chip.frame_time for chip in field.observation.chips)
    around = smooth(field.counts.sum(axis=0)) * WINDOW_AREA
    return around / np.maximum(field.observation.camera.pile_up_rate * frames, BRIGHT_COUNTS)


def claim_crater(field: Field, model: Model, n: int) -> bool:
    """If the new source `n` sits on the rim of a pile-up crater, make it the whole crater; say if so."""
    sources, stamp = model.sources, model.sources.stamp[n]
    cell = cell_at(model.maps.seconds, sources.p[n], sources.q[n])
    peak = sources.p[n], sources.q[n]
    if has_twin(sources, n, 2 * CRATER_RADIUS):  # the photons are those of a known source
        return False
    centre = _crater_centre(gather(field.photons, *peak, 6 * CRATER_RADIUS), *peak)
    if centre is None:
        return False
    sources.p[n], sources.q[n] = centre
    if has_twin(sources, n, CRATER_RADIUS):
        sources.p[n], sources.q[n] = peak
        return False

    # The background took the ring for diffuse emission. Give it back, and fit over the whole stamp.
    half = model.psfs.model.shape[-1] // 2
    model.psfs.core[stamp] = half - 1
    reach = int(half * model.psfs.scale[stamp] / CELL) + 1
    under = model.maps.diffuse[:, *(slice(max(at - reach, 0), at + reach + 1) for at in cell)]
    np.minimum(under, np.quantile(under, 0.25, axis=(1, 2), keepdims=True).clip(1e-12), out=under)
    fit_source(model, field.photons, n, False)
    fit_profile(field, model, n)
    return True


def _crater_centre(near: Points, p: float, q: float) -> tuple[float, float] | None:
    window, rim = CRATER_RADIUS, 0
    for _ in range(2):  # again in a window that fits the rim, which neighbours pull less
        for _ in range(15):
            pull = near.weight * np.exp(-((near.p - p) ** 2 + (near.q - q) ** 2) / (2 * window**2))
            p, q = (float(np.average(axis, weights=pull)) for axis in (near.p, near.q))
        radius = np.hypot(near.p - p, near.q - q)
        rings = np.bincount(radius.astype(int), near.weight, 15)[:15] / (np.pi * (2 * np.arange(15) + 1))
        rim = int(rings.argmax())
        window = max(1.5 * rim + 1, 5)
    core, filled = near.weight[radius < rim / 2].sum(), rings[rim] * np.pi * rim**2 / 4
    if rim < 2 or core > CRATER_DEPTH * filled or excess_sigma(core, filled) > -CRATER_SIGMA:
        return None
    outside = 3 * rim + 4
    if near.weight[np.abs(radius - outside) < 1].sum() > CRATER_SLOPE * rings[rim] * 4 * np.pi * outside:
        return None
    # Two or three stars also leave their middle empty, but they do not fill the rim all round.
    on_rim = np.abs(radius - rim - 0.5) < 1.5
    angle = np.arctan2(near.q - q, near.p - p)[on_rim]
    sectors = np.histogram(angle, 8, (-np.pi, np.pi), weights=near.weight[on_rim])[0]
    return (p, q) if sectors.min() > 0.3 * sectors.mean() else None


def fit_profile(field: Field, model: Model, n: int) -> None:
    """Fit the radial profile of source `n`, keeping its rates those of the photons in its core."""
    sources, stamps = model.sources, field.stamps
    p, q, stamp = sources.p[n], sources.q[n], sources.stamp[n]
    if not sources.rate[n].any():
        return
    scale = stamps.scale[stamp]
    half = int(stamps.psf.shape[-1] // 2 - 1.5 * CELL / scale)  # short of where its own far wings begin
    inner = max(stamps.r50[stamp] / scale, 1.0)
    edges = np.r_[0, np.geomspace(inner, half, max(int(np.log2(half / inner) * 2), 1) + 1)]
    middles = (edges[1:] + edges[:-1]) / 2

    # Half-pixel samples of the very PSF that the photons meet below.
    dx, dy = (axis.ravel() for axis in np.meshgrid(*2 * [np.arange(-half + 0.25, half, 0.5)]))
    radius = np.hypot(dx, dy)
    used = (radius < half) & ((radius < 3 * inner) | ((dx % 1 < 0.5) & (dy % 1 < 0.5)))
    dx, dy, radius = dx[used], dy[used], radius[used]
    area = np.where(radius < 3 * inner, 0.25, 1.0) * scale**2
    grid_p, grid_q = p + dx * scale, q + dy * scale
    sources.profile[n] = 1
    plain, shape = np.zeros(len(dx)), np.empty(len(dx))
    for channel, rate in enumerate(sources.rate[n]):
        shape_at(model, n, Points(grid_p, grid_q, np.full(len(dx), channel), area), p, q, shape)
        plain += rate * shape
    plain *= area * model.maps.seconds[field.frame.cell_of(grid_p, grid_q)]
    due = np.histogram(radius, edges, weights=plain)[0]

    near = gather(field.photons, p, q, half * scale * (1 - 1e-9))
    others = np.add(*densities(model, near, n))
    own = np.empty(len(others))
    shape_at(model, n, near, p, q, own)
    own *= sources.rate[n, near.channel]
    ring = np.searchsorted(edges, np.hypot(near.p - p, near.q - q) / scale, side="right") - 1
    factor = _ring_factors(ring, near.weight, own / np.maximum(others, 1e-300), due)
    steps = (np.arange(sources.profile.shape[1]) + 0.5) / PROFILE_STEPS
    profile = np.exp(np.interp(steps, middles, np.log(factor)))
    core = radius <= model.psfs.core[stamp]
    sources.profile[n] = profile / np.average(
        profile[(radius[core] * PROFILE_STEPS).astype(int)], weights=plain[core]
    )
    fit_source(model, field.photons, n, False)


def _ring_factors(ring: IntArray, weight: FloatArray, contrast: FloatArray, due: FloatArray) -> FloatArray:
    """Return the most probable factor on a source's light in each ring.

    `contrast` is that light over all other at each photon, and `due` its counts in each ring.
    """
    factor = np.ones(len(due))
    for _ in range(6):
        # About the present factor, a ring is like `seen` photons on a level background worth `offset`.
        share = contrast / (1 + factor[ring] * contrast)
        first, second = (np.bincount(ring, weight * share**n, len(due)) + 1e-12 for n in (1, 2))
        inside = 1.0
        for k, (seen, offset) in enumerate(
            zip(first**2 / second, np.maximum(first / second - factor, 0), strict=True)
        ):
            expected = (inside + offset) * due[k]
            clash = (seen - expected) ** 2 > 9 * (seen + expected + 1)
            prior = 1.0 if clash else PROFILE_PRIOR  # the wall of a crater is far steeper than the prior
            total = due[k] + prior / inside
            linear = seen + prior - total * offset
            inside = factor[k] = (linear + np.sqrt(linear**2 + 4 * total * prior * offset)) / (2 * total)
    return factor
