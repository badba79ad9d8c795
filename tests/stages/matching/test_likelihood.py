"""The probabilities and the shift, on drawn positions whose truth is known."""

import numpy as np
import pytest

from xsifter._common import registration
from xsifter._common.registration import Places, Registration
from xsifter._stages.matching.likelihood import match

POINTING = 0.5


def draw(rng, *, sources=100, listed=60, shift=(0.6, -0.8), side=500.0, scatter=0.0):
    """Return sources and a list with 50 decoys for each of the first `listed`, which have counterparts."""
    true, error = rng.uniform(0, side, (sources, 2)), rng.uniform(0.1, 1.2, sources)
    seen = Places((true + error[:, None] * rng.normal(size=true.shape)) @ [1, 1j], error**2)
    own = true[:listed] + scatter * rng.normal(size=(listed, 2))
    objects = np.concatenate([own, rng.uniform(0, side, (50 * (listed or 60), 2))]) + shift
    return seen, Places(objects @ [1, 1j], np.zeros(len(objects)))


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
        assert np.hypot(*np.subtract(one.solution[:2], (0.6, -0.8))) < (
            3.5 * one.solution.error if scatter else 0.1
        )


@pytest.mark.parametrize("shift", [(-4, 3), (20, -21)])
def test_a_pointing_that_is_far_off_is_found(shift):
    found = run(*draw(np.random.default_rng(1), shift=shift)).solution
    assert found[:2] == pytest.approx(shift, abs=0.15)
    assert (found.rotation, found.scale, found.fault) == (0, 1, "")


@pytest.mark.parametrize(("degrees", "scale"), [(0.1, 1), (-0.8, 1), (0, 1.004), (0.3, 0.998)])
def test_a_rotation_and_a_scale_are_found_among_decoys(degrees, scale):
    sources, objects = draw(np.random.default_rng(3), shift=(3, 2))
    # A position angle grows from north to east, which is clockwise on the plane.
    objects = objects._replace(at=objects.at * scale * np.exp(-1j * np.radians(degrees)))
    found = run(sources, objects).solution
    assert found.rotation == pytest.approx(degrees, abs=0.02)
    assert found.scale == pytest.approx(scale, abs=4e-4)


def test_a_fit_at_the_edge_or_with_bad_residuals_says_so():
    rng = np.random.default_rng(4)
    assert "edge" in run(*draw(rng, shift=(32.2, 0))).solution.fault
    sources, objects = draw(rng, listed=100, scatter=2.0)
    assert "residuals" in run(sources, Places(objects.at[:100], objects.variance[:100])).solution.fault


def test_an_unrelated_list_gives_no_match():
    found = run(*draw(np.random.default_rng(2), listed=0))
    assert found.probability.max() < 0.8 and np.sum(found.probability > 0.5) <= 2
    assert found.solution.log_odds < 0


def test_an_object_with_a_wide_error_is_matched_from_afar():
    sources = Places(np.zeros(1, complex), np.array([0.04]))
    objects = Places(np.array([20, 500, -700j] + [900 + 900j] * 40), np.full(43, 15.0**2))
    found = run(sources, objects)
    assert found.best[0] == 0 and found.probability[0] > 0.8


def test_the_odds_and_the_probabilities_agree_with_a_plain_sum():
    at, offset = np.array([0, 40, 80j, -60]), np.array([0.4 + 0.1j, -0.9 + 0.8j, 0.7 - 0.2j, 0.5 + 0.3j])
    source, variance, density = np.array([0, 0, 1, 2]), np.array([0.1, 0.3, 0.2, 0.2]), 0.002
    objects = Places(at[source] + offset, np.zeros(4))
    lists = Registration(Places(at, variance), objects, np.full(4, density), np.ones(4, bool), POINTING)
    found = lists.solve()

    rng, n = np.random.default_rng(0), 300_000
    widths, chances = zip(*registration.SHIFT_PRIOR.items(), strict=True)
    shift = POINTING * rng.choice(widths, n, p=chances) * (rng.normal(size=(n, 2)) @ [1, 1j])
    scatter = POINTING * rng.choice(registration.SCATTERS, (n, 1), p=registration.SCATTER_PRIOR)
    f, square = rng.random((n, 1)), np.abs(offset - shift[:, None]) ** 2
    wide, share = registration.OUTLIER_WIDTH**2 * variance[source] + scatter**2, registration.OUTLIERS
    parts = ((1 - share, variance[source] + scatter**2), (share, wide))
    term = f * sum(w * np.exp(-square / (2 * v)) / (2 * np.pi * v) for w, v in parts) / density
    factor = 1 - f + term @ (source[:, None] == np.arange(4))
    weight = factor.prod(axis=1)
    assert found.log_odds == pytest.approx(np.log(weight.mean()), abs=0.2)
    assert complex(*found[:2]) == pytest.approx(weight @ shift / weight.sum(), abs=0.05)
    expected = weight @ (term / factor[:, source]) / weight.sum()
    assert lists.probabilities(found)[2] == pytest.approx(expected, abs=0.015)
