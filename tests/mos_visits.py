"""Simulated event files of MOS1 and MOS2 that were taken together."""

from xsifter.simulation import Source, simulate

PLACES = [(150.02, 2.01), (149.98, 2.03), (150.01, 1.97)]
MOUNTING = 89.71  # degrees by which MOS2 is turned


def mos_file(camera, obs_id=7, counts=(300, 300, 300), date=2012.0):
    """Return 3 ks on the central CCD, with these counts at the `PLACES`."""
    sources = [Source(counts=own, position=place) for own, place in zip(counts, PLACES, strict=True)]
    options = {"exposure": 3000, "ccds": [1], "poisson": False, "seed": 10 * obs_id + camera}
    hdus = simulate(camera="MOS", sources=sources, obs_id=obs_id, date=date, **options).hdus
    header = hdus["EVENTS"].header
    header.update(INSTRUME=f"EMOS{camera}", EXPIDSTR=f"S00{camera}")
    header["PA_PNT"] -= MOUNTING * (camera - 1)
    return hdus


def write_pair(folder):
    """Write both cameras' files of one visit, and return their paths."""
    folder.mkdir()
    for camera in (1, 2):
        mos_file(camera).writeto(folder / f"mos{camera}.fits")
    return sorted(folder.iterdir())
