"""The field of ``xsifter demo``, and how a result compares with it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from xsifter._plumbing.arrays import IntArray
from xsifter.simulation.outcome import Simulation
from xsifter.simulation.simulating import simulate
from xsifter.simulation.source import Source

__all__ = ["Comparison", "compare", "demonstration_field"]

_BURSTS = (
    Source(counts=40, offset=(-2.0, 3.0), start=21_000, duration=1500, shape="fred"),
    Source(counts=12, offset=(4.0, -3.0), start=48_000, duration=300),
    # So far off axis, the whole exposure gives more background under the PSF than the burst has photons.
    Source(counts=8, offset=(-7.3, -7.3), start=66_000, duration=25),
)
_PHOTON_CLASSES = {
    "30 photons or more": (30, np.inf),
    "10 to 29 photons": (10, 30),
    "under 10 photons": (0, 10),
}
_MIN_MATCH_RADIUS = 1.5  # arcsec; otherwise twice the row's POS_ERR.


@dataclass(frozen=True)
class Comparison:
    """Two tables of text, each with its header as the first row."""

    counts: list[list[str]]
    bursts: list[list[str]]


def demonstration_field(seed: int = 0) -> Simulation:
    """Return steady sources, three bursts, and the artefacts that mimic them."""
    return simulate(
        exposure=80_000,
        sources=_BURSTS,
        random_sources=80,
        poisson=False,
        flares=[(35_000, 1500, 8)],
        afterglows=6,
        hot_pixels=2,
        roll=25,
        seed=seed,
    )


def compare(field: Simulation, result: Any) -> Comparison:
    """Compare the clean rows of an `xsifter.Result` with the truth."""
    truth, pixel_size = field.truth, field.observation.pointing.pixel_size
    sources, transients = (table[table["CLEAN"]] for table in (result.sources, result.transients))
    real = truth[np.isin(truth["kind"], ("steady", "burst"))]
    bursts = real[real["kind"] == "burst"]
    in_image = _match(real, sources, pixel_size)
    in_time = _match(bursts, transients, pixel_size, timed=True)

    counts = [["", "put in", "found", ""]]
    for label, (low, high) in _PHOTON_CLASSES.items():
        own = (real["kind"] == "steady") & (real["photons"] >= low) & (real["photons"] < high)
        note = "" if low else "most of these cannot be told from background"
        counts.append([f"steady sources, {label}", str(own.sum()), str((in_image[own] >= 0).sum()), note])
    counts.append(["bursts", str(len(bursts)), str((in_time >= 0).sum()), ""])
    artefacts = truth[np.isin(truth["kind"], ("afterglow", "hot_pixel"))]
    mistaken = (_match(artefacts, sources, pixel_size) >= 0) | (
        _match(artefacts, transients, pixel_size) >= 0
    )
    counts.append(["afterglows and hot pixels", str(len(artefacts)), str(mistaken.sum()), "taken for real"])
    for label, rows, matched, budget in (
        ("sources", sources, in_image, result.settings.false_alarms),
        ("transients", transients, in_time, result.settings.transient_false_alarms),
    ):
        false = len(rows) - (matched >= 0).sum()
        counts.append([f"false {label}", "", str(false), f"{budget:g} allowed on average"])

    lines = [["burst", "photons", "lasting", "off axis", "summed image", "search in time", ""]]
    for number, (burst, image, time) in enumerate(
        zip(bursts, in_image[real["kind"] == "burst"], in_time, strict=True), 1
    ):
        seen = [
            f"{rows['SIGMA'][row]:.1f} sigma" if row >= 0 else "missed"
            for rows, row in ((sources, image), (transients, time))
        ]
        length, off_axis = f"{burst['t_stop'] - burst['t_start']:.0f} s", f"{burst['off_axis']:.1f}'"
        lines.append([str(number), str(burst["photons"]), length, off_axis, *seen, ""])
    return Comparison(counts, lines)


def _match(truth: Table, rows: Table, pixel_size: float, *, timed: bool = False) -> IntArray:
    """Return for each row of `truth` the index of its match in `rows`, or -1.

    Matches are one to one, the nearest first. With `timed`, their time intervals must overlap too.
    """

    def column(table: Table, name: str) -> np.ndarray:
        return np.asarray(table[name], float)

    dx, dy = (column(truth, axis)[:, None] - column(rows, axis.upper()) for axis in "xy")
    distance = np.hypot(dx, dy) * pixel_size / np.maximum(2 * column(rows, "POS_ERR"), _MIN_MATCH_RADIUS)
    if timed:
        before = column(rows, "T_STOP") < column(truth, "t_start")[:, None]
        distance[before | (column(rows, "T_START") > column(truth, "t_stop")[:, None])] = np.inf
    matched = np.full(len(truth), -1)
    for source, row in sorted(np.argwhere(distance < 1).tolist(), key=lambda pair: distance[*pair]):
        if matched[source] < 0 and row not in matched:
            matched[source] = row
    return matched
