"""Tables of positions in any format, read column by column so that millions of rows take seconds."""

from __future__ import annotations

import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.table import Column, Table

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError
from xsifter._stages.s1_reading.angles import parse_position
from xsifter._stages.s1_reading.fitsfile import unpacked
from xsifter._stages.s1_reading.text import decode, opened, read_all
from xsifter._stages.s1_reading.text_tables import numbered_lines
from xsifter._stages.s1_reading.typed_positions import (
    NO_VALUE,
    Patterns,
    choose_columns,
    parse_number,
    typed_table,
)

HEAD = 1 << 19  # bytes; text that is longer is tried in bulk first
DEGREES = {"rad": 180 / np.pi, "hourangle": 15, "h": 15, "arcmin": 1 / 60, "arcsec": 1 / 3600}


def read_position_table(
    path: str | os.PathLike[str], extra: Patterns | None = None, *, blanks: bool = False
) -> Table:
    """Return ``RA`` and ``DEC`` in degrees, ``NAME``, and those columns of numbers in `extra` that exist.

    ``NAME`` holds text, UTF-8 bytes or numbers: see `as_texts`. Each column's ``meta`` may have the
    ``name``, ``unit`` and ``remark`` that it had in the file.

    Parameters
    ----------
    extra
        For each key, the spellings of its column's name in lower case without punctuation.
    blanks
        Whether a row without a position gets NaN. If not, it raises `InputError`.
    """
    extra = extra or {}
    table = _read_in_bulk(path, extra)
    if table is None:
        with opened(path) as stream:
            data = read_all(stream, path)
        text = decode(data, path)
        if text.startswith("# %ECSV"):
            table = _chosen(path, _read(path, text.splitlines(), "ascii.ecsv"), extra)
        elif "<VOTABLE" in text[:2000]:
            table = _chosen(path, _read(path, io.BytesIO(data), "votable"), extra)
            if len(epochs := set(re.findall(r'<COOSYS[^>]* epoch="J?([\d.]+)"', text[:HEAD]))) == 1:
                table["RA"].meta["remark"] += f" Epoch={epochs.pop()}"
        else:
            table = typed_table(path, numbered_lines(text), extra, blanks=blanks)
    if not len(table):
        raise InputError(f"{path}: holds no positions; give one on each line, under the header 'RA,DEC'")
    for key in set(extra) & set(table.colnames):
        table[key] = Column(_numbers(path, table[key]), meta=table[key].meta, copy=False)
    _settle_positions(path, table, blanks=blanks)
    if "NAME" not in table.colnames:
        table["NAME"] = np.zeros(len(table), "S1")
    return table


def as_texts(column: Any) -> list[str]:
    """Return the values of a column as text, which is empty where there is none."""
    values = [
        value.decode(errors="replace") if isinstance(value, bytes) else value
        for value in np.ma.asarray(column).tolist()
    ]
    return ["" if value is None else str(value).strip() for value in values]


def _read_in_bulk(path: str | os.PathLike[str], extra: Patterns) -> Table | None:
    """Return the wanted columns of FITS, Parquet or long and regular text; None for anything else."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):  # noqa: PTH113 - it never raises.
        return None
    with _opened(path) as stream:
        head, is_packed = stream.read(HEAD), not isinstance(stream, io.BufferedReader)
        if head.startswith(b"SIMPLE  ="):
            source = io.BytesIO(head + stream.read()) if is_packed else os.fspath(path)
            options = {"memmap": not is_packed, "mask_invalid": False}
            return _chosen(path, _read(path, source, "fits", **options), extra)
        if not head.startswith(b"PAR1") and (len(head) < HEAD or b"<VOTABLE" in head[:2000]):
            return None
        from xsifter._stages.s1_reading import bulk_tables

        stream.seek(0)
        if head.startswith(b"PAR1"):
            with _explaining_failure(path):
                table = bulk_tables.read_parquet(stream, extra)
            return _chosen(path, table, extra)
        return bulk_tables.read_text(stream, head, extra)


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    with Path(path).open("rb") as file, unpacked(file, str(path)) as stream:
        yield stream


@contextmanager
def _explaining_failure(path: object) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Odd units in other columns are no concern here.
            yield
    except Exception as error:  # Each reader has errors of its own.
        reason = " ".join(str(error).split())[:100]
        raise InputError(f"{path}: cannot be read as a table ({reason}); save it again, or as CSV") from None


def _read(path: object, source: Any, format: str, **options: Any) -> Table:
    with _explaining_failure(path):
        return Table.read(source, format=format, **options)


def _chosen(path: object, table: Table, extra: Patterns) -> Table:
    """Return the wanted columns under their keys."""
    for key in table.colnames:
        if hasattr(table[key], "icrs"):  # A saved SkyCoord.
            table["RA"], table["DEC"] = table[key].icrs.ra, table[key].icrs.dec
    names = [name for name in table.colnames if table[name].ndim == 1 and hasattr(table[name], "dtype")]
    places = choose_columns(names, extra)
    if not {"RA", "DEC"} <= places.keys():
        known = table.meta.get("all_columns", table.colnames)
        raise InputError(f"{path}: has no RA and DEC columns among {', '.join(known[:12])}; rename them")
    chosen = Table({key: table[names[at]] for key, at in places.items()}, copy=False)
    for key, at in places.items():
        column = chosen[key]
        column.meta = {"name": names[at], "unit": str(column.unit or ""), "remark": column.description or ""}
    return chosen


def _numbers(path: object, column: Any) -> FloatArray:
    if column.dtype.kind in "iuf":
        values = np.asarray(column, float)
        return np.where(column.mask, np.nan, values) if np.ma.is_masked(column) else values
    try:
        return np.array([parse_number(text, column.meta["name"]) for text in as_texts(column)])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _settle_positions(path: object, table: Table, *, blanks: bool) -> None:
    """Turn the columns ``RA`` and ``DEC`` into degrees, and check them."""
    given = [table[key] for key in ("RA", "DEC")]
    for index, column in enumerate(given):
        if column.dtype.kind in "iuf":
            unit = str(column.unit).lower().removesuffix("ians").removesuffix("ian")
            given[index] = _numbers(path, column) * DEGREES.get(unit, 1)
    ra, dec = (angles if angles.dtype.kind == "f" else np.full(len(table), np.inf) for angles in given)
    is_sound = (ra >= -180) & (ra <= 360) & (np.abs(dec) <= 90)
    # Text is parsed here, and so are the faulty numbers, for the sake of the message.
    rest = np.flatnonzero(~(is_sound | (blanks & np.isnan(ra + dec))))
    for row, alpha, delta in zip(rest, *(as_texts(angles[rest]) for angles in given), strict=True):
        is_blank = blanks and alpha.lower() in NO_VALUE and delta.lower() in NO_VALUE
        try:
            ra[row], dec[row] = (np.nan, np.nan) if is_blank else parse_position(alpha, delta)
        except InputError as error:
            raise InputError(f"{path}, row {row + 1}: {error}") from None
    ra[(ra < 0) | (ra == 360)] %= 360
    for key, values in (("RA", ra), ("DEC", dec)):
        table.replace_column(key, Column(values, meta=table[key].meta, copy=False), copy=False)
