"""Gives a store its effective area, without touching the stamps."""

import shutil
from pathlib import Path

from calib_builder.errors import BuildError
from calib_builder.sources import SOURCES, PsfSource
from calib_builder.sources.base import AreaModel
from calib_builder.writing import write_area
from calibration_store import default_path, open_store, schema
from xsifter._plumbing.disk import locked

__all__ = ["add_area", "put_area"]


def put_area(path: Path, source: PsfSource, model: AreaModel) -> None:
    """Write the area into a store that nobody else is reading, in place of any that it has."""
    store = open_store(path)
    chip_xy = store.chip_positions(source.chip_to_focal, source.camera.chip_size)
    stored = model.for_sectors(source.camera.ccds, store.ccds, chip_xy)
    write_area(path, stored.arrays, stored.attrs)


def add_area(
    path: Path,
    *,
    instrument: str | None = None,
    marx: str | None = None,
    contamination: Path | None = None,
    overwrite: bool = False,
) -> None:
    """Give the store at ``path`` its area; if there is none there, start from a copy of the shipped one.

    The work is done on a copy, which takes the store's place once it is whole.
    """
    path = path.resolve()
    if path.is_file():
        raise BuildError(f"{path}: is a file; add the area to the zarr folder, and export that again")
    store = open_store(path if path.exists() else default_path(instrument or "ACIS"))
    if store.instrument not in SOURCES or (instrument or store.instrument).upper() != store.instrument:
        raise BuildError(f"{path}: is a store for {store.instrument}, so it cannot get this area")
    if path.exists() and "area_source" in store.attrs and not overwrite:
        raise BuildError(f"{path}: already has an effective area; add --overwrite to replace it")
    source = SOURCES[store.instrument](marx)
    if contamination and "contamination" in source.unused_options:
        raise BuildError(f"--contamination has no meaning for {store.instrument}; leave it out")
    model = source.area(source.defaults, contamination)
    if model is None:
        raise BuildError(
            f"there is no model of the effective area of {store.instrument}; use --arf to detect"
        )
    work = path.with_name(path.name + schema.UNFINISHED_SUFFIX)
    kept = work.exists()  # by --keep-work
    work.mkdir(parents=True, exist_ok=True)
    draft, replaced = work / "store", work / "replaced"
    with locked(work / "lock", wait=False):
        for folder in (draft, replaced):
            shutil.rmtree(folder, ignore_errors=True)
        for file in Path(store.location).rglob("*"):
            if file.is_file():  # One by one, so that the copy of a read-only store can be written.
                copy = draft / file.relative_to(store.location)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)
        put_area(draft, source, model)
        if path.exists():
            path.rename(replaced)
        draft.rename(path)
    shutil.rmtree(replaced if kept else work, ignore_errors=True)
