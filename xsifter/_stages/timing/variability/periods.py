"""The search for periods, on unbinned and weighted photons.

A Fourier periodogram makes a quick pass over all frequencies, and picks the few peaks that get the exact
test. A peak of the periodogram is tested with a matched filter whose template is made of the peak's own
first harmonics. The tail of the score comes from the cumulants of the photons' weights on the folded
exposure, so it holds for few photons, gaps and chip edges. That test assumes independent photons. Where
the cycles differ by more than counting noise, as in a flare or red noise, whole cycles are the independent
units instead. The p-value is then the probability that they line up so well if each had a random phase.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.jit import jit
from xsifter._stages.timing.light_curves import PHASES, FoldedCounts, SourceEventList, fold
from xsifter._stages.timing.variability.false_signals import FieldSample, dither_amplitude, doppler_error

MIN_CYCLES = 3  # a period must fit so many times into the time span
# Effective counts; fewer, even if all in phase, give no more power than noise does in a source list.
MIN_EFFECTIVE_COUNTS = 10.0
PHOTONS_PER_HARMONIC = 8  # fewer do not determine a pulse profile, and the test would overstate it
MAX_HARMONICS = 8
# Each number of harmonics gets this part of the false alarms; most pulses are broad.
HARMONIC_SHARES = {1: 0.55, 2: 0.15, 4: 0.15, 8: 0.15}
BINS_PER_PHOTON = 512  # bounds the cost of faint sources in long observations
MAX_FFT_BINS = 1 << 22
OVERSAMPLING = 2  # of the independent frequencies
# The factor by which a peak's power typically drops between the frequencies of the grid.
SCALLOPING_LOSS = 1.1


class FrequencyBand(NamedTuple):
    """The time bins and frequencies for the period search of one source in one group of visits."""

    start: float
    """The start of the first bin. All times and frequencies here are those at the barycentre."""
    step: float
    """The length of a bin in seconds."""
    bins: int
    lowest: float
    highest: float
    """With `lowest`, the range of fundamental frequencies, in Hz."""
    limit: float
    """The highest frequency of a harmonic."""
    harmonics: int
    """The largest number of harmonics that are summed."""
    spread: float
    """The standard deviation of the exposure's distribution in time, in seconds."""


class PeriodogramPeak(NamedTuple):
    """A peak of the periodogram summed over some harmonics, with an approximate log p-value."""

    log_p_value: float
    frequency: float
    harmonics: int


def frequency_band(event_lists: Sequence[SourceEventList]) -> FrequencyBand | None:
    """Return the bins and frequencies to search, or None if the photons or the frames are too few."""
    effective_counts = sum(event_list.effective_counts for event_list in event_lists)
    if effective_counts < MIN_EFFECTIVE_COUNTS:
        return None
    ends = np.array([one.at_barycentre(np.array([one.visit.start, one.visit.stop])) for one in event_lists])
    start, stop, lengths = float(ends.min()), float(ends.max()), ends[:, 1] - ends[:, 0]
    k = max(range(len(ends)), key=lambda k: (round(event_lists[k].visit.frame_time, 2), lengths[k]))
    slowest = event_lists[k].visit
    frame, span = float(slowest.frame_time * lengths[k] / (slowest.stop - slowest.start)), stop - start
    frames = math.ceil(span / frame / min(BINS_PER_PHOTON * effective_counts, MAX_FFT_BINS))
    step = frames * frame
    # A bin of several frames blurs the shortest periods that it could hold.
    highest = (0.5 if frames == 1 else 1 / 3) / step - 1 / span
    if highest < 2 * MIN_CYCLES / span:
        return None
    start -= (start - float(event_lists[k].at_barycentre(slowest.frame_phase)) + frame / 2) % frame
    weights, middles = (
        np.array([one.effective_counts for one in event_lists]) / effective_counts,
        ends.mean(1),
    )
    spread = math.sqrt(weights @ ((middles - weights @ middles) ** 2 + lengths**2 / 12))
    harmonics = 1 << int(math.log2(min(max(effective_counts / PHOTONS_PER_HARMONIC, 1), MAX_HARMONICS)))
    bins = int((stop - start) / step) + 1
    return FrequencyBand(
        start, step, bins, MIN_CYCLES / span, highest, 0.5 / frame - 1 / span, harmonics, spread
    )


