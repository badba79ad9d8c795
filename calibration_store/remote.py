"""A store behind a URL: each file is fetched through fsspec when first needed, and kept in a cache."""

import asyncio
import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fsspec
import platformdirs
from zarr.buffer.cpu import Buffer
from zarr.storage import LocalStore

from calibration_store.errors import StoreError, public_url
from calibration_store.readers import Reader, one_line, open_zarr

__all__ = ["open_remote"]

_METADATA = "zarr.json"
_LAST_USED = "last-used"
"""An empty file in each cached version of a store. Its date is when that version was last opened."""


def open_remote(url: str) -> Reader:
    """Return a reader of the store at a URL.

    The metadata holds a digest of the content. It is fetched each time and names the cache folder, so
    chunks of two versions of a store never mix. Without a network, the version last used is opened.
    """
    cache = Path(os.environ.get("XSIFTER_CACHE") or platformdirs.user_cache_dir("xsifter"))
    versions = cache / "stores" / _digest(url.rstrip("/").encode())
    try:
        metadata = _fetch(url, _METADATA)
    except StoreError:
        if not (used := list(versions.glob(f"*/{_LAST_USED}"))):
            raise
        metadata = max(used, key=lambda path: path.stat().st_mtime_ns).with_name(_METADATA).read_bytes()
    if metadata is None:
        raise StoreError(
            f"{public_url(url)}: no calibration store here (no {_METADATA}); give the address of the zarr "
            "folder itself, and download an HDF5 export before use"
        )
    folder = versions / _digest(metadata)
    with _caching(folder):
        folder.mkdir(parents=True, exist_ok=True)
        reader = _RemoteReader(url, folder, metadata)
        (folder / _LAST_USED).touch()
    return reader


class _RemoteReader(Reader):
    def __init__(self, url: str, folder: Path, metadata: bytes) -> None:
        cache = _Cache(folder, read_only=True)
        cache.url, cache.metadata = url, metadata
        super().__init__(public_url(url), *open_zarr(public_url(url), cache))
        self._folder = folder

    def damaged(self, name: str, symptom: str) -> StoreError:
        # The download may be at fault, or the server's copy may be repaired: fetch again next time.
        for array in self._folder.iterdir():
            shutil.rmtree(array, ignore_errors=True)
        return super().damaged(name, symptom)


class _Cache(LocalStore):
    """A local zarr store that fills itself from a URL."""

    url: str
    metadata: bytes

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        if not (self.root / key).exists():
            content = self.metadata if key == _METADATA else await asyncio.to_thread(_fetch, self.url, key)
            if content is not None:
                with _caching(self.root):  # zarr writes a file so that other processes see all of it or none.
                    await LocalStore(self.root).set(key, Buffer.from_bytes(content))
        return await super().get(key, *args, **kwargs)


@contextmanager
def _caching(folder: Path) -> Iterator[None]:
    """Turn a failure to write in the cache into one line."""
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"{folder}: cannot cache the store ({one_line(error)}); set XSIFTER_CACHE to a writable folder"
        ) from error


def _fetch(url: str, key: str) -> bytes | None:
    """Return a file of the store, or None if the server says that there is none."""
    protocols = {part.partition("://")[0] for part in url.split("::")} & {"http", "https"}
    options = {protocol: {"client_kwargs": _client_options(protocol)} for protocol in protocols}
    try:
        filesystem, root = fsspec.core.url_to_fs(url, **options)
        # A query, such as an access token, goes after the file's name.
        folder, mark, query = root.partition("?") if protocols else (root, "", "")
        return bytes(filesystem.cat_file(f"{folder.rstrip('/')}/{key}{mark}{query}"))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except Exception as error:  # Each protocol has errors of its own.
        raise StoreError(
            f"{public_url(url)}: cannot fetch {key} ({one_line(error)}); "
            "check the address, the network and any proxy"
        ) from None  # The library's error may hold the password, so no traceback may show it.


def _client_options(protocol: str) -> dict[str, Any]:
    """Return the options of the HTTP client. The user's own configuration of fsspec overrides them."""
    # Unless it is told to trust them, aiohttp disregards HTTP_PROXY, HTTPS_PROXY and NO_PROXY.
    return {"trust_env": True} | fsspec.config.conf.get(protocol, {}).get("client_kwargs", {})


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]
