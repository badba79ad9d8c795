"""Simulated sources at their true positions, so that no threshold selects among them."""

from dataclasses import replace

import numpy as np

from calibration_store import default_path, open_store
from xsifter import Settings
from xsifter._common.spectra import ERG_PER_KEV, power_law
from xsifter._stages.layout.field import lay_out
from xsifter._stages.measuring.catalogue import measured_columns
from xsifter._stages.measuring.measurement import measure
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter.simulation import Source, simulate

# 196 places on I3, 1′ to 10′ off axis at roll 0.
PLACES = [(u, v) for u in np.linspace(0.7, 7.3, 14) for v in np.linspace(0.7, 7.3, 14)]


def visit(flux, *, settings=None, **options):
    """Return a data set with sources at `PLACES`, and the truth. It has a blank field's background."""
    spectrum = {name: options.pop(name) for name in ("model", "photon_index", "kt", "nh") if name in options}
    options = {"ccds": [3], "exposure": 30_000, "streaks": False, **options}
    sources = [Source(flux=flux, offset=place, **spectrum) for place in PLACES]
    simulation, settings = simulate(sources=sources, **options), settings or Settings()
    store = open_store(default_path("ACIS"))
    field, blank = (
        lay_out(one.observation, store, settings.energy_band, settings)
        for one in (simulation, simulate(**options))
    )
    return replace(DataSetModel.of(blank), field=field), simulation.truth


def measured(*visits):
    """Return the columns that some of those visits give together."""
    sky, truth = Sky.of([data_set for data_set, _ in visits]), visits[0][1]
    sky = sky.with_rows(*sky.frame.from_sky(np.array(truth["x"]), np.array(truth["y"])))
    return measured_columns(measure(sky, np.arange(len(sky))))


def true_bands(flux, photon_index, nh):
    """Return a power law's fluxes in the soft, medium, hard and broad band, and its two hardness ratios."""
    energy = np.arange(0.5005, 7, 0.001)
    photons, band = power_law(energy, photon_index, nh), np.digitize(energy, [1.2, 2])
    (soft, medium, hard), erg = np.bincount(band, photons), np.bincount(band, photons * energy * ERG_PER_KEV)
    ratios = {"HARDNESS": 2 * hard / photons.sum() - 1, "HARDNESS_SOFT": (medium - soft) / (medium + soft)}
    return flux * np.r_[erg / erg.sum(), 1], ratios


def covered(columns, name, truth):
    """Return the fraction of the rows whose interval holds the truth."""
    return np.mean((columns[f"{name}_LO"] <= truth) & (truth <= columns[f"{name}_HI"]), axis=0)
