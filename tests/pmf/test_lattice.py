import numpy as np
import pytest
from scipy import stats

from xsifter.pmf.lattice import LEVELS, log_tail, log_tail_of_sigma, sigma_of_log_tail


def only_level(level, mean):
    expected = np.zeros(LEVELS + 1)
    expected[level] = mean
    return expected


@pytest.mark.parametrize(("mean", "photons"), [(1e-6, 1), (1e-6, 4), (0.02, 3), (0.5, 12), (3.0, 2)])
def test_a_flat_kernel_gives_the_poisson_tail(mean, photons):
    found = log_tail(only_level(LEVELS, mean), photons * LEVELS, 0.0)
    assert found == pytest.approx(stats.poisson.logsf(photons - 1, mean), abs=1e-3)


@pytest.mark.parametrize(
    ("mean", "photons", "variance"), [(0.1, 4, 0.25), (5.0, 14, 0.04), (900.0, 1500, 0.01)]
)
def test_an_uncertain_background_gives_the_negative_binomial_tail(mean, photons, variance):
    truth = stats.nbinom.logsf(photons - 1, 1 / variance, 1 / (1 + variance * mean))
    assert log_tail(only_level(1, mean), photons, variance) == pytest.approx(truth, abs=0.03)


@pytest.mark.parametrize("total", [0.05, 3.0, 400.0])
def test_a_peaked_kernel_agrees_with_simulation(total):
    levels = np.arange(LEVELS + 1)
    expected = np.r_[0, 1 / levels[1:]] * total / np.sum(1 / levels[1:])
    scores = np.random.default_rng(1).poisson(expected, (100_000, LEVELS + 1)) @ levels
    for score in np.quantile(scores, [0.97, 0.995]).astype(int):
        chance = np.mean(scores >= score)
        assert np.exp(log_tail(expected, score, 0.0)) == pytest.approx(chance, abs=4 * np.sqrt(chance / 1e5))


def test_significance_rises_without_a_jump_up_to_a_million_photons():
    expected = np.r_[0, np.full(LEVELS, 0.01)]
    scores = np.unique(np.geomspace(3 * LEVELS, 1e6 * LEVELS, 400).astype(int))
    sigma = np.array([sigma_of_log_tail(log_tail(expected, score, 1e-4)) for score in scores])
    assert np.isfinite(sigma).all()
    assert (np.diff(sigma) > 0).all()
    assert (sigma[1:] / sigma[:-1] < 1.04).all()


@pytest.mark.parametrize("sigma", [0.3, 4.0, 29.0, 31.0, 5000.0])
def test_sigma_and_the_gaussian_tail_are_inverses(sigma):
    assert log_tail_of_sigma(sigma) == pytest.approx(stats.norm.logsf(sigma), rel=1e-7)
    assert sigma_of_log_tail(stats.norm.logsf(sigma)) == pytest.approx(sigma, rel=1e-6)