def peak_log_p_value(
    band: FrequencyBand, frequency: float, harmonics: int, evidence: float, curvature: float
) -> float:
    """Return the log p-value of a peak, allowing for the trials over the whole band.

    Twice the `evidence` is χ² with two degrees of freedom for each harmonic. Rice's formula gives how often
    it rises so high as the frequency varies. It needs the `curvature`: minus the second derivative of the
    evidence by the pulse phase in radians. Each octave gets an equal part of the false alarms.
    """
    if evidence <= harmonics:
        return 0.0
    density = (harmonics - 1) * math.log(evidence) - evidence - math.lgamma(harmonics)
    crossings = math.sqrt(2 * math.pi * curvature) * band.spread * frequency
    shares = sum(share for count, share in HARMONIC_SHARES.items() if count <= band.harmonics)
    trials = (1 + crossings * math.log(band.highest / band.lowest)) * shares / HARMONIC_SHARES[harmonics]
    return min(density + math.log(trials), 0.0)


def periodogram_peaks(event_lists: Sequence[SourceEventList], band: FrequencyBand) -> list[PeriodogramPeak]:
    """Return the highest peak of the periodogram for each number of harmonics, most significant first."""
    size = _fast_fft_size(OVERSAMPLING * band.bins)
    series = np.zeros(size, np.float32)
    for event_list in event_lists:
        beats = not event_list.visit.fits_into(band.step)
        steady = event_list.for_folding(event_list.steady(), by_frame=beats)
        arrivals = event_list.at_barycentre(event_list.time)
        photons, edges = ((time - band.start) / band.step for time in (arrivals, steady.time))
        _add_residuals(photons, event_list.weight, edges, steady.share * event_list.weight.sum(), series)
    unit = 1 / (size * band.step)
    # With another `norm`, numpy would not stay in single precision.
    spectrum = np.fft.rfft(series, norm="forward").view(np.float32)
    scale = size**2 / sum(event_list.effective_counts for event_list in event_lists)
    found = _best_harmonic_sums(spectrum, scale, band.lowest / unit, band.highest / unit, band.harmonics)
    peaks = []
    for power, position, harmonics in found[found[:, 0] > 0].tolist():
        evidence, count = SCALLOPING_LOSS * (power - harmonics) + harmonics, int(harmonics)
        curvature = evidence * (count + 1) * (2 * count + 1) / 3
        peaks.append(
            PeriodogramPeak(
                peak_log_p_value(band, position * unit, count, evidence, curvature), position * unit, count
            )
        )
    return sorted(peaks)


def _fast_fft_size(minimum: int) -> int:
    """Return a length of at least `minimum` for which the FFT is fast."""
    return min(odd << max(math.ceil(math.log2(minimum / odd)), 1) for odd in (1, 3, 5, 9, 15))


def _add_residuals(
    photons: FloatArray, weight: FloatArray, edges: FloatArray, expected: FloatArray, series: FloatArray
) -> None:
    """Add the weighted photons to `series`, and subtract the counts that a steady source would give.

    Times are in bins. `expected` is the cumulative count at each of the `edges`, and is linear between them.
    """
    lengths, bins = np.diff(edges), edges.astype(np.int64)
    rate = np.maximum(np.diff(expected), 0) / np.where(lengths > 0, lengths, np.inf)
    series[bins[0] : bins[-1]] -= np.repeat(rate.astype(np.float32), np.diff(bins))
    # That gave a bin with an edge the rate after the edge, but the part before it has the earlier rate.
    correction = np.diff(np.concatenate([[0], rate, [0]])) * (edges - bins)
    np.add.at(series, bins, correction.astype(np.float32))
    np.add.at(series, photons.astype(np.int64), weight.astype(np.float32))


