"""A CCD of MOS whose anomalous state adds soft events."""

import numpy as np
import pytest

import xsifter
from tests.helpers import field_of, nearest
from xsifter._stages.cleaning.background_flares import background_curve
from xsifter._stages.reading import read_observation
from xsifter.simulation import Source, simulate

SETUP = {"camera": "MOS", "ccds": [3, 4, 6], "exposure": 20_000}


def with_noise(rebuild, hdus, noise):
    """Return a file with the events that `noise` has on CCD 4, at energies below 1 keV."""
    events, added = hdus[1].data, noise[noise["CCDNR"] == 4]
    added["PI"] = np.random.default_rng(0).uniform(200, 950, len(added))
    noisy = rebuild(hdus, rows=np.r_[np.arange(len(events)), np.zeros(len(added), int)])
    for name in events.names:
        noisy[1].data[name][len(events) :] = added[name]
    return noisy


def test_noise_is_named_and_is_no_flare_when_it_comes_and_goes(rebuild):
    hdus, noise = simulate(**SETUP, seed=1).hdus, simulate(**SETUP, background=8, seed=2).hdus[1].data
    found = read_observation(with_noise(rebuild, hdus, noise[: len(noise) // 4]))
    assert [chip.is_noisy for chip in found.chips] == [False, True, False]
    assert len(found.warnings) == 1 and "CCD 4 is noisy" in found.warnings[0]
    assert not background_curve(field_of(found)).flare.any()
    assert read_observation(hdus).warnings == ()


def test_a_soft_nebula_is_no_noise(rebuild):
    nebulae = [Source(counts=3000, radius=40) for _ in range(2)]
    nebula = simulate(**SETUP | {"ccds": [4]}, sources=nebulae, background=0.01, seed=3).hdus[1].data
    assert read_observation(with_noise(rebuild, simulate(**SETUP, seed=1).hdus, nebula)).warnings == ()


@pytest.mark.slow
def test_patches_of_noise_are_not_clean_and_sources_stay(rebuild):
    field = simulate(**SETUP, sources=[Source(counts=80) for _ in range(30)], seed=1)
    patches = [Source(counts=250, radius=15) for _ in range(12)]
    noise = simulate(**SETUP | {"ccds": [4]}, sources=patches, seed=2).hdus[1].data
    with pytest.warns(xsifter.XSifterWarning, match="CCD 4 is noisy"):
        rows = xsifter.detect(with_noise(rebuild, field.hdus, noise), transients=False, threads=1).sources
    found, distance = nearest(rows, field.truth)
    real = (distance < 240) & found["CLEAN"]
    assert real.sum() >= 28 and len(rows) >= real.sum() + 8 and rows["CLEAN"].sum() <= real.sum() + 3
