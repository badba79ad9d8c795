"""Converting an event file's times to calendar dates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np
from erfa import ufunc as erfa

from xsifter._plumbing.arrays import FloatArray

USUAL_EPOCH = 50814.0  # MJD of 1998.0, from which Chandra and XMM-Newton count
_MJD_ZERO = datetime(1858, 11, 17)
_J2000 = 51544.5  # MJD
# A date outside these years is not believed: the times may count from the first event.
_YEARS = (1999.5, 2100.0)

Header = Mapping[str, str | float | int]


def epoch_of(header: Header, default: float = USUAL_EPOCH) -> tuple[float, float]:
    """Return the MJD at which the file's clock reads 0, as whole days and a fraction."""
    if "MJDREFI" in header:
        return _number(header, "MJDREFI", default), _number(header, "MJDREFF", 0)
    return divmod(_number(header, "MJDREF", default), 1)


def clock_of(header: Header) -> dict[str, str | float]:
    """Return the keywords that name a file's clock, with the usual value for any that it lacks."""
    return {
        "TIMESYS": str(header.get("TIMESYS", "TT")).upper(),
        "TIMEREF": str(header.get("TIMEREF", "LOCAL")).upper(),
        "MJDREF": sum(epoch_of(header)),
        "TIMEZERO": _number(header, "TIMEZERO", 0),
    }


def calendar_date(header: Header, time: float) -> datetime | None:
    """Return the date of a time on the file's clock, or None if the header gives no plausible date."""
    mjd = sum(epoch_of(header, math.nan)) + (time + _number(header, "TIMEZERO", 0)) / 86400
    return _MJD_ZERO + timedelta(mjd) if _YEARS[0] < _year(mjd) < _YEARS[1] else None


def mid_exposure_year(header: Header, good_times: Sequence[FloatArray]) -> float:
    """Return the decimal year at the mean of the good times, or else of DATE-OBS; or NaN."""
    rows = np.concatenate([np.empty((0, 2)), *good_times])
    lengths = rows[:, 1] - rows[:, 0]
    middle = float(rows.mean(axis=1) @ lengths / lengths.sum()) if lengths.any() else math.nan
    try:
        date = calendar_date(header, middle) or datetime.fromisoformat(str(header.get("DATE-OBS"))[:19])
    except ValueError:
        return math.nan
    return _year((date.replace(tzinfo=None) - _MJD_ZERO) / timedelta(1))


def utc_strings(time: FloatArray, header: Header) -> np.ndarray:
    """Return ISO 8601 dates, to the millisecond, of seconds on an event file's clock.

    ERFA's own leap seconds are used: `astropy.time` would look for newer ones on the network. A
    barycentred time stays the time at the barycentre.

    Examples
    --------
    >>> str(utc_strings(np.array([0.0]), {"MJDREF": 50814.0, "TIMESYS": "TT"})[0])
    '1997-12-31T23:58:56.816'
    """
    whole, part = epoch_of(header)
    day = np.full(len(time), 2400000.5 + whole)
    fraction = part + (time + _number(header, "TIMEZERO", 0)) / 86400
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


def _year(mjd: float) -> float:
    return 2000 + (mjd - _J2000) / 365.25


def _number(header: Header, key: str, default: float) -> float:
    """Return a header card as a number, or `default` if it is missing or is not one."""
    try:
        return float(header.get(key, default))
    except ValueError:
        return default
