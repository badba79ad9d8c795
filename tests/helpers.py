"""Small steps that the tests of the search share."""

from dataclasses import replace

import numpy as np

from calibration_store import default_path, open_store
from xsifter import Settings, detect
from xsifter._pipeline.running import survey
from xsifter._stages.layout.field import lay_out
from xsifter.simulation import simulate


def one_chip(**options):
    """Simulate I3 alone, which covers focal offsets from 0′ to 8′ along both axes."""
    return simulate(**{"ccds": [3], "exposure": 30_000, **options})


def field_of(observation):
    return lay_out(observation, open_store(default_path(observation.camera.name)))


def sources_of(observation, **options):
    return survey(observation, Settings(**options)).sources


def with_events(observation, keep):
    return replace(observation, events=observation.events.select(keep))


def nearest(sources, truth):
    """Return the row nearest to each true position, and how far it is in sky pixels."""
    x, y = np.atleast_1d(truth["x"]), np.atleast_1d(truth["y"])
    distance = np.hypot(sources["X"].data[:, None] - x, sources["Y"].data[:, None] - y)
    return sources[distance.argmin(axis=0)], distance.min(axis=0)


def detected(simulation, **options):
    """Return the sources that `xsifter.detect` finds in a simulation's event file."""
    return detect(simulation.hdus, transients=False, **options).sources
