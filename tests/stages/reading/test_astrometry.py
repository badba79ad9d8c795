import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from xsifter._output.regions import source_regions
from xsifter._plumbing.errors import InputError
from xsifter._stages.reading import read_observation
from xsifter.simulation import simulate

STEP = 0.492 / 3600
STATED = {
    "shifted and rescaled": {
        "TCRVL2": 150.0003,
        "TCRPX3": 4094.0,
        "TCDLT2": -0.99 * STEP,
        "TCDLT3": 0.99 * STEP,
    },
    "unequal scales, turned": {"TCDLT2": -1.02 * STEP, "TCROT3": 0.7},
    "turned on the first axis, which does not count": {"TCROT2": 5.0},
    "a quarter turn": {"TCROT3": 90.0},
    "flipped": {"TCDLT2": STEP, "TCROT3": -20.0},
    "PC": {"TP2_3": 0.01, "TPC3_2": -0.03, "TCROT3": 9.0},
    "CD": {"TC2_2": -STEP, "TCD2_3": 0.02 * STEP, "TCD3_3": 1.01 * STEP, "TCDLT2": 1.0, "TCDLT3": 1.0},
    "pole": {"LONP2": 179.0},
    "arcseconds": {"TCUNI3": "arcsec", "TCDLT3": 0.492, "TCRVL3": 7200.0},
}
X, Y = np.array([[3000.0, 4096.5, 5200.0], [4900.0, 4096.5, 3100.0]])


@pytest.fixture(scope="module")
def hdus():
    return simulate(exposure=1500, ccds=[3], roll=77, seed=1).hdus


def stating(hdus, cards):
    hdus = fits.HDUList([hdu.copy() for hdu in hdus])
    hdus[1].header.update(cards)
    return read_observation(hdus), hdus[1].header


def in_columns(header):
    return WCS(fits.Header(header), keysel=["pixel"], colsel=[2, 3], fix=False)


@pytest.mark.filterwarnings("ignore:(?s).*keyword is non-standard")
@pytest.mark.parametrize("cards", STATED.values(), ids=STATED)
def test_stated_astrometry_is_read_and_written_as_wcslib_does(hdus, cards):
    found, header = stating(hdus, cards)
    pointing, truth = found.pointing, in_columns(header).wcs_pix2world(X, Y, 1)
    np.testing.assert_allclose(pointing.sky_to_world(X, Y), truth, atol=1e-9, rtol=0)
    np.testing.assert_allclose(pointing.world_to_sky(*truth), [X, Y], atol=1e-5, rtol=0)
    written = in_columns(pointing.column_cards(2, 3)).wcs_pix2world(X, Y, 1)
    np.testing.assert_allclose(written, truth, atol=1e-9, rtol=0)
    image = WCS(fits.Header(pointing.image_cards((2000.5, 3000.5), 4)), fix=False)
    written = image.wcs_pix2world((X - 2000.5) / 4 + 0.5, (Y - 3000.5) / 4 + 0.5, 1)
    np.testing.assert_allclose(written, truth, atol=1e-9, rtol=0)

    before = read_observation(hdus).pointing
    np.testing.assert_allclose(pointing.sky_to_focal(X, Y), before.sky_to_focal(X, Y), atol=0.05)
    assert pointing.pixel_size == 0.492 and found.warnings == ()


def test_a_region_covers_the_same_pixels_in_both_frames(hdus):
    found, _ = stating(hdus, {"TCROT3": 30.0, "TCDLT2": -1.1 * STEP, "TCDLT3": 1.1 * STEP})
    row = {"RA": 150.0, "DEC": 2.0, "R": [10.0, 2.0], "ROTANG": 50.0, "COMPONENT": 1, "CLEAN": True}
    text = source_regions(Table([row]), found.pointing, found.name, "icrs")
    ra, dec = found.pointing.sky_to_world(4096.5 + np.cos(np.radians(50)), 4096.5 + np.sin(np.radians(50)))
    angle = np.degrees(np.arctan2(dec - 2, (150 - ra) * np.cos(np.radians(2))))
    assert f'5.412",1.082",{angle:.1f})' in text


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"TCDLT2": -4 * STEP}, "not the 0.492 arcsec"),
        ({"TC2_2": -STEP}, "not the 0.492"),
        ({"TCTYP2": "GLON-TAN"}, "GLON"),
    ],
)
def test_other_pixels_are_refused(hdus, cards, cause):
    with pytest.raises(InputError, match=cause):
        stating(hdus, cards)


@pytest.mark.parametrize(
    ("cards", "year"),
    [
        ({"MJDREF": 58849.0}, 2020.0),
        ({"MJDREF": "", "MJDREFI": 55197, "MJDREFF": 0.5}, 2010.0),
        ({"MJDREF": 0.0, "DATE-OBS": "2015-07-02T12:00:00"}, 2015.5),
        ({"MJDREF": "", "DATE-OBS": "soon"}, np.nan),
    ],
)
def test_the_date_comes_from_the_clock_or_else_the_header(hdus, cards, year):
    found, _ = stating(hdus, {"TIMEZERO": -hdus[1].header["TSTART"], **cards})
    assert found.date == pytest.approx(year, abs=0.003, nan_ok=True)
