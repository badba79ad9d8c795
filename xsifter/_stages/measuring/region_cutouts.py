"""Regions as targets: all the light within them, less the background and the listed point sources.

Every photon counts alike, so the result assumes no shape. The model's image of the light only weights the
exposure and the effective area, and fills in the gaps between chips and the places of the point sources.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xsifter._common.flags import Flag
from xsifter._common.regions import SampledRegion
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray, join, select
from xsifter._stages.layout.frame import smooth
from xsifter._stages.measuring.cutouts import (
    DIFFUSE,
    NEIGHBOURS,
    OBSERVED,
    SIGNAL,
    Cutouts,
    cut_out,
    empty_cells,
    parts_at,
    totals,
)
from xsifter._stages.measuring.forced import Forced, ListedSky
from xsifter._stages.measuring.measurement import CONFIDENCE, measure_groups
from xsifter._stages.measuring.pile_up_fit import PileUp
from xsifter._stages.measuring.region_background import BlankSky, RegionBackground, RegionSample
from xsifter._stages.modelling.background import far_wings
from xsifter._stages.modelling.model import PROFILE_STEPS, Model, seconds_at_each
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter._stages.reading.targets import TargetRegions
from xsifter.pmf.filter import excess_sigma

EVEN_LIGHT = 0.02  # of the background: added to the image, so that a region without light is weighted evenly
GAP_SURROUNDINGS = 1 / 3  # an unexposed cell with more exposed surroundings is in a gap, not beyond an edge
RESPONSE_PLACES = 128  # at which the effective area is taken; they follow the light
# A source is the core of the diffuse light if that peaks under it, and it is not far brighter.
CORE_RADII = 16.0  # half-power radii at which the diffuse light is compared: beyond what the source took
CORE_PEAK, CORE_CONTRAST = 1.1, 3.0  # the diffuse light over the brightest there, and the source over it
UNSEEN_LIGHT = 0.2  # a data set that misses more of the light or of the area gets the flag EDGE


class RegionCutouts(NamedTuple):
    """The parts of regions, and more about each part."""

    cutouts: Cutouts
    counts: FloatArray
    """All its counts, and those of the background and the point sources."""
    seen: FloatArray
    """The fraction of the region on its chips."""


class SeenRegion(NamedTuple):
    """A region in one data set."""

    data_set: DataSetModel
    sample: RegionSample
    background: RegionBackground
    only: Model
    """The model of the point sources that are taken out of it."""


def point_sources(found: ListedSky, regions: TargetRegions) -> IntArray:
    """Return the listed sources that are taken out of regions: not those that may be knots of their light."""
    listed = found.listed
    is_knot = _is_core(found) | (listed.flags & Flag.DIFFUSE > 0)
    is_knot |= listed.flags & (Flag.EXTENDED | Flag.PILED_UP) == Flag.EXTENDED  # Pile-up widens a point.
    for shape in regions.shapes if regions.keep_sources else ():
        is_knot |= shape.region.contains(*found.sky.frame.to_sky(listed.lib_x, listed.lib_y))
    return np.flatnonzero((listed.row >= 0) & ~is_knot)


def _is_core(found: ListedSky) -> BoolArray:
    """Return which listed sources are only the tip of a peak that is too sharp for the diffuse map."""
    (sky, listed, _), spokes = found, np.r_[0, np.exp(2j * np.pi * np.arange(8) / 8)][:, None]
    at = listed.lib_x + 1j * listed.lib_y + CORE_RADII * np.r_[sky.places.r50, 0][listed.row] * spokes
    light = np.zeros(at.shape)
    for one, share in zip(sky.data_sets, listed.share.T, strict=True):
        cell = one.field.frame.cell_of(*one.from_stack(at.real, at.imag))
        light += share * one.model.maps.diffuse[:, *cell].sum(axis=0)
    diffuse, _, own = listed.measurement.densities.T
    return (light[0] > CORE_PEAK * light[1:].max(axis=0)) & (own < CORE_CONTRAST * diffuse)


def cut_out_regions(found: ListedSky, regions: TargetRegions) -> tuple[RegionCutouts, list[str]]:
    """Return the parts of some regions, and warnings about their backgrounds."""
    sky, (seen, notes) = found.sky, sample_regions(found, regions, np.full(len(regions.shapes), -1))
    parts = [RegionCutouts(cut_out(sky, np.zeros(0, int)), np.zeros((0, 2)), np.zeros(0))]
    for target, (shape, own) in enumerate(zip(regions.shapes, seen, strict=True)):
        light = light_of(shape, own) if own else np.zeros(0)
        piled = piled_up_in(found, shape)
        kept = found.listed.row[np.setdiff1d(piled, point_sources(found, regions)) if len(piled) else piled]
        parts += [_with_pile_up(sky, _part(sky, target, light, *one[:3]), kept) for one in own]
    return join(parts), notes


def piled_up_in(found: ListedSky, shape: SampledRegion) -> IntArray:
    """Return the listed point sources within a shape that are piled up."""
    listed = found.listed
    is_in = shape.region.contains(*found.sky.frame.to_sky(listed.lib_x, listed.lib_y))
    return np.flatnonzero(is_in & (listed.row >= 0) & (listed.flags & Flag.PILED_UP > 0))


def _with_pile_up(sky: Sky, part: RegionCutouts, rows: IntArray) -> RegionCutouts:
    """Return a region's part, with the response of these rows of the sky for their share of its photons."""
    if not len(rows):
        return part
    region = part.cutouts
    points = cut_out(sky.only(sky.data_sets[region.data_set[0]]), rows)
    number = len(points.target)
    counts = np.nan_to_num(measure_groups(points, np.arange(number), number, CONFIDENCE).counts.best)
    rest = max(np.sum(region.observed - region.others) - counts.sum(), 1)
    share = np.r_[rest, counts / (1 - points.pile_up.lost)]

    def mixed(own: FloatArray, theirs: FloatArray) -> FloatArray:
        return np.average(np.concatenate([own, theirs]), axis=0, weights=share)[None]

    names = "rates", "selected", "stated", "stated_selected"
    rates: dict[str, Any] = {
        name: mixed(getattr(region.response, name), getattr(points.response, name)) for name in names
    }
    pile_up = PileUp(*map(mixed, region.pile_up, points.pile_up))
    return part._replace(cutouts=region._replace(response=region.response._replace(**rates), pile_up=pile_up))


