"""Sources given by their flux, and the background's spectrum."""

import numpy as np
import pytest
from astropy.io import fits

from xsifter import InputError
from xsifter._common.spectra import ERG_PER_KEV
from xsifter.simulation import Source, simulate

S3 = {"aimpoint": "S", "ccds": [7]}


@pytest.mark.parametrize(("date", "name"), [("2001-01-27", "s3-2001-01-27"), (2018.29, "s3-2018-04-16")])
def test_a_flux_gives_the_counts_that_ciaos_area_gives(shared, date, name):
    source = Source(flux=1e-11, offset=(0.1, 0.1), photon_index=2, nh=0)
    field = simulate(sources=[source], date=date, background=0, streaks=False, exposure=10_000, **S3)
    arf = fits.getdata(shared / "data/real/effective-area" / f"{name}.arf")
    photons = 1e-11 / (ERG_PER_KEV * np.log(7 / 0.5)) * (1 / arf["ENERG_LO"] - 1 / arf["ENERG_HI"])
    live_time = 10_000 * field.observation.chips[0].live_fraction
    expected = np.histogram(
        arf["ENERG_LO"] + 0.005, [0.5, 1, 2, 7], weights=photons * arf["SPECRESP"] * live_time
    )
    assert np.histogram(field.observation.events.energy, expected[1])[0] == pytest.approx(
        expected[0], rel=0.07
    )


def test_a_visit_has_its_date_its_dither_and_its_number():
    early, late = (
        simulate(exposure=3000, date=date, obs_id=7, **S3).observation for date in (2004.5, 2024.5)
    )
    assert (early.date, late.date) == pytest.approx((2004.5, 2024.5), abs=0.005)
    assert np.ptp(late.dither.u) == pytest.approx(2 * np.ptp(early.dither.u), rel=0.05)
    assert str(early.header["OBS_ID"]) == "7"


@pytest.mark.parametrize("ccd", [6, 7])
def test_the_background_has_the_spectrum_of_a_real_one(shared, ccd):
    real = fits.getdata(shared / "data/real/28964/primary/acisf28964N002_evt2.fits.gz", 1)
    edges = [0.2, 0.35, 0.6, 1.6, 2.0, 3.0, 6.0, 7.2, 7.8]
    seen = np.histogram(real["energy"][real["ccd_id"] == ccd] / 1000, edges)[0]
    drawn = np.histogram(
        simulate(exposure=100_000, aimpoint="S", ccds=[ccd]).observation.events.energy, edges
    )[0]
    assert drawn / drawn.sum() == pytest.approx(seen / seen.sum(), rel=0.25)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Source(), "either counts or flux"),
        (lambda: Source(counts=3, flux=1e-14), "either counts or flux"),
        (lambda: Source(flux=30), "erg/s/cm²"),
        (lambda: simulate(date="yesterday"), "decimal year"),
        (lambda: simulate(date=12), "decimal year"),
        (lambda: simulate(sources=[Source(flux=1e-6)], exposure=1e5, **S3), "at most"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_truth_has_the_fluxes_in_bands_and_the_luminosity():
    # For an index of 2, a band's flux goes as the logarithm of the ratio of its ends.
    sources = [Source(flux=1e-13, offset=(2, 2), photon_index=2, nh=0), Source(counts=5)]
    truth = simulate(sources=sources, exposure=100, bands="1:4", distance="1kpc").truth
    assert truth["flux_1-4keV"][0] / 1e-13 == pytest.approx(np.log(4) / np.log(14), rel=0.003)
    assert truth["luminosity"][0] == pytest.approx(1.1965e31, rel=1e-3) and np.isnan(truth["luminosity"][1])
