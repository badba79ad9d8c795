"""The columns that the tables of transients and of sub-exposures share: position, significance and flags."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from xsifter._common.flags import NOT_CLEAN, Flag
from xsifter._plumbing.arrays import IntArray
from xsifter._stages.s2_layout.field import Field
from xsifter._stages.s7_measuring.flagging import place
from xsifter._stages.s8_timing.transients.photometry import TransientPosition
from xsifter._stages.s8_timing.transients.search import SAME_SOURCE_RADII, WindowDetection
from xsifter.pmf.lattice import sigma_of_log_tail

if TYPE_CHECKING:
    from astropy.table import Table


# The flags that a row takes from the steady source at its position.
INHERITED_FLAGS = Flag.CONFUSED | Flag.PILED_UP


def counterparts(
    field: Field,
    sources: Table,
    detections: Sequence[WindowDetection],
    positions: Sequence[TransientPosition],
) -> IntArray:
    """Return the row of `sources` that lies at each position within the errors, or -1."""
    rows = np.full(len(detections), -1)
    if len(sources):
        lib_x, lib_y = field.frame.from_sky(np.asarray(sources["X"]), np.asarray(sources["Y"]))
        errors = np.nan_to_num(np.asarray(sources["POS_ERR"])) / field.frame.arcsec
        for n, (detection, position) in enumerate(zip(detections, positions, strict=True)):
            r50 = field.stamps.r50[detection.region.stamp]
            distance = np.hypot(lib_x - position.lib_x, lib_y - position.lib_y)
            near = distance < np.maximum(
                1.3 * np.hypot(np.minimum(errors, r50), position.error), SAME_SOURCE_RADII * r50
            )
            if near.any():
                rows[n] = np.argmin(np.where(near, distance, np.inf))
    return rows


def from_counterparts(sources: Table, name: str, rows: IntArray) -> IntArray:
    """Return a whole-number column of `sources` at these rows, and 0 for row -1."""
    return np.r_[np.asarray(sources[name]), 0][rows].astype(np.int32)


def common_values(
    field: Field,
    detections: Sequence[WindowDetection],
    positions: Sequence[TransientPosition],
    flags: IntArray,
    times: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the shared columns by name. They include `times`, and `flags` plus those of the position."""
    lib_x, lib_y, error = np.reshape(positions, (-1, 3)).T
    where, r50 = (
        field.frame.columns(lib_x, lib_y),
        field.stamps.r50[[detection.region.stamp for detection in detections]],
    )
    placement = place(field, lib_x, lib_y, r50)
    in_flare = np.any(
        (times["T_START"][:, None] < field.cut[:, 1]) & (times["T_STOP"][:, None] > field.cut[:, 0]), axis=1
    )
    flags = (flags | placement.flags | in_flare * int(Flag.BACKGROUND_FLARE)).astype(np.int32)
    return {
        **times,
        **where,
        "POS_ERR": np.hypot(error * field.frame.arcsec, field.observation.camera.astrometric_floor),
        "SIGMA": np.array(
            [sigma_of_log_tail(float(detection.log_p_value)) for detection in detections], float
        ),
        "FALSE_ALARMS": np.exp(np.array([detection.log_false_alarms for detection in detections], float)),
        "FLAGS": flags,
        "CLEAN": flags & int(NOT_CLEAN) == 0,
        "OFF_AXIS": field.frame.pointing.off_axis(where["X"], where["Y"]),
        "PSF_SIZE": r50 * field.frame.unit,
        "CCD_ID": placement.ccd,
    }
