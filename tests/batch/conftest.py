import pytest

from xsifter.simulation import Source, simulate


@pytest.fixture(scope="session")
def write_field():
    """Return a function that writes a small observation with two steady sources and a burst."""

    def write(folder, *, seed, burst=20, target=None):
        sources = [Source(counts=80, offset=(2, 2)), Source(counts=50, offset=(4, 2))]
        sources.append(Source(counts=burst, offset=(2, 4), start=2000, duration=100))
        hdus = simulate(exposure=8000, ccds=[3], sources=sources, poisson=False, seed=seed).hdus
        hdus["EVENTS"].header.update(OBS_ID=str(seed), OBJECT=target or f"Field {seed}")
        folder.mkdir(parents=True, exist_ok=True)
        hdus.writeto(folder / "evt2.fits")
        return folder / "evt2.fits"

    return write
