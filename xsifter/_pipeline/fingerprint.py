"""What a result was made from, in named fields. Two results with equal fingerprints hold the same numbers.

Files count by their content, and never by their name, place or date.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from calibration_store import Store
from xsifter._common.settings import Settings
from xsifter._stages.reading.input_files import content_digest
from xsifter._version import __version__

Fingerprint = dict[str, Any]


def fingerprint(
    observations: Iterable[Mapping[str, Any]],
    settings: Settings,
    files: Mapping[str, str | None],
    store: Store,
) -> Fingerprint:
    """Return the fingerprint, as JSON would give it back.

    Parameters
    ----------
    observations
        `InputFiles.digests` of each event file that was read. Their order and any repeats do not count.
    files
        From `setting_digests`.
    """
    texts = {json.dumps(digests, sort_keys=True) for digests in observations}
    fields = {
        "release": __version__,
        "observations": [json.loads(text) for text in sorted(texts)],
        **files,
        "store": store_digests(store),
        "settings": settings.of_search(),
    }
    return dict(json.loads(json.dumps(fields)))


def setting_digests(settings: Settings) -> dict[str, str | None]:
    """Return the digest of each file that a setting names, but for the store, which has its own."""
    paths = {name: getattr(settings, name) for name in ("match", "template", "arf")}
    return {name: path and content_digest(Path(path).expanduser()) for name, path in paths.items()}


def store_digests(store: Store) -> dict[str, str | None]:
    """Return the digests of a store's PSFs and tables, and of its effective area."""
    return {"content_digest": store.content_digest, "area_digest": store.area_digest}
