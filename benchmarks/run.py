"""Run the benchmarks behind docs/performance.md, one after the other, on an otherwise idle machine.

    python benchmarks/run.py

The scripts for the calibration store and for transients are named beside their figures in the docs.
"""

import subprocess
import sys
from pathlib import Path

BENCHMARKS = (
    ["speed.py"],
    ["sensitivity.py"],
    ["catalogue.py"],
    ["false_alarms.py"],
    ["false_alarms.py", "--camera", "MOS", "--runs", "120"],
    ["batch.py"],
)

if __name__ == "__main__":
    for script, *options in BENCHMARKS:
        print(f"\n== {script} {' '.join(options)}", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(script), *options], check=True)
