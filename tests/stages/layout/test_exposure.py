import numpy as np
import pytest

from tests.helpers import field_of, one_chip, with_events
from xsifter import InputError
from xsifter._plumbing import intervals
from xsifter._stages.layout.frame import CELL, block_sum, enlarge, smooth


@pytest.mark.parametrize("options", [{}, {"subarray": (769, 256), "dither": "old"}, {"dither": "none"}])
def test_dither_moves_exposure_but_loses_none(options):
    observation = one_chip(exposure=5000, gaps=[(1000, 2500)], dead_columns=3, roll=71, **options).observation
    chip = observation.chips[0]
    area = chip.live.sum() * abs(np.linalg.det(chip.to_focal[:, :2]))
    total = field_of(observation).exposure.seconds.sum(dtype=float) * CELL**2
    assert total == pytest.approx(area * 3500 * chip.live_fraction, rel=2e-3)


def test_counts_follow_the_exposure_across_edges_and_dead_columns():
    field = field_of(one_chip(exposure=2e5, background=10, dead_columns=5, roll=200, seed=2).observation)
    counts, seconds, coverage = field.counts.sum(axis=0), field.exposure.seconds, field.exposure.coverage
    rate = counts.sum() / seconds.sum()
    for low, high in [(0.1, 0.4), (0.4, 0.8), (0.8, 0.97), (0.97, 1.1)]:
        cells = (coverage > low) & (coverage <= high)
        due = float(rate * seconds[cells].sum())
        assert counts[cells].sum() == pytest.approx(due, abs=4 * np.sqrt(due) + 0.005 * due)


def test_a_cut_out_is_exposed_only_inside():
    observation = one_chip(exposure=1e5, seed=3).observation
    events = observation.events
    x, y = np.median(events.x), np.median(events.y)
    field = field_of(with_events(observation, np.hypot(events.x - x, events.y - y) < 200))
    assert field.exposure.coverage.sum() * CELL**2 == pytest.approx(np.pi * 200**2, rel=0.08)
    assert field_of(observation).void is None


def test_stamps_too_small_for_the_detector_are_refused(monkeypatch):
    monkeypatch.setattr("xsifter._stages.layout.stamps.SMALLEST_STAMP", 99)
    with pytest.raises(InputError, match="needs stamps of at least 99 pixels"):
        field_of(one_chip(exposure=100).observation)


def test_intervals_subtract_and_elapse():
    left = intervals.subtract(np.array([[0.0, 10], [20, 30]]), np.array([[-5.0, 2], [8, 25]]))
    assert left.tolist() == [[2, 8], [25, 30]]
    assert intervals.elapsed(left, np.array([0, 5, 20, 27, 99])).tolist() == [0, 3, 6, 8, 11]
    assert intervals.contains(left, intervals.spread(left, 50)).all()


def test_the_pyramid_keeps_sums_and_centres():
    image = np.zeros((21, 23))
    image[10, 12] = 1
    assert block_sum(image, 4)[2, 3] == 1
    assert smooth(image).sum() == pytest.approx(1)
    large = enlarge(smooth(image), (42, 46))
    assert np.average(np.arange(46), weights=large.sum(axis=0)) == pytest.approx(24.5)
