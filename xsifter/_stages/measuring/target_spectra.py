"""The spectra of targets: a cut-out's photons in the event file's own channels, its background and its area.

The model of the sky chooses a point's aperture, and says how many counts all else gives in it. Photons from
around the aperture give those counts their spectrum. Chip gaps, dead pixels and neighbours are therefore in
the background's scale, as they are in every flux.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xsifter._common.regions import Region, Shape
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray, select
from xsifter._plumbing.errors import InputError, first_few
from xsifter._stages.cleaning.artefacts import Artefacts
from xsifter._stages.fitting.bright_profiles import PROFILE_PRIOR
from xsifter._stages.layout.photons import index_events
from xsifter._stages.layout.response import SPECTRUM_EDGES
from xsifter._stages.layout.stamps import stamp_at
from xsifter._stages.measuring.chosen_times import in_times
from xsifter._stages.measuring.cutouts import cut_out, totals
from xsifter._stages.measuring.forced import ListedSky, Positions
from xsifter._stages.measuring.limits import placed
from xsifter._stages.measuring.pile_up_fit import (
    between_channels,
    wings_of_stars,
)
from xsifter._stages.measuring.point_apertures import FEWEST_PHOTONS, point_aperture
from xsifter._stages.measuring.region_background import RegionSample
from xsifter._stages.measuring.region_cutouts import (
    RESPONSE_PLACES,
    SeenRegion,
    light_of,
    piled_up_in,
    sample_regions,
)
from xsifter._stages.modelling.model import seconds_at_each
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter._stages.reading.observation import ChipPlace, Observation
from xsifter._stages.reading.targets import TargetRegions, Targets, as_regions

LEAST_SHAPE = 0.25  # of the mean share of the PSF, which is extrapolated to the ends of the energies
ENERGIES = (SPECTRUM_EDGES[1:] + SPECTRUM_EDGES[:-1]) / 2
EXTENDED_RADII = 2.0  # half-light radii of the circle that is taken for a listed extended source


class TargetSpectrum(NamedTuple):
    """One target in one data set."""

    target: int
    data_set: int
    ra: float
    dec: float
    events: IntArray
    """Indices among the observation's."""
    background: FloatArray
    """The counts that all else gives among them, in each PI channel."""
    variance: float
    """That of the sum of `background`."""
    exposure: dict[int, FloatArray]
    """cm² s in the bins of `SPECTRUM_EDGES`, for each zone of the energy response."""
    good_times: FloatArray
    seconds: float
    """The live time of its CCD."""
    share: float = np.nan
    """The fraction of a point's photons that the spectrum holds."""
    core: float = 0.0
    """The radius in arcseconds that pile-up made it leave out."""


