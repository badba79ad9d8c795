"""Pieces and copies of one observation: each photon and each second counts once."""

import numpy as np
import pytest
from astropy.io import fits

import xsifter
from tests.stages.reading.rewriting import delayed
from xsifter import InputError, Settings
from xsifter._pipeline.inputs import read_stack
from xsifter._plumbing import intervals
from xsifter._stages.layout.exposure import exposure_map
from xsifter._stages.layout.frame import LibraryFrame
from xsifter._stages.reading import read_observation
from xsifter.simulation import simulate


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("pieces") / "whole.fits"
    simulate(exposure=30_000, ccds=[2, 3], seed=11).hdus.writeto(path)
    return path


def pieces(whole, cuts):
    start = fits.getval(whole, "TSTART", 1)
    return [f"{whole}[{cut.format(early=start + 12_000, late=start + 13_000)}]" for cut in cuts]


def exposed(visit, frame):
    return exposure_map(visit, frame, cut=np.empty((0, 2))).seconds.sum()


@pytest.mark.parametrize(
    ("cuts", "count"),
    [
        (["y=:4700", "y=4695:"], 1),
        (["y=:4700", "y=4700.001:"], 1),
        (["y=:4500", "y=4900:", "y=4400:5000"], 1),
        (["chipx=1:600", "chipx=500:1024"], 1),
        (["ccd_id=2", "ccd_id=3"], 1),
        (["energy=:2500", "energy=2000:"], 1),
        (["energy=:2000", "energy>2000"], 1),
        (["y=:4700", "EVENTS"], 1),
        (["time=:{late}", "time={early}:"], 2),
    ],
)
def test_pieces_add_up_to_the_whole(whole, cuts, count):
    visits, truth = read_stack(pieces(whole, cuts), Settings()).data_sets, read_observation(whole)
    frame = LibraryFrame.around(truth, 0.0)
    assert len(visits) == count
    assert np.array_equal(np.sort(np.concatenate([one.events.x for one in visits])), np.sort(truth.events.x))
    assert sum(exposed(one, frame) for one in visits) == pytest.approx(exposed(truth, frame), rel=2e-3)
    assert intervals.contains(visits[0].energies, np.array([0.5, 2.2, 7])).all()


@pytest.mark.parametrize(
    "cuts",
    [["y=:4800,time=:{late}", "y=4700:,time={early}:"], ["y=:4800,energy=:3000", "y=4700:,energy=1000:"]],
)
def test_pieces_that_differ_in_two_ways_are_refused(whole, cuts):
    with pytest.raises(InputError, match="share some of their events"):
        read_stack(pieces(whole, cuts), Settings())


def test_a_thin_overlap_with_a_barycentred_piece_is_refused(whole, tmp_path):
    with fits.open(whole) as hdus:
        delayed(hdus, 200).writeto(tmp_path / "other.fits")
    with pytest.raises(InputError, match="share some of their events"):
        read_stack([f"{whole}[y=:4720]", f"{tmp_path}/other.fits[y=4700:]"], Settings())


@pytest.mark.slow
def test_a_shared_strip_of_empty_sky_makes_no_sources(whole):
    with pytest.warns(xsifter.XSifterWarning, match="were joined"):
        result = xsifter.stack(pieces(whole, ["y=:4780", "y=4620:"]), transients=False)
    assert len(result.sources) <= 3
