"""One ranked list of all variability: transients, dips, periods, and changes between visits."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Column, Table

from xsifter._common.columns import SIGNIFICANT
from xsifter._output import summary
from xsifter._output.report.html import MATCH, measure, row_at, with_errors
from xsifter._plumbing.arrays import FloatArray

if TYPE_CHECKING:
    from xsifter._stages.findings import Findings

DETECTED = 3.0
"""The ``SIGMA`` in one visit from which a source's flux is shown instead of an upper limit."""
TESTS = {
    "dip": ("DIP_FALSE_ALARMS", "DIP_START"),
    "period": ("PERIOD_FALSE_ALARMS", "PERIOD"),
    "between visits": ("EPOCH_FALSE_ALARMS", "EPOCHS"),
}
"""For each kind of change, its column of false alarms, and one that is finite if it was measured."""
# A source's own panel also mentions weaker changes. Their false alarms may reach the first number, but no
# more than the second times the number of sources: in a short list, every source would pass the first.
MAX_MENTIONED, MAX_MENTIONED_PER_SOURCE = 1.0, 0.02


class Change(NamedTuple):
    """One transient, or one dip, period or change between visits of a source."""

    false_alarms: float
    kind: str
    """``transient``, or a key of `TESTS`."""
    description: str
    row: dict[str, Any]

    @property
    def is_listed(self) -> bool:
        """Whether it is clean and significant enough for the report's table of changes."""
        return bool(self.row["CLEAN"] and (self.kind == "transient" or self.false_alarms <= SIGNIFICANT))

    @property
    def link(self) -> str:
        """The anchor of its card or its source in the page."""
        is_event = self.kind == "transient"
        return f"#transient-{self.row['TRANSIENT']}" if is_event else f"#source-{self.row['COMPONENT']}"

    @property
    def name(self) -> str:
        if self.kind != "transient":
            return f"Source {self.row['COMPONENT']}"
        source = self.row["IMAGE_SOURCE"]
        return f"T{self.row['TRANSIENT']}" + (f", source {source}" if source else "")


class Brightness(NamedTuple):
    """The rows of the table of epochs as fluxes or, if the store has no areas, as counts per ks."""

    value: FloatArray
    low: FloatArray
    high: FloatArray
    upper: FloatArray
    is_flux: bool


def brightness(epochs: Table) -> Brightness:
    """Return how bright each source was in each visit."""
    names = "FLUX", "FLUX_LO", "FLUX_HI", "UPPER_FLUX"
    flux, low, high, upper = (np.asarray(epochs[name], float) for name in names)
    if np.isfinite(flux).any():
        return Brightness(flux, low, high, upper, is_flux=True)
    ks = np.asarray(epochs["EXPOSURE"], float) / 1000
    rate, error, upper = (
        np.asarray(epochs[name]) / np.where(ks > 0, ks, np.nan)
        for name in ("NET_COUNTS", "NET_COUNTS_ERR", "UPPER_COUNTS")
    )
    return Brightness(rate, rate - error, rate + error, upper, is_flux=False)


def find_changes(result: Findings) -> list[Change]:
    """Return every change that the report mentions, the most significant first."""
    return sorted([*_transients(result), *_of_sources(result)], key=lambda change: change.false_alarms)


def change_table(changes: list[Change]) -> Table:
    """Return a row for each change."""
    table = Table()
    table["RANK"] = Column(list(range(1, len(changes) + 1)), description="In order of FALSE_ALARMS")
    table["OBJECT"] = Column([one.name for one in changes], description="The transient or the source")
    table["CHANGE"] = Column([one.kind for one in changes], description="The search that found it")
    table["WHAT"] = Column([one.description for one in changes], description="What happened")
    false_alarms = [one.false_alarms for one in changes]
    table["FALSE_ALARMS"] = Column(false_alarms, description="As strong by chance in that search")
    for name in (*MATCH, "FLAGS"):
        if all(name in one.row for one in changes):
            table[name] = [one.row[name] for one in changes]
    return table


def _transients(result: Findings) -> Iterator[Change]:
    """Yield the clean transients, each described in words."""
    table = result.transients
    for index in () if table is None else np.flatnonzero(table["CLEAN"]):
        row = row_at(table, index)
        what, lasting = "Flare" if row["KIND"] == "flare" else "New", row["T_STOP"] - row["T_START"]
        when = summary.moment(result, row["T_START"])
        words = f"{what}: {row['NET_COUNTS']:,.0f} counts in {summary.duration(lasting)}, after {when}"
        if fluence := measure(row, "FLUENCE"):
            words += f"; {fluence} erg/cm²"
        yield Change(row["FALSE_ALARMS"], "transient", words, row)


def _of_sources(result: Findings) -> Iterator[Change]:
    """Yield the sources' dips, periods and changes between visits, each described in words."""
    sources, epochs = result.sources, result.epochs
    measured = None if epochs is None else brightness(epochs)
    max_false_alarms = np.clip(MAX_MENTIONED_PER_SOURCE * len(sources), SIGNIFICANT, MAX_MENTIONED)
    for kind, (name, value) in TESTS.items():
        if name not in sources.colnames:
            continue
        is_mentioned = (np.asarray(sources[name]) <= max_false_alarms) & np.isfinite(sources[value])
        for index in np.flatnonzero(is_mentioned):
            row = row_at(sources, index)
            if kind == "dip":
                lasting = summary.duration(row["DIP_STOP"] - row["DIP_START"])
                when = summary.moment(result, row["DIP_START"])
                words = f"Fell by {row['DIP_DEPTH']:.0%} for {lasting}, after {when}"
            elif kind == "period":
                period = with_errors(row["PERIOD"], row["PERIOD_ERR"], row["PERIOD_ERR"])
                words = f"Repeats every {period} s, {row['PULSED_FRACTION']:.0%} pulsed"
            elif epochs is not None and measured is not None:
                words = _between_visits(epochs, measured, row["COMPONENT"])
            yield Change(row[name], kind, words, row)


def _between_visits(epochs: Table, measured: Brightness, component: int) -> str:
    """Compare, in words, the visit with the highest lower bound and that with the lowest upper bound."""
    own = np.flatnonzero(np.asarray(epochs["COMPONENT"]) == component)
    is_limit = ~(np.asarray(epochs["SIGMA"])[own] >= DETECTED) & np.isfinite(measured.upper[own])
    value, upper = measured.value[own], measured.upper[own]
    top = np.nan_to_num(measured.low[own], nan=-np.inf).argmax()
    bottom = np.nan_to_num(np.where(is_limit, upper, measured.high[own]), nan=np.inf).argmin()
    bright, faint = np.asarray(epochs["OBS_ID"])[own[[top, bottom]]].astype(str)
    least = (upper if is_limit[bottom] else value)[bottom]
    if top == bottom or not value[top] > 1.05 * least > 0:
        return f"Brightest in ObsID {bright}"
    ratio = value[top] / least
    factor = f"{'Over ' * bool(is_limit[bottom])}{ratio:,.{int(ratio < 10)}f}"
    unseen = ", where unseen" if is_limit[bottom] else ""
    return f"{factor} times as bright in ObsID {bright} as in {faint}{unseen}"
