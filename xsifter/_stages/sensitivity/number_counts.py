"""The log N–log S of a field: its sources per square degree above each flux, free of Eddington's bias.

Faint sources outnumber bright ones, so more are scattered up to a measured flux than down to it. Each source
is therefore spread over the fluxes by its likelihood, times a smooth law that is fitted to all of them. Its
part at each flux then counts with the inverse of the sky area there.
"""

from __future__ import annotations

import numpy as np
from astropy.table import Table

from xsifter._common.columns import NUMBER_COUNT_COLUMNS, build_table
from xsifter._plumbing.arrays import FloatArray

LEAST_FRACTION = 0.05  # of the area. Below it the counts would be those of the law, and not of the sources.
# The law is ln(dN / d ln S), in straight pieces. Its slope has this mean and standard deviation a priori, and
# changes by about `BEND` from one piece to the next: that of the extragalactic sky goes from -0.5 to -1.5.
SLOPE, SLOPE_SPREAD, BEND = -0.8, 0.7, 0.3
PIECE = np.log(10) / 2
ROUNDS = 100  # of the fit, by expectation and maximisation
_RATIOS = np.geomspace(1e-3, 1e9, 200)  # of a source's counts to the background under it


def number_counts(sources: Table, sky_area: Table) -> Table:
    """Return the table for the clean point sources. `sky_area` is on an even grid of ln(flux)."""
    usable = (
        sources["CLEAN"]
        & (sources["TEMPLATE"] == "point")
        & (sources["FLUX_MODEL_HI"] > sources["FLUX_MODEL_LO"])
    )
    sources = sources["FLUX_MODEL", "FLUX_MODEL_LO", "FLUX_MODEL_HI", "SIGMA"][
        usable & (sources["FLUX_MODEL"] > 0)
    ]
    if not (len(sources) and len(sky_area)):
        return build_table(NUMBER_COUNT_COLUMNS, dict.fromkeys(NUMBER_COUNT_COLUMNS, np.zeros(0)))
    # The law is fitted far enough beyond the brightest source that the lack of brighter ones counts.
    sky_area = sky_area[: np.searchsorted(sky_area["FLUX"], 100 * sources["FLUX_MODEL"].max()) + 2]
    flux, area, fraction = (np.array(sky_area[name]) for name in ("FLUX", "AREA", "FRACTION"))
    likelihood = _likelihoods(sources, flux, np.log(flux[1] / flux[0]))

    x = np.log(flux / np.median(sources["FLUX_MODEL"]))
    knots = np.arange(-PIECE, x[-1], PIECE)
    basis = np.column_stack([np.ones(len(x)), x, np.maximum(x[:, None] - knots, 0)])
    prior = np.diag(np.r_[0, SLOPE_SPREAD**-2, np.full(len(knots), BEND**-2)])
    usual = np.r_[np.log(len(sources) / (np.exp(SLOPE * x) @ area)), SLOPE, np.zeros(len(knots))]
    law = usual
    for _ in range(ROUNDS):
        density = np.exp(basis @ law)
        share = density / (likelihood @ density)[:, None] * likelihood
        information = basis.T @ (basis * (density * area)[:, None]) + prior
        gradient = (share.sum(axis=0) - density * area) @ basis - prior @ (law - usual)
        change = np.linalg.solve(information, gradient)
        law = law + change / max(np.abs(change).max(), 1)

    def above(values: FloatArray) -> FloatArray:
        return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1] - values / 2

    # Each source changes the counts by its own weight, and by what it does to the law and so to the others.
    weights, scores = above(share / area), share @ basis
    by_law = above(share.sum(axis=0) / area * basis.T) - scores.T @ weights
    influence = weights + scores @ np.linalg.solve(scores.T @ scores + prior, by_law)
    values = {
        "FLUX": flux,
        "DENSITY": weights.sum(axis=0),
        "DENSITY_ERR": np.sqrt((influence**2).sum(axis=0)),
        "SOURCES": above(share.sum(axis=0)),
        "AREA": area,
        "FRACTION": fraction,
    }
    return build_table(NUMBER_COUNT_COLUMNS, values)[(fraction >= LEAST_FRACTION) & (values["SOURCES"] > 0.5)]


def _likelihoods(sources: Table, flux: FloatArray, step: float) -> FloatArray:
    """Return ``[source, flux]``: the likelihood of each source's photons, in any unit for each source.

    It is that of Poisson counts on a known background. The two are those that give the source's error
    and its significance.
    """
    best, low, high = (np.array(sources[f"FLUX_MODEL{end}"], float)[:, None] for end in ("", "_LO", "_HI"))
    precision = (2 * best / (high - low)) ** 2
    steepness = 2 * (np.log1p(_RATIOS) - _RATIOS / (1 + _RATIOS)) * (1 + 1 / _RATIOS) ** 2
    ratio = np.interp(np.array(sources["SIGMA"])[:, None] ** 2 / precision, steepness, _RATIOS)
    counts, relative = np.minimum(precision, step**-2) * (1 + 1 / ratio) ** 2, flux / best
    log_likelihood = counts * (np.log1p(ratio * relative) - relative * ratio / (1 + ratio))
    # The position was fitted. Where background matters, a fainter source could lie in a larger area of sky.
    log_likelihood += np.log1p(1 / (ratio * relative.clip(0.1)))
    return np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
