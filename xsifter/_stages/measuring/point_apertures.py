"""The aperture of a point source's spectrum, and the photons that stand for its background.

An aperture is a set of the cut-out's pixels. It leaves out those that neighbours outshine, and a piled-up
core. Its background mixes blank sky and the neighbours' light as the model says that the aperture does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._stages.filtering.significance import patch_of
from xsifter._stages.layout.photons import psf_densities
from xsifter._stages.layout.stamps import enclosed_fraction
from xsifter._stages.measuring.cutouts import in_every_channel
from xsifter._stages.measuring.pile_up_fit import FLAGGED_FROM, WING_RADII, WINGS_FROM, sky_around
from xsifter._stages.modelling.model import PROFILE_STEPS, densities, seconds_in_core
from xsifter._stages.modelling.pile_up import piled_radius
from xsifter._stages.modelling.sky import DataSetModel
from xsifter.pmf.flux import maximum_likelihood_fluxes

# An aperture ends where the target is fainter than its neighbours plus this share of the diffuse background,
# which is far better known than they are. It always holds the pixels above a share of the best contrast.
DIFFUSE_WEIGHT, LEAST_CONTRAST = 0.2, 0.25
LEAST_COUNTS = 10.0  # a fainter target gets the aperture of one with so many, so that noise does not shape it
# Photons per island and frame at the edge of a piled-up core. The rest then loses less than a source that is
# not flagged. A lower load would cost most of the photons, and leave only the uncertain wings.
CORE_LOAD = 2 * FLAGGED_FROM
ABSORBED_WINGS = 2.0  # times the target's density at the rim of its core: what the diffuse map may have taken
OWN_LIGHT = 0.2  # of all else: the background is taken where the target is fainter
# The background has so many photons, or so many times those of all else in the aperture.
BACKGROUND_PHOTONS, BACKGROUND_RATIO = 1000, 20.0
BACKGROUND_REACH = 256.0  # working pixels beyond the aperture; farther out the sky may differ
# The neighbours' share of the background may miss theirs in the aperture by this, or more for so few photons.
MIXTURE_ERROR, FEWEST_PHOTONS = 0.05, 20


class PointAperture(NamedTuple):
    """A point's aperture in one data set. Lengths are in working pixels."""

    row: int
    skip: int
    pixels: BoolArray
    """``[y, x]``, in pixels of size `scale` around the point. Those on the border are false."""
    scale: float
    inner: float
    """The radius of the core that is left out."""
    in_wings: float
    """How far the aperture lies in the wings of the PSF, from 0 to 1."""
    seconds: FloatArray
    """``[channel]``: the counts in it for a detected `rate` of 1."""
    rate: float
    others: float
    neighbours: float
    """The counts in it from all else, and those among them from other sources."""
    sky: float
    """The density of the diffuse background."""
    wanted: int
    background_radius: float
    """The number of photons for the background, and the radius in which they are expected."""

    def contains(self, dx: FloatArray, dy: FloatArray) -> BoolArray:
        """Return which offsets from the point lie in it."""
        pixel = np.floor(np.array([dy, dx]) / self.scale + len(self.pixels) / 2).astype(int)
        return self.pixels[*pixel.clip(0, len(self.pixels) - 1)]

    def background_among(self, data_set: DataSetModel, lib_x: FloatArray, lib_y: FloatArray) -> IntArray:
        """Choose the background among photons outside the aperture.

        The nearest with more of the neighbours' light than the aperture has, and the nearest with less, are
        taken in turn, so that they cancel.
        """
        model, sources, spectrum = data_set.model, data_set.model.sources, data_set.field.spectrum
        # A choice that depended on a photon's channel would change the spectrum, so all channels are added.
        points, stamp = in_every_channel(lib_x, lib_y, len(spectrum)), sources.stamp[self.row]
        dx, dy = points.lib_x - sources.lib_x[self.row], points.lib_y - sources.lib_y[self.row]
        own = psf_densities(model.psfs.model, stamp, self.scale, points.channel, dx, dy)
        light = own * self.rate * spectrum[points.channel], *densities(model, points, self.skip)
        own, diffuse, neighbours = np.reshape(light, (3, len(spectrum), len(lib_x))).sum(axis=1)
        own /= OWN_LIGHT * (self.sky + neighbours) + 1e-30
        # A small cut-out has no photons free of the target, so the freest are taken.
        usable = np.argsort(own, kind="stable")[: max(np.sum(own < 1), FEWEST_PHOTONS)]
        usable = usable[np.argsort(np.hypot(dx[usable], dy[usable]), kind="stable")]
        excess = (neighbours / (diffuse + neighbours + 1e-30))[usable] - self.neighbours / self.others
        rank = np.where(excess > 0, np.cumsum(excess.clip(0)), np.cumsum(-excess.clip(max=0)))
        order = np.argsort(rank, kind="stable")[: self.wanted]
        is_even = np.abs(np.cumsum(excess[order])) <= 1 + MIXTURE_ERROR * np.arange(len(order))
        return usable[order[: max(np.flatnonzero(is_even).max(initial=0) + 1, FEWEST_PHOTONS)]]


