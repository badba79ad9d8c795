"""What a build writes: the zarr store, by the schema, and the working folder beside it.

Each finished row is saved in the working folder, so that a build can resume after being killed.
"""

import hashlib
import json
import re
import shutil
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.errors import ZarrUserWarning

from calib_builder.derived import derived_arrays, dimension_sizes
from calib_builder.layout import Row
from calib_builder.stamps import Arrays
from calibration_store import Store, schema
from calibration_store.area import AreaModel
from calibration_store.schema import UNFINISHED_SUFFIX
from xsifter._plumbing import disk
from xsifter._plumbing.errors import InputError

_MANIFEST = "zarr.json"
_ARRAY_FILE = re.compile(r"zarr\.json|c(/\d+)+")  # within an array's folder: its metadata, or a chunk


def store_files(folder: Path) -> dict[str, None]:
    """Return the paths, within `folder`, of a store's own files: none if it is no calibration store.

    They are its zarr.json, and the metadata and chunks of the schema's arrays that this lists. Anything
    else in the folder is the user's.
    """
    manifest = disk.read_json(folder / _MANIFEST)
    if not {"format_version", *schema.REQUIRED_ATTRIBUTES} <= set(manifest.get("attributes") or ()):
        return {}
    arrays = {*schema.ALL, *schema.FORMER_NAMES.values()}
    if consolidated := manifest.get("consolidated_metadata"):  # xarray can save a store without the list.
        arrays &= set(consolidated["metadata"])
    files = [_MANIFEST]
    for array in sorted(arrays):
        names = (path.relative_to(folder / array) for path in (folder / array).rglob("*") if path.is_file())
        files += [f"{array}/{name.as_posix()}" for name in names if _ARRAY_FILE.fullmatch(name.as_posix())]
    return dict.fromkeys(files)


def store_folder(path: Path, *, overwrite: bool, inputs: disk.Inputs) -> disk.Folder:
    """Return the writer of a store at `path`, or raise `InputError` at once if none may be written there."""
    if path.name.endswith(schema.UNFINISHED_SUFFIX):
        raise InputError(f"{path}: that ending marks unfinished work; leave it out of the name")
    folder = disk.Folder(path, store_files, _MANIFEST, overwrite, inputs)
    folder.check([_MANIFEST, *(f"{name}/{_MANIFEST}" for name in schema.ALL)])
    if path.exists() and any(path.iterdir()) and not store_files(path):
        raise InputError(f"{path}: exists and is not a calibration store; choose another name")
    return folder


def write_store(
    path: Path, coordinates: Arrays, block: Callable[[tuple[int, int]], Arrays], attrs: Mapping[str, Any]
) -> None:
    """Write a store whose cubes come from ``block``, one (aimpoint, ccd) pair of indices at a time.

    `write_small_cubes` finishes it.
    """
    group = zarr.open_group(path, mode="w", zarr_format=3)
    sizes = {name: len(values) for name, values in coordinates.items()}
    coordinates = {name: schema.typed(name, coordinates[name]) for name in schema.COORDINATES}
    for name, spec in schema.COORDINATES.items():
        _create(group, name, spec, sizes)[...] = coordinates[name]
    cubes = {name: _create(group, name, spec, sizes) for name, spec in schema.CUBES.items()}
    checksums = np.zeros([sizes[dim] for dim in schema.CHECKSUM.dims], np.int64)
    for aimpoint, ccd in np.ndindex(checksums.shape[:2]):
        index = aimpoint, ccd
        arrays, start = block(index), schema.grid_checksum(coordinates, index)
        for number, (name, cube) in enumerate(cubes.items()):
            cube[index] = values = arrays[name].astype(cube.dtype)
            checksums[aimpoint, ccd, number] = schema.checksum(values, start)
    _create(group, "checksum", schema.CHECKSUM, sizes)[...] = checksums
    digest = schema.digest(checksums)
    of_small_cubes = ("area_", "response_", "background_", "dimension_sizes")
    attrs = {name: value for name, value in attrs.items() if not name.startswith(of_small_cubes)}
    add_attributes(path, attrs | {"format_version": schema.FORMAT_VERSION, "content_digest": digest})


