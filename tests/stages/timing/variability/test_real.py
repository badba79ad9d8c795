"""Periods that real files have, and have not."""

import numpy as np
import pytest

import xsifter

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::xsifter.XSifterWarning")]


@pytest.mark.parametrize("name", ["11843", "16218", "23739"])
def test_a_flare_of_sgr_a_gives_no_period_and_no_dip(shared, name):
    result = xsifter.detect(shared / f"data/real/sgra-flares/{name}.fits.gz", transients=False)
    row = result.sources[np.argmax(result.sources["NET_COUNTS"])]
    assert row["VAR_PROB"] > 0.99
    assert min(row["PERIOD_FALSE_ALARMS"], row["DIP_FALSE_ALARMS"]) > 0.1


def test_askap_j1832_gets_its_44_minutes_and_each_visit_its_own_rate(shared):
    result = xsifter.stack([shared / "data/real/odd/merged.fits.gz"], transients=False)
    sources, epochs = result.sources, result.epochs
    row = sources[np.hypot(sources["RA"] - 278.2019, sources["DEC"] + 9.1876).argmin()]
    assert row["PERIOD"] == pytest.approx(44.2 * 60, rel=0.03)
    assert row["PERIOD_FALSE_ALARMS"] < 1e-3
    assert row["PERIOD_STOP"] - row["PERIOD_START"] == pytest.approx(35_000, rel=0.02)

    misses = []
    for number, event_lists in enumerate(result._event_lists, 1):
        counts = epochs["NET_COUNTS"][epochs["COMPONENT"] == number]
        if len(counts) == len(event_lists):
            own = [(one.weight.sum() - one.background) / one.response * one.exposure for one in event_lists]
            misses += list((own - counts) / np.sqrt(np.abs(counts) + 2))
    assert np.std(misses) < 0.3
    assert np.abs(misses).max() < 1.5
