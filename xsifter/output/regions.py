"""DS9 region files. They are formatted here because the `regions` package is slow to import."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Literal

import numpy as np

from xsifter.output.bintable import to_ascii

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter.observation import Observation

Frame = Literal["icrs", "physical"]


def source_regions(sources: Table, observation: Observation, frame: Frame) -> str:
    """Return each source's ellipse, labelled by its ``COMPONENT``."""
    scale, unit = _length_unit(observation, frame)
    shapes = [
        f"ellipse({centre},{major:.3f}{unit},{minor:.3f}{unit},{angle:.1f})"
        for centre, (major, minor), angle in zip(
            _centres(sources, frame),
            np.asarray(sources["R"]) * scale,
            sources["ROTANG"].tolist(),
            strict=True,
        )
    ]
    labels = [str(number) for number in sources["COMPONENT"].tolist()]
    return _file(shapes, labels, sources, observation, frame=frame, colour="green")


def transient_regions(transients: Table, observation: Observation, frame: Frame) -> str:
    """Return the aperture of each transient, labelled ``T1``, ``T2`` and so on."""
    scale, unit = _length_unit(observation, frame)
    radii = np.asarray(transients["APERTURE"]) * scale
    shapes = [
        f"circle({centre},{radius:.3f}{unit})"
        for centre, radius in zip(_centres(transients, frame), radii, strict=True)
    ]
    labels = [f"T{number}" for number in transients["TRANSIENT"].tolist()]
    return _file(shapes, labels, transients, observation, frame=frame, colour="magenta")


def _length_unit(observation: Observation, frame: Frame) -> tuple[float, str]:
    return (1.0, "") if frame == "physical" else (observation.pointing.pixel_size, '"')


def _centres(table: Table, frame: Frame) -> list[str]:
    first, second, digits = ("X", "Y", 3) if frame == "physical" else ("RA", "DEC", 7)
    pairs = zip(table[first].tolist(), table[second].tolist(), strict=True)
    return [f"{a:.{digits}f},{b:.{digits}f}" for a, b in pairs]


def _file(
    shapes: list[str], labels: list[str], table: Table, observation: Observation, *, frame: Frame, colour: str
) -> str:
    title = f"{observation.header.get('OBJECT', '')} ({observation.name})".strip()
    # A semicolon starts a new command, even in a comment.
    title = re.sub(r"[;{}\\]", " ", to_ascii(title))
    lines = ["# Region file format: DS9 version 4.1", f"# X-Sifter: {title}", f"global color={colour}", frame]
    for shape, label, clean in zip(shapes, labels, table["CLEAN"].tolist(), strict=True):
        style = "tag={clean}" if clean else "tag={not clean} color=red dash=1"
        lines.append(f"{shape} # text={{{label}}} {style}")
    return "\n".join(lines) + "\n"
