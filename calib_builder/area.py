"""Give a store its effective area, and leave its stamps as they are."""

import os
import shutil
from pathlib import Path

from calib_builder.sources import SOURCES, PsfSource
from calib_builder.sources.base import AreaModel
from calib_builder.workspace import working_folder
from calib_builder.writing import store_files, store_folder, write_area
from calibration_store import default_path, open_store
from xsifter._plumbing.errors import InputError

__all__ = ["add_area", "put_area"]


def put_area(path: Path, source: PsfSource, model: AreaModel) -> None:
    """Write the area into a store that nobody else is reading, in place of any that it has."""
    store = open_store(path)
    chip_xy = store.chip_positions(source.chip_to_focal, source.camera.chip_size)
    stored = model.for_sectors(source.camera.ccds, store.ccds, chip_xy)
    write_area(path, stored.arrays, stored.attrs | {"content_digest": store.content_digest})


def add_area(
    path: Path,
    *,
    instrument: str | None = None,
    marx: str | None = None,
    contamination: Path | None = None,
    overwrite: bool = False,
) -> None:
    """Give the store at ``path`` its area; if there is none there, start from a copy of the shipped one.

    The work is done on a copy, whose files replace the store's own once it is whole.
    """
    path = Path(os.path.abspath(path))  # noqa: PTH100 (resolve() would follow a link)
    if path.is_file():
        raise InputError(f"{path}: is a file; add the area to the zarr folder, and export that again")
    # Only an area that is already there needs `overwrite`.
    folder = store_folder(path, overwrite=True, inputs=[contamination] if contamination else [])
    original = path if store_files(path) else default_path(instrument or "ACIS")
    store = open_store(original)
    if store.instrument not in SOURCES or (instrument or store.instrument).upper() != store.instrument:
        raise InputError(f"{path}: is a store for {store.instrument}, so it cannot get this area")
    if original == path and "area_source" in store.attrs and not overwrite:
        raise InputError(f"{path}: already has an effective area; add --overwrite to replace it")
    source = SOURCES[store.instrument](marx)
    if contamination and "contamination" in source.unused_options:
        raise InputError(f"--contamination has no meaning for {store.instrument}; leave it out")
    model = source.area(source.defaults, contamination)
    if model is None:
        raise InputError(
            f"there is no model of the effective area of {store.instrument}; use --arf to detect"
        )
    with working_folder(path, keep_rows=True), folder.writing() as draft:
        for name in store_files(original):  # One by one, so that a read-only store's copy can be written.
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(original / name, draft / name)
        put_area(draft, source, model)
