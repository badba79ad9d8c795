"""Measuring extended sources."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xsifter.field.layout import Field
from xsifter.flags import Flag
from xsifter.measuring.positions import GAUSSIAN_95
from xsifter.measuring.rows import REGION_WIDTHS, Row, apertures
from xsifter.measuring.shapes import psf_shapes

if TYPE_CHECKING:
    from xsifter.searching.extended import ExtendedSource

__all__ = ["measure_extended"]

LOPSIDEDNESS = 0.03  # of the half-light radius: no real source is round, so its centre depends on the fit


def measure_extended(field: Field, sources: list[ExtendedSource]) -> list[Row]:
    """Return a row for each. Its counts are those of the whole template; its errors hold the shape fixed."""
    return [_measure(field, source) for source in sources]


def _measure(field: Field, source: ExtendedSource) -> Row:
    fit, region = source.fit, source.region
    photons, grid, blurred = region.photons, region.grid, fit.blurred
    on_grid = blurred.density(grid.channel, grid.p - fit.p, grid.q - fit.q)
    exposure = field.exposure.seconds[field.frame.cell_of(grid.p, grid.q)]
    seconds = float(np.average(exposure, weights=field.spectrum @ on_grid))

    def shape(dp: float = 0, dq: float = 0) -> np.ndarray:
        return blurred.density(photons.channel, photons.p - fit.p + dp, photons.q - fit.q + dq)

    total = region.others + fit.rate[photons.channel] * shape()
    information = np.bincount(photons.channel, photons.weight * (shape() / total) ** 2, len(fit.rate))
    variance = np.where(information > 0, seconds**2 / np.maximum(information, 1e-300), 1.0)
    step = blurred.step / 2
    slopes = np.array([shape(step) - shape(-step), shape(0, step) - shape(0, -step)]) / (2 * step)
    slopes *= fit.rate[photons.channel] / total
    covariance = np.linalg.pinv(slopes * photons.weight @ slopes.T)
    covariance += np.eye(2) * (LOPSIDEDNESS * fit.template.radius) ** 2

    width, moments = psf_shapes(field, np.array([region.stamp]))
    moments = moments[0] + np.array([1, 1, 0]) * fit.template.radius**2 / (2 * np.log(2))
    inside = np.hypot(photons.p - fit.p, photons.q - fit.q) < REGION_WIDTHS * np.sqrt(moments[:2].mean())
    background = float((photons.weight * region.others / total)[inside].sum())
    counts = fit.rate * seconds
    sigma = float(np.hypot(width[0], fit.template.radius / np.sqrt(2 * np.log(2))))
    circles = apertures(field, region.model, fit.p, fit.q, region.stamp, sigma, -1)
    fractions = [blurred.enclosed(radius) @ fit.rate / fit.rate.sum() for radius in circles[0]]
    return Row(
        p=fit.p,
        q=fit.q,
        stamp=region.stamp,
        test=source.test,
        false_alarms=source.false_alarms,
        flags=Flag.EXTENDED,
        error_radius=GAUSSIAN_95 * np.sqrt(np.trace(covariance) / 2),
        error_moments=covariance[[0, 1, 0], [0, 1, 1]],
        seconds=seconds,
        counts=counts,
        variance=variance,
        interval=np.maximum(counts.sum() + np.array([-1, 1]) * np.sqrt(variance.sum()), 0),
        moments=moments,
        background=background,
        background_error=np.sqrt(background),
        apertures=np.vstack([circles, fractions]),
        extent=fit.template.radius,
        extent_sigma=source.over_point,
        template=fit.template.name,
    )
