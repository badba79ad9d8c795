"""The search for dips and eclipses.

On a clock that runs with the exposure, a steady source's photons are uniform, and the number in a window
is binomial. The longest window that holds k photons is found for each k of a ladder. It is then judged
against the faintest state of the source outside it, and against both of its sides: so the quiet time
before, after or between flares is no dip.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s8_timing.transients.blocks import block_edge_indices
from xsifter._stages.s8_timing.variability.tracks import FULL, Curve, Track

LEAST_PHOTONS = 12  # with fewer, even a gap of half the time has a chance above 1%
LONGEST = 0.5  # of the exposure: a longer low is the source's usual state
RUNG = 1.4
YIELD = 0.4  # false alarms per rung, whose windows overlap; measured by benchmarks/timing_false_alarms.py
GAIN_ERROR = 0.03  # how much a steady source's rate changes as it dithers over the chip's unevenness
LOSS_ERROR = 0.3  # of the exposure lost at an edge or a dead column
LONGEST_DITHER = 2000.0  # seconds
CELLS = 96  # into which the photons outside a window are grouped: the cost of their blocks is quadratic
SIDE_SHARE = 1 / 3  # of a dip's evidence that each side must give by itself; a faint one must give all
SHORT = 1 / 6  # of the exposure: a longer low needs both sides, even if the source is otherwise steady
# A long low may well be the source at rest between flares, so any other rest counts against it.
BLOCK_COSTS = 5.5, 3.0  # in log likelihood, beside a short window and a long one
QUIET_SHARES = 1 / 3, 0.1  # of the exposure outside each, at least, that it is compared with
_SURE = np.maximum(1 - LOSS_ERROR * (FULL / np.arange(FULL + 1).clip(1) - 1), 0) * (1 - GAIN_ERROR)


class Dip(NamedTuple):
    """A source's most significant drop in one visit. Only one that was measured has times and a depth."""

    log_chance: float
    """Of such a drop at any time and of any length, if the source is steady."""
    start: float = math.nan
    stop: float = math.nan
    depth: float = math.nan


def find_dip(track: Track, limit: float) -> Dip | None:
    """Return the best dip, measured if its log chance is below `limit`; None if photons are too few."""
    if len(track.telling) < LEAST_PHOTONS:
        return None
    time, steady, half = track.telling, track.steady(), track.visit.frame_time / 2
    sure = _sure_clock(track, steady)
    starts, stops = (
        np.concatenate([steady.time[:1], time + half]),
        np.concatenate([time - half, steady.time[-1:]]),
    )
    opens, closes = sure.at(starts), sure.at(stops)
    if track.visit.dither is not None and not track.visit.dither.known:
        closes -= track.doubt / (1 + track.doubt) * LONGEST_DITHER / track.exposure
    first, held, log_chance, trials = emptiest_windows(opens, closes)
    values, found = log_chance + trials, None
    for rung in np.argsort(values):
        if values[rung] >= (found[0] if found else limit):
            break
        low, high = int(first[rung]), int(first[rung] + held[rung])
        window = steady.at(np.array([starts[low], stops[high]]))
        judged, rate = _judge(steady.at(time), low, high, window, float(closes[high] - opens[low]))
        value = values[rung] = max(judged, log_chance[rung]) + trials[rung]
        if value < (found[0] if found else limit):
            found = value, low, high, rate
    if found is None:
        return Dip(min(float(values.min()), 0.0))
    value, low, high, rate = found
    low, high = _sharpen(steady.at(starts), steady.at(stops), low, high, rate)
    inside = (high - low) / max(float(np.ptp(steady.at(np.array([starts[low], stops[high]])))), 1e-12)
    others = len(time) - float(np.sort(track.weight)[-len(time) :].sum())
    depth = min(max((rate - inside) / max(rate - others, 1e-9), 0.0), 1.0)
    return Dip(float(value), float(starts[low]), float(stops[high]), depth)


def _sure_clock(track: Track, steady: Curve) -> Curve:
    """Return the steady clock with its uncertainty taken off each step, so that it ends below 1."""
    kept = _SURE[track.level]
    if track.flare_share:  # its steps are cut finer
        kept = kept[np.searchsorted(track.live().time[1:-1], steady.time[:-1], side="right")]
    share = np.zeros(len(steady.time))
    share[1:] = ((steady.share[1:] - steady.share[:-1]) * kept).cumsum()
    return Curve(steady.time, share)


