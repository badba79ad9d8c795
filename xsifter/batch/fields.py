"""Which observations of a batch overlap on the sky, and so make one stack."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xsifter._common.overlaps import share_sky, unit_vectors
from xsifter._plumbing.arrays import FloatArray
from xsifter.batch.census import Exposure


def fields_of(exposures: Sequence[Exposure]) -> list[tuple[Exposure, ...]]:
    """Return each set of one camera's exposures that overlap, directly or through others."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if not exposures:
        return []
    owner = np.repeat(np.arange(len(exposures)), [len(one.chips) for one in exposures])
    cameras = np.array([one.data_set.camera if one.data_set else "" for one in exposures])[owner]
    corners = unit_vectors(np.reshape([chip for one in exposures for chip in one.chips], (-1, 4, 2)))
    links = [np.empty((0, 2), int)]
    for camera in np.unique(cameras):
        own = np.flatnonzero(cameras == camera)
        links.append(owner[own[_overlapping(corners[own])]])
    first, second = np.concatenate(links).T
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(len(exposures), len(exposures)))
    groups: dict[int, list[Exposure]] = {}
    for one, group in zip(exposures, connected_components(graph, directed=False)[1], strict=True):
        groups.setdefault(group, []).append(one)
    return [tuple(sorted(group, key=lambda one: (len(one.name), one.name))) for group in groups.values()]


def _overlapping(corners: FloatArray, chunk: int = 100_000) -> np.ndarray:
    """Return the pairs of chips, ``[chip, corner, 3]``, that share some sky."""
    from scipy.spatial import KDTree

    centres = corners.mean(axis=1)
    reach = 2 * np.linalg.norm(corners - centres[:, None], axis=2).max()
    pairs = KDTree(centres).query_pairs(reach, output_type="ndarray")
    parts = np.array_split(pairs, len(pairs) // chunk + 1)
    return np.concatenate([part[share_sky(corners[part[:, 0]], corners[part[:, 1]])] for part in parts])
