import numpy as np
import pytest
from astropy.io import fits

from tests.helpers import nearest, one_chip, sources_of
from xsifter import Flag, InputError
from xsifter.simulation import Source


@pytest.fixture(scope="module")
def cluster():
    faint = Source(counts=130, offset=(3, 3), radius=20, profile="gaussian")
    return one_chip(sources=[faint, Source(counts=40, offset=(6, 2))], poisson=False, seed=12)


def test_a_cluster_that_the_point_search_misses_is_found(cluster):
    assert nearest(sources_of(cluster.observation), cluster.truth[:1])[1][0] > 100
    (wide, point), distance = nearest(sources_of(cluster.observation, extended=True), cluster.truth)
    assert distance[0] * 0.492 < 1.5 * wide["POS_ERR"] < 15
    assert wide["FLAGS"] & Flag.EXTENDED
    assert wide["EXTENT"] == pytest.approx(20, rel=0.4)
    assert wide["NET_COUNTS"] == pytest.approx(130, rel=0.4)
    assert point["TEMPLATE"] == "point"


def test_a_bright_cluster_is_one_row_and_keeps_the_star_beside_it():
    sources = [
        Source(counts=5000, offset=(3, 3), radius=12, profile="beta"),
        Source(counts=100, offset=(3.2, 3)),
    ]
    simulation = one_chip(sources=sources, seed=13)
    found = sources_of(simulation.observation, extended=True, false_alarms=0.1)
    assert sorted(found["TEMPLATE"][found["CLEAN"]]) == ["beta", "point"]
    assert found["EXTENT"][found["TEMPLATE"] == "beta"][0] == pytest.approx(12, rel=0.15)


def test_the_users_image_is_a_template(cluster, tmp_path):
    y, x = np.mgrid[-40:41, -40:41] * 2.0
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -2 / 3600, "CDELT2": 2 / 3600}
    fits.writeto(tmp_path / "shape.fits", np.exp2(-(x**2 + y**2) / 20**2), fits.Header(cards))
    (row,), distance = nearest(
        sources_of(cluster.observation, template=tmp_path / "shape.fits"), cluster.truth[:1]
    )
    assert row["TEMPLATE"] == "image"
    assert row["EXTENT"] == pytest.approx(20, rel=0.05)
    assert distance[0] < 20


def test_a_template_that_is_no_image_is_refused(cluster, tmp_path):
    (tmp_path / "shape.fits").write_text("a note")
    with pytest.raises(InputError, match=r"shape\.fits: cannot read the template"):
        sources_of(cluster.observation, template=tmp_path / "shape.fits")
