"""A store from PSF images, new tables for stamps that exist, and `info`."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from calib_builder.build import plan
from calib_builder.sources import Site
from calibration_store import open_store
from xsifter._common.pointing import Pointing

QUICK = "--aimpoint I --ccds 3 --channels 1 --backgrounds 1e-3,1e-2,2 --workers 1"
PLACE = 500, 600  # u and v, on CCD 3
BAND = (1.0, 2.0)


@pytest.fixture(autouse=True)
def without_marx(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("XSIFTER_MARX", raising=False)


def gaussian(path, roll=70.0, binning=0.5, widths=(3.0, 1.0), turn=0.0, **cards):
    """Write the rays of a PSF that is long from north to south, at `PLACE`, and not in the image's middle."""
    pointing = Pointing(150.0, 2.0, 0, 0, 0.492, 0, 0, roll)
    x, y = pointing.focal_to_sky(*np.array(PLACE, float))
    ra, dec = pointing.sky_to_world(x, y)
    step = binning * 0.492 / 3600
    wcs = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": ra, "CRVAL2": dec, "CROTA2": turn}
    wcs |= {"CRPIX1": 35.3, "CRPIX2": 42.6, "CDELT1": -step, "CDELT2": step}
    at = pointing.world_to_sky(*WCS(wcs).pixel_to_world_values(*np.indices((90, 80))[::-1]))
    rays = 500 * np.exp(-(((at[1] - y) / widths[0]) ** 2 + ((at[0] - x) / widths[1]) ** 2) / 2)
    header = wcs | {"RA_PNT": 150.0, "DEC_PNT": 2.0, "ROLL_PNT": roll, "RA": ra, "DEC": dec} | cards
    fits.writeto(path, rays, fits.Header({key: value for key, value in header.items() if value is not None}))
    return path


def photons(paths, place=PLACE, band=BAND, roll=70.0):
    """Return the builder's photons as x + iy on the sky, for an observation at `roll`."""
    source, recipe, _ = plan(psfs=paths, ccds=(3,), aimpoints=("I",))
    x, y = source.photons(recipe, Site("I", *place), band, 0)
    return (x + 1j * y) * np.exp(1j * np.radians(recipe.surrogate.roll - roll))


@pytest.mark.parametrize(("roll", "binning", "turn"), [(70, 0.5, 0), (200, 1, 0), (310, 0.4, 35)])
def test_an_image_keeps_its_size_direction_and_centre(tmp_path, roll, binning, turn):
    offsets = photons([gaussian(tmp_path / "a.fits", roll, binning, turn=turn)], roll=roll)
    assert abs(offsets.mean()) < 0.02
    assert [offsets.imag.std(), offsets.real.std()] == pytest.approx([3, 1], rel=0.03)


def test_each_channel_takes_the_image_of_its_energy_and_other_places_keep_the_shipped_psf(tmp_path):
    paths = [gaussian(tmp_path / f"{kev}.fits", widths=(kev, kev), ENERGY=kev) for kev in (1.5, 4)]
    assert [photons(paths, band=band).real.std() for band in ((0.3, 0.7), (3, 8))] == pytest.approx(
        [1.5, 4], rel=0.03
    )
    store = open_store()
    stamps = store.stamps(store.locate(50, 50, aimpoint="I", ccd=3))
    assert np.quantile(abs(photons(paths, (50, 50))), [0.5, 0.9]) == pytest.approx(
        [stamps.r50[1], stamps.r90[1]], rel=0.06
    )


def test_an_image_grows_with_the_off_axis_angle_as_the_shipped_psf_does(tmp_path):
    path, store, further = gaussian(tmp_path / "a.fits"), open_store(), (600, 720)
    r50 = store.stamps(store.locate(*np.transpose([PLACE, further]), aimpoint="I", ccd=3)).r50[:, 1]
    assert photons([path], further).imag.std() == pytest.approx(3 * r50[1] / r50[0], rel=0.05)


