"""Raw access to a store's arrays, in a zarr folder or in an HDF5 file."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibration_store.errors import StoreError, public_url
from calibration_store.schema import ALL, FORMER_NAMES, UNFINISHED_SUFFIX

__all__ = ["Reader", "one_line", "open_local", "open_zarr"]

_REMEDY = "reinstall xsifter, or copy or build the store again"
_SELECTABLE = ("aimpoint", "ccd")


def one_line(error: BaseException) -> str:
    """Return a library's error as a short phrase, without the password or token of any URL in it."""
    return " ".join(public_url(str(error)).split())[:200] or type(error).__name__


class Reader:
    """Arrays by name, from a zarr group or an h5py file, which are indexed in the same way.

    Names and dimensions are those of the schema. That holds too where xarray has dropped the dimension of an
    aimpoint or a CCD, because it was selected by a plain label.
    """

    def __init__(self, location: str, group: Any, attrs: dict[str, Any]) -> None:
        self.location = location
        self.attrs = attrs
        self._group = group
        self._stored_names = FORMER_NAMES if attrs.get("format_version") in (1, 2) else {}

    def read(self, name: str, index: tuple[int, ...] = ()) -> NDArray[Any]:
        """Return an array, or the part of it at the leading indices given."""
        array, dropped = self._array(name), self._dropped_axes(name)
        kept = tuple(at for axis, at in enumerate(index) if axis not in dropped)
        try:
            values = np.asarray(array[kept or ...])
        except StoreError:
            raise
        except Exception as error:  # Each codec has errors of its own.
            raise self.damaged(name, f"cannot be read ({one_line(error)})") from error
        return np.expand_dims(values, [axis - len(index) for axis in dropped if axis >= len(index)])

    def layout(self, name: str) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """Return an array's dimension names and shape."""
        array, names = self._array(name), {old: new for new, old in self._stored_names.items()}
        if hasattr(array, "metadata"):
            stored = array.metadata.dimension_names or ()
        else:  # In HDF5 an axis is named by the scale attached to it, and a scale by itself.
            stored = [axis[0].name.lstrip("/") if len(axis) else name for axis in array.dims]
        dims, shape = [names.get(dim, dim) for dim in stored], list(array.shape)
        for axis in self._dropped_axes(name):
            dims.insert(axis, ALL[name].dims[axis])
            shape.insert(axis, 1)
        return tuple(dims), tuple(shape)

    def check_selection(self, dims: set[str]) -> None:
        """Raise if the store was cut along any of these dimensions, other than by whole CCDs."""
        sizes = json.loads(self.attrs.get("dimension_sizes", "{}"))
        for dim in sorted(dims.difference(_SELECTABLE)):
            shape = self._array(dim).shape
            if not shape or shape[0] != sizes.get(dim, shape[0]):
                raise StoreError(
                    f"{self.location}: is a selection along '{self._stored_names.get(dim, dim)}', but a "
                    "store needs whole CCDs; in xarray, select only by aimpoint and ccd before you save it"
                )

    def _array(self, name: str) -> Any:
        try:
            return self._group[self._stored_names.get(name, name)]
        except KeyError:
            raise self.damaged(name, "is missing, or was dropped in xarray") from None
        except StoreError:
            raise
        except Exception as error:  # Its metadata is damaged.
            raise self.damaged(name, f"cannot be read ({one_line(error)})") from error

    @cached_property
    def _dropped(self) -> list[str]:
        return [dim for dim in _SELECTABLE if not self._array(dim).shape]

    def _dropped_axes(self, name: str) -> list[int]:
        return [axis for axis, dim in enumerate(ALL[name].dims) if dim in self._dropped]

    def damaged(self, name: str, symptom: str) -> StoreError:
        """Return the error for a damaged array."""
        return StoreError(f"{self.location}: the store is corrupt: '{name}' {symptom}; {_REMEDY}")


def open_zarr(location: str, source: Any) -> tuple[Any, dict[str, Any]]:
    """Return the root group of a zarr store and its attributes."""
    import zarr  # Only here, because it is slow to import and `--help` or an error does not need it.

    try:
        group = zarr.open_group(source, mode="r", zarr_format=3)
        return group, dict(group.attrs)
    except StoreError:
        raise
    except Exception as error:
        raise StoreError(
            f"{location}: not a calibration store, or a corrupt one: its zarr.json is missing or unreadable; "
            "give a folder that `xsifter-calib build` made"
        ) from error


def open_local(location: str) -> Reader:
    """Return a reader of a zarr folder or an HDF5 file on this machine."""
    path = Path(location).expanduser()
    if path.is_file():
        return _open_hdf5(location, path)
    is_begun = not path.exists() and Path(f"{path}{UNFINISHED_SUFFIX}").is_dir()
    if is_begun or path.name.endswith(UNFINISHED_SUFFIX):
        raise StoreError(f"{location}: the build is unfinished; run the same `xsifter-calib build` to resume")
    if not path.exists():
        raise StoreError(f"{location}: no such calibration store; give a zarr folder, an HDF5 file or a URL")
    return Reader(location, *open_zarr(location, path))


def _open_hdf5(location: str, path: Path) -> Reader:
    import h5py

    try:
        file = h5py.File(path, "r")
        attrs = {name: np.asarray(value).tolist() for name, value in file.attrs.items()}
    except (OSError, KeyError, RuntimeError) as error:
        raise StoreError(
            f"{location}: not a calibration store, or a corrupt one ({one_line(error)}); "
            "give a zarr folder or a file from `xsifter-calib export`"
        ) from error
    return Reader(location, file, attrs)
