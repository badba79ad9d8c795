"""The stack's frame: the library frame of one data set, widened to hold all the others.

From one tangent plane to another is a projective map, so a 3 × 3 matrix takes any position in the
stack's frame exactly to a data set's own, however far apart they point and whatever their pixels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.jit import jit
from xsifter._stages.layout.frame import TILE, LibraryFrame

Position = TypeVar("Position", float, FloatArray)


def frame_around(reference: LibraryFrame, frames: Sequence[LibraryFrame]) -> LibraryFrame:
    """Return the reference's frame with as many more tiles as the other frames need."""
    corners = np.hstack([projected(projection(frame, reference), *frame_corners(frame)) for frame in frames])
    low = np.floor(corners.min(axis=1) / TILE).astype(int)
    columns, rows = np.ceil(corners.max(axis=1) / TILE).astype(int) - low
    axis_x, axis_y = (reference.axis_x, reference.axis_y) - low * TILE
    return replace(reference, axis_x=axis_x, axis_y=axis_y, tiles=(int(rows), int(columns)))


def projection(source: LibraryFrame, target: LibraryFrame) -> FloatArray:
    """Return the matrix that takes ``(x, y, 1)`` of one frame to a multiple of the same in another."""
    if source.pointing is target.pointing:
        return np.array(
            [[1, 0, target.axis_x - source.axis_x], [0, 1, target.axis_y - source.axis_y], [0, 0, 1.0]]
        )
    own = frame_corners(target)
    other = source.from_sky(
        *source.pointing.world_to_sky(*target.pointing.sky_to_world(*target.to_sky(*own)))
    )
    return _from_basis(*own) @ np.linalg.inv(_from_basis(*other))


def projected(matrix: FloatArray, lib_x: Position, lib_y: Position) -> tuple[Position, Position]:
    """Apply a `projection` to arrays."""
    x, y, depth = (row[0] * lib_x + row[1] * lib_y + row[2] for row in matrix)
    return x / depth, y / depth


@jit
def project(matrix: FloatArray, lib_x: float, lib_y: float) -> tuple[float, float]:
    """Apply a `projection` to one position."""
    depth = matrix[2, 0] * lib_x + matrix[2, 1] * lib_y + matrix[2, 2]
    x, y = (
        matrix[0, 0] * lib_x + matrix[0, 1] * lib_y + matrix[0, 2],
        matrix[1, 0] * lib_x + matrix[1, 1] * lib_y + matrix[1, 2],
    )
    return x / depth, y / depth


@jit
def jacobian_at(matrix: FloatArray, lib_x: float, lib_y: float) -> tuple[float, float, float, float]:
    """Return the Jacobian of a `projection` at a position, row by row: the 2 × 2 matrix for small steps."""
    x, y = project(matrix, lib_x, lib_y)
    (xx, yx), (xy, yy) = project(matrix, lib_x + 1, lib_y), project(matrix, lib_x, lib_y + 1)
    return xx - x, xy - x, yx - y, yy - y


def frame_corners(frame: LibraryFrame) -> tuple[FloatArray, FloatArray]:
    """Return `lib_x` and `lib_y` of the four corners of a frame."""
    top, right = np.multiply(frame.tiles, float(TILE))
    return np.array([0, right, 0, right]), np.array([0, 0, top, top])


def _from_basis(lib_x: FloatArray, lib_y: FloatArray) -> FloatArray:
    """Return the projective map that takes the three unit vectors and their sum to four positions."""
    points = np.array([lib_x, lib_y, np.ones(4)])
    return points[:, :3] * np.linalg.solve(points[:, :3], points[:, 3])
