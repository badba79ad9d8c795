"""The last step of a run: add the counterparts to a result's tables, and align it if that is asked for."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from xsifter._common.columns import MATCH_COLUMNS, build_table
from xsifter._common.pointing import GAUSSIAN_95
from xsifter._lists.catalogue import Catalogue, SharedCatalogue
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.matching.likelihood import MAX_SHIFT, Matches, PlanePositions, match
from xsifter._stages.reading.observation import sky_outlines

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._common.pointing import Pointing
    from xsifter._stages.findings import Findings
    from xsifter._stages.reading.observation import Observation

log = logging.getLogger("xsifter")

AnyFindings = TypeVar("AnyFindings", bound="Findings")

MATCHED_TABLES = ("sources", "transients")
MIN_PROBABILITY = 0.01  # A name would be taken for a match, so below this none is given.
MIN_MATCHES = 2.5  # expected true ones; two may agree on a shift by chance
MARGIN = 0.1  # degrees around the field; the fastest star moves 5′ in 30 years


def with_counterparts(
    result: AnyFindings, catalogue: Catalogue | SharedCatalogue | None = None
) -> AnyFindings:
    """Return the result matched to the list in its setting `match` and, with `align`, moved onto that list.

    Parameters
    ----------
    catalogue
        The list that `match` names, if it has been read already.
    """
    settings, observation = result.settings, result._observation
    if settings.match is None:
        return result
    catalogue = catalogue if catalogue is not None else Catalogue.read(settings.match)
    log.info("Matching to %s", catalogue.label)
    plane = _plane(observation.pointing)
    tables = {name: table for name in MATCHED_TABLES if (table := getattr(result, name)) is not None}
    sources, reliable = _sources(tables, plane)
    visits = result._visits or (observation,)
    radius = _field_radius(visits, plane, sources)
    near = catalogue.near(plane.ra, plane.dec, np.degrees(np.arctan(np.radians(radius / 3600))) + MARGIN)
    notes = list(near.notes)
    objects = _objects(near, plane, _mean_date(visits), notes)
    cards: dict[str, Any] = {"MATCHCAT": near.label} | ({"ALIGNED": False} if settings.align else {})

    usable = np.flatnonzero(np.isfinite(sources.at.sum(axis=1) + sources.variance))
    best, probability = np.full(len(reliable), -1), np.full(len(reliable), np.nan)
    moved_by: FloatArray = np.zeros(2)
    if not np.any(np.hypot(*objects.at.T) < radius):
        undone = "matched or aligned" if settings.align else "matched"
        notes.append(f"{near.label} has no object in this field, so nothing was {undone}.")
    elif not len(usable):
        notes += [f"There are no sources to align to {near.label}."] * settings.align
    else:
        error = observation.camera.pointing_error
        places = PlanePositions(sources.at[usable], sources.variance[usable])
        found = match(places, objects, reliable=reliable[usable], pointing_error=error)
        best[usable] = np.where(found.probability >= MIN_PROBABILITY, found.best, -1)
        probability[usable] = np.where(best[usable] >= 0, found.probability, 0)
        if _shift_is_reliable(found, error):
            cards |= {"ALIGNED": settings.align, "NMATCH": round(found.count), "SHIFTERR": found.shift_error}
            cards |= {"RA_SHIFT": float(found.shift[0]), "DE_SHIFT": float(found.shift[1])}
            moved_by = found.shift * settings.align
        elif settings.align:
            notes.append(
                f"Too few sources match {near.label} at any shift up to {MAX_SHIFT * error:g} arcsec, "
                "so the positions were not aligned."
            )

    has_match = best >= 0
    names, separation = np.full(len(best), "", object), np.full(len(best), np.nan)
    names[has_match] = near.names(best[has_match])
    separation[has_match] = np.hypot(*(objects.at[best[has_match]] - sources.at[has_match] - moved_by).T)
    values = {"MATCH_NAME": names.astype(str), "MATCH_SEP": separation, "MATCH_PROB": probability}
    result = _annotated(result, tables, build_table(MATCH_COLUMNS, values), cards)
    result = replace(result, warnings=(*result.warnings, *notes))
    for table in _tables(result).values() if cards.get("ALIGNED") else ():
        if "POS_ERR_STAT" in table.colnames:  # The error of the shift takes the place of the pointing's.
            table["POS_ERR"][:] = np.hypot(table["POS_ERR_STAT"], GAUSSIAN_95 * cards["SHIFTERR"])
    return _shifted(result, moved_by) if moved_by.any() else result


def _shift_is_reliable(found: Matches, pointing_error: float) -> bool:
    return found.count >= MIN_MATCHES and found.shift_error < pointing_error


def _plane(pointing: Pointing) -> Pointing:
    """Return the same projection with pixels of an arcsecond, whose x grows to the east."""
    flipped = ((-1.0, 0.0), (0.0, 1.0))
    return replace(pointing, reference_x=0.0, reference_y=0.0, pixel_size=1.0, matrix=flipped)


def _project(plane: Pointing, ra: Any, dec: Any) -> FloatArray:
    """Return rows of arcseconds east and north of the tangent point."""
    return np.column_stack(plane.world_to_sky(np.asarray(ra, float), np.asarray(dec, float)))


def _sources(tables: dict[str, Table], plane: Pointing) -> tuple[PlanePositions, np.ndarray]:
    """Return the rows of all tables in turn, and which may fix the shift: the clean point sources."""
    ra, dec, error = (
        np.concatenate([np.asarray(table[name], float) for table in tables.values()])
        for name in ("RA", "DEC", "POS_ERR_STAT")
    )
    reliable, steady = np.zeros(len(ra), bool), tables["sources"]
    reliable[: len(steady)] = np.asarray(steady["CLEAN"]) & ~(np.asarray(steady["EXTENT"]) > 0)
    return PlanePositions(_project(plane, ra, dec), (error / GAUSSIAN_95) ** 2), reliable


def _field_radius(visits: Sequence[Observation], plane: Pointing, sources: PlanePositions) -> float:
    """Return the arcseconds from the tangent point within which the chips and all sources lie."""
    corners = _project(plane, *np.concatenate([sky_outlines(visit) for visit in visits]).reshape(-1, 2).T)
    return float(np.nanmax(np.hypot(*np.concatenate([sources.at, np.zeros((1, 2)), corners]).T)))


def _mean_date(visits: Sequence[Observation]) -> float:
    """Return the visits' mean date in years, weighted by exposure. Proper motions are applied up to it."""
    seconds = [max(intervals.length(chip.good_times) for chip in visit.chips) for visit in visits]
    return float(np.average([visit.date for visit in visits], weights=seconds))


