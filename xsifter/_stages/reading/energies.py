"""The energies that a file keeps: as its filters say, and as its events show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xsifter._cameras import Camera
from xsifter._cameras.eventfile import ALL_ENERGIES, EventFile
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray

ENERGY_COLUMNS = ("energy", "pi")
# A stated filter is out of date if more events break it than rounding or a change of gain explains.
MOST_OUTSIDE = (2, 0.02)  # a number, and a share of the events


def in_kev(file: EventFile, camera: Camera, column: str, ranges: FloatArray) -> FloatArray:
    """Return ranges of energy or PI as sorted, disjoint rows in keV; all energies if that is not known."""
    ends, finite = ranges.astype(float), np.isfinite(ranges)
    if column in file.events.columns:
        events = replace(file.events, columns={column: ends[finite]})
        ends[finite] = camera.energy(replace(file, events=events, warnings=[]))
    elif column == "energy":
        ends /= 1000
    else:
        return ALL_ENERGIES
    return intervals.union(ends.clip(*ALL_ENERGIES[0]))


def kept_energies(file: EventFile, stated: Sequence[FloatArray], energy: FloatArray) -> FloatArray:
    """Return `Observation.energies`.

    `stated` are those of each component of the header's data subspace. They count only if the events, whose
    `energy` is in keV, obey them.
    """
    kept = intervals.union(np.vstack(stated))
    if np.count_nonzero(~intervals.contains(kept, energy)) > MOST_OUTSIDE[0] + MOST_OUTSIDE[1] * len(energy):
        kept = ALL_ENERGIES
    return intervals.intersect(kept, file.filter.energies)


def describe(energies: FloatArray) -> str:
    """Return rows of energies in words, such as ``below 1 and 3 to 7 keV``."""
    least, most = ALL_ENERGIES[0]
    rows = [
        f"below {high:.3g}"
        if low <= least
        else f"above {low:.3g}"
        if high >= most
        else f"{low:.3g} to {high:.3g}"
        for low, high in energies.tolist()
    ]
    return f"{' and '.join(rows)} keV"
