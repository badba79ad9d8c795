"""Measuring fitted sources, in the library frame."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xsifter import intervals
from xsifter._types import FloatArray
from xsifter.background.model import Model, cell_at
from xsifter.background.update import with_room
from xsifter.cleaning.artefacts import Artefacts
from xsifter.field.layout import Field
from xsifter.field.stamps import enclosed, stamp_at
from xsifter.filtering.significance import Significance, patch_at, significance
from xsifter.flags import Flag
from xsifter.measuring.flagging import neighbour_flags
from xsifter.measuring.photometry import aperture, posterior_quantiles, psf_photometry
from xsifter.measuring.positions import position_error
from xsifter.measuring.shapes import psf_shapes
from xsifter.searching.extent import EXTENDED_SIGMA, Extent
from xsifter.searching.fitting import fit_source
from xsifter.searching.points import PointSearch

__all__ = ["ONE_SIGMA", "REGION_WIDTHS", "Row", "apertures", "measure_artefacts", "measure_points"]

FIXED_APERTURES = (5.0, 10.0, 15.0)  # working pixels, as in the paper
ONE_SIGMA = np.array([0.1587, 0.8413])
REGION_WIDTHS = 3.0
"""A region's semi-axes in standard deviations, as wavdetect draws them."""


@dataclass(frozen=True, kw_only=True)
class Row:
    """One source. Lengths are in working pixels, and moments are (pp, qq, pq)."""

    p: float
    q: float
    stamp: int
    test: Significance
    false_alarms: float
    flags: Flag
    error_radius: float
    error_moments: FloatArray
    seconds: float
    counts: FloatArray
    variance: FloatArray
    """In each channel."""
    interval: FloatArray
    moments: FloatArray
    """Of the source's image."""
    background: float
    background_error: float
    """Counts in the source's region."""
    apertures: FloatArray
    """Rows of radius, counts, background and PSF fraction."""
    extent: float = 0.0
    extent_sigma: float = 0.0
    template: str = "point"


def measure_points(field: Field, search: PointSearch) -> list[Row]:
    """Measure the sources above the cut."""
    chosen = np.flatnonzero([test.sigma >= search.cut for test in search.tests])
    shapes = psf_shapes(field, search.model.sources.stamp[chosen])
    return [_measure(field, search, int(n), *shape) for n, *shape in zip(chosen, *shapes, strict=True)]


def measure_artefacts(field: Field, search: PointSearch, artefacts: Artefacts) -> list[Row]:
    """Return one flagged row for each hot pixel or afterglow that would have passed as a source."""
    members = (artefacts.group >= 0) & ~intervals.contains(field.cut, field.events.time)
    groups, sizes = np.unique(artefacts.group[members], return_counts=True)
    if not len(groups):
        return []
    dirty = replace(field, kept=field.kept | members)
    model, n = with_room(search.model, 1), len(search.tests)
    sources, rows = model.sources, []
    for group, own in zip(
        groups,
        np.split(np.flatnonzero(members)[np.argsort(artefacts.group[members])], np.cumsum(sizes)),
        strict=False,
    ):
        own = own[:: len(own) // 500 + 1]
        p, q = field.p[own], field.q[own]
        stamp = int(stamp_at(field.stamps, p[:1], q[:1])[0])
        densest = np.sum(
            np.hypot(p - p[:, None], q - q[:, None]) < 1.5 * field.stamps.r50[stamp], axis=1
        ).argmax()
        sources.p[n], sources.q[n], sources.stamp[n], sources.profile[n] = p[densest], q[densest], stamp, 1
        fit_source(model, dirty.photons, n, True)
        test = significance(model, dirty.photons, search.tuning, sources.p[n], sources.q[n], stamp, n)
        if test.sigma >= search.cut:
            alone = replace(
                search, model=model, tests=[*search.tests, test], extents=[*search.extents, Extent()]
            )
            width, moments = psf_shapes(field, sources.stamp[n:])
            row = _measure(dirty, alone, n, width[0], moments[0])
            rows.append(replace(row, flags=Flag(int(artefacts.kind[group]))))
    return rows


def apertures(
    field: Field, model: Model, p: float, q: float, stamp: int, width: float, skip: int
) -> FloatArray:
    """Return the first three rows of `Row.apertures`, for a source with this Gaussian `width`."""
    radii = np.array([*FIXED_APERTURES, width, 2 * width])
    step = 1.2 * float(field.stamps.r50[stamp])
    counts = [aperture(model, field.photons, p, q, radius, step, skip) for radius in radii]
    return np.vstack([radii, np.transpose(counts)])


def _measure(field: Field, search: PointSearch, n: int, width: float, moments: FloatArray) -> Row:
    model, photons, test = search.model, field.photons, search.tests[n]
    p, q, stamp, rate = model.sources.p[n], model.sources.q[n], model.sources.stamp[n], model.sources.rate[n]
    scale = field.stamps.scale[stamp]
    spectrum = rate / rate.sum() if rate.any() else field.spectrum
    patch = patch_at(model, photons, p, q, stamp, n)
    photometry = psf_photometry(patch, rate, scale)
    seconds = photometry.seconds

    j, i = cell_at(model.maps.seconds, p, q)
    doubt = model.maps.variance[:, j, i] + model.maps.roughness[j, i] ** 2
    variance = (photometry.variance + doubt * photometry.leak**2) * seconds**2
    signal = patch.psf * spectrum[patch.pixels.channel]
    interval = posterior_quantiles(
        patch.pixels.weight,
        signal * patch.area / (seconds * scale**2),
        (patch.diffuse + patch.stars) * patch.area,
        rate.sum() * seconds,
        np.sqrt(variance.sum()),
        ONE_SIGMA,
    )

    flags = neighbour_flags(field, search, n, photometry)
    size, size_sigma = search.extents[n]
    if size_sigma >= EXTENDED_SIGMA:
        flags |= Flag.EXTENDED
    region = REGION_WIDTHS * (moments[0] * moments[1] - moments[2] ** 2) ** 0.25
    background = aperture(model, photons, p, q, region, float(field.stamps.r50[stamp]), n)[1]
    share = photometry.stars / (photometry.stars + photometry.diffuse)
    error_radius, *error_moments = position_error(model, photons, n)
    circles = apertures(field, model, p, q, stamp, width, n)
    return Row(
        p=p,
        q=q,
        stamp=stamp,
        test=test,
        false_alarms=search.trials.false_alarms(test.sigma),
        flags=flags,
        error_radius=error_radius,
        error_moments=np.array(error_moments),
        seconds=seconds,
        counts=rate * seconds,
        variance=variance,
        interval=interval,
        moments=moments,
        background=background,
        background_error=background
        * np.hypot((1 - share) * np.sqrt(doubt @ field.spectrum), share * search.tuning.psf_error),
        apertures=np.vstack([circles, enclosed(field.stamps, stamp, spectrum, circles[0])]),
        extent=size,
        extent_sigma=size_sigma,
    )
