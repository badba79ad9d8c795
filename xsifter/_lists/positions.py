"""Tables of positions in any format, as ICRS degrees with names and, on request, errors and motions."""

from __future__ import annotations

import io
import math
import os
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from xsifter._lists.angles import is_on_sky, parse_angle, position_fault, stated_frame, to_icrs
from xsifter._lists.columns import (
    POSITION_KEYS,
    ListColumn,
    ListTable,
    choose_columns,
    degrees_per_unit,
    is_own_table,
)
from xsifter._lists.text_tables import read_text_table
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError, XSifterWarning, without_astropy_warnings
from xsifter._plumbing.text import decode, opened, read_all
from xsifter._plumbing.unpacking import whole_fits

NO_VALUE = {"", "-", "--", "---", "?", "nan", "null", "none", "na", "n/a", "#n/a", "–", "—"}
NO_NUMBER = -999.0  # what Pan-STARRS and others write for a missing value
# The text formats that astropy reads, and how a file of each begins.
_TEXT_FORMATS = {
    "ascii.ecsv": re.compile(r"# %ECSV"),
    "ascii.ipac": re.compile(r"(?:\\.*\n| *\n)*(?:\|.*\n){1,4}[^|\n]*\d[^|\n]*(?:\n|$)"),
    "ascii.sextractor": re.compile(r"# +1 [A-Z]\w+.*\n# +\d+ [A-Z]"),
}


@dataclass(frozen=True)
class PositionList:
    """The rows of a user's list."""

    columns: dict[str, ListColumn]
    """``ra`` and ``dec`` in ICRS degrees, ``name`` (see `as_texts`), and the other columns that were asked
    for and found, as floats with NaN for none. Each keeps the file's name, unit and description."""
    is_own: bool
    """Whether X-Sifter wrote the table."""
    notes: tuple[str, ...]
    """What the user should be told, a sentence each."""


def read_positions(path: str | os.PathLike[str]) -> Table:
    """Return ``RA`` and ``DEC`` in degrees, and ``NAME``. A row without a name is named by its number."""
    rows = read_position_list(path)
    for note in rows.notes:
        warnings.warn(note, XSifterWarning, stacklevel=2)
    ra, dec, names = (rows.columns[key].values for key in POSITION_KEYS)
    labels = [name or str(number) for number, name in enumerate(as_texts(names), 1)]
    return Table([ra, dec, labels], names=("RA", "DEC", "NAME"), units=("deg", "deg", None))


def read_position_list(
    path: str | os.PathLike[str], keys: Collection[str] = POSITION_KEYS, *, allow_blanks: bool = False
) -> PositionList:
    """Read a FITS, Parquet, VOTable, ECSV, IPAC, SExtractor or plain text table.

    The file's first table with positions is read, and with it any others that have the same columns.

    Parameters
    ----------
    keys
        The keys of `ALIASES` whose columns are wanted.
    allow_blanks
        Whether a row without a position gets NaN. If not, it raises `InputError`.
    """
    try:
        everything = _read_tables(path, keys)
        tables = [table for table in everything if {"ra", "dec"} <= table.columns.keys()]
        if not tables:
            names = ", ".join([name for table in everything for name in table.all_names][:12])
            fault = f"has no RA and DEC columns among {names}; rename them"
            raise InputError(fault if names else "has no table; give a list")
        alike = [table for table in tables if _layout(table) == _layout(tables[0])]
        parts = [_converted(table, allow_blanks=allow_blanks) for table in alike]
    except InputError as error:
        if str(error).startswith(f"{path}: "):  # Those of opening and decoding name the file already.
            raise
        raise InputError(f"{path}{',' if re.match('line|row', str(error)) else ':'} {error}") from None
    columns = parts[0]
    if len(parts) > 1:
        for key, column in columns.items():
            columns[key] = replace(column, values=np.concatenate([part[key].values for part in parts]))
    if not len(columns["ra"].values):
        raise InputError(f"{path}: holds no positions; give one on each line, under the header 'RA,DEC'")
    is_own = is_own_table(tables[0].all_names)
    note = f"{Path(path).name} has further tables of positions with other columns, which were not read."
    return PositionList(columns, is_own, (note,) if len(alike) < len(tables) and not is_own else ())


def as_texts(values: np.ndarray) -> list[str]:
    """Return strings, UTF-8 bytes or numbers as text, which is empty where a value is masked."""
    plain = np.ma.asarray(values).tolist() if np.ma.is_masked(values) else np.asarray(values).tolist()
    texts = (value.decode(errors="replace") if isinstance(value, bytes) else value for value in plain)
    return ["" if text is None else str(text).strip() for text in texts]


def _layout(table: ListTable) -> tuple[list[str], list[str]]:
    return table.all_names, [column.unit for column in table.columns.values()]


