"""Read FITS files and astropy objects as `Block`.

Astropy unpacks a file, parses its headers and decodes its data. Left alone, it would read a cut file or one
that fails its gzip checksum, unpack a file of any size, and warn of every odd card. Its warnings cannot be
silenced in one thread only. So `_headers` and `_data` check each block as it passes, and astropy gets only
the cards that it needs.
"""

from __future__ import annotations

import bz2
import io
import lzma
import re
import tarfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.utils.data import get_readable_fileobj

from xsifter._cameras.eventfile import Block
from xsifter._common.clock import USUAL_EPOCH
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError

# Telemetry carries under 400 events a second, and the orbit ends an observation within 200 ks.
MOST_ROWS = 100_000_000
MOST_BYTES = 16 * 10**9
MOST_IMAGE_PIXELS = 8192**2  # All of Chandra's sky plane.
_MOST_HEADER_RECORDS = 20_000  # In the whole file: 720,000 cards.
_RECORD = 2880  # Bytes. Headers and data are padded to whole records.
_PIECE = 1 << 23  # Bytes of a table decoded at a time, so that unwanted columns never fill the memory.
_PACKED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_END_CARD = re.compile(rb"(?:.{80})*?END {5}", re.DOTALL)
_PRINTABLE = bytes(code if 32 <= code < 127 else ord("?") for code in range(256))
_VALID_CARD = re.compile(r"(?=.{1,8}= )[\w-]+ *= |HISTORY |CONTINUE")
_LAYOUT_KEY = re.compile(r"BITPIX|NAXIS\d*|[PG]COUNT|THEAP|Z[A-Z]+\d*")  # Z: tiled images.
_SCALING_KEY = re.compile(r"(TSCAL|TZERO)\d+|BSCALE|BZERO")


@dataclass(frozen=True)
class FitsFile:
    """A FITS file on disk or inside a tar file. It may be compressed."""

    path: PurePath
    opener: Callable[[], Any]
    """Opens the file for reading bytes."""

    @classmethod
    def on_disk(cls, path: Path) -> FitsFile:
        return cls(path, partial(path.open, "rb"))

    @property
    def stem(self) -> str:
        """The name that plain and packed copies share."""
        return _PACKED.sub("", self.path.name)

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """Yield the unpacked bytes. A failure to read them becomes an `InputError`."""
        try:
            raw = self.opener()
        except OSError as error:
            raise InputError(f"{self.path}: cannot be opened ({error.strerror}); check the file") from None
        with raw, _unpacked(raw, str(self.path)) as stream:
            yield stream

    def cause(self, error: InputError) -> str:
        """Return what an error about this file says is wrong, without the file's name and the remedy."""
        return str(error).removeprefix(f"{self.path}: ").rsplit("; ", 1)[0]

    def peek(self) -> Block:
        """Return the header of the first extension, or the only header."""
        with self.stream() as stream:
            blocks = _headers(stream, self.path)
            primary = next(blocks)
            _skip_data(stream, primary)
            return next(blocks, primary)

    def read(self, wanted: Collection[str]) -> list[Block]:
        """Return all blocks, with those columns whose lower-case names are wanted."""
        blocks = []
        with self.stream() as stream:
            for block in _headers(stream, self.path):
                if block.word("XTENSION") == "BINTABLE" and set(block.column_names).intersection(wanted):
                    _read_table(stream, block, wanted)
                else:
                    _skip_data(stream, block)
                blocks.append(block)
        return blocks

    def image(self) -> tuple[Block, FloatArray] | None:
        """Return the first two-dimensional image and its header. Further axes of length 1 are dropped."""
        found = None
        with self.stream() as stream:
            for block in _headers(stream, self.path):
                axes = _image_axes(block)
                if found or len(axes) < 2 or min(axes) < 1 or max(axes[2:], default=1) > 1:
                    _skip_data(stream, block)
                    continue
                if axes[0] * axes[1] > MOST_IMAGE_PIXELS:
                    raise InputError(f"{self.path}: the image has over 8192 × 8192 pixels; crop or bin it")
                with _decoded(_layout(block), b"".join(_data(stream, block, _PIECE))) as hdu:
                    found = block, np.array(hdu.data, float).reshape(axes[1], axes[0])
        return found


