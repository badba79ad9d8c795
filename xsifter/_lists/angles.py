"""Sky positions as people type them, and the frames that lists state."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError

_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "′": "'", "’": "'", "”": '"', "″": '"', "º": "°", ",": "."})
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_SEXAGESIMAL = re.compile(r"""([-+]?)(\d+)[ :hd°] ?([0-5]?\d)[ :m'] ?([0-5]?\d(?:\.\d*)?|60(?:\.0*)?)[s"]?""")
_STARTS_LIKE_ANGLE = re.compile(r"[-+]?[\d.]+ ?(h|d|°|rad|[: ] ?\d)")


def parse_position(ra: str, dec: str) -> tuple[float, float]:
    """Return RA and Dec in degrees. A plain number is in degrees; a sexagesimal RA is in hours.

    Examples
    --------
    >>> parse_position("05:30:00", "-00 30 00")
    (82.5, -0.5)
    >>> parse_position("82.5", "-0d30m")
    (82.5, -0.5)
    """
    alpha, delta = parse_angle(ra, is_ra=True), parse_angle(dec, is_ra=False)
    if not is_on_sky(alpha, delta):
        raise InputError(position_fault(ra, dec, ra_is_valid=is_on_sky(alpha, 0.0)))
    return alpha % 360, delta


def is_on_sky(ra: Any, dec: Any) -> Any:
    """Return whether degrees, or arrays of them, are in range. RA may run from -180 or from 0."""
    return (ra >= -180) & (ra <= 360) & (abs(dec) <= 90)


def position_fault(ra: str, dec: str, *, ra_is_valid: bool) -> str:
    """Return the message for a position that cannot be used."""
    if ra_is_valid:
        return f"{dec!r} is not a declination; give degrees, as in -5.39 or -05:23:28"
    return f"{ra!r} is not a right ascension; give degrees, as in 83.82, or hours, as in 05:35:17"


def parse_angle(text: str, *, is_ra: bool, unit: float = 1.0) -> float:
    """Return one coordinate in degrees, or NaN if the text is none. A plain number counts `unit` degrees."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY))
    text = " ".join(text.lower().replace(",", ".").replace("''", '"').split())
    text = text.replace("- ", "-").replace("+ ", "+")
    if _DECIMAL.fullmatch(text):
        return float(text) * unit
    if not _STARTS_LIKE_ANGLE.match(text) or ("h" in text and not is_ra):
        return math.nan
    in_hours = is_ra and "d" not in text and "°" not in text
    if in_hours and text.startswith("-"):
        return math.nan  # Hours are never negative: this is a declination in the wrong place.
    if match := _SEXAGESIMAL.fullmatch(text):
        # Whole catalogues come in this form, and astropy's Angle takes most of a minute for a million rows.
        value = float(match[2]) + float(match[3]) / 60 + float(match[4]) / 3600
        return (-value if match[1] == "-" else value) * (15 if in_hours else 1)
    from astropy.coordinates import Angle

    try:
        return 15 * float(Angle(text, "hourangle").value) if in_hours else float(Angle(text, "deg").value)
    except ValueError:
        return math.nan


def stated_frame(label: str, keywords: Mapping[str, Any]) -> tuple[str, float] | None:
    """Return ``fk4`` or ``fk5`` and the equinox; or None for ICRS and J2000, which agree to 0.03″.

    Parameters
    ----------
    label
        The RA column's name and unit. A frame that it names overrules the keywords.
    keywords
        ``RADESYS`` and ``EQUINOX``, if the table states them. A missing one is as in the FITS standard.
    """
    if re.search("(?i)2000|icrs", label):
        return None
    if named := re.search(r"(?i)(J)?(1[89][0-8]\d)|fk4", label):  # A later year is an epoch, as in J2016.
        return "fk5" if named[1] else "fk4", float(named[2] or 1950)
    system = str(keywords.get("RADESYS") or keywords.get("RADECSYS") or "").strip().lower()
    year = re.search(r"\d{4}(\.\d+)?", str(keywords.get("EQUINOX")))
    if match := re.search("fk[45]", system):
        system = match[0]
    elif not system and year:
        system = "fk4" if float(year[0]) < 1984 else "fk5"
    elif system in ("", "icrs", "j2000"):
        return None
    else:
        raise InputError(f"its positions are in the frame {system.upper()}; give them in ICRS, FK5 or FK4")
    frame = system, float(year[0]) if year else 1950.0 if system == "fk4" else 2000.0
    return None if frame == ("fk5", 2000) else frame


def to_icrs(ra: FloatArray, dec: FloatArray, system: str, equinox: float) -> tuple[FloatArray, FloatArray]:
    """Return degrees in the frame that `stated_frame` names as degrees in ICRS."""
    from astropy.coordinates import SkyCoord

    year = f"{'B' if system == 'fk4' else 'J'}{equinox}"
    places = SkyCoord(ra, dec, unit="deg", frame=system, equinox=year).icrs
    return places.ra.degree, places.dec.degree
