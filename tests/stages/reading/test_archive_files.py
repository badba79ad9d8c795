"""Real observations."""

import numpy as np
import pytest
from astropy.io import fits

from xsifter._plumbing.errors import InputError
from xsifter._stages.reading import read_observation


@pytest.fixture(scope="module")
def real(shared):
    return shared / "data/real"


@pytest.mark.parametrize("name", ["real/29128", "real/28229", "real/odd/cena.fits.gz", "simulated/field-s"])
def test_chip_pixels_and_dither_give_the_sky_positions(shared, misses, name):
    observation = read_observation(shared / "data" / name)
    miss = misses(observation)
    assert observation.warnings == ()
    assert miss.std() < 0.33 and np.abs(miss).max() < 1.3
    assert np.hypot(observation.pointing.axis_x - 4096.5, observation.pointing.axis_y - 4096.5) < 1


def test_the_event_file_alone_nearly_equals_its_folder(real):
    full = read_observation(real / "30892")
    with fits.open(real / "30892/primary/acisf30892N001_evt2.fits.gz") as hdus:
        alone, header = read_observation(hdus), hdus[1].header
    assert np.std(alone.dither.v - full.dither.v) < 0.15
    for chip, bare in zip(full.chips, alone.chips, strict=True):
        assert np.diff(chip.good_times).sum() == pytest.approx(header[f"ONTIME{chip.ccd}"])
        assert 0.01 < 1 - chip.live.mean() < 0.13
        assert np.sum(~bare.live & ~chip.live) > 0.85 * np.sum(~chip.live)
        assert np.sum(~bare.live & chip.live) < 2000


def test_files_with_few_columns(real):
    first, second = (read_observation(real / "odd" / name) for name in ("few-columns.fits", "no-energy.fits"))
    assert len(first.events) == 4612 and not first.dither.known
    assert first.events.chip_y.min() >= 449 and first.events.chip_y.max() <= 576
    below_overflow = first.events.energy < 14.9
    assert np.abs(first.events.energy - second.events.energy)[below_overflow].max() < 0.0074


def test_hrc_is_refused(real):
    with pytest.raises(InputError, match="HRC data are not supported"):
        read_observation(real / "odd/hrc-i.fits.gz")


def test_a_merged_file_needs_a_roll_and_gives_the_part_that_has_it(real, misses):
    path = real / "odd/merged.fits.gz"
    with pytest.raises(InputError, match=r"merged.*--roll and --pointing"):
        read_observation(path)
    parts = [read_observation(path, roll=roll, pointing=(278.2, -9.19)) for roll in (80, 230)]
    assert sum(len(part.events) for part in parts) == 62_159
    for part in parts:
        assert misses(part).std() < 0.33
        assert any("joins different pointings" in warning for warning in part.warnings)
