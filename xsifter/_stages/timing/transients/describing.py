"""The entry to the transient search in one data set: it finds the transients, and measures each.

A transient is a new row of the sky. Its *host* is the model's source at its place, which stays in the model
at its rate outside the transients. The row has the plain PSF: the radial profile that was fitted to the host
may also follow extended emission around it, which does not flare.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsifter._common.flags import NOT_CLEAN, Flag
from xsifter._common.settings import Settings
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._plumbing.threads import thread_map
from xsifter._stages.cleaning.artefacts import MOST_LOG_ODDS, Artefacts
from xsifter._stages.measuring.cutouts import Cutouts, cut_out
from xsifter._stages.measuring.measurement import Measurement
from xsifter._stages.measuring.sources import MeasuredSources
from xsifter._stages.modelling.model import has_crater
from xsifter._stages.modelling.sky import Sky
from xsifter._stages.timing.bayesian_blocks import BayesianBlocks, light_curve, peak_time
from xsifter._stages.timing.steady.neighbours import VaryingSource, all_else, varying_neighbours
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.steady.windows import SourceRegion, Window
from xsifter._stages.timing.transients.locating import (
    LocatedDetection,
    TimeSelection,
    at_constant_rate,
    during,
    fit_position,
    locate_detection,
    measure_each,
    with_chain_flags,
    with_rows_at,
)
from xsifter._stages.timing.transients.photometry import before_a_tail, quiescence, quiet_times
from xsifter._stages.timing.transients.pulse_fit import PulseFit, fit_pulse
from xsifter._stages.timing.transients.search import SAME_SOURCE_RADII, Transient, TransientSearch

MAX_IN_ONE_FRAME = 0.75  # a larger fraction of the events in a single frame marks the debris of a cosmic ray
MAX_STORED_PHOTONS = 20_000  # stored for one transient
TYPICAL_PHOTONS = 5  # a transient's spectrum is that of its own photons and of so many typical ones


class Description(NamedTuple):
    """What is known of a transient from its photons' times."""

    window: float
    """The duration of the window in which it was found."""
    peak: float
    """The time of its peak."""
    pulse: PulseFit | None
    quiet_sigma: float
    """The significance of its place at the other times of the visit."""
    quiet: TimeSelection | None
    """Those times, if they were asked for."""
    log_odds: float
    """The highest log odds among its events of being an afterglow."""
    blocks: BayesianBlocks
    events: IntArray
    in_window: BoolArray
    """For each of the stored `events`, whether it is within the transient's time and aperture."""


class MeasuredTransient(NamedTuple):
    """A transient with all its measurements."""

    located: LocatedDetection
    description: Description
    measurement: Measurement
    """From its start to its stop."""
    whole: Measurement
    """In all the time of its pulse, which gives its flux per count."""


def search_transients(
    sky: Sky, artefacts: Artefacts, listed: MeasuredSources, settings: Settings, *, in_stack: bool = False
) -> tuple[list[MeasuredTransient], FloatArray]:
    """Search all the good time of one data set, with background flares, for departures from a steady sky.

    Return the transients, and the durations of the windows that were tried.
    """
    (data_set,) = sky.data_sets
    steady = SteadySky(data_set.field, data_set.model, artefacts.group < 0)
    search = TransientSearch(steady, settings)
    transients = [*search.transients(), *search.artefact_transients(artefacts)]
    regions = [transient.detection.region for transient in transients]
    varying = [region for region in dict.fromkeys(regions) if region.source >= 0]
    lib_x, lib_y = np.reshape([(region.lib_x, region.lib_y) for region in regions], (-1, 2)).T
    neighbours = varying_neighbours(varying, lib_x, lib_y, [region.source for region in regions])
    wider = with_rows_at(sky, regions)
    found = thread_map(
        lambda k: _describe(wider, len(sky) + k, transients[k], neighbours[k], artefacts, in_stack),
        range(len(transients)),
        steady.threads(settings.threads),
    )
    all_located = with_chain_flags(steady, data_set, [located for located, _, _ in found], listed)
    measured = iter(measure_each([one for _, _, cutouts in found for one in cutouts]))
    return [
        MeasuredTransient(
            located, description, window := next(measured), next(measured) if cutouts[1:] else window
        )
        for located, (_, description, cutouts) in zip(all_located, found, strict=True)
    ], search.trials.durations


