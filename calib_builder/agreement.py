"""Compares a store's tables with fresh simulations."""

from dataclasses import dataclass

import numpy as np

from calib_builder.tables import SCORE_STEP
from calibration_store import Store
from xsifter import pmf

__all__ = ["TOLERANCE", "Agreement", "compare_with_simulation"]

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
