"""What `xsifter-calib info` answers: what a store holds and where that came from, or how two differ."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from calib_builder.lookup import area_curve
from calibration_store import Store
from xsifter._plumbing.arrays import FloatArray

_AREA_KEV = (0.7, 1.5, 5.0)


def describe(store: Store) -> dict[str, Any]:
    """Return a store's grids and attributes. Digests are computed: a selection keeps the old ones."""
    grid = store.backgrounds
    facts = {
        "instrument": store.instrument,
        "aimpoints": list(store.aimpoints),
        "ccds": list(store.ccds),
        "sectors": store.layout("sector")[1][0],
        "channel_edges": store.channel_edges.round(4).tolist(),
        "backgrounds": f"{len(grid)} from {grid[0]:g} to {grid[-1]:g} counts per sky pixel",
        **{name: value for name, value in sorted(store.attrs.items()) if name != "dimension_sizes"},
        "content_digest": store.content_digest,
    }
    if store.attrs["format_version"] < 3:
        facts["supplied"] = "the energy response and the typical background are not in its files, but shipped"
    return facts | ({"area_digest": store.area_digest} if store.area_digest else {})


def differences(first: Store, second: Store) -> dict[str, list[Any]]:
    """Return both values of each entry of `describe` that differs; None where a store lacks it."""
    one, other = describe(first), describe(second)
    return {
        name: [one.get(name), other.get(name)] for name in one | other if one.get(name) != other.get(name)
    }


def ratios(first: Store, second: Store) -> dict[str, list[float]]:
    """Return the least, the median and the greatest ratio of the second store's values to the first's."""
    return {
        name: np.quantile(values, [0, 0.5, 1]).round(4).tolist() for name, values in _ratios(first, second)
    }


def _ratios(first: Store, second: Store) -> Iterator[tuple[str, FloatArray]]:
    """Compare each sector of the first store with the nearest of the second, on the CCDs of both."""
    blocks = [
        (at, ccd)
        for at in first.aimpoints
        for ccd in first.ccds
        if at in second.aimpoints and ccd in second.ccds
    ]
    if not blocks or first.instrument != second.instrument:
        return
    one, nearest = np.array([first.cells_of(*block) for block in blocks]), []
    for own, cells in zip(one, (second.cells_of(*block) for block in blocks), strict=True):
        nearest.append(
            cells[abs((first.centres[own, None] - second.centres[cells]) @ [1, 1j]).argmin(axis=1)]
        )
    one, other = one.ravel(), np.ravel(nearest)
    energy = np.sqrt(first.channel_edges[1:] * first.channel_edges[:-1])
    channels = np.arange(len(energy))[:, None], np.searchsorted(second.channel_edges[1:-1], energy)[:, None]
    stamps = first.stamps(one), second.stamps(other)
    for name in ("r50", "r90", "fraction"):
        yield name, getattr(stamps[1], name)[:, channels[1][:, 0]] / getattr(stamps[0], name)
    grid = first.backgrounds
    if (grid := grid[(grid >= second.backgrounds[0]) & (grid <= second.backgrounds[-1])]).size:
        f_th = first.thresholds(one[:, None, None], channels[0], grid)[1]
        yield "f_th", second.thresholds(other[:, None, None], channels[1], grid)[1] / f_th
    for kev in _AREA_KEV if first.area and second.area else ():
        area, date, filter = area_curve(first, one, kev, None, None)
        yield f"area at {kev:g} keV in {date:g}", area_curve(second, other, kev, date, filter)[0] / area
