"""What a store holds. The builder writes by these tables, and the lookup and the verifier read by them."""

import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "ALL",
    "AREA",
    "AREA_CHECKSUM",
    "BACKGROUND",
    "CHECKSUM",
    "COORDINATES",
    "CUBES",
    "DERIVED",
    "FORMAT_VERSION",
    "FORMER_NAMES",
    "GRIDS",
    "REQUIRED_ATTRIBUTES",
    "RESPONSE",
    "UNFINISHED_SUFFIX",
    "VARIABLES",
    "Variable",
    "area_checksums",
    "attributes",
    "checksum",
    "digest",
    "grid_checksum",
    "response_digest",
    "typed",
    "variables",
]

# Format 1 has no effective area, and format 2 no energy response or typical background. A store has the
# arrays of `AREA` if it has the attribute `area_source`, and likewise for `RESPONSE` and `BACKGROUND`.
# `xsifter._migrations` supplies what an earlier format lacks.
FORMAT_VERSION = 3

# An axis of only some arrays is named after them. Before format 3 it had the plain name, so that
# ``sel(sigma=5)`` in xarray seemed to select thresholds, and ``sel(angle=6)`` a PSF.
FORMER_NAMES = {
    "score_sigma": "sigma",
    "score_gamma": "gamma",
    "area_energy": "energy",
    "area_angle": "angle",
    "area_date": "date",
}

# A build works in a folder with this ending, beside the store that it will become.
UNFINISHED_SUFFIX = ".partial"

REQUIRED_ATTRIBUTES = ("instrument", "reference_roll", "design_sigma", "pixel_size", "sector_size")


@dataclass(frozen=True)
class Variable:
    """One array of a store."""

    dims: tuple[str, ...]
    long_name: str
    units: str = "1"
    dtype: str = "float32"


_SECTOR = ("aimpoint", "ccd", "sector")
_STAMP = (*_SECTOR, "channel")

# One chunk of each cube holds one CCD at one aimpoint: a "block". The order is that of `checksum`.
CUBES = {
    "psf": Variable((*_STAMP, "y", "x"), "fraction of the source's photons in each stamp pixel"),
    "psf_scale": Variable(_STAMP, "sky pixels per stamp pixel", "pixel", "int16"),
    "psf_fraction": Variable(_STAMP, "fraction of the source's photons in the stamp"),
    "r50": Variable(_STAMP, "radius that holds 50% of the photons", "pixel"),
    "r90": Variable(_STAMP, "radius that holds 90% of the photons", "pixel"),
    "wings": Variable((*_STAMP, "radius"), "fraction of the photons within each radius"),
    "s_th": Variable((*_STAMP, "background"), "score at the design significance"),
    "f_th": Variable((*_STAMP, "background"), "source counts at the design significance", "count"),
    "score": Variable((*_STAMP, "background", "score_sigma"), "least s with P(S >= s | H0) <= gamma"),
}

COORDINATES = {
    "aimpoint": Variable(("aimpoint",), "aimpoint", dtype="str"),
    "ccd": Variable(("ccd",), "CCD number", dtype="int16"),
    "sector": Variable(("sector",), "sector of the CCD, counted row by row", dtype="int32"),
    "channel": Variable(("channel",), "energy channel", dtype="int16"),
    "y": Variable(("y",), "stamp pixels from the source, along the surrogate's sky Y", dtype="int16"),
    "x": Variable(("x",), "stamp pixels from the source, along the surrogate's sky X", dtype="int16"),
    "radius": Variable(("radius",), "distance from the source", "pixel", "float64"),
    "background": Variable(("background",), "expected counts per sky pixel", "count/pixel", "float64"),
    "score_sigma": Variable(("score_sigma",), "Gaussian equivalent of gamma", dtype="float64"),
    "score_gamma": Variable(("score_sigma",), "false-alarm probability of one trial", dtype="float64"),
    "energy_low": Variable(("channel",), "lower edge of the channel", "keV", "float64"),
    "energy_high": Variable(("channel",), "upper edge of the channel", "keV", "float64"),
    "u": Variable(_SECTOR, "focal-plane position from the optical axis, along DETX", "pixel"),
    "v": Variable(_SECTOR, "focal-plane position from the optical axis, along DETY", "pixel"),
    "off_axis": Variable(_SECTOR, "angle from the optical axis", "arcmin"),
    "cube": Variable(("cube",), f"index into: {', '.join(CUBES)}", dtype="int16"),
}

