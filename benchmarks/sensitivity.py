"""The photons needed for 50% detection, against a Mexican-hat search and a sliding cell.

    python benchmarks/sensitivity.py

Those two are stand-ins for CIAO's wavdetect and celldetect, written here; they are not CIAO. They
are given the true background, a size that follows the PSF, and the best of three such sizes. All
thresholds are set on source-free simulations so that each method has the same number of false
detections. The field is chip I3 in 100 ks, and the sources have a typical spectrum.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage, optimize, signal, special, stats

from xsifter import Settings
from xsifter.field.frame import CELL
from xsifter.field.layout import Field
from xsifter.field.stamps import BLOCK
from xsifter.pipeline import survey
from xsifter.simulation import Source, simulate

EXPOSURE, EMPTY_FIELDS, FALSE_PER_FIELD = 1e5, 24, 2
BAND = (0.5, 7.0)  # keV: the usual one for wavdetect
COUNTS = np.geomspace(3, 45, 16)
RINGS = (0, 3, 5, 7, 9, 11)  # arcmin
PLACES = [(u, v) for u in np.linspace(0.6, 7.4, 10) for v in np.linspace(0.6, 7.4, 10)]
WIDTHS = 2 ** np.arange(0, 5.1, 0.5)  # pixels
SIZES = {"Mexican hat": (1.0, 1.4, 2.0), "sliding cell": (1.0, 1.4, 2.0)}  # width or radius over r50


def kernel(method: str, width: float) -> np.ndarray:
    reach = int(4.5 * width)
    square = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1]) ** 2 / width**2
    return (2 - square) * np.exp(-square / 2) if method == "Mexican hat" else (square <= 1.0) * 1.0


def to_sigma(method: str, weights: np.ndarray, background: float, score: np.ndarray) -> np.ndarray:
    """Poisson's tail for the cell, and the saddlepoint's for the hat."""
    if method == "sliding cell":
        counts = np.arange(400)
        return np.interp(
            score,
            counts,
            stats.norm.isf(stats.poisson.sf(counts - 1, background * weights.sum()).clip(1e-300, 0.5)),
        )
    tilt = np.geomspace(0.02, 6, 80)[:, None]
    growth, k = background * np.exp(tilt * weights.ravel()), weights.ravel()
    level, tilt = growth @ k, tilt[:, 0]
    root = np.sqrt(2 * (tilt * level - (growth - background).sum(axis=1)))
    return np.interp(score, level, root + np.log(tilt * np.sqrt(growth @ k**2) / root) / root, left=0)


def stand_ins(field: Field, density: float) -> dict[tuple[str, float], np.ndarray]:
    """Return rows of p, q and σ for each method and size."""
    used = (field.events.energy > BAND[0]) & (field.events.energy < BAND[1])
    seconds = field.exposure.seconds.repeat(CELL, 0).repeat(CELL, 1)
    image = np.histogram2d(field.q[used], field.p[used], [np.arange(n + 1) for n in seconds.shape])[0]
    background = density * seconds.max()
    image += background - density * seconds  # so that the chip's edges are not sources
    r50 = field.stamps.r50[field.stamps.of_block].repeat(BLOCK, 0).repeat(BLOCK, 1)
    found = {}
    for method, sizes in SIZES.items():
        maps = {}
        for size in sizes:
            nearest = np.rint(2 * np.log2(size * r50)).clip(0, len(WIDTHS) - 1).astype(int)
            rows = []
            for n in np.unique(nearest):
                if n not in maps:
                    weights = kernel(method, WIDTHS[n])
                    score = (
                        signal.fftconvolve(image - background, weights, "same") + background * weights.sum()
                    )
                    maps[n] = to_sigma(method, weights, background, score)
                high = maps[n] > 3
                labels, _ = ndimage.label(ndimage.maximum_filter(high, int(WIDTHS[n]) + 1))
                j, i = np.nonzero(high)
                order = np.argsort(-maps[n][j, i], kind="stable")
                peak = order[np.unique(labels[j, i][order], return_index=True)[1]]
                j, i = j[peak], i[peak]
                rows.append(np.c_[i + 0.5, j + 0.5, maps[n][j, i]][nearest[j, i] == n])
            found[method, size] = np.concatenate(rows)
    return found


def search(sources: list[Source], seed: int, density: float | None) -> tuple[dict, np.ndarray, float]:
    """Return each method's detections; the true places, off-axis angles and reaches; and the density."""
    simulation = simulate(ccds=[3], exposure=EXPOSURE, sources=sources, poisson=False, seed=seed)
    ours = survey(simulation.observation, Settings(false_alarms=10))
    field, table, truth = ours.field, ours.sources[ours.sources["CLEAN"]], simulation.truth
    if density is None:
        in_band = (field.events.energy > BAND[0]) & (field.events.energy < BAND[1])
        density = in_band.sum() / field.exposure.seconds.sum(dtype=float) / CELL**2
    found = stand_ins(field, density)
    found["X-Sifter", 1.0] = np.c_[*field.frame.from_sky(table["X"], table["Y"]), table["SIGMA"]]
    for key, rows in found.items():
        found[key] = rows[field.exposure.coverage[field.frame.cell_of(rows[:, 0], rows[:, 1])] > 0.9]
    places = np.c_[
        *field.frame.from_sky(truth["x"], truth["y"]), truth["off_axis"], 3 + 0.14 * truth["off_axis"] ** 2
    ]
    return found, places, density


