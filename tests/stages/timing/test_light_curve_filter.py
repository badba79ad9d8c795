import numpy as np
import pytest
from scipy.stats import norm

from xsifter import InputError, filter_light_curve, fred

TEMPLATE = fred(75, rise=2, decay=15)


def test_a_fred_is_its_formula_integrated_over_bins():
    time = (np.arange(75_000) + 0.5) / 1000
    fine = ((1 - np.exp(-time / 2)) * np.exp(-time / 15)).reshape(75, -1).sum(axis=1)
    assert np.allclose(TEMPLATE, fine / fine.sum())


def test_noise_reaches_a_significance_as_often_as_it_should():
    counts = np.random.default_rng(0).poisson(0.05, 500_000)
    sigma = filter_light_curve(counts, TEMPLATE, background=0.05).sigma
    assert np.mean(sigma > 2.5) == pytest.approx(norm.sf(2.5), rel=0.25)


def test_bursts_of_the_threshold_flux_are_found_about_half_of_the_time():
    flux = filter_light_curve(np.zeros(100), TEMPLATE, background=0.0125).f_th
    rate = np.full((400, 300), 0.0125)
    rate[:, 100:175] += flux * TEMPLATE
    found = filter_light_curve(np.random.default_rng(1).poisson(rate).ravel(), TEMPLATE, background=0.0125)
    assert np.mean(found.sigma[100::300] >= 5) == pytest.approx(0.5, abs=0.1)
    assert np.median(found.peaks % 300) == pytest.approx(100, abs=1)


def test_a_bright_burst_is_one_peak_with_its_counts_even_at_the_end():
    rate = np.full(1000, 2.0)
    rate[200:275] += 3000 * TEMPLATE
    rate[970:] += 3000 * TEMPLATE[:30]
    found = filter_light_curve(np.random.default_rng(2).poisson(rate), 7 * TEMPLATE, background=2)
    assert np.allclose(found.peaks, [200, 970], atol=1)
    assert np.allclose(found.net_counts, 3000, rtol=0.07)


@pytest.mark.parametrize(
    ("counts", "template", "background"),
    [
        ([0.5, 1], [1], 1),
        ([-1, 1], [1], 1),
        ([[1]], [1], 1),
        ([], [1], 1),
        ([1], [0], 1),
        ([1], [np.nan], 1),
        ([1], [1], 0),
        ([1], [1], [1]),
    ],
)
def test_bad_input_is_refused(counts, template, background):
    with pytest.raises(InputError):
        filter_light_curve(counts, template, background=background)


def test_a_bad_fred_is_refused():
    with pytest.raises(InputError, match="decay"):
        fred(10, rise=1, decay=0)
