"""Parquet files and long text tables, read with Arrow. Only the wanted columns are converted."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import IO, Any

import numpy as np
import pyarrow as pa
from astropy.table import Column, Table
from pyarrow import compute, csv, parquet

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.s1_reading.text_tables import find_header, numbered_lines
from xsifter._stages.s1_reading.typed_positions import (
    DEC,
    NO_VALUE,
    RA,
    Patterns,
    choose_columns,
    describe_columns,
    is_in_hours,
)

BLOCK = 1 << 24  # bytes of text converted at a time
_SEXAGESIMAL = r"^(?P<sign>[-+]?)(?P<whole>\d+)[ :](?P<minutes>[0-5]\d)[ :](?P<seconds>[0-6]\d(?:\.\d*)?)$"


def read_parquet(stream: IO[bytes], extra: Patterns) -> Table:
    """Return the wanted columns under the file's names, with any units that astropy stored."""
    file = parquet.ParquetFile(stream)
    names, metadata = file.schema_arrow.names, file.schema_arrow.metadata or {}
    described = _described_by_astropy(metadata.get(b"table_meta_yaml", b"").decode().splitlines())
    table = Table(meta={"all_columns": names})
    for name in (names[at] for at in sorted(set(choose_columns(names, extra).values()))):
        values = file.read([name]).column(name)
        if pa.types.is_floating(values.type) or (pa.types.is_integer(values.type) and not values.null_count):
            array = values.to_numpy()
        else:
            array = _as_bytes(values.cast(pa.large_string()).combine_chunks())
        entry = described.get(name, {})
        column = Column(array, name, unit=entry.get("unit"), description=entry.get("description"), copy=False)
        table.add_column(column, copy=False)
    return table


def read_text(stream: IO[bytes], head: bytes, extra: Patterns) -> Table | None:
    """Return the wanted columns under their keys, or None unless the text is as regular as a program's.

    `head` is the start of the file, in which the header is looked for as in any typed table.
    """
    lines = numbered_lines(head.decode("utf-8-sig", "replace"))[:-1]
    is_ecsv = head.startswith(b"# %ECSV")
    comments = next((index for index, (_, line) in enumerate(lines) if not line.startswith("#")), 0)
    skipped = comments if is_ecsv else max(comments - 100, 0)  # A header may be one of the last comments.
    if not (found := find_header(lines[skipped:], [RA, DEC])):
        return None
    index, delimiter, names = skipped + found[0], found[1], found[2]
    columns = choose_columns(names, extra)
    described, rows = describe_columns(lines[: index + 50], (index, delimiter, names), columns)
    units = {"RA": "hourangle"} if is_in_hours(names[columns["RA"]]) else {}
    if is_ecsv:
        entries = _described_by_astropy([line[2:] for _, line in lines[1:comments]])
        for entry in described.values():
            own = entries.get(entry["name"], {})
            entry.update(unit=own.get("unit", ""), remark=own.get("description", ""))
        units = {key: described[key]["unit"] for key in ("RA", "DEC")}
    if not rows:
        return None
    wanted = [str(at) for at in set(columns.values())]
    pieces: dict[str, list[np.ndarray]] = {key: [] for key in columns}
    sexagesimal = set()
    try:
        for batch in csv.open_csv(
            stream,
            csv.ReadOptions(
                skip_rows=rows[0][0] - 1,
                column_names=[str(at) for at in range(len(names))],
                block_size=BLOCK,
                use_threads=False,
            ),
            csv.ParseOptions(delimiter=delimiter or " ", invalid_row_handler=_skip_comment),
            csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.large_string()),
                null_values=["", "null"],
                strings_can_be_null=True,
            ),
        ):
            for key, at in columns.items():
                texts = batch.column(str(at))
                if at == 0 and compute.any(compute.starts_with(texts, "#")).as_py():
                    return None  # A row that was commented out.
                if key == "NAME":
                    pieces[key].append(_as_bytes(compute.ascii_trim_whitespace(texts)))
                elif key in ("RA", "DEC") and re.search(r"\d[ :]\d", str(texts[:100].to_pylist())):
                    sexagesimal.add(key)
                    pieces[key].append(_sexagesimal(texts) * (15 if key == "RA" else 1))
                else:
                    pieces[key].append(_as_numbers(texts))
    except pa.ArrowInvalid:
        return None
    units = {key: unit for key, unit in units.items() if unit and key not in sexagesimal}
    made = [
        Column(np.concatenate(pieces.pop(key)), key, unit=units.get(key), meta=described[key], copy=False)
        for key in columns
    ]
    return Table(made, copy=False)


def _skip_comment(row: Any) -> str:
    return "skip" if not row.text.strip() or row.text.startswith("#") else "error"


def _described_by_astropy(yaml: list[str]) -> dict[str, dict[str, str]]:
    from astropy.table import meta

    try:
        return {entry["name"]: entry for entry in meta.get_header_from_yaml(yaml)["datatype"]}
    except (meta.YamlParseError, KeyError, TypeError):
        return {}


def _as_numbers(texts: pa.Array) -> FloatArray:
    with suppress(pa.ArrowInvalid):  # Most columns have neither padding nor words for no value.
        return np.asarray(texts.cast(pa.float64()).fill_null(np.nan))
    texts = compute.ascii_trim_whitespace(texts)
    is_blank = compute.is_in(compute.ascii_lower(texts), pa.array(NO_VALUE, texts.type))
    return np.asarray(compute.if_else(is_blank, None, texts).cast(pa.float64()).fill_null(np.nan))


def _sexagesimal(texts: pa.Array) -> FloatArray:
    parts = compute.extract_regex(compute.ascii_trim_whitespace(texts), _SEXAGESIMAL)
    if parts.null_count:
        raise pa.ArrowInvalid("not all are plainly sexagesimal")
    whole, minutes, seconds = (_as_numbers(parts.field(name)) for name in ("whole", "minutes", "seconds"))
    sign = np.where(np.asarray(compute.equal(parts.field("sign"), "-")), -1, 1)
    return sign * (whole + minutes / 60 + seconds / 3600)


def _as_bytes(texts: pa.Array) -> np.ndarray:
    """Return strings as an array of UTF-8 bytes, without making a Python object of each."""
    texts = texts.fill_null("")
    width = max(compute.max(compute.binary_length(texts)).as_py() or 0, 1)
    padded = compute.ascii_rpad(texts, width, "\0")
    return np.frombuffer(padded.buffers()[2] or b"", f"S{width}", len(texts))