class _DamagedError(Exception):
    """A header contradicts itself or the standard."""


@contextmanager
def _unpacked(raw: IO[bytes], name: str) -> Iterator[IO[bytes]]:
    """Unpack a seekable stream if need be, and turn what goes wrong in reading it into an `InputError`."""
    # Astropy would leave a copy of each bzip2 file in the temporary folder.
    is_bzip2 = name.lower().endswith(".bz2")
    try:
        with bz2.open(raw) if is_bzip2 else get_readable_fileobj(raw, encoding="binary") as stream:
            yield stream
    except EOFError:
        raise InputError(f"{name}: the file is truncated; download or copy it again") from None
    except (OSError, zlib.error, lzma.LZMAError, tarfile.TarError, _DamagedError) as error:
        raise InputError(f"{name}: the file is damaged ({error}); download or copy it again") from None
    except ModuleNotFoundError:  # Astropy needs a further package for .Z files.
        raise InputError(f"{name}: its compression is not supported; unpack it first") from None


def _headers(stream: IO[bytes], name: PurePath) -> Iterator[Block]:
    """Yield each block, with the stream at the start of its data. The caller must read or skip them."""
    record = stream.read(_RECORD)
    if not record.startswith(b"SIMPLE  ="):
        cause = "not a FITS file, or damaged at its start" if record else "the file is empty"
        raise InputError(f"{name}: {cause}; give an event file, such as *_evt2.fits, or its folder")
    primary, records_left, size = None, _MOST_HEADER_RECORDS, 0
    while primary is None or (record and b"XTENSION".startswith(record[:8])):
        records = [record]
        while len(record) == _RECORD and not _END_CARD.match(record) and len(records) < records_left:
            records.append(record := stream.read(_RECORD))
        if len(record) < _RECORD:
            raise EOFError
        if (records_left := records_left - len(records)) <= 0:
            raise _DamagedError("its headers do not end")
        block = Block(_valid_cards(b"".join(records)), fallback=primary)
        size += _data_size(block.header)
        if size > MOST_BYTES or (block.word("XTENSION") == "BINTABLE" and block.number("NAXIS2") > MOST_ROWS):
            raise InputError(
                f"{name}: too large, past the limit of {MOST_ROWS:,} events or {MOST_BYTES / 1e9:g} GB "
                "unpacked; cut it in time or region first"
            )
        yield block
        primary, record = primary or block, stream.read(_RECORD)
    stream.read(_PIECE)  # Reaching the end makes gzip compare its checksum.


def _valid_cards(records: bytes) -> fits.Header:
    """Parse a header without its comments, and without the malformed cards of which astropy would warn."""
    text = records.translate(_PRINTABLE).decode()
    cards, is_valid = [], False
    for card in re.findall(".{80}", text):
        if card.startswith("END     "):
            break
        if not card.startswith("CONTINUE"):  # A continuation stays or goes with the card before it.
            is_valid = bool(_VALID_CARD.match(card))
        if is_valid:
            cards.append(card)
    return fits.Header.fromstring("".join(cards))


def _data_size(header: fits.Header) -> int:
    """Return the bytes of a block's data, without padding, after checking the cards that state them."""
    own = Block(header)
    axes = [f"NAXIS{axis}" for axis in range(1, int(own.number("NAXIS", 0, within=(0, 999))) + 1)]
    for key in ("BITPIX", "NAXIS", *axes, *(key for key in ("PCOUNT", "GCOUNT") if key in header)):
        value = own.value(key)
        if type(value) is not int or (value < 0 and key != "BITPIX") or (key == "NAXIS" and value > 999):
            raise _DamagedError(f"{key} is not a count")
    return int(header.data_size)


