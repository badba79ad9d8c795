"""Measuring extended sources."""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from xsifter._common.columns.sources import FLUX_COLUMNS
from xsifter._common.flags import Flag
from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.s4_modelling.background_spectra import diffuse_shape
from xsifter._stages.s4_modelling.sky import Sky
from xsifter._stages.s6_fitting.position_errors import GAUSSIAN_95
from xsifter._stages.s7_measuring.apertures import aperture_radii, apertures
from xsifter._stages.s7_measuring.flux_sums import FluxSums, weighted_sums
from xsifter._stages.s7_measuring.fluxes import flux_columns, rate_per_flux
from xsifter._stages.s7_measuring.psf_shapes import psf_shapes
from xsifter._stages.s7_measuring.rows import REGION_WIDTHS, Rows, sigma_columns

if TYPE_CHECKING:
    from xsifter._stages.s6_fitting.extended.search import ExtendedSource
    from xsifter._stages.s6_fitting.extended.template_fit import Cutout
    from xsifter._stages.s6_fitting.extended.templates import ConvolvedTemplate


# Position error as a fraction of the half-light radius: no real source is round, so its centre depends on the
# fit.
ASYMMETRY_ERROR = 0.03


def measure_extended(sky: Sky, source: ExtendedSource) -> Rows:
    """Measure one extended source. Counts are those of the whole template; errors hold the shape fixed."""
    fit, cutouts = source.fit, source.region.cutouts
    size, channels = fit.template.radius, len(fit.rate)
    seconds = np.array(
        [
            _mean_live_time(cutout, convolved, fit.lib_x, fit.lib_y)
            for cutout, convolved in zip(cutouts, fit.convolved, strict=True)
        ]
    )
    exposed = seconds[:, None] * [cutout.response for cutout in cutouts]
    own = exposed * fit.rate
    share = (own.sum(axis=1) + 1e-30) / (own.sum() + 1e-30 * len(own))
    shapes = [np.column_stack(psf_shapes(cutout.visit, np.array([cutout.stamp])))[0] for cutout in cutouts]
    width, *moments = share @ shapes + np.array([0, 1, 1, 0]) * size**2 / (2 * np.log(2))
    radii = aperture_radii(np.hypot([width], size / np.sqrt(2 * np.log(2))))

    information, curvature, circles = np.zeros(channels), np.zeros((2, 2)), np.zeros((3, radii.shape[1]))
    background, sums, shares = 0.0, FluxSums.empty(1), np.zeros(len(sky.visits), np.float32)
    for k, (cutout, convolved) in enumerate(zip(cutouts, fit.convolved, strict=True)):
        visit, photons, step = cutout.visit, cutout.photons, convolved.step / 2
        shape, left, right, below, above = (
            cutout.density(convolved, photons, fit.lib_x + lib_dx, fit.lib_y + lib_dy)
            for lib_dx, lib_dy in ((0, 0), (-step, 0), (step, 0), (0, -step), (0, step))
        )
        total = cutout.others + fit.rate[photons.channel] * shape
        information += np.bincount(photons.channel, photons.weight * (shape / total) ** 2, channels)
        slopes = np.array([right - left, above - below]) / (2 * step) * fit.rate[photons.channel] / total
        curvature += slopes * photons.weight @ slopes.T

        x, y = visit.from_stack(np.array([fit.lib_x]), np.array([fit.lib_y]))
        inside = np.hypot(photons.lib_x - x, photons.lib_y - y) < REGION_WIDTHS * np.sqrt(
            np.mean(moments[:2])
        )
        background += float((photons.weight * cutout.others / total)[inside].sum())
        circles[:2] += apertures(
            visit, x, y, radii, 1.2 * visit.field.stamps.r50[[cutout.stamp]], np.array([-1])
        )[0]
        circles[2] += [convolved.enclosed(radius) @ own[k] / own.sum() for radius in radii[0]]
        sums += _flux_sums(cutout, seconds[k], total - cutout.others, own[k])
        shares[sky.number_of(visit)] = share[k]

    counts, fluxes = own.sum(axis=0), flux_columns(sums)
    variance = np.where(information > 0, exposed.sum(axis=0) ** 2 / np.maximum(information, 1e-100), 1.0)
    interval = np.maximum(counts.sum() + np.array([-1, 1]) * np.sqrt(variance.sum()), 0)
    _widen_interval(fluxes, counts.sum(), np.sqrt(variance.sum()))
    covariance = np.linalg.pinv(curvature) + np.eye(2) * (ASYMMETRY_ERROR * size) ** 2
    row = {
        "lib_x": fit.lib_x,
        "lib_y": fit.lib_y,
        "share": shares,
        "sigma": sigma_columns([source.test], channels)[0],
        "false_alarms": source.false_alarms,
        "flags": int(Flag.EXTENDED),
        "error": [GAUSSIAN_95 * np.sqrt(np.trace(covariance) / 2), *covariance[[0, 1, 0], [0, 1, 1]]],
        "seconds": seconds.sum(),
        "counts": counts,
        "variance": variance,
        "interval": interval,
        "moments": moments,
        "background": [background, np.sqrt(background)],
        "apertures": np.vstack([radii, circles]),
        "extent": [size, source.extent_sigma],
        "template": fit.template.name,
        "flux": [fluxes[name][0] for name in FLUX_COLUMNS],
    }
    return Rows(**{name: np.array([value]) for name, value in row.items()})


