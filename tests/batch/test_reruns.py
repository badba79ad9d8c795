"""A rerun keeps what still holds, searches what does not, and loses nothing."""

import gzip
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import xsifter
from tests.archive_server import serving
from tests.mos_visits import write_pair
from xsifter import InputError

pytestmark = pytest.mark.slow


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def reused(status):
    assert set(status["STATUS"]) == {"done"}
    return list(status["REUSED"])


@pytest.fixture
def data(small, tmp_path):
    return [small(tmp_path / f"data/{seed}_evt2.fits", seed) for seed in (1, 2)]


def test_other_settings_stop_it_and_are_named(run, data, tmp_path):
    run(data[0], maps=True)
    before = files_of(tmp_path / "out")
    for options, named in (
        ({}, "maps was True and is now False"),
        ({"maps": True, "nh": 1e21}, r"nh was 3e\+20 and is now 1e\+21"),
        ({"maps": True, "stack": True}, "stack was False"),
    ):
        with pytest.raises(InputError, match=f"{named}.*--overwrite"):
            run(*data, **options)
    assert files_of(tmp_path / "out") == before
    assert reused(run(data[0], transients=False, overwrite=True)) == [False]
    assert not list((tmp_path / "out").rglob("transients.*")) + list(
        (tmp_path / "out").rglob("sensitivity.*")
    )


def test_formats_threads_and_the_report_do_not_count(run, data, tmp_path):
    run(data[0], report=True)
    assert reused(run(*data, threads=2, formats=["csv"])) == [True, False]
    assert reused(run(*data, report=True)) == [True, True]
    assert len(list((tmp_path / "out").rglob("sources.csv"))) == 3
    (report,) = (tmp_path / "out").rglob("report.html")
    index = (tmp_path / "out/index.html").read_text("utf-8")
    assert index.count("/report.html") == index.count(f"{report.parent.name}/report.html") > 0


def test_the_users_own_table_is_never_replaced(run, data, tmp_path):
    run(data[0])
    (notes := tmp_path / "out/transients.csv").write_text("vetted")
    for overwrite in (False, True):
        with pytest.raises(InputError, match=r"already holds transients\.csv"):
            run(data[0], formats=["csv"], overwrite=overwrite)
    notes.unlink()
    run(data[0], formats=["csv"])
    notes.write_text("vetted")
    run(data[0])
    assert (tmp_path / "out/changed-1-transients.csv").read_text() == "vetted"


def test_content_counts_and_not_names_or_dates(run, data, small, tmp_path):
    run(tmp_path / "data")
    os.utime(data[0], (0, 0))
    data[1].with_suffix(".fits.gz").write_bytes(gzip.compress(data[1].read_bytes()))
    data[1].unlink()
    moved = (tmp_path / "data").rename(tmp_path / "elsewhere")
    assert reused(run(moved)) == [True, True]
    small(moved / data[0].name, 3)  # Another observation altogether, and then moved again.
    moved = moved.rename(tmp_path / "further")
    assert list(run(moved)["OBS_ID", "REUSED"].iterrows()) == [("3", False), ("2", True)]
    date = (file := moved / data[0].name).stat().st_mtime_ns
    os.utime(small(file, 1, OBJECT="corrected"), ns=(date, date))
    assert list(run(moved)["OBJECT", "REUSED"][0]) == ["corrected", False]
    assert len(list((tmp_path / "out/observations").iterdir())) == 2


def test_unchanged_inputs_are_not_opened_again(run, data, monkeypatch):
    run(*data)
    monkeypatch.setattr("xsifter.batch.cluster.Cluster.outcomes", None)
    monkeypatch.setattr("xsifter._stages.reading.fitsfile.FitsFile.stream", None)
    assert reused(run(*data)) == [True, True]


def test_an_edited_region_or_list_is_searched_again(run, data, tmp_path):
    region, stars = tmp_path / "field.reg", tmp_path / "stars.csv"
    name, counts = f"{data[0]}[sky=region({region})]", []
    stars.write_text("ra,dec\n150,2\n")
    for radius in (500, 900):
        region.write_text(f"circle(4096,4096,{radius})\n")
        (row,) = run(name, match=stars)
        counts.append(row["EVENTS"])
    assert counts[0] < counts[1] and len(list((tmp_path / "out/observations").iterdir())) == 1
    assert reused(run(name, match=stars.rename(tmp_path / "renamed.csv"))) == [True]
    (tmp_path / "renamed.csv").write_text("ra,dec\n150.01,2\n")
    assert reused(run(name, match=tmp_path / "renamed.csv")) == [False]
    stars.write_text("ra,dec\n150.02,2\n")
    with pytest.raises(InputError, match=r"match was renamed\.csv and is now stars\.csv"):
        run(name, match=stars)