def _data(stream: IO[bytes], block: Block, step: int) -> Iterator[bytes]:
    """Yield a block's data in pieces of `step` bytes, and compare them with its ``DATASUM`` card.

    `step` must be a multiple of 4, because the checksum adds words of 4 bytes.
    """
    size, total = block.header.data_size, 0
    for start in range(0, size, step):
        piece = stream.read(min(step, size - start))
        if len(piece) < min(step, size - start):
            raise EOFError
        total += int(np.frombuffer(piece + bytes(-len(piece) % 4), ">u4").sum(dtype=np.uint64))
        yield piece
    # Some writers leave the last block unpadded; padding that breaks off is a cut.
    if 0 < len(stream.read(-size % _RECORD)) < -size % _RECORD:
        raise EOFError
    stated = Block(block.header).word("DATASUM")
    block.has_wrong_checksum = stated.isdigit() and (total - int(stated)) % (2**32 - 1) != 0


def _skip_data(stream: IO[bytes], block: Block) -> None:
    for _ in _data(stream, block, _PIECE):
        pass
    block.has_wrong_checksum = False  # Data that are not used can do no harm.


def _image_axes(block: Block) -> list[int]:
    """Return the lengths of the axes of a plain or tile-compressed image; nothing for a table."""
    own = Block(block.header)
    key = "ZNAXIS" if own.value("ZIMAGE") is True else "" if block.column_names else "NAXIS"
    count = int(own.number(key, 0, within=(0, 999))) if key else 0
    return [int(own.number(f"{key}{axis}", 0)) for axis in range(1, count + 1)]


def _layout(block: Block) -> fits.Header:
    """Return a header with only the cards that say how a block's data are stored."""
    own = Block(block.header)
    cards: dict[str, Any] = {"XTENSION": "BINTABLE" if block.column_names else "IMAGE"}
    for key in block.header:
        if _LAYOUT_KEY.fullmatch(key) and (value := own.value(key)) is not None:
            cards[key] = value
        elif _SCALING_KEY.fullmatch(key) and np.isfinite(own.number(key)):
            cards[key] = own.value(key) if type(own.value(key)) is int else own.number(key)
    if type(blank := own.value("BLANK")) is int and own.number("BITPIX") > 0:
        cards["BLANK"] = blank
    for number, name in enumerate(block.column_names, 1):  # Astropy objects to odd and repeated names.
        is_usable = re.fullmatch(r"\w{1,60}", name) and block.column_names.index(name) == number - 1
        cards[f"TTYPE{number}"] = name.upper() if is_usable else f"unnamed_{number}"
        cards[f"TFORM{number}"] = (
            own.word(f"TFORM{number}") or "?"
        )  # An error, where astropy would only warn.
        cards["TFIELDS"] = number
    return fits.Header(cards)


@contextmanager
def _decoded(layout: fits.Header, data: bytes) -> Iterator[Any]:
    """Yield the astropy HDU of a header and its data."""
    try:
        content = b"".join((layout.tostring().encode(), data, bytes(-len(data) % _RECORD)))
        with fits.open(io.BytesIO(content), ignore_missing_simple=True) as hdus:
            yield hdus[0]
    except MemoryError:
        raise
    except Exception as error:  # Astropy has no one kind of error for a header that makes no sense.
        raise _DamagedError(" ".join(str(error).split())) from None


