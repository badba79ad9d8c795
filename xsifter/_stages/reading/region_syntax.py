"""Parse regions: text as CIAO, DS9 and the regions package write it, and the rows of a FITS REGION block.

What cannot be understood raises ValueError, with the cause.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import repeat, takewhile
from typing import NamedTuple

import numpy as np

from xsifter._cameras.eventfile import Block
from xsifter._common.pointing import Pointing
from xsifter._common.regions import SHAPES, AllOf, AnyOf, Layers, Outside, Region, Shape
from xsifter._lists.angles import parse_position
from xsifter._lists.columns import ARCSEC, angle_unit

REGION_COLUMNS = frozenset({"shape", "r", "rotang", "component"})
MOST_SHAPES = 20_000  # The deepest fields have a few thousand sources to cut out.
MOST_CORNERS = 10_000  # Of one polygon. A contour from DS9 has up to a few thousand.
_FAR = 1e7  # pixels: in a text, this stands for an open end

_SYNONYMS = {"rotbox": "box", "rotrectangle": "rectangle", "rhombus": "diamond", "rotdiamond": "diamond"}
# In a FITS table, the regions package has names of its own for shapes that are excluded.
_PACKAGE_NAMES = {"!circleannulus": "annulus", "!ellipseannulus": "elliptannulus", "!rectangle": "box"}
# DS9's sectors of circular, elliptical and box-shaped rings. The letters are those of `SHAPES`; n is a count.
_PANDAS = {"panda": "xyaanlln", "epanda": "xyaanllllnr", "bpanda": "xyaanllllnr"}
# An operator, a negation, a name and its arguments.
_TOKEN = re.compile(
    r"\s*(?:([-+|&*,])\s*)?(?:(!)\s*)?([a-z]+)\s*\(((?:[^()]|\([^()]*\))*)\)\s*", re.IGNORECASE
)
_WITHOUT_BRACKETS = re.compile(r"([-+!]?\s*[a-z]+(?:\s+point)?)(?:[\s,]+([^()]*))?")
_ANNOTATION = re.compile(r"[-+]?\s*(text|vector|ruler|compass|projection|segment|composite)\b")
_QUOTED = re.compile(r"""=\s*(\{[^}]*\}|"[^"]*"|'[^']*')""")
_INCLUDE = re.compile(r"\binclude\s*=\s*(\w+)")
_ARCSECONDS = {"''": 1, '"': 1, "'": 60, "d": 3600, "r": math.degrees(3600)}
# DS9's coordinate systems, by astropy's names. FK5 differs from ICRS by under 0.03 arcsec.
_SKY_SYSTEMS = dict.fromkeys(("icrs", "fk5", "j2000"), "icrs") | {
    "fk4": "fk4",
    "b1950": "fk4",
    "galactic": "galactic",
    "ecliptic": "barycentricmeanecliptic",
}
_OTHER_SYSTEMS = re.compile(r"image|linear|amplifier|detector|wcs[a-z0]?")

_Step = tuple[str, Region]
"""An operator, and the region to its right."""


class RegionFile(NamedTuple):
    """The region of a file, and its included shapes one by one, each without the excluded ones."""

    whole: Region
    shapes: list[Region]
    backgrounds: list[Region]
    """The shapes that have DS9's property ``background``. They are not among the `shapes`."""


def parse_region(
    text: str, pointing: Pointing | None = None, read_file: Callable[[str], Region] | None = None
) -> Region:
    """Return the region of a text such as ``circle(4096,4096,20)|box(9,9,5,5)&!circle(9,9,1)``.

    Parameters
    ----------
    pointing
        Allows celestial positions and angular sizes, for a region on the sky.
    read_file
        Allows ``region(name)``.
    """
    steps: list[_Step] = []
    _check_count(text.count("("))
    at = 0
    while at < len(text) or not steps:
        token = _TOKEN.match(text, at)
        if not token:
            raise ValueError(f"{text[at : at + 40]!r} is no shape, such as circle(4096,4096,20)")
        operator, negation, name, arguments = token.groups()
        if name.lower() == "region" and read_file:
            part = read_file(arguments.strip())
        else:
            part = _shape(name, arguments, pointing, system=None)
        steps.append((operator, Outside(part) if negation else part))
        at = token.end()
    return _combine(steps)


