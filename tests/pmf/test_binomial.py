import itertools
import math

import numpy as np
import pytest
from scipy.stats import binom

from xsifter.pmf.binomial import _saddlepoint, log_binomial_tail


@pytest.mark.parametrize("chance", [1e-5, 0.03, 0.5])
def test_it_agrees_with_listing_every_outcome(chance):
    weights, counts = np.array([0, 1, 4, 16]), np.array([5, 6, 3, 4])
    outcomes = np.array(list(itertools.product(*(range(count + 1) for count in counts))))
    chances = binom.pmf(outcomes, counts, chance).prod(axis=1)
    for score in (1, 17, 48, 70, 82):
        exact = math.log(chances[outcomes @ weights >= score].sum())
        assert log_binomial_tail(weights, counts, chance, score) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize(("count", "seen"), [(3000, 420), (100_000, 10_600), (100_000, 12_000)])
def test_bright_sources_follow_the_binomial_law(count, seen):
    found = log_binomial_tail(np.array([1]), np.array([count]), 0.1, seen)
    assert found == pytest.approx(binom.logsf(seen - 1, count, 0.1), abs=0.02)


def test_the_saddlepoint_takes_over_smoothly():
    arguments = (np.arange(17), np.full(17, 40), 0.08, 900)
    exact = log_binomial_tail(*arguments)
    assert exact < -15
    assert _saddlepoint(*arguments) == pytest.approx(exact, abs=0.05)


def test_a_chance_below_any_float_is_still_finite():
    assert -1e5 < log_binomial_tail(np.array([3, 16]), np.array([900, 900]), 1e-4, 9000) < -3000
