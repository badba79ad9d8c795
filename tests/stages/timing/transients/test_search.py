from dataclasses import replace

import numpy as np
import pytest
from astropy.time import Time
from astropy.utils import iers

from tests.helpers import nearest, one_chip
from xsifter import Flag, Settings
from xsifter._common.clock import utc_strings
from xsifter._common.columns import TRANSIENT_COLUMNS
from xsifter._pipeline.running import search
from xsifter._stages.reading import read_observation
from xsifter._stages.timing.steady.regions import best_windows
from xsifter._stages.timing.steady.trials import window_durations
from xsifter.simulation import Source, redraw_times, simulate

BURSTS = [
    Source(counts=4, offset=(1, 1), duration=30, start=2000),
    Source(counts=14, offset=(6, 6), duration=1000, start=5000, spectrum="hard"),
    Source(counts=40, offset=(3, 2), duration=500, start=50_000, spectrum="soft"),
    Source(counts=12, offset=(2, 5), duration=100, start=70_500),
]


def clean(table):
    return table[table["CLEAN"]]


def transients_in(observation):
    """Search an observation that was changed after reading, which `xsifter.detect` cannot take."""
    return search(observation, Settings(transient_false_alarms=0.01)).transients


@pytest.fixture(scope="module")
def busy(result_of):
    """The bursts: two new, the flare of a steady source, and one during a background flare."""
    sources = [*BURSTS, Source(counts=300, offset=(3, 2))]
    field = one_chip(
        exposure=100_000, sources=sources, poisson=False, random_sources=40, afterglows=4, hot_pixels=2,
        flares=[(70_000, 2000, 10)], gaps=[(20_000, 30_000)], seed=1,
    )  # fmt: skip
    return field.truth, field, result_of(field.hdus, threads=1)


def test_each_burst_gives_one_clean_row_with_its_place_time_and_counts(busy):
    truth, _, found = busy
    table, truth = clean(found.transients), truth[: len(BURSTS)]
    rows, distance = nearest(table, truth)
    assert sorted(rows["TRANSIENT"]) == list(table["TRANSIENT"])
    assert np.all(distance * 0.492 < 1.3 * rows["POS_ERR_STAT"])
    length = truth["t_stop"] - truth["t_start"]
    for column in ("t_start", "t_stop"):
        assert np.all(abs(rows[column.upper()] - truth[column]) < 0.7 * length)
    assert np.all((rows["T_START"] <= rows["T_PEAK"]) & (rows["T_PEAK"] <= rows["T_STOP"]))
    assert np.allclose(rows["NET_COUNTS"], truth["photons"], rtol=0.25)
    assert rows["HARDNESS"][1] > 0 > rows["HARDNESS"][2]
    assert np.all(rows["AFTERGLOW_LOG_ODDS"] < 0)


def test_flares_are_told_from_new_sources(busy):
    truth, _, found = busy
    rows, _ = nearest(clean(found.transients), truth[: len(BURSTS)])
    assert list(rows["KIND"]) == ["new", "new", "flare", "new"]
    assert list(rows["SOURCE"]) == [0, 0, nearest(found.sources, truth[2])[0]["COMPONENT"][0], 0]
    length = rows["T_STOP"][2] - rows["T_START"][2]
    assert rows["EXPECTED_COUNTS"][2] == pytest.approx(0.9 * 300 * length / 100_000, rel=0.25)


def test_the_time_cut_from_the_image_is_searched_at_its_own_background(busy):
    truth, field, found = busy
    row = nearest(clean(found.transients), truth[3])[0][0]
    assert row["FLAGS"] & Flag.BACKGROUND_FLARE
    assert row["IMAGE_SOURCE"] == 0
    events, start = field.observation.events, field.observation.chips[0].good_times[0, 0]
    in_flare = (abs(events.time - start - 71_000) < 1000) & (events.energy > 0.5) & (events.energy < 7)
    density = in_flare.sum() / 2000 / 1024**2
    expected = density * np.pi * row["APERTURE"] ** 2 * (row["T_STOP"] - row["T_START"])
    assert row["EXPECTED_COUNTS"] == pytest.approx(expected, rel=0.4)


def test_artefacts_stay_as_rows_that_are_not_clean(busy):
    truth, _, found = busy
    afterglows = truth[(truth["kind"] == "afterglow") & (truth["photons"] >= 5)]
    rows, distance = nearest(found.transients, afterglows)
    assert len(afterglows)
    assert np.all(distance < 8)
    assert np.all(rows["FLAGS"] & Flag.AFTERGLOW)
    assert not rows["CLEAN"].any()
    assert np.all(rows["AFTERGLOW_LOG_ODDS"] > 5)


