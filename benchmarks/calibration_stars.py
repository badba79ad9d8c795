"""The stamps' half-power radii against real stars and against two catalogue PSFs.

    python benchmarks/calibration_stars.py DATA

DATA holds 29128/, wavdetect/29128.fits, csc-psf/ and xmm-0201903501/. Stars and stamps are measured
alike: the radius that holds half of the net counts within an aperture.
"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage
from scipy.spatial import KDTree

from calibration_store import default_path, open_store
from xsifter._common.pointing import Pointing
from xsifter._stages.reading import read_observation

STEPS = np.geomspace(0.01, 1, 200)  # Radii, in apertures.
PILE_UP = 0.05  # Counts per frame in a sharp core, beyond which ACIS loses the central photons.


def half_power(enclosed):
    """Return the radius, in apertures, where a cumulative profile first reaches half of its end."""
    return np.interp(0.5, np.maximum.accumulate(enclosed) / enclosed[-1], STEPS)


def cell_at(store, observation, x, y):
    events = observation.events
    ccd = events.ccd[np.argmin(np.hypot(events.x - x, events.y - y))]
    return store.locate(*observation.pointing.sky_to_focal(x, y), aimpoint=observation.aimpoint, ccd=ccd)


def profiles(store, observation, stars, aperture):
    """Return the measured and the predicted net counts within each of `STEPS`, a row for each star."""
    events, measured, predicted = observation.events, [], []
    channel = np.searchsorted(store.channel_edges, events.energy) - 1
    for x, y in stars:
        radius = np.hypot(events.x - x, events.y - y) / aperture
        stamps = store.stamps(cell_at(store, observation, x, y))
        seen, model = 0, 0
        for number, wings in enumerate(stamps.wings):
            own = np.sort(radius[(channel == number) & (radius < 1.5)])
            # Taking off the level of the ring from 1 to 1.5 also takes some wing: do so to both.
            counts = np.searchsorted(own, [*STEPS, 1.5])
            share = np.interp(np.append(STEPS, 1.5) * aperture, [0, *store.wing_radii], [0, *wings])
            counts, share = (each[:-1] - (each[-1] - each[-2]) * STEPS**2 / 1.25 for each in (counts, share))
            seen, model = seen + counts, model + counts[-1] * share / share[-1]
        measured.append(seen)
        predicted.append(model)
    return np.array(measured), np.array(predicted)


def report(label, store, measured, predicted, aperture):
    random = np.random.default_rng(0)
    arcsec = aperture * store.pixel_size
    stars, stamps = (half_power(each.sum(0)) * arcsec for each in (measured, predicted))
    resampled = random.integers(len(measured), size=(200, len(measured)))
    error = np.std(
        [half_power(predicted[some].sum(0)) / half_power(measured[some].sum(0)) for some in resampled]
    )
    print(
        f"{label:18} {len(measured):3} stars, {measured[:, -1].sum():6.0f} counts: stars {stars:5.2f}″, "
        f"stamps {stamps:5.2f}″, ratio {stamps / stars:.2f} ± {error:.2f}"
    )


def orion(data):
    store, observation = open_store(), read_observation(data / "29128")
    table = fits.getdata(data / "wavdetect" / "29128.fits")
    places, counts = np.column_stack([table["X"], table["Y"]]).astype(float), table["NET_COUNTS"]
    off_axis = observation.pointing.off_axis(*places.T)
    chip = observation.chips[0]
    frames = np.diff(chip.good_times).sum() / chip.frame_time
    for low, high, aperture in ((0, 1.5, 5), (1.5, 3, 6), (3, 5, 10), (5, 7, 16), (7, 12, 30)):
        # Neighbours within the background ring may have a tenth of the star's counts.
        near = [counts[group].sum() for group in KDTree(places).query_ball_point(places, 1.7 * aperture)]
        good = (off_axis >= low) & (off_axis < high) & (counts >= 30) & (near < 1.1 * counts)
        good &= counts < PILE_UP * frames * (aperture / 5) ** 2
        # wavdetect worked in 2-pixel bins, and off axis the centroid is not the true position.
        stars = [refine(store, observation, *place, aperture) for place in places[good]]
        report(f"ACIS {low}–{high}′", store, *profiles(store, observation, stars, aperture), aperture)


def refine(store, observation, x, y, aperture):
    """Return the position near (x, y) at which the middle channel's stamp fits the photons best."""
    stamps = store.stamps(cell_at(store, observation, x, y), roll=observation.pointing.roll)
    psf, scale, events = stamps.psf[1], float(stamps.scale), observation.events
    near = np.hypot(events.x - x, events.y - y) < aperture
    shifts = np.mgrid[-1:1:41j, -1:1:41j].reshape(2, -1, 1) * aperture / 4
    offsets = (np.array([events.y[near] - y, events.x[near] - x])[:, None] - shifts) / scale
    density = ndimage.map_coordinates(np.log(psf + 0.01 * psf.max()), offsets + len(psf) // 2, mode="nearest")
    dy, dx = shifts[:, density.sum(1).argmax(), 0]
    return x + dx, y + dy


def catalogue(data):
    store = open_store()
    for path in sorted((data / "csc-psf").glob("*.fits*")):
        image, header = fits.getdata(path, header=True)
        axis = header["RA_PNT"], header["DEC_PNT"], header["CRPIX1"], header["CRPIX2"]
        pointing = Pointing(*axis, store.pixel_size, *axis[2:], header["ROLL_PNT"])
        x, y = pointing.world_to_sky(header["RA"], header["DEC"])
        rows, columns = np.indices(image.shape) + 1
        radius = np.hypot(columns - x, rows - y).ravel()
        order = np.argsort(radius)
        r50 = np.interp(0.5, np.cumsum(image.ravel()[order]) / image.sum(), radius[order])
        cell = store.locate(*pointing.sky_to_focal(x, y), aimpoint="I", ccd=int(header["DETNAM"][-1]))
        # They are for 2.3 keV, where the two upper channels meet.
        ours = store.stamps(cell).r50[1:].mean()
        # The shape too: the stamp should match best at the observation's own roll.
        turns, match = np.arange(-90, 90, 2), []
        for turn in turns:
            stamps = store.stamps(cell, roll=header["ROLL_PNT"] + turn)
            at = np.array([rows - y, columns - x]) / float(stamps.scale) + stamps.psf.shape[-1] // 2
            match.append(np.sum(image * np.log(ndimage.map_coordinates(stamps.psf[1], at, order=1) + 1e-6)))
        print(
            f"catalogue {header['OBS_ID']}, {pointing.off_axis(x, y):.1f}′: {r50 * store.pixel_size:.2f}″, "
            f"stamps {ours * store.pixel_size:.2f}″, ratio {ours / r50:.2f}; "
            f"best roll off by {turns[np.argmax(match)]}°"
        )


def mos(data):
    store, aperture = open_store(default_path("MOS")), 800  # 40″
    observations = [read_observation(path) for path in sorted((data / "xmm-0201903501").glob("mos*"))]
    # Stars are found with a plain difference of Gaussians, so that the stamps do not choose them.
    x, y = (
        np.concatenate([getattr(each.events, name)[each.events.energy < 4] for each in observations])
        for name in "xy"
    )
    edges = np.arange(0, 52_000, 80)
    image = np.histogram2d(x, y, [edges, edges])[0]
    core, surroundings = (ndimage.gaussian_filter(image, width) for width in (1.2, 8))
    peaks = (
        (core == ndimage.maximum_filter(core, 25)) & (core - surroundings > 1.5) & (core > 3.5 * surroundings)
    )
    places = np.argwhere(peaks) * 80.0 + 40
    cluster = np.array(np.unravel_index(surroundings.argmax(), image.shape)) * 80.0 + 40
    places = places[np.hypot(*(places - cluster).T) > 3000]
    off_axis = observations[0].pointing.off_axis(*places.T)
    for low, high in ((0, 8), (8, 15), (0, 15)):
        parts = []
        for each in observations:
            stars = [
                refine(store, each, *place, aperture / 2)
                for place in places[(off_axis >= low) & (off_axis < high)]
            ]
            parts.append(profiles(store, each, stars, aperture))
        report(f"MOS {low}–{high}′", store, *np.sum(parts, axis=0), aperture)


if __name__ == "__main__":
    for compare in (orion, catalogue, mos):
        compare(Path(sys.argv[1]))
