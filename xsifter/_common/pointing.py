"""Where the telescope pointed: sky pixels, the focal plane, RA and Dec, and whether two chips overlap."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from erfa import ufunc as erfa

from xsifter._plumbing.arrays import BoolArray, FloatArray

GAUSSIAN_95 = math.sqrt(-2 * math.log(0.05))
"""The radius that holds 95% of a round Gaussian, in standard deviations."""


@dataclass(frozen=True)
class Pointing:
    """The tangent projection of the sky frame, and the telescope's place in it.

    Sky ``x`` grows to the west and ``y`` to the north, but for the correction in `matrix`.
    """

    ra: float
    dec: float
    """Tangent point, degrees."""
    reference_x: float
    reference_y: float
    """Sky pixel of the tangent point."""
    pixel_size: float
    """Arcseconds per sky pixel, as the camera's optics give it."""
    axis_x: float
    axis_y: float
    """Sky pixel of the mean optical axis."""
    roll: float
    """Degrees: ``u = x cos(roll) - y sin(roll)`` and ``v = x sin(roll) + y cos(roll)``."""
    matrix: tuple[tuple[float, float], tuple[float, float]] = ((1.0, 0.0), (0.0, 1.0))
    """The scale and rotation that the file states: ``(west, north) = pixel_size * matrix @ (dx, dy)``.

    It only changes the pixels' RA and Dec. The PSF and the chips, in pixels, do not depend on it.
    """

    @classmethod
    def from_column_cards(cls, header: Mapping[str, Any]) -> Pointing:
        """Return the projection that `column_cards` wrote. It says nothing of the axis or the roll."""
        x, y = sorted(int(key[5:]) for key in header if key.startswith("TCRVL"))
        scales, turn = [header[f"TCDLT{n}"] for n in (x, y)], math.radians(header.get(f"TCROT{y}", 0))
        if f"TP{x}_{x}" in header:
            linear = np.diag(scales) @ [[header[f"TP{i}_{j}"] for j in (x, y)] for i in (x, y)]
        else:
            linear = [[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]] @ np.diag(scales)
        (a, b), (c, d) = (linear / abs(scales[1])).tolist()
        ra, dec, at_x, at_y = (header[f"{key}{n}"] for key in ("TCRVL", "TCRPX") for n in (x, y))
        return cls(ra, dec, at_x, at_y, abs(scales[1]) * 3600, at_x, at_y, 0.0, ((-a, -b), (c, d)))

    def sky_to_focal(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ``(u, v)`` of sky pixels."""
        return rotate(x - self.axis_x, y - self.axis_y, self.roll)

    def focal_to_sky(self, u: FloatArray, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the sky pixels of focal positions."""
        x, y = rotate(u, v, -self.roll)
        return x + self.axis_x, y + self.axis_y

    def off_axis(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return the distance of sky pixels from the optical axis, in arcminutes."""
        return np.hypot(x - self.axis_x, y - self.axis_y) * self.pixel_size / 60

    # ERFA projects, since astropy.table has imported it already; astropy.wcs would add 1.4% to a run.
    @np.errstate(invalid="ignore")  # NaN stays NaN
    def sky_to_world(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return RA and Dec, in degrees, of sky pixels."""
        step = np.radians(self.pixel_size / 3600)
        west, north = _apply(self.matrix, x - self.reference_x, y - self.reference_y)
        ra, dec = erfa.tpsts(-west * step, north * step, *np.radians([self.ra, self.dec]))
        return np.degrees(ra) % 360, np.degrees(dec)

    @np.errstate(invalid="ignore")
    def world_to_sky(self, ra: FloatArray, dec: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the sky pixels of RA and Dec in degrees; NaN on the far side of the sky."""
        east, north, fault = erfa.tpxes(np.radians(ra), np.radians(dec), *np.radians([self.ra, self.dec]))
        step = np.where(fault, np.nan, np.radians(self.pixel_size / 3600))
        dx, dy = _apply(np.linalg.inv(self.matrix).tolist(), -east / step, north / step)
        return self.reference_x + dx, self.reference_y + dy

    def world_covariance(self, covariance: FloatArray) -> FloatArray:
        """Return 2 × 2 covariances in sky pixels as covariances in arcseconds to the west and north."""
        matrix = self.pixel_size * np.array(self.matrix)
        return matrix @ covariance @ matrix.T

    def image_cards(self, corner: Sequence[float] | FloatArray, step: float) -> list[tuple[str, str | float]]:
        """Return the WCS cards of an image along the sky axes, with DS9's physical coordinates.

        Parameters
        ----------
        corner
            Sky ``(x, y)`` of the outer corner of the first pixel.
        step
            Sky pixels per image pixel.
        """
        (left, bottom), (scales, turn, shear) = corner, self._linear_parts()
        cards: list[tuple[str, str | float]] = [("RADESYS", "ICRS")]
        for n, kind, value, reference, low in (
            (1, "RA---TAN", self.ra, self.reference_x, left),
            (2, "DEC--TAN", self.dec, self.reference_y, bottom),
        ):
            cards += [(f"CTYPE{n}", kind), (f"CUNIT{n}", "deg"), (f"CRVAL{n}", value)]
            cards += [(f"CRPIX{n}", (reference - low) / step + 0.5), (f"CDELT{n}", step * scales[n - 1])]
            cards += [(f"LTM{n}_{n}", 1 / step), (f"LTV{n}", 0.5 - low / step)]
        cards += [("CROTA2", turn)] if turn else []
        return cards + [(f"PC{i + 1}_{j + 1}", value) for (i, j), value in shear.items()]

    def column_cards(self, x: int, y: int) -> dict[str, str | float]:
        """Return the WCS cards of a table whose columns number `x` and `y` hold sky pixels."""
        (scales, turn, shear), numbers = self._linear_parts(), (x, y)
        cards: dict[str, str | float] = {}
        for n, kind, value, reference, scale in (
            (x, "RA---TAN", self.ra, self.reference_x, scales[0]),
            (y, "DEC--TAN", self.dec, self.reference_y, scales[1]),
        ):
            cards |= {f"TCTYP{n}": kind, f"TCRVL{n}": value, f"TCRPX{n}": reference}
            cards |= {f"TCDLT{n}": scale, f"TCUNI{n}": "deg"}
        cards |= {f"TCROT{y}": turn} if turn else {}
        return cards | {f"TP{numbers[i]}_{numbers[j]}": value for (i, j), value in shear.items()}

    def _linear_parts(self) -> tuple[tuple[float, float], float, dict[tuple[int, int], float]]:
        """Return `matrix` and the pixel size as FITS's CDELT, CROTA and PC elements.

        PC is used only if the matrix has a shear, because more programs read CROTA.
        """
        step = self.pixel_size / 3600
        (a, b), (c, d) = self.matrix
        if abs(a * b + c * d) > 1e-12:
            return (-step, step), 0.0, {(0, 0): a, (0, 1): b, (1, 0): c, (1, 1): d}
        turn = math.atan(b / d) if d else math.pi / 2
        cos, sin = math.cos(turn), math.sin(turn)
        return ((c * sin - a * cos) * step, (b * sin + d * cos) * step), math.degrees(turn), {}


def _apply(matrix: Sequence[Sequence[float]], x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    (a, b), (c, d) = matrix
    return a * x + b * y, c * x + d * y


def rotate(x: FloatArray, y: FloatArray, degrees: float) -> tuple[FloatArray, FloatArray]:
    """Turn points anticlockwise about the origin."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return x * cos - y * sin, x * sin + y * cos


def unit_vectors(positions: FloatArray) -> FloatArray:
    """Return unit vectors for positions whose last axis holds RA and Dec in degrees."""
    ra, dec = np.radians(np.moveaxis(positions, -1, 0))
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def polygons_overlap(one: FloatArray, other: FloatArray) -> BoolArray:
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
