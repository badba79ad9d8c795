"""The exact null against 1e8 plain draws, and sources of F_th counts against the design significance.

python benchmarks/calibration_null.py
"""

import numba
import numpy as np

from calibration_store import open_store
from xsifter import pmf

DRAWS = 10**8
INJECTIONS = 10_000
POSITIONS = {"sharp": (40, 40), "wide": (860, 860)}


@numba.njit
def count_above(kernel, mean, scores, draws, seed):
    """Drop Poisson numbers of photons evenly on the pixels. This shares no code with xsifter.pmf."""
    np.random.seed(seed)  # noqa: NPY002 (numba's own generator)
    state, pixels = np.uint64(seed), np.uint64(len(kernel))
    above = np.zeros(len(scores), np.int64)
    for _ in range(draws):
        score = 0.0
        for _ in range(np.random.poisson(mean)):  # noqa: NPY002
            # Knuth's 64-bit congruential generator: billions of photons need a quick one.
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            score += kernel[(state >> np.uint64(32)) * pixels >> np.uint64(32)]
        for level in range(len(scores)):
            above[level] += score >= scores[level]
    return above


store, random = open_store(), np.random.default_rng(0)
pulls = []
for name, position in POSITIONS.items():
    cell = store.locate(*position, aimpoint="I", ccd=3)
    stamps = store.stamps(cell)
    psf = stamps.psf[1][stamps.psf[1] > 0]
    for background in (1.13e-5, 1.62e-2, 1.0):
        per_pixel = background * float(stamps.scale) ** 2
        _, f_th = store.thresholds(cell, 1, background)
        kernel = pmf.kernel(psf, flux=f_th, background=per_pixel)
        injected = random.poisson(per_pixel + f_th * psf, (INJECTIONS, len(psf))) @ kernel
        median = np.median(store.sigma(cell, 1, background, injected))
        print(f"{name}, background {background:g}: F_th {f_th:.2f}, median of injections {median:.2f}σ")
        if background == 1:
            continue
        null = pmf.ExactNull(kernel, per_pixel)
        scores = np.linspace(*null.score([2, 5.2]), 10)[1:-1]
        gamma = np.exp(null.log_gamma(scores))
        seen = count_above(kernel, per_pixel * len(kernel), scores, DRAWS, len(pulls) + 1)
        pulls += [*(seen - DRAWS * gamma) / np.sqrt(DRAWS * gamma * (1 - gamma))]
        for row in zip(scores, null.sigma(scores), DRAWS * gamma, seen, pulls[-len(seen) :], strict=True):
            print("    S ≥ {:6.2f} ({:.2f}σ): expected {:10.1f}, drawn {:8d}, {:+.1f} errors".format(*row))
rms, largest = np.sqrt(np.mean(np.square(pulls))), np.abs(pulls).max()
print(f"{len(pulls)} levels: rms {rms:.2f} errors, largest {largest:.1f}")
