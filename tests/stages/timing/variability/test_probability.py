import math

import numpy as np
import pytest

from tests.helpers import nearest, one_chip
from xsifter import Settings, detect
from xsifter._pipeline.running import survey
from xsifter._stages.timing.steady.regions import Regions
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.variability.probability import (
    MILD_DIRICHLET,
    _log_odds,
    variability,
    variability_probability,
)
from xsifter.simulation import Source


@pytest.mark.filterwarnings("ignore::xsifter.XSifterWarning")
def test_variable_sources_are_told_from_steady_ones_on_edges_and_in_flares():
    steady = [
        Source(counts=3000, offset=offset) for offset in [(2, -0.25), (-0.3, 3), (5, 5), (1, 1), (3, 3)]
    ]
    changes = [
        Source(counts=1000, offset=(1, 1), duration=15_000, start=0),
        Source(counts=60, offset=(3, 3), duration=100, start=3000),
    ]
    simulated = one_chip(
        sources=steady + changes, dead_columns=10, gaps=[(20_000, 24_000)], flares=[(8000, 3000, 30)], seed=1
    )
    sources = detect(simulated.hdus, remove_flares=False, transients=False).sources
    rows, distance = nearest(sources, simulated.truth[:5])
    chances = rows["VAR_PROB"]
    assert np.all(distance < 2)
    assert np.all(chances[:3] < 0.3)
    assert np.all(chances[3:] > 0.99)


def test_a_place_without_photons_keeps_the_prior():
    found = survey(one_chip(exposure=100, background=0).observation, Settings())
    regions = Regions.of_sources(SteadySky(found.sky.data_sets), ([500.0], [500.0]))
    assert variability_probability(variability(regions).log_odds.tolist()) == 0.5


def test_the_odds_of_two_bins_follow_the_closed_form():
    # Three photons in one of two bins, however the bins are shifted.
    strong = flare = 2**3 / 4
    mild = 2**3 * math.prod((MILD_DIRICHLET + n) / (2 * MILD_DIRICHLET + n) for n in range(3))
    expected = math.log((strong + flare / 2 + mild) / 3)
    assert _log_odds(np.array([0.3, 0.35, 0.4]), 1, 0.0, 0.0, 1.0) == pytest.approx(expected)


def test_steady_photons_give_high_odds_no_more_often_than_the_odds_allow():
    rng = np.random.default_rng(0)
    log_odds = np.array([_log_odds(np.sort(rng.random(30)), 10, 0.0, 0.0, 1.0) for _ in range(2000)])
    assert np.mean(log_odds > math.log(9)) < 0.01
    assert np.median(log_odds) < 0
