"""The one place where files of earlier formats are brought up to date. No stage knows of old formats."""

import os
from functools import cache
from typing import Any

import calibration_store
from calibration_store import Store
from calibration_store.area import AreaModel
from xsifter._cameras.acis import NOMINAL_SIM, Acis
from xsifter._cameras.mos import Mos
from xsifter._plumbing.arrays import FloatArray

__all__ = ["open_store"]


def open_store(location: str | os.PathLike[str] | None, camera: str) -> Store:
    """Open the calibration store at a path or URL or, without one, the store shipped for `camera`.

    A user's store is opened anew each time, since it may have been rebuilt. A shipped one stays open.
    Format 1 has no effective area, so such a store is given that of the shipped one, in memory.
    """
    if not location:
        return _shipped_store(camera.upper())
    store = Store(location)
    if store.attrs["format_version"] == 1 and store.instrument in (Acis.name, Mos.name):
        return Store(location, area=_shipped_area(store))
    return store


@cache
def _shipped_store(camera: str) -> Store:
    return Store(calibration_store.default_path(camera))


def _shipped_area(store: Store) -> AreaModel:
    """Return the shipped effective area, for the CCDs and sectors of a store of format 1."""

    def chip_to_focal(aimpoint: str, ccd: int, x: Any, y: Any, offset: Any) -> tuple[FloatArray, FloatArray]:
        if store.instrument == Mos.name:
            return Mos().chip_to_focal(ccd, x, y)
        sim = [nominal + shift for nominal, shift in zip(NOMINAL_SIM[aimpoint], offset, strict=True)]
        return Acis().chip_to_focal(ccd, x, y, sim)

    shipped = _shipped_store(store.instrument)
    attrs = {name: value for name, value in shipped.attrs.items() if name.startswith("area_")}
    attrs["area_source"] += " (as shipped)"
    del attrs["area_digest"]
    chip_size = (Mos if store.instrument == Mos.name else Acis).chip_size
    model = AreaModel(shipped.area_arrays, attrs)
    return model.for_sectors(shipped.ccds, store.ccds, store.chip_positions(chip_to_focal, chip_size))
