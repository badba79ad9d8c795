"""Folders that earlier releases wrote must go on opening, and scripts written for them go on working.

``format-1`` and ``format-2`` are the result of `search`, as releases 0.1.0 and 0.2.0 wrote it. They are never
made again.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from regions import Regions

import xsifter
from xsifter.simulation import Source, simulate

TABLES = ("sources", "transients", "transient_photons", "transient_light_curves", "background_curve")


def search():
    sources = [Source(counts=60, offset=(2, 2)), Source(counts=15, offset=(3, 4), start=2000, duration=100)]
    field = simulate(exposure=5000, ccds=[3], sources=sources, poisson=False)
    return xsifter.detect(field.hdus, sigma=6, report=False)


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return search().write(tmp_path_factory.mktemp("today"))


@pytest.fixture(params=[1, 2])
def sample(request):
    return Path(__file__).parent / f"format-{request.param}"


def test_it_opens(sample):
    result = xsifter.read_result(sample)
    assert result.sources.meta["XSFORMAT"] == int(sample.name[-1])
    assert list(result.sources["NET_COUNTS"]) == pytest.approx([60, 15], rel=0.15)
    assert sum(result.transient_photons["IN_WINDOW"]) == result.transients["COUNTS"][0]
    assert len(Regions.read(sample / "sources.reg")) == 2


def test_it_can_be_corrected_and_keeps_its_format(sample, tmp_path):
    result = xsifter.read_result(sample)
    result.sources["CLEAN"][0] = False
    again = xsifter.read_result(result.write(tmp_path))
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in sample.iterdir()}
    assert Regions.read(tmp_path / "transients.reg")[0] == Regions.read(sample / "transients.reg")[0]
    assert again.sources.meta["CREATOR"] == result.sources.meta["CREATOR"] != f"xsifter {xsifter.__version__}"
    for name in TABLES:
        for column in getattr(result, name).itercols():
            np.testing.assert_array_equal(getattr(again, name)[column.name], column)
            assert getattr(again, name)[column.name].description == column.description


def test_today_keeps_every_file_column_and_flag(sample, today):
    assert {path.name for path in sample.iterdir()} <= {path.name for path in today.iterdir()}
    then, now = xsifter.read_result(sample), xsifter.read_result(today)
    for name in TABLES:
        for old in getattr(then, name).itercols():
            new = getattr(now, name)[old.name]
            assert (new.unit, new.shape[1:]) == (old.unit, old.shape[1:])
    for keyword, name in fits.getheader(sample / "sources.fits")["FLAG*"].items():
        assert xsifter.Flag[name] == 2 ** int(keyword.removeprefix("FLAG"))


def test_the_event_file_of_an_earlier_demo_is_no_part_of_its_result(sample, today, tmp_path):
    folder = shutil.copytree(sample, tmp_path / "demo")
    field = simulate(exposure=500, ccds=[3])
    field.hdus[1].header["CREATOR"] = "xsifter 0.2.0 simulate"
    field.hdus.writeto(folder / "evt2.fits.gz")
    (folder / "truth.csv").write_text("kind\n")
    manifest = json.loads((folder / "xsifter.json").read_text())
    manifest["files"] += ["evt2.fits.gz", "truth.csv"]
    (folder / "xsifter.json").write_text(json.dumps(manifest))
    xsifter.read_result(today).write(folder, overwrite=True)
    assert (folder / "evt2.fits.gz").exists() and (folder / "truth.csv").read_text() == "kind\n"
    simulate(exposure=600, ccds=[3]).write(folder, overwrite=True)
    assert (folder / "truth.csv").read_text() != "kind\n"
