"""Lists as the archives export them."""

import gzip

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from xsifter import InputError
from xsifter._stages.matching import Catalogue

GAIA_CSV = """solution_id,source_id,ref_epoch,ra,ra_error,dec,dec_error,pmra,pmdec
7,1234567890123456789,2016.0,82.5,20,-0.5,20,-800,100
7,1234567890123456790,2016.0,15,40,2,40,,null
"""
VIZIER_TSV = """#Coosys\tH_2015.500:\tICRS
#Column\tRA_ICRS\t(F15.11)\tRight ascension (ICRS) at Ep=2015.5 (ra)\t[ucd=pos.eq.ra;meta.main]

RA_ICRS\tDE_ICRS\tSource\te_RA_ICRS\te_DE_ICRS\tpmRA\tpmDE
deg\tdeg\t \tmas\tmas\tmas/yr\tmas/yr
-------\t-------\t---\t----\t----\t----\t----
082.500\t-00.500\t1234567890123456789\t 20.0\t 20.0\t -800.0\t 100.0
015.000\t+02.000\t1234567890123456790\t 40.0\t 40.0\t       \t
"""
CSC_TSV = """#Column\tname\t(A20)\tSource name
m.name\tm.ra\tm.dec\tm.err_ellipse_r0\tm.err_ellipse_r1
2CXO J053000.0-003000\t05 30 00.00\t-00 30 00.00\t0.04896\t0.04896
2CXO J010000.0+020000\t01 00 00.00\t+02 00 00.00\t0.13\t0.04766
"""


@pytest.fixture
def read(tmp_path):
    """Return a function that reads gzipped text, with its last two rows repeated."""

    def read(text):
        text += "".join(text.splitlines(keepends=True)[-2:]) * 50
        (tmp_path / "list").write_bytes(gzip.compress(text.encode()))
        catalogue = Catalogue.read(tmp_path / "list")
        assert len(catalogue) == 102
        return catalogue

    return read


def assert_gaia(catalogue, epoch=2016.0):
    expected = {"ra": [82.5, 15], "dec": [-0.5, 2], "error": [0.02, 0.04], "epoch": [epoch] * 2}
    for key, values in (expected | {"pm_ra": [-0.8, 0], "pm_dec": [0.1, 0]}).items():
        assert catalogue.columns[key][:2] == pytest.approx(values), key
    assert catalogue.names([0, 1]) == ["1234567890123456789", "1234567890123456790"]
    assert not catalogue.notes


def gaia_table():
    table = Table.read(GAIA_CSV.replace("null", ""), format="ascii.csv")
    table["pmra"] = MaskedColumn(table["pmra"] / 1000, unit="arcsec / yr")
    table["pmdec"].unit = "mas / yr"
    return table


def test_gaia_as_csv_and_from_vizier(read):
    assert_gaia(read(GAIA_CSV))
    assert_gaia(read(VIZIER_TSV), epoch=2015.5)


def test_ecsv_keeps_its_units(read, tmp_path):
    gaia_table().write(tmp_path / "t.ecsv")
    assert_gaia(read((tmp_path / "t.ecsv").read_text()))


def test_the_chandra_catalogue_gives_95_percent_ellipses(read):
    catalogue = read(CSC_TSV)
    for key, values in {"ra": [82.5, 15], "dec": [-0.5, 2], "error": [0.02, 0.04]}.items():
        assert catalogue.columns[key][:2] == pytest.approx(values, rel=1e-3), key
    assert catalogue.names([1]) == ["2CXO J010000.0+020000"]


@pytest.mark.parametrize("name", ["t.fits", "t.fits.gz", "t.parquet", "t.vot"])
def test_gaia_in_binary_formats(tmp_path, name):
    gaia_table().write(tmp_path / name, **{"format": "votable"} if name == "t.vot" else {})
    assert_gaia(Catalogue.read(tmp_path / name))


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("RA;Dec;Error (mas)\n10;60;300,0", 0.3),
        ("ra dec pos_error\n10 60 0.3", 0.3),
        ("ra,dec,SC_POSERR\n10,60,0.42426", 0.3),
        ("ra,dec,RA_ERR [deg],DEC_ERR [deg]\n10,60,2e-4,1e-4", 0.36),
        ("ra,dec,err_maj,err_min\n10,60,-999,-999\n10,60,0.3,0.3", 0.3),
    ],
)
def test_errors_become_arcseconds_along_one_axis(tmp_path, text, error):
    (tmp_path / "t").write_text(text)
    assert Catalogue.read(tmp_path / "t").columns["error"][0] == pytest.approx(error, rel=1e-4)


