"""A build from end to end: trace and tabulate each row of sectors, assemble, check, and move into place."""

import os
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calib_builder.agreement import TOLERANCE, compare_with_simulation
from calib_builder.area import put_area
from calib_builder.contamination import read_caldb
from calib_builder.layout import Layout, Row
from calib_builder.recipe import Recipe
from calib_builder.sources import PsfSource
from calib_builder.sources.base import ENERGY
from calib_builder.stamps import STAMP_SIZE, Arrays, trace_row
from calib_builder.tables import describe_null, tabulate_row
from calib_builder.workspace import SavedRows, working_folder
from calib_builder.writing import add_attributes, store_folder, write_store
from calibration_store import open_store
from calibration_store.schema import CUBES
from xsifter._plumbing.disk import Inputs
from xsifter._plumbing.errors import InputError
from xsifter._version import __version__
from xsifter.batch.cluster import Cluster, ClusterLost, JobFailed, check_main_guard
from xsifter.pmf import log_gamma_from_sigma

__all__ = ["build"]

# How many tables a build checks by simulation: as many as it has stamps, within these limits.
_CHECKED_CELLS = (10, 200)
_WORK_FORMAT = 1  # of the saved stamps


@dataclass(frozen=True)
class _Job:
    """A row to tabulate, with its traced stamps if an earlier build saved them."""

    row: Row
    traced: Arrays | None

    def __str__(self) -> str:
        return f"aimpoint {self.row.aimpoint}, CCD {self.row.ccd}, from sector {self.row.first_sector}"


@dataclass(frozen=True)
class _Done:
    """A finished row: its stamps as traced, and its part of each of the store's cubes."""

    row: Row
    traced: Arrays
    cubes: Arrays
    cpu_seconds: float


