"""Measure whether a batch gives back the rate of its simulated bursts, without and with background flares.

usage: transient_rates.py [FIELDS]

The ACIS-I fields last 20 ks. Flat-topped bursts of 20 to 2,000 s are spread evenly over the sky and the time,
with N(>F) ∝ F^-1.5 from far below the threshold. With flares, half of the time has 15 times the background.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table
from distributed import LocalCluster

import xsifter.batch
from xsifter.simulation import Source, simulate

EXPOSURE, SIDE = 20_000.0, 19.0  # s, and arcminutes: a square around the chips
FAINTEST, SLOPE, BURSTS = 6e-11, 1.5, 400  # erg/cm², which is about three counts; and the number in a field
FLARES = [(3000, 4000, 15), (11_000, 6000, 15)]
YEAR = 365.25 * 86400
ON_THIS_MACHINE = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}


def bursts(rng):
    count = rng.poisson(BURSTS)
    fluences, durations = FAINTEST * (1 + rng.pareto(SLOPE, count)), 20 * 100 ** rng.random(count)
    for fluence, duration in zip(fluences, durations, strict=True):
        yield Source(flux=fluence / duration, duration=duration, offset=tuple(SIDE * (rng.random(2) - 0.5)))


def measure(folder, fields, flares):
    for seed in range(fields):
        sources = list(bursts(np.random.default_rng([seed, len(flares)])))
        field = simulate(exposure=EXPOSURE, sources=sources, flares=flares, seed=seed, obs_id=seed + 1)
        field.write(folder / "fields" / str(seed))
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **ON_THIS_MACHINE) as cluster:
        status = xsifter.batch.run(
            folder / "fields", folder / "out", scheduler=cluster, maps=True, report=False
        )
    print(status.meta["RATE"])
    rates = Table.read(folder / "out" / "transient_rates.fits")
    print("  erg/cm²  bursts  rate over the true one (68% interval)")
    for row in rates[(rates["DURATION"] == 3000) & (rates["TRANSIENTS"] > 10)][::2]:
        true = BURSTS / ((SIDE / 60) ** 2 * EXPOSURE / YEAR) * (row["FLUENCE"] / FAINTEST) ** -SLOPE
        rate, low, high = (row[name] / true for name in ("RATE", "RATE_LO", "RATE_HI"))
        print(f"  {row['FLUENCE']:.1e}  {row['TRANSIENTS']:6.0f}  {rate:.2f} ({low:.2f} to {high:.2f})")


if __name__ == "__main__":
    for own in ([], FLARES):
        print("With flares:" if own else "Without flares:")
        with tempfile.TemporaryDirectory() as scratch:
            measure(Path(scratch), int(sys.argv[1]) if len(sys.argv) > 1 else 4, own)
