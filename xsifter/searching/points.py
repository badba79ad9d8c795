"""The search for point sources: detect, model, estimate the background anew, and search again."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from xsifter.background.model import Model, cell_at
from xsifter.background.update import first_model, update_background, with_room
from xsifter.field.layout import Field
from xsifter.field.stamps import BLOCK
from xsifter.filtering.screen import LEAST_COVERAGE, Peaks, Screen, screen
from xsifter.filtering.significance import Significance, Tuning, significance
from xsifter.searching.bright import BRIGHT_COUNTS, centre_crater, counts_per_frame, fit_profile
from xsifter.searching.fitting import fit_source
from xsifter.searching.pairs import CLOSEST_PAIR, best_companion, fit_pair, has_twin, local_log_likelihood
from xsifter.searching.trials import Trials, count_trials
from xsifter.settings import LOWEST_SIGMA, Settings

__all__ = ["PointSearch", "search_points"]

log = logging.getLogger(__name__)

MODELLED_FALSE_ALARMS = 3.0
"""Sources down to this level are kept out of the background, whatever the user's cut: so the cut
changes no significance, and too few noise peaks are taken out to bias the background."""
SCREEN_MARGIN = 0.6  # σ below the cut at which the raw quadrature sum makes a candidate
GAIN_MARGIN = 3.0  # ln L below σ²/2 at which a candidate is still tested
STALE_BACKGROUND = 0.08  # a tile is filtered again when its background has changed by this much
MOST_ROUNDS = 6
SETTLED = 0.02  # the search ends when a round changes fewer than this fraction of the sources
LEAST_PAIR_COUNTS = 7.0
PAIR_HINT = 4.0  # the gain in ln L, before any refit, that makes a pair worth fitting


@dataclass(frozen=True)
class PointSearch:
    """The outcome: a model that holds every source, some of them below the cut."""

    model: Model
    tests: list[Significance]
    """For each source, given all the others."""
    cut: float
    """The least significance to report."""
    trials: Trials
    tuning: Tuning
    tiles: Screen


def search_points(field: Field, settings: Settings) -> PointSearch:
    """Find and fit the point sources of the summed image."""
    fitter = _Fitter(field)
    candidates = _Candidates(field, settings.threads)
    tiles = Screen.of(field, fitter.model.maps)
    trials = count_trials(field, fitter.model, tiles)
    modelled = max(trials.sigma(MODELLED_FALSE_ALARMS), LOWEST_SIGMA)
    for round_number in range(MOST_ROUNDS):
        changes = fitter.add(candidates.above(tiles, modelled - SCREEN_MARGIN), modelled)
        if round_number:
            changes += fitter.split(modelled)
        fitter.model = update_background(field, fitter.model)
        changes += fitter.refit(modelled)
        tiles = Screen.of(field, fitter.model.maps)
        total = int(fitter.model.sources.alive.sum())
        log.debug("round %d: %d sources, %d added or dropped", round_number + 1, total, changes)
        if round_number and changes <= SETTLED * total + MODELLED_FALSE_ALARMS:
            break

    trials = count_trials(field, fitter.model, tiles)
    cut = settings.sigma or max(trials.sigma(settings.false_alarms or 1), LOWEST_SIGMA)
    faintest = min(cut, modelled)
    fitter.add(candidates.above(tiles, faintest - SCREEN_MARGIN), faintest)
    fitter.model = with_room(fitter.model, 0)
    tests = [fitter.test(n) for n in range(len(fitter.model.sources.p))]
    return PointSearch(fitter.model, tests, cut, trials, fitter.tuning, tiles)


class _Candidates:
    """The peaks of the filtered field, of which only tiles with a changed background are filtered again."""

    def __init__(self, field: Field, threads: int | None) -> None:
        self.field, self.threads = field, threads
        self.floor = np.inf
        self.background = np.zeros(0)
        self.peaks = Peaks(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, np.int64))

    def above(self, tiles: Screen, floor: float) -> Peaks:
        stale = np.ones(len(tiles.p), bool)
        if floor >= self.floor:
            # In Poisson noise a fractional change matters by the root of the counts under the PSF.
            weight = np.sqrt(1 + tiles.background * tiles.psf_area[:, None] / 4)
            change = np.abs(np.log(tiles.background / self.background)) * weight
            stale = change @ self.field.spectrum > STALE_BACKGROUND
        self.background = np.where(
            stale[:, None], tiles.background, self.background if not stale.all() else 0
        )
        self.floor = min(floor, self.floor)
        fresh = screen(self.field, tiles, self.floor, only=stale, threads=self.threads)
        log.debug("filtered %d of %d tiles", stale.sum(), len(stale))
        columns = [
            np.r_[old[~stale[self.peaks.tile]], new] for old, new in zip(self.peaks, fresh, strict=True)
        ]
        order = np.argsort(-columns[2], kind="stable")
        self.peaks = Peaks(*(column[order] for column in columns))
        return self.peaks


class _Fitter:
    """A model of the sky, and the steps that add sources to it, refine them and drop them."""

    def __init__(self, field: Field) -> None:
        self.field, self.photons = field, field.photons
        self.model, self.tuning = first_model(field), Tuning.of(field)
        self.single: set[tuple[int, int]] = set()  # pixels of sources that no companion fitted

    def test(self, n: int) -> Significance:
        sources = self.model.sources
        return significance(
            self.model, self.photons, self.tuning, sources.p[n], sources.q[n], sources.stamp[n], n
        )

    def add(self, peaks: Peaks, least: float) -> int:
        """Try the peaks, highest first, each against the model so far; return how many were kept."""
        start = free = int(self.model.sources.alive.sum())
        self.model = with_room(self.model, len(peaks.p))
        sources, stamps = self.model.sources, self.field.stamps
        tried: set[tuple[int, int, int]] = set()
        for p, q in zip(peaks.p.tolist(), peaks.q.tolist(), strict=True):
            stamp = int(stamps.of_block[int(q / BLOCK), int(p / BLOCK)])
            step = max(int(stamps.r50[stamp]), 1)
            if (square := (step, int(p / step), int(q / step))) in tried:
                continue
            tried.add(square)
            self._place(free, p, q, stamp)
            if (
                self._too_close(free)
                or fit_source(self.model, self.photons, free, True) < least**2 / 2 - GAIN_MARGIN
            ):
                continue
            if not self._too_close(free) and self.test(free).sigma >= least:
                sources.alive[free] = True
                self._follow_profile(free, new=True)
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

    def refit(self, least: float) -> int:
        """Fit every source again and drop those no longer significant; return how many that was."""
        sources = self.model.sources
        rows = np.flatnonzero(sources.alive)
        rows = rows[np.argsort(-sources.rate[rows].sum(axis=1), kind="stable")].tolist()
        for n in rows:
            fit_source(self.model, self.photons, n, not self._hollow(n))
            self._follow_profile(n, new=False)
        for n in reversed(rows):
            sources.alive[n] = not self._too_close(n) and self.test(n).sigma >= least
        return len(rows) - int(sources.alive.sum())

    def _try_companion(self, n: int, free: int, least: float) -> bool:
        model, sources = self.model, self.model.sources
        hint, p, q = best_companion(model, self.photons, n)
        if hint < PAIR_HINT or self._hollow(n) or not self._searched(p, q):
            return False
        place = (p + sources.p[n]) / 2, (q + sources.q[n]) / 2, sources.stamp[n]
        saved = [column[n].copy() for column in sources]
        alone = local_log_likelihood(model, self.photons, *place)
        self._place(free, p, q, sources.stamp[n])
        sources.alive[free], sources.profile[n] = True, 1
        fit_pair(model, self.photons, n, free)
        for row in (n, free):
            self._follow_profile(row, new=False)
        if local_log_likelihood(model, self.photons, *place) - alone >= least**2 / 2 + 1 and not any(
            self._too_close(row) or self.test(row).sigma < least for row in (n, free)
        ):
            return True
        sources.alive[free] = False
        for column, value in zip(sources, saved, strict=True):
            column[n] = value
        return False

    def _place(self, n: int, p: float, q: float, stamp: int) -> None:
        sources = self.model.sources
        sources.p[n], sources.q[n], sources.stamp[n], sources.rate[n], sources.profile[n] = p, q, stamp, 0, 1

    def _follow_profile(self, n: int, *, new: bool) -> None:
        if self._counts(n) < BRIGHT_COUNTS:
            self.model.sources.profile[n] = 1
            return
        piled_up = counts_per_frame(self.field, self.model, n) > self.field.observation.camera.pile_up_rate
        if new and piled_up and centre_crater(self.field, self.model, n):
            fit_source(self.model, self.photons, n, False)
        fit_profile(self.field, self.model, n)

    def _counts(self, n: int) -> float:
        sources = self.model.sources
        return float(
            sources.rate[n].sum()
            * self.model.maps.seconds[cell_at(self.model.maps.seconds, sources.p[n], sources.q[n])]
        )

    def _hollow(self, n: int) -> bool:
        return bool(self.model.sources.profile[n, 0] < 0.1)

    def _searched(self, p: float, q: float) -> bool:
        return bool(self.field.exposure.coverage[cell_at(self.model.maps.seconds, p, q)] >= LEAST_COVERAGE)

    def _too_close(self, n: int) -> bool:
        return has_twin(
            self.model.sources, n, CLOSEST_PAIR * self.field.stamps.r50[self.model.sources.stamp[n]]
        )