def _read_table(stream: IO[bytes], block: Block, wanted: Collection[str]) -> None:
    """Fill `block.columns` from a binary table, some rows at a time."""
    layout = _layout(block)
    width, rows = layout.get("NAXIS1", 0), layout.get("NAXIS2", 0)
    if layout["NAXIS"] != 2 or not 0 < width <= 32 * _PIECE or block.header.data_size < rows * width:
        raise _DamagedError("a table has an impossible size")
    layout["PCOUNT"] = 0  # No column of variable length is used.
    step, start = 4 * max(_PIECE // (4 * width), 1), 0
    for piece in _data(stream, block, step * width) if block.header.data_size else [b""]:
        if start >= max(rows, 1):
            continue
        layout["NAXIS2"] = count = min(step, rows - start)
        with _decoded(layout, piece[: count * width]) as hdu:
            if hdu.columns.dtype.itemsize != width:
                raise ValueError("the columns do not add up to NAXIS1")
            for name, values in _columns(hdu, wanted).items():
                if name not in block.columns:
                    block.columns[name] = np.empty((rows, *values.shape[1:]), values.dtype)
                block.columns[name][start : start + count] = values
        start += step


def _columns(hdu: Any, wanted: Collection[str]) -> dict[str, np.ndarray]:
    """Return the wanted columns of a table from a file."""
    columns: dict[str, np.ndarray] = {}
    stored = np.asarray(hdu.data)
    for column in hdu.columns:
        name, code = column.name.lower(), column.format.format
        if name not in wanted:
            continue
        if code == "X" and column.format.repeat == 32:  # Stored as one integer already.
            _add_column(columns, name, np.ascontiguousarray(stored[column.name]).view(">u4")[:, 0])
        elif code == "L":  # Astropy would warn of undefined values.
            _add_column(columns, name, stored[column.name] == ord("T"))
        elif code == "A":
            _add_column(columns, name, stored[column.name])
        elif code in "BIJKED":
            _add_column(columns, name, hdu.data[column.name])
    return columns


def block_from_hdu(hdu: Any, primary: Block | None, wanted: Collection[str]) -> Block:
    """Return a block that shares no memory with the HDU."""
    block = Block(hdu.header, fallback=primary)
    if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and hdu.data is not None:
        for column in hdu.columns:
            if column.name.lower() in wanted:
                _add_column(block.columns, column.name.lower(), hdu.data[column.name])
    return block


def block_from_table(table: Any, wanted: Collection[str]) -> Block:
    """Return the event block of an astropy table, whose `meta` serves as the header.

    With ``astropy_native=True`` astropy makes `Time` objects of the times and dates, and drops the cards
    that describe the clock. They are turned back here.
    """
    header = fits.Header(_cards(table.meta.items()))
    header.update(EXTNAME="EVENTS", TFIELDS=len(table.colnames))
    block = Block(header)
    for number, name in enumerate(table.colnames, 1):
        column = table[name]
        header[f"TTYPE{number}"] = _printable(name)
        header[f"TUNIT{number}"] = _printable(str(getattr(column, "unit", None) or ""))
        if name.lower() not in wanted:
            continue
        if hasattr(column, "jd1"):
            column = column.tt if column.scale == "utc" else column
            header.update(
                MJDREF=block.number("MJDREF", USUAL_EPOCH), TIMESYS=column.scale.upper(), TIMEUNIT="s"
            )
            column = ((column.jd1 - 2400000.5 - header["MJDREF"]) + column.jd2) * 86400
        _add_column(block.columns, name.lower(), column)
    return block


def _cards(items: Iterable[tuple[Any, Any]]) -> Iterator[tuple[str, Any]]:
    """Yield the entries of a table's `meta` that can be FITS cards."""
    for key, entry in items:
        value = entry.value if hasattr(entry, "jd1") else entry
        if not re.fullmatch(r"[\w-]{1,8}", str(key), re.ASCII) or str(key).upper() in ("END", "CONTINUE"):
            continue
        if isinstance(value, str):
            yield str(key), _printable(value)
        elif isinstance(value, int) or (isinstance(value, float | np.number) and np.isfinite(value)):
            yield str(key), value


def _printable(text: str) -> str:
    return text.encode("ascii", "replace").translate(_PRINTABLE).decode()


def _add_column(columns: dict[str, np.ndarray], name: str, column: Any) -> None:
    """Add a copy of a column, if it holds numbers, 32 status flags, or the shapes of a region."""
    values = np.asarray(getattr(column, "unmasked", column))
    if values.dtype == bool and values.shape[1:] == (32,):
        values = np.packbits(values, axis=1).view(">u4")[:, 0]
    elif name == "shape" and values.dtype.kind in "SU":
        is_bytes = values.dtype.kind == "S"
        values = np.char.decode(values, "latin-1").astype(f"U{values.itemsize}") if is_bytes else values
    elif values.dtype.kind not in "iuf":
        return
    elif np.any(mask := getattr(column, "mask", False)):
        values = np.where(mask, np.nan, values)
    columns.setdefault(name, values.astype(values.dtype.newbyteorder("=")))
