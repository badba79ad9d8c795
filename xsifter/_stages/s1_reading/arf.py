"""A user's own effective area, from an OGIP ancillary response file."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from xsifter._cameras.eventfile import Block
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError
from xsifter._stages.s1_reading.fitsfile import Member

_UNITS = {"energ_lo": "keV", "energ_hi": "keV", "specresp": "cm2"}


def read_arf(path: str, camera: str = "") -> tuple[FloatArray, FloatArray]:
    """Return the bins' edges in keV, and in each the cm² for all of the PSF on live pixels.

    CIAO folds in the time spent off live pixels (``FRACEXPO``) and, on request, the share of the PSF in
    an aperture (``PSF_FRAC``). Both are taken out again, since X-Sifter applies its own.
    """
    member = Member.on_disk(Path(path).expanduser())
    try:
        blocks = member.read({*_UNITS, "psf_frac"})
    except InputError as error:
        raise InputError(
            f"{path}: {member.cause(error)}; --arf takes an ARF, as mkarf or arfgen writes"
        ) from None
    table = next((block for block in blocks if _UNITS.keys() <= block.columns.keys()), None)
    if table is None:
        raise InputError(
            f"{path}: has no table of ENERG_LO, ENERG_HI, SPECRESP; --arf takes an ARF, not an RMF"
        )
    if any(column.ndim != 1 for column in table.columns.values()):
        raise InputError(f"{path}: holds several areas in each row; give the ARF of one source")
    low, high, area = (_in_usual_unit(table, name) for name in _UNITS)
    if (fraction := table.columns.get("psf_frac")) is not None:
        area /= np.where(fraction > 0, fraction, 1)
    area /= table.number("FRACEXPO", 1) or 1
    made_for = table.word("INSTRUME")
    if camera and made_for not in ("", "NONE", "UNKNOWN") and camera not in made_for:
        raise InputError(f"{path}: is the area of {made_for}, but the events are from {camera}")
    if not (len(low) > 1 and np.isfinite([low, high, area]).all() and area.max() > 0):
        raise InputError(f"{path}: SPECRESP must hold one finite area for each energy, and not only zeros")
    order = np.argsort(low)
    edges = np.r_[low[order], high.max()]
    if (np.diff(edges) <= 0).any() or (area < 0).any():
        raise InputError(f"{path}: has repeated energies or negative areas")
    return edges, area[order]


def _in_usual_unit(table: Block, name: str) -> FloatArray:
    """Return a column in keV or cm². A unit that is absent or not understood is taken to be that."""
    from astropy import units

    stated = units.Unit(str(table.value(table.column_key("TUNIT", name)) or ""), parse_strict="silent")
    scale = stated.to(_UNITS[name]) if stated.is_equivalent(_UNITS[name]) else 1
    return table.columns[name].astype(float) * scale