@jit
def _best_harmonic_sums(
    spectrum: FloatArray, scale: float, lowest: float, highest: float, max_harmonics: int
) -> FloatArray:
    """Sum the powers of 1, 2, 4 and 8 harmonics, up to `max_harmonics`, and find the best peak of each sum.

    Return rows of the summed power, the fundamental frequency and the number of harmonics; unused rows are 0.
    Frequencies are in steps of the `spectrum`, which has real and imaginary parts alternately. `scale`
    normalises the power of white noise to 1.

    Where red noise raises a whole half octave, its powers are divided by their level. That level comes from
    the geometric mean, which even a strong line hardly changes.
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

    # A sum is indexed by the frequency of its highest harmonic. Higher frequencies are penalised for their
    # larger number of trials.
    found, sums, harmonics = np.zeros((4, 3)), power.copy(), 1
    for row in range(4):
        if harmonics > max_harmonics:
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


# Offsets at which a peak is refined, in units of the spacing of independent frequencies.
REFINING_OFFSETS = np.linspace(-0.5, 0.5, 5)
WEIGHT_CLASSES = 6  # photons are grouped into so many classes of weight
SCATTER_SIGMA = 2.3  # significance from which the scatter between cycles is more than counting noise
# Subharmonics with less than this share of the power need this significance. Otherwise noise would double
# one strong period in a hundred.
FAINT_SUBHARMONIC, SUBHARMONIC_SIGMA = 0.05, 3.5
FEW_CYCLES = 24  # with fewer cycles, the scatter of their total counts also counts as a sign of red noise
# If the other sources show this fraction of a modulation, their part is taken as instrumental.
SHARED_FRACTION = 0.3
ALIAS_STEPS = 1 << 10  # at most so many frequencies are tried for the aliases from gaps between visits
# The complex wave of each harmonic, from 0, at each phase bin.
_WAVES = np.exp(2j * np.pi * np.arange(9)[:, None] * (np.arange(PHASES) + 0.5) / PHASES)


class Period(NamedTuple):
    """A source's most significant period in one group of visits. Only one that was measured has values."""

    log_p_value: float
    """The log p-value of such a peak at any frequency searched, if the source has no period."""
    period: float = math.nan
    error: float = math.nan
    pulsed_fraction: float = math.nan


def find_period(
    event_lists: Sequence[SourceEventList], band: FrequencyBand, limit: float, field_sample: FieldSample
) -> Period:
    """Return the most significant period. It is measured only if its log p-value is below `limit`."""
    best, found = 0.0, None
    for peak in periodogram_peaks(event_lists, band):
        if peak.log_p_value >= limit:
            best = min(best, peak.log_p_value)
        elif peak.log_p_value < best / 2:  # the periodogram may greatly understate a strong peak
            frequency = _refine_frequency(event_lists, band, peak)
            harmonics = peak.harmonics
            while harmonics > 1 and harmonics * frequency > band.limit:
                harmonics //= 2
            folded = fold(event_lists, frequency, band.start)
            value, scatter = _test_profile(event_lists, band, folded, frequency, harmonics, field_sample)
            if value < best:
                best, found = value, (folded, frequency, harmonics, scatter)
    if found is None or best >= limit:
        return Period(best)
    folded, frequency, harmonics, scatter = found
    if (divisor := _cycles_in_fold(folded, harmonics)) > 1 and divisor * frequency <= band.highest:
        frequency, harmonics = divisor * frequency, harmonics // divisor
        folded = fold(event_lists, frequency, band.start)
    error = _frequency_error(event_lists, band, folded, frequency, harmonics, scatter)
    error = math.hypot(error, frequency * doppler_error(event_lists, band.spread))
    return Period(best, 1 / frequency, error / frequency**2, _pulsed_fraction(event_lists, folded, harmonics))


