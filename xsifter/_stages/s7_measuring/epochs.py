"""Each source in each visit that covers it, and the table of the visits themselves."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from xsifter._common.columns.declaring import build_table
from xsifter._common.columns.sources import CHANGE_COLUMNS, EPOCH_COLUMNS, VISIT_COLUMNS
from xsifter._common.flags import Flag
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.threads import each_row
from xsifter._stages.s2_layout.exposure import LEAST_COVERAGE
from xsifter._stages.s4_modelling.pile_up import piled_up
from xsifter._stages.s4_modelling.sky import Sky, Visit
from xsifter._stages.s5_filtering.significance import sigma_of
from xsifter._stages.s6_fitting.aligning import Shift
from xsifter._stages.s7_measuring.constancy import log_p_constant_flux
from xsifter._stages.s7_measuring.extended import measure_in_visit
from xsifter._stages.s7_measuring.flagging import place
from xsifter._stages.s7_measuring.flux_sums import flux_sums
from xsifter._stages.s7_measuring.fluxes import flux_columns
from xsifter._stages.s7_measuring.limits import limits_of, rates_per_flux
from xsifter._stages.s7_measuring.photometry import EpochCounts

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._stages.s6_fitting.extended.search import ExtendedSource


CONFIDENCE = 0.9
"""Of the upper limits in a stack's tables."""
POSITION_AREA_ERROR = 0.03  # of a visit's response, from the vignetting and the PSF at the source
EDGE_ERROR = 0.15  # the area's error per unit of dead time over live time, from chip edges and bad pixels
PILED_ERROR = 0.7  # pile-up depends on the PSF and the frame time, which differ between visits
UNKNOWN_AREA_ERROR = 0.3  # where the store has no areas, and only the vignetting is allowed for
MJD_2000, YEAR = 51544.5, 365.25


def epoch_table(
    sky: Sky,
    sources: Table,
    points: tuple[IntArray, IntArray, EpochCounts],
    extended: Sequence[tuple[int, ExtendedSource]],
    threads: int | None,
) -> Table:
    """Return the table of epochs, and add the columns of the constancy test to `sources`.

    `points` holds the point sources' rows in `sources`, their indices in `sky`, and their epochs. `extended`
    pairs each extended source's row in `sources` with its fit.
    """
    listed, rows, epochs = points
    covers = np.zeros(len(epochs.visit), bool)
    for number, visit in enumerate(sky.visits):
        selected = epochs.visit == number
        covers[selected] = (
            visit.at_sources(visit.field.exposure.coverage)[rows[epochs.source[selected]]] >= LEAST_COVERAGE
        )
    epochs = EpochCounts._make(column[covers] for column in epochs)
    each, per_flux = np.arange(len(epochs.visit)), rates_per_flux(sky, rows, epochs)
    parts: list[dict[str, np.ndarray]] = []
    for number, visit in enumerate(sky.visits):
        selected = each[epochs.visit == number]
        some = EpochCounts._make(column[selected] for column in epochs)
        own = _points_in(sky.only(visit), rows[some.source], some, per_flux[selected], threads)
        parts.append(own | {"row": listed[some.source], "visit": some.visit})
    area_error = np.concatenate([part.pop("area_error") for part in parts])
    log_p = np.full(len(sources), np.nan)
    log_p[listed] = log_p_constant_flux(epochs, len(rows), area_error)
    for row, source in extended:
        for cutout, convolved in zip(source.region.cutouts, source.fit.convolved, strict=True):
            one = measure_in_visit(source, cutout, convolved, CONFIDENCE) | {
                "row": row,
                "visit": sky.number_of(cutout.visit),
            }
            parts.append({name: np.array([one[name]]) for name in parts[0]})

    values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort((values["visit"], values["row"]))
    values = {name: column[order] for name, column in values.items()}
    component, which = values["row"], values["visit"]
    tested = np.count_nonzero(np.isfinite(log_p))
    change = {
        "EPOCHS": np.bincount(component, minlength=len(sources)).astype(np.int32),
        "EPOCH_FALSE_ALARMS": tested * np.exp(np.maximum(log_p, -690)),
    }
    after = sources.colnames.index("VAR_PROB")
    sources.add_columns(
        list(build_table(CHANGE_COLUMNS, change).itercols()), [after] * len(change), copy=False
    )
    visits = _describe(sky.visits)
    values |= {name: visits[name][which] for name in ("OBS_ID", "MJD")}
    table = build_table(
        EPOCH_COLUMNS,
        values | {"COMPONENT": (component + 1).astype(np.int32), "FLAGS": values["FLAGS"].astype(np.int32)},
    )
    table.meta["CONFLEV"] = CONFIDENCE
    return table


