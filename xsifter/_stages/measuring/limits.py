"""Significance, counts and upper limits at given positions: in each visit, and in all together."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xsifter._common.columns import LIMIT_COLUMNS, VISIT_COLUMNS, build_table
from xsifter._common.flags import Flag
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.filtering.significance import sigma_of
from xsifter._stages.fitting.close_pairs import CLOSEST_PAIR, CRATER_RADIUS
from xsifter._stages.fitting.point_fit import fit_source
from xsifter._stages.measuring.flagging import CONFUSION, place_on_chips
from xsifter._stages.measuring.fluxes import effective_area_at, rate_per_flux
from xsifter._stages.measuring.photometry import (
    EpochCounts,
    apertures,
    best_fluxes,
    epoch_counts_of,
    posterior_quantiles,
    totals,
)
from xsifter._stages.modelling.model import CRATER_PROFILE, piled_up
from xsifter._stages.modelling.sky import Sky

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._stages.fitting.extended_search import ExtendedSource


JOINT_LABEL = "all"
POSITION_TOLERANCE = 1.5  # arcsec: how far a catalogued position and the pointing may disagree
# A position is flagged as diffuse above this fractional error of the background from structure.
DIFFUSE_ROUGHNESS = 0.05


class Limits(NamedTuple):
    """The counts and upper limit of each group of epochs, taken as one constant source."""

    seconds: FloatArray
    net: FloatArray
    error: FloatArray
    upper: FloatArray
    """Counts."""
    upper_flux: FloatArray


def rates_per_flux(sky: Sky, rows: IntArray, epochs: EpochCounts) -> FloatArray:
    """Return `rate_per_flux` for each epoch of the sources `rows`."""
    rates = np.zeros(len(epochs.visit))
    for number, visit in enumerate(sky.data_sets):
        n = rows[epochs.source[epochs.visit == number]]
        rates[epochs.visit == number] = rate_per_flux(
            visit.field, visit.model.sources.lib_x[n], visit.model.sources.lib_y[n]
        )
    return rates


def limits_of(
    epochs: EpochCounts,
    group: IntArray,
    groups: int,
    per_flux: FloatArray,
    psf_error: float,
    confidence: float,
) -> Limits:
    """Return the net counts and the Bayesian upper limit of each group of epochs; NaN for an empty group.

    `group` and `per_flux` give each epoch's group and its `rate_per_flux`. The errors include those of the
    background and of the neighbours' PSFs.
    """

    def total(values: FloatArray) -> FloatArray:
        return totals(group, values, groups)

    response = epochs.response[:, 0] + 1e-30
    spectrum = response / response.sum(axis=1, keepdims=True)
    expected = np.where(np.isfinite(total(per_flux))[group], per_flux, response.sum(axis=1)) * epochs.seconds
    fraction = expected / total(expected)[group]
    unit = (fraction / epochs.seconds)[:, None] * spectrum  # the rates for one count in the group
    others, signal = epochs.others, epochs.signal * unit[:, :, None]
    levels = np.transpose(
        [
            best_fluxes(group, groups, epochs.observed[:, c], signal[:, c], others[:, c])
            for c in range(unit.shape[1])
        ]
    )
    rate = levels[group] * unit
    net = total(rate.sum(axis=1) * epochs.seconds)

    # The channels are added up, so that the limit holds whatever the source's spectrum.
    counts, signal, others = epochs.observed.sum(axis=1), signal.sum(axis=1), others.sum(axis=1)
    information = np.sum(signal**2 / (others + net[group, None] * signal), axis=1)
    error = np.maximum(total(information), 1e-30) ** -0.5
    median, upper = posterior_quantiles(group, counts, signal, others, net, 2 * error, (0.5, confidence)).T

    # The error of the counts from that of the background, with each epoch's weight in the counts.
    bias = epochs.errors(rate)[1] * (epochs.seconds / fraction * information * error[group] ** 2)[:, None]
    structure_error = np.hypot(epochs.roughness, psf_error * epochs.densities[:, 1] / epochs.densities[:, 0])
    systematic = np.sqrt(
        total(np.sum(epochs.variance * bias**2, axis=1)) + total(structure_error * bias.sum(axis=1)) ** 2
    )
    upper = median + np.hypot(upper - median, NormalDist().inv_cdf(confidence) * systematic)
    seconds = total(epochs.seconds)
    nan_if_uncovered = np.where(seconds > 0, 0, np.nan)
    flux = upper / (total(per_flux * epochs.seconds) + nan_if_uncovered)
    return Limits(
        seconds + nan_if_uncovered,
        net + nan_if_uncovered,
        np.hypot(error, systematic) + nan_if_uncovered,
        upper + nan_if_uncovered,
        flux,
    )


def limits_at(
    sky: Sky, lib_x: FloatArray, lib_y: FloatArray, confidence: float, *, per_visit: bool = False
) -> list[dict[str, np.ndarray]]:
    """Return the columns of forced photometry at positions in the stack's frame.

    The first entry is for all visits together. With `per_visit`, one for each visit follows.
    """
    size, known = len(lib_x), int(sky.places.alive.sum())
    sky = sky.with_rows(lib_x, lib_y)
    rows, places = np.arange(known, known + size), sky.places
    covered = np.zeros((len(sky.data_sets), size), bool)
    for visit, own in zip(sky.data_sets, covered, strict=True):
        sources = visit.model.sources
        own[:] = visit.field.covers(sources.lib_x[rows], sources.lib_y[rows]) & (sources.stamp[rows] >= 0)
        sources.stamp[rows[~own]] = -1
    has_crater = np.any(
        [visit.model.sources.profile[:known, 0] < CRATER_PROFILE for visit in sky.data_sets], axis=0
    )
    alone = [sky.only(visit) for visit in sky.data_sets] if per_visit else []
    sigma, circles = np.full((1 + len(alone), size), np.nan), np.zeros((len(sky.data_sets), size, 2))
    piled, parts = np.zeros(covered.shape, bool), [epoch_counts_of(sky, rows[:0])]
    for k in np.flatnonzero(covered.any(axis=0)).tolist():
        # A detected source this close may be the target itself, so it is taken out of the model meanwhile.
        n = known + k
        reach = np.hypot(CLOSEST_PAIR * places.r50[n], POSITION_TOLERANCE / sky.frame.arcsec)
        distance = np.hypot(places.lib_x[:known] - lib_x[k], places.lib_y[:known] - lib_y[k])
        same = np.flatnonzero(distance < np.where(has_crater, CRATER_RADIUS, reach)).tolist()
        for row in same:
            sky.switch(row, False)
        fit_source(sky, n, move=False)
        parts.append((one := epoch_counts_of(sky, rows[k : k + 1]))._replace(source=one.source + k))
        sigma[:, k] = [sigma_of(some, n) for some in (sky, *alone)]
        for number in np.flatnonzero(covered[:, k]):
            visit = sky.data_sets[number]
            sources, stamps, at = visit.model.sources, visit.field.stamps, rows[k : k + 1]
            radius, step = stamps.r90[sources.stamp[at], None], stamps.r50[sources.stamp[at]] / 2
            circles[number, k] = apertures(visit, sources.lib_x[at], sources.lib_y[at], radius, step, at)[
                0, :, 0
            ]
            piled[number, k] = piled_up(visit.field, visit.model, np.array([n, *same])).any()
        for row in same:
            sky.switch(row, True)

    epochs = EpochCounts.join(parts)
    per_flux, flags, area = rates_per_flux(sky, rows, epochs), *_flags_and_areas(sky, rows, epochs)

    def columns(used: BoolArray, sigma: FloatArray) -> dict[str, np.ndarray]:
        """Return the columns for the visits `used` together."""
        selected = used[epochs.visit]
        some = EpochCounts._make(column[selected] for column in epochs)
        limits = limits_of(some, some.source, size, per_flux[selected], sky.psf_error, confidence)
        nan_if_uncovered, fraction = limits.seconds * 0, some.seconds / limits.seconds[some.source]
        diffuse, neighbours, own = totals(some.source, some.densities * fraction[:, None], size).T
        is_piled = piled[used].any(axis=0)
        bits = sum(
            (totals(some.source, (flags[selected] & flag > 0) * fraction, size) >= 0.5) * int(flag)
            for flag in (Flag.EDGE, Flag.BAD_PIXEL, Flag.DIFFUSE)
        )
        bits = (
            bits
            | (neighbours > np.maximum(CONFUSION * own, diffuse)) * int(Flag.CONFUSED)
            | is_piled * int(Flag.PILED_UP)
        )
        bounded = np.where(is_piled, np.nan, 1)  # piled-up counts bound the flux from below only
        return {
            "COVERED": np.isfinite(limits.seconds),
            "EXPOSURE": limits.seconds,
            "EFFECTIVE_EXPOSURE": totals(some.source, area[selected] * some.seconds, size) + nan_if_uncovered,
            "SIGMA": sigma + nan_if_uncovered,
            "COUNTS": circles[used, :, 0].sum(axis=0) + nan_if_uncovered,
            "BKG_COUNTS": circles[used, :, 1].sum(axis=0) + nan_if_uncovered,
            "NET_COUNTS": limits.net,
            "NET_COUNTS_ERR": limits.error,
            "UPPER_COUNTS": limits.upper * bounded,
            "UPPER_RATE": limits.upper * bounded / limits.seconds,
            "UPPER_FLUX": limits.upper_flux * bounded,
            "FLAGS": np.asarray(bits, np.int32),
        }

    choices = np.vstack(
        [np.ones(len(sky.data_sets), bool), np.eye(len(sky.data_sets), dtype=bool)[: len(alone)]]
    )
    return [columns(used, own) for used, own in zip(choices, sigma, strict=True)]


def limit_table(
    sky: Sky, extended: Sequence[ExtendedSource], ra: FloatArray, dec: FloatArray, confidence: float
) -> Table:
    """Return a row for each position, observed or not. In a stack, a row for each visit follows it."""
    x, y = sky.frame.pointing.world_to_sky(ra, dec)
    lib_x, lib_y = np.nan_to_num(sky.frame.from_sky(x, y), nan=-1e6).clip(-1e6, 1e6)
    measured = limits_at(sky, lib_x, lib_y, confidence, per_visit=len(sky.data_sets) > 1)
    pointings = [visit.field.frame.pointing for visit in sky.data_sets]
    off_axis = np.array([pointing.off_axis(*pointing.world_to_sky(ra, dec)) for pointing in pointings])
    for values, angle in zip(measured, (off_axis.min(axis=0), *off_axis), strict=False):
        for fit in (source.fit for source in extended):
            values["FLAGS"][
                values["COVERED"] & (np.hypot(lib_x - fit.lib_x, lib_y - fit.lib_y) < 2 * fit.template.radius)
            ] |= Flag.EXTENDED
        values.update(RA=ra, DEC=dec, X=x, Y=y, OFF_AXIS=angle)
    joined = {name: np.column_stack([values[name] for values in measured]).ravel() for name in LIMIT_COLUMNS}
    if len(measured) == 1:
        return build_table(LIMIT_COLUMNS, joined)
    labels = np.tile([JOINT_LABEL, *(visit.field.observation.label for visit in sky.data_sets)], len(ra))
    return build_table({"OBS_ID": VISIT_COLUMNS["OBS_ID"], **LIMIT_COLUMNS}, joined | {"OBS_ID": labels})


def _flags_and_areas(sky: Sky, rows: IntArray, epochs: EpochCounts) -> tuple[IntArray, FloatArray]:
    """Return each epoch's flags and effective area."""
    flags, area = (epochs.roughness > DIFFUSE_ROUGHNESS) * int(Flag.DIFFUSE), np.zeros(len(epochs.visit))
    for number, visit in enumerate(sky.data_sets):
        selected, sources = epochs.visit == number, visit.model.sources
        n = rows[epochs.source[selected]]
        flags[selected] |= place_on_chips(
            visit.field, sources.lib_x[n], sources.lib_y[n], visit.field.stamps.r90[sources.stamp[n]]
        ).flags
        area[selected] = effective_area_at(visit.field, sources.lib_x[n], sources.lib_y[n])
    return flags, area
