"""Each source in each visit, the test of whether it varies between visits, and the table of visits.

Two likelihood-ratio tests share the false alarms. One compares all visits with a common flux. The other
compares the most deviant visit with the rest, and so finds a single outburst among many quiet visits. A
visit's counts are scaled down until their Poisson error includes the systematic error of its effective area
for that source's spectrum.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc, log_ndtr

from xsifter._common.columns import CHANGE_COLUMNS, EPOCH_COLUMNS, VISIT_COLUMNS, build_table
from xsifter._common.flags import Flag
from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._plumbing.threads import each_row
from xsifter._stages.filtering.significance import sigma_of
from xsifter._stages.layout.exposure import LEAST_COVERAGE
from xsifter._stages.measuring.flagging import place_on_chips
from xsifter._stages.measuring.fluxes import flux_columns, flux_sums
from xsifter._stages.measuring.limits import limits_of, rates_per_flux
from xsifter._stages.measuring.measurements import measure_in_visit
from xsifter._stages.measuring.photometry import EpochCounts, best_fluxes, totals
from xsifter._stages.modelling.model import piled_up
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter._stages.modelling.spectra import FALSE_ALARM_SHARES

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._stages.fitting.extended_search import ExtendedSource

# The error of a visit's relative area, as a fraction of its correction for the source's spectrum.
SPECTRUM_ERROR = 0.5
MAX_DEVIANCE_EXCESS = 1 / 6  # the most by which the mean of a Poisson deviance exceeds 1, at about one count


def log_p_constant_flux(epochs: EpochCounts, sources: int, area_error: FloatArray) -> FloatArray:
    """Return for each source ln of the p-value of a constant flux; NaN if it has only one visit.

    `sources` is their number, and `area_error` the fractional error of each epoch's effective area.
    """
    source, size = epochs.source, len(epochs.source)
    each, visits = np.arange(size), np.bincount(source, minlength=sources)
    response, spectrum_error = _response_for_spectrum(epochs, sources)
    counts, signal, others = (
        part.reshape(size, epochs.observed.shape[1] * epochs.observed.shape[2]).astype(np.float32)
        for part in (epochs.observed, epochs.signal * response[:, :, None], epochs.others)
    )
    expected = best_fluxes(source, sources, counts, signal, others)[source, None] * signal
    information = np.sum(expected**2 / (others + expected), axis=1)
    scale = (1 / (1 + (area_error**2 + spectrum_error**2) * information))[:, None].astype(np.float32)
    counts, signal, others = counts * scale, signal * scale, others * scale

    def delta_lnl(group: IntArray, groups: int) -> FloatArray:
        """Return each epoch's Δ ln L at the best common flux of its group."""
        expected = best_fluxes(group, groups, counts, signal, others)[group, None] * signal
        return np.sum(counts * np.log1p(expected / others) - expected, axis=1)

    steady, information = delta_lnl(source, sources), information * scale[:, 0]
    # Bartlett's correction: with few counts a deviance runs a little above its chi-squared.
    inflation = 1 + np.minimum(1 / (6 * information + 1e-30), MAX_DEVIANCE_EXCESS)
    deviance = 2 * (delta_lnl(each, size) - steady) / inflation
    total = np.maximum(totals(source, deviance, sources), 0)
    degrees_of_freedom = np.maximum(visits - 1, 1)
    tail = chdtrc(degrees_of_freedom, total)
    log_p_all = np.where(
        tail > 1e-300, np.log(np.maximum(tail, 1e-300)), np.minimum(-total / 2 + degrees_of_freedom, -690)
    )

    leverage = information / np.maximum(totals(source, information, sources), 1e-300)[source]
    most_deviant = np.zeros(sources, int)
    order = np.argsort(deviance / np.maximum(1 - leverage, 0.05), kind="stable")
    most_deviant[source[order]] = order
    split = totals(
        source, 2 * (delta_lnl(2 * source + (each == most_deviant[source]), 2 * sources) - steady), sources
    )
    log_p_one = log_ndtr(-np.sqrt(np.maximum(split, 0) / np.r_[inflation, 1][most_deviant])) + np.log(
        2 * np.maximum(visits, 1)
    )
    log_p = np.where(visits > 2, np.minimum(log_p_all, log_p_one) + np.log(2), log_p_all)
    return np.where(visits > 1, np.minimum(log_p, 0), np.nan)


