"""The last step of a run: add the counterparts to a result's tables, and align it if that is asked for."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from xsifter._common.columns import MATCH_COLUMNS, build_table
from xsifter._common.pointing import GAUSSIAN_95
from xsifter._common.registration import (
    MAX_SHIFT,
    MIN_LOG_ODDS,
    Places,
    Solution,
    local_axes,
    on_plane,
    tangent_plane,
)
from xsifter._lists.catalogue import Catalogue, SharedCatalogue
from xsifter._plumbing.arrays import select
from xsifter._stages.matching.likelihood import match
from xsifter._stages.reading.observation import mean_date, sky_outlines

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
UNKNOWN_YEARS = 10.0  # between the observation and a list without motions, if a source is known to move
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
    plane = tangent_plane(observation.pointing)
    tables = {name: table for name in MATCHED_TABLES if (table := getattr(result, name)) is not None}
    sources, reliable, speed = _sources(tables, plane)
    visits = result._visits or (observation,)
    radius = _field_radius(visits, plane, sources)
    near = catalogue.near(plane.ra, plane.dec, np.degrees(np.arctan(np.radians(radius / 3600))) + MARGIN)
    near, notes = near.merged(), list(near.notes)
    objects = _objects(near, plane, mean_date(visits), notes)
    if "epoch" not in near.columns:
        sources = sources._replace(variance=sources.variance + (UNKNOWN_YEARS * speed) ** 2)
    cards: dict[str, Any] = {"MATCHCAT": near.label} | ({"ALIGNED": False} if settings.align else {})

    usable = np.flatnonzero(np.isfinite(sources.at + sources.variance))
    best, probability = np.full(len(reliable), -1), np.full(len(reliable), np.nan)
    applied = None
    if not np.any(np.abs(objects.at) < radius):
        undone = "matched or aligned" if settings.align else "matched"
        notes.append(f"{near.label} has no object in this field, so nothing was {undone}.")
    elif not len(usable):
        notes += [f"There are no sources to align to {near.label}."] * settings.align
    else:
        error = observation.camera.pointing_error
        found = match(select(sources, usable), objects, reliable=reliable[usable], pointing_error=error)
        best[usable] = np.where(found.probability >= MIN_PROBABILITY, found.best, -1)
        probability[usable] = np.where(best[usable] >= 0, found.probability, 0)
        fit = found.solution
        is_real = fit.log_odds > MIN_LOG_ODDS and fit.matches >= MIN_MATCHES and fit.error < error
        if is_real and not fit.fault:
            cards |= {"ALIGNED": settings.align, "NMATCH": round(fit.matches), "SHIFTERR": fit.error}
            cards |= {
                "RA_SHIFT": fit.east,
                "DE_SHIFT": fit.north,
                "ROTATION": fit.rotation,
                "SCALE": fit.scale,
            }
            applied = fit if settings.align else None
        elif settings.align:
            cause = f"Too few sources match {near.label} at any shift up to {MAX_SHIFT * error:g} arcsec"
            cause = f"The best fit to {near.label} {fit.fault}" if is_real else cause
            notes.append(f"{cause}, so the positions were not aligned.")

    has_match = best >= 0
    names, separation = np.full(len(best), "", object), np.full(len(best), np.nan)
    names[has_match] = near.names(best[has_match])
    separation[has_match] = np.abs(
        objects.at[best[has_match]] - (applied or Solution()).moved(sources.at[has_match])
    )
    values = {"MATCH_NAME": names.astype(str), "MATCH_SEP": separation, "MATCH_PROB": probability}
    result = _annotated(result, tables, build_table(MATCH_COLUMNS, values), cards)
    result = replace(result, warnings=(*result.warnings, *notes))
    return _aligned(result, applied, plane) if applied else result


def _sources(tables: dict[str, Table], plane: Pointing) -> tuple[Places, np.ndarray, np.ndarray]:
    """Return the rows of all tables in turn, which may fix the solution, and their speeds in arcsec a year.

    Clean point sources that do not move may fix it. A flare of a moving star takes the star's place, since
    that holds for the date to which the list is moved.
    """
    steady = tables["sources"]
    at, error, star = (
        np.concatenate([values(table) for table in tables.values()])
        for values in (
            lambda table: on_plane(plane, table["RA"], table["DEC"]),
            lambda table: np.asarray(table["POS_ERR_STAT"], float),
            lambda table: np.arange(len(table)) if table is steady else np.asarray(table["SOURCE"]) - 1,
        )
    )
    speed, reliable = np.zeros(len(at)), np.zeros(len(at), bool)
    if "PM_RA" in steady.colnames:
        speed = np.r_[np.nan_to_num(np.hypot(steady["PM_RA"].data, steady["PM_DEC"].data)), 0][star] / 1000
        at[speed > 0] = at[star[speed > 0]]
    reliable[: len(steady)] = np.asarray(steady["CLEAN"]) & ~(np.asarray(steady["EXTENT"]) > 0)
    return Places(at, (error / GAUSSIAN_95) ** 2), reliable & (speed == 0), speed


def _field_radius(visits: Sequence[Observation], plane: Pointing, sources: Places) -> float:
    """Return the arcseconds from the tangent point within which the chips and all sources lie."""
    corners = on_plane(plane, *np.concatenate([sky_outlines(visit) for visit in visits]).reshape(-1, 2).T)
    return float(np.nanmax(np.abs(np.r_[sources.at, 0, corners])))


def _objects(near: Catalogue, plane: Pointing, date: float, notes: list[str]) -> Places:
    """Return the list's positions at the date of the observation."""
    columns = near.columns
    at = on_plane(plane, columns["ra"], columns["dec"])
    variance = np.square(columns.get("error", np.zeros(len(near))), dtype=float)
    if "epoch" in columns and not np.isfinite(date):
        notes.append(f"The observation has no date, so the proper motions in {near.label} were not applied.")
    elif "epoch" in columns:
        years = date - columns["epoch"].astype(float)
        at = at + (columns["pm_ra"] + 1j * columns["pm_dec"]) * years * local_axes(plane, columns["ra"])
        variance += (columns.get("pm_error", 0) * years) ** 2
    return Places(at, variance)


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