def visit_table(visits: Sequence[Visit], shifts: Sequence[Shift]) -> Table:
    """Return a row for each visit."""
    east, north, error, matches = np.transpose(shifts)
    values = {
        "RA_SHIFT": east,
        "DEC_SHIFT": north,
        "SHIFT_ERR": error,
        "SHIFT_SOURCES": matches.astype(np.int32),
    }
    return build_table(VISIT_COLUMNS, _describe(visits) | values)


def _describe(visits: Sequence[Visit]) -> dict[str, np.ndarray]:
    """Return the columns that identify each visit: its ObsID, times, exposure, pointing and file."""
    rows = []
    for visit in visits:
        field, observation, pointing = visit.field, visit.field.observation, visit.field.observation.pointing
        good = intervals.union(np.concatenate([chip.good_times for chip in observation.chips]))
        ra, dec = pointing.sky_to_world(np.array(pointing.axis_x), np.array(pointing.axis_y))
        rows.append(
            {
                "OBS_ID": observation.label,
                "INSTRUME": str(observation.header.get("INSTRUME", observation.camera.name)),
                "MJD": MJD_2000 + (observation.date - 2000) * YEAR,
                "T_START": good[0, 0],
                "T_STOP": good[-1, 1],
                "EXPOSURE": field.live_time,
                "NEVENTS": np.int32(field.kept.sum()),
                "RA": float(ra),
                "DEC": float(dec),
                "ROLL": pointing.roll % 360,
                "FILE": observation.name,
            }
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _points_in(
    alone: Sky, rows: IntArray, epochs: EpochCounts, per_flux: FloatArray, threads: int | None
) -> dict[str, np.ndarray]:
    """Return the epoch columns of the sources `rows` in a sky of one visit, and their ``area_error``."""
    (visit,) = alone.visits
    field, sources = visit.field, visit.model.sources
    lib_x, lib_y = sources.lib_x[rows], sources.lib_y[rows]
    limits = limits_of(epochs, np.arange(len(rows)), len(rows), per_flux, alone.psf_error, CONFIDENCE)
    fluxes, piled = flux_columns(flux_sums(field, visit.model, rows)), piled_up(field, visit.model, rows)
    lost = 1 - field.exposure.coverage[field.frame.cell_of(lib_x, lib_y)].clip(LEAST_COVERAGE, 1)
    error = UNKNOWN_AREA_ERROR if field.response is None else field.response.flux_error
    dispersed = str(field.observation.header.get("GRATING", "NONE")).strip().upper() not in ("", "NONE")
    flags = place(field, lib_x, lib_y, field.stamps.r90[sources.stamp[rows]]).flags
    return {
        "SIGMA": np.array(each_row(partial(sigma_of, alone), rows.tolist(), threads), float),
        "NET_COUNTS": limits.net,
        "NET_COUNTS_ERR": limits.error,
        "EXPOSURE": limits.seconds,
        **{name: fluxes[name] for name in ("FLUX", "FLUX_LO", "FLUX_HI", "FLUX_MODEL", "EFFECTIVE_EXPOSURE")},
        "UPPER_COUNTS": np.where(piled, np.nan, limits.upper),
        "UPPER_FLUX": np.where(piled, np.nan, limits.upper_flux),
        "OFF_AXIS": field.frame.pointing.off_axis(*field.frame.to_sky(lib_x, lib_y)),
        "FLAGS": flags | piled * int(Flag.PILED_UP) | dispersed * int(Flag.GRATING),
        "area_error": np.sqrt(
            error**2
            + POSITION_AREA_ERROR**2
            + (EDGE_ERROR * lost / (1 - lost)) ** 2
            + (PILED_ERROR * (piled | dispersed)) ** 2
        ),
    }
