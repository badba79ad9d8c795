"""What Sherpa fits to the files of `xsifter extract`, against the truth and against the catalogue.

python benchmarks/spectra.py [simulated] [orion]

It needs Sherpa: pip install ".[test-sherpa]".
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from reference import DATA

import xsifter

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.spectral_fits import CASES, INDEX, fit

SEEDS = 5


def simulated(folder):
    print(f"Means of {SEEDS} fields, with their errors: index less the truth; flux over the truth's and FLUX")
    for name, case in CASES.items():
        rows = []
        for seed in range(SEEDS):
            inputs, target, flux = case(seed, folder)
            result = xsifter.stack(inputs, transients=False, threads=1)
            counts = result.extract(**target, out=folder / "spectra", overwrite=True)["COUNTS"][0]
            best, listed = fit(folder / "spectra" / "1.pha"), result.limit(**target)["FLUX"][0]
            rows.append([best.index - INDEX, best.flux / flux, best.flux / listed, counts])
        mean, error = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1) / SEEDS**0.5
        print(f"{name:9}", *(f"{mean[n]:7.3f} ± {error[n]:.3f}" for n in range(3)), f"{mean[3]:6.0f} counts")


def orion(folder):
    result = xsifter.detect(DATA / "real" / "29128", transients=False)
    stars = result.sources[np.argsort(-result.sources["NET_COUNTS"])[:60]]
    hard = result.bands[result.bands["BAND"] == "hard"]["FLUX"][stars["COMPONENT"] - 1]
    spectra = result.extract(stars["RA"], stars["DEC"], out=folder / "orion")
    best = [fit(folder / "orion" / name, nh=None) for name in spectra["FILE"]]
    ratios = np.array([(one.flux, one.hard_flux) for one in best]) / np.transpose([stars["FLUX"], hard])
    for name, own in (("whole", spectra["CORE_RADIUS"] == 0), ("without a core", spectra["CORE_RADIUS"] > 0)):
        broad, hard = np.percentile(ratios[own], [16, 50, 84], axis=0).T.round(2)
        print(f"{own.sum()} stars, {name}: fit over catalogue {broad} in 0.5-7 keV, and {hard} in 2-7 keV")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xsifter.XSifterWarning)
    with tempfile.TemporaryDirectory() as name:
        for part in (simulated, orion):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(name))
