"""Tables of positions and lists of observations, as people and spreadsheets save them."""

from __future__ import annotations

import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from xsifter._common.input_names import split_filter
from xsifter._plumbing.errors import InputError
from xsifter._stages.s1_reading.position_tables import as_texts, read_position_table
from xsifter._stages.s1_reading.text import read_text
from xsifter._stages.s1_reading.text_tables import (
    find_column,
    find_header,
    numbered_lines,
    split_cells,
    unquoted,
    without_comments,
)

DATA_SUFFIX = re.compile(r"\.(fits?|fts|ftz|evt|ds|tar|tgz|gz|bz2|xz|zip)\b.*", re.IGNORECASE)
DATA_STARTS = (b"SIMPLE", b"\x1f\x8b")
_INPUT = re.compile(r"obsids?|observation(?:id)?s?|inputs?|paths?|files?|filenames?|folders?")


def read_positions(path: str | os.PathLike[str]) -> Table:
    """Return ``RA`` and ``DEC`` in degrees, and ``NAME``, from a FITS, Parquet, VOTable, ECSV or text table.

    Text needs no header if each line is a position, with at most a name before or after it. Rows
    without a name are named by their number.
    """
    table = read_position_table(path)
    names = [name or str(number) for number, name in enumerate(as_texts(table["NAME"]), 1)]
    columns = [np.array(table["RA"]), np.array(table["DEC"]), names]
    return Table(columns, names=("RA", "DEC", "NAME"), units=("deg", "deg", None))


def entries(input: Any) -> list[Any]:
    """Return the entries of a list file, and anything else by itself."""
    if not isinstance(input, str | os.PathLike):
        return [input]
    path = Path(input)
    if str(input).startswith("@") and not os.path.lexists(path):  # CIAO's way to name a list.
        return read_inputs(str(input)[1:])
    if DATA_SUFFIX.search(path.suffix) or not os.path.isfile(path) or not os.access(path, os.R_OK):  # noqa: PTH113
        return [input]
    with path.open("rb") as file:
        is_data = file.read(6).startswith(DATA_STARTS)
    return [input] if is_data else read_inputs(path)


def read_inputs(path: str | os.PathLike[str]) -> list[str]:
    """Return the ObsIDs and paths of a list: one on each line, or a table's ObsID or path column.

    A relative path counts from the list's folder, unless it exists only from the working one.
    """
    lines, folder = numbered_lines(read_text(path)), Path(path).parent
    header = find_header(lines, [_INPUT])
    entries = []
    if header and not (folder / lines[header[0]][1].strip()).exists():
        index, delimiter, names = header
        column = find_column(names, _INPUT) or 0
        for number, line in without_comments(lines[index + 1 :]):
            cells = split_cells(line, delimiter) if len(names) > 1 else [unquoted(line)]
            if delimiter is None and len(names) > 1 and len(cells) != len(names) and column:
                raise InputError(
                    f"{path}, line {number}: its words do not match the header's; save it as CSV"
                )
            if len(cells) <= column or not cells[column]:
                raise InputError(
                    f"{path}, line {number}: has no {names[column]}; fill it in or remove the line"
                )
            grouped = re.fullmatch(r"\d{1,2}[,. ']\d{3}", cells[column]) and not cells[column].endswith(
                ".000"
            )
            entries.append(re.sub(r"\D", "", cells[column]) if grouped else cells[column])
    else:
        for number, line in without_comments(lines):
            line = unquoted(line)
            numbers = re.split(r"[\s,;]+", line)
            if not all(map(_obsid, numbers)) or (folder / line).exists():
                entries.append(line)
            elif re.fullmatch(r"\d{1,2}[\s,]0\d\d", line):
                raise InputError(
                    f"{path}, line {number}: {line!r} is one ObsID or two; write one on each line"
                )
            else:
                entries += numbers
    if not entries:
        raise InputError(f"{path}: lists no observations; write one ObsID or path on each line")
    return [_resolved(entry, folder) for entry in entries]


def _obsid(text: str) -> str | None:
    """Spreadsheets and data frames turn 29128 into 29128.0, or into 2.9128E+04."""
    text = unicodedata.normalize("NFKC", text).lstrip("'")
    if re.fullmatch(r"\d\.\d{4,}[eE]\+?0?[0-4]", text, re.ASCII):
        text = f"{float(text):.2f}"
    match = re.fullmatch(r"(\d+)(?:\.0{1,2})?", text, re.ASCII)
    return match[1] if match else None


def _resolved(entry: str, folder: Path) -> str:
    name, filter = (entry, "") if os.path.lexists(folder / entry) else split_filter(entry)
    if obsid := _obsid(name):
        return obsid + filter
    spellings = [os.path.expanduser(text) for text in (name, name.replace("\\", "/"))]  # noqa: PTH111
    places = [base / text for base in (folder, Path()) for text in spellings]
    return str(next((place for place in places if os.path.lexists(place)), places[0]).absolute()) + filter
