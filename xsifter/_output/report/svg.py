"""Small plots as inline SVG.

Matplotlib would add over a third to a run. For the 25 plots of a report with four transients it needs
0.8 s of CPU and 0.5 s for its import, where the search takes 3.6 s and the whole report, with these plots,
0.25 s (``benchmarks/report.py`` on ObsID 29128). Each further transient has six more. These plots also take
their colours from the page's style sheet, light or dark.
"""

from __future__ import annotations

import math

import numpy as np
from markupsafe import Markup, escape
from numpy.typing import ArrayLike

Range = tuple[float, float]


class Plot:
    """One pair of axes. Marks are given in data coordinates, and styled by a CSS class."""

    def __init__(
        self,
        size: tuple[int, int],
        x: Range,
        y: Range,
        *,
        margins: tuple[int, int, int, int] = (48, 8, 10, 34),
    ) -> None:
        """`margins` are left, top, right and bottom, in pixels like `size`."""
        self._size, self._ranges = size, (_nonempty_range(x), _nonempty_range(y))
        left, top, right, bottom = margins
        self._left, self._top, self._right, self._bottom = left, top, size[0] - right, size[1] - bottom
        self._parts: list[str] = []

    def axes(self, x_label: str, y_label: str, *, whole: tuple[bool, bool] = (False, False)) -> None:
        """Draw the frame, ticks and labels; `whole` keeps the ticks of x or y to whole numbers."""
        left, top, right, bottom = self._left, self._top, self._right, self._bottom
        for tick in ticks(self._ranges[0], max((right - left) / 60, 3.5), whole=whole[0]):
            at = self._x(tick)
            self._parts.append(f'<path class="axis" d="M{at:.1f} {bottom}v4"/>')
            self._text(f"{tick:g}", f'x="{at:.1f}" y="{bottom + 15}" text-anchor="middle"')
        for tick in ticks(self._ranges[1], (bottom - top) / 35, whole=whole[1]):
            at = self._y(tick)
            self._parts.append(f'<path class="grid" d="M{left} {at:.1f}H{right}"/>')
            self._text(f"{tick:g}", f'x="{left - 5}" y="{at + 3.5:.1f}" text-anchor="end"')
        self._parts.append(f'<path class="axis" d="M{left} {top}V{bottom}H{right}"/>')
        self._text(x_label, f'x="{(left + right) / 2}" y="{bottom + 30}" text-anchor="middle"')
        self._text(y_label, f'transform="translate(10 {(top + bottom) / 2})rotate(-90)" text-anchor="middle"')

    def boxes(self, left: ArrayLike, right: ArrayLike, low: ArrayLike, high: ArrayLike, style: str) -> None:
        """Draw rectangles, at least a pixel wide."""
        corners = np.broadcast_arrays(self._x(left), self._x(right), self._y(low), self._y(high))
        boxes = (box for box in zip(*map(np.ravel, corners), strict=True) if abs(box[3] - box[2]) > 0)
        paths = (f"M{x0:.1f} {y0:.1f}V{y1:.1f}H{max(x1, x0 + 1):.1f}V{y0:.1f}z" for x0, x1, y0, y1 in boxes)
        self._path("".join(paths), style)

    def spans(self, start: ArrayLike, stop: ArrayLike, style: str) -> None:
        """Shade the full height between values of x."""
        start, stop = np.atleast_1d(start), np.atleast_1d(stop)
        seen = (stop > self._ranges[0][0]) & (start < self._ranges[0][1])
        self.boxes(start[seen], stop[seen], *self._ranges[1], style)

    def steps(self, start: ArrayLike, stop: ArrayLike, value: ArrayLike, style: str) -> None:
        """Draw a level for each interval, joined to the one before if they touch."""
        commands, end = [], -math.inf
        for x0, x1, y in zip(self._x(start), self._x(stop), self._y(value), strict=True):
            if np.isfinite(y):
                commands.append(f"V{y:.1f}H{x1:.1f}" if x0 - end < 0.5 else f"M{x0:.1f} {y:.1f}H{x1:.1f}")
                end = x1
        self._path("".join(commands), style)

    def dots(self, x: ArrayLike, y: ArrayLike, style: str) -> None:
        """Draw points, which the style gives a round line cap. Those that would coincide are drawn once."""
        points = np.unique(np.round(np.column_stack(np.broadcast_arrays(self._x(x), self._y(y)))), axis=0)
        self._path("".join(f"M{a:.0f} {b:.0f}h0" for a, b in points.tolist()), style)

    def circle(self, x: float, y: float, radius: float, style: str) -> None:
        """Draw a circle whose radius is in units of x."""
        size = abs(self._x(x + radius) - self._x(x))
        self._parts.append(
            f'<circle class="{style}" cx="{self._x(x):.1f}" cy="{self._y(y):.1f}" r="{size:.1f}"/>'
        )

    def label(self, x: float, y: float, text: str, style: str) -> None:
        """Write text centred on a point."""
        self._text(
            text, f'class="{style}" x="{self._x(x):.1f}" y="{self._y(y) + 3.5:.1f}" text-anchor="middle"'
        )

    def markup(self, description: str, style: str = "plot") -> Markup:
        """Return the plot, with a description for those who cannot see it."""
        width, height = self._size
        attributes = f'class="{style}" viewBox="0 0 {width} {height}" aria-label="{escape(description)}"'
        return Markup(f'<svg role="img" {attributes}>{"".join(self._parts)}</svg>')

    def _x(self, value: ArrayLike) -> np.ndarray:
        return np.asarray(np.interp(np.asarray(value, float), self._ranges[0], (self._left, self._right)))

    def _y(self, value: ArrayLike) -> np.ndarray:
        return np.asarray(np.interp(np.asarray(value, float), self._ranges[1], (self._bottom, self._top)))

    def _path(self, commands: str, style: str) -> None:
        if commands:
            self._parts.append(f'<path class="{style}" d="{commands}"/>')

    def _text(self, text: str, attributes: str) -> None:
        self._parts.append(f"<text {attributes}>{escape(text)}</text>")


def ticks(limits: Range, most: float, *, whole: bool = False) -> list[float]:
    """Return about `most` round numbers, or fewer, within the limits."""
    rough = max((limits[1] - limits[0]) / max(most, 1), float(whole))
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= rough * 0.999)
    return [n * step for n in range(math.ceil(limits[0] / step), math.floor(limits[1] / step) + 1)]


def headroom(*values: ArrayLike) -> Range:
    """Return a range from zero to a little above the largest of the values."""
    joined = np.concatenate([np.ravel(np.asarray(value, float)) for value in values])
    return 0.0, 1.12 * float(np.max(joined, initial=0, where=np.isfinite(joined)))


def _nonempty_range(limits: Range) -> Range:
    """Return the limits, widened if they are equal."""
    return limits if limits[1] > limits[0] else (limits[0], limits[0] + 1)
