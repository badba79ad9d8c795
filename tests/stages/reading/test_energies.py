"""Cuts in energy and pattern, and frame times, that only the events show."""

import numpy as np
import pytest
from astropy.io import fits

from xsifter._plumbing import intervals
from xsifter._stages.reading import read_observation
from xsifter.simulation import Source, simulate


def kept(hdus, rows):
    return fits.HDUList([hdus[0], fits.BinTableHDU(hdus[1].data[rows], hdus[1].header), *hdus[2:]])


@pytest.fixture(scope="module")
def hdus():
    return simulate(exposure=20_000, ccds=[3], seed=4, sources=[Source(counts=900, offset=(3, 3))]).hdus


@pytest.mark.parametrize("rows", [[[0.5, 7]], [[0, 2.2]], [[3, 1000]], [[0, 1.1], [1.6, 1000]]])
def test_an_unstated_energy_cut_is_found_and_named(hdus, rows):
    rows = np.array(rows, float)
    found = read_observation(kept(hdus, intervals.contains(rows, hdus[1].data["energy"] / 1000)))
    assert found.energies == pytest.approx(rows, abs=0.02)
    assert any("keV" in note for note in found.warnings)


@pytest.mark.slow
def test_a_cut_just_above_the_silicon_line_is_found(shared):
    with fits.open(next((shared / "data/real/30892").glob("*/*evt2*"))) as whole:
        energy = whole[1].data["energy"]
        found = read_observation(kept(whole, (energy > 500) & (energy < 2000)))
    assert found.energies == pytest.approx(np.array([[0.5, 2]]), abs=0.02)


@pytest.mark.parametrize(("index", "nh"), [(7, 1e21), (1, 3e23), (3, 5e22)])
@pytest.mark.parametrize("counts", [400, 5000])
def test_a_spectrum_that_fades_away_is_no_cut(index, nh, counts):
    source = Source(counts=counts, photon_index=index, nh=nh, offset=(3, 3))
    found = simulate(exposure=50_000, ccds=[3], background=0, date=2024, sources=[source]).hdus
    assert intervals.length(read_observation(found).energies) == 1000


@pytest.mark.parametrize("is_stated", [True, False])
def test_the_patterns_that_are_left_are_known(is_stated):
    whole = simulate(camera="MOS", exposure=20_000, ccds=[1], seed=2).hdus
    assert read_observation(whole).patterns.all()
    cut = kept(whole, whole[1].data["PATTERN"] == 0)
    if is_stated:
        cut[1].header.update(DSTYP1="PATTERN", DSVAL1="0")
    found = read_observation(cut)
    assert not found.patterns[1:5].any()
    assert any("PATTERN" in note for note in found.warnings) != is_stated


def test_a_lost_frame_time_is_taken_from_the_events():
    hdus = simulate(
        exposure=5000, ccds=[3], frame_time=0.64104, sources=[Source(counts=400, offset=(3, 3))]
    ).hdus
    for hdu in hdus:
        for key in ("TIMEDEL", "EXPTIME", "DTCOR"):
            hdu.header.remove(key, ignore_missing=True)
    found = read_observation(hdus)
    assert (found.chips[0].frame_time, found.chips[0].live_fraction) == pytest.approx(
        (0.64104, 0.6 / 0.64104)
    )
    assert any("0.6 s" in note for note in found.warnings)
