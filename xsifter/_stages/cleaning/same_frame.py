"""Artefacts of a single frame that cover a wide area: streaks along rows, and particle showers.

The frames before and after are the control sample. A real source, of any brightness or shape, puts as many
photons into those frames as into the one that is tested.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.cleaning.sky_likelihood import SkyLikelihood
from xsifter.pmf.filter import excess_sigma

CONTROL_FRAMES = 10  # before and after the frame that is tested
NODE_COLUMNS = 256  # the columns that one amplifier reads
CONTROL_ROWS = 4  # above and below the row that is tested
STREAKING_SIGMA = 5.0  # a chip is searched for streaks if its excess of same-frame pairs is this significant
DEBRIS_COLUMNS = 16  # closer pairs may be cosmic-ray debris, so they are no evidence of streaks
STREAK_CONTINUES = 0.5  # the chance that a streak has one more event
SHOWER_BOXES = (20, 80)  # chip pixels on a side; the smaller box is for regions of bright emission
LEAST_SHOWER = 4  # events; close pairs and triples are tested as debris
SHOWER_CHANCE = 2e-4  # the highest chance that so many of the control frames' photons fall in one frame
ABRUPTNESS = 3.0  # a shower's events over those in the four nearest frames; a real burst has less


def find_row_streaks(sky: SkyLikelihood) -> Iterator[tuple[IntArray, FloatArray]]:
    """Yield, for each chip whose readout makes streaks, their events and each one's log odds.

    A streak is several events in one frame, one row and one node. CCD 8 of ACIS has many unless
    ``destreak`` was run.
    """
    frames, nodes = int(sky.frame.max()) + 2 * CONTROL_FRAMES + 1, sky.side // NODE_COLUMNS + 1
    node = sky.chip * nodes + np.clip(sky.events.chip_x - 1, 0, sky.side) // NODE_COLUMNS
    key = (node * sky.side + sky.pixel // sky.side % sky.side) * frames + sky.frame
    ordered, column = np.divmod(
        np.sort(key * NODE_COLUMNS + (sky.events.chip_x - 1) % NODE_COLUMNS), NODE_COLUMNS
    )
    step, chip = np.diff(ordered), ordered[1:] // (frames * sky.side * nodes)
    wide = np.abs(np.diff(column)) > DEBRIS_COLUMNS
    together, apart = (np.bincount(chip[wide & (step == gap)], minlength=len(sky.seconds)) for gap in (0, 1))
    # For real photons, pairs in the same frame are half as common as pairs in consecutive frames.
    for n in np.flatnonzero(excess_sigma(together.astype(float), apart + 1.0) > STREAKING_SIGMA):
        groups, repeats = np.unique(ordered[1:][(step == 0) & (chip == n)], return_counts=True)
        rows = groups[:, None] + frames * np.arange(-CONTROL_ROWS, CONTROL_ROWS + 1)
        size = repeats + 1
        around = _count_within(ordered, rows, CONTROL_FRAMES).sum(axis=1) - size
        usual = sky.mean_rates[n] * sky.frame_times[n] * NODE_COLUMNS
        expected = np.maximum(around / (rows.shape[1] * (2 * CONTROL_FRAMES + 1)), usual)
        live = np.count_nonzero(sky.field.observation.chips[n].live)
        trials = live / NODE_COLUMNS * sky.seconds[n] / sky.frame_times[n]
        streak = math.log(len(groups) / trials) + repeats * math.log(STREAK_CONTINUES)
        log_odds = streak - (size * np.log(expected) - np.vectorize(math.lgamma)(size + 1))
        groups, log_odds = groups[log_odds > 0], log_odds[log_odds > 0]
        events = np.flatnonzero(np.isin(key, groups))
        yield events, log_odds[np.searchsorted(groups, key[events])]


def find_showers(sky: SkyLikelihood) -> Iterator[tuple[IntArray, float]]:
    """Yield each cluster of events that lasts a single frame, with the log odds against the sky."""
    frames = int(sky.frame.max()) + 2 * CONTROL_FRAMES + 1
    log_odds = np.zeros(len(sky.frame))
    row, column = np.divmod(sky.pixel % sky.side**2, sky.side)
    for box in SHOWER_BOXES:
        side = sky.side // box + 2
        x, y = column // (box // 2), row // (box // 2)
        for right, up in ((0, 0), (0, 1), (1, 0), (1, 1)):
            key = ((sky.chip * side + ((y + up) >> 1)) * side + ((x + right) >> 1)) * frames + sky.frame
            groups, odds = _single_frame_clusters(np.sort(key))
            if len(groups):
                own = np.flatnonzero(np.isin(key, groups))
                log_odds[own] = np.maximum(log_odds[own], odds[np.searchsorted(groups, key[own])])
    events = np.flatnonzero(log_odds)
    chip_frame = sky.chip[events] * frames + sky.frame[events]
    for one in np.unique(chip_frame):
        members = events[chip_frame == one]
        yield members, float(log_odds[members].max())


def _single_frame_clusters(ordered: IntArray) -> tuple[IntArray, FloatArray]:
    """Return the keys that are showers, and their log odds.

    `ordered` holds a sorted key for each event. A key encodes the event's box and frame, and goes up by one
    from a frame to the next.
    """
    later = ordered[LEAST_SHOWER - 1 :]
    groups = np.unique(later[later == ordered[: len(later)]])
    size, nearest, total = (_count_within(ordered, groups, reach) for reach in (0, 2, CONTROL_FRAMES))
    abrupt = size >= ABRUPTNESS * (nearest - size)
    groups, size, total = groups[abrupt], size[abrupt], total[abrupt]
    log_ways = [math.log(math.comb(n, k)) for n, k in zip(total.tolist(), size.tolist(), strict=True)]
    log_odds = (size - 1) * math.log(2 * CONTROL_FRAMES + 1) - np.array(log_ways)
    passing = log_odds > -math.log(SHOWER_CHANCE)
    return groups[passing], log_odds[passing]


def _count_within(ordered: IntArray, keys: IntArray, reach: int) -> IntArray:
    """Return how many of the sorted values `ordered` are within `reach` of each key."""
    return np.searchsorted(ordered, keys + reach, side="right") - np.searchsorted(ordered, keys - reach)
