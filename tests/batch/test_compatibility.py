"""``format-1`` and ``format-2`` are batches of the simulated ObsIDs 1 and 2, from releases 0.1.0 and 0.2.0.

Never write them anew.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import xsifter
from tests.archive_server import serving
from tests.output.tools import verify_fits
from xsifter import InputError, _migrations

pytestmark = pytest.mark.slow


@pytest.fixture(params=[1, 2])
def sample(request, tmp_path):
    shutil.copytree(folder := Path(__file__).parent / f"format-{request.param}", tmp_path / "out")
    return folder


@pytest.fixture
def resume(run, tmp_path):
    """Run the sample's batch again, with an archive that no longer has its ObsIDs."""
    with serving() as server:
        server.publish(9, {"primary/acisf9N001_evt2.fits": b""})
        yield lambda *inputs, **more: run(
            1, 2, *inputs, cache=tmp_path / "cache", archive_url=server.url, **more
        )


def assert_kept(sample, folder):
    for stem in ("sources", "transients"):
        old, new = (Table.read(home / f"{stem}.fits", mask_invalid=False) for home in (sample, folder))
        but = _migrations.redefined_columns(stem, 2) & set(new.colnames)
        new = new[np.isin(new["OBSERVATION"], [b"1", b"2"])]
        # The stored POS_ERR left out the pointing's error, which is 1.22″ at 95% for ACIS.
        old.rename_column("POS_ERR", "POS_ERR_STAT")
        old["POS_ERR"] = new["POS_ERR"]
        np.testing.assert_allclose(new["POS_ERR"], np.hypot(old["POS_ERR_STAT"], 1.224), rtol=1e-3)
        for name in set(old.colnames) - {"RANK", "BATCH_FALSE_ALARMS", *but}:
            np.testing.assert_array_equal(new[name], old[name], err_msg=name)
        assert set(new["TIMEREF"]) == {"LOCAL"}
        for name in {*new.colnames} - {*old.colnames, "TIMEREF", "TIMESYS", "MJDREF", "TIMEZERO"} | but:
            assert (new[name] == "").all() if new[name].dtype.kind == "S" else np.isnan(new[name]).all(), name


def test_its_results_stay_merged_beside_new_ones_if_their_inputs_are_gone(sample, resume, small, tmp_path):
    release = json.loads((sample / "xsifter.json").read_text())["xsifter_version"]
    status = resume(small(tmp_path / "new.fits", 3))
    assert list(status["REUSED", "VERSION"].iterrows()) == [(True, release)] * 2 + [
        (False, xsifter.__version__)
    ]
    assert_kept(sample, tmp_path / "out")
    verify_fits(tmp_path / "out")
    own = xsifter.read_result(tmp_path / "out/observations" / status["OBSERVATION"][2]).sources
    merged = Table.read(tmp_path / "out/sources.parquet")
    assert set(own.colnames) <= set(merged.colnames)
    assert len(merged) == len(own) + len(Table.read(sample / "sources.fits"))


def test_a_column_whose_meaning_changed_is_empty_in_the_merge(sample, resume, small, tmp_path, monkeypatch):
    changed = dict.fromkeys(("sources", "transients"), ("POS_ERR", "COUNTS"))
    monkeypatch.setattr(_migrations, "REDEFINED", {3: changed | {"sources": ("POS_ERR",)}})
    resume(small(tmp_path / "new.fits", 3))
    merged = Table.read(tmp_path / "out/transients.fits", mask_invalid=False)
    for name in ("POS_ERR", "COUNTS"):
        assert list(np.isfinite(merged[name])) == list(merged["OBS_ID"] == "3")
    assert np.isfinite(xsifter.read_result(tmp_path / "out/observations/1").sources["POS_ERR"]).all()


def test_its_results_are_searched_again_if_their_inputs_are_at_hand(sample, resume, small, tmp_path):
    small(tmp_path / "cache/1/primary/acisf00001N001_evt2.fits", 1)
    status = resume()
    assert list(status["OBSERVATION", "REUSED"].iterrows()) == [("1", False), ("2", True)]
    assert sorted(path.name for path in (tmp_path / "out/observations").iterdir()) == ["1", "2"]


def test_its_settings_still_count(sample, resume):
    with pytest.raises(InputError, match="maps was False and is now True"):
        resume(maps=True)


def test_results_of_files_are_replaced_in_their_folders(sample, run, small, tmp_path):
    status = Table.read(tmp_path / "out/status.parquet")
    files = [small(tmp_path / f"f{n}/acisf0000{n}N001_evt2.fits", n) for n in (1, 2)]
    status["INPUT"] = [str(files[0]), str(files[1].parent)]
    status.write(tmp_path / "out/status.parquet", overwrite=True)
    assert list(run(*files)["OBSERVATION", "REUSED"].iterrows()) == [("1", False), ("2", False)]


@pytest.mark.parametrize("fate", ["kept", "missing", "emptied"])
def test_results_are_known_by_their_obsids_if_their_inputs_lie_elsewhere(sample, run, small, tmp_path, fate):
    """Only the status table names the inputs, and a run that was killed before its merge left none."""
    for n in "12":
        (tmp_path / "out/observations" / n).rename(tmp_path / f"out/observations/field{n}")
    status = Table.read(path := tmp_path / "out/status.parquet")
    status["OBSERVATION"], status["INPUT"] = ["field1", "field2"], [str(tmp_path / n) for n in "ab"]
    path.unlink()
    if fate == "kept":
        status.write(path)
    elif fate == "emptied":
        path.touch()
    rows = run(*(small(tmp_path / f"moved/{n}.fits", n) for n in (2, 1)))
    assert list(rows["OBSERVATION", "REUSED"].iterrows()) == [("field2", False), ("field1", False)]