def extract_spectra(
    found: ListedSky, artefacts: Sequence[Artefacts], targets: Targets, reference: Observation
) -> tuple[list[TargetSpectrum], list[str]]:
    """Return the spectrum of each target in each data set that saw it and has an area, and warnings."""
    observations = [one.field.observation for one in found.sky.data_sets]
    if all(one.field.response is None for one in found.sky.data_sets):
        raise InputError(
            f"{reference.name}: has no effective area, which a spectrum needs; give it with --arf"
        )
    places, notes = placed(found, targets.where(observations, reference), reference.pointing)
    regions, is_free = places.regions, places.source < 0
    if regions is not None and not is_free.all():
        notes.append(
            f"{_named(np.flatnonzero(~is_free))}: a region's ARF is not corrected for the PSF, so a fit "
            "misses the light of the point source that falls outside. For its whole flux, give its position."
        )
    free = places.lib_x[is_free], places.lib_y[is_free]
    if (times := targets.times(observations)) is not None:
        usable = [one.group < 0 for one in artefacts]
        found = in_times(found, usable, times, *(free if regions is None else np.zeros((2, 0))))
    sky, rows = found.sky, np.r_[found.listed.row, -1][places.source]
    extractors = {
        number: _Extractor(sky, number, artefacts[number], (places.ra, places.dec))
        for number, one in enumerate(sky.data_sets)
        if one.field.exposure.chips and one.field.response is not None
    }
    spectra, wide = list[TargetSpectrum](), np.arange(len(rows))
    if regions is None:
        points, added = np.flatnonzero(rows >= 0), Positions.added_to(sky, *free)
        spectra += _of_points(sky, extractors, points, rows[points], rows[points])
        spectra += _of_points(added.sky, extractors, np.flatnonzero(is_free), added.rows, added.skip)
        if len(wide := np.flatnonzero(~is_free & (rows < 0))):
            circles = _circles(found, places.source[wide])
            regions = as_regions(circles, observations, reference)
            notes.append(
                f"{_named(wide)}: extended, so the spectrum is of the light within {EXTENDED_RADII:g} "
                "half-light radii alone. For another size, give a region."
            )
    if regions is not None:
        seen, more = sample_regions(found, regions, rows[wide])
        notes += more
        if len(piled := wide[[len(piled_up_in(found, shape)) > 0 for shape in regions.shapes]]):
            notes.append(
                f"{_named(piled)}: holds a piled-up source, whose events are too few and too hard for a fit. "
                "Exclude it from the region, or give its position for a spectrum without its core."
            )
        for target, shape, own in zip(wide.tolist(), regions.shapes, seen, strict=True):
            light = light_of(shape, own) if own else np.zeros(0)
            spectra += [
                extractors[number].region(target, shape.region, regions, light, one)
                for one in own
                if (number := sky.number_of(one.data_set)) in extractors
            ]
    if not spectra:
        raise InputError(
            f"{reference.name}: no target was observed{' in that time' * (times is not None)}, "
            "so there is no spectrum; check the coordinates"
        )
    if len(missed := np.setdiff1d(np.arange(len(rows)), [one.target for one in spectra])):
        notes.append(f"{_named(missed)}: no spectrum, since it was not observed or is piled up throughout.")
    if len(bare := np.unique([one.target for one in spectra if not one.variance])):
        notes.append(f"{_named(bare)}: the file has no photons around it, so its background is empty.")
    return sorted(spectra, key=lambda one: one[:2]), notes


def _named(targets: IntArray) -> str:
    return f"Target {first_few((targets + 1).tolist())}"


def _circles(found: ListedSky, sources: IntArray) -> list[Shape]:
    """Return the regions of listed extended sources, in the sky pixels of the stack."""
    sky, listed, r50 = found.sky, select(found.listed, sources), np.zeros(len(sources))
    for one, share in zip(sky.data_sets, listed.share.T, strict=True):
        stamp = stamp_at(one.field.stamps, *one.from_stack(listed.lib_x, listed.lib_y))
        r50 += share * one.field.stamps.r50[stamp] * one.pixel
    radius = EXTENDED_RADII * np.hypot(listed.extent[:, 0], r50) * sky.frame.unit
    circles = np.transpose([*sky.frame.to_sky(listed.lib_x, listed.lib_y), radius])
    return [Shape("circle", tuple(numbers)) for numbers in circles.tolist()]


def _of_points(
    sky: Sky, extractors: dict[int, _Extractor], targets: IntArray, rows: IntArray, skip: IntArray
) -> Iterator[TargetSpectrum]:
    """Yield the spectra of some rows of the sky. `skip` is as for `cut_out`."""
    parts = cut_out(sky, rows, skip=skip)
    for k, number, lost in zip(parts.target, parts.data_set.tolist(), parts.pile_up.lost, strict=True):
        if number in extractors:
            yield from extractors[number].point(
                int(targets[k]), sky.data_sets[number], rows[k], skip[k], lost
            )


