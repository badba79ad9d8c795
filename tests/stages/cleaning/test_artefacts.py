from dataclasses import fields, replace

import numpy as np
import pytest

from tests.helpers import field_of, one_chip
from xsifter import Flag
from xsifter._common.chips import Events
from xsifter._stages.cleaning.artefacts import find_artefacts
from xsifter._stages.cleaning.cosmic_rays import link_events
from xsifter._stages.layout.photons import index_events, order_by
from xsifter._stages.reading import read_observation
from xsifter.simulation import Source, simulate


def with_detector_events(observation, frames, chip_x, chip_y, energy):
    """Add events at chip pixels of the first CCD, which the dither then carries over the sky."""
    chip = observation.chips[0]
    time = observation.events.time[10] + np.array(frames) * chip.frame_time
    chip_x, chip_y, energy = (np.broadcast_to(value, time.shape) for value in (chip_x, chip_y, energy))
    focal = chip.to_focal @ np.array([chip_x, chip_y, np.ones(len(time))]) + observation.dither.at(time)
    new = Events(
        time, *observation.pointing.focal_to_sky(*focal), energy, np.full(len(time), chip.ccd), chip_x, chip_y
    )
    both = Events(*(np.r_[getattr(observation.events, f.name), getattr(new, f.name)] for f in fields(Events)))
    return replace(observation, events=both.select(np.argsort(both.time, kind="stable")))


def kinds_near(observation, chip_x, chip_y, reach=0):
    """Return the kind of artefact, or 0, of each event of the band near a chip pixel."""
    field = field_of(observation)
    artefacts = find_artefacts(field)
    near = (abs(field.events.chip_x - chip_x) <= reach) & (abs(field.events.chip_y - chip_y) <= reach)
    return np.r_[artefacts.kind, 0][artefacts.group[near]].tolist()


@pytest.fixture(scope="module")
def blank():
    return one_chip(exposure=10_000, seed=3).observation


@pytest.mark.parametrize(
    ("frames", "energy", "kind"),
    [
        ([0, 1, 3], [1.7, 0.9, 0.6], Flag.AFTERGLOW),
        ([0, 2], [1.4, 0.8], Flag.AFTERGLOW),
        ([0, 900], [1.4, 0.8], 0),
        ([0, 7, 11, 20, 24, 36, 41, 55], [0.6, 0.62, 0.58, 0.61, 0.63, 0.57, 0.6, 0.64], Flag.HOT_PIXEL),
        (np.arange(40) * 70, 0.6, Flag.HOT_PIXEL),
    ],
)
def test_events_of_one_pixel_are_told_apart(blank, frames, energy, kind):
    observation = with_detector_events(blank, frames, 900, 900, energy)
    assert kinds_near(observation, 900, 900) == [kind] * len(frames)


def test_events_below_the_band_count_as_evidence(blank):
    def log_odds(frames, energy):
        field = field_of(with_detector_events(blank, frames, 900, 900, energy))
        return find_artefacts(field).log_odds[(field.events.chip_x == 900) & (field.events.chip_y == 900)]

    assert log_odds([0, 2, 3], [1.4, 0.8, 0.4])[0] > log_odds([0, 2], [1.4, 0.8])[0] + 3


def test_companions_that_the_psf_places_well_save_a_pair(blank):
    observation = with_detector_events(blank, [0, 2, 3, 5], [900, 900, 902, 899], [900, 900, 901, 898], 1.5)
    assert kinds_near(observation, 900, 900) == [0, 0]


def test_debris_of_one_frame_is_an_artefact_but_the_same_events_spread_in_time_are_not(blank):
    x, y = [600, 603, 605], [600, 602, 597]
    assert kinds_near(with_detector_events(blank, [0, 0, 0], x, y, 1.5), 602, 600, 3) == [Flag.AFTERGLOW] * 3
    assert kinds_near(with_detector_events(blank, [0, 4, 8], x, y, 1.5), 602, 600, 3) == [0] * 3


