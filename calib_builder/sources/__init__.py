"""The PSF sources, one for each camera. Nothing else in the builder knows a telescope."""

from calib_builder.sources.base import PsfSource, Site
from calib_builder.sources.king import King
from calib_builder.sources.marx import Marx

__all__ = ["SOURCES", "PsfSource", "Site"]

SOURCES: dict[str, type[PsfSource]] = {source.camera.name: source for source in (Marx, King)}