def test_what_is_assumed_is_said(tmp_path):
    (tmp_path / "t").write_text("ra,dec,ra_err,dec_err,pmra,pmdec,name\n,,,,,,lost 1\n10,60,.3,.3,5,5,\n")
    catalogue = Catalogue.read(tmp_path / "t")
    assert catalogue.names([0]) == ["2"]
    for note, words in zip(catalogue.notes, ("in arcsec", "as of 2016", "no position"), strict=True):
        assert words in note


@pytest.mark.parametrize(
    ("text", "cause"),
    [("ra,dec,error\n1,2,big", "line 2: 'big' under error"), ("ra,dec,error (km)\n1,2,3", "is in 'km'")],
)
def test_a_value_that_cannot_be_used_is_named(tmp_path, text, cause):
    (tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=cause):
        Catalogue.read(tmp_path / "t")


@pytest.mark.parametrize("centre", [(0.0, 0.0), (200.0, 88.0)])
def test_a_cone_is_that_of_astropy_from_memory_and_from_the_shared_file(tmp_path, centre):
    from astropy.coordinates import angular_separation

    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(0, 360, 20_000), rng.uniform(-90, 90, 20_000)
    whole = Catalogue("t", {"ra": ra, "dec": dec, "row": np.arange(len(ra))})
    expected = np.flatnonzero(angular_separation(*map(np.radians, (ra, dec, *centre))) < np.radians(5))
    for catalogue in (whole, whole.shared(tmp_path / "shared")):
        assert sorted(catalogue.near(*centre, 5).columns["row"]) == list(expected)


def test_pan_starrs_has_errors_in_arcseconds_and_marks_missing_values(tmp_path):
    (tmp_path / "t").write_text(
        "objName,objID,raStack,decStack,raMean,decMean,raMeanErr,decMeanErr,epochMean,pmra,pmdec\n"
        "PSO J1,1,-999,-999,10,60,0.002,0.002,56658.5,-999,-999\n"
        "PSO J2,2,11,61,-999.0,-999.0,-999,-999,-999,-999,-999\n"
    )
    catalogue = Catalogue.read(tmp_path / "t")
    assert catalogue.names([0]) == ["PSO J1"]
    for key, value in {"ra": 10, "dec": 60, "error": 0.002, "pm_ra": 0, "epoch": 2014}.items():
        assert catalogue.columns[key] == pytest.approx([value], rel=1e-5), key


def test_large_errors_are_refused_only_where_many_overlap(tmp_path):
    rng, rows = np.random.default_rng(0), 100_000
    for name, side in ("field.fits", 0.3), ("survey.fits", 30):
        ra, dec = rng.uniform(10, 10 + side, (2, rows))
        Table({"ra": ra, "dec": dec, "error": np.full(rows, 70.0)}).write(tmp_path / name)
    assert len(Catalogue.read(tmp_path / "survey.fits")) == rows
    with pytest.raises(InputError, match=r"errors of about 70 arcsec .* the limit is 1,000"):
        Catalogue.read(tmp_path / "field.fits")


def test_rows_of_one_name_and_place_are_one_object(tmp_path):
    east = np.array([-0.5, 0.1, 0.4, 100, 200, 200.5])
    names = ["a", "a", "a", "a", "", ""]
    Table({"name": names, "ra": east / 3600 % 360, "dec": 0 * east, "error": 0 * east + 1}).write(
        tmp_path / "list.fits"
    )
    near = Catalogue.read(tmp_path / "list.fits").merged()
    assert near.names(np.arange(len(near))) == ["a", "a", "5", "6"]
    assert (near.columns["ra"] + 180) % 360 - 180 == pytest.approx(np.r_[0, east[3:]] / 3600, abs=1e-9)


def test_a_motion_within_its_errors_is_not_applied(tmp_path):
    columns = {
        "ra": [1.0, 2],
        "dec": [0.0, 0],
        "pmra": [400.0, 2000],
        "pmdec": [-300.0, 0],
        "epoch": [2010.5] * 2,
    }
    Table(columns | {"sigpmra": [300.0] * 2, "sigpmdec": [300.0] * 2}).write(tmp_path / "list.fits")
    read = Catalogue.read(tmp_path / "list.fits").columns
    assert read["pm_ra"] == pytest.approx([0, 2]) and not read["pm_dec"].any()
    assert read["pm_error"][0] < 0.05 and read["pm_error"][1] == pytest.approx(0.3)
