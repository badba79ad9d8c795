"""The folder in which a build saves each finished row, so that it can resume after being killed."""

import hashlib
import shutil
import uuid
import zipfile
from pathlib import Path

import numpy as np

from calib_builder.layout import Row
from calib_builder.stamps import Arrays

__all__ = ["Stage"]


class Stage:
    """The saved rows of one stage of the work.

    A file is named by a digest of all that shaped it, so rows of other options are never mixed in.
    """

    def __init__(self, folder: Path, inputs: object) -> None:
        self._folder, self._inputs = folder, repr(inputs)
        folder.mkdir(parents=True, exist_ok=True)

    def _path(self, row: Row) -> Path:
        digest = hashlib.sha256(f"{self._inputs}{row}".encode()).hexdigest()[:16]
        return self._folder / f"{row.aimpoint}-{row.ccd}-{row.first_sector}-{digest}.npz"

    def load(self, row: Row) -> Arrays | None:
        """Return a saved row, or None if there is none or it was damaged."""
        try:
            with self._path(row).open("rb") as file, np.load(file) as saved:
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, row: Row, arrays: Arrays) -> None:
        """Save a row, all at once or not at all."""
        draft = self._folder / f".{uuid.uuid4().hex}.npz"
        np.savez(draft, allow_pickle=False, **arrays)
        shutil.move(draft, self._path(row))
