"""From the options of `xsifter-calib build` to a PSF source, a recipe and a layout."""

from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from calib_builder.layout import Layout
from calib_builder.recipe import Recipe, Surrogate, background_grid
from calib_builder.sources import SOURCES, PsfSource
from calib_builder.spectrum import Spectrum
from xsifter._plumbing.errors import InputError
from xsifter._stages.s1_reading.observation import Observation

__all__ = ["plan"]

Label = TypeVar("Label", int, str)

_MOST_CHANNELS = 32


def plan(
    *,
    instrument: str | None = None,
    marx: str | None = None,
    ccds: tuple[int, ...] = (),
    aimpoints: tuple[str, ...] = (),
    surrogate: str | None = None,
    for_observation: str | None = None,
    **options: Any,
) -> tuple[PsfSource, Recipe, Layout]:
    """Return what `build` needs. An option that is None or absent takes the instrument's default."""
    if surrogate and for_observation:
        raise InputError("--for-observation is its own surrogate; leave out --surrogate")
    observation = None
    if path := surrogate or for_observation:
        from xsifter._stages.s1_reading import read_observation

        observation = read_observation(path)
        if instrument and instrument.upper() != observation.camera.name:
            raise InputError(
                f"{path}: taken with {observation.camera.name}, not {instrument}; leave out --instrument"
            )
        instrument = observation.camera.name
    name = (instrument or next(iter(SOURCES))).upper()
    if name not in SOURCES:
        raise InputError(f"--instrument {instrument}: there is a PSF source only for {' and '.join(SOURCES)}")
    source = SOURCES[name](marx)
    recipe = _recipe(source, observation, {key: value for key, value in options.items() if value is not None})
    aimpoints = tuple(label.upper() for label in aimpoints)
    if observation is not None and for_observation:
        _subset("aimpoint", aimpoints, (observation.aimpoint,), for_observation)
        ccds = _subset("CCD", ccds, tuple(chip.ccd for chip in observation.chips), for_observation)
        return source, recipe, source.layout_for(observation, recipe.sectors, ccds)
    aimpoints = _subset("aimpoint", aimpoints, source.aimpoints, name)
    return (
        source,
        recipe,
        source.layout(recipe.sectors, aimpoints, _subset("CCD", ccds, source.camera.ccds, name)),
    )


def _recipe(source: PsfSource, observation: Observation | None, options: dict[str, Any]) -> Recipe:
    for name in source.unused_options:
        if name in options:
            raise InputError(
                f"--{name.replace('_', '-')} has no meaning for {source.camera.name}; leave it out"
            )
    if "channels" in options:
        count = options.pop("channels")
        edges = options.get("channel_edges", source.defaults.channel_edges)
        if not 1 <= count <= _MOST_CHANNELS:
            raise InputError(f"--channels must be from 1 to {_MOST_CHANNELS}")
        if "channel_edges" in options and not (len(edges) == 2 and min(edges) > 0):
            raise InputError("with --channels, give --channel-edges just the two outer edges")
        options["channel_edges"] = tuple(np.geomspace(edges[0], edges[-1], count + 1).tolist())
    if "backgrounds" in options:
        if len(options["backgrounds"]) not in (2, 3) or any(n % 1 for n in options["backgrounds"][2:]):
            raise InputError("--backgrounds takes LOW,HIGH or LOW,HIGH,N, such as 1e-7,10,33")
        low, high, *points = options["backgrounds"]
        options["backgrounds"] = background_grid(low, high, int(points[0]) if points else None)
    if "spectrum" in options:
        options["spectrum"] = Spectrum.parse(options["spectrum"])
    if observation is not None:
        pointing = observation.pointing
        ra, dec = pointing.sky_to_world(np.array(pointing.axis_x), np.array(pointing.axis_y))
        obsid = str(observation.header.get("OBS_ID", Path(observation.name).name))
        options["surrogate"] = Surrogate(
            obsid, round(float(ra), 9), round(float(dec), 9), float(pointing.roll)
        )
    return replace(source.defaults, **options)


def _subset(kind: str, wanted: tuple[Label, ...], known: tuple[Label, ...], owner: str) -> tuple[Label, ...]:
    """Return the wanted CCDs or aimpoints in the order of `known`, or all of them if none is named."""
    for label in wanted:
        if label not in known:
            raise InputError(f"{owner} has no {kind} {label}; choose from {', '.join(map(str, known))}")
    return tuple(label for label in known if label in wanted or not wanted)
