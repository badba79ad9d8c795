"""Measuring point sources, extended sources and artefacts, in the stack's frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xsifter._common.columns import FLUX_COLUMNS
from xsifter._common.flags import Flag
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.threads import chunks, each_row
from xsifter._stages.cleaning.artefacts import Artefacts
from xsifter._stages.filtering.significance import Significance, significance
from xsifter._stages.fitting.point_fit import GAUSSIAN_95, fit_source, position_error
from xsifter._stages.fitting.point_search import EXTENDED_SIGMA, Extent, PointSearch
from xsifter._stages.measuring.flagging import neighbour_flags
from xsifter._stages.measuring.fluxes import FluxSums, flux_columns, flux_sums, rate_per_flux, weighted_sums
from xsifter._stages.measuring.photometry import (
    EpochCounts,
    aperture_radii,
    apertures,
    enclosed_fractions,
    epoch_counts_of,
    posterior_quantiles,
    psf_shapes,
    totals,
)
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter._stages.modelling.spectra import diffuse_shape

if TYPE_CHECKING:
    from xsifter._stages.fitting.extended_search import ExtendedSource
    from xsifter._stages.fitting.extended_templates import ConvolvedTemplate, Cutout

ONE_SIGMA = (0.1587, 0.8413)
REGION_WIDTHS = 3.0
"""A region's semi-axes in standard deviations, as wavdetect draws them."""
MAX_FLUX_EPOCHS = 15_000  # the most epochs whose fluxes are fitted at once, which bounds the memory


class MeasuredSources(NamedTuple):
    """Measured sources, along the first axis. Lengths are in working pixels, and moments are (xx, yy, xy)."""

    lib_x: FloatArray
    lib_y: FloatArray
    share: FloatArray
    """``[visit]``: each visit's fraction of the counts that a constant source would give."""
    sigma: FloatArray
    """The overall significance, that of the typical spectrum's filter, and that of each channel's."""
    false_alarms: FloatArray
    flags: IntArray
    error: FloatArray
    """The position's 95% radius, and its moments."""
    seconds: FloatArray
    counts: FloatArray
    variance: FloatArray
    """``[channel]``."""
    interval: FloatArray
    moments: FloatArray
    """The second moments of the source's image."""
    background: FloatArray
    """The counts in the source's region, and their error."""
    apertures: FloatArray
    """Rows of radius, counts, background and PSF fraction."""
    extent: FloatArray
    """Its size, and that size's significance."""
    template: np.ndarray
    flux: FloatArray
    """The `FLUX_COLUMNS`."""

    @classmethod
    def join(cls, parts: Sequence[MeasuredSources]) -> MeasuredSources:
        return cls._make(np.concatenate(columns) for columns in zip(*parts, strict=True))

    def select(self, which: IntArray) -> MeasuredSources:
        return MeasuredSources._make(column[which] for column in self)


def sigma_columns(tests: Sequence[Significance], channels: int) -> FloatArray:
    """Return the significances as the array `sigma` of the measured sources."""
    return np.reshape([(test.sigma, test.joint, *test.channels) for test in tests], (-1, 2 + channels))