def _response_for_spectrum(epochs: EpochCounts, sources: int) -> tuple[FloatArray, FloatArray]:
    """Return each epoch's relative rates in the channels for its source's spectrum, and their error.

    That spectrum is the mixture of the trial spectra that best fits the source's counts in the channels. The
    error is a fraction.
    """
    source = epochs.source
    counts_per_flux = totals(source, epochs.response * epochs.seconds[:, None, None], sources) + 1e-30
    counts = totals(source, epochs.rate * epochs.seconds[:, None], sources)
    shapes = counts_per_flux / counts_per_flux.sum(axis=2, keepdims=True)
    mixture = np.tile(FALSE_ALARM_SHARES, (sources, 1))
    for _ in range(30):
        origin = mixture[:, :, None] * shapes
        mixture = (
            np.einsum("stc,sc->st", origin / origin.sum(axis=1, keepdims=True), counts) + FALSE_ALARM_SHARES
        )
        mixture /= mixture.sum(axis=1, keepdims=True)
    response = (
        np.einsum("mt,mtc->mc", (mixture / counts_per_flux.sum(axis=2))[source], epochs.response) + 1e-30
    )
    fitted = np.einsum("st,stc->sc", mixture, shapes) + 1e-30
    response *= ((counts + fitted) / fitted)[source]  # scale each channel to its observed counts

    ratio = np.log(response.sum(axis=1) / epochs.response[:, 0].sum(axis=1))
    weight = response.sum(axis=1) * epochs.seconds
    mean = totals(source, ratio * weight, sources) / np.maximum(totals(source, weight, sources), 1e-300)
    return response, SPECTRUM_ERROR * np.abs(ratio - mean[source])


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
    for number, visit in enumerate(sky.data_sets):
        selected = epochs.visit == number
        covers[selected] = (
            visit.at_sources(visit.field.exposure.coverage)[rows[epochs.source[selected]]] >= LEAST_COVERAGE
        )
    epochs = EpochCounts._make(column[covers] for column in epochs)
    each, per_flux = np.arange(len(epochs.visit)), rates_per_flux(sky, rows, epochs)
    parts: list[dict[str, np.ndarray]] = []
    for number, visit in enumerate(sky.data_sets):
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
                "visit": sky.number_of(cutout.data_set),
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
    visits = _describe(sky.data_sets)
    values |= {name: visits[name][which] for name in ("OBS_ID", "MJD")}
    table = build_table(
        EPOCH_COLUMNS,
        values | {"COMPONENT": (component + 1).astype(np.int32), "FLAGS": values["FLAGS"].astype(np.int32)},
    )
    table.meta["CONFLEV"] = CONFIDENCE
    return table


def visit_table(visits: Sequence[DataSetModel]) -> Table:
    """Return a row for each visit."""
    east, north, error, matches = np.transpose([one.visit.shift for one in visits])
    values = {
        "RA_SHIFT": east,
        "DEC_SHIFT": north,
        "SHIFT_ERR": error,
        "SHIFT_SOURCES": matches.astype(np.int32),
    }
    return build_table(VISIT_COLUMNS, _describe(visits) | values)


def _describe(visits: Sequence[DataSetModel]) -> dict[str, np.ndarray]:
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
    (visit,) = alone.data_sets
    field, sources = visit.field, visit.model.sources
    lib_x, lib_y = sources.lib_x[rows], sources.lib_y[rows]
    limits = limits_of(epochs, np.arange(len(rows)), len(rows), per_flux, alone.psf_error, CONFIDENCE)
    fluxes, piled = flux_columns(flux_sums(field, visit.model, rows)), piled_up(field, visit.model, rows)
    lost = 1 - field.exposure.coverage[field.frame.cell_of(lib_x, lib_y)].clip(LEAST_COVERAGE, 1)
    error = UNKNOWN_AREA_ERROR if field.response is None else field.response.flux_error
    dispersed = str(field.observation.header.get("GRATING", "NONE")).strip().upper() not in ("", "NONE")
    flags = place_on_chips(field, lib_x, lib_y, field.stamps.r90[sources.stamp[rows]]).flags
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
