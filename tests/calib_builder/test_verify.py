"""`verify` passes sound stores, and fails each kind of damage even under fresh checksums."""

import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

from calib_builder.writing import write_small_cubes, write_store
from calibration_store import schema
from calibration_store.area import AreaModel


def rewrite(source, target, change):
    data = xr.open_zarr(source, chunks=None).load()
    arrays = {name: data[name].values.copy() for name in data.variables}
    arrays["aimpoint"] = np.array(arrays["aimpoint"].tolist())
    change(arrays)
    coordinates = {name: arrays[name] for name in schema.COORDINATES}
    write_store(
        target, coordinates, lambda block: {name: arrays[name][block] for name in schema.CUBES}, data.attrs
    )
    write_small_cubes(target, AreaModel({}, {}))


def scale(name, index, factor):
    def change(arrays):
        arrays[name][index] *= factor

    return change


def overstate(arrays):
    """Make the curves claim more than is true, leaving them monotonic and the design level alone."""
    design = arrays["s_th"][..., None]
    arrays["score"] = design + 0.85 * (arrays["score"] - design)


def test_a_sound_store_passes(calib, small):
    result = calib("verify --samples 5 --seed 1", small)
    assert result.exit_code == 0 and "is sound" in result.stdout and "5 tables" in result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("instrument", ["ACIS", "MOS"])
def test_the_shipped_stores_pass(calib, instrument):
    result = calib("verify --samples 20 --seed 1 --instrument", instrument)
    assert result.exit_code == 0, result.stdout


@pytest.mark.parametrize(
    ("change", "check"),
    [
        (scale("score_gamma", 9, 2), "schema"),
        (scale("psf", (0, 1, 2, 0), 0.9), "normalisation"),
        (scale("r50", (0, 1, 2, 0), 2), "normalisation"),
        (scale("score", (0, 1, 2, 0, 3, 20), np.nan), "normalisation"),
        (scale("score", (0, 1, 2, 0, 3, 20), 0.5), "monotony"),
        (scale("f_th", (0, 1, 2, 0, 3), 1.2), "thresholding relation"),
        (overstate, "simulation"),
    ],
)
def test_wrong_values_fail(calib, small, tmp_path, change, check):
    rewrite(small, tmp_path / "s", change)
    result = calib("verify --samples 4 --seed 1", tmp_path / "s")
    assert result.exit_code == 1 and f"FAILED {check}" in result.stdout


def test_an_edited_value_or_a_lost_chunk_fails(calib, small, tmp_path):
    store = shutil.copytree(small, tmp_path / "s")
    zarr.open_array(store / "score")[0, 1, 0, 0, 0, -1] += 1
    shutil.rmtree(store / "wings/c/0/0")
    result = calib("verify", store)
    assert result.exit_code == 1 and "'score' of CCD 3" in result.stdout and "'wings'" in result.stdout
