"""Whether chips overlap on the sky. A stack and a batch of stacks must use the same test."""

from __future__ import annotations

import numpy as np

from xsifter._plumbing.arrays import BoolArray, FloatArray


def unit_vectors(positions: FloatArray) -> FloatArray:
    """Return unit vectors for positions whose last axis holds RA and Dec in degrees."""
    ra, dec = np.radians(np.moveaxis(positions, -1, 0))
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def share_sky(one: FloatArray, other: FloatArray) -> BoolArray:
    """Return whether small convex polygons on the sphere overlap.

    Each is ``[..., corner, 3]`` unit vectors, and the two broadcast. They do not overlap if, and only if, one
    has a side with all of the other beyond it.
    """
    return ~(_has_separating_side(one, other) | _has_separating_side(other, one))


def _has_separating_side(one: FloatArray, other: FloatArray) -> BoolArray:
    """Return whether all corners of `other` lie beyond one side of `one`."""
    inward = np.cross(one, np.roll(one, -1, axis=-2))
    inward *= np.sign((inward * one.mean(axis=-2, keepdims=True)).sum(axis=-1, keepdims=True))
    return np.asarray((inward @ np.swapaxes(other, -1, -2) < 0).all(axis=-1).any(axis=-1))
