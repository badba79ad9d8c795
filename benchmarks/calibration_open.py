"""The time to open the shipped store and make a first lookup, after imports, and that of later ones.

python benchmarks/calibration_open.py
"""

import time
from contextlib import contextmanager

import numpy as np
import zarr  # noqa: F401 (the store imports it late)

from calibration_store import open_store


@contextmanager
def timed(label):
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    print(f"{label}: {time.perf_counter() - wall:.3f} s, CPU {time.process_time() - cpu:.3f} s")


def look_up(store, u, v):
    cells = store.locate(u, v, aimpoint="I", ccd=(u > 0) + 2 * (v > 0))
    store.stamps(np.unique(cells)[::16])
    store.thresholds(cells, 1, 5e-3)
    store.curve(cells, 1, 5e-3)


u, v = np.random.default_rng(0).uniform(-1000, 1000, (2, 4000))
with timed("open, and stamp, thresholds and curve at one position"):
    look_up(open_store(), u[:1], v[:1])
with timed("open, and the same at 4,000 positions on four CCDs"):
    store = open_store()
    look_up(store, u, v)
with timed("the 4,000 again"):
    look_up(store, u, v)
