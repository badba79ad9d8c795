"""The search for point sources: find peaks, fit them, estimate the background again, and repeat.

Each visit is first searched alone (the *first look*). That removes its bright sources from its background,
and gives the positions by which the visits are aligned. Then all visits are searched together.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsifter._common.settings import LOWEST_SIGMA, Settings
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.threads import each_row
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s4_modelling.sky import Sky, Visit
from xsifter._stages.s5_filtering.channel_filter import Tiles, screen
from xsifter._stages.s5_filtering.significance import Significance, significance
from xsifter._stages.s5_filtering.tiles import ROUGH_DISCOUNT, SkyTiles
from xsifter._stages.s6_fitting.candidates import Candidates
from xsifter._stages.s6_fitting.extent import MIN_EXTENT_COUNTS, Extent, extent
from xsifter._stages.s6_fitting.fitter import Fitter
from xsifter._stages.s6_fitting.trials import EffectiveTrials, count_trials

log = logging.getLogger(__name__)

MODELLED_FALSE_ALARMS = 3.0
"""Sources are modelled down to the significance that gives this many false alarms in the field.

It does not depend on the user's threshold, so that threshold changes no significance. And so few noise peaks
are removed from the background that it stays unbiased.
"""
FIRST_SIGMA = 4.2  # the threshold of a first look, for its sources and for the filter peaks that it tries
MAX_ROUNDS = 5
CONVERGED = 0.02  # the search ends when a round changes fewer than this fraction of the sources


@dataclass(frozen=True)
class FirstLook:
    """The model of one visit searched alone with the paper's filter, and its sources' significances."""

    sky: Sky
    sigma: FloatArray


@dataclass(frozen=True)
class PointSearch:
    """The result of the search. Its sky holds every modelled source, including some below the threshold."""

    sky: Sky
    tests: list[Significance]
    """Each source's significance, with all the others in the model."""
    extents: list[Extent]
    cut: float
    """The detection threshold, in σ."""
    trials: EffectiveTrials
    tiles: SkyTiles


def first_look(field: Field, threads: int | None) -> FirstLook:
    """Find the clearly significant sources of one visit, and estimate its background without them."""
    fitter = Fitter(Sky.of([Visit.of(field)]), threads)
    maps = fitter.sky.visits[0].model.maps
    tiles = Tiles.of(field, maps._replace(diffuse=maps.diffuse * np.exp(-ROUGH_DISCOUNT * maps.roughness)))
    peaks = screen(field, tiles, FIRST_SIGMA - 0.4, threads=threads)
    if fitter.add(peaks.lib_x, peaks.lib_y, FIRST_SIGMA, provisional=True):
        fitter.sky = fitter.sky.only(fitter.sky.visits[0].with_fresh_background())
        fitter.refit(FIRST_SIGMA)
    return FirstLook(fitter.sky, fitter.sigma)


def search_points(looks: Sequence[FirstLook], reference: int, settings: Settings) -> PointSearch:
    """Find and fit the point sources of all visits together, in the frame of the `reference` visit."""
    threads, candidates = settings.threads, Candidates(settings.threads)
    sky = looks[0].sky if len(looks) == 1 else Sky.of([look.sky.visits[0] for look in looks], reference)
    fitter, tiles = Fitter(sky, threads), SkyTiles.of(sky, threads=threads)
    modelled = max(count_trials(sky, tiles).sigma(MODELLED_FALSE_ALARMS), LOWEST_SIGMA)
    if len(looks) > 1:
        seeds = [
            visit.to_stack(look.sky.places.lib_x, look.sky.places.lib_y)
            for visit, look in zip(sky.visits, looks, strict=True)
        ]
        order = np.argsort(-np.concatenate([look.sigma for look in looks]), kind="stable")
        lib_x, lib_y = np.hstack(seeds)[:, order]
        fitter.add(lib_x, lib_y, modelled, provisional=True)
    for number in range(MAX_ROUNDS):
        peaks, fresh = candidates.for_sigma(fitter.sky, tiles, modelled)
        peaks = peaks.select(fresh | fitter.changed_near(peaks.lib_x, peaks.lib_y))
        added = fitter.add(peaks.lib_x, peaks.lib_y, modelled, provisional=number == 0) + fitter.split(
            modelled
        )
        if fitter.update_background():
            tiles = SkyTiles.of(fitter.sky, tiles, threads=threads)
        dropped = fitter.refit(modelled)
        log.debug("round %d: %d added, %d dropped, %d sources", number + 1, added, dropped, len(fitter.sky))
        if max(added, dropped) <= CONVERGED * len(fitter.sky) + MODELLED_FALSE_ALARMS:
            break

    fitter.split(modelled)
    trials = count_trials(fitter.sky, tiles)
    cut = settings.sigma or max(trials.sigma(settings.false_alarms or 1), LOWEST_SIGMA)
    peaks, _ = candidates.for_sigma(fitter.sky, tiles, min(cut, modelled))
    fitter.add(peaks.lib_x, peaks.lib_y, min(cut, modelled), provisional=False)
    return PointSearch(
        fitter.sky,
        *significance_and_extent(fitter.sky, np.arange(len(fitter.sky)), threads),
        cut,
        trials,
        tiles,
    )


def significance_and_extent(
    sky: Sky, rows: IntArray, threads: int | None
) -> tuple[list[Significance], list[Extent]]:
    """Return the significance and the extent of the sources `rows`. Faint or piled-up ones get no extent."""
    testable = (sky.counts() >= MIN_EXTENT_COUNTS) & ~sky.piled_up()
    tests = each_row(lambda n: significance(sky, n), rows.tolist(), threads)
    return tests, [extent(sky, n) if testable[n] else Extent() for n in rows.tolist()]
