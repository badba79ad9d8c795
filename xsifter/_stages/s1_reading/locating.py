"""From a path to the event files that it holds, and the files that go with them."""

from __future__ import annotations

import math
import os
import re
import tarfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import starmap
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from xsifter._cameras import CAMERAS, Camera
from xsifter._cameras.eventfile import Block
from xsifter._plumbing.errors import InputError, SeveralObservationsError
from xsifter._stages.s1_reading.fitsfile import Member

_FITS_NAME = re.compile(r"[^.].*\.(fits?|fts|evt|ftz|ds)(\.(gz|bz2|xz))?", re.IGNORECASE)
_TAR_NAME = re.compile(r"\.(tar(\.(gz|bz2|xz))?|tgz)$", re.IGNORECASE)
_NO_OBSID = ("", "MERGED", "0")  # The last is what every MARX simulation has.
_DEEPEST = 4  # Folders below the one given: enough for download/ObsID/primary.
_SUBFOLDERS = ("repro", "primary", "secondary")


def is_event_block(block: Block) -> bool:
    """Return whether a header says that its table lists events."""
    return bool(block.column_names) and (block.name == "EVENTS" or block.word("HDUCLAS1") == "EVENTS")


@contextmanager
def locate(path: Path) -> Iterator[tuple[Member, list[Member], list[str]]]:
    """Yield the event file that a path means, the files around it, and any warning about the choice.

    The path may go on inside a tar file, as those from `find_observations` do.
    """
    with ExitStack() as stack:
        if (tar := _enclosing_tar(path)) is not None:
            members = _tar_members(tar, stack)
            if not (named := [member for member in members if member.path == path]):
                raise InputError(f"{path}: {tar.name} holds no such event file; check the path")
            yield named[-1], members, []
        elif (found := _members(path, stack)) is None:
            yield _on_disk(path), _neighbours(path), []
        else:
            chosen, notes = _choose(path, found)
            yield chosen, _neighbours(Path(chosen.path)) + found if path.is_dir() else found, notes


def find_observations(path: str | os.PathLike[str]) -> list[Path]:
    """Return the best event file of each data set in a folder and its subfolders, or in a tar file.

    Each exposure, OBI and interleaved cycle is a data set. Only headers are read, unless they cannot tell
    two files apart. Damaged and unsupported files are listed too, so that reading them can say what is
    wrong; any other path gives itself.
    """
    with ExitStack() as stack:
        try:
            members = _members(Path(path), stack)
        except InputError:
            members = None
        return [Path(path)] if members is None else [Path(found.member.path) for found in _data_sets(members)]


def searchable_files(path: Path) -> tuple[list[Path], list[str]]:
    """Return a path to read for each data set that may show the sky, and a warning for each that does not."""
    with ExitStack() as stack:
        members = _members(path, stack)
        tars = sorted(file for file in path.glob("*") if _TAR_NAME.search(file.name)) if path.is_dir() else []
        if members is None:
            return [path], []
        found = _data_sets(members + [member for tar in tars for member in _tar_members(tar, stack)])
    wanted = [one for one in found if one.shows_sky or one.is_damaged]
    if not wanted or (len(found) == 1 and not tars):  # Reading it will say what is wrong, if anything.
        return [Path(found[0].member.path) if tars and found else path], []
    # Beside the files that it was made from, a merged one is the poorer copy.
    wanted.sort(key=lambda one: one.block.word("OBS_ID") == "MERGED")
    notes = [
        f"{one.member.path.name} was left out: {cause.split(';')[0]}."
        for one in found
        if one.camera and (cause := one.camera.why_no_image(one.block))
    ]
    notes += [one.note_on_rivals for one in wanted if one.rivals]
    return [Path(one.member.path) for one in wanted], notes


def _members(path: Path, stack: ExitStack) -> list[Member] | None:
    """Return the FITS files in a folder or tar file; None for any other file."""
    if _is_folder(path):
        return _walk(path, _DEEPEST)
    return _tar_members(path, stack) if _is_tar(path) else None


def _enclosing_tar(path: Path) -> Path | None:
    outer = next((parent for parent in path.parents if os.path.exists(parent)), None)  # noqa: PTH110
    return outer if outer and outer.is_file() and _is_tar(outer) else None


