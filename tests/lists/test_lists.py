import bz2
import gzip
import lzma

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK4, FK5, Angle, SkyCoord
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from xsifter._lists.angles import parse_position
from xsifter._lists.observations import read_inputs
from xsifter._lists.positions import read_positions
from xsifter._plumbing.errors import InputError, XSifterWarning
from xsifter._plumbing.text import decode, read_text

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@seeded
@given(st.floats(0, 359.99), st.floats(-90, 90), st.sampled_from([":", " ", "fromunit"]))
def test_positions_agree_with_astropy(ra, dec, separator):
    hours = Angle(ra, u.deg).to_string(u.hour, sep=separator, precision=5)
    degrees = Angle(dec, u.deg).to_string(sep=separator, precision=4)
    assert parse_position(hours, degrees) == pytest.approx((ra, dec), abs=1e-7)
    assert parse_position(repr(ra), repr(dec)) == (ra, dec)


@pytest.mark.parametrize(
    ("ra", "dec"), [("5.5h", "−0.5°"), ("82d30m", "-0°30′00″"), ("5:30", "- 00 30"), ("82,5", "-0,5 deg")]
)
def test_other_spellings(ra, dec):
    assert parse_position(ra, dec) == (82.5, -0.5)


@pytest.mark.parametrize(
    ("ra", "dec"),
    [
        ("25:00:00", "0"),
        ("5:61:00", "0"),
        ("nan", "0"),
        ("", "0"),
        ("1", "91"),
        ("1", "5h"),
        ("1", "1:2:3:4"),
    ],
)
def test_what_is_no_position(ra, dec):
    with pytest.raises(InputError, match="is not a"):
        parse_position(ra, dec)


@pytest.mark.parametrize(
    "text",
    [
        "name,ra,dec\nθ Ori,82.5,-0.5\nb,15,2\n",
        "\ufeffsep=;\r\nName;RA (deg);Dec (deg)\r\nθ Ori;82,5;-0,5\r\n;;\r\nb;15;2\r\n",
        "My targets\n\n# RA and Dec are from Gaia\n"
        "DEJ2000\tflux\t_RAJ2000\tSource\n-0.5\t3\t82.5\tθ Ori\n2\t\t15\tb",
        '# ra dec name\n05:30:00 -00:30:00 "θ Ori"  # bright\n\n# 3 3 c\n01:00:00 +02:00:00 b\n',
        "name ra dec\nθ Ori 05 30 00 -00 30 00\nb 01 00 00 +02 00 00\n",
        "| name | ra [h] | dec |\n|---|---|---|\n| θ Ori | 5.5 | -0.5 |\n| b | 1 | 2 |\n",
        'name,ra,dec\n,deg,deg\n"θ\nOri",82.5,-0.5\nb,15,2\n',
        "θ Ori 82.5 -0.5\n01 00 00 +02 00 00 b\n",
        'name, ra, dec, note\n "θ Ori", 82.5, -0.5\nb, 15, 2, "x, y",,\n',
        "82.5, -0.5, θ Ori\r15, 2, b\r",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_text_tables(tmp_path, text, encoding):
    (tmp_path / "t").write_bytes(text.encode(encoding))
    table = read_positions(tmp_path / "t")
    assert [tuple(row) for row in table] == [(82.5, -0.5, "θ Ori"), (15, 2, "b")]
    assert table["RA"].unit == u.deg


def test_a_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "t").write_bytes("name;ra;dec\nCôté;1;2".encode("cp1252"))
    with pytest.warns(XSifterWarning, match="UTF-8"):
        assert read_positions(tmp_path / "t")["NAME"][0] == "Côté"


@pytest.mark.parametrize("name", ["t.fits", "t.fits.gz", "t.ecsv", "t.xml"])
def test_astropy_tables_with_units(tmp_path, name):
    table = Table({"Ra": [np.pi] * u.rad, "dec": [-5.0] * u.deg})
    table.write(tmp_path / name, **({"format": "votable"} if name == "t.xml" else {}))
    assert tuple(read_positions(tmp_path / name)[0]) == (180, -5, "1")


def test_a_saved_skycoord(tmp_path):
    Table({"place": SkyCoord([0], [90], unit="deg", frame="galactic")}).write(tmp_path / "t.ecsv")
    assert tuple(read_positions(tmp_path / "t.ecsv")[0])[:2] == pytest.approx((192.8595, 27.1283), abs=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no positions"),
        ("ra,dec\n1,2\n1,\n", "line 3: '' is not a declination"),
        ("ra,dec\n#N/A,2\n", "line 2"),
        ("1 83.8 -5.4\n", "line 1: cannot tell"),
        ("NGC 100 10.5 20.5 7\n", "line 1: cannot tell"),
        ("ra,dec\n83,8,-5,4\n", "line 2: has 4 values"),
        ("name,ra,dec\na,1,2\nb,3\n", "line 3: has 2 values"),
        ('ra,dec,name\n1,2,a\n3,4,"b\n5,6,c\n', "line 3: a quotation mark"),
        ("PK\x03\x04", "save the table as CSV"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, message):
    (tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=message):
        read_positions(tmp_path / "t")


@pytest.mark.parametrize(
    "text",
    [
        "29128\n7\n",
        "\ufeff# my ObsIDs\r\n\r\n29128  # Orion\r\n#30892\r\n7",
        "# ObsID list\n29128, 7\n",
        "OBS_ID\n29128.0\n7.0\n",
        "Target;Obs ID\nOrion;29.128\n\nM 82;7\n",
        'obsid,note\n"29,128","two\nlines"\n7,\n',
        "Seq Num\tObs ID\tTarget Name\n1\t29128\tOrion\n2\t7\tM 82\n",
    ],
)
def test_lists_of_obsids(tmp_path, text):
    (tmp_path / "t").write_bytes(text.encode())
    assert read_inputs(tmp_path / "t") == ["29128", "7"]


def test_paths_count_from_the_list_or_else_from_here(tmp_path, monkeypatch):
    for name in ("lists/a, é", "lists/sub/b", "here"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "lists/t").write_text('a, é\n"sub\\b"\nhere\nmissing\n', encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = ["lists/a, é", "lists/sub/b", "here", "lists/missing"]
    assert read_inputs("lists/t") == [str(tmp_path / name) for name in names]


@seeded
@given(
    st.text(' \t\n,;"#:.-0159radecobsid', max_size=40),
    st.sampled_from(["", "ra,dec\n", "ra dec id\n", "x obsid\n"]),
)
def test_any_text_gives_a_list_or_an_input_error(tmp_path_factory, text, header):
    path = tmp_path_factory.getbasetemp() / "fuzzed.txt"
    path.write_text(header + text)
    for read in (read_positions, read_inputs):
        try:
            assert len(read(path)) > 0
        except InputError as error:
            assert str(error).startswith(str(path))


STARS = SkyCoord([82.5, 15, 283.25], [-0.5, 2, 61], unit="deg")


def assert_stars(path):
    table = read_positions(path)
    assert len(table) == len(STARS)
    assert SkyCoord(table["RA"], table["DEC"]).separation(STARS).arcsec.max() < 0.001


def star_table(ra="RA", dec="DEC", places=STARS, **meta):
    return Table({ra: places.spherical.lon.deg, dec: places.spherical.lat.deg}, meta=meta)


def write_tables(path, *tables):
    fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)]).writeto(path)
    return path


