import numpy as np
import pytest
from scipy.signal import fftconvolve

from xsifter import pmf
from xsifter._stages.filtering.channel_filter import PAD, flipped_kernel, score_square
from xsifter._stages.layout.frame import LibraryFrame
from xsifter._stages.layout.photons import sort_photons


def filter_by_fft(lib_x, lib_y, kernel, corner, scale, side):
    """The paper's recipe: bin an image with a buffer, and cross-correlate it with the kernel."""
    half = len(kernel) // 2
    edges = corner + scale * np.arange(-half, side + half + 1)
    image = np.histogram2d(lib_y, lib_x, [edges, edges])[0]
    return fftconvolve(image, kernel[::-1, ::-1], mode="valid")


@pytest.mark.parametrize(
    ("scale", "side", "count"), [(1, 68, 300), (2, 36, 30_000), (8, 12, 2000), (1, 68, 0)]
)
def test_the_photon_driven_filter_equals_the_fft(scale, side, count):
    rng = np.random.default_rng(scale)
    lib_x, lib_y, channel = rng.uniform(0, 384, count), rng.uniform(0, 384, count), rng.integers(0, 2, count)
    psf = (rng.random((2, 49, 49)) ** 8 * (rng.random((2, 49, 49)) < 0.7)).astype(np.float32)  # no symmetry
    kernels = np.zeros((2, 49, 49 + PAD), np.float32)
    scores = np.full((2, 68, 68 + PAD), np.nan, np.float32)
    for c in range(2):
        flipped_kernel(psf[c], 5 / 0.01, kernels[c])
    photons = sort_photons(LibraryFrame(None, 0, 1, tiles=(6, 6)), lib_x, lib_y, channel)
    score_square(photons, kernels, 128.0, 128.0, float(scale), side, scores)
    for c in range(2):
        kernel = pmf.kernel(psf[c].astype(float), flux=5, background=0.01)
        reference = filter_by_fft(lib_x[channel == c], lib_y[channel == c], kernel, 128, scale, side)
        np.testing.assert_allclose(scores[c, :side, :side], reference, rtol=1e-4, atol=1e-4)