def test_companion_files_that_arrive_later_are_used(run, shared, tmp_path):
    (data := tmp_path / "data").mkdir()
    for kinds in (["evt2"], ["asol1", "bpix1", "msk1"]):
        for file in (file for kind in kinds for file in shared.glob(f"data/real/28964/*/*{kind}*")):
            shutil.copyfile(file, data / file.name)
        (row,) = run(data, transients=False)
        assert not row["REUSED"]
    stored = xsifter.read_result(tmp_path / "out/observations" / row["OBSERVATION"])
    assert stored.fingerprint == xsifter.detect(data, transients=False).fingerprint
    assert all(stored.fingerprint["observations"][0][kind] for kind in ("aspect", "bad_pixels", "mask"))


def test_an_obsid_that_was_fetched_anew_is_searched_anew(run, small, tmp_path):
    for revision in (1, 2):
        shutil.rmtree(tmp_path / "cache", ignore_errors=True)
        small(tmp_path / f"cache/7/primary/acisf7N00{revision}_evt2.fits", revision, OBJECT=str(revision))
        status = run(7, cache=tmp_path / "cache", archive_url="http://127.0.0.1:9/")
        assert list(status["OBSERVATION", "OBJECT"].iterrows()) == [("7", str(revision))]


@pytest.mark.parametrize("name", ["rows.npz", "transients.fits", "xsifter.json"])
def test_a_damaged_result_is_made_whole(run, data, tmp_path, name):
    run(data[0])
    (file,) = (tmp_path / "out/observations").glob(f"*/{name}")
    names = {path.name for path in file.parent.iterdir()}
    for damage in (lambda: file.write_bytes(b""), file.unlink):
        damage()
        (tmp_path / "out/xsifter.json").write_bytes(b"")
        assert reused(run(data[0])) == [False]
        assert {path.name for path in file.parent.iterdir()} == names and file.stat().st_size


def test_the_old_result_stays_until_the_new_one_is_whole(run, data, tmp_path):
    run(data[0])
    (manifest,) = (tmp_path / "out").glob("observations/*/xsifter.json")
    manifest.write_text(manifest.read_text().replace(xsifter.__version__, "0.1.0"))
    before, sound = files_of(manifest.parent), data[0].read_bytes()
    data[0].write_bytes(sound[:-6000])
    assert list(run(data[0])["STATUS"]) == ["failed"] and files_of(manifest.parent) == before
    data[0].write_bytes(sound)
    assert list(run(data[0])["REUSED", "VERSION"][0]) == [False, xsifter.__version__]


@pytest.mark.parametrize("stack", [False, True])
def test_a_result_whose_input_is_gone_stays_in_the_merge(run, data, tmp_path, stack):
    rows = len(run(*data, stack=stack))
    data[1].unlink()
    for inputs in (data, data[:1], [tmp_path / "data"], [(tmp_path / "data"), data[1]]):
        assert reused(run(*inputs, stack=stack)) == [True] * rows
        assert sorted(Table.read(tmp_path / "out/transients.parquet")["OBS_ID"]) == ["1", "2"]
    status = run(*data, stack=stack, sigma=6, overwrite=True)
    assert "is gone, and its result had other settings" in status["REASON"][-1]
    assert len(list((tmp_path / "out").glob("observations/*/sources.fits"))) == rows


def test_a_result_whose_input_is_gone_is_merged_only_under_the_arf_that_made_it(run, data, tmp_path):
    def write_arf(area):
        edges = np.linspace(0.1, 12, 120)
        columns = {"ENERG_LO": edges[:-1], "ENERG_HI": edges[1:], "SPECRESP": np.full(119, area)}
        fits.BinTableHDU(Table(columns), name="SPECRESP").writeto(arf, overwrite=True)

    arf = tmp_path / "own.arf"
    write_arf(300.0)
    folder = tmp_path / "out/observations" / run(*data, arf=arf)["OBSERVATION"][1]
    before = files_of(folder)
    data[1].unlink()
    write_arf(150.0)
    status = run(*data, arf=arf)
    assert list(status["STATUS"]) == ["done", "failed"] and "own.arf was edited" in status["REASON"][1]
    assert set(Table.read(tmp_path / "out/sources.parquet")["OBS_ID"]) == {"1"} and files_of(folder) == before
    write_arf(300.0)
    assert reused(run(*data, arf=arf)) == [False, True]


@pytest.mark.parametrize("has_digests", [True, False])
def test_separate_results_of_two_cameras_give_way_to_one_of_their_visit(run, tmp_path, has_digests):
    files = write_pair(tmp_path / "xmm")
    for file in files:
        run(file, transients=False)
    manifests = list(tmp_path.glob("out/observations/*/xsifter.json"))
    assert len(manifests) == 2
    for path in () if has_digests else manifests:  # As an earlier format is read: with its input alone.
        manifest = json.loads(path.read_text())
        (exposure,) = manifest["batch"]["exposures"]
        manifest["batch"]["exposures"] = [{key: exposure[key] for key in ("input", "name")}]
        path.write_text(json.dumps(manifest))
    for number, gone in enumerate([[], [], files[1:], files[:1], [], []]):
        for file in gone:
            file.unlink()
        assert reused(run(tmp_path / "xmm", transients=False)) == [number > 0]
        counts = Table.read(tmp_path / "out/sources.parquet")["NET_COUNTS"]
        assert list(counts[counts > 100]) == pytest.approx([600] * 3, rel=0.1)