def region_text(region: Region) -> str:
    """Return a region as `parse_region` and CIAO read it: a union of intersections of shapes."""
    return "|".join("&".join(shapes) for shapes in _intersections(region, inside=True))


def _intersections(region: Region, *, inside: bool) -> list[list[str]]:
    """Return the shapes of each intersection in the union that is a region, or else all but that region."""
    if isinstance(region, Shape):
        numbers = ",".join(f"{number:.4f}" for number in np.clip(region.numbers, -_FAR, _FAR))
        return [[f"{'' if inside else '!'}{region.name}({numbers})"]]
    if isinstance(region, Outside):
        return _intersections(region.region, inside=not inside)
    if isinstance(region, AllOf):  # What is left when the outside of each part is taken from the plane.
        return _intersections(AnyOf(tuple(map(Outside, region.parts))), inside=not inside)
    assert isinstance(region, Layers | AnyOf)
    union: list[list[str]] = [] if inside else [[]]
    for part, is_added in region.layers if isinstance(region, Layers) else zip(region.parts, repeat(True)):
        own = _intersections(part, inside=is_added == inside)
        union = union + own if is_added == inside else [old + new for old in union for new in own]
    return union


def named_files(text: str) -> list[str]:
    """Return the name in each ``region(name)`` of a text that `parse_region` takes."""
    return [arguments.strip() for _, _, name, arguments in _TOKEN.findall(text) if name.lower() == "region"]


def parse_region_file(text: str, pointing: Pointing | None) -> RegionFile:
    """Return the region of a CIAO or DS9 region file, in physical pixels or in celestial coordinates."""
    statements = list(_statements(text))
    _check_count(sum(statement.count("(") for statement, _, _ in statements))
    lines: list[tuple[list[_Step], bool]] = []
    system = None
    for statement, is_included, is_background in statements:
        if statement == "physical" or statement in _SKY_SYSTEMS:
            system = _SKY_SYSTEMS.get(statement)
        elif _OTHER_SYSTEMS.fullmatch(statement):
            raise ValueError(
                f"its coordinates are {statement}, which depend on an image, not physical or fk5"
            )
        else:
            lines.append((_line_steps(statement, is_included, pointing, system), is_background))
    if not lines:
        raise ValueError("it holds no shape")
    return _region_file(_combine([step for steps, _ in lines for step in steps]), lines)


def _region_file(whole: Region, lines: Sequence[tuple[list[_Step], bool]]) -> RegionFile:
    """Divide a file into shapes. A line that only excludes takes from all; any other keeps to itself."""
    holes = Outside(AnyOf(tuple(part for steps, _ in lines if steps[0][0] == "-" for _, part in steps)))
    file = RegionFile(whole, [], [])
    for steps, is_background in lines:
        layers = _combine(steps).layers if steps[0][0] != "-" else ()
        for n in (n for n, (_, is_added) in enumerate(layers) if is_added):
            own = (Outside(part) for part, is_added in layers[n:] if not is_added)
            (file.backgrounds if is_background else file.shapes).append(AllOf((layers[n][0], *own, holes)))
    return file


def _statements(text: str) -> Iterator[tuple[str, bool, bool]]:
    """Yield each coordinate system and shape of a file, and whether it is included and is background."""
    default = True
    for line in map(str.strip, text.lower().splitlines()):
        if line.startswith("global"):
            default = _is_included(line, default)
            continue
        code, _, properties = line.partition("#")
        # DS9 ends each member of a composite with ||.
        parts = [part for part in (part.strip(" \t|") for part in code.split(";")) if part]
        for number, part in enumerate(parts, 1):
            if _ANNOTATION.match(part):
                continue
            bare = _WITHOUT_BRACKETS.fullmatch(part)
            statement = f"{bare[1]}({bare[2]})" if bare and bare[2] else part
            statement = re.sub(r"[a-z]+\s+point\b", "point", statement)  # As in "circle point".
            own = _QUOTED.sub("", properties) if number == len(parts) else ""
            yield statement, _is_included(own, default), "background" in own.split()


