"""Steady skies, seen with random faults of the pointing, of the exposure and of the events."""

import warnings

import numpy as np

import xsifter
from tests.mos_visits import MOUNTING
from tests.pipeline.sky import position
from xsifter.simulation import Source, simulate

SETUPS = {
    "ACIS-I": [{"ccds": [3]}],
    "ACIS-S": [{"aimpoint": "S", "ccds": [7]}],
    "MOS": [{"camera": "MOS", "ccds": [1]}],
    "MOS pair": [{"camera": "MOS", "ccds": [1]}] * 2,
}
NAMES = {  # of the sky position, the chip position and the energy; and arcsec in a sky pixel
    "ACIS": ("chipx", "chipy", 0.492),
    "EMOS": ("RAWX", "RAWY", 0.05),
}
CHANGES = ("transients", "dips", "periods", "between visits")


class Exposure:
    """One camera's event file, with what a fault needs to know of it."""

    def __init__(self, simulation):
        self.hdus, self.events = simulation.hdus, simulation.hdus["EVENTS"].data
        *names, self.pixel = NAMES[self.hdus["EVENTS"].header["INSTRUME"][:4]]
        self.chip_x, self.chip_y = (self.events[name] for name in names)
        self.x, self.y, self.time = (self.events[name] for name in ("x", "y", "time"))
        self.phase = (self.time - self.time.min()) / np.ptp(self.time)
        self.kept = np.ones(len(self.time), bool)
        star = simulation.truth[simulation.truth["photons"].argmax()]
        near = np.argsort(np.hypot(self.x - star["x"], self.y - star["y"]))[:30]
        self.star = np.median(self.chip_x[near]), np.median(self.chip_y[near])

    def move(self, arcsec):
        self.x += np.real(arcsec) / self.pixel
        self.y += np.imag(arcsec) / self.pixel

    def finished(self):
        events = self.events[self.kept]
        self.hdus["EVENTS"].data = events[np.argsort(events["time"], kind="stable")]
        return self.hdus


def spread(rng, low, high):
    return low * (high / low) ** rng.random()


def step(rng, low, high):
    return spread(rng, low, high) * np.exp(2j * np.pi * rng.random())


def jump(cameras, rng):
    size, when = step(rng, 0.5, 15), rng.uniform(0.1, 0.9)
    for one in cameras:
        one.move(size * (one.phase > when))


def drift(cameras, rng):
    size = step(rng, 1, 6)
    for one in cameras:
        one.move(size * one.phase)


def shift(cameras, rng):
    size = step(rng, 1, 10)
    for one in cameras:
        one.move(size)


def turn(cameras, rng):
    angle = np.radians(rng.uniform(-0.3, 0.3))
    for one in cameras:
        one.move((one.x - one.x.mean() + 1j * (one.y - one.y.mean())) * one.pixel * (np.exp(1j * angle) - 1))


def hole(cameras, rng):
    """A box is lost, and the brightest star lies at its border."""
    one, half = cameras[-1], rng.uniform(20, 70, 2)
    x, y = one.star + half * (1, 0) + rng.uniform(-10, 10, 2)
    one.kept &= (abs(one.chip_x - x) > half[0]) | (abs(one.chip_y - y) > half[1])


def window(cameras, rng):
    one, half = cameras[-1], rng.uniform(50, 200)
    x, y = one.star + rng.uniform(-half, half, 2)
    one.kept &= (abs(one.chip_x - x) < half) & (abs(one.chip_y - y) < half)


def dead_columns(cameras, rng):
    one = cameras[-1]
    one.kept &= abs(one.chip_x - one.star[0] - rng.uniform(-10, 10)) > rng.uniform(0.5, 3)


def early_stop(cameras, rng):
    """The events stop, but for a few strays."""
    one = cameras[-1]
    lost = one.phase > rng.uniform(0.3, 0.9)
    lost[rng.choice(np.flatnonzero(lost), rng.integers(3))] = False
    one.kept &= ~lost


def pause(cameras, rng):
    one = cameras[-1]
    one.kept &= abs(one.phase - rng.uniform(0.2, 0.8)) > spread(rng, 0.01, 0.15)


def wrong_area(cameras, rng):
    one = cameras[-1]
    one.kept &= rng.random(len(one.kept)) < rng.uniform(0.4, 0.9)


