"""From measured rows in the library frame to the source table, in the user's frames and units."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xsifter._types import FloatArray
from xsifter.field.layout import Field
from xsifter.flags import NOT_CLEAN
from xsifter.measuring.columns import SOURCE_COLUMNS
from xsifter.measuring.flagging import place
from xsifter.measuring.positions import GAUSSIAN_95
from xsifter.measuring.rows import REGION_WIDTHS, Row
from xsifter.tables import build_table

if TYPE_CHECKING:
    from astropy.table import Table

__all__ = ["source_table"]

STAMP_SHIFT = 0.02  # of r50: the position error from using the nearest sector's stamp


def source_table(field: Field, rows: list[Row]) -> Table:
    """Return the rows, strongest first. ``VAR_PROB`` is NaN, for the search in time to fill in."""
    rows = sorted(rows, key=lambda row: -row.test.sigma)
    frame, channels = field.frame, len(field.spectrum)

    def column(name: str, *shape: int, of: Any = rows) -> FloatArray:
        return np.array([getattr(row, name) for row in of], float).reshape(len(rows), *shape)

    tests = [row.test for row in rows]
    p, q, stamp = column("p"), column("q"), column("stamp").astype(int)
    r50 = field.stamps.r50[stamp]
    placement = place(field, p, q, np.hypot(field.stamps.r90[stamp], column("extent")))
    flags = (column("flags").astype(int) | placement.flags).astype(np.int32)
    counts, variance, seconds = column("counts", channels), column("variance", channels), column("seconds")
    net, error, background = counts.sum(axis=1), np.sqrt(variance.sum(axis=1)), column("background")
    radius, seen, expected, fraction = column("apertures", 4, 5).transpose(1, 0, 2)
    values = {
        "COMPONENT": np.arange(1, len(rows) + 1, dtype=np.int32),
        **_positions(field, p, q, column("error_radius"), column("error_moments", 3), r50),
        "SIGMA": column("sigma", of=tests),
        "FALSE_ALARMS": column("false_alarms"),
        "NET_COUNTS": net,
        "NET_COUNTS_ERR": error,
        "NET_COUNTS_LO": column("interval", 2)[:, 0],
        "NET_COUNTS_HI": column("interval", 2)[:, 1],
        "BKG_COUNTS": background,
        "BKG_COUNTS_ERR": column("background_error"),
        "NET_RATE": net / seconds,
        "NET_RATE_ERR": error / seconds,
        "EXPOSURE": seconds,
        "FLAGS": flags,
        "CLEAN": flags & int(NOT_CLEAN) == 0,
        "VAR_PROB": np.full(len(rows), np.nan),
        "SIGMA_JOINT": column("joint", of=tests),
        "SIGMA_QUADRATURE": column("quadrature", of=tests),
        "SIGMA_CHANNEL": column("channels", channels, of=tests),
        "NET_COUNTS_CHANNEL": counts,
        "NET_COUNTS_CHANNEL_ERR": np.sqrt(variance),
        **_hardness("HARDNESS", counts, variance, field.spectrum, channels - 1),
        **_hardness("HARDNESS_SOFT", counts[:, :2], variance[:, :2], field.spectrum[:2], 1),
        "APER_RADIUS": radius * frame.unit,
        "APER_COUNTS": seen,
        "APER_BKG": expected,
        "APER_FRACTION": fraction,
        "APER_NET": (seen - expected) / fraction,
        "APER_NET_ERR": _gehrels(seen) / fraction,
        "EXTENT": column("extent") * frame.arcsec,
        "EXTENT_SIGMA": column("extent_sigma"),
        "TEMPLATE": np.array([row.template for row in rows], "U8"),
        "CCD_ID": placement.ccd,
        "CHIPX": placement.chip_x,
        "CHIPY": placement.chip_y,
        "SRC_SIGNIFICANCE": net / _gehrels(background),
        "PSF_SIZE": r50 * frame.unit,
        **_regions(field, column("moments", 3)),
    }
    return build_table(SOURCE_COLUMNS, values)


def _positions(
    field: Field, p: FloatArray, q: FloatArray, radius: FloatArray, moments: FloatArray, r50: FloatArray
) -> dict[str, FloatArray]:
    frame, pointing = field.frame, field.frame.pointing
    x, y = frame.to_sky(p, q)
    ra, dec = pointing.sky_to_world(x, y)
    floor = np.hypot(field.observation.camera.astrometric_floor, STAMP_SHIFT * r50 * frame.arcsec)
    covariance = _in_sky(field, moments)
    x_error, y_error = (np.sqrt(covariance[:, k, k] + (floor / pointing.pixel_size) ** 2) for k in (0, 1))
    return {
        "RA": ra,
        "DEC": dec,
        "X": x,
        "Y": y,
        "POS_ERR": np.hypot(radius * frame.arcsec, GAUSSIAN_95 * floor),
        "OFF_AXIS": pointing.off_axis(x, y),
        "X_ERR": x_error,
        "Y_ERR": y_error,
        "RA_ERR": x_error * pointing.pixel_size / 3600 / np.cos(np.radians(dec)),
        "DEC_ERR": y_error * pointing.pixel_size / 3600,
    }


def _regions(field: Field, moments: FloatArray) -> dict[str, np.ndarray]:
    squares, axes = np.linalg.eigh(_in_sky(field, moments))
    return {
        "SHAPE": np.full(len(moments), "ellipse"),
        "R": REGION_WIDTHS * np.sqrt(squares[:, ::-1]),
        "ROTANG": np.degrees(np.arctan2(axes[:, 1, 1], axes[:, 0, 1])) % 180,
    }


def _in_sky(field: Field, moments: FloatArray) -> FloatArray:
    """Return rows of moments (pp, qq, pq) as covariance matrices in sky pixels."""
    ends = np.array(field.frame.to_sky(np.array([1.0, 0, 0]), np.array([0, 1.0, 0])))
    turn = ends[:, :2] - ends[:, 2:]
    return turn @ moments[:, [[0, 2], [2, 1]]] @ turn.T


def _hardness(
    name: str, counts: FloatArray, variance: FloatArray, spectrum: FloatArray, split: int
) -> dict[str, FloatArray]:
    """Return the ratio of the channels from `split` up against those below.

    It is NaN without counts, and where the energy band leaves one side empty.
    """
    soft, hard = counts[:, :split].sum(axis=1), counts[:, split:].sum(axis=1)
    total = np.where((soft + hard > 0) & spectrum[:split].any() & spectrum[split:].any(), soft + hard, np.nan)
    # A channel without photons could well have had one.
    soft_variance, hard_variance = (np.maximum(part.sum(axis=1), 1) for part in np.hsplit(variance, [split]))
    error = 2 * np.sqrt(soft**2 * hard_variance + hard**2 * soft_variance) / total**2
    return {name: (hard - soft) / total, f"{name}_ERR": np.minimum(error, 1)}


def _gehrels(counts: FloatArray) -> FloatArray:
    """Return Gehrels' (1986) approximation to the upper 1σ error of Poisson counts."""
    return 1 + np.sqrt(counts + 0.75)
