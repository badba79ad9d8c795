"""The results that a batch's folder holds, and which of them each exposure or field belongs to."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Any

from xsifter._common.input_names import file_name
from xsifter._common.settings import FILE_SETTINGS, Settings
from xsifter._migrations import FORMAT_VERSION, MANIFEST, read_manifest
from xsifter._output.result_folder import REPORT, ROWS
from xsifter._plumbing.disk import is_unchanged, listing, undo_interrupted
from xsifter.batch.census import FoundExposure, Input, count_once, fields_of, short_digest

SUPERSEDED, NOT_GIVEN = "superseded", "not given"
"""Why a result was left out of a merge: another holds its events now, or the run did not name its input."""
_SAME_COUNT = 0.05  # By this share two processings of one exposure may differ in their number of events.


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One row of the status table."""

    reason: str = ""
    """Why it failed; empty if it did not."""
    obs_id: str = ""
    target: str = ""
    events: int = 0
    good_time: float = 0.0
    sources: int = 0
    transients: int = 0
    visits: int = 1
    seconds: float = 0.0
    warnings: str = ""
    clocks: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """`clock_of` each visit, by its ``OBS_ID``."""
    reused: bool = False
    version: str = ""
    """Of the X-Sifter that made the result."""
    format: int = FORMAT_VERSION
    has_report: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Finished:
    """What the driver keeps of the manifest of one result."""

    name: str
    exposures: tuple[FoundExposure, ...]
    outcome: Outcome
    fingerprint: str
    """A digest of it."""
    settings: Mapping[str, Any]
    """From `batch_settings`."""
    formats: frozenset[str]
    run: str
    """Which run of the batch wrote it."""
    is_whole: bool

    @classmethod
    def read(cls, folder: Path) -> Finished | None:
        """Return the result in a folder, or None if its manifest is missing or damaged."""
        if not (folder / "sources.fits").exists() or not (folder / MANIFEST).exists():
            undo_interrupted(folder)
        manifest = read_manifest(folder)
        try:
            record, files = manifest["batch"], listing(manifest, MANIFEST)
            if rows := files[ROWS]:  # The merge depends on this file, so its date is not trusted.
                files[ROWS] = {**rows, "modified_ns": -1}
            made = {"version": manifest["xsifter_version"], "format": manifest["format_version"]}
            return cls(
                name=folder.name,
                exposures=tuple(map(FoundExposure.from_json, record["exposures"])),
                outcome=Outcome(**record["outcome"] | made | {"has_report": REPORT in files}),
                fingerprint=short_digest(manifest["fingerprint"], length=32),
                settings=stored_settings(manifest, stack=record["stack"]),
                formats=frozenset(manifest["settings"]["formats"]),
                run=record["run"],
                is_whole=all(is_unchanged(folder / name, stated) for name, stated in files.items()),
            )
        except (KeyError, TypeError, ValueError):
            return None


@dataclass(frozen=True, eq=False)
class Job:
    """One exposure, or one stack of them, and the name of its result folder."""

    name: str
    exposures: tuple[FoundExposure, ...]
    note: str = ""

    def __str__(self) -> str:
        return ", ".join(str(one.input) for one in self.exposures)


@dataclass(frozen=True)
class Plan:
    """What the merge is to hold."""

    jobs: list[Job]
    kept: list[Job]
    """Results that cannot be made again, because an input of theirs is gone."""
    unusable: list[FoundExposure]
    left_out: dict[str, str]
    """The other results, with `SUPERSEDED` or `NOT_GIVEN`."""


def batch_settings(settings: Settings, digests: Mapping[str, Any], *, stack: bool) -> dict[str, Any]:
    """Return the settings that all results of one merge share. A file is given by its name and digest."""
    places = {name: getattr(settings, name) for name in FILE_SETTINGS}
    files = {name: place and [file_name(place), digests.get(name)] for name, place in places.items()}
    return dict(json.loads(json.dumps({**settings.of_search(), **files, "stack": stack})))


def stored_settings(manifest: Mapping[str, Any], *, stack: bool) -> Mapping[str, Any]:
    """Return `batch_settings` of a manifest. A setting that its release lacked is at its default."""
    digests = {name: manifest["fingerprint"].get(name) for name in FILE_SETTINGS}
    return _parsed_settings(json.dumps([manifest["settings"], digests, stack]))


