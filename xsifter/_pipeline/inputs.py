"""From what the user names to the visits of one stack."""

from __future__ import annotations

import contextlib
import logging
import math
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xsifter import archive
from xsifter._cameras.eventfile import InputFiles
from xsifter._common.input_names import split_filter
from xsifter._common.pointing import polygons_overlap, unit_vectors
from xsifter._common.settings import Settings
from xsifter._plumbing import intervals
from xsifter._plumbing.errors import InputError, SeveralVisitsError
from xsifter._stages.reading import find_observations, read_observation, read_visits
from xsifter._stages.reading.filters import region_files
from xsifter._stages.reading.input_files import file_on_disk
from xsifter._stages.reading.loading import exposure_files
from xsifter._stages.reading.observation import Observation, sky_outlines

log = logging.getLogger("xsifter")

LIGHT_TIME = 600.0  # s by which barycentring may have moved a copy's times
SAMPLE = 400  # events of one visit that are looked for in another
SAME_EVENTS = 0.25  # of them, found at one offset in time, that make the two one data set
WITHIN = 0.9  # of a copy's time that must lie within the other's, for it to be left out


class Inputs(NamedTuple):
    """The visits to search."""

    visits: list[Observation]
    notes: list[str]
    """Warnings about the choice of visits."""
    files: list[InputFiles]
    """All that was read, for the visits that were left out too."""


def is_several(inputs: Any) -> bool:
    """Return whether this is a collection of inputs. An HDU list or a table is one input."""
    single = (
        isinstance(inputs, str | bytes | os.PathLike)
        or hasattr(inputs, "colnames")
        or hasattr(inputs, "writeto")
    )
    return isinstance(inputs, Iterable) and not single


def resolved(inputs: Iterable[Any], *, url: str | None = None, cache: str | None = None) -> list[Any]:
    """Return some inputs with lists replaced by their entries, and ObsIDs by their downloads."""
    from xsifter._lists.observations import entries

    return [archive.resolve(entry, url=url, cache=cache) for input in inputs for entry in entries(input)]


def input_paths(inputs: Iterable[Any], settings: Settings) -> list[Path | str]:
    """Return every file that a run may read, so that an output can be refused before the work.

    Those in an input's folder are its event files and their companions, found by their headers.
    """
    from xsifter._lists.observations import entries

    paths: list[Path | str] = [*settings.files()]
    for input in inputs:
        paths += [name for name in (str(input), str(input).removeprefix("@")) if os.path.isfile(name)]  # noqa: PTH113
        for name, filter in map(split_filter, entries(input)):
            paths += region_files(filter)
            for events in find_observations(Path(name).expanduser()):
                paths += [file] if (file := file_on_disk(events)).is_file() else []
                # If it cannot be read, the search will say why.
                with contextlib.suppress(InputError), exposure_files(events) as (_, _, companions):
                    paths += [Path(member.path) for members in companions.values() for member in members]
    return paths


def read_one(input: Any, settings: Settings) -> Inputs:
    """Return one observation, or the visits of a merged file."""
    input = archive.resolve(input)
    log.info("Reading the events")
    with contextlib.suppress(SeveralVisitsError):
        observation = read_observation(input, roll=settings.roll, pointing=settings.pointing)
        if settings.roll is not None or not observation.has_other_pointings:
            return Inputs([observation], [], [observation.read_from])
    return read_stack([input], settings)


def read_stack(inputs: Any, settings: Settings) -> Inputs:
    """Return every visit that some inputs hold, each once and in order of date."""
    inputs = resolved(inputs if is_several(inputs) else [inputs])
    if not inputs:
        raise InputError("there is nothing to stack; give at least one observation")
    visits: list[Observation] = []
    notes, files = [], []
    for number, input in enumerate(inputs):
        log.info("Reading input %d of %d", number + 1, len(inputs), extra={"progress": (number, len(inputs))})
        for new in read_visits(input, roll=settings.roll, pointing=settings.pointing):
            files.append(new.read_from)
            if visits and new.camera != visits[0].camera:
                raise InputError(
                    f"{new.name} was taken with {new.camera.description} and {visits[0].name} with "
                    f"{visits[0].camera.description}, which cannot be stacked; stack each camera's apart"
                )
            for old in [old for old in visits if _share_events(old, new)]:
                copy, kept = sorted((new, old), key=lambda visit: len(visit.events))
                _require_within(copy, kept)
                notes.append(
                    f"{copy.name} repeats {kept.name} (ObsID {kept.label}), whose events count once."
                )
                visits, new = [visit for visit in visits if visit is not old], kept
            visits.append(new)
    if any(len(visit.events) for visit in visits):  # Exposure without events would dim every source.
        notes += [
            f"{one.name} holds no usable events, and is left out." for one in visits if not len(one.events)
        ]
        visits = [visit for visit in visits if len(visit.events)]
    visits = _labelled(sorted(visits, key=lambda visit: 0 if math.isnan(visit.date) else visit.date))
    _require_overlap(visits)
    if settings.arf is not None and len(visits) > 1:
        notes.append("The one ARF serves every visit, whatever its date and CCD, so it may feign changes.")
    return Inputs(visits, notes, files)


