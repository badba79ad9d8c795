"""Count the dips and periods found where nothing varies, against the number promised.

usage: timing_false_alarms.py check [FIELDS] [COPIES]     simulations, half their sources on edges and gaps
       timing_false_alarms.py redraw INPUT [COPIES]       a real observation with its times redrawn
       timing_false_alarms.py ideal INPUT [COPIES]        times drawn from each source's own exposure curve
       timing_false_alarms.py flare INPUT [COPIES]        the same, with a flare in every source
       timing_false_alarms.py restless INPUT [COPIES]     with several flares, or red noise

Each observation is fitted once, and its copies have their times redrawn. A ratio of 1 is the promise.
"""

import sys
from dataclasses import replace

import numpy as np

from xsifter._common.settings import Settings
from xsifter._pipeline.running import survey
from xsifter._stages.cleaning.artefacts import find_artefacts
from xsifter._stages.layout.field import lay_out
from xsifter._stages.reading import read_observation
from xsifter._stages.timing.transients.stacks import first_look
from xsifter._stages.timing.variability.search import search_dips_and_periods, search_variability
from xsifter.simulation import Source, redraw_times, simulate

BUDGETS = np.array([0.01, 0.1, 1, 3])
SETTINGS = Settings(threads=1)


def steady_field(seed):
    """Two chips for 5 to 60 ks, with sources of 20 to 5,000 counts, half of them along the chips' borders."""
    rng = np.random.default_rng(seed)
    exposure = float(np.exp(rng.uniform(np.log(5e3), np.log(6e4))))
    border = [(rng.uniform(0.5, 7), rng.uniform(-0.6, 0.1)) for _ in range(15)]
    border += [(rng.uniform(-0.6, 0.1), rng.uniform(0.5, 7)) for _ in range(15)]
    places = [*border, *rng.uniform(0.5, 7, (30, 2)).tolist()]
    sources = [Source(counts=20 * 250 ** rng.random() ** 2, offset=tuple(place)) for place in places]
    return simulate(
        exposure=exposure,
        sources=sources,
        ccds=[2, 3],
        roll=rng.uniform(0, 360),
        dither=("old", "new")[seed % 2],
        dead_columns=8 * (seed % 3 > 0),
        gaps=[(0.3 * exposure, 0.42 * exposure)] * (seed % 4 == 1),
        flares=[(0.6 * exposure, 0.1 * exposure, 8)] * (seed % 4 == 2),
        seed=seed,
    ).hdus


def followed(found, field):
    """Return the source table and the event lists of a survey's sources, in these events."""
    sources = found.sources.copy()
    sky = found.sky.only(replace(found.sky.data_sets[0], field=field))
    look = first_look(
        sky, 0, [found.artefacts if field is found.field else find_artefacts(field)], found.rows
    )
    return sources, search_variability(look.extracted, found.rows, sources)[0]


def redrawn(found, copies):
    field = found.field
    kept = replace(field.observation, events=field.events.select(field.kept))
    for seed in range(copies):
        again = lay_out(redraw_times(kept, seed), field.store).without_times(field.cut)
        yield followed(found, again)[0]


def drawn_from(event_list, rng, shape=None):
    """Return an event list whose photons come as its exposure says, times a light curve if one is given."""
    steady, visit = event_list.steady(), event_list.visit
    edges = np.union1d(steady.time, np.linspace(visit.start, visit.stop, 4000)) if shape else steady.time
    due = np.diff(steady.at(edges)) * (shape((edges[1:] + edges[:-1]) / 2 - visit.start) if shape else 1)
    time = np.interp(rng.random(len(event_list.time)), np.r_[0, np.cumsum(due)] / due.sum(), edges)
    framed = (
        time - (time - visit.frame_phase + visit.frame_time / 2) % visit.frame_time + visit.frame_time / 2
    )
    time = np.where((framed > visit.start) & (framed < visit.stop), framed, time)
    return replace(event_list, time=np.sort(time), weight=rng.permutation(event_list.weight))


def restless(rng, span):
    """Return a light curve of two or three flares, or of red noise."""
    if rng.random() < 0.4:
        walk = np.cumsum(rng.normal(size=512))
        walk *= rng.uniform(0.2, 1) / walk.std()
        return lambda time: np.exp(np.interp(time, np.linspace(0, span, 512), walk))
    return flares(rng, span, rng.integers(2, 4))


def flares(rng, span, count=1):
    """Return a light curve whose flares each hold 0.1 to 5 times the quiet photons."""
    start, decay = rng.uniform(0, span, count), span * 10 ** rng.uniform(-2.5, -0.5, count)
    fluence = 10 ** rng.uniform(-1, 0.7, count)

    def shape(time):
        age = np.maximum(time[:, None] - start, 0) / decay
        return 1 + ((1 - np.exp(-4 * age)) * np.exp(-age)) @ (fluence * span / decay)

    return shape


def idealised(event_lists, copies, draw=None):
    rng = np.random.default_rng(0)
    span = event_lists[0][0].visit.stop - event_lists[0][0].visit.start
    for _ in range(copies):
        drawn = [[drawn_from(own[0], rng, draw and draw(rng, span))] for own in event_lists]
        yield search_dips_and_periods(drawn)


def report(tables):
    counts, runs = np.zeros((2, len(BUDGETS)), int), 0
    for table in tables:
        runs += 1
        for row, name in zip(counts, ("DIP", "PERIOD"), strict=True):
            row += np.sum(np.asarray(table[f"{name}_FALSE_ALARMS"])[:, None] <= BUDGETS, axis=0)
    for row, name in zip(counts, ("dips", "periods"), strict=True):
        cells = [f"{n} for {b * runs:g} ({n / b / runs:.2f})" for n, b in zip(row, BUDGETS, strict=True)]
        print(f"{name:8} in {runs} runs, at budgets of {BUDGETS.tolist()}: {'; '.join(cells)}")


def simulations(fields, copies):
    for seed in range(fields):
        found = survey(read_observation(steady_field(seed)), SETTINGS)
        yield followed(found, found.field)[0]
        yield from redrawn(found, copies)


if __name__ == "__main__":
    mode, *arguments = sys.argv[1:] or [""]
    if mode == "check":
        report(simulations(*[*map(int, arguments), *(12, 4)[len(arguments) :]]))
    elif mode in ("redraw", "ideal", "flare", "restless") and arguments:
        found, copies = survey(read_observation(arguments[0]), SETTINGS), int([*arguments, 30][1])
        if mode == "redraw":
            report(redrawn(found, copies))
        else:
            report(
                idealised(
                    followed(found, found.field)[1], copies, {"flare": flares, "restless": restless}.get(mode)
                )
            )
    else:
        sys.exit(__doc__)