def test_an_exported_stamp_comes_back_at_its_place_with_its_wings(calib, tmp_path):
    calib("export --focal 900 900 --roll 80 -o", tmp_path / "a.fits")
    store = open_store()
    stamps = store.stamps(store.locate(900, 900, aimpoint="I", ccd=3), roll=80)
    offsets = photons([tmp_path / "a.fits"], (900, 900), roll=80)
    assert np.quantile(abs(offsets), [0.5, 0.9]) == pytest.approx([stamps.r50[1], stamps.r90[1]], rel=0.03)
    edges = (np.arange(50) - 24.5) * stamps.scale
    image = np.histogram2d(offsets.imag, offsets.real, [edges, edges])[0] / len(offsets)
    assert abs(image - stamps.psf[1]).sum() < 0.05


def test_a_psf_of_the_source_catalog_lies_where_it_should_and_has_its_radius(shared):
    path = shared / "data/real/csc-psf/acisf07999_psf3.fits.gz"
    source, recipe, _ = plan(psfs=[path])
    (image,) = source.images
    assert abs(image.place) * 0.492 / 60 == pytest.approx(8.5, abs=0.1) and image.energy == 2.3
    radii = np.hypot(*source.photons(recipe, Site("I", image.place.real, image.place.imag), BAND, 0))
    assert np.quantile(radii, [0.5, 0.9]) * 0.492 == pytest.approx([3.3, 7.5], rel=0.05)


@pytest.mark.slow
def test_a_store_is_built_from_images_without_marx(calib, tmp_path):
    gaussian(tmp_path / "a.fits", widths=(2, 2), RA=None, RA_PNT=None)
    result = calib("build --sectors 1", QUICK, "--psf", tmp_path, "-o", tmp_path / "s")
    assert result.exit_code == 0 and "centroid" in result.stderr and "serves everywhere" in result.stderr
    assert calib("verify --samples 2", tmp_path / "s").exit_code == 0
    assert open_store(tmp_path / "s").stamps(0).r50 == pytest.approx(2 * np.sqrt(np.log(4)), rel=0.02)
    assert "a.fits" in calib("info", tmp_path / "s").stdout


@pytest.mark.parametrize(
    ("cards", "options", "message"),
    [
        ({"CTYPE1": None, "CTYPE2": None}, "", "axes are neither"),
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, "", "axes are neither"),
        ({"CDELT1": 0.0}, "", "with its WCS"),
        ({}, "--ccds 9", "no sector lies within"),
        ({}, "--aspect-blur 0.1", "no meaning"),
        ({}, "--stamps-from ACIS", "keeps the stamps"),
    ],
)
def test_a_bad_image_is_refused_in_one_line(calib, tmp_path, cards, options, message):
    result = calib("build --psf", gaussian(tmp_path / "a.fits", **cards), options, "-o", tmp_path / "s")
    assert result.exit_code == 2 and message in result.stderr and len(result.stderr.splitlines()) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["a.fits"]


@pytest.mark.slow
def test_new_tables_for_old_stamps_are_those_of_a_new_build(calib, small, small_options, tmp_path):
    options = "--design-sigma 5 --backgrounds 1e-7,1e-5,2 --workers 1"
    assert calib("build --ccds 3 --stamps-from", small, options, "-o", tmp_path / "new").exit_code == 0
    calib("build", small_options.replace("1,3", "3"), options, "-o", tmp_path / "afresh")
    found = json.loads(calib("info --json", tmp_path / "afresh", tmp_path / "new").stdout)
    assert found["differences"] == {"stamps_from": [None, open_store(small).content_digest]}

    found = json.loads(calib("info --json", small, tmp_path / "new").stdout)
    assert found["differences"]["design_sigma"] == [4, 5] and found["differences"]["ccds"] == [[1, 3], [3]]
    assert found["ratios"]["r50"] == [1, 1, 1] and 1.2 < found["ratios"]["f_th"][1] < 1.6
    assert "no meaning" in calib("build --sectors 3 --stamps-from", small, "-o", tmp_path / "no").stderr
    assert "is an input" in calib("build --overwrite --stamps-from", small, "-o", small).stderr


def test_info_describes_a_store_and_finds_it_equal_to_itself(calib, small):
    facts = json.loads(calib("info --json", small).stdout)
    assert (facts["ccds"], facts["sectors"], facts["photons"]) == ([1, 3], 4, 5000)
    assert "King profile" in calib("info MOS").stdout and "the same" in calib("info", small, small).stdout
    assert "f_th, second over first" in calib("info MOS", small).stdout
