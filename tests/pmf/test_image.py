"""The filter on an image, and the checks of a PSF."""

import numpy as np
import pytest
from scipy import stats

from xsifter import pmf

PSF = np.exp(-(np.mgrid[-6:7, -6:7] ** 2).sum(0) / 4.5)
PSF /= PSF.sum()
RAMP = np.geomspace(0.2, 5, 300) * np.ones((300, 1))


def with_sources(background, sources, psf=PSF):
    half = len(psf) // 2
    image = np.pad(background, half)
    for row, column, counts in sources:
        image[row : row + len(psf), column : column + len(psf)] += counts * psf
    return image[half:-half, half:-half]


def test_a_flat_psf_gives_poissons_tail_at_edges_gaps_and_on_any_background():
    rng = np.random.default_rng(0)
    background = rng.uniform(0.05, 0.6, (20, 25))
    counts = rng.poisson(2 * background).astype(float)
    counts[7] = np.nan
    found = pmf.filter_image(counts, np.full((3, 3), 1 / 9), background=background)
    assert np.isnan(found.sigma[7]).all()
    for row, column in np.argwhere(np.isfinite(counts)):
        box = slice(max(row - 1, 0), row + 2), slice(max(column - 1, 0), column + 2)
        seen, due = np.nansum(counts[box]), background[box][np.isfinite(counts[box])].sum()
        exact = max(stats.norm.isf(stats.poisson.sf(seen - 1, due)), 0) if seen > due else 0
        assert found.sigma[row, column] == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(
    ("background", "is_given"),
    [(0.02, True), (0.3 * RAMP, True), (0.02, False), (RAMP, False), (30.0, False)],
)
def test_noise_passes_a_level_as_often_as_it_should(background, is_given):
    counts = np.random.default_rng(1).poisson(background, RAMP.shape)
    found = pmf.filter_image(counts, PSF, background=background if is_given else None, sigma=5)
    assert np.mean(found.sigma > 2) == pytest.approx(stats.norm.sf(2), rel=0.25)
    assert len(found.peaks) == 0


@pytest.mark.parametrize("background", [0.02, None])
def test_each_source_is_listed_once_beside_a_bright_one_and_in_a_corner(background):
    lopsided = np.roll(PSF, 2, axis=1) * 0.3 + PSF * 0.7
    sources = [(50, 40, 20_000), (0, 1, 400), (50, 52, 60), (90, 100, 30)]
    counts = np.random.default_rng(2).poisson(with_sources(np.full((110, 130), 0.02), sources, lopsided))
    found = pmf.filter_image(counts, lopsided, background=background, sigma=5)
    assert len(found.peaks) == len(sources)
    for peak, (row, column, true) in zip(found.peaks, sources, strict=True):
        assert abs(peak["row"] - row) <= 1 and abs(peak["column"] - column) <= 1
        assert peak["net_counts"] == pytest.approx(true, abs=4 * np.sqrt(true))
    assert found.peaks["sigma"][-1] == found.sigma[found.peaks["row"][-1], found.peaks["column"][-1]]
    assert found.background[50, 40] == pytest.approx(0.02, rel=0.2)


def test_an_empty_image_has_no_peaks():
    found = pmf.filter_image(np.zeros((5, 8)), PSF)
    assert len(found.peaks) == 0 and not found.sigma.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": np.full((9, 9), 0.5)}, "whole numbers"),
        ({"counts": np.ones(9)}, "an image"),
        ({"psf": PSF[1:]}, "odd sides"),
        ({"psf": PSF / PSF.max()}, "PSF sums to 14"),
        ({"background": np.ones(9)}, "shape"),
        ({"background": -1}, "not negative"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        pmf.filter_image(**{"counts": np.ones((9, 9)), "psf": PSF} | change)


@pytest.mark.parametrize("total", [1e5, 3, 1e-4])
def test_thresholds_refuse_a_psf_that_is_not_in_fractions(total):
    with pytest.raises(ValueError, match="PSF sums to"):
        pmf.thresholds(total * PSF, background=0.01)


@pytest.mark.parametrize("shape", [(21, 21), (13,), (1, 13)])
def test_the_flux_needs_the_pixels_of_the_psf(shape):
    with pytest.raises(ValueError, match=r"shape .* PSF"):
        pmf.estimate_flux(np.ones(shape), PSF, background=0.01)
