"""Tests of whether a dip or a period really belongs to a source, by comparing it with the other sources."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.s8_timing.variability.tracks import Track, Tracks, Visit

MIN_SAMPLE_WEIGHT = 0.8  # a photon of this weight or more is unlikely to come from a neighbour
# At most so many photons are taken from each source, so that none dominates the field's sample.
MAX_SAMPLE = 100
MIN_SOURCES = 5  # with no more sources in a visit, a common signal cannot be judged
SHARED_SIGMA = 3.0  # significance from which the other sources count as sharing a modulation
CONTAMINATION_MARGIN = 1.5  # safety factor for the errors of a depth and of the PSF wings


class FieldSample:
    """A sample of the photons of all the sources in each visit. A period that they share is instrumental."""

    def __init__(self, event_lists: Tracks) -> None:
        self._samples: dict[Visit, list[FloatArray]] = {}
        for own in event_lists:
            for event_list in own:
                if len(time := _sample_times(event_list)):
                    self._samples.setdefault(event_list.visit, []).append(time)

    def shared(
        self, event_lists: Sequence[Track], template: FloatArray, frequency: float, epoch: float
    ) -> float:
        """Return the mean of a pulse `template` at the other sources' photons, or 0 if insignificant."""
        samples = [time for event_list in event_lists for time in self._samples.get(event_list.visit, ())]
        if len(samples) <= MIN_SOURCES * len(event_lists):
            return 0.0
        of_all, own = (
            np.concatenate(samples),
            np.concatenate([_sample_times(event_list) for event_list in event_lists]),
        )
        bins = len(template)
        total, of_source = (
            template[((time - epoch) * (frequency * bins)).astype(np.int64) % bins].sum()
            for time in (of_all, own)
        )
        count = len(of_all) - len(own)
        mean = float(total - of_source) / max(count, 1)
        return mean if mean * math.sqrt(count) > SHARED_SIGMA * template.std() else 0.0


def could_be_contamination(event_lists: Sequence[Track], depth: float, neighbour_depth: float) -> bool:
    """Return whether a source's fractional change, `depth`, could come from contamination alone.

    All the counts in its event lists that are not its own are assumed to change by `neighbour_depth`.
    """
    others = sum(event_list.background for event_list in event_lists)
    own = sum(event_list.weight.sum() for event_list in event_lists) - others
    return bool(depth * own < CONTAMINATION_MARGIN * neighbour_depth * others)


def _sample_times(event_list: Track) -> FloatArray:
    """Return the times of the photons that a source contributes to the field's sample."""
    time = event_list.time[event_list.weight >= MIN_SAMPLE_WEIGHT]
    return time[:: len(time) // MAX_SAMPLE + 1]
