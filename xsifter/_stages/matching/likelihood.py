"""Each source's most probable counterpart in a list, when all sources share the pointing's error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._common.registration import MAX_SHIFT, MAX_SIGMAS, Places, Registration, Solution, density_at
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray

# From these ln odds a solution tells more about the counterparts than the pointing does.
LIKELY_LOG_ODDS = 3.0
OUTLINE_SIDES = 16  # of the polygon around the list


class Matches(NamedTuple):
    """The best object for each source, and what takes the sources into the objects' frame."""

    best: IntArray
    """-1 where there is none."""
    probability: FloatArray
    solution: Solution


def match(sources: Places, objects: Places, *, reliable: BoolArray, pointing_error: float) -> Matches:
    """Return each source's most probable counterpart, and the solution. There must be at least one object.

    Parameters
    ----------
    reliable
        Which sources may be used to fit the solution and the fraction that have counterparts.
    pointing_error
        The standard error along one axis that all sources share.
    """
    # Where the list does not reach, the lack of a counterpart says nothing.
    margin = MAX_SHIFT * pointing_error + MAX_SIGMAS * np.sqrt(sources.variance)
    counted = reliable & _within_outline(objects.at, sources.at, margin)
    lists = Registration(sources, objects, density_at(sources.at, objects.at), counted, pointing_error)
    solution = lists.solve()
    is_likely = solution.log_odds > LIKELY_LOG_ODDS and not solution.fault
    source, other, chance = lists.probabilities(solution if is_likely else Solution.unknown(pointing_error))
    best, probability, order = np.full(len(counted), -1), np.zeros(len(counted)), np.argsort(chance)
    best[source[order]], probability[source[order]] = other[order], chance[order]  # The last one stays.
    return Matches(best, probability, solution)


def _within_outline(objects: np.ndarray, at: np.ndarray, margin: FloatArray) -> BoolArray:
    """Return which places lie in a convex polygon around all the objects, or within a margin of it."""
    inside = np.ones(len(at), bool)
    for direction in np.exp(2j * np.pi * np.arange(OUTLINE_SIDES) / OUTLINE_SIDES):
        inside &= (at * direction).real < (objects * direction).real.max() + margin
    return inside
