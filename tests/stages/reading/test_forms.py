"""The forms in which people have their event files."""

import gzip
import tarfile

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from xsifter._plumbing.errors import InputError
from xsifter._stages.reading import find_observations, read_observation
from xsifter.simulation import Source, simulate


def assert_same_events(found, expected, ignore=()):
    for name in set(vars(expected.events)) - set(ignore):
        np.testing.assert_allclose(getattr(found.events, name), getattr(expected.events, name), rtol=1e-6)
    np.testing.assert_array_equal(found.events.time, expected.events.time)


def assert_same(found, expected):
    assert_same_events(found, expected)
    assert found.warnings == ()
    for name, value in vars(expected.pointing).items():
        np.testing.assert_allclose(getattr(found.pointing, name), value, atol=0.02, rtol=0)
    np.testing.assert_allclose(found.dither.u, expected.dither.u, atol=0.02)
    for chip, other in zip(found.chips, expected.chips, strict=True):
        np.testing.assert_array_equal(chip.good_times, other.good_times)
        assert np.array_equal(chip.live, other.live)


def warned(observation, words):
    return any(words in warning for warning in observation.warnings)


def save(hdus, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    hdus.writeto(path)
    return path


def test_the_clean_file_gives_back_the_simulation(field, clean):
    assert_same_events(clean, field.observation)
    assert clean.warnings == ()
    assert [chip.ccd for chip in clean.chips] == [2, 3]
    assert np.diff(clean.chips[0].good_times).sum() == pytest.approx(11_300)


@pytest.mark.parametrize("name", ["a b/ré é.fits", "x.fits.gz", "x.fits.bz2", "no-suffix"])
def test_paths_and_packing(field, clean, tmp_path, name):
    assert_same(read_observation(str(save(field.hdus, tmp_path / name))), clean)


def test_a_packed_file_with_a_plain_name(field, clean, tmp_path):
    path = save(field.hdus, tmp_path / "evt2.fits")
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert_same(read_observation(path), clean)


@pytest.fixture
def archive(field, rebuild, tmp_path):
    """An archive folder with plain and packed copies, and a level-1 file."""
    for name in ("primary/acisf1N001_evt2.fits", "primary/acisf1N001_evt2.fits.gz"):
        save(field.hdus, tmp_path / "1" / name)
    save(rebuild(field.hdus, cards={"CONTENT": "EVT1"}), tmp_path / "1/secondary/acisf1_000N001_evt1.fits")
    return tmp_path / "1"


def test_the_archive_folder(archive, clean):
    for folder in (archive, archive / "primary", archive.parent):
        assert_same(read_observation(folder), clean)


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_the_tar_file(archive, clean, tmp_path, mode):
    with tarfile.open(tmp_path / "package.tar", mode) as tar:
        tar.add(archive, "1")
    assert_same(read_observation(tmp_path / "package.tar"), clean)
    data = (tmp_path / "package.tar").read_bytes()
    (tmp_path / "package.tar").write_bytes(data[: len(data) // 5])
    with pytest.raises(InputError, match="truncated"):
        read_observation(tmp_path / "package.tar")


def test_repro_is_preferred_and_its_by_products_ignored(archive, field, rebuild):
    save(rebuild(field.hdus, rows=slice(None, None, 2)), archive / "repro/acisf1_repro_evt2.fits")
    save(rebuild(field.hdus, cards={"OBS_ID": "Merged"}), archive / "repro/blank_sky.fits")
    assert read_observation(archive).name == "acisf1_repro_evt2.fits"


def test_a_damaged_repro_file_is_not_passed_over_in_silence(archive):
    (archive / "repro").mkdir()
    (archive / "repro/acisf1_repro_evt2.fits").write_bytes(b"")
    assert warned(read_observation(archive), "acisf1_repro_evt2.fits cannot be read")


def test_several_observations_point_to_batch(archive, field, rebuild):
    other = save(rebuild(field.hdus, cards={"OBS_ID": "2"}), archive.parent / "2/mine.fits")
    with pytest.raises(InputError, match=r"several observations.*batch"):
        read_observation(archive.parent)
    broken = archive.parent / "3_evt2.fits"
    broken.write_text("404")
    assert set(find_observations(archive.parent)) == {archive / "primary/acisf1N001_evt2.fits", other, broken}


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(
    case=st.sampled_from([str.upper, str.title, str.lower]),
    order=st.integers(0, 1000),
    in_kev=st.booleans(),
    drop=st.sets(st.sampled_from(["pi"])),
)
def test_case_order_and_units_change_nothing(field, clean, rebuild, case, order, in_kev, drop):
    data = field.hdus[1].data
    # Whole frames are shuffled, since the order within one is arbitrary.
    frames, frame = np.unique(data["time"], return_inverse=True)
    rows = np.argsort(np.random.default_rng(order).permutation(len(frames))[frame], kind="stable")
    energy = {"values": {"energy": data["energy"] / 1000}, "units": {"energy": "keV"}} if in_kev else {}
    assert_same(read_observation(rebuild(field.hdus, rows=rows, rename=case, drop=drop, **energy)), clean)


def test_extra_columns_and_blocks(field, clean, tmp_path):
    events, count = field.hdus[1], len(field.hdus[1].data)
    extra = [
        fits.Column("note", "7A", array=["x"] * count),
        fits.Column("phas", "9I", array=np.ones((count, 9))),
        fits.Column("bits", "11X", array=np.ones((count, 11), bool)),
        fits.Column("ragged", "PJ()", array=[[1, 2]] * count),
    ]
    table = fits.BinTableHDU.from_columns(fits.ColDefs(extra) + events.columns, header=events.header)
    schedule = fits.BinTableHDU(Table({"START": [0.0], "STOP": [1.0]}), name="SCHEDULE")
    hdus = fits.HDUList([fits.PrimaryHDU(np.ones((5, 5))), schedule, table, *field.hdus[2:]])
    assert_same(read_observation(save(hdus, tmp_path / "extra.fits")), clean)


def test_scaled_columns(field, clean, rebuild, tmp_path):
    hdus = rebuild(field.hdus, values={"chipx": field.hdus[1].data["chipx"] - 1000})
    path = save(hdus, tmp_path / "scaled.fits")
    with path.open("r+b") as file:
        file.seek(path.read_bytes().index(b"CREATOR ="))
        file.write(fits.Card(f"TZERO{hdus[1].columns.names.index('chipx') + 1}", 1000).image.encode())
    assert_same(read_observation(path), clean)


def test_pi_without_energy(field, clean, rebuild):
    found = read_observation(rebuild(field.hdus, drop=["energy"]))
    assert np.abs(found.events.energy - clean.events.energy).max() < 0.0074
    assert warned(found, "from pi")


def test_energy_without_a_unit(field, clean, rebuild):
    for divisor in (1, 1000):
        hdus = rebuild(
            field.hdus, values={"energy": field.hdus[1].data["energy"] / divisor}, units={"energy": ""}
        )
        assert_same_events(read_observation(hdus), clean)


@pytest.mark.parametrize(
    ("drop", "tolerance"),
    [(["chipx", "chipy"], 1), (["chipx", "chipy", "ccd_id"], 1), (["chipx", "chipy", "detx", "dety"], 34)],
)
def test_no_chip_columns(field, clean, rebuild, drop, tolerance):
    found = read_observation(rebuild(field.hdus, drop=drop))
    assert_same_events(found, clean, ignore=("chip_x", "chip_y"))
    assert np.abs(found.events.chip_x - clean.events.chip_x).max() <= tolerance
    assert found.dither.known == (tolerance == 1)
    assert not found.has_chip_coordinates and warned(found, "no chip coordinates")


def test_only_time_position_and_energy(field, clean, rebuild):
    found = read_observation(rebuild(field.hdus, drop=["chipx", "chipy", "detx", "dety", "ccd_id", "pi"]))
    assert len(found.events) == len(clean.events)
    assert np.mean(found.events.ccd == clean.events.ccd) > 0.98


def test_no_detector_columns(field, clean, rebuild, footprint):
    found, time = read_observation(rebuild(field.hdus, drop=["detx", "dety"])), clean.events.time
    np.testing.assert_allclose(footprint(found, time), footprint(clean, time), atol=0.1)


def test_each_ccd_has_its_own_good_times(field, clean, rebuild):
    hdus = rebuild(field.hdus)
    hdus[3].data["STOP"][1] -= 2000
    found = read_observation(hdus)
    assert [np.diff(chip.good_times).sum() for chip in found.chips] == pytest.approx([11_300, 9_300])
    late = (clean.events.ccd == 3) & (clean.events.time > hdus[3].data["STOP"][1])
    assert len(found.events) == len(clean.events) - late.sum()


def test_one_good_time_block(field, clean, rebuild):
    found = read_observation(rebuild(field.hdus)[:3])
    np.testing.assert_array_equal(found.chips[1].good_times, clean.chips[1].good_times)
    assert warned(found, "no good-time block of their own")


@pytest.mark.parametrize("form", ["hdus", "hdu", "table", "qtable"])
def test_no_good_time_block(field, clean, rebuild, form):
    hdus = rebuild(field.hdus, cards={"TSTART": 0.0})[:2]
    tables = {"table": Table, "qtable": QTable}
    found = read_observation(
        tables[form].read(hdus[1], unit_parse_strict="silent")
        if form in tables
        else hdus[1]
        if form == "hdu"
        else hdus
    )
    assert_same_events(found, clean)
    np.testing.assert_allclose(found.chips[0].good_times, clean.chips[0].good_times, atol=20)
    assert (found.pointing.ra, found.pointing.dec) == (150, 2)
    assert warned(found, "no good-time block")


def test_masked_and_missing_values_are_left_out(field, clean):
    table = Table(Table.read(field.hdus[1], unit_parse_strict="silent"), masked=True)
    table["x"].mask[5], table["energy"][7], table["chipx"][9] = True, np.nan, 0
    found = read_observation(table)
    assert len(found.events) == len(clean.events) - 3 and warned(found, "left out: 3")


def test_a_time_cut_that_left_the_good_times_alone(field, clean, rebuild):
    time = clean.events.time - clean.chips[0].good_times[0, 0]
    found = read_observation(rebuild(field.hdus, rows=(time > 1000) & ((time < 7000) | (time > 9000))))
    assert np.diff(found.chips[0].good_times).sum() == pytest.approx(8300, abs=40)
    assert warned(found, "cut out")


def test_a_background_flare_is_no_time_cut():
    found = read_observation(simulate(exposure=3000, ccds=[3], flares=[(1000, 500, 500)]).hdus)
    assert np.diff(found.chips[0].good_times).sum() == 3000


def test_the_quiet_around_a_bright_burst_is_no_time_cut():
    burst = Source(counts=400, offset=(3, 3), start=5000, duration=200)
    field = simulate(ccds=[3], background=0.007, sources=[burst], streaks=False)
    assert np.diff(read_observation(field.hdus).chips[0].good_times).sum() == 20_000


def test_cuts_in_energy_and_region_keep_the_geometry(field, clean, rebuild, footprint):
    events = clean.events
    centre = events.select(events.ccd == 3)
    near = np.hypot(events.x - centre.x.mean(), events.y - centre.y.mean()) < 150
    found = read_observation(rebuild(field.hdus, rows=near & (events.energy > 1)))
    assert [chip.ccd for chip in found.chips] == [3] and found.warnings == ()
    error = footprint(found, events.time) - footprint(field.observation, events.time)[:, 3:]
    assert np.sqrt(np.mean(error**2)) < 0.25
    assert np.array_equal(found.chips[0].live, clean.chips[1].live)


def test_barycentred_times(field, clean, rebuild, misses):
    def shift(time):
        return time + 310 + 9e-5 * (time - clean.events.time[0])

    cards = {"TIMEREF": "SOLARSYSTEM", "TIMESYS": "TDB"}
    hdus = rebuild(field.hdus, values={"time": shift(clean.events.time)}, cards=cards)
    with pytest.raises(InputError, match="none of its events lies in its good times"):
        read_observation(rebuild(field.hdus, values={"time": clean.events.time + 1e6}))
    for block in hdus[2:]:
        for name in ("START", "STOP"):
            block.data[name] = shift(block.data[name])
    found = read_observation(hdus)
    assert len(found.events) == len(clean.events) and found.header["TIMESYS"] == "TDB"
    assert misses(found).std() < 0.3


def test_a_subarray():
    chip = read_observation(simulate(aimpoint="S", ccds=[7], subarray=(449, 128)).hdus).chips[0]
    assert (np.flatnonzero(chip.live.any(axis=1))[[0, -1]] + 1).tolist() == [450, 575]
    assert chip.frame_time == pytest.approx(0.44104)
    assert chip.streak_fraction == pytest.approx(128 * 40e-6 / 0.4, rel=0.01)


@pytest.mark.parametrize("drop", [[], ["chipx", "chipy"], ["detx", "dety"]])
def test_an_offset_sim_z(field, clean, rebuild, drop):
    """Raising the table by 5 mm moves the chips 208 pixels towards lower DETY."""
    data, step = field.hdus[1].data, -5 / 0.023987 * 0.99865
    turn = np.radians(137)
    values = {
        "dety": data["dety"] + step,
        "x": data["x"] + step * np.sin(turn),
        "y": data["y"] + step * np.cos(turn),
    }
    found = read_observation(rebuild(field.hdus, values=values, drop=drop, cards={"SIM_Z": -228.592}))
    assert found.aimpoint == "I"
    assert found.chips[0].to_focal[1, 2] - clean.chips[0].to_focal[1, 2] == pytest.approx(step, abs=1.5)
    assert found.pointing.axis_x == pytest.approx(
        4096.5 if "detx" in drop else clean.pointing.axis_x, abs=0.2
    )


def test_interleaved_exposures(field, rebuild, tmp_path):
    cycle = {"DTYCYCLE": 2, "TIMEDELA": 0.34104, "TIMEDELB": 3.24104}
    short = {"CYCLE": "P", "EXPTIME": 0.3, "TIMEDEL": 0.34104, "EXPOSURE": 500.0}
    save(rebuild(field.hdus, rows=slice(None, None, 9), cards=cycle | short), tmp_path / "a_e1_evt2.fits")
    save(rebuild(field.hdus, cards=cycle | {"CYCLE": "S", "EXPOSURE": 10_600.0}), tmp_path / "a_e2_evt2.fits")
    long, brief = read_observation(tmp_path), read_observation(tmp_path / "a_e1_evt2.fits")
    assert long.name == "a_e2_evt2.fits" and warned(long, "a_e1_evt2.fits") and warned(long, "interleaved")
    assert long.chips[0].live_fraction == pytest.approx(6.4 / 6.82312)
    assert brief.chips[0].live_fraction == pytest.approx(0.3 / 6.82312)
    assert brief.chips[0].frame_time == pytest.approx(6.82312)


def test_no_events(field, rebuild, tmp_path):
    found = read_observation(save(rebuild(field.hdus, rows=slice(0)), tmp_path / "none.fits"))
    assert len(found.events) == 0 and [chip.ccd for chip in found.chips] == [2, 3]
    assert found.warnings == ("The file holds no usable events.",)


@pytest.mark.parametrize("count", [1, 2, 7, 9, 25])
def test_a_handful_of_events(field, rebuild, count):
    for rows in (slice(count), slice(None, None, len(field.hdus[1].data) // count + 1)):
        found = read_observation(rebuild(field.hdus, rows=rows))
        assert len(found.events) == count and found.pointing.roll == 137
        assert np.hypot(found.pointing.axis_x - 4096.5, found.pointing.axis_y - 4096.5) < 5


def test_grating_data_runs_with_a_warning(field, rebuild):
    assert warned(
        read_observation(rebuild(field.hdus, cards={"GRATING": "HETG"})), "dispersed spectra are flagged"
    )


def test_the_callers_data_is_left_alone(field, rebuild):
    hdus = rebuild(field.hdus, rows=slice(None, None, -1))
    before = hdus[1].data.tobytes(), hdus[1].header.tostring()
    read_observation(hdus).events.time[:] = 0
    assert (hdus[1].data.tobytes(), hdus[1].header.tostring()) == before
