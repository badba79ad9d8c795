"""A batch from start to end."""

from __future__ import annotations

import dataclasses
import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xsifter import archive
from xsifter._common.settings import Settings
from xsifter._output import folder as folders
from xsifter._output.summary import plural
from xsifter._plumbing.disk import locked
from xsifter._plumbing.errors import InputError
from xsifter._stages.s9_matching import Catalogue
from xsifter._version import __version__
from xsifter.batch import merge
from xsifter.batch.cluster import Cluster, ClusterLost, JobFailed, check_main_guard, rough_time
from xsifter.batch.fields import Locate, fields
from xsifter.batch.jobs import Input, Job, plan
from xsifter.batch.recipe import for_workers
from xsifter.batch.worker import Outcome, Search, Task

if TYPE_CHECKING:
    from astropy.table import Table

log = logging.getLogger("xsifter")

OBSERVATIONS = "observations"
LOCK = ".xsifter-batch.lock"
CATALOGUE = ".xsifter-match"


def run(
    inputs: Input | Iterable[Input],
    folder: str | os.PathLike[str],
    *,
    scheduler: Any = None,
    workers: int | None = None,
    stack: bool = False,
    wait: float | None = None,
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
    stack
        Search the observations of one camera that overlap together, as `xsifter.stack` does.
    wait
        Seconds to go on without any worker; by default 120, or a day for a cluster of dask-jobqueue.
    archive_url, cache
        The ``url`` and ``cache`` of `xsifter.archive.download`.
    overwrite
        Search every observation again, and replace another result that `folder` may hold.
    **options
        The fields of `xsifter.Settings`, but `threads` is 1 unless it is given.

    Raises
    ------
    InputError
        If an option cannot be used; or, after merging what is done, if the workers or the scheduler are lost.
    """
    check_main_guard()
    settings = for_workers(Settings(**options))
    if workers is not None and (scheduler is not None or workers < 1):
        raise InputError("workers must be at least 1, and cannot be given together with a scheduler")
    if wait is not None and not (isinstance(wait, Real) and wait > 0):
        raise InputError(f"wait must be a number of seconds above 0, not {wait!r}")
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
        with _with_catalogue(search) as search, Cluster(scheduler, workers=workers, wait=wait) as cluster:
            if stack:
                outcomes, loss = _complete_stacks(search, jobs, cluster)
            else:
                outcomes, loss = _complete(search, jobs, cluster, "Searched %d of %d observations")
        _note_other_versions(outcomes.values())
        log.info("Merging the tables")
        with folders.staged(folder, overwrite=True) as staging:
            status = merge.write_merged(outcomes, search, staging)
            folders.write_manifest(
                staging, kind="batch", xsifter_version=__version__, settings=asdict(settings)
            )
    if loss:
        done = sum(not outcome.reason for outcome in outcomes.values())
        raise InputError(
            f"{loss}; {folder} has the merged results of {done} of {len(outcomes)}, so run again to go on"
        )
    return status


@contextmanager
def _with_catalogue(search: Search) -> Iterator[Search]:
    """Read the list of counterparts once, into a file of which each job reads only its own part."""
    if search.settings.match is None:
        yield search
        return
    path = search.folder.parent / CATALOGUE
    try:
        with folders.explaining_failure(path.parent):
            shared = Catalogue.read(search.settings.match).shared(path)
        yield replace(search, catalogue=shared)
    finally:
        path.unlink(missing_ok=True)


def _complete_stacks(search: Search, jobs: Sequence[Job], cluster: Cluster) -> tuple[dict[Job, Outcome], str]:
    """Return an outcome for each field and each observation that cannot be read, as `_complete` does."""
    locate = Locate(**{option.name: getattr(search, option.name) for option in dataclasses.fields(Task)})
    located, loss = _complete(locate, jobs, cluster, "Located %d of %d observations")
    stacks = fields({job: outcome.footprint for job, outcome in located.items() if outcome.footprint})
    # The deepest go first, lest one of them be left to run alone at the end.
    stacks.sort(key=lambda job: -len(job.visits))
    outcomes, loss = _complete(search, stacks, cluster, "Searched %d of %d fields", loss=loss)
    return outcomes | {job: outcome for job, outcome in located.items() if outcome.reason}, loss


def _complete(
    task: Task, jobs: Sequence[Job], cluster: Cluster, message: str, *, loss: str = ""
) -> tuple[dict[Job, Outcome], str]:
    """Do what is missing. Return an outcome for each job or each of its parts, and why the work broke off."""
    known: dict[Job, Outcome] = {}

    def leaves(jobs: Iterable[Job]) -> Iterator[Job]:
        for job in jobs:
            if job not in known and (outcome := task.finished(job)):
                known[job] = outcome
            yield from known[job].parts if job in known and known[job].parts else [job]

    def missing() -> list[Job]:
        return [job for job in leaves(leaves(jobs)) if job not in known]

    seconds = list[float]()
    try:
        # A second round does the parts of what held several exposures.
        while not loss and (waiting := missing()):
            total = sum(1 for _ in leaves(jobs))
            done = total - len(waiting)
            log.info(message, done, total, extra={"progress": (done, total)})
            for job, outcome in cluster.outcomes(task, waiting):
                if isinstance(outcome, JobFailed):
                    outcome = task.finished(job) or Outcome(reason=outcome.reason)
                known[job] = outcome
                if outcome.parts:
                    total += len(outcome.parts) - 1
                    continue
                done += 1
                if outcome.reason:
                    log.warning("Failed: %s", outcome.reason)
                else:
                    log.debug("%s took %.1f s", job.name, outcome.seconds)
                    seconds.append(outcome.seconds)
                left = time_left(seconds, jobs=total - done, threads=cluster.threads)
                log.info(message + left, done, total, extra={"progress": (done, total)})
    except ClusterLost as error:
        loss = str(error)
    # This looks once more: a result may have been written, though its worker did not live to report it.
    for job in missing():
        known[job] = Outcome(reason=f"{job}: not searched, as {loss}")
    return {job: known[job] for job in leaves(jobs)}, loss


def time_left(seconds: Sequence[float], *, jobs: int, threads: int) -> str:
    """Return the end of a line of progress, from the times that the finished jobs took.

    The later half of them counts, up to a thousand, because the first jobs also paid for compiling.

    Examples
    --------
    >>> time_left([40, 38, 5, 7], jobs=200, threads=2)
    '; about 10 min left'
    """
    if len(seconds) <= threads or not (jobs and threads):
        return ""
    recent = seconds[max(len(seconds) // 2, len(seconds) - 1000) :]
    return f"; about {rough_time(sum(recent) / len(recent) * max(jobs / threads, 1))} left"


def _note_other_versions(outcomes: Iterable[Outcome]) -> None:
    others = [outcome.version for outcome in outcomes if outcome.version not in ("", __version__)]
    if others:
        log.warning(
            "Kept %s of X-Sifter %s, with no values in newer columns; --overwrite searches all again",
            plural(len(others), "result"),
            ", ".join(sorted(set(others))),
        )


def _check_folder(folder: Path, *, overwrite: bool) -> None:
    """Let a batch go on in its own folder, but not replace anything else unasked."""
    manifest = folders.read_manifest(folder)
    folders.check_version(folder, manifest)
    is_batch = manifest.get("kind") == "batch"
    folders.check_folder(folder, overwrite=overwrite or is_batch, names=merge.FILES)
