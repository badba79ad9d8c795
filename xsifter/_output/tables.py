"""Write tables as FITS, ECSV, CSV or VOTable."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Column, Table

from xsifter._output.fits_tables import Keywords, as_bytes, cards, table_hdu, to_ascii
from xsifter._output.keywords import as_meta, class_keywords, wcs_keywords, with_meta
from xsifter._plumbing.disk import Inputs, check_file, writing_file
from xsifter._plumbing.errors import InputError

if TYPE_CHECKING:
    from xsifter._common.pointing import Pointing

# The VO's standard deprecates the erg, and astropy warns of it. These are the same units by other names.
VO_UNITS = {"erg / (s cm2)": "mW / m2", "erg / cm2": "mJ / m2"}
SUFFIXES = {"fits": ".fits", "csv": ".csv", "ecsv": ".ecsv", "votable": ".vot"}
FORMULA_STARTS = ("=", "+", "-", "@")


def write_fits(
    path: Path, tables: Mapping[str, Table], keywords: Keywords, pointing: Pointing | None = None
) -> None:
    """Write tables as the HDUs that their keys name. Each gets the first one's ``meta`` and `keywords`."""
    shared = with_meta(next(iter(tables.values())).meta, keywords)
    shared_cards, hdus = cards(shared), []
    for name, table in tables.items():
        own = with_meta(table.meta, class_keywords(name))
        own |= wcs_keywords(table.colnames, pointing) if pointing else {}
        own_cards = cards({key: entry for key, entry in own.items() if key not in shared})
        hdus.append(table_hdu(table, name, [*shared_cards, *own_cards]))
    path.write_bytes(as_bytes(shared_cards, *hdus))


def write_text(path: Path, table: Table, keywords: Keywords, *, format: str) -> None:
    """Write a table as ``csv``, ``ecsv`` or ``votable``. Only CSV has no place for the keywords."""
    meta = as_meta(with_meta(table.meta, keywords))
    # astropy cannot read a vector column without rows from ECSV.
    table = flattened(table) if format == "ecsv" and not len(table) else table.copy(copy_data=False)
    table.convert_bytestring_to_unicode()
    table.meta = meta
    if format == "votable":
        _write_votable(path, table)
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        (_for_spreadsheets(table) if format == "csv" else table).write(file, format=f"ascii.{format}")


def check_table_file(path: Path, *, overwrite: bool, inputs: Inputs = ()) -> str:
    """Return the format that a file's name asks for; raise `InputError` if it may not be written."""
    formats = {suffix: format for format, suffix in SUFFIXES.items()} | {".xml": "votable"}
    if path.suffix.lower() not in formats:
        raise InputError(f"{path}: not a table's name; give a file that ends in {', '.join(formats)}")
    check_file(path, overwrite=overwrite, inputs=inputs)
    return formats[path.suffix.lower()]


def write_table_file(
    path: Path, table: Table, keywords: Keywords, *, name: str, overwrite: bool, inputs: Inputs = ()
) -> None:
    """Write one table, whole or not at all, in the format that the file's name asks for."""
    format = check_table_file(path, overwrite=overwrite, inputs=inputs)
    with writing_file(path, overwrite=overwrite, inputs=inputs) as draft:
        if format == "fits":
            write_fits(draft, {name: table}, keywords)
        else:
            write_text(draft, table, keywords, format=format)


def flattened(table: Table) -> Table:
    """Return a table in which a vector column ``R`` has become ``R_1``, ``R_2`` and so on."""
    columns = []
    for column in table.itercols():
        if column.ndim == 1:
            columns.append(column)
            continue
        for index in np.ndindex(column.shape[1:]):
            element = column[(slice(None), *index)].copy()
            element.name = "_".join([column.name, *(str(i + 1) for i in index)])
            columns.append(element)
    return Table(columns, copy=False)


def _for_spreadsheets(table: Table) -> Table:
    table = flattened(table)
    for name in table.colnames:
        if table[name].dtype.kind == "U":
            # A spreadsheet would run such a cell as a formula, unless it starts with an apostrophe.
            cells = [cell or "" for cell in table[name].tolist()]
            quoted = [f"'{cell}" if cell.lstrip().startswith(FORMULA_STARTS) else cell for cell in cells]
            table[name] = Column(quoted, dtype=str)
    return table


def _write_votable(path: Path, table: Table) -> None:
    from astropy.io.votable import from_table
    from astropy.io.votable.tree import Info

    for column in table.itercols():
        column.unit = VO_UNITS.get(str(column.unit), column.unit)
    document = from_table(table)
    element = document.get_first_table()
    # These let TOPCAT and Aladin find the position without being told.
    contents = {"RA": "pos.eq.ra;meta.main", "DEC": "pos.eq.dec;meta.main"}
    for field in element.fields:
        field.ucd = contents.get(field.name)
    for number, (key, value) in enumerate(table.meta.items()):
        element.infos.append(Info(ID=f"keyword{number}", name=key, value=to_ascii(str(value))))
    with path.open("wb") as file:
        document.to_xml(file)
