"""The source spectrum, which weights the energies within a channel."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError
from xsifter._stages.s1_reading.text import read_text

__all__ = ["Spectrum"]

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
