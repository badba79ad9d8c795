"""The user's list of objects, with the errors and proper motions that it has, in known units."""

from __future__ import annotations

import logging
import os
import re
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from xsifter._common.pointing import GAUSSIAN_95, unit_vectors
from xsifter._common.registration import LARGE_ERROR
from xsifter._lists.columns import ALIASES, ARCSEC, ListColumn, angle_unit
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.errors import InputError

if TYPE_CHECKING:
    from xsifter._lists.positions import PositionList

log = logging.getLogger("xsifter")

GAIA_EPOCH = 2016.0  # of its third release, from which most proper motions now come
FASTEST_MOTION = 20.0  # arcsec a year, twice Barnard's star; more is a mark for a missing value
MOTION_SIGMAS = 3.5  # A motion within so many of its errors may be noise, as 99.8% of pure noise is.
USUAL_MOTION = 0.02  # arcsec a year along one axis: few stars are faster, and galaxies stand still
# Rows of one name are one object within so many arcseconds, plus so many of their errors. A name that is
# shared further than that is a class, or a mark for no name.
SAME_OBJECT, SAME_SIGMAS = 3.0, 5.0
# Matching takes time and memory for each pair of a source and an object whose errors allow a match.
MOST_OVERLAPS = 1000  # objects that may be candidates for one position because of their large errors
CANDIDATE_RADIUS = 6.4  # in an object's standard errors: how far the match looks for sources around it
CELL = 0.25  # degrees, about the size of a field; the overlaps are averaged over cells of this side


@dataclass(frozen=True)
class Catalogue:
    """Objects that sources may be matched to."""

    label: str
    """The file's name."""
    columns: Mapping[str, np.ndarray]
    """``ra`` and ``dec`` in degrees, ``name``, and ``row`` from 1. If the list has them: ``error`` (arcsec
    along one axis), and ``pm_ra``, ``pm_dec`` and ``pm_error`` (arcsec a year, on the sky) with ``epoch``."""
    notes: tuple[str, ...] = ()
    """What had to be assumed, a sentence each."""

    def __len__(self) -> int:
        return len(self.columns["ra"])

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Catalogue:
        """Read any table of positions."""
        from xsifter._lists.positions import read_position_list

        label = Path(path).name
        log.info("Reading %s", label)
        rows = read_position_list(Path(path).expanduser(), ALIASES, allow_blanks=True)
        columns = {key: rows.columns[key].values for key in ("ra", "dec", "name")}
        columns["row"] = np.arange(1, len(columns["ra"]) + 1, dtype=np.uint32)
        notes = list(rows.notes)
        try:
            columns |= _errors(rows, label, notes) | _motions(rows.columns, label, notes)
            if "error" in columns:
                _check_overlaps(columns["ra"], columns["dec"], columns["error"])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if not (has_position := np.isfinite(columns["ra"] + columns["dec"])).all():
            notes.append(f"{np.sum(~has_position):,} rows of {label} have no position and were left out.")
            columns = {key: values[has_position] for key, values in columns.items()}
        return cls(label, columns, tuple(notes))

    def near(self, ra: float, dec: float, radius: float) -> Catalogue:
        """Return the objects within `radius` of a position, all in degrees."""
        band = np.flatnonzero(np.abs(self.columns["dec"] - dec) <= radius)
        delta_ra, decs = np.radians(self.columns["ra"][band] - ra), np.radians(self.columns["dec"][band])
        centre = np.radians(dec)
        cosine = np.sin(decs) * np.sin(centre) + np.cos(decs) * np.cos(centre) * np.cos(delta_ra)
        inside = band[cosine >= np.cos(np.radians(radius))]
        return replace(self, columns={key: values[inside] for key, values in self.columns.items()})

    def merged(self) -> Catalogue:
        """Return the list with one row for those of one name and place, such as the detections in 4XMM.

        It has their weighted mean position and epoch, and all else of the most precise one. Its error is not
        made smaller, since the rows may share most of theirs.
        """
        from xsifter._lists.positions import as_texts

        columns = self.columns
        names, error = columns["name"], columns.get("error", np.zeros(len(columns["ra"])))
        order = np.lexsort([columns["row"], error])
        _, first, group = np.unique(names[order], return_index=True, return_inverse=True)
        if len(first) == len(names):
            return self
        best = order[first[group]][np.argsort(order)]
        vectors = unit_vectors(np.c_[columns["ra"], columns["dec"]])
        apart = 3600 * np.degrees(np.linalg.norm(vectors - vectors[best], axis=1))
        is_same = apart < SAME_OBJECT + SAME_SIGMAS * np.hypot(error, error[best])
        is_same &= np.array(as_texts(names)) != ""
        kept, group = np.unique(np.where(is_same, best, np.arange(len(names))), return_inverse=True)
        weight = 1 / (error.astype(float) ** 2 + 1e-6)
        weight /= np.bincount(group, weight)[group]
        merged = {key: values[kept] for key, values in columns.items()}
        x, y, z = (np.bincount(group, weight * axis) for axis in vectors.T)
        merged["ra"], merged["dec"] = np.degrees(
            [np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))]
        )
        if "epoch" in columns:
            merged["epoch"] = np.bincount(group, weight * columns["epoch"])
        return replace(self, columns=merged)

    def names(self, which: IntArray) -> list[str]:
        """Return the names of some objects; one that has none is named by its row."""
        from xsifter._lists.positions import as_texts

        pairs = zip(as_texts(self.columns["name"][which]), self.columns["row"][which], strict=True)
        return [name or str(row) for name, row in pairs]

    def shared(self, path: Path) -> SharedCatalogue:
        """Write the objects in order of declination, so that other processes can read just a band of them."""
        order = np.argsort(self.columns["dec"])
        offsets, types = {}, {}
        with path.open("wb") as file:
            for key, values in self.columns.items():
                offsets[key], types[key] = file.tell(), values.dtype.str
                file.write(values[order].data)
        return SharedCatalogue(self.label, self.notes, path, len(self), offsets, types)


