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
    "CHECKSUM",
    "COORDINATES",
    "CUBES",
    "FORMAT_VERSION",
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
    "variables",
]

# Format 1 has no effective area, and format 2 no energy response. A store has the arrays of `AREA` if it has
# the attribute `area_source`, and those of `RESPONSE` if it has `response_source`. `xsifter._migrations`
# supplies what an earlier format lacks.
FORMAT_VERSION = 3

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
    "score": Variable((*_STAMP, "background", "sigma"), "least s with P(S >= s | H0) <= gamma"),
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
    "sigma": Variable(("sigma",), "Gaussian equivalent of gamma", dtype="float64"),
    "gamma": Variable(("sigma",), "false-alarm probability of one trial", dtype="float64"),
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
    "energy": Variable(("energy",), "photon energy", "keV", "float64"),
    "angle": Variable(("angle",), "angle from the optical axis", "arcmin", "float64"),
    "date": Variable(("date",), "decimal year", "yr", "float64"),
    "filter": Variable(("filter",), "optical blocking filter", dtype="str"),
    "layer": Variable(("layer",), "layer of contamination", dtype="int16"),
    "pattern_y": Variable(("pattern_y",), "chip y", "pixel"),
    "pattern_x": Variable(("pattern_x",), "chip x", "pixel"),
    "chip_x": Variable(_SECTOR, "chip x of the sector's centre", "pixel"),
    "chip_y": Variable(_SECTOR, "chip y of the sector's centre", "pixel"),
    "mirror_area": Variable(("energy",), "effective area of the mirror on axis", "cm2"),
    "vignetting": Variable(("angle", "energy"), "the mirror's area over that on axis"),
    "efficiency": Variable(("filter", "ccd", "energy"), "quantum efficiency with the clean filter"),
    "opacity": Variable((*_LAYER, "energy"), "optical depth of a unit depth of contamination"),
    "depth": Variable((*_LAYER, "date"), "depth of contamination where the pattern is 0"),
    "gradient": Variable((*_LAYER, "date"), "further depth where the pattern is 1"),
    "pattern": Variable((*_LAYER, "pattern_y", "pattern_x"), "how contamination thickens over the CCD"),
    "depth_error": Variable(("layer", "date"), "standard error of the depth"),
    "area_error": Variable(("energy",), "fractional standard error of the area without contamination"),
}
AREA_CHECKSUM = Variable(("aimpoint", "ccd"), "CRC-32 of each block's part of the area", dtype="int64")

_LINE = ("kind", "response_date", "row", "true_energy")

# The energy response's coordinates, and the fields of `LineShape`. Fractions are of the recorded photons.
RESPONSE = {
    "kind": Variable(("kind",), "kind of CCD", dtype="str"),
    "response_date": Variable(("response_date",), "decimal year", "yr", "float64"),
    "row": Variable(("row",), "chip y", "pixel", "float64"),
    "true_energy": Variable(("true_energy",), "photon energy", "keV", "float64"),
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

ALL = {**VARIABLES, **AREA, "area_checksum": AREA_CHECKSUM, **RESPONSE}

# The coordinates that give the cubes' values their meaning.
GRIDS = ("background", "sigma", "radius", "energy_low", "energy_high")


def variables(attrs: Mapping[str, Any]) -> dict[str, Variable]:
    """Return every array of a store that has these attributes."""
    area = {**AREA, "area_checksum": AREA_CHECKSUM} if "area_source" in attrs else {}
    return VARIABLES | area | (RESPONSE if "response_source" in attrs else {})


def attributes(name: str) -> dict[str, str]:
    """Return the attributes by which xarray labels an array and finds its coordinates."""
    spec = ALL[name]
    labels = {"long_name": spec.long_name, "units": spec.units}
    if name in CUBES:
        labels["coordinates"] = " ".join(
            other
            for other, coordinate in COORDINATES.items()
            if coordinate.dims != (other,) and set(coordinate.dims) <= set(spec.dims)
        )
    return labels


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