def write_small_cubes(path: Path, model: AreaModel) -> None:
    """Write an area, energy response or background into a store, and what follows from all its arrays."""
    arrays, attrs = {name: schema.typed(name, one) for name, one in model.arrays.items()}, dict(model.attrs)
    if arrays.keys() >= schema.AREA.keys():
        arrays["area_checksum"] = schema.area_checksums(arrays)
        attrs["area_digest"] = schema.digest(arrays["area_checksum"])
    if arrays.keys() >= schema.RESPONSE.keys():
        attrs["response_digest"] = schema.response_digest(arrays)
    store = Store(path, AreaModel(arrays, attrs))
    group = zarr.open_group(path, mode="r+", use_consolidated=False)
    for name, values in (arrays | derived_arrays(store)).items():
        spec = schema.ALL[name]
        _create(group, name, spec, dict(zip(spec.dims, values.shape, strict=True)))[...] = values
    add_attributes(path, attrs | {"dimension_sizes": dimension_sizes(store)})


def add_attributes(path: Path, attrs: Mapping[str, Any]) -> None:
    """Add to a store's attributes, and consolidate the metadata of all its arrays in its zarr.json."""
    zarr.open_group(path, mode="r+", use_consolidated=False).attrs.update(attrs)
    with warnings.catch_warnings():
        # Other zarr libraries may ignore the consolidated copy, which does no harm.
        warnings.filterwarnings("ignore", "Consolidated metadata", ZarrUserWarning)
        zarr.consolidate_metadata(path)
    # zarr lists the arrays in the order that its threads finish; equal stores should be equal files.
    file = path / _MANIFEST
    metadata = json.loads(file.read_bytes())
    consolidated = metadata["consolidated_metadata"]
    consolidated["metadata"] = dict(sorted(consolidated["metadata"].items()))
    file.write_text(json.dumps(metadata, indent=1) + "\n", encoding="utf-8")


def _create(group: zarr.Group, name: str, spec: schema.Variable, sizes: Mapping[str, int]) -> Any:
    shape = tuple(sizes[dim] for dim in spec.dims)
    # The CRC comes last, so that a damaged chunk never reaches the decompressor.
    compressors: list[Any] = [Crc32cCodec()]
    if spec.dtype != "str":
        compressors.insert(0, BloscCodec(cname="zstd", clevel=8, shuffle="shuffle"))
    return group.create_array(
        name,
        shape=shape,
        chunks=(1, 1, *shape[2:]) if name in schema.CUBES else shape,
        dtype=str if spec.dtype == "str" else spec.dtype,
        fill_value={"s": "", "f": np.nan, "i": -1}[spec.dtype[0]],
        compressors=compressors,
        dimension_names=spec.dims,
        attributes={**schema.attributes(name)},
        overwrite=True,
        config={"write_empty_chunks": True},
    )


_DIGEST_LENGTH = 16
_ROW_FILES = f"*-{'[0-9a-f]' * _DIGEST_LENGTH}.npz"


@contextmanager
def working_folder(output: Path, *, keep_rows: bool) -> Iterator[Path]:
    """Yield the folder beside `output` in which its build works, locked against another build.

    After an error it stays, for the next build to resume. After success the builder's own files are
    removed from it, and then the folder, unless it holds others.
    """
    work = output.with_name(output.name + UNFINISHED_SUFFIX)
    work.mkdir(parents=True, exist_ok=True)
    with disk.locked(work / "lock", wait=False):
        yield work
        for row_file in [] if keep_rows else list(work.glob(f"*/{_ROW_FILES}")):
            row_file.unlink()
        for scratch in list(work.glob(f"*/.{_ROW_FILES}{disk.SCRATCH}*")):  # of a killed build
            shutil.rmtree(scratch, ignore_errors=True)
    for remove in ((work / "lock").unlink, (work / "stamps").rmdir, (work / "tables").rmdir, work.rmdir):
        with suppress(OSError):  # It is absent, or not empty.
            remove()


class SavedRows:
    """The saved rows of one step of the work: the traced stamps, or their tables.

    A file's name holds a digest of the `options` that it depends on, so rows made with others are never used.
    """

    def __init__(self, folder: Path, options: object) -> None:
        self._folder, self._options = folder, repr(options)

    def _path(self, row: Row) -> Path:
        digest = hashlib.sha256(f"{self._options}{row}".encode()).hexdigest()[:_DIGEST_LENGTH]
        return self._folder / f"{row.aimpoint}-{row.ccd}-{row.first_sector}-{digest}.npz"

    def load(self, row: Row) -> Arrays | None:
        """Return a saved row, or None if there is none or it was damaged."""
        try:
            with self._path(row).open("rb") as file, np.load(file) as saved:
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, row: Row, arrays: Arrays) -> None:
        """Save a row, whole or not at all."""
        with disk.writing_file(self._path(row), overwrite=True) as draft:
            np.savez(draft, allow_pickle=False, **arrays)
