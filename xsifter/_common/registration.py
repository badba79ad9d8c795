"""The astrometric solution that takes one list of places to another: a shift, a rotation and a scale.

It is not known which places correspond. A source has a counterpart in the other list with probability ``f``.
The likelihood of that list, over that of unrelated objects of local density ``rho``, is::

    product over sources i of  (1 - f + f * sum over objects j of N(z_j - solution(z_i); v_ij + s²) / rho_i)

Here ``v`` is the pair's variance, and ``s`` the scatter that neither list's errors account for. Both ``f``
and ``s`` are summed over on grids. A place is ``east + i north`` on a tangent plane, in arcseconds from the
point about which the sources turn. So all this holds at any declination.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from xsifter._common.pointing import Pointing
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray

# The next three are in units of the pointing's standard error.
MAX_SHIFT = 60.0  # the largest shift that is tried: after a wrong aspect solution or a wrong correction
SHIFT_PRIOR = {1.0: 0.9, 3.0: 0.08, MAX_SHIFT / 2: 0.02}  # widths and their chances: a few are far off
SCATTERS = np.array([0.1, 0.2, 0.4, 0.8, 1.6, 3.2])  # the values of s; the last means a bad fit
SCATTER_PRIOR = np.array([0.35, 0.35, 0.15, 0.08, 0.05, 0.02])  # Most lists are as good as they say.
MAX_TURN = 0.02  # the largest rotation in radians, and the largest change of scale
# Widths and their chances. Most files need neither, so these are fitted only if the sources demand it.
ROTATION_PRIOR = {0.0: 0.9, 1e-3: 0.08, 6e-3: 0.02}
SCALE_PRIOR = {0.0: 0.96, 1e-3: 0.03, 6e-3: 0.01}
FRACTIONS = 1 / (1 + np.exp(-np.arange(-5.0, 5.1, 0.5)))  # values of f, even in log odds
OUTLIERS, OUTLIER_WIDTH = 0.03, 3.0  # This share of sources, blends mostly, has errors this many times wider.
MAX_SIGMAS = 4.5  # standard deviations past which a pair is not considered
LARGE_ERROR = 1.0  # arcsec; a smaller error of an object adds little to the radius that is searched anyway
MIN_LOG_ODDS = 7.0  # ln of the odds that the matches are real and not chance coincidences
NEIGHBOURS = 30  # objects that measure the local density, to 18%: fewer are noisy, more blur a cluster
MIN_RADIUS = 60.0  # arcsec, over which a list of fewer objects is taken to be spread
VOTERS = 200  # the most precise sources, which choose where the fit starts
ROUNDS, STEPS = 3, 5  # times that a fit looks for pairs, and its steps with each set of them


class Solution(NamedTuple):
    """What is added to positions: ``east + i north + turn * place``, in arcseconds."""

    east: float = 0.0
    north: float = 0.0
    turn: complex = 0j
    """``1 + turn`` multiplies a place: its modulus is the scale, and its argument the rotation."""
    covariance: FloatArray = np.zeros((4, 4))
    """Of `east`, `north`, and the real and the imaginary part of `turn`."""
    matches: float = 0.0
    """The expected number of true matches behind it; 0 if it was not fitted."""
    log_odds: float = -np.inf
    """ln of the odds of those matches against chance."""
    fault: str = ""
    """Why the fit must not be applied, if there is a reason besides its odds."""

    @classmethod
    def unknown(cls, error: float) -> Solution:
        """Return the solution that moves nothing, with this error along each axis."""
        return cls(covariance=np.diag([error**2, error**2, 0, 0]))

    @property
    def rotation(self) -> float:
        """Degrees from north through east."""
        return 0.0 - float(np.angle(1 + self.turn, deg=True))

    @property
    def scale(self) -> float:
        return abs(1 + self.turn)

    @property
    def error(self) -> float:
        """The standard error of the shift along each axis."""
        return float(self.error_at(np.zeros(1))[0])

    def moved(self, at: np.ndarray) -> np.ndarray:
        """Return the corrected places."""
        return at + complex(self.east, self.north) + self.turn * at

    def error_at(self, at: np.ndarray) -> FloatArray:
        """Return the standard error along each axis of the correction at some places."""
        slopes = _slopes(at)
        return np.sqrt(np.sum(slopes @ self.covariance * slopes.conj(), axis=1).real.clip(0) / 2)

    def applied_to(self, pointing: Pointing, plane: Pointing, pivot: complex = 0j) -> Pointing:
        """Return a corrected projection. The solution's places count from `pivot`, on the `tangent_plane`.

        The tangent point stays, since a change of its RA would rotate a field near a pole.
        """
        if not (self.east or self.north or self.turn):
            return pointing
        axis = np.array([pointing.axis_x]), np.array([pointing.axis_y])
        target = self.moved(np.array([axis_on_plane(pointing, plane)]) - pivot) + pivot
        real, imaginary = 1 + self.turn.real, self.turn.imag
        (a, b), (c, d) = (np.array([[real, imaginary], [-imaginary, real]]) @ pointing.matrix).tolist()
        turned = replace(pointing, matrix=((a, b), (c, d)))
        dx, dy = np.subtract(axis, turned.world_to_sky(*plane.sky_to_world(target.real, target.imag)))[:, 0]
        x, y = float(pointing.reference_x + dx), float(pointing.reference_y + dy)
        return replace(turned, reference_x=x, reference_y=y)


def tangent_plane(pointing: Pointing) -> Pointing:
    """Return the projection about the same point with pixels of an arcsecond, whose x grows to the east."""
    flipped = ((-1.0, 0.0), (0.0, 1.0))
    return replace(pointing, reference_x=0.0, reference_y=0.0, pixel_size=1.0, matrix=flipped)


def on_plane(plane: Pointing, ra: FloatArray, dec: FloatArray) -> np.ndarray:
    """Return RA and Dec as places on a `tangent_plane`."""
    east, north = plane.world_to_sky(np.asarray(ra, float), np.asarray(dec, float))
    return east + 1j * north


def axis_on_plane(pointing: Pointing, plane: Pointing) -> complex:
    """Return the place of the optical axis, about which a visit turns."""
    ra, dec = pointing.sky_to_world(np.array(pointing.axis_x), np.array(pointing.axis_y))
    return complex(on_plane(plane, ra, dec))


def local_axes(plane: Pointing, ra: FloatArray) -> np.ndarray:
    """Return the factor that turns a step to the east and north at some RA into a step on the plane."""
    return np.exp(1j * np.radians((ra - plane.ra + 180) % 360 - 180) * np.sin(np.radians(plane.dec)))


class Places(NamedTuple):
    """Places with circular errors."""

    at: np.ndarray
    variance: FloatArray
    """Along one axis."""


def pairs_within(at: np.ndarray, radius: FloatArray, others: np.ndarray) -> tuple[IntArray, IntArray]:
    """Return the indices in `at` and in `others` of the pairs that are closer than the first's radius."""
    from scipy.spatial import KDTree

    tree = KDTree(np.c_[others.real, others.imag], balanced_tree=False, compact_nodes=False)
    found = tree.query_ball_point(np.c_[at.real, at.imag], radius)
    first = np.repeat(np.arange(len(at)), [len(row) for row in found])
    return first, np.fromiter(chain.from_iterable(found), int, len(first))