def _judge(clock: FloatArray, low: int, high: int, window: FloatArray, sure: float) -> tuple[float, float]:
    """Return the log chance of the window with photons `low` to `high`, and the rate that it is judged by.

    `window` has its ends on the clock, and `sure` is the part of its length that is beyond doubt.
    """
    length = window[1] - window[0]
    long = int(length > SHORT)
    outside = np.r_[clock[:low], clock[high:] - length]
    groups = np.unique(np.r_[np.linspace(0, len(outside), CELLS).astype(np.int64), low])
    edges = np.r_[0, (outside[1:] + outside[:-1]) / 2, 1 - length][groups]
    edges[groups == low] = window[0]
    cuts = block_edge_indices(groups, edges, BLOCK_COSTS[long], shortest=0.2 / len(outside))
    counts, spans = np.diff(groups[cuts]), np.maximum(np.diff(edges[cuts]), 1e-12)
    order = np.argsort(counts / spans)
    quiet = order[: np.searchsorted(np.cumsum(spans[order]), QUIET_SHARES[long] * spans.sum()) + 1]

    def against(photons: int, span: float) -> float:
        return _log_at_most(high - low, int(photons) + high - low, sure / (sure + max(float(span), 0.0)))

    log_chance = against(counts[quiet].sum(), spans[quiet].sum())
    rate = counts[quiet].sum() / spans[quiet].sum()
    if len(counts) > 1 or long:
        here = int(np.searchsorted(groups, low))
        for side in (cuts[cuts < here][-1:], cuts[cuts > here][:1]):
            end = side[0] if len(side) else here
            photons, span = abs(groups[end] - low), abs(edges[end] - window[0])
            faint = photons < rate * span - 2 * math.sqrt(rate * span)
            log_chance = max(log_chance, against(photons, span) / (1 if faint else SIDE_SHARE))
    return log_chance, rate


def _sharpen(opens: FloatArray, closes: FloatArray, low: int, high: int, rate: float) -> tuple[int, int]:
    """Move the ends of a window to where a drop from `rate` is likeliest."""
    count = np.arange(len(opens))
    for _ in range(3):
        length = closes[high] - opens[low]
        inside = min((high - low + 0.5) / length, 0.95 * rate)
        gain, cost = rate - inside, math.log(rate / inside)
        first, last = np.searchsorted(opens, [opens[low] - length / 2, closes[high] + length / 2])
        low = int(first + np.argmax((cost * count - gain * opens)[first : high + 1]))
        high = int(low + np.argmax((gain * closes - cost * count)[low : max(last, low + 1)]))
    return low, high


@jit
def _log_at_most(held: int, photons: int, chance: float) -> float:
    """Return the log of the binomial chance of `held` or fewer; 0 unless that is below the mean."""
    if not held < photons * chance < photons:
        return 0.0
    term, total = 1.0, 1.0
    for k in range(held, 0, -1):
        term *= k * (1 - chance) / ((photons - k + 1) * chance)
        total += term
        if term < 1e-6 * total:
            break
    ways = math.lgamma(photons + 1.0) - math.lgamma(held + 1.0) - math.lgamma(photons - held + 1.0)
    return ways + held * math.log(chance) + (photons - held) * math.log1p(-chance) + math.log(total)


@jit
def emptiest_windows(
    opens: FloatArray, closes: FloatArray
) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
    """Return, for each rung, the best window's first photon and number of them, log chance and log trials.

    A window may open at the start or after each photon, and close before each photon or at the end. As
    one with k photons where μ are due slides along, it comes to hold so few about ``N (1 - k / μ)²``
    times as often as a fixed one does (Alm 1983).
    """
    photons, rungs = len(opens) - 1, 0
    first, held = np.zeros(64, np.int64), np.zeros(64, np.int64)
    log_chance, trials = np.zeros(64), np.zeros(64)
    while held[rungs] < LONGEST * photons - math.sqrt(photons) or rungs == 0:
        k, longest = held[rungs], 0.0
        for start in range(photons + 1 - k):
            length = closes[start + k] - opens[start]
            if longest < length <= LONGEST:
                first[rungs], longest = start, length
        log_chance[rungs] = _log_at_most(k, photons, longest)
        due = max(photons * longest, k + 1.0)
        trials[rungs] = 1 + photons * (1 - k / due) ** 2 / (1 - longest * k / due) * (1 - longest)
        rungs += 1
        held[rungs] = max(k + 1, int(k * RUNG + 0.5))
    for rung in range(rungs):
        trials[rung] = math.log(trials[rung] * (1 + YIELD * (rungs - 1)))
    return first[:rungs], held[:rungs], log_chance[:rungs], trials[:rungs]