# A variable and not an attribute, so that it follows when xarray selects some of the CCDs.
CHECKSUM = Variable(("aimpoint", "ccd", "cube"), "CRC-32 of each block of each cube", dtype="int64")

VARIABLES = {**COORDINATES, **CUBES, "checksum": CHECKSUM}

_LAYER = ("ccd", "layer")

# The effective area's coordinates and factors; `Area` multiplies them.
AREA = {
    "area_energy": Variable(("area_energy",), "photon energy", "keV", "float64"),
    "area_angle": Variable(("area_angle",), "angle from the optical axis", "arcmin", "float64"),
    "area_date": Variable(("area_date",), "decimal year", "yr", "float64"),
    "filter": Variable(("filter",), "optical blocking filter", dtype="str"),
    "layer": Variable(("layer",), "layer of contamination", dtype="int16"),
    "pattern_y": Variable(("pattern_y",), "chip y", "pixel"),
    "pattern_x": Variable(("pattern_x",), "chip x", "pixel"),
    "chip_x": Variable(_SECTOR, "chip x of the sector's centre", "pixel"),
    "chip_y": Variable(_SECTOR, "chip y of the sector's centre", "pixel"),
    "mirror_area": Variable(("area_energy",), "effective area of the mirror on axis", "cm2"),
    "vignetting": Variable(("area_angle", "area_energy"), "the mirror's area over that on axis"),
    "efficiency": Variable(("filter", "ccd", "area_energy"), "quantum efficiency with the clean filter"),
    "opacity": Variable((*_LAYER, "area_energy"), "optical depth of a unit depth of contamination"),
    "depth": Variable((*_LAYER, "area_date"), "depth of contamination where the pattern is 0"),
    "gradient": Variable((*_LAYER, "area_date"), "further depth where the pattern is 1"),
    "pattern": Variable((*_LAYER, "pattern_y", "pattern_x"), "how contamination thickens over the CCD"),
    "depth_error": Variable(("layer", "area_date"), "standard error of the depth"),
    "area_error": Variable(("area_energy",), "fractional standard error of the area without contamination"),
}
AREA_CHECKSUM = Variable(("aimpoint", "ccd"), "CRC-32 of each block's part of the area", dtype="int64")

_LINE = ("kind", "response_date", "response_row", "response_energy")

# The energy response's coordinates, and the fields of `LineShape`. Fractions are of the recorded photons.
RESPONSE = {
    "kind": Variable(("kind",), "kind of CCD", dtype="str"),
    "response_date": Variable(("response_date",), "decimal year", "yr", "float64"),
    "response_row": Variable(("response_row",), "chip y", "pixel", "float64"),
    "response_energy": Variable(("response_energy",), "photon energy", "keV", "float64"),
    "peak_shift": Variable(_LINE, "measured energy of the peak less the true energy", "keV"),
    "peak_width": Variable(_LINE, "standard deviation of the peak", "keV"),
    "shoulder_length": Variable(_LINE, "how far the shoulder reaches below the peak", "keV"),
    "wing_fraction": Variable(_LINE, "fraction in the wings of the peak"),
    "shoulder_fraction": Variable(_LINE, "fraction in the flat shoulder below the peak"),
    "shelf_fraction": Variable(_LINE, "fraction in the flat shelf from zero to the peak"),
    "noise_fraction": Variable(_LINE, "fraction near 0.1 keV, under the threshold of events"),
    "escape_fraction": Variable(_LINE, "fraction in the escape line, 1.74 keV below the peak"),
    "fluorescence_fraction": Variable(_LINE, "fraction in the line of silicon at 1.74 keV"),
}

# The background of a quiet observation of blank sky, in bins of equal width. It is mostly particles.
BACKGROUND = {
    "background_energy": Variable(("background_energy",), "measured energy", "keV", "float64"),
    "typical_background": Variable(("ccd", "background_energy"), "quiet background", "count/(s arcsec2 keV)"),
}

