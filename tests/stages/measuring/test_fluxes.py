"""Fluxes of sources whose flux is known."""

import numpy as np
import pytest

from tests.flux_fields import measured, visit
from xsifter import Settings
from xsifter._common.spectra import ERG_PER_KEV


def coverage(columns, flux):
    return np.mean((columns["FLUX_LO"] <= flux) & (flux <= columns["FLUX_HI"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("date", "nh", "flux"), [(2002, 3e20, 1e-14), (2024, 3e20, 3e-15), (2024, 3e22, 1e-13)]
)
def test_the_flux_is_unbiased_and_its_interval_covers(date, nh, flux):
    columns = measured(visit(flux, nh=nh, date=date))
    assert np.median(columns["FLUX"]) / flux == pytest.approx(1, abs=0.15 if flux < 5e-15 else 0.06)
    assert 0.6 < coverage(columns, flux) < 0.82
    assert np.all((columns["FLUX_LO"] <= columns["FLUX"]) & (columns["FLUX"] < columns["FLUX_HI"]))


@pytest.mark.slow
def test_other_bands_and_the_stated_spectrum_follow_the_closed_form():
    # For an index of 2, the flux goes as the logarithm of the band's ratio, and the photons as 1 / E.
    settings = Settings(flux_band=(2, 10), energy_band=(1, 7), photon_index=2, nh=0)
    columns = measured(visit(2e-13, photon_index=2, nh=0, date=2010, settings=settings))
    scale = 2e-13 / np.log(14)
    assert np.median(columns["FLUX_MODEL"]) / (scale * np.log(5)) == pytest.approx(1, abs=0.025)
    assert np.median(columns["FLUX"]) / (scale * np.log(5)) == pytest.approx(1, abs=0.06)
    assert np.median(columns["PHOTON_FLUX"]) == pytest.approx(scale / ERG_PER_KEV * 0.4, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("date", "index", "flux"), [(2023, 6.5, 2e-13), (2003, 6, 2e-14)])
def test_a_very_soft_source_has_its_flux(date, index, flux):
    columns = measured(visit(flux, photon_index=index, nh=7e20, date=date, seed=4))
    assert np.median(columns["FLUX"]) / flux == pytest.approx(1, abs=0.12)
    assert 0.58 < coverage(columns, flux) < 0.88


@pytest.mark.slow
def test_visits_add():
    visits = [visit(1e-14, date=date, seed=date) for date in (2003, 2013, 2023)]
    each, joint = [measured(one) for one in visits], measured(*visits)
    assert np.median(joint["FLUX"]) / 1e-14 == pytest.approx(1, abs=0.05)
    assert 0.6 < coverage(joint, 1e-14) < 0.8
    assert np.std(joint["FLUX"]) < 0.8 * np.std(each[0]["FLUX"])
    assert joint["EFFECTIVE_EXPOSURE"] == pytest.approx(sum(one["EFFECTIVE_EXPOSURE"] for one in each))
    assert joint["NET_COUNTS"].sum() == pytest.approx(sum(one["NET_COUNTS"].sum() for one in each), rel=0.01)


@pytest.mark.slow
def test_without_photons_the_interval_and_the_limit_are_those_of_the_closed_form():
    columns = measured(visit(0, date=2010, background=0.01))
    assert np.median(columns["FLUX"]) == np.median(columns["FLUX_LO"]) == 0
    # The posterior of no photons is exp(-counts), and the core holds most of the PSF.
    in_core = np.median(-np.log(1 - 0.9) / columns["UPPER_COUNTS"])
    assert 0.92 < in_core < 1
    assert np.median(columns["NET_COUNTS_HI"]) * in_core == pytest.approx(-np.log(1 - 0.6827), rel=0.01)
    assert 1 <= np.median(columns["FLUX_HI"] / columns["FLUX_MODEL_HI"]) < 2
