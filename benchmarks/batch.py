"""Measure how a batch scales with workers, and whether its memory grows.

    python benchmarks/batch.py [--observations 100] [--exposure 30000] [--report]

Each run is a whole `xsifter batch` process, start-up and merge included. Run it on an idle machine.
"""

import argparse
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from astropy.table import Table

from xsifter.simulation import simulate

ARCHIVE = 25_000  # observations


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--observations", type=int, default=100)
    parser.add_argument("--exposure", type=float, default=30_000, help="seconds")
    parser.add_argument("--report", action="store_true", help="write each observation's report too")
    arguments = parser.parse_args()
    count, options = arguments.observations, [] if arguments.report else ["--no-report"]
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        simulate_fields(root / "fields", count, arguments.exposure)
        run_batch(root / "fields" / "field0000", root / "compiling", 1, options)
        print(f"{count} simulated observations of {arguments.exposure / 1000:g} ks\n")
        print("workers  seconds  searching  peak MB in each quarter of the run")
        seconds = {}
        for workers in (1, 2):
            out = root / f"with{workers}"
            seconds[workers], samples = run_batch(root / "fields", out, workers, options)
            busy = sum(Table.read(out / "status.fits")["RUN_TIME"]) / workers
            peaks = "  ".join(f"{part.max(initial=0):5.0f}" for part in np.array_split(samples, 4))
            print(f"{workers:7d}  {seconds[workers]:7.1f}  {busy:9.1f}  {peaks}")
        again, _ = run_batch(root / "fields", out, 2, options)
        size = sum(path.stat().st_size for path in out.rglob("*")) / count
    print(f"\nTwo workers against one: {seconds[1] / seconds[2]:.2f}×")
    print(f"A rerun with nothing to do but merge: {again:.1f} s")
    print(
        f"{ARCHIVE:,} such observations: {2 * seconds[2] / count * ARCHIVE / 3600:.1f} core-hours, "
        f"{size * ARCHIVE / 1e9:.1f} GB of results"
    )


if __name__ == "__main__":
    main()
