"""A light curve as an OGIP rate file (OGIP/93-003), which stingray and XRONOS read."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xsifter._common.columns.declaring import ColumnInfo, build_table
from xsifter._output.fits_tables import as_bytes, cards, meta_keywords, table_hdu
from xsifter._plumbing import intervals
from xsifter._version import __version__

if TYPE_CHECKING:
    from xsifter._stages.s8_timing.variability.curves import Binned
    from xsifter._stages.s8_timing.variability.tracks import Visit

RATE_COLUMNS = {
    "TIME": ColumnInfo("s", "Middle of the bin"),
    "RATE": ColumnInfo("ct / s", "Net rate, corrected for exposure"),
    "ERROR": ColumnInfo("ct / s", "Standard error of RATE"),
    # Not FRACEXP, by which stingray would divide the rate once more.
    "EXPOSURE": ColumnInfo("s", "Live time at the source"),
    "BACKV": ColumnInfo("ct / s", "What was taken off RATE"),
}
GTI_COLUMNS = {"START": ColumnInfo("s", "Of a run of bins"), "STOP": ColumnInfo("s", "Its end")}


def rate_file(curve: Binned, visit: Visit, source: Any) -> bytes:
    """Return the FITS file of the light curve of a row of the source table."""
    good = intervals.union(np.column_stack([curve.start, curve.start + curve.size]), bridge=curve.size / 2)
    values = curve.start + curve.size / 2, curve.rate, curve.rate_err, curve.exposure
    rates = build_table(RATE_COLUMNS, dict(zip(RATE_COLUMNS, (*values, curve.background_rate), strict=True)))
    times = build_table(GTI_COLUMNS, {"START": good[:, 0], "STOP": good[:, 1]})
    shared = {key: value for key, value in visit.header.items() if value != ""}
    shared |= {
        "CREATOR": f"xsifter {__version__}",
        "TIMEUNIT": "s",
        "TSTART": good[0, 0],
        "TSTOP": good[-1, 1],
    }
    shared |= {"RA_OBJ": source["RA"], "DEC_OBJ": source["DEC"], "SRC_ID": int(source["COMPONENT"])}
    of_rates = {"HDUCLAS1": "LIGHTCURVE", "HDUCLAS2": "NET", "HDUCLAS3": "RATE", "TIMVERSN": "OGIP/93-003"}
    flags = {"BACKAPP": True, "DEADAPP": True, "VIGNAPP": False, "TIMEDEL": curve.size, "TIMEPIXR": 0.5}
    hdus = (
        ("RATE", rates, of_rates | flags | {"EXPOSURE": float(curve.exposure.sum())}),
        ("GTI", times, {"HDUCLAS1": "GTI", "HDUCLAS2": "STANDARD"}),
    )
    blocks = [
        table_hdu(table, name, cards(meta_keywords({"HDUCLASS": "OGIP"} | own | shared)))
        for name, table, own in hdus
    ]
    return as_bytes(cards(meta_keywords(shared)), *blocks)
