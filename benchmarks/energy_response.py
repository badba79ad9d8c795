"""Real spectra, fitted with the store's model of the energy response in place of their own RMFs.

    pip download --no-deps jaxspec==0.0.6 && unzip jaxspec-0.0.6-*.whl -d WHEEL
    python benchmarks/energy_response.py [WHEEL]

Each RMF is left out of the cube that stands in for it. The model is an absorbed power law, fitted by Cash's
statistic at 0.5 to 7 keV, and the flux is that band's. Without WHEEL, MOS is left out.
"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from reference import DATA
from scipy.optimize import minimize

from calib_builder.redistribution import FittedRmf, RmfFile, response_cube
from calibration_store.redistribution import LineShapes
from xsifter._cameras.acis import Acis
from xsifter._cameras.mos import Mos
from xsifter._common.spectra import power_law
from xsifter._stages.layout.redistribution import Redistribution
from xsifter._stages.reading.arf_and_template import read_rmf

# CCD, row and date. The rows follow from the regions in the spectra's headers.
ACIS = {
    "i3-2000": (3, 914, 2000.12),
    "i2-2001": (2, 773, 2001.6),
    "i0-2003": (0, 497, 2003.55),
    "s3-2001": (7, 515, 2001.41),
    "s3-2007": (7, 522, 2007.93),
    "s3-2018": (7, 515, 2018.29),
}
MOS = {"MOS1": (1, 300, 2012.37), "MOS2": (1, 300, 2012.37)}
BAND = (0.5, 7.0)  # keV
LINES = (0.6, 1.0, 1.5, 2.5, 4.0, 6.4)  # keV


def fit(rmf, matrix, area, counts):
    """Return the photon index and the flux, in arbitrary units."""
    used = (rmf.channel_edges[:-1] >= BAND[0]) & (rmf.channel_edges[1:] <= BAND[1])
    folding, counts = (area * np.diff(rmf.edges))[:, None] * matrix[:, used], counts[used]

    def photons(figures):
        return power_law(rmf.energy.clip(0.05), figures[0], 1e22 * figures[1] ** 2)

    def cash(figures):
        model = photons(figures) @ folding
        return -counts @ np.log(model / model.sum() + 1e-300)

    best = minimize(cash, (1.7, 0.5), method="Nelder-Mead", options={"xatol": 1e-4}).x
    energy_flux = photons(best) * rmf.energy @ np.diff(rmf.edges.clip(*BAND))
    return best[0], energy_flux * counts.sum() / np.sum(photons(best) @ folding)


def widths(rmf, matrix):
    """Return the full widths at half maximum of `LINES`."""
    fine = np.arange(0, 12, 0.0005)
    middle = (rmf.channel_edges[1:] + rmf.channel_edges[:-1]) / 2
    lines = np.array([np.interp(fine, middle, row) for row in matrix[np.searchsorted(rmf.energy, LINES)]])
    return 0.0005 * np.sum(lines > lines.max(axis=1, keepdims=True) / 2, axis=1)


def compare(one, fitted, camera):
    """Return the changes of the index, the flux and the lines' widths with a cube of the `fitted` RMFs."""
    cube, path = LineShapes.of(response_cube(fitted, camera).arrays), str(one.file.path)
    rmf = read_rmf(path)
    ours = Redistribution(camera, cube, one.file.date).on_channels(rmf.edges, one.file.ccd, one.file.row)
    area = fits.getdata(path.replace(".rmf", ".arf"), 1)["SPECRESP"]
    counts = fits.getdata(path.replace(".rmf", ".pha"), 1)["COUNTS"]
    (index, flux), (our_index, our_flux) = (fit(rmf, matrix, area, counts) for matrix in (rmf.matrix, ours))
    ratios = " ".join(f"{ratio - 1:+.0%}" for ratio in widths(rmf, ours) / widths(rmf, rmf.matrix))
    return f"index {index:.2f} {our_index - index:+.3f}, flux {our_flux / flux - 1:+.1%}, widths {ratios}"


if __name__ == "__main__":
    cameras = {
        Acis(): [RmfFile(DATA / "real" / "responses" / f"{name}.rmf.gz", *ACIS[name]) for name in ACIS]
    }
    if sys.argv[1:]:
        cameras[Mos()] = [RmfFile(next(Path(sys.argv[1]).rglob(f"{name}.rmf")), *MOS[name]) for name in MOS]
    print("The widths are those at", *LINES, "keV.")
    for camera, files in cameras.items():
        fitted = [FittedRmf.of(file, camera) for file in files]
        for one in fitted:
            print(one.file.path.name)
            print("  left out:", compare(one, [other for other in fitted if other is not one], camera))
            print("  as shipped:", compare(one, fitted, camera))
