"""Regions as text, in CIAO's and DS9's syntax, and as the rows of a REGION block.

What cannot be understood raises ValueError, with the cause.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from xsifter._cameras.eventfile import Block
from xsifter._common.pointing import Pointing
from xsifter._common.regions import SHAPES, AllOf, AnyOf, Outside, Region, Shape

REGION_COLUMNS = frozenset({"shape", "r", "rotang", "component"})

_SYNONYMS = {"rotbox": "box", "rotrectangle": "rectangle", "rhombus": "diamond", "rotdiamond": "diamond"}
_TOKEN = re.compile(r"\s*([-+|&*,]?)\s*(!?)\s*([a-z]+)\s*\(((?:[^()]|\([^()]*\))*)\)\s*", re.IGNORECASE)
_ARCSECONDS = {"''": 1, '"': 1, "'": 60, "d": 3600}
_CELESTIAL = ("fk5", "icrs", "j2000")
_UNKNOWN_SYSTEMS = ("image", "fk4", "b1950", "galactic", "ecliptic", "linear", "amplifier", "detector", "wcs")


def parse_region(
    text: str,
    pointing: Pointing | None = None,
    read_file: Callable[[str], Region] | None = None,
) -> Region:
    """Return the region of a text such as ``circle(4096,4096,20)|box(9,9,5,5)&!circle(9,9,1)``.

    Parameters
    ----------
    pointing
        Allows celestial positions and angular sizes, for a region on the sky.
    read_file
        Allows ``region(name)``.
    """
    steps: list[tuple[str, Region]] = []
    at = 0
    while at < len(text) or not steps:
        token = _TOKEN.match(text, at)
        if not token:
            raise ValueError(f"{text[at : at + 40]!r} is no shape, such as circle(4096,4096,20)")
        operator, negation, name, arguments = token.groups()
        if name.lower() == "region" and read_file:
            part = read_file(arguments.strip())
        else:
            part = _shape(name, arguments, pointing, celestial=False)
        steps.append((operator, Outside(part) if negation else part))
        at = token.end()
    return _combine(steps)


def named_files(text: str) -> list[str]:
    """Return the name in each ``region(name)`` of a text that `parse_region` takes."""
    return [arguments.strip() for _, _, name, arguments in _TOKEN.findall(text) if name.lower() == "region"]


def parse_region_file(text: str, pointing: Pointing | None) -> Region:
    """Return the region of a CIAO or DS9 region file, in physical or equatorial coordinates."""
    steps, celestial = [], False
    lines = (line.split("#")[0] for line in text.lower().splitlines() if not line.startswith("global"))
    for line in filter(None, map(str.strip, ";".join(lines).split(";"))):
        if line in (*_CELESTIAL, "physical"):
            celestial = line in _CELESTIAL
        elif line in _UNKNOWN_SYSTEMS:
            raise ValueError(f"its coordinates are {line}, not physical or fk5")
        elif _TOKEN.sub("", line):
            raise ValueError(f"{line[:40]!r} is no shape, such as circle(4096,4096,20)")
        else:
            for operator, negation, name, arguments in _TOKEN.findall(line):
                shape = _shape(name, arguments, pointing, celestial=celestial)
                steps.append(
                    ("-", shape) if negation and not operator else (operator, _signed(shape, negation))
                )
    if not steps:
        raise ValueError("it holds no shape")
    return _combine(steps)


def region_from_block(block: Block, axes: Sequence[str], rows: Sequence[int] | None = None) -> Region:
    """Return the region of a table: the union of its components, each the common part of its shapes."""
    columns = block.columns
    names = next((pair for pair in (axes, ("x", "y")) if set(pair) <= columns.keys()), None)
    if names is None or "shape" not in columns:
        raise ValueError(f"the block {block.name} lists no shapes")
    count = len(columns["shape"])
    x, y, sizes, angles = (
        np.asarray(columns.get(name, np.zeros((count, 4))), float).reshape(count, -1 if count else 1)
        for name in (*names, "r", "rotang")
    )
    components: dict[int, list[Region]] = {}
    for row in range(count) if rows is None else rows:
        word = str(columns["shape"][row]).strip()
        name = _name(word.lstrip("!"))
        if name == "polygon":
            corners = np.column_stack([x[row], y[row]])
            corners = corners[np.isfinite(corners).all(axis=1)]
            closed = np.flatnonzero((corners[1:] == corners[:1]).all(axis=1))  # What follows is padding.
            numbers = corners[: closed[0] + 1 if len(closed) else None].ravel().tolist()
        else:
            cells = {"x": x[row], "y": y[row], "l": sizes[row], "a": angles[row], "r": angles[row]}
            values = {kind: iter(cell.tolist()) for kind, cell in cells.items()}
            numbers = [next(values[kind], np.nan) for kind in SHAPES[name].kinds]
            numbers = [
                0.0 if k == "r" and v != v else v for v, k in zip(numbers, SHAPES[name].kinds, strict=True)
            ]
        component = int(columns["component"][row]) if "component" in columns else 1
        components.setdefault(component, []).append(_signed(Shape(name, tuple(numbers)), word[:1] == "!"))
    return AnyOf(tuple(AllOf(tuple(shapes)) for shapes in components.values()))


def _signed(shape: Region, negation: object) -> Region:
    return Outside(shape) if negation else shape


def _combine(steps: Sequence[tuple[str, Region]]) -> Region:
    """Join shapes. Intersection binds closer than union, and a minus takes from all that precedes it."""
    terms: list[list[Region]] = []
    for operator, part in steps:
        if operator == "-":
            terms = (
                [[AnyOf(tuple(AllOf(tuple(term)) for term in terms))]] if len(terms) > 1 else terms or [[]]
            )
            terms[0].append(Outside(part))
        elif operator in ("&", "*") and terms:
            terms[-1].append(part)
        else:
            terms.append([part])
    return AnyOf(tuple(AllOf(tuple(term)) for term in terms))


def _name(word: str) -> str:
    """Return the key in `SHAPES` of a name, which may be cut down to three letters."""
    word = word.lower()
    for name in (*SHAPES, *_SYNONYMS):
        if len(word) >= 3 and name.startswith(word):
            return _SYNONYMS.get(name, name)
    raise ValueError(f"the shape {word!r} is not known")


def _shape(word: str, arguments: str, pointing: Pointing | None, *, celestial: bool) -> Shape:
    name, words = _name(word), arguments.lower().replace(",", " ").split()
    kinds = (SHAPES[name].kinds or "xy" * len(words)).ljust(len(words), "a")
    numbers: list[float] = []
    for index, (text, kind) in enumerate(zip(words, kinds, strict=False)):
        unit = next((unit for unit in _ARCSECONDS if text.endswith(unit)), "")
        on_sky = kind in "xyl" and bool(celestial or unit or ":" in text)
        if not on_sky:
            numbers.append(_number(text.removesuffix("d")))
        elif pointing is None:
            raise ValueError(f"{text!r} is not in pixels")
        elif kind == "l":
            numbers.append(
                _number(text.removesuffix(unit)) * _ARCSECONDS.get(unit, 3600) / pointing.pixel_size
            )
        elif kind == "y":
            ra = _degrees(words[index - 1]) * (15 if ":" in words[index - 1] else 1)
            numbers[-1:] = map(float, pointing.world_to_sky(np.array(ra), np.array(_degrees(text))))
        else:
            numbers.append(np.nan)  # Until its declination is read.
    return Shape(name, tuple(numbers))


def _degrees(text: str) -> float:
    parts = text.removesuffix("d").split(":")
    size = sum(abs(_number(part)) / 60**place for place, part in enumerate(parts))
    return -size if text.startswith("-") else size


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None
