"""Shapes of extended sources, and their images through the PSF."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.ndimage import center_of_mass, map_coordinates

from xsifter._common.settings import Settings
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError
from xsifter._stages.s2_layout.frame import LibraryFrame
from xsifter._stages.s2_layout.stamps import Stamps

TEMPLATE_RADII = 3.0  # half-light radii out to which a template is used


@dataclass(frozen=True)
class Template:
    """A surface brightness that integrates to one."""

    name: str
    radius: float
    """Half-light radius in working pixels."""
    profile: Callable[[FloatArray, FloatArray], FloatArray]
    """The surface brightness as a function of x and y offsets, all in units of `radius`."""
    scalable: bool = True

    def resized(self, radius: float) -> Template:
        return replace(self, radius=radius)

    def rotated(self, turn: FloatArray) -> Template:
        """Return the template in another frame. The 2 × 2 matrix `turn` takes offsets into that frame."""
        (a, b), (c, d) = np.linalg.inv(turn)
        return replace(self, profile=lambda x, y: self.profile(a * x + b * y, c * x + d * y))


@dataclass(frozen=True)
class ConvolvedTemplate:
    """A template convolved with the PSF."""

    image: FloatArray
    """``[channel, y, x]``: the fraction of the photons in each pixel, centred on the middle one."""
    step: float
    """Working pixels per pixel."""

    @property
    def reach(self) -> float:
        """The image's half-width in working pixels."""
        return self.image.shape[-1] // 2 * self.step

    def density(self, channel: np.ndarray, lib_dx: FloatArray, lib_dy: FloatArray) -> FloatArray:
        """Return the fraction per square working pixel at offsets from the centre."""
        where = np.broadcast_arrays(
            channel, (lib_dy + self.reach) / self.step, (lib_dx + self.reach) / self.step
        )
        return map_coordinates(self.image, where, order=1) / self.step**2

    def enclosed(self, radius: float) -> FloatArray:
        """Return each channel's fraction within a radius."""
        rings = radius * np.sqrt((np.arange(32) + 0.5) / 32)  # of equal area
        places = np.outer(rings, np.exp(2j * np.pi * np.arange(16) / 16)).ravel()
        channel = np.arange(len(self.image))[:, None]
        return self.density(channel, places.real, places.imag).mean(axis=1) * np.pi * radius**2


def templates_for(settings: Settings, frame: LibraryFrame) -> list[Template]:
    """Return the user's image, or else a Gaussian and a beta model of each size."""
    if settings.template is not None:
        return [_from_image(settings.template, frame)]
    shapes = (("gaussian", _gaussian), ("beta", _beta))
    return [
        Template(name, size / frame.arcsec, shape)
        for size in settings.extended_sizes
        for name, shape in shapes
    ]


def convolve(
    template: Template, stamps: Stamps, stamp: int, step: float, *, reach: float = 0
) -> ConvolvedTemplate:
    """Return a template convolved with one PSF stamp, in pixels of size `step`, out to at least `reach`."""
    half = int(max(TEMPLATE_RADII * template.radius + stamps.r90[stamp], reach) / step) + 1
    side, parts = 2 * half + 1, int(np.clip(3 * step / template.radius, 1, 6))
    offsets = ((np.arange(side * parts) + 0.5) / parts - side / 2) * step / template.radius
    shape = (
        template.profile(*np.meshgrid(offsets, offsets)).reshape(side, parts, side, parts).mean(axis=(1, 3))
    )
    shape *= (step / template.radius) ** 2
    shape /= max(shape.sum(), 1)  # a template narrower than a pixel can be sampled at its very peak

    # Rebin the stamp to the template's pixels, by their overlap.
    size, scale = stamps.model.shape[-1], stamps.scale[stamp]
    wide = int(size / 2 * scale / step) + 1
    old, new = (np.arange(size + 1) - size / 2) * scale, (np.arange(-wide, wide + 2) - 0.5) * step
    overlap = (
        np.clip(np.minimum(new[1:, None], old[1:]) - np.maximum(new[:-1, None], old[:-1]), 0, None) / scale
    )
    psf = overlap @ stamps.model[stamp] @ overlap.T
    padded = 2 * [fft.next_fast_len(side + 2 * wide, real=True)]  # importing scipy.signal takes a second
    image = fft.irfft2(fft.rfft2(shape, padded) * fft.rfft2(psf, padded), padded)
    return ConvolvedTemplate(np.maximum(image[:, wide : wide + side, wide : wide + side], 0), step)


def _gaussian(x: FloatArray, y: FloatArray) -> FloatArray:
    return np.log(2) / np.pi * np.exp2(-(x**2 + y**2))


def _beta(x: FloatArray, y: FloatArray) -> FloatArray:
    """The usual β = 2/3 of clusters, whose core radius is its half-light radius over √3."""
    return 3 / (2 * np.pi) * (1 + 3 * (x**2 + y**2)) ** -1.5


def _from_image(path: str, frame: LibraryFrame) -> Template:
    """Return the template of the user's image. The image's centroid is taken as the source's position."""
    from xsifter._stages.s1_reading.template_image import read_template

    image, to_sky = read_template(path, frame.pointing.pixel_size)
    if not image.sum() > 0:
        raise InputError(f"{path}: the template has no positive pixel; give an image of the source's shape")
    turn = np.array(frame.from_sky(np.array([1.0, 0, 0]), np.array([0, 1.0, 0])))
    to_library = (turn[:, :2] - turn[:, 2:]) @ to_sky
    centroid = np.array(center_of_mass(image))
    j, i = np.indices(image.shape).reshape(2, -1) - centroid[:, None]
    distance = np.hypot(*(to_library @ [i, j]))
    order = np.argsort(distance)
    radius = max(
        float(distance[order][np.searchsorted(np.cumsum(image.ravel()[order]), image.sum() / 2)]), 0.5
    )
    to_image = np.linalg.inv(to_library) * radius
    image = image * abs(np.linalg.det(to_image)) / image.sum()

    def profile(x: FloatArray, y: FloatArray) -> FloatArray:
        i, j = (row[0] * x + row[1] * y for row in to_image)
        return map_coordinates(image, [j + centroid[0], i + centroid[1]], order=1, mode="grid-constant")

    return Template("image", radius, profile, scalable=False)
