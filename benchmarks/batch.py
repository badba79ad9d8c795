"""Measure how a batch scales with workers, whether its memory grows, and what a rerun costs.

    python benchmarks/batch.py [scaling | rerun] [--observations 100] [--exposure 30000] [--report]

Run it on an idle machine. Each search is a whole `xsifter batch` process, start-up and merge included.

`rerun` times a rerun with nothing to do, as a fraction of the search on two workers. It searches the
observations, and then enlarges that batch tenfold (`--growth`) without searching. Each added observation is
a short event file with its own OBS_ID. The batch reads it, takes its digest and writes its result as usual,
but is handed the tables of an ordinary field. A rerun opens no event file, so it has the same work as after
a real search. The larger batch's search time is an estimate: the measured one, plus the added observations
at the median RUN_TIME. That leaves out the writing of their results, so the fraction errs on the high side.
"""

import argparse
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
from astropy.table import Table
from distributed import LocalCluster

import xsifter.batch
from xsifter.simulation import simulate

ARCHIVE = 25_000  # observations
WORKERS = 2
ORIGINALS = 10  # ordinary fields whose tables the added observations get in turn
REPEATS = 3  # of each rerun; the median counts


def simulate_fields(folder: Path, count: int, exposure: float) -> None:
    for seed in range(count):
        field = simulate(
            exposure=exposure,
            random_sources=100,
            random_bursts=2,
            afterglows=4,
            aimpoint="IS"[seed % 2],
            pointing=(seed * 137.5 % 360, 20),
            roll=seed * 47 % 360,
            seed=seed,
        )
        field.write(folder / f"field{seed:04d}")


def memory(driver: psutil.Process) -> float:
    """Return the resident memory of a batch's processes together, in MB."""
    total = 0
    with suppress(psutil.Error):
        total = sum(process.memory_info().rss for process in (driver, *driver.children(recursive=True)))
    return total / 1e6


def run_batch(inputs: Path, out: Path, workers: int, options: list[str]) -> tuple[float, np.ndarray]:
    """Return the seconds that a batch took, and its memory every half second."""
    command = [sys.executable, "-m", "xsifter", "batch", inputs, "-o", out, "--workers", str(workers), "-q"]
    started, samples = time.perf_counter(), []
    with psutil.Popen([*command, *options]) as driver:
        while driver.poll() is None:
            samples.append(memory(driver))
            with suppress(psutil.TimeoutExpired):
                driver.wait(0.5)
    seconds = time.perf_counter() - started
    if set(Table.read(out / "status.fits")["STATUS"]) != {"done"}:
        sys.exit("some observations failed")
    return seconds, np.array(samples)


def scaling(root: Path, count: int, options: list[str]) -> None:
    print("workers  seconds  searching  peak MB in each quarter of the run")
    seconds = {}
    for workers in (1, 2):
        out = root / f"with{workers}"
        seconds[workers], samples = run_batch(root / "fields", out, workers, options)
        busy = sum(Table.read(out / "status.fits")["RUN_TIME"]) / workers
        peaks = "  ".join(f"{part.max(initial=0):5.0f}" for part in np.array_split(samples, 4))
        print(f"{workers:7d}  {seconds[workers]:7.1f}  {busy:9.1f}  {peaks}")
    size = sum(path.stat().st_size for path in out.rglob("*")) / count
    print(f"\nTwo workers against one: {seconds[1] / seconds[2]:.2f}×")
    print(
        f"{ARCHIVE:,} such observations: {2 * seconds[2] / count * ARCHIVE / 3600:.1f} core-hours, "
        f"{size * ARCHIVE / 1e9:.1f} GB of results"
    )


def enlarge(fields: Path, out: Path, added: int, *, report: bool) -> None:
    """Add observations to a finished batch. Only their search is replaced, by an ordinary field's result."""
    originals = cycle([xsifter.detect(path) for path in sorted(fields.iterdir())[:ORIGINALS]])
    for number in range(added):
        short = simulate(exposure=1000, ccds=[3], obs_id=1_000_000 + number, seed=number)
        short.write(fields / f"short{number:05d}")

    def search(visits, settings, notes):
        return replace(next(originals), settings=settings)

    # The worker is a thread of this process, so that it sees the replaced function.
    alone = LocalCluster(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None)
    with alone, patch("xsifter._pipeline.running.search", search):
        xsifter.batch.run(fields, out, scheduler=alone, report=report)


def rerun_times(fields: Path, out: Path, count: int, options: list[str]) -> np.ndarray:
    """Return the seconds of a rerun in Python, with the modules imported, and of one by the command."""
    seconds = []
    for _ in range(REPEATS):
        by_command, _ = run_batch(fields, out, WORKERS, options)
        by_command_status, started = Table.read(out / "status.fits", memmap=False), time.perf_counter()
        status = xsifter.batch.run(fields, out, workers=WORKERS, report="--no-report" not in options)
        seconds.append((time.perf_counter() - started, by_command))
        if not sum(status["REUSED"]) == sum(by_command_status["REUSED"]) == count:
            sys.exit(f"the rerun did not reuse all {count} results")
    return np.median(seconds, axis=0)


def rerun(root: Path, count: int, growth: int, options: list[str]) -> None:
    fields, out, added = root / "fields", root / "batch", count * (growth - 1)
    searched, _ = run_batch(fields, out, WORKERS, options)
    estimated = searched + added * np.median(Table.read(out / "status.fits")["RUN_TIME"]) / WORKERS
    small = rerun_times(fields, out, count, options)
    enlarge(fields, out, added, report="--no-report" not in options)
    large = rerun_times(fields, out, count + added, options)
    print("observations  search (s)             rerun in Python      by the command  (≤ 2%)")
    for size, search, how, reruns in (
        (count, searched, "measured", small),
        (count + added, estimated, "estimated", large),
    ):
        cells = "".join(f"{seconds:10.2f} s {seconds / search:7.2%}" for seconds in reruns)
        print(f"{size:12,}  {search:7.1f} {how:10}{cells}")
    for way, before, after in zip(("In Python", "By the command"), small, large, strict=True):
        print(
            f"{way}: {after / before:.1f} × the time for {growth} × the observations (≤ {growth}), "
            f"or {1000 * (after - before) / added:.1f} ms for each further one"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", nargs="?", choices=("scaling", "rerun"), default="scaling")
    parser.add_argument("--observations", type=int, default=100)
    parser.add_argument("--exposure", type=float, default=30_000, help="seconds")
    parser.add_argument("--growth", type=int, default=10, help="the factor by which rerun enlarges the batch")
    parser.add_argument("--report", action="store_true", help="write each observation's report too")
    arguments = parser.parse_args()
    if arguments.growth < 2:
        parser.error("--growth must be at least 2")
    count, options = arguments.observations, [] if arguments.report else ["--no-report"]
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        simulate_fields(root / "fields", count, arguments.exposure)
        for field in sorted((root / "fields").iterdir())[:2]:  # Compile for both aimpoints.
            run_batch(field, root / f"compiling-{field.name}", 1, options)
        print(f"{count} simulated observations of {arguments.exposure / 1000:g} ks\n")
        if arguments.what == "scaling":
            scaling(root, count, options)
        else:
            rerun(root, count, arguments.growth, options)


if __name__ == "__main__":
    main()
