"""What a file, or the filter in its name, says was kept."""

import numpy as np
import pytest
from astropy.io import fits

import xsifter
from tests.helpers import field_of
from xsifter import InputError
from xsifter._plumbing import intervals
from xsifter._stages.layout.frame import CELL
from xsifter._stages.reading import read_observation, read_visits
from xsifter.simulation import simulate


def area(observation):
    return float(field_of(observation).exposure.coverage.sum()) * CELL**2


def centre(field):
    events = field.hdus[1].data
    return [round(float(events[axis][events["ccd_id"] == 3].mean())) for axis in "xy"]


def shapes(name, rows, axes=("X", "Y"), **more):
    kinds, component, x, y, r = zip(*rows, strict=True)
    columns = [fits.Column("SHAPE", "16A", array=kinds), fits.Column("COMPONENT", "I", array=component)]
    for key, cells in zip((*axes, "R"), (x, y, r), strict=True):
        columns.append(fits.Column(key, f"{len(cells[0])}E", array=np.array(cells)))
    columns += [fits.Column(key, "I", array=values) for key, values in more.items()]
    return fits.BinTableHDU.from_columns(columns, name=name)


@pytest.fixture(scope="module")
def path(field, tmp_path_factory):
    path = tmp_path_factory.mktemp("filters") / "a[1]_evt2.fits"
    field.hdus.writeto(path)
    return path


def test_holes_smaller_than_a_cell_are_read_from_a_long_card(field, clean, rebuild, tmp_path):
    events, (x0, y0) = field.hdus[1].data, centre(field)
    x, y = x0 + 20.3 * np.arange(-10, 10), y0 + 7.7 * np.arange(-10, 10)
    text = "Field()" + "".join(f"&!Circle({a:.2f},{b:.2f},1.5)" for a, b in zip(x, y, strict=True))
    rows = np.hypot(events["x"][:, None] - x, events["y"][:, None] - y).min(axis=1) > 1.5
    rebuild(field.hdus, rows=rows, cards={"DSTYP1": "sky(x,y)", "DSVAL1": text}).writeto(tmp_path / "a.fits")
    found = field_of(read_observation(tmp_path / "a.fits"))
    assert not found.covers(*found.frame.from_sky(x, y)).any()
    assert found.covers(*found.frame.from_sky(x + 2, y)).all()
    lost = field_of(clean).exposure.coverage - found.exposure.coverage
    assert lost.sum() * CELL**2 == pytest.approx(20 * np.pi * 1.5**2, rel=0.1)


def test_a_region_block_is_found_by_its_reference(field, rebuild, tmp_path):
    events, (x, y) = field.hdus[1].data, centre(field)
    corners = (
        [x - 200, x + 200, x + 200, x - 200, x - 200, 0],
        [y - 150, y - 150, y + 150, y + 150, y - 150, 0],
    )
    rows = [("POLYGON", 1, *corners, [0, 0]), ("!Circle", 1, [x] * 6, [y] * 6, [50, 0])]
    dx, dy = events["x"] - x, events["y"] - y
    kept = (abs(dx) < 200) & (abs(dy) < 150) & (np.hypot(dx, dy) > 50)
    hdus = rebuild(field.hdus, rows=kept, cards={"DSTYP1": "POS(X,Y)", "DSVAL1": "TABLE", "DSREF1": ":REG01"})
    hdus.extend([shapes("REGION", rows[1:]), shapes("REG01", rows)])
    hdus.writeto(tmp_path / "a.fits")
    for source in (hdus, tmp_path / "a.fits"):
        assert area(read_observation(source)) == pytest.approx(120_000 - 2500 * np.pi, rel=0.01)


def test_each_component_limits_its_own_ccds(field, clean, rebuild):
    events = field.hdus[1].data
    cards = {"DSTYP1": "ccd_id", "DSVAL1": "2:2", "2DSVAL1": "3:3"}
    cards |= {"DSTYP2": "chipy", "DSVAL2": "1:1000", "2DSVAL2": "21:500,521:1024"}
    y = events["chipy"]
    rows = np.where(events["ccd_id"] == 2, y <= 1000, (y > 20) & ((y <= 500) | (y > 520)))
    found = read_observation(rebuild(field.hdus, rows=rows, cards=cards))
    two, three = (np.flatnonzero(~chip.live[1:-1].any(axis=1)) + 2 for chip in found.chips)
    assert two.tolist() == [*range(1001, 1024)] and three.tolist() == [*range(2, 21), *range(501, 521)]
    assert found.warnings == ()