def test_photons_and_light_curves_agree_with_the_rows(busy):
    _, field, found = busy
    for row in found.transients:
        photons = found.transient_photons[found.transient_photons["TRANSIENT"] == row["TRANSIENT"]]
        blocks = found.transient_light_curves[found.transient_light_curves["TRANSIENT"] == row["TRANSIENT"]]
        assert photons["IN_WINDOW"].sum() == row["COUNTS"]
        assert np.array_equal(blocks["T_START"][1:], blocks["T_STOP"][:-1])
        assert [blocks["T_START"][0], blocks["T_STOP"][-1]] == list(
            field.observation.chips[0].good_times.ravel()[[0, -1]]
        )
        if row["CLEAN"]:
            top = blocks[np.argmax(blocks["RATE"])]
            assert top["T_START"] < row["T_STOP"] and top["T_STOP"] > row["T_START"]
            assert top["RATE"] > 10 * np.median(np.r_[blocks["RATE"][[0, -1]]])


def test_threads_change_nothing(busy, transients_of, monkeypatch):
    monkeypatch.setattr("xsifter._stages.timing.steady.regions.TASK_REGIONS", 5)
    _, field, found = busy
    again = transients_of(field.hdus, threads=3)
    assert again.as_array().tobytes() == found.transients.as_array().tobytes()


def test_the_durations_are_an_option(busy, transients_of):
    _, field, _ = busy
    table = transients_of(field.hdus, durations=(1000,))
    assert len(table)
    assert np.allclose(table["WINDOW"], 1000, atol=3.3)


@pytest.mark.slow
def test_steady_sources_at_edges_gaps_and_flares_give_an_empty_table(transients_of):
    on_edges = [
        Source(counts=5000, offset=offset) for offset in [(2, -0.25), (4, -0.35), (-0.3, 3), (8.1, 2)]
    ]
    field = one_chip(
        sources=[*on_edges, Source(counts=10_000, offset=(4, 4), radius=40)],
        dead_columns=20, gaps=[(5000, 9000)], flares=[(15_000, 3000, 20)],
    )  # fmt: skip
    table = transients_of(field.hdus, transient_false_alarms=0.01)
    assert len(table) == 0
    assert table.colnames == list(TRANSIENT_COLUMNS)

    # Without the dither's phase the search must be more cautious, and with a wrong one it is fooled.
    dither = field.observation.dither
    unknown, wrong = (
        transients_in(replace(field.observation, dither=other))
        for other in (replace(dither, known=False), replace(dither, u=-dither.u, v=-dither.v))
    )
    assert len(unknown) == 0 < len(wrong)


def test_a_bright_flare_gives_one_row_and_none_in_its_wings_or_streak(transients_of):
    star = [
        Source(counts=3000, offset=(2, 2)),
        Source(counts=20_000, offset=(2, 2), duration=3000, start=9000, shape="fred"),
    ]
    neighbours = [Source(counts=30, offset=offset) for offset in [(2.1, 2), (2, 2.15), (2, 4), (4, 2)]]
    table = clean(transients_of(one_chip(sources=star + neighbours).hdus, transient_false_alarms=0.01))
    assert list(table["KIND"]) == ["flare"]
    assert table["T_PEAK"][0] - table["T_START"][0] < 400


def test_repeated_and_simultaneous_bursts_are_separate_rows(transients_of):
    repeater = [Source(counts=9, offset=(2, 2), duration=100, start=start) for start in (3000, 9000, 20_000)]
    pair = [Source(counts=20, offset=(3, v), duration=100, start=3000) for v in (3, 3.12)]
    table = clean(transients_of(one_chip(sources=repeater + pair, poisson=False).hdus))
    assert list(table["KIND"]) == ["new"] * 5


def test_two_flares_of_a_star_do_not_join_across_the_quiet_time(transients_of):
    flares = [Source(counts=170, offset=(2, 2), duration=3000, start=start) for start in (5000, 14_000)]
    field = one_chip(sources=[Source(counts=150, offset=(2, 2)), *flares], poisson=False, exposure=20_000)
    table = clean(transients_of(field.hdus, durations=(1000, 3000), transient_false_alarms=0.01))
    assert np.allclose(table["T90"], [2700, 2700], rtol=0.2)


