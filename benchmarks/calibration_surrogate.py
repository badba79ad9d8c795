"""Whether a store from a surrogate at another roll finds the same sources. Needs MARX.

    python benchmarks/calibration_surrogate.py ACIS_I_OBSERVATION SURROGATE [MARX_FOLDER]

Three small stores are built: the default, the default with another seed, which shows what photon noise
in the stamps does by itself, and one from the other surrogate.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import xsifter
from calib_builder.build import build, plan

SECURE = 6  # σ: far enough above the cut that no small change removes a source.

observation, surrogate, *marx = sys.argv[1:]
lists = {}
with tempfile.TemporaryDirectory() as folder:
    for name, options in {
        "default": {},
        "other seed": {"seed": 1},
        "surrogate": {"surrogate": surrogate},
    }.items():
        source, recipe, layout = plan(
            marx=marx[0] if marx else None, sectors=4, ccds=(0, 1, 2, 3), aimpoints=("I",), **options
        )
        build(Path(folder, name), source, recipe, layout, workers=1)
        sources = xsifter.detect(observation, store=str(Path(folder, name)), transients=False).sources
        lists[f"{name} (roll {recipe.surrogate.roll:.0f}°)"] = sources[sources["CLEAN"]]

reference = next(iter(lists.values()))
for name, sources in lists.items():
    tree = KDTree(np.column_stack([sources["X"], sources["Y"]]))
    distance, nearest = tree.query(np.column_stack([reference["X"], reference["Y"]]))
    same = distance * 0.492 < np.maximum(reference["POS_ERR_STAT"], 1)
    secure = reference["SIGMA"] > SECURE
    ratio = np.array(sources["SIGMA"][nearest] / reference["SIGMA"])[same]
    print(
        f"{name}: {len(sources)} sources; {same.sum()} of the default's {len(reference)}, "
        f"{(same & secure).sum()} of its {secure.sum()} above {SECURE}σ; "
        f"σ ratio {np.median(ratio):.3f}, 68% within {np.quantile(abs(ratio - 1), 0.68):.1%}"
    )
