"""Text tables as people and spreadsheets save them: comments, titles, delimiters and the header row."""

from __future__ import annotations

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from xsifter._lists.angles import parse_position
from xsifter._lists.columns import (
    ALIASES,
    ListColumn,
    ListTable,
    choose_columns,
    find_column,
)
from xsifter._plumbing.errors import InputError

DELIMITERS = "\t;|,"  # The comma is last, because with any of the others it may be a decimal mark.
HEAD_LINES = 2000  # in which the header is looked for; an archive describes each column above it
CHUNK_ROWS = 20_000  # that are held as Python strings at one time
_EMPTY_LINE = re.compile(r"""[\s,;|"'=+:-]*|"?sep=."?|```\w*""")
_CELL_WITH_LINE_BREAKS = re.compile(
    r'(?m)"(?<![^\n,;\t]")(?![,;\t])[^"\n]*(?:\n[^"\n]*){1,20}"(?:[,;\t].*)?$'
)
_COMMENT = re.compile(r'("[^"]*")|^\s*#(?!N/A|[A-Z/0]+[!?]).*|\s#(?!\d+\s*[,;|\t]).*')
_TOTAL_LABELS = {"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt"}
_TOTAL = re.compile(rf'(?i)[\s,;|"]*({"|".join(sorted(_TOTAL_LABELS))}):?"?(\s*[,;|\t]|\s+[-+−\d]|\s*$)')
_FRAME_KEYWORD = re.compile(r"(?i)\b(RADEC?SYS(?=\W+(?:FK|ICRS))|EQUINOX(?=\W+[BJ]?\d{4}))\W+([\w.]+)")

Line = tuple[int, str]
"""A line's number in the file, and its text."""


class Header(NamedTuple):
    """The line that names a table's columns."""

    place: int
    """Its index among the lines that were searched."""
    delimiter: str | None
    """None for spaces."""
    names: list[str]


def numbered_lines(text: str) -> Iterator[Line]:
    """Yield the lines that hold more than delimiters, a rule, a code fence or a spreadsheet's ``sep=``."""
    # A quoted cell may run over several lines. Its breaks move to the row's end, to keep the later numbers.
    text = _CELL_WITH_LINE_BREAKS.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text)
    for number, match in enumerate(re.finditer(r"(?m)^.*", text), 1):
        if not _EMPTY_LINE.fullmatch(line := match[0]):
            yield number, line


def data_lines(lines: Iterable[Line]) -> Iterator[Line]:
    """Yield the lines without their comments.

    A # in a name, as in "source #2,", or in a spreadsheet's #N/A begins no comment.
    """
    for number, line in lines:
        if "#" in line:
            line = _COMMENT.sub(lambda match: match[1] or "", line)
            if not line.strip(" \t,;") or line.lstrip().startswith('"#'):
                continue
        yield number, line


def without_total(rows: Iterable[Line]) -> Iterator[Line]:
    """Yield the rows but a last one that begins with a word such as "Total", as spreadsheets add it.

    If an earlier row begins so too, the word is data, such as the name of an energy band.
    """
    previous, totals = None, 0
    for row in rows:
        if previous:
            yield previous
        previous = row
        totals += bool(_TOTAL.match(row[1]))
    if previous and not (totals == 1 and _TOTAL.match(previous[1])):
        yield previous


