"""Match sources to a list's objects on a tangent plane, when all sources share the pointing's error.

A source has a counterpart in the list with probability ``f``. If the pointing is off by ``d``, the
likelihood of the list, over that of unrelated objects of local density ``rho``, is::

    product over sources i of  (1 - f + f * sum over objects j of N(x_j - x_i - d; variance_ij + s²) / rho_i)

Here ``s`` is the scatter that neither table's errors account for. The posterior of ``d``, ``f`` and ``s`` is
summed on grids, so each probability allows for what is not known about them. All lengths are in arcseconds.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xsifter._lists.catalogue import LARGE_ERROR
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# The next four are in units of the pointing's standard error.
MAX_SHIFT = 12.0  # the largest shift that is tried along each axis
FIRST_STEP = 0.5  # of the coarsest grid of shifts
SCATTERS = np.array([0.1, 0.2, 0.4, 0.8, 1.6, 3.2])  # the values of s
SCATTER_PRIOR = np.array([0.35, 0.35, 0.15, 0.08, 0.05, 0.02])  # Most lists are as good as they say.
POINTING_DOF = 6.0  # degrees of freedom of the shift's Student prior: a few pointings are far off
FRACTIONS = 1 / (1 + np.exp(-np.arange(-5.0, 5.1, 0.5)))  # values of f, even in log odds
OUTLIERS, OUTLIER_WIDTH = 0.03, 3.0  # This share of sources, blends mostly, has errors this many times wider.
MAX_SIGMAS = 4.5  # standard deviations past which a pair is not considered
ZOOM_POINTS = 21  # along each axis of a finer grid
NEGLIGIBLE = 12.0  # ln of the posterior's peak over the least that a finer grid must hold
CHUNK = 1 << 20  # numbers in a temporary array


class CandidatePairs(NamedTuple):
    """Candidate matches: each is a source and an object near it."""

    source: IntArray
    offset: FloatArray
    """Rows of east and north: the object minus the source."""
    source_variance: FloatArray
    object_variance: FloatArray
    """Along one axis."""
    density: FloatArray
    """Objects per square arcsecond around the source."""


@dataclass(frozen=True)
class MatchPosterior:
    """The fitted shift and the probability of each pair."""

    shift: FloatArray
    """East and north: the mean of what must be added to the sources' positions."""
    shift_error: float
    """Along one axis."""
    probability: FloatArray
    """For each pair, that the object is the source's counterpart."""


def search_radius(variance: FloatArray, pointing_error: float) -> FloatArray:
    """Return the distance past which a position of this variance has no counterpart."""
    spread = np.sqrt(variance + (SCATTERS[-1] * pointing_error) ** 2)
    return MAX_SHIFT * pointing_error + MAX_SIGMAS * spread


def match_posterior(pairs: CandidatePairs, is_reference: BoolArray, pointing_error: float) -> MatchPosterior:
    """Return the shift and each pair's probability.

    Parameters
    ----------
    is_reference
        For each source, paired or not, whether it is used to fit ``d``, ``f`` and ``s``.
    pointing_error
        The standard error of the pointing along one axis, before the match.
    """
    terms = _PairTerms.of(pairs)
    grids = [_fit(terms, is_reference, pointing_error, scatter * pointing_error) for scatter in SCATTERS]
    evidence = np.array([grid.log_evidence for grid in grids]) + np.log(SCATTER_PRIOR)
    shares = np.exp(evidence - evidence.max())
    shares /= shares.sum()
    mean, square = np.zeros(2), 0.0
    evidence_for, total = np.zeros(len(terms.pair)), np.zeros(len(is_reference))
    for grid, share in zip(grids, shares, strict=True):
        if share < 1e-4:
            continue
        on_sky = share * grid.posterior.sum(axis=0)
        for axis, (points, weights) in enumerate(((grid.east, on_sky.sum(1)), (grid.north, on_sky.sum(0)))):
            mean[axis] += weights @ points
            square += weights @ points**2 + share * grid.cell_variance
        _add_evidence(terms, is_reference, grid, share, evidence_for, total)
    of_pair = np.bincount(terms.pair, evidence_for, len(pairs.source))
    probability = of_pair / np.where(total > 0, total, 1)[pairs.source]
    return MatchPosterior(
        mean, float(np.sqrt(max(square - float(mean @ mean), 0) / 2)), np.minimum(probability, 1)
    )


