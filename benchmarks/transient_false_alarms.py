"""Count the transients found where nothing varies, against the number promised.

usage: transient_false_alarms.py check [FIELDS]          simulations with steady sources only
       transient_false_alarms.py redraw INPUT [COPIES]   a real observation with its times redrawn
       transient_false_alarms.py cameras [FIELDS]        steady visits of two MOS cameras
       transient_false_alarms.py pieces [FIELDS]         sub-exposures of empty fields

Each search runs once, with a budget of 10, and its rows are counted at every smaller budget.
"""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np

from xsifter._common.settings import Settings
from xsifter._pipeline.running import search, survey
from xsifter._stages.cleaning.artefacts import find_artefacts
from xsifter._stages.reading import read_observation
from xsifter._stages.timing.transients.stacks import first_look, search_visit, time_tables
from xsifter._stages.timing.witnesses import Witnesses
from xsifter.simulation import Source, redraw_times, simulate

BUDGETS = np.array([0.1, 1, 10])
SETTINGS = Settings(transient_false_alarms=BUDGETS[-1], threads=1)
CHECK_SEEDS, PIECE_SEEDS = 60_000, 95_000


def steady_field(seed, sources=True, shortest=2e3):
    """A field of up to 150 ks; some have flares, gaps, dead columns, a subarray or another camera."""
    rng = np.random.default_rng(seed)
    exposure = float(np.exp(rng.uniform(np.log(shortest), np.log(1.5e5))))
    options = {"exposure": exposure, "roll": rng.uniform(0, 360), "seed": seed}
    options["random_sources"] = sources * int(rng.uniform(0.3, 1.5) * 300 * np.sqrt(exposure / 1e5))
    if seed % 10 == 9:
        options |= {"camera": "MOS"}
    else:
        options |= {"aimpoint": "IS"[seed % 2], "dither": rng.choice(["old", "new"])}
        options |= {"dead_columns": int(rng.integers(0, 12))}
        if seed % 10 == 7:
            options |= {
                "subarray": (385, 256),
                "ccds": (7,),
                "random_sources": options["random_sources"] // 8,
            }
    if rng.random() < 0.3:
        options["flares"] = [
            (rng.uniform(0, 0.9) * exposure, rng.uniform(0.01, 0.1) * exposure, rng.uniform(2, 20))
        ]
    if rng.random() < 0.3:
        start = rng.uniform(0.1, 0.7) * exposure
        options["gaps"] = [(start, start + rng.uniform(0.01, 0.2) * exposure)]
    return simulate(**options).observation


def redrawn(found, seed):
    """Return the sky and artefacts of a copy with other times. Its image and model stay the same."""
    field = found.field
    observation = redraw_times(field.observation, seed)
    events = observation.events
    lib_x, lib_y = field.frame.from_sky(events.x, events.y)
    used = (events.energy >= field.edges[0]) & (events.energy < field.edges[-1])
    used &= field.exposure.coverage[field.frame.cell_of(lib_x, lib_y)] > 0
    channel = (np.searchsorted(field.edges, events.energy[used], side="right") - 1).astype(np.int8)
    field = replace(
        field,
        observation=observation,
        events=events.select(used),
        lib_x=lib_x[used],
        lib_y=lib_y[used],
        channel=channel,
    )
    artefacts = find_artefacts(field)
    field = replace(field, kept=artefacts.group < 0)
    return found.sky.only(replace(found.sky.data_sets[0], field=field)), artefacts


def tables_in_time(found, settings, sky=None, artefacts=None):
    """Return a survey's tables of transients and sub-exposures, or those of a redrawn copy."""
    sky = sky or found.sky
    look = first_look(sky, 0, [artefacts or found.artefacts], found.rows)
    part = search_visit(look, settings, Witnesses({}))
    return time_tables(sky, found.rows, [part], settings)


def within_budgets(table):
    return (np.asarray(table["FALSE_ALARMS"][table["CLEAN"]])[:, None] <= BUDGETS).sum(axis=0)


def report(name, counts, runs, share=1.0):
    parts = (
        f"{budget:g}: {count:4d} = {count / (budget * runs * share):.2f}"
        for budget, count in zip(BUDGETS, counts, strict=True)
    )
    print(f"{name:28} {runs:4d} runs; found, and over promised, at budget", " | ".join(parts), flush=True)


def check(fields=200):
    counts, runs = Counter(), Counter()
    for seed in range(CHECK_SEEDS, CHECK_SEEDS + int(fields)):
        observation = steady_field(seed)
        found = survey(observation, SETTINGS)
        table = tables_in_time(found, SETTINGS)["transients"]
        long = np.ptp(observation.chips[0].good_times) > 2e4
        kinds = [
            "all",
            f"{observation.camera.name} {observation.aimpoint}",
            "over 20 ks" if long else "under 20 ks",
        ]
        for kind in kinds + ["with a flare cut"] * (len(found.field.cut) > 0):
            counts[kind] += within_budgets(table)
            runs[kind] += 1
    for kind in sorted(runs):
        report(kind, counts[kind], runs[kind])


def redraw(path, copies=100):
    found = survey(redraw_times(read_observation(path), 0), SETTINGS)
    counts = 0
    for seed in range(CHECK_SEEDS, CHECK_SEEDS + int(copies)):
        sky, artefacts = redrawn(found, seed)
        counts += within_budgets(tables_in_time(found, SETTINGS, sky, artefacts)["transients"])
    report(found.field.observation.name, counts, int(copies))


def cameras(fields=20):
    counts = 0
    for seed in range(CHECK_SEEDS, CHECK_SEEDS + int(fields)):
        rng, visit = np.random.default_rng(seed), []
        places = np.array([150.0, 2.0]) + rng.uniform(-0.15, 0.15, (60, 2))
        sources = [Source(counts=3 / rng.uniform(0.003, 1), position=tuple(place)) for place in places]
        options = {"camera": "MOS", "exposure": rng.uniform(3e3, 2e4), "sources": sources, "obs_id": 1}
        for n, gaps in enumerate(([], [(1000, 1500)])):
            one = simulate(roll=90 * n, seed=2 * seed + n, gaps=gaps, **options).observation
            visit.append(replace(one, header=dict(one.header) | {"INSTRUME": f"EMOS{n + 1}"}))
        counts += within_budgets(search(visit, SETTINGS).transients)
    report("MOS1 with MOS2", counts, int(fields))


def pieces(fields=200):
    counts = Counter()
    for seed in range(PIECE_SEEDS, PIECE_SEEDS + int(fields)):
        found = survey(steady_field(seed, sources=False), SETTINGS)
        for length in (100.0, 1000.0, 10_000.0):
            settings = Settings(transients=False, sub_exposure=length, false_alarms=BUDGETS[-1], threads=1)
            counts[length] += within_budgets(tables_in_time(found, settings)["sub_exposures"])
    for length, found_counts in counts.items():
        report(f"pieces of {length:g} s", found_counts, int(fields))


if __name__ == "__main__":
    modes = {mode.__name__: mode for mode in (check, redraw, cameras, pieces)}
    if len(sys.argv) < 2 or sys.argv[1] not in modes:
        sys.exit(__doc__)
    modes[sys.argv[1]](*sys.argv[2:])
