"""Bins of energy that are finer than the channels. A photon's weight in the filter depends on its bin."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xsifter._plumbing.arrays import FloatArray, IntArray

# keV. Narrow where the area changes fast, and around the particles' lines of Al, Si and Au.
FINE_EDGES = np.array([0.3, 0.45, 1.0, 1.35, 1.65, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 10.0])
NARROWEST = 0.04  # in ln(energy); a fine edge that is closer than this to a channel's edge is dropped


class EnergyBins(NamedTuple):
    """A division of the band in which each bin lies within one channel."""

    edges: FloatArray
    """keV."""
    channel: IntArray
    """The channel of each bin."""

    @classmethod
    def within(cls, channel_edges: FloatArray) -> EnergyBins:
        """Return the bins that divide the channels with these edges."""
        inside = FINE_EDGES[(channel_edges[0] < FINE_EDGES) & (channel_edges[-1] > FINE_EDGES)]
        apart = np.abs(np.log(inside[:, None] / channel_edges)).min(axis=1) > NARROWEST
        edges = np.array(sorted({*inside[apart].tolist(), *channel_edges.tolist()}))
        return cls(edges, np.searchsorted(channel_edges, edges[:-1], side="right") - 1)

    def of(self, energy: FloatArray) -> IntArray:
        """Return the bin of each energy in the band."""
        return np.searchsorted(self.edges[1:-1], energy, side="right")

    def shape(self, counts: np.ndarray) -> FloatArray:
        """Return the counts of each bin, along the last axis, divided by the total of the bin's channel."""
        return counts / (counts @ (self.channel[:, None] == self.channel))