class _PairTerms(NamedTuple):
    """The Gaussians of the likelihood, in order of source. A pair has a narrow one and one for outliers."""

    pair: IntArray
    source: IntArray
    offset: FloatArray
    variance: FloatArray
    weight: FloatArray

    @classmethod
    def of(cls, pairs: CandidatePairs) -> _PairTerms:
        pair = np.repeat(np.argsort(pairs.source, kind="stable"), 2)
        widths, shares = np.tile([[1, OUTLIER_WIDTH], [1 - OUTLIERS, OUTLIERS]], len(pairs.source))
        variance = pairs.source_variance[pair] * widths**2 + pairs.object_variance[pair]
        return cls(pair, pairs.source[pair], pairs.offset[pair], variance, shares / pairs.density[pair])


class _ShiftGrid(NamedTuple):
    """The posterior for one value of the scatter."""

    east: FloatArray
    north: FloatArray
    scatter: float
    posterior: FloatArray = np.zeros(0)
    """``[fraction, east, north]``; it sums to 1."""
    log_evidence: float = 0.0

    @property
    def steps(self) -> FloatArray:
        return np.array([self.east[1] - self.east[0], self.north[1] - self.north[0]])

    @property
    def cell_variance(self) -> float:
        """The variance of a position within a grid cell. Adding it keeps a narrow peak from being missed."""
        return float(np.mean(self.steps**2) / 12)


def _fit(terms: _PairTerms, is_reference: BoolArray, pointing_error: float, scatter: float) -> _ShiftGrid:
    """Return the posterior of the shift and of ``f``, for one value of the scatter.

    The first grid covers all shifts. It is refined while the posterior fills only a small part of it.
    """
    step = max(FIRST_STEP * pointing_error, scatter / 2)
    points = np.linspace(-1, 1, 2 * int(MAX_SHIFT * pointing_error / step) + 1) * MAX_SHIFT * pointing_error
    grid, fractions = _ShiftGrid(points, points, scatter), FRACTIONS.astype(np.float32)[:, None, None]
    while True:
        # The prior on f is flat; on this grid, that takes the factor f (1 - f).
        log_posterior = np.zeros((len(FRACTIONS), len(grid.east), len(grid.north)))
        unpaired = int(is_reference.sum())
        for sources, _, east, north in _gaussians(terms, is_reference[terms.source], grid):
            ratio = east.transpose(0, 2, 1) @ north
            for layer, fraction in zip(log_posterior, fractions, strict=True):
                layer += np.log(1 - fraction + fraction * ratio).sum(axis=0)
            unpaired -= len(sources)
        log_posterior += (np.log(FRACTIONS) + (unpaired + 1) * np.log1p(-FRACTIONS))[:, None, None]
        square = (grid.east[:, None] ** 2 + grid.north**2) / pointing_error**2
        log_posterior -= (POINTING_DOF / 2 + 1) * np.log1p(square / POINTING_DOF)
        peak = log_posterior.max()
        significant = np.nonzero(log_posterior.max(axis=0) > peak - NEGLIGIBLE)
        finer = [
            np.linspace(axis[at.min()] - 1.5 * step, axis[at.max()] + 1.5 * step, ZOOM_POINTS)
            for axis, at, step in zip((grid.east, grid.north), significant, grid.steps, strict=True)
        ]
        closer = _ShiftGrid(finer[0], finer[1], scatter)
        if closer.cell_variance > grid.cell_variance / 3:
            posterior = np.exp(log_posterior - peak)
            log_evidence = peak + np.log(posterior.sum() * grid.steps.prod())
            return grid._replace(posterior=posterior / posterior.sum(), log_evidence=log_evidence)
        grid = closer


