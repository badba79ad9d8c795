"""The lookup's σ against the exact one, at random stamps, backgrounds and scores off the grid.

python benchmarks/calibration_interpolation.py [STORE]
"""

import sys
from itertools import pairwise

import numpy as np

from calibration_store import open_store
from xsifter import pmf

POINTS = 1000

store = open_store(sys.argv[1] if len(sys.argv) > 1 else None)
random = np.random.default_rng(1)
rows = []
while len(rows) < POINTS:
    cell, channel = random.integers(len(store.centres)), random.integers(len(store.channel_edges) - 1)
    background = np.exp(random.uniform(*np.log(store.backgrounds[[0, -1]])))
    stamps = store.stamps(cell)
    per_pixel = background * float(stamps.scale) ** 2
    _, f_th = store.thresholds(cell, channel, background)
    null = pmf.ExactNull(pmf.kernel(stamps.psf[channel], flux=f_th, background=per_pixel), per_pixel)
    score = random.uniform(*null.score([3, 8]))
    rows.append((background, store.sigma(cell, channel, background, score) - null.sigma(score)))

background, error = np.transpose(rows)
print(f"{'backgrounds':>20} {'points':>7} {'≤ 0.1σ':>8} {'≤ 0.25σ':>8} {'lowest':>8} {'highest':>8}")
edges = np.geomspace(*store.backgrounds[[0, -1]], 5)
for low, high in [*pairwise(edges), edges[[0, -1]]]:
    own = error[(background >= low) & (background <= high)]
    within = [f"{np.mean(abs(own) <= limit):8.1%}" for limit in (0.1, 0.25)]
    print(f"{low:9.2g} – {high:8.2g} {len(own):7}", *within, f"{own.min():+8.3f} {own.max():+8.3f}")
