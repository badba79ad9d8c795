import tracemalloc

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

from xsifter._common.pointing import Pointing
from xsifter._stages.reading.region_syntax import parse_region, parse_region_file

Y, X = np.mgrid[-40:40:0.2, -40:40:0.2] + 0.1


def area(region):
    return region.contains(X, Y).sum() * 0.2**2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Field()", 6400),
        ("Circle(3,-2,10)", 100 * np.pi),
        ("cir(3 -2 1e1)", 100 * np.pi),
        ("Annulus(0,0,5,10)", 75 * np.pi),
        ("Ellipse(1,1,20,5,30)", 100 * np.pi),
        ("Elliptannulus(0,0,4,2,20,10,10,50)", 192 * np.pi),
        ("Box(0,0,30,10)", 300),
        ("RotBox(0,0,30,10,25)", 300),
        ("Diamond(0,0,30,10)", 150),
        ("Rectangle(-10,0,20,5)", 150),
        ("Polygon(0,0,30,0,30,30,15,10,0,30)", 600),
        ("Pie(0,0,10,20,330,60)", 75 * np.pi),
        ("Sector(0,0,90,180)", 1600),
        ("Point(0,0)", 0),
        ("Field()&!Circle(0,0,10)&!Box(30,30,10,10)", 6300 - 100 * np.pi),
        ("!Circle(0,0,10)", 6400 - 100 * np.pi),
        ("Box(-20,0,10,10)|Box(20,0,10,10)&Rectangle(20,-40,40,40)", 150),
        ("box(-20,0,10,10)+box(20,0,10,10)-box(0,0,40,40)", 100),
        ("box(0,0,10,10)-box(0,0,4,4)+box(0,0,2,2)", 88),
    ],
)
def test_a_region_has_its_area(text, expected):
    assert area(parse_region(text)) == pytest.approx(expected, rel=0.01)


def test_angles_run_anticlockwise_from_the_x_axis():
    x, y = np.array([7.0, 7, -7]), np.array([7.0, -7, 7])
    for text in ("ellipse(0,0,12,2,45)", "rotbox(0,0,24,2,45)", "sector(0,0,30,60)", "pie(0,0,1,20,30,60)"):
        assert parse_region(text).contains(x, y).tolist() == [True, False, False]


def test_loose_points_agree_with_every_shape_tried_on_each():
    rng = np.random.default_rng(0)
    (x, y), circles = rng.uniform(0, 100, (2, 5000)), rng.uniform([0, 0, 1], [100, 100, 6], (50, 3))
    region = parse_region("field()" + "".join(f"&!circle({a},{b},{r})" for a, b, r in circles))
    assert (
        region.contains(x, y) == np.all([np.hypot(x - a, y - b) > r for a, b, r in circles], axis=0)
    ).all()
    assert len(list(region.holes())) == 50


@pytest.mark.parametrize(
    "text",
    [
        "# Region file format: CIAO version 1.0\r\ncircle(10:00:00,-00:30:00,0.25')\r\n-box(0,0,10,10)\r\n",
        '# DS9\nglobal color=green font="helvetica 10"\n'
        'fk5\ncircle(150,-0.5,15") # text={a}\nphysical;-box(0,0,10,10,0)',
        'circle(150d,-0.5d,15")*!box(0,0,5",5")',
    ],
)
def test_region_files_may_be_celestial(text):
    pointing = Pointing(150, -0.5, 0, 0, 0.5, 0, 0, 0)
    assert area(parse_region_file(text, pointing).whole) == pytest.approx(900 * np.pi - 100, rel=0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("blob(1,2)", "not known"),
        ("circle(1,2)", "takes 3 numbers"),
        ("circle(1,2,-3)", "negative"),
        ("circle(1,2,x)", "not a number"),
        ("circle(1,2,3')", "not in pixels"),
        ("polygon(1,2,3,4)", "three or more"),
        ("circle(1,2,3)&", "no shape"),
    ],
)
def test_a_faulty_region_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_region(text)


SKY = Pointing(150, -0.5, 0, 0, 0.5, 0, 0, 0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("physical\ncircle 0 0 10", 100 * np.pi),
        ("fk5;circle(150,-0.5,10p)", 100 * np.pi),
        ('fk5\ncircle(10h00m00s,-0d30m00s,5")', 100 * np.pi),
        ("icrs\ncircle(2.617993878r,-0.008726646r,2.424e-5r)", 100 * np.pi),
        ("annulus(0,0,5,7,10)", 75 * np.pi),
        ("annulus 0 0 5 10 n=4", 75 * np.pi),
        ("ellipse(0,0,4,2,8,4,20,10,30)", 192 * np.pi),
        ("box(0,0,4,2,20,10,0)", 192),
        ("panda(0,0,0,90,4,10,20,2)", 75 * np.pi),
        ("epanda(0,0,0,90,4,4,2,20,10,1,30)", 48 * np.pi),
        ("bpanda(0,0,0,180,4,4,2,20,10,1,0)", 96),
        ("# composite(0,0,0) || composite=1\nbox(9,9,4,4,0) || # color=#f00\nbox(0,0,2,2,0)", 20),
        ("box(0,0,10,10)\nbox(0,0,4,4) # include=False", 84),
        ("global include=False\nbox(0,0,10,10)", 6300),
        ("box(0,0,10,10) # text={include=0}\ntext(1,1) # text={a}\ncircle point 3 3", 100),
        ("-box(0,0,4,4)\nbox(0,0,10,10)\nbox(20,20,2,2)", 88),
        ("-box(0,0,4,4)\n-box(20,20,2,2)", 6380),
    ],
)
def test_region_files_as_ds9_and_the_regions_package_save_them(text, expected):
    assert area(parse_region_file(text, SKY).whole) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("frame", ["galactic", "fk4"])
def test_a_shape_in_another_frame_has_its_position_and_its_north(frame):
    centre = SkyCoord(150, -0.5, unit="deg").transform_to(frame)
    longitude, latitude = (angle.deg for angle in (centre.spherical.lon, centre.spherical.lat))
    region = parse_region_file(f'{frame}\nbox({longitude},{latitude},0.3",200",0)', SKY).whole
    points = centre.directional_offset_by([0, 180, 2] * u.deg, 90 * u.arcsec).icrs
    assert region.contains(*SKY.world_to_sky(points.ra.deg, points.dec.deg)).tolist() == [True, True, False]


def test_many_nested_rings_take_no_more_memory_than_a_few():
    def peak_memory(rings):
        radii = np.linspace(30, 0, 2 * rings, endpoint=False)
        region = parse_region("".join(f"{'+-'[n % 2]}circle(0,0,{r})" for n, r in enumerate(radii)))
        tracemalloc.start()
        inside = region.contains(X[::2], Y[::2])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        circles_around = np.searchsorted(-(radii**2), -(X[::2] ** 2 + Y[::2] ** 2), side="right")
        assert np.mean(inside != circles_around % 2) < 1e-3
        return peak

    assert peak_memory(600) < 1.5 * peak_memory(5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("circle(1,2,3)\n" * 20_001, "20,001 shapes, and the limit is 20,000"),
        ("polygon(" + "1,2," * 10_001 + ")", "10,001 corners"),
        ("image\ncircle(1,2,3)", "coordinates are image"),
        ("fk5\ncircle(150,95,3)", "not a declination"),
    ],
    ids=["shapes", "corners", "image", "declination"],
)
def test_a_faulty_region_file_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_region_file(text, SKY)