def _add_evidence(
    terms: _PairTerms,
    is_reference: BoolArray,
    grid: _ShiftGrid,
    share: float,
    for_term: FloatArray,
    total: FloatArray,
) -> None:
    """Add one grid's part to the numerator of each term's probability, and to each source's denominator."""
    layers = [(f, share * layer) for f, layer in zip(FRACTIONS, grid.posterior, strict=True) if layer.any()]
    total += share
    for sources, index, east, north in _gaussians(terms, np.ones(len(terms.pair), bool), grid):
        ratio = east.transpose(0, 2, 1) @ north
        # A reference source's own factor is in the posterior already, and must not count twice.
        in_posterior = is_reference[sources, None, None]
        weight = np.zeros(ratio.shape)
        total[sources] -= share
        for fraction, layer in layers:
            factor = 1 - fraction + fraction * ratio
            without = np.where(in_posterior, layer / factor, layer)
            weight += fraction * without
            total[sources] += (without * factor).sum(axis=(1, 2))
        for_term[index[index >= 0]] += ((east @ weight) * north).sum(axis=2)[index >= 0]


def _gaussians(
    terms: _PairTerms, wanted: BoolArray, grid: _ShiftGrid
) -> Iterator[tuple[IntArray, IntArray, np.ndarray, np.ndarray]]:
    """Yield some sources, the index of their terms, and the two factors of each term along the grid's axes.

    A round Gaussian is a product of two, so the sum of a source's terms at all shifts is a matrix product.
    Sources with similar numbers of terms are yielded together; the index is -1 where a row is padded.
    """
    variance = terms.variance + grid.scatter**2 + grid.cell_variance
    low, high = np.array([grid.east[[0, -1]], grid.north[[0, -1]]]).T
    gap = np.maximum(np.maximum(low - terms.offset, terms.offset - high), 0)
    kept = np.flatnonzero(wanted & ((gap**2).sum(axis=1) < MAX_SIGMAS**2 * variance))
    sources, first, counts = np.unique(terms.source[kept], return_index=True, return_counts=True)
    order, side = np.argsort(-counts, kind="stable"), len(grid.east)
    while len(order):
        most = counts[order[0]]
        size = min(max(CHUNK // (side * max(most, side)), 1), np.count_nonzero(2 * counts[order] >= most))
        some, order = order[:size], order[size:]
        is_real = np.arange(most) < counts[some, None]
        index = kept[np.where(is_real, first[some, None] + np.arange(most), 0)]
        rate = (-0.5 / variance[index, None]).astype(np.float32)
        east, north = (
            # The floor keeps products clear of the denormal numbers, which are very slow.
            np.exp(np.maximum(rate * (offset[..., None] - points.astype(np.float32)) ** 2, -30))
            for offset, points in zip(
                np.moveaxis(terms.offset[index].astype(np.float32), 2, 0), grid[:2], strict=True
            )
        )
        east *= (is_real * terms.weight[index] / (2 * np.pi * variance[index]))[..., None].astype(np.float32)
        yield sources[some], np.where(is_real, index, -1), east, north


NEIGHBOURS = 30  # objects that measure the local density, to 18%: fewer are noisy, more blur a cluster
MIN_RADIUS = 60.0  # over which a list of fewer objects is taken to be spread
OUTLINE_SIDES = 16  # of the polygon around the list


class PlanePositions(NamedTuple):
    """Positions on the tangent plane, with circular errors."""

    at: FloatArray
    """Rows of east and north."""
    variance: FloatArray
    """Along one axis."""


@dataclass(frozen=True)
class Matches:
    """The best object for each source."""

    best: IntArray
    """-1 where there is none."""
    probability: FloatArray
    shift: FloatArray
    """East and north: what takes the sources into the objects' frame."""
    shift_error: float
    """Along one axis."""
    count: float
    """The expected number of true matches among the sources that gave the shift."""


def match(
    sources: PlanePositions, objects: PlanePositions, *, reliable: BoolArray, pointing_error: float
) -> Matches:
    """Return each source's most probable counterpart, and the shift. There must be at least one object.

    Parameters
    ----------
    reliable
        Which sources may be used to fit the shift and the fraction that have counterparts.
    pointing_error
        The standard error along one axis that all sources share.
    """
    from scipy.spatial import KDTree

    tree = KDTree(objects.at, balanced_tree=False, compact_nodes=False)
    source, other = _near_pairs(sources, objects, tree, pointing_error)
    pairs = CandidatePairs(
        source,
        objects.at[other] - sources.at[source],
        sources.variance[source],
        objects.variance[other],
        _density(tree, sources.at)[source],
    )
    # Where the list does not reach, the lack of a counterpart says nothing.
    margin = search_radius(sources.variance, pointing_error)
    is_reference = reliable & _within_outline(objects.at, sources.at, margin)
    posterior = match_posterior(pairs, is_reference, pointing_error)
    best, probability = np.full(len(sources.at), -1), np.zeros(len(sources.at))
    order = np.argsort(-posterior.probability, kind="stable")
    paired, first = np.unique(source[order], return_index=True)
    best[paired], probability[paired] = other[order[first]], posterior.probability[order[first]]
    count = float(posterior.probability[is_reference[source]].sum())
    return Matches(best, probability, posterior.shift, posterior.shift_error, count)


def _near_pairs(
    sources: PlanePositions, objects: PlanePositions, tree: KDTree, pointing_error: float
) -> tuple[IntArray, IntArray]:
    """Return the index of the source and of the object for each pair that is close enough to match.

    Objects are searched for around each source. Around each object with a large error, sources are too.
    """
    from scipy.spatial import KDTree

    def within(tree: KDTree, at: FloatArray, variance: FloatArray) -> tuple[IntArray, IntArray]:
        found = tree.query_ball_point(at, search_radius(variance, pointing_error))
        centres = np.repeat(np.arange(len(at)), [len(row) for row in found])
        return centres, np.fromiter(chain.from_iterable(found), int, len(centres))

    source, other = within(tree, sources.at, OUTLIER_WIDTH**2 * sources.variance + LARGE_ERROR**2)
    imprecise = np.flatnonzero(objects.variance > LARGE_ERROR**2)
    centres, more = within(KDTree(sources.at), objects.at[imprecise], 2 * objects.variance[imprecise])
    codes = np.unique(np.concatenate([source * tree.n + other, more * tree.n + imprecise[centres]]))
    return np.divmod(codes, tree.n)


def _density(tree: KDTree, at: FloatArray) -> FloatArray:
    """Return the objects per square arcsecond around each position."""
    count = min(NEIGHBOURS, tree.n)
    radius = tree.query(at, [count])[0][:, 0]
    radius = np.maximum(radius, MIN_RADIUS if count < NEIGHBOURS else 0.1)
    return max(count - 1, 1) / (np.pi * radius**2)


def _within_outline(objects: FloatArray, at: FloatArray, margin: FloatArray) -> BoolArray:
    """Return which positions lie in a convex polygon around all the objects, or within a margin of it."""
    inside = np.ones(len(at), bool)
    for angle in np.linspace(0, np.pi, OUTLINE_SIDES // 2, endpoint=False):
        direction = np.array([np.cos(angle), np.sin(angle)])
        extent, along = objects @ direction, at @ direction
        inside &= (along > extent.min() - margin) & (along < extent.max() + margin)
    return inside
