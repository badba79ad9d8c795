"""Measure the photons that a burst needs to be found half of the time, and draw the manual's figure.

usage: transient_sensitivity.py [FIGURE [FIELDS]]

Flat-topped bursts of a typical spectrum go into 100 ks ACIS-I fields with 300 steady sources. The
sliding search, the fixed 1,000 s pieces and the summed image each get 0.1 false alarms per field.
"""

import sys
from collections import defaultdict

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

from xsifter._common.settings import Settings
from xsifter._pipeline.running import search
from xsifter.simulation import Source, simulate

EXPOSURE = 100_000.0
DURATIONS = (30, 100, 300, 1000, 3000, 10_000, 30_000)
MATCH_RADII = {1: 4.0, 5: 7.0, 10: 17.0}  # sky pixels, at each off-axis angle in arcminutes
ARCS = {1: 28, 5: 30, 10: 8}  # degrees to either side of a diagonal, clear of the gaps and edges
PER_ARC = 5
METHODS = {"Sliding windows": "#1f5fa8", "Fixed 1,000 s pieces": "#d9822b", "Summed image": "#666666"}
SETTINGS = Settings(false_alarms=0.1, transient_false_alarms=0.1, sub_exposure=1000, threads=1)


def bursts(rng, duration):
    for angle, arc in ARCS.items():
        fewest, most = (
            1.4 + angle / 5 * (duration / 1000) ** 0.3,
            (12 + angle) * max(duration / 1500, 1) ** 0.6,
        )
        for turn in np.radians(np.add.outer([45, 135, 225, 315], np.linspace(-arc, arc, PER_ARC))).ravel():
            counts = np.exp(rng.uniform(np.log(fewest), np.log(max(most, 14 + 2 * angle))))
            yield (
                angle,
                Source(counts=counts, offset=(angle * np.cos(turn), angle * np.sin(turn)), duration=duration),
            )


def matches(table, burst, radius):
    rows = table[table["CLEAN"]]
    near = np.hypot(rows["X"] - burst["x"], rows["Y"] - burst["y"]) < radius
    if "T_START" in rows.colnames:
        near &= (rows["T_START"] <= burst["t_stop"] + 4) & (rows["T_STOP"] >= burst["t_start"] - 4)
    return rows[near]


def half_point(photons, found):
    """Fit a logistic curve in ln(photons); a weak prior on its slope copes with a clean step."""
    level, sign = np.log(np.maximum(photons, 0.5)), 2 * found - 1

    def cost(guess):
        return np.logaddexp(0, -sign * np.exp(guess[1]) * (level - guess[0])).sum() + (guess[1] - 2) ** 2

    return float(np.exp(minimize(cost, [np.median(level), 2.0], method="Nelder-Mead").x[0]))


def measure(fields):
    trials, covered = defaultdict(list), defaultdict(list)
    for duration in DURATIONS:
        for seed in range(duration, duration + fields):
            angles, sources = zip(*bursts(np.random.default_rng(seed), duration), strict=True)
            field = simulate(exposure=EXPOSURE, sources=sources, poisson=False, random_sources=300, seed=seed)
            found = search(field.observation, SETTINGS)
            tables = (found.transients, found.sub_exposures, found.sources)
            for angle, burst in zip(angles, field.truth, strict=False):
                for row in matches(tables[0], burst, MATCH_RADII[angle]):
                    miss = np.hypot(row["X"] - burst["x"], row["Y"] - burst["y"])
                    covered[angle].append(miss * field.observation.pointing.pixel_size < row["POS_ERR_STAT"])
                for method, table in zip(METHODS, tables, strict=True):
                    key = (
                        method,
                        angle,
                        0 if table is found.sources else duration,
                    )  # the image knows no time
                    trials[key].append((burst["photons"], len(matches(table, burst, MATCH_RADII[angle])) > 0))
    print(
        "Inside POS_ERR_STAT:", *(f"{np.mean(inside):.1%} at {angle}′" for angle, inside in covered.items())
    )
    needed = {key: half_point(*np.transpose(outcomes)) for key, outcomes in trials.items()}
    return {
        (method, angle): [needed.get((method, angle, d)) or needed[method, angle, 0] for d in DURATIONS]
        for method in METHODS
        for angle in ARCS
    }


def draw(needed, path):
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    axes = figure.subplots(1, len(ARCS), sharey=True)
    for panel, angle in zip(axes, ARCS, strict=True):
        for (method, colour), style in zip(METHODS.items(), ("o-", "s-", "--"), strict=True):
            panel.loglog(DURATIONS, needed[method, angle], style, color=colour, label=method, markersize=4)
        panel.set(title=f"{angle}′ off axis", xlabel="Duration of the burst (s)", ylim=(2, 100))
        panel.set_xticks([30, 300, 3000, 30_000], ["30", "300", "3,000", "30,000"])
        panel.set_yticks(ticks := [2, 3, 5, 10, 20, 50, 100], map(str, ticks))
        panel.minorticks_off()
        panel.grid(color="#e4e4e4")
        panel.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Photons for 50% detection")
    axes[0].legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    photons = measure(int(sys.argv[2]) if len(sys.argv) > 2 else 4)
    print(f"{'seconds':26}", *(f"{duration:6}" for duration in DURATIONS))
    for (name, off_axis), row in photons.items():
        print(f"{name:22}{off_axis:3}′", *(f"{value:6.1f}" for value in row))
    if len(sys.argv) > 1:
        draw(photons, sys.argv[1])
