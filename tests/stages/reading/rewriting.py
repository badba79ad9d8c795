"""Event files rewritten as other programs would leave them."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

PER_VISIT = ("RA_PNT", "DEC_PNT", "ROLL_PNT", "RA_NOM", "DEC_NOM", "ROLL_NOM", "SIM_X", "SIM_Y", "SIM_Z")


def opened(path):
    with fits.open(path) as hdus:
        return fits.HDUList([hdu.copy() for hdu in hdus])


def sky_wcs(events):
    x, y = (events.columns[name] for name in ("x", "y"))
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
    wcs.wcs.crval = x.coord_ref_value, y.coord_ref_value
    wcs.wcs.crpix = x.coord_ref_point, y.coord_ref_point
    wcs.wcs.cdelt = x.coord_inc, y.coord_inc
    return wcs


def with_rows(events, rows):
    """An event block with the columns and header of `events`, and the rows of all these tables."""
    table = fits.BinTableHDU.from_columns(events.columns, events.header, nrows=sum(map(len, rows)), fill=True)
    for name in events.columns.names:
        table.data[name] = np.concatenate([part[name] for part in rows])
    return table


def good_times(rows, name="GTI", **cards):
    start, stop = np.reshape(rows, (-1, 2)).T
    columns = [fits.Column("START", "D", array=start), fits.Column("STOP", "D", array=stop)]
    return fits.BinTableHDU.from_columns(columns, fits.Header(cards), name=name)


def merged(files, history=()):
    """As reproject_events and dmmerge do: the first header and tangent point, and all good-time blocks."""
    rows, blocks = [], []
    for hdus in files:
        data = hdus[1].data.copy()
        world = sky_wcs(hdus[1]).wcs_pix2world(data["x"], data["y"], 1)
        data["x"], data["y"] = sky_wcs(files[0][1]).wcs_world2pix(*world, 1)
        rows.append(data)
        blocks += [hdu.copy() for hdu in hdus[2:]]
    events = with_rows(files[0][1], rows)
    for key in PER_VISIT:
        events.header.remove(key, ignore_missing=True)
    events.header["OBS_ID"] = "Merged"
    for line in history:
        events.header.add_history(line)
    return fits.HDUList([fits.PrimaryHDU(), events, *blocks])


def delayed(hdus, seconds):
    hdus = fits.HDUList([hdu.copy() for hdu in hdus])
    for hdu in hdus[1:]:
        for name in {"TIME", "START", "STOP"} & {name.upper() for name in hdu.columns.names}:
            hdu.data[name] += seconds
    for key in ("TSTART", "TSTOP"):
        hdus[1].header[key] += seconds
    return hdus
