"""Fluxes of sources whose flux is known."""

from dataclasses import replace

import numpy as np
import pytest

from tests.flux_fields import visit
from tests.helpers import field_of, one_chip
from xsifter import Settings
from xsifter._common.spectra import ERG_PER_KEV
from xsifter._pipeline.running import survey
from xsifter._stages.measuring.fluxes import (
    FluxSums,
    effective_area_at,
    fluence_per_count,
    flux_columns,
    flux_sums,
    rate_per_flux,
)
from xsifter._stages.reading import read_observation
from xsifter.simulation import Source


def coverage(columns, flux):
    return np.mean((columns["FLUX_LO"] <= flux) & (flux <= columns["FLUX_HI"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("date", "nh", "flux"), [(2002, 3e20, 1e-14), (2024, 3e20, 3e-15), (2024, 3e22, 1e-13)]
)
def test_the_flux_is_unbiased_and_its_interval_covers(date, nh, flux):
    columns = flux_columns(visit(flux, nh=nh, date=date)[0])
    assert np.median(columns["FLUX"]) / flux == pytest.approx(1, abs=0.15 if flux < 5e-15 else 0.06)
    assert 0.6 < coverage(columns, flux) < 0.82
    assert np.all((columns["FLUX_LO"] <= columns["FLUX"]) & (columns["FLUX"] < columns["FLUX_HI"]))


@pytest.mark.slow
def test_other_bands_and_the_stated_spectrum_follow_the_closed_form():
    # For an index of 2, the flux goes as the logarithm of the band's ratio, and the photons as 1 / E.
    settings = Settings(flux_band=(2, 10), energy_band=(1, 7), photon_index=2, nh=0)
    columns = flux_columns(visit(2e-13, photon_index=2, nh=0, date=2010, settings=settings)[0])
    scale = 2e-13 / np.log(14)
    assert np.median(columns["FLUX_MODEL"]) / (scale * np.log(5)) == pytest.approx(1, abs=0.025)
    assert np.median(columns["FLUX"]) / (scale * np.log(5)) == pytest.approx(1, abs=0.06)
    assert np.median(columns["PHOTON_FLUX"]) == pytest.approx(scale / ERG_PER_KEV * 0.4, rel=0.04)


@pytest.mark.slow
def test_visits_add():
    parts = [visit(1e-14, date=date, seed=date)[0] for date in (2003, 2013, 2023)]
    one, joint = flux_columns(parts[0]), flux_columns(sum([*parts, FluxSums.empty(196)]))
    assert (
        np.median(joint["FLUX"]) / 1e-14 == pytest.approx(1, abs=0.05) and 0.6 < coverage(joint, 1e-14) < 0.8
    )
    assert np.std(joint["FLUX"]) < 0.8 * np.std(one["FLUX"])
    assert joint["EFFECTIVE_EXPOSURE"] == pytest.approx(sum(part.exposure for part in parts))


@pytest.mark.slow
def test_a_source_without_photons_gets_an_upper_end():
    sums = visit(0, date=2010, background=0.01)[0]
    columns = flux_columns(sums)
    # With no photon and a flat prior, 84% of the posterior lies below 1.84 counts.
    assert np.median(columns["FLUX"]) == np.median(columns["FLUX_LO"]) == 0
    assert 1.84 < np.median(columns["FLUX_HI"] * sums.model_counts) < 3.5


def test_a_burst_has_its_fluence_and_a_place_its_rate():
    simulation = one_chip(
        exposure=2000, background=0, sources=[Source(flux=1e-10, offset=(4, 4), duration=500)]
    )
    field, truth = field_of(simulation.observation), simulation.truth
    lib_x, lib_y = field.frame.from_sky(np.array(truth["x"]), np.array(truth["y"]))
    live = 500 * field.observation.chips[0].live_fraction
    assert rate_per_flux(field, lib_x, lib_y) * 1e-10 * live == pytest.approx(
        np.array(truth["counts"]), rel=0.02
    )
    stamp, every = field.stamps.of_block[int(lib_y[0] // 32), int(lib_x[0] // 32)], np.ones(len(field.events))
    factor, error = fluence_per_count(field, [stamp], 0 * every, field.events.energy, every)
    assert (
        factor[0] * truth["counts"][0] / (1e-10 * live) == pytest.approx(1, abs=3 * error[0]) and error < 0.1
    )

    without = replace(field, response=None)
    assert np.isnan(
        [rate_per_flux(without, lib_x, lib_y), effective_area_at(field, lib_x + 1e5, lib_y)]
    ).all()
    assert np.isnan(list(flux_columns(flux_sums(without, None, [0, 1])).values())).all()


@pytest.mark.slow
def test_a_source_unlike_the_psf_has_the_rate_that_its_fit_found(shared):
    found = survey(read_observation(shared / "data/real/sgra-flares/16218.fits.gz"), Settings(threads=1))
    sources = found.model.sources
    n = [(sources.rate.sum(axis=1) * sources.alive).argmax()]
    flux = flux_columns(flux_sums(found.field, found.model, n))["FLUX_MODEL"]
    rate = flux * rate_per_flux(found.field, sources.lib_x[n], sources.lib_y[n])
    assert rate == pytest.approx(sources.rate[n].sum(), rel=0.04)
