"""Run jobs on Dask distributed, and go on when workers die. The batch and the store's builder use it."""

from __future__ import annotations

import logging
import multiprocessing
import os
import queue
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

from calibration_store.errors import public_address, public_url
from xsifter._plumbing.errors import InputError
from xsifter._version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future, LocalCluster

log = logging.getLogger("xsifter")

JobT = TypeVar("JobT")
OutcomeT = TypeVar("OutcomeT")

LOCAL_CONFIGURATION = {
    # A job that has killed two workers will kill the next; it gets one more try, alone.
    "distributed.scheduler.allowed-failures": 1,
    # Otherwise a worker that is slow to restart is given up.
    "distributed.deploy.lost-worker-timeout": "1000h",
    # Dask's default here also makes malloc return freed memory at once, and a search half as fast.
    "distributed.nanny.pre-spawn-environ": {f"{name}_NUM_THREADS": 1 for name in ("OMP", "MKL", "OPENBLAS")},
    # Sampling the workers' stacks costs time, and keeping the samples costs memory.
    "distributed.worker.profile.enabled": False,
}
DIED = "its worker died each time, probably for lack of memory; give the workers more, or use fewer of them"
POLL = 1.0  # s between two counts of the workers
COLLECT = 30.0  # s to fetch an outcome from its worker
RESTART = 5.0  # s; a worker that is away for less is only restarting, which needs no warning
WAIT = 120.0  # s without any worker, after which none is likely to come
QUEUE_WAIT = 86_400.0  # s; the same where workers must pass through a queueing system
TRIAL_PROCESS = "xsifter-main-guard-check"
"""The name of the process that `_try_starting_a_process` starts."""


class ClusterLost(InputError):
    """The work cannot go on. The message is the cause."""


class JobFailed(Exception):
    """Yielded in place of the outcome of a job that could not be run. The message begins with its name."""


class _WorkerDied(JobFailed):
    """Dask gave up on the job, because the workers that held it died."""


def check_main_guard() -> None:
    """Catch a script that lacks ``if __name__ == "__main__":``. Call this before taking any lock.

    Every new process imports the script again, and without the guard it would start the same run.
    So `Cluster` first starts a trial process. If the import leads that process here, it ends
    silently, and `Cluster` raises one error that names the guard. In any other process this does nothing.
    """
    if multiprocessing.current_process().name == TRIAL_PROCESS:
        os._exit(1)  # Not SystemExit, which would run the script's own clean-up.