def _share_events(one: Observation, other: Observation) -> bool:
    """Judge by the events, since labels are missing, alike for pieces, or lost in merging."""
    few, many = sorted((one.events, other.events), key=len)
    if not len(few) or few.time[0] > many.time[-1] or few.time[-1] < many.time[0]:
        return False
    during = np.flatnonzero((few.time >= many.time[0]) & (few.time <= many.time[-1]))
    some = few.select(during[:: len(during) // SAMPLE + 1])
    ours, theirs = (
        (events.ccd.astype(np.int64) << 24) + (events.chip_y << 12) + events.chip_x for events in (some, many)
    )
    likely = np.flatnonzero(np.isin(theirs, ours))[: 200 * SAMPLE]
    i, j = np.nonzero(ours[:, None] == theirs[likely])
    lag = many.time[likely[j]] - some.time[i]
    same = (np.abs(lag) < LIGHT_TIME) & (np.abs(many.energy[likely[j]] / some.energy[i] - 1) < 0.05)
    i, lag = i[same], lag[same]
    # A copy's lag drifts by a few seconds at most; a bright source's other photons come at any lag.
    found = max(
        (len(set(i[np.abs(lag - middle) < 3].tolist())) for middle in np.unique(np.rint(lag))), default=0
    )
    return found >= max(SAME_EVENTS * len(some), min(len(few), 5))


def _require_within(copy: Observation, kept: Observation) -> None:
    own, other = copy.good_times, kept.good_times
    shared = intervals.length(
        intervals.intersect(own, intervals.union(other + np.array([-LIGHT_TIME, LIGHT_TIME])))
    )
    if shared < WITHIN * intervals.length(own):
        raise InputError(
            f"{copy.name} and {kept.name} share some of their events, but not all; "
            "give the whole observation once, or pieces that do not overlap in time"
        )


def _labelled(visits: Sequence[Observation]) -> list[Observation]:
    """Give each visit an ``OBS_ID`` of its own: its number in the stack if it has none, or a suffix."""
    labels = [visit.label or str(number) for number, visit in enumerate(visits, 1)]
    times, seen, labelled = Counter(labels), Counter[str](), []
    for visit, label in zip(visits, labels, strict=True):
        seen[label] += 1
        label = label if times[label] == 1 else f"{label}-{seen[label]}"
        labelled.append(
            visit if label == visit.label else replace(visit, header={**visit.header, "OBS_ID": label})
        )
    return labelled


def _require_overlap(visits: Sequence[Observation]) -> None:
    """Raise unless every visit is tied to the longest by a chain of overlaps."""
    chips = [unit_vectors(sky_outlines(visit)) for visit in visits]
    longest = max(range(len(visits)), key=lambda n: intervals.length(visits[n].good_times))
    joined, apart = [longest], [n for n in range(len(visits)) if n != longest]
    for n in joined:  # which grows meanwhile
        near = [k for k in apart if polygons_overlap(chips[n][:, None], chips[k]).any()]
        joined += near
        apart = [k for k in apart if k not in near]
    if apart:
        names = ", ".join(
            f"{visits[n].name} (ObsID {visits[n].label})" for n in apart[:5]
        ) + " and others" * (len(apart) > 5)
        raise InputError(
            f"{names}: no overlap with the field of {visits[longest].name} (ObsID {visits[longest].label}); "
            "stack each field on its own, as `xsifter batch --stack` does"
        )
