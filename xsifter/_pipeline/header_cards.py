"""What a run says of itself: its header cards, and what had to be assumed."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from xsifter._common.input_names import file_name
from xsifter._plumbing import intervals

if TYPE_CHECKING:
    from xsifter._pipeline.surveying import SkySearch
    from xsifter._stages.s2_layout.field import Field


MOST_NAMED = 6  # visits in one warning
FAR_OFF = 10.0  # pointing errors, beyond which a shift means that one of the two files is wrong


def run_cards(found: SkySearch) -> dict[str, Any]:
    """Return the FITS keywords that describe the visits and what was made of them."""
    field, fields = found.field, [visit.field for visit in found.sky.visits]
    good = [max(one.exposure.chips, key=lambda part: part.live_time).chip.good_times for one in fields]
    kept = sum(
        intervals.length(intervals.subtract(own, one.cut)) for own, one in zip(good, fields, strict=True)
    )
    cards = {
        **field.observation.header,
        "EXPOSURE": sum(one.live_time for one in fields),
        "ONTIME": kept,
        "FLARECUT": sum(map(intervals.length, good)) - kept,
        "NEVENTS": sum(int(one.kept.sum()) for one in fields),
        "SIGMACUT": float(found.points.cut),
        **{f"EDGE{n}": float(edge) for n, edge in enumerate(field.edges)},
        "STORE": file_name(field.store.location),
        "STORESUM": field.store.content_digest,
        **({"AREASUM": field.store.area_digest} if field.store.area_digest else {}),
    }
    if len(fields) > 1:
        cards |= {"OBS_ID": "Merged", "NVISITS": len(fields), "REFVISIT": field.observation.label}
        for key, pick in (("TSTART", min), ("TSTOP", max), ("DATE-OBS", min), ("DATE-END", max)):
            stated = [one.observation.header.get(key) for one in fields]
            if key in cards:
                cards[key] = pick(
                    value
                    for value in stated
                    if isinstance(value, str) == isinstance(cards[key], str) and value is not None
                )
    return cards


def assumptions(found: SkySearch) -> tuple[str, ...]:
    """Return the warnings of all visits. In a stack each names those that it is about."""
    visits = found.sky.visits
    if len(visits) == 1:
        return tuple(_of_visit(visits[0].field))
    about: dict[str, list[str]] = {}
    for number, (visit, shift) in enumerate(zip(visits, found.shifts, strict=True)):
        notes = _of_visit(visit.field)
        if number != found.reference and not shift.matches:
            notes.append(
                "Too few sources are shared to fit a shift against the longest visit, "
                "so the pointing was trusted, and its likely error widens the PSF and POS_ERR."
            )
        if (
            off := math.hypot(shift.east, shift.north)
        ) > FAR_OFF * visit.field.observation.camera.pointing_error:
            notes.append(
                f"Its sources lay {off:.1f} arcsec from those of the longest visit, and were moved there. "
                "If the longest is the wrong one, so is every position; check with --match."
            )
        for note in notes:
            about.setdefault(note, []).append(visit.field.observation.label)
    return (*found.notes, *(f"{_named(labels)}: {note}" for note, labels in about.items()))


def _named(labels: list[str]) -> str:
    more = f" and {len(labels) - MOST_NAMED} more" if len(labels) > MOST_NAMED else ""
    return f"ObsID {', '.join(labels[:MOST_NAMED])}{more}"


def _of_visit(field: Field) -> list[str]:
    notes = [*field.observation.warnings, *field.flux_warnings]
    if field.void is not None:
        notes.append("Parts of the chips have no events and were taken as cut out; their borders are edges.")
    if field.is_tight:
        notes.append("The cut-out is too small to tell background from sources, so counts may be too low.")
    elif field.is_cut_out and not len(field.cut):
        notes.append("No background flare was found, but a cut-out shows only strong ones.")
    if not len(field.events):
        notes.append(f"There are no events between {field.edges[0]:g} and {field.edges[-1]:g} keV.")
    return notes
