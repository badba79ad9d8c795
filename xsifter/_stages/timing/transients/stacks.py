"""The transient search in each visit of a stack, and the joining of the visits' tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from xsifter._common.columns import QUIESCENCE_COLUMNS, VISIT_COLUMNS, build_table
from xsifter._common.settings import Settings
from xsifter._plumbing import intervals
from xsifter._stages.cleaning.artefacts import Artefacts
from xsifter._stages.measuring.catalogue import measured_columns
from xsifter._stages.measuring.forced import limits_at
from xsifter._stages.modelling.sky import DataSetModel, Sky
from xsifter._stages.timing.transients.sub_exposures import sub_exposures
from xsifter._stages.timing.transients.tables import QUIESCENT_SIGMA, search_transients

if TYPE_CHECKING:
    from astropy.table import Table


QUIESCENCE_MARGINS = (0.5, 2.0)  # so many durations before and after a transient do not count as quiescence
NEARBY = 400.0  # working pixels within which photons can matter to an upper limit


def search_visit(
    sky: Sky, number: int, artefacts: Artefacts, sources: Table, settings: Settings
) -> dict[str, Table]:
    """Return one visit's tables of transients and sub-exposures, named as in `Result`.

    The visit gets a part of the allowed false alarms in proportion to its live time.
    """
    visit, tables = sky.data_sets[number], dict[str, "Table"]()
    field = visit.field
    sources = sources.copy(copy_data=False)
    x, y = field.frame.to_sky(*visit.from_stack(*sky.frame.from_sky(sources["X"].data, sources["Y"].data)))
    sources.replace_column("X", x)
    sources.replace_column("Y", y)
    time_fraction = field.live_time / sum(other.field.live_time for other in sky.data_sets)
    settings = replace(
        settings,
        transient_false_alarms=settings.transient_false_alarms * time_fraction,
        false_alarms=settings.false_alarms and settings.false_alarms * time_fraction,
    )
    if settings.transients:
        found = search_transients(field, visit.model, artefacts, sources, settings)
        tables.update(
            transients=found.table, transient_photons=found.photons, transient_light_curves=found.light_curves
        )
    if settings.sub_exposure is not None:
        tables["sub_exposures"] = sub_exposures(field, visit.model, artefacts, sources, settings)
    for table in tables.values():
        if "FALSE_ALARMS" in table.colnames:
            table["FALSE_ALARMS"] /= time_fraction
        if "X" in table.colnames and field.frame.pointing is not sky.frame.pointing:
            table["X"][:], table["Y"][:] = sky.frame.to_sky(
                *visit.to_stack(*field.frame.from_sky(table["X"].data, table["Y"].data))
            )
    return tables


def join_visits(visits: Sequence[DataSetModel], parts: Sequence[Mapping[str, Table]]) -> dict[str, Table]:
    """Join the visits' tables, with a column ``OBS_ID``, and number the transients anew."""
    joined, label = {}, {"OBS_ID": VISIT_COLUMNS["OBS_ID"]}
    for name, first in parts[0].items():
        sizes = [len(part[name]) for part in parts]
        columns = [np.concatenate([part[name][column].data for part in parts]) for column in first.colnames]
        joined[name] = table = type(first)(
            [old.copy(data=new) for old, new in zip(first.itercols(), columns, strict=True)], meta=first.meta
        )
        labels = np.repeat([visit.field.observation.label for visit in visits], sizes)
        table.add_column(
            build_table(label, {"OBS_ID": labels})["OBS_ID"], index=int("TRANSIENT" in table.colnames)
        )
        if "TRANSIENT" in table.colnames:
            before = np.cumsum([0, *(len(part["transients"]) for part in parts)])[:-1]
            table["TRANSIENT"] += np.repeat(before, sizes).astype(np.int32)
    if "transients" in joined:
        events, metas = joined["transients"], [part["transients"].meta for part in parts]
        events.meta.update(
            {
                key: pick(meta[key] for meta in metas)
                for key, pick in (("NWINDOWS", max), ("WINMIN", min), ("WINMAX", max))
            }
        )
        rank = np.argsort(np.lexsort((events["FALSE_ALARMS"].data, ~events["CLEAN"].data)))
        for name, table in joined.items():
            if "TRANSIENT" in table.colnames:
                table["TRANSIENT"][:] = rank[table["TRANSIENT"].data - 1] + 1
                joined[name] = table[np.argsort(table["TRANSIENT"].data, kind="stable")]
    return joined


