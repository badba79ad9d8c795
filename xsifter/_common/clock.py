"""The clock that a header names: its calendar dates, and the light's travel time to the barycentre.

Reading puts every file's times on one clock (``_stages/reading/times.py``). The headers here are those of
observations that were read, or of results.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np
from erfa import AULT
from erfa import ufunc as erfa

from xsifter._plumbing.arrays import FloatArray

USUAL_EPOCH = 50814.0  # MJD of 1998.0, from which Chandra and XMM-Newton count
DAY = 86400.0  # s
JD_OF_MJD_ZERO = 2400000.5
_MJD_ZERO = datetime(1858, 11, 17)
_J2000 = 51544.5  # MJD
# A date outside these years is not believed: the times may count from the first event.
_YEARS = (1999.5, 2100.0)

Header = Mapping[str, str | float | int]


def epoch_of(header: Header) -> tuple[float, float]:
    """Return the MJD at which the clock reads 0, as whole days and a fraction."""
    if "MJDREFI" in header:
        return _number(header, "MJDREFI", USUAL_EPOCH), _number(header, "MJDREFF", 0)
    return divmod(_number(header, "MJDREF", USUAL_EPOCH), 1)


def clock_of(header: Header) -> dict[str, str | float]:
    """Return the keywords that name a clock, with the usual value for any that the header lacks."""
    return {
        "TIMESYS": str(header.get("TIMESYS", "TT")).upper(),
        "TIMEREF": str(header.get("TIMEREF", "LOCAL")).upper(),
        "MJDREF": sum(epoch_of(header)),
        "TIMEZERO": _number(header, "TIMEZERO", 0),
    }


def is_plausible(mjd: float) -> bool:
    """Return whether an observation can have this date."""
    return _YEARS[0] < decimal_year(mjd) < _YEARS[1]


def mjd_of_text(text: str) -> float:
    """Return the MJD of an ISO 8601 date, or NaN if the text is none."""
    try:
        return (datetime.fromisoformat(text[:19]).replace(tzinfo=None) - _MJD_ZERO) / timedelta(1)
    except ValueError:
        return math.nan


def calendar_date(header: Header, time: float) -> datetime | None:
    """Return the date of a time, or None if the clock gives no plausible date."""
    return None if math.isnan(mjd := _mjd(header, time)) else _MJD_ZERO + timedelta(mjd)


def mid_exposure_year(header: Header, good_times: Sequence[FloatArray]) -> float:
    """Return the decimal year at the mean of the good times, or NaN."""
    rows = np.concatenate([np.empty((0, 2)), *good_times])
    lengths = rows[:, 1] - rows[:, 0]
    return decimal_year(
        _mjd(header, float(rows.mean(axis=1) @ lengths / lengths.sum()) if lengths.any() else 0)
    )


def utc_strings(time: FloatArray, header: Header) -> np.ndarray:
    """Return ISO 8601 dates, to the millisecond; empty ones if the clock gives no plausible date.

    ERFA's own leap seconds are used: `astropy.time` would look for newer ones on the network. A
    barycentred time stays the time at the barycentre, and its TDB is within 2 ms of TT.

    Examples
    --------
    >>> str(utc_strings(np.array([1e8]), {"MJDREF": 50814.0})[0])
    '2001-03-03T09:45:35.816'
    """
    whole, part = epoch_of(header)
    day, fraction, _ = erfa.tttai(JD_OF_MJD_ZERO + whole, part + time / DAY)
    day, fraction, _ = erfa.taiutc(day, fraction)
    dates = zip(time, *erfa.d2dtf("UTC", 3, day, fraction)[:4], strict=True)
    return np.array(
        [
            f"{year:04}-{month:02}-{date:02}T{clock['h']:02}:{clock['m']:02}:{clock['s']:02}.{clock['f']:03}"
            if math.isfinite(_mjd(header, seconds))
            else ""
            for seconds, year, month, date, clock in dates
        ],
        "U23",
    )


def time_of_utc(date: str, header: Header) -> float:
    """Return the time of an ISO 8601 date, as `utc_strings` gives it. A wrong one raises ValueError."""
    at, (whole, part) = datetime.fromisoformat(date), epoch_of(header)
    seconds = at.second + at.microsecond / 1e6
    day, fraction, _ = erfa.dtf2d("UTC", at.year, at.month, at.day, at.hour, at.minute, seconds)
    day, fraction, _ = erfa.taitt(*erfa.utctai(day, fraction)[:2])
    return float((day - JD_OF_MJD_ZERO - whole + (fraction - part)) * DAY)


def is_barycentred(header: Header) -> bool:
    """Return whether the times are those at the barycentre, or at the Sun, which moves only 13 m/s."""
    return clock_of(header)["TIMEREF"] in ("SOLARSYSTEM", "HELIOCENTRIC")


def earth_positions(header: Header, time: FloatArray) -> FloatArray:
    """Return rows of the Earth's position from the barycentre, in light seconds along the ICRS axes.

    A row's product with a source's direction is the time from a photon's arrival at the Earth to that at the
    barycentre. The rows are 0 where nothing is to be added, or can be: if the times are barycentred already,
    or have no date.
    """
    if is_barycentred(header) or calendar_date(header, time[0]) is None:
        return np.zeros((len(time), 3))
    whole, part = epoch_of(header)
    return np.asarray(erfa.epv00(JD_OF_MJD_ZERO + whole, part + time / DAY)[1]["p"] * AULT)


def _mjd(header: Header, time: float) -> float:
    mjd = sum(epoch_of(header)) + time / DAY
    return mjd if is_plausible(mjd) else math.nan


def decimal_year(mjd: float) -> float:
    """Return an MJD in Julian years, such as 2018.3."""
    return 2000 + (mjd - _J2000) / 365.25


def year_of_text(text: str) -> float:
    """Return a decimal year or an ISO 8601 date as a decimal year, or NaN if the text is neither."""
    try:
        return float(text)
    except ValueError:
        return decimal_year(mjd_of_text(text))


def _number(header: Header, key: str, default: float) -> float:
    """Return a header card as a number, or `default` if it is missing or is not one."""
    try:
        return float(header.get(key, default))
    except ValueError:
        return default