def _aligned(result: AnyFindings, solution: Solution, plane: Pointing) -> AnyFindings:
    """Apply a solution to every position and projection. Sky pixels stay. Tables change in place."""
    for table in _tables(result).values():
        if not {"RA", "DEC"} <= set(table.colnames):
            continue
        at = on_plane(plane, table["RA"], table["DEC"])
        moved = solution.moved(at)
        table["RA"][:], table["DEC"][:] = plane.sky_to_world(moved.real, moved.imag)
        if "POS_ERR_STAT" in table.colnames:  # The solution's error takes the place of the pointing's.
            table["POS_ERR"][:] = np.hypot(table["POS_ERR_STAT"].data, GAUSSIAN_95 * solution.error_at(at))
        if "RA_SHIFT" in table.colnames:
            table["RA_SHIFT"] += (moved - at).real
            table["DEC_SHIFT"] += (moved - at).imag
            table["ROTATION"] += solution.rotation
            table["SCALE"] *= solution.scale

    def repointed(visit: Observation) -> Observation:
        return replace(visit, pointing=solution.applied_to(visit.pointing, plane))

    longest = repointed(result._observation)
    visits = tuple(longest if visit is result._observation else repointed(visit) for visit in result._visits)
    maps = {name: image.copy() for name, image in result.maps.items()}
    for header in (image.header for image in maps.values()):
        step = 1 / header["LTM1_1"]
        header.update(longest.pointing.image_cards([(0.5 - header[f"LTV{n}"]) * step for n in (1, 2)], step))
    return replace(result, maps=maps, _observation=longest, _visits=visits)
