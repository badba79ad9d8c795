"""Artefacts of a single frame that cover a wide area: streaks along rows, particle showers and tracks.

The frames before and after are the control sample. A real source, of any brightness or shape, puts as many
photons into those frames as into the one that is tested.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import i0e

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.cleaning.sky_likelihood import BURST_SECONDS, SAME_FRAME, SkyLikelihood, log_sky_spectrum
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
TRACK_CHANCE = 0.02  # as `SHOWER_CHANCE`, for a cluster whose shape is then tested
TRACK_RATE = 1e-10  # per pixel and second: about one of four events or more in 15 ks of seven CCDs
TRACK_CONTINUES = 0.5  # the chance that a track has one more event
BRIEF_BURSTS = np.array([1.1, 2.0])  # frames: the further lengths of a real burst that a track must beat
# Standard deviations along and across, in chip pixels, all equally likely: lines, and one wide shower.
TRACK_SHAPES = np.array([*((along, across) for along in (1.5, 4, 12, 35) for across in (0.5, 1.0)), (25, 25)])


def find_row_streaks(sky: SkyLikelihood) -> Iterator[tuple[IntArray, FloatArray]]:
    """Yield, for each chip whose readout makes streaks, their events and each one's log odds.

    A streak is several events in one frame, one row and one node. CCD 8 of ACIS has many unless
    ``destreak`` was run.
    """
    frames, nodes = int(sky.frame.max()) + 2 * CONTROL_FRAMES + 2, sky.side // NODE_COLUMNS + 1
    node = sky.chip * nodes + np.clip(sky.events.chip_x - 1, 0, sky.side) // NODE_COLUMNS
    key = (node * sky.side + sky.pixel // sky.side % sky.side) * frames + np.rint(sky.frame).astype(int)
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
    """Yield each cluster of events that lasts a single frame, with the log odds against the sky.

    Where cosmic rays leave afterglows, they also make clusters of every shape, far more often than the sky
    does. Any other cluster must also fit a particle's track better than the PSF.
    """
    frames = int(sky.frame.max()) + 2 * CONTROL_FRAMES + 2
    is_common, log_odds = sky.field.observation.camera.has_afterglows, np.zeros(len(sky.frame))
    clusters: dict[tuple[int, ...], float] = {}
    row, column = np.divmod(sky.pixel % sky.side**2, sky.side)
    for box in SHOWER_BOXES:
        side = sky.side // box + 2
        x, y = column // (box // 2), row // (box // 2)
        for right, up in ((0, 0), (0, 1), (1, 0), (1, 1)):
            key = ((sky.chip * side + ((y + up) >> 1)) * side + ((x + right) >> 1)) * frames + sky.frame
            starts, odds = _single_frame_clusters(np.sort(key))
            if len(starts):
                near = np.flatnonzero(_count_within(starts, key, SAME_FRAME))
                for start, own in zip(starts, odds.tolist(), strict=True):
                    cluster = tuple(near[(key[near] >= start) & (key[near] < start + SAME_FRAME)].tolist())
                    clusters[cluster] = max(clusters.get(cluster, 0), own)
    for cluster, own in clusters.items():
        members, is_shower = np.array(cluster), is_common and own > -math.log(SHOWER_CHANCE)
        log_odds[members] = np.maximum(log_odds[members], own if is_shower else _track_log_odds(sky, members))
    events = np.flatnonzero(log_odds)
    events = events[np.argsort(sky.chip[events], kind="stable")]
    gaps = np.diff(sky.chip[events] * frames + sky.frame[events], prepend=-np.inf)
    for members in np.split(events, np.flatnonzero(gaps >= SAME_FRAME))[1:]:
        yield members, float(log_odds[members].max())


def _single_frame_clusters(ordered: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the first key of each cluster that the frames around it do not explain, and its log odds.

    `ordered` holds a sorted key for each event. A key encodes the event's box and time, and goes up by one
    from a frame to the next.
    """
    later = ordered[LEAST_SHOWER - 1 :]
    first = np.flatnonzero(later - ordered[: len(later)] < SAME_FRAME)
    end = np.searchsorted(ordered, ordered[first] + SAME_FRAME)
    first, end = (values[np.diff(end, prepend=0) > 0] for values in (first, end))  # No part of another.
    size, middle = end - first, (ordered[first] + ordered[end - 1]) / 2
    nearest, total = (_count_within(ordered, middle, reach + 0.5) for reach in (2, CONTROL_FRAMES))
    abrupt = size >= ABRUPTNESS * (nearest - size)
    first, size, total = first[abrupt], size[abrupt], total[abrupt]
    log_ways = [math.log(math.comb(n, k)) for n, k in zip(total.tolist(), size.tolist(), strict=True)]
    log_odds = (size - 1) * math.log(2 * CONTROL_FRAMES + 1) - np.array(log_ways)
    passing = log_odds > -math.log(TRACK_CHANCE)
    return ordered[first[passing]], log_odds[passing]


def _track_log_odds(sky: SkyLikelihood, members: IntArray) -> float:
    """Return the log odds that one particle made these events, and no source, however brief its burst.

    A track is an elliptical Gaussian on the chip. Its position and its direction are integrated out.
    """
    steps, (along, across) = len(members) - 1, TRACK_SHAPES.T
    narrow, wide = np.linalg.eigvalsh(steps * np.cov(sky.events.chip_x[members], sky.events.chip_y[members]))
    shapes = np.log(i0e((wide - narrow) * (across**-2 - along**-2) / 4))
    shapes -= (wide / along**2 + narrow / across**2) / 2 + steps * np.log(2 * np.pi * along * across)
    frame_time = sky.frame_times[sky.chip[members[0]]]
    track = np.logaddexp.reduce(shapes) + log_sky_spectrum(sky.events.energy[members]).sum()
    track += math.log(TRACK_RATE / len(shapes)) + steps * math.log(TRACK_CONTINUES / frame_time)
    track += math.lgamma(len(members))  # The orders in which the other events may follow the first.
    durations = np.sort(np.r_[BRIEF_BURSTS * frame_time, BURST_SECONDS])
    return float(track) - sky.log_sky_likelihood(members, members, durations)


def _count_within(ordered: np.ndarray, keys: np.ndarray, reach: float) -> IntArray:
    """Return how many of the sorted values `ordered` are within `reach` of each key."""
    return np.searchsorted(ordered, keys + reach, side="right") - np.searchsorted(ordered, keys - reach)
