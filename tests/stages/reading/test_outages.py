"""What the events show to have been dead, though the file does not say so."""

import numpy as np
import pytest

from tests.helpers import field_of
from xsifter._plumbing import intervals
from xsifter._stages.cleaning.background_flares import background_curve
from xsifter._stages.reading import read_observation
from xsifter._stages.timing.steady.exposure import ExposureTimeline
from xsifter.simulation import Source, simulate


@pytest.fixture(scope="module")
def without(rebuild):
    """A function that reads 20 ks of two CCDs less the events at which `lost(ccd, x, y, time)` is true."""
    hdus = simulate(exposure=20_000, ccds=(2, 3), background=2, dither="old", roll=20, seed=2).hdus
    events, start = hdus[1].data, hdus[2].data["START"][0]

    def without(lost):
        rows = ~lost(events["ccd_id"], events["chipx"], events["chipy"], events["time"] - start)
        return read_observation(rebuild(hdus, rows=rows)), start

    without.events = events
    return without


def test_a_ccd_that_pauses(without):
    found, start = without(lambda ccd, x, y, t: (ccd == 3) & (t > 3000) & (t < 3400))
    assert intervals.length(found.chips[0].good_times) == 20_000
    assert found.chips[1].good_times.ravel() - start == pytest.approx([0, 3000, 3400, 20_000], abs=25)
    assert len(found.warnings) == 1 and "CCD 3 sent no events" in found.warnings[0]


@pytest.mark.parametrize(
    ("box", "times"),
    [
        ((0, 1024, 512, 768), [5000, 7000]),
        ((700, 1024, 0, 1024), [8000, 20_000]),
        ((0, 512, 0, 1024), [0, 1000, 9000, 10_000]),
        ((330, 590, 410, 700), [4000, 15_000]),
    ],
)
def test_a_part_that_pauses(without, box, times):
    def lost(ccd, x, y, t):
        inside = (y > box[0]) & (y <= box[1]) & (x > box[2]) & (x <= box[3])
        return (ccd == 2) & inside & (np.searchsorted(times, t) % 2 == 1)

    found, start = without(lost)
    (((rows, columns), out),) = found.chips[0].outages
    assert (rows.start, rows.stop, columns.start, columns.stop) == pytest.approx(box, abs=8)
    assert out.ravel() - start == pytest.approx(times, abs=200)
    assert not found.chips[1].outages and len(found.warnings) == 1


def test_maps_clocks_and_the_background_curve_share_an_outage(without):
    found, start = without(lambda ccd, x, y, t: (y <= 768) & (t > 5000))
    field = field_of(found)
    chip, timeline = found.chips[1], ExposureTimeline(field, np.array([0, 1e15]), np.zeros(1), field.cut)
    for row, seconds in ((300, 5000), (900, 20_000)):
        lib_x, lib_y = field.frame.from_focal(*(chip.to_focal @ [[400], [row], [1]]))
        assert field.exposure.seconds[field.frame.cell_of(lib_x, lib_y)] == pytest.approx(
            seconds * 0.987, rel=0.01
        )
        assert field.exposure.coverage[field.frame.cell_of(lib_x, lib_y)] == pytest.approx(1, abs=0.01)
        clock = timeline.exposure_curves(lib_x, lib_y, np.ones(1))
        assert clock.live.within((start, start + 2500)) == pytest.approx(2500 / seconds, rel=0.01)
    assert not background_curve(field).flare.any()


@pytest.mark.parametrize(("period", "share"), [(13.7, 0.6), (100, 0.3), (400, 0.9), (3000, 0.5)])
def test_a_phase_cut(without, period, share):
    found, _ = without(lambda ccd, x, y, t: t % period > share * period)
    kept = np.mean(np.arange(0, 20_000, 0.01) % period < share * period) * 20_000
    assert [intervals.length(chip.good_times) for chip in found.chips] == pytest.approx([kept] * 2, rel=0.01)


def test_many_short_gaps_without_a_period(without):
    edges = np.cumsum(np.random.default_rng(0).uniform(15, 40, 800))
    found, _ = without(lambda ccd, x, y, t: np.searchsorted(edges, t) % 2 == 1)
    kept = np.mean(np.searchsorted(edges, np.arange(20_000)) % 2 == 0) * 20_000
    assert intervals.length(found.chips[0].good_times) == pytest.approx(kept, rel=0.1)


@pytest.mark.parametrize(
    "hole",
    [
        lambda x, y: (abs(x - 400) < 60) & (abs(y - 600) < 70),
        lambda x, y: abs(x - 400) < 15,
        lambda x, y: np.hypot(x - 400, y - 600) < 150,
    ],
)
def test_a_hole_on_the_chip(without, hole):
    found, _ = without(lambda ccd, x, y, t: (ccd == 3) & hole(x, y))
    dead, truth = found.chips[0].live & ~found.chips[1].live, hole(*np.mgrid[1:1025, 1:1025][::-1])
    assert np.sum(dead ^ truth) < 0.15 * truth.sum() and len(found.warnings) == 1


def test_a_hole_in_the_sky_is_not_put_on_the_chip(without):
    x, y = (
        without.events[axis] - without.events[axis][without.events["ccd_id"] == 3].mean() for axis in "xy"
    )
    found, _ = without(lambda *_: np.hypot(x, y) < 150)
    assert found.warnings == () and field_of(found).void.sum() * 16 == pytest.approx(np.pi * 150**2, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("background", [0.05, 1])
@pytest.mark.parametrize("start", [300, 4000])
def test_bright_flares_of_stars_and_of_the_background_switch_nothing_on(background, start):
    stars = [
        Source(counts=20_000, start=start, duration=2000, radius=radius, offset=(4, 4)) for radius in (0, 40)
    ]
    flares = [(7000, 600, 80), (8000, 600, 50)]
    field = simulate(exposure=9000, ccds=(2, 3), sources=stars, flares=flares, background=background)
    assert read_observation(field.hdus).warnings == ()


def test_frames_longer_than_the_header_says_are_no_gaps(rebuild):
    hdus = simulate(exposure=2000, ccds=[3], background=20).hdus
    found = read_observation(rebuild(hdus, cards={"EXPTIME": 0.4, "TIMEDEL": 0.44104}))
    assert intervals.length(found.chips[0].good_times) == 2000
