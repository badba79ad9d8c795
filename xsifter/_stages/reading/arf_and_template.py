"""Read the user's own effective area (an OGIP ancillary response file) and template of an extended source."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xsifter._cameras.eventfile import Block, EventFile
from xsifter._common.clock import DAY, USUAL_EPOCH, decimal_year, is_plausible, mjd_of_text
from xsifter._common.pointing import Pointing, rotate
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError
from xsifter._stages.reading.fitsfile import FitsFile
from xsifter._stages.reading.observation import ChipPlace, Observation

_UNITS = {"energ_lo": "keV", "energ_hi": "keV", "specresp": "cm2"}
_SOURCE_PIXEL = re.compile(r"sourcepixelx=([\d.]+).*?sourcepixely=([\d.]+)")
_FORECAST = re.compile(r"detsubsys=\S*?TIME=(\d+)", re.IGNORECASE)


@dataclass(frozen=True)
class Arf:
    """A user's effective area, and what its header says that it is for."""

    edges: FloatArray
    """keV."""
    area: FloatArray
    """cm² in each bin, for all of the PSF on live pixels."""
    table: Block

    @property
    def is_exported(self) -> bool:
        """Whether ``xsifter-calib export`` wrote it. Elsewhere, EPOCH may be the equinox."""
        return not math.isnan(self.table.number("EPOCH") + self.table.number("THETA"))

    @property
    def date(self) -> float:
        """The decimal year, or NaN. A time that was given to ``mkarf`` goes before the observation's."""
        if self.is_exported:
            return self.table.number("EPOCH")
        mjd = self.table.number("MJD_OBS", mjd_of_text(self.table.word("DATE-OBS")))
        mjd = self.table.number("MJD-OBS", mjd)
        if forecast := _FORECAST.search(self._history):
            mjd = USUAL_EPOCH + float(forecast[1]) / DAY
        return decimal_year(mjd) if is_plausible(mjd) else math.nan

    def place(self, observation: Observation) -> ChipPlace:
        """Return the place that it is for. What it does not state is that of the observation's axis."""
        table, camera, chips = self.table, observation.camera, observation.chips
        u: FloatArray = np.zeros(1)
        v: FloatArray = np.zeros(1)
        roll = table.number("ROLL_PNT")
        if (pixel := _SOURCE_PIXEL.search(self._history)) and not math.isnan(roll):
            middle = camera.reference_pixel
            ra, dec = (table.number(f"{axis}_NOM") for axis in ("RA", "DEC"))
            sky = Pointing(ra, dec, middle, middle, camera.pixel_size, middle, middle, roll)
            axis = sky.world_to_sky(*(np.array([table.number(f"{axis}_PNT")]) for axis in ("RA", "DEC")))
            x, y = np.array(pixel.groups(), float)[:, None] - np.nan_to_num(axis, nan=middle)
            u, v = rotate(x, y, roll)
        if not math.isnan(table.number("SIM_Z")):  # The CCDs stood elsewhere in its observation.
            file = EventFile("", table)
            chips = tuple(camera.chip(file, ccd) for ccd in camera.ccds_in_use(file) or camera.ccds)
        place = ChipPlace.nearest(camera, chips, u, v)
        if table.number("CCD_ID") in camera.ccds:
            x, y = (np.array([table.number(f"CHIP{axis}", camera.chip_size / 2)]) for axis in "XY")
            place = place._replace(ccd=np.array([int(table.number("CCD_ID"))]), x=x, y=y)
        return place._replace(off_axis=np.array([table.number("THETA", place.off_axis[0])]))

    @property
    def _history(self) -> str:
        return " ".join(map(str, self.table.header.get("HISTORY", ())))


