"""Significance, counts and upper limits at given positions."""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from xsifter._types import FloatArray
from xsifter.background.model import cell_at, is_hollow
from xsifter.background.update import with_room
from xsifter.field.layout import Field
from xsifter.field.stamps import stamp_at
from xsifter.filtering.screen import LEAST_COVERAGE
from xsifter.filtering.significance import patch_at, significance
from xsifter.flags import Flag
from xsifter.measuring.columns import LIMIT_COLUMNS
from xsifter.measuring.flagging import CONFUSION, place
from xsifter.measuring.photometry import aperture, posterior_quantiles, psf_photometry
from xsifter.searching.bright import is_piled_up
from xsifter.searching.fitting import fit_source
from xsifter.searching.pairs import CLOSEST_PAIR, CRATER_RADIUS
from xsifter.searching.points import PointSearch
from xsifter.tables import build_table

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter.searching.extended import ExtendedSource

__all__ = ["limit_table"]

POSITION_DOUBT = 1.5  # arcsec: how far a catalogued position and the pointing may disagree
ROUGH = 0.05  # fractional error of the background, from which it is emission with structure
_MEASURED = ("EXPOSURE", "SIGMA", "COUNTS", "BKG_COUNTS", "NET_COUNTS", "NET_COUNTS_ERR", "UPPER_COUNTS")


def limit_table(
    field: Field,
    search: PointSearch,
    extended: list[ExtendedSource],
    ra: FloatArray,
    dec: FloatArray,
    confidence: float,
) -> Table:
    """Return a row for each position, whether it was observed or not."""
    pointing = field.frame.pointing
    x, y = pointing.world_to_sky(ra, dec)
    p, q = np.nan_to_num(field.frame.from_sky(x, y), nan=-1.0)
    covered = field.exposure.coverage[field.frame.cell_of(p, q)] >= LEAST_COVERAGE
    stamp = stamp_at(field.stamps, p, q)
    measured, flags = np.full((len(ra), len(_MEASURED)), np.nan), np.zeros(len(ra), np.int32)
    flags[covered] = place(field, p[covered], q[covered], field.stamps.r90[stamp[covered]]).flags
    for k in np.flatnonzero(covered):
        measured[k], flag = _measure(field, search, p[k], q[k], stamp[k], confidence)
        flags[k] |= flag
    for fit in (source.fit for source in extended):
        flags[covered & (np.hypot(p - fit.p, q - fit.q) < 2 * fit.template.radius)] |= Flag.EXTENDED
    values = dict(zip(_MEASURED, measured.T, strict=True))
    values |= {"RA": ra, "DEC": dec, "X": x, "Y": y, "OFF_AXIS": pointing.off_axis(x, y), "COVERED": covered}
    values |= {"FLAGS": flags, "UPPER_RATE": values["UPPER_COUNTS"] / values["EXPOSURE"]}
    return build_table(LIMIT_COLUMNS, values)


def _measure(
    field: Field, search: PointSearch, p: float, q: float, stamp: int, confidence: float
) -> tuple[tuple[float, ...], Flag]:
    model, photons, stamps = with_room(search.model, 1), field.photons, field.stamps
    sources, n = model.sources, len(model.sources.p) - 1
    # A detected source this close may be the very one asked about, so its light is not taken away.
    reach = np.hypot(CLOSEST_PAIR * stamps.r50[stamp], POSITION_DOUBT / field.frame.arcsec)
    apart = np.hypot(sources.p - p, sources.q - q)
    same = [k for k in range(n) if apart[k] < (CRATER_RADIUS if is_hollow(sources, k) else reach)]
    sources.alive[same] = False
    sources.p[n], sources.q[n], sources.stamp[n], sources.profile[n] = p, q, stamp, 1
    fit_source(model, photons, n, False)
    patch = patch_at(model, photons, p, q, stamp, n)
    photometry = psf_photometry(patch, sources.rate[n], stamps.scale[stamp])
    seconds, channels = photometry.seconds, len(field.spectrum)

    # The channels are added up, so that the limit holds whatever the source's spectrum.
    seen, background = (
        part.reshape(channels, -1).sum(axis=0)
        for part in (patch.pixels.weight, (patch.diffuse + patch.stars) * patch.area)
    )
    signal = (
        field.spectrum @ (patch.psf * patch.area).reshape(channels, -1) / (seconds * stamps.scale[stamp] ** 2)
    )
    net = sources.rate[n].sum() * seconds
    error = 1 / np.sqrt(np.sum(signal**2 / (background + net * signal)))
    middle, upper = posterior_quantiles(seen, signal, background, net, 2 * error, np.array([0.5, confidence]))

    j, i = cell_at(model.maps.seconds, p, q)
    leak = photometry.leak * seconds
    neighbours = search.tuning.psf_error * photometry.stars / photometry.diffuse
    doubt = np.sqrt(
        model.maps.variance[:, j, i] @ leak**2
        + (model.maps.roughness[j, i] ** 2 + neighbours**2) * leak.sum() ** 2
    )
    upper = middle + np.hypot(upper - middle, NormalDist().inv_cdf(confidence) * doubt)

    flags = (
        Flag.CONFUSED if photometry.stars > max(CONFUSION * photometry.own, photometry.diffuse) else Flag(0)
    )
    if model.maps.roughness[j, i] > ROUGH:
        flags |= Flag.DIFFUSE
    if any(is_piled_up(field, model, k) for k in (n, *same)):
        flags, upper = flags | Flag.PILED_UP, np.nan  # its counts bound the flux from below only
    sigma = significance(model, photons, search.tuning, p, q, stamp, n).sigma
    in_circle = aperture(model, photons, p, q, stamps.r90[stamp], stamps.r50[stamp] / 2, n)
    return (seconds, sigma, *in_circle, net, np.hypot(error, doubt), upper), flags
