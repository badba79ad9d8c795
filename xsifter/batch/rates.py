"""The rate of transients on the sky, from those that a batch found and from its area × time.

A burst of fluence F and duration d stands for a rate of 1 / AREA_TIME(F, d). A few photons do not fix F, and
faint bursts outnumber bright ones, so the measured fluences are too high on average (Eddington's bias). Each
burst is therefore spread over its likely fluences, given a power law of fluences that is fitted to them all.
"""

from __future__ import annotations

import numpy as np
from astropy.table import Table
from scipy.special import gammaincinv, gammaln, softmax

from xsifter._common.columns import TRANSIENT_EXPOSURE_COLUMNS, ColumnInfo, build_table
from xsifter._plumbing.arrays import FloatArray
from xsifter._stages.sensitivity.transients import DURATIONS, FLUENCES, STRICTER, exposure_table

_PER_YEAR = "1 / (deg2 yr)"
RATES = {
    "DURATION": ColumnInfo("s", "The row is for all bursts that last no longer than this"),
    "FLUENCE": ColumnInfo("erg / cm2", "And whose true FLUENCE_MODEL is above this"),
    "TRANSIENTS": ColumnInfo("", "Those that were found; one near that fluence counts in part"),
    "FALSE_ALARMS": ColumnInfo("", "Noise events expected among them"),
    "RATE": ColumnInfo(_PER_YEAR, "On the sky, without the false alarms"),
    "RATE_LO": ColumnInfo(_PER_YEAR, "Lower end of the 68% Poisson interval of RATE"),
    "RATE_HI": ColumnInfo(_PER_YEAR, "Upper end of it; without any transient, an 84% upper limit"),
}
YEAR = 365.25 * 86400  # s
UPPER_END = 0.8413  # the quantile at which a 68% interval ends
LEAST_COMPLETENESS = 0.2  # below it a rate would rest on the few best places, and on the fitted power law
# The slopes of log N against log F that are tried, and their prior: around that of a Euclidean sky.
SLOPES, USUAL_SLOPE, SLOPE_SPREAD = np.linspace(0, 2.5, 26), 1.5, 1.0
FEWEST_COUNTS = 3.0  # of a transient, and above every slope
STEPS = 4  # in which the likely fluences are summed, for each step of `FLUENCES`


def at_cut(rows: np.ndarray, observations: int) -> FloatArray:
    """Return ``[duration, fluence, factor in STRICTER]`` of one result, at the cut of so large a batch."""
    stored = np.array([rows[name] for name in list(TRANSIENT_EXPOSURE_COLUMNS)[2:]], float)
    # Its logarithm is nearly linear in that of the false alarms, which also holds past the last column.
    steps = np.log(observations * STRICTER) / np.log(STRICTER[1])
    below = steps.astype(int).clip(max=len(STRICTER) - 2)
    ratio = (stored[below + 1] / stored[below].clip(1e-300)).clip(max=1)
    return (stored[below] * ratio ** (steps - below)[:, None]).T.reshape(len(DURATIONS), len(FLUENCES), -1)