def _read_tables(path: str | os.PathLike[str], keys: Collection[str]) -> list[ListTable]:
    """Return all the tables of a file, whose format is told from its content."""
    with opened(path) as stream:
        start = stream.read(2000)
        stream.seek(0)
        if start.startswith(b"SIMPLE  ="):
            with whole_fits(stream, path) as hdus:
                return list(_fits_tables(hdus, keys))
        if start.startswith(b"PAR1"):
            with _parsing():
                return [_parquet_table(stream, keys)]
        data = read_all(stream, path)
    if b"<VOTABLE" in start:
        with _parsing():
            return list(_vo_tables(data, keys))
    text = decode(data, path)
    for format, beginning in _TEXT_FORMATS.items():
        if beginning.match(text):
            with _parsing():
                missing = [("", "0"), ("null", "0")]
                table = Table.read(text.split("\n"), format=format, guess=False, fill_values=missing)
                return [_from_astropy(table, keys)]
    del data
    return [read_text_table(text, keys)]


@contextmanager
def _parsing() -> Iterator[None]:
    """Keep astropy from warning of odd units, and turn a library's error into an `InputError`."""
    try:
        with without_astropy_warnings():
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own.
        reason = " ".join(str(error).split())[:100]
        raise InputError(f"cannot be read as a table ({reason}); save it again, or as CSV") from None


def _fits_tables(hdus: list[Any], keys: Collection[str]) -> Iterator[ListTable]:
    for hdu in hdus:
        if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            found = _from_astropy(Table.read(hdu, format="fits", mask_invalid=False), keys)
            yield replace(found, keywords=found.keywords or _frame_of(hdus[0].header))


def _vo_tables(data: bytes, keys: Collection[str]) -> Iterator[ListTable]:
    from astropy.io import votable

    document = votable.parse(io.BytesIO(data), verify="ignore")
    systems = {system.ID: system for system in document.iter_coosys()}
    for element in document.iter_tables():
        table = _from_astropy(element.to_table(use_names_over_ids=True), keys)
        if ra := table.columns.get("ra"):
            reference = next((field.ref for field in element.fields if field.name == ra.name), None)
            system = systems.get(reference, next(iter(systems.values())) if len(systems) == 1 else None)
            # A file's only COOSYS may be that of its galactic or ecliptic columns.
            if system and (reference == system.ID or not re.match("(?i)ecl|.*gal", system.system or "")):
                table.keywords.update(RADESYS=system.system, EQUINOX=system.equinox)
                table.columns["ra"] = replace(ra, description=f"{ra.description} Epoch={system.epoch}")
        yield table


def _parquet_table(stream: IO[bytes], keys: Collection[str]) -> ListTable:
    """Read with Arrow, since ``Table.read`` fails on a missing name and rounds IDs that have gaps."""
    from astropy.table.meta import get_header_from_yaml
    from pyarrow import parquet, types

    file = parquet.ParquetFile(stream)
    names, yaml = file.schema_arrow.names, (file.schema_arrow.metadata or {}).get(b"table_meta_yaml")
    header = get_header_from_yaml(yaml.decode().splitlines()) if yaml else {}
    described = {entry["name"]: entry for entry in header.get("datatype", [])}
    columns = {}
    for key, at in choose_columns(names, keys).items():
        values, entry = file.read([names[at]]).column(0), described.get(names[at], {})
        if not types.is_floating(values.type) and (values.null_count or not types.is_integer(values.type)):
            values = values.cast("large_string").fill_null("")  # As floats, long IDs would lose digits.
        unit, description = entry.get("unit", ""), entry.get("description", "")
        columns[key] = ListColumn(values.to_numpy(), names[at], unit, description)
    return ListTable(columns, names, _frame_of(dict(header.get("meta", {}))))


def _from_astropy(table: Table, keys: Collection[str]) -> ListTable:
    """Return copies of the wanted columns, so that the file can be closed."""
    # An IPAC table has its keywords one level down.
    nested = table.meta.get("keywords")
    keywords = _frame_of(nested if isinstance(nested, dict) else table.meta)
    for place in [column for column in table.itercols() if hasattr(column, "icrs")]:  # a saved SkyCoord
        table["RA"], table["DEC"], keywords = place.icrs.ra, place.icrs.dec, {}
    names = [name for name in table.colnames if table[name].ndim == 1 and hasattr(table[name], "dtype")]
    columns = {}
    for key, at in choose_columns(names, keys).items():
        column = table[names[at]]
        values = np.array(column)
        if np.ma.is_masked(column):
            values = np.ma.array(values, mask=np.array(column.mask))
        columns[key] = ListColumn(values, names[at], str(column.unit or ""), column.info.description or "")
    return ListTable(columns, table.colnames, keywords)


