import numpy as np
import pytest

from xsifter import Settings
from xsifter._common.spectra import overlap
from xsifter._stages.measuring.band_response import BANDS, BandResponse
from xsifter._stages.measuring.cutouts import Cutouts
from xsifter._stages.measuring.epochs import log_p_constant_flux
from xsifter._stages.measuring.pile_up_fit import PileUp


def chances(fluxes, background, area_error=0.0, sources=6000):
    """Draw sources whose counts in each visit are these fluxes times exposures of about 1."""
    rng, size = np.random.default_rng(0), sources * len(fluxes)
    seconds = rng.uniform(0.5, 1.5, size)
    signal = seconds[:, None, None] * np.tile([0.5, 0.3, 0.2], (3, 1))
    diffuse = background * seconds[:, None, None] * np.tile([0.1, 0.3, 0.6], (3, 1)) / 3
    rate = np.tile(fluxes, sources) * np.exp(rng.normal(0, area_error, size)) / 3
    seen = rng.poisson(diffuse + rate[:, None, None] * signal).astype(float)
    source, visit = np.divmod(np.arange(size), len(fluxes))
    per_band = overlap(np.array([0.5, 1.25, 3, 7]), BANDS)
    response = BandResponse.uncalibrated(
        np.tile(per_band, (size, 1, 1)), np.arange(len(per_band) + 1), Settings()
    )
    cutouts = Cutouts(
        source,
        visit,
        seen,
        signal,
        diffuse,
        0 * diffuse,
        None,
        response,
        seconds,
        None,
        np.zeros((size, 4)),
        PileUp(*np.zeros((2, size))),
    )
    return np.exp(log_p_constant_flux(cutouts, visit, sources, np.full(size, area_error))[0])


@pytest.mark.parametrize(
    ("visits", "counts", "background", "area_error"),
    [(2, 6, 0.2, 0), (4, 20, 10, 0), (20, 2, 0.1, 0), (5, 5000, 3, 0.05)],
)
def test_steady_sources_differ_as_often_as_stated(visits, counts, background, area_error):
    chance = chances([counts] * visits, background, area_error, sources=6000 if visits < 10 else 3000)
    # With a photon or two in a visit the chances are too coarse to be spent, and err on the safe side.
    assert (0.4 if counts > 2 else 0.2) < np.mean(chance < 0.02) / 0.02 < 1.3


def test_one_outburst_among_many_visits_is_not_diluted():
    assert np.median(chances([25, *[2] * 29], 0.5, sources=100)) < 1e-6


def test_a_source_seen_once_has_no_test():
    assert np.isnan(chances([10], 1, sources=3)).all()
