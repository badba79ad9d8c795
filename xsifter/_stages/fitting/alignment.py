"""Astrometric alignment of the visits of a stack, by the sources that they have in common.

The visits are added one by one to a catalogue that starts as that of the longest visit. Then each is fitted
again to the catalogue of all the others. It is not known which sources correspond, so every pair within the
search radius is weighted by the probability that it is one source. The data sets of one visit pool their
sources, and get one shift.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.fitting.point_fit import position_error
from xsifter._stages.fitting.point_search import FirstLook
from xsifter._stages.layout.stamps import blurred_stamps
from xsifter._stages.modelling.model import CRATER_PROFILE
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter._stages.reading.observation import Shift

SEARCH_RADIUS = 12.0  # the largest shift tried, in units of the pointing error
WIDE_SEARCH_RADIUS = 60.0  # the same, if that finds none: after a wrong aspect solution or a wrong correction
MIN_MATCHES = 2.5  # expected number of true matches; two may agree on a shift by chance
MIN_WIDE_MATCHES = 4.5  # the same, in the wide search
MIN_MATCHED_FRACTION = 0.15  # of the sources that have a neighbour within the wide search radius
MIN_LOG_ODDS = 7.0  # ln of the odds that the matches are real and not chance coincidences
MATCH_PRIOR = 0.5  # prior probability that a source of one visit is detected in the others
# The systematic error that the PSF model leaves in a position: in pixels, and as a fraction of r50.
ERROR_FLOOR, CENTRING_ERROR = 0.1, 0.04
DENSITY_RADIUS = 100.0  # pixels within which the surface density of sources is counted
REFIT_PASSES = 3  # times that each visit is fitted again to all the others
MIN_BLUR = 0.3  # pixels; a smaller error of a shift does not widen the PSF noticeably


class _Positions(NamedTuple):
    """Source positions in the stack's frame, as ``x + iy``, and their inverse variances along one axis."""

    position: np.ndarray
    weight: FloatArray


def align(looks: Sequence[FirstLook], reference: int) -> list[FirstLook]:
    """Return the data sets with their astrometry corrected to that of number `reference`.

    Each `Visit` gets its shift. If that is uncertain, the visit's PSFs are also widened by its error.
    """
    sky = Sky.of([look.data_set for look in looks], reference)
    if len(sky.visits) == 1:
        return list(looks)
    frame, numbers = sky.frame, sky.visit_numbers()
    members = [np.flatnonzero(numbers == n).tolist() for n in range(len(sky.visits))]
    pointing_errors = np.array([one.field.observation.camera.pointing_error for one in sky.data_sets])
    priors = np.hypot(pointing_errors[[own[0] for own in members]], pointing_errors[reference]) / frame.arcsec
    lists = [_pooled([_sources(looks[k], sky.data_sets[k]) for k in own]) for own in members]
    shifts, errors, matches, anchors = _solve(lists, numbers[reference], priors)

    aligned, blurred = [], dict[int, FloatArray]()
    for n, (visit, own, prior) in enumerate(zip(sky.visits, members, priors.tolist(), strict=True)):
        first, tied = sky.data_sets[own[0]], anchors[n] == numbers[reference]
        lib_x, lib_y = first.to_stack(float(first.field.frame.axis_x), float(first.field.frame.axis_y))
        ends = np.array([lib_x, lib_x + shifts[n].real]), np.array([lib_y, lib_y + shifts[n].imag])
        ra, dec = frame.pointing.sky_to_world(*frame.to_sky(*ends))
        east, north = ((ra[1] - ra[0] + 180) % 360 - 180) * math.cos(math.radians(dec[0])), dec[1] - dec[0]
        # `own_error` is the error of the fitted shift or, with no fit, the pointing error. A visit that was
        # aligned to another group than the reference's also has the pointing error of that group.
        own_error = 0.0 if reference in own else errors[n] if matches[n] else prior
        error = own_error if tied or not matches[n] else math.hypot(own_error, prior)
        shift = Shift(3600 * east, 3600 * north, error * frame.arcsec, round(matches[n]) if tied else 0)
        visit = replace(visit, shift=shift)
        for k in own:
            data_set = replace(_moved(sky.data_sets[k], *ends), visit=visit)
            if (blur := own_error / data_set.pixel) > MIN_BLUR:
                psfs = data_set.model.psfs
                key = hash((id(psfs.model), round(blur, 1)))
                if key not in blurred:
                    blurred[key] = blurred_stamps(psfs.model, psfs.scale, round(blur, 1))
                psfs = psfs._replace(model=blurred[key], r50=np.hypot(psfs.r50, 1.18 * blur))
                data_set = replace(data_set, model=data_set.model._replace(psfs=psfs))
            aligned.append(replace(looks[k], sky=looks[k].sky.only(data_set)))
    return aligned


