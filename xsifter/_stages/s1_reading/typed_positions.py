"""Positions in text, read line by line, so that any spelling serves and any fault has its line number."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence

from astropy.table import Column, Table

from xsifter._plumbing.errors import InputError
from xsifter._stages.s1_reading.angles import parse_position
from xsifter._stages.s1_reading.text_tables import (
    DELIMITERS,
    Line,
    find_column,
    find_header,
    header_cells,
    split_cells,
    without_comments,
)

_SUFFIXES = r"(?:j2000|2000|icrs|fk5)?(?:d|deg|degrees?|hms|dms|hhmmss|ddmmss|h|hours?)?(?:j2000|icrs)?"
RA = re.compile(rf"(?:ra|rightascension|alpha){_SUFFIXES}")
DEC = re.compile(rf"(?:dec?|decl|declination|delta){_SUFFIXES}")
_NAME = re.compile(r"(?:source|src|object|target|main)?(?:name|id)|source|object|target|label|designation")
_CATALOGUE_NAME = re.compile(r"(?:e?dr\d|iau|csc)name|gaia(?:e?dr\d)?(?:id)?|objid|\dcxo|\dxmm|2mass|allwise")
NO_VALUE = ("", "-", "--", "---", "?", "nan", "null", "none", "na", "n/a", "#n/a", "–", "—")

Patterns = Mapping[str, re.Pattern[str]]
Position = tuple[float, float, str]


def choose_columns(names: Sequence[str], extra: Patterns) -> dict[str, int]:
    """Return the places of ``RA``, ``DEC``, ``NAME`` and the keys of `extra`, as far as they are there."""
    patterns = [("NAME", _CATALOGUE_NAME), ("NAME", _NAME), ("RA", RA), ("DEC", DEC), *extra.items()]
    return {key: index for key, pattern in patterns if (index := find_column(names, pattern)) is not None}


def is_in_hours(name: str) -> bool:
    """Return whether a column's name says that its plain numbers are hours."""
    return bool(re.search(r"[\W_](h|hours?)\W*$", name.lower()))


def describe_columns(
    lines: Sequence[Line], header: tuple[int, str | None, list[str]], columns: Mapping[str, int]
) -> tuple[dict[str, dict[str, str]], list[Line]]:
    """Return each column's ``name``, ``unit`` and ``remark`` in the comments, and the rows of values."""
    index, delimiter, names = header
    rows, units = without_comments(lines[index + 1 :]), []
    if rows and not re.search(r"\d", re.sub(r"(?<=[a-z])(\^|\*\*)?-1", "", rows[0][1])):
        units = split_cells(rows.pop(0)[1], delimiter)
    described = {}
    for key, at in columns.items():
        bracket = re.search(r"[(\[](.*?)[)\]]", names[at])
        unit = bracket[1] if bracket else units[at] if len(units) == len(names) else ""
        mention = re.compile(rf"(?<![\w(]){re.escape(names[at])}\b")
        remark = " ".join(line for _, line in lines[:index] if mention.search(line))
        described[key] = {"name": names[at], "unit": unit, "remark": remark}
    return described, rows


def typed_table(path: object, lines: list[Line], extra: Patterns, *, blanks: bool) -> Table:
    """Return the table of `position_tables.read_position_table` from lines of text."""
    header = find_header(lines, [RA, DEC])
    columns = choose_columns(header[2], extra) if header else {}
    described, rows = describe_columns(lines, header, columns) if header else ({}, without_comments(lines))
    values: dict[str, list[float | str]] = {key: [] for key in ("RA", "DEC", "NAME", *columns)}
    for number, line in rows:
        if header and re.search("(?i)de", line) and header_cells(line, [RA, DEC]):
            continue  # The header again, where two tables were joined.
        try:
            row = _named_row(line, *header[1:], columns, blanks) if header else _bare_row(line)
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        for key, column in values.items():
            column.append(row.get(key, math.nan))
    return Table(
        {
            key: Column(column, dtype=str if key == "NAME" else float, meta=described.get(key))
            for key, column in values.items()
        }
    )


