"""`lookup`, `export` and `plot`."""

import json

import h5py
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import xsifter
from calib_builder.plots import draw
from calibration_store import open_store
from xsifter import pmf


def test_lookup_gives_counts_that_are_found_as_often_as_it_says(calib):
    entry = json.loads(calib("lookup --off-axis 6 --angle 45 --channel 1 --background 5e-3 --json").stdout)
    assert (entry["ccd"], entry["computed"]) == (3, False)
    assert entry["off_axis_arcmin"] == pytest.approx(6, abs=1.5) and entry["r90_arcsec"] == pytest.approx(
        4, abs=1.5
    )
    psf = open_store().stamps(entry["cell"]).psf[1]
    kernel = pmf.kernel(psf, flux=entry["f_th"], background=5e-3)
    for name, share in (("limiting_counts", 0.5), ("limiting_counts_90", 0.9)):
        scores = pmf.draw_scores(kernel, 5e-3 + entry[name] * psf, draws=20_000, seed=0)
        assert np.mean(scores >= entry["s_th"]) == pytest.approx(share, abs=0.015)


def test_lookup_computes_beyond_the_grid(calib):
    at = "lookup --aimpoint s --ccd 7 --chip 220 490 --channel 0 --json --background"
    edge, beyond = (json.loads(calib(at, background).stdout) for background in ("10", "1000"))
    assert edge["off_axis_arcmin"] < 1.5 and beyond["computed"]
    assert beyond["f_th"] == pytest.approx(10 * edge["f_th"], rel=0.15)  # The Gaussian limit: F ∝ √B.


@pytest.mark.parametrize(("aimpoint", "off_axis"), [("I", 9), ("I", 11), ("S", 9), ("S", 20)])
def test_lookup_and_export_answer_for_the_aimpoint_and_the_angle_asked_for(
    calib, tmp_path, aimpoint, off_axis
):
    place = f"--aimpoint {aimpoint} --off-axis {off_axis} --date 2031-07-02"
    looked_up = calib("lookup --json --energy 1.005", place)
    found, exported = json.loads(looked_up.stdout), calib("export", place, "-o", tmp_path / "a.arf")
    assert found["aimpoint"] == aimpoint and found["off_axis_arcmin"] == pytest.approx(off_axis, abs=0.4)
    assert (found["ccd"] < 4) == (aimpoint == "I") and found["date"] == pytest.approx(2031.5, abs=0.003)
    arf = fits.getdata(tmp_path / "a.arf", memmap=False)
    assert np.interp(1.005, arf["ENERG_LO"] + 0.005, arf["SPECRESP"]) == pytest.approx(
        found["effective_area"][0], rel=1e-4
    )
    assert "extrapolated" in exported.output and "extrapolated" in looked_up.stderr


def test_lookup_at_another_sigma_gives_a_score_of_that_significance(calib):
    entry = json.loads(calib("lookup --off-axis 6 --channel 1 --background 0.05 --sigma 3 --json").stdout)
    kernel = pmf.kernel(open_store().stamps(entry["cell"]).psf[1], flux=entry["f_th"], background=0.05)
    scores = pmf.draw_scores(kernel, 0.05, draws=100_000, seed=0)
    assert entry["sigma"] == 3 and np.mean(scores >= entry["s_th"]) == pytest.approx(0.00135, rel=0.25)


def test_lookup_prints_a_row_for_each_channel(calib, small):
    lines = calib("lookup", small, "--focal -100 100 --background 1").stdout.splitlines()
    assert len(lines) == 5 and "F_th" in lines[1] and "computed" in lines[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--background 1", "give one position"),
        ("--background 1 --chip 5 5", "give one position"),
        ("--background 1 --off-axis 90", "no sector lies near"),
        ("--background 1 --ccd 3 --chip 5 5000", "from 1 to 1024"),
        ("--background 1 --off-axis 1 --channel 3", "no channel 3"),
        ("--background 0 --off-axis 1", "--background 0"),
        ("--background 1 --off-axis 1 --sigma nan", "--sigma nan"),
        ("--aimpoint I --off-axis 11 --angle 0", "leave out --angle"),
        ("--aimpoint S --ccd 7 --off-axis 15", "no sector lies near"),
        ("--off-axis 1 --date 2018-14-01", "2018-04-16"),
    ],
)
def test_lookup_refuses_in_one_line(calib, options, message):
    result = calib("lookup", options)
    assert result.exit_code == 2 and message in result.stderr and len(result.stderr.splitlines()) == 1


