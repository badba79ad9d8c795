"""The pointing, the dither and the live pixels, against the simulator's truth."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

from xsifter._plumbing.intervals import complement, contains, intersect, union
from xsifter._stages.reading import read_observation
from xsifter._stages.reading.attitude import fit_motion, sample_times
from xsifter.simulation import simulate


@pytest.mark.parametrize(
    "options",
    [
        {"exposure": 1000},
        {"exposure": 1000, "ccds": [7], "aimpoint": "S", "subarray": (449, 128), "dither": "old"},
        {"exposure": 5000, "dither": "none"},
        {"exposure": 30_000, "ccds": [0], "background": 0.02},
        {"exposure": 30_000, "ccds": [0], "gaps": [(3000, 5500), (9000, 20_000)], "dither": "old"},
    ],
)
def test_the_events_alone_place_the_chips(options, footprint):
    field = simulate(roll=200, seed=2, **options)
    found, time = read_observation(field.hdus), field.observation.events.time
    error = footprint(found, time) - footprint(field.observation, time)
    assert found.dither.known and found.warnings == ()
    assert np.sqrt(np.mean(error**2)) < 0.2
    assert abs(found.dither.at(time)[0].mean()) < 30 / np.sqrt(len(time)) * 3


@pytest.mark.parametrize("period", [331.0, 1087.0, 2700.0])
def test_an_unusual_dither_with_a_drift(period):
    def truth(time):
        return 20 * np.sin(2 * np.pi * time / period + 1) + 1e-4 * time

    rng, grid = np.random.default_rng(0), sample_times(0, 20_000)
    time = np.sort(rng.uniform(0, 20_000, 2000))
    found = fit_motion(time, truth(time) + rng.uniform(-0.5, 0.5, len(time)), grid, (707.1, 1000.0))
    assert np.std(found - truth(grid)) < 0.2


def test_a_short_run_of_events_does_not_fix_the_dither():
    time = np.linspace(5000, 5040, 50)
    assert fit_motion(time, 32 * np.sin(2 * np.pi * time / 2000), sample_times(0, 20_000), (2000.0,)) is None


@pytest.mark.parametrize("pointing", [(0.01, 41.0), (359.99, -3.0), (123.0, 89.95), (300.0, -90.0)])
def test_sky_coordinates_agree_with_wcslib(pointing):
    hdus = simulate(exposure=500, pointing=pointing, roll=77).hdus
    found = read_observation(hdus)
    wcs = WCS(hdus[1].header, keysel=["pixel"], colsel=[2, 3], fix=False)
    ra, dec = found.pointing.sky_to_world(found.events.x, found.events.y)
    np.testing.assert_allclose(wcs.wcs_world2pix(ra, dec, 1), [found.events.x, found.events.y], atol=1e-4)
    np.testing.assert_allclose(
        found.pointing.world_to_sky(ra, dec), [found.events.x, found.events.y], atol=1e-4
    )
    assert found.pointing.roll == pytest.approx(77) and found.warnings == ()


def test_reprojection_near_a_pole_turns_the_roll(rebuild, misses):
    field = simulate(exposure=1000, pointing=(10, 89.5), roll=30)
    other = simulate(exposure=10, pointing=(20, 89.5)).observation.pointing
    events = field.observation.events
    x, y = other.world_to_sky(*field.observation.pointing.sky_to_world(events.x, events.y))
    hdus = rebuild(field.hdus, values={"x": x, "y": y})
    hdus[1].columns["x"].coord_ref_value = 20.0
    found = read_observation(hdus)
    assert abs(found.pointing.roll - 30) == pytest.approx(10, abs=0.01)
    assert found.warnings == () and misses(found).std() < 0.31


def test_the_events_overrule_a_wrong_roll_and_pointing(field, clean, footprint):
    found, time = read_observation(field.hdus, roll=100, pointing=(150.02, 2)), clean.events.time
    assert found.warnings == ("The events show a roll of 137.00°, which is used instead of 100.00°.",)
    np.testing.assert_allclose(footprint(found, time), footprint(clean, time), atol=0.2)
    assert found.pointing.axis_x == pytest.approx(clean.pointing.axis_x, abs=0.2)


def test_a_subarray_without_chip_columns_is_moved_onto_its_events(rebuild):
    field = simulate(exposure=60_000, aimpoint="S", ccds=[7], subarray=(449, 128), dither="old")
    hdus = rebuild(field.hdus, drop=["chipx", "chipy", "detx", "dety"], cards={"DZ_AVG": 0.7})
    found, true = read_observation(hdus).chips[0], field.observation.chips[0]
    assert found.to_focal[1, 2] == pytest.approx(true.to_focal[1, 2], abs=3)


def test_dead_columns_are_found_and_live_ones_kept():
    field = simulate(exposure=60_000, ccds=[0, 1], dead_columns=8)
    for found, true in zip(read_observation(field.hdus).chips, field.observation.chips, strict=True):
        assert np.sum(~true.live.any(axis=0)) > 25
        assert np.array_equal(found.live, true.live)


def bad_pixel_file(field, rows):
    first_x, last_x, duration, bit = np.array(rows).T
    status = np.arange(32) == 31 - bit[:, None]
    start = np.full(len(rows), field.hdus[1].header["TSTART"])
    columns = [
        fits.Column("CHIPX", "2I", array=np.c_[first_x, last_x]),
        fits.Column("CHIPY", "2I", array=[(1, 1024)] * len(rows)),
        fits.Column("TIME", "D", array=start),
        fits.Column("TIME_STOP", "D", array=start + duration),
        fits.Column("STATUS", "32X", array=status),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="BADPIX")
    table.header.update(CCD_ID=3, OBS_ID=field.hdus[1].header["OBS_ID"])
    return table


def test_listed_pixels_are_dead_only_if_lasting_and_empty(field, rebuild, tmp_path):
    chip_x = field.hdus[1].data["chipx"]
    rebuild(field.hdus, rows=(chip_x != 100) & (chip_x != 300)).writeto(tmp_path / "a_evt2.fits")
    listed = bad_pixel_file(field, [(100, 100, 12_000, 8), (300, 300, 20, 8), (600, 609, 12_000, 9)])
    listed.writeto(tmp_path / "a_bpix1.fits")
    chip = read_observation(tmp_path / "a_evt2.fits").chips[1]
    assert chip.live[500, [99, 299, 604]].tolist() == [False, True, True]
    assert chip.bad[500, [99, 299, 604]].tolist() == [True, False, True]

    listed.header["OBS_ID"] = "another"
    listed.writeto(tmp_path / "a_bpix1.fits", overwrite=True)
    assert not read_observation(tmp_path).chips[1].bad.any()
    (tmp_path / "a_bpix1.fits").write_bytes(b"SIMPLE  =")
    (warning,) = read_observation(tmp_path).warnings
    assert warning.startswith("a_bpix1.fits was not used: the file is truncated")


@pytest.mark.parametrize(("delay", "drop"), [(0, []), (0, ["chipx", "chipy", "detx", "dety"]), (40, [])])
def test_the_aspect_file_is_used_unless_the_events_contradict_it(
    field, rebuild, footprint, tmp_path, delay, drop
):
    true = field.observation
    ra, dec = true.pointing.sky_to_world(*true.pointing.focal_to_sky(true.dither.u, true.dither.v))
    columns = {"time": true.dither.time + delay, "ra": ra, "dec": dec, "dy": 0 * ra, "dz": 0 * ra}
    aspect = fits.BinTableHDU.from_columns(
        [fits.Column(k, "D", array=v) for k, v in columns.items()], name="ASPSOL"
    )
    aspect.header["OBS_ID"] = field.hdus[1].header["OBS_ID"]
    aspect.writeto(tmp_path / "pcadf_asol1.fits")
    rebuild(field.hdus, drop=drop).writeto(tmp_path / "a_evt2.fits")
    found, time = read_observation(tmp_path), true.events.time
    assert found.dither.known
    assert any("does not match" in warning for warning in found.warnings) == bool(delay)
    assert np.sqrt(np.mean((footprint(found, time) - footprint(true, time)) ** 2)) < 0.15


intervals = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), max_size=6)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(intervals, intervals)
def test_interval_arithmetic_agrees_with_sets(first, second):
    time = np.arange(31) + 0.5
    a, b = (union(np.array(rows, float).reshape(-1, 2)) for rows in (first, second))
    in_a, in_b = (
        np.array([any(low < t < high for low, high in rows) for t in time]) for rows in (first, second)
    )
    assert np.array_equal(contains(a, time), in_a) and np.all(np.diff(a.ravel()) > 0)
    assert np.array_equal(contains(intersect(a, b), time), in_a & in_b)
    assert np.array_equal(contains(complement(a), time), ~in_a)
