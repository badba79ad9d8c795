"""Text tables as people and spreadsheets save them.

The header row and its delimiter are found here, and comments, titles and totals are dropped. Arrow reads the
rest; astropy's fast reader takes no Unicode.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from xsifter._lists.angles import parse_position
from xsifter._lists.columns import ALIASES, ListColumn, ListTable, choose_columns, find_column
from xsifter._plumbing.errors import InputError

DELIMITERS = "\t;|,"  # The comma is last, because with any of the others it may be a decimal mark.
HEAD_LINES = 2000  # in which the header is looked for; an archive describes each column above it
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


def numbered_lines(text: str) -> list[Line]:
    """Return the lines that hold more than delimiters, a rule, a code fence or a spreadsheet's ``sep=``."""
    # A quoted cell may run over several lines. Its breaks move to the row's end, to keep the later numbers.
    text = _CELL_WITH_LINE_BREAKS.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text)
    return [line for line in enumerate(text.split("\n"), 1) if not _EMPTY_LINE.fullmatch(line[1])]


def data_lines(lines: Sequence[Line]) -> list[Line]:
    """Return the lines without their comments.

    A # in a name, as in "source #2,", or in a spreadsheet's #N/A begins no comment.
    """
    kept = []
    for line in lines:
        if "#" not in line[1]:
            kept.append(line)
        elif (text := _COMMENT.sub(r"\1", line[1])).strip(" \t,;") and not text.lstrip().startswith('"#'):
            kept.append((line[0], text))
    return kept


def without_total(rows: list[Line]) -> list[Line]:
    """Return the rows but a last one that begins with a word such as "Total", as spreadsheets add it.

    If an earlier row begins so too, the word is data, such as the name of an energy band.
    """
    has_total = rows and _TOTAL.match(rows[-1][1]) and not any(_TOTAL.match(text) for _, text in rows[:-1])
    return rows[:-1] if has_total else rows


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
    for place, (_, line) in enumerate(lines[:HEAD_LINES]):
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
    _, row = next(iter(data_lines(lines[header.place + 1 : header.place + 50])), (0, ""))
    if not row or len(header.names) == 1:
        return True
    if header.delimiter is None and re.search(r"\d[,;](\s|$)|\d;", row):
        return False
    surplus = len(split_cells(row, header.delimiter)) - len(header.names)
    return surplus == 0 or (surplus > 0 and may_be_wider)


def read_text_table(text: str, keys: Collection[str]) -> ListTable:
    """Return the columns with these keys of `ALIASES`. A fault is named by its line."""
    lines = numbered_lines(text)
    header = find_header(lines, [ALIASES["ra"], ALIASES["dec"]])
    if header is None:
        return _headerless_table(lines)
    above, title = lines[: header.place], lines[header.place][1].lower()
    # The header comes again where two files were joined.
    rows = [row for row in without_total(data_lines(lines[header.place + 1 :])) if row[1].lower() != title]
    units = []
    if rows and not re.search(r"\d", re.sub(r"(?<=[a-z])(\^|\*\*)?-1|J2000|B1950", "", rows[0][1])):
        units = split_cells(rows.pop(0)[1], header.delimiter)  # A row without numbers holds the units.
    places = choose_columns(header.names, keys)
    numbers, cells = _read_rows(rows, header, places)
    columns = {}
    for key, at in places.items():
        name = header.names[at]
        bracket = re.search(r"[(\[](.*?)[)\]]", name)
        unit = bracket[1] if bracket else units[at].strip("()[] ") if len(units) == len(header.names) else ""
        mentions = [line for _, line in above if re.search(rf"(?<![\w(]){re.escape(name)}\b", line)]
        columns[key] = ListColumn(cells[key], name, unit, " ".join(mentions))
    return ListTable(columns, header.names, _frame_keywords(above), numbers)


def _frame_keywords(lines: Sequence[Line]) -> dict[str, str]:
    """Return ``RADESYS`` and ``EQUINOX``, if the comments or the title state them."""
    return {key.upper(): value for _, line in lines for key, value in _FRAME_KEYWORD.findall(line)}


