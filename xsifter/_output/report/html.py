"""Templates, and the tables, numbers and packed arrays that the pages share. The templates escape all text.

``unpack`` in ``sky.js`` reads the packed arrays back.
"""

from __future__ import annotations

import base64
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from numpy.typing import ArrayLike

from xsifter._common.flags import MEANINGS, NOT_CLEAN, Flag
from xsifter._output import summary
from xsifter._version import __version__

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._common.settings import Settings


def pack(values: ArrayLike, kind: str, *, bits: int | None = None) -> dict[str, str]:
    """Return numbers as ``u4``, ``f4`` or ``f8``, flattened. Floats can be rounded to `bits` of mantissa."""
    array = np.array(values, f"<{kind}").ravel()
    if bits is not None:
        mantissa, exponent = np.frexp(array)
        array = np.ldexp(np.round(mantissa * 2**bits), exponent - bits).astype(array.dtype)
    # All first bytes, then all second bytes and so on: similar bytes compress better together.
    shuffled = array.view("u1").reshape(-1, array.itemsize).T.tobytes()
    return {"kind": kind, "packed": base64.b64encode(zlib.compress(shuffled, 4)).decode()}


UNIT_SIGNS = {"ct": "", "ct / s": "s⁻¹", "deg": "°", "arcsec": "″", "arcmin": "′", "pix": "px"}
UNIT_SIGNS |= {"erg / (s cm2)": "erg/s/cm²", "erg / cm2": "erg/cm²"}
MATCH = {"MATCH_NAME": "", "MATCH_SEP": ".2f", "MATCH_PROB": ".2f"}
LIKELY_MATCH = 0.5  # MATCH_PROB from which a row counts as matched
TOO_LOW = Flag.PILED_UP  # the flag of rows whose fluxes are too low, unless they have a PILE_UP
FLUX_MEASURES = ("FLUX", "PEAK_FLUX", "FLUENCE")  # the columns that those flags make too low
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Listing:
    """Some columns of a table, ready to show."""

    headings: list[tuple[str, str, str, bool]]
    """For each column, its name, unit and description, and whether it holds text."""
    rows: list[list[tuple[str, Any]]]
    """For each cell, what is shown and what it is sorted by."""
    clean: list[bool]
    matched: list[bool]


def listing(table: Table, formats: Mapping[str, str]) -> Listing:
    """Format those columns named in `formats` that the table has.

    The format ``""`` marks text. The format ``measure`` marks a number with errors; such a column is left out
    if no row has a value.
    """
    names = [name for name in formats if name in table.colnames]
    names = [name for name in names if formats[name] != "measure" or np.isfinite(table[name]).any()]
    headings, columns = [], []
    for name in names:
        column, unit = table[name], str(table[name].unit or "")
        headings.append((name, UNIT_SIGNS.get(unit, unit), column.description or "", not formats[name]))
        if formats[name] == "measure":
            texts = zip(measures(table, name), column.tolist(), strict=True)
            columns.append([(text, f"{value:.4g}") if text else ("–", "") for text, value in texts])
        else:
            columns.append([_cell(name, value, formats[name]) for value in column.tolist()])
    clean = table["CLEAN"].tolist() if "CLEAN" in table.colnames else [True] * len(table)
    return Listing(headings, [list(row) for row in zip(*columns, strict=True)], clean, matched(table))


def matched(table: Table) -> list[bool]:
    """Return whether each row probably has a counterpart in the user's list."""
    if "MATCH_PROB" not in table.colnames:
        return [False] * len(table)
    return [(probability or 0) >= LIKELY_MATCH for probability in table["MATCH_PROB"].tolist()]


def number(value: float | None, spec: str) -> str:
    """Return a number as text. The format ``odds`` suits one that may be astronomically small."""
    if value is None or math.isnan(value):
        return "–"
    if spec == "odds":
        return "<1e-30" if value < 1e-30 else f"{value:.0f}" if value >= 10 else f"{value:.2g}"
    return format(value, spec)


