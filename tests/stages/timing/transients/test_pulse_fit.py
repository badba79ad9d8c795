import math

import numpy as np
import pytest

from tests.flux_fields import true_bands
from tests.helpers import nearest, one_chip
from xsifter._stages.timing.transients.pulse_fit import PhotonBins, Pulses, sample_pulses
from xsifter.simulation import Source

KEPT = 1 - math.exp(-3)
T90 = {"box": 0.9, "fred": math.log((1 - 0.05 * KEPT) / (1 - 0.95 * KEPT)) / 3}  # of a simulated duration


def test_a_pulse_is_the_integral_of_its_three_parts():
    pulse = Pulses(*np.array([10.0, 4, 3, 5, 1])[:, None, None])
    time = np.linspace(0, 100, 20_001)
    rate = np.where(time < 17, np.clip((time - 10) / 4, 0, 1), np.exp((17 - time) / 5))
    assert np.allclose(pulse.passed(time)[0], np.cumsum(rate) / rate.sum(), atol=1e-3)
    assert np.allclose(pulse.time_of(pulse.passed(time[2001:9000])), time[2001:9000])


def test_the_chain_finds_a_known_pulse_on_a_background():
    rng, truth = np.random.default_rng(0), Pulses(*np.array([30.0, 6, 0, 8, 400])[:, None, None])
    time = np.sort(np.r_[truth.time_of(rng.random(400))[0], rng.uniform(0, 100, 200)])
    cells = PhotonBins(time - 0.01, time + 0.01, np.full(600, 100 / 200), np.ones(600))
    pulses = sample_pulses(cells, 1.0, (0.0, 100.0), (32.0, 14.0, 300.0))
    for name in ("onset", "rise", "decay", "counts"):
        draws, true = getattr(pulses, name), getattr(truth, name).item()
        assert abs(draws.mean() - true) < 3 * draws.std() < true


def test_a_long_tail_counts(transients_of):
    hard = Source(counts=200, offset=(2, 2), duration=500, start=3000, spectrum="hard")
    soft = Source(counts=200, offset=(2, 2), duration=6000, start=3500, spectrum="soft", shape="fred")
    field = one_chip(exposure=20_000, sources=[hard, soft, Source(counts=100, offset=(2, 2))], poisson=False)
    (row,) = transients_of(field.hdus, transient_false_alarms=0.01)
    # 5% of the counts have come after 50 s, and 95% with nine tenths of the soft ones.
    assert row["T90"] == pytest.approx(450 - 2000 * math.log(1 - 0.9 * KEPT), abs=3 * row["T90_ERR"])
    assert row["T90_ERR"] < 0.2 * row["T90"]
    assert row["T90_START"] - field.truth["t_start"][0] == pytest.approx(50, abs=40)
    assert row["TOTAL_COUNTS"] == pytest.approx(400, rel=0.1)


def test_a_change_of_colour_shows(transients_of):
    hard = Source(counts=200, offset=(2, 2), duration=500, start=3000, nh=3e22)
    soft = Source(counts=200, offset=(2, 2), duration=3000, start=3500, nh=3e21, shape="fred")
    (row,) = transients_of(
        one_chip(sources=[hard, soft], date=2010, poisson=False).hdus, transient_false_alarms=0.01
    )
    for name, nh in (("HARDNESS_EARLY", 3e22), ("HARDNESS_LATE", 3e21)):
        assert row[name] == pytest.approx(true_bands(1, 1.7, nh)[1]["HARDNESS"], abs=3 * row[f"{name}_ERR"])
    assert row["HARDNESS_EARLY_LO"] > row["HARDNESS"] > row["HARDNESS_LATE_HI"]


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "duration"), [("box", 100), ("fred", 3000)])
def test_t90_and_fluence_of_thirty_photons_are_unbiased_and_their_errors_cover(
    transients_of, shape, duration
):
    fluence, steps = 7e-10, np.linspace(1, 7, 7)
    bursts = [
        Source(
            flux=fluence / duration,
            offset=(u, v),
            shape=shape,
            duration=duration,
            start=2000 + 370 * (7 * u + v),
        )
        for u in steps
        for v in steps
    ]
    field = one_chip(sources=bursts)
    table = transients_of(field.hdus)
    rows, _ = nearest(table[table["CLEAN"]], field.truth)
    assert np.mean(field.truth["photons"]) == pytest.approx(30, rel=0.2)
    for name, truth in (("T90", T90[shape] * duration), ("FLUENCE", fluence)):
        assert np.mean(rows[name]) == pytest.approx(truth, rel=0.15, abs=0)
        assert 0.5 < np.mean(abs(rows[name] - truth) < rows[f"{name}_ERR"]) < 0.9
