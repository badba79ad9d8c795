"""A simulated observation, and its files."""

from __future__ import annotations

import gzip
import io
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.table import Table

from xsifter._migrations import SIMULATION_MANIFEST, simulation_files
from xsifter._plumbing.disk import Folder, write_manifest
from xsifter._stages.reading.observation import Observation
from xsifter._version import __version__

__all__ = ["Simulation"]

EVENT_FILE, TRUTH_FILE = "evt2.fits.gz", "truth.csv"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation:
    """What `simulate` returns."""

    observation: Observation
    """The events with the true geometry, dither and live pixels, which a reader can only estimate."""
    truth: Table
    """A row for each source, burst, flare, afterglow and hot pixel."""
    _cards: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"<Simulation of {len(self.observation.events):,} events, {len(self.truth)} rows of truth>"

    @cached_property
    def hdus(self) -> fits.HDUList:
        """The event file, which `xsifter.detect` takes as it is."""
        observation = self.observation
        events, pointing = observation.events, observation.pointing
        u, v = pointing.sky_to_focal(events.x, events.y)
        du, dv = observation.dither.at(events.time)
        columns, good_times = observation.camera.tables(observation.events, observation.chips, u - du, v - dv)
        wcs = pointing.column_cards(2, 3)
        sky = [_sky_column("x", events.x, wcs, 2), _sky_column("y", events.y, wcs, 3)]
        time = fits.Column("time", "D", unit="s", array=events.time)
        table = fits.BinTableHDU.from_columns([time, *sky, *columns], name="EVENTS")
        table.header.update({**self._cards, **wcs})
        primary = fits.PrimaryHDU()
        for key in ("DATE-OBS", "DATE-END"):  # wcslib warns of these in a table's header.
            primary.header[key] = table.header.pop(key)
        return fits.HDUList([primary, table, *good_times])

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write ``evt2.fits.gz`` and ``truth.csv`` into a folder, and return the event file's path."""
        with checked_folder(folder, overwrite=overwrite).writing() as staging:
            self.truth.write(staging / TRUTH_FILE, format="ascii.csv")
            plain = io.BytesIO()
            self.hdus.writeto(plain)
            (staging / EVENT_FILE).write_bytes(gzip.compress(plain.getvalue(), compresslevel=1, mtime=0))
            write_manifest(staging / SIMULATION_MANIFEST, {"xsifter_version": __version__})
        return Path(folder) / EVENT_FILE


def checked_folder(folder: str | os.PathLike[str], *, overwrite: bool) -> Folder:
    """Return the place for a simulation, or raise `InputError` if one may not be written there."""
    place = Folder(Path(folder), simulation_files, EVENT_FILE, overwrite)
    place.check([EVENT_FILE, TRUTH_FILE, SIMULATION_MANIFEST])
    return place


def _sky_column(name: str, values: Any, cards: Mapping[str, Any], number: int) -> fits.Column:
    keys = {
        "coord_type": "TCTYP",
        "coord_ref_point": "TCRPX",
        "coord_ref_value": "TCRVL",
        "coord_inc": "TCDLT",
    }
    wcs = {argument: cards[f"{key}{number}"] for argument, key in keys.items()}
    return fits.Column(name, "E", unit="pixel", array=values, coord_unit="deg", **wcs)