@pytest.mark.parametrize("camera", ["ACIS", "MOS"])
def test_a_detector_region_is_fixed_to_the_chips(camera):
    hdus = simulate(camera=camera, ccds=[3], exposure=3000, roll=50).hdus
    events, unit = hdus[1].data, 22.022 if camera == "MOS" else 1
    x, y = events["detx"].mean(), events["dety"].mean()
    whole = read_observation(hdus).chips[0]
    hdus[1].data = events[np.hypot(events["detx"] - x, events["dety"] - y) > 40 * unit]
    hdus[1].header.update(DSTYP1="det(detx,dety)", DSVAL1=f"Field()&!Circle({x},{y},{40 * unit})")
    found = read_observation(hdus)
    assert whole.live.sum() - found.chips[0].live.sum() == pytest.approx(1600 * np.pi, rel=0.05)
    assert found.warnings == ()


@pytest.mark.parametrize(
    ("text", "words"), [("Circle(4000,4000,50)", "lie outside"), ("Mask(1)", "not known")]
)
def test_a_region_that_is_stale_or_unknown_is_not_used(field, rebuild, text, words):
    found = read_observation(rebuild(field.hdus, cards={"DSTYP1": "sky(x,y)", "DSVAL1": text}))
    assert all(chip.sky is None for chip in found.chips) and words in " ".join(found.warnings)


@pytest.mark.parametrize("cycle", [0, 5])
def test_the_windows_of_a_mask_file(field, clean, rebuild, tmp_path, cycle):
    events = field.hdus[1].data
    window = (events["ccd_id"] == 3) & (abs(events["chipx"] - 100) <= 20) & (abs(events["chipy"] - 900) <= 20)
    hdus = rebuild(field.hdus, rows=~window | (cycle > 0))
    hdus.writeto(tmp_path / "a_evt2.fits")
    small, whole = ([80, 120], [880, 920], [0, 0]), ([1, 1024], [1, 1024], [0, 0])
    rows = [("rectangle", 1, *small), ("rectangle", 2, *whole), ("!rectangle", 2, *small)]
    mask = shapes("MASK", rows, ("CHIPX", "CHIPY"), SAMP_CYC=[cycle, 1, cycle])
    mask.header.update(CCD_ID=3, OBS_ID=hdus[1].header["OBS_ID"])
    mask.writeto(tmp_path / "a_msk1.fits")
    found = read_observation(tmp_path)
    assert clean.chips[1].live.sum() - found.chips[1].live.sum() == 41**2
    assert len(found.events) == len(clean.events) - window.sum() < len(clean.events)
    assert len(found.warnings) == (cycle > 0)


def test_filters_in_a_row_select_events_and_exposure(field, clean, path):
    (x, y), events, start = centre(field), clean.events, clean.chips[0].good_times[0, 0]
    text = "[EVENTS][energy=1000:2000,3000:, ccd_id=3]"
    text += f"[time={start + 1000}:{start + 6000}][sky=circle({x},{y},200)]"
    found = read_observation(f"{path}{text}")
    kept = (
        (events.ccd == 3)
        & (abs(events.time - start - 3500) <= 2500)
        & (np.hypot(events.x - x, events.y - y) <= 200)
    )
    kept &= (abs(events.energy - 1.5) <= 0.5) | (events.energy >= 3)
    assert found.events.time.tolist() == events.time[kept].tolist() != []
    assert [(chip.ccd, intervals.length(chip.good_times)) for chip in found.chips] == [(3, 4300)]
    assert area(found) == pytest.approx(np.pi * 200**2, rel=0.01)
    assert found.name == path.name + text
    assert [len(visit.events) for visit in read_visits(f"{path.parent}{text}")] == [kept.sum()]