# These follow from the other arrays, and are there for xarray: the lookup does not read them.
DERIVED = {
    "ccd_name": Variable(("ccd",), "name of the CCD", dtype="str"),
    "energy": Variable(("channel",), "energy that stands for the channel", "keV", "float64"),
    "offset_x": Variable((*_SECTOR, "x"), "offset from the source along the surrogate's sky X", "arcsec"),
    "offset_y": Variable((*_SECTOR, "y"), "offset from the source along the surrogate's sky Y", "arcsec"),
    "contamination": Variable(("ccd", "sector", "layer", "area_date"), "depth at the sector's centre"),
}

ALL = {**VARIABLES, **AREA, "area_checksum": AREA_CHECKSUM, **RESPONSE, **BACKGROUND, **DERIVED}

# What xarray attaches to each array that has their dimensions.
_LABELS = (
    *("ccd_name", "u", "v", "off_axis", "chip_x", "chip_y", "offset_x", "offset_y"),
    *("energy", "energy_low", "energy_high", "score_gamma"),
)

# The coordinates that give the cubes' values their meaning.
GRIDS = ("background", "score_sigma", "radius", "energy_low", "energy_high")


def variables(attrs: Mapping[str, Any]) -> dict[str, Variable]:
    """Return every array of a store that has these attributes, except those of `DERIVED`."""
    area = {**AREA, "area_checksum": AREA_CHECKSUM} if "area_source" in attrs else {}
    response = RESPONSE if "response_source" in attrs else {}
    return VARIABLES | area | response | (BACKGROUND if "background_source" in attrs else {})


def attributes(name: str) -> dict[str, str]:
    """Return the attributes by which xarray labels an array and finds its coordinates."""
    spec = ALL[name]
    labels = {"long_name": spec.long_name, "units": spec.units}
    if name in CUBES:
        labels["coordinates"] = " ".join(one for one in _LABELS if set(ALL[one].dims) <= set(spec.dims))
    return labels


def typed(name: str, values: Any) -> NDArray[Any]:
    """Return values as the array of this name holds them. HDF5 gives its text as bytes, which are decoded."""
    dtype = ALL[name].dtype
    return np.array(np.asarray(values).tolist() if dtype == "str" else values, dtype)


def checksum(values: NDArray[Any], start: int = 0) -> int:
    """Return the CRC-32 of the values as little-endian bytes, continued from ``start``."""
    return zlib.crc32(np.ascontiguousarray(values, dtype=values.dtype.newbyteorder("<")).data, start)


def grid_checksum(coordinates: Mapping[str, NDArray[Any]], block: tuple[int, int]) -> int:
    """Return the checksum of a block's coordinates, from which those of its cubes continue."""
    total = 0
    for values in (*(coordinates[name] for name in GRIDS), coordinates["u"][block], coordinates["v"][block]):
        total = checksum(values, total)
    return total


def area_checksums(arrays: Mapping[str, NDArray[Any]]) -> NDArray[np.int64]:
    """Return ``[aimpoint, ccd]``: the checksum of the numbers of `AREA` that apply to each block."""
    checksums = np.zeros(arrays["chip_x"].shape[:2], np.int64)
    for block in np.ndindex(checksums.shape):
        place = dict(zip(("aimpoint", "ccd"), block, strict=True))
        for name, spec in AREA.items():
            if spec.dtype != "str":
                part = arrays[name][tuple(place.get(dim, slice(None)) for dim in spec.dims)]
                checksums[block] = checksum(part, int(checksums[block]))
    return checksums


def response_digest(arrays: Mapping[str, NDArray[Any]]) -> str:
    """Return the SHA-256 that identifies the numbers of `RESPONSE`."""
    numbers = (arrays[name].astype(spec.dtype) for name, spec in RESPONSE.items() if spec.dtype != "str")
    return digest(np.array([checksum(values) for values in numbers]))


def digest(checksums: NDArray[Any]) -> str:
    """Return the SHA-256 of an array of checksums, which identifies all the values that they cover."""
    return hashlib.sha256(checksums.astype("<i8").tobytes()).hexdigest()
