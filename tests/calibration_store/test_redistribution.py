"""The model of a CCD's energy response, and the shipped cubes against the observatory's RMFs."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import kstest

from calibration_store import StoreError, default_path, open_store
from calibration_store.redistribution import LineShape
from xsifter._stages.reading.arf_and_template import read_rmf


def test_the_probabilities_are_those_of_photons_drawn_part_by_part():
    rng, size = np.random.default_rng(0), 100_000
    shape = LineShape(*np.c_[[0.02, 0.05, 0.6, 0, 0.2, 0.2, 0.1, 0, 0]])
    loss = rng.choice([0, 0.6, 3.02], size, p=np.array([0.5, 0.2, 0.2]) / 0.9) * rng.random(size)
    drawn = np.where(rng.random(size) < 0.1, rng.normal(0.1, 0.04, size), rng.normal(3.02 - loss, 0.05))
    edges = np.arange(-1, 5, 0.002)
    below = np.cumsum(shape.probability(np.array([3.0]), edges))
    assert kstest(drawn, lambda energy: np.interp(energy, edges[1:], below)).pvalue > 0.01


@pytest.mark.parametrize(
    ("name", "kind", "row", "date"),
    [("s3-2018", "back-illuminated", 515, 2018.3), ("i2-2001", "front-illuminated", 773, 2001.6)],
)
def test_the_lines_are_those_of_ciao(acis, shared, name, kind, row, date):
    rmf = read_rmf(shared / f"data/real/responses/{name}.rmf.gz")
    rows = np.searchsorted(rmf.energy, [0.6, 1.1, 2.7, 6.4])
    energy, theirs = rmf.energy[rows], rmf.matrix[rows]
    ours = acis.line_shapes.at(kind, row, date=date, energy=energy).probability(energy, rmf.channel_edges)
    assert ours.max(axis=1) == pytest.approx(theirs.max(axis=1), rel=0.15)
    assert np.abs(np.cumsum(ours - theirs, axis=1)).max() < 0.07
    escape = np.abs(rmf.channel_edges[1:] - 4.66) < 0.2
    assert ours[-1, escape].sum() == pytest.approx(theirs[-1, escape].sum(), rel=0.15)


def test_plain_xarray_selects_a_width_that_grows_with_the_row(acis):
    width = xr.open_zarr(default_path(), chunks=None).peak_width.sel(response_date=2010, response_energy=6)
    front, back = (width.sel(kind=f"{side}-illuminated").values for side in ("front", "back"))
    assert (np.diff(front) > 0).all() and np.ptp(back) == 0
    shape = acis.line_shapes.at("front-illuminated", 1024, date=2010, energy=np.array([6.0]))
    assert shape.peak_width == pytest.approx(front[-1])


def test_a_damaged_response_is_noticed(copy):
    (copy / "shelf_fraction" / "c" / "0" / "0" / "0" / "0").unlink()
    with pytest.raises(StoreError, match="energy response is damaged"):
        _ = open_store(copy).line_shapes
