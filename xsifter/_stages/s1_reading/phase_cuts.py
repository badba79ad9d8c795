"""Gaps that recur with a period, as a filter on a pulsar's phase leaves them.

Each may be too short to tell from a wait between events. Folded, they are one long gap.
"""

from __future__ import annotations

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.s1_reading.emptiness import MISSING_EVENTS

_SHORTEST_PERIOD = 11.0  # s. A shorter one may be that of the frames, whatever the header says.
_FEWEST_CYCLES = 30  # With fewer, the gaps are long enough to be found one by one.
_BIN = 2.5  # s
_MOST_BINS = 1 << 19
_NOISE_BINS = 64  # Frequencies whose median power is the noise, which flares raise at the low ones.
_LEAST_POWER = 30.0  # Over the noise's mean.
_HARMONICS = 4  # Of which the strongest peak may be one, if little of the cycle was kept.
_FOLDED_EVENTS = 2000, 20_000  # To find the period, and to refine it.


def periodic_gaps(
    good_times: FloatArray, background: FloatArray, time: FloatArray, frame_time: float
) -> FloatArray:
    """Return the stretches at those phases of a period of the `background` at which no event came at all."""
    start, span, none = good_times[0, 0], good_times[-1, 1] - good_times[0, 0], np.empty((0, 2))
    peak = _strongest_frequency(good_times, background)
    # Good times that are shorter than the period follow it already, as those of interleaved frames do.
    if peak is None or np.median(np.diff(good_times)) * peak < 1:
        return none
    time = time - start
    rough = [_widest(time, peak / n, 0.5 / span / n, _FOLDED_EVENTS[0]) for n in range(1, _HARMONICS + 1)]
    width, frequency = max(rough)
    if width * min(len(time), _FOLDED_EVENTS[0]) < MISSING_EVENTS / 2:
        return none
    frequency = _widest(time, frequency, 0.04 / span, _FOLDED_EVENTS[1])[1]
    phase, width = _empty_phases(time, frequency)
    if width / frequency < frame_time:
        return none
    opens = start + (np.arange(-1, span * frequency + 1) + phase) / frequency
    gaps = intervals.intersect(good_times, np.column_stack([opens + 1e-3, opens + width / frequency - 1e-3]))
    lost = intervals.length(gaps)
    return gaps if len(background) * lost > MISSING_EVENTS * (intervals.length(good_times) - lost) else none


def _strongest_frequency(good_times: FloatArray, time: FloatArray) -> float | None:
    start, span = good_times[0, 0], good_times[-1, 1] - good_times[0, 0]
    count = int(span / _BIN) + 1
    if not _NOISE_BINS * _SHORTEST_PERIOD < span < _MOST_BINS * _BIN:
        return None
    expected = np.diff(intervals.elapsed(good_times, start + _BIN * np.arange(count + 1)))
    seen = np.bincount(np.clip((time - start) / _BIN, 0, count - 1).astype(int), minlength=count)
    size = 1 << (2 * count).bit_length()
    first, last = (int(size * _BIN / period) for period in (span / _FEWEST_CYCLES, _SHORTEST_PERIOD))
    power = np.abs(np.fft.rfft(seen - expected * (len(time) / expected.sum()), size)[first:last]) ** 2
    blocks = np.pad(power, (0, -len(power) % _NOISE_BINS), mode="reflect").reshape(-1, _NOISE_BINS)
    noise = np.maximum(np.median(blocks, axis=1) / np.log(2), len(time)).repeat(_NOISE_BINS)[: len(power)]
    strong = power * (power > _LEAST_POWER * noise)
    return float((first + strong.argmax()) / (size * _BIN)) if strong.any() else None


def _widest(time: FloatArray, frequency: float, reach: float, events: int) -> tuple[float, float]:
    """Return the widest range of empty phases within `reach` of a frequency, and its frequency."""
    some = time[:: len(time) // events + 1]
    for step in (reach / 4, reach / 16, reach / 64):
        width, frequency = max((_empty_phases(some, f)[1], f) for f in frequency + step * np.arange(-4, 5))
    return width, frequency


def _empty_phases(time: FloatArray, frequency: float) -> tuple[float, float]:
    """Return the start and the width of the widest range of phases without an event."""
    cycles = time * frequency
    phases = np.sort(cycles - np.floor(cycles))
    widths = np.diff(phases, append=phases[0] + 1)
    return float(phases[widths.argmax()]), float(widths.max())