def unquoted(line: str) -> str:
    """Return a line that is one cell, without its quotes."""
    line = line.strip().strip(",;\t ")
    return line[1:-1].strip() if len(line) > 1 and line[0] + line[-1] in ('""', "''", "“”") else line


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of a line, which may still have spaces around them."""
    if '"' in line:
        plain = line if delimiter else line.replace("\t", " ").strip()
        with suppress(csv.Error):  # It refuses a very long cell.
            return next(csv.reader([plain], delimiter=delimiter or " ", skipinitialspace=True))
    if delimiter is None and "'" in line:
        return [unquoted(word) for word in line.split()]
    return line.split(delimiter)


def find_header(lines: Sequence[Line], columns: Collection[Sequence[str]]) -> Header | None:
    """Return the line that names all these columns, each of which is given by its aliases.

    The line may be a comment. A title can hold the same words, so the last such line above the data counts.
    """
    found = None
    for place, (_, line) in enumerate(lines):
        is_comment = line.lstrip().startswith("#")
        header = _as_header(place, line.lstrip(" #") if is_comment else line, columns)
        if header is None:
            is_obsid_or_path = re.match(r"\W*\d+\W*$|\S*/", line)
            if not is_comment and (is_obsid_or_path or (found and re.search(r"\d", line))):
                break
        elif not is_comment or _fits_next_row(header, lines, may_be_wider=len(columns) > 1):
            found = header
    return found


def _as_header(place: int, line: str, columns: Collection[Sequence[str]]) -> Header | None:
    """Return the line as a header, if under some delimiter it has a cell for each of the columns."""
    line = re.sub(r"(?i) +(?=[(\[])|(?<=obs) (?=id)", "", line)  # "RA (deg)" and "Obs ID" are one cell each.
    for delimiter in (*(mark for mark in DELIMITERS if mark in line), None):
        names = [cell.strip() for cell in split_cells(line, delimiter)]
        if all(find_column(names, aliases) is not None for aliases in columns):
            return Header(place, delimiter, names)
    return None


def _fits_next_row(header: Header, lines: Sequence[Line], *, may_be_wider: bool) -> bool:
    """Return whether a comment has the first row's number of cells, and so is a header and not a sentence.

    A row of positions `may_be_wider`, since its names and sexagesimal angles can hold spaces.
    """
    _, row = next(data_lines(lines[header.place + 1 : header.place + 50]), (0, ""))
    if not row or len(header.names) == 1:
        return True
    if header.delimiter is None and re.search(r"\d[,;](\s|$)|\d;", row):
        return False
    surplus = len(split_cells(row, header.delimiter)) - len(header.names)
    return surplus == 0 or (surplus > 0 and may_be_wider)


def read_text_table(text: str, keys: Collection[str]) -> ListTable:
    """Return, as strings, the columns with these keys of `ALIASES`. A fault is named by its line."""
    lines = numbered_lines(text)
    head = list(islice(lines, HEAD_LINES))
    header = find_header(head, [ALIASES["ra"], ALIASES["dec"]])
    if header is None:
        numbers, cells = _as_arrays(_headerless_rows(without_total(data_lines(chain(head, lines)))), 3)
        columns = {key: ListColumn(cells[at], key) for at, key in enumerate(("ra", "dec", "name"))}
        return ListTable(columns, list(columns), _frame_keywords(head), numbers)

    above, rows = head[: header.place], without_total(data_lines(chain(head[header.place + 1 :], lines)))
    first, units = list(islice(rows, 1)), []
    if first and not re.search(r"\d", re.sub(r"(?<=[a-z])(\^|\*\*)?-1|J2000|B1950", "", first[0][1])):
        units = split_cells(first.pop()[1], header.delimiter)  # A row without numbers holds the units.
    places = choose_columns(header.names, keys)
    numbers, cells = _as_arrays(_headed_rows(chain(first, rows), header, places), len(places))
    columns = {}
    for (key, at), values in zip(places.items(), cells, strict=True):
        name = header.names[at]
        bracket = re.search(r"[(\[](.*?)[)\]]", name)
        unit = bracket[1] if bracket else units[at].strip("()[] ") if len(units) == len(header.names) else ""
        mention = re.compile(rf"(?<![\w(]){re.escape(name)}\b")
        columns[key] = ListColumn(
            values, name, unit, " ".join(one for _, one in above if mention.search(one))
        )
    return ListTable(columns, header.names, _frame_keywords(above), numbers)


def _frame_keywords(lines: Sequence[Line]) -> dict[str, str]:
    """Return ``RADESYS`` and ``EQUINOX``, if the comments or the title state them."""
    return {key.upper(): value for _, line in lines for key, value in _FRAME_KEYWORD.findall(line)}


def _as_arrays(rows: Iterator[tuple[int, Sequence[str]]], width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' line numbers, and their stripped cells as ``[column, row]``."""
    strings = np.dtypes.StringDType()
    numbers, cells = [np.zeros(0, int)], [np.zeros((0, width), strings)]
    while chunk := list(islice(rows, CHUNK_ROWS)):
        numbers.append(np.array([number for number, _ in chunk]))
        cells.append(np.strings.strip(np.array([row for _, row in chunk], strings)))
    return np.concatenate(numbers), np.concatenate(cells).T