def _read_rows(
    rows: list[Line], header: Header, places: dict[str, int]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the rows' line numbers, and the columns at `places`: floats if they can be, else UTF-8 bytes."""
    import pyarrow as pa
    from pyarrow import compute
    from pyarrow import csv as arrow_csv

    names, wanted = [str(at) for at in range(len(header.names))], [str(at) for at in places.values()]
    # Arrow takes neither runs of spaces for a delimiter, nor a quote that follows a space.
    texts = [
        row[1] if header.delimiter and ' "' not in row[1] else _fitted(row, header, places) for row in rows
    ]
    uneven: list[int] = []

    def set_aside(row: Any) -> str:
        uneven.append(row.number - 1)
        return "skip"

    def read() -> Any:
        return arrow_csv.read_csv(
            pa.py_buffer("\n".join([*texts, "\n"]).encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(delimiter=header.delimiter or ",", invalid_row_handler=set_aside),
            arrow_csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())),
        )

    try:
        table = read()
        for at in uneven:
            texts[at] = _fitted(rows[at], header, places)
        table = read() if uneven else table
    except pa.ArrowInvalid as error:
        raise InputError(f"cannot be read as a table ({error}); save it again as CSV") from None
    if len(table) != len(rows):
        number = next((number for number, text in rows if text.count('"') % 2), rows[0][0])
        raise InputError(f"line {number}: a quotation mark is not closed; close or remove it")
    columns, keep = {}, np.ones(len(rows), bool)
    for key, raw in zip(places, table.columns, strict=True):
        cells = compute.utf8_trim_whitespace(raw)
        if key == "name":
            keep = ~compute.is_in(compute.utf8_lower(cells), pa.array(_TOTAL_LABELS)).to_numpy()
        else:
            with suppress(pa.ArrowInvalid):
                columns[key] = cells.cast(pa.float64()).to_numpy()
                continue
        columns[key] = cells.cast(pa.binary()).to_numpy().astype(bytes)
    numbers = np.array([number for number, _ in rows], int)
    return numbers[keep], {key: values[keep] for key, values in columns.items()}


def _fitted(line: Line, header: Header, places: dict[str, int]) -> str:
    """Return a row as CSV with one cell for each column, or raise `InputError`."""
    cells, width = split_cells(line[1], header.delimiter), len(header.names)
    ra, dec, name = places["ra"], places["dec"], places.get("name")
    if header.delimiter is None and len(cells) > width:  # A name or a sexagesimal angle holds spaces.
        if width == 2 + (name is not None) and dec == ra + 1:
            alpha, delta, label = _position_and_name(line, None, name_first=name == 0)
            cells = [label, alpha, delta] if name == 0 else [alpha, delta, label]
        elif len(cells) == width + 4:
            for column in sorted((ra, dec)):
                cells[column : column + 3] = [" ".join(cells[column : column + 3])]
    fault = f"line {line[0]}: has {len(cells)} values under {width} names"
    if len(cells) <= max(ra, dec) or "".join(cells[width:]).strip():
        raise InputError(f"{fault}; quote those that hold the separator")
    if header.delimiter is None and len(cells) < width and places.keys() - {"ra", "dec", "name"}:
        raise InputError(f"{fault}; write nan for those it lacks")
    row = io.StringIO()
    csv.writer(row, delimiter=header.delimiter or ",").writerow((cells + [""] * width)[:width])
    return row.getvalue().removesuffix("\r\n")


def _headerless_table(lines: list[Line]) -> ListTable:
    """Return the table of lines that each hold a position and at most a name."""
    sniffer = csv.Sniffer()
    sniffer.preferred = list(DELIMITERS)
    rows, cells, delimiter = without_total(data_lines(lines)), [], None
    for row in rows:
        if not (delimiter and delimiter in row[1]) and any(mark in row[1] for mark in DELIMITERS):
            with suppress(csv.Error):
                delimiter = sniffer.sniff(row[1][:1000], DELIMITERS).delimiter
        cells.append(_position_and_name(row, delimiter))
    values = np.array(cells, object).reshape(-1, 3).T
    columns = {key: ListColumn(values[at], key) for at, key in enumerate(("ra", "dec", "name"))}
    numbers = np.array([number for number, _ in rows])
    return ListTable(columns, list(columns), _frame_keywords(lines[:HEAD_LINES]), numbers)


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
