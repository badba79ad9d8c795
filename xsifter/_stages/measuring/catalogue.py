"""The source table: the measurements in the stack's frame, converted to the user's frames and units."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xsifter._common.columns import FLUX_COLUMNS, SOURCE_COLUMNS, build_table
from xsifter._common.flags import NOT_CLEAN, Flag
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.fitting.point_fit import GAUSSIAN_95
from xsifter._stages.layout.stamps import stamp_at
from xsifter._stages.measuring.flagging import grating_and_motion_flags, place_on_chips
from xsifter._stages.measuring.measurements import REGION_WIDTHS, MeasuredSources
from xsifter._stages.modelling.sky import Sky

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._stages.layout.frame import LibraryFrame


STAMP_SHIFT = 0.02  # of r50: the position error from using the nearest sector's stamp
ANY_VISIT = Flag.GRATING  # set if any visit has it: a grating lowers the flux, however short the visit


def source_table(sky: Sky, rows: MeasuredSources) -> Table:
    """Return the table of the measured sources. ``VAR_PROB`` is NaN until the timing stage fills it in."""
    frame, spectrum, size = sky.frame, sky.data_sets[0].field.spectrum, len(rows.lib_x)
    flags, best_visit = _in_visits(sky, rows)
    flags = (rows.flags | flags).astype(np.int32)
    counts, variance, seconds = rows.counts, rows.variance, rows.seconds
    net = counts.sum(axis=1)
    error = np.sqrt(variance.sum(axis=1))
    background, background_error = rows.background.T
    radius, observed, expected, fraction = rows.apertures.transpose(1, 0, 2)
    values = {
        "COMPONENT": np.arange(1, size + 1, dtype=np.int32),
        **_positions(sky, rows, best_visit["PSF_SIZE"] / frame.unit),
        **best_visit,
        **dict(zip(FLUX_COLUMNS, rows.flux.T, strict=True)),
        "SIGMA": rows.sigma[:, 0],
        "FALSE_ALARMS": rows.false_alarms,
        "NET_COUNTS": net,
        "NET_COUNTS_ERR": error,
        "NET_COUNTS_LO": rows.interval[:, 0],
        "NET_COUNTS_HI": rows.interval[:, 1],
        "BKG_COUNTS": background,
        "BKG_COUNTS_ERR": background_error,
        "NET_RATE": net / seconds,
        "NET_RATE_ERR": error / seconds,
        "EXPOSURE": seconds,
        "FLAGS": flags,
        "CLEAN": flags & int(NOT_CLEAN) == 0,
        "VAR_PROB": np.full(size, np.nan),
        "SIGMA_JOINT": rows.sigma[:, 1],
        "SIGMA_QUADRATURE": np.linalg.norm(rows.sigma[:, 2:], axis=1),
        "SIGMA_CHANNEL": rows.sigma[:, 2:],
        "NET_COUNTS_CHANNEL": counts,
        "NET_COUNTS_CHANNEL_ERR": np.sqrt(variance),
        **_hardness("HARDNESS", counts, variance, spectrum, len(spectrum) - 1),
        **_hardness("HARDNESS_SOFT", counts[:, :2], variance[:, :2], spectrum[:2], 1),
        "APER_RADIUS": radius * frame.unit,
        "APER_COUNTS": observed,
        "APER_BKG": expected,
        "APER_FRACTION": fraction,
        "APER_NET": (observed - expected) / fraction,
        "APER_NET_ERR": _gehrels(observed) / fraction,
        "EXTENT": rows.extent[:, 0] * frame.arcsec,
        "EXTENT_SIGMA": rows.extent[:, 1],
        "TEMPLATE": rows.template.astype("U8"),
        "SRC_SIGNIFICANCE": net / _gehrels(background),
        **_regions(frame, rows.moments),
    }
    return build_table(SOURCE_COLUMNS, {name: np.array(column, order="C") for name, column in values.items()})


def _in_visits(sky: Sky, rows: MeasuredSources) -> tuple[IntArray, dict[str, np.ndarray]]:
    """Return the flags that hold for at least half of each source's exposure, and some of its columns.

    Those are its off-axis angle, PSF size and chip position in its best visit: the one with the highest ratio
    of expected counts to PSF size.
    """
    size, bits = len(rows.lib_x), np.array([int(flag) for flag in Flag])
    flagged_fraction, best = np.zeros((size, len(bits))), np.zeros(size)
    columns = {name: np.full(size, np.nan) for name in ("OFF_AXIS", "PSF_SIZE", "CHIPX", "CHIPY")}
    columns["CCD_ID"] = np.full(size, -1, np.int16)
    for visit, share in zip(sky.data_sets, rows.share.T, strict=True):
        field, own = visit.field, np.flatnonzero(share > 0)
        lib_x, lib_y = visit.from_stack(rows.lib_x[own], rows.lib_y[own])
        stamp = stamp_at(field.stamps, lib_x, lib_y)
        placement = place_on_chips(
            field, lib_x, lib_y, np.hypot(field.stamps.r90[stamp], rows.extent[own, 0])
        )
        flags = placement.flags | grating_and_motion_flags(field, visit.model, lib_x, lib_y)
        flagged_fraction[own] += (flags[:, None] & bits > 0) * np.where(bits & ANY_VISIT, 1, share[own, None])
        r50 = field.stamps.r50[stamp]
        off_axis = field.frame.pointing.off_axis(*field.frame.to_sky(lib_x, lib_y))
        better = share[own] / r50 > best[own]
        best[own[better]] = (share[own] / r50)[better]
        values = off_axis, r50 * field.frame.unit, placement.chip_x, placement.chip_y, placement.ccd
        for column, value in zip(columns.values(), values, strict=True):
            column[own[better]] = value[better]
    return (flagged_fraction >= 0.5) @ bits, columns


def _positions(sky: Sky, rows: MeasuredSources, r50: FloatArray) -> dict[str, FloatArray]:
    """Return the columns of position and position error, with the systematic errors added in quadrature."""
    frame, pointing = sky.frame, sky.frame.pointing
    where = frame.columns(rows.lib_x, rows.lib_y)
    misalignment = np.linalg.norm(rows.share * [visit.shift_error for visit in sky.data_sets], axis=1)
    floor = sky.data_sets[0].field.observation.camera.astrometric_floor
    floor = np.hypot(floor, np.hypot(STAMP_SHIFT * r50, misalignment) * frame.arcsec)
    covariance = _in_sky(frame, rows.error[:, 1:])
    world = pointing.world_covariance(covariance)
    x_error, y_error = (np.sqrt(covariance[:, k, k] + (floor / pointing.pixel_size) ** 2) for k in (0, 1))
    return where | {
        "POS_ERR": np.hypot(rows.error[:, 0] * frame.arcsec, GAUSSIAN_95 * floor),
        "X_ERR": x_error,
        "Y_ERR": y_error,
        "RA_ERR": np.sqrt(world[:, 0, 0] + floor**2) / 3600 / np.cos(np.radians(where["DEC"])),
        "DEC_ERR": np.sqrt(world[:, 1, 1] + floor**2) / 3600,
    }


def _regions(frame: LibraryFrame, moments: FloatArray) -> dict[str, np.ndarray]:
    """Return wavdetect's columns of the source ellipse, from the second moments of each source's image."""
    squares, axes = np.linalg.eigh(_in_sky(frame, moments))
    return {
        "SHAPE": np.full(len(moments), "ellipse"),
        "R": REGION_WIDTHS * np.sqrt(squares[:, ::-1]),
        "ROTANG": np.degrees(np.arctan2(axes[:, 1, 1], axes[:, 0, 1])) % 180,
    }


def _in_sky(frame: LibraryFrame, moments: FloatArray) -> FloatArray:
    """Return rows of moments (xx, yy, xy) as covariance matrices in sky pixels."""
    ends = np.array(frame.to_sky(np.array([1.0, 0, 0]), np.array([0, 1.0, 0])))
    turn = ends[:, :2] - ends[:, 2:]
    return turn @ moments[:, [[0, 2], [2, 1]]] @ turn.T


def _hardness(
    name: str, counts: FloatArray, variance: FloatArray, spectrum: FloatArray, split: int
) -> dict[str, FloatArray]:
    """Return the hardness ratio ``(H - S) / (H + S)`` and its error, where H is the channels from `split` up.

    It is NaN without counts, and if the energy band excludes all of H or of S.
    """
    soft, hard = counts[:, :split].sum(axis=1), counts[:, split:].sum(axis=1)
    total = np.where((soft + hard > 0) & spectrum[:split].any() & spectrum[split:].any(), soft + hard, np.nan)
    # A band without photons still has an error of one count.
    soft_variance, hard_variance = (np.maximum(part.sum(axis=1), 1) for part in np.hsplit(variance, [split]))
    error = 2 * np.sqrt(soft**2 * hard_variance + hard**2 * soft_variance) / total**2
    return {name: (hard - soft) / total, f"{name}_ERR": np.minimum(error, 1)}


def _gehrels(counts: FloatArray) -> FloatArray:
    """Return Gehrels' (1986) approximation to the upper 1σ error of Poisson counts."""
    return 1 + np.sqrt(counts + 0.75)
