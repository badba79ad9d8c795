"""Run jobs on Dask distributed, and outlive the workers that die."""

from __future__ import annotations

import logging
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, as_completed

from xsifter.batch.jobs import Job
from xsifter.batch.worker import Outcome, Search
from xsifter.errors import InputError

log = logging.getLogger("xsifter")

LOCAL_CONFIGURATION = {
    # A job that has killed two workers will kill the next; it gets one more try, alone.
    "distributed.scheduler.allowed-failures": 1,
    # Otherwise a worker that is slow to restart is given up, and with the last one the batch hangs.
    "distributed.deploy.lost-worker-timeout": "1000h",
    # Dask's default here also makes malloc return freed memory at once, and a search half as fast.
    "distributed.nanny.pre-spawn-environ": {f"{name}_NUM_THREADS": 1 for name in ("OMP", "MKL", "OPENBLAS")},
    # Sampling the workers' stacks costs time, and keeping the samples costs memory.
    "distributed.worker.profile.enabled": False,
}
DIED = (
    "its worker died each time, probably for lack of memory; give the workers more, "
    "or run 'xsifter detect' on it alone"
)


@contextmanager
def connect(scheduler: Any, workers: int | None, *, jobs: int) -> Iterator[Client]:
    """Yield a client of the given scheduler, or else of a cluster on this machine."""
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(dask.config.set(LOCAL_CONFIGURATION))
            count = min(workers or CPU_COUNT, jobs)
            log.info("Starting %d worker%s", count, "s" * (count > 1))
            cluster = LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                # A worker that has reached its share would pause for good, as it holds nothing to spill.
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(scheduler, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"{scheduler}: no Dask scheduler answers there ({error}); check the address, as in "
                "tcp://host:8786, or leave it out to use this machine"
            ) from None
        yield client


def outcomes(client: Client, search: Search, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
    """Yield each job with its outcome, as they finish."""
    suspects = []
    for job, outcome in _attempt(client, search, jobs):
        if outcome is None:
            suspects.append(job)
        else:
            yield job, outcome
    # Dask blames a death on every job that the worker held, so each suspect is tried by itself.
    for job in suspects:
        ((_, outcome),) = _attempt(client, search, [job])
        yield job, outcome or Outcome(reason=f"{job.input}: {DIED}")


def _attempt(client: Client, search: Search, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome | None]]:
    """Yield None as the outcome of a job that Dask gave up on because workers died."""
    token = uuid.uuid4().hex
    # Dask queues the tasks of one name at the scheduler, instead of dealing them all out at once.
    waiting = {("xsifter-" + token, number): job for number, job in enumerate(jobs)}
    finishing = as_completed(client.map(search, jobs, key=list(waiting)), loop=client.loop)
    for future in finishing:
        job = waiting.pop(future.key)
        try:
            outcome = future.result()
        except KilledWorker:
            outcome = search.finished(job)
        except Exception as error:
            if client.status != "running" or future.cancelled():
                raise InputError(
                    "the Dask scheduler was lost; finished observations are kept, so run again to go on"
                ) from None
            outcome = Outcome(reason=f"{job.input}: a worker could not run X-Sifter ({error!r})")
        future.release()
        yield job, outcome