def _choose(path: Path, members: list[Member]) -> tuple[Member, list[str]]:
    """Return the one observation's best event file, of its exposure with the most time."""
    everything = _data_sets(members, stop_at=3)
    if not everything:
        raise InputError(f"{path}: holds no event file; give the folder with *_evt2.fits, or that file")
    # With nothing sound and supported, reading the first will say what is wrong with it.
    usable = [one for one in everything if one.shows_sky] or [one for one in everything if one.camera][:1]
    observations = {one.observation: one.member for one in usable[::-1]}
    if len(observations) > 1:
        names = ", ".join(sorted(os.path.relpath(member.path, path) for member in observations.values()))
        raise SeveralObservationsError(
            f"{path}: holds several observations ({names}{', ...' * (len(observations) > 2)}); "
            "give one event file, or use `xsifter stack` or `xsifter batch`"
        )
    best = (usable or everything)[0]
    name, notes = best.member.path.name, []
    if others := sorted(one.member.stem for one in usable[1:]):
        notes.append(f"{name} was searched, not {', '.join(others)}; `xsifter stack` uses them all.")
    if best.rivals:
        notes.append(best.note_on_rivals)
    if damaged := [one.member.path.name for one in everything if one.is_damaged]:
        notes.append(f"{name} was searched; {', '.join(damaged)} cannot be read.")
    return best.member, notes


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


@dataclass
class _DataSet:
    """An event file, and the names of others with the same events and as good a claim to be read."""

    member: Member
    block: Block
    rivals: set[str] = field(default_factory=set)

    @cached_property
    def camera(self) -> Camera | None:
        return next((camera for camera in CAMERAS.values() if camera.recognises(self.block)), None)

    @property
    def is_damaged(self) -> bool:
        return not self.block.column_names

    @property
    def shows_sky(self) -> bool:
        return self.camera is not None and not self.camera.why_no_image(self.block)

    @property
    def plain_path(self) -> str:
        return str(self.member.path.with_name(self.member.stem))

    @property
    def observation(self) -> tuple[str, str]:
        obsid = self.block.word("OBS_ID")
        return self.plain_path if obsid in _NO_OBSID else obsid, self.block.word("INSTRUME")

    @property
    def merit(self) -> tuple[Any, ...]:
        member, block = self.member, self.block
        size = block.number("EXPOSURE", 0), block.number("NAXIS2", 0)
        is_plain = member.stem == member.path.name
        return self.shows_sky, *_preference(member), block.word("HDUCLAS2") != "ALL", *size, is_plain

    @property
    def note_on_rivals(self) -> str:
        others = ", ".join(sorted(self.rivals))
        return f"{self.member.path.name} was searched, as it holds no less than {others}."

    def is_rival_of(self, other: _DataSet) -> bool:
        """Return whether this is another file than `other`, and neither is by its kind the one to read."""
        return self.merit[:3] == other.merit[:3] and self.member.stem != other.member.stem

    @cached_property
    def event_span(self) -> tuple[float, float]:
        """The times of the first and last event, which takes reading the file; all time if that fails."""
        with suppress(InputError, StopIteration, KeyError, ValueError):
            time = next(filter(is_event_block, self.member.read({"time"}))).columns["time"]
            return float(np.min(time[np.isfinite(time)])), float(np.max(time[np.isfinite(time)]))
        return -math.inf, math.inf

    def has_events_of(self, other: _DataSet) -> bool:
        """Return whether two files of one observation are versions of one exposure.

        The archive's file does not say which OBIs it holds, so the times must.
        """
        blocks = self.block, other.block
        if self.camera and len({self.camera.exposure_name(block) for block in blocks}) > 1:
            return False
        if len({block.word("OBI_NUM") for block in blocks} - {""}) > 1:
            return False
        starts, stops = ([block.number(key) for block in blocks] for key in ("TSTART", "TSTOP"))
        if starts[0] != starts[1] and not math.isnan(sum(starts + stops)) and max(starts) >= min(stops):
            return False
        if not self.is_rival_of(other):
            return True
        # Pieces cut in time keep the whole observation's TSTART and TSTOP.
        firsts, lasts = zip(self.event_span, other.event_span, strict=True)
        return max(firsts) <= min(lasts)


def _data_sets(members: list[Member], stop_at: int | None = None) -> list[_DataSet]:
    """Return the best event file of each data set; within an observation, the best data set first."""
    observations: dict[tuple[str, str], list[_DataSet]] = {}
    usable = set()
    for one in starmap(_DataSet, _candidates(members)):
        observations.setdefault(one.observation, []).append(one)
        usable |= {one.observation} if one.shows_sky else set()
        if len(usable) == stop_at:
            break
    sound = {one.plain_path for files in observations.values() for one in files if not one.is_damaged}
    found = []
    for files in observations.values():
        chosen: list[_DataSet] = []
        for one in sorted(files, key=lambda one: one.merit, reverse=True):
            better = next((best for best in chosen if best.has_events_of(one)), None)
            if better is None:
                chosen.append(one)
            elif better.is_rival_of(one):
                better.rivals.add(one.member.stem)
        found += [one for one in chosen if not (one.is_damaged and one.plain_path in sound)]
    return found
