"""The true significance at one place, given everything else in the model of the sky.

Two statistics are tried. The joint filter adds the channels' scores with the weights of a typical
spectrum; the paper's quadrature sum does better for very soft or hard sources. Each gets a share of
the false-alarm probability, which pays for having tried both.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xsifter._jit import jit
from xsifter._types import FloatArray
from xsifter.background.model import PROFILE_STEPS, Model, cell_at, densities, is_hollow
from xsifter.field.layout import Field
from xsifter.field.photons import Photons, Points, gather
from xsifter.pmf.lattice import LEVELS, log_tail, log_tail_of_sigma, sigma_of_log_tail

__all__ = [
    "JOINT_FLUX",
    "JOINT_SHARE",
    "Patch",
    "Significance",
    "Tuning",
    "combined_significance",
    "patch_at",
    "quadrature_sigma",
    "significance",
    "threshold_flux",
]

JOINT_SHARE = 2 / 3
"""Of the false-alarm probability. Most sources have a typical spectrum."""
JOINT_FLUX = 1.25  # the joint filter's limiting counts over the channels' own, weighted by the spectrum


class Tuning(NamedTuple):
    """What the kernels are tuned to, and how far the model is trusted."""

    log_flux: FloatArray
    """``[stamp, channel, step]``: ln F_th from the store, at evenly spaced ln(background)."""
    log_background: float
    log_step: float
    """The first of those, in counts per working pixel, and their spacing."""
    spectrum: FloatArray
    psf_error: float
    caution: float
    """A factor on the errors of the neighbours' PSFs and of rough diffuse emission."""

    @classmethod
    def of(cls, field: Field) -> Tuning:
        """Look up the fluxes for a field's stamps."""
        store, channels = field.store, np.arange(len(field.spectrum))
        grid = np.geomspace(store.backgrounds[0], store.backgrounds[-1], 9)
        flux = store.thresholds(field.stamps.cell[:, None, None], channels[:, None], grid)[1]
        first, step = math.log(grid[0] * field.frame.unit**2), max(math.log(grid[1] / grid[0]), 1e-9)
        log_flux = np.array(np.log(flux), float, order="C")
        return cls(log_flux, first, step, field.spectrum, float(field.observation.camera.psf_error), 1.0)


class Patch(NamedTuple):
    """The exposed stamp pixels around a place, channel by channel, and what the model puts in them."""

    pixels: Points
    """Their weights are the photons seen."""
    psf: FloatArray
    area: FloatArray
    """Live time times pixel area: a density times this is counts."""
    diffuse: FloatArray
    stars: FloatArray
    """Densities."""


class Significance(NamedTuple):
    """Gaussian equivalents of one-trial probabilities; 0 where there is no excess."""

    sigma: float
    joint: float
    quadrature: float
    """The paper's raw sum, which is not itself a significance."""
    channels: FloatArray


@jit
def patch_at(model: Model, photons: Photons, p: float, q: float, stamp: int, skip: int) -> Patch:
    """Bin the photons about a position, and evaluate the model without source `skip` in the same bins."""
    stamps, seconds = model.psfs.model, model.maps.seconds
    scale, core, half, channels = (
        model.psfs.scale[stamp],
        model.psfs.core[stamp],
        stamps.shape[3] // 2,
        stamps.shape[1],
    )
    side, hollow = 2 * core + 1, skip >= 0 and is_hollow(model.sources, skip)
    seen = np.zeros(channels * side * side)
    near = gather(photons, p, q, (core + 1.0) * scale)
    for k in range(len(near.p)):
        x, y = (near.p[k] - p) / scale + core + 0.5, (near.q[k] - q) / scale + core + 0.5
        if 0 <= x < side and 0 <= y < side:
            seen[(near.channel[k] * side + int(y)) * side + int(x)] += near.weight[k]
    ps, qs, counts = np.empty(len(seen)), np.empty(len(seen)), np.empty(len(seen))
    psf, area = np.empty(len(seen)), np.empty(len(seen))
    channel, n = np.empty(len(seen), np.int64), 0
    for c in range(channels):
        for y in range(-core, core + 1):
            for x in range(-core, core + 1):
                j, i = cell_at(seconds, p + x * scale, q + y * scale)
                if x * x + y * y <= core * core and seconds[j, i] > 0:
                    ps[n], qs[n], channel[n] = p + x * scale, q + y * scale, c
                    counts[n] = seen[(c * side + y + core) * side + x + core]
                    psf[n], area[n] = stamps[stamp, c, half + y, half + x], seconds[j, i] * scale**2
                    if hollow:  # a filter for a point would see nothing there
                        psf[n] *= model.sources.profile[skip, int(math.sqrt(x * x + y * y) * PROFILE_STEPS)]
                    n += 1
    pixels = Points(ps[:n], qs[:n], channel[:n], counts[:n])
    diffuse, stars = densities(model, pixels, skip)
    return Patch(pixels, psf[:n], area[:n], diffuse, stars)


@jit
def threshold_flux(tuning: Tuning, stamp: int, channel: int, background: float) -> float:
    """Return F_th for counts per working pixel. Above the store's grid it grows as their root."""
    last = tuning.log_flux.shape[2] - 1
    place = max((math.log(max(background, 1e-30)) - tuning.log_background) / tuning.log_step, 0.0)
    if place >= last:
        return math.exp(tuning.log_flux[stamp, channel, last] + (place - last) * tuning.log_step / 2)
    low, high = tuning.log_flux[stamp, channel, int(place)], tuning.log_flux[stamp, channel, int(place) + 1]
    return math.exp(low + (place - int(place)) * (high - low))


