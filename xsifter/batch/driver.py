"""A batch from start to end."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xsifter import archive
from xsifter._locks import locked
from xsifter._version import __version__
from xsifter.batch import merge
from xsifter.batch.jobs import Input, Job, plan
from xsifter.batch.worker import Outcome, Search
from xsifter.errors import InputError
from xsifter.output import folder as folders
from xsifter.settings import Settings

if TYPE_CHECKING:
    from astropy.table import Table

log = logging.getLogger("xsifter")

OBSERVATIONS = "observations"
LOCK = ".xsifter-batch.lock"


def run(
    inputs: Input | Iterable[Input],
    folder: str | os.PathLike[str],
    *,
    scheduler: Any = None,
    workers: int | None = None,
    archive_url: str | None = None,
    cache: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Table:
    """Search many observations, write a result for each and the merged tables, and return the status table.

    An observation that fails is recorded with its reason. Running again with the same folder does only
    what is missing, has changed or was made with other settings.

    Parameters
    ----------
    inputs
        Event files, tar files, folders of one or many observations, ObsIDs, and text files that list these.
    folder
        Where the results go. Every worker must see it, and the inputs, under the same path.
    scheduler
        The address of a Dask scheduler, or a cluster object. By default worker processes are started here,
        so a script must call this under ``if __name__ == "__main__":``.
    workers
        How many to start here; by default one for each core.
    archive_url, cache
        The ``url`` and ``cache`` of `xsifter.archive.download`.
    overwrite
        Search every observation again, and replace another result that `folder` may hold.
    **options
        The fields of `xsifter.Settings`, but `threads` is 1 unless it is given.
    """
    settings = _for_workers(Settings(**options))
    if workers is not None and (scheduler is not None or workers < 1):
        raise InputError("workers must be at least 1, and cannot be given together with a scheduler")
    folder = Path(folder).absolute()
    _check_folder(folder, overwrite=overwrite)
    jobs = plan([inputs] if isinstance(inputs, str | int | os.PathLike) else inputs)
    if any(isinstance(job.input, int) for job in jobs):
        # Settled here, because a remote worker has an environment of its own.
        archive_url, cache = archive.archive_url(archive_url), archive.cache_folder(cache).absolute()
    search = Search(
        folder=folder / OBSERVATIONS,
        settings=settings,
        archive_url=archive_url,
        cache=None if cache is None else os.fspath(cache),
        overwrite=overwrite,
    )
    with folders.explaining_failure(folder):
        search.folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / LOCK, wait=False):
        done = {job: outcome for job in jobs if (outcome := search.finished(job))}
        log.info("%d of %d observations are done already", len(done), len(jobs))
        if len(done) < len(jobs):
            _search_missing(search, jobs, done, scheduler=scheduler, workers=workers)
        log.info("Merging the tables")
        with folders.staged(folder, overwrite=True) as staging:
            status = merge.write_merged({job: done[job] for job in jobs}, search, staging)
            folders.write_manifest(
                staging, kind="batch", xsifter_version=__version__, settings=asdict(settings)
            )
    return status


def _search_missing(
    search: Search, jobs: list[Job], done: dict[Job, Outcome], *, scheduler: Any, workers: int | None
) -> None:
    from xsifter.batch import cluster

    missing = [job for job in jobs if job not in done]
    with cluster.connect(scheduler, workers, jobs=len(missing)) as client:
        log.info("Waiting for the first result", extra={"progress": (len(done), len(jobs))})
        for job, outcome in cluster.outcomes(client, search, missing):
            done[job] = outcome
            if outcome.reason:
                log.warning("Failed: %s", outcome.reason)
            else:
                log.debug("%s: %d sources, %d transients", job.name, outcome.sources, outcome.transients)
            progress = len(done), len(jobs)
            log.info("Searched %d of %d observations", *progress, extra={"progress": progress})


def _for_workers(settings: Settings) -> Settings:
    """Return settings that mean the same in another working directory."""
    paths: dict[str, Any] = {}
    for name in ("store", "template"):
        if (path := getattr(settings, name)) and "://" not in path:
            if not Path(path).exists():
                raise InputError(f"{path}: no such {name}; check the path")
            paths[name] = str(Path(path).absolute())
    return replace(settings, threads=settings.threads or 1, **paths)


def _check_folder(folder: Path, *, overwrite: bool) -> None:
    """Let a batch go on in its own folder, but not replace anything else unasked."""
    manifest = folders.read_manifest(folder)
    folders.check_version(folder, manifest)
    is_batch = manifest.get("kind") == "batch"
    folders.check_folder(folder, overwrite=overwrite or is_batch, names=merge.FILES)
