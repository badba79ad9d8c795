"""The names and units under which catalogues give positions, errors and proper motions."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_FRAME = r"(?:j2000|2000|icrs|fk5)?"
_NOTATION = r"(?:d|deg|degrees?|rad|radians?|hms|dms|hhmmss|ddmmss|h|hours?)?"
_SUFFIX = rf"{_FRAME}{_NOTATION}{_FRAME}"
_B1950 = rf"(?:b?1950|fk4){_NOTATION}"
_ERROR = r"(?:e|err|error|sig|sigma|unc)"
_ERROR_UNIT = r"(?:mas|arcsec)?"
_ERROR_SUFFIX = rf"(?:icrs|j2000|deg)?{_ERROR_UNIT}"

# For each quantity, patterns for the name of its column in lower case and without punctuation. An earlier
# pattern is preferred to a later one. docs/counterparts.md says which catalogue uses which names.
ALIASES = {
    "ra": [rf"(?:ra|rightascension|alpha){_SUFFIX}", "scra|ramean|alphawinj2000", "rastack", f"ra{_B1950}"],
    "dec": [
        rf"(?:dec?|decl|declination|delta){_SUFFIX}",
        "scdec|decmean|deltawinj2000",
        "decstack",
        f"dec?{_B1950}",
    ],
    "name": [
        r"(?:source|src|object|target|main)?(?:name|id)|source|object|target|label|designation",
        r"(?:e?dr\d|iau|csc|obj)name|gaia(?:e?dr\d)?(?:id)?|objid|\dcxo|\dxmm|2mass|allwise",
    ],
    "ra_error": [rf"(?:ra{_ERROR}|{_ERROR}ra){_ERROR_SUFFIX}", "rameanerr", "rastackerr"],
    "dec_error": [rf"(?:dec?{_ERROR}|{_ERROR}dec?){_ERROR_SUFFIX}", "decmeanerr", "decstackerr"],
    "major_95": ["errellipser0|r0"],
    "minor_95": ["errellipser1|r1"],
    "major": ["(?:coo)?err(?:or)?maj(?:or)?"],
    "minor": ["(?:coo)?err(?:or)?min(?:or)?"],
    "radial_error": ["poserrstat", "(?:sc)?poserr|radecerr|epos"],
    "axis_error": [rf"(?:pos(?:ition)?{_ERROR}|errpos|err|error){_ERROR_UNIT}"],
    "pm_ra": ["(?:pm|mu)(?:ra|alpha)(?:cosdec?|star)?(?:masyr)?"],
    "pm_dec": ["(?:pm|mu)(?:dec?|delta)(?:masyr)?"],
    "pm_error": [f"pmra{_ERROR}|{_ERROR}pmra"],
    "pm_dec_error": [f"pmdec?{_ERROR}|{_ERROR}pmdec?"],
    "epoch": ["(?:ref)?epoch", "epochmean"],
}
POSITION_KEYS = ("ra", "dec", "name")
# Every table of sources, transients or limits that X-Sifter writes has these. CSV has no other sign of it.
_OWN_COLUMNS = {"RA", "DEC", "SIGMA", "OFF_AXIS", "FLAGS"}

ARCSEC = {"deg": 3600.0, "arcsec": 1.0, "mas": 1e-3, "arcmin": 60.0, "uas": 1e-6}
ARCSEC |= {"rad": math.degrees(3600), "hourangle": 54_000.0}
_UNIT_SPELLINGS = {"degree": "deg", "°": "deg", "radian": "rad", "milliarcsec": "mas"}
_UNIT_SPELLINGS |= dict.fromkeys(("arcsecond", '"', "''", "″", "′′"), "arcsec")
_UNIT_SPELLINGS |= dict.fromkeys(("'", "′"), "arcmin") | dict.fromkeys(("h", "hr", "hour"), "hourangle")
_PUNCTUATION_AND_BRACKETS = r"\(.*?\)|\[.*?\]|[\W_]"
_TABLE_PREFIX = r"^\w+\."  # as in a query's m.ra


@dataclass(frozen=True)
class ListColumn:
    """A column of a user's list."""

    values: np.ndarray
    name: str
    """As the file spells it."""
    unit: str = ""
    """As the file spells it."""
    description: str = ""


@dataclass(frozen=True)
class ListTable:
    """One table of a file, before its values are converted."""

    columns: dict[str, ListColumn]
    """Those that were asked for and found, under the keys of `ALIASES`."""
    all_names: list[str]
    keywords: dict[str, Any] = field(default_factory=dict)
    """What the file says of the frame: ``RADESYS`` and ``EQUINOX``."""
    line_numbers: np.ndarray | None = None
    """Of each row, if the file is text."""


def choose_columns(names: Sequence[str], keys: Collection[str]) -> dict[str, int]:
    """Return the index of the column for each of these keys of `ALIASES` that the table has."""
    found = {key: find_column(names, ALIASES[key]) for key in keys}
    if is_own_table(names):  # There, OBJECT is the observation's target and SOURCE refers to another table.
        found["name"] = find_column(names, ["name"])
    return {key: index for key, index in found.items() if index is not None}


def find_column(names: Sequence[str], patterns: Sequence[str]) -> int | None:
    """Return the index of the first column so named, whatever its case, punctuation or unit in brackets."""
    lowered = [unicodedata.normalize("NFKC", name).lower() for name in names]
    order = sorted(range(len(names)), key=lambda index: "1950" in names[index])  # "RA (J2000)" is preferred.
    for pattern in patterns:
        for ignored in (_PUNCTUATION_AND_BRACKETS, f"{_TABLE_PREFIX}|{_PUNCTUATION_AND_BRACKETS}"):
            for index in order:
                if re.fullmatch(pattern, re.sub(ignored, "", lowered[index])):
                    return index
    return None


def is_own_table(names: Collection[str]) -> bool:
    """Return whether a table with these columns was written by X-Sifter."""
    return _OWN_COLUMNS.issubset(names)


def angle_unit(spelling: str) -> str | None:
    """Return the key of `ARCSEC` that a word in lower case stands for, if any."""
    units = (_UNIT_SPELLINGS.get(word, word) for word in (spelling, spelling.removesuffix("s")))
    return next((unit for unit in units if unit in ARCSEC), None)


def degrees_per_unit(column: ListColumn) -> float:
    """Return the degrees in one unit of a column of RA or Dec, going by its unit or else by its name."""
    words = re.findall(r"[a-z]+", f"{column.unit} {column.name}".lower())
    if "m" in words:  # A label such as "h:m:s" is often left on a column that was converted to degrees.
        return 1.0
    return ARCSEC[next(filter(None, map(angle_unit, words)), "deg")] / 3600