@jit
def significance(
    model: Model, photons: Photons, tuning: Tuning, p: float, q: float, stamp: int, skip: int
) -> Significance:
    """Test for a point source at a position, with source `skip` (or -1) taken out of the model."""
    patch = patch_at(model, photons, p, q, stamp, skip)
    channels, size = len(tuning.spectrum), len(patch.psf) // len(tuning.spectrum)
    rates, variance = np.zeros(channels), np.empty(channels)
    if size == 0:
        return Significance(0.0, 0.0, 0.0, rates)
    j, i = cell_at(model.maps.seconds, p, q)
    for c in range(channels):
        weight, area, expected = 0.0, 0.0, 0.0
        for k in range(c * size, (c + 1) * size):
            weight += patch.psf[k]
            area += patch.psf[k] * patch.area[k]
            expected += patch.psf[k] * patch.area[k] * (patch.diffuse[k] + patch.stars[k])
        flux = threshold_flux(tuning, stamp, c, expected / weight / model.psfs.scale[stamp] ** 2)
        rates[c], variance[c] = flux * weight / area, model.maps.variance[c, j, i]
    rough, blur = tuning.caution * model.maps.roughness[j, i], tuning.caution * tuning.psf_error
    return combined_significance(patch, rates, tuning.spectrum, variance, rough, blur)


@jit
def combined_significance(
    patch: Patch, rates: FloatArray, spectrum: FloatArray, variance: FloatArray, rough: float, blur: float
) -> Significance:
    """Filter a patch in each channel and jointly.

    Parameters
    ----------
    rates
        Each channel's kernel is ``ln(1 + rate * psf / density)``.
    variance, rough
        The diffuse background's errors, as in `Maps`.
    blur
        The fractional error of the other sources' light.
    """
    channels = len(rates)
    sigmas, joint_rates = np.zeros(channels), np.empty(channels)
    square, joint_rate, active = 0.0, 0.0, 0
    for c in range(channels):
        if spectrum[c] > 0:
            joint_rate += JOINT_FLUX * spectrum[c] * rates[c]
            sigmas[c] = sigma_of_log_tail(_log_chance(patch, rates, c, c + 1, variance, rough, blur))
            square += sigmas[c] ** 2
            active += 1
    for c in range(channels):
        joint_rates[c] = joint_rate * spectrum[c]
    first = channels - len(rates)  # a literal 0 would be compiled as a second signature
    joint = _log_chance(patch, joint_rates, first, channels, variance, rough, blur)
    either = joint
    if active > 1:
        summed = _log_quadrature_tail(math.sqrt(square), active)
        either = min(joint - math.log(JOINT_SHARE), summed - math.log(1 - JOINT_SHARE))
    return Significance(sigma_of_log_tail(either), sigma_of_log_tail(joint), math.sqrt(square), sigmas)


@jit
def _log_chance(
    patch: Patch, rates: FloatArray, first: int, stop: int, variance: FloatArray, rough: float, blur: float
) -> float:
    """Return ln P(S >= the score seen) for the filter over a range of channels."""
    size = len(patch.psf) // len(rates)
    kernel, peak = np.empty(len(patch.psf)), 1e-300
    for c in range(first, stop):
        for k in range(c * size, (c + 1) * size):
            kernel[k] = math.log(1 + rates[c] * patch.psf[k] / (patch.diffuse[k] + patch.stars[k]))
            peak = max(peak, kernel[k])
    expected, score = np.zeros(LEVELS + 1), 0.0
    diffuse, stars, counting = 0.0, 0.0, 0.0
    for c in range(first, stop):
        own = 0.0
        for k in range(c * size, (c + 1) * size):
            level = int(kernel[k] * LEVELS / peak + 0.5)
            expected[level] += (patch.diffuse[k] + patch.stars[k]) * patch.area[k]
            score += level * patch.pixels.weight[k]
            own += level * patch.diffuse[k] * patch.area[k]
            stars += level * patch.stars[k] * patch.area[k]
        diffuse += own
        counting += variance[c] * own**2
    # Counting errors are independent between channels; errors of shape are shared.
    spread = counting + (rough * diffuse) ** 2 + (blur * stars) ** 2
    return log_tail(expected, int(score + 0.5), spread / max(diffuse + stars, 1e-100) ** 2)


@jit
def _log_quadrature_tail(total: float, channels: int) -> float:
    """Return ln P(sum >= total) for the quadrature sum of the positive ones of some unit Gaussians.

    With k of them positive its square is chi-squared with k degrees of freedom.
    """
    if total <= 0:
        return 0.0
    half = total**2 / 2
    # The chi-squared tails for k and k + 1, and their increments, all without the factor exp(-half).
    tail, following = 2 * math.exp(log_tail_of_sigma(total) + half), 1.0
    step, next_step = 2 * math.sqrt(half / math.pi), half
    chance, ways = 0.0, 1.0
    for k in range(1, channels + 1):
        ways *= (channels - k + 1) / k
        chance += ways * tail
        tail, following = following, tail + step
        step, next_step = next_step, step * half / (k / 2 + 1)
    return math.log(chance) - channels * math.log(2) - half


def quadrature_sigma(total: FloatArray, channels: int) -> FloatArray:
    """Return the true significance of raw quadrature sums over this many channels."""
    grid = np.r_[np.linspace(0, 12, 121), np.geomspace(13, 1e5, 40)]
    return np.interp(
        total, grid, [sigma_of_log_tail(_log_quadrature_tail(value, channels)) for value in grid]
    )
