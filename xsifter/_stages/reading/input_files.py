"""The files that one exposure is read from, and the digests by which a result knows them again."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from xsifter._cameras.eventfile import Block, InputFiles
from xsifter._plumbing.errors import InputError
from xsifter._stages.reading.filters import region_files
from xsifter._stages.reading.fitsfile import FitsFile
from xsifter._stages.reading.locating import enclosing_tar

UNREADABLE = "unreadable"


def content_digest(file: FitsFile | Path) -> str:
    """Return the SHA-256 of a file's unpacked bytes. Reading a damaged one reports the damage, not this."""
    digest = hashlib.sha256()
    try:
        with (FitsFile.on_disk(file) if isinstance(file, Path) else file).stream() as stream:
            while block := stream.read(1 << 20):
                digest.update(block)
    except InputError:
        return UNREADABLE
    return digest.hexdigest()


def files_read(
    events: FitsFile,
    companions: Mapping[str, Sequence[FitsFile]],
    filter: str,
    digest: Callable[[FitsFile], str] = content_digest,
) -> InputFiles:
    """Describe an event file with its companions, by kind, and with the region files of its filter."""
    regions = [FitsFile.on_disk(path) for path in region_files(filter)]
    groups = {**companions, "regions": regions}
    digests = {kind: list(map(digest, members)) for kind, members in groups.items()}
    text = re.sub(r"(?i)region\s*\([^\[)]*", "region(...", filter)  # The digest stands for the file's name.
    members = [events, *(member for members in groups.values() for member in members)]
    paths = dict.fromkeys(file_on_disk(member.path).absolute() for member in members)
    return InputFiles({"events": digest(events), **digests, "filter": text}, tuple(paths))


def blocks_read(blocks: Iterable[Block], file_name: str | None = None) -> InputFiles:
    """Describe events that were given in memory, by their headers and the columns that are used."""
    digest = hashlib.sha256()
    for block in blocks:
        digest.update(repr([(key, block.value(key)) for key in block.header]).encode())
        for column in block.columns.values():
            digest.update(column.tobytes())
    return InputFiles({"events": digest.hexdigest()}, (Path(file_name).absolute(),) if file_name else ())


def file_on_disk(path: str | os.PathLike[str]) -> Path:
    """Return the tar file that holds a path, or else the path."""
    return enclosing_tar(Path(path)) or Path(path)