def _cycles_in_fold(folded: FoldedCounts, harmonics: int) -> int:
    """Return how many true cycles one folded cycle holds, in case the peak was a subharmonic.

    This is the largest number whose multiples hold the signal, with only noise in the other harmonics.
    """
    amplitudes = _WAVES[1 : harmonics + 1] @ (folded.observed - folded.expected).sum(axis=0)
    powers = np.abs(amplitudes) ** 2 / folded.variance.sum()
    for divisor in range(harmonics, 1, -1):
        others = np.delete(powers, np.s_[divisor - 1 :: divisor])
        share = others.sum() / powers.sum()
        limit = SUBHARMONIC_SIGMA if share < FAINT_SUBHARMONIC else SCATTER_SIGMA
        if _chi2_sigma(others.mean(), 2 * len(others)) < limit and share < 1 / 3:
            return divisor
    return 1


def _powers(
    event_lists: Sequence[SourceEventList],
    band: FrequencyBand,
    frequency: float,
    harmonics: int,
    offsets: FloatArray,
) -> FloatArray:
    """Return the summed power of the harmonics at evenly spaced `offsets` from a frequency."""
    time = np.concatenate([one.at_barycentre(one.time) for one in event_lists]) - band.start
    weight = np.concatenate([event_list.weight for event_list in event_lists])
    # The signal of a steady source is subtracted through evenly spaced points of negative weight.
    points = 64 + int(4 * harmonics * frequency * band.bins * band.step)
    if points < 4 * len(time) + 2000:
        edges = np.linspace(0, band.bins * band.step, points + 1)
        expected = sum(
            np.diff(one.for_folding(one.steady()).at(band.start + edges)) * one.weight.sum()
            for one in event_lists
        )
        time, weight = np.r_[time, (edges[1:] + edges[:-1]) / 2], np.r_[weight, -expected]
    wave = np.exp(2j * np.pi * (frequency + offsets[0]) * time)
    turn = np.exp(2j * np.pi * (offsets[1] - offsets[0]) * time)
    powers = np.zeros(len(offsets))
    for k in range(len(offsets)):
        term = weight * wave
        for _ in range(harmonics):
            powers[k] += abs(term.sum()) ** 2
            term *= wave
        wave *= turn
    return powers / sum(event_list.effective_counts for event_list in event_lists)


def _refine_frequency(
    event_lists: Sequence[SourceEventList], band: FrequencyBand, peak: PeriodogramPeak
) -> float:
    """Return the frequency at the top of a peak, from a parabola through the unbinned power."""
    offsets = REFINING_OFFSETS / (peak.harmonics * band.bins * band.step)
    powers = _powers(event_lists, band, peak.frequency, peak.harmonics, offsets)
    k = min(max(int(powers.argmax()), 1), len(powers) - 2)
    before, top, after = powers[k - 1 : k + 2]
    shift = min(max((after - before) / max(2 * (2 * top - before - after), 1e-12), -1), 1)
    return float(
        min(max(peak.frequency + offsets[k] + shift * (offsets[1] - offsets[0]), band.lowest), band.highest)
    )


