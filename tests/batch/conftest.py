from functools import cache

import dask
import pytest
from astropy.io import fits
from distributed import LocalCluster

from xsifter import batch
from xsifter.batch.cluster import LOCAL_CONFIGURATION
from xsifter.simulation import Source, simulate


@pytest.fixture(scope="session")
def write_field():
    """Return a function that writes a small observation with two steady sources and a burst."""

    def write(folder, *, seed, burst=20, target=None, **options):
        sources = [Source(counts=80, offset=(2, 2)), Source(counts=50, offset=(4, 2))]
        sources.append(Source(counts=burst, offset=(2, 4), start=2000, duration=100))
        hdus = simulate(exposure=8000, ccds=[3], sources=sources, poisson=False, seed=seed, **options).hdus
        hdus["EVENTS"].header.update(OBS_ID=str(seed), OBJECT=target or f"Field {seed}")
        folder.mkdir(parents=True, exist_ok=True)
        hdus.writeto(folder / "evt2.fits")
        return folder / "evt2.fits"

    return write


@pytest.fixture
def threads():
    """A cluster of one worker inside this process, which costs no imports and no compiling."""
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": False,
        "memory_limit": 0,
    }
    with (
        dask.config.set(LOCAL_CONFIGURATION),
        LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **options
        ) as cluster,
    ):
        yield cluster


@pytest.fixture(scope="session")
def small():
    """Return a function that writes a new copy of a tiny observation with one source and one burst."""

    @cache
    def hdus(seed):
        sources = [
            Source(counts=40 + seed, offset=(2, 2)),
            Source(counts=20, offset=(2, 3), start=500, duration=60),
        ]
        return simulate(exposure=1500, ccds=[3], sources=sources, poisson=False, seed=seed, obs_id=seed).hdus

    def write(path, seed, rows=slice(None), **cards):
        primary, events, *others = (hdu.copy() for hdu in hdus(seed))
        events = fits.BinTableHDU(events.data[rows], events.header)
        events.header.update(cards)
        path.parent.mkdir(parents=True, exist_ok=True)
        fits.HDUList([primary, events, *others]).writeto(path, overwrite=True)
        return path

    return write


@pytest.fixture
def run(threads, tmp_path):
    """Return a function that runs a batch into ``out``, and returns its status."""

    def run(*inputs, folder="out", **options):
        return batch.run(inputs, tmp_path / folder, **{"scheduler": threads, "report": False, **options})

    return run