def row_at(table: Any, index: Any) -> dict[str, Any]:
    """Return a row as plain values."""
    return {name: np.asarray(column)[index].tolist() for name, column in table.columns.items()}


def with_errors(value: float, below: float, above: float) -> str:
    """Return ``1.23 ± 0.21 ×10⁻¹⁴`` or ``1.2 +0.6 −0.4 ×10⁻¹⁴``, to the digits that the errors warrant."""
    if not (0 <= below < math.inf and 0 < above < math.inf):
        return f"{value:.3g}"
    power = math.floor(math.log10(max(abs(value), above)))
    power = 0 if -2 <= power <= 5 else power
    value, below, above = (part / 10.0**power for part in (value, below, above))
    spec = f",.{max(-math.floor(math.log10(max(below, above) / 2.5)), 0)}f"
    if abs(above - below) <= 0.25 * above:
        errors = f"± {(above + below) / 2:{spec}}"
    else:
        errors = f"+{above:{spec}} −{below:{spec}}"
    return f"{value:{spec}} {errors}" + (f" ×10{str(power).translate(SUPERSCRIPTS)}" if power else "")


def measure(row: Mapping[str, Any], name: str) -> str:
    """Return a value with its errors, after ``≳`` if it is known to be too low; nothing if there is none."""
    value = row.get(name, math.nan)
    if not math.isfinite(value):
        return ""
    if f"{name}_LO" in row:
        below, above = max(value - row[f"{name}_LO"], 0), row[f"{name}_HI"] - value
    else:
        below = above = row.get(f"{name}_ERR", math.nan)
    is_low = name in FLUX_MEASURES and row.get("FLAGS", 0) & TOO_LOW and not row.get("PILE_UP", math.nan) >= 0
    return ("≳ " if is_low else "") + with_errors(value, below, above)


def measures(table: Table, name: str) -> list[str]:
    """Return `measure` of each row."""
    names = [
        one
        for one in (name, f"{name}_LO", f"{name}_HI", f"{name}_ERR", "FLAGS", "PILE_UP")
        if one in table.colnames
    ]
    rows = zip(*(table[one].tolist() for one in names), strict=True)
    return [measure(dict(zip(names, row, strict=True)), name) for row in rows]


def sexagesimal(ra: float, dec: float) -> str:
    """Return a position as ``05:35:16.46 -05:23:22.9``."""
    seconds, arcseconds = round(ra * 24_000) % 8_640_000, round(abs(dec) * 36_000)
    hours = f"{seconds // 360_000:02d}:{seconds // 6000 % 60:02d}:{seconds % 6000 / 100:05.2f}"
    degrees = f"{arcseconds // 36_000:02d}:{arcseconds // 600 % 60:02d}:{arcseconds % 600 / 10:04.1f}"
    return f"{hours} {'-' if dec < 0 else '+'}{degrees}"


def render(template: str, settings: Settings, **values: Any) -> str:
    """Fill a template. It also gets the settings as text, without folders or passwords."""
    options = {name: _setting(value) for name, value in settings.public().items()}
    return _environment().get_template(template).render(settings=options, **values)


def _cell(name: str, value: Any, spec: str) -> tuple[str, Any]:
    """Return a cell's text, and the number that it is sorted by; None for a column of text."""
    if name == "FLAGS":
        return " ".join(summary.flag_names(value)), None
    if not spec:
        return value.decode() if isinstance(value, bytes) else str(value), None
    return number(value, spec), "" if value is None or math.isnan(value) else f"{value:.12g}"


def _setting(value: Any) -> str:
    """Return the value of a setting as text."""
    if isinstance(value, tuple):
        return ", ".join(map(_setting, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "not set" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "duration": summary.duration, "plural": summary.plural}
    flags = {flag.name: (MEANINGS[flag], bool(flag & NOT_CLEAN)) for flag in Flag}
    bits = [(int(flag), flag.name, *flags[flag.name]) for flag in Flag]
    environment.globals |= {"flags": flags, "flag_bits": bits}
    environment.globals |= {"version": __version__, "sexagesimal": sexagesimal, "measure": measure}
    return environment