def test_a_band_that_empties_channels_is_searched(transients_of):
    field = one_chip(
        sources=[Source(counts=15, offset=(3, 3), duration=100, spectrum="hard")], afterglows=3, poisson=False
    )
    assert len(clean(transients_of(field.hdus, energy_band=(2.5, 7)))) == 1


def test_a_camera_without_dither_needs_nothing_special(transients_of):
    burst = Source(counts=15, offset=(3, 3), duration=100)
    field = simulate(
        camera="MOS", exposure=10_000, sources=[burst], random_sources=20, hot_pixels=2, poisson=False
    )
    table = clean(transients_of(field.hdus))
    assert len(table) == 1
    assert nearest(table, field.truth[0])[1] * 0.05 < 1.3 * table["POS_ERR_STAT"]


@pytest.mark.parametrize("options", [{"exposure": 5}, {"exposure": 100, "background": 0}], ids=str)
def test_next_to_no_data_gives_empty_tables(result_of, options):
    found = result_of(one_chip(**options).hdus)
    assert len(found.transients) == len(found.transient_photons) == len(found.transient_light_curves) == 0


@pytest.mark.slow
def test_false_alarms_come_about_as_often_as_promised(transients_of):
    fields = (
        one_chip(exposure=20_000, random_sources=50, dead_columns=5, seed=seed) for seed in range(700, 715)
    )
    found = sum(len(clean(transients_of(field.hdus, transient_false_alarms=5))) for field in fields)
    assert 0.6 * 75 < found < 1.35 * 75


@pytest.mark.slow
def test_on_axis_bursts_of_five_photons_survive_the_afterglow_test(transients_of):
    steps = np.arange(7) * 0.2 + 0.1
    sources = [Source(counts=5, offset=(u, v), duration=30) for u in steps for v in steps]
    field = one_chip(sources=sources, poisson=False)
    _, distance = nearest(clean(transients_of(field.hdus)), field.truth[field.truth["photons"] == 5])
    assert np.mean(distance < 3) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("obsid", "x", "y", "kind"),
    [(30892, 4154.7, 2973.8, "new"), (29128, 4030.1, 3902.9, "flare"), (28964, 4480.3, 3455.8, "new")],
)
def test_the_real_transients_are_found_and_vanish_when_times_are_redrawn(
    shared, transients_of, obsid, x, y, kind
):
    folder = shared / "data" / "real" / str(obsid)
    (row,), distance = nearest(clean(transients_of(folder)), {"x": x, "y": y})
    assert distance < 6
    assert row["SIGMA"] > 8
    assert row["KIND"] == kind
    assert len(clean(transients_in(redraw_times(read_observation(folder), 1)))) == 0


def test_the_windows_run_in_whole_frames_from_half_a_minute_to_half_the_exposure():
    durations = window_durations(None, 100_000, 3.24)
    assert 30 <= durations[0] < 33.3
    assert 49_996 < durations[-1] <= 50_000
    assert np.all(durations[1:] / durations[:-1] < 1.55)
    assert np.allclose(durations / 3.24, np.rint(durations / 3.24))
    assert window_durations((0.01, 1e9), 1000, 2.0).tolist() == [2, 500]


def test_the_best_windows_agree_with_trying_every_start():
    rng = np.random.default_rng(0)
    opens, classes, kernels = np.sort(rng.random(80)), rng.integers(4, size=80), rng.integers(1, 9, (3, 4))
    lengths = np.array([0.01, 0.1, 0.5])
    _, (best,) = best_windows(np.array([0, 80]), opens, opens + 1e-3, classes, kernels[None], lengths)
    for kernel, length, score in zip(kernels, lengths, best, strict=True):
        assert score == max(
            kernel[classes[(opens >= start) & (opens + 1e-3 <= start + length)]].sum() for start in opens
        )


@pytest.mark.parametrize(
    "header", [{"MJDREF": 50814.0, "TIMESYS": "TT"}, {"MJDREFI": 50814, "MJDREFF": 0.0}, {}], ids=str
)
def test_utc_agrees_with_astropy_across_a_leap_second(header):
    time = np.array([1e8, 599616068.684, 8.2e8 + 0.25])
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        expected = Time(time, format="cxcsec").utc.isot
    assert expected[1] == "2016-12-31T23:59:60.500"
    assert list(utc_strings(time, header)) == list(expected)
