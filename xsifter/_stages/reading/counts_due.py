"""The one test for exposure that was lost or added: the counts in a box against the counts due there.

A box is a range of time, of phase, or of pixels in the frame of a chip or of the sky. `log_ratio` weighs it,
`needed` counts the trials, and `silences` puts its borders along each axis in turn. Where only the share
of a total is due, `share_ratio` weighs it, and `common_odds` asks whether many witnesses agree on it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray

CHANCE = 1e-7  # Of a false finding in one scan; a file has some dozen scans.
STRAY_FRACTION = 1e-3  # Of the counts due, that a lost box is expected to hold all the same.
MOST_STRAYS = 0.02  # Of the counts due. A box with more is faint, not lost.
MOST_STRAYS_SEEN = 32  # Where more lie together, they give the counts due there.
CLUMP = 4  # So many events close together are no strays: they show a live place.
SEED = 1 / 3  # The part of a box's evidence that a window on a coarse grid is sure to hold.
SEEDS_TRIED = 4  # If the best few windows grow into no finding, the others are chance too.
BORDER_EVENTS = 8  # Beyond a side of a box, whose distance gives the density there.
WITNESS = 5.0  # The `log_ratio` from which a witness speaks: 3.2σ. It is asked about one given box.
MOST_VARIANCE = 25.0  # counts². A brighter witness has only the weight of one with this, so none dominates.
MARGIN = 2.0  # Standard errors, added to the share that witnesses show.

Box = tuple[slice, slice]
"""Rows and columns."""


def log_ratio(seen: FloatArray | float, due: FloatArray, factor: FloatArray | float) -> FloatArray:
    """Return the log of the Poisson likelihood ratio that the rate is `factor` times the one that is due.

    It adds up over the parts of a box. `STRAY_FRACTION` asks whether exposure was lost, a factor above 1
    whether some was added, and ``seen / due`` gives the largest ratio of either sign.
    """
    return np.asarray(seen * np.log(factor, dtype=due.dtype) - (factor - 1) * due)


def share_ratio(seen: Any, share: Any, total: Any) -> Any:
    """Return the `log_ratio` of a box with `seen` of `total` counts, where this `share` of them is due.

    It is that of the box and of the rest together, and is negative for a deficit.
    """
    due = np.clip(share, 1e-9, 1 - 1e-9) * np.asarray(total, float) + 1e-12
    parts = (seen, due), (total - seen, total + 2e-12 - due)
    return np.sign(seen - due) * sum(log_ratio(n, mean, (n + 1e-12) / mean) for n, mean in parts)


def best_run(seen: FloatArray, due: FloatArray) -> tuple[int, int, float]:
    """Return the first bin, the length and the `share_ratio` of the brightest run of bins on a circle."""
    first, length = np.indices((len(seen), len(seen))).reshape(2, -1)
    passed = np.cumsum(np.c_[[0, 0], np.tile([seen, due / due.sum()], 2)], axis=1)
    inside, share = (passed[:, first + length] - passed[:, first]).clip(0, seen.sum())
    ratios = share_ratio(inside, share, seen.sum())
    return int(first[ratios.argmax()]), int(length[ratios.argmax()]), float(ratios.max())


def common_odds(seen: FloatArray, share: FloatArray, total: FloatArray) -> float:
    """Return the factor by which many witnesses together raise the odds of a box, or 1 if they do not.

    Each has the arguments of `share_ratio`. One may have changed for reasons of its own, so the clearest is
    left out, and so is each further one that stands out from the rest.
    """
    counts = np.array([seen, share * total, total])[:, total > 0]
    counts *= MOST_VARIANCE / np.maximum(counts[1] * (1 - counts[1] / counts[2]), MOST_VARIANCE)
    seen, due, total = counts.sum(axis=1)
    if counts.shape[1] < 3 or share_ratio(seen, due / total, total) < WITNESS:
        return 1.0
    counts = counts[:, np.argsort(share_ratio(counts[0], counts[1] / counts[2], counts[2]), kind="stable")]
    seen, due, total = np.cumsum(counts, axis=1)[:, 1:-1]
    most = np.clip(seen + MARGIN * np.sqrt(np.maximum(seen * (1 - seen / total), 1)), 0, total * (1 - 1e-6))
    odds = np.maximum(most / (total - most) * (total - due) / (due + 1e-9), 1)
    own, expected, size = counts[:, 2:]
    agrees = share_ratio(own, expected * odds / (size + expected * (odds - 1)), size) < WITNESS
    last = np.flatnonzero(agrees).max(initial=0)
    return float(odds[last]) if share_ratio(seen, due / total, total)[last] > WITNESS else 1.0


def needed(events: float) -> float:
    """Return the `log_ratio` that makes a finding. A box can begin at any event, so each is a trial."""
    return math.log(max(events, 1) / CHANCE)


def silences(due: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Return the first wait, the last wait and the `log_ratio` of each stretch with no events but strays.

    `due` holds the counts due in each wait between events, along any axis.
    """
    cost = -math.log(STRAY_FRACTION)
    long, firm = np.flatnonzero(due > cost), np.flatnonzero(due > 2 * cost)
    # Events are strays only if the silence on each side outweighs them, and one more.
    between = np.diff(firm)
    joined = (between < CLUMP) & ((between + 1) * cost < np.minimum(due[firm[:-1]], due[firm[1:]]))
    joined = np.r_[False, joined, False][np.searchsorted(firm, long[:-1], side="right")]
    first, last = long[np.r_[True, ~joined][: len(long)]], long[np.r_[~joined, True][: len(long)]]
    passed = np.r_[0, np.cumsum(due)]
    total, strays = passed[last + 1] - passed[first], last - first
    return first, last, log_ratio(strays, total, STRAY_FRACTION) * (strays < CLUMP + MOST_STRAYS * total)


