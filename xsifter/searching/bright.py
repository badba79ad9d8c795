"""Letting a bright source's own photons correct its radial profile.

Pile-up flattens or hollows the core, and aspect blur and dust halos widen it. Left unmodelled,
each would be mistaken for a ring of neighbours.
"""

from __future__ import annotations

import numpy as np

from xsifter.background.model import PROFILE_STEPS, Model, cell_at, densities
from xsifter.field.frame import CELL
from xsifter.field.layout import Field
from xsifter.field.photons import Points, gather
from xsifter.searching.fitting import fit_source, shape_at
from xsifter.searching.pairs import has_twin

__all__ = ["BRIGHT_COUNTS", "claim_crater", "counts_per_frame", "fit_profile"]

BRIGHT_COUNTS = 100.0
"""With fewer photons a source can show no departure from the PSF that would matter."""
PROFILE_PRIOR = 12.0  # counts that pull each ring towards the one inside it: an error of 30%
CRATER_WINDOW = 10.0  # pixels: wider than the ring of the most piled-up source
CRATER_DEPTH = 0.5  # the core is hollow if it is this much fainter than the brightest ring


def counts_per_frame(field: Field, model: Model, n: int) -> float:
    """Return the photons per frame that source `n` puts within the area in which they pile up."""
    r50 = field.stamps.r50[model.sources.stamp[n]]
    frame_time = max(chip.frame_time for chip in field.observation.chips)
    sharpness = min(field.stamps.r50.min() * 1.5 / r50, 1) ** 2
    return float(model.sources.rate[n].sum() * max(model.sources.profile[n, -1], 1) * frame_time * sharpness)


def claim_crater(field: Field, model: Model, n: int) -> bool:
    """If the new source `n` sits on the rim of a pile-up crater, make it the whole crater; say if so."""
    sources, stamp = model.sources, model.sources.stamp[n]
    cell = cell_at(model.maps.seconds, sources.p[n], sources.q[n])
    frames = model.maps.seconds[cell] / max(chip.frame_time for chip in field.observation.chips)
    least = max(field.observation.camera.pile_up_rate * frames, BRIGHT_COUNTS)
    if gather(field.photons, sources.p[n], sources.q[n], CRATER_WINDOW).weight.sum() < least:
        return False
    centre = _crater_centre(
        gather(field.photons, sources.p[n], sources.q[n], 5 * CRATER_WINDOW), sources.p[n], sources.q[n]
    )
    if centre is None:
        return False
    sources.p[n], sources.q[n] = centre
    if has_twin(sources, n, CRATER_WINDOW / 2):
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
    window, rim = CRATER_WINDOW, 0
    for _ in range(2):  # again in a window that fits the rim, which neighbours pull less
        for _ in range(15):
            pull = near.weight * np.exp(-((near.p - p) ** 2 + (near.q - q) ** 2) / (2 * window**2))
            p, q = np.average(near.p, weights=pull), np.average(near.q, weights=pull)
        radius = np.hypot(near.p - p, near.q - q)
        rings = np.bincount(radius.astype(int), near.weight, 15)[:15] / (np.pi * (2 * np.arange(15) + 1))
        rim = int(rings.argmax())
        window = max(1.5 * rim + 1, 5)
    if rim < 2 or near.weight[radius < rim / 2].sum() / (np.pi * rim**2 / 4) > CRATER_DEPTH * rings[rim]:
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
    scale, half = stamps.scale[stamp], stamps.psf.shape[-1] // 2
    inner = max(stamps.r50[stamp] / scale, 1.0)
    edges = np.r_[0, np.geomspace(inner, half, max(int(np.log2(half / inner) * 2), 1) + 1)]
    middles = (edges[1:] + edges[:-1]) / 2

    # Half-pixel samples of the very PSF that the photons meet below.
    dx, dy = (axis.ravel() for axis in np.meshgrid(*2 * [np.arange(-half + 0.25, half, 0.5)]))
    radius = np.hypot(dx, dy)
    used = (radius < half) & ((radius < edges[3 % len(edges)]) | ((dx % 1 < 0.5) & (dy % 1 < 0.5)))
    dx, dy, radius = dx[used], dy[used], radius[used]
    area = np.where(radius < edges[3 % len(edges)], 0.25, 1.0) * scale**2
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
    factor = np.ones(len(due))
    for _ in range(8):
        scaled = own * factor[ring]
        seen = np.bincount(ring, near.weight * scaled / np.maximum(scaled + others, 1e-300), len(due))
        inside = 1.0
        for k in range(len(due)):
            clash = (seen[k] - inside * due[k]) ** 2 > 9 * (seen[k] + inside * due[k] + 1)
            prior = 1.0 if clash else PROFILE_PRIOR  # the wall of a crater is far steeper than the prior
            inside = factor[k] = (seen[k] + prior) / (due[k] + prior / inside)
    steps = (np.arange(sources.profile.shape[1]) + 0.5) / PROFILE_STEPS
    profile = np.exp(np.interp(steps, middles, np.log(factor)))
    core = radius <= model.psfs.core[stamp]
    sources.profile[n] = profile / np.average(
        profile[(radius[core] * PROFILE_STEPS).astype(int)], weights=plain[core]
    )
    fit_source(model, field.photons, n, False)
