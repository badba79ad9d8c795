import numpy as np
import pytest
from astropy.wcs import WCS

import xsifter
from tests.helpers import detected, nearest, one_chip
from xsifter import Flag
from xsifter.simulation import Source

PLACES = [(u, v) for u in np.linspace(0.8, 7.4, 12) for v in np.linspace(0.8, 7.4, 12)]


def grid_of(counts, **options):
    return one_chip(sources=[Source(counts=counts, offset=place) for place in PLACES], **options)


@pytest.fixture(scope="module")
def measured():
    simulation = grid_of(50, roll=140, seed=14)
    return *nearest(detected(simulation), simulation.truth), simulation.truth


def test_position_errors_hold_95_percent(measured):
    rows, distance, truth = measured
    assert 0.89 < np.mean(distance * 0.492 <= rows["POS_ERR_STAT"]) < 0.995
    assert np.std((rows["X"] - truth["x"]) / rows["X_ERR"]) == pytest.approx(1, abs=0.2)


def test_counts_are_unbiased_and_their_errors_true(measured):
    rows = measured[0]
    assert np.mean(rows["NET_COUNTS"]) == pytest.approx(50, rel=0.05)
    assert np.std(rows["NET_COUNTS"] - 50) == pytest.approx(np.mean(rows["NET_COUNTS_ERR"]), rel=0.2)
    assert np.mean((rows["NET_COUNTS_LO"] < 50) & (rows["NET_COUNTS_HI"] > 50)) == pytest.approx(
        0.68, abs=0.11
    )
    np.testing.assert_allclose(np.mean(rows["APER_NET"], axis=0), 50, rtol=0.12)


def test_point_sources_are_not_called_extended(measured):
    assert np.mean(measured[0]["FLAGS"] & Flag.EXTENDED > 0) < 0.02


def test_hardness_edges_and_chip_position():
    sources = [
        Source(counts=300, offset=(3, 3), spectrum="hard"),
        Source(counts=300, offset=(5, 2), spectrum="soft"),
        Source(counts=300, offset=(-0.25, 2)),
    ]
    simulation = one_chip(sources=sources, seed=15)
    hard, soft, edge = nearest(detected(simulation), simulation.truth)[0]
    assert hard["HARDNESS"] > 0.1 > -0.6 > soft["HARDNESS"]
    assert [bool(row["FLAGS"] & Flag.EDGE) for row in (hard, soft, edge)] == [False, False, True]
    assert edge["EXPOSURE"] < 0.7 * hard["EXPOSURE"]
    assert edge["NET_RATE"] == pytest.approx(0.01, abs=3.5 * edge["NET_RATE_ERR"])
    events = simulation.observation.events
    own = np.hypot(events.x - hard["X"], events.y - hard["Y"]) < 5
    assert hard["CHIPX"] == pytest.approx(events.chip_x[own].mean(), abs=5)
    assert hard["CHIPY"] == pytest.approx(events.chip_y[own].mean(), abs=5)


def test_artefacts_stay_in_the_table_but_are_not_clean():
    # A hot pixel's events are soft, and could pass for a source only while the filter was still clean.
    simulation = one_chip(afterglows=8, hot_pixels=2, date=2001, seed=16)
    found = detected(simulation, false_alarms=0.1)
    rows, distance = nearest(found, simulation.truth)
    assert (distance < 25).sum() >= 5 and not rows["CLEAN"][distance < 25].any()
    assert found["CLEAN"].sum() <= 1  # noise
    assert np.any(found["FLAGS"] & Flag.AFTERGLOW)
    assert np.any(found["FLAGS"] & Flag.HOT_PIXEL)


@pytest.mark.parametrize("counts", [4, 25])
def test_upper_limits_cover_the_injected_counts(counts):
    simulation = grid_of(counts, seed=17)
    limits = xsifter.limit(simulation.hdus, simulation.truth["ra"], simulation.truth["dec"])
    coverage = np.mean(limits["UPPER_COUNTS"] > counts)
    assert coverage > 0.84
    if counts > 10:  # With a flat prior, the limit on a few counts is conservative.
        assert coverage <= 0.97
    assert np.median(limits["UPPER_COUNTS"]) < counts + 3 * np.sqrt(counts) + 2


def test_a_limit_just_beside_a_bright_source_is_about_that_source():
    sources = [Source(counts=500, offset=(1, 1)), Source(counts=20_000, offset=(1, 2))]
    simulation = one_chip(sources=sources, pile_up=0.5)
    bright, piled_up = xsifter.limit(
        simulation.hdus, simulation.truth["ra"], simulation.truth["dec"] + 1.2 / 3600
    )
    assert bright["SIGMA"] > 20
    assert piled_up["FLAGS"] & Flag.PILED_UP
    assert piled_up["UPPER_RATE"] > piled_up["NET_RATE"]


def test_a_position_that_was_not_observed_gets_no_limit():
    limits = xsifter.limit(one_chip().hdus, [150.0, 330.0, 151.0], [2.0, -2.0, 2.0])
    assert limits["COVERED"].tolist() == [True, False, False]
    assert np.isnan(limits["UPPER_RATE"]).tolist() == [False, True, True]


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_the_maps_agree_with_the_catalogue():
    simulation = one_chip(sources=[Source(counts=15, offset=(2, 2))], poisson=False, roll=33, seed=18)
    result = xsifter.detect(simulation.hdus, maps=True, transients=False)
    source, image = result.sources[0], result.maps["significance"]
    j, i = np.unravel_index(np.nanargmax(image.data), image.data.shape)
    column, row = WCS(image.header).world_to_pixel_values(source["RA"], source["DEC"])
    assert np.hypot(column - i, row - j) < 1.2
    assert image.data[j, i] == pytest.approx(source["SIGMA"], rel=0.2)
    assert result.maps["exposure"].data[j, i] == pytest.approx(source["EXPOSURE"], rel=0.02)
    assert result.maps["background"].data.sum() == pytest.approx(len(simulation.observation.events), rel=0.03)


@pytest.mark.slow
def test_half_of_the_sources_at_the_sensitivity_limit_are_found():
    image = xsifter.detect(one_chip(exposure=2e5).hdus, maps=True, transients=False).maps["sensitivity"]
    places = grid_of(0).truth
    rate = image.data[WCS(image.header).world_to_array_index_values(places["ra"], places["dec"])]
    sources = [
        Source(counts=float(limit) * 2e5, offset=place, photon_index=1.7)  # the stated spectrum
        for limit, place in zip(rate, PLACES, strict=True)
    ]
    simulation = one_chip(exposure=2e5, sources=sources, seed=19)
    rows, distance = nearest(detected(simulation), simulation.truth)
    assert 0.38 < np.mean(distance < 2 + 2 * rows["PSF_SIZE"]) < 0.7