def half_point(counts: np.ndarray, found: np.ndarray) -> float:
    """Fit a logistic curve in ln(counts)."""

    def cost(parameters: np.ndarray) -> float:
        odds = (np.log(counts) - parameters[0]) * np.exp(parameters[1])
        return -special.log_expit(np.where(found, odds, -odds)).sum()

    return float(np.exp(optimize.minimize(cost, [2.3, 1.5], method="Nelder-Mead").x[0]))


def main() -> None:
    empty = [search([], seed, None) for seed in range(EMPTY_FIELDS)]
    density = np.mean([run[2] for run in empty])
    cuts = {
        key: np.sort(np.concatenate([run[0][key][:, 2] for run in empty]))[
            -EMPTY_FIELDS * FALSE_PER_FIELD - 1
        ]
        for key in empty[0][0]
    }
    trials = {key: [] for key in cuts}
    for seed in range(100, 124):
        counts = np.rint(np.random.default_rng(seed).choice(COUNTS, len(PLACES)))
        found, places, _ = search(
            [Source(counts=n, offset=at) for n, at in zip(counts, PLACES, strict=True)], seed, density
        )
        for key, rows in found.items():
            rows = rows[rows[:, 2] > cuts[key]]
            near = np.hypot(rows[:, :1] - places[:, 0], rows[:, 1:2] - places[:, 1]) < places[:, 3]
            trials[key].append(np.c_[places[:, 2], counts, near.any(axis=0)])
    print("Photons for 50% detection, by off-axis angle in arcmin")
    print(f"{'':14}" + "".join(f"{f'{low}-{high}':>8}" for low, high in pairwise(RINGS)))
    for method in ("X-Sifter", *SIZES):
        needed = []
        for rows in (np.concatenate(runs) for key, runs in trials.items() if key[0] == method):
            ring = np.digitize(rows[:, 0], RINGS)
            needed.append([half_point(*rows[ring == n, 1:].T) for n in range(1, len(RINGS))])
        print(f"{method:14}" + "".join(f"{value:8.1f}" for value in np.min(needed, axis=0)))
    rows, random = np.concatenate(trials["X-Sifter", 1.0]), np.random.default_rng(0)
    rings = (rows[np.digitize(rows[:, 0], RINGS) == n, 1:] for n in range(1, len(RINGS)))
    errors = [np.std([half_point(*random.choice(ring, len(ring)).T) for _ in range(50)]) for ring in rings]
    print(f"{'error of each':14}" + "".join(f"{value:8.1f}" for value in errors))


if __name__ == "__main__":
    main()
