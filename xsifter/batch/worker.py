"""What a worker does for one observation, and the record that it leaves."""

from __future__ import annotations

import json
import os
import time
import uuid
import warnings
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import xsifter
from calibration_store import StoreError
from xsifter._version import __version__
from xsifter.archive import resolve
from xsifter.batch.jobs import Job, signature
from xsifter.errors import InputError, XSifterWarning
from xsifter.output import summary
from xsifter.output.bintable import as_rows
from xsifter.output.folder import read_manifest, staged, write_manifest
from xsifter.output.result_folder import describe, write_files
from xsifter.settings import Settings

if TYPE_CHECKING:
    from xsifter.result import Result

ROWS = "rows.npz"
"""The tables once more, as arrays. The merge runs on one core, and reads these fifty times faster."""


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
    seconds: float = 0.0
    warnings: str = ""
    reused: bool = False


@dataclass(frozen=True, kw_only=True)
class Search:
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
    recipe: str = field(init=False)
    """All that decides a result, apart from the observation."""

    def __post_init__(self) -> None:
        options = asdict(replace(self.settings, threads=None))
        files = [self.settings.template, self.settings.store]
        files += [self.settings.store and f"{self.settings.store}/zarr.json"]
        signatures = [signature(Path(file)) for file in files if file]
        object.__setattr__(self, "recipe", json.dumps([self.version, options, signatures], sort_keys=True))

    def finished(self, job: Job) -> Outcome | None:
        """Return the outcome of this very job, if it is done and all of its files are still there."""
        folder = self.folder / job.name
        manifest = read_manifest(folder)
        record = manifest.get("batch", {})
        if (record.get("recipe"), record.get("signature")) != (self.recipe, job.signature):
            return None
        reused = record.get("run") != self.run
        if (reused and self.overwrite) or not all((folder / name).is_file() for name in manifest["files"]):
            return None
        return Outcome(**record["outcome"] | {"reused": reused})

    def __call__(self, job: Job) -> Outcome:
        """Search one observation and write its folder. Whatever goes wrong becomes the reason."""
        # Dask runs a finished job again if its worker dies before the outcome is collected.
        if outcome := self.finished(job):
            return outcome
        if self.version != __version__:
            return Outcome(reason=f"its worker has X-Sifter {__version__}; install {self.version} there")
        started = time.perf_counter()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", XSifterWarning)  # They are in the result.
                source = resolve(job.input, url=self.archive_url, cache=self.cache)
                result = xsifter.detect(source, **asdict(self.settings))
            with staged(self.folder / job.name, overwrite=True) as staging:
                write_files(result, staging)
                _save_rows(result, staging / ROWS)
                outcome = _outcome(result, time.perf_counter() - started)
                record = {"recipe": self.recipe, "signature": job.signature, "run": self.run}
                write_manifest(staging, **describe(result), batch=record | {"outcome": asdict(outcome)})
        except Exception as error:
            expected = isinstance(error, InputError | StoreError)
            reason = str(error) if expected else f"{job.input}: unexpected {type(error).__name__}: {error}"
            return Outcome(reason=" ".join(reason.split()), seconds=time.perf_counter() - started)
        return outcome


def load_rows(folder: os.PathLike[str], table: str) -> np.ndarray:
    """Return one table of a finished job as a structured array."""
    with np.load(Path(folder) / ROWS, max_header_size=1 << 20) as arrays:
        return np.asarray(arrays[table])


def _save_rows(result: Result, path: Path) -> None:
    arrays: dict[str, Any] = {"sources": as_rows(result.sources)}
    if result.transients is not None and result.transient_light_curves is not None:
        arrays |= {"transients": as_rows(result.transients), "curves": as_rows(result.transient_light_curves)}
    np.savez(path, **arrays)


def _outcome(result: Result, seconds: float) -> Outcome:
    observation = result._observation
    return Outcome(
        obs_id=str(observation.header.get("OBS_ID", "")),
        target=str(observation.header.get("OBJECT", "")),
        events=len(observation.events),
        good_time=summary.times(result)[0],
        sources=int(np.count_nonzero(result.sources["CLEAN"])),
        transients=0 if result.transients is None else int(np.count_nonzero(result.transients["CLEAN"])),
        seconds=seconds,
        warnings=" ".join(result.warnings),
    )
