"""The sky frame and the pointing, as the header states them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from xsifter._cameras import Camera
from xsifter._cameras.eventfile import Block, EventFile
from xsifter._common.pointing import Pointing
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import SeveralVisitsError

# An astrometric correction rescales by a few percent. Past this factor the events were put on other pixels.
MOST_RESCALING = 1.25
_DEGREES_PER_UNIT = {"ARCMIN": 1 / 60, "ARCSEC": 1 / 3600, "MAS": 1 / 3.6e6, "RAD": math.degrees(1)}


def read_pointing(
    file: EventFile, camera: Camera, roll: float | None, pointing: tuple[float, float] | None
) -> Pointing:
    """Return the pointing, in which `roll` and `pointing` stand in for the header's where given."""
    events = file.events
    angle = camera.roll(events, roll)
    ra, dec = pointing or _first_position(file, "PNT", "NOM")
    if math.isnan(angle + ra + dec) and (aspect := camera.aspect_pointing(file)):
        ra, dec = aspect[:2] if math.isnan(ra + dec) else (ra, dec)
        angle = camera.roll(events, aspect[2]) if math.isnan(angle) else angle
    if math.isnan(angle + ra + dec):
        merged = "merged from several observations, so it has" if events.word("OBS_ID") == "MERGED" else "has"
        lacks = " and no ".join(["roll"] * math.isnan(angle) + ["pointing"] * math.isnan(ra + dec))
        error = file.error(
            f"{merged} no {lacks}, which the PSF depends on; "
            "use `xsifter stack`, which measures them for each visit, or give --roll and --pointing"
        )
        raise SeveralVisitsError(*error.args) if roll is None and merged != "has" else error
    frame = sky_frame(file, camera, (ra, dec))
    # The header's angles, like the pixels, are older than any correction of the scale and rotation.
    plain = replace(frame, matrix=((1.0, 0.0), (0.0, 1.0)))
    (x,), (y,) = (frame if pointing else plain).world_to_sky(np.array([ra]), np.array([dec]))
    if not math.hypot(x - frame.reference_x, y - frame.reference_y) * frame.pixel_size < 5 * 3600:
        raise file.error(
            f"the pointing ({ra:.4f}, {dec:.4f}) is far from the events ({frame.ra:.4f}, {frame.dec:.4f}); "
            "give the right one with --pointing, in degrees"
        )
    # The roll counts from north at the pointing, which near a pole is not north at the tangent point.
    north = np.diff(plain.world_to_sky(np.array([ra, ra]), np.array([dec, dec + 1e-4])))
    angle += math.degrees(math.atan2(*north[:, 0]))
    return replace(frame, axis_x=float(x), axis_y=float(y), roll=round(angle, 6) % 360)


def _first_position(file: EventFile, *kinds: str) -> tuple[float, float]:
    """Return RA and Dec from the first pair of cards, such as RA_PNT and DEC_PNT, that exists; or NaN."""
    for kind in kinds:
        ra, dec = file.events.number(f"RA_{kind}"), file.events.number(f"DEC_{kind}")
        if not math.isnan(ra + dec):
            return ra, dec
    return math.nan, math.nan


def sky_frame(file: EventFile, camera: Camera, pointing: tuple[float, float] | None) -> Pointing:
    """Return the sky columns' projection, with the axis at its tangent point and no roll."""
    events, size = file.events, camera.pixel_size
    numbers = _column_number(events, "x", "RA--"), _column_number(events, "y", "DEC-")
    if (kind := events.word(f"TCTYP{numbers[0]}"))[1:4] == "LON":
        raise file.error(f"its x and y are in {kind}, not RA and Dec; use the original event file")
    units = np.array([_DEGREES_PER_UNIT.get(events.word(f"TCUNI{n}"), 1.0) for n in numbers])
    ra, dec = (_pair(events, "CRVL", numbers, math.nan) * units).tolist()
    if math.isnan(ra + dec):
        ra, dec = _first_position(file, "NOM", "PNT")
        if math.isnan(ra + dec):
            if pointing is None:
                raise file.error("has no pointing, and its x and y carry no WCS; give --pointing")
            ra, dec = pointing
        file.warn(
            f"The x and y columns carry no WCS; their tangent point is taken to be ({ra:.6f}, {dec:.6f}), "
            "which is wrong if the events were reprojected."
        )
    nominal = np.array([-size, size]) / 3600
    matrix = (_degrees_per_pixel(events, numbers, units, nominal) / nominal[:, None]).round(12) + 0.0
    most, least = np.linalg.svd(matrix, compute_uv=False)
    if most > MOST_RESCALING or least < 1 / MOST_RESCALING or abs(dec) > 90:
        raise file.error(
            f"its sky pixels are not the {size:g} arcsec ones of {camera.description}; "
            "use the event file with its original x and y"
        )
    x, y = _pair(events, "CRPX", numbers, camera.reference_pixel).tolist()
    (a, b), (c, d) = matrix.tolist()
    return Pointing(ra % 360, dec, x, y, size, x, y, 0.0, ((a, b), (c, d)))


def _column_number(events: Block, column: str, kind: str) -> int:
    """Return the number under which the header lists the WCS cards of a sky column."""
    own = events.column_names.index(column) + 1
    # Column keywords keep their old numbers when a table's columns are dropped or reordered.
    return next((n for n in (own, *range(1, 100)) if events.word(f"TCTYP{n}").startswith(kind)), own)


def _pair(events: Block, key: str, numbers: tuple[int, int], default: float) -> FloatArray:
    """Return a WCS card of both sky columns, or else its copies under REFX and REFY."""
    copies = [events.number(f"REF{axis}{key}", default) for axis in "XY"]
    return np.array([events.number(f"T{key}{n}", copy) for n, copy in zip(numbers, copies, strict=True)])


def _degrees_per_pixel(
    events: Block, numbers: tuple[int, int], units: FloatArray, nominal: FloatArray
) -> FloatArray:
    """Return FITS's CD matrix. As in wcslib, a PC matrix outranks a CD matrix, and that a rotation."""

    def stated(*prefixes: str) -> FloatArray:
        short, long = (
            np.array([[events.number(f"{prefix}{i}_{j}") for j in numbers] for i in numbers])
            for prefix in prefixes
        )
        return np.where(np.isnan(short), long, short)

    steps = _pair(events, "CDLT", numbers, math.nan) * units
    steps = np.diag(np.where(np.isnan(steps), nominal, steps))
    if not np.isnan(pc := stated("TP", "TPC")).all():
        matrix = steps @ np.where(np.isnan(pc), np.eye(2), pc)
    elif not np.isnan(cd := stated("TC", "TCD")).all():
        matrix = np.nan_to_num(cd) * units[:, None]
    else:
        matrix = _rotation(events.number(f"TCROT{numbers[1]}", 0)) @ steps
    pole = events.number(f"LONP{numbers[0]}", events.number(f"LONP{numbers[1]}", 180))
    return _rotation(180 - pole) @ matrix


def _rotation(degrees: float) -> FloatArray:
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])
