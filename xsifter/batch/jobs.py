"""From what the user names to one job per observation."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from xsifter.archive import as_obsid
from xsifter.errors import InputError
from xsifter.reading import find_observations

Input = str | int | os.PathLike[str]

TAR_NAME = re.compile(r"\.(tar(\.\w+)?|tgz)$", re.IGNORECASE)
DATA_SUFFIX = re.compile(r"\.(fits?|fts|ftz|evt|ds|tar|tgz|gz|bz2|xz|zip)\b.*", re.IGNORECASE)
DATA_STARTS = (b"SIMPLE", b"\x1f\x8b")


@dataclass(frozen=True)
class Job:
    """One observation to search."""

    name: str
    """Of its result folder. It depends on this input alone, so that it stays when others are added."""
    input: str | int
    """An absolute path, or an ObsID."""
    signature: str
    """Changes when the event file does."""


def plan(inputs: Iterable[Input]) -> list[Job]:
    """Return a job for each observation, once however often it is named."""
    jobs: dict[str, Job] = {}
    for input in inputs:
        for entry in _entries(input):
            for job in _jobs(entry):
                jobs.setdefault(job.name, job)
    if not jobs:
        raise InputError("there is nothing to search; give event files, folders, ObsIDs or a list of them")
    return list(jobs.values())


def signature(path: Path) -> str:
    """Return the size and the date of a file, or nothing if it cannot be seen."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return ""
    return f"{status.st_size} bytes, modified at {int(status.st_mtime)}"


def _entries(input: Input) -> Iterable[Input]:
    """Return the entries of a list file, and anything else by itself."""
    from xsifter.reading.lists import read_inputs

    if not isinstance(input, str | os.PathLike):
        return [input]
    path = Path(input)
    if str(input).startswith("@") and not os.path.lexists(path):  # CIAO's way to name a list.
        return read_inputs(str(input)[1:])
    if DATA_SUFFIX.search(path.suffix) or not os.path.isfile(path) or not os.access(path, os.R_OK):  # noqa: PTH113
        return [input]
    with path.open("rb") as file:
        is_data = file.read(6).startswith(DATA_STARTS)
    return [input] if is_data else read_inputs(path)


def _jobs(input: Input) -> Iterator[Job]:
    if (obsid := as_obsid(input)) is not None:
        yield Job(str(obsid), obsid, "archive")
        return
    if not isinstance(input, str | os.PathLike):
        raise InputError(f"a batch takes paths and ObsIDs, not a {type(input).__name__}; write it to a file")
    path = Path(os.path.abspath(input))  # noqa: PTH100 - a link stays beside its companion files.
    if not os.path.isdir(path):  # noqa: PTH112 - unlike Path.is_dir, it never raises.
        yield _job(path, path)
        return
    files = find_observations(path)
    if len(files) == 1:
        yield _job(path, files[0])
        return
    files += sorted(file for file in path.glob("*") if TAR_NAME.search(file.name))
    # A folder with nothing in it is a job too, whose failure is recorded like any other.
    yield from (_job(file, file) for file in files or [path])


def _job(input: Path, events: Path) -> Job:
    label = DATA_SUFFIX.sub("", events.name)
    if not re.search(r"\d{3}", label):  # A name like evt2.fits says less than its folder's.
        label = f"{events.parent.name}-{label}"
    label = re.sub(r"[^\w+-]+", "_", label, flags=re.ASCII).strip("_-+")[-60:] or "observation"
    digest = hashlib.sha256(os.fsencode(events)).hexdigest()[:8]
    return Job(f"{label}-{digest}", str(input), signature(events))
