"""Measuring fitted point sources, all at once, in the stack's frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsifter._common.columns.sources import FLUX_COLUMNS
from xsifter._common.flags import Flag
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.threads import chunks, each_row
from xsifter._stages.s3_cleaning.artefacts import Artefacts
from xsifter._stages.s4_modelling.sky import Sky, Visit
from xsifter._stages.s5_filtering.significance import Significance, significance
from xsifter._stages.s6_fitting.extent import EXTENDED_SIGMA, Extent
from xsifter._stages.s6_fitting.point_fit import fit_source
from xsifter._stages.s6_fitting.points import PointSearch
from xsifter._stages.s6_fitting.position_errors import position_error
from xsifter._stages.s7_measuring.apertures import aperture_radii, apertures
from xsifter._stages.s7_measuring.flagging import neighbour_flags
from xsifter._stages.s7_measuring.flux_sums import flux_sums
from xsifter._stages.s7_measuring.fluxes import flux_columns
from xsifter._stages.s7_measuring.photometry import EpochCounts, epoch_counts_of, posterior_quantiles, totals
from xsifter._stages.s7_measuring.psf_shapes import enclosed_fractions, psf_shapes

ONE_SIGMA = (0.1587, 0.8413)
REGION_WIDTHS = 3.0
"""A region's semi-axes in standard deviations, as wavdetect draws them."""
MAX_FLUX_EPOCHS = 15_000  # the most epochs whose fluxes are fitted at once, which bounds the memory


class Rows(NamedTuple):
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
    def join(cls, parts: Sequence[Rows]) -> Rows:
        return cls._make(np.concatenate(columns) for columns in zip(*parts, strict=True))

    def select(self, which: IntArray) -> Rows:
        return Rows._make(column[which] for column in self)


def sigma_columns(tests: Sequence[Significance], channels: int) -> FloatArray:
    """Return the significances as the array `sigma` of the measured sources."""
    return np.reshape([(test.sigma, test.joint, *test.channels) for test in tests], (-1, 2 + channels))


def measure_points(search: PointSearch, rows: IntArray, threads: int | None) -> tuple[Rows, EpochCounts]:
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

    by_visit = [(visit, epochs.visit == number) for number, visit in enumerate(sky.visits)]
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
    background_error = np.sqrt(total(background_variance @ sky.visits[0].field.spectrum * share**2))
    background = summed[:, 1, -1]

    tests, extents = ([column[n] for n in rows] for column in (search.tests, search.extents))
    extent = np.reshape(np.array(extents, float), (-1, 2))
    flags = neighbour_flags(search, rows, densities, total(epochs.roughness * share))
    shares = np.zeros((size, len(sky.visits)), np.float32)
    shares[source, epochs.visit] = share
    measured = Rows(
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


def measure_artefacts(search: PointSearch, number: int, artefacts: Artefacts) -> list[Rows]:
    """Measure the artefacts of visit `number` that would have been detected as sources, and flag them.

    Their events are put back for this. The list has one entry, or none if no artefact is significant.
    """
    visit = search.sky.visits[number]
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
    share = measured.share * (np.arange(len(search.sky.visits)) == number)
    return [measured._replace(share=share, flags=np.array([kind for kind, _ in groups], int)[passed])]


def _densest_position(visit: Visit, events: IntArray) -> tuple[float, float]:
    """Return the position of the event that has most of the other `events` within 1.5 r50."""
    lib_x, lib_y = visit.field.lib_x[events], visit.field.lib_y[events]
    r50 = visit.field.stamps.r50[visit.stamp_at(*visit.to_stack(lib_x[0], lib_y[0]))]
    best = np.sum(np.hypot(lib_x - lib_x[:, None], lib_y - lib_y[:, None]) < 1.5 * r50, axis=1).argmax()
    return lib_x[best], lib_y[best]


def _fluxes(sky: Sky, rows: IntArray) -> FloatArray:
    """Return ``[source, column]``: the `FLUX_COLUMNS` of the sources `rows`, from all visits together."""
    parts = [np.zeros((0, len(FLUX_COLUMNS)))]
    for part in chunks(len(rows), MAX_FLUX_EPOCHS // len(sky.visits) + 1):
        some = [
            (visit, np.where(visit.model.sources.stamp[rows[part]] >= 0, rows[part], -1))
            for visit in sky.visits
        ]
        sums = [flux_sums(visit.field, visit.model, own) for visit, own in some]
        while len(sums) > 1:  # in pairs, because each addition copies both its terms
            sums = [sum(sums[k + 1 : k + 2], sums[k]) for k in range(0, len(sums), 2)]
        columns = flux_columns(sums[0])
        parts.append(np.column_stack([columns[name] for name in FLUX_COLUMNS]))
    return np.concatenate(parts)
