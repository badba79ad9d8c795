"""The probabilities and the shift, on drawn positions whose truth is known."""

import numpy as np
import pytest

from xsifter._stages.matching import likelihood
from xsifter._stages.matching.likelihood import PlanePositions, match

POINTING = 0.5


def draw(rng, *, sources=100, listed=60, shift=(0.6, -0.8), side=500.0, scatter=0.0):
    """Return sources and a list with 50 decoys for each of the first `listed`, which have counterparts."""
    true, error = rng.uniform(0, side, (sources, 2)), rng.uniform(0.1, 1.2, sources)
    seen = PlanePositions(true + error[:, None] * rng.normal(size=true.shape), error**2)
    own = true[:listed] + scatter * rng.normal(size=(listed, 2))
    objects = np.concatenate([own, rng.uniform(0, side, (50 * (listed or 60), 2))]) + shift
    return seen, PlanePositions(objects, np.zeros(len(objects)))


def run(sources, objects):
    return match(sources, objects, reliable=np.ones(len(sources.at), bool), pointing_error=POINTING)


@pytest.mark.parametrize("scatter", [0.0, pytest.param(0.7, marks=pytest.mark.slow)])
def test_probabilities_are_calibrated_even_if_the_list_hides_its_errors(scatter):
    rng = np.random.default_rng(0)
    found = [run(*draw(rng, sources=250, listed=150, scatter=scatter)) for _ in range(3)]
    stated = np.concatenate([one.probability for one in found])
    right = np.concatenate([(one.best == np.arange(250)) & (one.best < 150) for one in found])
    for low, high in ((0.02, 0.4), (0.4, 0.8), (0.8, 1.0)):
        inside = (stated > low) & (stated <= high)
        assert inside.sum() > 20
        spread = np.sqrt(np.sum(stated[inside] * (1 - stated[inside])))
        assert abs(right[inside].sum() - stated[inside].sum()) < 3 * spread
    for one in found:
        assert np.hypot(*(one.shift - (0.6, -0.8))) < (3.5 * one.shift_error if scatter else 0.1)


def test_a_pointing_that_is_far_off_is_found():
    found = run(*draw(np.random.default_rng(1), shift=(-4, 3)))
    assert found.shift == pytest.approx([-4, 3], abs=0.15)


def test_an_unrelated_list_gives_no_match():
    found = run(*draw(np.random.default_rng(2), listed=0))
    assert found.probability.max() < 0.8 and np.sum(found.probability > 0.5) <= 2
    assert found.shift_error > POINTING * 0.8


def test_an_object_with_a_wide_error_is_matched_from_afar():
    sources = PlanePositions(np.zeros((1, 2)), np.array([0.04]))
    objects = PlanePositions(
        np.array([[20.0, 0], [500, 0], [0, -700]] + [[900, 900]] * 40), np.full(43, 15.0**2)
    )
    found = run(sources, objects)
    assert found.best[0] == 0 and found.probability[0] > 0.8


def test_the_grids_agree_with_a_plain_sum():
    offset = np.array([[0.4, 0.1], [-0.9, 0.8], [0.7, -0.2], [1.5, 0.3]])
    source, variance, density = np.array([0, 0, 1, 2]), np.array([0.1, 0.1, 0.3, 0.2]), 0.02
    pairs = likelihood.CandidatePairs(source, offset, variance, np.zeros(4), np.full(4, density))
    found = likelihood.match_posterior(pairs, np.array([True, True, False, True]), POINTING)

    rng, n = np.random.default_rng(0), 300_000
    nu = likelihood.POINTING_DOF
    shift = POINTING * rng.normal(size=(n, 2)) / np.sqrt(rng.chisquare(nu, (n, 1)) / nu)
    scatter = POINTING * rng.choice(likelihood.SCATTERS, (n, 1), p=likelihood.SCATTER_PRIOR)
    f, square = rng.random((n, 1)), ((offset - shift[:, None]) ** 2).sum(axis=2)
    wide, share = likelihood.OUTLIER_WIDTH**2 * variance + scatter**2, likelihood.OUTLIERS
    parts = ((1 - share, variance + scatter**2), (share, wide))
    term = f * sum(w * np.exp(-square / (2 * v)) / (2 * np.pi * v) for w, v in parts) / density
    factor = 1 - f + term @ (source[:, None] == np.arange(4))
    references = factor[:, [0, 1, 3]].prod(axis=1)
    weight = references[:, None] * np.where(source == 2, factor[:, [2]], 1)
    expected = (weight * term / factor[:, source]).sum(axis=0) / weight.sum(axis=0)
    assert found.probability == pytest.approx(expected, abs=0.015)
    assert found.shift == pytest.approx(references @ shift / references.sum(), abs=0.015)
