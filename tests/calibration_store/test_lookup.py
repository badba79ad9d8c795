"""Looking things up in the shipped stores."""

import pickle

import numpy as np
import pytest
import xarray as xr

from calibration_store import StoreError, default_path, open_store
from calibration_store.store import rotate
from xsifter import pmf


@pytest.mark.parametrize(("instrument", "megabytes"), [("ACIS", 75), ("MOS", 10)])
def test_a_shipped_store_is_small_labelled_and_open_to_xarray(instrument, megabytes):
    files = [path for path in default_path(instrument).rglob("*") if path.is_file()]
    assert len(files) < 400 and sum(path.stat().st_size for path in files) < megabytes * 1e6
    data = xr.open_zarr(default_path(instrument))
    assert data.psf.dims == ("aimpoint", "ccd", "sector", "channel", "y", "x")
    assert data.score.dims == ("aimpoint", "ccd", "sector", "channel", "background", "score_sigma")
    assert {"score_gamma", "off_axis", "u", "v", "energy_low", "energy_high"} <= set(data.score.coords)
    assert all({"units", "long_name"} <= set(data[name].attrs) for name in data.variables)
    assert data.attrs["simulation_check_max_sigma"] < 0.1


def test_on_the_grid_the_lookup_returns_what_xarray_shows(acis):
    data = xr.open_zarr(default_path(), chunks=None).sel(aimpoint="S", ccd=7, sector=5)
    cell = acis.locate(data.u.item(), data.v.item(), aimpoint="S", ccd=7)
    channels, backgrounds = np.arange(3)[:, None], data.background.values
    assert np.array_equal(acis.stamps([cell]).psf[0], data.psf)
    np.testing.assert_allclose(
        acis.thresholds(cell, channels, backgrounds), [data.s_th, data.f_th], rtol=1e-9
    )
    np.testing.assert_allclose(acis.curve(cell, channels, backgrounds), data.score, rtol=1e-9)


def test_off_the_grid_sigma_is_close_to_the_exact_one(acis):
    random, errors = np.random.default_rng(0), []
    for _ in range(60):
        cell = acis.locate(*random.uniform(0, 1000, 2), aimpoint="I", ccd=3)
        channel, background = random.integers(3), 10 ** random.uniform(-7, 1)
        stamps = acis.stamps(cell)
        per_pixel = background * float(stamps.scale) ** 2
        kernel = pmf.kernel(
            stamps.psf[channel], flux=acis.thresholds(cell, channel, background)[1], background=per_pixel
        )
        null = pmf.ExactNull(kernel, per_pixel, points=2**13)
        scores = random.uniform(*null.score([3, 8]), 5)
        errors += [*abs(acis.sigma(cell, channel, background, scores) - null.sigma(scores))]
    assert np.quantile(errors, 0.9) < 0.1 and np.quantile(errors, 0.99) < 0.25


@pytest.mark.parametrize("background", [1e-7, 3e-4, 10.0])
def test_sigma_rises_from_zero_to_a_million_photons_and_is_never_overstated_there(acis, background):
    cell = acis.locate(40, 40, aimpoint="I", ccd=3)
    scores = np.append(0, np.geomspace(0.01, 1e7, 500))
    sigma = acis.sigma(cell, 1, background, scores)
    assert sigma[0] == 0 and np.isfinite(sigma).all() and (np.diff(sigma) >= 0).all()
    kernel = pmf.kernel(
        acis.stamps(cell).psf[1], flux=acis.thresholds(cell, 1, background)[1], background=background
    )
    assert 1000 < sigma[-1] < pmf.SaddlepointNull(kernel, background).sigma(scores[-1])


def test_the_psf_follows_the_focal_plane_when_the_sim_is_offset(acis):
    # I0 stands at negative u and v, but an offset SIM could carry it to positive v.
    nominal, offset = acis.stamps(acis.locate([-500, -500], [-500, 700], aimpoint="I", ccd=0)).v
    assert abs(nominal + 500) < acis.attrs["sector_size"] and abs(offset - 700) < acis.attrs["sector_size"]


def test_a_point_just_off_its_chip_keeps_that_chips_sectors(acis):
    cell = acis.locate(-80, 500, aimpoint="I", ccd=3)
    assert cell * len(acis.aimpoints) * len(acis.ccds) // len(acis.centres) == 3


def test_arguments_broadcast_and_may_be_empty(acis):
    cells = acis.locate([[-300], [300]], [100, 500, 900], aimpoint="I", ccd=[[2], [3]])
    assert acis.curve(cells[..., None], [0, 1], 1e-3).shape == (2, 3, 2, len(acis.sigma_levels))
    none = acis.locate([], [], aimpoint="I", ccd=3)
    assert acis.thresholds(none, 0, 1e-3)[0].shape == (0,) and len(acis.stamps(none).psf) == 0


def test_rotation_turns_the_way_that_the_sky_does():
    # At roll 0 a feature along +u lies along +x. At roll 90, u = −y, so it lies along −y.
    stamp = np.zeros((49, 49), np.float32)
    stamp[24, 34] = 0.9
    turned = rotate(stamp, 90)
    assert turned[14, 24] == pytest.approx(0.9) and turned.sum() == pytest.approx(0.9)


def test_a_rotated_stamp_keeps_its_flux_and_its_sharp_core(acis):
    cell = acis.locate(40, 40, aimpoint="I", ccd=3)
    stored, turned = acis.stamps(cell), acis.stamps(cell, roll=acis.reference_roll + 45)
    np.testing.assert_allclose(turned.psf.sum((1, 2)), stored.fraction, rtol=1e-5)
    np.testing.assert_allclose((turned.psf**2).sum((1, 2)), (stored.psf**2).sum((1, 2)), rtol=0.04)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda store: store.thresholds(0, 0, [1e-3, 25]), "background of 25 .* 1e-07 to 10"),
        (lambda store: store.curve(0, 0, 0.0), "background of 0 "),
        (lambda store: store.sigma(0, 0, np.nan, 1), "background of nan"),
        (lambda store: store.curve(0, 3, 1e-3), "channel must be"),
        (lambda store: store.stamps([-1]), "not cells"),
        (lambda store: store.locate(0, 0, aimpoint="I", ccd=12), "lacks CCD 12"),
        (lambda store: store.locate(0, 0, aimpoint="MOS", ccd=1), "lacks aimpoint MOS"),
        (lambda store: store.locate(9000, 9000, aimpoint="I", ccd=1), "no sector lies near"),
        (lambda store: default_path("HRC"), "no store ships for HRC"),
    ],
)
def test_what_the_store_lacks_is_refused_by_name(acis, ask, message):
    with pytest.raises(StoreError, match=message):
        ask(acis)


def test_a_store_travels_to_another_process_as_its_location():
    store = open_store(default_path("MOS"))
    assert pickle.loads(pickle.dumps(store)).attrs == store.attrs
