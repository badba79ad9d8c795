"""Measure the report: its plots against matplotlib's, and its cost for many sources.

    python benchmarks/report.py [INPUT]

INPUT is a simulated field by default. All times are CPU time.
"""

import io
import sys
import time
from dataclasses import replace
from unittest import mock

import numpy as np
from markupsafe import Markup

import xsifter
from xsifter._output.report import cards, page, render_report
from xsifter.simulation import simulate


class MatplotlibPlot:
    """The marks of `svg.Plot`, by matplotlib's cheapest calls: no pyplot, and text left as text."""

    made = 0

    def __init__(self, size, x, y, margins=None):
        import matplotlib as mpl
        from matplotlib.figure import Figure

        mpl.rcParams["svg.fonttype"] = "none"
        MatplotlibPlot.made += 1
        self.figure = Figure(figsize=np.divide(size, 72))
        self.on = self.figure.add_axes((0.15, 0.2, 0.8, 0.75), xlim=x, ylim=y)
        self.on.set_axis_off()

    def axes(self, x_label, y_label, whole=None):
        self.on.set_axis_on()
        self.on.set(xlabel=x_label, ylabel=y_label)

    def boxes(self, left, right, low, high, style):
        from matplotlib.collections import PolyCollection

        corners = np.broadcast_arrays(left, low, left, high, right, high, right, low)
        self.on.add_collection(PolyCollection(np.stack(corners, axis=-1).reshape(-1, 4, 2)), autolim=False)

    def spans(self, start, stop, style):
        self.boxes(start, stop, *self.on.get_ylim(), style)

    def steps(self, start, stop, value, style):
        self.on.plot(np.column_stack([start, stop]).ravel(), np.repeat(value, 2))

    def dots(self, x, y, style):
        self.on.plot(*np.broadcast_arrays(x, y), ".")

    def circle(self, x, y, radius, style):
        from matplotlib.patches import Circle

        self.on.add_artist(Circle((x, y), radius, fill=False))

    def label(self, x, y, text, style):
        self.on.text(x, y, text)

    def markup(self, description, style=None):
        text = io.StringIO()
        self.figure.savefig(text, format="svg")
        return Markup(text.getvalue())


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def describe(name, result):
    html, seconds = timed(render_report, result)
    print(f"{name}: {seconds:.2f} s, {len(html.encode()) / 1e6:.1f} MB")
    return seconds


def with_sources(result, count):
    """Return a result whose sources are repeated."""
    rows = np.arange(count) % len(result.sources)
    sources = result.sources[rows]
    sources["COMPONENT"] = np.arange(1, count + 1)
    return replace(result, sources=sources, _event_lists=[result._event_lists[row] for row in rows])


def against_matplotlib(input):
    xsifter.detect(input, threads=1)  # Loads the compiled code.
    result, search = timed(xsifter.detect, input, threads=1)
    render_report(result)
    ours = describe(f"{len(result.sources)} sources, searched in {search:.1f} s. The report", result)
    _, curves = timed(page.curve_data, result, page.drawn_visits(result))
    print(f"  of which every source's curves: {curves:.2f} s")
    _, importing = timed(__import__, "matplotlib.figure")
    with mock.patch.object(cards, "Plot", MatplotlibPlot), mock.patch.object(page, "Plot", MatplotlibPlot):
        _, theirs = timed(render_report, result)
    print(f"  matplotlib adds {theirs - ours:.2f} s for {MatplotlibPlot.made} plots,", end=" ")
    print(f"and {importing:.2f} s to import")
    describe("With 9,000 sources", with_sources(result, 9000))


def main():
    field = {"exposure": 40_000, "random_sources": 400, "random_bursts": 5}
    against_matplotlib(sys.argv[1] if len(sys.argv) > 1 else simulate(**field).hdus)


if __name__ == "__main__":
    main()
