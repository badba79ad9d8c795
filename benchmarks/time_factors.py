"""Fit the factors on the numbers of trials in ``xsifter/_stages/timing/steady/trials.py``.

usage: time_factors.py [FIELDS] [COPIES]

Steady fields are searched with a generous budget, and each factor is scaled by the false alarms found over
those due. The fields are not those with which the other benchmarks check the outcome.
"""

import sys
from collections import Counter

import numpy as np
from timing_false_alarms import drawn_from, followed
from transient_false_alarms import redrawn, steady_field

from xsifter._common.settings import Settings
from xsifter._pipeline.running import survey
from xsifter._stages.timing.steady import trials
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.transients.search import TransientSearch
from xsifter._stages.timing.transients.sub_exposures import SubExposureSearch
from xsifter._stages.timing.variability.dips import find_dip
from xsifter.simulation import redraw_times

BUDGETS = np.array([0.1, 1.0, 3.0, 10.0])
# The index of the budget that each factor is fitted to. The false alarms of pieces rise more slowly than
# their budget, so they are fitted to the smallest.
FITTED_AT = {"AT_SOURCES": 2, "IN_FIELD": 2, "IN_PIECES": 0, "OF_DIPS": 2}
SETTINGS = Settings(transient_false_alarms=BUDGETS[-1], threads=1)
FIRST_SEED = 1_000
PIECE_LENGTHS = 100.0, 1000.0, 10_000.0
DIP_COPIES = 3
DIP_CHANCE = 0.03  # the p-value of one source that stands for a budget of 1


def within_budgets(log_false_alarms):
    return (np.reshape(log_false_alarms, (-1, 1)) <= np.log(BUDGETS)).sum(axis=0)


def tallies(seed, copies):
    """Yield the name of a factor, the false alarms found at each budget, and how many budgets are due."""
    found, rng = survey(redraw_times(steady_field(seed), 0), SETTINGS), np.random.default_rng(seed)
    for copy in range(1, copies + 1):
        sky, artefacts = redrawn(found, copy)
        steady = SteadySky(sky.data_sets, [artefacts.group < 0])
        detections = [one.detection for one in TransientSearch(steady, SETTINGS).transients()]
        for name, at_source in (("AT_SOURCES", True), ("IN_FIELD", False)):
            own = [one.log_false_alarms for one in detections if (one.region.source >= 0) == at_source]
            yield name, within_budgets(own), 0.5
    event_lists = [own[0] for own in followed(found, found.field)[1]] * DIP_COPIES
    limit = np.log(DIP_CHANCE * BUDGETS[-1])
    dips = list(filter(None, (find_dip([drawn_from(one, rng)], limit) for one in event_lists)))
    yield (
        "OF_DIPS",
        within_budgets([dip.log_p_value - np.log(DIP_CHANCE) for dip in dips]),
        DIP_CHANCE * len(dips),
    )
    steady = SteadySky(survey(steady_field(seed, sources=False), SETTINGS).sky.data_sets)
    for length in PIECE_LENGTHS:
        search = SubExposureSearch(steady, Settings(sub_exposure=length, false_alarms=BUDGETS[-1], threads=1))
        yield "IN_PIECES", within_budgets([one.log_false_alarms for one in search.detections([])]), 1.0


def fit(fields=20, copies=3):
    counts, due = Counter(), Counter()
    for seed in range(FIRST_SEED, FIRST_SEED + fields):
        for name, found, budgets in tallies(seed, copies):
            counts[name] += found
            due[name] += budgets * BUDGETS
    for name, found in counts.items():
        factor = getattr(trials, name) * (found / due[name])[FITTED_AT[name]]
        cells = "; ".join(f"{n} found of {d:.0f}" for n, d in zip(found, due[name], strict=True))
        print(f"{name} = {factor:.2f}  # at budgets of {BUDGETS}: {cells}")


if __name__ == "__main__":
    fit(*map(int, sys.argv[1:]))
