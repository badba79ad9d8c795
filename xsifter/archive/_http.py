"""Directory listings and resumable downloads from a web server that may fail at any moment.

pooch is not used, because it cannot resume: version 1.9 asks for no byte range, and starts each retry in a
new temporary file. It also checks a file only against a hash that is known beforehand, and the archive's
listings give none.
"""

from __future__ import annotations

import gzip
import logging
import time
import zlib
from collections.abc import Callable
from html.parser import HTMLParser
from http import HTTPStatus
from pathlib import Path
from typing import Self, TypeVar
from urllib.parse import unquote, urljoin, urlsplit

import requests
import urllib3

from calibration_store.errors import public_url
from xsifter._version import __version__

log = logging.getLogger("xsifter")
T = TypeVar("T")

BLOCK = 1 << 16  # bytes
BACKOFF = 0.5  # s; the pauses after failures in a row are 0, 2, 4, 8, ... times this
LONGEST_PAUSE = 60  # s; also the most that a server's Retry-After can ask for
PROGRESS_INTERVAL = 0.25  # s
TEMPORARY_STATUSES = (408, 425, 429, 500, 502, 503, 504)


class TransferError(Exception):
    """A request failed. The message is the cause in a few words."""

    response: urllib3.BaseHTTPResponse | None = None
    """The server's answer, which may say how long to wait."""


class Refused(TransferError):
    """The server gave an answer that asking again will not change."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class Client:
    """One connection to a server, with time-outs and retries.

    The user name, password and query of `root` are sent with every request. The URLs given to the methods
    must be without them, and so are safe to show in messages.
    """

    def __init__(self, root: str, *, timeout: float, retries: int) -> None:
        self._timeout = timeout
        self._retry = urllib3.Retry(
            retries, backoff_factor=BACKOFF, backoff_max=LONGEST_PAUSE, retry_after_max=LONGEST_PAUSE
        )
        self._session = requests.Session()
        parts = urlsplit(root)
        self._query = parts.query
        if parts.username or parts.password:  # requests keeps these in a redirect only to the same server.
            self._session.auth = unquote(parts.username or ""), unquote(parts.password or "")
        # Byte ranges only make sense if the file comes as it is stored.
        self._session.headers.update({"User-Agent": f"xsifter/{__version__}", "Accept-Encoding": "identity"})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._session.close()

    def listing(self, url: str) -> list[str]:
        """Return the links of a directory's page that lead below it, relative to it."""

        def read() -> list[str]:
            with self._get(url) as response:
                parser = _Links()
                parser.feed(response.text)
                base = public_url(response.url).rstrip("/") + "/"
            return sorted({name for link in parser.links if (name := _below(base, link))})

        return self._with_retries(url, read, progress=lambda: 0)

    def fetch(self, url: str, part: Path) -> None:
        """Download a FITS file into `part`, after what an earlier attempt left there, and check it."""
        version_file = part.with_suffix(".version")

        def read() -> None:
            self._read_rest(url, part, version_file)
            if not _is_whole(part, gzipped=url.endswith(".gz")):
                part.unlink()
                raise TransferError("the file arrived damaged")

        self._with_retries(url, read, progress=lambda: _size(part))

    def _read_rest(self, url: str, part: Path, version_file: Path) -> None:
        """Append the missing bytes. `version_file` holds the server's date of the file that was begun."""
        done, headers = _size(part), {}
        if done:
            headers["Range"] = f"bytes={done}-"
            if version_file.exists() and (version := version_file.read_text("utf-8")):
                headers["If-Range"] = version  # A file that has changed since then is sent whole.
        with self._get(url, headers) as response:
            if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return  # Nothing is left to send; the caller checks what is here.
            if response.status_code != HTTPStatus.PARTIAL_CONTENT:
                done = 0
                version_file.write_text(response.headers.get("Last-Modified", ""), "utf-8")
            elif not response.headers.get("Content-Range", "").startswith(f"bytes {done}-"):
                part.unlink(missing_ok=True)
                raise TransferError("the server sent the wrong part")
            length = response.headers.get("Content-Length", "")
            total = done + int(length) if length.isdecimal() else None
            shown = -PROGRESS_INTERVAL
            with part.open("ab" if done else "wb") as file:
                # Some servers label a .gz file as gzip-encoded; it must stay packed all the same.
                while block := response.raw.read1(BLOCK, decode_content=False):
                    done += file.write(block)
                    if time.monotonic() - shown >= PROGRESS_INTERVAL:
                        shown = time.monotonic()
                        extra = {"progress": (done, total)}
                        log.info("Downloading %s: %.1f MB", part.stem, done / 1e6, extra=extra)
            if total is not None and done < total:
                raise TransferError("the connection was dropped")

    def _get(self, url: str, headers: dict[str, str] | None = None) -> requests.Response:
        response = self._session.get(
            url, params=self._query, headers=headers, timeout=self._timeout, stream=True
        )
        status = response.status_code
        if status in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
            return response
        if headers and status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return response
        response.close()
        if status not in TEMPORARY_STATUSES:
            raise Refused(f"HTTP {status} for {url}", status)
        error = TransferError(f"HTTP {status}")
        error.response = response.raw
        raise error

    def _with_retries(self, url: str, action: Callable[[], T], *, progress: Callable[[], int]) -> T:
        """Repeat `action` until it succeeds, or has failed too often without getting further."""
        retry, furthest = self._retry, progress()
        while True:
            try:
                return action()
            except Refused:
                raise
            except (TransferError, requests.RequestException, urllib3.exceptions.HTTPError) as error:
                if progress() > furthest:
                    retry, furthest = self._retry, progress()
                try:
                    retry = retry.increment()
                except urllib3.exceptions.MaxRetryError:
                    raise TransferError(f"{_cause(error)} for {url}") from None
                log.info("Trying again: %s", _cause(error))
                try:
                    retry.sleep(error.response if isinstance(error, TransferError) else None)
                except urllib3.exceptions.InvalidHeader:  # The server's Retry-After is no time.
                    retry.sleep()


class _Links(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.links: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a" and (link := dict(attrs).get("href")):
            self.links.append(link)


def _below(base: str, link: str) -> str:
    """Return a link's path relative to `base`, or "" if it leads elsewhere."""
    try:
        target = public_url(urljoin(base, link))
    except ValueError:
        return ""
    return target.removeprefix(base) if target.startswith(base) else ""


def _cause(error: Exception) -> str:
    """Return the cause in a few words. The library's own message is long, and may hold a password."""
    if isinstance(error, TransferError):
        return str(error)
    if isinstance(error, requests.Timeout | urllib3.exceptions.TimeoutError):
        return "no answer in time"
    if isinstance(error, requests.exceptions.ProxyError):
        return "no way through the proxy that the environment names"
    if isinstance(error, requests.exceptions.SSLError):
        return "no trusted secure connection"
    return "no connection" if isinstance(error, requests.ConnectionError) else "the connection was dropped"


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _is_whole(path: Path, *, gzipped: bool) -> bool:
    """Tell whether a file is FITS, in whole records, and passes gzip's checksum if it has one."""
    try:
        with gzip.open(path) if gzipped else path.open("rb") as file:
            is_fits = file.read(6) == b"SIMPLE"
            while file.read(16 * BLOCK):
                pass
            return is_fits and file.tell() % 2880 == 0
    except (gzip.BadGzipFile, EOFError, zlib.error):
        return False
