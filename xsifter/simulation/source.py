"""What can be put into a simulated field."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from xsifter.errors import InputError

__all__ = ["Source"]

SPECTRA = {"soft": (0.6, 0.3, 0.1), "typical": (0.25, 0.4, 0.35), "hard": (0.03, 0.22, 0.75)}


@dataclass(frozen=True, kw_only=True)
class Source:
    """A steady, bursting or extended source. Give at most one of its positions; with none it is random."""

    counts: float
    """Photons expected where the chips are live throughout, wings included. Vignetting is not applied."""
    position: tuple[float, float] | None = None
    """RA and Dec in degrees."""
    pixel: tuple[float, float] | None = None
    """Sky x and y."""
    offset: tuple[float, float] | None = None
    """Arcminutes from the optical axis, along the focal axes u and v, which turn with the roll."""
    spectrum: str | tuple[float, float, float] = "typical"
    """"soft", "typical", "hard", or the photons' shares in 0.5–1.2, 1.2–2 and 2–7 keV."""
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
            "counts must be a number from 0 up": not 0 <= self.counts < math.inf,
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

    @property
    def kind(self) -> str:
        return "burst" if self.duration else "extended" if self.radius else "steady"

    @property
    def shares(self) -> tuple[float, ...]:
        shares = SPECTRA[self.spectrum] if isinstance(self.spectrum, str) else self.spectrum
        return tuple(share / sum(shares) for share in shares)