@pytest.mark.parametrize(
    "names",
    [
        ("SC_RA", "SC_DEC"),
        ("raMean", "decMean"),
        ("raStack", "decStack"),
        ("ALPHAWIN_J2000", "DELTAWIN_J2000"),
    ],
)
@pytest.mark.parametrize("format", ["fits", "ascii.csv", "ascii.ipac"])
def test_the_names_and_formats_of_the_archives(tmp_path, names, format):
    star_table(*names).write(tmp_path / "t", format=format)
    assert_stars(tmp_path / "t")


def test_a_source_extractor_catalogue(tmp_path):
    header = "#   1 NUMBER  Running number\n#   2 ALPHA_J2000  RA  [deg]\n#   3 DELTA_J2000  Dec  [deg]\n"
    (tmp_path / "t").write_text(header + "1 82.5 -0.5\n2 15 2\n3 283.25 61\n")
    assert_stars(tmp_path / "t")


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("RA (rad),DEC (rad)", ("rad", "rad")),
        ("ra_rad,dec_rad", ("rad", "rad")),
        ("RA [radians],Dec [deg]", ("rad", "deg")),
        ("ra,dec\nhours,arcmin", ("hourangle", "arcmin")),
        ('"RA (J2000, rad)","Dec (J2000, rad)"', ("rad", "rad")),
        ("ra,dec\nh:m:s,d:m:s", ("deg", "deg")),
    ],
)
def test_a_unit_in_the_header_is_honoured(tmp_path, header, units):
    rows = [f"{star.ra.to_value(units[0])},{star.dec.to_value(units[1])}" for star in STARS]
    (tmp_path / "t").write_text("\n".join([header, *rows]))
    assert_stars(tmp_path / "t")