def _test_profile(
    event_lists: Sequence[SourceEventList],
    band: FrequencyBand,
    folded: FoldedCounts,
    frequency: float,
    harmonics: int,
    field_sample: FieldSample,
) -> tuple[float, float]:
    """Return the log p-value of a folded profile, and the variance between cycles over the counting variance.

    Slow trends, errors of the exposure and any modulation that the other sources share are allowed for.
    """
    observed, expected, waves = folded.observed, folded.expected, _WAVES[1 : harmonics + 1]
    effective_counts, rows = folded.variance.sum(), len(observed)
    # What remains after the mean profile is taken from every row shows how much the cycles differ.
    repeated = expected * (observed.sum(axis=0) / np.maximum(expected.sum(axis=0), 1e-12))
    row_fraction = expected.sum(axis=1) / expected.sum()
    dof = max(1 / (row_fraction @ row_fraction) - 1, 0.5)
    scatters = np.sum(np.abs((observed - repeated) @ _WAVES[: harmonics + 1].T) ** 2, axis=0)
    scatters /= effective_counts * dof / (dof + 1)
    changing = _chi2_sigma(scatters[0], dof) > SCATTER_SIGMA
    if changing:
        expected = _with_trend(folded, repeated)
    amplitudes = waves @ (observed - expected).sum(axis=0)
    powers = np.abs(amplitudes) ** 2 + 1e-12
    scatter = float(powers @ scatters[1:] / powers.sum())

    # Errors of the exposure add noise to the harmonics that coincide with frequencies of the dither.
    orders = np.arange(1, harmonics + 1)
    dither_amplitudes = sum(
        dither_amplitude(event_list, orders * frequency) * event_list.weight.sum() / 2
        for event_list in event_lists
    )
    dither_factor = float(powers @ (1 / (1 + dither_amplitudes**2 / effective_counts)) / powers.sum())
    template = (amplitudes.conj() @ waves).real
    template /= max(np.abs(template).max(), 1e-12)
    score = float((observed - expected).sum(axis=0) @ template)
    shared = (
        field_sample.shared(event_lists, template, frequency, band.start) * observed.sum()
        if rows >= FEW_CYCLES
        else 0.0
    )
    if shared > SHARED_FRACTION * score:
        score = max(score - shared, 0.0)
    evidence, slope = _photon_evidence(event_lists, expected.sum(axis=0), template, score)
    mean_square_order = float(powers @ orders**2 / powers.sum())

    def log_p_of(evidence: float, curvature: float, factor: float = dither_factor) -> float:
        return peak_log_p_value(
            band, frequency, harmonics, factor * evidence, factor * curvature * mean_square_order
        )

    value = log_p_of(evidence, slope * score, dither_factor / max(scatter, 1))
    unsteady = _chi2_sigma(scatter, 2 * dof) > SCATTER_SIGMA or (changing and rows < FEW_CYCLES)
    if unsteady or scatter > 1.2:
        residuals = observed - (expected if changing else _with_trend(folded, repeated))
        of_cycles = max(
            log_p_of(*_cycle_evidence(residuals @ waves.T), 1.0), log_p_of(evidence, slope * score)
        )
        value = of_cycles if unsteady else min(value, of_cycles)
    return value, max(scatter, 1)


def _cycle_evidence(amplitudes: np.ndarray) -> tuple[float, float]:
    """Return the evidence that the ``[row, harmonic]`` amplitudes share a phase, and its curvature in phase.

    The strongest row is left out, because some period aligns any two flares.
    """
    amplitudes = np.delete(amplitudes, np.sum(np.abs(amplitudes) ** 2, axis=1).argmax(), axis=0)
    waves = _WAVES[1 : amplitudes.shape[1] + 1]
    shifted = (amplitudes * amplitudes.sum(axis=0).conj() @ (waves / waves[:, :1])).real
    shifted /= max(np.abs(shifted).max(initial=0), 1e-12)
    score = float(shifted[:, 0].sum())
    evidence, slope = _evidence(shifted, np.full(PHASES, 1 / PHASES), np.ones(len(shifted)), score)
    return evidence, slope * score


def _chi2_sigma(ratio: float, dof: float) -> float:
    """Return the Gaussian equivalent of a reduced χ² (Wilson & Hilferty 1931)."""
    return (ratio ** (1 / 3) - 1 + 2 / (9 * dof)) / math.sqrt(2 / (9 * dof))


def _with_trend(folded: FoldedCounts, repeated: FloatArray) -> FloatArray:
    """Return the counts expected in each row and phase if the source only follows its slow trend.

    `repeated` are the counts expected if every cycle had the mean profile.
    """
    expected, usual = folded.expected, repeated.sum(axis=1)
    rate = (folded.observed.sum(axis=1) + 0.1) / (usual + 0.1)
    full = np.flatnonzero(usual > np.median(usual) / 2)
    if len(full) < 2:
        return expected * rate[:, None]
    # A linear trend looks like a sawtooth in every cycle, so the slope within each row is included.
    slope = np.interp(
        folded.first_cycle, folded.first_cycle[full], np.gradient(rate[full], folded.first_cycle[full])
    )
    phase = (np.arange(PHASES) + 0.5) / PHASES
    offset = phase - (expected @ phase / expected.sum(axis=1))[:, None]
    return expected * np.maximum(rate[:, None] + slope[:, None] * offset, 0)


