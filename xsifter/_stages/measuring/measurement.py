"""The one measurement: how bright is a target, given its photons and all else?

Any group of parts can be measured together, as one constant source: a source in all its data sets, in one
visit, or in some times. Counts and flux are the same fit of one factor to the same cells. For the counts the
energy bins are added up first, so that they hold whatever the spectrum. For the flux, only the photons of the
flux band are the signal, so a band without photons has a flux of 0.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray, join, select
from xsifter._plumbing.threads import chunks, thread_map
from xsifter._stages.measuring.cutouts import Cutouts, cut_out, totals
from xsifter._stages.measuring.spectrum_fit import fit_spectra
from xsifter._stages.modelling.sky import Sky
from xsifter.pmf.flux import maximum_likelihood_fluxes, posterior_ends

CONFIDENCE = 0.9
"""Of upper limits, unless another is asked for."""
MOST_TARGETS, MOST_PARTS = 256, 8000  # that are measured at once, which bounds the memory
CERTAIN = 4.0  # errors above zero, from which the likeliest counts have no bias


class Estimate(NamedTuple):
    """A likeliest value with its standard error, the ends of its 68% interval, and its upper limit."""

    best: FloatArray
    error: FloatArray
    low: FloatArray
    high: FloatArray
    upper: FloatArray


class Measurement(NamedTuple):
    """The brightness of targets, along the first axis; NaN for one that was not observed.

    Fluxes are in erg/s/cm² in the flux band, and are NaN without an effective area.
    """

    seconds: FloatArray
    area_time: FloatArray
    """cm² s at 2.3 keV."""
    counts: Estimate
    signed_counts: FloatArray
    """An estimate without bias, which may be negative."""
    channel_counts: FloatArray
    channel_variance: FloatArray
    flux: Estimate
    photon_flux: FloatArray
    """Both are for the target's own spectrum."""
    model_flux: Estimate
    """For the spectrum that the user states."""
    densities: FloatArray
    """Of the background, the other sources and the target, weighted by the target's image."""
    errors: FloatArray
    """As in `Cutouts`."""

    @property
    def upper_flux(self) -> FloatArray:
        """The limit for the stated spectrum, unless the target's own photons ask for more."""
        asks = (self.flux.low > self.flux.best / 2) | (self.flux.best > self.model_flux.upper)
        return np.maximum(self.model_flux.upper, np.where(asks, self.flux.upper, 0))


def measure(
    sky: Sky,
    rows: IntArray,
    confidence: float = CONFIDENCE,
    threads: int | None = 1,
    skip: IntArray | None = None,
    blur: float = 0.0,
) -> Measurement:
    """Measure some rows in all the sky's data sets, as `cut_out` takes them. Their rates are not used."""

    def work(part: slice) -> Measurement:
        cutouts = cut_out(sky, rows[part], skip=None if skip is None else skip[part], blur=blur)
        return measure_groups(cutouts, cutouts.target, len(rows[part]), confidence)

    return join(thread_map(work, batches(sky, len(rows)), threads))


