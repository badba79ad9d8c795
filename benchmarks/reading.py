"""Measure reading: CPU time against unpacking alone, and peak memory for ten million events.

python benchmarks/reading.py
"""

import gzip
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from xsifter._stages.reading import read_observation
from xsifter.simulation import simulate

EVENTS_AT_QUIET_LEVEL = 70_000  # In 100 ks on four front-lit CCDs.

# Each step has a process of its own, so that neither's peak memory counts for the other.
WRITE = """
import sys
from xsifter.simulation import simulate
simulate(exposure=1e5, background=float(sys.argv[2])).hdus.writeto(sys.argv[1])
"""
READ = """
import resource, sys, time
from xsifter._stages.reading import read_observation
start = time.process_time()
count = len(read_observation(sys.argv[1]).events)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
print(f"read {count:,} events: {time.process_time() - start:.1f} s of CPU, {peak:.2f} GB at the peak")
"""


def cpu_time(work):
    times = []
    for _ in range(5):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def main():
    with tempfile.TemporaryDirectory() as folder:
        field = simulate(exposure=1e5, background=1.3)
        path = field.write(folder)
        reading = cpu_time(lambda: read_observation(path))
        unpacking = cpu_time(lambda: gzip.decompress(path.read_bytes()))
        count = len(field.observation.events)
        print(f"read {count:,} events: {reading:.3f} s of CPU, {reading / unpacking:.1f} times gunzip alone")
        for exposure in (1e3, 1e5, 1e6):
            seconds = cpu_time(lambda exposure=exposure: simulate(exposure=exposure).hdus)
            print(f"simulate {exposure / 1e3:g} ks of background: {seconds:.2f} s of CPU")
        large = str(Path(folder, "large.fits"))
        subprocess.run([sys.executable, "-c", WRITE, large, str(1e7 / EVENTS_AT_QUIET_LEVEL)], check=True)
        subprocess.run([sys.executable, "-c", READ, large], check=True)


if __name__ == "__main__":
    main()
