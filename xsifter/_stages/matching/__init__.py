"""Match a finished result to a list of positions, and move it into that list's frame."""

from xsifter._lists.catalogue import Catalogue, SharedCatalogue
from xsifter._stages.matching.counterparts import with_counterparts

__all__ = ["Catalogue", "SharedCatalogue", "with_counterparts"]