def measure_points(
    search: PointSearch, rows: IntArray, threads: int | None
) -> tuple[MeasuredSources, EpochCounts]:
    """Measure the point sources `rows` of a search. Also return their epochs."""
    sky, size = search.sky, len(rows)
    epochs = epoch_counts_of(sky, rows, threads)
    source, channels = epochs.source, epochs.rate.shape[1]

    def total(values: FloatArray) -> FloatArray:
        """Sum a value of the epochs over each source."""
        return totals(source, values, size)

    def fraction(values: FloatArray) -> FloatArray:
        """Return each epoch's fraction of its source's total."""
        return values / np.maximum(total(values), 1e-300)[source]

    expected = epochs.response[:, 0] * epochs.seconds[:, None] + 1e-30
    share, own = fraction(expected.sum(axis=1)), epochs.rate * epochs.seconds[:, None]
    counts, own = total(own), own + 1e-9 * expected / expected.sum(axis=1, keepdims=True) * share[:, None]
    poisson_variance, bias = epochs.errors(epochs.rate)
    background_variance = epochs.variance + epochs.roughness[:, None] ** 2
    variance = 1 / total(
        fraction(own) ** 2
        / ((poisson_variance + background_variance * bias**2) * epochs.seconds[:, None] ** 2)
    )
    signal = epochs.signal * (own / (total(own).sum(axis=1)[source] * epochs.seconds)[:, None])[:, :, None]
    cells = (
        part.reshape(len(source), channels * part.shape[2])
        for part in (epochs.observed, signal, epochs.others)
    )
    interval = posterior_quantiles(
        source,
        next(cells),
        next(cells),
        next(cells),
        counts.sum(axis=1),
        np.sqrt(variance.sum(axis=1)),
        ONE_SIGMA,
    )

    by_visit = [(visit, epochs.visit == number) for number, visit in enumerate(sky.data_sets)]
    shapes = np.zeros((len(source), 4))
    for visit, in_visit in by_visit:
        shapes[in_visit] = np.column_stack(
            psf_shapes(visit, visit.model.sources.stamp[rows[source[in_visit]]])
        )
    width, moments = np.hsplit(total(shapes * share[:, None]), [1])
    region = REGION_WIDTHS * (moments[:, 0] * moments[:, 1] - moments[:, 2] ** 2) ** 0.25
    radii, circles = np.column_stack([aperture_radii(width[:, 0]), region]), np.zeros((len(source), 3, 6))
    for visit, in_visit in by_visit:
        sources, n = visit.model.sources, rows[source[in_visit]]
        step, own_radii = 1.2 * visit.field.stamps.r50[sources.stamp[n]], radii[source[in_visit]]
        circles[in_visit, :2] = apertures(
            visit, sources.lib_x[n], sources.lib_y[n], own_radii, step, n, threads
        )
        circles[in_visit, 2] = enclosed_fractions(
            visit.field.stamps, sources.stamp[n], own[in_visit], own_radii
        )
    circles[:, 2] *= fraction(own.sum(axis=1))[:, None]
    summed, densities = total(circles), total(epochs.densities * share[:, None])
    neighbour_fraction = densities[:, 1] / densities[:, :2].sum(axis=1)
    background_error = np.sqrt(total(background_variance @ sky.data_sets[0].field.spectrum * share**2))
    background = summed[:, 1, -1]

    tests, extents = ([column[n] for n in rows] for column in (search.tests, search.extents))
    extent = np.reshape(np.array(extents, float), (-1, 2))
    flags = neighbour_flags(search, rows, densities, total(epochs.roughness * share))
    shares = np.zeros((size, len(sky.data_sets)), np.float32)
    shares[source, epochs.visit] = share
    measured = MeasuredSources(
        lib_x=sky.places.lib_x[rows],
        lib_y=sky.places.lib_y[rows],
        share=shares,
        sigma=sigma_columns(tests, channels),
        false_alarms=np.array([search.trials.false_alarms(test.sigma) for test in tests]),
        flags=flags | (extent[:, 1] >= EXTENDED_SIGMA) * int(Flag.EXTENDED),
        error=np.reshape(each_row(lambda n: position_error(sky, n), rows.tolist(), threads), (-1, 4)),
        seconds=total(epochs.seconds),
        counts=counts,
        variance=variance,
        interval=interval,
        moments=moments,
        background=np.column_stack(
            [
                background,
                background
                * np.hypot((1 - neighbour_fraction) * background_error, neighbour_fraction * sky.psf_error),
            ]
        ),
        apertures=np.concatenate([radii[:, None], summed], axis=1)[:, :, :-1],
        extent=extent,
        template=np.full(size, "point", "U8"),
        flux=_fluxes(sky, rows),
    )
    return measured, epochs