def _describe(
    sky: Sky,
    row: int,
    transient: Transient,
    neighbours: Sequence[VaryingSource],
    artefacts: Artefacts,
    in_stack: bool,
) -> tuple[LocatedDetection, Description, list[Cutouts]]:
    """Describe the transient that is a `row` of the sky.

    Also return its cut-out from start to stop, and that of its whole pulse if this lasts longer.
    """
    host, start, stop, flags = transient.detection.region, transient.start, transient.stop, transient.flags
    steady, sources, rows = host.sky, sky.data_sets[0].model.sources, np.array([row])
    crater = host.source if host.source >= 0 and has_crater(sources, host.source) else -1
    if crater >= 0:
        sources.profile[row] = sources.profile[crater]
    quiet_host = at_constant_rate(host, transient.quiet.counts / host.seconds)
    fitted = during(sky, host, start, stop, [*neighbours, *quiet_host])
    error = fit_position(fitted, row)
    place = float(sources.lib_x[row]), float(sources.lib_y[row])
    if host.artefact_events is None and crater < 0:
        # The steady model may hold these same photons as a source, which must not count as their background.
        reach = max(error / sky.data_sets[0].pixel, SAME_SOURCE_RADII * steady.field.stamps.r50[host.stamp])
        if (nearest := steady.source_near(*place, reach)) not in (-1, host.source):
            host = SourceRegion(steady, sources.lib_x[nearest], sources.lib_y[nearest], nearest)
            neighbours = [one for one in neighbours if one.region.source != nearest]

    times, quiet = quiet_times(host, transient.active), transient.quiet
    if host.artefact_events is None:
        if (before := before_a_tail(host, transient.active, neighbours)) is not None:
            times = before
        quiet = quiescence(host, times, neighbours)
    varying = [*neighbours, *at_constant_rate(host, quiet.counts / host.seconds)]
    selected = during(sky, host, start, stop, varying)
    counts = (
        fitted.data_sets[0].model.sources.rate[row] * host.seconds * host.fraction(np.array([[start, stop]]))
    )
    spectrum = counts + TYPICAL_PHOTONS * steady.field.spectrum
    region = SourceRegion(steady, *place, crater, host.artefact_events, spectrum=spectrum / spectrum.sum())
    others, inside = all_else(region, varying), region.inside(start, stop)
    if _is_one_frame(region, inside):
        flags |= Flag.AFTERGLOW
    pulse = None if flags & NOT_CLEAN else fit_pulse(transient, region, others)
    cutouts = [cut_out(selected, rows)]
    if pulse and pulse.cut_off:
        flags |= Flag.CUT_OFF
    if pulse and (pulse.start < start or pulse.stop > stop):
        cutouts.append(
            cut_out(during(sky, host, min(start, pulse.start), max(stop, pulse.stop), varying), rows)
        )

    if host.source >= 0:  # Its light here was measured at the other times, so the PSF's error cancels.
        photons = max(quiet.counts * host.fraction(times), 1.0)
        for one in cutouts:
            one.errors[:, 2] = np.minimum(one.errors[:, 2], photons**-0.5)

    duration = transient.detection.window.duration
    detection = replace(transient.detection, region=region, window=Window(start, stop, duration))
    located = locate_detection(selected, row, detection, others, error, flags)
    in_aperture = np.hypot(region.lib_dx, region.lib_dy) * sky.data_sets[0].pixel <= located.aperture
    own = inside & in_aperture if (inside & in_aperture).any() else inside
    saved = _nearest_in_time(region.time, start, stop)
    times = intervals.subtract(times, steady.field.cut)
    description = Description(
        window=duration,
        peak=peak_time(region, region.time[own] if own.any() else np.array([(start + stop) / 2])),
        pulse=pulse,
        quiet_sigma=quiet.sigma,
        quiet=TimeSelection.of(host, times, neighbours) if in_stack and not flags & NOT_CLEAN else None,
        log_odds=float(artefacts.log_odds[region.events[inside]].max(initial=-MOST_LOG_ODDS)),
        blocks=light_curve(region, region.time[in_aperture], start, stop),
        events=region.events[saved],
        in_window=(inside & in_aperture)[saved],
    )
    return located, description, cutouts


def _nearest_in_time(time: FloatArray, start: float, stop: float) -> IntArray:
    """Return the photons to store: those nearest to a transient, or a sample of its own if they are many."""
    lag = np.maximum(np.maximum(start - time, time - stop), 0)
    own = np.flatnonzero(lag == 0)
    if len(own) > MAX_STORED_PHOTONS:
        return own[np.linspace(0, len(own) - 1, MAX_STORED_PHOTONS).astype(int)]
    return np.sort(np.argsort(lag, kind="stable")[:MAX_STORED_PHOTONS])


def _is_one_frame(region: SourceRegion, inside: BoolArray) -> bool:
    """Return whether one frame holds nearly all the events: cosmic-ray debris too wide to be linked."""
    time = region.time[inside]
    in_frame = np.searchsorted(time, time + region.sky.timeline.frame_time / 2) - np.arange(len(time))
    most = in_frame.max(initial=0)
    return region.sky.field.observation.camera.has_afterglows and most > MAX_IN_ONE_FRAME * len(time)