@cache
def _parsed_settings(text: str) -> Mapping[str, Any]:
    stored, digests, stack = json.loads(text)
    known = {option.name: stored[option.name] for option in fields(Settings) if option.name in stored}
    return batch_settings(Settings(**known), digests, stack=stack)


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Name each setting that differs. A file that was edited, or only renamed, is the same setting."""
    found = []
    for name, now in new.items():
        before = old.get(name, now)
        if name in FILE_SETTINGS:
            if before and now and (before[0] == now[0] or before[1] == now[1]):
                continue
            before, now = before and before[0], now and now[0]
        if before != now:
            found.append(f"{name} was {before} and is now {now}")
    return found


def plan(
    exposures: Sequence[FoundExposure],
    results: Mapping[str, Finished],
    is_gone: Callable[[Finished, Input], bool],
    *,
    stack: bool,
) -> Plan:
    """Give each exposure, or each field, the folder of its earlier result or else a new one."""
    present = {one.content for one in exposures if one.digests}
    places = {one.input for one in exposures if not one.problem}
    own = [result for result in results.values() if result.settings["stack"] == stack]
    orphans: dict[Finished, list[FoundExposure]] = {}
    for result in own:
        missing = [
            one
            for one in result.exposures
            if not (one.content in present or (one.input in places and not one.digests))
        ]
        if missing and all(is_gone(result, one.input) for one in missing):
            orphans[result] = missing
    # The files that are gone take part in the census: a later processing of one takes its place.
    counted, notes = count_once([*exposures, *(one for gone in orphans.values() for one in gone)])
    winners = {one.content for one in counted}
    kept = [r for r in orphans if all(one.content in winners or not one.digests for one in r.exposures)]
    taken = {key for result in kept for one in result.exposures for key in _keys(one)}
    free = [one for one in set(exposures).intersection(counted) if taken.isdisjoint(_keys(one))]
    order = {one: number for number, one in enumerate(exposures)}
    usable = sorted((one for one in free if not one.problem), key=order.__getitem__)
    groups = fields_of(usable) if stack else [(one,) for one in usable]
    names = _folders(groups, [result for result in own if result not in orphans], results, stack=stack)
    jobs = [
        Job(name, group, " ".join(notes[one] for one in group if one in notes))
        for name, group in zip(names, groups, strict=True)
    ]
    given = {key for one in exposures if not one.problem for key in _keys(one)}
    left_out = {
        name: SUPERSEDED
        if result in orphans or any(not given.isdisjoint(_keys(one)) for one in result.exposures)
        else NOT_GIVEN
        for name, result in results.items()
    }
    for name in (*names, *(result.name for result in kept)):
        left_out.pop(name, None)
    unusable = sorted((one for one in free if one.problem), key=order.__getitem__)
    return Plan(jobs, [Job(result.name, result.exposures) for result in kept], unusable, left_out)


def _keys(exposure: FoundExposure) -> tuple[str, str]:
    return exposure.content, str(exposure.input)


def _folders(
    groups: Sequence[tuple[FoundExposure, ...]],
    free: Sequence[Finished],
    results: Iterable[str],
    *,
    stack: bool,
) -> list[str]:
    """Return a folder for each group: one with the same events, or else some of them, or the same inputs."""
    names: dict[int, str] = {}
    ways: list[Callable[[Sequence[FoundExposure]], list[str]]] = [
        lambda group: [" ".join(sorted(one.content for one in group))],
        lambda group: [one.content for one in group],
        lambda group: [str(one.input) for one in group],
    ]
    claimed = set[str]()
    for keys in ways:
        holders = {key: one.name for one in free if one.name not in claimed for key in keys(one.exposures)}
        for number, group in enumerate(groups):
            held = (holders[key] for key in keys(group) if key in holders and holders[key] not in claimed)
            if number not in names and (name := next(held, None)):
                names[number] = name
                claimed.add(name)
    claimed.update(results)
    for number, group in enumerate(groups):
        if number not in names:
            # In a stack the first visit gives the name, which so outlasts the addition of later ObsIDs.
            name = f"stack-{group[0].name}" if stack else group[0].name
            while name in claimed:  # Pieces of one observation, in files of one name.
                name += f"-{short_digest(group[0].content)}"
            names[number] = name
            claimed.add(name)
    return [names[number] for number in range(len(groups))]


def moved(result: Finished, places: Mapping[str, Input]) -> Finished:
    """Return a result whose exposures lie at these `places`, which go by their content."""
    exposures = (replace(one, input=places.get(one.content, one.input)) for one in result.exposures)
    return replace(result, exposures=tuple(exposures))


def new_places(
    results: Iterable[Finished], exposures: Sequence[FoundExposure], cache: str | None
) -> dict[str, Input]:
    """Return where the results' exposures lie now, by their content when they were searched.

    A file that was both moved and changed is known by its name and header, or by where its neighbours went.
    """
    earlier = {one.content: one for result in results for one in result.exposures}
    places = {one.content: one.input for one in exposures if one.digests and one.content in earlier}
    folders = {}
    for content, now in places.items():
        old, new = Path(earlier[content].input.place), Path(now.place)
        while old != new and old.name == new.name:
            old, new = old.parent, new.parent
        if old != new and not old.exists():
            folders[old] = new
    changed = {one.name: one for one in exposures if one.digests and one.content not in earlier}
    for content, one in earlier.items():
        if content in places or not one.input.place or one.input.is_at_hand(cache):
            continue
        path = Path(one.input.place)
        if one.name in changed and len(count_once([one, changed[one.name]])[0]) == 1:
            places[content] = changed[one.name].input
        elif folder := next((parent for parent in path.parents if parent in folders), None):
            places[content] = Input(str(folders[folder] / path.relative_to(folder)), one.input.filter)
    return places


def repeats(kept: Finished, searched: Iterable[Outcome]) -> bool:
    """Return whether a result that recorded no digests is of an exposure that was searched elsewhere."""
    own = kept.outcome
    return not all(one.digests for one in kept.exposures) and any(
        (other.obs_id, other.target) == (own.obs_id, own.target)
        and abs(other.events - own.events) <= _SAME_COUNT * own.events
        for other in searched
    )
