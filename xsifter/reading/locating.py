"""From a path to one observation's event file and the files that go with it."""

from __future__ import annotations

import os
import re
import tarfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path, PurePath
from typing import IO, Any

from xsifter.errors import InputError
from xsifter.instruments import CAMERAS
from xsifter.instruments.eventfile import Block
from xsifter.reading.fitsfile import read_blocks, unpacked

__all__ = ["Member", "find_observations", "is_event_block", "locate"]

_FITS_NAME = re.compile(r"[^.].*\.(fits?|fts|evt|ftz|ds)(\.(gz|bz2|xz))?", re.IGNORECASE)
_PACKED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_DEEPEST = 4  # Folders below the one given: enough for download/ObsID/primary.
_SUBFOLDERS = ("repro", "primary", "secondary")


@dataclass(frozen=True)
class Member:
    """A file on disk or inside a tar file."""

    path: PurePath
    opener: Callable[[], Any]

    @property
    def stem(self) -> str:
        """The name that plain and packed copies share."""
        return _PACKED.sub("", self.path.name)

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        try:
            raw = self.opener()
        except OSError as error:
            raise InputError(f"{self.path}: cannot be opened ({error.strerror}); check the file") from None
        with raw, unpacked(raw, str(self.path)) as stream:
            yield stream

    def read(self, wanted: Collection[str]) -> list[Block]:
        """Return all blocks, with the wanted columns."""
        with self.stream() as stream:
            return list(read_blocks(stream, str(self.path), wanted))

    def peek(self) -> Block:
        """Return the header of the first extension, or the only header."""
        with self.stream() as stream:
            return list(islice(read_blocks(stream, str(self.path), None), 2))[-1]


def is_event_block(block: Block) -> bool:
    """Return whether a header says that its table lists events."""
    return bool(block.column_names) and (block.name == "EVENTS" or block.word("HDUCLAS1") == "EVENTS")


@contextmanager
def locate(path: Path) -> Iterator[tuple[Member, list[Member], list[str]]]:
    """Yield the event file that a path means, the files around it, and any warning about the choice."""
    with ExitStack() as stack:
        if _is_folder(path):
            members = _walk(path, _DEEPEST)
        elif _is_tar(path):
            members = _tar_members(path, stack)
        else:
            yield _on_disk(path), _neighbours(path), []
            return
        chosen, notes = _choose(path, members)
        yield chosen, _neighbours(Path(chosen.path)) + members if path.is_dir() else members, notes


def _choose(path: Path, members: list[Member]) -> tuple[Member, list[str]]:
    everything = _observations(members, stop_at=3)
    if not everything:
        raise InputError(f"{path}: holds no event file; give the folder with *_evt2.fits, or that file")
    # With nothing sound and supported, reading the first will say what is wrong with it.
    observations = [files for files in everything if _is_supported(files[0][1])] or everything[:1]
    if len(observations) > 1:
        names = ", ".join(os.path.relpath(files[0][0].path, path) for files in observations)
        raise InputError(
            f"{path}: holds several observations ({names}{', ...' * (len(observations) > 2)}); "
            "give one event file, or use `xsifter batch`"
        )
    (chosen, _), *others = observations[0]
    notes = []
    if rivals := {m.stem for m, _ in others if _preference(m) == _preference(chosen)} - {chosen.stem}:
        notes.append(
            f"{chosen.path.name} was searched, as it holds no less than {', '.join(sorted(rivals))}."
        )
    if damaged := [files[0][0].path.name for files in everything if not files[0][1].column_names]:
        notes.append(f"{chosen.path.name} was searched; {', '.join(damaged)} cannot be read.")
    return chosen, notes


def find_observations(folder: str | os.PathLike[str]) -> list[Path]:
    """Return the best event file of each observation in a folder and its subfolders.

    Damaged and unsupported ones are among them, so that reading them can say what is wrong.
    """
    return [Path(files[0][0].path) for files in _observations(_walk(Path(folder), _DEEPEST))]


