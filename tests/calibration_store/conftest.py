import shutil

import pytest

from calibration_store import default_path, open_store


@pytest.fixture(scope="session")
def acis():
    return open_store()


@pytest.fixture
def copy(tmp_path):
    """A copy of the small shipped store, free to be damaged."""
    return shutil.copytree(default_path("MOS"), tmp_path / "copy é.zarr")
