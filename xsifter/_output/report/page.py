"""The report of one observation or one stack, and its short form for a notebook."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Column
from markupsafe import Markup

from xsifter._common.columns import SIGNIFICANT
from xsifter._output import summary
from xsifter._output.report import sky
from xsifter._output.report.cards import make_cards, shade_gaps
from xsifter._output.report.changes import DETECTED, Change, change_table, find_changes
from xsifter._output.report.curves import curve_data
from xsifter._output.report.html import MATCH, Listing, listing, measures, number, pack, render
from xsifter._output.report.svg import Plot, headroom
from xsifter._output.report.visits import DrawnVisit, band_edges, dates, drawn_visits, visit_numbers
from xsifter._plumbing.intervals import contains

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._stages.findings import Findings

POSITION = {"RA": ".5f", "DEC": "+.5f", "POS_ERR": ".2f"}
STRENGTH = {"SIGMA": ".1f", "FALSE_ALARMS": "odds", "NET_COUNTS": ",.1f"}
SOURCE_COLUMNS = {
    "COMPONENT": "d",
    **POSITION,
    "OFF_AXIS": ".1f",
    **STRENGTH,
    "FLUX": "measure",
    "NET_RATE": ".2e",
    "HARDNESS": "+.2f",
    "EPOCHS": "d",
    **MATCH,
    "FLAGS": "",
}
TRANSIENT_COLUMNS = {
    "TRANSIENT": "d",
    **POSITION,
    "OBS_ID": "",
    "AT": ",.0f",
    "LASTING": ",.0f",
    **STRENGTH,
    "FLUENCE": "measure",
    "KIND": "",
    **MATCH,
    "FLAGS": "",
}
PIECE_COLUMNS = {"AT": ",.0f", "LASTING": ",.0f", "OBS_ID": "", **POSITION, **STRENGTH, "FLAGS": ""}
CHANGE_COLUMNS = {
    "RANK": "d",
    "OBJECT": "",
    "CHANGE": "",
    "FALSE_ALARMS": "odds",
    "WHAT": "",
    **MATCH,
    "FLAGS": "",
}
VISIT_COLUMNS = {
    "OBS_ID": "",
    "DATE": "",
    "INSTRUME": "",
    "EXPOSURE": ",.0f",
    "NEVENTS": ",d",
    "RA": ".4f",
    "DEC": "+.4f",
    "ROLL": ".1f",
    "RA_SHIFT": "+.2f",
    "DEC_SHIFT": "+.2f",
    "ROTATION": "+.3f",
    "SHIFT_ERR": ".2f",
    "SHIFT_SOURCES": "d",
}
STRONGEST = 6  # so many rows are shown in a notebook, and get shortcuts beside the picture of the field


def render_report(result: Findings) -> str:
    """Return ``report.html``."""
    observation, visits, changes = result._observation, drawn_visits(result), find_changes(result)
    listed, cards = [change for change in changes if change.is_listed], make_cards(result, visits)
    viewer = sky.viewer_data(observation, visits) | {
        "sources": _columns(result.sources),
        "transients": _columns(result.transients),
        "fluxes": measures(result.sources, "FLUX"),
        "changes": _changes_by_source(changes),
        "curves": curve_data(result, visits),
    }
    days = [] if result.observations is None else list(filter(None, dates(result.observations)))
    curves = [pair for visit in visits for pair in visit.backgrounds]
    with_card = {card.row["TRANSIENT"] for card in cards}
    numbers = [] if result.transients is None else result.transients["TRANSIENT"].tolist()
    return render(
        "report.html",
        result.settings,
        **_overview(result),
        header=observation.header,
        name=", ".join(one.name for one, _ in curves) if len(visits) == 1 else observation.name,
        days=sorted({min(days), max(days)}) if days else [],
        ccds=[chip.ccd for chip in observation.chips],
        bands=band_edges(result),
        viewer=viewer,
        backgrounds=[
            (one.label, _background_plot(one.good_times, rows, small=len(curves) > 1)) for one, rows in curves
        ],
        visits=_visit_listing(result.observations),
        visit_links=[f"#visit-{n + 1}" for n in range(len(visits))],
        changes=listing(change_table(listed), CHANGE_COLUMNS),
        change_links=[change.link for change in listed],
        sources=listing(result.sources, SOURCE_COLUMNS),
        transients=_listing_with_times(result.transients, visits, TRANSIENT_COLUMNS),
        transient_links=[f"#transient-{n}" if n in with_card else f"#field-T{n}" for n in numbers],
        pieces=_listing_with_times(result.sub_exposures, visits, PIECE_COLUMNS),
        cards=cards,
        shortcuts=_shortcuts(result, listed),
        flag_names=summary.flag_names,
        meta=result.sources.meta,
        epoch_meta={} if result.epochs is None else result.epochs.meta,
        significant=SIGNIFICANT,
        detected=DETECTED,
    )


def render_notebook(result: Findings) -> str:
    """Return HTML without scripts: the field, the most significant changes and the strongest rows."""
    visits, listed = drawn_visits(result), [change for change in find_changes(result) if change.is_listed]
    tables = {
        "The surest changes": listing(change_table(listed[:STRONGEST]), CHANGE_COLUMNS),
        "The strongest of .sources": listing(_strongest(result.sources), SOURCE_COLUMNS),
    }
    events = None if result.transients is None else _strongest(result.transients)
    if shown := _listing_with_times(events, visits, TRANSIENT_COLUMNS):
        tables["The strongest of .transients"] = shown
    if result.observations is not None and (shown := _visit_listing(result.observations[:STRONGEST])):
        tables["The first of .observations" if len(visits) > STRONGEST else "The visits"] = shown
    changing = {change.row["COMPONENT"] for change in listed if change.kind != "transient"}
    picture = sky.thumbnail(result, visits, changing)
    return render("notebook.html", result.settings, **_overview(result), picture=picture, tables=tables)


def _overview(result: Findings) -> dict[str, Any]:
    """Return the values that the report and the notebook view both show at their top."""
    good_time, flare_time = summary.times(result)
    return {
        "title": summary.title(result),
        "events": summary.events(result),
        "good_time": good_time,
        "flare_time": flare_time,
        "counts": summary.counts(result),
        "warnings": result.warnings,
    }


def _strongest(table: Table) -> Table:
    """Return the most significant clean rows."""
    clean = table[np.asarray(table["CLEAN"], bool)]
    return clean[np.argsort(-np.asarray(clean["SIGMA"]), kind="stable")[:STRONGEST]]


def _shortcuts(result: Findings, listed: Sequence[Change]) -> dict[str, list[tuple[str, str, str]]]:
    """Return the anchor, the label and a remark for the rows to look at first, under their headings."""
    sources = _strongest(result.sources).iterrows("COMPONENT", "SIGMA")
    events = () if result.transients is None else _strongest(result.transients).iterrows("TRANSIENT", "SIGMA")
    changing = [(one.link, str(one.row["COMPONENT"]), one.kind) for one in listed if one.kind != "transient"]
    return {
        "Strongest transients": [(f"#field-T{n}", f"T{n}", f"{sigma:.1f}σ") for n, sigma in events],
        "Changing sources": changing[:STRONGEST],
        "Strongest sources": [(f"#source-{n}", str(n), f"{sigma:.1f}σ") for n, sigma in sources],
    }


def _changes_by_source(changes: Sequence[Change]) -> dict[int, list[dict[str, Any]]]:
    """Return the dips, periods and changes between visits for the page's script, by ``COMPONENT``."""
    found = defaultdict(list)
    for change in changes:
        if change.kind != "transient":
            odds = number(change.false_alarms, "odds")
            about = {"kind": change.kind, "text": change.description, "odds": odds, "sure": change.is_listed}
            found[change.row["COMPONENT"]].append(about)
    return found


