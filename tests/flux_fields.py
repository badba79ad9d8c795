"""Simulated sources at their true positions, so that no threshold selects among them."""

from dataclasses import replace

import numpy as np

from calibration_store import default_path, open_store
from xsifter import Settings
from xsifter._stages.layout.field import lay_out
from xsifter._stages.measuring.catalogue import measured_columns
from xsifter._stages.measuring.measurement import measure
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter.simulation import Source, simulate

# 196 places on I3, 1′ to 10′ off axis at roll 0.
PLACES = [(u, v) for u in np.linspace(0.7, 7.3, 14) for v in np.linspace(0.7, 7.3, 14)]


def visit(flux, *, photon_index=1.7, nh=3e20, settings=None, **options):
    """Return a data set with sources at `PLACES`, and the truth. It has a blank field's background."""
    options = {"ccds": [3], "exposure": 30_000, "streaks": False, **options}
    sources = [Source(flux=flux, offset=place, photon_index=photon_index, nh=nh) for place in PLACES]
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
