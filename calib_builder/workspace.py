"""The folder in which a build saves each finished row, so that it can resume after being killed."""

import hashlib
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from calib_builder.layout import Row
from calib_builder.stamps import Arrays
from calibration_store.schema import UNFINISHED_SUFFIX
from xsifter._plumbing import disk

__all__ = ["SavedRows", "working_folder"]

_DIGEST_LENGTH = 16
_ROW_FILES = f"*-{'[0-9a-f]' * _DIGEST_LENGTH}.npz"


@contextmanager
def working_folder(output: Path, *, keep_rows: bool) -> Iterator[Path]:
    """Yield the folder beside `output` in which its build works, locked against another build.

    After an error it stays, for the next build to resume. After success the builder's own files are
    removed from it, and then the folder, unless it holds others.
    """
    work = output.with_name(output.name + UNFINISHED_SUFFIX)
    work.mkdir(parents=True, exist_ok=True)
    with disk.locked(work / "lock", wait=False):
        yield work
        for row_file in [] if keep_rows else list(work.glob(f"*/{_ROW_FILES}")):
            row_file.unlink()
        for scratch in list(work.glob(f"*/.{_ROW_FILES}{disk.SCRATCH}*")):  # of a killed build
            shutil.rmtree(scratch, ignore_errors=True)
    for remove in ((work / "lock").unlink, (work / "stamps").rmdir, (work / "tables").rmdir, work.rmdir):
        with suppress(OSError):  # It is absent, or not empty.
            remove()


class SavedRows:
    """The saved rows of one step of the work: the traced stamps, or their tables.

    A file's name holds a digest of the `options` that it depends on, so rows made with others are never used.
    """

    def __init__(self, folder: Path, options: object) -> None:
        self._folder, self._options = folder, repr(options)

    def _path(self, row: Row) -> Path:
        digest = hashlib.sha256(f"{self._options}{row}".encode()).hexdigest()[:_DIGEST_LENGTH]
        return self._folder / f"{row.aimpoint}-{row.ccd}-{row.first_sector}-{digest}.npz"

    def load(self, row: Row) -> Arrays | None:
        """Return a saved row, or None if there is none or it was damaged."""
        try:
            with self._path(row).open("rb") as file, np.load(file) as saved:
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, row: Row, arrays: Arrays) -> None:
        """Save a row, whole or not at all."""
        with disk.writing_file(self._path(row), overwrite=True) as draft:
            np.savez(draft, allow_pickle=False, **arrays)
