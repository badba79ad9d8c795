"""Identities that must hold for any PSF, background and level. The examples are the same in each run."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from xsifter import pmf

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=30)
Exact = partial(pmf.ExactNull, points=2**13)


def powers(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


psfs = arrays(float, array_shapes(max_dims=3, min_side=2, max_side=5), elements=powers(-4, 0)).map(
    lambda values: values / values.sum()
)
backgrounds = powers(-8, 2)
levels = st.floats(2, 30)


def tuned_kernel(psf, background):
    return pmf.kernel(psf, flux=3 + 4 * np.sqrt(background / np.sum(psf**2)), background=background)


@seeded
@given(st.floats(-5, 1e4))
def test_sigma_and_gamma_are_inverses(sigma):
    assert pmf.sigma_from_log_gamma(pmf.log_gamma_from_sigma(sigma)) == pytest.approx(
        sigma, rel=1e-9, abs=1e-9
    )


@seeded
@given(psfs, backgrounds)
def test_the_tail_is_a_falling_probability_under_chernoffs_bound(psf, background):
    kernel = tuned_kernel(psf, background)
    null = Exact(kernel, background)
    scores = np.linspace(0, null.score(25), 300)
    log_gamma = null.log_gamma(scores)
    assert log_gamma[0] == 0 and np.isfinite(log_gamma).all()
    assert (np.diff(np.maximum(null.sigma(scores), 0)) > -0.01).all()  # Tilts meet to their resolution.
    assert (log_gamma <= np.sum(background * np.expm1(kernel)) - scores + 0.05).all()


@seeded
@given(psfs, backgrounds, levels)
def test_a_score_is_the_least_that_reaches_its_level(psf, background, sigma):
    kernel = tuned_kernel(psf, background)
    null = Exact(kernel, background)
    score, blur = null.score(sigma), 0.03 * kernel.max()
    assert null.sigma(score + blur) >= sigma - 0.01
    assert score == kernel.min() or null.sigma(score - blur) <= sigma + 0.01


@seeded
@given(psfs, backgrounds, levels, powers(-3, 3))
def test_only_the_kernels_values_matter_not_their_order_unit_or_pixel_size(psf, background, sigma, unit):
    kernel = tuned_kernel(psf, background)
    halves = np.repeat(kernel.ravel()[::-1], 2) * unit
    expected = Exact(kernel, background).score(sigma)
    assert Exact(halves, background / 2).score(sigma) / unit == pytest.approx(expected, rel=5e-3)


@seeded
@given(psfs, backgrounds, levels)
def test_more_background_makes_any_score_less_significant(psf, background, sigma):
    kernel = tuned_kernel(psf, background)
    score = Exact(kernel, background).score(sigma)
    assert Exact(kernel, 2 * background).log_gamma(score) > Exact(kernel, background).log_gamma(score)


@seeded
@given(psfs, backgrounds, st.floats(2, 8))
def test_the_thresholding_relation_is_solved(psf, background, sigma):
    solution = pmf.thresholds(psf, background=background, sigma=sigma, null=Exact)
    assert solution.s_th == pytest.approx(
        pmf.expected_score(psf, flux=solution.f_th, background=background), rel=0.02
    )


@seeded
@given(psfs, backgrounds, powers(-1, 6))
def test_the_flux_of_a_noiseless_image_is_recovered(psf, background, flux):
    assert pmf.estimate_flux(background + flux * psf, psf, background=background) == pytest.approx(
        flux, rel=1e-6
    )
