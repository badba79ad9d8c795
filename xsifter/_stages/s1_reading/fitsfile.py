"""FITS files and astropy objects, as `Block`. Astropy parses the headers, but the tables are streamed here.

A damaged file must be refused, and one that is too large must be refused before it is unpacked. Astropy
reads a gzipped file that fails its checksum without a word, and takes five times as long, which adds 2% to
a run. fitsio adds 1%, but unpacks the whole file into memory before it shows a header, and cannot read
inside a tar file. ``benchmarks/libraries.py`` repeats the timings and the damaged file.
"""

from __future__ import annotations

import bz2
import gzip
import lzma
import math
import re
import tarfile
import warnings
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import PurePath
from typing import IO, Any

import numpy as np
from astropy.io import fits

from xsifter._cameras.eventfile import Block
from xsifter._plumbing.errors import InputError

# Telemetry carries under 400 events a second, and the orbit ends an observation within 200 ks.
MOST_ROWS = 100_000_000
MOST_BYTES = 16 * 10**9
_MOST_HEADER_RECORDS = 20_000  # In the whole file: 720,000 cards.
_RECORD = 2880
_CHUNK = 1 << 22
_END_CARD = re.compile(rb"(?:.{80})*?END {5}", re.DOTALL)
_PRINTABLE = bytes(code if 32 <= code < 127 else ord("?") for code in range(256))
_NUMBER_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OTHER_SIZES = {"L": 1, "A": 1, "C": 8, "M": 16, "P": 8, "Q": 16}
_PACKED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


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


class _Malformed(Exception):
    """A header contradicts itself or the standard."""


@contextmanager
def unpacked(stream: IO[bytes], name: str) -> Iterator[IO[bytes]]:
    """Unpack a seekable stream if need be, and turn what goes wrong in reading it into an `InputError`."""
    try:
        magic = stream.read(6)
        stream.seek(0)
        unpacker = next((opener for start, opener in _UNPACKERS.items() if magic.startswith(start)), None)
        with warnings.catch_warnings(), unpacker(stream) if unpacker else stream as plain:
            warnings.simplefilter("ignore")  # Astropy remarks on odd cards, which `Block` passes over.
            yield plain
    except EOFError:
        raise InputError(f"{name}: the file is truncated; download or copy it again") from None
    except (OSError, zlib.error, lzma.LZMAError, tarfile.TarError, _Malformed) as error:
        raise InputError(f"{name}: the file is damaged ({error}); download or copy it again") from None


def read_blocks(stream: IO[bytes], name: str, wanted: Collection[str] | None) -> Iterator[Block]:
    """Yield each block with the columns named in `wanted`; or, for None, as soon as its header is read."""
    primary, records, total = None, 0, 0
    while True:
        text = _read_header(stream, name, first=primary is None, most=_MOST_HEADER_RECORDS - records)
        if not text:
            return
        records += len(text) // _RECORD
        block = Block(fits.Header.fromstring(text.translate(_PRINTABLE).decode()), fallback=primary)
        primary = primary or block
        size = _data_size(block.header)
        total += size
        is_table = block.word("XTENSION") == "BINTABLE"
        if total > MOST_BYTES or (is_table and block.number("NAXIS2", 0) > MOST_ROWS):
            raise InputError(
                f"{name}: too large, past the limit of {MOST_ROWS:,} events or {MOST_BYTES / 1e9:g} GB "
                "unpacked; cut it in time or region first"
            )
        if wanted is None:
            yield block
        done = _read_table(stream, block, wanted) if wanted and is_table else 0
        for start in range(done, size, _CHUNK):
            _read_exactly(stream, min(_CHUNK, size - start))
        # Some writers leave the last block unpadded; padding that breaks off is a cut.
        if 0 < len(stream.read(-size % _RECORD)) < -size % _RECORD:
            raise EOFError
        if wanted is not None:
            yield block


def _read_header(stream: IO[bytes], name: str, *, first: bool, most: int) -> bytes:
    record = stream.read(_RECORD)
    if first and not record.startswith(b"SIMPLE  ="):
        cause = "not a FITS file" if record else "the file is empty"
        raise InputError(f"{name}: {cause}; give an event file, such as *_evt2.fits, or its folder")
    if not first and not (record and b"XTENSION".startswith(record[:8])):
        stream.read(_CHUNK)  # Reaching the end makes gzip compare its checksum.
        return b""
    records = [record]
    while len(record) == _RECORD and not _END_CARD.match(record):
        if len(records) >= most:
            raise _Malformed("its headers do not end")
        records.append(record := stream.read(_RECORD))
    if len(record) < _RECORD:
        raise EOFError
    if most <= 0:
        raise _Malformed("it has too many blocks")
    return b"".join(records)


def _count(header: fits.Header, key: str, default: int | None = None) -> int:
    value = Block(header).value(key)
    value = default if value is None else value
    if type(value) is not int or (value < 0 and key != "BITPIX"):
        raise _Malformed(f"{key} is not a count")
    return value


