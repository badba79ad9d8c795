"""The source table: the measurements in the stack's frame, converted to the user's frames and units."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xsifter._common.columns import SOURCE_COLUMNS, build_table
from xsifter._common.flags import NOT_CLEAN, Flag
from xsifter._common.pointing import GAUSSIAN_95
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.layout.stamps import stamp_at
from xsifter._stages.measuring.flagging import grating_and_motion_flags, place_on_chips
from xsifter._stages.measuring.measurement import Measurement
from xsifter._stages.measuring.sources import REGION_WIDTHS, MeasuredSources
from xsifter._stages.modelling.sky import Sky

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._stages.layout.frame import LibraryFrame


STAMP_SHIFT = 0.02  # of r50: the position error from using the nearest sector's stamp
ANY_VISIT = Flag.GRATING  # set if any visit has it, since that visit's counts are part of the row's


def measured_columns(measurement: Measurement) -> dict[str, FloatArray]:
    """Return the columns of a measurement, for the tables of sources, epochs and limits."""
    seconds, counts, flux = measurement.seconds, measurement.counts, measurement.flux
    columns = {
        "EXPOSURE": seconds,
        "EFFECTIVE_EXPOSURE": measurement.area_time,
        "NET_COUNTS_ERR": counts.error,
        "NET_COUNTS_SIGNED": measurement.signed_counts,
        "NET_COUNTS_CHANNEL": measurement.channel_counts,
        "NET_COUNTS_CHANNEL_ERR": np.sqrt(measurement.channel_variance),
        "NET_RATE": counts.best / seconds,
        "NET_RATE_ERR": counts.error / seconds,
        "PHOTON_FLUX": measurement.photon_flux,
        "PILE_UP": measurement.pile_up.lost,
        "UPPER_COUNTS": counts.upper,
        "UPPER_RATE": counts.upper / seconds,
        "UPPER_FLUX": measurement.upper_flux,
    }
    for name, own in (("NET_COUNTS", counts), ("FLUX", flux), ("FLUX_MODEL", measurement.model_flux)):
        columns |= {name: own.best, f"{name}_LO": own.low, f"{name}_HI": own.high}
    return columns


def source_table(sky: Sky, rows: MeasuredSources) -> tuple[Table, IntArray]:
    """Return the table of the measured sources, and all their flags. ``VAR_PROB`` is left as NaN."""
    frame, measurement, size = sky.frame, rows.measurement, len(rows.lib_x)
    flags, best_data_set = on_the_chips(sky, rows.lib_x, rows.lib_y, rows.share, rows.extent[:, 0])
    flags = (rows.flags | flags).astype(np.int32)
    counts, variance, searched = measurement.channel_counts, measurement.channel_variance, np.diff(sky.edges)
    diffuse, neighbours, _ = measurement.densities.T
    counting, structure, psf, _ = measurement.errors.T
    density_error = np.hypot(diffuse * np.hypot(counting, structure), neighbours * psf)
    radius, observed, expected, fraction = rows.apertures.transpose(1, 0, 2)
    values = {
        "COMPONENT": np.arange(1, size + 1, dtype=np.int32),
        **_positions(sky, rows, best_data_set["PSF_SIZE"] / frame.unit),
        **best_data_set,
        **measured_columns(measurement),
        "SIGMA": rows.sigma[:, 0],
        "FALSE_ALARMS": rows.false_alarms,
        "BKG_COUNTS": rows.background,
        "BKG_COUNTS_ERR": rows.background * density_error / (diffuse + neighbours),
        "FLAGS": flags,
        "CLEAN": flags & int(NOT_CLEAN) == 0,
        "VAR_PROB": np.full(size, np.nan),
        "SIGMA_JOINT": rows.sigma[:, 1],
        "SIGMA_QUADRATURE": np.linalg.norm(rows.sigma[:, 2:], axis=1),
        "SIGMA_CHANNEL": rows.sigma[:, 2:],
        **_hardness("HARDNESS", counts, variance, searched, len(searched) - 1),
        **_hardness("HARDNESS_SOFT", counts[:, :2], variance[:, :2], searched[:2], 1),
        "APER_RADIUS": radius * frame.unit,
        "APER_COUNTS": observed,
        "APER_BKG": expected,
        "APER_FRACTION": fraction,
        "APER_NET": (observed - expected) / fraction,
        "APER_NET_ERR": _gehrels(observed) / fraction,
        "EXTENT": rows.extent[:, 0] * frame.arcsec,
        "EXTENT_SIGMA": rows.extent[:, 1],
        "TEMPLATE": rows.template.astype("U8"),
        "SRC_SIGNIFICANCE": measurement.counts.best / _gehrels(rows.background),
        **_regions(frame, rows.moments),
    }
    columns = {name: np.array(values[name], order="C") for name in SOURCE_COLUMNS}
    return build_table(SOURCE_COLUMNS, columns), flags


def on_the_chips(
    sky: Sky, lib_x: FloatArray, lib_y: FloatArray, shares: np.ndarray, extent: FloatArray
) -> tuple[IntArray, dict[str, np.ndarray]]:
    """Return the flags that hold for at least half of each position's exposure, and some of its columns.

    Those are its off-axis angle, PSF size and chip position in its best data set: the one with the highest
    ratio of expected counts to PSF size. `shares` and `extent` are as in `MeasuredSources`.
    """
    size, bits = len(lib_x), np.array([int(flag) for flag in Flag])
    flagged_fraction, best = np.zeros((size, len(bits))), np.zeros(size)
    columns = {name: np.full(size, np.nan) for name in ("OFF_AXIS", "PSF_SIZE", "CHIPX", "CHIPY")}
    columns["CCD_ID"] = np.full(size, -1, np.int16)
    for data_set, share in zip(sky.data_sets, shares.T, strict=True):
        field, own = data_set.field, np.flatnonzero(share > 0)
        x, y = data_set.from_stack(lib_x[own], lib_y[own])
        stamp = stamp_at(field.stamps, x, y)
        radius = np.hypot(field.stamps.r90[stamp], extent[own] / data_set.pixel)
        placement = place_on_chips(field, x, y, radius)
        flags = placement.flags | grating_and_motion_flags(field, data_set.model, x, y)
        flagged_fraction[own] += (flags[:, None] & bits > 0) * np.where(bits & ANY_VISIT, 1, share[own, None])
        r50 = field.stamps.r50[stamp] * data_set.pixel
        off_axis = field.frame.pointing.off_axis(*field.frame.to_sky(x, y))
        better = share[own] / r50 > best[own]
        best[own[better]] = (share[own] / r50)[better]
        values = off_axis, r50 * sky.frame.unit, placement.chip_x, placement.chip_y, placement.ccd
        for column, value in zip(columns.values(), values, strict=True):
            column[own[better]] = value[better]
    return (flagged_fraction >= 0.5) @ bits, columns


def position_errors(sky: Sky, statistical: FloatArray) -> dict[str, FloatArray]:
    """Return the columns of a position's 95% radius in arcseconds, with and without the pointing's error."""
    return {"POS_ERR": np.hypot(statistical, GAUSSIAN_95 * sky.pointing_error), "POS_ERR_STAT": statistical}


def _positions(sky: Sky, rows: MeasuredSources, r50: FloatArray) -> dict[str, FloatArray]:
    """Return the columns of position and position error, with the systematic errors added in quadrature."""
    frame, pointing = sky.frame, sky.frame.pointing
    where = frame.columns(rows.lib_x, rows.lib_y)
    shift_errors = np.transpose([one.shift_error_at(rows.lib_x, rows.lib_y) for one in sky.data_sets])
    misalignment = np.linalg.norm(rows.share * shift_errors, axis=1)
    floor = rows.share @ [one.field.observation.camera.astrometric_floor for one in sky.data_sets]
    floor = np.hypot(floor, np.hypot(STAMP_SHIFT * r50, misalignment) * frame.arcsec)
    covariance = _in_sky(frame, rows.error[:, 1:])
    world = pointing.world_covariance(covariance)
    x_error, y_error = (np.sqrt(covariance[:, k, k] + (floor / pointing.pixel_size) ** 2) for k in (0, 1))
    return where | {
        **position_errors(sky, np.hypot(rows.error[:, 0] * frame.arcsec, GAUSSIAN_95 * floor)),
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
    name: str, counts: FloatArray, variance: FloatArray, searched: FloatArray, split: int
) -> dict[str, FloatArray]:
    """Return the hardness ratio ``(H - S) / (H + S)`` and its error, where H is the channels from `split` up.

    It is NaN without counts, and if the energy band excludes all of H or of S.
    """
    soft, hard = counts[:, :split].sum(axis=1), counts[:, split:].sum(axis=1)
    total = np.where((soft + hard > 0) & searched[:split].any() & searched[split:].any(), soft + hard, np.nan)
    # A band without photons still has an error of one count.
    soft_variance, hard_variance = (np.maximum(part.sum(axis=1), 1) for part in np.hsplit(variance, [split]))
    error = 2 * np.sqrt(soft**2 * hard_variance + hard**2 * soft_variance) / total**2
    return {name: (hard - soft) / total, f"{name}_ERR": np.minimum(error, 1)}


def _gehrels(counts: FloatArray) -> FloatArray:
    """Return Gehrels' (1986) approximation to the upper 1σ error of Poisson counts."""
    return 1 + np.sqrt(counts + 0.75)
