"""The report's card for each transient: the plots by which a reader judges whether it is real."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from markupsafe import Markup

from xsifter._output import summary
from xsifter._output.fits_tables import as_rows
from xsifter._output.report.html import row_at
from xsifter._output.report.svg import Plot, Range, headroom
from xsifter._output.report.visits import DrawnVisit, PlottedEvents, visit_numbers
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.intervals import elapsed

if TYPE_CHECKING:
    from xsifter._stages.findings import Findings

CUT_OUT, CURVE = (150, 150), (400, 150)  # px
MAX_DOTS = 1500  # photons drawn in one cut-out; more would only make it white
MAX_NOT_CLEAN_CARDS = 40  # cards for rows that are not clean; a deep stack has thousands of afterglows


@dataclass(frozen=True)
class Card:
    """One transient's row and plots."""

    row: dict[str, Any]
    offset: float
    """Seconds from its visit's first good time to its start."""
    cut_outs: list[tuple[str, str, Markup]]
    """The name, caption and picture of the sky before, during and after the transient."""
    width: float
    """The width of a cut-out, in arcseconds."""
    chip: Markup
    ccd: int | None
    has_chip_coordinates: bool
    whole_curve: Markup
    close_curve: Markup


def make_cards(result: Findings, visits: Sequence[DrawnVisit]) -> list[Card]:
    """Return a card for each clean transient, and then for the first of the others."""
    if result.transients is None or result.transient_photons is None or result.transient_light_curves is None:
        return []
    nearby, blocks = as_rows(result.transient_photons), as_rows(result.transient_light_curves)
    owner = visit_numbers(result.transients, [visit.label for visit in visits])
    clean, cards = np.asarray(result.transients["CLEAN"], bool), []
    for index in [*np.flatnonzero(clean), *np.flatnonzero(~clean)[:MAX_NOT_CLEAN_CARDS]]:
        row, visit = row_at(result.transients, index), visits[owner[index]]
        good, observation = visit.good, visit.observation
        own, own_blocks = (table[table["TRANSIENT"] == row["TRANSIENT"]] for table in (nearby, blocks))
        window = row["T_START"], row["T_STOP"]
        reach = max(2 * row["APERTURE"], 8 * observation.camera.grid_pixel)
        near = visit.photons.around(row["X"], row["Y"], reach)
        inside = near.select(np.hypot(near.x - row["X"], near.y - row["Y"]) <= row["APERTURE"])
        chip, ccd = _chip_plot(own)
        card = Card(
            row=row,
            offset=max(row["T_START"] - good[0, 0], 0),
            cut_outs=_cut_outs(row, near, reach, good),
            width=2 * reach * observation.pointing.pixel_size,
            chip=chip,
            ccd=ccd,
            has_chip_coordinates=observation.has_chip_coordinates,
            whole_curve=_whole_curve(inside.time, window, good),
            close_curve=_close_curve(inside, own_blocks, window, good),
        )
        cards.append(card)
    return cards


def shade_gaps(plot: Plot, good: FloatArray) -> None:
    """Shade the time between good times, which are in the units of the plot."""
    plot.spans(good[:-1, 1], good[1:, 0], "gap")