@pytest.mark.slow
def test_exclusions_and_region_files(field, clean, path, tmp_path):
    x, y = centre(field)
    (tmp_path / "a.reg").write_text(f"physical\ncircle({x},{y},30)\n", encoding="utf-16")
    rows = [("Circle", n, [x + 99 * n, 0], [y, 0], [30, 0]) for n in (0, 1)]
    shapes("FOV", rows, CCD_ID=[3, 2]).writeto(tmp_path / "fov.fits")
    for region in (
        f"circle({x},{y},30)",
        f"region({tmp_path}/a.reg)",
        f"region({tmp_path}/fov.fits[ccd_id=3])",
    ):
        found = read_observation(f"{path}[exclude (x,y)={region}]")
        assert area(clean) - area(found) == pytest.approx(900 * np.pi, rel=0.03)
    assert [chip.ccd for chip in read_observation(f"{path}[ccd_id!=3]").chips] == [2]
    assert read_observation(f"{path}[chipx>600]").chips[0].live.any(axis=0).argmax() == 600


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[grade=0,2,3]", "grade is not among"),
        ("[bin x=::4]", "no condition"),
        ("[cols time,x]", "no condition"),
        ("[energy=7000:500]", "is empty"),
        ("[energy=0.5:7]", "no event passes"),
        ("[energy=soft]", "neither a number"),
        ("[energy=500:7000", "not closed"),
        ("[sky=region(none.reg)]", "cannot be opened"),
        ("[time=@gti.fits]", "neither a number"),
    ],
)
def test_other_filters_are_refused_with_the_cause(path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_observation(f"{path}{text}")


@pytest.mark.slow
def test_a_limit_outside_a_filter_is_not_covered(field, clean, path):
    x, y = centre(field)
    ra, dec = clean.pointing.sky_to_world(np.array([x, x + 9.0]), np.array([y, y]))
    table = xsifter.limit(f"{path}[ccd_id=3][exclude sky=circle({x},{y},1.5)]", ra, dec, threads=1)
    assert table["COVERED"].tolist() == [False, True]


def test_photons_pile_up_within_the_live_time_of_their_own_ccds_frames():
    hdus = simulate(camera="MOS", ccds=[1, 2], exposure=500).hdus
    hdus.append(fits.BinTableHDU.from_columns([fits.Column("TIME", "D", array=[0.0])], name="EXPOSU01"))
    hdus[-1].header["FRMTIME"] = 300
    exposure = field_of(read_observation(hdus)).exposure
    for ccd, seconds in ((1, 0.3), (2, 2.6)):
        assert exposure.frame_seconds[exposure.ccd == ccd] == pytest.approx(seconds, rel=0.02)


def test_a_stated_energy_filter_is_known_unless_stale(field, path, rebuild):
    kept = read_observation(f"{path}[energy=1000:2000,3000:5000][energy>1500][exclude energy=4000:4500]")
    assert kept.energies == pytest.approx(np.array([[1.5, 2], [3, 4], [4.5, 5]]))
    cards, hard = {"DSTYP1": "energy", "DSVAL1": "2000:8000"}, field.hdus[1].data["energy"] >= 2000
    assert read_observation(rebuild(field.hdus, rows=hard, cards=cards)).energies.tolist() == [[2, 8]]
    assert read_observation(rebuild(field.hdus, cards=cards)).energies.tolist() == [[0, 1000]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These are NaN, because their energies")
def test_an_energy_filter_gives_the_limit_of_that_band(field, clean, path):
    ra, dec = clean.pointing.sky_to_world(*np.array(centre(field), float))
    filtered = xsifter.limit(f"{path}[energy=2000:9000]", ra, dec, threads=1)
    banded = xsifter.limit(path, ra, dec, energy_band=(2, 7), threads=1)
    assert filtered["UPPER_FLUX"][0] == pytest.approx(banded["UPPER_FLUX"][0], rel=0.02)


@pytest.mark.parametrize(
    "text",
    ["[exclude sky=circle(150,2,20)]", "[exclude time=0:5000]", "[exclude energy=0.5:2]", "[energy>0.001]"],
)
def test_a_filter_that_removes_nothing_is_named(path, text):
    (warning,) = read_observation(f"{path}{text}").warnings
    assert "removes no event" in warning


def test_rows_of_a_fits_region_without_components_are_joined(field, path, tmp_path):
    x, y = centre(field)
    triangle = [x + 100, x + 200, x + 100, 0], [y, y, y + 100, 0], [0, 0]
    rows = [(name, 1, [x] * 4, [y] * 4, [radius, 0]) for name, radius in (("circle", 60), ("!circle", 20))]
    table = shapes("REGION", [*rows, ("polygon", 1, *triangle)])
    fits.BinTableHDU.from_columns([c for c in table.columns if c.name != "COMPONENT"]).writeto(
        tmp_path / "r.fits"
    )
    found = read_observation(f"{path}[sky=region({tmp_path / 'r.fits'})]")
    assert area(found) == pytest.approx(3200 * np.pi + 5000, rel=0.02)
