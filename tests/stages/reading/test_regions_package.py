"""Each shape that the regions package saves holds the points that the package says it holds."""

import numpy as np
import pytest
import regions
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from xsifter._stages.reading.fitsfile import FitsFile
from xsifter._stages.reading.region_syntax import REGION_COLUMNS, parse_region_file, region_from_block

CENTRE = regions.PixCoord(4100, 4050)
X, Y = np.random.default_rng(0).uniform(-150, 150, (2, 4000)) + np.array([[4100], [4050]])
SHAPES = {
    "circle": regions.CirclePixelRegion(CENTRE, 70),
    "ellipse": regions.EllipsePixelRegion(CENTRE, 200, 90, 25 * u.deg),
    "box": regions.RectanglePixelRegion(CENTRE, 200, 90, 25 * u.deg),
    "box in radians": regions.RectanglePixelRegion(CENTRE, 200, 90, 2 * u.rad),
    "annulus": regions.CircleAnnulusPixelRegion(CENTRE, 40, 110),
    "elliptical annulus": regions.EllipseAnnulusPixelRegion(CENTRE, 100, 240, 40, 130, 25 * u.deg),
    "box annulus": regions.RectangleAnnulusPixelRegion(CENTRE, 100, 240, 40, 130, 25 * u.deg),
    "polygon": regions.PolygonPixelRegion(
        regions.PixCoord([4000, 4200, 4100, 4150], [4000, 3950, 4030, 4170])
    ),
    "regular polygon": regions.RegularPolygonPixelRegion(CENTRE, 5, 100, 10 * u.deg),
    "point": regions.PointPixelRegion(CENTRE),
}


def shape_and_truth(name, include):
    shape = SHAPES[name].copy(meta=regions.RegionMeta(include=include))
    return shape, SHAPES[name].contains(regions.PixCoord(X, Y)) == include


def read_fits(path):
    return region_from_block(FitsFile.on_disk(path).read({*REGION_COLUMNS, "x", "y"})[1], ("x", "y")).whole


@pytest.mark.parametrize("include", [True, False])
@pytest.mark.parametrize("name", [name for name in SHAPES if name != "box annulus"])  # It has no FITS form.
def test_shapes_saved_as_fits(tmp_path, name, include):
    shape, truth = shape_and_truth(name, include)
    shape.write(tmp_path / "r.fits", format="fits")
    if name == "ellipse" and not include:
        with pytest.raises(ValueError, match="excluded ellipse"):
            read_fits(tmp_path / "r.fits")
    else:
        assert np.array_equal(read_fits(tmp_path / "r.fits").contains(X, Y), truth)


def test_an_elliptical_annulus_of_unknown_origin_needs_two_angles(tmp_path):
    SHAPES["elliptical annulus"].write(tmp_path / "r.fits", format="fits")
    fits.delval(tmp_path / "r.fits", "ORIGIN", ext=1)
    with pytest.raises(ValueError, match="one angle"):
        read_fits(tmp_path / "r.fits")


@pytest.mark.parametrize("frame", [("RA--", "DEC-"), ("GLON", "GLAT")])
@pytest.mark.parametrize("include", [True, False])
@pytest.mark.parametrize("name", SHAPES)
def test_shapes_saved_for_ds9(clean, name, include, frame):
    places = SkyCoord(*clean.pointing.sky_to_world(X, Y), unit="deg")
    middle = (places if frame[0] == "RA--" else places.galactic)[0].spherical
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = [f"{axis}-TAN" for axis in frame], [middle.lon.deg, middle.lat.deg]
    wcs.wcs.crpix, wcs.wcs.cdelt = [X[0], Y[0]], [-0.5 / 3600, 0.5 / 3600]
    truth = SHAPES[name].contains(regions.PixCoord.from_sky(places, wcs)) == include
    text = shape_and_truth(name, include)[0].to_sky(wcs).serialize(format="ds9")
    assert np.sum(parse_region_file(text, clean.pointing).whole.contains(X, Y) != truth) <= 2  # on the border
