"""A source's photon table, spectrum and light curves, from its event lists."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xsifter._common.columns.declaring import ColumnInfo, build_table
from xsifter._common.columns.times import CURVE_COLUMNS, SOURCE_PHOTON_COLUMNS, SPECTRUM_COLUMNS
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError
from xsifter._stages.s8_timing.variability.folding import fold_curve
from xsifter._stages.s8_timing.variability.tracks import Track, Visit

if TYPE_CHECKING:
    from astropy.table import Table
    from astropy.timeseries import BinnedTimeSeries


BIN_PHOTONS = 15  # effective counts in a bin of the default length
MIN_BINS, MAX_DEFAULT_BINS = 4, 200
MAX_BINS = 10_000_000
SPECTRUM_BINS = 16


class Binned(NamedTuple):
    """A light curve in plain arrays. The last five are the columns of `CURVE_COLUMNS`."""

    start: FloatArray
    """Seconds on the event file's clock or, if folded, from phase 0."""
    size: float
    counts: FloatArray
    exposure: FloatArray
    rate: FloatArray
    rate_err: FloatArray
    background_rate: FloatArray


def photon_table(event_lists: Sequence[Track]) -> Table:
    """Return the photons in order of time."""
    columns = [
        (one.time, one.energy, one.weight, np.full(len(one.time), one.visit.header["OBS_ID"]))
        for one in event_lists
    ]
    values = [np.concatenate(parts) for parts in zip(*columns, strict=True)]
    order = np.argsort(values[0], kind="stable")
    return build_table(
        SOURCE_PHOTON_COLUMNS, {name: v[order] for name, v in zip(SOURCE_PHOTON_COLUMNS, values, strict=True)}
    )


def spectrum_table(event_lists: Sequence[Track], edges: FloatArray | None = None) -> Table:
    """Return the source's counts in bins of energy; by default even in its logarithm, across the band."""
    if edges is None:
        channels = event_lists[0].visit.channels
        edges = np.geomspace(channels[0], channels[-1], SPECTRUM_BINS + 1)
    values = edges[:-1], edges[1:], *spectrum(event_lists, edges)
    return build_table(SPECTRUM_COLUMNS, dict(zip(SPECTRUM_COLUMNS, values, strict=True)))


def spectrum(event_lists: Sequence[Track], edges: FloatArray) -> tuple[np.ndarray, FloatArray, FloatArray]:
    """Return the photons, the net counts and their errors in the energy bins between `edges`, in keV.

    Net counts are corrected for the photons that the weights and the extraction region lose.
    """
    bins, key = len(edges) - 1, tuple(edges.tolist())
    counts, net, variance = np.zeros((3, bins))
    for event_list in event_lists:
        channels, weight = event_list.visit.channels, event_list.weight
        channel = channels[1:-1].searchsorted(event_list.energy, side="right")
        where = edges.searchsorted(event_list.energy, side="right") - (event_list.energy == edges[-1])
        sums, squares = (np.bincount(channel, power, len(channels) - 1) for power in (weight, weight**2))
        loss_correction = (sums.sum() - event_list.background) * event_list.exposure / event_list.response
        loss_correction = loss_correction / sums.sum() if loss_correction > 1e-6 else 1.0
        # A weight depends on the channel, not on the exact energy. Within a channel, the background is given
        # the spectrum of the blank sky.
        scale = loss_correction * sums / np.where(squares > 0, squares, 1)
        scaled, background = scale[channel] * weight, scale * (sums - squares)
        counts += np.bincount(where, minlength=bins + 2)[1:-1]
        net += np.bincount(where, scaled, bins + 2)[1:-1] - background @ _background_shapes(
            event_list.visit, key
        )
        variance += np.bincount(where, scaled**2, bins + 2)[1:-1]
    return counts.astype(np.int64), net, np.sqrt(np.where(counts > 0, variance, 1))


