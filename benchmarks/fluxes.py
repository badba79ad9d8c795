"""Fluxes against the truth, and effective exposures against wavdetect's.

python benchmarks/fluxes.py
"""

import sys
from pathlib import Path

import numpy as np
from astropy.table import Table
from reference import DATA, detect

import xsifter

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.flux_fields import covered, measured, true_bands, visit

LEAST_COUNTS = 20
SPECTRA = ((1.7, 3e20), (3, 1e20), (0.5, 1e21), (1.7, 3e22), (1.7, 3e23), (4, 1e22), (7, 1e21))


def summary(columns, flux):
    return f"median {np.median(columns['FLUX'] / flux):.2f}, covered {covered(columns, 'FLUX', flux):.0%}"


def band_summary(columns, flux, index, nh):
    bands, ratios = true_bands(flux, index, nh)
    median, cover = np.median(columns["BAND_FLUX"], axis=0) / bands, covered(columns, "BAND_FLUX", bands)
    parts = [f"band {median[n]:.2f}, {cover[n]:.0%}" for n in range(3)]
    for name, ratio in ratios.items():
        parts.append(f"{name} {np.median(columns[name]) - ratio:+.2f}, {covered(columns, name, ratio):.0%}")
    errors = np.linalg.norm((columns["BAND_FLUX_HI"] - columns["BAND_FLUX_LO"])[:, :3], axis=1) / 2
    excess = columns["BAND_FLUX"][:, :3].sum(axis=1) - columns["FLUX"]
    return "; ".join([*parts, f"the bands add up for {np.mean(np.abs(excess) < errors):.0%}"])


def ray_traced():
    truth = Table.read(DATA / "simulated" / "stack" / "truth.csv")
    for number in range(1, 5):
        sources = detect(DATA / "simulated" / "stack" / f"visit-{number}", transients=False).sources
        bright = truth[(truth["kind"] == "steady") & (truth[f"due_{number}"] >= LEAST_COUNTS)]
        east = (sources["RA"].data[:, None] - bright["ra"].data) * np.cos(np.radians(bright["dec"].data))
        arcsec = 3600 * np.hypot(east, sources["DEC"].data[:, None] - bright["dec"].data)
        rows = sources[arcsec.argmin(axis=0)]
        found = arcsec.min(axis=0) < 2 + rows["POS_ERR_STAT"]
        print(
            f"Visit {number}, {found.sum()} of {len(bright)} sources:",
            summary(rows[found], bright["flux"][found]),
        )


def forced():
    folder = DATA / "simulated" / "stack"
    truth = Table.read(folder / "truth.csv")
    truth = truth[truth["kind"] == "steady"]
    limits = xsifter.limit(sorted(folder.glob("visit-*")), truth["ra"], truth["dec"])
    limits = limits[limits["OBS_ID"] == "all"]
    seen = limits["COVERED"]
    print(f"At {seen.sum()} true positions:", summary(limits[seen], truth["flux"][seen]))


def exposures():
    for obsid in ("29128", "30892", "28964"):
        listed = Table.read(DATA / "real" / "wavdetect" / f"{obsid}.fits")
        limits = xsifter.limit(DATA / "real" / obsid, listed["RA"].data, listed["DEC"].data)
        ratio = limits["EFFECTIVE_EXPOSURE"].data / listed["EXPTIME"].data
        within = np.mean(np.abs(ratio - 1) < 0.1)
        print(f"ObsID {obsid}: {within:.0%} of {len(ratio)} within 10%, median {np.nanmedian(ratio):.2f}")


def simulated():
    for date in (2002, 2024):
        for index, nh in SPECTRA:
            options = {"photon_index": index, "nh": nh, "date": date}
            counts_per_flux = np.median(visit(1e-16, exposure=300, **options)[1]["counts"]) * 1e18
            print(f"{date}, index {index}, column {nh:g}:")
            for counts in (5, 25, 300):
                flux = counts / counts_per_flux
                columns = measured(visit(flux, seed=counts, **options))
                print(
                    f"  {counts} counts: {summary(columns, flux)}; {band_summary(columns, flux, index, nh)}"
                )


if __name__ == "__main__":
    for part in (ray_traced, forced, exposures, simulated):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
