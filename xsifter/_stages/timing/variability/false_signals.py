"""What the spacecraft's motion does to periods.

The dither modulates a steady source through errors of the exposure, and the orbit shifts a true period.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from xsifter._common.clock import calendar_date, is_barycentred
from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.timing.light_curves import SourceEventList, VisitTiming

DITHER_STEP = 4.0  # seconds, in which the dither moves less than a pixel
MIN_DITHER = 1.0  # rms in sky pixels, below which an axis counts as not dithering
DITHER_MODULATION = 1.5  # rms modulation at the dither's own frequencies, in units of the exposure's error
PERIOD_ERROR = 1e-3  # fractional error of the dither's measured periods
# The multiples of the two dither frequencies whose sums can show as periods.
BEATS = [(m, n) for m in (1, 2, 3) for n in (-3, -2, -1, 1, 2, 3) if m + abs(n) <= 4]


def dither_amplitude(event_list: SourceEventList, frequency: FloatArray) -> FloatArray:
    """Return the rms fractional modulation that errors of the exposure may cause at each frequency."""
    lines, order = _dither_frequencies(event_list.visit), np.full(len(frequency), np.inf)
    width = 1 / (event_list.visit.stop - event_list.visit.start) + PERIOD_ERROR * frequency
    for line in lines:
        harmonic = np.maximum(np.rint(frequency / line), 1)
        order = np.where(np.abs(frequency - harmonic * line) < width, np.minimum(order, harmonic), order)
    for m, n in BEATS if len(lines) == 2 else ():
        near = np.abs(frequency - abs(m * lines[0] + n * lines[1])) < width
        order = np.where(near, np.minimum(order, m + abs(n)), order)
    return DITHER_MODULATION * event_list.exposure_error / np.sqrt(order)


@lru_cache(maxsize=4)
def _dither_frequencies(visit: VisitTiming) -> list[float]:
    """Return the dither frequency of each axis that moves, from the peak of its Fourier spectrum."""
    if visit.dither is None:
        return []
    time = np.arange(visit.start, visit.stop + 3 * DITHER_STEP, DITHER_STEP)
    lines = []
    for offset in visit.dither.at(time):
        if offset.std() >= MIN_DITHER:
            size = 1 << (max(4 * len(time), 1 << 15) - 1).bit_length()
            spectrum = np.abs(np.fft.rfft((offset - offset.mean()) * np.hanning(len(time)), size))
            peak = int(spectrum[1:-1].argmax()) + 1
            before, top, after = spectrum[peak - 1 : peak + 2]
            shift = np.clip((after - before) / max(2 * (2 * top - before - after), 1e-12), -0.5, 0.5)
            lines.append(float(peak + shift) / (size * DITHER_STEP))
    return lines


LIGHT_SPEED = 299_792.458  # km/s
EARTH_SPEED = 29.8  # km/s, around the Sun
EARTH_GM = 398_600.4  # km³/s²


def doppler_error(event_lists: Sequence[SourceEventList], spread: float) -> float:
    """Return the fractional error of a period from the motion that `at_barycentre` does not take out.

    That is the spacecraft's orbit, for which an event file has no ephemeris. Its rms speed is √(GM/a), and a
    third of the square lies along the line of sight. If the photons' times have a `spread` (rms, in seconds)
    of much of an orbit, the motion averages out. Without a date, the Earth's own motion remains too.
    """
    speed = 0.0
    for visit in (event_list.visit for event_list in event_lists):
        if is_barycentred(visit.header):
            continue
        if calendar_date(visit.header, visit.start) is None:
            speed = EARTH_SPEED
        elif visit.orbit_radius:
            speed = max(speed, min(math.sqrt(EARTH_GM / visit.orbit_radius), visit.orbit_radius / spread))
    return speed / math.sqrt(3) / LIGHT_SPEED