def density_at(at: np.ndarray, objects: np.ndarray) -> FloatArray:
    """Return the objects per square arcsecond around some places. There must be at least one object."""
    from scipy.spatial import KDTree

    count = min(NEIGHBOURS, len(objects))
    radius = KDTree(np.c_[objects.real, objects.imag]).query(np.c_[at.real, at.imag], [count])[0][:, 0]
    return max(count - 1, 1) / (np.pi * np.maximum(radius, MIN_RADIUS if count < NEIGHBOURS else 0.1) ** 2)


class Registration(NamedTuple):
    """Two lists, and what is known of them before the fit."""

    sources: Places
    objects: Places
    density: FloatArray
    """Of the unrelated objects around each source."""
    counted: BoolArray
    """The sources from which the solution, ``f`` and ``s`` are learnt."""
    error: float
    """The usual shift between the lists, along one axis."""

    def solve(self, start: Solution | None = None) -> Solution:
        """Return the most probable solution, near `start` if that is given. The caller judges its odds."""
        fits = [self._fit(one) for one in ([start] if start else self._starts())]
        return max(fits, key=lambda fit: fit.log_odds, default=Solution())

    def probabilities(self, solution: Solution) -> tuple[IntArray, IntArray, FloatArray]:
        """Return the source and the object of each candidate pair, and the probability that they are one."""
        source, other = self._pairs(solution)
        return source, other, self._weigh(solution, source, other)[0].sum(axis=(0, 1))

    def _starts(self) -> list[Solution]:
        """Return the peaks of the pairs' offsets: among the usual shifts, all shifts, and all solutions."""
        (at, variance), cell = self.sources, self.error
        voters = np.flatnonzero(self.counted)[np.argsort(variance[self.counted], kind="stable")[:VOTERS]]
        half, lever = int(1.1 * MAX_SHIFT), np.abs(at[voters])
        source, other = pairs_within(at[voters], half * cell + MAX_TURN * lever, self.objects.at)
        if not len(source):
            return []
        source, step = voters[source], min(2 * cell / max(np.median(lever), cell), MAX_TURN)
        spread = variance[source] + self.objects.variance[other] + cell**2
        votes, side = np.log1p(1 / (2 * np.pi * spread * self.density[source])), 2 * half
        offset, place = self.objects.at[other] - at[source], at[source]

        def peak(turn: complex, reach: int = half) -> tuple[float, complex, complex]:
            cells = (offset - turn * place) / cell + half * (1 + 1j)
            inside = np.abs(cells - half * (1 + 1j)) < reach
            index = cells.imag[inside].astype(int) * side + cells.real[inside].astype(int)
            image = np.bincount(index, votes[inside], side**2).reshape(side, side)
            image = image[1:, 1:] + image[1:, :-1] + image[:-1, 1:] + image[:-1, :-1]
            north, east = np.divmod(image.argmax(), side - 1)
            return image.max(), complex(east + 1 - half, north + 1 - half) * cell, turn

        turns = np.outer(np.arange(0, MAX_TURN, step), [1j, -1j, 1, -1]).ravel()[3:].tolist()
        peaks = peak(0j, 4), peak(0j), max(map(peak, turns), key=lambda one: one[0])
        covariance = np.diag([cell, cell, step / 2, step / 2]) ** 2
        found = dict.fromkeys((shift, turn) for height, shift, turn in peaks if height > 0)
        return [Solution(shift.real, shift.imag, turn, covariance) for shift, turn in found]

    def _pairs(self, solution: Solution) -> tuple[IntArray, IntArray]:
        """Return the pairs that may match. Around each object with a large error, sources are sought too."""
        at, (objects, variance) = solution.moved(self.sources.at), self.objects
        own = OUTLIER_WIDTH**2 * (self.sources.variance + solution.error_at(self.sources.at) ** 2)
        radius = MAX_SIGMAS * np.sqrt(own + LARGE_ERROR**2 + (SCATTERS[-1] * self.error) ** 2)
        source, other = pairs_within(at, radius, objects)
        wide = np.flatnonzero(variance > LARGE_ERROR**2)
        centres, more = pairs_within(objects[wide], MAX_SIGMAS * np.sqrt(2 * variance[wide]), at)
        return np.divmod(
            np.unique(np.r_[source, more] * len(objects) + np.r_[other, wide[centres]]), len(objects)
        )

    def _weigh(
        self, solution: Solution, source: IntArray, other: IntArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the probabilities and variances ``[usual or outlier, s, pair]``, and ln L for each s."""
        at, own = self.sources
        widths, shares = np.array([[1, OUTLIER_WIDTH**2], [1 - OUTLIERS, OUTLIERS]])[:, :, None, None]
        variance = widths * own[source] + self.objects.variance[other] + (SCATTERS[:, None] * self.error) ** 2
        spread = variance + widths * solution.error_at(at)[source] ** 2
        square = np.abs(self.objects.at[other] - solution.moved(at)[source]) ** 2
        terms = shares * np.exp(-square / (2 * spread)) / (2 * np.pi * spread * self.density[source])
        ratio = np.array([np.bincount(source, row, len(at)) for row in terms.sum(axis=0)])
        factor = 1 + FRACTIONS[:, None, None] * (ratio - 1)
        # The prior on f is flat. On this grid, that takes the factor f (1 - f) times the step.
        prior = np.outer(FRACTIONS * (1 - FRACTIONS) / 2, SCATTER_PRIOR)
        log_posterior = np.log(factor) @ self.counted + np.log(prior)
        posterior = np.exp(log_posterior - np.logaddexp.reduce(log_posterior.ravel()))
        weight = np.sum((FRACTIONS[:, None] * posterior)[:, :, None] / factor, axis=0)
        return terms * weight[:, source], variance, np.logaddexp.reduce(log_posterior)

    def _fit(self, solution: Solution) -> Solution:
        """Alternate between the pairs' probabilities and the solution that they give.

        A pair is judged with the solution's error at its place, so the fit spreads from where it is sure.
        """
        at, slopes = self.sources.at, _slopes(self.sources.at)
        for _ in range(ROUNDS):
            source, other = self._pairs(solution)
            source, other = source[self.counted[source]], other[self.counted[source]]
            offset = self.objects.at[other] - at[source]
            for _ in range(STEPS):
                chance, variance, _ = self._weigh(solution, source, other)
                weight, rows = np.sum(chance / variance, axis=(0, 1)), slopes[source].conj().T
                curvature, pull = (rows * weight @ slopes[source]).real, (rows @ (weight * offset)).real
                # Doubt about which pairs are true takes away some of their information (Louis 1982).
                miss = offset - (solution.moved(at) - at)[source]
                mean = [np.bincount(source, weight * part) for part in (miss.real, miss.imag)]
                doubt = np.sum(chance * np.abs(miss / variance) ** 2) - np.sum(np.square(mean))
                kept = np.clip(1 - doubt / (2 * weight.sum() + 1e-300), 0.1, 1)
                best, covariance, log_volume = _with_priors(kept * curvature, kept * pull, self.error)
                east, north, stretch, twist = best.tolist()
                solution = Solution(east, north, complex(stretch, twist), covariance, float(chance.sum()))
        log_likelihood = self._weigh(solution._replace(covariance=np.zeros((4, 4))), source, other)[2]
        fault = ""
        if np.hypot(east, north) > 1.05 * MAX_SHIFT * self.error or abs(solution.turn) > MAX_TURN:
            fault = "lies at the edge of the range that is searched"
        elif log_likelihood.argmax() == len(SCATTERS) - 1:
            fault = f"leaves residuals of {SCATTERS[-1] * self.error:.1f} arcsec or more beyond the errors"
        return solution._replace(
            log_odds=float(np.logaddexp.reduce(log_likelihood) + log_volume), fault=fault
        )


def _slopes(at: np.ndarray) -> np.ndarray:
    """Return ``[place, 4]``: the derivatives of the correction by a solution's four parameters."""
    return np.column_stack([np.ones(len(at)), np.full(len(at), 1j), at, 1j * at])


_PRIORS = np.array(list(product(SHIFT_PRIOR.items(), SCALE_PRIOR.items(), ROTATION_PRIOR.items())))


def _with_priors(
    curvature: FloatArray, pull: FloatArray, error: float
) -> tuple[FloatArray, FloatArray, float]:
    """Combine ``ln L = pull·p - p·curvature·p / 2`` with each of the Gaussian priors on the parameters p.

    Return p for the most probable prior, the covariance about it under all of them, and ln of the mean of L
    under the priors over its value at p.
    """
    widths = _PRIORS[:, [0, 0, 1, 2], 0] * [error, error, 1, 1]
    outer = widths[:, :, None] * widths[:, None]
    scaled = np.eye(4) + outer * curvature
    covariances = outer * np.linalg.inv(scaled)
    means = covariances @ pull
    evidence = np.log(_PRIORS[:, :, 1]).sum(axis=1) + (means @ pull - np.linalg.slogdet(scaled)[1]) / 2
    best, total = means[evidence.argmax()], np.logaddexp.reduce(evidence)
    about_best = covariances + (means - best)[:, :, None] * (means - best)[:, None]
    covariance = np.tensordot(np.exp(evidence - total), about_best, 1)
    return best, covariance, float(total - best @ pull + best @ curvature @ best / 2)