def _photon_evidence(
    event_lists: Sequence[SourceEventList], expected: FloatArray, template: FloatArray, score: float
) -> tuple[float, float]:
    """Return `_evidence` for the `score` of a `template`, if the photons' phases follow `expected`."""
    weight = np.concatenate([event_list.weight for event_list in event_lists])
    kind = (weight * ((WEIGHT_CLASSES - 1e-6) / weight.max())).astype(np.int64)
    counts = np.bincount(kind, minlength=WEIGHT_CLASSES)
    typical = np.sqrt(np.bincount(kind, weight**2, WEIGHT_CLASSES) / np.maximum(counts, 1))
    probabilities = expected / expected.sum()
    return _evidence(
        typical[:, None] * (template - template @ probabilities), probabilities, counts.astype(float), score
    )


def _evidence(
    values: FloatArray, probabilities: FloatArray, counts: FloatArray, score: float
) -> tuple[float, float]:
    """Return -ln of the Chernoff bound on a sum's reaching `score`, and its derivative by the score.

    The sum has `counts` independent terms from each row of `values`. A row has a mean of 0, and its columns
    have the probabilities `probabilities`. Any slope gives a valid bound, so the search for the best may stop
    early.
    """
    top = values.max(axis=1)
    below = values - top[:, None]
    slope, best = 0.0, (0.0, 0.0)
    for _ in range(12):
        tilted = np.exp(slope * below) * probabilities + 1e-300
        total = tilted.sum(axis=1)
        mean = (tilted * below).sum(axis=1) / total
        best = max(best, (slope * score - float(counts @ (np.log(total) + slope * top)), slope))
        miss = score - counts @ (mean + top)
        step = miss / max(counts @ ((tilted * below**2).sum(axis=1) / total - mean**2), 1e-12)
        if miss * step < 0.02:
            break
        slope = float(min(max(slope + step, slope / 2), 3 * slope + 3))
    return best


def _frequency_error(
    event_lists: Sequence[SourceEventList],
    band: FrequencyBand,
    folded: FoldedCounts,
    frequency: float,
    harmonics: int,
    scatter: float,
) -> float:
    """Return the standard error of the frequency, including the aliases from gaps between visits."""
    amplitudes = _WAVES[1 : harmonics + 1] @ (folded.observed - folded.expected).sum(axis=0)
    curvature = 2 * np.abs(amplitudes) ** 2 @ np.arange(1, harmonics + 1) ** 2 / folded.variance.sum()
    error = math.sqrt(scatter / curvature) / (2 * math.pi * band.spread)
    if len(event_lists) == 1:
        return error
    reach = (
        min(1 / max(event_list.visit.stop - event_list.visit.start for event_list in event_lists), frequency)
        / 2
    )
    steps = min(int(8 * reach * harmonics * band.bins * band.step), ALIAS_STEPS // 2) + 1
    offsets = np.linspace(-reach, reach, 2 * steps + 1)
    powers = _powers(event_lists, band, frequency, harmonics, offsets) / scatter
    return max(error, math.sqrt(np.average(offsets**2, weights=np.exp(powers - powers.max()))))


def _pulsed_fraction(event_lists: Sequence[SourceEventList], folded: FoldedCounts, harmonics: int) -> float:
    """Return ``(max - min) / (max + min)`` of the background-subtracted profile of harmonics."""
    observed, expected = folded.observed.sum(axis=0), folded.expected.sum(axis=0)
    waves = _WAVES[: harmonics + 1]
    design = np.r_[waves.real, waves.imag[1:]]
    profile = np.linalg.lstsq(design * expected @ design.T, design @ observed, rcond=1e-3)[0] @ design
    profile -= sum(event_list.background for event_list in event_lists) / observed.sum()
    low, high = max(profile.min(), 0), max(profile.max(), 1e-12)
    return float((high - low) / (high + low))
