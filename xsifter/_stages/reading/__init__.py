"""From files to an immutable `Observation` for each visit."""

from xsifter._stages.reading.assembling import read_observation
from xsifter._stages.reading.locating import find_observations
from xsifter._stages.reading.visits import read_visits

__all__ = ["find_observations", "read_observation", "read_visits"]