def _is_included(properties: str, default: bool) -> bool:
    stated = _INCLUDE.search(_QUOTED.sub("", properties))
    return stated[1] not in ("0", "false", "no") if stated else default


def _line_steps(line: str, is_included: bool, pointing: Pointing | None, system: str | None) -> list[_Step]:
    """Return the steps of one line of a region file. A line that starts with ``!`` is an exclusion."""
    steps: list[_Step] = []
    at = 0
    while at < len(line):
        if not (token := _TOKEN.match(line, at)):
            raise ValueError(f"{line[:40]!r} is no shape, such as circle(4096,4096,20)")
        operator, negation, name, arguments = token.groups()
        shape = _shape(name, arguments, pointing, system=system)
        steps.append(("-", shape) if negation and not operator else (operator, _signed(shape, negation)))
        at = token.end()
    if is_included or steps[0][0] == "-":
        return steps
    return [("-", _combine(steps))]


def _check_count(shapes: int) -> None:
    if shapes > MOST_SHAPES:
        raise ValueError(f"it has {shapes:,} shapes, and the limit is {MOST_SHAPES:,}")


def region_from_block(block: Block, axes: Sequence[str], rows: Sequence[int] | None = None) -> RegionFile:
    """Return the region of a table: the union of its components, each the common part of its shapes.

    Without a COMPONENT column the rows are read like the lines of a region file.
    """
    columns = block.columns
    names = next((pair for pair in (axes, ("x", "y")) if set(pair) <= columns.keys()), None)
    if names is None or "shape" not in columns:
        raise ValueError(f"the block {block.name} lists no shapes")
    count = len(columns["shape"])
    _check_count(count)
    x, y, sizes, angles = (
        np.asarray(columns.get(name, np.zeros((count, 4))), float).reshape(count, -1 if count else 1)
        for name in (*names, "r", "rotang")
    )
    if "rotang" in block.column_names:
        unit = angle_unit(block.word(block.column_key("TUNIT", "rotang")).lower()) or "deg"
        angles = angles * (ARCSEC[unit] / 3600)
    is_from_package = block.word("ORIGIN") == "ASTROPY/REGIONS"
    components: dict[int, list[Region]] = {}
    steps: list[_Step] = []
    for row in range(count) if rows is None else rows:
        word = str(columns["shape"][row]).strip()
        name = _name((_PACKAGE_NAMES.get(word, word) if is_from_package else word).lstrip("!"))
        if is_from_package and word == "!ellipse":  # Version 0.12 writes its full axes, unlike others'.
            raise ValueError(
                "the regions package does not save an excluded ellipse rightly as FITS, only for DS9"
            )
        if is_from_package and name == "elliptannulus":  # Both full widths, both full heights and one angle.
            numbers = [x[row, 0], y[row, 0], *sizes[row, [0, 2, 1, 3]] / 2, angles[row, 0], angles[row, 0]]
        elif name == "elliptannulus" and "rotang" in columns and angles.shape[1] < 2:
            raise ValueError(
                "an elliptannulus has one angle, not two, so the order of its sizes is not known"
            )
        elif name == "polygon":
            corners = np.column_stack([x[row], y[row]])
            corners = corners[np.isfinite(corners).all(axis=1)]
            corners = corners[: len(np.trim_zeros(corners.any(axis=1), "b"))]  # Padded with zeros.
            closed = np.flatnonzero((corners[1:] == corners[:1]).all(axis=1))  # What follows is padding.
            numbers = corners[: closed[0] + 1 if len(closed) else None].ravel().tolist()
        else:
            cells = {"x": x[row], "y": y[row], "l": sizes[row], "a": angles[row], "r": angles[row]}
            values = {kind: iter(cell.tolist()) for kind, cell in cells.items()}
            found = [(kind, next(values[kind], np.nan)) for kind in SHAPES[name].kinds]
            numbers = [0.0 if kind == "r" and math.isnan(value) else value for kind, value in found]
        shape, is_excluded = Shape(name, tuple(numbers)), word.startswith("!")
        if "component" in columns:
            components.setdefault(int(columns["component"][row]), []).append(_signed(shape, is_excluded))
        else:
            steps.append(("-" if is_excluded else "+", shape))
    if steps:
        return _region_file(_combine(steps), [([step], False) for step in steps])
    parts = [AllOf(tuple(shapes)) for shapes in components.values()]
    for part in parts:  # The regions package gives each excluded shape a component of its own.
        only_excludes = all(isinstance(shape, Outside) for shape in part.parts)
        steps.append(("-", Outside(part)) if only_excludes else ("+", part))
    return _region_file(AnyOf(tuple(parts)), [([step], False) for step in steps])


