"""What is written, as other programs read it."""

import csv
import json
import warnings
from dataclasses import asdict, replace

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.wcs import WCS, FITSFixedWarning
from hypothesis import given, settings
from hypothesis import strategies as st
from regions import Regions

from tests.output.tools import verify_fits
from xsifter import Flag, Settings, __version__, read_result
from xsifter._common.columns import BAND_COLUMNS, build_table
from xsifter._output import fits_tables
from xsifter._output.result_folder import file_names
from xsifter._output.tables import write_fits, write_table_file

EVERYTHING = Settings(report=False, formats=("csv", "ecsv", "votable"), energy_band=(0.3, 8))


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    bands = build_table(BAND_COLUMNS, {name: [1] for name in BAND_COLUMNS})
    return replace(result, settings=EVERYTHING, bands=bands).write(
        tmp_path_factory.mktemp("out") / "a résult"
    )


@pytest.fixture(scope="module")
def wcs(result, folder):
    header = fits.getheader(folder / "sources.fits", 1)
    columns = [result.sources.colnames.index(name) + 1 for name in "XY"]
    with warnings.catch_warnings(action="ignore", category=FITSFixedWarning):  # About DATE-OBS in a table.
        return WCS(header, keysel=["pixel"], colsel=columns)


def assert_same(table, original):
    assert table.colnames == original.colnames
    for name in original.colnames:
        values = np.ma.filled(table[name], np.nan) if table[name].dtype.kind == "f" else table[name]
        np.testing.assert_array_equal(np.asarray(values, original[name].dtype), original[name])
        assert table[name].unit == original[name].unit
        assert table[name].description == original[name].description


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "vot"])
def test_values_units_and_descriptions_come_back(result, folder, suffix):
    options = {"hdu": 1} if suffix == "fits" else {}
    assert_same(Table.read(folder / f"sources.{suffix}", **options), result.sources)


def test_every_table_comes_back(result, folder):
    stored = read_result(folder)
    for name in ("sources", "transients", "transient_photons", "transient_light_curves", "background_curve"):
        assert_same(getattr(stored, name), getattr(result, name))


def test_an_empty_result_keeps_its_columns(empty_result, tmp_path):
    folder = replace(empty_result, settings=replace(EVERYTHING, report=True)).write(tmp_path)
    assert_same(read_result(folder).sources, empty_result.sources)
    text = Table.read(folder / "sources.ecsv")
    assert len(text) == 0 and {"RA", "FLUX", "R_1", "R_2"} <= set(text.colnames)
    assert len(Regions.read(folder / "sources.reg")) == 0
    assert "Nothing in the summed image" in (folder / "report.html").read_text("utf-8")
    verify_fits(folder)


def test_fitsverify_finds_nothing(folder):
    verify_fits(folder)


def test_the_files_are_those_checked_for_beforehand(folder):
    assert {path.name for path in folder.iterdir()} == {*file_names(EVERYTHING), "exposure.fits"}


@pytest.mark.parametrize(("file", "hdu"), [("sources", "SRCLIST"), ("transients", 1), ("exposure", 0)])
def test_the_header_says_how_it_was_made(folder, file, hdu):
    header = fits.getheader(folder / f"{file}.fits", hdu)
    options = dict(option.split("=", 1) for option in header["OPT*"].values())
    assert options == {name: json.dumps(value) for name, value in asdict(EVERYTHING).items()}
    assert {2 ** int(key[4:]): name for key, name in header["FLAG*"].items()} == {f: f.name for f in Flag}
    assert (header["CREATOR"], header["XSFORMAT"], header["SIGMACUT"]) == (f"xsifter {__version__}", 3, 4.5)
    assert header["WARN1"].startswith("The file donnees.fits")
    assert header["WARN1"].endswith("all is well.")


def test_the_table_wcs_takes_pixels_to_positions(result, wcs):
    sources = result.sources
    ra, dec = wcs.all_pix2world(sources["X"], sources["Y"], 1)
    np.testing.assert_allclose([ra % 360, dec], [sources["RA"], sources["DEC"]], atol=1e-8, rtol=0)