def _visit_listing(observations: Table | None) -> Listing | None:
    if observations is None:
        return None
    table = observations.copy(copy_data=False)
    table["DATE"] = Column(dates(observations), description="The middle of the visit")
    return listing(table, VISIT_COLUMNS)


def _listing_with_times(
    table: Table | None, visits: Sequence[DrawnVisit], formats: dict[str, str]
) -> Listing | None:
    """List a table with ``AT`` and ``LASTING`` added, which are easier to read than mission times."""
    if table is None:
        return None
    table = table.copy(copy_data=False)
    start = np.array([one.good[0, 0] for one in visits])[visit_numbers(table, [one.label for one in visits])]
    begin, end = np.asarray(table["T_START"]), np.asarray(table["T_STOP"])
    table["AT"] = Column(
        np.maximum(begin - start, 0), unit="s", description="Start, from its observation's first good time"
    )
    table["LASTING"] = Column(end - begin, unit="s", description="T_STOP - T_START")
    return listing(table, formats)


def _columns(table: Table | None) -> list[dict[str, Any]]:
    """Return every column for the page's script, rounded to the precision that it shows."""
    columns = []
    for column in () if table is None else table.itercols():
        values, name = np.asarray(column), column.name
        about = {"name": name, "unit": str(column.unit or ""), "about": column.description or ""}
        if values.dtype.kind == "f":
            is_time = name.startswith("T_") or name.endswith(("_START", "_STOP"))
            digits = 13 if is_time else {"RA": 9, "DEC": 9, "PERIOD": 9, "X": 7, "Y": 7}.get(name, 4)
            packed = pack(values, "f8", bits=int(np.ceil(digits * np.log2(10))) + 2)
            about |= {"values": packed, "digits": digits, "width": values.shape[1] if values.ndim > 1 else 0}
        else:
            about["values"] = (values.astype(str) if values.dtype.kind == "S" else values).tolist()
        columns.append(about)
    return columns


def _background_plot(good: np.ndarray, curve: Table, *, small: bool) -> Markup:
    """Plot a data set's background rate, with its gaps and the cut flares shaded."""
    first, rate, cut = good[0, 0], np.asarray(curve["RATE"], float), np.asarray(curve["FLARE"], bool)
    # A bin can span a gap, so draw only its good parts.
    edges = np.unique([*curve["T_START"], *curve["T_STOP"], *good.ravel()])
    middle = (edges[:-1] + edges[1:]) / 2
    row = np.searchsorted(curve["T_START"], middle) - 1
    shown = contains(good, middle) & (row >= 0)
    start, stop = (edges[:-1][shown] - first) / 1000, (edges[1:][shown] - first) / 1000
    rate, cut = rate[row[shown]], cut[row[shown]]
    plot = Plot((360, 130) if small else (1100, 160), (0, (good[-1, 1] - first) / 1000), headroom(rate))
    shade_gaps(plot, (good - first) / 1000)
    plot.spans(start[cut], stop[cut], "flare")
    plot.axes("ks from the start of the observation", "photons per s")
    plot.steps(start, stop, rate, "curve")
    return plot.markup("Count rate of the field without its sources")