def _frame_of(meta: Any) -> dict[str, Any]:
    """Return the keywords of a header or of a table's ``meta`` that state the frame."""
    found = {key: meta[key] for key in meta if str(key).upper() in ("RADESYS", "RADECSYS", "EQUINOX")}
    return {key.upper(): one.get("value") if isinstance(one, dict) else one for key, one in found.items()}


def _converted(table: ListTable, *, allow_blanks: bool) -> dict[str, ListColumn]:
    """Return the columns as `PositionList` holds them."""
    ra, dec = _positions(table, allow_blanks=allow_blanks)
    values = {"ra": ra, "dec": dec, "name": _names(table)}
    values |= {key: _numbers(table, column) for key, column in table.columns.items() if key not in values}
    return {key: replace(table.columns.get(key, ListColumn(ra, key)), values=values[key]) for key in values}


def _positions(table: ListTable, *, allow_blanks: bool) -> tuple[FloatArray, FloatArray]:
    """Return RA and Dec in ICRS degrees, or raise `InputError` for the first row that is not on the sky."""
    given = table.columns["ra"], table.columns["dec"]
    ra, dec = _degrees(given[0], is_ra=True), _degrees(given[1], is_ra=False)
    faulty = np.flatnonzero(~is_on_sky(ra, dec))
    for row, *texts in zip(faulty, *(as_texts(column.values[faulty]) for column in given), strict=True):
        if not allow_blanks or not any(text.lower() in NO_VALUE or text.startswith("-999") for text in texts):
            fault = position_fault(*texts, ra_is_valid=is_on_sky(ra[row], 0.0))
            raise InputError(f"{_row_label(table, row)}: {fault}")
    ra[faulty] = dec[faulty] = np.nan
    if frame := stated_frame(f"{given[0].name} {given[0].unit}", table.keywords):
        known = np.isfinite(ra)
        ra[known], dec[known] = to_icrs(ra[known], dec[known], *frame)
    ra[(ra < 0) | (ra == 360)] %= 360
    return ra, dec


def _degrees(column: ListColumn, *, is_ra: bool) -> FloatArray:
    """Return a column of RA or Dec in degrees, with NaN for what is no angle."""
    unit = degrees_per_unit(column)
    with suppress(ValueError):
        return _as_floats(column.values) * unit
    return np.array([parse_angle(text, is_ra=is_ra, unit=unit) for text in as_texts(column.values)])


def _numbers(table: ListTable, column: ListColumn) -> FloatArray:
    """Return a column as floats, with NaN for a missing value."""
    try:
        values = _as_floats(column.values)
    except ValueError:
        values = np.empty(len(column.values))
        for row, text in enumerate(as_texts(column.values)):
            try:
                values[row] = _parse_number(text)
            except ValueError:
                raise InputError(
                    f"{_row_label(table, row)}: {text!r} under {column.name} is not a number; "
                    "put any unit into the header"
                ) from None
    return np.where(values == NO_NUMBER, np.nan, values)


def _as_floats(values: np.ndarray) -> FloatArray:
    """Convert numbers, or strings that are plain numbers or empty, all at once. Else raise `ValueError`."""
    plain = np.asarray(values)
    if plain.dtype.kind == "S":
        plain = np.where((plain == b"") | (plain == b"null"), b"nan", plain)
    floats = plain.astype(float, copy=False)
    return np.where(np.ma.getmaskarray(values), np.nan, floats) if np.ma.is_masked(values) else floats


def _parse_number(text: str) -> float:
    """Return a number that may have a decimal comma, separators between thousands, or an epoch's J."""
    plain = text.lower().lstrip("'")
    if grouped := re.fullmatch(r"[-+−]?\d{1,3}([,. '])\d{3}(?!\1)[,.]\d+", plain):
        plain = plain.replace(grouped[1], "")
    return math.nan if plain in NO_VALUE else float(plain.replace("−", "-").replace(",", ".").lstrip("j"))


def _names(table: ListTable) -> np.ndarray:
    """Return the names as numbers or as UTF-8 bytes of one width, which take little memory."""
    if "name" not in table.columns:
        return np.zeros(len(table.columns["ra"].values), "S1")
    values = table.columns["name"].values
    if values.dtype.kind in "iufS" and not np.ma.is_masked(values) and not is_own_table(table.all_names):
        return values
    texts = as_texts(values)
    if is_own_table(table.all_names):  # Our CSV guards a name that a spreadsheet would take for a formula.
        texts = [re.sub(r"^'(?=[-+=@])", "", text) for text in texts]
    return np.array([text.encode() for text in texts], bytes)


def _row_label(table: ListTable, row: int) -> str:
    return f"row {row + 1}" if table.line_numbers is None else f"line {table.line_numbers[row]}"