def _objects(near: Catalogue, plane: Pointing, date: float, notes: list[str]) -> PlanePositions:
    """Return the list's positions at the date of the observation."""
    columns = near.columns
    ra, dec = columns["ra"], columns["dec"]
    variance = np.square(columns.get("error", np.zeros(len(near))), dtype=float)
    if "epoch" in columns and not np.isfinite(date):
        notes.append(f"The observation has no date, so the proper motions in {near.label} were not applied.")
    elif "epoch" in columns:
        years = date - columns["epoch"].astype(float)
        ra = ra + columns["pm_ra"] * years / 3600 / np.cos(np.radians(dec))
        dec = dec + columns["pm_dec"] * years / 3600
        variance += (columns.get("pm_error", 0) * years) ** 2
    return PlanePositions(_project(plane, ra, dec), variance)


def _tables(result: Findings) -> dict[str, Table]:
    """Return all of a result's tables by name."""
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    return {name: value for name, value in values.items() if hasattr(value, "colnames")}


def _annotated(
    result: AnyFindings, matched: dict[str, Table], columns: Table, cards: dict[str, Any]
) -> AnyFindings:
    """Return a copy with the header cards in every table, and the match columns in the `matched` ones.

    `columns` holds the rows of all the matched tables, one table after another.
    """
    tables, start = {name: table.copy() for name, table in _tables(result).items()}, 0
    for table in tables.values():
        table.meta.update(cards)
    for name in matched:
        tables[name].update(columns[start : start + len(tables[name])])
        start += len(tables[name])
    return replace(result, **tables)


def _shifted(result: AnyFindings, shift: FloatArray) -> AnyFindings:
    """Move the tangent point east and north, as CIAO's ``wcs_update`` would. Tables change in place."""
    old = result._observation.pointing
    ra, dec = _plane(old).sky_to_world(shift[0], shift[1])
    new = replace(old, ra=float(ra), dec=float(dec))

    def moved(ra: Any, dec: Any) -> tuple[FloatArray, FloatArray]:
        return new.sky_to_world(*old.world_to_sky(np.asarray(ra, float), np.asarray(dec, float)))

    for table in _tables(result).values():
        if {"RA", "DEC"} <= set(table.colnames):
            table["RA"][:], table["DEC"][:] = moved(table["RA"], table["DEC"])
        if {"RA_SHIFT", "DEC_SHIFT"} <= set(table.colnames):
            table["RA_SHIFT"] += shift[0]
            table["DEC_SHIFT"] += shift[1]
    maps = {name: image.copy() for name, image in result.maps.items()}
    for header in (image.header for image in maps.values()):
        header["CRVAL1"], header["CRVAL2"] = map(float, moved(header["CRVAL1"], header["CRVAL2"]))

    def repointed(visit: Observation) -> Observation:
        ra, dec = moved(visit.pointing.ra, visit.pointing.dec)
        return replace(visit, pointing=replace(visit.pointing, ra=float(ra), dec=float(dec)))

    longest = repointed(result._observation)
    visits = tuple(longest if visit is result._observation else repointed(visit) for visit in result._visits)
    return replace(result, maps=maps, _observation=longest, _visits=visits)
