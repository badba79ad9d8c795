"""The search for point sources: detect, model, estimate the background anew, and search again."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from xsifter.background.model import Model, cell_at, is_hollow
from xsifter.background.update import first_model, update_background, with_room
from xsifter.field.frame import CELL
from xsifter.field.layout import Field
from xsifter.field.stamps import BLOCK
from xsifter.filtering.screen import LEAST_COVERAGE, Peaks, Tiles
from xsifter.filtering.significance import Significance, Tuning, significance
from xsifter.searching.bright import BRIGHT_COUNTS, claim_crater, crowding, fit_profile
from xsifter.searching.candidates import Candidates
from xsifter.searching.extent import Extent, extent
from xsifter.searching.fitting import fit_source
from xsifter.searching.pairs import CLOSEST_PAIR, best_companion, fit_pair, has_twin, local_log_likelihood
from xsifter.searching.trials import Trials, count_trials
from xsifter.settings import LOWEST_SIGMA, Settings

__all__ = ["PointSearch", "assess", "search_points"]

log = logging.getLogger(__name__)

MODELLED_FALSE_ALARMS = 3.0
"""Sources down to this level are kept out of the background, whatever the user's cut: so the cut
changes no significance, and too few noise peaks are taken out to bias the background."""
GAIN_MARGIN = 3.0  # ln L below σ²/2 at which a candidate is still tested
# A source not yet in the model raises the background under itself. So in the first rounds a weak peak
# on rough background is let in on trial, and stays only if it is significant once it has been masked.
TRIAL_ROUNDS = 2
TRIAL_ROUGHNESS = 0.03
TRIAL_SIGMA = 2.0
MOST_ROUNDS = 6
SETTLED = 0.02  # the search ends when a round changes fewer than this fraction of the sources
LEAST_COUNTS = 1.6  # one photon is no source, however empty the field: it may be all the background
LEAST_PAIR_COUNTS = 7.0
PAIR_HINT = 4.0  # the gain in ln L, before any refit, that makes a pair worth fitting
HEAVY_CROWDING = 6.0  # about three times the counts per frame at which a source is flagged
PILED_PAIR = 4.0  # pixels within which such pile-up bends the PSF in ways that no radial profile follows


@dataclass(frozen=True)
class PointSearch:
    """The outcome: a model that holds every source, some of them below the cut."""

    model: Model
    tests: list[Significance]
    """For each source, given all the others."""
    extents: list[Extent]
    cut: float
    """The least significance to report."""
    trials: Trials
    tuning: Tuning
    tiles: Tiles


def search_points(field: Field, settings: Settings) -> PointSearch:
    """Find and fit the point sources of the summed image."""
    fitter, candidates = _Fitter(field), Candidates(field, settings.threads)
    trials = count_trials(field, fitter.model, Tiles.of(field, fitter.model.maps))
    modelled = max(trials.sigma(MODELLED_FALSE_ALARMS), LOWEST_SIGMA)
    for round_number in range(MOST_ROUNDS):
        peaks = candidates.for_sigma(fitter.model.maps, modelled)
        changes = fitter.add(peaks, modelled, on_trial=round_number < TRIAL_ROUNDS)
        if round_number:
            changes += fitter.split(modelled)
        if round_number and changes == fitter.dropped == 0:
            break
        fitter.model = update_background(field, fitter.model)
        fitter.refit(modelled)
        total = int(fitter.model.sources.alive.sum())
        log.debug(
            "round %d: %d added, %d dropped, %d sources", round_number + 1, changes, fitter.dropped, total
        )
        if round_number and max(changes, fitter.dropped) <= SETTLED * total + MODELLED_FALSE_ALARMS:
            break

    tiles = Tiles.of(field, fitter.model.maps)
    trials = count_trials(field, fitter.model, tiles)
    cut = settings.sigma or max(trials.sigma(settings.false_alarms or 1), LOWEST_SIGMA)
    faintest = min(cut, modelled)
    fitter.add(candidates.for_sigma(fitter.model.maps, faintest), faintest, on_trial=False)
    return PointSearch(
        fitter.model, *assess(field, fitter.model, fitter.tuning), cut, trials, fitter.tuning, tiles
    )


def assess(field: Field, model: Model, tuning: Tuning) -> tuple[list[Significance], list[Extent]]:
    """Return the significance and the extent of each row of a model."""
    sources = model.sources
    places = enumerate(zip(sources.p, sources.q, sources.stamp, strict=True))
    tests = [significance(model, field.photons, tuning, *place, n) for n, place in places]
    return tests, [extent(field, model, n) for n in range(len(tests))]


class _Fitter:
    """A model of the sky, and the steps that add sources to it, refine them and drop them."""

    def __init__(self, field: Field) -> None:
        self.field, self.photons = field, field.photons
        self.model, self.tuning = first_model(field), Tuning.of(field)
        self.crowding = crowding(field)
        self.dropped = 0  # by the last refit
        self.single: set[tuple[int, int]] = set()  # pixels of sources that no companion fitted

    def test(self, n: int) -> Significance:
        sources = self.model.sources
        return significance(
            self.model, self.photons, self.tuning, sources.p[n], sources.q[n], sources.stamp[n], n
        )

    def add(self, peaks: Peaks, sigma: float, *, on_trial: bool) -> int:
        """Try the peaks, highest first, each against the model so far; return how many were kept."""
        start = free = int(self.model.sources.alive.sum())
        self.model = with_room(self.model, len(peaks.p))
        sources, stamps, roughness = self.model.sources, self.field.stamps, self.model.maps.roughness
        tried: set[tuple[int, int, int]] = set()
        for p, q in zip(peaks.p.tolist(), peaks.q.tolist(), strict=True):
            stamp = int(stamps.of_block[int(q / BLOCK), int(p / BLOCK)])
            step = max(int(stamps.r50[stamp]), 1)
            if (square := (step, int(p / step), int(q / step))) in tried:
                continue
            tried.add(square)
            self._place(free, p, q, stamp)
            rough = on_trial and roughness[int(q / CELL), int(p / CELL)] > TRIAL_ROUGHNESS
            least = TRIAL_SIGMA if rough else sigma
            spot = int(q / CELL), int(p / CELL)
            if not (self.crowding[spot] > 1 and claim_crater(self.field, self.model, free)):
                if self._too_close(free):
                    continue
                if fit_source(self.model, self.photons, free, True) < least**2 / 2 - GAIN_MARGIN:
                    continue
            if self._stands(free, least):
                sources.alive[free] = True
                self._follow_profile(free)
                free += 1
        self.model = with_room(self.model, 0)
        return free - start

    def split(self, least: float) -> int:
        """Give each source the companions that it needs; return how many there were."""
        start = free = int(self.model.sources.alive.sum())
        self.model = with_room(self.model, start + 1)
        sources = self.model.sources
        waiting = [n for n in range(start) if self._counts(n) >= LEAST_PAIR_COUNTS]
        while waiting and free < len(sources.p):
            n = waiting.pop()
            if (pixel := (int(sources.p[n]), int(sources.q[n]))) in self.single:
                continue
            if self._try_companion(n, free, least):
                waiting += [n, free]
                free += 1
            else:
                self.single.add(pixel)
        return free - start

    def refit(self, least: float) -> None:
        """Fit every source again, and drop those no longer significant."""
        sources = self.model.sources
        rows = np.flatnonzero(sources.alive)
        rows = rows[np.argsort(-sources.rate[rows].sum(axis=1), kind="stable")].tolist()
        for n in rows:
            fit_source(self.model, self.photons, n, not is_hollow(sources, n))
            self._follow_profile(n)
        for n in reversed(rows):
            sources.alive[n] = self._stands(n, least)
        self.dropped = len(rows) - int(sources.alive.sum())

    def _try_companion(self, n: int, free: int, least: float) -> bool:
        model, sources = self.model, self.model.sources
        hint, p, q = best_companion(model, self.photons, n)
        if hint < PAIR_HINT or is_hollow(sources, n) or not self._searched(p, q):
            return False
        place = (p + sources.p[n]) / 2, (q + sources.q[n]) / 2, sources.stamp[n]
        saved = [column[n].copy() for column in sources]
        alone = local_log_likelihood(self.field, model, *place)
        self._place(free, p, q, sources.stamp[n])
        sources.alive[free], sources.profile[n] = True, 1
        fit_pair(model, self.photons, n, free)
        for row in (n, free):
            self._follow_profile(row)
        gain = local_log_likelihood(self.field, model, *place) - alone
        if gain >= least**2 / 2 + 1 and self._stands(n, least) and self._stands(free, least):
            return True
        sources.alive[free] = False
        for column, value in zip(sources, saved, strict=True):
            column[n] = value
        return False

    def _stands(self, n: int, least: float) -> bool:
        """Return whether a fitted row is a source of at least this significance."""
        return (
            self._counts(n) >= LEAST_COUNTS
            and self._searched(self.model.sources.p[n], self.model.sources.q[n])
            and not self._too_close(n)
            and self.test(n).sigma >= least
        )

    def _place(self, n: int, p: float, q: float, stamp: int) -> None:
        sources = self.model.sources
        sources.p[n], sources.q[n], sources.stamp[n], sources.rate[n], sources.profile[n] = p, q, stamp, 0, 1

    def _follow_profile(self, n: int) -> None:
        if self._counts(n) < BRIGHT_COUNTS:
            self.model.sources.profile[n] = 1
        else:
            fit_profile(self.field, self.model, n)

    def _counts(self, n: int) -> float:
        sources = self.model.sources
        return float(
            sources.rate[n].sum()
            * self.model.maps.seconds[cell_at(self.model.maps.seconds, sources.p[n], sources.q[n])]
        )

    def _searched(self, p: float, q: float) -> bool:
        return bool(self.field.exposure.coverage[cell_at(self.model.maps.seconds, p, q)] >= LEAST_COVERAGE)

    def _too_close(self, n: int) -> bool:
        sources = self.model.sources
        radius = CLOSEST_PAIR * self.field.stamps.r50[sources.stamp[n]]
        if self.crowding[cell_at(self.crowding, sources.p[n], sources.q[n])] > HEAVY_CROWDING:
            radius = max(radius, PILED_PAIR)
        return has_twin(sources, n, radius)
