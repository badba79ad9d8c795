"""Significance, counts and upper limits at given positions: in each visit, and in all together."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xsifter._common.columns.declaring import build_table
from xsifter._common.columns.sources import LIMIT_COLUMNS, VISIT_COLUMNS
from xsifter._common.flags import Flag
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.s4_modelling.model import HOLLOW
from xsifter._stages.s4_modelling.pile_up import piled_up
from xsifter._stages.s4_modelling.sky import Sky
from xsifter._stages.s5_filtering.significance import sigma_of
from xsifter._stages.s6_fitting.pairs import CLOSEST_PAIR, CRATER_RADIUS
from xsifter._stages.s6_fitting.point_fit import fit_source
from xsifter._stages.s7_measuring.apertures import apertures
from xsifter._stages.s7_measuring.flagging import CONFUSION, place
from xsifter._stages.s7_measuring.fluxes import effective_area_at, rate_per_flux
from xsifter._stages.s7_measuring.photometry import Sightings, best_fluxes, posterior_quantiles, sight, totals

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._stages.s6_fitting.extended.search import ExtendedSource


JOINT_LABEL = "all"
POSITION_DOUBT = 1.5  # arcsec: how far a catalogued position and the pointing may disagree
ROUGH = 0.05  # a position is flagged as diffuse above this fractional error of the background from structure


class Limits(NamedTuple):
    """The counts and upper limit of each group of epochs, taken as one constant source."""

    seconds: FloatArray
    net: FloatArray
    error: FloatArray
    upper: FloatArray
    """Counts."""
    upper_flux: FloatArray


def rates_per_flux(sky: Sky, rows: IntArray, seen: Sightings) -> FloatArray:
    """Return `rate_per_flux` for each epoch of the sources `rows`."""
    rates = np.zeros(len(seen.visit))
    for number, visit in enumerate(sky.visits):
        n = rows[seen.source[seen.visit == number]]
        rates[seen.visit == number] = rate_per_flux(
            visit.field, visit.model.sources.lib_x[n], visit.model.sources.lib_y[n]
        )
    return rates


def limits_of(
    seen: Sightings, group: IntArray, groups: int, per_flux: FloatArray, psf_error: float, confidence: float
) -> Limits:
    """Return the net counts and the Bayesian upper limit of each group of epochs; NaN for an empty group.

    `group` and `per_flux` give each epoch's group and its `rate_per_flux`. The errors include those of the
    background and of the neighbours' PSFs.
    """

    def total(values: FloatArray) -> FloatArray:
        return totals(group, values, groups)

    response = seen.response[:, 0] + 1e-30
    spectrum = response / response.sum(axis=1, keepdims=True)
    due = np.where(np.isfinite(total(per_flux))[group], per_flux, response.sum(axis=1)) * seen.seconds
    share = due / total(due)[group]
    unit = (share / seen.seconds)[:, None] * spectrum  # the rates for one count in the group
    others, signal = seen.others, seen.signal * unit[:, :, None]
    levels = np.transpose(
        [
            best_fluxes(group, groups, seen.seen[:, c], signal[:, c], others[:, c])
            for c in range(unit.shape[1])
        ]
    )
    rate = levels[group] * unit
    net = total(rate.sum(axis=1) * seen.seconds)

    # The channels are added up, so that the limit holds whatever the source's spectrum.
    counts, signal, others = seen.seen.sum(axis=1), signal.sum(axis=1), others.sum(axis=1)
    information = np.sum(signal**2 / (others + net[group, None] * signal), axis=1)
    error = np.maximum(total(information), 1e-30) ** -0.5
    middle, upper = posterior_quantiles(group, counts, signal, others, net, 2 * error, (0.5, confidence)).T

    # The error of the counts from that of the background, with each epoch's weight in the counts.
    leak = seen.errors(rate)[1] * (seen.seconds / share * information * error[group] ** 2)[:, None]
    shape = np.hypot(seen.roughness, psf_error * seen.densities[:, 1] / seen.densities[:, 0])
    doubt = np.sqrt(total(np.sum(seen.variance * leak**2, axis=1)) + total(shape * leak.sum(axis=1)) ** 2)
    upper = middle + np.hypot(upper - middle, NormalDist().inv_cdf(confidence) * doubt)
    seconds = total(seen.seconds)
    unseen = np.where(seconds > 0, 0, np.nan)
    flux = upper / (total(per_flux * seen.seconds) + unseen)
    return Limits(seconds + unseen, net + unseen, np.hypot(error, doubt) + unseen, upper + unseen, flux)


def limits_at(
    sky: Sky, lib_x: FloatArray, lib_y: FloatArray, confidence: float, *, apart: bool = False
) -> list[dict[str, np.ndarray]]:
    """Return the columns of forced photometry at positions in the stack's frame.

    The first entry is for all visits together. With `apart`, one for each visit follows.
    """
    size, known = len(lib_x), int(sky.places.alive.sum())
    sky = sky.with_rows(lib_x, lib_y)
    rows, places = np.arange(known, known + size), sky.places
    covered = np.zeros((len(sky.visits), size), bool)
    for visit, own in zip(sky.visits, covered, strict=True):
        sources = visit.model.sources
        own[:] = visit.field.covers(sources.lib_x[rows], sources.lib_y[rows]) & (sources.stamp[rows] >= 0)
        sources.stamp[rows[~own]] = -1
    hollow = np.any([visit.model.sources.profile[:known, 0] < HOLLOW for visit in sky.visits], axis=0)
    alone = [sky.only(visit) for visit in sky.visits] if apart else []
    sigma, circles = np.full((1 + len(alone), size), np.nan), np.zeros((len(sky.visits), size, 2))
    piled, parts = np.zeros(covered.shape, bool), [sight(sky, rows[:0])]
    for k in np.flatnonzero(covered.any(axis=0)).tolist():
        # A detected source this close may be the target itself, so it is taken out of the model meanwhile.
        n = known + k
        reach = np.hypot(CLOSEST_PAIR * places.r50[n], POSITION_DOUBT / sky.frame.arcsec)
        apart_by = np.hypot(places.lib_x[:known] - lib_x[k], places.lib_y[:known] - lib_y[k])
        same = np.flatnonzero(apart_by < np.where(hollow, CRATER_RADIUS, reach)).tolist()
        for row in same:
            sky.switch(row, False)
        fit_source(sky, n, move=False)
        parts.append((one := sight(sky, rows[k : k + 1]))._replace(source=one.source + k))
        sigma[:, k] = [sigma_of(some, n) for some in (sky, *alone)]
        for number in np.flatnonzero(covered[:, k]):
            visit = sky.visits[number]
            sources, stamps, at = visit.model.sources, visit.field.stamps, rows[k : k + 1]
            radius, step = stamps.r90[sources.stamp[at], None], stamps.r50[sources.stamp[at]] / 2
            circles[number, k] = apertures(visit, sources.lib_x[at], sources.lib_y[at], radius, step, at)[
                0, :, 0
            ]
            piled[number, k] = piled_up(visit.field, visit.model, np.array([n, *same])).any()
        for row in same:
            sky.switch(row, True)

    seen = Sightings.join(parts)
    per_flux, flags, area = rates_per_flux(sky, rows, seen), *_in_visits(sky, rows, seen)

    def columns(used: BoolArray, sigma: FloatArray) -> dict[str, np.ndarray]:
        """Return the columns for the visits `used` together."""
        mine = used[seen.visit]
        some = Sightings._make(column[mine] for column in seen)
        limits = limits_of(some, some.source, size, per_flux[mine], sky.psf_error, confidence)
        unseen, share = limits.seconds * 0, some.seconds / limits.seconds[some.source]
        (diffuse, stars, own), is_piled = (
            totals(some.source, some.densities * share[:, None], size).T,
            piled[used].any(axis=0),
        )
        bits = sum(
            (totals(some.source, (flags[mine] & flag > 0) * share, size) >= 0.5) * int(flag)
            for flag in (Flag.EDGE, Flag.BAD_PIXEL, Flag.DIFFUSE)
        )
        bits = (
            bits
            | (stars > np.maximum(CONFUSION * own, diffuse)) * int(Flag.CONFUSED)
            | is_piled * int(Flag.PILED_UP)
        )
        bounded = np.where(is_piled, np.nan, 1)  # piled-up counts bound the flux from below only
        return {
            "COVERED": np.isfinite(limits.seconds),
            "EXPOSURE": limits.seconds,
            "EFFECTIVE_EXPOSURE": totals(some.source, area[mine] * some.seconds, size) + unseen,
            "SIGMA": sigma + unseen,
            "COUNTS": circles[used, :, 0].sum(axis=0) + unseen,
            "BKG_COUNTS": circles[used, :, 1].sum(axis=0) + unseen,
            "NET_COUNTS": limits.net,
            "NET_COUNTS_ERR": limits.error,
            "UPPER_COUNTS": limits.upper * bounded,
            "UPPER_RATE": limits.upper * bounded / limits.seconds,
            "UPPER_FLUX": limits.upper_flux * bounded,
            "FLAGS": np.asarray(bits, np.int32),
        }

    choices = np.vstack([np.ones(len(sky.visits), bool), np.eye(len(sky.visits), dtype=bool)[: len(alone)]])
    return [columns(used, own) for used, own in zip(choices, sigma, strict=True)]


def limit_table(
    sky: Sky, extended: Sequence[ExtendedSource], ra: FloatArray, dec: FloatArray, confidence: float
) -> Table:
    """Return a row for each position, observed or not. In a stack, a row for each visit follows it."""
    x, y = sky.frame.pointing.world_to_sky(ra, dec)
    lib_x, lib_y = np.nan_to_num(sky.frame.from_sky(x, y), nan=-1e6).clip(-1e6, 1e6)
    measured = limits_at(sky, lib_x, lib_y, confidence, apart=len(sky.visits) > 1)
    pointings = [visit.field.frame.pointing for visit in sky.visits]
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
    labels = np.tile([JOINT_LABEL, *(visit.field.observation.label for visit in sky.visits)], len(ra))
    return build_table({"OBS_ID": VISIT_COLUMNS["OBS_ID"], **LIMIT_COLUMNS}, joined | {"OBS_ID": labels})


def _in_visits(sky: Sky, rows: IntArray, seen: Sightings) -> tuple[IntArray, FloatArray]:
    """Return each epoch's flags and effective area."""
    flags, area = (seen.roughness > ROUGH) * int(Flag.DIFFUSE), np.zeros(len(seen.visit))
    for number, visit in enumerate(sky.visits):
        mine, sources = seen.visit == number, visit.model.sources
        n = rows[seen.source[mine]]
        flags[mine] |= place(
            visit.field, sources.lib_x[n], sources.lib_y[n], visit.field.stamps.r90[sources.stamp[n]]
        ).flags
        area[mine] = effective_area_at(visit.field, sources.lib_x[n], sources.lib_y[n])
    return flags, area
