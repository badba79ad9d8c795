from dataclasses import replace

import numpy as np
from scipy import stats

from xsifter.simulation import Source, redraw_times, simulate
from xsifter.simulation.recording import record_photons


def test_the_image_stays_and_each_photon_is_one_that_a_chip_would_record():
    before = simulate(
        exposure=5000, gaps=[(1000, 2000)], flares=[(3000, 100, 50)], dead_columns=9
    ).observation
    events = redraw_times(before, seed=1).events
    assert np.array_equal(np.sort(events.x), np.sort(before.events.x))
    assert np.all(np.diff(events.time) >= 0)
    landed, recorded = record_photons(before, events.time, events.x, events.y, events.energy)
    assert recorded.mean() > 0.99
    assert np.abs(landed.chip_x - events.chip_x[recorded]).max() <= 1
    start = before.header["TSTART"]
    elapsed = events.time - start - 1000 * (events.time > start + 1500)
    assert stats.kstest(elapsed / 4000, "uniform").pvalue > 0.01
    assert np.array_equal(redraw_times(before, seed=1).events.time, events.time)


def test_a_burst_in_a_chip_gap_takes_the_light_curve_of_a_steady_source_there():
    options = {"exposure": 6000, "background": 0, "streaks": False}
    steady = simulate(sources=[Source(counts=4000, offset=(-0.2, 2))], **options).observation
    at_once = replace(
        steady, events=replace(steady.events, time=np.full(len(steady.events), steady.events.time[0]))
    )
    events = redraw_times(at_once).events
    assert stats.ks_2samp(events.time % 1414.2, steady.events.time % 1414.2).pvalue > 0.01
    assert stats.kstest(events.time % 1414.2 / 1414.2, "uniform").pvalue < 1e-6
    assert abs(np.mean(events.ccd == 3) - np.mean(steady.events.ccd == 3)) < 0.04


def test_without_a_known_dither_times_are_even_and_chip_pixels_stay():
    before = simulate(exposure=2000, ccds=[1], flares=[(0, 100, 50)]).observation
    events = redraw_times(replace(before, dither=replace(before.dither, known=False))).events
    assert np.array_equal(np.sort(events.chip_x), np.sort(before.events.chip_x))
    assert stats.kstest((events.time - before.header["TSTART"]) / 2000, "uniform").pvalue > 0.01