@dataclass(frozen=True)
class SharedCatalogue:
    """A `Catalogue` in a scratch file. It is small enough to send with every job."""

    label: str
    notes: tuple[str, ...]
    path: Path
    length: int
    offsets: Mapping[str, int]
    types: Mapping[str, str]

    def near(self, ra: float, dec: float, radius: float) -> Catalogue:
        """Return the objects within `radius` of a position, all in degrees. Only a band of Dec is read."""
        # Windows cannot delete a file that is mapped into memory, so nothing here maps it.
        with self.path.open("rb") as file:

            def read(key: str, start: int, stop: int) -> np.ndarray:
                kind = np.dtype(self.types[key])
                file.seek(self.offsets[key] + start * kind.itemsize)
                return np.frombuffer(file.read((stop - start) * kind.itemsize), kind)

            start, stop = (
                bisect_left(range(self.length), edge, key=lambda row: read("dec", row, row + 1)[0])
                for edge in (dec - radius, dec + radius)
            )
            strip = {key: read(key, start, stop) for key in self.types}
        return Catalogue(self.label, strip, self.notes).near(ra, dec, radius)


def _errors(rows: PositionList, label: str, notes: list[str]) -> dict[str, np.ndarray]:
    """Return the standard error along one axis; an ellipse counts as the circle of the same variance."""
    table = rows.columns
    has = set(table)
    if "major_95" in has and ("minor_95" in has or "ellipse" in table["major_95"].name.lower()):
        axes = [_arcsec(table[key], "arcsec") / GAUSSIAN_95 for key in ("major_95", "minor_95") if key in has]
    elif {"ra_error", "dec_error"} <= has:
        unit = _unit_of(table["dec_error"]) or ("deg" if rows.is_own else _likely_unit(table, label, notes))
        axes = [_arcsec(table[key], unit) for key in ("ra_error", "dec_error")]
        if unit == "deg":  # As in wavdetect's lists and X-Sifter's, it is a difference of coordinate.
            axes[0] *= np.cos(np.radians(table["dec"].values))
    elif "major" in has:
        unit = "mas" if table["major"].name.lower().startswith("coo") else "arcsec"  # SIMBAD's
        axes = [_arcsec(table[key], unit) for key in ("major", "minor") if key in has]
    elif "radial_error" in has:
        is_95 = rows.is_own or "95%" in table["radial_error"].description
        axes = [_arcsec(table["radial_error"], "arcsec") / (GAUSSIAN_95 if is_95 else np.sqrt(2))]
    elif "axis_error" in has:
        axes = [_arcsec(table["axis_error"], "arcsec")]
    else:
        return {}
    error = np.sqrt(sum(axis**2 for axis in axes) / len(axes))
    is_known = np.isfinite(error) & (axes[0] >= 0)  # Some lists mark a missing value by a negative one.
    if not is_known.all():
        error[~is_known] = np.median(error[is_known]) if is_known.any() else 0
    return {"error": error}


def _check_overlaps(ra: FloatArray, dec: FloatArray, error: FloatArray) -> None:
    """Refuse a list in which, somewhere, the large error circles cover the sky `MOST_OVERLAPS` times over."""
    large = np.flatnonzero((error > LARGE_ERROR) & np.isfinite(ra))
    if len(large) <= MOST_OVERLAPS:
        return
    band = np.floor(dec[large] / CELL)
    along = np.floor(ra[large] * np.cos(np.radians((band + 0.5) * CELL)) / CELL)
    _, cell = np.unique(band * 360 / CELL + along, return_inverse=True)
    covered = np.pi * (CANDIDATE_RADIUS * error[large].astype(float) / 3600 / CELL) ** 2  # share of a cell
    overlaps = np.bincount(cell, np.minimum(covered, 1))
    if overlaps.max() > MOST_OVERLAPS:
        worst = large[cell == overlaps.argmax()]
        raise InputError(
            f"its position errors are too large for so many objects: near {ra[worst[0]]:.2f} "
            f"{dec[worst[0]]:+.2f}, errors of about {np.median(error[worst]):.3g} arcsec give a source "
            f"{overlaps.max():,.0f} candidates, and the limit is {MOST_OVERLAPS:,}; "
            "check the errors' unit, or drop the rows with large errors"
        )


