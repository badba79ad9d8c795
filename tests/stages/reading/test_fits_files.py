"""Event files and templates in the forms that other programs leave them in."""

import bz2
import gzip
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import xsifter
from xsifter._stages.reading import read_observation
from xsifter._stages.reading.arf_and_template import read_template
from xsifter.simulation import Source, simulate

PIXEL = 0.492


def with_column(hdus, column):
    events = fits.BinTableHDU.from_columns(hdus[1].columns + column, hdus[1].header)
    return fits.HDUList([fits.PrimaryHDU(), events, *hdus[2:]])


@pytest.mark.parametrize("form", ["32X", "32L"])
def test_status_may_be_bits_or_logicals(field, clean, rebuild, tmp_path, form):
    flags = np.zeros((len(clean.events), 32), bool)
    flags[::10, 27] = True
    hdus = with_column(rebuild(field.hdus, drop=["status"]), fits.Column("status", form, array=flags))
    hdus.writeto(tmp_path / "a.fits")
    assert len(read_observation(tmp_path / "a.fits").events) == len(flags) - flags.sum()


def test_only_a_wrong_checksum_gives_a_warning(field, clean, rebuild, tmp_path):
    rebuild(field.hdus).writeto(path := tmp_path / "a.fits", checksum=True)
    sound = read_observation(path)
    assert sound.warnings == () and sound.events.x.tolist() == clean.events.x.tolist()
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    assert "checksum (DATASUM) of EVENTS" in read_observation(path).warnings[0]


def test_malformed_cards_and_column_names_give_no_warning(field, clean, rebuild, tmp_path):
    extra = fits.Column("extra", "I", disp="I5", null=1, array=np.zeros(len(clean.events)))
    hdus = with_column(rebuild(field.hdus, cards={"REMARK": "plain"}), extra)
    hdus.writeto(path := tmp_path / "a.fits")
    data = path.read_bytes()
    for old, new in ((b"REMARK  = 'plain", b"no card at all \xe9"), (b"'extra", b"'-t 1?"), (b"'I5", b"'??")):
        assert old in data
        data = data.replace(old, new)
    path.write_bytes(data + bytes(2880))
    assert len(read_observation(path).events) == len(clean.events)


def test_a_bzip2_file_leaves_no_temporary_copy(field, clean, tmp_path, monkeypatch):
    field.hdus.writeto(tmp_path / "a.fits")
    (tmp_path / "b.fits.bz2").write_bytes(bz2.compress((tmp_path / "a.fits").read_bytes()))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert len(read_observation(tmp_path / "b.fits.bz2").events) == len(clean.events)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_table_with_native_times_keeps_its_date(field, clean, rebuild, tmp_path):
    rebuild(field.hdus, cards={"DATE-OBS": "2023-12-26T17:46:40"}).writeto(tmp_path / "a.fits")
    with warnings.catch_warnings(action="ignore"):  # Astropy finds no observatory position.
        table = Table.read(tmp_path / "a.fits", hdu=1, astropy_native=True)
    found = read_observation(table)
    assert found.date == pytest.approx(clean.date, abs=1e-4)
    assert found.header["DATE-OBS"] == "2023-12-26T17:46:40"
    np.testing.assert_allclose(found.events.time, clean.events.time, rtol=0, atol=1e-5)


def test_times_in_days_are_refused(field, rebuild):
    with pytest.raises(xsifter.InputError, match=r"unit 'd'.*seconds"):
        xsifter.detect(rebuild(field.hdus, units={"time": "d"}))


@pytest.mark.slow
def test_searches_in_threads_leave_the_warning_filters_alone(tmp_path):
    path = simulate(exposure=1000, ccds=[3]).write(tmp_path)
    xsifter.detect(path, threads=1)  # Some libraries add filters when they are first imported.
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: xsifter.detect(path, threads=1), range(4)))
    assert warnings.filters == before


def test_reading_in_threads_leaves_the_warning_filters_alone(field, clean, tmp_path):
    field.hdus.writeto(tmp_path / "a.fits")
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        counts = {len(found.events) for found in pool.map(read_observation, [tmp_path / "a.fits"] * 12)}
    assert warnings.filters == before and counts == {len(clean.events)}


def test_a_large_packed_file_is_read_through_a_temporary_one(field, clean, tmp_path, monkeypatch):
    monkeypatch.setattr("xsifter._plumbing.unpacking._IN_MEMORY", 20_000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    field.hdus.writeto(path := tmp_path / "a.fits.gz")
    assert read_observation(path).events.x.tolist() == clean.events.x.tolist()
    assert list(tmp_path.iterdir()) == [path]
    path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes())[:-3000]))
    with pytest.raises(xsifter.InputError, match="truncated"):
        read_observation(path)


CELESTIAL = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CDELT1": -2 * PIXEL / 3600,
    "CDELT2": 2 * PIXEL / 3600,
}


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    ("cards", "shape"),
    [
        (CELESTIAL | {"WCSAXES": 4, "CTYPE3": "FREQ", "CTYPE4": "STOKES"}, (5, 7)),
        (CELESTIAL | {"CUNIT1": "Degrees", "CTYPE3": "FREQ", "CTYPE4": "STOKES"}, (1, 1, 5, 7)),
        (CELESTIAL | {"CD1_1": -2 * PIXEL / 3600, "CD2_2": 2 * PIXEL / 3600, "CDELT1": 1}, (5, 7)),
        ({"WCSNAMEP": "PHYSICAL", "CTYPE1P": "X", "CTYPE2P": "Y", "CDELT1P": 2, "CDELT2P": 2}, (5, 7)),
    ],
)
def test_a_templates_scale_is_read_from_any_wcs(tmp_path, kind, cards, shape):
    values = np.arange(35, dtype=np.int16).reshape(shape)
    hdu = kind(values)
    hdu.header.update(cards)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(tmp_path / "t.fits")
    image, to_sky = read_template(str(tmp_path / "t.fits"), PIXEL)
    assert image.tolist() == values.reshape(5, 7).tolist()
    np.testing.assert_allclose(to_sky, 2 * np.eye(2), atol=1e-9)


@pytest.mark.slow
def test_a_source_need_not_be_in_the_middle_of_its_template(tmp_path):
    y, x = np.mgrid[-50:110, -100:60]
    fits.writeto(tmp_path / "t.fits", np.exp2(-(x**2 + y**2) / 16**2))
    source = Source(counts=500, pixel=(4300, 4300), radius=16 * PIXEL, profile="gaussian")
    hdus = simulate(exposure=5000, sources=[source], seed=2).hdus
    rows = xsifter.detect(hdus, template=tmp_path / "t.fits", transients=False, threads=1).sources
    row = rows[np.argmax(rows["NET_COUNTS"])]
    assert row["TEMPLATE"] == "image" and np.hypot(row["X"] - 4300, row["Y"] - 4300) < 4
