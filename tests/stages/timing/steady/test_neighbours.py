import numpy as np
import pytest

import xsifter
from tests.helpers import nearest, one_chip
from xsifter.simulation import Source

pytestmark = pytest.mark.filterwarnings("ignore::xsifter.XSifterWarning")

SECONDS = 24_000
APART = 2.2 / 60  # arcmin
# Each star's light, and its neighbour's: steady beside a flare and beside an eclipse, and with its own flare.
STARS = {
    (2.0, 2.0): [{"counts": 700}, {"counts": 2000, "start": 5000, "duration": 2500, "shape": "fred"}],
    (2.0, 1.0): [
        {"counts": 2000, "start": 0, "duration": 9000},
        {"counts": 2000, "start": 15_000, "duration": 9000},
    ],
    (1.0, 2.0): [{"counts": 500}, {"counts": 1200, "start": 16_000, "duration": 1000}],
}


@pytest.fixture(scope="module")
def pairs():
    neighbours = [Source(counts=250, offset=(u + APART, v)) for u, v in STARS]
    own_flare = Source(counts=60, offset=neighbours[2].offset, start=3000, duration=1000)
    stars = [Source(offset=offset, **part) for offset, parts in STARS.items() for part in parts]
    field = one_chip(exposure=SECONDS, sources=[*neighbours, own_flare, *stars], frame_time=0.44104, seed=3)
    result = xsifter.detect(field.hdus)
    rows, distance = nearest(result.sources, field.truth[:3])
    assert np.all(distance < 1)
    return result, rows, field.truth


def test_a_steady_source_stays_steady_beside_a_flare_or_an_eclipse(pairs):
    result, rows, _ = pairs
    for row in rows[:2]:
        curve = result.light_curve(int(row["COMPONENT"]), bin_size=1000)
        assert row["VAR_PROB"] < 0.5
        assert not row["DIP_FALSE_ALARMS"] < 0.1
        assert np.max((curve["rate"].value - row["NET_RATE"]) / curve["rate_err"].value) < 3
        assert row["COMPONENT"] not in result.transients["IMAGE_SOURCE"]


def test_a_flare_beside_a_star_that_flares_at_another_time_keeps_its_counts(pairs):
    result, rows, truth = pairs
    (flare,) = result.transients[result.transients["IMAGE_SOURCE"] == rows["COMPONENT"][2]]
    assert rows["VAR_PROB"][2] > 0.99
    assert flare["KIND"] == "flare"
    for name in ("NET_COUNTS", "TOTAL_COUNTS"):
        assert flare[name] == pytest.approx(truth["photons"][3], abs=3 * flare[f"{name}_ERR"])


def test_the_bins_of_every_light_curve_add_up_to_the_counts_of_the_row(pairs):
    result = pairs[0]
    for row in result.sources[:6]:
        curve = result.light_curve(int(row["COMPONENT"]), bin_size=500)
        counts = curve["rate"].value @ curve["exposure"].value
        assert counts == pytest.approx(row["NET_COUNTS"], abs=row["NET_COUNTS_ERR"])


def test_a_stored_result_keeps_the_changes_of_the_neighbours(pairs, tmp_path):
    result, rows, _ = pairs
    result.write(tmp_path / "out")
    for number in rows["COMPONENT"].tolist():
        fresh, stored = (
            one.light_curve(number, bin_size=1000) for one in (result, xsifter.read_result(tmp_path / "out"))
        )
        assert np.ptp(fresh["background_rate"].value) > 0.5 * fresh["background_rate"].value.mean()
        assert np.allclose(stored["background_rate"].value, fresh["background_rate"].value, rtol=0.01)
