"""The MARX driver: with the real MARX where it is installed, and everywhere with a recorded run."""

import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from calib_builder.sources import Site
from calib_builder.sources.marx import Marx
from calib_builder.stamps import bin_photons
from calibration_store import open_store
from xsifter._plumbing.errors import InputError

# X and Y of the event file that MARX 5.5.3 gave for the driver's own request of SITE and RECIPE.
RECORDED = Path(__file__).parent / "data" / "marx-events.fits"
SITE = Site("I", 860.0, 860.0)
RECIPE = replace(Marx.defaults, photons=1000)
BAND = RECIPE.bands[1]


def install(folder, **scripts):
    folder.mkdir()
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    return folder


@pytest.fixture
def recorded(tmp_path):
    log = shlex.quote(str(tmp_path / "arguments"))
    return install(
        tmp_path / "my marx; $HOME",
        marx=f'echo "MARX version 5.5.3,"; printf "%s\\n" "$@" > {log}',
        marx2fits=f'cp {shlex.quote(str(RECORDED))} "$3"',
    )


@pytest.fixture(params=["marx", "recorded"])
def source(request):
    return Marx(str(request.getfixturevalue(request.param)))


def test_photons_fall_about_the_true_position_in_the_known_shape(source):
    x, y = source.photons(RECIPE, SITE, BAND, seed=1)
    assert len(x) == 1000 and np.hypot(np.median(x), np.median(y)) < 1.5
    assert np.quantile(np.hypot(x, y), [0.5, 0.9]) == pytest.approx([8.5, 20], rel=0.1)  # 10′ off axis.
    # Off axis, Chandra's PSF is drawn out across the direction to the axis: 45° + 5.8° at this roll.
    core = np.hypot(x, y) < 35
    long_x, long_y = np.linalg.eigh(np.cov(x[core], y[core]))[1][:, 1]
    assert np.degrees(np.arctan2(long_y, long_x)) % 180 == pytest.approx(140.8, abs=10)


def test_the_version_is_recorded(source):
    assert source.provenance(RECIPE)["marx_version"].startswith("5.")


def test_marx_is_asked_for_the_recipe(recorded, tmp_path):
    Marx(str(recorded)).photons(replace(RECIPE, aspect_blur=0.2), replace(SITE, aimpoint="S"), BAND, seed=7)
    asked = set((tmp_path / "arguments").read_text().split())
    assert {"AspectBlur=0.2", "DetectorType=ACIS-S", "RandomSeed=7", "NumRays=-1000"} <= asked


def test_too_few_photons_are_an_error(recorded):
    with pytest.raises(InputError, match="1000 photons of 2000"):
        Marx(str(recorded)).photons(replace(RECIPE, photons=2000), SITE, BAND, seed=1)


def test_a_missing_marx_is_explained(calib, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("XSIFTER_MARX", raising=False)
    result = calib("build -o", tmp_path / "s")
    assert result.exit_code == 2 and "needs MARX" in result.stderr and "--marx" in result.stderr
    assert not list(tmp_path.iterdir())


def test_a_failing_marx_is_quoted(calib, tmp_path):
    script = '[ "$1" = --version ] && exit; echo "Unable to open acisfef.fits" >&2; exit 1'
    result = calib(
        "build --workers 1 --marx", install(tmp_path / "bin", marx=script, marx2fits=""), "-o", tmp_path / "s"
    )
    assert result.exit_code == 2 and "marx failed with status 1: Unable to open acisfef.fits" in result.stderr
    assert not (tmp_path / "s").exists()


def test_the_seed_decides_the_photons(marx):
    first, again, other = (Marx(str(marx)).photons(RECIPE, SITE, BAND, seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_a_rotated_stamp_fits_a_fresh_run_at_that_roll_best(marx):
    store = open_store()
    cell = store.locate(SITE.u, SITE.v, aimpoint="I", ccd=3)
    recipe = replace(RECIPE, photons=5000, surrogate=replace(RECIPE.surrogate, roll=117.0))
    photons = Marx(str(marx)).photons(recipe, Site("I", *store.centres[cell]), BAND, seed=3)
    counts = bin_photons(*photons, int(store.stamps(cell).scale))
    rolls = 117 + np.arange(-80, 90, 10)
    fit = [np.sum(counts * np.log(store.stamps(cell, roll=roll).psf[1] + 1e-5)) for roll in rolls]
    assert rolls[np.argmax(fit)] == 117


@pytest.mark.slow
def test_a_store_for_one_observation_with_an_offset_sim(calib, marx, shared, tmp_path, monkeypatch):
    from astropy.io import fits

    from xsifter._stages.reading import read_observation

    path = shared / "data/real/28229"
    read, headers = fits.getdata, []
    monkeypatch.setattr(fits, "getdata", lambda *args, **kw: headers.append(read(*args, **kw)) or headers[-1])
    options = "--sectors 1 --channels 1 --photons 3000 --backgrounds 1e-4,1,3 --workers 1"
    result = calib("build", options, "--marx", marx, "--for-observation", path, "-o", tmp_path / "s")
    assert result.exit_code == 0
    assert open_store(tmp_path / "s").reference_roll == read_observation(path).pointing.roll
    # MARX's photons must land on the rows that the observation read out.
    assert np.median(headers[-1]["CHIPY"]) == pytest.approx(
        np.median(read_observation(path).events.chip_y), abs=25
    )
    assert calib("verify --samples 3", tmp_path / "s").exit_code == 0
