"""Cameras that observe together are one visit."""

import shutil

import numpy as np
import pytest
from click.testing import CliRunner

import xsifter
from tests.mos_visits import PLACES, mos_file, write_pair
from xsifter._stages.reading.observation import Exposed, group_by_visit
from xsifter.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::xsifter.XSifterWarning")
STEADY = {"transients": False}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_pair(tmp_path_factory.mktemp("xmm") / "7")


@pytest.mark.parametrize("form", ["folder", "tar", "list"])
def test_detect_searches_both_cameras_and_counts_their_time_once(files, form, tmp_path):
    folder = files[0].parent
    given = {"folder": folder, "tar": shutil.make_archive(tmp_path / "7", "tar", folder), "list": files}
    both, one = xsifter.detect(given[form], **STEADY), xsifter.detect(files[0], **STEADY)
    assert list(one.sources["NET_COUNTS"][:3]) == pytest.approx([300] * 3, rel=0.1)
    assert list(both.sources["NET_COUNTS"][:3]) == pytest.approx([600] * 3, rel=0.1)
    meta = both.sources.meta
    assert (meta["OBS_ID"], meta["INSTRUME"], meta["NVISITS"]) == ("7", "EMOS1+EMOS2", 1)
    assert (meta["ONTIME"], meta["EXPOSURE"]) == pytest.approx((3000, one.sources.meta["EXPOSURE"]))
    assert set(both.sources["EPOCHS"]) == {1} and np.isnan(both.sources["EPOCH_FALSE_ALARMS"]).all()
    assert both.observations["FILE"].tolist() == ["mos1.fits, mos2.fits"]
    (row,) = both.limit(*PLACES[0])
    assert row["NET_COUNTS"] == pytest.approx(600, rel=0.1)


def test_the_summary_and_the_report_speak_of_one_visit(files, tmp_path):
    shown = CliRunner().invoke(main, ["detect", *map(str, files), "-o", str(tmp_path / "out")]).output
    assert "ObsID 7: " in shown and " in 3.0 ks" in shown and "visits" not in shown
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "EMOS1+EMOS2" in page and 'id="long-term"' not in page


def test_detect_refuses_the_files_of_two_observations(files):
    with pytest.raises(xsifter.InputError, match=r"different observations.*stack"):
        xsifter.detect([files[0], mos_file(2, obs_id=8)])


def test_a_difference_between_cameras_is_no_change_but_one_between_visits_is():
    together = mos_file(1, counts=(1000, 1000, 200)), mos_file(2, counts=(1000, 200, 200))
    result = xsifter.stack([together[0], mos_file(1, 8, (1000, 1000, 800), 2012.1), together[1]], **STEADY)
    limits = result.limit(*np.transpose(PLACES))
    assert limits["OBS_ID"].tolist() == ["all", "7", "8_M1S001"] * 3
    assert limits["INSTRUME"].tolist() == ["EMOS1+EMOS2", "EMOS1+EMOS2", "EMOS1"] * 3
    assert list(limits["NET_COUNTS"][1::3]) == pytest.approx([2000, 1200, 400], rel=0.1)
    rows = result.sources[limits["COMPONENT"][::3] - 1]
    assert rows["EPOCHS"].tolist() == [2] * 3 and result.sources.meta["NVISITS"] == 2
    assert min(rows["EPOCH_FALSE_ALARMS"][:2]) > 0.3 and rows["EPOCH_FALSE_ALARMS"][2] < 1e-6
    epochs = result.epochs[result.epochs["COMPONENT"] == rows["COMPONENT"][1]]
    for name in ("OBS_ID", "INSTRUME", "NET_COUNTS", "FLUX"):
        assert epochs[name].tolist() == limits[name][4:6].tolist()


def test_an_exposure_that_spans_two_of_another_camera_joins_them():
    spans = [("EMOS1", 0, 1), ("EMOS1", 2, 3), ("EMOS1", 20, 21), ("EMOS2", 0, 10)]
    data_sets = [Exposed("7", camera, np.array([times], float)) for camera, *times in spans]
    assert group_by_visit(data_sets) == [[0, 1, 3], [2]]
