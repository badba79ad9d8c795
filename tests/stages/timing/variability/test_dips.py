import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from tests.stages.timing.variability.tools import event_list, flare, low, offsets, searched, sine, visit
from xsifter._stages.timing.light_curves import binned
from xsifter._stages.timing.variability.dips import _log_deficit, emptiest_windows, find_dip
from xsifter._stages.timing.variability.search import search_dips_and_periods

VISIT = visit()


@pytest.mark.parametrize(
    ("counts", "start", "stop", "depth"),
    [(600, 7000, 8000, 1), (30_000, 500, 530, 1), (3000, 6000, 12_000, 0.4), (600, 18_800, 20_000, 1)],
)
def test_a_dip_is_found_with_its_times_and_depth(counts, start, stop, depth):
    row = searched(event_list(VISIT, counts, low(start, stop, depth)))[0]
    assert row["DIP_FALSE_ALARMS"] < 1e-6
    assert [row["DIP_START"], row["DIP_STOP"]] == pytest.approx([start, stop], abs=0.15 * (stop - start))
    assert row["DIP_DEPTH"] == pytest.approx(depth, abs=0.08)


@pytest.mark.parametrize("others", [0, 0.3])
def test_the_depth_is_what_the_light_curve_shows(others):
    differences = []
    for seed in range(9):
        photons = event_list(VISIT, 8000, low(7000, 11_000, 0.35), others=others, seed=seed)
        row, curve = searched(photons)[0], binned([photons], 50)
        inside = (curve.start > row["DIP_START"]) & (curve.start < row["DIP_STOP"])
        differences.append(row["DIP_DEPTH"] - 1 + curve.rate[inside].mean() / curve.rate[~inside].mean())
    # A dip is compared with the source's faintest other state, which is not always all the other time.
    assert np.median(np.abs(differences)) < 0.02


def test_the_depth_is_that_of_the_source_without_its_background():
    row = searched(event_list(VISIT, 6000, low(7000, 9000, 0.6), others=0.4))[0]
    assert row["DIP_DEPTH"] > 0.9


def test_an_eclipse_is_found_beside_a_flare():
    row = searched(event_list(VISIT, 2000, lambda t: flare(12_000, 2000, 15)(t) * low(4000, 5000)(t)))[0]
    assert row["DIP_FALSE_ALARMS"] < 1e-6
    assert row["DIP_START"] == pytest.approx(4000, abs=100)


@pytest.mark.parametrize("counts", [60, 600, 20_000])
def test_the_quiet_time_beside_flares_and_the_end_of_a_decline_are_no_dips(counts):
    shapes = [flare(start, decay, 20) for start in (0, 2000, 9000, 17_000) for decay in (500, 8000)]
    shapes += [lambda t: flare(5000, 500, 30)(t) + flare(12_000, 500, 30)(t), lambda t: 22_000 - t]
    table = searched(*(event_list(VISIT, counts, shape, seed=n) for n, shape in enumerate(shapes)))
    assert table["DIP_FALSE_ALARMS"].min() > 0.05


@pytest.mark.parametrize("counts", [1000, 30_000])
@pytest.mark.parametrize("place", [0, 9, 15])
def test_a_dead_column_that_nobody_listed_makes_neither_dip_nor_period(counts, place):
    def dimmed(time):
        return 1 - np.exp(-(((offsets(time)[0] - place) / 2.5) ** 4))

    row = searched(event_list(VISIT, counts, dimmed))[0]
    assert min(row["DIP_FALSE_ALARMS"], row["PERIOD_FALSE_ALARMS"]) > 0.01
    row = searched(event_list(VISIT, counts, lambda time: dimmed(time) * low(5000, 7000)(time)))[0]
    assert row["DIP_FALSE_ALARMS"] < 1e-6
    assert row["DIP_START"] == pytest.approx(5000, abs=300)


@pytest.mark.parametrize("counts", [300, 30_000])
def test_an_edge_makes_neither_even_if_it_is_misplaced_or_the_dither_unknown(counts):
    def edge(place):
        return lambda time: np.clip((offsets(time)[1] - place) / 4, 0, 1)

    misplaced = event_list(VISIT, counts, exposure=edge(0), exposure_error=0.15)
    photons = event_list(VISIT, counts, edge(1))
    misplaced = replace(misplaced, time=photons.time, weight=photons.weight, energy=photons.energy)
    table = searched(misplaced, event_list(visit(known=False), counts, edge(0), exposure_error=1.2))
    assert min(*table["DIP_FALSE_ALARMS"], *table["PERIOD_FALSE_ALARMS"]) > 0.05


def test_a_neighbour_does_not_borrow_an_eclipse_or_a_period():
    def shape(time):
        return low(3000, 6000)(time) * sine(77, 0.8)(time)

    table = searched(
        event_list(VISIT, 50_000, shape), event_list(VISIT, 4000, lambda t: 1 + shape(t), others=0.5)
    )
    assert max(table["DIP_FALSE_ALARMS"][0], table["PERIOD_FALSE_ALARMS"][0]) < 1e-50
    assert np.isnan([table["DIP_START"][1], table["PERIOD"][1]]).all()


def test_each_visit_is_a_trial():
    eclipsed = event_list(VISIT, 400, low(7000, 8000))
    others = [event_list(visit(start=1e7 * n), 400, seed=n) for n in (1, 2)]
    alone, among = (
        search_dips_and_periods([own])["DIP_FALSE_ALARMS"][0] for own in ([eclipsed], [eclipsed, *others])
    )
    assert among == pytest.approx(3 * alone)


def test_steady_sources_dip_no_more_often_than_stated():
    short = visit(length=3000)
    chances = np.array(
        [find_dip([event_list(short, 60, seed=n)], math.log(0.1)).log_p_value for n in range(1000)]
    )
    assert 0.1 * 50 < np.sum(chances < math.log(0.05)) < 1.3 * 50


def test_the_compiled_parts_agree_with_their_plain_twins():
    assert _log_deficit(7, 200, 0.2) == pytest.approx(binom.logcdf(7, 200, 0.2), abs=1e-4)
    clock = np.r_[0, np.sort(np.random.default_rng(0).random(80)), 1]
    first, held, _, _ = emptiest_windows(clock[:-1], clock[1:])
    for start, k in zip(first, held, strict=True):
        lengths = clock[k + 1 :] - clock[: -k - 1]
        assert start == np.where(lengths <= 0.5, lengths, 0).argmax()
