import os
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from calib_builder.cli import main

# The King profile needs no outside program, so the builder's tests run anywhere.
SMALL = "--instrument MOS --sectors 2 --ccds 1,3 --channels 2 --photons 5000 --backgrounds 1e-8,1e-4,5"


@pytest.fixture(scope="session")
def calib():
    """Run `xsifter-calib`; text is split into words, and paths are kept whole."""

    def run(*parts):
        words = [word for part in parts for word in (part.split() if isinstance(part, str) else [str(part)])]
        return CliRunner().invoke(main, words, catch_exceptions=False)

    return run


@pytest.fixture(scope="session")
def small_options():
    return SMALL


@pytest.fixture(scope="session")
def small(calib, tmp_path_factory):
    path = tmp_path_factory.mktemp("stores") / "small é.zarr"
    result = calib("build --workers 1", SMALL, "-o", path)
    assert result.exit_code == 0, result.output
    return path


@pytest.fixture(scope="session")
def marx():
    """MARX's folder: as the builder would find it."""
    places = [os.environ.get("XSIFTER_MARX", ""), os.environ["PATH"]]
    found = shutil.which("marx", path=os.pathsep.join(filter(None, places)))
    if found is None:
        pytest.skip("MARX is not installed")
    return Path(found).parent