def in_box(box: Box, x: IntArray, y: IntArray) -> BoolArray:
    """Return which of the pixels ``[y, x]`` lie in a box."""
    rows, columns = box
    return (y >= rows.start) & (y < rows.stop) & (x >= columns.start) & (x < columns.stop)


@dataclass(frozen=True)
class CountsImage:
    """The pixels of some events, counted from 0, and the counts due in cells of `cell` pixels on a side."""

    x: IntArray
    y: IntArray
    due: FloatArray
    cell: int

    def index(self) -> IntArray:
        """Return the cell of each event, in the flattened `due`."""
        return self.y // self.cell * self.due.shape[1] + self.x // self.cell

    def cells(self, box: Box) -> Box:
        """Return the cells that a box of pixels touches."""
        rows, columns = (slice(side.start // self.cell, -(-side.stop // self.cell)) for side in box)
        return rows, columns

    def grown(self, seed: Box) -> tuple[Box, float]:
        """Return the lost box around a `seed`, and its `log_ratio`, which is 0 if there is none."""
        box, ratio = list(seed), 0.0
        for turn, axis in enumerate((0, 1) * 4):
            along, across = (self.x, self.y) if axis else (self.y, self.x)
            side, band, cells = box[axis], box[1 - axis], self.cells((box[0], box[1]))[1 - axis]
            # Where the band is a little too wide, its rim catches the wings of a star that lies on a side.
            # So the last turns leave the rim out, and move only a side up to which the events crowd.
            rim = (band.stop - band.start) // 8 * (turn >= 6)
            band = slice(band.start + rim, band.stop - rim)
            profile = (self.due if axis else self.due.T)[cells].mean(axis=0, dtype=float)
            profile = profile.repeat(self.cell) * (band.stop - band.start) / self.cell**2
            passed = np.r_[0, np.cumsum(profile)]
            ends = np.r_[-1, np.sort(along[(across >= band.start) & (across < band.stop)]), len(profile)]
            first, last, ratios = silences(passed[ends[1:]] - passed[ends[:-1] + 1])
            shared = np.minimum(ends[last + 1], side.stop) - np.maximum(ends[first] + 1, side.start)
            if shared.max(initial=0) <= 0:
                return ((box[0], box[1]), float(ratio)) if rim else (seed, 0.0)
            low, high = first[shared.argmax()], last[shared.argmax()] + 1
            # So few events between a border and the image's edge are strays too.
            low, high = low * (low >= CLUMP), high if high < len(ends) - CLUMP else len(ends) - 1
            # The silence reaches past each true border by one mean step between events.
            beyond = ends[max(low - BORDER_EVENTS, 0)], ends[min(high + BORDER_EVENTS, len(ends) - 1)]
            steps = (np.abs(ends[[low, high]] - beyond) // BORDER_EVENTS).clip(
                0, (ends[high] - ends[low]) // 4
            )
            sides = np.array([ends[low] + 1 + steps[0], ends[high] - steps[1]])
            if rim:
                crowded = (np.abs(ends[[low, high]] - beyond) <= 1) & [low > 0, high < len(ends) - 1]
                sides = np.where(crowded, sides, [side.start, side.stop])
            box[axis], ratio = slice(*sides.tolist()), ratio if rim else ratios[shared.argmax()]
        return (box[0], box[1]), float(ratio)

    def lost_boxes(self) -> Iterator[Box]:
        """Yield the boxes that lack their counts, the strongest first. No count is due in two of them."""
        left, least = replace(self, due=self.due.copy()), needed(len(self.x))
        counts = np.bincount(self.index(), minlength=self.due.size).astype(np.float32).reshape(self.due.shape)
        while True:
            windows = sorted(_best_windows(log_ratio(counts, left.due, STRAY_FRACTION), self.cell))
            tried = (left.grown(box) for ratio, box in windows[::-1][:SEEDS_TRIED] if ratio > SEED * least)
            if (box := next((box for box, ratio in tried if ratio > least), None)) is None:
                return
            if left.due[self.cells(box)].sum() < SEED * least:  # Its counts were due at its very border.
                return
            yield box
            left.due[self.cells(box)] = 0


def _best_windows(ratio: FloatArray, cell: int) -> Iterator[tuple[float, Box]]:
    """Yield the best window of each size, in pixels. Its sides are powers of 2, and it moves by halves."""
    height = cell
    while len(ratio) > 1:
        bands, width = (ratio[1:] + ratio[:-1]).T.copy(), cell
        while len(bands) > 1:
            windows = bands[1:] + bands[:-1]
            i, j = divmod(int(windows.argmax()), windows.shape[1])
            yield float(windows[i, j]), np.s_[j * height : (j + 2) * height, i * width : (i + 2) * width]
            bands, width = windows[::2], 2 * width
        ratio, height = (ratio[1:] + ratio[:-1])[::2], 2 * height