def test_class_and_coordinate_keywords_are_those_of_wavdetect(folder, shared):
    def described(header):
        columns = {name: key[5:] for key, name in header["TTYPE*"].items()}
        vectors = {name: header[f"MFORM{key[5:]}"] for key, name in header["MTYPE*"].items()}
        return (
            [header[key] for key in ("CONTENT", "HDUCLASS", "HDUCLAS1", "HDUCLAS2", "RADESYS")],
            [header[key + columns[name]] for key in ("TCTYP", "TCNA", "TCUNI", "TCRPX") for name in "XY"],
            [vectors["POS"], vectors["EQPOS"], int(columns["Y"]) - int(columns["X"])],
        )

    theirs = described(fits.getheader(shared / "data/real/wavdetect/30892.fits", "SRCLIST"))
    assert described(fits.getheader(folder / "sources.fits", 1)) == theirs
    assert described(fits.getheader(folder / "transients.fits", 1)) == theirs
    assert "HDUCLAS1" not in fits.getheader(folder / "sources.fits", "BKGCURVE")


def test_sky_and_physical_regions_are_the_same_ellipses(result, folder, wcs):
    sources, wcs = result.sources, wcs.deepcopy()
    wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
    # The regions package knows DS9's physical frame only as "image", which is the same when unbinned.
    text = (folder / "sources_physical.reg").read_text().replace("\nphysical\n", "\nimage\n")
    physical, sky = Regions.parse(text, format="ds9"), Regions.read(folder / "sources.reg")
    for row, in_pixels, on_sky in zip(sources, physical, sky, strict=True):
        for ellipse in (in_pixels, on_sky.to_pixel(wcs)):
            assert ellipse.center.xy == pytest.approx((row["X"] - 1, row["Y"] - 1), abs=0.01)
            assert (ellipse.width, ellipse.height) == pytest.approx(2 * row["R"], rel=1e-3)
            turn = np.sin(ellipse.angle - row["ROTANG"] * u.deg)
            assert abs(turn) < 0.01 or row["R"][0] == row["R"][1]
            assert int(ellipse.meta["text"]) == row["COMPONENT"]
            assert ellipse.meta["tag"] == ["clean" if row["CLEAN"] else "not clean"]


def test_header_text_adds_no_region(result, folder):
    (circle,) = Regions.read(folder / "transients.reg")
    assert circle.center.dec.deg == pytest.approx(result.transients["DEC"][0], abs=1e-6)
    assert "circle(1,2,3)" in (folder / "transients.reg").read_text().splitlines()[1]


def test_csv_flattens_vectors(result, folder):
    table = Table.read(folder / "sources.csv")
    np.testing.assert_array_equal(np.transpose([table["R_1"], table["R_2"]]), result.sources["R"])
    np.testing.assert_array_equal(table["RA"], result.sources["RA"])


def test_text_in_csv_is_never_a_formula(hostile, tmp_path):
    names = [hostile, "@SUM(A1)", "-2+3", "\t+1", 'M 82, "X-1"']
    write_table_file(
        tmp_path / "t.csv", Table({"NAME": names, "DEC": [-1.5] * 5}), {}, name="", overwrite=False
    )
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["NAME"] for row in rows] == [*(f"'{name}" for name in names[:4]), names[4]]
    assert {row["DEC"] for row in rows} == {"-1.5"}


def test_every_type_is_encoded_as_astropy_reads_it(tmp_path):
    types = ["?", "u1", "i1", "i2", "u2", ">i4", "u4", "i8", "f2", "f4", ">f8"]
    table = Table({f"C{n}": np.array([0, 1, 100]).astype(kind) for n, kind in enumerate(types)})
    table["GRID"] = np.arange(18.0).reshape(3, 2, 3)
    table["BITS"] = np.arange(6).reshape(3, 2) % 3 == 0
    table["WORDS"] = [["a", "bb"], ["ccc", "d"], ["e", "f"]]
    table["GRID"].description = 'A long one, with "quotes", a back\\slash, a colon: and σ. ' * 4 + "End."
    original = table.copy()
    table["GAPS"] = MaskedColumn([1, 2, 3], mask=[False, True, False])
    write_fits(tmp_path / "t.fits", {"T": table}, {"LONGSTRN": ("OGIP 1.0", "")})
    read = Table.read(tmp_path / "t.fits")
    assert read["GAPS"].tolist() == [1, None, 3]
    assert_same(read[original.colnames], original)
    verify_fits(tmp_path)


@settings(derandomize=True, deadline=None, database=None)
@given(st.text(max_size=200), st.text(max_size=100))
def test_any_text_makes_a_valid_card(text, comment):
    (card,) = fits_tables.cards({"OBJECT": (text, comment)})
    image = card.image
    assert len(image) % 80 == 0
    assert image.isascii()
    assert image.isprintable()
    if "'" not in image.replace("'", "", 2) and "&" not in text:  # astropy misreads some of those.
        assert fits.Card.fromstring(image).value == fits_tables.to_ascii(text).rstrip()
