"""The options of a build. With the PSF source's version they determine every byte of the store.

Among them is the source spectrum, which weights the energies within a channel.
"""

import math
import re
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError
from xsifter._plumbing.text import read_text

_SAMPLES = 200
_NUMBER = r"[-+]?[\d.]+([eE][-+]?\d+)?"


@dataclass(frozen=True)
class Spectrum:
    """Photons per keV at the telescope: a power law, or a table of (keV, flux density) if one is given."""

    photon_index: float = 1.7  # A typical active galaxy, and close to the hot coronae of young stars.
    table: tuple[tuple[float, float], ...] = ()
    name: str = ""

    @classmethod
    def parse(cls, text: str) -> "Spectrum":
        """Return the spectrum that a photon index or a file's name stands for."""
        try:
            index = float(text)
        except ValueError:
            return cls(table=_read_table(Path(text)), name=Path(text).name)
        if not abs(index) <= 10:
            raise InputError(f"--spectrum {text}: a photon index must be from -10 to 10")
        return cls(photon_index=index)

    def __str__(self) -> str:
        return f"table {self.name}" if self.table else f"power law, photon index {self.photon_index:g}"

    def sample(self, band: tuple[float, float]) -> tuple[FloatArray, FloatArray]:
        """Return evenly spaced energies across a band, and the flux density at each."""
        energy = np.linspace(*band, _SAMPLES)
        if not self.table:
            return energy, energy**-self.photon_index
        known, density = np.transpose(self.table)
        flux = np.interp(energy, known, density, left=0, right=0)
        if not flux.any():
            raise InputError(
                f"{self.name}: the spectrum has no flux from {band[0]:.3g} to {band[1]:.3g} keV; "
                "give one, in keV, that covers every channel"
            )
        return energy, flux


def _read_table(path: Path) -> tuple[tuple[float, float], ...]:
    """Read two columns, as a program or a spreadsheet saves them: energy first, unless headed otherwise."""
    try:
        text = read_text(path)
    except InputError as error:
        raise InputError(f"{error} (--spectrum takes a photon index or a text file)") from None
    rows: list[tuple[float, float]] = []
    heading = ""
    for number, line in enumerate(text.splitlines(), 1):
        line = line.partition("#")[0].replace('"', "").strip()
        if ";" in line or re.fullmatch(r"[^\s,]+(,[^\s,]+)?\s+[^\s,]+(,[^\s,]+)?", line):
            line = line.replace(",", ".")  # Something else separates the columns, so a comma is decimal.
        words = re.findall(r"[^\s,;]+", line)
        if not rows and not any(re.fullmatch(_NUMBER, word) for word in words):
            heading = line.lower() or heading
            continue
        if not words:
            continue
        if re.match(r"\W*flux.*[\s,;](energy|kev)\b[^,;]*$", heading):
            words.reverse()
        try:
            energy, flux = map(float, words)
        except ValueError:
            energy = flux = np.nan
        if not (0 < energy < np.inf and 0 <= flux < np.inf):
            raise InputError(f"{path}, line {number}: expected two numbers, keV and photon flux density")
        rows.append((energy, flux))
    if len(rows) < 2:
        raise InputError(f"{path}: a spectrum needs at least two rows of keV and photon flux density")
    return tuple(sorted(rows))


# Dense where detections are decided. Beyond the last, candidates are few and are computed directly.
SIGMA_LEVELS = (0, 0.5, 1, 1.5, *(quarter / 4 for quarter in range(8, 33)), 9, 10, 12, 14, 17, 20)

_BACKGROUNDS_PER_DECADE = 4


@dataclass(frozen=True)
class Surrogate:
    """The observation whose pointing and roll, in degrees, fix the frame of the stamps."""

    obsid: str
    ra: float
    dec: float
    roll: float


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What to build. `xsifter-calib build --help` describes each option, and each PSF source has defaults."""

    surrogate: Surrogate
    sectors: int
    channel_edges: tuple[float, ...]
    backgrounds: tuple[float, ...]
    photons: int
    crop: float = 0.99
    aspect_blur: float = 0.3
    spectrum: Spectrum = field(default_factory=Spectrum)
    design_sigma: float = 4.0
    null: str = "exact"
    draws: int = 5000
    seed: int = 0
    note: str = ""

    def __post_init__(self) -> None:
        edges, grid = self.channel_edges, self.backgrounds
        rules = {
            "--sectors must be from 1 to 64": 1 <= self.sectors <= 64,
            "--channel-edges needs two or more rising energies from 0.1 to 12 keV": (
                _rising(edges) and edges[0] >= 0.1 and edges[-1] <= 12
            ),
            "--backgrounds needs two or more rising values from 1e-13 to 1000": (
                _rising(grid) and grid[0] >= 1e-13 and grid[-1] <= 1000
            ),
            "--photons must be at least 100": self.photons >= 100,
            "--crop is a fraction from 0.5 to 1, such as 0.99": 0.5 <= self.crop <= 1,
            "--aspect-blur must be from 0 to 10 arcsec": 0 <= self.aspect_blur <= 10,
            "--design-sigma must be from 2 to 10": 2 <= self.design_sigma <= 10,
            "--null is exact or simulate": self.null in ("exact", "simulate"),
            "--draws must be at least 1000": self.draws >= 1000,
            "--seed must not be negative": self.seed >= 0,
        }
        for rule, kept in rules.items():
            if not kept:
                raise InputError(rule)
        for band in self.bands:
            self.spectrum.sample(band)

    @property
    def bands(self) -> list[tuple[float, float]]:
        """The lower and upper edge of each channel, in keV."""
        return list(pairwise(self.channel_edges))

    @property
    def sigma_levels(self) -> tuple[float, ...]:
        """The levels of the γ–S curves, which include the design significance."""
        return tuple(sorted({*map(float, SIGMA_LEVELS), self.design_sigma}))


def background_grid(low: float, high: float, points: int | None = None) -> tuple[float, ...]:
    """Return backgrounds in equal ratios, by default four to a decade."""
    if not 0 < low < high < math.inf or (points is not None and points < 2):
        raise InputError("--backgrounds needs 0 < LOW < HIGH and at least two points")
    points = points or max(round(_BACKGROUNDS_PER_DECADE * math.log10(high / low)), 1) + 1
    return tuple(float(f"{value:.12g}") for value in np.geomspace(low, high, points))


def _rising(values: tuple[float, ...]) -> bool:
    return len(values) >= 2 and all(low < high for low, high in pairwise(values))
