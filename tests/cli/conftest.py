import pytest
from click.testing import CliRunner

from xsifter.cli import main
from xsifter.simulation import Source, simulate


@pytest.fixture(scope="session")
def run():
    """Return a function that runs the command in this process."""
    return lambda *arguments: CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="session")
def field():
    sources = [Source(counts=100, offset=(2, 2)), Source(counts=20, offset=(3, 4), start=2000, duration=100)]
    return simulate(exposure=5000, ccds=[3], sources=sources, poisson=False, pointing=(83.8, -5.4))


@pytest.fixture(scope="session")
def events(field, tmp_path_factory):
    return field.write(tmp_path_factory.mktemp("données brutes"))
