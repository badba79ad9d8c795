"""The fluxes of piled-up sources against the truth, and the wings of real ones against their streaks.

python benchmarks/pile_up.py [ray_traced] [simulated] [real]
"""

import sys

import numpy as np
from astropy.table import Table
from reference import DATA, detect

from xsifter import Settings
from xsifter._pipeline.steady_search import survey
from xsifter._stages.measuring.pile_up_fit import LOAD_ERROR, Rings, wings_of_stars
from xsifter._stages.modelling.streaks import streak_counts
from xsifter._stages.reading import read_observation
from xsifter.simulation import Source, simulate

# Flux, photon index, column, and arcminutes from the axis along u and v. No two share a column of the chip.
SOURCES = [
    (3e-11, 1.7, 3e20, (0.0, 0.3)),
    (3.5e-12, 1.7, 3e20, (0.5, -1.2)),
    (1.6e-11, 1.2, 3e22, (1.0, 1.5)),
    (2.3e-12, 3.0, 3e20, (-0.5, -0.8)),
    (1.4e-12, 1.7, 3e20, (1.5, -1.9)),
    (1e-11, 1.7, 3e20, (2.0, 0.9)),
    (1e-11, 1.2, 3e22, (3.5, 2.2)),
    (2.4e-13, 1.7, 3e20, (2.5, -0.2)),
]


def compare(name, sources, truth):
    east = (sources["RA"].data[:, None] - truth["ra"].data) * np.cos(np.radians(truth["dec"].data))
    rows = sources[np.hypot(east, sources["DEC"].data[:, None] - truth["dec"].data).argmin(axis=0)]
    flux, true = rows["FLUX"].data, truth["flux"].data
    errors = np.abs(true - flux) / np.where(true > flux, rows["FLUX_HI"] - flux, flux - rows["FLUX_LO"])
    print(f"{name}: {np.sum(np.abs(flux / true - 1) < 0.2)} of {len(true)} within 20%")
    for label, values in (
        ("PILE_UP", rows["PILE_UP"]),
        ("FLUX / truth", flux / true),
        ("errors off", errors),
    ):
        print(f"  {label:13}", *(f"{value:5.2f}" for value in values))


def ray_traced():
    folder = DATA / "simulated" / "piled"
    compare("MARX", detect(folder, transients=False).sources, Table.read(folder / "truth.csv"))


def simulated():
    for camera, brighter, migrations in (("ACIS", 1, (0.3, 0.5, 0.8, None)), ("MOS", 5, (0.5,))):
        sources = [Source(flux=f * brighter, photon_index=i, nh=nh, offset=at) for f, i, nh, at in SOURCES]
        setup = {"aimpoint": "S", "ccds": [7]} if camera == "ACIS" else {"ccds": [1]}
        for seed, migration in enumerate(migrations):
            field = simulate(
                sources=sources,
                exposure=12_000,
                date=2008,
                camera=camera,
                pile_up=migration,
                seed=seed,
                **setup,
            )
            compare(f"{camera}, α = {migration}", detect(field.hdus, transients=False).sources, field.truth)


def real():
    for name, path in (("θ¹ Ori C", "29128"), ("Centaurus A", "odd/cena.fits.gz")):
        found = survey(read_observation(DATA / "real" / path), Settings())
        k = int(np.nanargmax(found.sources["PILE_UP"]))
        (data_set,), n, row = found.sky.data_sets, int(found.rows.row[k]), found.sources[k]
        field, spectra = data_set.field, data_set.spectra
        rates = data_set.model.sources.rate[n]
        rings = Rings.around(
            data_set, n, n, rates[spectra.channel] * spectra.sky_shape, field.exposure.frame_seconds.max()
        )
        wings = rings._replace(signal=rings.with_wings(wings_of_stars(data_set)))
        fit = wings.fit(np.zeros(4), rates.sum(), LOAD_ERROR)
        observed, signal, *others = streak_counts(field, data_set.model, n, rates / rates.sum())
        print(
            f"{name}, counts/s: {row['NET_RATE']:.2f} detected, "
            f"{row['NET_RATE'] / (1 - row['PILE_UP']):.2f} corrected; "
            f"{fit.rate:.2f} ± {fit.rate * fit.error:.2f} from the core and the wings, "
            f"{(observed - sum(others)) / signal:.2f} ± {np.sqrt(observed) / signal:.2f} from the streak"
        )


if __name__ == "__main__":
    for part in (ray_traced, simulated, real):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