def measure_in_visit(
    source: ExtendedSource, cutout: Cutout, convolved: ConvolvedTemplate, confidence: float
) -> dict[str, float]:
    """Return an extended source's epoch columns for one visit, at the shape and position of the joint fit."""
    from xsifter._stages.s6_fitting.extended.template_fit import filter_template

    visit, photons, joint = cutout.visit, cutout.photons, source.fit
    fit = replace(source.region, cutouts=[cutout]).fit_rates(
        joint.template, joint.lib_x, joint.lib_y, [convolved]
    )
    seconds = _mean_live_time(cutout, convolved, fit.lib_x, fit.lib_y)
    shape = cutout.density(convolved, photons, fit.lib_x, fit.lib_y)
    own, total = fit.rate * cutout.response * seconds, cutout.others + fit.rate[photons.channel] * shape
    information = np.bincount(photons.channel, photons.weight * (shape / total) ** 2, len(own))
    net = float(own.sum())
    error = float(
        np.sqrt(
            np.sum(np.where(information > 0, (cutout.response * seconds) ** 2 / (information + 1e-100), 1))
        )
    )
    fluxes = flux_columns(_flux_sums(cutout, seconds, total - cutout.others, own))
    _widen_interval(fluxes, net, error)
    upper = net + NormalDist().inv_cdf((1 + confidence) / 2) * error
    x, y = visit.from_stack(fit.lib_x, fit.lib_y)
    return {name: float(value[0]) for name, value in fluxes.items()} | {
        "SIGMA": filter_template([visit], fit.template, fit.lib_x, fit.lib_y).sigma,
        "NET_COUNTS": net,
        "NET_COUNTS_ERR": error,
        "EXPOSURE": seconds,
        "UPPER_COUNTS": upper,
        "UPPER_FLUX": upper / seconds / float(rate_per_flux(visit.field, np.array(x), np.array(y))),
        "OFF_AXIS": float(
            visit.field.frame.pointing.off_axis(*visit.field.frame.to_sky(np.array(x), np.array(y)))
        ),
        "FLAGS": int(Flag.EXTENDED),
    }


def _widen_interval(fluxes: dict[str, FloatArray], counts: float, error: float) -> None:
    """Widen the flux interval in place to cover the counts' `error`, as it ignores background noise."""
    spread = error / max(counts, 1e-30)
    fluxes["FLUX_LO"] = np.minimum(fluxes["FLUX_LO"], fluxes["FLUX"] * max(1 - spread, 0))
    fluxes["FLUX_HI"] = np.maximum(fluxes["FLUX_HI"], fluxes["FLUX"] * (1 + spread))


def _mean_live_time(cutout: Cutout, convolved: ConvolvedTemplate, lib_x: float, lib_y: float) -> float:
    """Return the live time, weighted by the template."""
    field, grid = cutout.visit.field, cutout.grid
    weights = field.spectrum @ cutout.density(convolved, grid, lib_x, lib_y) + 1e-300
    return float(
        np.average(field.exposure.seconds[field.frame.cell_of(grid.lib_x, grid.lib_y)], weights=weights)
    )


def _flux_sums(cutout: Cutout, seconds: float, density: FloatArray, counts: FloatArray) -> FluxSums:
    """Return one visit's `FluxSums`, from the source's `density` at each photon and its total `counts`.

    The probability that a photon is the source's depends on its energy too. Otherwise particle events at
    energies where the area is nearly zero would count as source photons, and give a huge flux.
    """
    visit, channel = cutout.visit, cutout.photons.channel
    field, spectra, grid = visit.field, visit.spectra, cutout.grid
    j, i = field.frame.cell_of(grid.lib_x, grid.lib_y)
    middle = np.argmax(grid.weight)
    diffuse = visit.model.maps.diffuse[:, j, i] @ grid.weight / (grid.weight.sum() + 1e-30)
    others = diffuse_shape(spectra, int(spectra.ccd[j[middle], i[middle]]), diffuse)[cutout.bins]
    own = density * field.bins.shape(spectra.source[cutout.stamp, 0])[cutout.bins]
    weight = cutout.photons.weight * own / (own + cutout.others * others + 1e-300)
    weight = weight * (counts / np.maximum(np.bincount(channel, weight, len(counts)), 1e-300))[channel]
    energy = _energies(cutout)
    return weighted_sums(
        field, np.array([cutout.stamp]), np.array([seconds]), np.zeros(len(weight), int), energy, weight
    )


def _energies(cutout: Cutout) -> FloatArray:
    """Return each photon's keV, since the area may change a hundredfold within its bin.

    A point that stands for several photons gets the energy of one from its bin.
    """
    field, points = cutout.visit.field, cutout.photons
    near = field.kept.copy()
    for coordinate, wanted in ((field.lib_x, points.lib_x), (field.lib_y, points.lib_y)):
        near &= (coordinate > wanted.min(initial=np.inf) - 1) & (coordinate < wanted.max(initial=-np.inf) + 1)
    energy = field.events.energy[near]
    keys = field.bins.of(energy) + 1j * field.lib_x[near].astype(float)  # sorted by bin, and then by place
    order = np.argsort(keys)
    after = np.searchsorted(keys[order], cutout.bins + 1j * points.lib_x).clip(max=len(keys) - 1)
    return energy[order[after - (keys[order[after]].real != cutout.bins)]]