@pytest.mark.parametrize(
    "options", [{"ccds": [3]}, {"ccds": [3], "dither": "none"}, {"camera": "MOS"}], ids=str
)
def test_bright_and_flaring_stars_keep_their_photons(options):
    stars = [
        Source(counts=20_000, offset=(0.5, 0.5)),
        Source(counts=2000, offset=(1, 0.6), duration=300),
        Source(counts=60, offset=(0.6, 1), duration=60),
        Source(counts=60, offset=(1.2, 1.2)),
    ]
    field = field_of(
        simulate(exposure=10_000, sources=stars, background=0, streaks=False, **options).observation
    )
    artefacts = find_artefacts(field)
    assert Flag.HOT_PIXEL not in artefacts.kind
    assert np.count_nonzero(artefacts.group >= 0) <= 6


def test_a_hot_pixel_is_found_without_dither_and_on_bright_diffuse_emission():
    cluster = Source(counts=100_000, offset=(4, 4), radius=20)
    observation = one_chip(exposure=10_000, sources=[cluster], dither="none").observation
    x, y = (int(np.median(value)) for value in (observation.events.chip_x, observation.events.chip_y))
    assert set(kinds_near(observation, x, y)) == {0}
    hot = with_detector_events(observation, np.arange(150) * 20, x, y, 0.7)
    assert set(kinds_near(hot, x, y)) == {Flag.HOT_PIXEL}


def test_nothing_is_found_without_chip_coordinates(blank):
    observation = replace(
        with_detector_events(blank, np.arange(40), 900, 900, 0.6), has_chip_coordinates=False
    )
    artefacts = find_artefacts(field_of(observation))
    assert (artefacts.group == -1).all()
    assert artefacts.members() == []


@pytest.mark.parametrize(
    ("obsid", "pixels"), [(30892, [(3, 685, 471)]), (28964, [(6, 498, 73), (6, 614, 985)])]
)
def test_real_afterglows_are_found(shared, obsid, pixels):
    field = field_of(read_observation(shared / "data" / "real" / str(obsid)))
    artefacts, events = find_artefacts(field), field.events
    for ccd, x, y in pixels:
        group = artefacts.group[(events.ccd == ccd) & (events.chip_x == x) & (events.chip_y == y)]
        assert len(group) == 3
        assert group.min() == group.max() >= 0
        assert artefacts.kind[group[0]] == Flag.AFTERGLOW


def test_links_agree_with_a_search_of_all_pairs():
    rng, side = np.random.default_rng(0), 9
    x, y = rng.integers(1, side - 1, (2, 150))
    time = np.sort(rng.choice(600, 150, replace=False)).astype(float)
    previous, run = link_events(y * side + x, side, time, np.ones(1), 1, 8)
    for k in range(len(time)):
        near = [
            j for j in range(k) if time[k] - time[j] <= 8 and max(abs(x[j] - x[k]), abs(y[j] - y[k])) <= 1
        ]
        same = [j for j in near if (x[j], y[j]) == (x[k], y[k])]
        assert previous[k] == max(same or near, default=-1)
        assert run[k] == (run[previous[k]] if near else k)


def test_the_index_agrees_with_a_search_of_all_events(blank):
    field = field_of(blank)
    time = field.events.time
    index = index_events(field.frame, field.lib_x, field.lib_y, time)
    wanted = (
        (np.hypot(field.lib_x - field.lib_x[7], field.lib_y - field.lib_y[7]) <= 200)
        & (time >= time[5])
        & (time < time[900])
    )
    assert np.array_equal(
        index.near(field.lib_x[7], field.lib_y[7], 200, time[5], time[900]), np.flatnonzero(wanted)
    )
    keys = field.channel.astype(np.int64)
    assert np.array_equal(order_by(keys, 3)[0], np.argsort(keys, kind="stable"))
