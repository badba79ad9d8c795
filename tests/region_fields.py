"""Simulated clusters with point sources in them, and the true flux within a circle around each."""

import numpy as np

from xsifter._migrations import open_store
from xsifter._stages.reading.observation import ChipPlace
from xsifter.simulation import Source, simulate

CAMERAS = {
    "ACIS-I": {"aimpoint": "I", "offset": (0.3, 0.3), "blank": (-5, 5)},
    "ACIS-S": {"aimpoint": "S", "offset": (2, 0), "blank": (-6, 2)},
    "MOS": {"camera": "MOS", "offset": (2.5, 1), "blank": (-8, -6)},
}


def cluster(camera, flux, radius, profile="beta", seed=0, **options):
    """Return a cluster of half-light `radius` in arcseconds, and three points with 60% of its flux."""
    setup = dict(CAMERAS[camera])
    (u, v), _ = setup.pop("offset"), setup.pop("blank")
    sources = [Source(flux=flux, radius=radius, profile=profile, offset=(u, v), photon_index=2.2)]
    for du, dv, share in ((1.1, 0.4, 0.4), (-0.7, 1.2, 0.15), (0.2, -1.5, 0.05)):
        sources.append(Source(flux=share * flux, offset=(u + du * radius / 60, v + dv * radius / 60)))
    options = {"exposure": 30_000, "date": 2010, "vignetted": 0.4, "random_sources": 20} | setup | options
    return simulate(sources=sources, seed=seed, **options)


def circle(field, arcsec):
    """Return a DS9 region around the cluster."""
    return f'fk5\ncircle({field.truth["ra"][0]},{field.truth["dec"][0]},{arcsec}")\n'


def blank(field, camera):
    """Return a CIAO region far from the cluster: on another CCD, and more vignetted."""
    pointing = field.observation.pointing
    x, y = pointing.focal_to_sky(*np.array(CAMERAS[camera]["blank"]) * 60 / pointing.pixel_size)
    return f"circle({x},{y},{(150 if camera == 'MOS' else 100) / pointing.pixel_size})\n"


def enclosed(field, arcsec, profile="beta"):
    """Return the fraction of the cluster's photons that the PSF leaves within a radius, by drawing some."""
    observation, rng, size = field.observation, np.random.default_rng(0), 200_000
    store, pointing = open_store(None, observation.camera.name), observation.pointing
    u, v = pointing.sky_to_focal(*(np.array(field.truth[name][:1]) for name in "xy"))
    ccd = ChipPlace.nearest(observation.camera, observation.chips, u, v).ccd
    wings = store.stamps(store.locate(u, v, aimpoint=observation.aimpoint, ccd=ccd)).wings[0, 1]
    blur = np.interp(rng.random(size), np.r_[0, wings], np.r_[0, store.wing_radii], right=1e9)
    quantile = rng.random(size)
    # The simulator cuts a beta model at 30 core radii.
    own = np.sqrt(
        -np.log1p(-quantile) if profile == "gaussian" else (1 - quantile * (1 - 901**-0.5)) ** -2 - 1
    )
    own *= field.truth["radius"][0] / np.median(own)
    return np.mean(np.abs(own + blur * pointing.pixel_size * np.exp(2j * np.pi * rng.random(size))) < arcsec)