def build(
    output: Path,
    source: PsfSource,
    recipe: Recipe,
    layout: Layout,
    *,
    contamination: Path | None = None,
    inputs: Inputs = (),
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    keep_work: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> float:
    """Build a store at ``output``, resuming an earlier attempt, and return the rows' CPU seconds.

    Finished rows are saved in a folder beside ``output``. The store is put in place only when it is whole,
    and never replaces one of the files in ``inputs``. ``progress`` is told the stamps done and their total.
    """
    check_main_guard()
    output = Path(os.path.abspath(output))  # noqa: PTH100 (resolve() would follow a link)
    folder = store_folder(output, overwrite=overwrite, inputs=inputs)
    provenance = source.provenance(recipe)
    if contamination is not None:
        read_caldb(contamination, ENERGY)  # A bad file is better found before the tracing than after it.
    with working_folder(output, keep_rows=keep_work) as work:
        optics = (
            recipe.surrogate,
            recipe.bands,
            recipe.photons,
            recipe.aspect_blur,
            recipe.spectrum,
            recipe.seed,
        )
        stamps = SavedRows(work / "stamps", (_WORK_FORMAT, provenance, optics))
        tables = SavedRows(work / "tables", (__version__, provenance, recipe))
        rows = [row for block in layout.blocks for row in layout.rows(block)]
        jobs = [_Job(row, stamps.load(row)) for row in rows if tables.load(row) is None]
        per_row, finished, cpu_seconds = recipe.sectors * len(recipe.bands), len(rows) - len(jobs), 0.0
        progress(finished * per_row, len(rows) * per_row)
        with closing(_run(partial(_work, source, recipe), jobs, workers, scheduler)) as results:
            for done in results:
                stamps.save(done.row, done.traced)
                tables.save(done.row, done.cubes)
                finished += 1
                cpu_seconds += done.cpu_seconds
                progress(finished * per_row, len(rows) * per_row)

        area = source.area(recipe, contamination)
        attrs = _attrs(source, recipe, layout) | provenance
        checked_cells = int(np.clip(len(rows) * per_row, *_CHECKED_CELLS))
        with folder.writing() as draft:
            write_store(
                draft, _coordinates(source, recipe, layout), partial(_join_rows, tables, layout), attrs
            )
            add_attributes(draft, _self_check(draft, recipe, checked_cells))
            if area:
                put_area(draft, source, area)
    return cpu_seconds


def _join_rows(tables: SavedRows, layout: Layout, block: tuple[int, int]) -> Arrays:
    """Return the cubes of one CCD at one aimpoint, from its saved rows."""
    parts = [tables.load(row) for row in layout.rows(block)]
    if None in parts:
        raise InputError("some of the saved work has vanished; run the same command again")
    return {name: np.concatenate([part[name] for part in parts if part]) for name in CUBES}


def _work(source: PsfSource, recipe: Recipe, job: _Job) -> _Done | InputError:
    """Do one row. Its arrays are returned to the client, so a cluster needs no shared disk."""
    before = sum(os.times()[:4])
    try:
        traced = job.traced or trace_row(source, recipe, job.row)
    except InputError as error:
        return error  # Raised here, it would be logged by every worker with its traceback.
    return _Done(job.row, traced, tabulate_row(traced, recipe, job.row), sum(os.times()[:4]) - before)


def _run(
    task: Callable[[_Job], _Done | InputError], jobs: list[_Job], workers: int | None, scheduler: str | None
) -> Generator[_Done, None, None]:
    """Yield the jobs' results as they finish. One worker, or one job, needs no cluster."""
    with Cluster(scheduler, workers=workers, wait=None) as cluster:
        results: Iterator[_Done | Exception] = map(task, jobs)
        if jobs and (scheduler or (workers != 1 and len(jobs) > 1)):
            results = (result for _, result in cluster.outcomes(task, jobs))
        try:
            for result in results:
                if isinstance(result, Exception):
                    raise result
                yield result
        except (ClusterLost, JobFailed) as error:
            raise InputError(f"{error}; finished rows are saved, so the same command resumes") from None


def _coordinates(source: PsfSource, recipe: Recipe, layout: Layout) -> Arrays:
    u, v = (position.reshape(*position.shape[:2], -1) for position in (layout.u, layout.v))
    offsets = np.arange(STAMP_SIZE) - STAMP_SIZE // 2
    values = {
        "aimpoint": layout.aimpoints,
        "ccd": layout.ccds,
        "sector": range(u.shape[-1]),
        "channel": range(len(recipe.bands)),
        "y": offsets,
        "x": offsets,
        "radius": source.wing_radii,
        "background": recipe.backgrounds,
        "sigma": recipe.sigma_levels,
        "gamma": np.exp(log_gamma_from_sigma(recipe.sigma_levels)),
        "energy_low": recipe.channel_edges[:-1],
        "energy_high": recipe.channel_edges[1:],
        "cube": range(len(CUBES)),
        "u": u,
        "v": v,
        "off_axis": np.hypot(u, v) * source.camera.pixel_size / 60,
    }
    return {name: np.array(value) for name, value in values.items()}


def _attrs(source: PsfSource, recipe: Recipe, layout: Layout) -> dict[str, Any]:
    obsid = recipe.surrogate.obsid
    attrs = {
        "title": f"X-Sifter calibration store for {source.camera.name}",
        "instrument": source.camera.name,
        "creator": f"xsifter {__version__}",
        "pixel_size": source.camera.pixel_size,
        "sector_size": float(layout.sector_size),
        "surrogate_obsid": int(obsid) if obsid.isdigit() and obsid[0] != "0" else obsid,
        "reference_ra": recipe.surrogate.ra,
        "reference_dec": recipe.surrogate.dec,
        "reference_roll": recipe.surrogate.roll,
        "detector_offset": list(layout.detector_offset),
        "design_sigma": recipe.design_sigma,
        "kernel": "ln(1 + f_th * psf / (background * psf_scale**2))",
        "null": recipe.null,
        "null_method": describe_null(recipe),
        "photons": recipe.photons,
        "crop": recipe.crop,
        "aspect_blur": recipe.aspect_blur,
        "spectrum": str(recipe.spectrum),
        "seed": recipe.seed,
        "note": recipe.note,
    }
    return {name: value for name, value in attrs.items() if value != "" and name not in source.unused_options}


def _self_check(draft: Path, recipe: Recipe, cells: int) -> dict[str, Any]:
    """Compare some of the new store's tables with simulation, and return the attributes that record it."""
    results = compare_with_simulation(open_store(draft), cells=cells, seed=recipe.seed)
    differences = np.abs([result.difference for result in results])
    if recipe.null == "exact" and not differences.max() <= TOLERANCE:
        raise InputError(
            f"the tables differ from simulation by {differences.max():.2f}σ, so the store was not "
            "put in place; please report this, with the command"
        )
    return {
        "simulation_check_cells": cells,
        "simulation_check_rms_sigma": round(float(np.sqrt(np.mean(differences**2))), 4),
        "simulation_check_max_sigma": round(float(differences.max()), 4),
    }
