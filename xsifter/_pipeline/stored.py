"""A result read back from its folder."""

from __future__ import annotations

import hashlib
import warnings
import zlib
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path

from astropy.io import fits

from xsifter._common.pointing import Pointing
from xsifter._common.settings import Settings
from xsifter._migrations import MANIFEST, read_manifest
from xsifter._output import photon_file
from xsifter._output.fits_tables import as_rows
from xsifter._output.result_folder import MAPS, PHOTONS, REPORT, TABLES, Origin, read_tables
from xsifter._pipeline.result import Result
from xsifter._plumbing.errors import InputError, XSifterWarning

FITS_RECORD = 2880  # bytes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StoredResult(Result):
    """A folder keeps no events of the blank sky, so its report cannot be drawn anew."""

    _stored: Origin
    _stored_digest: str
    """Of the tables as they were read, to tell whether they have been edited."""

    def _for_writing(self) -> tuple[Result, Origin]:
        manifest, files = dict(self._stored.manifest), dict(self._stored.files)
        if _digest(self) != self._stored_digest:
            manifest["edited"] = True
            if files.pop(REPORT, None) and self.settings.report:
                message = f"{REPORT} shows the tables as they were before your edits, so it is left out."
                warnings.warn(message, XSifterWarning, stacklevel=3)
        if not self.settings.report:
            files.pop(REPORT, None)
        settings = replace(self.settings, report=REPORT in files)
        return replace(self, settings=settings), replace(self._stored, manifest=manifest, files=files)

    def __repr__(self) -> str:
        from xsifter._output.summary import counts

        return f"<Result of {self._stored.manifest['input']}: {'; '.join(counts(self))}>"

    def _repr_html_(self) -> str:
        from html import escape

        return f"<p>{escape(repr(self)[1:-1])}</p>{self.sources._repr_html_()}"


def read_result(folder: str | PathLike[str]) -> Result:
    """Return the `Result` in a folder that this or any earlier release wrote.

    Its tables can be edited and written again. A folder of format 1 has no photons of its steady sources,
    and so no light curves of them.

    Raises
    ------
    InputError
        If it is no result folder, is damaged, or has a later format.
    """
    folder = Path(folder)
    manifest = read_manifest(folder)
    if not (folder / "sources.fits").is_file() or "input" not in manifest:
        raise InputError(
            f"{folder}: has no sources.fits and {MANIFEST} of one search; give its output folder"
        )
    try:
        files = manifest["files"]
        for name in files:
            if Path(name).name != name:
                raise ValueError(f"{MANIFEST} lists a file of another folder")
            if name.endswith(".fits"):
                _require_whole(folder / name)
        known = {option.name for option in fields(Settings)}
        result = StoredResult(
            **read_tables(folder, files),
            maps={name: _read_image(folder / f"{name}.fits") for name in MAPS if f"{name}.fits" in files},
            settings=Settings(**{key: value for key, value in manifest["settings"].items() if key in known}),
            warnings=tuple(manifest["warnings"]),
            fingerprint=manifest["fingerprint"],
            _observation=None,  # type: ignore[arg-type]
            _tracks=photon_file.read_photons(folder / PHOTONS) if PHOTONS in files else None,
            _stored=Origin(
                manifest,
                Pointing.from_column_cards(fits.getheader(folder / "sources.fits", 1)),
                {
                    n: (folder / n).read_bytes()
                    for n in (PHOTONS, REPORT)
                    if n in files and (folder / n).exists()
                },
            ),
            _stored_digest="",
        )
        return replace(result, _stored_digest=_digest(result))
    except InputError:
        raise
    except (OSError, EOFError, KeyError, TypeError, ValueError, AttributeError, zlib.error) as error:
        raise InputError(
            f"{folder}: is damaged ({type(error).__name__}: {error}); restore it, or search again"
        ) from error


def _require_whole(path: Path) -> None:
    if (size := path.stat().st_size) % FITS_RECORD or not size:
        raise EOFError(f"{path.name} is cut short")


def _read_image(path: Path) -> fits.ImageHDU:
    data, header = fits.getdata(path, header=True, memmap=False)
    return fits.ImageHDU(data, header)


def _digest(result: Result) -> str:
    tables = [getattr(result, name) for layout in TABLES.values() for name in layout.values()]
    digest = hashlib.sha256(repr(result.warnings).encode(errors="replace"))
    for table in tables:
        digest.update(b"none" if table is None else repr(table.colnames).encode() + as_rows(table).tobytes())
    return digest.hexdigest()
