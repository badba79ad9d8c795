"""A user's table of a spectrum: energies and photon flux densities, as text."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from xsifter._common.spectra import MODELS, Spectrum
from xsifter._lists.columns import find_column
from xsifter._lists.text_tables import DELIMITERS, data_lines, find_header, numbered_lines, split_cells
from xsifter._plumbing.errors import InputError
from xsifter._plumbing.text import read_text

_NAMES = (["e(?:nergy)?(?:kev)?|kev"], [r"(?:ph(?:otons?)?|flux|density|model)\w*"])
_LARGEST = 1 << 26  # bytes


def with_table(spectrum: Spectrum) -> Spectrum:
    """Return the spectrum with the rows of the file that its `model` names, if it names one.

    The columns are found by their names. Without those there must be two, and the energy comes first.
    """
    if (path := spectrum.model) in MODELS:
        return spectrum
    lines = numbered_lines(read_text(Path(path).expanduser(), largest=_LARGEST))
    header, rows = find_header(lines, _NAMES), dict[float, float]()
    if header and re.search(r"(?i)erg\b|[(\[][MG]?eV\b", lines[header.place][1]):
        raise InputError(f"{path}: its header names other units; give keV and photons per keV")
    for number, line in data_lines(lines[header.place + 1 :] if header else lines):
        if not rows and not re.search(r"(?:^|[,;|])[\s\"']*[-+]?\.?\d|\s[\d.]+$", line):
            continue  # a title, or a row of units
        energy = density = math.nan
        for delimiter in [header.delimiter] if header else [*DELIMITERS[:-1], None, ","]:
            cells = split_cells(line.strip(" "), delimiter)
            with suppress(ValueError, IndexError):
                wanted = [cells[find_column(header.names, one) or 0] for one in _NAMES] if header else cells
                energy, density = (float(cell.replace(",", ".")) for cell in wanted)
                break
        if not (0 < energy < math.inf and 0 <= density < math.inf):
            raise InputError(f"{path}, line {number}: expected two numbers, keV and photon flux density")
        if rows.setdefault(energy, density) != density:
            raise InputError(f"{path}, line {number}: gives {energy:g} keV a second value; keep one")
    if len(rows) < 2:
        raise InputError(f"{path}: a spectrum needs at least two rows of keV and photon flux density")
    return replace(spectrum, table=tuple(sorted(rows.items())))
