"""Events that a file lists more than once, as after merging it with a copy of itself."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from xsifter._plumbing.arrays import BoolArray, IntArray

_BLOCK = 1 << 20  # Events sorted at a time.
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # Odd, so that multiplying by it loses no bit.
# A pixel gives at most one event in a frame. Two such events are therefore one photon that was processed
# twice, and their energies differ only by the change of gain. A simulator without pile-up also makes such
# pairs, but they have unrelated energies, and occur only in bright sources.
_GAIN_CHANGE = 0.05
_ASPECT_CHANGE = 10.0  # Sky pixels.
_AGREEING_FRACTION = 0.8
_FEWEST_PLACES = 10
_PLACE = 64  # Chip pixels: wider than the dither.


def find_duplicates(columns: Mapping[str, np.ndarray]) -> BoolArray:
    """Return which events repeat an earlier row. The columns are in order of time."""
    names = ("time", "ccd", "chip_x", "chip_y") if "chip_x" in columns else ("time", "x", "y")
    rows = _candidates([columns[name] for name in names])
    rows = rows[np.lexsort([columns[name][rows] for name in ("x", "energy", *names)])]
    first, second = rows[:-1], rows[1:]
    same_pixel = np.all([columns[name][first] == columns[name][second] for name in names], axis=0)
    first, second = first[same_pixel], second[same_pixel]

    energy = columns["energy"]
    same = np.all([columns[name][first] == columns[name][second] for name in ("x", "y", "energy")], axis=0)
    if "chip_x" in columns and len(first):
        alike = np.abs(energy[first] - energy[second]) <= _GAIN_CHANGE * np.abs(energy[first])
        places = np.unique([columns[name][first] // _PLACE for name in ("chip_x", "chip_y")], axis=1)
        if alike.mean() > _AGREEING_FRACTION and places.shape[1] >= _FEWEST_PLACES:
            moves = [columns[name][first].astype(float) - columns[name][second] for name in "xy"]
            same = np.hypot(*moves) < _ASPECT_CHANGE
    is_duplicate = np.zeros(len(energy), bool)
    is_duplicate[second[same]] = True
    return is_duplicate


def _candidates(keys: list[np.ndarray]) -> IntArray:
    """Return the rows whose keys hash alike, which is quicker to find than equal keys. The first is time."""
    time = keys[0]
    found = [np.empty(0, int)]
    for start, stop in pairwise([*np.searchsorted(time, time[::_BLOCK]), len(time)]):
        code = np.zeros(stop - start, np.uint64)
        for key in keys:
            code ^= key[start:stop].astype(float).view(np.uint64)
            code ^= code >> np.uint64(32)
            code *= _MIXER
        ordered = np.sort(code)
        if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
            found.append(start + np.flatnonzero(twice[np.searchsorted(twice[:-1], code)] == code))
    return np.concatenate(found)
