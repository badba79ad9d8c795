"""The sky frame and the pointing, as the header states them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from xsifter.instruments import Camera
from xsifter.instruments.eventfile import EventFile
from xsifter.observation import Pointing

__all__ = ["read_pointing"]


def read_pointing(
    file: EventFile, camera: Camera, roll: float | None, pointing: tuple[float, float] | None
) -> Pointing:
    """Return the pointing, in which `roll` and `pointing` stand in for the header's where given."""
    events = file.events
    angle = camera.roll(events, roll)
    ra, dec = pointing or _first_position(file, "PNT", "NOM")
    if math.isnan(angle + ra + dec):
        merged = "merged from several observations, so it has" if events.word("OBS_ID") == "MERGED" else "has"
        lacks = " and no ".join(["roll"] * math.isnan(angle) + ["pointing"] * math.isnan(ra + dec))
        raise file.error(
            f"{merged} no {lacks}, which the PSF depends on; "
            "search each original observation (xsifter batch), or give --roll and --pointing"
        )
    frame = _sky_frame(file, camera, (ra, dec))
    (x,), (y,) = frame.world_to_sky(np.array([ra]), np.array([dec]))
    if not math.hypot(x - frame.reference_x, y - frame.reference_y) * frame.pixel_size < 5 * 3600:
        raise file.error(
            f"the pointing ({ra:.4f}, {dec:.4f}) is far from the events ({frame.ra:.4f}, {frame.dec:.4f}); "
            "give the right one with --pointing, in degrees"
        )
    # The roll counts from north at the pointing, which near a pole is not north at the tangent point.
    north = frame.world_to_sky(np.array([ra]), np.array([dec + 1e-4]))
    angle += math.degrees(math.atan2(north[0][0] - x, north[1][0] - y))
    return replace(frame, axis_x=float(x), axis_y=float(y), roll=round(angle, 6) % 360)


def _first_position(file: EventFile, *kinds: str) -> tuple[float, float]:
    for kind in kinds:
        ra, dec = file.events.number(f"RA_{kind}"), file.events.number(f"DEC_{kind}")
        if not math.isnan(ra + dec):
            return ra, dec
    return math.nan, math.nan


def _sky_frame(file: EventFile, camera: Camera, pointing: tuple[float, float]) -> Pointing:
    (ra, pixel_x, step_x), (dec, pixel_y, step_y) = _axis(file, "x", "RA--"), _axis(file, "y", "DEC-")
    if math.isnan(ra + dec):
        ra, dec = _first_position(file, "NOM", "PNT")
        ra, dec = pointing if math.isnan(ra + dec) else (ra, dec)
        file.warn(
            f"The x and y columns carry no WCS; their tangent point is taken to be ({ra:.6f}, {dec:.6f}), "
            "which is wrong if the events were reprojected."
        )
    size = camera.pixel_size
    if abs(step_x * 3600 + size) > 1e-3 * size or abs(step_y * 3600 - size) > 1e-3 * size or abs(dec) > 90:
        raise file.error(
            f"its sky pixels are not the {size:g} arcsec ones of {camera.description}, with north up and "
            "east left; use the event file with its original x and y"
        )
    pixel_x, pixel_y = (camera.reference_pixel if math.isnan(p) else p for p in (pixel_x, pixel_y))
    size = size if math.isnan(step_y) else round(step_y * 3600, 12)
    return Pointing(ra % 360, dec, pixel_x, pixel_y, size, pixel_x, pixel_y, 0.0)


def _axis(file: EventFile, column: str, kind: str) -> tuple[float, float, float]:
    """Return a sky column's reference value, pixel and step; NaN for what is not there."""
    events = file.events
    own = events.column_names.index(column) + 1
    # Column keywords keep their old numbers when a table's columns are dropped or reordered.
    number = next((n for n in (own, *range(1, 100)) if events.word(f"TCTYP{n}").startswith(kind)), own)
    keys = [f"{key}{number}" for key in ("TCRVL", "TCRPX", "TCDLT")]
    if math.isnan(events.number(keys[0])):
        keys = [f"REF{column.upper()}{key}" for key in ("CRVL", "CRPX", "CDLT")]
    return events.number(keys[0]), events.number(keys[1]), events.number(keys[2])