def measure_artefacts(search: PointSearch, number: int, artefacts: Artefacts) -> list[MeasuredSources]:
    """Measure the artefacts of visit `number` that would have been detected as sources, and flag them.

    Their events are put back for this. The list has one entry, or none if no artefact is significant.
    """
    visit = search.sky.data_sets[number]
    field = visit.field
    members = (artefacts.group >= 0) & ~intervals.contains(field.cut, field.events.time)
    groups = [
        (kind, own[members[own]]) for kind, own in zip(artefacts.kind, artefacts.members(), strict=True)
    ]
    groups = [(kind, own) for kind, own in groups if len(own) > 1]
    if not groups:
        return []
    lib_x, lib_y = np.transpose(
        [visit.to_stack(*_densest_position(visit, own[:: len(own) // 500 + 1])) for _, own in groups]
    )
    with_artefacts = replace(visit, field=replace(field, kept=field.kept | members))
    sky = search.sky.only(with_artefacts).with_rows(lib_x, lib_y)
    rows = np.arange(len(search.sky), len(sky))
    for n in rows.tolist():
        fit_source(sky, n)
    tests = [significance(sky, n) for n in rows.tolist()]
    passed = np.array([test.sigma >= search.cut for test in tests])
    if not passed.any():
        return []
    alone = replace(
        search, sky=sky, tests=search.tests + tests, extents=search.extents + [Extent()] * len(rows)
    )
    measured = measure_points(alone, rows[passed], 1)[0]
    share = measured.share * (np.arange(len(search.sky.data_sets)) == number)
    return [measured._replace(share=share, flags=np.array([kind for kind, _ in groups], int)[passed])]


def _densest_position(visit: DataSetModel, events: IntArray) -> tuple[float, float]:
    """Return the position of the event that has most of the other `events` within 1.5 r50."""
    lib_x, lib_y = visit.field.lib_x[events], visit.field.lib_y[events]
    r50 = visit.field.stamps.r50[visit.stamp_at(*visit.to_stack(lib_x[0], lib_y[0]))]
    best = np.sum(np.hypot(lib_x - lib_x[:, None], lib_y - lib_y[:, None]) < 1.5 * r50, axis=1).argmax()
    return lib_x[best], lib_y[best]


def _fluxes(sky: Sky, rows: IntArray) -> FloatArray:
    """Return ``[source, column]``: the `FLUX_COLUMNS` of the sources `rows`, from all visits together."""
    parts = [np.zeros((0, len(FLUX_COLUMNS)))]
    for part in chunks(len(rows), MAX_FLUX_EPOCHS // len(sky.data_sets) + 1):
        some = [
            (visit, np.where(visit.model.sources.stamp[rows[part]] >= 0, rows[part], -1))
            for visit in sky.data_sets
        ]
        sums = [flux_sums(visit.field, visit.model, own) for visit, own in some]
        while len(sums) > 1:  # in pairs, because each addition copies both its terms
            sums = [sum(sums[k + 1 : k + 2], sums[k]) for k in range(0, len(sums), 2)]
        columns = flux_columns(sums[0])
        parts.append(np.column_stack([columns[name] for name in FLUX_COLUMNS]))
    return np.concatenate(parts)


# Position error as a fraction of the half-light radius: no real source is round, so its centre depends on the
# fit.
ASYMMETRY_ERROR = 0.03


def measure_extended(sky: Sky, source: ExtendedSource) -> MeasuredSources:
    """Measure one extended source. Counts are those of the whole template; errors hold the shape fixed."""
    fit, cutouts = source.fit, source.region.cutouts
    size, channels = fit.template.radius, len(fit.rate)
    seconds = np.array(
        [
            _mean_live_time(cutout, convolved, fit.lib_x, fit.lib_y)
            for cutout, convolved in zip(cutouts, fit.convolved, strict=True)
        ]
    )
    exposed = seconds[:, None] * [cutout.response for cutout in cutouts]
    own = exposed * fit.rate
    share = (own.sum(axis=1) + 1e-30) / (own.sum() + 1e-30 * len(own))
    shapes = [np.column_stack(psf_shapes(cutout.data_set, np.array([cutout.stamp])))[0] for cutout in cutouts]
    width, *moments = share @ shapes + np.array([0, 1, 1, 0]) * size**2 / (2 * np.log(2))
    radii = aperture_radii(np.hypot([width], size / np.sqrt(2 * np.log(2))))

    information, curvature, circles = np.zeros(channels), np.zeros((2, 2)), np.zeros((3, radii.shape[1]))
    background, sums, shares = 0.0, FluxSums.empty(1), np.zeros(len(sky.data_sets), np.float32)
    for k, (cutout, convolved) in enumerate(zip(cutouts, fit.convolved, strict=True)):
        visit, photons, step = cutout.data_set, cutout.photons, convolved.step / 2
        shape, left, right, below, above = (
            cutout.density(convolved, photons, fit.lib_x + lib_dx, fit.lib_y + lib_dy)
            for lib_dx, lib_dy in ((0, 0), (-step, 0), (step, 0), (0, -step), (0, step))
        )
        total = cutout.others + fit.rate[photons.channel] * shape
        information += np.bincount(photons.channel, photons.weight * (shape / total) ** 2, channels)
        slopes = np.array([right - left, above - below]) / (2 * step) * fit.rate[photons.channel] / total
        curvature += slopes * photons.weight @ slopes.T

        x, y = visit.from_stack(np.array([fit.lib_x]), np.array([fit.lib_y]))
        inside = np.hypot(photons.lib_x - x, photons.lib_y - y) < REGION_WIDTHS * np.sqrt(
            np.mean(moments[:2])
        )
        background += float((photons.weight * cutout.others / total)[inside].sum())
        circles[:2] += apertures(
            visit, x, y, radii, 1.2 * visit.field.stamps.r50[[cutout.stamp]], np.array([-1])
        )[0]
        circles[2] += [convolved.enclosed(radius) @ own[k] / own.sum() for radius in radii[0]]
        sums += _flux_sums(cutout, seconds[k], total - cutout.others, own[k])
        shares[sky.number_of(visit)] = share[k]

    counts, fluxes = own.sum(axis=0), flux_columns(sums)
    variance = np.where(information > 0, exposed.sum(axis=0) ** 2 / np.maximum(information, 1e-100), 1.0)
    interval = np.maximum(counts.sum() + np.array([-1, 1]) * np.sqrt(variance.sum()), 0)
    _widen_interval(fluxes, counts.sum(), np.sqrt(variance.sum()))
    covariance = np.linalg.pinv(curvature) + np.eye(2) * (ASYMMETRY_ERROR * size) ** 2
    row = {
        "lib_x": fit.lib_x,
        "lib_y": fit.lib_y,
        "share": shares,
        "sigma": sigma_columns([source.test], channels)[0],
        "false_alarms": source.false_alarms,
        "flags": int(Flag.EXTENDED),
        "error": [GAUSSIAN_95 * np.sqrt(np.trace(covariance) / 2), *covariance[[0, 1, 0], [0, 1, 1]]],
        "seconds": seconds.sum(),
        "counts": counts,
        "variance": variance,
        "interval": interval,
        "moments": moments,
        "background": [background, np.sqrt(background)],
        "apertures": np.vstack([radii, circles]),
        "extent": [size, source.extent_sigma],
        "template": fit.template.name,
        "flux": [fluxes[name][0] for name in FLUX_COLUMNS],
    }
    return MeasuredSources(**{name: np.array([value]) for name, value in row.items()})


def measure_in_visit(
    source: ExtendedSource, cutout: Cutout, convolved: ConvolvedTemplate, confidence: float
) -> dict[str, float]:
    """Return an extended source's epoch columns for one visit, at the shape and position of the joint fit."""
    from xsifter._stages.fitting.extended_templates import filter_template

    visit, photons, joint = cutout.data_set, cutout.photons, source.fit
    fit = replace(source.region, cutouts=[cutout]).fit_rates(
        joint.template, joint.lib_x, joint.lib_y, [convolved]
    )
    seconds = _mean_live_time(cutout, convolved, fit.lib_x, fit.lib_y)
    shape = cutout.density(convolved, photons, fit.lib_x, fit.lib_y)
    own, total = fit.rate * cutout.response * seconds, cutout.others + fit.rate[photons.channel] * shape
    information = np.bincount(photons.channel, photons.weight * (shape / total) ** 2, len(own))
    net = float(own.sum())
    error = float(
        np.sqrt(
            np.sum(np.where(information > 0, (cutout.response * seconds) ** 2 / (information + 1e-100), 1))
        )
    )
    fluxes = flux_columns(_flux_sums(cutout, seconds, total - cutout.others, own))
    _widen_interval(fluxes, net, error)
    upper = net + NormalDist().inv_cdf((1 + confidence) / 2) * error
    x, y = visit.from_stack(fit.lib_x, fit.lib_y)
    return {name: float(value[0]) for name, value in fluxes.items()} | {
        "SIGMA": filter_template([visit], fit.template, fit.lib_x, fit.lib_y).sigma,
        "NET_COUNTS": net,
        "NET_COUNTS_ERR": error,
        "EXPOSURE": seconds,
        "UPPER_COUNTS": upper,
        "UPPER_FLUX": upper / seconds / float(rate_per_flux(visit.field, np.array(x), np.array(y))),
        "OFF_AXIS": float(
            visit.field.frame.pointing.off_axis(*visit.field.frame.to_sky(np.array(x), np.array(y)))
        ),
        "FLAGS": int(Flag.EXTENDED),
    }


def _widen_interval(fluxes: dict[str, FloatArray], counts: float, error: float) -> None:
    """Widen the flux interval in place to cover the counts' `error`, as it ignores background noise."""
    spread = error / max(counts, 1e-30)
    fluxes["FLUX_LO"] = np.minimum(fluxes["FLUX_LO"], fluxes["FLUX"] * max(1 - spread, 0))
    fluxes["FLUX_HI"] = np.maximum(fluxes["FLUX_HI"], fluxes["FLUX"] * (1 + spread))


def _mean_live_time(cutout: Cutout, convolved: ConvolvedTemplate, lib_x: float, lib_y: float) -> float:
    """Return the live time, weighted by the template."""
    field, grid = cutout.data_set.field, cutout.grid
    weights = field.spectrum @ cutout.density(convolved, grid, lib_x, lib_y) + 1e-300
    return float(
        np.average(field.exposure.seconds[field.frame.cell_of(grid.lib_x, grid.lib_y)], weights=weights)
    )


def _flux_sums(cutout: Cutout, seconds: float, density: FloatArray, counts: FloatArray) -> FluxSums:
    """Return one visit's `FluxSums`, from the source's `density` at each photon and its total `counts`.

    The probability that a photon is the source's depends on its energy too. Otherwise particle events at
    energies where the area is nearly zero would count as source photons, and give a huge flux.
    """
    visit, channel = cutout.data_set, cutout.photons.channel
    field, spectra, grid = visit.field, visit.spectra, cutout.grid
    j, i = field.frame.cell_of(grid.lib_x, grid.lib_y)
    middle = np.argmax(grid.weight)
    diffuse = visit.model.maps.diffuse[:, j, i] @ grid.weight / (grid.weight.sum() + 1e-30)
    others = diffuse_shape(spectra, int(spectra.ccd[j[middle], i[middle]]), diffuse)[cutout.bins]
    own = density * field.bins.shape(spectra.source[cutout.stamp, 0])[cutout.bins]
    weight = cutout.photons.weight * own / (own + cutout.others * others + 1e-300)
    weight = weight * (counts / np.maximum(np.bincount(channel, weight, len(counts)), 1e-300))[channel]
    energy = _energies(cutout)
    return weighted_sums(
        field, np.array([cutout.stamp]), np.array([seconds]), np.zeros(len(weight), int), energy, weight
    )


def _energies(cutout: Cutout) -> FloatArray:
    """Return each photon's keV, since the area may change a hundredfold within its bin.

    A point that stands for several photons gets the energy of one from its bin.
    """
    field, points = cutout.data_set.field, cutout.photons
    near = field.kept.copy()
    for coordinate, wanted in ((field.lib_x, points.lib_x), (field.lib_y, points.lib_y)):
        near &= (coordinate > wanted.min(initial=np.inf) - 1) & (coordinate < wanted.max(initial=-np.inf) + 1)
    energy = field.events.energy[near]
    keys = field.bins.of(energy) + 1j * field.lib_x[near].astype(float)  # sorted by bin, and then by place
    order = np.argsort(keys)
    after = np.searchsorted(keys[order], cutout.bins + 1j * points.lib_x).clip(max=len(keys) - 1)
    return energy[order[after - (keys[order[after]].real != cutout.bins)]]
