"""What a worker does for one observation, and the record that it leaves."""

from __future__ import annotations

import json
import os
import time
import uuid
import warnings
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import xsifter
from calibration_store import StoreError
from xsifter._common.settings import Settings
from xsifter._output import summary
from xsifter._output.bintable import as_rows
from xsifter._output.folder import explaining_failure, read_manifest, staged, write_manifest
from xsifter._output.result_folder import describe, write_files
from xsifter._plumbing.errors import InputError, XSifterWarning
from xsifter._stages.s9_matching import SharedCatalogue, with_counterparts
from xsifter._version import __version__
from xsifter.archive import cache_folder, resolve
from xsifter.batch.jobs import Job
from xsifter.batch.recipe import meets, write_recipe

if TYPE_CHECKING:
    from xsifter._pipeline.result import Result

ROWS = "rows.npz"
"""The tables once more, as arrays. The merge runs on one core, and reads these fifty times faster."""
STACK_TABLES = ("epochs", "observations")
MOST_LABELS = 4  # ObsIDs in a stack's label, which every one of its rows repeats
LISTINGS = ".xsifter-listings"
"""Beside the observations' folder: what each package holds, so that a rerun need not open or fetch it."""


class Footprint(NamedTuple):
    """Where an observation looked."""

    camera: str
    chips: list[list[list[float]]]
    """RA and Dec of the four corners of each."""


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One row of the status table."""

    reason: str = ""
    """Why it failed; empty if it did not."""
    obs_id: str = ""
    target: str = ""
    events: int = 0
    good_time: float = 0.0
    sources: int = 0
    transients: int = 0
    visits: int = 1
    seconds: float = 0.0
    warnings: str = ""
    reused: bool = False
    version: str = ""
    """Of the X-Sifter that made the result."""
    parts: tuple[Job, ...] = ()
    """The jobs that take this one's place, because it holds several exposures."""
    footprint: Footprint | None = None
    """All that the first pass of a batch of stacks finds."""


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """The work that is the same for each job. It travels to the workers."""

    folder: Path
    """Holds a result folder for each job."""
    settings: Settings
    archive_url: str | None = None
    cache: str | None = None
    overwrite: bool = False
    """Whether to disregard the results of earlier runs."""
    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    version: str = __version__
    """The driver's."""

    def finished(self, job: Job) -> Outcome | None:
        """Return the outcome of this very job, if it is done."""
        if job.is_package and (members := self._recall(job, "parts")):
            return Outcome(parts=tuple(replace(job, name=name, member=member) for name, member in members))
        return self._finished(job)

    def __call__(self, job: Job) -> Outcome:
        """Do one job. Whatever goes wrong becomes the reason."""
        # Dask runs a finished job again if its worker dies before the outcome is collected.
        if outcome := self.finished(job):
            return outcome
        if self.version != __version__:
            return Outcome(reason=f"its worker has X-Sifter {__version__}; install {self.version} there")
        started = time.perf_counter()
        try:
            if job.is_package and (parts := job.parts(self._fetch(job))):
                self._remember(job, "parts", [(part.name, part.member) for part in parts])
                return Outcome(parts=parts)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", XSifterWarning)  # They are in the result.
                return self._work(job, started)
        except Exception as error:
            expected = isinstance(error, InputError | StoreError)
            reason = str(error) if expected else f"{job}: unexpected {type(error).__name__}: {error}"
            return Outcome(reason=" ".join(reason.split()), seconds=time.perf_counter() - started)

    @abstractmethod
    def _finished(self, job: Job) -> Outcome | None: ...

    @abstractmethod
    def _work(self, job: Job, started: float) -> Outcome: ...

    def _fetch(self, job: Job) -> Path:
        return Path(resolve(job.input, url=self.archive_url, cache=self.cache))

    def _source(self, job: Job) -> str:
        """Return the name under which a job's events can be read, after any download."""
        return f"{self._fetch(job) / job.member}{job.filter}"

    def _listing(self, job: Job, kind: str) -> Path:
        return self.folder.parent / LISTINGS / f"{job.name}.{kind}.json"

    def _remember(self, job: Job, kind: str, content: Any) -> None:
        path = self._listing(job, kind)
        with explaining_failure(path.parent):
            path.parent.mkdir(exist_ok=True)
            path.write_text(json.dumps([job.signature, self.run, content]), encoding="ascii")

    def _recall(self, job: Job, kind: str) -> Any:
        try:
            signature, run, content = json.loads(self._listing(job, kind).read_bytes())
        except (OSError, ValueError):  # One that a killed worker left half written is made again.
            return None
        return content if signature == job.signature and (run == self.run or not self.overwrite) else None