def add_quiescence(sky: Sky, transients: Table, confidence: float) -> None:
    """Add the ``QUIET_`` columns: each clean transient's brightness or upper limit at all other times.

    All the visits are used. A transient whose source is detected at those times becomes a flare of it.
    """
    labels = [visit.field.observation.label for visit in sky.data_sets]
    lib_x, lib_y = sky.frame.from_sky(transients["X"].data, transients["Y"].data)
    start, stop, clean = (transients[name].data for name in ("T_START", "T_STOP", "CLEAN"))
    active = np.column_stack(
        [start - QUIESCENCE_MARGINS[0] * (stop - start), stop + QUIESCENCE_MARGINS[1] * (stop - start)]
    )
    reach = (
        transients["POS_ERR"].data / sky.frame.pointing.pixel_size + transients["PSF_SIZE"].data
    ) / sky.frame.unit
    values = {name: np.full(len(transients), np.nan) for name in QUIESCENCE_COLUMNS}
    for row in np.flatnonzero(clean).tolist():
        visits, same = (
            list(sky.data_sets),
            clean & (np.hypot(lib_x - lib_x[row], lib_y - lib_y[row]) < reach + reach[row]),
        )
        for label in set(transients["OBS_ID"][same].tolist()):
            number = labels.index(label)
            visits[number] = _without_times(
                visits[number],
                lib_x[row],
                lib_y[row],
                intervals.union(active[same & (transients["OBS_ID"] == label)]),
            )
        forced = limits_at(sky.only(*visits), lib_x[row : row + 1], lib_y[row : row + 1], confidence)
        quiet = measured_columns(forced.measurement) | {"SIGMA": forced.sigma}
        for name, column in values.items():
            column[row] = quiet[name.removeprefix("QUIET_")][0]
    transients.add_columns(list(build_table(QUIESCENCE_COLUMNS, values).itercols()), copy=False)
    transients.meta["CONFLEV"] = confidence
    has_quiescent_source = (values["QUIET_SIGMA"] >= QUIESCENT_SIGMA) & (transients["IMAGE_SOURCE"].data > 0)
    transients["KIND"][has_quiescent_source], transients["SOURCE"][has_quiescent_source] = (
        "flare",
        transients["IMAGE_SOURCE"][has_quiescent_source],
    )


def _without_times(visit: DataSetModel, lib_x: float, lib_y: float, times: np.ndarray) -> DataSetModel:
    """Return a visit without some time intervals. The result is valid only near the given position."""
    field, maps = visit.field, visit.model.maps
    x, y = visit.from_stack(lib_x, lib_y)
    ccd = field.exposure.ccd[field.frame.cell_of(np.array(x), np.array(y))]
    chip = next((chip for chip in field.observation.chips if chip.ccd == ccd), field.observation.chips[0])
    kept = intervals.subtract(chip.good_times, field.cut)
    time_fraction = intervals.length(intervals.subtract(kept, times)) / max(intervals.length(kept), 1e-30)
    unwanted = (
        intervals.contains(times, field.events.time)
        | (np.abs(field.lib_x - x) > NEARBY)
        | (np.abs(field.lib_y - y) > NEARBY)
    )
    model = visit.model._replace(maps=maps._replace(seconds=maps.seconds * np.float32(time_fraction)))
    return replace(visit, field=field.without_events(unwanted), model=model)