def test_a_stack_with_a_deleted_visit_is_not_replaced_when_another_is_edited(run, data, small, tmp_path):
    (name,) = run(*data, stack=True)["OBSERVATION"]
    before = files_of(tmp_path / "out/observations" / name)
    data[1].unlink()
    for rows in (slice(1, None), slice(2, None)):
        small(data[0], 1, rows=rows)
        for is_reused in (False, True):
            status = run(tmp_path / "data", stack=True)
            assert reused(status) == [is_reused] and list(status["VISITS"]) == [1]
            assert files_of(tmp_path / "out/observations" / name) == before


def test_an_input_that_is_no_longer_given_leaves_the_merge(run, data):
    run(*data)
    assert list(run(data[0])["OBS_ID"]) == ["1"]
    data[1].unlink()
    assert list(run(data[0])["OBS_ID"]) == ["1"]
    assert reused(run(*data)) == [True, True]


def test_a_corrected_result_is_merged_with_its_corrections(run, data, tmp_path):
    (row,) = run(data[0])
    result = xsifter.read_result(folder := tmp_path / "out/observations" / row["OBSERVATION"])
    result.transients["CLEAN"] = False
    result.write(folder, overwrite=True)
    assert list(run(data[0])["REUSED", "TRANSIENTS"][0]) == [True, 0]
    assert not Table.read(tmp_path / "out/transients.fits")["CLEAN"].any()
    assert json.loads((folder / "xsifter.json").read_text())["edited"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")  # noqa: PTH110
def test_a_full_disk_for_the_log_stops_nothing(data, threads, tmp_path):
    inputs = [tmp_path / "missing_evt2.fits", data[0], "--scheduler", threads.scheduler_address]
    with open("/dev/full", "w") as full:  # noqa: PTH123
        command = [sys.executable, "-m", "xsifter", "batch", *inputs, "-o", tmp_path / "out", "--no-report"]
        assert subprocess.run(command, stderr=full, stdout=full, check=False).returncode == 0
    assert list(Table.read(tmp_path / "out/status.parquet")["STATUS"]) == ["failed", "done"]


def test_a_result_that_is_left_out_is_named(run, data, caplog):
    name = run(*data)["OBSERVATION"][1]
    run(data[0])
    assert f"1 earlier result whose input was not given, such as observations/{name}" in caplog.text


def test_a_result_without_its_input_needs_only_its_tables_and_counts_once(run, data, tmp_path):
    (row,) = run(data[0], report=True)
    folder = tmp_path / "out/observations" / row["OBSERVATION"]
    shutil.copytree(folder, f"{folder}-backup")
    assert list(run(data[0])["OBSERVATION"]) == [folder.name]
    (tmp_path / "out/.xsifter-batch/xsifter.json").unlink()
    for path in data[0], folder / "report.html", folder / "photons.fits.gz":
        path.unlink()
    assert list(run(data[0])["OBSERVATION", "STATUS"].iterrows()) == [(folder.name, "done")]
    assert "report.html" not in (tmp_path / "out/index.html").read_text("utf-8")
    (folder / "transients.fits").unlink()
    assert "is gone, and its result is damaged" in run(data[0])["REASON"][0]


def test_the_users_own_folder_of_observations_is_searched_and_left_alone(run, small, tmp_path):
    own = small(tmp_path / "out/observations/7/primary/acisf7N001_evt2.fits", 7).parents[1]
    (own / "sources.reg").write_text("drawn by hand")
    before = files_of(own)
    with serving() as server:
        for inputs in own.parent, 7:
            status = run(inputs, overwrite=True, cache=own.parent, archive_url=server.url)
            assert list(status["OBS_ID", "STATUS"].iterrows()) == [("7", "done")] and files_of(own) == before
            shutil.rmtree(own.parent / status["OBSERVATION"][0])


def test_a_result_keeps_the_columns_that_its_batch_merges(run, data, tmp_path):
    (row,) = run(data[0])
    result = xsifter.read_result(folder := tmp_path / "out/observations" / row["OBSERVATION"])
    result.sources.remove_column("CLEAN")
    with pytest.raises(InputError, match="merged tables need CLEAN of sources"):
        result.write(folder, overwrite=True)
    assert "CLEAN" not in xsifter.read_result(result.write(tmp_path / "copy")).sources.colnames
    assert reused(run(data[0])) == [True]
