"""From an event file to light curves, and back from the folder."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from astropy.timeseries import BinnedTimeSeries

import xsifter
from tests.helpers import nearest, one_chip
from xsifter.cli.searching import echo_summary
from xsifter.simulation import Source

FORMAT_1 = Path(__file__).parents[3] / "output" / "format-1"
pytestmark = pytest.mark.slow
PERIOD, ECLIPSE = 437.0, (3000, 4200)


@pytest.fixture(scope="module")
def run():
    """A result, its rows of a pulsar, an eclipse, a star on an edge and a soft one far out, and its start."""
    sources = [Source(counts=2000, offset=offset) for offset in [(2, 2), (3, 1), (2, -0.25)]]
    sources.append(Source(counts=400, offset=(7, 7), spectrum="soft"))
    field = one_chip(exposure=12_000, sources=sources, background=30, gaps=[(8000, 9000)], seed=2)
    hdus, truth = field.hdus, field.truth
    events, start = hdus[1].data, field.observation.chips[0].good_times[0, 0]
    time, luck = events["time"] - start, np.random.default_rng(0).random(len(events))
    near = [np.hypot(events["x"] - row["x"], events["y"] - row["y"]) < 20 for row in truth[:2]]
    lost = near[0] & (luck > (1 + 0.8 * np.sin(2 * np.pi * time / PERIOD)) / 1.8)
    lost |= near[1] & (time > ECLIPSE[0]) & (time < ECLIPSE[1])
    hdus[1].data = events[~lost]
    with warnings.catch_warnings(action="ignore", category=xsifter.XSifterWarning):
        result = xsifter.detect(hdus, report=False, transients=False, maps=True, threads=1)
    return result, nearest(result.sources, truth)[0], start


def test_the_table_and_the_summary_name_the_pulsar_and_the_eclipse(run, capsys):
    result, (pulsar, eclipsed, edge, _), start = run
    assert pulsar["PERIOD"] == pytest.approx(PERIOD, rel=0.01)
    assert [eclipsed["DIP_START"] - start, eclipsed["DIP_STOP"] - start] == pytest.approx(ECLIPSE, abs=50)
    assert min(edge["DIP_FALSE_ALARMS"], edge["PERIOD_FALSE_ALARMS"]) > 0.05
    echo_summary(result, Path("out"))
    printed = capsys.readouterr().out
    assert f"period of {pulsar['PERIOD']:.2f}" in printed
    assert "dip of 1.2 ks at 3.0 ks" in printed


def test_a_light_curve_is_corrected_for_the_edge_the_gap_and_the_background(run):
    result, (_, eclipsed, edge, faint), start = run
    for row, size in ((edge, 200), (faint, 600)):
        curve = result.light_curve(row, size * u.s)
        assert isinstance(curve, BinnedTimeSeries)
        rate, error, exposure = (curve[name].value for name in ("rate", "rate_err", "exposure"))
        assert np.average(rate, weights=exposure) == pytest.approx(row["NET_RATE"], rel=0.01)
        assert np.std(((rate - row["NET_RATE"]) / error)[exposure > 0.3 * size]) < 1.4
    assert np.ptp(result.light_curve(edge, 200)["exposure"].value[:30]) > 100
    curve = result.light_curve(eclipsed["COMPONENT"], 300)
    time = curve["met"].value - start
    assert not np.any((time > 8200) & (time < 8800))
    assert np.abs(curve["rate"].value[(time > 3200) & (time < 4000)]).max() < 0.03 * eclipsed["NET_RATE"]
    assert curve.time_bin_center[0].mjd == pytest.approx(50814 + curve["met"][0].value / 86400, abs=1e-8)


def test_the_folded_curve_has_the_pulse(run):
    result, (pulsar, *_), _ = run
    curve = result.folded_light_curve(pulsar, PERIOD, bins=12)
    expected = pulsar["NET_RATE"] * (1 + 0.8 * np.sin(2 * np.pi * curve["phase"]))
    assert np.abs((curve["rate"].value - expected) / curve["rate_err"].value).max() < 3.5
    assert result.folded_light_curve(pulsar).meta["PERIOD"] == pulsar["PERIOD"]


def test_weights_and_spectrum_leave_out_the_background(run):
    result, (*_, faint), _ = run
    photons = result.photons(faint)
    assert len(photons) > 1.3 * faint["NET_COUNTS"]
    assert photons["WEIGHT"].sum() == pytest.approx(faint["NET_COUNTS"], rel=0.15)
    spectrum = result.spectrum(faint, [200, 1200, 2000, 8000] * u.eV)
    assert np.all(np.abs(spectrum["NET_COUNTS"] - [240, 120, 40]) < 3 * spectrum["NET_COUNTS_ERR"])


def test_the_rate_file_follows_ogip(run, tmp_path):
    result, (pulsar, *_), _ = run
    path = result.write_light_curve(pulsar, tmp_path / "star.lc", 100)
    with fits.open(path) as hdus:
        hdus.verify("exception")
        header, rates = hdus["RATE"].header, Table.read(hdus["RATE"])
        assert (header["HDUCLAS1"], header["TIMEUNIT"], header["MJDREFI"]) == ("LIGHTCURVE", "s", 50814)
        assert len(hdus["GTI"].data) == 2
    assert np.diff(rates["TIME"])[0] == pytest.approx(header["TIMEDEL"])
    assert rates["RATE"].data == pytest.approx(result.light_curve(pulsar, 100)["rate"].value)
    with pytest.raises(xsifter.InputError, match="exists already"):
        result.write_light_curve(pulsar, path)


def test_a_stored_result_gives_the_same(run, tmp_path):
    result, rows, _ = run
    stored = xsifter.read_result(xsifter.read_result(result.write(tmp_path / "a")).write(tmp_path / "b"))
    assert (stored.settings, stored.warnings, repr(stored)) == (
        result.settings,
        result.warnings,
        repr(result),
    )
    assert np.array_equal(stored.maps["exposure"].data, result.maps["exposure"].data, equal_nan=True)
    for row in rows:
        assert np.array_equal(stored.photons(row)["TIME"], result.photons(row)["TIME"])
        assert stored.light_curve(row)["rate"].value == pytest.approx(
            result.light_curve(row)["rate"].value, abs=1e-4
        )
        assert stored.spectrum(row)["NET_COUNTS"].data == pytest.approx(
            result.spectrum(row)["NET_COUNTS"].data, abs=3
        )


@pytest.mark.parametrize("name", ["photons.fits.gz", "sources.fits", "xsifter.json"])
def test_a_damaged_folder_is_refused(run, tmp_path, name):
    file = run[0].write(tmp_path) / name
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    with pytest.raises(xsifter.InputError, match=r"damaged|give the output folder"):
        xsifter.read_result(tmp_path)


def test_format_1_opens_without_light_curves_and_can_be_overwritten(run, tmp_path):
    stored = xsifter.read_result(FORMAT_1)
    assert (len(stored.sources), len(stored.transients), stored.settings.sigma) == (2, 1, 6)
    with pytest.raises(xsifter.InputError, match="format 1"):
        stored.light_curve(1)
    run[0].write(stored.write(tmp_path), overwrite=True)
    manifest = json.loads((tmp_path / "xsifter.json").read_text())
    assert {path.name for path in tmp_path.iterdir()} == {*manifest["files"], "xsifter.json"}


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda result: result.photons(0), "no source 0"),
        (lambda result: result.photons(result.sources), "no source"),
        (lambda result: result.light_curve(1, -5), "above 0"),
        (lambda result: result.light_curve(1, 5 * u.m), "bin_size must be in s"),
        (lambda result: result.spectrum(1, [2, 1]), "rising"),
        (lambda result: result.folded_light_curve(4), "has no PERIOD"),
        (lambda result: result.folded_light_curve(1, 10, bins=0), "whole number"),
    ],
)
def test_bad_requests_name_their_cause(run, ask, message):
    with pytest.raises(xsifter.InputError, match=message):
        ask(run[0])