def _signed(shape: Region, negation: object) -> Region:
    return Outside(shape) if negation else shape


def _combine(steps: Sequence[_Step]) -> Layers:
    """Join shapes. Intersection binds closer than union, and a minus takes from all that precedes it.

    Exclusions that come first are taken from the shapes that follow, or from the whole field if none do.
    """
    leading = list(takewhile(lambda step: step[0] == "-", steps))
    following = steps[len(leading) :] or [("+", Shape("field"))]
    layers: list[tuple[list[Region], bool]] = []
    for operator, part in (*following, *leading):
        if operator not in ("&", "*") or not layers:
            layers.append(([part], operator != "-"))
        elif layers[-1][1]:
            layers[-1][0].append(part)
        else:  # After a minus, an intersection applies to all that is left.
            layers.append(([Outside(part)], False))
    return Layers(
        tuple((AllOf(tuple(parts)) if len(parts) > 1 else parts[0], adds) for parts, adds in layers)
    )


def _name(word: str) -> str:
    """Return the key in `SHAPES` of a name, which may be cut down to three letters."""
    word = word.lower()
    for name in (*SHAPES, *_SYNONYMS):
        if len(word) >= 3 and name.startswith(word):
            return _SYNONYMS.get(name, name)
    raise ValueError(f"the shape {word!r} is not known")


def _shape(word: str, arguments: str, pointing: Pointing | None, *, system: str | None) -> Region:
    """Return one shape in pixels. `system` is the celestial frame of plain numbers; None for pixels."""
    name = word.lower() if word.lower() in _PANDAS else _name(word)
    words = arguments.lower().replace(",", " ").split()
    if name == "annulus" and len(words) == 5 and words[-1].startswith("n="):  # The number of rings.
        words.pop()
    if name in ("ellipse", "box") and len(words) >= 4 and len(words) % 2 == 0:
        words.append("0")  # Not rotated in its own frame, which may be rotated on the sky.
    if name == "polygon" and len(words) > 2 * MOST_CORNERS:
        raise ValueError(f"a polygon has {len(words) // 2:,} corners, and the limit is {MOST_CORNERS:,}")
    kinds = _kinds(name, len(words))
    numbers = _in_pixels(list(zip(words, kinds, strict=False)), pointing, system)
    if name in _PANDAS:
        return _panda(name, numbers)
    if name == "annulus" and len(numbers) > 4:
        return Shape(name, (*numbers[:2], min(numbers[2:]), max(numbers[2:])))
    if name in ("ellipse", "box") and len(numbers) > 5:
        return _ring(name, numbers[:2], numbers[2:-1], numbers[-1])
    return Shape(name, tuple(numbers))


