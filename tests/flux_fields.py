"""Fluxes measured at the true positions of simulated sources, so that no threshold selects among them."""

import numpy as np

from calibration_store import default_path, open_store
from xsifter import Settings
from xsifter._stages.layout.field import lay_out
from xsifter._stages.layout.stamps import stamp_at
from xsifter._stages.measuring.fluxes import flux_sums
from xsifter._stages.modelling.model import PROFILE_STEPS, Maps, Model, Psfs, SourceIndex, Sources, Streaks
from xsifter.simulation import Source, simulate

# 196 places on I3, 1′ to 10′ off axis at roll 0.
PLACES = [(u, v) for u in np.linspace(0.7, 7.3, 14) for v in np.linspace(0.7, 7.3, 14)]


def visit(flux, *, photon_index=1.7, nh=3e20, settings=None, **options):
    """Return the sums of `PLACES`, and the truth. The background is the true one."""
    options = {"ccds": [3], "exposure": 30_000, "streaks": False, **options}
    sources = [Source(flux=flux, offset=place, photon_index=photon_index, nh=nh) for place in PLACES]
    simulation, settings = simulate(sources=sources, **options), settings or Settings()
    observation = simulation.observation
    store = open_store(settings.store or default_path(observation.camera.name))
    field = lay_out(observation, store, settings.energy_band, settings)
    lib_x, lib_y = field.frame.from_sky(np.array(simulation.truth["x"]), np.array(simulation.truth["y"]))
    return flux_sums(
        field, _model(field, simulate(**options), lib_x, lib_y), np.arange(len(lib_x))
    ), simulation.truth


def _model(field, empty, lib_x, lib_y):
    seconds = field.exposure.seconds
    counts = np.histogram(empty.observation.events.energy, field.edges)[0]
    cell_area = np.prod(field.frame.tiles) * 64**2 / seconds.size
    diffuse = (counts / seconds.sum() / cell_area)[:, None, None] * np.ones(seconds.shape)
    diffuse = diffuse.astype(np.float32)
    maps = Maps(seconds, diffuse, 0 * diffuse, 0 * seconds, 0 * diffuse)
    profile = np.ones((len(lib_x), PROFILE_STEPS * field.stamps.psf.shape[-1]), np.float32)
    rates = np.zeros((len(lib_x), len(counts)))
    sources = Sources(
        np.ones(len(lib_x), bool), lib_x, lib_y, stamp_at(field.stamps, lib_x, lib_y), rates, profile
    )
    psfs, streaks = Psfs.of(field.stamps), Streaks(np.empty((0, 7)), np.empty((0, 3)), 0)
    return Model(
        maps,
        field.exposure.edges,
        psfs,
        sources,
        streaks,
        SourceIndex.of(sources, psfs, field.frame.tiles),
        np.zeros(3),
    )