def binned(event_lists: Sequence[Track], size: float | None = None) -> Binned:
    """Return the light curve in bins of about `size` seconds, leaving out those without exposure.

    Bins are a whole number of frames long, so that none holds one frame more than the others.
    """
    first = event_lists[0].visit
    if size is None:
        bins = np.clip(
            sum(event_list.effective_counts for event_list in event_lists) / BIN_PHOTONS,
            MIN_BINS,
            MAX_DEFAULT_BINS,
        )
        size = (
            sum(event_list.visit.stop - event_list.visit.start for event_list in event_lists) / float(bins)
            + first.frame_time / 2
        )
    size = max(round(size / first.frame_time), 1) * first.frame_time
    origin = first.start - (first.start - first.frame_phase + first.frame_time / 2) % first.frame_time
    if first.start - origin > first.frame_time / 2:
        origin += first.frame_time
    spans = [
        (
            max(math.floor((one.visit.start - origin) / size), 0),
            math.ceil((one.visit.stop - origin) / size - 1e-3),
        )
        for one in event_lists
    ]
    if sum(last - begin for begin, last in spans) > MAX_BINS:
        raise InputError(f"bins of {size:g} s would be more than {MAX_BINS:,}; give a longer bin_size")
    numbers = np.unique(np.concatenate([np.arange(begin, max(last, begin + 1)) for begin, last in spans]))
    start = origin + numbers * size
    parts = []
    for event_list in event_lists:
        where = np.clip(np.searchsorted(start, event_list.time, side="right") - 1, 0, len(start) - 1)
        live, steady = (
            curve.at(start + size) - curve.at(start) for curve in (event_list.live(), event_list.steady())
        )
        parts.append(_sums(event_list, where, live, steady))
    return _rates(start, size, np.sum(parts, axis=0))


def folded(event_lists: Sequence[Track], period: float, bins: int) -> Binned:
    """Return the light curve folded at a period. Phase 0 is the start of the first visit."""
    epoch, parts = event_lists[0].visit.start, []
    for event_list in event_lists:
        where = ((event_list.time - epoch) * (bins / period)).astype(np.int64) % bins
        live, steady = (
            fold_curve(curve, 1 / period, epoch, bins)[0]
            for curve in (event_list.live(), event_list.steady())
        )
        parts.append(_sums(event_list, where, live, steady))
    return _rates(np.arange(bins) * (period / bins), period / bins, np.sum(parts, axis=0))


def as_series(curve: Binned, visit: Visit, period: float | None = None) -> BinnedTimeSeries:
    """Return a light curve, or one folded at a `period`, as an astropy time series."""
    from astropy import units
    from astropy.time import Time, TimeDelta
    from astropy.timeseries import BinnedTimeSeries

    header = visit.header
    meta: dict[str, Any] = dict(header)
    if period is None:
        days = float(header["MJDREFF"]) + (curve.start + float(header["TIMEZERO"])) / 86400
        scale = str(header["TIMESYS"]).lower()
        start = Time(header["MJDREFI"], days, format="mjd", scale=scale if scale in Time.SCALES else "tt")
        name, info, middle = "met", ColumnInfo("s", "Middle of the bin on the event file's clock"), 1.0
    else:
        start, meta = TimeDelta(curve.start, format="sec"), meta | {"PERIOD": period, "EPOCH": visit.start}
        name, info, middle = "phase", ColumnInfo("", "Middle of the bin, in cycles from EPOCH"), period
    values = {name: (curve.start + curve.size / 2) / middle, **curve._asdict()}
    table = build_table({name: info, **CURVE_COLUMNS}, values)
    sizes = np.full(len(curve.start), curve.size) * units.s
    return BinnedTimeSeries(table, time_bin_start=start, time_bin_size=sizes, meta=meta)


@lru_cache(maxsize=1024)
def _background_shapes(visit: Visit, edges: tuple[float, ...]) -> FloatArray:
    """Return the fraction of each channel's background that falls in each energy bin."""
    channels, quantiles = visit.channels, np.linspace(0, 1, len(visit.energies))
    below = np.interp(np.clip(edges, channels[:-1, None], channels[1:, None]), visit.energies, quantiles)
    return np.diff(below) / (np.diff(np.interp(channels, visit.energies, quantiles))[:, None] + 1e-9)


def _sums(event_list: Track, where: np.ndarray, live: FloatArray, steady: FloatArray) -> FloatArray:
    """Return the sums in each bin that can be added over visits, as the rows that `_rates` unpacks.

    `where` is each photon's bin. `live` and `steady` are each bin's fraction of the event list's
    distributions of those names.
    """
    total, bins = event_list.weight.sum(), len(live)
    typical = event_list.effective_counts / total if total > 0 else 1.0
    return np.array(
        [
            np.bincount(where, minlength=bins),
            event_list.exposure * live,
            np.bincount(where, event_list.weight, bins),
            np.bincount(where, event_list.weight**2, bins),
            np.maximum(total * steady - (total - event_list.background) * live, 0),
            event_list.response * live,
            event_list.response * live * typical,
        ]
    )


def _rates(start: FloatArray, size: float, sums: FloatArray) -> Binned:
    """Return the light curve from the rows of `_sums`. No error is below that of one typical photon."""
    exposed = sums[1] > 1e-3 * sums[1].max()
    counts, exposure, observed, variance, background, response, typical = sums[:, exposed]
    error = np.maximum(np.sqrt(variance), typical / response) / response
    rate = (observed - background) / response
    return Binned(start[exposed], size, counts.astype(np.int64), exposure, rate, error, background / response)
