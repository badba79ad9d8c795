"""The thresholding relation and the flux estimator."""

import numpy as np
import pytest

from calibration_store import open_store
from xsifter import pmf

PSF = np.exp(-(np.mgrid[-8:9, -8:9] ** 2).sum(0) / 8) / (8 * np.pi)


def test_a_high_background_gives_the_gaussian_matched_filter():
    solution = pmf.thresholds(PSF, background=1e5, sigma=5)
    assert solution.f_th == pytest.approx(5 * np.sqrt(1e5 / np.sum(PSF**2)), rel=3e-3)


@pytest.mark.parametrize(("position", "background"), [((40, 40), 1.0), ((900, 900), 1.62e-2)])
def test_sources_of_f_th_counts_come_back_at_the_design_significance(position, background):
    store = open_store()
    cell = store.locate(*position, aimpoint="I", ccd=3)
    stamps = store.stamps(cell)
    psf, per_pixel = stamps.psf[1], background * float(stamps.scale) ** 2
    _, f_th = store.thresholds(cell, 1, background)
    images = np.random.default_rng(0).poisson(per_pixel + f_th * psf, (1000, *psf.shape))
    scores = np.tensordot(images, pmf.kernel(psf, flux=f_th, background=per_pixel))
    assert np.median(store.sigma(cell, 1, background, scores)) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("background", [1e-8, 1e-12])
def test_there_is_an_answer_where_any_photon_is_significant(background):
    solution = pmf.thresholds(PSF, background=background)
    assert 0 < solution.f_th < 1
    assert solution.s_th == pytest.approx(
        pmf.expected_score(PSF, flux=solution.f_th, background=background), rel=2e-3
    )
    assert solution.null.sigma(solution.s_th) >= 4


@pytest.mark.parametrize(
    "null", [pmf.SaddlepointNull, lambda *given: pmf.SimulatedNull(*given, draws=20_000, seed=0)]
)
def test_each_null_gives_the_same_thresholds(null):
    exact, other = pmf.thresholds(PSF, background=0.02), pmf.thresholds(PSF, background=0.02, null=null)
    assert (other.s_th, other.f_th) == pytest.approx((exact.s_th, exact.f_th), rel=0.02)


def test_the_flux_estimator_is_unbiased_on_a_background_that_rivals_the_source():
    random = np.random.default_rng(1)
    fluxes = [pmf.estimate_flux(random.poisson(2 + 100 * PSF), PSF, background=2) for _ in range(300)]
    assert np.mean(fluxes) == pytest.approx(100, abs=4 * np.std(fluxes) / np.sqrt(300))


def test_an_empty_image_has_no_flux():
    assert pmf.estimate_flux(np.zeros_like(PSF), PSF, background=0.1) == 0


@pytest.mark.parametrize(
    "options", [{"background": 0}, {"background": np.inf}, {"background": 1, "sigma": -1}]
)
def test_meaningless_options_are_refused(options):
    with pytest.raises(ValueError, match="must be positive"):
        pmf.thresholds(PSF, **options)
