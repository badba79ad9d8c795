"""The test of whether a source had the same flux in all its visits.

Two likelihood-ratio tests share the false alarms. One compares all visits with a common flux. The other
compares the most deviant visit with the rest, and so finds a single outburst among many quiet visits. A
visit's counts are scaled down until their Poisson error includes the systematic error of its effective area
for that source's spectrum.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, log_ndtr

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.s4_modelling.source_spectra import SHARES
from xsifter._stages.s7_measuring.photometry import EpochCounts, best_fluxes, totals

# The error of a visit's relative area, as a fraction of its correction for the source's spectrum.
SPECTRUM_ERROR = 0.5
MAX_DEVIANCE_EXCESS = 1 / 6  # the most by which the mean of a Poisson deviance exceeds 1, at about one count


def log_p_constant_flux(epochs: EpochCounts, sources: int, area_error: FloatArray) -> FloatArray:
    """Return for each source ln of the p-value of a constant flux; NaN if it has only one visit.

    `sources` is their number, and `area_error` the fractional error of each epoch's effective area.
    """
    source, size = epochs.source, len(epochs.source)
    each, visits = np.arange(size), np.bincount(source, minlength=sources)
    response, spectrum_error = _response_for_spectrum(epochs, sources)
    counts, signal, others = (
        part.reshape(size, epochs.observed.shape[1] * epochs.observed.shape[2]).astype(np.float32)
        for part in (epochs.observed, epochs.signal * response[:, :, None], epochs.others)
    )
    expected = best_fluxes(source, sources, counts, signal, others)[source, None] * signal
    information = np.sum(expected**2 / (others + expected), axis=1)
    scale = (1 / (1 + (area_error**2 + spectrum_error**2) * information))[:, None].astype(np.float32)
    counts, signal, others = counts * scale, signal * scale, others * scale

    def delta_lnl(group: IntArray, groups: int) -> FloatArray:
        """Return each epoch's Δ ln L at the best common flux of its group."""
        expected = best_fluxes(group, groups, counts, signal, others)[group, None] * signal
        return np.sum(counts * np.log1p(expected / others) - expected, axis=1)

    steady, information = delta_lnl(source, sources), information * scale[:, 0]
    # Bartlett's correction: with few counts a deviance runs a little above its chi-squared.
    inflation = 1 + np.minimum(1 / (6 * information + 1e-30), MAX_DEVIANCE_EXCESS)
    deviance = 2 * (delta_lnl(each, size) - steady) / inflation
    total = np.maximum(totals(source, deviance, sources), 0)
    degrees_of_freedom = np.maximum(visits - 1, 1)
    tail = chdtrc(degrees_of_freedom, total)
    log_p_all = np.where(
        tail > 1e-300, np.log(np.maximum(tail, 1e-300)), np.minimum(-total / 2 + degrees_of_freedom, -690)
    )

    leverage = information / np.maximum(totals(source, information, sources), 1e-300)[source]
    most_deviant = np.zeros(sources, int)
    order = np.argsort(deviance / np.maximum(1 - leverage, 0.05), kind="stable")
    most_deviant[source[order]] = order
    split = totals(
        source, 2 * (delta_lnl(2 * source + (each == most_deviant[source]), 2 * sources) - steady), sources
    )
    log_p_one = log_ndtr(-np.sqrt(np.maximum(split, 0) / np.r_[inflation, 1][most_deviant])) + np.log(
        2 * np.maximum(visits, 1)
    )
    log_p = np.where(visits > 2, np.minimum(log_p_all, log_p_one) + np.log(2), log_p_all)
    return np.where(visits > 1, np.minimum(log_p, 0), np.nan)


def _response_for_spectrum(epochs: EpochCounts, sources: int) -> tuple[FloatArray, FloatArray]:
    """Return each epoch's relative rates in the channels for its source's spectrum, and their error.

    That spectrum is the mixture of the trial spectra that best fits the source's counts in the channels. The
    error is a fraction.
    """
    source = epochs.source
    counts_per_flux = totals(source, epochs.response * epochs.seconds[:, None, None], sources) + 1e-30
    counts = totals(source, epochs.rate * epochs.seconds[:, None], sources)
    shapes = counts_per_flux / counts_per_flux.sum(axis=2, keepdims=True)
    mixture = np.tile(SHARES, (sources, 1))
    for _ in range(30):
        origin = mixture[:, :, None] * shapes
        mixture = np.einsum("stc,sc->st", origin / origin.sum(axis=1, keepdims=True), counts) + SHARES
        mixture /= mixture.sum(axis=1, keepdims=True)
    response = (
        np.einsum("mt,mtc->mc", (mixture / counts_per_flux.sum(axis=2))[source], epochs.response) + 1e-30
    )
    fitted = np.einsum("st,stc->sc", mixture, shapes) + 1e-30
    response *= ((counts + fitted) / fitted)[source]  # scale each channel to its observed counts

    ratio = np.log(response.sum(axis=1) / epochs.response[:, 0].sum(axis=1))
    weight = response.sum(axis=1) * epochs.seconds
    mean = totals(source, ratio * weight, sources) / np.maximum(totals(source, weight, sources), 1e-300)
    return response, SPECTRUM_ERROR * np.abs(ratio - mean[source])