def _kinds(name: str, count: int) -> str:
    """Return the letter of `SHAPES` for each of a shape's numbers. DS9 lists the sizes of nested rings."""
    if name == "polygon":
        return "xy" * count
    if name == "annulus":
        return "xy" + "l" * count
    if name in ("ellipse", "box"):
        return "xy" + "ll" * (count // 2 - 1) + "r"
    return (_PANDAS.get(name) or SHAPES[name].kinds).ljust(count, "n")


def _ring(name: str, centre: Sequence[float], sizes: Sequence[float], rotation: float) -> Region:
    """Return what lies between the first and the last of some nested ellipses or boxes."""
    inner, outer = (Shape(name, (*centre, *pair, rotation)) for pair in (sizes[:2], sizes[-2:]))
    return AllOf((outer, Outside(inner)))


def _panda(name: str, numbers: Sequence[float]) -> Region:
    """Return a sector of a ring. How DS9 divides it does not matter here."""
    if len(numbers) not in (len(_PANDAS[name]), len(_PANDAS[name].rstrip("r"))):
        raise ValueError(f"{name} takes {len(_PANDAS[name])} numbers, not {len(numbers)}")
    x, y, first, last = numbers[:4]
    if name == "panda":
        return Shape("pie", (x, y, *numbers[5:7], first, last))
    rotation = numbers[10] if len(numbers) > 10 else 0.0
    ring = _ring("ellipse" if name == "epanda" else "box", (x, y), numbers[5:9], rotation)
    return AllOf((ring, Shape("sector", (x, y, first + rotation, last + rotation))))


def _in_pixels(
    words: Sequence[tuple[str, str]], pointing: Pointing | None, system: str | None
) -> list[float]:
    """Convert a shape's numbers, each given with its kind, to pixels and to degrees from the x axis."""
    numbers: list[float] = []
    longitude, turn = "", 0.0
    turned = "r" if any(kind == "r" for _, kind in words) else "a"  # Other angles count from the rotation.
    for text, kind in words:
        unit = next((unit for unit in _ARCSECONDS if text.endswith(unit)), "")
        on_sky = bool(system or unit or re.match(r"[-+]?[\d.]+[:hd]", text)) and not text.endswith("p")
        if text.endswith("i"):
            raise ValueError(f"{text!r} is in the pixels of an image, not in physical ones")
        if kind not in "xyl":
            angle = math.degrees(_number(text[:-1])) if unit == "r" else _number(text.removesuffix("d"))
            numbers.append(angle + turn if kind == turned else angle)
        elif not on_sky:
            numbers.append(_number(text.removesuffix("p")))
        elif pointing is None:
            raise ValueError(f"{text!r} is not in pixels")
        elif kind == "l":
            arcseconds = _number(text.removesuffix(unit)) * _ARCSECONDS.get(unit, 3600)
            numbers.append(arcseconds / pointing.pixel_size)
        elif kind == "x":
            longitude = text
            numbers.append(np.nan)  # Until its latitude is read.
        elif not math.isnan(numbers[-1]):
            raise ValueError(f"{text!r} is on the sky, but the number before it is in pixels")
        else:
            x, y, turn = _sky_pixel(longitude, text, pointing, system or "icrs")
            if math.isnan(x):
                raise ValueError(f"{longitude} {text} is far from the observation")
            numbers[-1:] = x, y
    return numbers


def _sky_pixel(longitude: str, latitude: str, pointing: Pointing, system: str) -> tuple[float, float, float]:
    """Return the sky x and y of a position, and the degrees by which its frame's north is turned from y."""
    texts = [f"{math.degrees(_number(t[:-1])):.12f}" if t.endswith("r") else t for t in (longitude, latitude)]
    if system not in ("icrs", "fk4") and ":" in texts[0]:  # Only a right ascension is in hours.
        texts[0] = texts[0].replace(":", "d", 1).replace(":", "m")
    lon, lat = parse_position(*texts)
    if system == "icrs":
        x, y = pointing.world_to_sky(np.array(lon), np.array(lat))
        return float(x), float(y), 0.0
    from astropy.coordinates import SkyCoord

    place_and_north = SkyCoord([lon, lon], [lat, min(lat + 1e-3, 90)], unit="deg", frame=system).icrs
    x, y = pointing.world_to_sky(place_and_north.ra.deg, place_and_north.dec.deg)
    return float(x[0]), float(y[0]), math.degrees(math.atan2(x[0] - x[1], y[1] - y[0]))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None
