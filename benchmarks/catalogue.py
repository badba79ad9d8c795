"""The quality of the catalogue: on the reference observations, and on sources put into simulations.

python benchmarks/catalogue.py [PART ...]
"""

import sys
import tempfile

import numpy as np
from reference import DATA, detect, shared_script

import xsifter
from xsifter import Flag
from xsifter.simulation import Source, simulate

GRID = [(u, v) for u in np.linspace(-7, 7, 14) for v in np.linspace(-7, 7, 14)]


def reference() -> None:
    score = shared_script("score").score
    pairs = [(f"simulated/{name}", f"simulated/{name}/truth.csv") for name in ("field-i", "field-s")]
    pairs += [(f"real/{obsid}", f"real/wavdetect/{obsid}.fits") for obsid in (29128, 30892, 28964)]
    for name, truth in pairs:
        with tempfile.TemporaryDirectory() as folder:
            print(name, score(detect(DATA / name).write(f"{folder}/out"), DATA / truth))
    empty = detect(DATA / "simulated/empty-i")
    print(f"simulated/empty-i: {len(empty.sources)} sources, {len(empty.transients)} transients")


def limits() -> None:
    for counts in (2, 5, 10, 30, 100):
        covered = []
        for seed in range(4):
            field = simulate(
                exposure=5e4, sources=[Source(counts=counts, offset=at) for at in GRID], seed=seed
            )
            table = xsifter.limit(field.hdus, field.truth["ra"], field.truth["dec"], confidence=0.9)
            live_time = 5e4 * field.observation.chips[0].live_fraction
            covered += list(table["UPPER_RATE"][table["COVERED"]] * live_time > counts)
        print(f"90% upper limits cover {np.mean(covered):.1%} of {len(covered)} sources of {counts} counts")


def extended() -> None:
    found = missed = 0
    for seed in range(12):
        place = np.random.default_rng(seed).uniform(1.5, 5, 2)
        cluster = Source(counts=150, radius=20, profile="beta", offset=tuple(place))
        field = simulate(ccds=[3], exposure=5e4, sources=[cluster], seed=seed)
        x, y = field.truth["x"][0], field.truth["y"][0]
        points, wide = (detect(field.hdus, transients=False, extended=on).sources for on in (False, True))
        missed += not np.any(np.hypot(points["X"] - x, points["Y"] - y) < 40)
        found += np.any((np.hypot(wide["X"] - x, wide["Y"] - y) < 40) & (wide["TEMPLATE"] != "point"))
    print(f"12 clusters of 150 counts, 20″: the point search misses {missed}, --extended finds {found}")
    for name in ("simulated/field-i", "simulated/field-s", "real/29128"):
        if not (DATA / name).exists():
            print(f"{name}: skipped, since it is not in ../shared/data")
            continue
        sources = detect(DATA / name, transients=False, extended=True).sources
        flags = sources["FLAGS"][sources["CLEAN"]]
        print(f"{name}: {np.sum(flags & Flag.EXTENDED > 0)} of {len(flags)} clean rows extended")


def xmm() -> None:
    files = [DATA / f"real/xmm-0201903501/mos{n}_evts.fits.gz" for n in (1, 2)]
    lists = [detect(file, transients=False, extended=True).sources for file in files]
    for one, other, file in ((*lists, files[1]), (*lists[::-1], files[0])):
        other = other[other["CLEAN"]]
        rows = one[one["CLEAN"] & xsifter.limit(file, one["RA"], one["DEC"])["COVERED"]]
        east = (rows["RA"].data[:, None] - other["RA"].data) * np.cos(np.radians(other["DEC"].data))
        apart = np.hypot(east, rows["DEC"].data[:, None] - other["DEC"].data) * 3600
        matched, strong = apart.min(axis=1) < 15, rows["SIGMA"] > 7
        agree = apart.min(axis=1) <= np.hypot(
            rows["POS_ERR_STAT"], other["POS_ERR_STAT"][apart.argmin(axis=1)]
        )
        print(
            f"{matched[strong].sum()} of {strong.sum()} sources above 7σ are found in {file.name}, "
            f"{agree[strong].sum()} within the joint 95% radius; of all {matched.sum()} pairs, {agree.sum()}"
        )
        cluster = one[one["NET_COUNTS"].argmax()]
        beside = one["CLEAN"] & (np.hypot(one["X"] - cluster["X"], one["Y"] - cluster["Y"]) * 0.05 < 120)
        print(
            f"  cluster: {cluster['TEMPLATE']}, {cluster['EXTENT']:.0f}″, "
            f"{cluster['NET_COUNTS']:.0f} counts, {cluster['SIGMA']:.0f}σ; {beside.sum()} clean row within 2′"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (reference, limits, extended, xmm)}
    for name in sys.argv[1:] or parts:
        parts[name]()
