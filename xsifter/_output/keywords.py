"""The header keywords that say how a file was made."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from xsifter._common.flags import MEANINGS, NOT_CLEAN, Flag
from xsifter._migrations import FORMAT_VERSION
from xsifter._output.fits_tables import Keywords, meta_keywords
from xsifter._version import __version__

if TYPE_CHECKING:
    from xsifter._common.pointing import Pointing
    from xsifter._common.settings import Settings


def run_keywords(
    settings: Settings, warnings: Sequence[str] = (), release: str = __version__, format: int = FORMAT_VERSION
) -> Keywords:
    """Return the version, every setting, the flag bits and the warnings."""
    keywords: Keywords = {
        "LONGSTRN": ("OGIP 1.0", "Long strings go on in CONTINUE cards"),
        "CREATOR": (f"xsifter {release}", "Program that made this result"),
        "XSFORMAT": (format, "Version of X-Sifter's result format"),
        "DATE": (datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "When it was written (UTC)"),
    }
    for number, (name, value) in enumerate(settings.public().items(), 1):
        keywords[f"OPT{number}"] = (f"{name}={json.dumps(value, default=str)}", "Setting")
    for flag in Flag:
        bit = flag.bit_length() - 1
        keywords[f"FLAG{bit}"] = (flag.name, MEANINGS[flag])
    keywords["NOTCLEAN"] = (int(NOT_CLEAN), "Bits (FLAGn is 2**n) that make CLEAN false")
    for number, warning in enumerate(warnings, 1):
        keywords[f"WARN{number}"] = (warning, "Warning")
    return keywords


def with_meta(meta: Mapping[str, Any], keywords: Keywords) -> Keywords:
    """Return a table's ``meta`` and the run's keywords, which replace those that a stored table brought."""
    return {k: v for k, v in meta_keywords(meta).items() if not re.fullmatch(r"(OPT|WARN)\d+", k)} | keywords


def class_keywords(hdu: str) -> Keywords:
    """Return the cards by which CIAO knows a list of sources, for the HDUs that are one."""
    if hdu not in ("SRCLIST", "TRANSIENTS"):
        return {}
    return {
        "CONTENT": ("SRCLIST", "Kind of data product"),
        "HDUCLASS": ("ASC", "Follows the Chandra X-ray Center's conventions"),
        "HDUCLAS1": ("SRCLIST", "A list of sources"),
        "HDUCLAS2": ("CANDIDATES", "As they were detected"),
        "HDUCLAS3": ("MATCHED", "By a matched filter"),
    }


def wcs_keywords(names: Sequence[str], pointing: Pointing) -> Keywords:
    """Return the pixel-list WCS of a table's ``X`` and ``Y``, if it has them.

    CIAO makes virtual columns of a WCS. In a table with ``RA`` and ``DEC`` of its own they need other
    names, so they get the names and types that they have in wavdetect's lists.
    """
    if not {"X", "Y"} <= set(names):
        return {}
    x, y = names.index("X") + 1, names.index("Y") + 1
    cards = pointing.column_cards(x, y) | {"RADESYS": "ICRS"}
    cards |= {"MTYPE1": "sky", "MFORM1": "X,Y", "MTYPE2": "EQPOS", "MFORM2": "RA,DEC"}
    if "RA" in names:
        cards |= {"MTYPE1": "POS", "MFORM2": "RA_SRC,DEC_SRC", f"TCNA{x}": "RA_SRC", f"TCNA{y}": "DEC_SRC"}
        cards |= {f"TCTYP{x}": "XLON-TAN", f"TCTYP{y}": "XLAT-TAN"}
    return {key: (value, "") for key, value in cards.items()}


def as_meta(keywords: Keywords) -> dict[str, Any]:
    """Return keywords as a table's ``meta``, in plain Python types."""
    return {key: value.item() if hasattr(value, "item") else value for key, (value, _) in keywords.items()}