def _named_row(
    line: str, delimiter: str | None, names: list[str], columns: Mapping[str, int], blanks: bool
) -> Mapping[str, float | str]:
    cells = split_cells(line, delimiter)
    ra, dec, name = columns["RA"], columns["DEC"], columns.get("NAME")
    if delimiter is None and len(cells) > len(names):
        if len(names) == 2 + (name is not None) and dec == ra + 1:
            return _bare_row(line, name_first=name == 0)
        if len(cells) == len(names) + 4:
            for column in sorted((ra, dec)):
                cells[column : column + 3] = [" ".join(cells[column : column + 3])]
    if len(cells) <= max(ra, dec) or any(cells[len(names) :]):
        raise InputError(
            f"has {len(cells)} values under {len(names)} names; quote those that hold the separator"
        )
    texts = {key: cells[at] if at < len(cells) else "" for key, at in columns.items()}
    row: dict[str, float | str] = {"NAME": texts.pop("NAME", "")}
    alpha, delta = texts.pop("RA"), texts.pop("DEC")
    if texts and delimiter is None and len(cells) < len(names):
        raise InputError(f"has {len(cells)} values under {len(names)} names; write nan for those it lacks")
    if not (blanks and alpha.lower() in NO_VALUE and delta.lower() in NO_VALUE):
        in_hours = is_in_hours(names[ra]) and re.fullmatch(r"[\d.,]+", alpha)
        row["RA"], row["DEC"] = parse_position(alpha + "h" * bool(in_hours), delta)
    return row | {key: parse_number(text, names[columns[key]]) for key, text in texts.items()}


def parse_number(text: str, column: str) -> float:
    """Return a typed number, or NaN for none. An epoch may have its J."""
    plain = text.strip().lower().lstrip("'")
    if grouped := re.fullmatch(r"[-+−]?\d{1,3}([,. '])\d{3}(?!\1)[,.]\d+", plain):
        plain = plain.replace(grouped[1], "")
    try:
        return math.nan if plain in NO_VALUE else float(plain.replace("−", "-").replace(",", ".").lstrip("j"))
    except ValueError:
        raise InputError(f"{text!r} under {column} is not a number; put any unit into the header") from None


def _bare_row(line: str, *, name_first: bool | None = None) -> Mapping[str, float | str]:
    ra, dec, name = _bare_position(line, name_first=name_first)
    return {"RA": ra, "DEC": dec, "NAME": name}


def _bare_position(line: str, *, name_first: bool | None = None) -> Position:
    """Read a line that holds a position and at most a name, if that can be done in one way only."""
    readings = set()
    for delimiter in (*(mark for mark in DELIMITERS if mark in line), None):
        words = [word for word in split_cells(line, delimiter) if word]
        for width in (1,) if delimiter else (3, 1):
            spare = len(words) - 2 * width
            for first in {0, spare} if name_first is None else {spare * name_first}:
                name = words[:first] + words[first + 2 * width :]
                if spare < 0 or _may_be_coordinates(name, before=first > 0, expected=name_first is not None):
                    continue
                ra, dec = (" ".join(words[start : start + width]) for start in (first, first + width))
                try:
                    readings.add((*parse_position(ra, dec), " ".join(name)))
                except InputError:
                    if len(words) == 2 and delimiter is None:
                        raise
            if len(readings) == 1:
                return readings.pop()
    raise InputError(
        f"cannot tell RA and Dec in {line.strip()[:60]!r}; save it as CSV with the header 'NAME,RA,DEC'"
    )


def _may_be_coordinates(name: list[str], *, before: bool, expected: bool) -> bool:
    """Return whether the words taken for a name could as well be the position: "star 10.5", not "NGC 100"."""
    if not name or (expected and len(name) == 1):
        return False
    if all(re.fullmatch(r"[-+\d.,:]+", word) for word in name):
        return True
    return before and not name[-1].isdigit() and bool(re.fullmatch(r"[-+\d.,:]+", name[-1]))
