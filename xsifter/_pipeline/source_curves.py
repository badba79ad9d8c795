"""The methods by which a result gives any source's photons, spectrum and light curves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xsifter._plumbing.disk import writing_file
from xsifter._plumbing.errors import InputError
from xsifter._stages.s8_timing.variability import curves

if TYPE_CHECKING:
    from astropy.table import Table
    from astropy.timeseries import BinnedTimeSeries
    from numpy.typing import ArrayLike

    from xsifter._stages.s8_timing.variability.tracks import Track, Tracks


class SourceCurves:
    """A part of `xsifter.Result`. A `source` is a ``COMPONENT`` of `sources`, or one of its rows.

    Only the time and the events of the summed image are used: not those of background flares that were cut.
    """

    sources: Table
    _tracks: Tracks | None
    _inputs: tuple[Path | str, ...]

    def photons(self, source: Any) -> Table:
        """Return ``TIME``, ``ENERGY``, ``WEIGHT`` and ``OBS_ID`` of the photons that may be a source's.

        A weight is the chance that the photon is the source's and not a neighbour's or the background's.
        """
        return curves.photon_table(self._tracks_of(source))

    def spectrum(self, source: Any, edges: ArrayLike | None = None) -> Table:
        """Return a source's net counts in bins of detected energy.

        Parameters
        ----------
        source
            A ``COMPONENT``, or a row.
        edges
            Of the bins, in keV or as a quantity; by default 16 bins across the band, even in logarithm.
        """
        if edges is None:
            return curves.spectrum_table(self._tracks_of(source))
        values = _numbers("edges", edges, "keV")
        if values.ndim != 1 or len(values) < 2 or not np.all(np.diff(values) > 0):
            raise InputError(f"edges must be two or more rising energies in keV, not {edges}")
        return curves.spectrum_table(self._tracks_of(source), values)

    def light_curve(self, source: Any, bin_size: Any = None) -> BinnedTimeSeries:
        """Return a source's rate, corrected for exposure and background, in the bins that have exposure.

        Parameters
        ----------
        source
            A ``COMPONENT``, or a row.
        bin_size
            Seconds or a quantity, rounded to whole frames; by default what holds about 15 photons.
        """
        tracks = self._tracks_of(source)
        size = None if bin_size is None else _seconds("bin_size", bin_size)
        return curves.as_series(curves.binned(tracks, size), tracks[0].visit)

    def folded_light_curve(self, source: Any, period: Any = None, *, bins: int = 16) -> BinnedTimeSeries:
        """Return a source's rate in bins of phase. Phase 0 is the start of its first visit.

        Parameters
        ----------
        source
            A ``COMPONENT``, or a row.
        period
            Seconds or a quantity. By default it is the source's ``PERIOD``, and only the visits in
            which that was found are folded, because it cannot keep the phase to others.
        bins
            In one cycle.
        """
        tracks = self._tracks_of(source)
        if not (isinstance(bins, Integral) and 1 <= bins <= curves.MAX_BINS):
            raise InputError(f"bins must be a whole number from 1 up, not {bins!r}")
        if period is None:
            row = self._row_of(source)
            if not math.isfinite(period := float(row["PERIOD"])):
                raise InputError(f"source {row['COMPONENT']} has no PERIOD; give the period to fold it at")
            tracks = [one for one in tracks if row["PERIOD_START"] <= one.visit.start < row["PERIOD_STOP"]]
        period = _seconds("period", period)
        return curves.as_series(curves.folded(tracks, period, int(bins)), tracks[0].visit, period)

    def write_light_curve(
        self, source: Any, path: str | PathLike[str], bin_size: Any = None, *, overwrite: bool = False
    ) -> Path:
        """Write `light_curve` as an OGIP rate file, whole or not at all, and return its path."""
        from xsifter._output.rate_file import rate_file

        tracks = self._tracks_of(source)
        curve = curves.binned(tracks, None if bin_size is None else _seconds("bin_size", bin_size))
        with writing_file(Path(path), overwrite=overwrite, inputs=self._inputs) as draft:
            draft.write_bytes(rate_file(curve, tracks[0].visit, self._row_of(source)))
        return Path(path)

    def _row_of(self, source: Any) -> Any:
        number = source["COMPONENT"] if hasattr(source, "colnames") else source
        known = isinstance(number, Integral) and not isinstance(number, bool)
        if not known or not len(rows := np.flatnonzero(np.asarray(self.sources["COMPONENT"]) == number)):
            raise InputError(
                f"there is no source {number!r}; give a COMPONENT of the {len(self.sources)} sources, "
                "which count from 1, or one row"
            )
        return self.sources[rows[0]]

    def _tracks_of(self, source: Any) -> Sequence[Track]:
        if self._tracks is None:
            raise InputError(
                "this result has no photons of its sources, as no folder of format 1 has; "
                "search the observation again to get them"
            )
        number = self._row_of(source)["COMPONENT"]
        if not (tracks := self._tracks[number - 1]):
            raise InputError(f"source {number} lies outside every visit, so it has no photons")
        return tracks


def _numbers(name: str, value: Any, unit: str) -> np.ndarray:
    try:
        numbers = np.asarray(value.to_value(unit) if hasattr(value, "to_value") else value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be in {unit}, not {value!r}") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite, not {value}")
    return numbers


def _seconds(name: str, value: Any) -> float:
    number = _numbers(name, value, "s")
    if number.ndim or number <= 0:
        raise InputError(f"{name} must be one number of seconds above 0, not {value}")
    return float(number)
