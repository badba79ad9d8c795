"""Fluxes and detections from files that keep only some energies, or only a grating's zeroth order."""

import numpy as np
import pytest

import xsifter
from xsifter.simulation import Source, simulate

FLUX = 1.2e-13
STARS = [Source(flux=FLUX, offset=(x, y)) for x in (-1.2, 0.1, 1.3) for y in (-1.1, 0.2, 1.4)]

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::xsifter.XSifterWarning")]


def test_visits_with_other_energies_give_true_fluxes_and_no_false_sources(tmp_path):
    cuts = "[exclude energy=700:2400]", "[energy=300:1500]", "[energy=1800:]"
    visits = []
    for n, cut in enumerate(cuts):
        made = simulate(sources=STARS, date=2008 + n, obs_id=n + 1, seed=30 + n, aimpoint="S", ccds=[7])
        visits.append(f"{made.write(tmp_path / str(n))}{cut}")
    rows = xsifter.stack(visits, transients=False).sources
    assert 9 <= len(rows) <= 12
    assert np.mean(rows["FLUX"][:9].value) == pytest.approx(FLUX, rel=0.08, abs=0)
    assert (rows["EPOCH_FALSE_ALARMS"][:9] > 0.05).all()


def test_a_visit_behind_a_grating_has_no_flux_and_does_not_dim_a_stack():
    setup = {"aimpoint": "S", "ccds": [7], "date": 2015}
    dimmed = [Source(flux=FLUX / 6, offset=star.offset) for star in STARS]
    behind = simulate(sources=dimmed, exposure=40_000, obs_id=2, seed=41, **setup).hdus
    behind[1].header["GRATING"] = "LETG"
    plain = simulate(sources=STARS, exposure=15_000, obs_id=1, seed=40, **setup).hdus
    result = xsifter.stack([plain, behind], transients=False)
    assert np.mean(result.sources["FLUX"][:9].value) == pytest.approx(FLUX, rel=0.1, abs=0)
    assert np.isnan(result.epochs["FLUX"][result.epochs["OBS_ID"] == "2"]).all()
    assert any("LETG" in note and "--arf" in note for note in result.warnings)
