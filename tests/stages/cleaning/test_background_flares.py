import numpy as np

import xsifter
from tests.helpers import one_chip
from xsifter.simulation import Source


def flares_of(**options):
    """Return the start and stop of each flare that a search cuts, in seconds from the start."""
    hdus = one_chip(**options).hdus
    curve = xsifter.detect(hdus, transients=False, threads=1).background_curve
    edges = np.r_[curve["T_START"], curve["T_STOP"][-1]] - curve["T_START"][0]
    return edges[np.flatnonzero(np.diff(np.r_[False, curve["FLARE"], False]))].reshape(-1, 2)


def test_a_background_flare_is_cut_with_little_else():
    ((start, stop),) = flares_of(flares=[(10_000, 2000, 6)])
    assert 8500 < start <= 10_100
    assert 11_900 <= stop < 13_500


def test_a_flare_longer_than_the_quiet_time_is_cut():
    ((start, stop),) = flares_of(flares=[(10_000, 20_000, 5)])
    assert 9000 < start < 10_200
    assert stop > 29_900


def test_a_flaring_star_is_not_a_background_flare():
    star = Source(counts=30_000, offset=(4, 4), start=10_000, duration=1500, spectrum="hard")
    assert not len(flares_of(sources=[star]))


def test_gaps_in_the_good_time_are_not_flares():
    assert np.size(flares_of(gaps=[(5000, 17_000), (17_300, 20_000)])) == 0