def track(cameras, rng):
    """Some events are moved onto a line within one frame."""
    one, size = cameras[-1], rng.integers(4, 12)
    plane = np.linalg.lstsq(np.c_[one.chip_x, one.chip_y, one.phase * 0 + 1], np.c_[one.x, one.y])[0]
    first, *others = rng.choice(len(one.time), size, replace=False)
    steps = np.arange(1, size) * step(rng, 1.5, 4)
    chip = np.c_[one.chip_x[first] + steps.real, one.chip_y[first] + steps.imag].round()
    chip = chip.clip(5, [one.chip_x.max() - 5, one.chip_y.max() - 5])
    offsets = (chip - [one.chip_x[first], one.chip_y[first]]) @ plane[:2]
    one.x[others], one.y[others] = (offsets + np.array([one.x[first], one.y[first]])).T
    one.chip_x[others], one.chip_y[others] = chip.T
    one.time[others] = one.time[first]


IN_A_VISIT = [jump, drift, hole, window, dead_columns, early_stop, pause, track]
IN_A_STACK = [shift, turn, wrong_area, "moving star", "bright source outside"]


def faulty_sky(seed):
    """Return a description, and the event files of one to three visits with one to three faults."""
    rng, name = np.random.default_rng(seed), list(SETUPS)[seed % 4]
    visits = 1 if seed // 4 % 2 == 0 else int(rng.integers(2, 4))
    kinds = IN_A_VISIT + IN_A_STACK * (visits > 1)
    faults = [kinds[n] for n in rng.choice(len(kinds), rng.integers(1, 4), replace=False)]
    seconds, roll, faulty = spread(rng, 4000, 15_000), rng.uniform(0, 360), rng.integers(visits)
    # The stars are laid out around a place on the chip, and ACIS-I has its aimpoint in a corner.
    middle = (2.5, 2.5) if name == "ACIS-I" else (0, 0)
    marks = [Source(counts=0, offset=tuple(middle + rng.uniform(-2, 2, 2))) for _ in range(20)]
    marks.append(Source(counts=0, offset=(middle[0], -0.8 if name == "ACIS-I" else 6)))
    places = simulate(sources=marks, exposure=10, roll=roll, **SETUPS[name][0]).truth[: len(marks)]
    fluxes = [spread(rng, 3e-13, 2e-12), *(spread(rng, 1e-14, 5e-13) for _ in range(int(spread(rng, 1, 20))))]
    motion, files = step(rng, 0.05, 0.5) * ("moving star" in faults) / 3600, []
    for visit in range(visits):
        stars = [
            Source(flux=flux, position=(place["ra"] + moved.real, place["dec"] + moved.imag))
            for flux, place, moved in zip(fluxes, places, [4 * visit * motion] + [0j] * 20, strict=False)
        ]
        if "bright source outside" in faults:
            stars.append(Source(flux=1e-11, position=(places["ra"][-1], places["dec"][-1])))
        options = {"exposure": seconds, "sources": stars, "date": 2004 + 4 * visit, "obs_id": visit + 1}
        options |= {"roll": roll, "pointing": position(*rng.uniform(-1, 1, 2) * (visit > 0))}
        cameras = []
        for number, setup in enumerate(SETUPS[name]):
            cameras.append(Exposure(simulate(**options, **setup, seed=10 * seed + 2 * visit + number)))
            if number:
                header = cameras[-1].hdus["EVENTS"].header
                header.update(INSTRUME="EMOS2", EXPIDSTR="S002", PA_PNT=header["PA_PNT"] - MOUNTING)
        for fault in filter(callable, faults if visit == faulty else ()):
            fault(cameras, rng)
        files.append([one.finished() for one in cameras])
    names = ", ".join(getattr(fault, "__name__", fault) for fault in faults)
    return f"{seed}: {name}, {visits} visits, {len(fluxes)} stars; {names}", files


def false_alarms(files, budget):
    """Return the false alarms of the clean `CHANGES` that are within a budget. One visit has no fourth."""
    with warnings.catch_warnings(action="ignore", category=xsifter.XSifterWarning):
        search = xsifter.detect if len(files) == 1 else xsifter.stack
        result = search([one for visit in files for one in visit], transient_false_alarms=budget, threads=1)
    sources, transients = (table[table["CLEAN"]] for table in (result.sources, result.transients))
    names = ["DIP", "PERIOD"] + ["EPOCH"] * (len(files) > 1)
    found = [transients["FALSE_ALARMS"].data, *(sources[f"{name}_FALSE_ALARMS"].data for name in names)]
    return {name: values[values <= budget] for name, values in zip(CHANGES, found, strict=False)}