class _Extractor:
    """One data set's events of every energy, without artefacts and the times that were cut."""

    def __init__(self, sky: Sky, number: int, artefacts: Artefacts, world: tuple[FloatArray, FloatArray]):
        self.sky, self.number, self.world, self.field = sky, number, world, sky.data_sets[number].field
        field, events = self.field, self.field.observation.events
        assert field.response is not None
        self.response, self.area_map = field.response, field.response.area_map.for_spectra(field.store)
        lib_x, lib_y = field.frame.from_sky(events.x, events.y)
        kept = field.exposure.seconds[field.frame.cell_of(lib_x, lib_y)] > 0
        kept &= ~intervals.contains(field.cut, events.time)
        kept[artefacts.in_observation] = False
        self.kept, self.lib_x, self.lib_y = np.flatnonzero(kept), lib_x[kept], lib_y[kept]
        self.energy, self.ccd = events.energy[kept], events.ccd[kept]
        self.index = index_events(field.frame, self.lib_x, self.lib_y, events.time[kept])
        self.to_energies = between_channels(field, SPECTRUM_EDGES)

    @cached_property
    def wings(self) -> FloatArray:
        """The light in real stars' wings over the model's, at each of `ENERGIES`."""
        edges = self.field.bins.edges
        return np.interp(
            ENERGIES, (edges[1:] + edges[:-1]) / 2, wings_of_stars(self.sky.data_sets[self.number])
        )

    @cached_property
    def in_stack(self) -> tuple[FloatArray, FloatArray]:
        return self.sky.data_sets[self.number].to_stack(self.lib_x, self.lib_y)

    def point(
        self, target: int, data_set: DataSetModel, n: int, skip: int, lost: float
    ) -> Iterator[TargetSpectrum]:
        """Yield the spectrum of row `n`, which lost this fraction to pile-up, unless no pixel is left."""
        field, sources = self.field, data_set.model.sources
        if (aperture := point_aperture(data_set, n, skip, lost)) is None:
            return
        x, y = sources.lib_x[n : n + 1], sources.lib_y[n : n + 1]
        near = self.index.near(x[0], y[0], aperture.background_radius)
        is_in = aperture.contains(self.lib_x[near] - x, self.lib_y[near] - y)
        inside, near = near[is_in], near[~is_in & self._like(x, y)[self.ccd[near]]]
        around = near[aperture.background_among(data_set, self.lib_x[near], self.lib_y[near])]
        weights, seconds = self._scaled(around, aperture.others), float(field.spectrum @ aperture.seconds)
        shape = np.maximum(self.to_energies @ aperture.seconds / seconds, LEAST_SHAPE)
        if aperture.inner:
            # The share of the wings is less certain than the catalogue's rate, which also has the core and
            # the streak. So the model gives only its shape in energy, and the photons give its level.
            shape *= self.wings**aperture.in_wings
            energy = self.energy[np.r_[inside, around]]
            net = np.r_[np.ones(len(inside)), -weights] * self._in_band(energy)
            net = max(net @ np.interp(energy, ENERGIES, 1 / shape), 0)
            seconds *= (net + PROFILE_PRIOR) / (aperture.rate * seconds + PROFILE_PRIOR)
        seconds *= 1 - lost  # from a share of the events to one of the photons
        spectrum = self._spectrum(target, inside, around, weights, x, y, seconds * shape[None])
        yield spectrum._replace(share=seconds / spectrum.seconds, core=aperture.inner * field.frame.arcsec)

    def region(
        self, target: int, shape: Region, regions: TargetRegions, light: FloatArray, seen: SeenRegion
    ) -> TargetSpectrum:
        """Return a region's spectrum. The point sources that `limit` takes out are part of its background."""
        (data_set, sample, background, only), field = seen, self.field
        x, y = data_set.from_stack(sample.place.real[: len(light)], sample.place.imag[: len(light)])
        weight = light * seconds_at_each(data_set.model, x, y)
        steps = (np.arange(RESPONSE_PLACES) + 0.5) / RESPONSE_PLACES
        x, y = (values[np.searchsorted(np.cumsum(weight), steps * weight.sum())] for values in (x, y))

        at = self.sky.frame.to_sky(*self.in_stack)
        if background.radius or regions.background is None:
            distance = (
                np.abs(self.in_stack[0] + 1j * self.in_stack[1] - sample.place.mean()) / background.radius
            )
            around = np.flatnonzero((distance >= 1) & (distance < 2) & regions.field.region.contains(*at))
        else:
            around = np.flatnonzero(regions.background.region.contains(*at))
        blank = RegionSample.at(data_set, only, self.lib_x[around], self.lib_y[around])
        around = around[blank.is_free & (blank.is_dim(data_set) | (not background.radius))]
        if (alike := self._like(x, y)[self.ccd[around]]).sum() >= FEWEST_PHOTONS:
            around = around[alike]
        under = sample.area @ background.density.sum(axis=1)[sample.stamp]

        inside = np.flatnonzero(shape.contains(*at))
        own = RegionSample.at(data_set, only, self.lib_x[inside], self.lib_y[inside])
        channel = np.arange(len(inside)), np.searchsorted(field.edges[1:-1], self.energy[inside], "right")
        removed = (own.removed / (own.removed + own.diffuse + own.knots + 1e-30))[channel]
        weights = np.r_[self._scaled(around, under), removed]
        seconds = np.full((len(x), 1), weight.sum() / len(x))
        return self._spectrum(target, inside, np.r_[around, inside], weights, x, y, seconds)

    def _ccds_at(self, lib_x: FloatArray, lib_y: FloatArray) -> IntArray:
        chips, camera = [part.chip for part in self.field.exposure.chips], self.field.observation.camera
        return ChipPlace.nearest(camera, chips, *self.field.frame.to_focal(lib_x, lib_y)).ccd

    def _like(self, lib_x: FloatArray, lib_y: FloatArray) -> BoolArray:
        """Return for each CCD number whether these places are on a CCD of its kind."""
        camera = self.field.observation.camera
        kinds = {camera.ccd_kind(ccd) for ccd in set(self._ccds_at(lib_x, lib_y).tolist())}
        return np.array([camera.ccd_kind(ccd) in kinds for ccd in range(max(camera.ccds) + 1)])

    def _scaled(self, events: IntArray, counts: float) -> FloatArray:
        """Return equal weights for some events, such that those of the searched band add up to `counts`."""
        return np.full(len(events), counts / max(self._in_band(self.energy[events]).sum(), 1))

    def _in_band(self, energy: FloatArray) -> BoolArray:
        return (energy >= self.field.edges[0]) & (energy < self.field.edges[-1])

    def _spectrum(
        self,
        target: int,
        inside: IntArray,
        others: IntArray,
        weights: FloatArray,
        lib_x: FloatArray,
        lib_y: FloatArray,
        seconds: FloatArray,
    ) -> TargetSpectrum:
        """Return the spectrum of the events `inside`. The `others`, with their `weights`, are its background.

        ``seconds[place, energy]`` is the live time at some places, times their share of the target's light.
        """
        field, channels = self.field, self.field.observation.camera.channels
        focal, ccd = field.frame.to_focal(lib_x, lib_y), np.bincount(self._ccds_at(lib_x, lib_y)).argmax()
        zones, zone = np.unique(self.response.at(*focal).zone, return_inverse=True)
        part = next(part for part in field.exposure.chips if part.chip.ccd == ccd)
        return TargetSpectrum(
            target,
            self.number,
            float(self.world[0][target]),
            float(self.world[1][target]),
            self.kept[inside],
            totals(channels.index_of(self.energy[others]), weights, channels.number),
            float(weights @ weights),
            dict(zip(zones.tolist(), totals(zone, self.area_map(*focal) * seconds, len(zones)), strict=True)),
            intervals.subtract(part.chip.good_times, field.cut),
            part.live_time,
        )