def test_an_hdf5_export_is_the_same_store_to_xarray_the_lookup_and_verify(calib, small, tmp_path):
    path = tmp_path / "store.h5"
    assert calib("export", small, "-o", path).exit_code == 0
    with xr.open_dataset(path) as exported:
        original = xr.open_zarr(small, chunks=None)
        xr.testing.assert_equal(exported.drop_vars("aimpoint"), original.drop_vars("aimpoint"))
        assert exported.sel(aimpoint="MOS").f_th.attrs == original.f_th.attrs
    assert open_store(path).attrs == open_store(small).attrs
    assert np.array_equal(open_store(path).curve([0, 7], 1, 3e-6), open_store(small).curve([0, 7], 1, 3e-6))
    assert calib("verify --samples 1", path).exit_code == 0
    assert "--overwrite" in calib("export", small, "-o", path).stderr


def test_a_damaged_export_fails_and_is_not_exported_again(calib, small, tmp_path):
    calib("export", small, "-o", tmp_path / "store.h5")
    with h5py.File(tmp_path / "store.h5", "r+") as file:
        file["psf"][0, 1, 0, 0, 0, 0] = 0.5
    assert calib("verify", tmp_path / "store.h5").exit_code == 1
    assert calib("export", tmp_path / "store.h5", "-o", tmp_path / "again.h5").exit_code == 2
    assert [path.name for path in tmp_path.iterdir()] == ["store.h5"]


def test_a_stamp_exports_as_fits_at_any_roll(calib, tmp_path):
    assert calib("export --focal 900 900 --channel 2 --roll 80 -o", tmp_path / "psf.fits").exit_code == 0
    image, header = fits.getdata(tmp_path / "psf.fits", header=True, memmap=False)
    store = open_store()
    assert np.array_equal(image, store.stamps(store.locate(900, 900, aimpoint="I", ccd=3), roll=80).psf[2])
    assert (header["CRPIX1"], header["CDELT2"], header["CCD_ID"]) == (25, 2 * 0.492, 3)


def test_the_plots_show_the_stores_own_values(calib, small, tmp_path):
    store = open_store(small)
    axes = {each.get_label(): each for each in draw(store, "all", channel=1, aimpoint=None, sector=None).axes}
    nearest = np.hypot(*store.centres.T).argmin()
    assert len(axes["stamps"].images) == 8
    assert np.array_equal(
        axes["f_th"].lines[0].get_ydata(), store.thresholds(nearest, 1, store.backgrounds)[1]
    )
    assert calib("plot", small, "--kind curves -o", tmp_path / "plot.png").exit_code == 0
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_detector_finds_the_same_with_an_export(calib, shared, tmp_path):
    events = shared / "data/real/xmm-0201903501/mos1_evts.fits.gz"
    assert calib("export --instrument MOS -o", tmp_path / "mos.h5").exit_code == 0
    shipped, exported = (
        xsifter.detect(events, store=store, transients=False).sources
        for store in (None, str(tmp_path / "mos.h5"))
    )
    assert len(shipped) > 5 and np.array_equal(shipped["SIGMA"], exported["SIGMA"])


def test_an_export_never_replaces_the_store_that_it_reads(calib, small, tmp_path):
    calib("export", small, "-o", tmp_path / "store.h5")
    for store, output in ((tmp_path / "store.h5", tmp_path / "store.h5"), (small, small / "zarr.json")):
        before = output.read_bytes()
        result = calib("export --overwrite", store, "-o", output)
        assert result.exit_code == 2 and f"{output.name}: is an input" in result.stderr
        assert output.read_bytes() == before
