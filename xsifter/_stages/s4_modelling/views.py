"""The visits as compiled code takes them.

Row ``n`` is the same source in `SourcePositions` and in the model of every visit.
"""

from typing import TYPE_CHECKING, NamedTuple

from numba.typed import List

from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray
from xsifter._plumbing.jit import jit
from xsifter._stages.s2_layout.photons import Photons
from xsifter._stages.s2_layout.stamps import BLOCK
from xsifter._stages.s4_modelling.background_spectra import Spectra
from xsifter._stages.s4_modelling.model import Model
from xsifter._stages.s4_modelling.stack_frame import project


class View(NamedTuple):
    """The arrays of one visit that compiled code needs."""

    model: Model
    photons: Photons
    spectra: Spectra
    to_library: FloatArray
    """The `projection` from the stack's frame to the visit's own."""
    of_block: IntArray
    """As in `Stamps`."""
    coverage: FloatArray
    """As in `Exposure`."""


if TYPE_CHECKING:
    Views = list[View]
else:
    Views = List


class Places(NamedTuple):
    """The sources in the stack's frame, changed in place as they are fitted."""

    alive: BoolArray
    lib_x: FloatArray
    lib_y: FloatArray
    r50: FloatArray
    """The effective half-power radius: the visits' PSFs, weighted by the counts of a typical source."""
    reach: FloatArray
    """The radius that a source's fit may read or change.

    Two sources that are further apart than the sum of their radii can be fitted in parallel.
    """


def views_of(visits: list[View]) -> Views:
    """Return the visits as a typed list for compiled code.

    It is built by compiled functions of ours because those are cached. The methods of numba's `List` are
    compiled again in every process that calls them from Python.
    """
    views = _start(visits[0])
    for view in visits[1:]:
        _append(views, view)
    return views


@jit
def _start(view: View) -> Views:
    views = List()
    views.append(view)
    return views


@jit
def _append(views: Views, view: View) -> None:
    views.append(view)


@jit
def stamp_in(of_block: IntArray, lib_x: float, lib_y: float) -> int:
    """Return the stamp at a position in a visit's own frame, or -1."""
    inside = 0 <= lib_x < of_block.shape[1] * BLOCK and 0 <= lib_y < of_block.shape[0] * BLOCK
    return of_block[int(lib_y / BLOCK), int(lib_x / BLOCK)] if inside else -1


@jit
def move(views: Views, places: Places, n: int, lib_x: float, lib_y: float) -> None:
    """Move source `n` a short way. It keeps its stamps."""
    places.lib_x[n], places.lib_y[n] = lib_x, lib_y
    for view in views:
        view.model.sources.lib_x[n], view.model.sources.lib_y[n] = project(view.to_library, lib_x, lib_y)
