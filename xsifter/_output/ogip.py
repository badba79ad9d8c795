"""Spectra (OGIP/92-007), effective areas and energy responses (CAL/GEN/92-002), for Sherpa and XSPEC.

The caller's `cards` say what a file is for: at least TELESCOP, INSTRUME and FILTER.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from astropy.io import fits

from xsifter._cameras.camera import Channels
from xsifter._plumbing.arrays import FloatArray

LEAST_PROBABILITY = 1e-6  # Smaller values at the ends of a row are left out of an RMF, as CIAO does.


def pha_file(
    counts: np.ndarray, channels: Channels, kind: str, backscal: float, cards: Iterable[fits.Card]
) -> fits.HDUList:
    """Return a spectrum of the `kind` TOTAL or BKG. The `cards` give its EXPOSURE, and name its files."""
    number = channels.first + np.arange(channels.number)
    columns = [fits.Column("CHANNEL", "J", array=number), fits.Column("COUNTS", "J", "count", array=counts)]
    table = _table("SPECTRUM", columns, kind, "1.2.1", {"HDUCLAS1": "SPECTRUM", "HDUCLAS3": "COUNT"})
    table.header.update(HDUCLAS4="TYPE:I", CHANTYPE="PI", DETCHANS=channels.number, LONGSTRN="OGIP 1.0")
    table.header.update(TLMIN1=number[0], TLMAX1=number[-1], POISSERR=True, SYS_ERR=0, QUALITY=0, GROUPING=0)
    table.header.update(AREASCAL=1.0, BACKSCAL=backscal, CORRSCAL=1.0)
    table.header.update(dict.fromkeys(("BACKFILE", "CORRFILE", "RESPFILE", "ANCRFILE"), "none"))
    table.header.extend(cards, update=True)
    return fits.HDUList([fits.PrimaryHDU(), table])


def arf_file(edges: FloatArray, area: FloatArray, cards: Mapping[str, Any]) -> fits.HDUList:
    """Return the ARF of an `area` in cm², in the bins between `edges` in keV."""
    columns = [*_energies(edges), fits.Column("SPECRESP", "E", "cm**2", array=area)]
    return fits.HDUList([fits.PrimaryHDU(), _table("SPECRESP", columns, "SPECRESP", "1.1.0", cards)])


def rmf_file(
    edges: FloatArray, matrix: FloatArray, channels: Channels, cards: Mapping[str, Any]
) -> fits.HDUList:
    """Return the RMF of a `matrix` of probabilities ``[true energy, channel]``, on its ARF's `edges`."""
    kept = matrix >= LEAST_PROBABILITY
    start, stop = kept.argmax(axis=1), channels.number - kept[:, ::-1].argmax(axis=1)
    stop[~kept.any(axis=1)] = 1  # An empty row keeps one value.
    rows = [row[first:last].astype(np.float32) for row, first, last in zip(matrix, start, stop, strict=True)]
    columns = [
        *_energies(edges),
        fits.Column("N_GRP", "I", array=np.ones(len(matrix))),
        fits.Column("F_CHAN", "J", array=channels.first + start),
        fits.Column("N_CHAN", "J", array=stop - start),
        fits.Column("MATRIX", "PE()", array=rows),
    ]
    bounds = [
        fits.Column("CHANNEL", "J", array=channels.first + np.arange(channels.number)),
        fits.Column("E_MIN", "E", "keV", array=channels.edges[:-1]),
        fits.Column("E_MAX", "E", "keV", array=channels.edges[1:]),
    ]
    cards = {**cards, "CHANTYPE": "PI", "DETCHANS": channels.number}
    last = channels.first + channels.number - 1
    table = _table("MATRIX", columns, "RSP_MATRIX", "1.3.0", cards)
    table.header.update(HDUCLAS3="REDIST", LO_THRES=LEAST_PROBABILITY, TLMIN4=channels.first, TLMAX4=last)
    ebounds = _table(
        "EBOUNDS", bounds, "EBOUNDS", "1.2.0", cards | {"TLMIN1": channels.first, "TLMAX1": last}
    )
    return fits.HDUList([fits.PrimaryHDU(), table, ebounds])


def _energies(edges: FloatArray) -> list[fits.Column]:
    return [
        fits.Column("ENERG_LO", "E", "keV", array=edges[:-1]),
        fits.Column("ENERG_HI", "E", "keV", array=edges[1:]),
    ]


def _table(
    name: str, columns: list[fits.Column], kind: str, version: str, cards: Mapping[str, Any]
) -> fits.BinTableHDU:
    table = fits.BinTableHDU.from_columns(columns, name=name)
    table.header.update(HDUCLASS="OGIP", HDUCLAS1="RESPONSE", HDUCLAS2=kind, HDUVERS=version)
    table.header.update(cards)
    return table
