"""Plain counting statistics."""

import numpy as np

from xsifter._types import FloatArray

__all__ = ["excess_sigma"]


def excess_sigma(counts: FloatArray, expected: FloatArray) -> FloatArray:
    """Return the signed root of the Poisson deviance: nearly the Gaussian σ of an excess, and cheap."""
    seen, due = np.maximum(counts, 1e-12), np.maximum(expected, 1e-12)
    deviance = 2 * (seen * np.log(seen / due) - (seen - due))
    return np.copysign(np.sqrt(np.maximum(deviance, 0)), seen - due)