def batches(sky: Sky, targets: int) -> list[slice]:
    """Return at least one slice of the targets, each so short that its cut-outs fit into memory."""
    return chunks(targets, min(MOST_TARGETS, MOST_PARTS // len(sky.data_sets) + 1)) or [slice(0)]


def measure_groups(cutouts: Cutouts, group: IntArray, groups: int, confidence: float) -> Measurement:
    """Measure each group of parts; `group` gives each part's."""
    response, calibrated = cutouts.response, cutouts.response.calibrated

    def total(values: FloatArray) -> FloatArray:
        return totals(group, values, groups)

    levels, curvature = fit_spectra(cutouts, group, groups)
    rates = np.einsum("pjb,pb->pj", response.rates, levels[group])
    counted, signal = _for_one_count(cutouts, group, groups, rates)
    counts = _estimate(counted, group, groups, signal, confidence)

    # The channels divide the counts in the ratio of their own fits.
    per_channel = np.einsum("pj,pjc->cpj", rates, cutouts.channel)
    shares = np.array([total(own.sum(axis=1) * cutouts.seconds) for own in per_channel]).T
    fits = [_likeliest(cutouts, group, groups, own[:, :, None] * cutouts.signal) for own in per_channel]
    own, error, systematic = np.transpose(fits, (1, 2, 0)) * shares
    own = np.where(own.any(axis=1, keepdims=True), own, shares)

    # The stated spectrum: the counts of the parts that have an effective area, converted.
    model = counts
    if not calibrated.all():
        some, among = select(cutouts, calibrated), group[calibrated]
        pooled, for_one = _for_one_count(some, among, groups, rates[calibrated])
        model = _estimate(pooled, among, groups, for_one, confidence)
    stated = _positive(total(response.stated.sum(axis=1) * cutouts.seconds * calibrated))
    flux, photon_flux = _own_flux(cutouts, group, levels, curvature, confidence)

    seconds = _positive(total(cutouts.seconds))
    weight = (cutouts.seconds / seconds[group])[:, None]
    densities, errors = total(cutouts.densities * weight), total(cutouts.errors * weight)
    densities[:, 2] *= counts.best / seconds
    errors[:, 0] = np.sqrt(total((cutouts.errors[:, 0] * weight[:, 0]) ** 2))
    is_certain = counts.best > CERTAIN * counts.error
    return Measurement(
        seconds=seconds,
        area_time=_positive(total(np.where(calibrated, response.area * cutouts.seconds, 0))),
        counts=Estimate(*np.where(seconds > 0, counts, np.nan)),
        signed_counts=np.where(is_certain, counts.best, _signed_counts(cutouts, group, groups)),
        channel_counts=own * (counts.best / _positive(own.sum(axis=1)))[:, None],
        channel_variance=error**2 + systematic**2,
        flux=flux,
        photon_flux=photon_flux,
        model_flux=Estimate(*model / stated),
        densities=densities,
        errors=errors,
    )


def _positive(values: FloatArray) -> FloatArray:
    return np.where(values > 0, values, np.nan)


def _for_one_count(
    cutouts: Cutouts, group: IntArray, groups: int, rates: FloatArray
) -> tuple[Cutouts, FloatArray]:
    """Return the cells with their energy bins added up, and the signal in them for one count in each group.

    `rates` are ``[part, bin]``, for any brightness.
    """
    counts = totals(group, rates.sum(axis=1) * cutouts.seconds, groups)[group] + 1e-300
    signal = np.einsum("pj,pjr->pr", rates / counts[:, None], cutouts.signal)[:, None]
    observed, diffuse, neighbours = (
        cells.sum(axis=1, keepdims=True) for cells in (cutouts.observed, cutouts.diffuse, cutouts.neighbours)
    )
    return cutouts._replace(observed=observed, diffuse=diffuse, neighbours=neighbours), signal


def _signed_counts(cutouts: Cutouts, group: IntArray, groups: int) -> FloatArray:
    """Return a weighted sum of each group's excess counts. No weight depends on the photons."""
    pooled, signal = _for_one_count(cutouts, group, groups, cutouts.response.stated)
    weight = signal / (pooled.others + signal)
    excess, unit = (
        totals(group, np.einsum("pjr,pjr->p", weight, cells), groups)
        for cells in (pooled.observed - pooled.others, signal)
    )
    return excess / _positive(unit)


def _own_flux(
    cutouts: Cutouts, group: IntArray, levels: FloatArray, curvature: FloatArray, confidence: float
) -> tuple[Estimate, FloatArray]:
    """Return the flux of each group for its fitted spectrum, and its photon flux."""
    response, groups = cutouts.response, len(levels)
    inside, outside = (
        np.einsum("pjb,pb->pj", rates, levels[group])[:, :, None] * cutouts.signal
        for rates in (response.in_band, response.rates - response.in_band)
    )
    factor = _estimate(cutouts, group, groups, inside, confidence, known=outside)
    parts = np.bincount(group, response.calibrated, groups).clip(1)
    erg, photons = totals(group, response.flux, groups).swapaxes(0, 1) * levels / parts[:, None]
    exposure = np.einsum("pjb,pj->pb", response.in_band, cutouts.signal.sum(axis=2))
    counts = totals(group, exposure, groups) * levels
    measured = counts.sum(axis=1) > 0

    # The error of the spectrum is that of ln(flux per count).
    of_flux, of_counts = (values / _positive(values.sum(axis=1, keepdims=True)) for values in (erg, counts))
    slope = np.nan_to_num(of_flux - of_counts)
    spread = np.sqrt(np.abs(np.sum(slope * np.linalg.solve(curvature, slope[:, :, None])[:, :, 0], axis=1)))
    best, low = factor.best, np.maximum(factor.low, 1e-300)
    low = (factor.low > 0) * best * np.exp(-np.hypot(np.log(np.maximum(best, low) / low), spread))
    high, upper = (
        best + np.hypot(end - best, (best + end) / 2 * np.expm1(sigmas * spread))
        for end, sigmas in ((factor.high, 1), (factor.upper, NormalDist().inv_cdf(confidence)))
    )
    flux, photon_flux = (np.where(measured, values.sum(axis=1), np.nan) for values in (erg, photons))
    return Estimate(*np.array([best, factor.error, low, high, upper]) * flux), best * photon_flux


def likeliest_factors(
    group: IntArray, groups: int, observed: FloatArray, signal: FloatArray, others: FloatArray
) -> FloatArray:
    """Return each group's likeliest F, where cells are `observed` with a mean of ``others + F * signal``."""
    cells, expected = np.nonzero(observed), totals(group, signal.sum(axis=(1, 2)), groups)
    contrast = signal[cells] / others[cells]
    return maximum_likelihood_fluxes(group[cells[0]], observed[cells], contrast, expected)


def _likeliest(
    cutouts: Cutouts, group: IntArray, groups: int, signal: FloatArray, known: FloatArray | float = 0.0
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the likeliest factor on each group's `signal`, its Poisson error, and its error from the model.

    `known` are further counts in the cells, which have no error.
    """
    others = cutouts.others + known
    best = likeliest_factors(group, groups, cutouts.observed, signal, others)
    weight = signal / (others + best[group, None, None] * signal)
    information, diffuse, neighbours = (
        np.einsum("pjr,pjr->p", weight, cells) for cells in (signal, cutouts.diffuse, cutouts.neighbours)
    )
    # The errors of the parts' background counts and live times are independent. The other two repeat in each.
    affected = np.array([diffuse, diffuse, neighbours, information * best[group]])
    counting, structure, psf, live = cutouts.errors.T * affected
    terms = np.transpose([information, counting**2 + live**2, structure, psf])
    information, *bias = totals(group, terms, groups).T
    information = np.maximum(information, 1e-100)
    return best, information**-0.5, np.sqrt(bias[0] + bias[1] ** 2 + bias[2] ** 2) / information


def _estimate(
    cutouts: Cutouts,
    group: IntArray,
    groups: int,
    signal: FloatArray,
    confidence: float,
    known: FloatArray | float = 0.0,
) -> Estimate:
    """Return `_likeliest` with an interval and a limit, which the model's error widens in quadrature."""
    best, error, systematic = _likeliest(cutouts, group, groups, signal, known)
    cells = np.nonzero(cutouts.observed)
    order = np.argsort(group[cells[0]], kind="stable")
    low, high, median, upper = posterior_ends(
        np.searchsorted(group[cells[0]][order], np.arange(groups + 1)),
        cutouts.observed[cells][order],
        (signal[cells] / (cutouts.others + known)[cells])[order],
        totals(group, signal.sum(axis=(1, 2)), groups),
        best,
        float(confidence),
    )
    return Estimate(
        best,
        np.hypot(error, systematic),
        np.maximum(best - np.hypot(best - low, systematic), 0) * (low > 0),
        best + np.hypot(high - best, systematic),
        np.maximum(median + np.hypot(upper - median, NormalDist().inv_cdf(confidence) * systematic), best),
    )
