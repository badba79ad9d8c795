"""Mission time as UTC."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from erfa import ufunc as erfa

from xsifter._types import FloatArray

__all__ = ["utc_strings"]

USUAL_EPOCH = 50814.0  # MJD of 1998.0, from which Chandra and XMM-Newton count


def utc_strings(time: FloatArray, header: Mapping[str, str | float | int]) -> np.ndarray:
    """Return ISO 8601 dates, to the millisecond, of seconds on an event file's clock.

    ERFA's own leap seconds are used: `astropy.time` would look for newer ones on the network. A
    barycentred time stays the time at the barycentre.

    Examples
    --------
    >>> str(utc_strings(np.array([0.0]), {"MJDREF": 50814.0, "TIMESYS": "TT"})[0])
    '1997-12-31T23:58:56.816'
    """
    whole = float(header.get("MJDREFI", header.get("MJDREF", USUAL_EPOCH)))
    part = float(header.get("MJDREFF", 0.0)) if "MJDREFI" in header else 0.0
    day, fraction = (
        np.full(len(time), 2400000.5 + whole),
        part + (time + float(header.get("TIMEZERO", 0.0))) / 86400,
    )
    scale = str(header.get("TIMESYS", "TT")).upper()
    if scale not in ("UTC", "TAI"):  # TDB is within 2 ms of TT
        day, fraction, _ = erfa.tttai(day, fraction)
    if scale != "UTC":
        day, fraction, _ = erfa.taiutc(day, fraction)
    dates = zip(*erfa.d2dtf("UTC", 3, day, fraction), strict=True)
    return np.array(
        [
            f"{year:04}-{month:02}-{date:02}T{clock['h']:02}:{clock['m']:02}:{clock['s']:02}.{clock['f']:03}"
            if status >= 0
            else ""
            for year, month, date, clock, status in dates
        ],
        "U23",
    )
