"""The quick look at every frequency, which tells the few that deserve the exact test."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s8_timing.variability.tracks import Track

LEAST_CYCLES = 3  # in the time span
LEAST_STRENGTH = 10.0  # photons: the power of fewer, even if all in phase, is that of noise in a list
PHOTONS_PER_HARMONIC = 8  # fewer do not fix a profile, and its test would overstate them
MOST_HARMONICS = 8
HARMONIC_SHARES = {1: 0.55, 2: 0.15, 4: 0.15, 8: 0.15}  # of the false alarms: most pulses are broad
BINS_PER_PHOTON = 512  # bounds the cost of faint sources in long observations
MOST_BINS = 1 << 22
OVERSAMPLING = 2
SCALLOP = 1.1  # what a peak's power typically loses between the frequencies of the grid


class Band(NamedTuple):
    """What is searched for one source in one run of visits."""

    start: float
    """Of the first bin."""
    step: float
    bins: int
    lowest: float
    highest: float
    """Frequencies."""
    limit: float
    """The highest frequency of a harmonic."""
    harmonics: int
    spread: float
    """Seconds: the standard deviation of the times of exposure."""


class Peak(NamedTuple):
    """A frequency that stands out, with a rough log chance."""

    log_chance: float
    frequency: float
    harmonics: int


def band_of(tracks: Sequence[Track]) -> Band | None:
    """Return what can be searched, or None if the photons or the frames are too few."""
    strength = sum(track.strength for track in tracks)
    if strength < LEAST_STRENGTH:
        return None
    visits = [track.visit for track in tracks]
    start, stop = min(visit.start for visit in visits), max(visit.stop for visit in visits)
    slowest = max(visits, key=lambda visit: (round(visit.frame_time, 2), visit.stop - visit.start))
    frame, span = slowest.frame_time, stop - start
    frames = math.ceil(span / frame / min(BINS_PER_PHOTON * strength, MOST_BINS))
    step = frames * frame
    # A bin of several frames blurs the shortest periods that it could hold.
    highest = (0.5 if frames == 1 else 1 / 3) / step - 1 / span
    if highest < 2 * LEAST_CYCLES / span:
        return None
    start -= (start - slowest.frame_phase + frame / 2) % frame
    parts = [
        (track.strength / strength, (visit.start + visit.stop) / 2 - start, visit.stop - visit.start)
        for track, visit in zip(tracks, visits, strict=True)
    ]
    mean = sum(weight * middle for weight, middle, _ in parts)
    spread = math.sqrt(
        sum(weight * ((middle - mean) ** 2 + length**2 / 12) for weight, middle, length in parts)
    )
    harmonics = 1 << int(math.log2(min(max(strength / PHOTONS_PER_HARMONIC, 1), MOST_HARMONICS)))
    bins = int((stop - start) / step) + 1
    return Band(start, step, bins, LEAST_CYCLES / span, highest, 0.5 / frame - 1 / span, harmonics, spread)


def log_chance(band: Band, frequency: float, harmonics: int, evidence: float, sharpness: float) -> float:
    """Return the log chance of as strong a peak anywhere in the band.

    Twice the `evidence` is χ² with two degrees of freedom for each harmonic. Rice's formula gives how
    often it rises so high as the frequency moves, from the `sharpness`: minus its second derivative by
    the pulse's phase in radians. Each octave gets an equal part of the false alarms.
    """
    if evidence <= harmonics:
        return 0.0
    density = (harmonics - 1) * math.log(evidence) - evidence - math.lgamma(harmonics)
    crossings = math.sqrt(2 * math.pi * sharpness) * band.spread * frequency
    shares = sum(share for count, share in HARMONIC_SHARES.items() if count <= band.harmonics)
    trials = (1 + crossings * math.log(band.highest / band.lowest)) * shares / HARMONIC_SHARES[harmonics]
    return min(density + math.log(trials), 0.0)


def screen(tracks: Sequence[Track], band: Band) -> list[Peak]:
    """Return the best frequency for each number of harmonics, best first."""
    size = _quick_size(OVERSAMPLING * band.bins)
    series = np.zeros(size, np.float32)
    for track in tracks:
        steady = track.steady()
        photons, edges = ((time - band.start) / band.step for time in (track.time, steady.time))
        _add_residuals(photons, track.weight, edges, steady.share * track.weight.sum(), series)
    unit = 1 / (size * band.step)
    spectrum = np.fft.rfft(series, norm="forward").view(np.float32)  # numpy keeps to single precision only so
    scale = size**2 / sum(track.strength for track in tracks)
    found = _best_sums(spectrum, scale, band.lowest / unit, band.highest / unit, band.harmonics)
    peaks = []
    for power, place, harmonics in found[found[:, 0] > 0].tolist():
        evidence, count = SCALLOP * (power - harmonics) + harmonics, int(harmonics)
        sharpness = evidence * (count + 1) * (2 * count + 1) / 3
        peaks.append(Peak(log_chance(band, place * unit, count, evidence, sharpness), place * unit, count))
    return sorted(peaks)


def _quick_size(least: int) -> int:
    """Return a length from `least` up whose transform is quick."""
    return min(odd << max(math.ceil(math.log2(least / odd)), 1) for odd in (1, 3, 5, 9, 15))


def _add_residuals(
    photons: FloatArray, weight: FloatArray, edges: FloatArray, due: FloatArray, series: FloatArray
) -> None:
    """Add the weighted photons to `series`, and subtract the counts that a steady source would give.

    Times are in bins. `due` is the cumulative count at each of the `edges`, and is linear between them.
    """
    lengths, bins = np.diff(edges), edges.astype(np.int64)
    rate = np.maximum(np.diff(due), 0) / np.where(lengths > 0, lengths, np.inf)
    series[bins[0] : bins[-1]] -= np.repeat(rate.astype(np.float32), np.diff(bins))
    # That gave a bin with an edge the rate after the edge, but the part before it has the earlier rate.
    correction = np.diff(np.concatenate([[0], rate, [0]])) * (edges - bins)
    np.add.at(series, bins, correction.astype(np.float32))
    np.add.at(series, photons.astype(np.int64), weight.astype(np.float32))


@jit
def _best_sums(spectrum: FloatArray, scale: float, lowest: float, highest: float, most: int) -> FloatArray:
    """Return rows of the greatest sum of the powers of 1, 2, 4, … harmonics, its place, and their number.

    `spectrum` has real and imaginary parts in turn. Where red noise lifts the powers of a whole half
    octave, they are divided by its level, which the geometric mean tells however strong a line is.
    """
    power = np.zeros(len(spectrum) // 2, np.float32)
    for k in range(len(power)):
        power[k] = (spectrum[2 * k] ** 2 + spectrum[2 * k + 1] ** 2) * np.float32(scale)
    start = 1
    while start < len(power):
        stop = min(start + max(start // 2, 12 * OVERSAMPLING), len(power))
        total, samples = 0.0, 0
        for k in range(start, stop, max((stop - start) // 100, OVERSAMPLING)):
            total, samples = total + math.log(power[k] + 1e-9), samples + 1
        level = math.exp(total / samples + np.euler_gamma - 2.6 / math.sqrt(samples))
        if level > 1:
            for k in range(start, stop):
                power[k] /= level
        start = stop

    # Sums are indexed by their highest harmonic. Octaves are compared at the price of their trials.
    found, sums, harmonics = np.zeros((4, 3)), power.copy(), 1
    for row in range(4):
        if harmonics > most:
            break
        first, last = math.ceil(lowest * harmonics), min(int(highest * harmonics) + 1, len(power))
        # Unsigned indices spare numba its test for negative ones in the longest loops of the search.
        for odd in range(1, harmonics, 2):
            for k in range(np.uint64(len(power))):
                sums[k] += power[(k * np.uint64(odd) + np.uint64(harmonics // 2)) >> np.uint64(row)]
        best, floor = -np.inf, np.float32(harmonics)
        for k in range(np.uint64(first), np.uint64(last)):
            if sums[k] > floor:
                floor = sums[k]
                merit = floor - (harmonics - 1) * math.log(floor) - math.log(k)
                if merit > best:
                    best, found[row, 0], found[row, 1], found[row, 2] = merit, floor, k / harmonics, harmonics
        harmonics *= 2
    return found
