"""The store's error, and the form of a URL that is safe to show in messages and files."""

import re

__all__ = ["StoreError", "public_address", "public_url"]

_SCHEME = r"[a-zA-Z][a-zA-Z0-9+.-]*://"
# fsspec joins several URLs with "::", as in "zip://store.zarr::https://host/stores.zip".
_NOT_NEXT_URL = rf"(?!::{_SCHEME})"
_HOST_AND_PORT = re.compile(r"(\[.*\]|[^:]*)(:\d*)?")


class StoreError(ValueError):
    """The store cannot answer. The message is one line: the store, the cause and the remedy."""


def public_url(text: str) -> str:
    """Return a URL, or a message that holds URLs, without user names, passwords, queries and fragments.

    The user name and the query go too, because either may be an access token. A plain path is unchanged.

    Examples
    --------
    >>> public_url("simplecache::https://alice:secret@host:8443/acis.zarr?token=secret")
    'simplecache::https://host:8443/acis.zarr'
    >>> public_url("403, url='https://secret@host/a?key=secret', via http://bob:secret@proxy:3128")
    "403, url='https://host/a', via http://proxy:3128"
    """
    # A URL that stands alone may hold spaces. In a message, a space ends it.
    is_alone = re.match(rf"(\w+::)*{_SCHEME}", text) and ": " not in text
    character = "." if is_alone else r"\S"
    return re.sub(rf"({_SCHEME})((?:{_NOT_NEXT_URL}{character})*)", _without_secrets, text)


def public_address(address: str) -> str:
    """Return `public_url` of a server's address, which may have been typed without its scheme."""
    return public_url(address) if "://" in address else public_url(f"tcp://{address}").removeprefix("tcp://")


def _without_secrets(url: re.Match[str]) -> str:
    """Return the public form of one URL, which was matched as its scheme and the rest."""
    scheme, rest = url.groups()
    address = rest.rstrip("'\")>,;:.")  # These belong to the sentence around the URL.
    punctuation = rest[len(address) :]
    before_query = re.split("[?#]", address)[0]
    authority = before_query.partition("/")[0]
    if "@" in authority or not _HOST_AND_PORT.fullmatch(authority):
        # A password that was typed without escapes may itself hold "/", "@", "?" or "#".
        address = (before_query if "@" in before_query else address).rpartition("@")[2]
    return scheme + re.split("[?#]", address)[0] + punctuation
