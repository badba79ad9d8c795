"""The one way in which files and folders are put in place: whole or not at all, and with nothing lost.

Everything is written into a hidden scratch folder beside its place, and then renamed. An input of the run
is never replaced. In a folder, only the files that a manifest of ours lists are replaced or removed.
"""

from __future__ import annotations

import errno
import glob
import hashlib
import json
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, TypedDict

import locket

from xsifter._plumbing.errors import InputError

log = logging.getLogger("xsifter")

SCRATCH = ".xsifter-partial-"
JOURNAL = "moves.json"
"""In a scratch folder while files are being swapped: the renames, so that a later run can undo them."""
OVERWRITE = "pass --overwrite (in Python, overwrite=True)"

Inputs = Collection[str | os.PathLike[str]]
"""The files that a run reads. A folder among them stands for all that it holds."""


class FileRecord(TypedDict):
    """What a manifest says of a file, by which a later run can tell that it was changed or damaged."""

    size: int
    modified_ns: int
    sha256: str


Listing = Mapping[str, FileRecord | None]
"""The files that a manifest lists, and the manifest itself, by their POSIX paths within the folder."""


@dataclass(frozen=True)
class Folder:
    """A folder that a run is to fill. Call `check` before the work, and `writing` after it."""

    path: Path
    listed: Callable[[Path], Listing]
    """Reads the folder's manifest. Without one, it lists nothing."""
    main_file: str
    """Readers open this first. It leaves first and arrives last, so they never meet a mix of two runs."""
    overwrite: bool = False
    inputs: Inputs = ()

    def check(self, names: Iterable[str]) -> None:
        """Raise `InputError` unless files of these names may be written here."""
        check_writable(self.path)
        with explaining_failure(self.path):
            undo_interrupted(self.path)
            listed = self.listed(self.path)
            in_the_way = _existing(self.path, sorted(names))
            _refuse_inputs(in_the_way.values(), self.inputs)
            for name, path in in_the_way.items():
                if path.is_dir():
                    raise InputError(f"{path}: a folder is in the way; move it, or choose another output")
                if name not in listed:
                    raise InputError(
                        f"{self.path}: already holds {name}, which is no part of an earlier output of "
                        "X-Sifter and is never replaced; move it, or choose another folder"
                    )
            if not self.overwrite and (earlier := _existing(self.path, listed)):
                name = self.main_file if self.main_file in earlier else min(earlier)
                raise InputError(
                    f"{self.path}: already holds {name}; {OVERWRITE} to replace the earlier output, "
                    "or choose another folder"
                )

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield an empty folder to fill. If no error is raised, its files replace the earlier output."""
        self.check([self.main_file])
        with explaining_failure(self.path), _scratch_folder(self.path) as scratch:
            (new := scratch / "new").mkdir()
            yield new
            arriving = {path.relative_to(new).as_posix() for path in new.rglob("*") if path.is_file()}
            for name in arriving:
                _flush(new / name)
            if self.path.exists():
                self.check(arriving)
                self._swap(scratch, arriving)
            else:
                new.rename(self.path)

    def _swap(self, scratch: Path, arriving: set[str]) -> None:
        """Move the earlier files out and the new ones in. Keep any that was changed after it was written."""
        listed = self.listed(self.path)
        leaving = {name: path for name, path in _existing(self.path, listed).items() if not path.is_dir()}
        kept = _inputs_among(leaving.values(), self.inputs)
        moves, changed = [], []
        for name in sorted(leaving, key=lambda name: name != self.main_file):
            path = leaving[name]
            if path in kept:
                continue
            if path.is_file() and path.stat().st_size and not is_unchanged(path, listed[name]):
                changed.append((path, _free_name(path)))
                moves.append(changed[-1])
            else:
                moves.append((path, scratch / "old" / name))
        for name in sorted(arriving, key=lambda name: name == self.main_file):
            moves.append((scratch / "new" / name, self.path / name))
        relative = [[os.path.relpath(path, scratch) for path in move] for move in moves]
        (scratch / JOURNAL).write_text(json.dumps(relative), encoding="ascii")
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
        (scratch / JOURNAL).unlink()
        for name in leaving:
            for emptied in Path(name).parents[:-1]:
                with suppress(OSError):  # It still holds something.
                    (self.path / emptied).rmdir()
        for path, copy in changed:
            log.warning("%s had been changed since it was written, so it is kept as %s", path, copy.name)


def check_file(path: Path, *, overwrite: bool, inputs: Inputs = ()) -> None:
    """Raise `InputError` unless this single file may be written."""
    with explaining_failure(path):
        if path.is_dir():
            raise InputError(f"{path}: is a folder; give the name of a file")
        if os.path.lexists(path):
            _refuse_inputs([path], inputs)
            if not overwrite:
                raise InputError(f"{path}: exists already; {OVERWRITE} to replace it, or choose another name")
    check_writable(path.parent)


@contextmanager
def writing_file(path: Path, *, overwrite: bool, inputs: Inputs = ()) -> Iterator[Path]:
    """Yield a scratch file of the same name, which becomes `path` if no error is raised."""
    check_file(path, overwrite=overwrite, inputs=inputs)
    with explaining_failure(path), _scratch_folder(path) as scratch:
        (draft := scratch / "new" / path.name).parent.mkdir()
        yield draft
        check_file(path, overwrite=overwrite, inputs=inputs)
        _flush(draft)
        draft.replace(path)


def check_writable(folder: Path) -> None:
    """Raise `InputError` unless files can be made in `folder`, which need not exist yet."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest}: is not a folder, so the output cannot go there; choose another place")
    with explaining_failure(folder), tempfile.TemporaryFile(dir=nearest):
        pass


