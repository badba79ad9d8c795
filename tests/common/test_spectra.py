"""Stated spectra against published values and closed forms, and the options that state them."""

import math

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import BlackBody

from xsifter import InputError, Settings
from xsifter._common.spectra import ERG_PER_KEV, RYDBERG_KEV, Spectrum, gaunt_factor, transmission
from xsifter._lists.spectrum_table import with_table


@pytest.mark.parametrize(
    ("gamma_squared", "published", "tolerance"),
    [
        (1e-3, [1.8368, 0.8816, 0.6088], 0.005),
        (1e-2, [1.8881, 0.9698, 0.6925], 0.01),
        (1e-1, [1.9244, 1.1697, 0.9197], 0.06),
    ],
)
def test_the_gaunt_factor_is_that_of_van_hoof_et_al_2014(gamma_squared, published, tolerance):
    kt = RYDBERG_KEV / gamma_squared
    assert gaunt_factor(kt * 10 ** np.array([-1, 0, 0.4]), kt) == pytest.approx(published, rel=tolerance)


def test_the_absorption_is_that_of_morrison_and_mccammon():
    depth = -np.log(transmission(np.array([1.0, 0.531, 0.533]), 1e21))
    assert depth[0] == pytest.approx(0.2422, rel=1e-3)
    assert 1.6 < depth[2] / depth[1] < 1.8  # oxygen's edge


def test_a_blackbody_follows_plancks_law():
    energy, temperature = np.geomspace(0.1, 12, 9), (0.4 * u.keV).to("K", u.temperature_energy())
    planck = BlackBody(temperature)((energy * u.keV).to("Hz", u.spectral())).value / energy
    photons = Spectrum("blackbody", kt=0.4).photons(energy)
    assert photons / photons[0] == pytest.approx(planck / planck[0], rel=1e-6)


def test_a_line_between_the_centres_of_the_bins_keeps_its_photons(tmp_path):
    (tmp_path / "line.csv").write_text("Energy (keV),error,Flux\n6.399,1,0\n6.4,1,5\n6.401,1,0\n")
    edges = np.geomspace(0.5, 12, 109)
    photons = with_table(Spectrum(str(tmp_path / "line.csv"))).of_unit_flux(edges, (0.5, 7)) @ np.diff(edges)
    assert photons == pytest.approx(1 / (6.4 * ERG_PER_KEV), rel=0.02)


def test_bands_and_distances_are_taken_as_people_give_them():
    assert Settings(bands="0.5:2, 2:8") == Settings(bands=[[0.5, 2], (2000, 8000) * u.eV])
    assert Settings(bands="Swift").named_bands["hard"] == (2, 10)
    for distance in ("414pc", "0.414 kpc", 414 * u.pc):
        assert Settings(distance=distance).sphere == pytest.approx(4 * math.pi * 1.27747e21**2, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "apec"}, "unknown model 'apec'; choose powerlaw"),
        ({"model": "blackbody"}, "needs a temperature"),
        ({"model": "blackbody", "kt": 1e6}, "kt must be from"),
        ({"kt": 2}, "needs a thermal model"),
        *(({"bands": bad}, "bands") for bad in ("rosat", "2:1", "500:2000", "1:2:3", "a:b", "", (1, 2), [])),
        *(({"distance": bad}, "as in 414pc") for bad in (414, "414", "-1pc", "3s", "far", "1mpc", "nan pc")),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        Settings(**options)
