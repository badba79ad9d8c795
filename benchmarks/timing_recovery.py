"""Find the dips and periods that are known to be there, and time the searches.

usage: timing_recovery.py orion    eclipses and pulses cut into the real photons of Orion's stars
       timing_recovery.py askap    the 44 minutes of ASKAP J1832-0911
       timing_recovery.py sgra     the flares of Sgr A*, which have no period
       timing_recovery.py cost     the searches' share of a run on field-i, and 9,000 sources in 1 Ms
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np
from reference import DATA, detect
from timing_false_alarms import SETTINGS, drawn_from, followed

import xsifter
from xsifter._common.columns import SIGNIFICANT
from xsifter._pipeline.running import survey
from xsifter._stages.reading import read_observation
from xsifter._stages.timing.variability.search import search_dips_and_periods
from xsifter.simulation import Source, simulate

ASKAP, SGR_A = (278.2019, -9.1876), (266.41683, -29.00781)


def nearest(sources, ra, dec):
    return sources[np.hypot((sources["RA"] - ra) * np.cos(np.radians(dec)), sources["DEC"] - dec).argmin()]


def orion(rounds=12):
    """Each round cuts a signal of its own into every star of 250 to 400 counts."""
    found = survey(read_observation(DATA / "real/29128"), SETTINGS)
    field, rng = found.field, np.random.default_rng(0)
    stars = found.sources[(found.sources["NET_COUNTS"] > 250) & (found.sources["NET_COUNTS"] < 400)]
    rows, events = np.asarray(stars["COMPONENT"]) - 1, field.events
    distance = np.hypot(events.x[:, None] - stars["X"].data, events.y[:, None] - stars["Y"].data)
    star = distance.argmin(axis=1)
    own = distance.min(axis=1) < 5 * stars["PSF_SIZE"].data[star]
    first, last = events.time[[0, -1]]
    at_barycentre = followed(found, field)[1][rows[0]][0].at_barycentre(events.time)
    eclipses, pulses = [], []
    for _ in range(rounds):
        start = rng.uniform(first, last - 1000, len(stars))
        hidden = own & (events.time > start[star]) & (events.time < start[star] + 1000)
        got = followed(found, field.without_events(hidden))[0][rows]
        eclipses.append([got["DIP_FALSE_ALARMS"], got["DIP_START"] - start, got["DIP_STOP"] - start - 1000])
        period = np.exp(rng.uniform(np.log(10), np.log(500), len(stars)))
        chance = (1 + 0.8 * np.sin(2 * np.pi * (at_barycentre - start[star]) / period[star])) / 1.8
        got = followed(found, field.without_events(own & (rng.random(len(events)) > chance)))[0][rows]
        miss = got["PERIOD"] - period
        pulses.append(
            [got["PERIOD_FALSE_ALARMS"], miss / period, miss / got["PERIOD_ERR"], got["PULSED_FRACTION"]]
        )
    alarms, early, late = np.concatenate(eclipses, axis=1)
    placed = (np.abs(early) < 500) & (np.abs(late) < 500)
    print(f"{len(stars)} stars, {len(alarms)} trials of each signal")
    for budget in (SIGNIFICANT, 1):
        print(
            f"eclipses of 1 ks found at {budget:g} false alarms: {np.mean((alarms <= budget) & placed):.0%}"
        )
    print(f"  median error of their ends: {np.nanmedian(np.abs([early, late])):.0f} s")
    alarms, error, pull, fraction = np.concatenate(pulses, axis=1)
    for budget in (SIGNIFICANT, 1):
        right = (alarms <= budget) & (np.abs(error) < 0.01)
        print(
            f"pulses of 80% at {budget:g}: {np.mean(alarms <= budget):.0%} found,",
            f"{np.mean(right):.0%} to 1%",
        )
    print(
        f"  within PERIOD_ERR: {np.mean(np.abs(pull[right]) < 1):.0%};",
        f"PULSED_FRACTION {np.median(fraction[right]):.2f}",
    )


def askap():
    with warnings.catch_warnings(action="ignore", category=xsifter.XSifterWarning):
        sources = xsifter.stack([DATA / "real/odd/merged.fits.gz"], report=False, threads=1).sources
    row = nearest(sources, *ASKAP)
    print(
        f"{row['PERIOD'] / 60:.2f} ± {row['PERIOD_ERR'] / 60:.2f} min,",
        f"{row['PERIOD_FALSE_ALARMS']:.1g} false alarms",
    )
    print(f"periods in the whole list: {np.sum(sources['PERIOD_FALSE_ALARMS'] <= SIGNIFICANT)}")


def sgra():
    alarms, others = [], np.zeros(2, int)
    for path in sorted((DATA / "real/sgra-flares").glob("*.fits.gz")):
        sources = detect(path, transients=False, threads=1).sources
        row = nearest(sources, *SGR_A)
        alarms.append([row["DIP_FALSE_ALARMS"], row["PERIOD_FALSE_ALARMS"]])
        others += [np.sum(sources[f"{name}_FALSE_ALARMS"] <= SIGNIFICANT) for name in ("DIP", "PERIOD")]
        print(
            path.name,
            len(sources),
            f"{row['NET_COUNTS']:.0f} counts",
            *(f"{value:.2g}" for value in alarms[-1]),
        )
    print(
        f"fewest false alarms of Sgr A* in {len(alarms)} files, dip and period: {np.nanmin(alarms, axis=0)}"
    )
    print(f"dips and periods of all sources, where {SIGNIFICANT * len(alarms):g} of each are due: {others}")


def cost():
    def seconds(work):
        start = time.process_time()
        work()
        return time.process_time() - start

    path = DATA / "simulated/field-i"
    event_lists = detect(path, threads=1)._event_lists
    whole = min(seconds(lambda: detect(path, threads=1)) for _ in range(2))
    searches = min(seconds(lambda: search_dips_and_periods(event_lists)) for _ in range(3))
    print(
        f"field-i: {searches:.2f} of {whole:.2f} CPU-seconds, which adds {searches / (whole - searches):.0%}"
    )

    # The counts follow N(>S) ~ 1 / S from 15 up. A tenth of the sources are on the chip's edge.
    places = [(4, -0.25), *((n, 2) for n in np.linspace(1, 6, 9))]
    deep = simulate(
        exposure=1e6, ccds=[3], background=0.1, sources=[Source(counts=200, offset=at) for at in places]
    )
    models = followed(found := survey(deep.observation, SETTINGS), found.field)[1][: len(places)]
    rng, event_lists = np.random.default_rng(0), []
    for n in range(9000):
        photons = int(min(15 / rng.random(), 1e5))
        plain = replace(models[n % len(models)][0], time=np.zeros(photons), weight=np.ones(photons))
        event_lists.append([drawn_from(plain, rng)])
    print(f"9,000 sources in 1 Ms: {seconds(lambda: search_dips_and_periods(event_lists)):.1f} CPU-seconds")


if __name__ == "__main__":
    modes = {"orion": orion, "askap": askap, "sgra": sgra, "cost": cost}
    if len(sys.argv) != 2 or sys.argv[1] not in modes:
        sys.exit(__doc__)
    modes[sys.argv[1]]()
