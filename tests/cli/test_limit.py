import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from tests.output.tools import verify_fits
from xsifter.cli.limit import _divide


@pytest.fixture(scope="module")
def star(field):
    return SkyCoord(field.truth["ra"][0], field.truth["dec"][0], unit="deg")


def test_a_southern_position_is_a_plain_argument_in_any_notation(run, events, star):
    forms = [star.to_string(precision=7), *(star.to_string("hmsdms", sep=sep, precision=4) for sep in ": ")]
    rows = []
    for form in forms:
        done = run("limit", events, *form.split(), "--quiet")
        assert done.exit_code == 0, done.stderr
        names, values = (line.split() for line in done.stdout.splitlines())
        rows.append(dict(zip(names, values, strict=True)))
    assert rows[0] == rows[1] == rows[2]
    assert float(rows[0]["DEC"]) < 0
    assert float(rows[0]["NET_COUNTS"]) == pytest.approx(100, rel=0.15)


def test_a_table_of_positions_gives_a_table_of_limits(run, events, star, tmp_path):
    (tmp_path / "list.csv").write_text(f"name;ra;dec\nstar;{star.ra.deg};{star.dec.deg}\nfar;10;10\n")
    arguments = ["limit", events, tmp_path / "list.csv", "-o", tmp_path / "limits.fits", "--confidence", 0.99]
    done = run(*arguments)
    assert "not covered" in done.stdout
    for words in ("99% confidence", "in 0.5-7 keV", "photon index 1.7", "NH = 3e+20", "is the source at"):
        assert words in done.stdout
    limits = Table.read(tmp_path / "limits.fits")
    assert list(limits["NAME", "COVERED"].iterrows()) == [("star", True), ("far", False)]
    verify_fits(tmp_path)
    assert "--overwrite" in run(*arguments).stderr


@pytest.mark.parametrize("words", [[], ["1", "2", "3"], ["10", "-95"], ["1", "2", "-o", "limits.xls"]])
def test_bad_arguments_get_one_line(run, events, words):
    done = run("limit", events, *words)
    assert (done.exit_code, len(done.output.splitlines())) == (2, 1)


@pytest.mark.parametrize("inputs", [("evt2.fits",), ("28229", "242", "15", "22", "00007")])
@pytest.mark.parametrize(
    "position",
    ["150 2", "05h 35m 16.8s -05d 23m 24s", "05 35 16,8 −05 23 24", "10 -95", "1 5e-1", "2024.csv"],
)
def test_inputs_are_told_from_the_position(inputs, position, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "2").mkdir()  # as the archive names an observation's folder
    words = tuple(position.split())
    assert _divide((*inputs, *words), None) == (inputs, words)


@pytest.mark.parametrize("suffix", ["fits", "csv", "ecsv", "vot"])
def test_a_table_of_limits_is_a_table_of_positions(run, events, star, tmp_path, suffix):
    (tmp_path / "list.csv").write_text(f"name,ra,dec\n-star,{star.ra.deg},{star.dec.deg}\nfar,10,10\n")
    first = run("limit", events, tmp_path / "list.csv", "-o", tmp_path / f"limits.{suffix}")
    again = run("limit", events, tmp_path / f"limits.{suffix}")
    assert "-star" in again.stdout and first.stdout.startswith(again.stdout)


def test_a_region_and_a_time_are_measured(run, events, star, tmp_path):
    at = f"{star.ra.deg},{star.dec.deg}"
    (tmp_path / "two.reg").write_text(f'fk5\ncircle({at},4")\ncircle({at},40")\n')
    done = run("limit", events, "--region", tmp_path / "two.reg", "--time", "0:", "-o", tmp_path / "out.fits")
    assert "corrected for the PSF, above" in done.stdout and "--keep-sources" in done.stdout
    point, around = Table.read(tmp_path / "out.fits")["NET_COUNTS"]
    assert point == pytest.approx(100, rel=0.15) and around < 15
    verify_fits(tmp_path)


@pytest.mark.parametrize(
    ("text", "more", "cause"),
    [
        ("# Region file format: DS9\n", [], "no shape"),
        ("-circle(4096,4096,9)", [], "only excluded"),
        ("circle(4096,4096,0)", [], "no area"),
        ("point(4096,4096)", [], "no area"),
        ("circle(4096,4096,9)\n-circle(4096,4096,20)", [], "all excluded"),
        ("circle(100,100,9)", [], "off the chips"),
        ("image;circle(100,100,9)", [], "image"),
        ("circle(4096,4096,9)", ["--background-region", "bad.reg"], "background has no area"),
        ("circle(4096,4096,9)", ["--background-region", "missing.reg"], "missing.reg"),
        ("circle(4096,4096,9)", ["--time", "0:100"], "none of the good time"),
        ("circle(4096,4096,9)", ["--time", "9e8:1e8"], "START before STOP"),
        ("circle(4096,4096,9)", ["--time", "2024-13-01:"], "month"),
        ("circle(4096,4096,9)", ["150", "2.5"], "either"),
        ("circle(4096,4096,9)", ["150", "2"], "either"),
    ],
)
def test_a_bad_region_or_time_gets_one_line(run, events, tmp_path, monkeypatch, text, more, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.reg").write_text(text)
    done = run("limit", events, "--region", "bad.reg", "-o", "out.fits", "--quiet", *more)
    assert (done.exit_code, len(done.output.splitlines())) == (2, 1)
    assert cause in done.output and not (tmp_path / "out.fits").exists()