class Cluster(ExitStack):
    """The given scheduler, or else worker processes on this machine. It connects when first used."""

    def __init__(self, scheduler: Any, *, workers: int | None, wait: float | None) -> None:
        super().__init__()
        self._scheduler, self._most_workers = scheduler, workers
        is_queued = hasattr(scheduler, "job_script")  # The mark of dask-jobqueue's clusters.
        self._wait = wait if wait is not None else QUEUE_WAIT if is_queued else WAIT
        self._client: Client | None = None
        self._local: LocalCluster | None = None
        self._counted = self._last_had_workers = 0.0
        self._has_warned = False
        self.threads = 0
        """How many jobs can run at once, when last counted."""

    def outcomes(
        self, task: Callable[[JobT], OutcomeT], jobs: Sequence[JobT]
    ) -> Iterator[tuple[JobT, OutcomeT | JobFailed]]:
        """Yield each job with ``task(job)``, or with `JobFailed`, as they finish.

        A job is run again if its worker dies, so `task` must be safe to repeat. `ClusterLost` is raised
        if the scheduler, or every worker, is gone.
        """
        client = self._connect(len(jobs))
        suspects = []
        for job, outcome in self._attempt(client, task, jobs):
            if isinstance(outcome, _WorkerDied):
                suspects.append(job)
            else:
                yield job, outcome
        # Dask blames a death on every job that the worker held, so each suspect is tried by itself.
        for job in suspects:
            yield from self._attempt(client, task, [job])

    def _connect(self, jobs: int) -> Client:
        from distributed import Client

        if self._scheduler is None:
            self._start_workers(jobs)
        if self._client is None:
            self._silence("distributed.client", "distributed.batched")
            try:
                client = self.enter_context(Client(self._local or self._scheduler, set_as_default=False))
            except (OSError, ValueError):  # Dask's own message repeats the address, with any password.
                raise InputError(
                    f"{public_address(str(self._scheduler))}: no Dask scheduler answers there; check the "
                    "address, as in tcp://host:8786, or leave it out to use this machine"
                ) from None
            if self._local is None:
                _check_installations(client)
            self._client = client
        return self._client

    def _silence(self, *loggers: str) -> None:
        """Drop the tracebacks that Dask logs for a lost scheduler, which is reported in one line."""

        def is_plain(record: logging.LogRecord) -> bool:
            return not record.exc_info

        for logger in map(logging.getLogger, loggers):
            logger.addFilter(is_plain)
            self.callback(logger.removeFilter, is_plain)

    def _start_workers(self, jobs: int) -> None:
        import dask
        from dask.system import CPU_COUNT
        from distributed import LocalCluster

        count = min(self._most_workers or CPU_COUNT, jobs)
        if self._local is not None:
            self._local.scale(max(count, len(self._local.plan)))
            return
        _try_starting_a_process(dask.config.get("distributed.worker.multiprocessing-method"))
        log.info("Starting %s", "1 worker" if count == 1 else f"{count} workers")
        self.enter_context(dask.config.set(LOCAL_CONFIGURATION))
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            # At a memory limit a worker would pause for ever, since it has no data to move to disk.
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        self._local = self.enter_context(cluster)

    def _attempt(
        self, client: Client, task: Callable[[JobT], OutcomeT], jobs: Sequence[JobT]
    ) -> Iterator[tuple[JobT, OutcomeT | JobFailed]]:
        """Run the jobs once. One that Dask gave up on, because workers died, yields `_WorkerDied`."""
        from distributed import KilledWorker

        token = uuid.uuid4().hex
        # Dask queues the tasks of one name at the scheduler, instead of dealing them all out at once.
        waiting: dict[Any, JobT] = {("xsifter-" + token, number): job for number, job in enumerate(jobs)}
        ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        futures = client.map(task, jobs, key=list(waiting))
        for future in futures:
            future.add_done_callback(ended.put)
        self._last_had_workers = time.monotonic()
        while waiting:
            future = self._next(client, ended)
            job = waiting[future.key]
            outcome: OutcomeT | JobFailed
            try:
                outcome = future.result(timeout=COLLECT)
            except KilledWorker:
                outcome = _WorkerDied(f"{job}: {DIED}")
            except Exception as error:
                if client.status != "running" or future.cancelled():
                    raise ClusterLost("the Dask scheduler was lost") from None
                if future.status == "error":
                    outcome = JobFailed(f"{job}: a worker could not run X-Sifter ({public_url(repr(error))})")
                else:  # The outcome was lost with its worker, and Dask has queued the job again.
                    self._count_workers(client, may_give_up=False)
                    future.add_done_callback(ended.put)
                    continue
            del waiting[future.key]
            future.release()
            yield job, outcome

    def _next(self, client: Client, ended: queue.SimpleQueue[Future]) -> Future:
        """Wait for a job to end, for as long as there are workers or some may still come."""
        while True:
            if time.monotonic() - self._counted >= POLL and (ended.empty() or not self.threads):
                self._count_workers(client, may_give_up=ended.empty())
            with suppress(queue.Empty):
                return ended.get(timeout=POLL)

    def _count_workers(self, client: Client, *, may_give_up: bool) -> None:
        before = self.threads
        try:
            self.threads = sum(client.nthreads().values())
        except Exception:  # A closed client and a closed connection each have errors of their own.
            raise ClusterLost("the Dask scheduler was lost") from None
        self._counted = time.monotonic()
        if self.threads or before or not may_give_up:
            self._last_had_workers, self._has_warned = self._counted, False
        elif (idle := self._counted - self._last_had_workers) >= self._wait:
            raise ClusterLost(f"no worker is left, and none came within {rough_time(self._wait)}")
        elif idle >= min(RESTART, self._wait / 2) and not self._has_warned:
            self._has_warned = True
            log.warning("The cluster has no worker; waiting up to %s for one", rough_time(self._wait))


def rough_time(seconds: float) -> str:
    """Return a length of time as one would say it.

    Examples
    --------
    >>> [rough_time(seconds) for seconds in (0.2, 45, 600, 9000)]
    ['1 s', '45 s', '10 min', '2.5 h']
    """
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{round(seconds / 3600, 1):g} h"


def _try_starting_a_process(start_method: str) -> None:
    """Raise `InputError` if a new process cannot import the user's script; see `check_main_guard`."""
    context: Any = multiprocessing.get_context(start_method)
    process = context.Process(name=TRIAL_PROCESS)
    process.start()
    process.join()
    if process.exitcode:
        raise InputError(
            "the workers cannot start, because each imports the script and so runs it again; "
            'put the script\'s work, in a file, under the line if __name__ == "__main__":'
        )


def _installed_version() -> str:
    return __version__


def _check_installations(client: Client) -> None:
    """Raise `InputError` unless the scheduler and the workers can import X-Sifter.

    The scheduler unpacks each task, and without X-Sifter it would cancel them all and not say why.
    """
    advice = f"install X-Sifter {__version__} in its Python environment, and start it again"
    try:
        client.run_on_scheduler(_installed_version)
    except Exception as error:
        raise InputError(
            f"{public_address(client.scheduler.address)}: the Dask scheduler cannot import X-Sifter "
            f"({public_url(str(error))}); {advice}"
        ) from None
    # A lambda is sent with its code. A worker that is sent a function which it cannot import may shut down.
    for address, has_it in client.run(lambda: bool(find_spec("xsifter")), on_error="ignore").items():
        if not has_it:
            raise InputError(f"{address}: this Dask worker cannot import X-Sifter; {advice}")
