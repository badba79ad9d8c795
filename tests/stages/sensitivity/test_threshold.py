"""The chance of detection, against closed forms and the exact distribution of the score."""

import numpy as np
import pytest
from scipy import stats

from xsifter._stages.sensitivity import threshold
from xsifter._stages.sensitivity.threshold import ContrastClasses, PsfParts, detection_threshold, tuned_filter
from xsifter.pmf import ExactNull, kernel, log_gamma_from_sigma

RADIUS = np.hypot(*np.mgrid[-20:21, -20:21])
PSF = np.exp(-(RADIUS**2) / 18) / (18 * np.pi)
SPECTRUM = np.array([0.06, 0.14, 0.3, 0.5])  # of the source; that of the background is flat
SOURCE = SPECTRUM[:, None] * PSF[RADIUS <= 14]


def classes_on(background):
    """Return the classes of a Gaussian PSF of 3 pixels, for a `background` in each of four energy bins."""
    psf = PsfParts.of(PSF[None, None], np.ones(1), np.array([14]))
    flat, templates = np.full((1, 4), background), np.tile(SPECTRUM, (1, 3, 1))
    return ContrastClasses.of(psf, np.zeros(4, int), flat, templates, SPECTRUM[None]).trimmed(np.ones(1))


def test_a_gaussian_has_its_noise_equivalent_area():
    area = PsfParts.of(PSF[None, None], np.array([2.0]), np.array([19])).noise_area
    assert area == pytest.approx(4 * np.pi * 6**2, rel=0.03)


@pytest.mark.parametrize("background", [1e-4, 1e-2, 1.0])
def test_the_tuned_source_has_the_significance_that_was_asked_for(background):
    counts = tuned_filter(classes_on(background).of_filter(0), log_gamma_from_sigma(5))[0][0]
    weights = kernel(SOURCE, flux=counts, background=background)
    score = np.sum((background + counts * SOURCE) * weights)
    assert ExactNull(weights, background).sigma(score) == pytest.approx(5, abs=0.12)


def test_on_empty_sky_two_photons_are_a_source():
    counts = np.array([0.5, 1.68, 4.0])
    chance = detection_threshold(classes_on(1e-9), 4.5).chance(counts)
    np.testing.assert_allclose(chance, stats.poisson.sf(1, counts), atol=0.01)


@pytest.mark.parametrize("background", [1e-4, 3e-3, 0.1])
def test_the_chance_is_that_of_drawn_photons_at_a_known_position(background, monkeypatch):
    monkeypatch.setattr(threshold, "POSITION_GAIN", 0.0)
    classes, rng = classes_on(background), np.random.default_rng(0)
    found = detection_threshold(classes, 4.5)
    weights = kernel(SOURCE, flux=found.counts(0.5)[0], background=background)
    cut = ExactNull(weights, background).score(stats.norm.isf(0.72 * stats.norm.sf(4.5)))
    for completeness in (0.2, 0.5, 0.9):
        photons = rng.poisson(background + found.counts(completeness)[0] * SOURCE, (2000, *SOURCE.shape))
        assert np.mean(np.tensordot(photons, weights) >= cut) == pytest.approx(completeness, abs=0.06)
