"""The merge, on tables that differ as those of different cameras and versions may."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from xsifter import Settings
from xsifter._output.fits_tables import as_rows
from xsifter._output.result_folder import ROWS
from xsifter.batch import merge
from xsifter.batch.results import Job, Outcome

CLOCK = {"TIMESYS": "TT", "TIMEREF": "LOCAL", "MJDREF": 50814.0, "TIMEZERO": 0.0}


@pytest.mark.parametrize("chunk", [1, 1000])
def test_unlike_tables_stack_without_loss(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(merge, "CHUNK", chunk)
    tables = {
        "a": Table({"KIND": ["new"], "V": [[1.0, 2]], "CLEAN": [True]}, units={"V": "ct"}),
        "none": Table({"KIND": ["x"], "V": [[1.0, 2]], "CLEAN": [True]})[:0],
        "b": Table({"KIND": ["flare"] * 2, "V": [[3.0, 4, 5]] * 2, "CLEAN": [False, True], "T": [7.0, 8]}),
    }
    tables["b"]["N"] = [0, 3]
    tables["b"]["T"].description = "Only b has it"
    for name, table in tables.items():
        (tmp_path / name).mkdir()
        np.savez(tmp_path / name / ROWS, sources=as_rows(table))
        table.meta["EXTNAME"] = "SRCLIST"
        table.write(tmp_path / name / "sources.fits")
    outcomes = {Job(name, ()): Outcome(target=f"{name}é", clocks={"": CLOCK}) for name in tables}
    merge.write_merged(outcomes, Settings(transients=False), tmp_path, tmp_path, [])
    for merged in (
        Table.read(tmp_path / "sources.fits", mask_invalid=False),
        Table.read(tmp_path / "sources.parquet"),
    ):
        assert list(merged["OBJECT"]) == ["ae", "be", "be"]
        assert list(merged["KIND"]) == ["new", "flare", "flare"]
        assert list(merged["CLEAN"]) == [True, False, True]
        np.testing.assert_array_equal(merged["V"], [[1, 2, np.nan], [3, 4, 5], [3, 4, 5]])
        np.testing.assert_array_equal(merged["T"], [np.nan, 7, 8])
        np.testing.assert_array_equal(merged["N"], [np.nan, 0, 3])
        assert (merged["V"].unit, merged["T"].description) == ("ct", "Only b has it")
    assert list(pd.read_parquet(tmp_path / "sources.parquet")["OBSERVATION"]) == ["a", "b", "b"]


def test_noise_gives_as_many_candidates_as_the_batch_figure_promises():
    # In noise, one observation's FALSE_ALARMS are a Poisson process of unit rate.
    rng, observations, counts = np.random.default_rng(0), 500, []
    for _ in range(100):
        false_alarms = rng.uniform(0, 0.1, rng.poisson(0.1 * observations))
        table = Table({"FALSE_ALARMS": false_alarms, "SIGMA": np.zeros(len(false_alarms))})
        counts.append(np.sum(merge._rank(table, observations=observations)["BATCH_FALSE_ALARMS"] <= 5))
    assert np.mean(counts) == pytest.approx(5, abs=0.7)


def test_sigma_ranks_those_whose_false_alarms_underflow():
    ranked = merge._rank(Table({"FALSE_ALARMS": [0.01, 0, 0], "SIGMA": [7, 50, 60]}), observations=2)
    assert list(ranked["RANK", "SIGMA"].iterrows()) == [(1, 60), (2, 50), (3, 7)]


def test_changing_sources_are_those_that_beat_the_trials_of_the_batch():
    nan = np.nan
    columns = {
        "DIP_FALSE_ALARMS": [0.005, nan, 0.02, 1e-9, nan],
        "PERIOD_FALSE_ALARMS": [2, 1e-4, nan, 1, nan],
    }
    sources = Table({"COMPONENT": [1, 2, 3, 4, 5], "CLEAN": [True, True, True, False, True], **columns})
    changing = merge._changing(merge.StreamedTable.of(sources), observations=10)
    assert list(changing["COMPONENT", "CHANGE"].iterrows()) == [(2, "period"), (1, "dip")]
    np.testing.assert_allclose(changing["BATCH_FALSE_ALARMS"], [1e-3, 0.05])
    assert not len(merge._changing(merge.StreamedTable.of(sources[:0]), observations=10))
