"""The diffuse background: a level for each chip, times a smooth map of the ratio to that level.

The ratio is refined from wide smoothing windows to narrow ones. A window's estimate is always accepted if
it holds enough counts and is much wider than the PSF; this follows the vignetting. A narrower window, down
to a few PSF widths, is accepted only where it differs significantly from the estimate so far.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s2_layout.frame import CELL
from xsifter._stages.s2_layout.pyramid import WINDOW_AREA, block_sum, enlarge, smooth
from xsifter._stages.s2_layout.stamps import BLOCK
from xsifter.pmf.poisson import excess_sigma

OCTAVES = 7  # the widest window has a standard deviation of 256 pixels
# Each pair gives the value at which a window's weight starts to rise from 0, and that at which it is 1.
ENOUGH_COUNTS = (200.0, 400.0)  # expected in a window, for it to be always accepted
SMOOTH_WIDTH = (10.0, 16.0)  # a window's standard deviation over r50, for it to be always accepted
LEAST_WIDTH = (1.8, 3.0)  # the same ratio, for a window to be used at all
STRUCTURE_SIGMA = (3.3, 4.8)  # of a window's difference from the estimate so far
STRUCTURE_COUNTS = (10.0, 20.0)  # an excess of fewer counts is a faint source, not diffuse structure
CHANNEL_PRIOR = 3.0  # the weight, in counts, of the ratio of all channels in that of one channel
UNRESOLVED = 0.3  # the contrast assumed at the PSF's scale, over that measured in the narrowest window
FLAT_FIELD_ERROR = 0.025  # fractional error in a channel from steps between chips and the chips' own pattern
_TINY = np.float32(1e-12)


class Diffuse(NamedTuple):
    """The maps `diffuse`, `variance` and `roughness` of `Maps`."""

    density: FloatArray
    variance: FloatArray
    roughness: FloatArray


def estimate_diffuse(
    field: Field, counts: FloatArray, weight: FloatArray, *, narrowest: float = 0
) -> Diffuse:
    """Estimate the background in each channel.

    Parameters
    ----------
    counts
        ``[channel, y, x]``: the photons in each cell that are not attributed to a source.
    weight
        The weight of each cell: 1 where it is free of sources, and 0 where they dominate.
    narrowest
        Use no window whose standard deviation is below this many pixels.
    """
    counts = counts * weight
    level, variance = _chip_levels(field, counts, weight)
    observed: list[FloatArray] = [counts]
    expected: list[FloatArray] = [level * (weight * field.exposure.seconds * np.float32(CELL**2))]
    for _ in range(1, OCTAVES):
        observed.append(block_sum(observed[-1], 2))
        expected.append(block_sum(expected[-1], 2))

    # From here on each map has three parts: the ratio, the weight left to the chips' own variance,
    # and the windows' variance.
    state = np.zeros((3, *observed[-1].shape), np.float32)
    state[:2] = 1
    roughness = np.zeros(observed[-1].shape[1:], np.float32)
    for octave in reversed(range(OCTAVES)):
        if octave < OCTAVES - 1:
            state, roughness = (
                enlarge(state, observed[octave].shape),
                enlarge(roughness, observed[octave].shape),
            )
        if CELL << octave >= narrowest:
            width = (CELL << octave) / _half_power_radius(field, octave, roughness.shape)
            _refine(state, roughness, observed[octave], expected[octave], width)
    variance = variance * state[1] + state[2] + FLAT_FIELD_ERROR**2 + field.exposure.error**2
    return Diffuse(level * state[0], variance, UNRESOLVED * roughness)


def _refine(
    state: FloatArray, roughness: FloatArray, observed: FloatArray, expected: FloatArray, width: FloatArray
) -> None:
    """Correct `state` and `roughness`, in place, with the smoothing window of one octave.

    `observed` and `expected` are the counts, and those at the chips' levels, binned for this octave.
    `width` is a map of the window's standard deviation over r50.
    """
    observed = smooth(observed) * np.float32(WINDOW_AREA)
    expected = smooth(expected * state[0]) * np.float32(WINDOW_AREA)
    allowed = _ramp(width, LEAST_WIDTH)
    roughness *= 1 - allowed / 2
    all_observed, all_expected = observed.sum(axis=0), expected.sum(axis=0)
    j, i = np.nonzero((np.maximum(all_observed, all_expected) > STRUCTURE_COUNTS[0]) & (allowed > 0))
    observed, expected, all_observed, all_expected = (
        observed[:, j, i],
        expected[:, j, i],
        all_observed[j, i],
        all_expected[j, i],
    )

    sigma = np.maximum(
        np.abs(excess_sigma(observed, expected)), np.abs(excess_sigma(all_observed, all_expected))
    )
    structure = _ramp(sigma, STRUCTURE_SIGMA) * _ramp(
        np.maximum(all_observed, all_expected), STRUCTURE_COUNTS
    )
    structure *= allowed[j, i]
    gain = np.maximum(structure, _ramp(expected, ENOUGH_COUNTS) * _ramp(width[j, i], SMOOTH_WIDTH))
    common = (all_observed + 1) / (all_expected + 1)
    ratio = (observed + CHANNEL_PRIOR) / (expected + CHANNEL_PRIOR / common)
    state[0][:, j, i] *= 1 + gain * (ratio - 1)
    state[1:, :, j, i] *= 1 - gain**2
    state[2][:, j, i] += gain**2 / (observed + CHANNEL_PRIOR)
    contrast = structure.max(axis=0) * np.minimum(np.abs(np.log(common)), 1)
    roughness[j, i] = np.maximum(roughness[j, i], contrast)


def _chip_levels(field: Field, counts: FloatArray, weight: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return maps of each chip's mean density, mixed by exposure, and of its squared fractional error."""
    level, variance = np.zeros((2, *counts.shape), np.float32)
    for part in field.exposure.chips:
        share = part.seconds / np.maximum(field.exposure.seconds[part.box], _TINY)
        area = part.seconds * weight[part.box] * CELL**2
        for channel, image in enumerate(counts):
            observed, density = _clipped_density(image[part.box] * share, area)
            level[channel][part.box] += share * np.float32(density)
            variance[channel][part.box] += share / np.float32(observed)
    return level, variance


