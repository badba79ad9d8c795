"""Between a false-alarm probability γ and its Gaussian equivalent σ, by way of ln γ.

γ itself underflows at 38σ, which a few hundred photons reach.
"""

import numpy as np
from numpy.typing import ArrayLike

from xsifter._plumbing.arrays import FloatArray


def log_gamma_from_sigma(sigma: ArrayLike) -> FloatArray:
    """Return the logarithm of the probability that a unit Gaussian exceeds ``sigma``.

    Examples
    --------
    >>> print(f"{np.exp(log_gamma_from_sigma(4)):.3g}")
    3.17e-05
    """
    from scipy.special import log_ndtr

    return log_ndtr(-np.asarray(sigma, float))


def sigma_from_log_gamma(log_gamma: ArrayLike) -> FloatArray:
    """Return the value that a unit Gaussian exceeds with probability ``exp(log_gamma)``.

    Examples
    --------
    >>> print(f"{sigma_from_log_gamma(-2e6):.1f}")
    2000.0
    """
    from scipy.special import ndtri_exp

    return -ndtri_exp(np.asarray(log_gamma, float))
