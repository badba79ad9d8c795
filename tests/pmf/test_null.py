"""The three nulls, against closed forms and against each other."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

from calibration_store import open_store
from xsifter import pmf

GAUSSIAN = np.exp(-(np.mgrid[-8:9, -8:9] ** 2).sum(0) / 8) / (8 * np.pi)


def poisson_log_tail(photons, mean):
    counts = np.arange(photons, photons + 200 + 20 * np.sqrt(mean))
    return special.logsumexp(stats.poisson.logpmf(counts, mean))


@pytest.mark.parametrize("shape", [(24,), (4, 6), (2, 3, 4)])
@pytest.mark.parametrize("mean", [1e-7, 1e-3, 0.5, 40.0, 3000.0])
def test_a_flat_kernel_has_poissons_tail_with_its_steps(shape, mean):
    null = pmf.ExactNull(np.full(shape, 1.7), mean / 24)
    for photons in np.unique(np.ceil(mean + np.array([0.1, 1, 3, 7, 12]) * (np.sqrt(mean) + 1))):
        expected = poisson_log_tail(photons, mean)
        assert null.log_gamma(1.7 * photons) == pytest.approx(expected, abs=5e-3)
        assert null.log_gamma(1.7 * (photons - 0.6)) == pytest.approx(expected, abs=5e-3)


def test_three_pixels_agree_with_counting_every_image():
    kernel, background = np.array([0.731, 1.9, 4.277]), np.array([0.3, 0.02, 0.004])
    images = np.array(list(itertools.product(range(30), repeat=3)))
    scores, probability = images @ kernel, stats.poisson.pmf(images, background).prod(1)
    for score in (0.5, 0.731, 1.0, 4.277, 4.277 + 1.9, 11.0, 25.0, 40.0):
        expected = np.log(probability[scores >= score - 1e-9].sum())
        assert pmf.ExactNull(kernel, background).log_gamma(score) == pytest.approx(expected, abs=5e-3)


def test_a_million_photons_have_a_finite_significance_that_keeps_rising():
    kernel = pmf.kernel(GAUSSIAN, flux=5, background=1e-3)
    scores = np.geomspace(3, 1e6, 12) * (GAUSSIAN * kernel).sum()
    exact, smooth = (null(kernel, 1e-3).sigma(scores) for null in (pmf.ExactNull, pmf.SaddlepointNull))
    assert np.isfinite(exact).all() and (np.diff(exact) > 0).all() and exact[-1] > 5000
    np.testing.assert_allclose(smooth, exact, rtol=0.01)


@pytest.mark.parametrize(("background", "tolerance"), [(1e-5, 0.1), (1e-2, 0.005), (100.0, 1e-3)])
def test_the_saddlepoint_nears_the_exact_scores_as_photons_grow_many(background, tolerance):
    kernel = pmf.kernel(
        GAUSSIAN, flux=pmf.thresholds(GAUSSIAN, background=background).f_th, background=background
    )
    levels = [4, 6, 9, 11, 25]
    exact = pmf.ExactNull(kernel, background).score(levels)
    np.testing.assert_allclose(pmf.SaddlepointNull(kernel, background).score(levels), exact, rtol=tolerance)


@pytest.mark.parametrize("background", [1e-5, 1e-2, 30.0])
def test_importance_sampling_finds_the_deep_tail_within_its_stated_error(background):
    kernel = pmf.kernel(GAUSSIAN, flux=4 + 30 * np.sqrt(background), background=background)
    exact, simulated = (
        pmf.ExactNull(kernel, background),
        pmf.SimulatedNull(kernel, background, draws=20_000, seed=1),
    )
    for score in exact.score([4, 8, 15]) + 0.02:  # Clear of any step.
        log_gamma, error = simulated.estimate(score)
        assert error < 0.1
        assert abs(log_gamma - exact.log_gamma(score)) < 4 * error
    np.testing.assert_allclose(simulated.score([5, 9]), exact.score([5, 9]), rtol=0.02)


def test_drawn_scores_have_the_moments_of_whole_poisson_images():
    kernel, counts = np.array([0.2, 1.0, 3.0]), np.array([7.0, 0.4, 0.05])
    scores = pmf.draw_scores(kernel, counts, draws=200_000, seed=2)
    assert scores.mean() == pytest.approx(counts @ kernel, rel=0.005)
    assert scores.var() == pytest.approx(counts @ kernel**2, rel=0.02)
    assert np.array_equal(scores, pmf.draw_scores(kernel, counts, draws=200_000, seed=2))


def test_plain_draws_say_when_they_cannot_reach():
    null = pmf.SimulatedNull(GAUSSIAN, 1.0, draws=1000, seed=0, importance=False)
    assert null.sigma(null.score(1.0)) == pytest.approx(1.0, abs=0.01)
    assert null.log_gamma(100.0) == -np.inf
    with pytest.raises(ValueError, match="do not reach 6σ"):
        null.score(6)


@pytest.mark.slow
@pytest.mark.parametrize("background", [1.13e-5, 1.62e-2])
@pytest.mark.parametrize("position", [(40, 40), (900, 900)])
def test_the_exact_null_of_real_stamps_agrees_with_plain_draws(position, background):
    store, draws = open_store(), 1_000_000
    stamps = store.stamps(store.locate(*position, aimpoint="I", ccd=3))
    background *= float(stamps.scale) ** 2
    kernel = pmf.kernel(stamps.psf[1], flux=5, background=background)
    exact, scores = (
        pmf.ExactNull(kernel, background),
        pmf.draw_scores(kernel, background, draws=draws, seed=3),
    )
    for score in exact.score([2, 3, 3.5, 4]) + 0.01:
        expected = draws * np.exp(exact.log_gamma(score))
        assert abs((scores >= score).sum() - expected) < 4 * np.sqrt(expected) + 1


@pytest.mark.parametrize(("kernel", "background"), [([1, -1], 1), ([1, np.nan], 1), ([0, 0], 1), ([1, 2], 0)])
def test_a_meaningless_kernel_or_background_is_refused(kernel, background):
    with pytest.raises(ValueError, match="kernel and the background"):
        pmf.ExactNull(kernel, background)


def test_the_import_is_light():
    code = (
        "import sys, xsifter.pmf, calibration_store; print({'scipy', 'numba', 'xarray'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