def _clipped_density(counts: FloatArray, area: FloatArray) -> tuple[float, float]:
    """Return the counts and the density of a chip, leaving out the blocks that have a 3σ excess."""
    side = np.sqrt(50 * np.count_nonzero(area) / (counts.sum() + 1))  # for 50 counts a block
    counts, area = (block_sum(image, int(np.clip(side, 16, 64))).astype(float) for image in (counts, area))
    clean = area > 0
    for _ in range(8):
        observed = counts[clean].sum() + 0.5  # Jeffreys' prior: no photon does not mean no background
        density = observed / max(area[clean].sum(), 1.0)
        clean = (area > 0) & (excess_sigma(counts, density * area) < 3)
    return observed, density


def _half_power_radius(field: Field, octave: int, shape: tuple[int, ...]) -> FloatArray:
    """Return a map of the PSF's r50, in the cells of one octave."""
    stamps = field.stamps
    radius = np.where(stamps.of_block >= 0, stamps.r50[stamps.of_block], np.nan).astype(np.float32)
    # Coarse windows reach beyond the chips, so extend the radii outwards.
    for _ in range(max(CELL << octave, BLOCK) // BLOCK + 1):
        wide = np.pad(radius, 1, mode="edge")
        nearest = np.fmax.reduce([wide[:-2, 1:-1], wide[2:, 1:-1], wide[1:-1, :-2], wide[1:-1, 2:]])
        radius = np.where(np.isnan(radius), nearest, radius)
    j, i = (
        np.minimum((np.arange(length) + 0.5) * (CELL << octave) // BLOCK, blocks - 1).astype(int)
        for length, blocks in zip(shape, radius.shape, strict=True)
    )
    return np.nan_to_num(radius, nan=stamps.r50.max())[j][:, i]


def _ramp(value: FloatArray, span: tuple[float, float]) -> FloatArray:
    """Return a weight that rises linearly from 0 to 1 as `value` goes through `span`."""
    return np.clip((value - span[0]) / (span[1] - span[0]), 0, 1)
