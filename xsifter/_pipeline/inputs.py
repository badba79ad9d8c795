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
from xsifter._stages.reading.pieces import with_visit

log = logging.getLogger("xsifter")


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
            visits = with_visit(visits, new, notes)
    if any(len(visit.events) for visit in visits):  # Exposure without events would dim every source.
        notes += [
            f"{one.name} holds no usable events, and is left out." for one in visits if not len(one.events)
        ]
        visits = [visit for visit in visits if len(visit.events)]
    visits = _labelled(sorted(visits, key=lambda visit: 0 if math.isnan(visit.date) else visit.date))
    _require_overlap(visits)
    return Inputs(visits, notes, files)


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