def _data_size(header: fits.Header) -> int:
    axes = [_count(header, f"NAXIS{axis}") for axis in range(1, min(_count(header, "NAXIS"), 999) + 1)]
    elements = (math.prod(axes) if axes else 0) + _count(header, "PCOUNT", 0)
    return abs(_count(header, "BITPIX")) // 8 * _count(header, "GCOUNT", 1) * elements


def _read_exactly(stream: IO[bytes], size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise EOFError
    return data


def _row_type(block: Block, wanted: Collection[str]) -> np.dtype:
    """Return the layout of a table's row, with only the wanted numeric columns, and shapes, named."""
    fields: dict[str, tuple[Any, int]] = {}
    offset = 0
    for number, name in enumerate(block.column_names, 1):
        form = re.match(r"(\d*)([BIJKEDLACMPQX])", block.word(f"TFORM{number}"))
        if not form:
            raise _Malformed(f"TFORM{number} is not a column format")
        repeat, code = int(form[1] or 1), form[2]
        kind: Any = None
        if code in _NUMBER_TYPES:
            size = repeat * np.dtype(_NUMBER_TYPES[code]).itemsize
            if repeat == 1:
                kind = _NUMBER_TYPES[code]
            elif repeat == 2 or (repeat and "shape" in block.column_names):  # A polygon has many corners.
                kind = _NUMBER_TYPES[code], (repeat,)
        elif code == "X":
            size, kind = (repeat + 7) // 8, ">u4" if repeat == 32 else None
        else:
            size = repeat * _OTHER_SIZES[code]
            kind = f"S{repeat}" if code == "A" and name == "shape" and repeat else None
        if kind and name in wanted:
            fields.setdefault(name, (kind, offset))
        offset += size
    if offset != _count(block.header, "NAXIS1") or offset > _CHUNK * 64:
        raise _Malformed("the columns do not add up to NAXIS1")
    formats, offsets = [kind for kind, _ in fields.values()], [place for _, place in fields.values()]
    return np.dtype({"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": offset})


def _read_table(stream: IO[bytes], block: Block, wanted: Collection[str]) -> int:
    """Fill the block's columns a chunk of rows at a time, and return the number of bytes read."""
    row, rows = _row_type(block, wanted), _count(block.header, "NAXIS2")
    if not row.names:
        return 0
    columns = {
        name: np.empty((rows, *row[name].shape), row[name].base.newbyteorder("=")) for name in row.names
    }
    step = max(_CHUNK // row.itemsize, 1)
    for start in range(0, rows, step):
        chunk = np.frombuffer(_read_exactly(stream, min(step, rows - start) * row.itemsize), row)
        for name, column in columns.items():
            column[start : start + step] = chunk[name]
    for name in row.names:
        scale, zero = (
            block.number(block.column_key(key, name), v) for key, v in (("TSCAL", 1), ("TZERO", 0))
        )
        column = columns.pop(name)
        if column.dtype.kind == "S":
            block.columns[name] = np.char.decode(column, "latin-1")
            continue
        block.columns[name] = column if (scale, zero) == (1, 0) else column * float(scale) + zero
    return rows * row.itemsize


def block_from_hdu(hdu: Any, primary: Block | None, wanted: Collection[str]) -> Block:
    """Return a block that shares no memory with the HDU."""
    block = Block(hdu.header, fallback=primary)
    if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and hdu.data is not None:
        for column in hdu.columns:
            if column.name.lower() in wanted:
                _add_column(block, column.name.lower(), hdu.data[column.name])
    return block


def block_from_table(table: Any, wanted: Collection[str]) -> Block:
    """Return the event block of an astropy table, whose `meta` serves as the header."""
    header = fits.Header()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for key, value in table.meta.items():
            usable = isinstance(value, str | int | float | np.number) and value == value
            if usable and re.fullmatch(r"[\w-]{1,8}", str(key), re.ASCII):
                header[key] = _printable(value) if isinstance(value, str) else value
    header.update(EXTNAME="EVENTS", TFIELDS=len(table.colnames))
    block = Block(header)
    for number, name in enumerate(table.colnames, 1):
        column = table[name]
        header[f"TTYPE{number}"] = _printable(name)
        header[f"TUNIT{number}"] = _printable(str(getattr(column, "unit", None) or ""))
        if hasattr(column, "jd1"):  # Read with astropy_native=True.
            column = ((column.jd1 - 2400000.5 - block.number("MJDREF", 50814.0)) + column.jd2) * 86400
        if name.lower() in wanted:
            _add_column(block, name.lower(), column)
    return block


def _printable(text: str) -> str:
    return text.encode("ascii", "replace").translate(_PRINTABLE).decode()


def _add_column(block: Block, name: str, column: Any) -> None:
    values = np.asarray(getattr(column, "unmasked", column))
    if values.dtype == bool and values.shape[1:] == (32,):
        values = np.packbits(values, axis=1).view(">u4")[:, 0]
    elif name == "shape" and values.dtype.kind in "SU":
        values = values.astype(str)
    elif values.dtype.kind not in "iuf":
        return
    elif np.any(mask := getattr(column, "mask", False)):
        values = np.where(mask, np.nan, values)
    block.columns.setdefault(name, values.astype(values.dtype.newbyteorder("=")))
