"""Finding the places and times worth a test, by walking the photons.

The photons are dealt into boxes about the size of the PSF, on four grids offset by half a box, and
each box's photons are walked in order of time with a flat filter. That costs a few operations for
each photon and window length, whatever the exposure. The few windows that reach nearly half the score of a
detection are then fitted with the true PSF.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._plumbing.threads import thread_map
from xsifter._stages.s2_layout.photons import order_by
from xsifter._stages.s2_layout.stamps import BLOCK, psf_at
from xsifter._stages.s8_timing.steady.sky import SteadySky
from xsifter._stages.s8_timing.steady.time_templates import LEAST_PHOTONS, Trials, tuned_counts
from xsifter._stages.s8_timing.steady.window_chances import Site, Window
from xsifter._stages.s8_timing.transients.spilled_light import DROWNING_COUNTS, drowned

BOX = 3.0  # side, in half-power radii
SIZE_STEP = 1.6  # from one size of box to the next
PSF_AREA = 12.0  # noise-equivalent, in square half-power radii; the screen needs it only roughly
TYPICAL_SHARPNESS = 5.0
PREFACTOR = 2.5  # by which the log likelihood ratio of a detection falls short of -ln(chance)
SCREEN_SHARE = 0.45  # of a detection's log likelihood ratio, that the flat filter must reach
FIT_SLACK = 4.0  # in log likelihood ratio, by which a fitted candidate may miss and still be tested
KNOWN_RADII = 1.5  # half-power radii, within which a box's photons are those of a known transient
MOST_FITTED = 1000  # photons; of more, a sample is fitted
NEAR_RUNGS = 3.0  # the factor in length within which a fit looks for a better window


class Candidate(NamedTuple):
    """A position in the library frame and a window."""

    lib_x: float
    lib_y: float
    window: Window
    margin: float
    """Roughly, the logarithm of the false alarms allowed over those that it stands for."""


def screen(
    sky: SteadySky,
    trials: Trials,
    budget: float,
    threads: int | None,
    known: Sequence[tuple[Site, Window]] = (),
) -> list[Candidate]:
    """Return the fitted candidates that could be within a `budget` of false alarms, best first.

    Those that are plainly the light of a `known` transient are left out.
    """
    stamps = sky.field.stamps
    durations = [trials.durations[0]]
    for duration in trials.durations[1:]:
        if duration > 1.8 * durations[-1]:
            durations.append(duration)
    sizes = np.rint(np.log(stamps.r50) / math.log(SIZE_STEP)).astype(int)
    of_block = np.where(stamps.of_block >= 0, sizes[stamps.of_block], sizes.min() - 1)
    block = (sky.field.lib_y / BLOCK).astype(np.int32) * of_block.shape[1] + (sky.field.lib_x / BLOCK).astype(
        np.int32
    )
    # Counts that a unit source would have to add, per second and square pixel, to double the rate.
    rate = sky.rate * sky.timeline.live_fraction / sky.field.spectrum[sky.channel]

    def walk(size: int) -> FloatArray:
        r50 = SIZE_STEP**size
        area = of_block == size
        for _ in range(math.ceil(BOX * r50 / 2 / BLOCK)):
            wide = np.pad(area, 1)
            area = area | wide[2:, 1:-1] | wide[:-2, 1:-1] | wide[1:-1, 2:] | wide[1:-1, :-2]
        events = np.flatnonzero(area.ravel()[block] & sky.usable)
        needed = np.array([_needed(trials, duration, r50, budget) for duration in durations])
        return _walk_boxes(sky, events, rate[events], BOX * r50, np.array(durations), SCREEN_SHARE * needed)

    found = np.concatenate(thread_map(walk, np.unique(sizes).tolist(), threads))
    _, distinct = np.unique(found[:, 2:], axis=0, return_index=True)
    lib_x, lib_y, start, length, _ = found[distinct].T
    start, new = start - sky.timeline.frame_time / 2, np.ones(len(lib_x), bool)
    for site, window in known:
        close = (lib_x - site.lib_x) ** 2 + (lib_y - site.lib_y) ** 2 < (
            KNOWN_RADII * stamps.r50[site.stamp]
        ) ** 2
        new &= ~(close & (start < window.stop) & (start + length > window.start))
    bright = [site for site, _ in known if len(site.time) > DROWNING_COUNTS]
    seeds = [
        (row[0], row[1], Window(*row[2:]))
        for row in np.column_stack([lib_x, lib_y, start, start + length, length])[new].tolist()
    ]
    fitted = thread_map(
        lambda seed: fit_candidate(sky, trials, budget, *seed),
        [seed for seed in seeds if not drowned(sky, bright, *seed)],
        sky.threads(threads),
    )
    return sorted((one for one in fitted if one.margin > -FIT_SLACK), key=lambda one: -one.margin)


def fit_candidate(
    sky: SteadySky,
    trials: Trials,
    budget: float,
    lib_x: float,
    lib_y: float,
    window: Window,
    *,
    also: IntArray | None = None,
    fixed: bool = False,
) -> Candidate:
    """Climb to the best position and, unless it is `fixed`, window. `also` are as in `Site`."""
    stamps, stamp = sky.field.stamps, sky.stamp(lib_x, lib_y)
    r50, reach = float(stamps.r50[stamp]), 0.0 if fixed else (NEAR_RUNGS - 1) * window.duration
    near = sky.index.near(lib_x, lib_y, sky.radius(stamp) + r50, window.start - reach, window.stop + reach)
    near = near[sky.usable[near] if also is None else sky.usable[near] | np.isin(near, also)]
    if len(near) < (2 if fixed else LEAST_PHOTONS):
        return Candidate(lib_x, lib_y, window, -np.inf)
    thinning = len(near) // MOST_FITTED + 1
    near = near[::thinning]
    durations = np.array([window.duration]) if fixed else trials.durations
    durations = durations[
        (durations < NEAR_RUNGS * window.duration) & (durations * NEAR_RUNGS > window.duration)
    ]
    channel = sky.channel[near]
    rate = sky.rate[near] * (sky.timeline.live_fraction / thinning) / sky.field.spectrum[channel]
    flux = tuned_counts(len(near) / np.sum(1 / rate) * PSF_AREA * r50**2 * durations)
    state = np.array([0.0, 0.0, window.start, np.argmin(np.abs(durations - window.duration))])
    offsets = sky.field.lib_x[near] - lib_x, sky.field.lib_y[near] - lib_y
    gain = _climb(
        stamps.model, stamp, stamps.scale[stamp], r50, *offsets,
        sky.time[near], channel, rate, durations, flux, sky.timeline.frame_time / 2, not fixed, state,
    )  # fmt: skip
    lib_dx, lib_dy, start, rung = state.tolist()
    duration = float(durations[int(rung)])
    margin = gain * thinning - _needed(trials, duration, r50, budget)
    return Candidate(lib_x + lib_dx, lib_y + lib_dy, Window(start, start + duration, duration), margin)


def _needed(trials: Trials, duration: float, r50: float, budget: float) -> float:
    """Return about the log likelihood ratio of a detection."""
    return max(
        trials.in_field(duration, TYPICAL_SHARPNESS, PSF_AREA * r50**2) - math.log(budget) - PREFACTOR, 8.0
    )


def _walk_boxes(
    sky: SteadySky, events: IntArray, rate: FloatArray, side: float, durations: FloatArray, needed: FloatArray
) -> FloatArray:
    """Return rows of the place, first photon's time, length and photons of the boxes' best windows."""
    found = [np.zeros((0, 5))]
    lib_x, lib_y, time = sky.field.lib_x[events], sky.field.lib_y[events], sky.time[events]
    if len(events):
        x, y = (((value - value.min()) * (2 / side)).astype(np.int64) for value in (lib_x, lib_y))
        columns, rows = int(x.max()) // 2 + 2, int(y.max()) // 2 + 2
        for right, up in ((0, 0), (0, 1), (1, 0), (1, 1)):
            order, first = order_by((y + up) // 2 * columns + (x + right) // 2, rows * columns)
            best = np.zeros((len(events) // 2 + 1, 5))
            count = _best_of_boxes(
                order,
                first,
                lib_x,
                lib_y,
                time,
                rate * side**2,
                durations,
                needed,
                sky.timeline.seconds,
                best,
            )
            found.append(best[:count].copy())
    return np.concatenate(found)


@jit
def _best_of_boxes(
    order: IntArray, first: IntArray, lib_x: FloatArray, lib_y: FloatArray, time: FloatArray,
    rate: FloatArray, durations: FloatArray, needed: FloatArray, seconds: float, found: FloatArray,
) -> int:  # fmt: skip
    """Fill a row of `found` for each box in which a window reaches the score `needed`, and count them."""
    count, gains, times = 0, np.zeros(len(order)), np.zeros(len(order))
    for box in range(len(first) - 1):
        low, high = first[box], first[box + 1]
        if high - low < 2:
            continue
        slowness, lowest = 0.0, np.inf
        for k in range(low, high):
            times[k] = time[order[k]]
            slowness += 1 / rate[order[k]]
            lowest = min(lowest, rate[order[k]])
        best = 0.0
        for rung in range(len(durations)):
            duration = durations[rung]
            flux = 3 + 4 * math.sqrt((high - low) / slowness * duration)
            # Fewer photons than this cannot reach the score, or are no more than the box has at any time.
            usual = (high - low) * duration / seconds
            fewest = (needed[rung] + best + flux) / math.log1p(flux / (lowest * duration))
            spread = math.sqrt(usual * (1 - min(duration / seconds, 1.0)))
            least = math.ceil(max(fewest, usual + 1.5 * spread, 2.0))
            end, done, score = low, low, 0.0
            for start in range(low, high - least + 1):
                if times[start + least - 1] - times[start] >= duration:
                    continue
                if start >= end:
                    end, done, score = start, start, 0.0
                while done < start:
                    score -= gains[done]
                    done += 1
                while end < high and times[end] - times[start] < duration:
                    gains[end] = math.log1p(flux / (rate[order[end]] * duration))
                    score += gains[end]
                    end += 1
                if score - flux - needed[rung] > best:
                    best = score - flux - needed[rung]
                    found[count, 0], found[count, 1] = start, end
                    found[count, 2], found[count, 3], found[count, 4] = times[start], duration, end - start
        if best > 0:
            x, y, weight = 0.0, 0.0, 0.0
            for k in range(int(found[count, 0]), int(found[count, 1])):
                x += lib_x[order[k]] / rate[order[k]]
                y += lib_y[order[k]] / rate[order[k]]
                weight += 1 / rate[order[k]]
            found[count, 0], found[count, 1] = x / weight, y / weight
            count += 1
    return count


@jit
def _climb(
    model: FloatArray, stamp: int, scale: float, r50: float, lib_dx: FloatArray, lib_dy: FloatArray,
    time: FloatArray, channel: IntArray, rate: FloatArray, durations: FloatArray, flux: FloatArray,
    half_frame: float, sliding: bool, state: FloatArray,
) -> float:  # fmt: skip
    """Improve `state`, which is the offset, start and rung, in place. Return the log likelihood ratio."""
    gains, ratio, best = np.zeros(len(lib_dx)), np.zeros(len(lib_dx)), 0.0
    for turn in range(2):
        rung = int(state[3])
        step, best, moves = r50 / 2, -np.inf, 0
        while step > r50 / 10 and moves < 12:
            x0, y0, moved = state[0], state[1], False
            for way in range(0 if best == -np.inf else 1, 5):
                x = x0 + step * ((way == 1) - (way == 2))
                y = y0 + step * ((way == 3) - (way == 4))
                score = -flux[rung]
                for k in range(len(lib_dx)):
                    if state[2] <= time[k] < state[2] + durations[rung]:
                        psf = psf_at(
                            model, stamp, channel[k], (lib_dx[k] - x) / scale, (lib_dy[k] - y) / scale
                        )
                        score += math.log1p(flux[rung] * psf / (scale**2 * rate[k] * durations[rung]))
                if score > best:
                    best, state[0], state[1], moved = score, x, y, way > 0
            moves += 1
            if not moved:
                step /= 2
        if turn or not sliding:
            break
        for k in range(len(lib_dx)):
            psf = psf_at(
                model, stamp, channel[k], (lib_dx[k] - state[0]) / scale, (lib_dy[k] - state[1]) / scale
            )
            ratio[k] = psf / (scale**2 * rate[k])
        best = -np.inf
        for rung in range(len(durations)):
            # A longer window makes fewer trials, and so needs less.
            end, score = 0, math.log(durations[rung]) - flux[rung]
            for start in range(len(lib_dx)):
                while end < len(lib_dx) and time[end] < time[start] - half_frame + durations[rung]:
                    gains[end] = math.log1p(flux[rung] * ratio[end] / durations[rung])
                    score += gains[end]
                    end += 1
                if score > best:
                    best, state[2], state[3] = score, time[start] - half_frame, rung
                score -= gains[start]
    return best
