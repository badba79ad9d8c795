"""Real files, rewritten as users meet them, whose exposure is not what a plain reading gives."""

import runpy
import warnings
from functools import cache

import numpy as np
import pytest
from astropy.io import fits

import xsifter
from tests.helpers import nearest
from xsifter import Flag
from xsifter._stages.reading import read_observation

pytestmark = pytest.mark.slow

ORION_FLARES = np.array([(4150, 4129), (4112, 3841), (4031, 3903), (4576, 3736)])  # Of the whole file.


@pytest.fixture(scope="module")
def cases(shared):
    return runpy.run_path(str(shared / "cases.py"))


@pytest.fixture(scope="module")
def run(cases):
    """A function that searches a case, or the unchanged file of an ObsID."""

    @cache
    def run(case, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xsifter.XSifterWarning)
            return xsifter.detect(
                cases[case]() if case in cases else cases["_acis"](case)[0], threads=1, **options
            )

    return run


def clean(table):
    return table[table["CLEAN"]]


def row_at(result, x, y):
    rows, distance = nearest(result.sources, {"x": x, "y": y})
    assert distance[0] < 2
    return rows[0]


def new_transients(result):
    return [
        row
        for row in clean(result.transients)
        if np.hypot(*(ORION_FLARES - (row["X"], row["Y"])).T).min() > 4
    ]


def test_half_ccd_stops(run):
    result = run("half_ccd_stops")
    star = row_at(result, 4548, 3319)
    assert star["NET_RATE"] == pytest.approx(0.0185, abs=star["NET_RATE_ERR"])
    assert star["EXPOSURE"] == pytest.approx(4000, rel=0.07)
    assert not new_transients(result) and "CCD 1 (rows 513–1024)" in " ".join(result.warnings)


def test_chip_window(run):
    result = run("chip_window")
    star = row_at(result, 4164, 4183)
    assert star["NET_RATE"] == pytest.approx(0.043, abs=star["NET_RATE_ERR"]) and star["FLAGS"] & Flag.EDGE
    assert not new_transients(result) and "columns 881–979, rows 881–979" in " ".join(result.warnings)


def test_sources_cut_out(run, shared):
    holes, result = fits.getdata(shared / "data/real/wavdetect/29128.fits", 1), run("sources_cut_out")
    assert len(clean(result.sources)) > 30
    for row in (*clean(result.sources), *clean(result.transients)):
        assert (
            np.min(np.hypot(holes["X"] - row["X"], holes["Y"] - row["Y"]) - holes["R"].max(axis=1).clip(4))
            > 4
        )


def test_limits_where_sources_were_cut_out(cases, shared):
    holes = fits.getdata(shared / "data/real/wavdetect/29128.fits", 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xsifter.XSifterWarning)
        table = xsifter.limit(cases["sources_cut_out"](), holes["RA"], holes["DEC"], threads=1)
    assert not table["COVERED"].any()


def test_phase_cut(run):
    result, whole = run("phase_cut"), clean(run(29128, transients=False).sources)
    assert result.sources.meta["ONTIME"] == pytest.approx(2880, rel=0.01)
    bright = whole[whole["NET_COUNTS"] > 100]
    rows, _ = nearest(result.sources, {"x": bright["X"].data, "y": bright["Y"].data})
    assert np.median(rows["NET_RATE"].data / bright["NET_RATE"].data) == pytest.approx(1, abs=0.05)
    assert not new_transients(result) and "cut out" in " ".join(result.warnings)


def test_merged_with_subarray(run):
    result = run("merged_with_subarray")
    assert not result.background_curve["FLARE"].any()
    assert len(clean(result.sources)) == pytest.approx(440, rel=0.06)
    assert len(clean(result.transients)) >= 4 and not new_transients(result)
    assert not np.any(result.sources["PERIOD_FALSE_ALARMS"] < 0.01)


def test_interleaved_merged(cases):
    merged, unchanged = (
        read_observation(hdus) for hdus in (cases["interleaved_merged"](), cases["_acis"](30892)[0])
    )
    assert len(merged.events) == len(unchanged.events)
    for chip, twin in zip(merged.chips, unchanged.chips, strict=True):
        assert (chip.frame_time, chip.live_fraction) == pytest.approx((twin.frame_time, twin.live_fraction))
        assert np.array_equal(chip.good_times, twin.good_times)


def test_preflush(run):
    result, unchanged = run("preflush"), run(30892)
    rows, distance = nearest(
        result.sources, {"x": unchanged.sources["X"].data, "y": unchanged.sources["Y"].data}
    )
    assert len(result.sources) == len(unchanged.sources) and np.median(distance) < 0.1
    # Short frames predict brighter streaks, which moves the cluster's fit and the one knot on its rim.
    changed = rows["FLAGS"] ^ unchanged.sources["FLAGS"]
    assert changed[changed > 0].tolist() in ([], [Flag.DIFFUSE])
    assert result.transients["FLAGS"].tolist() == unchanged.transients["FLAGS"].tolist()


@pytest.mark.parametrize("long_frames", [1, 4])
def test_interleaved_short_frames(cases, long_frames):
    hdus = cases["interleaved_short_frames"](long_frames)
    with pytest.warns(xsifter.XSifterWarning):
        result = xsifter.detect(hdus, transients=False, threads=1)
    assert "interleaved" in " ".join(result.warnings)
    assert result.sources.meta["EXPOSURE"] == pytest.approx(hdus[1].header["LIVETIME"], rel=1e-3)


@pytest.mark.parametrize("obsid", [13854, 14463, 14465])
def test_a_strip_along_a_grating_arm_is_no_chain_of_sources(shared, obsid):
    with pytest.warns(xsifter.XSifterWarning):
        result = xsifter.detect(
            shared / f"data/real/sgra-flares/{obsid}.fits.gz", transients=False, threads=1
        )
    assert 1 <= len(clean(result.sources)) <= 10


@pytest.mark.parametrize(("x", "y", "half"), [(860, 950, 45), (860, 950, 20)])
def test_a_small_window_over_a_star(cases, x, y, half):
    hdus, events, _ = cases["_acis"](29128)
    lost = (events["ccd_id"] == 3) & (abs(events["chipx"] - x) < half) & (abs(events["chipy"] - y) < half)
    with pytest.warns(xsifter.XSifterWarning):
        result = xsifter.detect(cases["_keep"](hdus, ~lost), threads=1)
    assert not new_transients(result) and "has an area without events" in " ".join(result.warnings)