def rate_tables(
    area_time: FloatArray, transients: Table, cut: float, false_alarms: float
) -> dict[str, Table]:
    """Return a batch's tables of area × time and of rates.

    Parameters
    ----------
    area_time
        The sum of `at_cut`.
    transients
        The merged ones. Only those of the results in that sum have a ``COMPLETENESS`` and a fluence.
    cut, false_alarms
        The highest ``BATCH_FALSE_ALARMS`` that counts, and the noise events that those results then give.
    """
    used = np.asarray(transients["CLEAN"], bool) & (transients["BATCH_FALSE_ALARMS"] <= cut)
    used &= (transients["COMPLETENESS"] >= 0) & (transients["FLUENCE_MODEL"] > 0)
    found = transients[used & (transients["KIND"] == "new")]
    exposure = area_time[..., 0] / YEAR
    lasting = np.asarray(found["T_STOP"] - found["T_START"]).clip(DURATIONS[0])
    number, weight = _above(found, lasting, exposure)
    shorter = lasting <= DURATIONS[:, None]
    rate, variance = shorter @ weight, shorter @ weight**2
    # Noise events lie just above the threshold, which is spread as the completeness is.
    # All durations get an equal share of them.
    whole = exposure[:, -1:].clip(1e-300)
    share = false_alarms * (whole > 1e-300) / np.count_nonzero(exposure[:, -1])
    complete = (exposure / whole).clip(1e-300, 1)
    due, due_rate = (np.cumsum(share * one, axis=0) for one in (1 - complete, -np.log(complete) / whole))
    # The interval of a weighted sum of Poisson counts (Fay & Feuer 1997): the upper end allows for one more
    # burst of the largest weight.
    kept = exposure > LEAST_COMPLETENESS * exposure.max()
    rate, variance, largest = rate[kept], variance[kept], 1 / exposure[kept]
    low, high = (
        np.nan_to_num(square / mean.clip(1e-300) * gammaincinv(mean**2 / square.clip(1e-300), chance))
        for mean, square, chance in (
            (rate, variance, 1 - UPPER_END),
            (rate + largest, variance + largest**2, UPPER_END),
        )
    )
    grid = np.meshgrid(DURATIONS, FLUENCES, indexing="ij")
    values = [one[kept] for one in (*grid, shorter @ number, due)]
    values += [(one - due_rate[kept]).clip(0) for one in (rate, low)]
    values.append(np.maximum(high - due_rate[kept], gammaincinv(1, UPPER_END) * largest))
    rates = build_table(RATES, dict(zip(RATES, values, strict=True)))
    return {"transient_exposure": exposure_table(area_time), "transient_rates": rates}


def _above(found: Table, lasting: FloatArray, exposure: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return ``[burst, fluence]``: its chance to lie above that, and the rate that it then stands for."""
    edges = np.geomspace(FLUENCES[0], FLUENCES[-1], STEPS * (len(FLUENCES) - 1) + 1)
    true = edges * np.sqrt(edges[1] / edges[0])  # the middle of the step above each
    fine = np.exp([np.interp(np.log(true), np.log(FLUENCES), np.log(row.clip(1e-100))) for row in exposure])
    place = np.log(lasting), np.log(DURATIONS)
    own = np.transpose([np.interp(*place, column) for column in fine.T])
    # With background, a burst's fluence is known as well as from so many counts alone.
    counts = (np.asarray(found["NET_COUNTS"] / found["NET_COUNTS_ERR"])[:, None] ** 2).clip(
        FEWEST_COUNTS, 1e3
    )
    measured = np.asarray(found["FLUENCE_MODEL"])[:, None].clip(max=true[-1])
    # Each slope's likelihood: that of the counts, over the number of bursts that would be found.
    seen = own @ (true[:, None] / true[0]) ** -SLOPES
    of_counts = gammaln(counts - SLOPES) + SLOPES * np.log(counts * true[0] / measured)
    score = (of_counts - np.log(seen)).sum(axis=0) - ((SLOPES - USUAL_SLOPE) / SLOPE_SPREAD) ** 2 / 2
    slope = softmax(score) @ SLOPES
    likely = softmax((counts - slope) * np.log(true / measured) - counts * true / measured, axis=1)
    number, weight = (np.cumsum(one[:, ::-1], axis=1)[:, ::-1][:, ::STEPS] for one in (likely, likely / own))
    return number, weight


def in_words(rates: Table) -> str:
    """Return the rate of the bursts of up to 1 ks, or the longest searched, at the lowest fluence listed."""
    rows = rates[rates["DURATION"] <= 1000]
    row = rows[rows["DURATION"] == rows["DURATION"].max()][0]
    rate = "{RATE:,.0f} ({RATE_LO:,.0f} to {RATE_HI:,.0f})" if row["RATE_LO"] else "under {RATE_HI:,.0f}"
    text = " new transients per deg² and year above {FLUENCE:.1e} erg/cm², of up to {DURATION:,.0f} s"
    return (rate + text).format_map(row)
