"""From stamps to their thresholds and γ–S curves, and the check of these tables by simulation."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from calib_builder.layout import Row
from calib_builder.recipe import Recipe
from calib_builder.stamps import Arrays, finish_stamp, round_bits, stamp_seed
from calibration_store import Store
from xsifter import pmf
from xsifter._plumbing.arrays import FloatArray
from xsifter.pmf import ExactNull, SimulatedNull
from xsifter.pmf.thresholding import NullFactory, Relation

# Scores are rounded up to this. The null's standard deviation is near the design σ where it is
# smooth, so this is under 0.01σ. Rounding is absolute because a score grows with the background.
SCORE_STEP = 2.0**-5
# Resolves 0.005σ where the null is smooth, and about 0.5% of the peak photon's score where it has steps.
_FFT_POINTS = 4096
# How closely F_th must solve the relation: just above the resolution or noise of each null.
_TOLERANCE = {"exact": 3e-3, "simulate": 1e-2}


def describe_null(recipe: Recipe) -> str:
    """Say how the tables were computed."""
    if recipe.null == "exact":
        return f"exact: FFT of the exponentially tilted compound Poisson distribution, {_FFT_POINTS} points"
    return f"simulate: Monte Carlo with importance sampling, {recipe.draws} draws at each tilt"


def tabulate(psf: FloatArray, scale: int, recipe: Recipe, seed: int) -> tuple[FloatArray, FloatArray]:
    """Return F_th at each background, and the scores (background, sigma) of the kernel tuned to it."""
    null: NullFactory = partial(ExactNull, points=_FFT_POINTS)
    if recipe.null == "simulate":
        null = partial(SimulatedNull, draws=recipe.draws, seed=seed)
    relation, levels = Relation(psf, sigma=recipe.design_sigma), np.array(recipe.sigma_levels)
    grid = np.array(recipe.backgrounds[::-1])  # From the top, where F_th is smooth and can be extrapolated.
    fluxes: list[float] = []
    scores = []
    for index, background in enumerate(grid):
        start = None
        if index >= 2:
            slope = np.log(fluxes[-1] / fluxes[-2]) / np.log(grid[index - 1] / grid[index - 2])
            start = fluxes[-1] * (background / grid[index - 1]) ** np.clip(slope, 0, 0.5)
        solution = relation.solve(background * scale**2, null, tolerance=_TOLERANCE[recipe.null], start=start)
        fluxes.append(solution.f_th)
        curve = solution.null.score(levels)
        curve[levels == recipe.design_sigma] = solution.s_th
        scores.append(np.maximum.accumulate(curve))
    return np.array(fluxes[::-1]), np.ceil(np.array(scores[::-1]) / SCORE_STEP) * SCORE_STEP


def tabulate_row(traced: Arrays, recipe: Recipe, row: Row) -> Arrays:
    """Return every cube of the store for one row of sectors."""
    shape = traced["psf_scale"].shape
    stamps, fluxes, scores = [], [], []
    for column, channel in np.ndindex(shape):
        if "psf" in traced:
            stamps.append(traced["psf"][column, channel])
        else:
            stamps.append(finish_stamp(traced["counts"][column, channel], recipe.photons, recipe.crop))
        seed = stamp_seed(recipe.seed, row, column, channel)
        f_th, score = tabulate(stamps[-1], int(traced["psf_scale"][column, channel]), recipe, seed)
        fluxes.append(f_th)
        scores.append(score)
    psf, f_th, score = (np.reshape(part, (*shape, *part[0].shape)) for part in (stamps, fluxes, scores))
    return {
        "psf": psf,
        "psf_scale": traced["psf_scale"],
        "psf_fraction": psf.sum((-2, -1), dtype=float),
        "r50": round_bits(traced["r50"], 10),
        "r90": round_bits(traced["r90"], 10),
        "wings": round_bits(traced["wings"], 15),
        "s_th": score[..., recipe.sigma_levels.index(recipe.design_sigma)],
        "f_th": f_th,
        "score": score,
    }


# σ. Ten times the simulation's own error, and the accuracy that the lookup is meant to have.
TOLERANCE = 0.1
_DRAWS = 20_000
# The tables give the score of a step of the null to within this fraction of the kernel's peak.
_RESOLUTION = 0.02


@dataclass(frozen=True)
class Agreement:
    """How one stored score compares with simulation."""

    cell: int
    channel: int
    background: float
    sigma: float
    difference: float
    """The simulated significance of the stored score minus ``sigma``; 0 if a step there spans ``sigma``."""


def compare_with_simulation(store: Store, *, cells: int, seed: int) -> list[Agreement]:
    """Simulate the null of random stamps and backgrounds, at the design level and at a random one."""
    random = np.random.default_rng(seed)
    levels = store.sigma_levels
    results = []
    for cell in np.sort(random.integers(len(store.centres), size=cells)).tolist():
        channel = int(random.integers(len(store.channel_edges) - 1))
        background = float(random.choice(store.backgrounds))
        stamps = store.stamps([cell])
        per_pixel = background * float(stamps.scale[0]) ** 2
        s_th, f_th = store.thresholds(cell, channel, background)
        kernel = pmf.kernel(stamps.psf[0, channel], flux=f_th, background=per_pixel)
        null = pmf.SimulatedNull(kernel, per_pixel, draws=_DRAWS, seed=int(random.integers(2**31)))
        level = int(random.choice(np.flatnonzero(levels >= 2)))
        curve = store.curve(cell, channel, background)
        for sigma, score in ((store.design_sigma, float(s_th)), (float(levels[level]), curve[level])):
            difference = float(null.sigma(score)) - sigma
            if abs(difference) > TOLERANCE / 4:
                # At a step, the level lies between the significances just below and just above it.
                blur = _RESOLUTION * kernel.max()
                below = score - blur - SCORE_STEP
                least = -np.inf if below <= kernel[kernel > 0].min() else float(null.sigma(below))
                difference = float(np.clip(sigma, least, null.sigma(score + blur))) - sigma
            results.append(Agreement(cell, channel, background, sigma, difference))
    return results
