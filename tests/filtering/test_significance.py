import numpy as np
import pytest
from scipy import stats

from tests.helpers import field_of, one_chip
from xsifter.background.update import first_model
from xsifter.field.stamps import stamp_at
from xsifter.filtering.significance import Tuning, quadrature_sigma, significance


@pytest.mark.parametrize("channels", [1, 2, 3, 5])
def test_the_quadrature_sum_is_converted_to_its_true_chance(channels):
    sums = np.linalg.norm(np.random.default_rng(0).normal(size=(400_000, channels)).clip(0), axis=1)
    assert stats.norm.sf(quadrature_sigma(np.array(3.0), channels)) == pytest.approx(
        np.mean(sums > 3), rel=0.1
    )


def test_a_true_five_sigma_needs_a_raw_sum_of_five_and_a_half():
    assert quadrature_sigma(np.array(5.49), 3) == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("exposure", [3e4, 1e6])
def test_sigma_is_the_one_trial_chance_at_random_places(exposure):
    field = field_of(one_chip(exposure=exposure, seed=7).observation)
    model, tuning = first_model(field), Tuning.of(field)
    j, i = np.nonzero(field.exposure.coverage > 0.1)
    chosen = np.random.default_rng(0).choice(len(j), 6000, replace=False)
    p, q = 4.0 * i[chosen] + 1.3, 4.0 * j[chosen] + 2.1
    places = zip(p, q, stamp_at(field.stamps, p, q), strict=True)
    sigma = np.array([significance(model, field.photons, tuning, *place, -1).sigma for place in places])
    # Paying for two statistics as if they were independent makes this err a little on the safe side.
    assert 0.55 < np.mean(sigma > 2) / stats.norm.sf(2) < 1.2
