"""The template spectra that the filter looks for, folded through a visit's response at each stamp."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xsifter._common.spectra import power_law
from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.s2_layout.energy import FINE_EDGES
from xsifter._stages.s2_layout.field import Field

UNIT_AREA = 400.0  # cm², only to keep the numbers near 1
FLAT_FRACTION = 0.02  # of a source's photons are spread over all bins, as by pile-up and lost charge


class _TemplateSpectrum(NamedTuple):
    """An absorbed power law. `nh` is in cm⁻²."""

    share: float
    """Its fraction of the false-alarm probability."""
    photon_index: float
    nh: float
    median: float
    spread: float
    """The median in keV and the spread in ln(energy) of a log-normal like its detected spectrum.

    That log-normal is used if the store has no effective area.
    """


# A typical active nucleus or coronal star; a supersoft source; an obscured nucleus.
_TEMPLATES = (
    _TemplateSpectrum(0.72, 1.8, 1e21, 1.7, 0.65),
    _TemplateSpectrum(0.11, 4.5, 3e20, 0.6, 0.45),
    _TemplateSpectrum(0.17, 1.0, 5e22, 4.3, 0.3),
)
SHARES = np.array([template.share for template in _TEMPLATES])
"""The fractions of the false-alarm probability given to the typical, the soft and the hard spectrum."""


def template_spectra(field: Field) -> FloatArray:
    """Return ``[stamp, spectrum, bin]``: the rates of a source of unit flux with each template spectrum.

    The unit is arbitrary, but the same at every place and date.
    """
    edges, response = field.bins.edges, field.response
    rates = []
    for template in _TEMPLATES:
        if response is not None:
            photons = power_law(response.energy, template.photon_index, template.nh)
            counted = np.diff(response.edges) * (response.energy > FINE_EDGES[0])
            rates.append(response.detected(photons / (photons @ counted * UNIT_AREA), edges))
        else:
            width = template.spread * math.sqrt(2)
            below = [math.erf(math.log(edge / template.median) / width) / 2 for edge in edges]
            off_axis = np.hypot(*field.store.centres[field.stamps.cell].T) * field.store.pixel_size / 60
            vignetting = field.observation.camera.vignetting(off_axis[:, None], (edges[1:] + edges[:-1]) / 2)
            rates.append(np.diff(below) * vignetting)
    spectra = np.stack(rates, axis=1).astype(float)
    flat = FLAT_FRACTION * spectra.sum(axis=2, keepdims=True) * np.diff(edges) / (edges[-1] - edges[0])
    return np.ascontiguousarray(spectra + flat + 1e-9)
