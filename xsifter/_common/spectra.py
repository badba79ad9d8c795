"""Source spectra."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from xsifter._plumbing import intervals
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError

ERG_PER_KEV = 1.602176634e-9
RYDBERG_KEV = 0.0136057
MODELS = ("powerlaw", "blackbody", "bremsstrahlung")

# Morrison and McCammon (1983, ApJ 270, 119), XSPEC's wabs: up to each energy in keV, the cross section
# for each hydrogen atom is (c0 + c1 E + c2 E²) / E³ in units of 1e-24 cm².
_ABSORPTION = np.array(
    [
        [0.100, 17.3, 608.1, -2150.0],
        [0.284, 34.6, 267.9, -476.1],
        [0.400, 78.1, 18.8, 4.3],
        [0.532, 71.4, 66.8, -51.4],
        [0.707, 95.5, 145.8, -61.1],
        [0.867, 308.9, -380.6, 294.0],
        [1.303, 120.6, 169.3, -47.7],
        [1.840, 141.3, 146.8, -31.5],
        [2.471, 202.7, 104.7, -17.0],
        [3.210, 342.7, 18.7, 0.0],
        [4.038, 352.2, 18.7, 0.0],
        [7.111, 433.9, -2.4, 0.75],
        [8.331, 629.0, 30.9, 0.0],
        [np.inf, 701.2, 25.2, 0.0],
    ]
)
_MAX_DEPTH = 60.0  # the optical depth is capped here, so that no band's flux is zero


@dataclass(frozen=True)
class Spectrum:
    """A spectrum that the user states, for fluxes, for a simulated source or for the builder's stamps."""

    model: str = "powerlaw"
    """One of `MODELS`, or the path of a table."""
    photon_index: float = 1.7  # A typical active galaxy, and close to the hot coronae of young stars.
    kt: float | None = None
    """keV."""
    nh: float = 0.0
    """Hydrogen atoms per cm² in front of it."""
    table: tuple[tuple[float, float], ...] = ()
    """Rising rows of keV and photons per keV, once `with_table` has read them."""

    def __post_init__(self) -> None:
        if self.model not in MODELS and not re.search(r"[./\\]", self.model):
            if not Path(self.model).is_file():
                raise InputError(f"unknown model {self.model!r}; choose {', '.join(MODELS)}, or give a file")
            object.__setattr__(self, "model", f"./{self.model}")  # So it stays a path if the file is moved.
        if not -10 <= self.photon_index <= 10:
            raise InputError(f"photon_index must be from -10 to 10, not {self.photon_index:g}")
        if self.model in MODELS[1:] and self.kt is None:
            raise InputError(f"the model {self.model} needs a temperature; give kt in keV")
        if self.model not in MODELS[1:] and self.kt is not None:
            raise InputError("kt needs a thermal model; give the model blackbody or bremsstrahlung too")
        if self.kt is not None and not 0.01 <= self.kt <= 200:
            raise InputError(f"kt must be from 0.01 to 200 keV, not {self.kt:g}")
        if self.nh and not 1e15 <= self.nh <= 1e25:
            raise InputError(f"nh must be 0, or 1e15 to 1e25 atoms per cm², as in 3e20, not {self.nh:g}")

    def __str__(self) -> str:
        if self.model == "powerlaw":
            return f"power law, photon index {self.photon_index:g}"
        return f"{self.model}, kT {self.kt:g} keV" if self.kt else f"table {Path(self.model).name}"

    def photons(self, energy: FloatArray) -> FloatArray:
        """Return photons per keV behind the absorption, in any unit. A table is 0 beyond its ends."""
        if self.model == "powerlaw":
            emitted = energy**-self.photon_index
        elif self.kt is None:
            known, density = np.transpose(self.table)
            emitted = np.interp(energy, known, density, left=0, right=0)
        elif self.model == "blackbody":
            emitted = energy**2 * np.exp(-energy / self.kt) / -np.expm1(-energy / self.kt)
        else:
            emitted = gaunt_factor(energy, self.kt) * np.exp(-energy / self.kt) / energy
        return emitted * transmission(energy, self.nh)

    def binned(self, edges: FloatArray) -> FloatArray:
        """Return the mean of `photons` in narrow bins. A table's lines count, however narrow they are."""
        knots = np.union1d(edges, np.clip([energy for energy, _ in self.table], edges[0], edges[-1]))
        emitted = replace(self, nh=0).photons((knots[1:] + knots[:-1]) / 2) * np.diff(knots)
        mean = np.add.reduceat(emitted, np.searchsorted(knots, edges[:-1])) / np.diff(edges)
        return mean * transmission((edges[1:] + edges[:-1]) / 2, self.nh)

    def of_unit_flux(self, edges: FloatArray, band: tuple[float, float]) -> FloatArray:
        """Return photons/s/cm²/keV in narrow bins, for 1 erg/s/cm² in a band."""
        self.sample(band)
        return unit_flux(self.binned(edges), edges, band)

    def sample(self, band: tuple[float, float], points: int = 200) -> tuple[FloatArray, FloatArray]:
        """Return evenly spaced energies across a band and `photons` at each, or raise if it has none."""
        energy = np.linspace(*band, points)
        if self.binned(energy).max() < 1e-200:
            raise InputError(
                f"the spectrum ({self}) has no flux from {band[0]:.3g} to {band[1]:.3g} keV; "
                "give one, in keV, that covers this band"
            )
        return energy, self.photons(energy)


