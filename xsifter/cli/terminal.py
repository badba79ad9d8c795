"""Show the library's log as progress, and its warnings as plain lines.

A log record of level INFO names the step that has begun. It may carry ``progress = (done, total)``, the
count of that step, or ``notice = True`` if it is a sentence to be shown once and not a step.
"""

from __future__ import annotations

import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

import click

from xsifter._plumbing.errors import XSifterWarning

LOG_INTERVAL = 5.0  # s between two lines of progress where there is no terminal to redraw
LOG_SHARE = 0.02  # of the time so far, if that is longer: a day's run logs a few hundred lines


def printable(text: str) -> str:
    """Return text on one line, and without the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def echo_columns(rows: Sequence[Sequence[str]], *, indent: str = "") -> None:
    """Print rows of text with their columns aligned; the last one is ragged."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *cells, last in rows:
        aligned = [cell.rjust(width) for cell, width in zip(cells, widths, strict=False)]
        click.echo(printable(indent + "  ".join([*aligned, last]).rstrip()))


class UnfailingStream:
    """A text stream that drops what it cannot write, so that a full disk or a closed pipe stops no run."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with suppress(OSError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def reporting(*, quiet: bool = False, verbose: bool = False) -> Iterator[list[warnings.WarningMessage]]:
    """Show progress on standard error while the body runs, and the warnings once it has succeeded.

    The list that is yielded holds the warnings so far.
    """
    if quiet and verbose:
        raise click.UsageError("give either --quiet or --verbose, not both")
    handler: logging.Handler
    if quiet:
        handler = logging.NullHandler()
    elif sys.stderr and sys.stderr.isatty() and not verbose:
        handler = _ProgressBar()
    else:
        handler = _ProgressLines(verbose=verbose)
    log = logging.getLogger("xsifter")
    level, propagate = log.level, log.propagate
    log.setLevel(logging.DEBUG if verbose else logging.INFO)
    log.propagate = False
    log.addHandler(handler)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", XSifterWarning)
            yield caught
    finally:
        log.removeHandler(handler)
        handler.close()
        log.setLevel(level)
        log.propagate = propagate
    if not quiet:
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            click.echo(f"{click.style('warning:', fg='yellow')} {printable(message)}", err=True)


class _ProgressLines(logging.Handler):
    """For a pipe or a file, and for --verbose: a thread prints the current step every few seconds.

    Warnings are printed at once. So is all else with `verbose`, except counts, which come too often.
    """

    def __init__(self, *, verbose: bool) -> None:
        super().__init__()
        self._verbose = verbose
        self._start = time.monotonic()
        self._step = ""
        self._notices: list[str] = []
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._print_until_ended, daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        message, is_notice = record.getMessage(), hasattr(record, "notice")
        if record.levelno >= logging.WARNING or (self._verbose and not hasattr(record, "progress")):
            self._print(message)
        elif is_notice:  # It waits for the next line, so that a short run prints nothing.
            self._notices.append(message)
        if record.levelno == logging.INFO and not is_notice:
            self._step = message + getattr(record, "time_left", "")

    def _print_until_ended(self) -> None:
        while not self._ended.wait(max(LOG_INTERVAL, LOG_SHARE * (time.monotonic() - self._start))):
            while self._notices:
                self._print(self._notices.pop(0))
            if self._step:
                self._print(self._step)

    def _print(self, message: str) -> None:
        click.echo(f"{time.monotonic() - self._start:7.2f} s  {printable(message)}", err=True)

    def close(self) -> None:
        self._ended.set()
        self._thread.join()
        super().close()


class _ProgressBar(logging.Handler):
    """For a terminal: one line that is redrawn, and erased at the end. A count adds the time left."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

        super().__init__()
        self._bar = Progress(
            BarColumn(bar_width=12),
            TextColumn("{task.description}", markup=False),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
            speed_estimate_period=3600,  # s; rich's 30 s can be shorter than one job of a batch
            redirect_stdout=False,
        )
        self._bar.add_task("Starting", total=None)
        self._bar.start()

    def emit(self, record: logging.LogRecord) -> None:
        message = printable(record.getMessage())
        if record.levelno >= logging.WARNING or hasattr(record, "notice"):
            self._bar.console.out(message, highlight=False)
            return
        done, total = getattr(record, "progress", (0, None))
        (task,) = self._bar.tasks
        if done and total == task.total and done >= task.completed:
            self._bar.update(task.id, description=message, completed=done)
        else:  # Another step has begun, and the speed of the last one says nothing about it.
            self._bar.remove_task(task.id)
            self._bar.add_task(message, total=total, completed=done)

    def close(self) -> None:
        if self._bar.live.is_started:  # logging closes every handler once more at exit.
            self._bar.stop()
        super().close()
