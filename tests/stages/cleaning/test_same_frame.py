import numpy as np
import pytest

from tests.helpers import field_of, one_chip
from tests.stages.cleaning.test_artefacts import kinds_near, with_detector_events
from xsifter import Flag
from xsifter._stages.cleaning.artefacts import find_artefacts
from xsifter.simulation import Source, simulate


@pytest.fixture(scope="module")
def blank():
    return one_chip(exposure=10_000, seed=3).observation


@pytest.mark.parametrize("together", [True, False])
def test_events_along_rows_are_streaks_only_if_they_share_a_frame(blank, together):
    rng = np.random.default_rng(0)
    frames, rows = np.repeat(rng.integers(10, 1000, (2, 60)), 3, axis=1)
    frames = frames if together else frames + np.tile([0, 1, 2], 60)
    field = field_of(with_detector_events(blank, frames, rng.integers(260, 510, 180), rows, 0.777))
    artefacts = find_artefacts(field)
    streak, added = np.r_[artefacts.kind, 0][artefacts.group] == Flag.STREAK, field.events.energy == 0.777
    assert streak[added].mean() == together
    assert streak[~added].sum() <= 1


@pytest.mark.parametrize(("events", "spread"), [(12, 5), (6, 10), (40, 8)])
def test_a_cluster_of_one_frame_is_debris_but_not_one_of_several(blank, events, spread):
    x, y = np.rint(np.random.default_rng(1).normal(300, spread, (2, events))).astype(int)
    at_once, burst = (
        kinds_near(with_detector_events(blank, frames, x, y, 1.5), 300, 300, 3 * spread)
        for frames in (np.full(events, 500), 500 + np.arange(events) // 2)
    )
    assert at_once.count(Flag.AFTERGLOW) == events
    assert burst.count(Flag.AFTERGLOW) == 0


def test_a_bright_wide_source_has_no_streaks_or_showers():
    field = field_of(one_chip(exposure=3000, sources=[Source(counts=30_000, offset=(7, 7))]).observation)
    assert np.count_nonzero(find_artefacts(field).group >= 0) < 10


@pytest.fixture(scope="module")
def mos():
    burst = Source(counts=12, offset=(2, 2), start=500, duration=1)
    return simulate(camera="MOS", ccds=[1], exposure=3000, sources=[burst], poisson=False, seed=1).observation


@pytest.mark.parametrize(("events", "step"), [(4, 3), (6, 2), (10, 1), (12, 9)])
def test_a_line_of_events_spread_within_one_frame_is_a_track(mos, events, step):
    rng = np.random.default_rng(events)
    x, y = np.rint(200 + np.outer([0.6, 0.8], step * np.arange(events))).astype(int)
    for frames, kind in (rng.uniform(0, 1, events), Flag.AFTERGLOW), (3.0 * np.arange(events), 0):
        field = field_of(with_detector_events(mos, 300.3 + frames, x, y, 1.777))
        artefacts = find_artefacts(field)
        kinds = np.r_[artefacts.kind, 0][artefacts.group]
        assert kinds[field.events.energy == 1.777].tolist() == [kind] * events


def test_a_burst_of_one_frame_with_the_shape_of_the_psf_is_no_track(mos):
    field = field_of(mos)
    assert np.unique(field.events.time, return_counts=True)[1].max() >= 7
    assert (find_artefacts(field).group == -1).all()