def gaunt_factor(energy: FloatArray, kt: float) -> FloatArray:
    """Return hydrogen's free-free Gaunt factor for photons of `energy`, at a temperature `kt`; both in keV.

    It is the Born approximation with Elwert's Coulomb correction, averaged over Maxwell's distribution.
    """
    nodes, weights = np.polynomial.laguerre.laggauss(40)
    # The electron's speeds, in units of that in the Bohr atom.
    after, before = np.sqrt(nodes * kt / RYDBERG_KEV), np.sqrt((nodes * kt + energy[:, None]) / RYDBERG_KEV)
    born = math.sqrt(3) / math.pi * np.log((before + after) / (before - after))
    return born * before / after * np.expm1(-2 * math.pi / before) / np.expm1(-2 * math.pi / after) @ weights


def power_law(energy: FloatArray, photon_index: float, nh: float) -> FloatArray:
    """Return photons per keV, ``E**-photon_index`` behind `nh` hydrogen atoms per cm², for E in keV.

    Examples
    --------
    >>> power_law(np.array([1.0, 2.0]), 2, 1e22).round(3)
    array([0.089, 0.163])
    """
    return energy**-photon_index * transmission(energy, nh)


def transmission(energy: FloatArray, nh: float) -> FloatArray:
    """Return the fraction of the photons of each energy, in keV, that pass `nh` hydrogen atoms per cm²."""
    _, c0, c1, c2 = np.moveaxis(_ABSORPTION[np.searchsorted(_ABSORPTION[:, 0], energy)], -1, 0)
    depth = nh * 1e-24 * (c0 + c1 * energy + c2 * energy**2) / energy**3
    return np.exp(-np.minimum(depth, _MAX_DEPTH))


def log_normal(median: float, spread: float, edges: FloatArray, kept: FloatArray) -> FloatArray:
    """Return the fraction of a log-normal spectrum's photons that lie in each bin, and in the rows `kept`.

    `spread` is the standard deviation of ln(energy).
    """
    below = np.vectorize(
        lambda energy: math.erf(math.log(energy / median) / (spread * math.sqrt(2))) / 2, [float]
    )
    return np.diff(intervals.elapsed(below(kept.clip(edges[0], edges[-1])), below(edges)))


def overlap(edges: FloatArray, bands: FloatArray) -> FloatArray:
    """Return ``[bin, band]``: the fraction of each bin between `edges` that lies in each of `bands`."""
    return np.diff(np.clip(bands, edges[:-1, None], edges[1:, None])) / np.diff(edges)[:, None]


def unit_flux(spectrum: FloatArray, edges: FloatArray, band: tuple[float, float]) -> FloatArray:
    """Return a spectrum, given in the bins between `edges`, scaled to 1 erg/s/cm² in a band."""
    erg = ERG_PER_KEV * np.diff(np.clip(edges, *band) ** 2) / 2
    return spectrum / (spectrum @ erg)
