"""PSF stamps as the lookup returns them, and their rotation to another roll."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

__all__ = ["Stamps", "rotate"]


@dataclass(frozen=True)
class Stamps:
    """The PSFs of n cells. Lengths are in sky pixels.

    Attributes
    ----------
    psf
        (n, channel, y, x): fraction of the source's photons in each stamp pixel, source at the centre.
    scale
        (n,): sky pixels per stamp pixel.
    fraction
        (n, channel): the sum of each stamp.
    r50, r90
        (n, channel): radii about the source that hold 50% and 90% of its photons.
    wings
        (n, channel, radius): fraction within each of `Store.wing_radii`.
    u, v
        (n,): focal-plane position at which each was modelled.
    """

    psf: NDArray[np.float32]
    scale: NDArray[np.integer[Any]]
    fraction: NDArray[np.float32]
    r50: NDArray[np.float32]
    r90: NDArray[np.float32]
    wings: NDArray[np.float32]
    u: NDArray[np.float32]
    v: NDArray[np.float32]


def rotate(psf: NDArray[np.float32], angle: float) -> NDArray[np.float32]:
    """Return stamps (..., y, x) as an observation sees them whose roll is greater by ``angle`` degrees."""
    if angle % 360 == 0:
        return psf
    from scipy import ndimage

    # A cubic spline keeps a core one pixel wide, which linear interpolation would blur.
    turned = ndimage.rotate(psf, angle, axes=(-1, -2), reshape=False, order=3, mode="grid-constant")
    # The spline rings, faintly, over the whole of the cropped area.
    support = ndimage.rotate(psf > 0, angle, axes=(-1, -2), reshape=False, order=0, mode="grid-constant")
    turned = np.where(support, np.maximum(turned, 0), 0)
    return turned * (psf.sum((-2, -1), keepdims=True) / turned.sum((-2, -1), keepdims=True))
