"""However a file counts its times, they are read as the same moments."""

import numpy as np
import pytest
from astropy.io import fits

from xsifter._common.clock import utc_strings
from xsifter._stages.reading import read_observation, read_visits
from xsifter.simulation import Source, simulate

EPOCH = 50814.0


@pytest.fixture(scope="module")
def original():
    sources = [Source(counts=400, offset=(1, 1))]
    return simulate(exposure=2000, ccds=[3], sources=sources, gaps=[(700, 900)], date=2016.3, seed=31)


def counted_from(original, zero, cards, *, block_cards=None):
    """Return the file with `zero` seconds taken off all its times, and with these cards."""
    hdus = fits.HDUList([hdu.copy() for hdu in original.hdus])
    hdus[1].data["time"] -= zero
    for hdu in hdus[2:]:
        hdu.data["START"] -= zero
        hdu.data["STOP"] -= zero
        hdu.header.update(cards if block_cards is None else block_cards)
    for header in (hdus[0].header, hdus[1].header):
        header.update({key: header[key] - zero for key in ("TSTART", "TSTOP") if key in header})
        header.update(cards)
    return hdus


def assert_same_moments(found, expected):
    shift = (found.header["MJDREF"] - EPOCH) * 86400
    assert not found.header.get("TIMEZERO") and found.header["TIMESYS"] == "TT"
    assert found.events.time + shift == pytest.approx(expected.events.time, abs=1e-4, rel=0)
    assert found.chips[0].good_times + shift == pytest.approx(expected.chips[0].good_times, abs=1e-4, rel=0)
    assert found.header["TSTART"] + shift == pytest.approx(expected.header["TSTART"], abs=1e-4, rel=0)


@pytest.mark.parametrize("block_cards", [None, {"TIMEZERO": 0.0, "MJDREF": EPOCH}], ids=["kept", "stale"])
@pytest.mark.parametrize(
    ("zero", "cards"),
    [
        (6000.25 * 86400, {"MJDREF": EPOCH + 6000.25}),
        (1096.5 * 86400, {"MJDREFI": 51910, "MJDREFF": 0.5}),
        (5.7e8, {"TIMEZERO": 5.7e8}),
        (40.5, {"TIMEZERI": 40, "TIMEZERF": 0.5}),
        (32.184, {"TIMESYS": "TAI"}),
        (63.184, {"TIMESYS": "UTC"}),  # TAI − UTC was 31 s in 1998.
    ],
    ids=str,
)
def test_every_clock_gives_the_same_moments(original, zero, cards, block_cards):
    hdus = counted_from(original, zero, cards, block_cards=block_cards)
    given = hdus[1].data["time"].copy()
    alone, (in_a_stack,) = read_observation(hdus), read_visits(hdus)
    assert_same_moments(alone, original.observation)
    assert_same_moments(in_a_stack, original.observation)
    assert in_a_stack.header["MJDREF"] == EPOCH and not alone.warnings
    assert np.array_equal(hdus[1].data["time"], given)


def test_good_times_may_have_a_clock_of_their_own(original):
    hdus = counted_from(original, 0, {})
    hdus[1].data["time"] -= 300
    hdus[1].header.update(TIMEZERO=300.0, TSTART=hdus[1].header["TSTART"] - 300)
    assert_same_moments(read_observation(hdus), original.observation)


def test_a_filter_in_time_is_on_the_files_own_clock(original, tmp_path):
    start = original.observation.chips[0].good_times[0, 0]
    counted_from(original, start, {"TIMEZERO": start}).writeto(tmp_path / "a.fits")
    found = read_observation(f"{tmp_path}/a.fits[time=100:600]")
    assert found.chips[0].good_times - start == pytest.approx(np.array([[100, 600]]))
    assert len(found.events) == np.sum(np.abs(original.observation.events.time - start - 350) < 250)


@pytest.mark.parametrize("place", [0.0, 1.0])
def test_a_stamp_at_a_frames_edge_is_moved_to_its_middle(original, place):
    hdus = counted_from(original, 0, {"TIMEPIXR": place})
    hdus[1].data["time"] += (place - 0.5) * hdus[1].header["TIMEDEL"]
    assert_same_moments(read_observation(hdus), original.observation)


def test_good_times_that_were_cut_by_such_stamps_keep_their_events(original):
    hdus = counted_from(original, 0, {"TIMEPIXR": 0.0})
    stamps = np.unique(hdus[1].data["time"])
    columns = [fits.Column(key, "D", array=stamps + step) for key, step in (("START", -1), ("STOP", 1))]
    hdus[2] = fits.BinTableHDU.from_columns(columns, header=hdus[2].header)
    assert len(read_observation(hdus).events) == len(hdus[1].data)


@pytest.mark.parametrize(
    "cards", [{"MJDREF": 0.0}, {"MJDREFI": 0, "MJDREFF": 0.0}, {"MJDREF": 55197.0}], ids=str
)
def test_a_reference_date_that_was_reset_is_restored(original, cards):
    found = read_observation(counted_from(original, 0, cards))
    assert_same_moments(found, original.observation)
    assert "MJDREF" in found.warnings[0]


def test_times_from_zero_are_dated_by_date_obs_or_not_at_all(original):
    header = original.observation.header
    found = read_observation(counted_from(original, header["TSTART"], {}))
    assert found.header["TSTART"] == 0 and "DATE-OBS" in found.warnings[0]
    assert found.header["MJDREF"] == pytest.approx(EPOCH + header["TSTART"] / 86400, abs=2e-5, rel=0)
    found = read_observation(counted_from(original, header["TSTART"], {"DATE-OBS": "unknown"}))
    assert np.isnan(found.date) and "barycentred" in found.warnings[0]
    assert list(utc_strings(found.events.time[:1], found.header)) == [""]
