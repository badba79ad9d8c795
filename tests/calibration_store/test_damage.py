"""A store that is not what it should be is refused, in one line."""

import json
import shutil

import pytest
import xarray as xr
import zarr

from calibration_store import StoreError, open_store


def use(location):
    store = open_store(location)
    cell = store.locate(0, 0, aimpoint="MOS", ccd=1)
    return store.stamps(cell).psf.sum(), store.curve(cell, 1, 1e-5).sum(), store.thresholds(cell, 1, 1e-5)


def refusal(location):
    with pytest.raises(StoreError) as caught:
        use(location)
    assert str(location) in str(caught.value) and "\n" not in str(caught.value)
    return str(caught.value)


def first_chunk(store, name):
    return min(path for path in (store / name / "c").rglob("*") if path.is_file())


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("name", ["psf", "score", "f_th", "background", "u", "ccd", "aimpoint", "checksum"])
@pytest.mark.parametrize("damage", [flip, lambda path: path.unlink(), lambda path: path.write_bytes(b"")])
def test_a_flipped_missing_or_empty_chunk(copy, name, damage):
    damage(first_chunk(copy, name))
    assert "corrupt" in refusal(copy)


def test_a_sound_chunk_in_the_wrong_place(copy):
    shutil.copy(copy / "psf/c/0/2/0/0/0/0", copy / "psf/c/0/0/0/0/0/0")
    assert "CCD 1 at aimpoint MOS" in refusal(copy)


def test_a_grid_that_was_edited(copy):
    grid = zarr.open_array(copy / "background")
    grid[:] = grid[:] * 2
    assert "checksum" in refusal(copy)


def test_other_ccds_are_not_read(copy):
    expected = use(copy)
    for name in ("psf", "score"):
        shutil.rmtree(copy / name / "c/0/3")
    assert use(copy) == expected


def test_a_newer_format(copy):
    metadata = json.loads((copy / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 99
    (copy / "zarr.json").write_text(json.dumps(metadata))
    assert "upgrade xsifter" in refusal(copy)


def test_things_that_are_not_stores(tmp_path):
    (tmp_path / "text.h5").write_text("hello")
    (tmp_path / "cut").mkdir()
    (tmp_path / "cut/zarr.json").write_text('{"attri')
    (tmp_path / "half.zarr.partial").mkdir()
    zarr.open_group(tmp_path / "other.zarr")
    assert "no such" in refusal(tmp_path / "absent")
    assert "unfinished" in refusal(tmp_path / "half.zarr")
    for name in ("text.h5", "cut", "other.zarr", ""):
        assert "not a calibration store" in refusal(tmp_path / name)


def test_some_ccds_saved_from_xarray_are_a_store(copy, tmp_path):
    xr.open_zarr(copy, chunks=None).sel(ccd=[1, 4]).to_zarr(tmp_path / "two.zarr", consolidated=False)
    assert use(tmp_path / "two.zarr") == use(copy)
    with pytest.raises(StoreError, match=r"lacks CCD 2 \(it has 1, 4\)"):
        open_store(tmp_path / "two.zarr").locate(0, 0, aimpoint="MOS", ccd=2)
