"""From files to one immutable `Observation`."""

from xsifter.reading.assembling import read_observation
from xsifter.reading.locating import find_observations

__all__ = ["find_observations", "read_observation"]
