"""Every column of a result's tables, declared once. The manual's tables are written from these."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from astropy.table import Table
    from numpy.typing import ArrayLike


class ColumnInfo(NamedTuple):
    """The unit and the meaning of a column."""

    unit: str
    description: str


def build_table(columns: Mapping[str, ColumnInfo], values: Mapping[str, ArrayLike]) -> Table:
    """Return a table with exactly these columns, in their order."""
    from astropy.table import Column, Table

    made = [
        Column(values[name], name, unit=unit or None, description=text)
        for name, (unit, text) in columns.items()
    ]
    return Table(made, copy=False)


FLUX_UNIT = "erg / (s cm2)"


FLUX_COLUMNS = {
    "FLUX": ColumnInfo(FLUX_UNIT, "As observed in the flux band, from the source's own photons"),
    "FLUX_LO": ColumnInfo(FLUX_UNIT, "Lower end of the 68% interval of FLUX, without calibration"),
    "FLUX_HI": ColumnInfo(FLUX_UNIT, "Upper end of the 68% interval of FLUX, without calibration"),
    "FLUX_MODEL": ColumnInfo(FLUX_UNIT, "The flux of the stated spectrum that gives as many counts"),
    "FLUX_MODEL_LO": ColumnInfo(FLUX_UNIT, "Lower end of the 68% interval of FLUX_MODEL"),
    "FLUX_MODEL_HI": ColumnInfo(FLUX_UNIT, "Upper end of the 68% interval of FLUX_MODEL"),
    "FLUX_UNABSORBED": ColumnInfo(FLUX_UNIT, "FLUX_MODEL without the stated absorption"),
    "LUMINOSITY": ColumnInfo("erg / s", "FLUX_UNABSORBED times 4 pi d^2; NaN unless a distance is given"),
    "PHOTON_FLUX": ColumnInfo("ph / (s cm2)", "Photons in the flux band, from the source's own spectrum"),
    "PILE_UP": ColumnInfo("", "Fraction of events lost to pile-up; fluxes are corrected"),
    "EFFECTIVE_EXPOSURE": ColumnInfo("cm2 s", "Effective area at 2.3 keV times live time"),
}


def _with_interval(name: str, text: str) -> dict[str, ColumnInfo]:
    return {
        name: ColumnInfo("", text),
        f"{name}_ERR": ColumnInfo("", f"Half of the 68% interval of {name}"),
        f"{name}_LO": ColumnInfo("", f"Lower end of the 68% interval of {name}"),
        f"{name}_HI": ColumnInfo("", f"Upper end of the 68% interval of {name}"),
    }


HARDNESS_COLUMNS = _with_interval("HARDNESS", "(H - S) / (H + S) of photon fluxes: 2-7 keV against 0.5-2")
COLOUR_COLUMNS = {
    **HARDNESS_COLUMNS,
    **_with_interval("HARDNESS_SOFT", "(H - S) / (H + S) of photon fluxes: 1.2-2 keV against 0.5-1.2"),
    "MEDIAN_ENERGY": ColumnInfo("keV", "Of the source's photons, as detected"),
}

BAND_VALUES = {
    "NET_COUNTS": ColumnInfo("ct", "Source counts from the band's photons, with wings"),
    "FLUX": ColumnInfo(FLUX_UNIT, "As observed in the band, from the source's own photons"),
    **{name: FLUX_COLUMNS[name] for name in ("FLUX_LO", "FLUX_HI")},
    "UPPER_FLUX": ColumnInfo(FLUX_UNIT, "Upper limit for the stated spectrum, or its own if higher"),
}
BAND_COLUMNS = {
    "COMPONENT": ColumnInfo("", "The source's row in sources.fits"),
    "BAND": ColumnInfo("", "The band's name"),
    "ENERGY_LO": ColumnInfo("keV", "Start of the band"),
    "ENERGY_HI": ColumnInfo("keV", "End of the band"),
    **BAND_VALUES,
}

SOURCE_COLUMNS = {
    "COMPONENT": ColumnInfo("", "Row number, from 1, in order of significance"),
    "NAME": ColumnInfo("", "From RA and DEC, truncated as the IAU asks"),
    "RA": ColumnInfo("deg", "Right ascension"),
    "DEC": ColumnInfo("deg", "Declination"),
    "X": ColumnInfo("pix", "Sky x of the event file"),
    "Y": ColumnInfo("pix", "Sky y of the event file"),
    "POS_ERR": ColumnInfo("arcsec", "95% error radius, with the error of the pointing"),
    "POS_ERR_STAT": ColumnInfo("arcsec", "95% error radius, without the error of the pointing"),
    "SIGMA": ColumnInfo("", "Gaussian equivalent of the one-trial chance, all channels"),
    "FALSE_ALARMS": ColumnInfo("", "Noise peaks this strong expected in the whole observation"),
    "NET_COUNTS": ColumnInfo("ct", "Source counts in the time kept, from the PSF fit, with wings"),
    "NET_COUNTS_ERR": ColumnInfo("ct", "Standard error of NET_COUNTS"),
    "NET_COUNTS_LO": ColumnInfo("ct", "Lower end of the 68% interval of NET_COUNTS"),
    "NET_COUNTS_HI": ColumnInfo("ct", "Upper end of the 68% interval of NET_COUNTS"),
    "BKG_COUNTS": ColumnInfo("ct", "Background and neighbours' counts in the source's region"),
    "BKG_COUNTS_ERR": ColumnInfo("ct", "Standard error of BKG_COUNTS"),
    "NET_RATE": ColumnInfo("ct / s", "NET_COUNTS over EXPOSURE; not corrected for vignetting"),
    "NET_RATE_ERR": ColumnInfo("ct / s", "Standard error of NET_RATE"),
    "EXPOSURE": ColumnInfo("s", "Live time at the source, weighted by the PSF; cameras add"),
    "FLAGS": ColumnInfo("", "Bit mask of xsifter.Flag"),
    "CLEAN": ColumnInfo("", "False if the row is probably not astrophysical"),
    "VAR_PROB": ColumnInfo("", "Probability that the source varied during the observation"),
    "SIGMA_JOINT": ColumnInfo("", "Significance of the joint filter alone"),
    "SIGMA_QUADRATURE": ColumnInfo("", "Raw quadrature sum of SIGMA_CHANNEL; not a significance"),
    "SIGMA_CHANNEL": ColumnInfo("", "Significance in each channel; 0 where there is no excess"),
    "NET_COUNTS_CHANNEL": ColumnInfo("ct", "NET_COUNTS in each channel"),
    "NET_COUNTS_CHANNEL_ERR": ColumnInfo("ct", "Standard error of NET_COUNTS_CHANNEL"),
    **COLOUR_COLUMNS,
    "APER_RADIUS": ColumnInfo("pix", "Radii: 5, 10 and 15 pixels, and 1 and 2 Gaussian widths"),
    "APER_COUNTS": ColumnInfo("ct", "All counts in each aperture"),
    "APER_BKG": ColumnInfo("ct", "Background and neighbours' counts in each aperture"),
    "APER_FRACTION": ColumnInfo("", "Fraction of the PSF in each aperture"),
    "APER_NET": ColumnInfo("ct", "(APER_COUNTS - APER_BKG) / APER_FRACTION"),
    "APER_NET_ERR": ColumnInfo("ct", "Error of APER_NET, from Gehrels' upper limit on APER_COUNTS"),
    "EXTENT": ColumnInfo("arcsec", "Half-light radius before blurring by the PSF; 0 for a point"),
    "EXTENT_SIGMA": ColumnInfo("", "Significance of that size over a point"),
    "TEMPLATE": ColumnInfo("", "What was fitted: point, gaussian, beta or image"),
    "OFF_AXIS": ColumnInfo("arcmin", "Distance from the optical axis"),
    "CCD_ID": ColumnInfo("", "The CCD that sees the source longest"),
    "CHIPX": ColumnInfo("pix", "Chip x, averaged over the dither"),
    "CHIPY": ColumnInfo("pix", "Chip y, averaged over the dither"),
    "RA_ERR": ColumnInfo("deg", "Standard error of RA, as a difference of coordinate"),
    "DEC_ERR": ColumnInfo("deg", "Standard error of DEC"),
    "X_ERR": ColumnInfo("pix", "Standard error of X"),
    "Y_ERR": ColumnInfo("pix", "Standard error of Y"),
    "SRC_SIGNIFICANCE": ColumnInfo("", "As in wavdetect: NET_COUNTS / (1 + sqrt(BKG_COUNTS + 0.75))"),
    "PSF_SIZE": ColumnInfo("pix", "Half-power radius of the PSF"),
    "SHAPE": ColumnInfo("", "Shape of the source's region"),
    "R": ColumnInfo("pix", "Semi-axes of the region: three standard deviations of the image"),
    "ROTANG": ColumnInfo("deg", "Angle of the region's major axis, anticlockwise from sky x"),
    **FLUX_COLUMNS,
}


def _as_for_sources(*names: str) -> dict[str, ColumnInfo]:
    return {name: SOURCE_COLUMNS[name] for name in names}


LIMIT_COLUMNS = {
    **_as_for_sources("RA", "DEC", "X", "Y", "OFF_AXIS"),
    "COVERED": ColumnInfo("", "False if the position was not observed; its results are then NaN"),
    **_as_for_sources("EXPOSURE", "SIGMA"),
    "COUNTS": ColumnInfo("ct", "All counts within the PSF's 90% radius, or in the region"),
    "BKG_COUNTS": ColumnInfo("ct", "Those of the background and of other sources among them"),
    **_as_for_sources("NET_COUNTS", "NET_COUNTS_ERR", "NET_COUNTS_LO", "NET_COUNTS_HI"),
    "NET_COUNTS_SIGNED": ColumnInfo("ct", "NET_COUNTS without bias, for sums; it may be negative"),
    **_as_for_sources("NET_RATE", "NET_RATE_ERR"),
    "UPPER_COUNTS": ColumnInfo("ct", "Upper limit on NET_COUNTS, at the confidence in CONFLEV"),
    "UPPER_RATE": ColumnInfo("ct / s", "UPPER_COUNTS over EXPOSURE; not corrected for vignetting"),
    "FLAGS": SOURCE_COLUMNS["FLAGS"],
    "UPPER_FLUX": BAND_VALUES["UPPER_FLUX"],
    **FLUX_COLUMNS,
    **COLOUR_COLUMNS,
    **{
        f"BAND_{name}": ColumnInfo(unit, f"{name} in each band; the keywords BANDn name them")
        for name, (unit, _) in BAND_VALUES.items()
    },
    "COMPONENT": ColumnInfo("", "The listed source that this position is, and whose values it has; or 0"),
    "NEIGHBOUR": ColumnInfo("", "Else the COMPONENT of a listed source close beside it; or 0"),
    "SOURCE_RA": ColumnInfo("deg", "Right ascension of that source or neighbour"),
    "SOURCE_DEC": ColumnInfo("deg", "Declination of that source or neighbour"),
    "SOURCE_SEP": ColumnInfo("arcsec", "Its distance from this position"),
}

REGION_COLUMNS = {
    "REGION_AREA": ColumnInfo(
        "arcsec2", "Of the shape without its exclusions, as far as it lies in the field"
    ),
    "POINT_SOURCES": ColumnInfo("", "The listed point sources within it, whose light was taken out"),
}

CHANGE_COLUMNS = {
    "EPOCHS": ColumnInfo("", "The visits in which the source was measured"),
    "EPOCH_FALSE_ALARMS": ColumnInfo("", "Sources that would differ this much between visits if constant"),
}

MOTION_COLUMNS = {
    "PM_RA": ColumnInfo("mas / yr", "Proper motion to the east, on the sky; NaN if none was seen"),
    "PM_DEC": ColumnInfo("mas / yr", "Proper motion to the north"),
    "PM_RA_ERR": ColumnInfo("mas / yr", "Standard error of PM_RA"),
    "PM_DEC_ERR": ColumnInfo("mas / yr", "Standard error of PM_DEC"),
    "EPOCH": ColumnInfo("yr", "The date for which RA and DEC hold: the mean of the visits'"),
}

QUIESCENCE_COLUMNS = {
    "QUIET_SIGMA": ColumnInfo("", "Significance at its position in all visits, outside its transients"),
    "QUIET_UPPER_RATE": ColumnInfo("ct / s", "Upper limit on its rate then, at the confidence in CONFLEV"),
    "QUIET_UPPER_FLUX": ColumnInfo(FLUX_UNIT, "The same as the flux of the stated spectrum"),
}

VISIT_COLUMNS = {
    "OBS_ID": ColumnInfo("", "The visit's ObsID, with a suffix if it has several parts"),
    "INSTRUME": ColumnInfo("", "The cameras, joined by +"),
    "MJD": ColumnInfo("d", "The middle of the visit"),
    "T_START": ColumnInfo("s", "Start of its good time, counted from MJDREF"),
    "T_STOP": ColumnInfo("s", "End of its good time"),
    "EXPOSURE": ColumnInfo("s", "Live time kept, on the CCD with most; once for all cameras"),
    "NEVENTS": ColumnInfo("", "Events searched"),
    "RA": ColumnInfo("deg", "Right ascension of the optical axis, with the shift"),
    "DEC": ColumnInfo("deg", "Declination of the optical axis, with the shift"),
    "ROLL": ColumnInfo("deg", "The angle from the sky's axes to the focal plane's"),
    "RA_SHIFT": ColumnInfo("arcsec", "Added to its positions, to the east, as an angle on the sky"),
    "DEC_SHIFT": ColumnInfo("arcsec", "Added to its positions, to the north"),
    "ROTATION": ColumnInfo("deg", "Added to its position angles, about the optical axis"),
    "SCALE": ColumnInfo("", "Factor on its distances from the optical axis"),
    "SHIFT_ERR": ColumnInfo("arcsec", "Standard error of each shift, against the longest visit"),
    "SHIFT_SOURCES": ColumnInfo("", "Sources that tie it to the longest visit; 0 if none do"),
    "FILE": ColumnInfo("", "The event file of each camera"),
}

EPOCH_COLUMNS = {
    "COMPONENT": ColumnInfo("", "The source's row in sources.fits"),
    **{name: VISIT_COLUMNS[name] for name in ("OBS_ID", "INSTRUME", "MJD")},
    **_as_for_sources("SIGMA", "NET_COUNTS", "NET_COUNTS_ERR", "NET_COUNTS_LO", "NET_COUNTS_HI"),
    **_as_for_sources("FLUX", "FLUX_LO", "FLUX_HI", "FLUX_MODEL", "FLUX_MODEL_LO", "FLUX_MODEL_HI"),
    **{name: LIMIT_COLUMNS[name] for name in ("UPPER_COUNTS", "UPPER_FLUX", "EXPOSURE")},
    **_as_for_sources("EFFECTIVE_EXPOSURE", "PILE_UP", "OFF_AXIS", "FLAGS"),
}

SIGNIFICANT = 0.1
"""A dip, a period or a change between visits is pointed out if it has at most this many false alarms."""


TIMING_COLUMNS = {
    "DIP_START": ColumnInfo("s", "Start of the most significant drop, counted from MJDREF"),
    "DIP_STOP": ColumnInfo("s", "End of that drop"),
    "DIP_DEPTH": ColumnInfo("", "Fraction of the source's rate lost in it; 1 for a total eclipse"),
    "DIP_FALSE_ALARMS": ColumnInfo("", "Dips this strong expected among all sources, if constant"),
    "PERIOD": ColumnInfo("s", "The most significant period, as seen from the barycentre"),
    "PERIOD_ERR": ColumnInfo("s", "Standard error of PERIOD, with the spacecraft's orbit"),
    "PULSED_FRACTION": ColumnInfo("", "(max - min) / (max + min) of the source's folded rate"),
    "PERIOD_FALSE_ALARMS": ColumnInfo("", "Periods this strong expected among all sources, if none has one"),
    "PERIOD_START": ColumnInfo("s", "Start of the visits in which PERIOD was found"),
    "PERIOD_STOP": ColumnInfo("s", "End of those visits"),
    "PERIOD_SHORTEST": ColumnInfo("s", "The shortest period searched for"),
}

MATCH_COLUMNS = {
    "MATCH_NAME": ColumnInfo("", "The most probable counterpart in the list; empty if none"),
    "MATCH_SEP": ColumnInfo("arcsec", "Its distance from RA and DEC, at the date of the observation"),
    "MATCH_PROB": ColumnInfo("", "Probability that it is the counterpart"),
}

SKY_AREA_COLUMNS = {
    "FLUX": ColumnInfo(FLUX_UNIT, "Of the stated spectrum, in the flux band"),
    "AREA": ColumnInfo("deg2", "Sky searched, weighted by the chance of detection at that flux"),
    "FRACTION": ColumnInfo("", "AREA over all that was searched"),
}

NUMBER_COUNT_COLUMNS = {
    "FLUX": SKY_AREA_COLUMNS["FLUX"],
    "DENSITY": ColumnInfo("deg-2", "Sources above that true flux, corrected for Eddington's bias"),
    "DENSITY_ERR": ColumnInfo("deg-2", "Standard error of DENSITY, without the area's calibration"),
    "SOURCES": ColumnInfo("", "Listed sources above that flux, each weighted by the chance that it is"),
    "AREA": SKY_AREA_COLUMNS["AREA"],
    "FRACTION": SKY_AREA_COLUMNS["FRACTION"],
}


def _with_error(name: str, unit: str, text: str) -> dict[str, ColumnInfo]:
    return {name: ColumnInfo(unit, text), f"{name}_ERR": ColumnInfo(unit, f"Standard error of {name}")}


TRANSIENT_COLUMNS = {
    "TRANSIENT": ColumnInfo("", "Row number, from 1: clean rows first, by FALSE_ALARMS"),
    **_as_for_sources("RA", "DEC", "X", "Y", "POS_ERR", "POS_ERR_STAT"),
    "T_START": ColumnInfo("s", "Start, counted from MJDREF"),
    "T_STOP": ColumnInfo("s", "End, counted from MJDREF"),
    "T_PEAK": ColumnInfo("s", "Middle of the densest fifth of the photons"),
    "SIGMA": ColumnInfo("", "Gaussian equivalent of the one-trial chance, for a constant model"),
    "FALSE_ALARMS": ColumnInfo("", "Noise events this strong expected at all positions and times"),
    "NET_COUNTS": ColumnInfo("ct", "Counts above the constant model, from the PSF fit, with wings"),
    "NET_COUNTS_ERR": SOURCE_COLUMNS["NET_COUNTS_ERR"],
    "COUNTS": ColumnInfo("ct", "All counts from T_START to T_STOP within APERTURE"),
    "APERTURE": ColumnInfo("pix", "The PSF's 90% radius, or more to hold a faint one's photons"),
    "EXPECTED_COUNTS": ColumnInfo("ct", "COUNTS due from background, neighbours and quiescence"),
    **HARDNESS_COLUMNS,
    "KIND": ColumnInfo("", "flare if a source is also seen there at other times, else new"),
    "SOURCE": ColumnInfo("", "COMPONENT of the quiescent source, or 0"),
    "IMAGE_SOURCE": ColumnInfo("", "COMPONENT at this position, even if only the transient made it; or 0"),
    **_as_for_sources("FLAGS", "CLEAN"),
    "AFTERGLOW_LOG_ODDS": ColumnInfo("", "ln(odds) of an afterglow or flickering pixel, within +-30"),
    "WINDOW": ColumnInfo("s", "Length of the window that gave SIGMA"),
    "UTC_START": ColumnInfo("", "T_START in UTC"),
    "UTC_STOP": ColumnInfo("", "T_STOP in UTC"),
    "UTC_PEAK": ColumnInfo("", "T_PEAK in UTC"),
    **_as_for_sources("OFF_AXIS", "PSF_SIZE", "CCD_ID"),
    "INSTRUME": ColumnInfo("", "The cameras that had it in view, joined by +; all their photons count"),
    **_with_error("T90", "s", "Time in which the middle 90% of the observed counts came"),
    "T90_START": ColumnInfo("s", "When the first 5% had come, counted from MJDREF"),
    **_with_error("TOTAL_COUNTS", "ct", "NET_COUNTS of the whole pulse, with its rise and tail"),
    **_with_error("PEAK_RATE", "ct / s", "Peak of the fitted pulse, above the constant model"),
    **_with_error("RISE_TIME", "s", "From 10% to 90% of that peak"),
    **_with_interval("HARDNESS_EARLY", "HARDNESS of the first half of the counts"),
    **_with_interval("HARDNESS_LATE", "HARDNESS of the second half of the counts"),
    **_as_for_sources("PILE_UP"),
    **_with_error("FLUENCE", "erg / cm2", "Energy of the whole pulse in the flux band, as observed"),
    **_with_error("PEAK_FLUX", FLUX_UNIT, "PEAK_RATE as a flux, for the pulse's mean spectrum"),
    "FLUENCE_MODEL": ColumnInfo("erg / cm2", "The fluence of the stated spectrum that gives as many counts"),
}

COMPLETENESS_COLUMNS = {
    "COMPLETENESS": ColumnInfo("", "Chance of finding a burst of these counts and length, there and then"),
}

TRANSIENT_EXPOSURE_COLUMNS = {
    "DURATION": ColumnInfo("s", "Of a burst of constant brightness"),
    "FLUENCE": ColumnInfo("erg / cm2", "Of the stated spectrum, in the flux band"),
    "AREA_TIME": ColumnInfo("deg2 s", "Area times good time, weighted by the chance of finding that burst"),
    "AREA_TIME_100": ColumnInfo("deg2 s", "The same if 100 times fewer false alarms are allowed"),
    "AREA_TIME_10000": ColumnInfo("deg2 s", "The same for 10,000 times fewer"),
}

PHOTON_COLUMNS = {
    "TRANSIENT": ColumnInfo("", "The transient near which the photon fell"),
    "TIME": ColumnInfo("s", "Counted from MJDREF"),
    **_as_for_sources("X", "Y"),
    "ENERGY": ColumnInfo("keV", "Energy"),
    "CCD_ID": ColumnInfo("", "CCD"),
    "CHIPX": ColumnInfo("pix", "Chip x"),
    "CHIPY": ColumnInfo("pix", "Chip y"),
    "IN_WINDOW": ColumnInfo("", "True if it is one of the transient's COUNTS"),
    "INSTRUME": VISIT_COLUMNS["INSTRUME"],
}

LIGHT_CURVE_COLUMNS = {
    "TRANSIENT": ColumnInfo("", "The transient whose light curve this is"),
    "T_START": ColumnInfo("s", "Start of the Bayesian block, counted from MJDREF"),
    "T_STOP": ColumnInfo("s", "End of the block"),
    "COUNTS": ColumnInfo("ct", "All counts within the transient's APERTURE"),
    "RATE": ColumnInfo("ct / s", "COUNTS over the live time at the transient"),
}

PIECE_COLUMNS = {
    "PIECE": ColumnInfo("", "Number of the sub-exposure, from 1"),
    "T_START": ColumnInfo("s", "Start of the sub-exposure, counted from MJDREF"),
    "T_STOP": ColumnInfo("s", "End of the sub-exposure"),
    **_as_for_sources("RA", "DEC", "X", "Y", "POS_ERR", "POS_ERR_STAT", "SIGMA"),
    "FALSE_ALARMS": ColumnInfo("", "Noise peaks this strong expected in all the sub-exposures"),
    "NET_COUNTS": ColumnInfo("ct", "Source counts in the sub-exposure, with wings"),
    "NET_COUNTS_ERR": SOURCE_COLUMNS["NET_COUNTS_ERR"],
    "COUNTS": ColumnInfo("ct", "All counts within APERTURE"),
    "APERTURE": TRANSIENT_COLUMNS["APERTURE"],
    "BKG_COUNTS": ColumnInfo("ct", "Background and neighbours' counts within APERTURE"),
    "SOURCE": ColumnInfo("", "COMPONENT of the summed image's source here, or 0"),
    **_as_for_sources("FLAGS", "CLEAN", "OFF_AXIS"),
    "INSTRUME": TRANSIENT_COLUMNS["INSTRUME"],
}

BACKGROUND_COLUMNS = {
    "T_START": ColumnInfo("s", "Start of the bin, counted from MJDREF"),
    "T_STOP": ColumnInfo("s", "End of the bin"),
    "COUNTS": ColumnInfo("ct", "Events of the band on all chips, away from sources"),
    "RATE": ColumnInfo("ct / s", "COUNTS over the good time in the bin"),
    "FLARE": ColumnInfo("", "True if the bin was left out of the summed image"),
}

SOURCE_PHOTON_COLUMNS = {
    "TIME": ColumnInfo("s", "Counted from MJDREF"),
    "ENERGY": ColumnInfo("keV", "As detected"),
    "WEIGHT": ColumnInfo("", "Chance that the photon is the source's, from its position and energy"),
    "OBS_ID": ColumnInfo("", "The visit"),
}


SPECTRUM_COLUMNS = {
    "ENERGY_LO": ColumnInfo("keV", "Start of the bin, in detected energy"),
    "ENERGY_HI": ColumnInfo("keV", "End of the bin"),
    "COUNTS": ColumnInfo("ct", "Photons, of any weight"),
    "NET_COUNTS": ColumnInfo("ct", "The source's counts, with wings; not corrected for the effective area"),
    "NET_COUNTS_ERR": ColumnInfo("ct", "Standard error of NET_COUNTS"),
}


CURVE_COLUMNS = {
    "counts": ColumnInfo("ct", "Photons, of any weight"),
    "exposure": ColumnInfo(
        "s", "Live time at the source, less what the dither lost at edges and bad columns"
    ),
    "rate": ColumnInfo("ct / s", "The source's rate before pile-up, with wings, less all else"),
    "rate_err": ColumnInfo("ct / s", "Standard error of the rate; that of one photon in an empty bin"),
    "background_rate": ColumnInfo("ct / s", "What was taken off the rate"),
    "pile_up": ColumnInfo("", "Fraction of the events that pile-up took; the rate is corrected for it"),
}
