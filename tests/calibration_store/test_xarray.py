"""The cubes as plain xarray shows them, and what it saves of them."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from calib_builder.cli import main
from calibration_store import StoreError, default_path, open_store
from xsifter import _migrations
from xsifter._cameras.acis import NOMINAL_SIM, Acis

DATA = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def data():
    return xr.open_zarr(default_path(), chunks=None)


@pytest.fixture(scope="module")
def mos():
    return xr.open_zarr(default_path("MOS"), chunks=None)


@pytest.mark.parametrize("name", ["sigma", "gamma", "angle", "date", "true_energy", "row"])
def test_a_name_that_would_select_only_some_cubes_is_refused(data, name):
    with pytest.raises((KeyError, ValueError)):
        data.sel({name: 5}, method="nearest")


def test_the_nearest_energy_is_the_channel_that_contains_it(data):
    energy = [0.2, 0.67, 0.7, 2.3, 2.4, 8]
    chosen = data.r50.swap_dims(channel="energy").sel(energy=energy, method="nearest")
    assert chosen.channel.values.tolist() == [0, 0, 1, 1, 2, 2]


def test_one_line_maps_a_chip(data, acis):
    chip = data.swap_dims(ccd="ccd_name").sel(aimpoint="S", ccd_name="S3", channel=1)
    image = chip.r50.set_index(sector=["chip_y", "chip_x"]).unstack()
    assert image.shape == (16, 16) and chip.ccd == 7
    cell = acis.locate(*Acis().chip_to_focal(7, 870, 290, NOMINAL_SIM["S"]), aimpoint="S", ccd=7)
    assert image.sel(chip_x=870, chip_y=290, method="nearest") == acis.stamps(cell).r50[1]


def test_one_line_gives_the_area(data, acis):
    chip = data.sel(aimpoint="I", ccd=1, filter="OBF")
    depth = chip.contamination.interp(area_date=2018.3)
    mirror = chip.mirror_area * chip.vignetting.interp(area_angle=chip.off_axis)
    area = (mirror * chip.efficiency * np.exp(-chip.opacity.dot(depth, "layer"))).transpose("sector", ...)
    due = acis.effective_area(acis.cells_of("I", 1)[:, None], energy=chip.area_energy.values, date=2018.3)
    np.testing.assert_allclose(area, due, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("ccd", [3, 9])
def test_a_wide_stamp_has_its_half_power_radius_in_its_own_coordinates(data, ccd):
    chip = data.sel(aimpoint="I", ccd=ccd, channel=1)
    sector = chip.isel(sector=int(chip.psf_scale.values.argmax()))
    inside = np.hypot(sector.psf.offset_x, sector.psf.offset_y) < sector.r50 * 0.492
    assert sector.psf_scale > 1 and float(sector.psf.where(inside).sum()) == pytest.approx(0.5, abs=0.04)


@pytest.mark.filterwarnings("ignore:The data type")  # An old xarray saves a plain label in a type of its own.
@pytest.mark.parametrize(
    "labels", [{"ccd": 4}, {"aimpoint": "MOS", "ccd": 4}, {"aimpoint": "MOS", "ccd": [4, 1]}]
)
def test_whole_ccds_are_a_store_by_plain_labels_too(mos, tmp_path, labels):
    mos.sel(labels).drop_encoding().to_zarr(tmp_path / "s", consolidated=False)

    def answers(store):
        cells = store.cells_of("MOS", 4)
        area = store.effective_area(cells, energy=1, date=2010, filter="Thick")
        return store.stamps(cells).psf, store.curve(cells, 1, 1e-6), area, store.typical_background(4, [1, 2])

    np.testing.assert_equal(answers(open_store(tmp_path / "s")), answers(open_store(default_path("MOS"))))
    assert CliRunner().invoke(main, ["verify", "--samples", "0", str(tmp_path / "s")]).exit_code == 0


@pytest.mark.parametrize("cut", [{"channel": 1}, {"sector": slice(6)}, {"area_energy": slice(100)}])
def test_any_other_selection_is_refused_with_the_cause(mos, tmp_path, cut):
    mos.sel(ccd=[1]).isel(cut).drop_encoding().to_zarr(tmp_path / "s", consolidated=False)
    with pytest.raises(StoreError, match=f"selection along '{next(iter(cut))}'"):
        open_store(tmp_path / "s")


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_format_gets_the_background_and_is_exported_with_all_coordinates(mos, tmp_path, version):
    path = DATA / f"format-{version}.zarr"
    old = _migrations.open_store(path, "MOS")
    assert old.typical_background(old.ccds[0], [0.5, 1.2, 2, 7]) == pytest.approx(
        [2.5e-10, 4.2e-10, 6.6e-10], rel=1e-5, abs=0
    )
    assert CliRunner().invoke(main, ["export", str(path), "-o", str(tmp_path / "s.h5")]).exit_code == 0
    with xr.open_dataset(tmp_path / "s.h5") as exported:
        assert set(exported.variables) == set(mos.variables) and set(exported.coords) == set(mos.coords)


def test_a_lost_background_is_noticed(copy):
    (copy / "typical_background/c/0/0").unlink()
    with pytest.raises(StoreError, match="corrupt"):
        open_store(copy).typical_background(1, [1, 2])
