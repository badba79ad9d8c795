"""Measure real afterglows and debris, and how well bursts are told from them.

usage: transient_afterglows.py real INPUT...      their rates, gaps and energies in archived files
       transient_afterglows.py survival [FIELDS]  on-axis bursts of 5 photons in 30 s, and afterglows

`real` uses plain cuts, not the likelihood whose constants it measures.
"""

import sys

import numpy as np
from scipy.spatial import KDTree

from xsifter._common.flags import Flag
from xsifter._common.settings import Settings
from xsifter._pipeline.running import search
from xsifter._stages.reading import read_observation
from xsifter.simulation import Source, simulate

BACK_LIT = (5, 7)
MOST_NEIGHBOURS = 8  # within 6 sky pixels: more are a source
LONGEST_GAP, DEBRIS_RADIUS = 8, 16  # frames, pixels
SETTINGS = Settings(threads=1)


def close_pairs(observation, chip):
    """Return a chip's lonely events, and the pairs of them close in place and time."""
    events = observation.events.select((observation.events.ccd == chip.ccd) & (observation.events.energy < 8))
    sky = np.column_stack([events.x, events.y])
    events = events.select(KDTree(sky).query_ball_point(sky, 6, return_length=True) <= MOST_NEIGHBOURS)
    frame = events.time / chip.frame_time
    places = np.column_stack([events.chip_x, events.chip_y, frame * DEBRIS_RADIUS / (LONGEST_GAP + 0.5)])
    first, second = KDTree(places).query_pairs(DEBRIS_RADIUS, p=np.inf, output_type="ndarray").T
    distance = np.hypot(*(places[first, :2] - places[second, :2]).T)
    return events, first, second, np.rint(frame[second] - frame[first]), distance


def real(*paths):
    for kind, back_lit in (("front-lit", False), ("back-lit", True)):
        exposure, runs, debris, gaps, steps, energies, soft = 0.0, 0, 0.0, [], [], [], []
        for observation in map(read_observation, paths):
            for chip in (chip for chip in observation.chips if (chip.ccd in BACK_LIT) == back_lit):
                events, first, second, gap, distance = close_pairs(observation, chip)
                exposure += np.diff(chip.good_times).sum() * chip.live.sum()
                links = np.flatnonzero((distance == 0) & (gap > 0))
                links = links[np.argsort(gap[links])]
                links = links[np.unique(second[links], return_index=True)[1]]  # to the latest event before
                starts = np.setdiff1d(first[links], second[links])
                runs += len(starts)
                gaps += list(gap[links])
                steps += list(np.log(events.energy[second[links]] / events.energy[first[links]]))
                energies += list(events.energy[starts])
                near = (distance > 1.5) & (distance < DEBRIS_RADIUS)
                together = near & (gap == 0)
                debris += len(np.setdiff1d(first[together], second[together])) - np.sum(near & (gap > 0)) / (
                    2 * LONGEST_GAP
                )
                soft += list(events.energy[second[together]])
        print(f"{kind}: {runs} afterglows, {runs / exposure:.1e} per pixel and second; {len(gaps)} steps")
        if runs:
            print(
                f"  gaps of 1 to {LONGEST_GAP} frames:",
                np.bincount(np.array(gaps, int), minlength=LONGEST_GAP + 1)[1:],
            )
            print("  first energy, keV, at 16, 50 and 84%:", np.percentile(energies, [16, 50, 84]).round(2))
            print(
                "  step in ln(energy):",
                np.percentile(steps, [16, 50, 84]).round(2),
                f"; {np.mean(np.array(steps) < 0):.0%} fall",
            )
        if soft:
            print(
                f"  debris: {debris / exposure:.1e} per pixel and second; keV:",
                np.percentile(soft, [16, 50, 84]).round(2),
            )


def survival(fields=10):
    bursts, afterglows = [], []
    steps = np.arange(6) * 0.22 + 0.1  # arcminutes, on the aimpoint's chip
    sources = [Source(counts=5, offset=(u, v), duration=30) for u in steps for v in steps]
    for seed in range(int(fields)):
        field = simulate(
            exposure=50_000, sources=sources, poisson=False, random_sources=100, afterglows=40, seed=seed
        )
        table = search(field.observation, SETTINGS).transients
        for truth in field.truth:
            rows = table[
                (np.hypot(table["X"] - truth["x"], table["Y"] - truth["y"]) < 6)
                & (abs(table["T_START"] - truth["t_start"]) < 100)
            ]
            if truth["kind"] == "burst" and truth["photons"] == 5:
                bursts.append(
                    (rows["CLEAN"].any(), np.any(rows["FLAGS"] & (Flag.AFTERGLOW | Flag.HOT_PIXEL)))
                )
            elif truth["kind"] == "afterglow":
                afterglows.append(rows["CLEAN"].any())
    clean, flagged = np.mean(bursts, axis=0)
    print(f"{len(bursts)} bursts: {clean:.1%} are clean rows, {flagged:.1%} are flagged as artefacts")
    print(f"{len(afterglows)} afterglows: {sum(afterglows)} are clean rows")


if __name__ == "__main__":
    modes = {mode.__name__: mode for mode in (real, survival)}
    if len(sys.argv) < 2 or sys.argv[1] not in modes:
        sys.exit(__doc__)
    modes[sys.argv[1]](*sys.argv[2:])