def point_aperture(data_set: DataSetModel, n: int, skip: int, lost: float) -> PointAperture | None:
    """Return the aperture of row `n`, which lost this fraction to pile-up; None if no pixel is left."""
    field, model, sources = data_set.field, data_set.model, data_set.model.sources
    stamp, x, y = sources.stamp[n], sources.lib_x[n], sources.lib_y[n]
    scale, core, images = model.psfs.scale[stamp], model.psfs.core[stamp], model.psfs.model[stamp]
    is_piled, half = lost > FLAGGED_FROM, images.shape[-1] // 2
    reach = max(core, min(WING_RADII * field.stamps.core[stamp], half - 1) * is_piled)
    patch = patch_of(model, data_set.photons, n, images, reach, False, skip)
    live = seconds_in_core(model, x, y, scale, reach) > 0
    radius, plain = np.hypot(*np.mgrid[-half : half + 1, -half : half + 1]), images.sum(axis=0)
    profile = sources.profile[n, (np.minimum(radius, reach) * PROFILE_STEPS).astype(int)]
    # As in the catalogue, the profile moves light within the core, and does not change the sum there.
    profile /= np.average(profile, weights=plain * (radius <= core))
    rim = np.mean((plain * profile)[np.rint(radius) == field.stamps.core[stamp]]) / len(images) / scale**2
    box = 2 * (slice(half - reach, half + reach + 1),)
    psf, radius = patch.psf * profile[box][live], radius[box][live] * scale

    own, diffuse, neighbours = field.spectrum @ psf, patch.diffuse.sum(axis=0), patch.from_sources.sum(axis=0)
    contrast, due = own / (diffuse + neighbours + 1e-30), np.array([own @ patch.area])
    (rate,) = maximum_likelihood_fluxes(0 * patch.pixel, patch.weight, contrast[patch.pixel], due)
    # A bright source's own light in the diffuse map must not be subtracted with the spectrum of blank sky.
    diffuse -= np.clip(diffuse - sky_around(data_set, n).sum(), 0, ABSORBED_WINGS * rate * rim)
    frame_seconds = field.exposure.frame_seconds_on(field.exposure.ccd[field.frame.cell_of(x, y)])
    inner = piled_radius(field, stamp, rate / (1 - lost) * frame_seconds, CORE_LOAD) if is_piled else 0.0
    contrast = max(rate, LEAST_COUNTS / due[0]) * own / (neighbours + DIFFUSE_WEIGHT * diffuse + 1e-30)
    contrast[radius < inner] = 0
    if not (chosen := contrast > min(1, LEAST_CONTRAST * contrast.max())).any():
        return None

    area, within = patch.area * chosen, enclosed_fraction(field.stamps, stamp, field.spectrum, radius)
    others, live[live] = (diffuse + neighbours) @ area + 1e-30, chosen
    wanted = int(max(BACKGROUND_PHOTONS, BACKGROUND_RATIO * others))
    beyond = min(np.sqrt(wanted / (np.pi * np.mean(diffuse * patch.area) + 1e-30)) * scale, BACKGROUND_REACH)
    return PointAperture(
        row=n,
        skip=skip,
        pixels=np.pad(live, 1),
        scale=scale,
        inner=inner,
        in_wings=np.average(np.interp(within, WINGS_FROM, (0, 1)), weights=own * area),
        seconds=psf @ area,
        rate=rate,
        others=others,
        neighbours=neighbours @ area,
        sky=diffuse.mean(),
        wanted=wanted,
        background_radius=(reach + 1) * scale + beyond,
    )
