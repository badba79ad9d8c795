"""Writes a single output file all at once or not at all."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from calib_builder.errors import BuildError

__all__ = ["draft_of"]


@contextmanager
def draft_of(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch name with the same ending, which becomes ``path`` if no error is raised."""
    if path.is_dir():
        raise BuildError(f"{path}: is a folder; name a file")
    if path.exists() and not overwrite:
        raise BuildError(f"{path}: already exists; add --overwrite, or choose another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
