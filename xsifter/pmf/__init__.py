"""The mathematics of the Poisson matched filter, on arrays of any number of dimensions.

The method is that of Ofek & Zackay (2018), with the thresholding relation of Soumagnac et al.
"""

from xsifter.pmf.exact import ExactNull
from xsifter.pmf.filter import estimate_flux, expected_score, kernel
from xsifter.pmf.image import FilteredImage, filter_image
from xsifter.pmf.null import Null, SaddlepointNull, log_gamma_from_sigma, sigma_from_log_gamma
from xsifter.pmf.simulated import SimulatedNull, draw_scores
from xsifter.pmf.thresholding import Thresholds, thresholds

__all__ = [
    "ExactNull",
    "FilteredImage",
    "Null",
    "SaddlepointNull",
    "SimulatedNull",
    "Thresholds",
    "draw_scores",
    "estimate_flux",
    "expected_score",
    "filter_image",
    "kernel",
    "log_gamma_from_sigma",
    "sigma_from_log_gamma",
    "thresholds",
]
