"""Text tables as people and spreadsheets save them."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Collection, Sequence

DELIMITERS = "\t;|,"
_FILTER = re.compile(r"\[[^][]*=[^][]*\]")
_GUARD = {ord(mark): 0xE000 + ord(mark) for mark in DELIMITERS + " "}  # To Unicode's private letters.
_UNGUARD = {private: mark for mark, private in _GUARD.items()}
_NOISE = r"\(.*?\)|\[.*?\]|[\W_]"
_TABLE_PREFIX = r"^\w+\."  # As in a query's m.ra

Line = tuple[int, str]


def numbered_lines(text: str) -> list[Line]:
    """Return the numbered lines that hold more than delimiters, rules or a spreadsheet's ``sep=``."""
    text = re.sub(r"\r\n?", "\n", text)
    # A quoted cell may run over several lines; the breaks move to the end so that later numbers hold.
    text = re.sub(
        r'(?m)(?:^|(?<=[,;\t]))("(?![,;\t])[^"\n]*(?:\n[^"\n]*){1,20}"(?:[,;\t].*)?)$',
        lambda match: match[1].replace("\n", " ") + "\n" * match[1].count("\n"),
        text,
    )
    lines = enumerate(text.split("\n"), 1)
    return [
        (number, line)
        for number, line in lines
        if not re.fullmatch(r"""[\s,;|"'=+:-]*|"?sep=."?|```\w*""", line)
    ]


def without_comments(lines: Sequence[Line]) -> list[Line]:
    """Drop the comments. A # in a name, as in "source #2,", or in a spreadsheet's #N/A begins none."""
    rows = []
    for number, line in lines:
        line = re.sub(
            r'("[^"]*")|^\s*#(?!N/A|[A-Z/0]+[!?]).*|\s#(?!\d+\s*[,;|\t]).*',
            lambda match: match[1] or "",
            line,
        )
        if line.strip(" \t,;") and not line.lstrip().startswith('"#'):
            rows.append((number, line))
    return rows


def unquoted(line: str) -> str:
    """Return a line that is one cell, without its quotes."""
    line = line.strip().strip(",;\t ")
    return line[1:-1].strip() if len(line) > 1 and line[0] + line[-1] in ('""', "''", "“”") else line


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of a line. A filter, as in ``evt2.fits[ccd_id=2,3]``, is never cut."""
    if "[" in line and (guarded := _FILTER.sub(lambda match: match[0].translate(_GUARD), line)) != line:
        return [cell.translate(_UNGUARD) for cell in split_cells(guarded, delimiter)]
    if delimiter is None:
        return [unquoted(word) for word in re.findall(r'"[^"]*"(?!\S)|\S+', line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t"))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def find_column(names: Sequence[str], pattern: re.Pattern[str]) -> int | None:
    """Return the first column so named, whatever its case, punctuation or unit in brackets."""
    for noise in (_NOISE, _TABLE_PREFIX + "|" + _NOISE):
        for index, name in enumerate(names):
            if pattern.fullmatch(re.sub(noise, "", unicodedata.normalize("NFKC", name).lower())):
                return index
    return None


def find_header(
    lines: Sequence[Line], patterns: Collection[re.Pattern[str]]
) -> tuple[int, str | None, list[str]] | None:
    """Return the index, delimiter and cells of the line that names these columns, in a comment or not."""
    found = None
    for index, (_, line) in enumerate(lines[:200]):
        is_comment = line.lstrip().startswith("#")
        if found and not is_comment and re.search(r"\d", line) and not header_cells(line, patterns):
            break
        if match := header_cells(line.lstrip(" #") if is_comment else line, patterns):
            # Prose may use the same words; a header's columns match those of the row below it.
            below = without_comments(lines[index + 1 : index + 50])[:1]
            surplus = len(split_cells(below[0][1], match[0])) - len(match[1]) if below else 0
            agrees = surplus == 0 or (surplus > 0 and len(patterns) > 1)
            if match[0] is None and below and re.search(r"\d[,;](\s|$)|\d;", below[0][1]):
                agrees = False
            if len(match[1]) == 1 or agrees or not is_comment:
                found = index, *match
        elif not is_comment and re.match(r"\W*\d+\W*$|\S*/", line):
            break
    return found


def header_cells(line: str, patterns: Collection[re.Pattern[str]]) -> tuple[str | None, list[str]] | None:
    """Return the delimiter and the cells of a line, if it names a column for each pattern."""
    for delimiter in (*(mark for mark in DELIMITERS if mark in line), None):
        names = split_cells(
            re.sub(r"\s+(?=[(\[])|(?<=obs)\s(?=id)", "", line, flags=re.IGNORECASE), delimiter
        )
        if all(find_column(names, pattern) is not None for pattern in patterns):
            return delimiter, names
    return None
