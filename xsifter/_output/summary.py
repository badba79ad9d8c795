"""A result in a few words, for the terminal, the notebook and the report."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xsifter._common.flags import Flag
from xsifter._stages.reading.observation import by_visits

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._stages.findings import Findings
    from xsifter._stages.reading.observation import Observation, Visit


def plural(number: int, noun: str) -> str:
    """Return ``1 source`` or ``2 sources``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    """Return a length of time in seconds or kiloseconds."""
    return f"{seconds:.0f} s" if seconds < 999.5 else f"{seconds / 1000:,.1f} ks"


def flag_names(flags: int) -> list[str]:
    """Return the names of the bits that are set."""
    return [str(flag.name) for flag in Flag if flags & flag]


def title(result: Findings) -> str:
    """Return the target and the ObsID, or else the file's name."""
    header = result.sources.meta
    target, obsid = (str(header.get(key, "")).strip() for key in ("OBJECT", "OBS_ID"))
    which = plural(count, "visit") if (count := len(visits(result))) > 1 else obsid and f"ObsID {obsid}"
    return ", ".join(filter(None, [target, which])) or result._observation.name


def visits(result: Findings) -> dict[Visit, list[Observation]]:
    """Return the data sets of each visit."""
    return by_visits(result._visits or (result._observation,))


def events(result: Findings) -> int:
    """Return the number of events that were read."""
    return sum(len(one.events) for one in result._visits or (result._observation,))


def moment(result: Findings, time: float) -> str:
    """Return a time as counted from the start of its visit, which is named if there are several."""
    good = {visit: np.vstack([one.good_times for one in own]) for visit, own in visits(result).items()}
    spans = [(times.min(), times.max(), visit.label) for visit, times in good.items()]
    start, _, label = min(spans, key=lambda span: max(span[0] - time, time - span[1]))
    return duration(max(time - start, 0)) + f" in {label}" * (len(spans) > 1)


def times(result: Findings) -> tuple[float, float]:
    """Return the good time, and the part of it that was cut for background flares, in seconds."""
    meta = result.sources.meta
    return meta["ONTIME"] + meta["FLARECUT"], meta["FLARECUT"]


def counts(result: Findings) -> list[str]:
    """Return how many sources and transients were found, a phrase each."""
    phrases = [_count(result.sources, "source")]
    if result.transients is not None:
        phrases.append(_count(result.transients, "transient"))
    if result.sub_exposures is not None:
        phrases.append(f"{plural(len(result.sub_exposures), 'detection')} in sub-exposures")
    return phrases


def _count(table: Table, noun: str) -> str:
    clean = int(np.count_nonzero(table["CLEAN"]))
    others = f", and {len(table) - clean:,} flagged as not clean" if clean < len(table) else ""
    return plural(clean, noun) + others
