"""Sharing compiled work between threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def thread_map(work: Callable[[Item], Outcome], items: Iterable[Item], threads: int | None) -> list[Outcome]:
    """Return the outcomes in the order of the items; `threads` of None takes every core allowed."""
    if threads is None:
        threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if threads == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))
