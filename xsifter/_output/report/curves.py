"""Every source's light curves and spectrum, as arrays from which ``curves.js`` draws the chosen one."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from xsifter._output.report.changes import DETECTED, brightness
from xsifter._output.report.html import TOO_LOW, pack
from xsifter._output.report.visits import DrawnVisit, dates, visit_numbers
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.intervals import union
from xsifter._stages.timing import light_curves

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._stages.findings import Findings
    from xsifter._stages.timing.light_curves import SourceEventList

BIN_PHOTONS = 12  # effective counts in a bin of any plot, on average
MIN_BINS, MAX_BINS = 8, 160  # of a light curve; the plot is about 320 pixels wide
SPECTRUM_BINS, PHASE_BINS = (4, 8, 16, 32), (8, 12, 16, 24)
PULSE_BINS = 5  # bins per period that a light curve needs to show the pulses
# In keV. A spectrum's bins are even in log(E + this), so that the softest are not narrow and empty.
SOFTENING = 0.7
# Bins below this fraction of the best exposure are left out: one photon would give a huge rate.
MIN_RELATIVE_EXPOSURE = 0.15
VALUE_BITS, POSITION_BITS = 9, 14  # bits of mantissa kept of values and of bin edges; a plot shows no more
NO_BINS: FloatArray = np.empty((4, 0))


class VisitAxis:
    """A time axis in ks on which the visits lie end to end.

    Visits that overlap in time, as those of two cameras do, share one segment of it.
    """

    def __init__(self, visits: Sequence[DrawnVisit]) -> None:
        own = np.array([[visit.good[0, 0], visit.good[-1, 1]] for visit in visits])
        self.spans = union(own)
        self.edges = np.r_[0, np.cumsum(np.diff(self.spans))] / 1000
        segment = np.searchsorted(self.spans[:, 0], own.mean(axis=1)) - 1
        self.labels = [
            " + ".join(visits[n].label for n in np.flatnonzero(segment == k).tolist())
            for k in range(len(self.spans))
        ]

    def split(self, event_lists: Sequence[SourceEventList]) -> dict[int, list[SourceEventList]]:
        """Return a source's event lists by the index of their segment."""
        middles = [(event_list.visit.start + event_list.visit.stop) / 2 for event_list in event_lists]
        parts = defaultdict(list)
        following = np.searchsorted(self.spans[:, 0], middles).tolist()
        for after, event_list in zip(following, event_lists, strict=True):
            parts[max(after - 1, 0)].append(event_list)
        return parts


def curve_data(result: Findings, visits: Sequence[DrawnVisit]) -> dict[str, Any]:
    """Return the plots of all sources, in the order of their rows."""
    axis, sources = VisitAxis(visits), result.sources
    period, first, last, dip_start, dip_stop = (
        np.asarray(sources[name], float) if name in sources.colnames else np.full(len(sources), np.nan)
        for name in ("PERIOD", "PERIOD_START", "PERIOD_STOP", "DIP_START", "DIP_STOP")
    )
    light, folded, spectra = ([NO_BINS] * len(sources) for _ in range(3))
    for row, component in enumerate(sources["COMPONENT"].tolist() if result._event_lists else ()):
        if result._event_lists and (event_lists := result._event_lists[component - 1]):
            light[row] = _light_curve(event_lists, axis, (dip_start[row], dip_stop[row]), period[row])
            spectra[row] = _spectrum(event_lists)
            if searched := [one for one in event_lists if first[row] <= one.visit.start < last[row]]:
                folded[row] = _folded(searched, period[row])
    return {
        "spans": axis.spans.tolist(),
        "labels": axis.labels,
        "light": _bins(light),
        "folded": _bins(folded),
        "spectra": _bins(spectra),
        "epochs": None
        if result.epochs is None or result.observations is None
        else _epochs(sources, result.epochs, result.observations),
    }


def _light_curve(
    event_lists: Sequence[SourceEventList], axis: VisitAxis, dip: tuple[float, float], period: float
) -> FloatArray:
    """Return rows of the bins' starts and stops in ks, and their rates and errors in counts per ks.

    The bins are short enough to show the source's dip, or a long period.
    """
    segments, parts = axis.split(event_lists), []
    if len(segments) > max(MIN_BINS, _fillable_bins(event_lists)) and math.isnan(dip[0]):
        return NO_BINS  # With a bin for each visit, it would only repeat the long-term curve.
    for number, own in segments.items():
        start, stop = axis.spans[number]
        seconds = max(one.visit.stop for one in own) - own[0].visit.start
        bins = min(max(_fillable_bins(own), MIN_BINS / len(segments)), MAX_BINS / len(segments))
        if (resolving := PULSE_BINS * seconds / period) <= MAX_BINS / len(segments):
            bins = max(bins, resolving)
        if dip[0] < stop and dip[1] > start:
            bins = max(bins, min(2 * seconds / (dip[1] - dip[0]), MAX_BINS))
        curve = light_curves.binned(own, seconds / max(round(bins), 1) + own[0].visit.frame_time)
        sides = np.clip([curve.start, curve.start + curve.size], start, stop)
        parts.append(_rates(axis.edges[number] + (sides - start) / 1000, curve))
    return np.hstack(parts)


