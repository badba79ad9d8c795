"""Open a user's file, compressed or not, and turn its bytes into text."""

from __future__ import annotations

import io
import math
import os
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from xsifter._plumbing.errors import InputError, XSifterWarning
from xsifter._plumbing.unpacking import unpacked

LARGEST_TEXT = 1 << 30  # bytes, after decompression; reading takes a few times as much memory
# In order of preference. Bytes that are valid UTF-8 are almost never meant as anything else, yet
# charset-normalizer's own ranking often puts Windows-1252 first for a short text, which garbles "°".
_ENCODINGS = ["utf_8", "utf_16", "cp1252"]
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"  # These come with text copied from the web.
_SPREADSHEET_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: str | os.PathLike[str], *, largest: int = LARGEST_TEXT) -> str:
    """Return the text of a file, as `decode` gives it. A file of over `largest` bytes is refused."""
    with opened(path) as stream:
        return decode(read_all(stream, path, largest=largest), path)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield the decompressed bytes of a file or a pipe. A failure to read them becomes an `InputError`."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115 - Given a name, astropy would download URLs.
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be read ({reason}); check the path") from None
    with file, unpacked(file if file.seekable() else io.BytesIO(read_all(file, path)), path) as stream:
        yield stream


def read_all(stream: IO[bytes], name: object, *, largest: int = LARGEST_TEXT) -> bytes:
    """Return the rest of a stream, or raise `InputError` as soon as it exceeds `largest` bytes."""
    content = io.BytesIO()
    while block := stream.read(1 << 20):
        content.write(block)
        if content.tell() > largest:
            raise InputError(
                f"{name}: too large for text, at over {largest >> 20} MB; shorten it, or save it as FITS"
            )
    return content.getvalue()


def decode(data: bytes, name: object) -> str:
    r"""Return UTF-8, UTF-16 or (with a warning) Windows-1252 bytes as text. `name` is the file, for messages.

    Lines end in ``\n``, accents are composed, no-break spaces become spaces, and invisible marks are dropped.

    Examples
    --------
    >>> decode("83.8° -5.4°\r\n".encode("utf-16"), "list.txt")
    '83.8° -5.4°\n'
    """
    from charset_normalizer import from_bytes

    if data.startswith(_SPREADSHEET_STARTS):
        raise InputError(f"{name}: a spreadsheet or an archive; save the table as CSV")
    # Without a threshold, a table of digits and symbols is not rejected for being unlike prose.
    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    match = next((one for known in _ENCODINGS for one in matches if known in one.could_be_from_charset), None)
    if match is None or "\0" in (text := str(match)):
        raise InputError(f"{name}: not a text file, or in an unknown encoding; save it as UTF-8 text")
    if match.encoding == "cp1252":
        warnings.warn(
            f"{Path(str(name)).name} is not in UTF-8 and is read as Windows-1252; "
            "if names look wrong, save it as UTF-8.",
            XSifterWarning,
            stacklevel=2,
        )
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    text = unicodedata.normalize("NFC", text)
    return text.replace("\xa0", " ").replace("\r\n", "\n").replace("\r", "\n")
