"""What a rotated library stamp loses against a fresh MARX run at another roll. Needs MARX.

    python benchmarks/calibration_rotation.py [MARX_FOLDER]

The loss is in the counts that a source needs for 5σ. Its true PSF is one run of 100,000 photons. The
fresh filter is made from a second such run, so the library's own photon noise counts as loss too.
"""

import sys
from dataclasses import replace

import numpy as np

from calib_builder.sources import Site
from calib_builder.sources.marx import Marx
from calib_builder.stamps import bin_photons, finish_stamp
from calibration_store import open_store
from xsifter import pmf

PHOTONS = 100_000
BACKGROUNDS = (1e-4, 5e-3, 1.0)
# Aimpoint, CCD, u, v, channel, roll.
CASES = [
    ("I", 3, 40, 40, 1, 39.2),
    ("I", 2, -500, 500, 0, 117.0),
    ("I", 0, -900, -900, 2, 219.2),
    ("S", 7, 0, 0, 1, 129.2),
    ("S", 6, -1100, 200, 1, 237.0),
    ("S", 9, 2500, -300, 1, 61.0),
]


def counts_needed(model, truth, background):
    solution = pmf.thresholds(model, background=background, sigma=5)
    kernel = pmf.kernel(model, flux=solution.f_th, background=background)
    return (solution.s_th - solution.null.mean) / np.sum(kernel * truth)


store, marx = open_store(), Marx(*sys.argv[1:2])
print(f"loss at backgrounds of {BACKGROUNDS}; in brackets, without the rotation")
for aimpoint, ccd, u, v, channel, roll in CASES:
    cell = store.locate(u, v, aimpoint=aimpoint, ccd=ccd)
    stored, turned = store.stamps(cell), store.stamps(cell, roll=roll)
    recipe = replace(marx.defaults, photons=PHOTONS, surrogate=replace(marx.defaults.surrogate, roll=roll))
    # At the position asked for, not the sector's centre, so the grid of sectors counts as well.
    runs = [marx.photons(recipe, Site(aimpoint, u, v), recipe.bands[channel], seed) for seed in (1, 2)]
    truth, fresh = (bin_photons(*run, int(stored.scale)) for run in runs)
    models = finish_stamp(fresh, PHOTONS, recipe.crop), turned.psf[channel], stored.psf[channel]
    losses = []
    for background in BACKGROUNDS:
        per_pixel = background * float(stored.scale) ** 2
        best, *others = (counts_needed(model, truth / PHOTONS, per_pixel) for model in models)
        losses.append("{:5.1%} ({:5.1%})".format(*(np.array(others) / best - 1)))
    off_axis = np.hypot(u, v) * store.pixel_size / 60
    print(f"ACIS-{aimpoint}, {off_axis:4.1f}′, channel {channel}, roll {roll:5.1f}:", *losses, sep="   ")