def sample_regions(
    found: ListedSky, regions: TargetRegions, kept: IntArray
) -> tuple[list[list[SeenRegion]], list[str]]:
    """Return each region in the data sets that can measure it, and warnings.

    `kept` is for each region a row of the sky that is not taken out of it, or -1.
    """
    sky, notes = found.sky, []
    is_removed = np.isin(np.arange(len(sky)), found.listed.row[point_sources(found, regions)])
    seen: list[list[SeenRegion]] = [[] for _ in regions.shapes]
    for data_set in (one for one in sky.data_sets if one.field.exposure.chips and regions.shapes):
        label, given = data_set.field.observation.label, None
        only = _with_whole_wings(sky, data_set, data_set.model.sources.alive & is_removed)
        blank = BlankSky(data_set, RegionSample.of(sky, data_set, only, regions.field))
        if regions.background is not None:
            given = RegionSample.of(sky, data_set, only, regions.background).without_sources(data_set)
            if not given.area.any():
                notes.append(
                    f"ObsID {label} has no blank sky in the background region, so it is not used there."
                )
        for shape, own, row in zip(regions.shapes, seen, kept, strict=True):
            alive = only.sources.alive & (np.arange(len(sky)) != row)
            removed = only._replace(sources=only.sources._replace(alive=alive))
            sample = RegionSample.of(sky, data_set, removed, shape)
            if sample.area.any() and (background := blank.under(sample, given)):
                own.append(SeenRegion(data_set, sample, background, removed))
            elif sample.area.any():
                notes.append(
                    f"ObsID {label} has no blank sky outside the regions, so it cannot measure them."
                )
    return seen, list(dict.fromkeys(notes))


def _with_whole_wings(sky: Sky, data_set: DataSetModel, alive: BoolArray) -> Model:
    """Return the model of some sources, with wings at least as bright as the PSF's.

    The search lets the diffuse map take up much of a bright source's wings, which would pass for a halo.
    """
    model, sources = data_set.model, data_set.model.sources
    profile, fitted = sources.profile.copy(), np.flatnonzero(alive & (sources.profile != 1).any(axis=1))
    parts = cut_out(sky.only(data_set), fitted)
    rows = fitted[parts.target]
    in_wings = np.arange(profile.shape[1]) >= PROFILE_STEPS * model.psfs.core[sources.stamp[rows], None]
    profile[rows] = np.maximum(profile[rows], in_wings / (1 - parts.pile_up.lost[:, None]))
    model = model._replace(sources=sources._replace(alive=alive, profile=profile))
    return model._replace(maps=model.maps._replace(wings=far_wings(data_set.field, model)))


