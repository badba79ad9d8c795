"""--match and --align, from events to files."""

import re
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import xsifter
from xsifter import InputError, XSifterWarning
from xsifter._stages.matching import Catalogue, with_counterparts
from xsifter.simulation import Source, simulate

pytestmark = pytest.mark.slow

EAST, NORTH = 0.6, -0.8
STARS = 24


@pytest.fixture(scope="module")
def field():
    stars = [Source(counts=80, offset=(1 + n % 5 * 0.6, 1 + n // 5 * 0.6)) for n in range(STARS)]
    bursts = [Source(counts=30, offset=(u, 4.5), start=2000, duration=100) for u in (2, 3)]
    return simulate(
        exposure=8000, ccds=[3], sources=stars + bursts, pointing=(0.0, 60.0), date=2006.0, seed=1
    )


@pytest.fixture(scope="module")
def listing(field, tmp_path_factory):
    """All but the last burst, shifted, at epoch 2016 and among decoys. The first star moves 1″ a year."""
    rng, truth = np.random.default_rng(0), field.truth[: STARS + 1]
    decoys = rng.uniform(-0.06, 0.06, (2, 50 * len(truth)))
    ra = np.append(truth["ra"], truth["ra"][12] + 2 * decoys[0]) + EAST / 3600 / 0.5
    dec = np.append(truth["dec"], truth["dec"][12] + decoys[1]) + NORTH / 3600
    table = Table({"name": [f"θ {n}" for n in range(len(ra))], "ra": ra % 360, "dec": dec})
    table["epoch"], table["pmra"], table["pmdec"] = 2016.0, 0.0, 0.0
    table["pmra"][0] = 1000
    table["ra"][0] = (ra[0] + 10 / 3600 / 0.5) % 360
    table.write(path := tmp_path_factory.mktemp("list") / "stars.csv")
    return path


@pytest.fixture(scope="module")
def plain(field):
    return xsifter.detect(field.hdus, maps=True, threads=1)


def matched(result, path, **options):
    return with_counterparts(replace(result, settings=replace(result.settings, match=path, **options)))


def nearest(table, source):
    return table[np.argmin(np.hypot(table["X"] - source["x"], table["Y"] - source["y"]))]


def test_each_row_gets_its_counterpart_and_nothing_moves(field, plain, listing):
    result = matched(plain, listing)
    rows = [nearest(result.sources, source) for source in field.truth[:STARS]]
    assert [row["MATCH_NAME"] for row in rows] == [f"θ {n}" for n in range(STARS)]
    assert min(row["MATCH_PROB"] for row in rows) > 0.9
    assert np.median([row["MATCH_SEP"] for row in rows]) == pytest.approx(1, abs=0.15)
    known, new = (nearest(result.transients, field.truth[STARS + n]) for n in (0, 1))
    assert known["MATCH_NAME"] == f"θ {STARS}" and new["MATCH_PROB"] < 0.1
    assert np.array_equal(result.sources["RA"], plain.sources["RA"]) and not result.sources.meta["ALIGNED"]
    assert "MATCH_NAME" not in plain.sources.colnames


def test_aligning_moves_tables_regions_maps_and_headers_alike(plain, listing, tmp_path):
    folder = matched(plain, listing, align=True).write(tmp_path / "out")
    for stem in ("sources", "transients"):
        table, header = Table.read(folder / f"{stem}.fits", hdu=1), fits.getheader(folder / f"{stem}.fits", 1)
        assert header["ALIGNED"] and header["MATCHCAT"] == "stars.csv"
        assert np.hypot(header["RA_SHIFT"] - EAST, header["DE_SHIFT"] - NORTH) < 0.1
        before = getattr(plain, stem)
        east = ((table["RA"] - before["RA"] + 180) % 360 - 180) * 3600 * np.cos(np.radians(table["DEC"].data))
        np.testing.assert_allclose(east, header["RA_SHIFT"], atol=0.005)
        np.testing.assert_allclose((table["DEC"] - before["DEC"]) * 3600, header["DE_SHIFT"], atol=0.005)
        positions = np.array([table["RA"], table["DEC"]])
        with warnings.catch_warnings(action="ignore"):  # wcslib remarks on the dates that it fills in.
            columns = WCS(header, keysel=["pixel"])
            image = WCS(fits.getheader(folder / "significance.fits"))
            unmoved = WCS(plain.maps["significance"].header).wcs_world2pix(before["RA"], before["DEC"], 0)
        np.testing.assert_allclose(columns.wcs_pix2world(table["X"], table["Y"], 1), positions, 0, 1e-7)
        np.testing.assert_allclose(image.wcs_world2pix(*positions, 0), unmoved, atol=1e-3)
        drawn = re.findall(r"^\w+\(([\d.]+),([\d.]+)", (folder / f"{stem}.reg").read_text(), re.MULTILINE)
        np.testing.assert_allclose(np.array(drawn, float).T, positions, 0, 1e-7)
    assert np.ma.median(Table.read(folder / "sources.fits", hdu=1)["MATCH_SEP"].data) < 0.3


def test_a_list_that_misses_the_field_gives_a_warning(field, tmp_path):
    (tmp_path / "far.txt").write_text("180 -60\n")
    with pytest.warns(XSifterWarning, match=r"far\.txt has no object in this field"):
        result = xsifter.detect(field.hdus, match=tmp_path / "far.txt", align=True, threads=1)
    assert np.isnan(result.sources["MATCH_PROB"]).all() and not result.sources.meta["ALIGNED"]
    result.write(tmp_path / "out")


def test_one_object_is_matched_but_too_few_to_align(field, plain, tmp_path):
    (tmp_path / "one.txt").write_text(f"target {field.truth['ra'][3]} {field.truth['dec'][3]}\n")
    result = matched(plain, tmp_path / "one.txt", align=True)
    assert "Too few sources match" in result.warnings[-1]
    assert list(result.sources["MATCH_NAME"][result.sources["MATCH_PROB"] > 0.9]) == ["target"]
    assert np.array_equal(result.sources["RA"], plain.sources["RA"])


def test_a_result_without_rows_keeps_the_columns(plain, listing):
    result = matched(replace(plain, sources=plain.sources[:0], transients=None), listing, align=True)
    assert "MATCH_PROB" in result.sources.colnames and "no sources to align" in result.warnings[-1]


def test_a_bad_list_is_refused_before_the_events_are_read(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot be read"):
        xsifter.detect(tmp_path / "absent.fits", match=tmp_path / "absent.csv")
    with pytest.raises(InputError, match="align needs one"):
        xsifter.detect(tmp_path / "absent.fits", align=True)


def test_a_stack_is_aligned_with_all_its_visits(field, listing):
    stars = [Source(counts=60, position=(row["ra"], row["dec"])) for row in field.truth[:STARS]]
    other = simulate(exposure=6000, ccds=[3], sources=stars, pointing=(0.01, 60.005), date=2006.1, seed=2)
    plain = xsifter.stack([field.hdus, other.hdus], transients=False, threads=1)
    result = matched(plain, listing, align=True)
    shift = np.array([result.sources.meta[key] for key in ("RA_SHIFT", "DE_SHIFT")])
    assert np.hypot(*(shift - (EAST, NORTH))) < 0.1
    assert np.sum(result.sources["MATCH_PROB"] > 0.9) >= STARS
    for name, added in zip(("RA_SHIFT", "DEC_SHIFT"), shift, strict=True):
        np.testing.assert_allclose(result.observations[name] - plain.observations[name], added, atol=1e-6)
    for before, after in zip(plain._visits, result._visits, strict=True):
        pixels = [
            visit.pointing.world_to_sky(one.sources["RA"].data, one.sources["DEC"].data)
            for visit, one in ((before, plain), (after, result))
        ]
        np.testing.assert_allclose(*pixels, atol=0.01)


def test_our_own_tables_are_lists_in_every_format(field, tmp_path):
    events = field.write(tmp_path / "field")
    command = [sys.executable, "-m", "xsifter", "batch", events, "-o", tmp_path / "batch", "--workers", "1"]
    subprocess.run([*command, "--format", "csv,ecsv,votable"], check=True, capture_output=True)
    for stem in ("sources", "transients"):
        rows = Table.read(tmp_path / "batch" / f"{stem}.fits", hdu=1)
        paths = [path for path in (tmp_path / "batch").rglob(f"{stem}.*") if path.suffix != ".reg"]
        assert {path.suffix for path in paths} == {".fits", ".csv", ".ecsv", ".vot", ".parquet"}
        for path in paths:
            catalogue = Catalogue.read(path)
            assert sorted(catalogue.columns["dec"]) == pytest.approx(sorted(rows["DEC"]), abs=1e-9), path
            # POS_ERR_STAT is a 95% radius, which is 2.45 standard errors.
            error = np.median(catalogue.columns["error"])
            assert error == pytest.approx(np.median(rows["POS_ERR_STAT"]) / 2.45, rel=0.15), path
            names = rows["NAME"][:2].tolist() if stem == "sources" else ["1", "2"]
            assert catalogue.names([0, 1]) == names and not catalogue.notes, path


@pytest.mark.parametrize(("dec", "arcsec"), [(89.9, 3), (-89.95, 8), (10, 25)])
def test_a_list_is_aligned_to_near_a_pole_and_from_far_off(dec, arcsec, tmp_path):
    stars = [
        Source(counts=100, offset=(1 + 3 * u, 1 + 3 * v)) for u, v in np.random.default_rng(1).random((20, 2))
    ]
    field = simulate(exposure=3000, ccds=[3], pointing=(150, dec), sources=stars, seed=1)
    frame = SkyCoord(150, dec, unit="deg").skyoffset_frame()
    true = SkyCoord(field.truth["ra"][:20], field.truth["dec"][:20], unit="deg").transform_to(frame)
    listed = SkyCoord(true.lon.deg + arcsec / 3600, true.lat.deg, unit="deg", frame=frame).icrs
    Table({"ra": listed.ra.deg, "dec": listed.dec.deg}).write(tmp_path / "list.csv")
    with warnings.catch_warnings(action="ignore", category=XSifterWarning):
        rows = xsifter.detect(field.hdus, match=tmp_path / "list.csv", align=True, transients=False).sources
    apart = listed.match_to_catalog_sky(SkyCoord(rows["RA"], rows["DEC"]))[1]
    assert np.median(apart.arcsec) < 0.25
