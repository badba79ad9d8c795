"""The fluence of a burst's weighted photons."""

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray
from xsifter._stages.layout.field import Field
from xsifter._stages.measuring.cutouts import Cutouts, band_response
from xsifter._stages.measuring.spectrum_fit import fit_spectra


def fluence_per_count(
    field: Field, stamp: IntArray, source: IntArray, energy: FloatArray, weight: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the erg/cm² in the flux band that each count stands for, and its fractional error."""
    from dataclasses import replace

    if field.response is None:
        return np.full(len(stamp), np.nan), np.full(len(stamp), np.nan)
    response = band_response(
        replace(field.response, area=field.response.area[stamp]), field.response.recorded(field.bins.edges)
    )
    cells, each = np.zeros((len(stamp), len(field.bins.channel), 1)), np.arange(len(stamp))
    np.add.at(cells, (source, field.bins.of(energy), 0), weight)  # type: ignore[arg-type]
    none = 0 * cells
    cutouts = Cutouts(each, each, cells, none + 1, none + 1e-12, none, none > 0, response, none, none, none)
    levels = fit_spectra(cutouts, each, len(each))[0]
    flux, counts = (
        np.sum(part * levels, axis=1) for part in (response.flux[:, 0], response.rates.sum(axis=1))
    )
    return flux / counts, 0.5 / np.sqrt(cells.sum(axis=(1, 2)) + 1)
