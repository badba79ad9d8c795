import numpy as np
import pytest
from astropy.io import fits

from xsifter._stages.reading import read_observation
from xsifter.simulation import simulate


@pytest.fixture(scope="session")
def field():
    """Two CCDs of background, with a gap in the good times."""
    return simulate(exposure=12_000, ccds=(2, 3), roll=137, gaps=[(4000, 4700)], seed=1)


@pytest.fixture(scope="session")
def clean(field):
    return read_observation(field.hdus)


@pytest.fixture(scope="session")
def rebuild():
    """A function that copies an event file with other rows, columns or cards."""

    def rebuild(hdus, *, rows=slice(None), drop=(), rename=str, values=None, units=None, cards=None):
        events, values, units = hdus[1], values or {}, units or {}
        columns = []
        for old in events.columns:
            if old.name not in drop:
                wcs = ("coord_type", "coord_ref_point", "coord_ref_value", "coord_inc")
                array = np.array(values.get(old.name, events.data[old.name]))[rows]
                unit = units.get(old.name, old.unit)
                extra = {key: getattr(old, key) for key in wcs}
                columns.append(fits.Column(rename(old.name), old.format, unit, array=array, **extra))
        table = fits.BinTableHDU.from_columns(columns)
        for key, value in {**events.header, **(cards or {})}.items():
            structural = key in table.header or (key[:1] == "T" and key[-1:].isdigit())
            if not structural and value is not None and key not in ("", "HISTORY", "COMMENT", "CHECKSUM"):
                table.header[key] = value
        return fits.HDUList([fits.PrimaryHDU(), table, *(hdu.copy() for hdu in hdus[2:])])

    return rebuild


@pytest.fixture(scope="session")
def misses():
    """A function that gives how far each event is from where its chip pixel and the dither put it."""

    def misses(observation):
        events = observation.events
        point = np.array(observation.pointing.sky_to_focal(events.x, events.y))
        point -= observation.dither.at(events.time)
        for chip in observation.chips:
            own = events.ccd == chip.ccd
            point[:, own] -= chip.to_focal @ [events.chip_x[own], events.chip_y[own], np.ones(own.sum())]
        return point

    return misses


@pytest.fixture(scope="session")
def footprint():
    """A function that gives the sky pixels of the chips' corners at some times, in any choice of axis."""

    def footprint(observation, time):
        du, dv = observation.dither.at(time)
        corners = [[1, 1, 600], [1, 600, 1], [1, 1, 1]]
        u, v = np.hstack([chip.to_focal @ corners for chip in observation.chips])[..., None]
        return np.array(observation.pointing.focal_to_sky(u + du, v + dv))

    return footprint
