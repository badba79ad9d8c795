"""Plain counting statistics."""

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray


def excess_sigma(counts: FloatArray, expected: FloatArray) -> FloatArray:
    """Return the signed root of the Poisson deviance: nearly the Gaussian σ of an excess, and cheap."""
    observed, expected = np.maximum(counts, 1e-12), np.maximum(expected, 1e-12)
    deviance = 2 * (observed * np.log(observed / expected) - (observed - expected))
    return np.copysign(np.sqrt(np.maximum(deviance, 0)), observed - expected)


def likeliest_fluxes(
    group: IntArray, observed: FloatArray, contrast: FloatArray, expected: FloatArray
) -> FloatArray:
    """Return each group's maximum-likelihood flux F ≥ 0.

    It maximises ``sum(observed * ln(1 + F * contrast)) - F * expected``. `group`, `observed` and `contrast`
    have an entry for each photon or pixel: its group, its counts, and the density of a source of unit flux
    over that of the background. `expected` is each group's counts for unit flux.
    """
    flux = np.zeros(len(expected))
    for _ in range(50):  # Newton's method on 1 / first, which is nearly linear and is approached from below.
        weight = contrast / (1 + flux[group] * contrast)
        first, second = (np.bincount(group, observed * weight**n, len(expected)) for n in (1, 2))
        flux += (step := np.maximum(first / expected - 1, 0) * first / np.maximum(second, 1e-300))
        if (step <= 1e-5 * flux).all():
            break
    return flux
