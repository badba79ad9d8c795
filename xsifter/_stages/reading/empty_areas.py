"""Areas of an image of counts that are too empty for chance, in the frame of a chip or of the sky."""

from __future__ import annotations

import numpy as np

from xsifter._plumbing.arrays import BoolArray, FloatArray, IntArray

MISSING_EVENTS = 30.0  # from an empty area: no chance, even at half the chip's usual density
BLOCK_COUNTS = 4  # events that nine blocks in ten must hold before their density is believed
STRAY_EVENTS = 3  # lone events amid the emptiness: then it is sky with a very low background
LEAST_PATCH = 0.8  # of a disc, that must be exposed
BORDER_EVENTS = 8  # beyond a side of a box, whose distance gives the density there
ASPECTS = (1, 4, 1 / 4, 16, 1 / 16, 64, 1 / 64)  # of the windows that are tried

Box = tuple[slice, slice]


def in_box(box: Box, x: IntArray, y: IntArray) -> BoolArray:
    """Return which of the pixels ``[y, x]`` lie in a box."""
    rows, columns = box
    return (y >= rows.start) & (y < rows.stop) & (x >= columns.start) & (x < columns.stop)


def usual_density(counts: FloatArray, coverage: FloatArray) -> float:
    """Return the events per cell in the fainter of the blocks that have any; 0 if too few to tell.

    Fine blocks would miss a sparse background beside a bright nebula, and take it for cut out.
    """
    counts, area = _halved(np.where(coverage > 0, counts, 0)), _halved(coverage)
    while counts.size > 4:
        counts, area = _halved(counts), _halved(area)
        used = (counts > 0) & (area > 0.25 * area.max())
        if used.any() and np.count_nonzero(counts[used] < BLOCK_COUNTS) <= 0.1 * np.count_nonzero(used):
            return float(np.quantile(counts[used] / area[used], 0.25))
    return 0.0


def _halved(image: FloatArray) -> FloatArray:
    even = np.zeros([size + size % 2 for size in image.shape], np.float32)
    even[: image.shape[0], : image.shape[1]] = image
    rows = even[::2] + even[1::2]
    return rows[:, ::2] + rows[:, 1::2]


def empty_window(
    counts: FloatArray, coverage: FloatArray, area: float, aspects: tuple[float, ...] = ASPECTS
) -> Box | None:
    """Return a window without events that holds about `area` exposed cells, if there is one."""
    events = np.pad(counts > 0, (1, 0)).cumsum(axis=0, dtype=np.int32).cumsum(axis=1, dtype=np.int32)
    exposed = None
    for aspect in aspects:
        height = int(np.clip(np.ceil(np.sqrt(1.1 * area * aspect)), 2, counts.shape[0]))
        width = int(np.clip(np.ceil(1.1 * area / height), 2, counts.shape[1]))
        empty = _window_sums(events, height, width) == 0
        if empty.any():
            if exposed is None:
                exposed = np.pad(coverage, (1, 0)).cumsum(axis=0, dtype=float).cumsum(axis=1)
            exposed_cells = _window_sums(exposed, height, width) * empty
            j, i = map(int, np.unravel_index(exposed_cells.argmax(), exposed_cells.shape))
            if exposed_cells[j, i] >= area:
                return slice(j, j + height), slice(i, i + width)
    return None


def _window_sums(table: FloatArray, height: int, width: int) -> FloatArray:
    rows = table[height:] - table[:-height]
    return rows[:, width:] - rows[:, :-width]


def empty_discs(counts: FloatArray, coverage: FloatArray, area: float) -> IntArray | None:
    """Number the exposed patches that are made of discs of `area` cells without an event.

    Return None if lone events amid them show that nothing was cut out.
    """
    from scipy.ndimage import distance_transform_edt, label

    radius, exposed = max(np.sqrt(area / np.pi), 1.5), coverage > 0
    centres = exposed & (distance_transform_edt(counts == 0) > radius)
    if not centres.any():
        return np.zeros(counts.shape, int)
    patches = label(exposed & (distance_transform_edt(~centres) <= radius))[0]
    # A disc that overhangs an edge is empty by chance more often.
    patches *= (np.bincount(patches.ravel(), coverage.ravel()) > LEAST_PATCH * area)[patches]
    islands = np.bincount(label(exposed & (patches == 0))[0].ravel(), counts.ravel())[1:]
    return patches if np.count_nonzero(islands == 1) < STRAY_EVENTS else None


def largest_empty_box(x: IntArray, y: IntArray, seed: Box, shape: tuple[int, ...]) -> Box:
    """Return the largest box that holds the `seed` and none of the pixels ``[y, x]`` outside it."""
    rows, columns = seed
    beside = (x < columns.start) | (x >= columns.stop)
    bottom = y[~beside & (y < rows.start)].max(initial=-1) + 1
    top = y[~beside & (y >= rows.stop)].min(initial=shape[0])
    left, right = np.zeros(shape[0], int), np.full(shape[0], shape[1])
    np.maximum.at(left, y[x < columns.start], x[x < columns.start] + 1)
    np.minimum.at(right, y[x >= columns.stop], x[x >= columns.stop])

    def staircase(order: IntArray) -> IntArray:
        """Return the bounds on the columns after each number of further rows at which they will narrow."""
        low = np.maximum.accumulate(np.r_[left[rows].max(), left[order]])
        high = np.minimum.accumulate(np.r_[right[rows].min(), right[order]])
        steps = np.flatnonzero(np.r_[np.diff(high - low) != 0, True])
        return np.array([steps, low[steps], high[steps]])

    down = staircase(np.arange(rows.start - 1, bottom - 1, -1))[:, :, None]
    up = staircase(np.arange(rows.stop, top))[:, None, :]
    low, high = np.maximum(down[1], up[1]), np.minimum(down[2], up[2])
    areas = (high - low) * (rows.stop - rows.start + down[0] + up[0])
    j, i = np.unravel_index(areas.argmax(), areas.shape)
    rows = slice(int(rows.start - down[0, j, 0]), int(rows.stop + up[0, 0, i]))
    return rows, slice(int(low[j, i]), int(high[j, i]))


def shrink_to_border(box: Box, x: IntArray, y: IntArray) -> Box:
    """Return an empty box less the mean step by which it reaches past the true border, to an event."""
    sides = []
    for side, other, along, across in ((*box, y, x), (*box[::-1], x, y)):
        band = along[(across >= other.start) & (across < other.stop)]
        low, high = (
            min(int(np.sort(beyond)[:BORDER_EVENTS].max() / BORDER_EVENTS), (side.stop - side.start) // 4)
            if len(beyond) >= BORDER_EVENTS
            else 0
            for beyond in (side.start - band[band < side.start], band[band >= side.stop] - side.stop + 1)
        )
        sides.append(slice(side.start + low, side.stop - high))
    return sides[0], sides[1]