def _sources(look: FirstLook, data_set: DataSetModel) -> _Positions:
    """Return the sources of one data set, without pile-up craters, whose positions are poor."""
    places = look.sky.places
    rows = np.flatnonzero(look.data_set.model.sources.profile[:, 0] >= CRATER_PROFILE)
    moments = np.reshape([position_error(look.sky, n)[1:3] for n in rows.tolist()], (-1, 2))
    variance = moments.mean(axis=1) + ERROR_FLOOR**2 + (CENTRING_ERROR * places.r50[rows]) ** 2
    lib_x, lib_y = data_set.to_stack(places.lib_x[rows], places.lib_y[rows])
    return _Positions(lib_x + 1j * lib_y, 1 / (variance * data_set.pixel**2))


def _pooled(lists: Sequence[_Positions]) -> _Positions:
    """Return the sources of one visit's data sets, each once."""
    catalogue = _AlignmentSources()
    for number, own in enumerate(lists):
        catalogue.add(number, own, 0)
    return catalogue.remove(None)


def _moved(data_set: DataSetModel, lib_x: FloatArray, lib_y: FloatArray) -> DataSetModel:
    """Return the data set shifted from the first of two positions in the stack's frame to the second.

    The reference pixel is changed, and the tangent point is not: a change of its RA would rotate a field near
    a pole.
    """
    field = data_set.field
    dx, dy = np.diff(field.frame.to_sky(*data_set.from_stack(lib_x, lib_y))).ravel().tolist()
    if not (dx or dy):
        return data_set
    old = field.observation.pointing
    pointing = replace(old, reference_x=old.reference_x - dx, reference_y=old.reference_y - dy)
    observation = replace(field.observation, pointing=pointing)
    frame = replace(field.frame, pointing=pointing)
    return replace(data_set, field=replace(field, observation=observation, frame=frame))


def _solve(
    lists: Sequence[_Positions], reference: int, priors: FloatArray
) -> tuple[np.ndarray, FloatArray, FloatArray, IntArray]:
    """Return for each list its shift, the shift's error, the number of matches, and its anchor.

    The anchor is the index of the list to whose frame it was aligned: `reference`, if possible. `priors` are
    the expected sizes of the shifts along one axis. Lengths are in the stack's working pixels.
    """
    size = len(lists)
    shifts = np.zeros(size, complex)
    errors = np.zeros(size)
    matches = np.zeros(size)
    anchors = np.full(size, -1)
    waiting = sorted(range(size), key=lambda n: (n != reference, -len(lists[n].position)))
    while waiting:  # visits that do not match the reference may still match each other
        anchor = waiting.pop(0)
        catalogue, anchors[anchor] = _AlignmentSources(), anchor
        catalogue.add(anchor, lists[anchor], 0)
        grown = len(lists[anchor].position) >= MIN_MATCHES
        while grown:
            grown = False
            for n in list(waiting):
                if fit := _find_shift(lists[n], catalogue.remove(None), priors[n]):
                    (shifts[n], errors[n], matches[n]), anchors[n], grown = fit, anchor, True
                    catalogue.add(n, lists[n], shifts[n])
                    waiting.remove(n)
        group = np.flatnonzero(anchors == anchor).tolist()
        for n in group * REFIT_PASSES if len(group) > 1 else ():
            if fit := _fit_shift(lists[n], catalogue.remove(n), priors[n], SEARCH_RADIUS, shifts[n]):
                shifts[n], errors[n], matches[n] = fit
            catalogue.add(n, lists[n], shifts[n])
        shifts[group] -= shifts[anchor]
        if len(group) > 2:
            errors[group] = np.hypot(errors[group], errors[anchor])
    return shifts, errors, matches, anchors


class _AlignmentSources:
    """The merged sources of several visits, each at the weighted mean of its positions."""

    def __init__(self) -> None:
        self.weighted_sum, self.weight = np.zeros(0, complex), np.zeros(0)
        self.parts: dict[int, tuple[IntArray, np.ndarray, FloatArray]] = {}

    def remove(self, number: int | None) -> _Positions:
        """Remove the sources of visit `number`, if it was added, and return the remaining positions."""
        if number in self.parts:
            rows, position, weight = self.parts.pop(number)
            np.subtract.at(self.weighted_sum, rows, position * weight)
            np.subtract.at(self.weight, rows, weight)
        left = self.weight > 1e-9
        return _Positions(self.weighted_sum[left] / self.weight[left], self.weight[left])

    def add(self, number: int, new: _Positions, shift: complex) -> None:
        """Add a visit's shifted sources. Each is merged with the nearest match, or else is a new source."""
        known, position = self.remove(None), new.position + shift
        rows = len(self.weight) + np.arange(len(position))
        own, other = _pairs(_Positions(position, new.weight), known, 0)
        # The nearest match comes last, so it is the one that the assignment keeps.
        order = np.argsort(-np.abs(position[own] - known.position[other]), kind="stable")
        rows[own[order]] = np.flatnonzero(self.weight > 1e-9)[other[order]]
        fresh = rows >= len(self.weight)
        rows[fresh] = len(self.weight) + np.arange(fresh.sum())
        self.weighted_sum, self.weight = (
            np.r_[old, np.zeros(fresh.sum())] for old in (self.weighted_sum, self.weight)
        )
        np.add.at(self.weighted_sum, rows, position * new.weight)
        np.add.at(self.weight, rows, new.weight)
        self.parts[number] = rows, position, new.weight


