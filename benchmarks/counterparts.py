"""How true the shift of --align and MATCH_PROB are, and what a long list costs.

python benchmarks/counterparts.py [PART ...]
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table
from reference import DATA, detect

from xsifter import Result
from xsifter._stages.matching import Catalogue, with_counterparts

EDGES = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1.001])
SHIFT = 1.0  # arcsec
DECOYS = 50  # for each true counterpart
LISTED = 0.6  # share of the sources that have a counterpart
DRAWS = 12


def matched(result: Result, path: Path, **options: bool) -> Result:
    return with_counterparts(replace(result, settings=replace(result.settings, match=path, **options)))


def moved(ra: np.ndarray, dec: np.ndarray, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, ...]:
    return (ra + east / 3600 / np.cos(np.radians(dec))) % 360, dec + north / 3600


def truth_of(rows: Table, truth: Table) -> np.ndarray:
    """Return the simulated source behind each row, or -1."""
    apart = np.hypot(rows["X"].data[:, None] - truth["x"].data, rows["Y"].data[:, None] - truth["y"].data)
    return np.where(apart.min(axis=1) < 3 + 2 * rows["PSF_SIZE"], apart.argmin(axis=1), -1)


def ideal_miss(sources: Table, truth: Table, listed: np.ndarray) -> float:
    """Return the error of the weighted mean offset of the true pairs, in arcsec."""
    rows = sources[sources["CLEAN"] & np.isin(truth_of(sources, truth), listed)]
    own = truth[truth_of(rows, truth)]
    offsets = [
        np.average(rows[axis] - own[axis.lower()], weights=rows["POS_ERR_STAT"].data ** -2) for axis in "XY"
    ]
    return float(np.hypot(*offsets)) * 0.492


def calibration() -> None:
    """The positions and errors are those that detect gives on ray-traced fields; the lists are drawn."""
    fields = []
    for name in ("field-i", "field-s"):
        truth = Table.read(DATA / f"simulated/{name}/truth.csv")
        fields.append(
            (detect(DATA / f"simulated/{name}"), truth[np.isin(truth["kind"], ["steady", "burst"])])
        )
    for title, spread in (("over the field", None), ("within 30″ of the sources", 30.0)):
        rng, chances, right, misses, errors = np.random.default_rng(1), [], [], [], []
        ideals = []
        for result, truth in fields * DRAWS:
            listed = np.flatnonzero(rng.random(len(truth)) < LISTED)
            count = DECOYS * len(listed)
            around = rng.integers(len(truth), size=count)
            distance, angle = (spread or 240.0) * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
            ra, dec = truth["ra"].data, truth["dec"].data
            decoys = moved(ra[around], dec[around], distance * np.cos(angle), distance * np.sin(angle))
            shift = SHIFT * np.array([np.cos(angle[0]), np.sin(angle[0])])
            ra, dec = moved(np.append(ra[listed], decoys[0]), np.append(dec[listed], decoys[1]), *shift)
            with tempfile.TemporaryDirectory() as folder:
                names = np.append(listed, np.full(count, -2))
                Table({"name": names, "ra": ra, "dec": dec}).write(path := Path(folder, "list.fits"))
                found = matched(result, path, align=True)
            meta = found.sources.meta
            misses.append(np.hypot(meta["RA_SHIFT"] - shift[0], meta["DE_SHIFT"] - shift[1]))
            errors.append(meta["SHIFTERR"])
            ideals.append(ideal_miss(result.sources, truth, listed))
            for rows in (found.sources, found.transients):
                rows = rows[rows["CLEAN"]]
                chances += list(rows["MATCH_PROB"])
                right += list(rows["MATCH_NAME"] == truth_of(rows, truth).astype(str))
        print(f"Decoys {title}")
        for number, (result, _) in enumerate(fields):
            miss, error = np.array(misses[number :: len(fields)]), np.array(errors[number :: len(fields)])
            ideal = np.array(ideals[number :: len(fields)])
            off, stated, least = np.sqrt(np.mean([miss**2, 2 * error**2, ideal**2], axis=1))
            print(
                f"  {len(result.sources)} sources: the shift is off by {off:.3f}″ r.m.s. and at most "
                f"{miss.max():.3f}″; {stated:.3f}″ stated; {least:.3f}″ if told the true pairs"
            )
        bins = np.digitize(chances, EDGES)
        for number, low in enumerate(EDGES[:-1], 1):
            if (inside := bins == number).any():
                stated, true = np.mean(np.array(chances)[inside]), np.mean(np.array(right)[inside])
                print(f"  from {low:4.2f}: {inside.sum():5d} rows, {stated:.3f} stated, {true:.3f} right")


def size(rows: int = 1_000_000) -> None:
    import pyarrow as pa
    from pyarrow import csv, parquet

    start = time.process_time()
    result = detect(DATA / "simulated/field-i", threads=1)
    print(f"detect on field-i: {time.process_time() - start:.1f} s")
    rng, pointing = np.random.default_rng(0), result._observation.pointing
    ra, dec = moved(pointing.ra, pointing.dec, *rng.uniform(-18_000, 18_000, (2, rows)))
    ra[: len(result.sources)], dec[: len(result.sources)] = result.sources["RA"], result.sources["DEC"]
    columns = {
        "source_id": np.arange(rows) + 10**18,
        "ra": ra,
        "dec": dec,
        "ref_epoch": np.full(rows, 2016.0),
    }
    columns |= {name: rng.random(rows, np.float32) for name in ("ra_error", "dec_error", "pmra", "pmdec")}
    writers = {
        "fits": lambda path: Table(columns, copy=False).write(path),
        "parquet": lambda path: parquet.write_table(pa.table(columns), path),
        "csv": lambda path: csv.write_csv(pa.table(columns), path),
    }
    for suffix, write in writers.items():
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, f"list.{suffix}"))
            start = time.process_time()
            found = matched(result, path, align=True)
            print(f"{rows:,} rows over 100 deg² as {suffix}: {time.process_time() - start:.1f} s")
            if suffix == "fits":
                shared = Catalogue.read(path).shared(Path(folder, "shared"))
                start = time.process_time()
                with_counterparts(replace(result, settings=found.settings), shared)
                print(f"  each job of a batch: {time.process_time() - start:.2f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calibration, size)}
    for name in sys.argv[1:] or parts:
        parts[name]()