def _headed_rows(
    lines: Iterable[Line], header: Header, places: dict[str, int]
) -> Iterator[tuple[int, Sequence[str]]]:
    """Yield each line's number and its cells in the columns at `places`.

    A row named "Total" is skipped, and so is the header where it comes again because two files were joined.
    """
    pick, width, ra, name = itemgetter(*places.values()), len(header.names), places["ra"], places.get("name")
    ra_name = header.names[ra].replace(" ", "").lower()
    header_text = (header.delimiter or "").join(header.names).replace(" ", "").lower()
    for number, line in lines:
        cells = split_cells(line, header.delimiter)
        if len(cells) != width:
            if line.replace(" ", "").lower() == header_text:
                continue
            cells = _fitted_to_header(cells, (number, line), header, places)
        is_total = name is not None and cells[name].strip().lower() in _TOTAL_LABELS
        if not is_total and cells[ra].replace(" ", "").lower() != ra_name:
            yield number, pick(cells)


def _fitted_to_header(cells: list[str], line: Line, header: Header, places: dict[str, int]) -> list[str]:
    """Return one cell for each column, from a row that has more or fewer; or raise `InputError`."""
    width, ra, dec, name = len(header.names), places["ra"], places["dec"], places.get("name")
    if header.delimiter is None and len(cells) > width:  # A name or a sexagesimal angle holds spaces.
        if width == 2 + (name is not None) and dec == ra + 1:
            alpha, delta, label = _position_and_name(line, None, name_first=name == 0)
            return [label, alpha, delta] if name == 0 else [alpha, delta, label]
        if len(cells) == width + 4:
            for column in sorted((ra, dec)):
                cells[column : column + 3] = [" ".join(cells[column : column + 3])]
    fault = f"line {line[0]}: has {len(cells)} values under {width} names"
    if len(cells) <= max(ra, dec) or "".join(cells[width:]).strip():
        raise InputError(f"{fault}; quote those that hold the separator")
    if header.delimiter is None and len(cells) < width and places.keys() - {"ra", "dec", "name"}:
        raise InputError(f"{fault}; write nan for those it lacks")
    return cells + [""] * (width - len(cells))


def _headerless_rows(lines: Iterable[Line]) -> Iterator[tuple[int, Sequence[str]]]:
    """Yield each line's number with its RA, Dec and name."""
    sniffer = csv.Sniffer()
    sniffer.preferred = list(DELIMITERS)
    delimiter = None
    for line in lines:
        if not (delimiter and delimiter in line[1]) and any(mark in line[1] for mark in DELIMITERS):
            with suppress(csv.Error):
                delimiter = sniffer.sniff(line[1][:1000], DELIMITERS).delimiter
        yield line[0], _position_and_name(line, delimiter)


def _position_and_name(
    line: Line, delimiter: str | None, *, name_first: bool | None = None
) -> tuple[str, str, str]:
    """Return RA, Dec and the name, which may be empty, if the line can be read so in one way only.

    The line is cut at the delimiter and, if that gives no position, at spaces. Then an angle may be three
    words. `name_first` is whether the name precedes the position, if a header says so.
    """
    number, text = line
    if len(words := text.replace(",", " ").split()) == 2 and not re.search('[;|"]', text):
        return words[0], words[1], ""
    readings = set()
    for mark, width in [(delimiter, 1)] * bool(delimiter) + [(None, 3), (None, 1)]:
        words = [word for cell in split_cells(text, mark) if (word := cell.strip(" ,;"))]
        spare = len(words) - 2 * width  # the number of words in the name
        for first in {0, spare} if name_first is None else {spare * name_first}:
            name = words[:first] + words[first + 2 * width :]
            if spare < 0 or _may_be_coordinates(name, before=first > 0, expected=name_first is not None):
                continue
            ra, dec = (" ".join(words[start : start + width]) for start in (first, first + width))
            with suppress(InputError):
                parse_position(ra, dec)
                readings.add((ra, dec, " ".join(name)))
        if len(readings) == 1:
            return readings.pop()
    raise InputError(
        f"line {number}: cannot tell RA and Dec in {text.strip()[:60]!r}; "
        "save it as CSV with the header 'NAME,RA,DEC'"
    )


def _may_be_coordinates(name: list[str], *, before: bool, expected: bool) -> bool:
    """Return whether the words taken for a name could as well be the position: "star 10.5", not "NGC 100"."""
    if not name or (expected and len(name) == 1):
        return False
    if all(re.fullmatch(r"[-+\d.,:]+", word) for word in name):
        return True
    return before and not name[-1].isdigit() and bool(re.fullmatch(r"[-+\d.,:]+", name[-1]))