def _is_folder(path: Path) -> bool:
    try:
        path.stat()
    except (OSError, ValueError) as error:
        missing = isinstance(error, FileNotFoundError | NotADirectoryError | ValueError)
        cause = "no such file or folder" if missing else f"cannot be opened ({error.strerror})"  # type: ignore[union-attr]
        raise InputError(f"{path}: {cause}; check the path") from None
    if not (path.is_dir() or path.is_file()):
        raise InputError(f"{path}: not a regular file; save the events to a file first")
    return path.is_dir()


def _is_tar(path: Path) -> bool:
    with _on_disk(path).stream() as stream:
        start = stream.read(512)
    if start.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: a zip archive; unpack it and give the folder")
    return not start.startswith(b"SIMPLE") and start[257:262] == b"ustar"


def _on_disk(path: Path) -> Member:
    return Member(path, partial(path.open, "rb"))


def _walk(folder: Path, depth: int) -> list[Member]:
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError:
        return []
    members = [_on_disk(Path(e.path)) for e in entries if _FITS_NAME.fullmatch(e.name) and e.is_file()]
    for entry in entries:
        if depth and entry.is_dir() and not entry.name.startswith("."):
            members += _walk(Path(entry.path), depth - 1)
    return members


def _neighbours(path: Path) -> list[Member]:
    """Return the files beside an event file, and in the archive's other subfolders if it is in one."""
    folder = path.absolute().parent
    others = [folder.parent / name for name in _SUBFOLDERS if name != folder.name]
    folders = [folder, *others] if folder.name in _SUBFOLDERS else [folder]
    return [member for place in folders for member in _walk(place, 0)]


def _tar_members(path: Path, stack: ExitStack) -> list[Member]:
    """List a tar file. Its members are read in place, so nothing is ever written."""
    try:
        archive = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        files = [info for info in archive if info.isfile() and _FITS_NAME.fullmatch(PurePath(info.name).name)]
    except Exception as error:  # Each decompressor has errors of its own.
        raise InputError(
            f"{path}: the tar file is truncated or damaged ({error}); download it again"
        ) from None
    return [Member(path / info.name.lstrip("/"), partial(archive.extractfile, info)) for info in files]


def _has_usual_name(member: Member) -> bool:
    return any(re.search(camera.event_files, member.stem, re.IGNORECASE) for camera in CAMERAS.values())


def _preference(member: Member) -> tuple[bool, bool]:
    return _has_usual_name(member), "repro" in member.path.parent.name.lower() or "_repro_" in member.stem


def _is_supported(block: Block) -> bool:
    return any(camera.recognises(block) for camera in CAMERAS.values())


def _candidates(members: list[Member]) -> Iterator[tuple[Member, Block]]:
    """Yield the event files; a damaged one, known only by its name, with an empty header."""
    tidy = {member.path.parent for member in members if _has_usual_name(member)}
    for member in members:
        is_usual, folder = _has_usual_name(member), member.path.parent
        if not is_usual and folder in tidy and folder.name in _SUBFOLDERS:
            continue  # Blank-sky files and other by-products gather there.
        try:
            block = member.peek()
        except InputError:
            if is_usual:
                yield member, Block.empty()
        else:
            if is_event_block(block):
                yield member, block


def _observations(members: list[Member], stop_at: int | None = None) -> list[list[tuple[Member, Block]]]:
    """Group the event files by observation, the best of each first."""
    found: dict[tuple[str, str], list[tuple[Member, Block]]] = {}
    sound, supported = set(), 0
    for member, block in _candidates(members):
        path = str(member.path.with_name(member.stem))
        key = block.word("OBS_ID").replace("MERGED", "") or path, block.word("INSTRUME")
        supported += key not in found and _is_supported(block)
        found.setdefault(key, []).append((member, block))
        if block.column_names:
            sound.add(path)
        if supported == stop_at:
            break

    def merit(candidate: tuple[Member, Block]) -> tuple[Any, ...]:
        member, block = candidate
        size = block.number("EXPOSURE", 0), block.number("NAXIS2", 0)
        return *_preference(member), block.word("HDUCLAS2") != "ALL", *size, member.stem == member.path.name

    return [
        sorted(files, key=merit, reverse=True)
        for (identity, _), files in found.items()
        if files[0][1].column_names or identity not in sound
    ]