def light_of(shape: SampledRegion, seen: Sequence[SeenRegion]) -> FloatArray:
    """Return each point's fraction of a region's flux, from all data sets; 0 where none saw it."""
    counts, exposure = np.zeros((2, len(shape.x)))
    for data_set, sample, background, _ in seen:
        points, maps = select(sample, np.arange(len(shape.x))), data_set.model.maps
        density, area = (points.diffuse + points.knots).sum(axis=1), points.area
        if not area.all():
            cell = data_set.field.frame.cell_of(*data_set.from_stack(points.place.real, points.place.imag))
            exposed = (maps.seconds > 0).astype(np.float32)
            around = smooth(exposed)[cell]
            filled = smooth(maps.diffuse.sum(axis=0) * exposed)[cell] / around.clip(1e-9)
            density = np.where(area > 0, density, filled)
            area = area + 1e-6 * area.max() * (around > GAP_SURROUNDINGS)
        level = background.density.sum(axis=1)[points.stamp]
        counts += area * (np.maximum(density - level, 0) + EVEN_LIGHT * level)
        exposure += area * data_set.pixel**2 * data_set.spectra.source[:, 0].sum(axis=1)[points.stamp]
    light = counts / (exposure + 1e-300)
    return light / light.sum()


def _part(
    sky: Sky,
    target: int,
    light: FloatArray,
    data_set: DataSetModel,
    sample: RegionSample,
    background: RegionBackground,
) -> RegionCutouts:
    """Return a region's part in one data set. It has one ring: all but the cores of the point sources."""
    size, spectra = len(light), data_set.spectra
    removed, rest = sample.removed.sum(axis=1), (sample.diffuse + sample.knots).sum(axis=1)
    # The median keeps most of a region that lies all in the wings of a bright source.
    kept = removed <= rest + 2 * np.median(removed[sample.area > 0])
    sums, points = sample.by_stamp(data_set, kept), sample.place[:size]
    seconds = seconds_at_each(data_set.model, *data_set.from_stack(points.real, points.imag))
    rate = spectra.source[:, 0].sum(axis=1)[sample.stamp[:size]]
    weight = light * seconds

    cells, means = empty_cells(sky, RESPONSE_PLACES)
    cells[0, OBSERVED, : len(spectra.channel), 0] = sums.counts.sum(axis=0)
    cells[0, SIGNAL, : len(data_set.field.spectrum), 0] = weight.sum() * np.average(
        kept[:size], weights=weight * rate
    )
    for kind, density in ((DIFFUSE, sample.diffuse + sample.knots), (NEIGHBOURS, sample.removed)):
        cells[0, kind, : len(data_set.field.spectrum), 0] = (sample.area * kept) @ density
    chosen = np.searchsorted(np.cumsum(weight), (np.arange(len(cells)) + 0.5) / len(cells) * weight.sum())
    place = *data_set.from_stack(sample.place[chosen].real, sample.place[chosen].imag), sample.stamp[chosen]
    parts = parts_at(
        sky, data_set, np.full(len(cells), target), place, cells, means, np.full(len(cells), weight.sum())
    )
    response = type(parts.response)(
        *(values.mean(axis=0, keepdims=True).astype(values.dtype) for values in parts.response)
    )
    part = select(parts, np.array([0]))._replace(response=response)
    part.diffuse[0, : len(spectra.channel), 0] = sums.area @ background.density
    part.errors[0, :2] = background.errors

    others = sample.area @ background.density.sum(axis=1)[sample.stamp]
    others += sample.weight @ (removed / (removed + rest + 1e-30))
    seen = min(light @ (seconds > 0), np.mean(seconds > 0))
    return RegionCutouts(part, np.array([[sample.weight.sum(), others]]), np.array([seen]))


def measure_regions(parts: RegionCutouts, regions: int, confidence: float) -> Forced:
    """Measure each of so many regions in some of their parts."""
    cutouts, group = parts.cutouts, parts.cutouts.target
    observed, diffuse, neighbours = (
        cells.sum(axis=(1, 2)) for cells in (cutouts.observed, cutouts.diffuse, cutouts.neighbours)
    )
    counting, structure, psf = cutouts.errors.T[:3] * [diffuse, diffuse, neighbours]
    sums = totals(
        group, np.transpose([observed, diffuse + neighbours, counting**2, structure, psf]), regions
    ).T
    observed, expected, variance = sums[0], sums[1] + 1e-30, sums[2] + sums[3] ** 2 + sums[4] ** 2
    # Counts divided by this have the Poisson scatter that the background and its error have together.
    scatter = 1 + variance / expected
    sigma = np.maximum(excess_sigma(observed / scatter, expected / scatter), 0)
    measurement = measure_groups(cutouts, group, regions, confidence)
    covered = np.isfinite(measurement.seconds)
    whole = np.bincount(group, parts.seen > 1 - UNSEEN_LIGHT, regions) > 0
    flags = (covered & ~whole) * int(Flag.EDGE) | measurement.pile_up.flags
    return Forced(measurement, np.where(covered, sigma, np.nan), flags)