def _likely_unit(table: Mapping[str, ListColumn], label: str, notes: list[str]) -> str:
    """Guess the unit of RA and Dec errors that state none, from the column's name or else its values."""
    column = table["dec_error"]
    name = column.name.lower()
    if name in ("sigdec", "decmeanerr", "decstackerr"):  # WISE's and Pan-STARRS's
        return "arcsec"
    if name == "dec_error" and {"pm_ra", "epoch"} & set(table):  # Gaia's
        return "mas"
    values = column.values[column.values > 0]
    is_gaia = name in ("dec_error", "e_de_icrs")
    unit = "deg" if len(values) and np.median(values) < 0.003 else "mas" if is_gaia else "arcsec"
    notes.append(f"The position errors in {label} have no unit and were taken to be in {unit}.")
    return unit


def _motions(table: Mapping[str, ListColumn], label: str, notes: list[str]) -> dict[str, np.ndarray]:
    """Return the proper motions in arcsec a year and the epoch of each position, if the list has motions."""
    if not {"pm_ra", "pm_dec"} <= set(table):
        return {}
    keys = [key for key in ("pm_ra", "pm_dec", "pm_error", "pm_dec_error") if key in table]
    motions = {key: _arcsec(table[key], "mas") for key in keys}
    for values in motions.values():
        values[~(np.abs(values) < FASTEST_MOTION)] = 0
    if errors := [motions.pop(key) for key in keys[2:]]:
        error = np.sqrt(np.mean(np.square(errors), axis=0))
        # Where the error is large, the usual motions of the sky say more than an insignificant measurement.
        is_noise = np.hypot(motions["pm_ra"], motions["pm_dec"]) < MOTION_SIGMAS * error
        motions = {key: values * ~is_noise for key, values in motions.items()}
        motions["pm_error"] = np.where(is_noise, np.minimum(MOTION_SIGMAS * error, USUAL_MOTION), error)
    origin = table["ra"]
    stated = re.search(r"\bEp(?:och)? ?= ?J?(\d{4}(?:\.\d+)?)", origin.description, re.IGNORECASE)
    default = float(stated[1]) if stated else 2000.0 if "2000" in origin.name else GAIA_EPOCH
    # VizieR's own _RAJ2000 is moved to 2000, whatever epoch the catalogue's other columns are for.
    has_own = "epoch" in table and origin.name != "_RAJ2000"
    epoch = _years(table["epoch"].values) if has_own else np.full(len(origin.values), np.nan)
    is_unknown = ~np.isfinite(epoch)
    if not stated and np.any(is_unknown & ((motions["pm_ra"] != 0) | (motions["pm_dec"] != 0))):
        notes.append(
            f"{label} has proper motions but no EPOCH, so its positions were taken as of {default:g}."
        )
    return motions | {"epoch": np.where(is_unknown, default, epoch).astype(np.float32)}


def _years(epoch: FloatArray) -> FloatArray:
    """Return years, modified Julian dates or Julian dates as years; NaN for anything else."""
    days = np.where(epoch > 2.4e6, epoch - 2_400_000.5, epoch)
    years = np.where(days > 10_000, 2000 + (days - 51_544.5) / 365.25, epoch)
    return np.where((years > 1800) & (years < 2200), years, np.nan)


def _unit_of(column: ListColumn) -> str:
    """Return a column's angular unit without any "per year", or an empty string if it states none."""
    name, given = column.name, column.unit.lower()
    if not given.strip("- ") and (suffix := re.search(r"(?i)[\W_](mas|arcsec)\b", name)):
        given = suffix[1].lower()
    plain = re.sub(r"\s*(/\s*|[ .*]|per )(yr|year|a)(\W*-1\W?)?$", "", given).strip("- ")
    if not plain:
        return ""
    if (unit := angle_unit(plain)) and unit != "hourangle":
        return unit
    raise InputError(f"{name} is in {given!r}; give errors in deg, arcsec or mas, and motions in mas/yr")


def _arcsec(column: ListColumn, usual: str) -> np.ndarray:
    """Return a column in arcseconds. `usual` is its unit if it states none."""
    return (column.values * ARCSEC[_unit_of(column) or usual]).astype(np.float32)
