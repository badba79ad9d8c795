"""The whole detector on the reference observations, judged by their own scoring script."""

import json
import runpy
import subprocess
import sys

import numpy as np
import pytest

import xsifter
from xsifter import Flag

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::xsifter.XSifterWarning")]


@pytest.fixture
def score(shared, tmp_path):
    def run(observation, reference, search=xsifter.detect):
        search(shared / "data" / observation, report=False).write(tmp_path / "out")
        command = [sys.executable, shared / "score.py", tmp_path / "out", shared / "data" / reference]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)

    return run


@pytest.mark.parametrize("name", ["field-i", "field-s"])
def test_simulated_fields(score, name):
    found = score(f"simulated/{name}", f"simulated/{name}/truth.csv")
    assert found["steady_found"] >= 0.95 * found["steady_ideal"]
    assert found["false_sources"] <= 3
    assert 0.90 <= found["inside_pos_err"] <= 0.99
    assert found["rate_over_truth"] == pytest.approx(1, abs=0.05)
    assert found["bursts_found"] >= 0.95 * found["bursts_ideal"]
    assert found["false_transients"] <= 1


def test_the_stack(score):
    found = score("simulated/stack", "simulated/stack/truth.csv", xsifter.stack)
    # The ideal filter counts from 4.5σ, and one false source in this field takes 4.76σ.
    assert found["steady_found"] >= 0.9 * found["steady_ideal"]
    assert found["episodes_found"] >= found["episodes_clear"] - 1
    assert found["bursts_found"] == found["bursts"]
    assert found["false_sources"] <= 3 and found["steady_called_variable"] <= 1
    assert 0.90 <= found["inside_pos_err"] <= 0.99
    assert found["flux_over_truth"] == pytest.approx(1, abs=0.07)


def test_real_particles_give_the_false_alarms_promised(shared):
    particles, budget = runpy.run_path(str(shared / "cases.py"))["particles_only"], 10
    copies = [particles(obsid, seed) for obsid in (28964, 30892) for seed in range(4)]
    found = [xsifter.detect(hdus, false_alarms=budget, transients=False).sources["CLEAN"] for hdus in copies]
    assert np.mean([clean.sum() for clean in found]) == pytest.approx(budget, rel=0.35)


def test_the_empty_field(shared):
    assert len(xsifter.detect(shared / "data/simulated/empty-i", transients=False).sources) <= 3


def test_orion(score):
    found = score("real/29128", "real/wavdetect/29128.fits")
    assert found["sources"] >= 470
    assert found["wavdetect_secure_found"] >= 330


@pytest.mark.parametrize("obsid", [30892, 28964])
def test_sparse_real_fields(score, obsid):
    found = score(f"real/{obsid}", f"real/wavdetect/{obsid}.fits")
    assert found["wavdetect_secure_found"] >= found["wavdetect_secure"] - 1


def test_the_piled_up_star_of_the_trapezium_is_one_row(shared):
    sources = xsifter.detect(shared / "data/real/29128", transients=False).sources
    star = sources[np.hypot(sources["X"] - 4139.3, sources["Y"] - 4129.8) < 6]
    assert len(star) == 1
    assert star["FLAGS"][0] & Flag.PILED_UP


def test_centaurus_a_has_one_nucleus_and_no_chain_along_its_streak(shared):
    sources = xsifter.detect(shared / "data/real/odd/cena.fits.gz", transients=False).sources
    clean = sources[sources["CLEAN"]]
    nucleus = clean[clean["NET_COUNTS"].argmax()]
    assert nucleus["FLAGS"] & Flag.PILED_UP
    assert 3 < nucleus["NET_RATE"] / (1 - nucleus["PILE_UP"]) < 5.5  # Its streak has about 4 counts/s.
    assert np.sum(np.hypot(clean["X"] - nucleus["X"], clean["Y"] - nucleus["Y"]) < 10) == 1
    assert (
        np.sum((clean["CCD_ID"] == nucleus["CCD_ID"]) & (np.abs(clean["CHIPX"] - nucleus["CHIPX"]) < 5)) <= 3
    )
