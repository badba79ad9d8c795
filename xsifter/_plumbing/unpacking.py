"""Open a file that may be compressed, cut or damaged. Astropy reads it, and here are the guards around it."""

from __future__ import annotations

import bz2
import io
import lzma
import tarfile
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

from xsifter._plumbing.errors import InputError, without_astropy_warnings

MOST_BYTES = 16 * 10**9  # of a compressed FITS file, once it is unpacked
_IN_MEMORY = 1 << 26  # bytes; astropy makes two more copies of a table that it cannot map from a file


@contextmanager
def unpacked(raw: IO[bytes], name: object) -> Iterator[IO[bytes]]:
    """Unpack a seekable stream if need be, and turn what goes wrong in reading it into an `InputError`."""
    from astropy.utils.data import get_readable_fileobj

    # Astropy would leave a copy of each bzip2 file in the temporary folder.
    is_bzip2 = str(name).lower().endswith(".bz2")
    try:
        with bz2.open(raw) if is_bzip2 else get_readable_fileobj(raw, encoding="binary") as stream:
            yield stream
    except EOFError:
        raise InputError(f"{name}: the file is truncated; download or copy it again") from None
    except (OSError, zlib.error, lzma.LZMAError, tarfile.TarError) as error:
        raise InputError(f"{name}: the file is damaged ({error}); download or copy it again") from None
    except ModuleNotFoundError:  # Astropy needs a further package for .Z files.
        raise InputError(f"{name}: its compression is not supported; unpack it first") from None


@contextmanager
def parsing_fits(name: object) -> Iterator[None]:
    """Keep astropy from warning of each odd card, and turn its errors into an `InputError`."""
    try:
        with without_astropy_warnings():
            yield
    except (InputError, MemoryError, EOFError):
        raise
    except Exception as error:  # Astropy has no one kind of error for a file that makes no sense.
        reason = " ".join(str(error).split())[:100]
        raise InputError(
            f"{name}: the file is truncated or damaged ({reason}); download or copy it again"
        ) from None


@contextmanager
def whole_fits(stream: IO[bytes], name: object) -> Iterator[list[Any]]:
    """Yield the HDUs of a stream from `unpacked`. Astropy alone would read a cut file up to the cut."""
    from astropy.io import fits

    with ExitStack() as stack:
        file = _random_access(stream, name, stack)
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        with parsing_fits(name), fits.open(file, character_as_bytes=True) as opened:
            hdus = []
            with suppress(OSError):  # What follows the last block may be anything.
                for hdu in opened:
                    if hdu.size < 0:  # Astropy would step back, and never come to the end.
                        raise ValueError("a block has a negative size")
                    hdus.append(hdu)
            last = hdus[-1].fileinfo()
            end = last["datLoc"] + last["datSpan"]
            if size < end and size != last["datLoc"] + hdus[-1].size:  # Some writers omit the last padding.
                raise EOFError
            file.seek(end)
            if size > end and b"XTENSION".startswith(file.read(8)):
                raise ValueError("its last header cannot be read")
            yield hdus


def _random_access(stream: IO[bytes], name: object, stack: ExitStack) -> IO[bytes]:
    """Return a plain file as it is, and else a copy: each step back in a compressed one unpacks it again.

    Reading to the end also makes gzip compare its checksum.
    """
    if type(stream) is io.BufferedReader:
        return stream
    piece = stream.read(_IN_MEMORY)
    if len(piece) < _IN_MEMORY:
        return io.BytesIO(piece)
    copy = stack.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
    while piece:
        if copy.tell() > MOST_BYTES:
            raise InputError(f"{name}: too large, at over {MOST_BYTES / 1e9:g} GB unpacked; cut it first")
        try:
            while piece:
                piece = piece[copy.write(piece) :]
        except OSError as error:
            raise InputError(
                f"{name}: cannot be unpacked in the temporary folder ({error.strerror}); "
                "set TMPDIR to another folder, or unpack it first"
            ) from None
        piece = stream.read(_IN_MEMORY)
    return stack.enter_context(open(copy.fileno(), "rb", closefd=False))