def _folded(event_lists: Sequence[SourceEventList], period: float) -> FloatArray:
    """Return rows of the bins' first and last phases, and their rates and errors in counts per ks."""
    bins = _largest_choice(PHASE_BINS, 2 * _fillable_bins(event_lists))
    curve = light_curves.folded(event_lists, period, bins)
    return _rates(np.array([curve.start, curve.start + curve.size]) / period, curve)


def _spectrum(event_lists: Sequence[SourceEventList]) -> FloatArray:
    """Return rows of the bins' edges in keV, and their values and errors in counts per keV."""
    channels = event_lists[0].visit.channels
    bins = _largest_choice(SPECTRUM_BINS, 2 * _fillable_bins(event_lists))
    low, high = channels[0] + SOFTENING, channels[-1] + SOFTENING
    edges = low * (high / low) ** (np.arange(bins + 1) / bins) - SOFTENING
    _, net, error = light_curves.spectrum(event_lists, edges)
    width = edges[1:] - edges[:-1]
    return np.array([edges[:-1], edges[1:], net / width, error / width])


def _fillable_bins(event_lists: Sequence[SourceEventList]) -> float:
    """Return how many bins the source's counts can fill."""
    return sum(event_list.effective_counts for event_list in event_lists) / BIN_PHOTONS


def _largest_choice(choices: Sequence[int], limit: float) -> int:
    """Return the largest of the `choices` that is at most `limit`, or else the first."""
    return max((choice for choice in choices if choice <= limit), default=choices[0])


def _rates(sides: FloatArray, curve: light_curves.BinnedLightCurve) -> FloatArray:
    exposed = curve.exposure > MIN_RELATIVE_EXPOSURE * curve.exposure.max(initial=0)
    return np.array([*sides, 1000 * curve.rate, 1000 * curve.rate_err])[:, exposed]


def _bins(plots: Sequence[FloatArray]) -> dict[str, Any]:
    """Pack one plot of each source for the page."""
    left, right, value, error = np.hstack([NO_BINS, *plots])
    positions, values = {"left": left, "right": right}, {"value": value, "error": error}
    return _ragged([plot.shape[1] for plot in plots], positions, values)


def _ragged(lengths: Any, positions: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Pack columns in which the sources follow each other, each with its number of rows in `lengths`."""
    columns = {name: pack(column, "f4", bits=POSITION_BITS) for name, column in positions.items()}
    columns |= {name: pack(column, "f4", bits=VALUE_BITS) for name, column in values.items()}
    return {"lengths": pack(lengths, "u4"), "columns": columns}


def _epochs(sources: Table, epochs: Table, observations: Table) -> dict[str, Any]:
    """Return the long-term curves. A `bound` of 1 marks an upper limit, and -1 a value that is too low."""
    labels, measured = np.asarray(observations["OBS_ID"]).astype(str).tolist(), brightness(epochs)
    component, wanted = np.asarray(epochs["COMPONENT"]), np.asarray(sources["COMPONENT"])
    by_component = np.argsort(component, kind="stable")
    first, last = (np.searchsorted(component[by_component], wanted, side) for side in ("left", "right"))
    rows = by_component[np.concatenate([np.arange(0), *map(np.arange, first, last)])]
    is_limit = ~(np.asarray(epochs["SIGMA"]) >= DETECTED) & np.isfinite(measured.upper)
    is_low = (np.asarray(epochs["FLAGS"]) & int(TOO_LOW) > 0) & ("PILE_UP" not in epochs.colnames)
    bound = np.where(is_limit, 1, -1 * is_low)
    positions = {"visit": visit_numbers(epochs, labels), "bound": bound}
    values = {
        "value": np.where(is_limit, measured.upper, measured.value),
        "low": np.where(is_limit, 0, measured.low),
        "high": np.where(is_limit, 0, measured.high),
    }
    chosen = ({name: column[rows] for name, column in part.items()} for part in (positions, values))
    return _ragged(last - first, *chosen) | {
        "isFlux": measured.is_flux,
        "dates": dates(observations),
        "days": pack(observations["MJD"], "f8"),
    }
