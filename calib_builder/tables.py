"""From stamps to their thresholds and γ–S curves on the background grid."""

from functools import partial

import numpy as np

from calib_builder.layout import Row
from calib_builder.recipe import Recipe
from calib_builder.stamps import Arrays, finish_stamp, round_bits, stamp_seed
from xsifter._plumbing.arrays import FloatArray
from xsifter.pmf import ExactNull, SimulatedNull
from xsifter.pmf.thresholding import NullFactory, Relation

__all__ = ["SCORE_STEP", "describe_null", "tabulate", "tabulate_row"]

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
