"""What can be put into a simulated field."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import Literal

from xsifter._common.spectra import Spectrum
from xsifter._plumbing.errors import InputError

__all__ = ["Source"]

SPECTRA = {"soft": (0.6, 0.3, 0.1), "typical": (0.25, 0.4, 0.35), "hard": (0.03, 0.22, 0.75)}
POWER_LAWS = {"soft": (2.5, 1e20), "typical": (1.7, 3e20), "hard": (1.7, 3e22)}
"""The photon index and column density that these names mean for a source given by its flux."""


@dataclass(frozen=True, kw_only=True)
class Source:
    """A steady, bursting or extended source. Give at most one of its positions; with none it is random."""

    counts: float | None = None
    """Photons expected where the chips are live throughout, wings included. Vignetting is not applied."""
    flux: float | None = None
    """Instead of `counts`: erg/s/cm² in 0.5–7 keV, as observed; for a burst, the mean while it lasts."""
    position: tuple[float, float] | None = None
    """RA and Dec in degrees."""
    pixel: tuple[float, float] | None = None
    """Sky x and y."""
    offset: tuple[float, float] | None = None
    """Arcminutes from the optical axis, along the focal axes u and v, which turn with the roll."""
    spectrum: str | tuple[float, float, float] = "typical"
    """"soft", "typical", "hard", or the fractions of its photons in 0.5–1.2, 1.2–2 and 2–7 keV."""
    model: str | os.PathLike[str] | None = None
    photon_index: float | None = None
    kt: float | None = None
    nh: float | None = None
    """A spectrum as `xsifter.Settings` states it, folded through the area in place of `spectrum`."""
    duration: float | None = None
    """Seconds; it makes the source a burst."""
    start: float | None = None
    """Seconds from the start of the observation to that of the burst; random by default."""
    shape: Literal["box", "fred"] = "box"
    """A constant burst, or a sudden rise whose exponential decay is cut after three e-foldings."""
    radius: float = 0.0
    """Half-light radius in arcseconds; 0 for a point."""
    profile: Literal["gaussian", "beta"] = "gaussian"
    """The beta model has β = 2/3."""

    def __post_init__(self) -> None:
        places = [place for place in (self.position, self.pixel, self.offset) if place is not None]
        shares = SPECTRA.get(self.spectrum, ()) if isinstance(self.spectrum, str) else self.spectrum
        problems = {
            "give either counts or flux": (self.counts is None) == (self.flux is None),
            "counts must be a number from 0 up": not 0 <= (self.counts or 0) < math.inf,
            "flux must be from 0 to 1e-6 erg/s/cm²": not 0 <= (self.flux or 0) <= 1e-6,
            "a flux or a power law cannot have three shares as its spectrum": self.is_folded
            and not isinstance(self.spectrum, str),
            "give only one of position, pixel and offset": len(places) > 1,
            "a place is two finite numbers": any(len(p) != 2 or not math.isfinite(sum(p)) for p in places),
            f"spectrum must be one of {', '.join(SPECTRA)}, or three shares": not (
                len(shares) == 3 and min(shares) >= 0 and 0 < sum(shares) < math.inf
            ),
            "duration must be above 0": self.duration is not None and not 0 < self.duration < math.inf,
            "start must be finite, and needs a duration": self.start is not None
            and (self.duration is None or not math.isfinite(self.start)),
            "shape must be box or fred": self.shape not in ("box", "fred"),
            "radius must be a number from 0 up": not 0 <= self.radius < math.inf,
            "profile must be gaussian or beta": self.profile not in ("gaussian", "beta"),
        }
        for problem, found in problems.items():
            if found:
                raise InputError(f"a simulated source: {problem}")
        if self.is_folded and self.stated.model != "powerlaw" and self.photon_index is not None:
            raise InputError("a simulated source: only a power law has a photon_index")

    @property
    def kind(self) -> str:
        """Its kind in the truth table: "burst", "extended" or "steady"."""
        return "burst" if self.duration else "extended" if self.radius else "steady"

    @property
    def is_folded(self) -> bool:
        """Whether its photons' energies come from a stated spectrum and the effective area."""
        return {self.flux, self.model, self.photon_index, self.kt, self.nh} != {None}

    @property
    def stated(self) -> Spectrum:
        """The spectrum of a source that `is_folded`."""
        index, nh = POWER_LAWS[str(self.spectrum)]
        index = index if self.photon_index is None else self.photon_index
        return Spectrum(
            os.fspath(self.model or "powerlaw"), index, self.kt, nh if self.nh is None else self.nh
        )

    @property
    def shares(self) -> tuple[float, ...]:
        """The fraction of its photons in each of the three bands, if it is not `is_folded`."""
        shares = SPECTRA[self.spectrum] if isinstance(self.spectrum, str) else self.spectrum
        return tuple(share / sum(shares) for share in shares)