@contextmanager
def explaining_failure(path: Path) -> Iterator[None]:
    """Turn a failure to write into one line."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}); check the free space and the "
            "permissions, or choose another place"
        ) from error


def write_manifest(path: Path, entries: Mapping[str, Any]) -> None:
    """Write a JSON manifest with these entries, and with the name and the record of each file beside it."""
    files = sorted(file for file in path.parent.iterdir() if file != path)
    listing = {"files": [file.name for file in files], "contents": {f.name: _record(f) for f in files}}
    path.write_text(json.dumps({**entries, **listing}, indent=1, default=str) + "\n", encoding="ascii")


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a JSON file of ours, or an empty one if the file is missing or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def listing(manifest: Mapping[str, Any], name: str) -> dict[str, FileRecord | None]:
    """Return the files of a manifest that `write_manifest` wrote under this `name`."""
    if not isinstance(files := manifest.get("files"), list):
        return {}
    plain = [file for file in files if isinstance(file, str) and Path(file).name == file]
    return {file: manifest.get("contents", {}).get(file) for file in plain} | {name: None}


def is_unchanged(path: Path, record: FileRecord | None) -> bool:
    """Return whether a file is as it was written. It is read only if its date differs, as in a copy."""
    try:
        status = path.stat()
        if record is None:
            return status.st_size > 0
        return status.st_size == record["size"] and (
            status.st_mtime_ns == record["modified_ns"] or _record(path)["sha256"] == record["sha256"]
        )
    except OSError:
        return False


@contextmanager
def locked(path: Path, *, wait: bool) -> Iterator[None]:
    """Hold a lock on the file `path`. The system releases it if the process is killed."""
    with ExitStack() as stack:
        try:
            stack.enter_context(locket.lock_file(str(path), timeout=None if wait else 0))
        except locket.LockError:
            raise InputError(f"{path.parent}: another run is working here; wait for it to end") from None
        except OSError as error:
            # Some cluster file systems have no locks, which is no reason to refuse the work.
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
        yield


def undo_interrupted(target: Path) -> None:
    """Remove the scratch folders that killed runs left for `target`, and put back what they had moved."""
    home, prefix = _scratch_place(target)
    for leftover in home.glob(glob.escape(prefix) + "*"):
        with suppress(InputError, OSError):  # Its run is alive and holds the lock, or has just removed it.
            with locked(leftover / "lock", wait=False):
                _undo(leftover)
            # Renamed first: where locks do not work, a living run then fails instead of losing some files.
            shutil.rmtree(leftover.rename(f"{leftover}-dead"))


@contextmanager
def _scratch_folder(target: Path) -> Iterator[Path]:
    """Yield a temporary folder from which files can be renamed to `target`, or into it."""
    undo_interrupted(target)
    home, prefix = _scratch_place(target)
    home.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=prefix, dir=home))
    try:
        with locked(scratch / "lock", wait=True):
            yield scratch
    finally:
        _undo(scratch)  # If this fails too, the folder stays, and the next run tries again.
        shutil.rmtree(scratch, ignore_errors=True)


def _scratch_place(target: Path) -> tuple[Path, str]:
    """Return where the scratch folders of `target` are made, and how their names begin."""
    return (target, SCRATCH) if target.is_dir() else (target.parent, f".{target.name[:100]}{SCRATCH}")


def _undo(scratch: Path) -> None:
    """Take back the renames of a swap that did not finish."""
    try:
        moves = json.loads((scratch / JOURNAL).read_bytes())
    except (FileNotFoundError, ValueError):  # No swap had begun, or it had ended.
        return
    for source, target in reversed(moves):
        if os.path.lexists(scratch / target) and not os.path.lexists(scratch / source):
            (scratch / target).rename(scratch / source)
    (scratch / JOURNAL).unlink()


def _existing(folder: Path, names: Iterable[str]) -> dict[str, Path]:
    """Return the paths of those names that exist, and that do not lead out of the folder."""
    inside = folder.resolve()
    paths = {name: folder / name for name in names if os.path.lexists(folder / name)}
    return {name: path for name, path in paths.items() if path.parent.resolve().is_relative_to(inside)}


def _refuse_inputs(paths: Collection[Path], inputs: Inputs) -> None:
    for path in _inputs_among(paths, inputs):
        raise InputError(f"{path}: is an input of this run, and is never replaced; choose another output")


def _inputs_among(paths: Collection[Path], inputs: Inputs) -> list[Path]:
    """Return the paths that are inputs or lie inside one, under whatever name or link they were given."""
    read = set(map(_identity, inputs)) - {None} if paths else set()
    return [path for path in paths if read and read & set(map(_identity, (path, *path.resolve().parents)))]


def _identity(path: str | os.PathLike[str]) -> tuple[int, int] | None:
    try:
        status = Path(path).expanduser().stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _record(path: Path) -> FileRecord:
    with path.open("rb") as file:
        digest, status = hashlib.file_digest(file, "sha256").hexdigest(), path.stat()
    return {"size": status.st_size, "modified_ns": status.st_mtime_ns, "sha256": digest}


def _free_name(path: Path) -> Path:
    names = (path.with_name(f"changed-{number}-{path.name}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _flush(path: Path) -> None:
    """Bring a file to the disk before it is put in place, so that a power cut leaves no empty one there."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())
