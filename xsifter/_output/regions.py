"""DS9 region files. They are formatted here because the `regions` package is slow to import."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Literal

import numpy as np

from xsifter._output.fits_tables import to_ascii

if TYPE_CHECKING:
    from astropy.table import Table

    from xsifter._common.pointing import Pointing
    from xsifter._plumbing.arrays import FloatArray

Frame = Literal["icrs", "physical"]


def source_regions(sources: Table, pointing: Pointing, title: str, frame: Frame) -> str:
    """Return each source's ellipse, labelled by its ``COMPONENT``."""
    radii, angles, unit = np.asarray(sources["R"]), np.asarray(sources["ROTANG"]), ""
    if frame == "icrs":
        (radii, angles), unit = _in_world(pointing, radii, angles), '"'
    shapes = [
        f"ellipse({centre},{major:.3f}{unit},{minor:.3f}{unit},{angle:.1f})"
        for centre, (major, minor), angle in zip(_centres(sources, frame), radii, angles, strict=True)
    ]
    labels = [str(number) for number in sources["COMPONENT"].tolist()]
    return _file(shapes, labels, sources, title, frame=frame, colour="green")


def transient_regions(transients: Table, pointing: Pointing, title: str, frame: Frame) -> str:
    """Return the aperture of each transient, labelled ``T1``, ``T2`` and so on."""
    arcsec = pointing.pixel_size * abs(np.linalg.det(pointing.matrix)) ** 0.5
    scale, unit = (1.0, "") if frame == "physical" else (arcsec, '"')
    radii = np.asarray(transients["APERTURE"]) * scale
    shapes = [
        f"circle({centre},{radius:.3f}{unit})"
        for centre, radius in zip(_centres(transients, frame), radii, strict=True)
    ]
    labels = [f"T{number}" for number in transients["TRANSIENT"].tolist()]
    return _file(shapes, labels, transients, title, frame=frame, colour="magenta")


def _in_world(pointing: Pointing, radii: FloatArray, angles: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return ellipses in sky pixels as semi-axes in arcseconds, and angles from west through north."""
    cos, sin = np.cos(np.radians(angles)), np.sin(np.radians(angles))
    axes = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1) * np.nan_to_num(radii).reshape(-1, 1, 2)
    squares, directions = np.linalg.eigh(pointing.world_covariance(axes @ axes.swapaxes(1, 2)))
    turn = np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1])) % 180
    return np.sqrt(np.abs(squares[:, ::-1])), turn


def _centres(table: Table, frame: Frame) -> list[str]:
    first, second, digits = ("X", "Y", 3) if frame == "physical" else ("RA", "DEC", 7)
    pairs = zip(table[first].tolist(), table[second].tolist(), strict=True)
    return [f"{a:.{digits}f},{b:.{digits}f}" for a, b in pairs]


def _file(
    shapes: list[str], labels: list[str], table: Table, title: str, *, frame: Frame, colour: str
) -> str:
    # A semicolon starts a new command, even in a comment.
    title = re.sub(r"[;{}\\]", " ", to_ascii(title.strip()))
    lines = ["# Region file format: DS9 version 4.1", f"# X-Sifter: {title}"]
    lines += ["# CIAO users: load the file of this name that ends in _physical.reg"] * (frame == "icrs")
    lines += [f"global color={colour}", frame]
    for shape, label, clean in zip(shapes, labels, table["CLEAN"].tolist(), strict=True):
        style = "tag={clean}" if clean else "tag={not clean} color=red dash=1"
        lines.append(f"{shape} # text={{{label}}} {style}")
    return "\n".join(lines) + "\n"