@dataclass(frozen=True, kw_only=True)
class Search(Task):
    """Search an observation or a stack, and write its folder."""

    catalogue: SharedCatalogue | None = None
    """The list that the setting `match` names, which the driver has read for all."""
    recipe: str = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "recipe", write_recipe(self.settings))

    def _finished(self, job: Job) -> Outcome | None:
        folder = self.folder / job.name
        manifest = read_manifest(folder)
        record = manifest.get("batch", {})
        if record.get("signature") != job.signature or not meets(record.get("recipe"), self.recipe):
            return None
        reused = record.get("run") != self.run
        if (reused and self.overwrite) or not all((folder / name).is_file() for name in manifest["files"]):
            return None
        if not record.get("whole") and self._holds_more(job):
            return None
        return Outcome(**record["outcome"] | {"reused": reused, "version": manifest["xsifter_version"]})

    def _holds_more(self, job: Job) -> bool:
        """Tell whether a package at hand has several exposures. The first release searched one of them."""
        if not job.is_package:
            return False
        package = cache_folder(self.cache) / str(job.input) if isinstance(job.input, int) else Path(job.input)
        return package.exists() and bool(job.parts(package))

    def _work(self, job: Job, started: float) -> Outcome:
        options = asdict(replace(self.settings, match=None, align=False))
        if job.visits:
            result = xsifter.stack([self._source(visit) for visit in job.visits], **options)
        else:
            result = xsifter.detect(self._source(job), **options)
        result = with_counterparts(replace(result, settings=self.settings), self.catalogue)
        with staged(self.folder / job.name, overwrite=True) as staging:
            write_files(result, staging)
            _save_rows(result, staging / ROWS)
            summed_up = _sum_up(result, time.perf_counter() - started)
            record = {"recipe": self.recipe, "signature": job.signature, "run": self.run, "whole": True}
            write_manifest(staging, **describe(result), batch=record | {"outcome": summed_up})
        return Outcome(**summed_up, version=__version__)


def load_rows(folder: os.PathLike[str], table: str) -> np.ndarray:
    """Return one table of a finished job as a structured array."""
    with np.load(Path(folder) / ROWS, max_header_size=1 << 20) as arrays:
        return np.asarray(arrays[table])


def _save_rows(result: Result, path: Path) -> None:
    arrays: dict[str, Any] = {"sources": as_rows(result.sources)}
    if result.transients is not None and result.transient_light_curves is not None:
        arrays |= {"transients": as_rows(result.transients), "curves": as_rows(result.transient_light_curves)}
    arrays |= {name: as_rows(table) for name in STACK_TABLES if (table := getattr(result, name)) is not None}
    np.savez(path, **arrays)


def _sum_up(result: Result, seconds: float) -> dict[str, Any]:
    """Return those fields of `Outcome` that describe a result."""
    visits = summary.visits(result)
    labels = [str(visit.header.get("OBS_ID", "")) for visit in visits]
    return {
        "obs_id": ",".join(labels if len(labels) <= MOST_LABELS else [*labels[: MOST_LABELS - 1], "..."]),
        "target": str(result._observation.header.get("OBJECT", "")),
        "visits": len(visits),
        "events": sum(len(visit.events) for visit in visits),
        "good_time": summary.times(result)[0],
        "sources": int(np.count_nonzero(result.sources["CLEAN"])),
        "transients": 0 if result.transients is None else int(np.count_nonzero(result.transients["CLEAN"])),
        "seconds": seconds,
        "warnings": " ".join(result.warnings),
    }
