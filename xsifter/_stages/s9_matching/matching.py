"""Match two sets of positions on a tangent plane. All lengths are in arcseconds."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.s9_matching.likelihood import (
    OUTLIER_WIDTH,
    CandidatePairs,
    match_posterior,
    search_radius,
)
from xsifter._stages.s9_matching.user_list import LARGE_ERROR

if TYPE_CHECKING:
    from scipy.spatial import KDTree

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
