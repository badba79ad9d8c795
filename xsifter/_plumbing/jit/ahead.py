"""Compiling on every core.

A search compiles each function when it comes to it. From the first that it lacks, helper processes
work through `signatures` from the other end, and all meet in the cache. They are plain commands and
not children of `multiprocessing`, so a user's script needs no ``__main__`` guard.
"""

from __future__ import annotations

import contextlib
import gc
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator

from xsifter._plumbing.jit import cache
from xsifter._plumbing.jit.dispatcher import Compiled, Types
from xsifter._plumbing.threads import thread_count

log = logging.getLogger("xsifter")

MOST_HELPERS = 5  # each takes 0.3 GB, and more would only wait for the longest chain of calls


@contextlib.contextmanager
def compiling_ahead(threads: int | None) -> Iterator[None]:
    """Share among this many cores whatever the body has to compile, and report it as progress."""
    team = _Team(min(thread_count(threads) - 1, MOST_HELPERS))
    Compiled.around_compiling.append(team.compiling)
    try:
        yield
    finally:
        Compiled.around_compiling.remove(team.compiling)
        for helper in team.helpers:
            helper.kill()
            helper.communicate()


class _Team:
    def __init__(self, size: int) -> None:
        self.size = size
        self.helpers: list[subprocess.Popen[bytes]] = []
        self._missing: set[str] | None = None
        self._made: set[str] = set()

    @contextlib.contextmanager
    def compiling(self, function: Compiled, types: Types) -> Iterator[None]:
        self._announce(function, types)
        yield

    def _announce(self, function: Compiled, types: Types) -> None:
        if self._missing is None:
            from xsifter._plumbing.jit.signatures import listed

            names = (other.entry_name(kinds) for other, kinds in listed())
            self._missing = {name for name in names if not cache.is_kept(name)}
        if (name := function.entry_name(types)) not in self._missing:
            return
        done = sum(other in self._made or cache.is_kept(other) for other in self._missing)
        total = len(self._missing)
        if not self.helpers and cache.cache_folder():
            self._start(min(self.size, total - done - 1))
        self._made.add(name)
        extra = {"progress": (done, total)}
        log.info("Compiling, on the first run only: %d of %d", done, total, extra=extra)

    def _start(self, count: int) -> None:
        command = [sys.executable or "", "-P", "-m", __name__]
        settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
        with contextlib.suppress(OSError):  # Without helpers it only takes longer.
            for _ in range(count):
                self.helpers.append(
                    subprocess.Popen(
                        command,
                        env=os.environ | settings,
                        stdin=subprocess.PIPE,
                        stdout=subprocess.DEVNULL,
                        stderr=subprocess.DEVNULL,
                    )
                )


def _help() -> None:
    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)  # returns when the pipe closes, however the parent ends
        os._exit(0)

    from xsifter._plumbing.jit.signatures import listed

    threading.Thread(target=end_with_parent, daemon=True).start()
    gc.set_threshold(500_000)
    for function, types in reversed(list(listed())):
        if not cache.is_claimed(function.entry_name(types)):
            with contextlib.suppress(Exception):  # If the search needs it, it meets the error itself.
                function.entry(types)
    os._exit(0)


if __name__ == "__main__":
    _help()