def _cut_outs(
    row: dict[str, Any], near: PlottedEvents, reach: float, good: FloatArray
) -> list[tuple[str, str, Markup]]:
    """Plot the photons within `reach` sky pixels before, during and after a transient."""
    # For a fair comparison, each covers as much good time as the transient, if the observation has it.
    start, stop, total = elapsed(good, np.array([row["T_START"], row["T_STOP"], np.inf]))
    passed, length = elapsed(good, near.time), stop - start
    during = (near.time >= row["T_START"]) & (near.time <= row["T_STOP"])
    parts = {
        "Before": ((near.time < row["T_START"]) & (passed >= start - length), min(length, start)),
        "During": (during, length),
        "After": ((near.time > row["T_STOP"]) & (passed <= stop + length), min(length, total - stop)),
    }
    most = max(np.count_nonzero(chosen) for chosen, _ in parts.values())
    stride, size = -(-most // MAX_DOTS) or 1, "large" if most <= 40 else "medium" if most <= 300 else "small"
    cut_outs = []
    for name, (chosen, seconds) in parts.items():
        plot = Plot(CUT_OUT, (-reach, reach), (-reach, reach), margins=(0, 0, 0, 0))
        plot.circle(0, 0, row["APERTURE"], "psf")
        for band in range(3):
            shown = np.flatnonzero(chosen & (near.band == band))[::stride]
            plot.dots(near.x[shown] - row["X"], near.y[shown] - row["Y"], f"dot {size} band{band}")
        count = int(np.sum(chosen & (np.hypot(near.x - row["X"], near.y - row["Y"]) <= row["APERTURE"])))
        caption = f"{summary.plural(count, 'photon')} in {summary.duration(seconds)}"
        if seconds < 0.5 and not chosen.any():
            caption = "not observed"
        cut_outs.append((name, caption, plot.markup(f"{name}: {caption}", "cut-out")))
    return cut_outs


def _chip_plot(own: np.ndarray) -> tuple[Markup, int | None]:
    """Plot a transient's events on the CCD that has most of them. An afterglow's all lie in one pixel."""
    during = own[own["IN_WINDOW"].astype(bool)]
    if not len(during):
        return Markup(), None
    ccd = int(np.bincount(during["CCD_ID"]).argmax())
    during = during[during["CCD_ID"] == ccd]
    hits = np.column_stack([during["CHIPX"], during["CHIPY"]])
    pixels, counts = np.unique(hits, axis=0, return_counts=True)
    centre = np.round((pixels.min(axis=0) + pixels.max(axis=0)) / 2)
    reach = max(float(np.max(abs(pixels - centre))) + 1.5, 4.5)
    x_range, y_range = ((middle - reach, middle + reach) for middle in centre)
    plot = Plot((182, 166), x_range, y_range, margins=(48, 4, 6, 34))
    plot.axes("chip x", "chip y", whole=(True, True))
    x, y, half = pixels[:, 0], pixels[:, 1], max(0.46, reach / 60)
    # Red marks a pixel that holds much of the transient. Any bright source hits some pixels twice.
    stacked = counts >= max(2, len(during) / 4)
    for style, chosen in (("hit", ~stacked), ("hit stacked", stacked)):
        plot.boxes(x[chosen] - half, x[chosen] + half, y[chosen] - half, y[chosen] + half, style)
    for column, line, count in zip(x[stacked], y[stacked], counts[stacked], strict=True):
        inside = reach <= 6.5
        plot.label(column, line + (0 if inside else reach / 7), str(count), "on-hit" if inside else "by-hit")
    return plot.markup(f"{len(during)} photons in {len(pixels)} pixels of CCD {ccd}"), ccd


def _whole_curve(times: FloatArray, window: Range, good: FloatArray) -> Markup:
    """Plot the photons in the aperture over the whole observation, with the transient's `window` shaded."""
    start, stop = good[0, 0], good[-1, 1]
    width = float(np.clip((window[1] - window[0]) / 2, (stop - start) / 100, (stop - start) / 30))
    edges = _edges(start, stop, window[0], width)
    counts, ks = np.histogram(times, edges)[0], (edges - start) / 1000
    plot = Plot(CURVE, (0, (stop - start) / 1000), headroom(counts, 1))
    shade_gaps(plot, (good - start) / 1000)
    plot.spans((window[0] - start) / 1000, (window[1] - start) / 1000, "window")
    plot.axes(
        "ks from the start of the observation", f"photons in {summary.duration(width)}", whole=(False, True)
    )
    plot.boxes(ks[:-1], ks[1:], 0, counts, "bar")
    return plot.markup("Photons at this place over the whole observation")


def _close_curve(inside: PlottedEvents, blocks: np.ndarray, window: Range, good: FloatArray) -> Markup:
    """Plot the light curve around the transient, with each photon and the Bayesian blocks."""
    length = max(window[1] - window[0], 10.0)
    start, stop = max(window[0] - 2 * length, good[0, 0]), min(window[1] + 2 * length, good[-1, 1])
    scale, unit = (1.0, "s") if stop - start < 3000 else (1000.0, "ks")

    def axis(time: Any) -> Any:
        return (time - window[0]) / scale

    bins = int(np.clip(np.sum((inside.time >= window[0]) & (inside.time <= window[1])) // 4, 2, 12))
    edges = _edges(start, stop, window[0], length / bins * (1 + 1e-6))
    seconds = np.diff(elapsed(good, edges))
    # In a bin with very little good time, one photon would give a huge rate.
    rates = np.histogram(inside.time, edges)[0] / np.where(seconds > 0.3 * length / bins, seconds, np.nan)
    blocks = blocks[(blocks["T_STOP"] > start) & (blocks["T_START"] < stop)]
    top = headroom(rates, blocks["RATE"])[1] * 1.2 or 1.0
    per, rate_unit = (1.0, "s") if top > 0.5 else (1000.0, "ks")
    plot = Plot(CURVE, (axis(start), axis(stop)), (0, top * per))
    shade_gaps(plot, axis(good))
    plot.spans(0, axis(window[1]), "window")
    plot.axes(f"{unit} from the start of the event", f"photons per {rate_unit}")
    plot.boxes(axis(edges[:-1]), axis(edges[1:]), 0, rates * per, "bar")
    plot.steps(axis(blocks["T_START"]), axis(blocks["T_STOP"]), blocks["RATE"] * per, "blocks")
    seen = inside.select((inside.time >= start) & (inside.time <= stop))
    for band in range(3):
        times = seen.time[seen.band == band]
        size = "medium" if len(seen.time) < 100 else "small"
        plot.dots(axis(times), top * per * (0.84 + 0.06 * band), f"dot {size} band{band}")
    return plot.markup("Light curve around the event, with its Bayesian blocks")


def _edges(start: float, stop: float, anchor: float, width: float) -> FloatArray:
    """Return the edges of bins that cover a span, one of which begins at `anchor`."""
    first, last = np.floor((start - anchor) / width), np.ceil((stop - anchor) / width)
    return anchor + width * np.arange(first, last + 1)