def read_arf(path: str, camera: str = "") -> Arf:
    """Read an ARF.

    CIAO folds in the time spent off live pixels (``FRACEXPO``) and, on request, the share of the PSF in
    an aperture (``PSF_FRAC``). Both are taken out again, since X-Sifter applies its own.
    """
    member = FitsFile.on_disk(Path(path).expanduser())
    try:
        blocks = member.read({*_UNITS, "psf_frac"})
    except InputError as error:
        raise InputError(
            f"{path}: {member.cause(error)}; --arf takes an ARF, as mkarf or arfgen writes"
        ) from None
    table = next((block for block in blocks if _UNITS.keys() <= block.columns.keys()), None)
    if table is None:
        raise InputError(
            f"{path}: has no table of ENERG_LO, ENERG_HI, SPECRESP; --arf takes an ARF, not an RMF"
        )
    if any(column.ndim != 1 for column in table.columns.values()):
        raise InputError(f"{path}: holds several areas in each row; give the ARF of one source")
    low, high, area = (_in_usual_unit(table, name) for name in _UNITS)
    if (fraction := table.columns.get("psf_frac")) is not None:
        area /= np.where(fraction > 0, fraction, 1)
    area /= table.number("FRACEXPO", 1) or 1
    made_for = table.word("INSTRUME")
    if camera and made_for not in ("", "NONE", "UNKNOWN") and camera not in made_for:
        raise InputError(f"{path}: is the area of {made_for}, but the events are from {camera}")
    if not (len(low) > 1 and np.isfinite([low, high, area]).all() and area.max() > 0):
        raise InputError(f"{path}: SPECRESP must hold one finite area for each energy, and not only zeros")
    order = np.argsort(low)
    edges = np.r_[low[order], high.max()]
    if (np.diff(edges) <= 0).any() or (area < 0).any():
        raise InputError(f"{path}: has repeated energies or negative areas")
    return Arf(edges, area[order], table)


def _in_usual_unit(table: Block, name: str) -> FloatArray:
    """Return a column in keV or cm². A unit that is absent or not understood is taken to be that."""
    from astropy import units

    stated = units.Unit(str(table.value(table.column_key("TUNIT", name)) or ""), parse_strict="silent")
    scale = stated.to(_UNITS[name]) if stated.is_equivalent(_UNITS[name]) else 1
    return table.columns[name].astype(float) * scale


_WCS_NUMBER = re.compile(r"(CDELT|CROTA)[12]|(CD|PC)[12]_[12]")


def read_template(path: str, pixel_size: float) -> tuple[FloatArray, FloatArray]:
    """Return a file's first image, with nothing negative, and the matrix from its pixels to sky pixels.

    An image with no celestial WCS is taken to be in sky pixels of `pixel_size` arcseconds, or binned from
    them as its physical WCS says.
    """
    member = FitsFile.on_disk(Path(path).expanduser())
    try:
        found = member.image()
    except InputError as error:
        cause = member.cause(error)
        raise InputError(
            f"{path}: cannot read the template: {cause}; give a FITS image of the source"
        ) from None
    if found is None:
        raise InputError(
            f"{path}: the template holds no two-dimensional image; give one plane as a FITS image"
        )
    block, image = found
    try:
        to_sky = _to_sky_pixels(block, pixel_size)
        if not np.isfinite(to_sky).all() or not np.linalg.det(to_sky):
            raise ValueError("its pixels have no size")
    except ValueError as error:
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(
            f"{path}: the template's WCS is not usable ({cause}); reproject it, or drop its WCS"
        ) from None
    return np.where(np.isfinite(image) & (image > 0), image, 0), to_sky


def _to_sky_pixels(block: Block, pixel_size: float) -> FloatArray:
    """Return the matrix from steps along the image's axes to steps in sky x and y, or raise ValueError."""
    axes = [block.word(f"CTYPE{axis}") for axis in (1, 2)]
    names = [axis.partition("-")[0] for axis in axes]
    if any(name.endswith(("LON", "LAT")) for name in names):
        raise ValueError("its axes are not RA and Dec")
    if set(names) != {"RA", "DEC"}:
        return np.diag([block.number(f"CDELT{axis}P", 1.0) for axis in (1, 2)])
    from astropy.wcs import WCS  # Slow to import, and rarely needed.

    # Only the scale and the rotation matter. Astropy would warn of many other cards.
    cards = {key: block.number(key) for key in block.header if _WCS_NUMBER.fullmatch(key)}
    wcs = WCS({key: value for key, value in cards.items() if np.isfinite(value)}, naxis=2, fix=False).wcs
    wcs.ctype = ["RA---TAN" if name == "RA" else "DEC--TAN" for name in names]
    wcs.cunit = [_angle_unit(block.word(f"CUNIT{axis}")) for axis in (1, 2)]
    wcs.set()
    east, north = (wcs.get_cdelt()[:, None] * wcs.get_pc())[[wcs.lng, wcs.lat]]
    return np.array([-east, north]) * 3600 / pixel_size


def _angle_unit(word: str) -> str:
    """Return the standard name of a unit such as ``Degrees``."""
    for unit in ("deg", "arcmin", "arcsec", "mas", "rad"):
        if (word or "deg").lower().startswith(unit):
            return unit
    raise ValueError(f"{word} is not a unit of angle")
