"""Fits in Sherpa, as a user makes them, and simulated fields whose spectra are known."""

import logging
from typing import NamedTuple

import numpy as np

from tests.output.tools import client
from xsifter._common.spectra import transmission
from xsifter.simulation import Source, simulate

INDEX, NH = 1.8, 3e21


class SherpaFit(NamedTuple):
    index: float
    index_error: float
    flux: float
    """erg/s/cm² in 0.5 to 7 keV, as observed."""
    flux_error: float
    """Fractional, from the counts alone."""
    hard_flux: float
    """In 2 to 7 keV, where no source is too absorbed to be seen."""


def fit(*paths, nh=NH):
    """Fit an absorbed power law to spectra, of which Sherpa is given only the PHA files."""
    ui = client("sherpa.astro.ui")
    logging.getLogger("sherpa").setLevel(logging.ERROR)
    ui.clean()
    ui.set_stat("wstat")
    ui.set_method("neldermead" if nh is None else "levmar")

    def absorbed(pars, low, high):
        energy = (low + high) / 2
        return 10 ** pars[1] * energy ** -pars[0] * (high - low) * transmission(energy, pars[2] * 1e22)

    # Sherpa's own absorption models need XSPEC.
    ui.load_user_model(absorbed, "law")
    ui.add_user_pars(
        "law",
        ["index", "level", "nh"],
        [2, -4, 0.3 if nh is None else nh / 1e22],
        parmins=[-2, -9, 0],
        parmaxs=[9, 2, 100],
        parfrozen=[False, False, nh is not None],
    )
    law, counts = ui.get_model_component("law"), 0
    for number, path in enumerate(paths, 1):
        ui.load_pha(number, str(path))
        ui.notice_id(number, 0.5, 7)
        ui.group_counts(number, 5)
        ui.set_source(number, law)
        counts += ui.calc_data_sum(0.5, 7, number)
    ui.fit()
    errors = np.sqrt(np.diag(ui.get_fit_results().covar)) if nh is not None else [np.nan]
    flux, hard = (ui.calc_energy_flux(low, 7) for low in (0.5, 2))
    return SherpaFit(law.index.val, errors[0], flux, counts**-0.5, hard)


def star(flux, index=INDEX, offset=(1.0, 1.0), **more):
    return Source(flux=flux, photon_index=index, nh=NH, offset=offset, **more)


def observed(*sources, **options):
    """Return a field of the year 2012, on one CCD of ACIS-I unless the options say otherwise."""
    usual = {"exposure": 30_000, "date": 2012.0} | ({} if "camera" in options else {"ccds": [3]})
    return simulate(sources=sources, **usual | options)


def point(*sources, **options):
    """Return a case whose target is the first source: its inputs, its arguments, and its true flux."""
    field = observed(*sources, **options)
    return [field.hdus], {"ra": field.truth["ra"][0], "dec": field.truth["dec"][0]}, sources[0].flux


def crowd(seed, _):
    """A star with a far softer one, five times as bright, 2.4″ away."""
    return point(star(3e-13), star(1.5e-12, 3.5, (1.04, 1.0)), star(3e-13, 0.5, (1.0, 1.07)), seed=seed)


def visits(seed, _):
    """A front-lit CCD early in the mission, and a back-lit one with a high background late in it."""
    source = Source(flux=4e-13, photon_index=INDEX, nh=NH, position=(150.0, 2.0))
    early = observed(source, date=2002.0, exposure=10_000, obs_id=1, seed=seed)
    late = observed(source, date=2022.0, aimpoint="S", ccds=[7], background=30, obs_id=2, seed=seed + 99)
    return [early.hdus, late.hdus], {"ra": 150.0, "dec": 2.0}, source.flux


def cluster(seed, folder):
    """A cluster, with a hard point source in its region."""
    field = observed(star(1e-12, offset=(4, 4), radius=15), star(2e-13, 0.5, (4.4, 4)), seed=seed)
    (folder / "cluster.reg").write_text(f"physical;circle({field.truth['x'][0]},{field.truth['y'][0]},120)")
    return [field.hdus], {"region": folder / "cluster.reg"}, 1e-12


CASES = {
    "on axis": lambda seed, _: point(star(1e-12), seed=seed),
    "off axis": lambda seed, _: point(star(5e-13, offset=(7, 7)), background=10, seed=seed),
    "chip gap": lambda seed, _: point(star(1e-12, offset=(-0.35, 4)), ccds=[2, 3], seed=seed),
    "crowd": crowd,
    "piled up": lambda seed, _: point(star(3e-12), pile_up=0.5, exposure=60_000, seed=seed),
    "crater": lambda seed, _: point(star(6e-11), pile_up=0.5, seed=seed),
    "region": cluster,
    "visits": visits,
    "MOS": lambda seed, _: point(star(1e-12, offset=(2, 2)), camera="MOS", seed=seed),
}
"""Each takes a seed and a folder, and returns what `point` does. The photon index is always `INDEX`."""
