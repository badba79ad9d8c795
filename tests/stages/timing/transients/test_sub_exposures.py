import numpy as np
import pytest

from tests.helpers import nearest, one_chip
from xsifter import InputError
from xsifter._common.columns import PIECE_COLUMNS
from xsifter.simulation import Source


@pytest.fixture(scope="module")
def pieces(result_of):
    sources = [
        Source(counts=1000, offset=(2, 2)),
        Source(counts=7, offset=(6, 6), duration=200, start=31_300),
    ]
    field = one_chip(exposure=50_000, sources=sources, poisson=False, gaps=[(10_000, 15_000)], afterglows=3)

    def cut_into(length, **options):
        options = {"false_alarms": 0.01} | options
        return result_of(field.hdus, sub_exposure=length, transients=False, **options).sub_exposures

    return field.truth, cut_into


def test_a_steady_source_is_in_every_piece_and_a_burst_in_its_own(pieces):
    truth, cut_into = pieces
    table = cut_into(1000)
    assert not table["CLEAN"].all()
    table = table[table["CLEAN"]]
    steady = table[table["SOURCE"] == 1]
    assert list(steady["PIECE"]) == [*range(1, 11), *range(16, 51)]
    assert table.meta["NPIECES"] == 45
    assert steady["NET_COUNTS"].sum() == pytest.approx(truth["photons"][0], rel=0.05)
    (burst,) = table[table["SOURCE"] != 1]
    assert burst["PIECE"] == 32
    assert burst["T_STOP"] - burst["T_START"] == pytest.approx(1000)
    assert nearest(table, truth[1])[1] * 0.492 < 1.3 * burst["POS_ERR_STAT"] < 8


def test_auto_makes_five_background_photons_in_a_psf_all_but_impossible(pieces):
    table = pieces[1]("auto")
    # The paper finds 1,000 s for ACIS, whose typical half-power circle has some 30 pixels.
    assert 300 < table.meta["PIECELEN"] < 3000


def test_a_sigma_cut_applies_to_each_piece(pieces):
    table = pieces[1](1000, false_alarms=None, sigma=16)
    assert 0 < len(table) < 45
    assert np.all(table["SIGMA"] >= 16)


def test_a_piece_longer_than_the_observation_is_all_of_it(pieces):
    assert set(pieces[1](1e6)["PIECE"]) == {1}


def test_a_piece_shorter_than_a_frame_is_refused(pieces):
    with pytest.raises(InputError, match="a frame takes"):
        pieces[1](1)


def test_an_empty_field_gives_an_empty_table(result_of):
    table = result_of(one_chip(exposure=3000).hdus, sub_exposure="auto", false_alarms=0.01).sub_exposures
    assert len(table) == 0
    assert table.colnames == list(PIECE_COLUMNS)