def _pairs(own: _Positions, others: _Positions, reach: float) -> tuple[IntArray, IntArray]:
    """Return the indices in both lists of the pairs closer than `reach` plus 3.5 times their error."""
    widest = reach + 3.5 * np.sqrt(1 / own.weight + 1 / others.weight.min(initial=np.inf))
    order = np.argsort(others.position.real)
    first, stop = (
        np.searchsorted(others.position.real[order], own.position.real + side * widest) for side in (-1, 1)
    )
    i = np.repeat(np.arange(len(first)), stop - first)
    j = order[np.arange(len(i)) + np.repeat(stop - np.cumsum(stop - first), stop - first)]
    pair_error = np.sqrt(1 / own.weight[i] + 1 / others.weight[j])
    near = np.abs(own.position[i] - others.position[j]) < reach + 3.5 * pair_error
    return i[near], j[near]


def _find_shift(own: _Positions, others: _Positions, prior: float) -> tuple[complex, float, float] | None:
    """Return the result of `_fit_shift` in the usual search radius or, failing that, in the wide one.

    The wide search needs more matches, since it meets more chance coincidences. In a crowded field a few
    sources always agree by chance, so a minimum fraction of them must match too.
    """
    in_reach = min(len(set(rows.tolist())) for rows in _pairs(own, others, WIDE_SEARCH_RADIUS * prior))
    for reach, min_matches in ((SEARCH_RADIUS, MIN_MATCHES), (WIDE_SEARCH_RADIUS, MIN_WIDE_MATCHES)):
        fit = _fit_shift(own, others, prior, reach)
        if fit and fit[2] >= max(min_matches, MIN_MATCHED_FRACTION * in_reach):
            return fit
    return None


def _fit_shift(
    own: _Positions, others: _Positions, prior: float, reach: float, start: complex | None = None
) -> tuple[complex, float, float] | None:
    """Return the shift from `own` to `others`, its error, and the expected number of true matches.

    The fit starts from `start`, or else from the best of the offsets between pairs. It then alternates
    between the probability that each pair is one source and the weighted mean offset. `reach` is the search
    radius, in units of the pointing error `prior`. The result is None if the shift is not significant.
    """
    i, j = _pairs(own._replace(position=own.position + (start or 0)), others, reach * prior)
    if len(i) < MIN_MATCHES:
        return None
    offset, weight = others.position[j] - own.position[i], 1 / (1 / own.weight[i] + 1 / others.weight[j])
    neighbours = np.bincount(_pairs(own, others, DENSITY_RADIUS)[0], minlength=len(own.position))[i] + 1
    peak_odds = (
        MATCH_PRIOR / (1 - MATCH_PRIOR) * weight / (2 * np.pi) / (neighbours / (np.pi * DENSITY_RADIUS**2))
    )

    def odds(shift: complex) -> FloatArray:
        return peak_odds * np.exp(-weight * np.abs(offset - shift) ** 2 / 2)

    def evidence(shift: complex) -> float:
        # The prior on the shift has long tails: most pointings are within their error, but some are far off.
        return float(np.log1p(np.bincount(i, odds(shift))).sum() - 1.5 * np.log1p(abs(shift / prior) ** 2))

    tries = [start] if start is not None else [0, *offset[np.argsort(-weight, kind="stable")[:100]]]
    shift, probability = max(tries, key=evidence), peak_odds
    for _ in range(12):
        probability = odds(shift) / (1 + np.bincount(i, odds(shift))[i])
        shift = (probability * weight) @ offset / (probability @ weight + 1e-300)
    error = (probability @ weight + 1e-300) ** -0.5
    # Chance coincidences give some evidence at any shift, so compare with that of distant shifts.
    elsewhere = np.median([evidence(shift + 0.5 * SEARCH_RADIUS * prior * 1j ** (k / 2)) for k in range(8)])
    if probability.sum() < MIN_MATCHES or error > prior or evidence(shift) - max(elsewhere, 0) < MIN_LOG_ODDS:
        return None
    # Shrink an uncertain shift towards zero: the original pointing is then the better guess.
    return complex(shift / (1 + (error / (2 * prior)) ** 2)), float(error), float(probability.sum())
