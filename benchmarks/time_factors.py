"""Fit the factors on the numbers of trials in ``xsifter/_stages/timing/steady/trials.py``.

usage: time_factors.py [FIELDS] [COPIES]

Steady fields are searched with a generous budget, and each factor is scaled by the false alarms found over
those due. That is done at the budget where this ratio is highest, so that the promise holds at the others.
The fields are not those with which the other benchmarks check the outcome.
"""

import sys
from dataclasses import replace

import numpy as np
from timing_false_alarms import drawn_from, followed
from transient_false_alarms import redrawn, steady_field

from xsifter._common.settings import Settings
from xsifter._pipeline.running import survey
from xsifter._stages.timing.steady import trials
from xsifter._stages.timing.steady.regions import Regions
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.transients.search import TransientSearch
from xsifter._stages.timing.transients.sub_exposures import SubExposureSearch
from xsifter._stages.timing.variability.dips import find_dip
from xsifter.simulation import redraw_times

BUDGETS = np.array([0.1, 1.0, 3.0, 10.0])
ENOUGH = 15  # false alarms that must be due at a budget, for a factor to be fitted there
SETTINGS = Settings(transient_false_alarms=BUDGETS[-1], threads=1)
SHORTEST = 500.0  # seconds of exposure: the emptiest fields decide the factor for sparse ones
SPARSE = 0.1  # counts of background in a PSF, below which a field serves only for that factor
FIRST_SEED = 1_000
PIECE_LENGTHS = 100.0, 1000.0, 10_000.0
DIP_COPIES = 3
DIP_CHANCE = 0.03  # the p-value of one source that stands for a budget of 1


def within_budgets(log_false_alarms):
    return (np.reshape(log_false_alarms, (-1, 1)) <= np.log(BUDGETS)).sum(axis=0)


def tallies(seed, copies):
    """Yield a factor's name, the false alarms at each budget, the budgets due, and the counts in a PSF."""
    found = survey(redraw_times(steady_field(seed, shortest=SHORTEST), 0), SETTINGS)
    for copy in range(1, copies + 1):
        sky, artefacts = redrawn(found, copy)
        search = TransientSearch(
            Regions.of_sources(SteadySky(sky.data_sets, [artefacts.group < 0])), SETTINGS
        )
        background = search.trials.background
        detections = [one.detection for one in search.transients()]
        for name, at_source in (("AT_SOURCES", True), ("IN_FIELD", False)):
            own = [one.log_false_alarms for one in detections if (one.region.source >= 0) == at_source]
            yield name, within_budgets(own), 0.5, background
        yield from piece_tallies(seed + copy * FIRST_SEED)
    event_lists = [own[0] for own in followed(found, found.field)[1]] * DIP_COPIES
    rng = np.random.default_rng(seed)
    limit = np.log(DIP_CHANCE * BUDGETS[-1])
    dips = list(filter(None, (find_dip([drawn_from(one, rng)], limit) for one in event_lists)))
    chances = [dip.log_p_value - np.log(DIP_CHANCE) for dip in dips]
    yield "OF_DIPS", within_budgets(chances), DIP_CHANCE * len(dips), background


def piece_tallies(seed):
    """Each field is new, since a redrawn copy has no background flares and keeps its clumps of noise."""
    sources = Regions.of_sources(SteadySky(survey(steady_field(seed, sources=False), SETTINGS).sky.data_sets))
    for length in PIECE_LENGTHS:
        search = SubExposureSearch(sources, replace(SETTINGS, sub_exposure=length, false_alarms=BUDGETS[-1]))
        yield (
            "IN_PIECES",
            within_budgets([one.log_false_alarms for one in search.detections([])]),
            1.0,
            np.inf,
        )


def excess(rows, name, sparse):
    """Return the false alarms found over those due, in the sparse fields or in the others, and print them."""
    own = [row for row in rows if row[0] == name and (row[3] < SPARSE) == sparse]
    found, due = sum(row[1] for row in own), sum(row[2] for row in own) * BUDGETS
    cells = "; ".join(f"{n} found of {d:.0f}" for n, d in zip(found, due, strict=True))
    print(f"# {name}{' in sparse fields' * sparse}, at budgets of {BUDGETS}: {cells}")
    return np.max((found / due)[due >= min(ENOUGH, due[-1])])


def report(rows):
    ratios = {name: excess(rows, name, False) for name in ("AT_SOURCES", "IN_FIELD", "IN_PIECES", "OF_DIPS")}
    # In a sparse field the trials are nearly in proportion to IN_FIELD / SPARSE_COUNTS.
    ratios["SPARSE_COUNTS"] = ratios["IN_FIELD"] / excess(rows, "IN_FIELD", True)
    for name, ratio in ratios.items():
        print(f"{name} = {getattr(trials, name) * ratio:.2f}")


def fit(fields=30, copies=4):
    report([row for seed in range(FIRST_SEED, FIRST_SEED + fields) for row in tallies(seed, copies)])


if __name__ == "__main__":
    fit(*map(int, sys.argv[1:]))
