"""The options of a build. With the PSF source's version they determine every byte of the store.

Among them is the source spectrum, which weights the energies within a channel.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from xsifter._common.spectra import MODELS, Spectrum
from xsifter._lists.spectrum_table import with_table
from xsifter._plumbing.errors import InputError


def parse_spectrum(text: str) -> Spectrum:
    """Return the spectrum at the telescope that a photon index or a file's name stands for."""
    with suppress(ValueError):
        return Spectrum(photon_index=float(text))
    if text in MODELS or not Path(text).is_file():
        raise InputError(f"--spectrum {text}: give a photon index from -10 to 10, or a text file")
    return with_table(Spectrum(text))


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