@pytest.mark.parametrize(
    ("frame", "keywords"),
    [
        (FK4(equinox="B1950"), {"RADESYS": "FK4"}),
        (FK4(equinox="B1900"), {"EQUINOX": 1900.0}),
        (FK5(equinox="J1975"), {"RADESYS": "FK5", "EQUINOX": 1975.0}),
        ("icrs", {"RADESYS": "ICRS", "EQUINOX": 1950.0}),
    ],
)
@pytest.mark.parametrize("name", ["t.fits", "t.ecsv", "t.parquet", "t.csv", "t.tbl"])
def test_a_stated_frame_is_honoured(tmp_path, frame, keywords, name):
    table, path = star_table(places=STARS.transform_to(frame), **keywords), tmp_path / name
    if name == "t.csv":
        table.meta = {"comments": [f"{key} = {value}" for key, value in keywords.items()]}
        table.write(path, comment="# ")
    elif name == "t.tbl":
        table.meta = {"keywords": {key: {"value": value} for key, value in keywords.items()}}
        table.write(path, format="ascii.ipac")
    else:
        table.write(path)
    assert_stars(path)


def test_a_frame_in_a_column_name_or_a_coosys_is_honoured(tmp_path):
    star_table("RA (B1950)", "Dec (B1950)", STARS.fk4).write(tmp_path / "t.csv")
    assert_stars(tmp_path / "t.csv")
    rows = "".join(f"<TR><TD>{star.ra.deg}</TD><TD>{star.dec.deg}</TD><TD>1</TD></TR>" for star in STARS.fk4)
    (tmp_path / "t.xml").write_text(
        '<?xml version="1.0"?><VOTABLE version="1.4"><RESOURCE><COOSYS ID="new" system="ICRS"/>'
        '<COOSYS ID="old" system="eq_FK4" equinox="B1950"/><TABLE>'
        '<FIELD ID="c1" name="ra" datatype="double" ref="old"/><FIELD ID="c2" name="dec" datatype="double"/>'
        '<FIELD name="flux" datatype="float" unit="erg/cm^2/sec"/>'
        f"<DATA><TABLEDATA>{rows}</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )
    assert_stars(tmp_path / "t.xml")


def test_an_unknown_frame_is_named(tmp_path):
    with pytest.raises(InputError, match="frame GAPPT"):
        read_positions(write_tables(tmp_path / "t", star_table(RADESYS="GAPPT")))


def test_an_odd_unit_in_another_column_gives_no_warning(tmp_path):
    table = star_table()
    table["flux"] = 1.0
    fits.setval(write_tables(tmp_path / "t", table), "TUNIT3", value="ergs/cm^2/sec/A", ext=1)
    assert_stars(tmp_path / "t")


@pytest.mark.parametrize("lost", [2870, 4000])  # bytes: within the last table, and within its header
def test_a_cut_fits_list_is_refused_without_a_warning(tmp_path, lost):
    path = write_tables(tmp_path / "t", star_table(), star_table())
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match="truncated"):
        read_positions(path)


def test_all_the_tables_of_a_fits_file_are_looked_at(tmp_path):
    stars, cards = star_table(), Table({"Field Header Card": ["END"]})
    assert_stars(write_tables(tmp_path / "chips", cards, stars[:1], cards, stars[1:]))
    with pytest.warns(XSifterWarning, match="^mixed has further tables"):
        assert_stars(write_tables(tmp_path / "mixed", stars, star_table("RA_ICRS", "DE_ICRS")))
    with pytest.raises(InputError, match="no RA and DEC columns among Field Header Card"):
        read_positions(write_tables(tmp_path / "none", cards))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("name,ra,dec\na,1,2\nb,3,4\nTotal,4,6\n", ["a", "b"]),
        ("ra;dec;name\n1;2;a\n1;2;Subtotal\n3;4;b\n4;6;Total\n", ["a", "b"]),
        ("no,ra,dec\n1,1,2\n2,3,4\nTotal:,4,6\n", ["1", "2"]),
        ("a 1 2\nb 3 4\nSum 4 6\n", ["a", "b"]),
        ("band,ra,dec\ntotal,1,2\nsoft,3,4\ntotal,5,6\n", ["1", "2", "3"]),
        ("RA (deg) Dec (deg)\n1 2\nRA (deg) Dec (deg)\n3 4\n", ["1", "2"]),
    ],
)
def test_totals_and_repeated_headers_are_no_positions(tmp_path, text, names):
    (tmp_path / "t").write_text(text)
    assert list(read_positions(tmp_path / "t")["NAME"]) == names


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_a_compressed_list_is_read_unless_it_is_cut(tmp_path, compress):
    packed = compress("".join(f"{n / 100} 5°\n" for n in range(30_000)).encode())
    (tmp_path / "t").write_bytes(packed)
    (tmp_path / "cut").write_bytes(packed[:-50])
    assert read_text(tmp_path / "t").endswith("299.99 5°\n")
    with pytest.raises(InputError, match=r"cut: (the file is truncated|cannot be read|not a text file)"):
        read_positions(tmp_path / "cut")
    with pytest.raises(InputError, match="too large"):
        read_text(tmp_path / "t", largest=1000)


@pytest.mark.parametrize("text", ["83.8° ", "±0.3 ", "Côté;1;2"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_short_text_is_not_taken_for_another_encoding(text, encoding):
    assert decode(text.encode(encoding), "t") == text
