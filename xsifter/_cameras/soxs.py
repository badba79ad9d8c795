"""Reading ACIS events from the simulator SOXS, whose conventions differ from Chandra's."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from xsifter._common.pointing import rotate

if TYPE_CHECKING:
    from xsifter._cameras.eventfile import Block, EventFile


INSTRUMENT = re.compile(r"CHANDRA_ACIS([IS])_CY(\d+).*")
_FIRST_S_CCD = 4  # SOXS counts the chips of either array from 0.
_CYCLE_ZERO = 1999  # Observing cycle n is roughly the year 1999 + n.


def is_soxs(events: Block) -> bool:
    """Return whether SOXS wrote the file: by its header, or by having DETX and DETY centred on zero."""
    if INSTRUMENT.fullmatch(events.word("INSTRUME")) or events.word("AIMPT_X"):
        return True
    columns = events.columns  # The CCDs never reach a negative DETX or DETY in Chandra's own files.
    return "chipx" not in columns and any(
        np.count_nonzero(columns[name] < 0) > 0.01 * len(columns[name])
        for name in columns.keys() & {"detx", "dety"}
    )


def translate(file: EventFile, centre: float, sims: Mapping[str, Sequence[float]]) -> None:
    """Give the events Chandra's CCD numbers and detector origin, and the cards that they lack.

    `centre` is Chandra's DETX and DETY of the optical axis, and `sims` each aimpoint's SIM position.
    """
    events, columns = file.events, file.events.columns
    named = INSTRUMENT.fullmatch(events.word("INSTRUME"))
    past_array_i = "ccd_id" in columns and np.any(columns["ccd_id"] >= _FIRST_S_CCD)
    array = named[1] if named else "S" if past_array_i or "ACISS" in events.word("RESPFILE") else "I"
    if array == "S" and "ccd_id" in columns:
        columns["ccd_id"] = columns["ccd_id"] + _FIRST_S_CCD
    if {"detx", "dety", "x", "y"} <= columns.keys() and len(columns["x"]):
        x, y = (columns[name] - events.number(events.column_key("TCRPX", name), centre) for name in "xy")
        # The tangent point is on the axis, and the dither averages out.
        for name, focal in zip(("detx", "dety"), rotate(x, y, events.number("ROLL_PNT", 0)), strict=True):
            offset = (columns[name] - focal)[np.isfinite(columns[name] - focal)]
            columns[name] = columns[name] + (centre - offset.sum() / max(len(offset), 1))
    cards: dict[str, str | float] = {"INSTRUME": "ACIS", "DTCOR": 1.0}
    cards["DETNAM"] = "ACIS-0123" if array == "I" else "ACIS-456789"
    cards |= dict(zip(("SIM_X", "SIM_Y", "SIM_Z"), sims[array], strict=True))
    if named:  # Its own date is that of the simulation, which says nothing of the effective area.
        cards |= {"DATE-OBS": f"{_CYCLE_ZERO + int(named[2])}-09-01T00:00:00", "DATE-END": ""}
    file.events = events.with_cards(cards)
    file.warn(f"The file is laid out as SOXS writes it, and is taken to simulate ACIS-{array}.")
