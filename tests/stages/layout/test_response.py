"""The area that an observation gets, and what the user is told of it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from calib_builder.export import export_response
from calib_builder.lookup import find_sector
from calibration_store import default_path, open_store
from xsifter import Settings
from xsifter._cameras.acis import Acis
from xsifter._common.spectra import ERG_PER_KEV
from xsifter._output.ogip import rmf_file
from xsifter._plumbing.errors import InputError
from xsifter._stages.layout.response import require_unambiguous_arf, response_at
from xsifter._stages.reading.arf_and_template import read_arf
from xsifter.simulation import simulate

FORMAT_1 = Path(__file__).parents[2] / "calibration_store" / "data" / "format-1.zarr"
STORE = open_store()


def response(*, store=STORE, u=(0.0, -700.0), header=None, date=2015, camera="ACIS", **options):
    setup = {"aimpoint": "S", "ccds": [6, 7]} if camera == "ACIS" else {"ccds": [1]}
    observation = simulate(exposure=100, date=date, camera=camera, **setup).observation
    observation = replace(observation, header=observation.header if header is None else header)
    return response_at(observation, store, np.array(u), np.zeros(len(u)), Settings(**options))


def arf(path, low=0.3, high=11, unit="keV", psf=None, **cards):
    edges = np.linspace(low, high, 200) * (1000 if unit == "eV" else 1)
    columns = {"ENERG_LO": edges[:-1], "ENERG_HI": edges[1:], "SPECRESP": np.full(199, 100.0)}
    columns |= {"PSF_FRAC": np.full(199, psf)} if psf else {}
    made = [fits.Column(name, "E", unit if "ENERG" in name else None, array=x) for name, x in columns.items()]
    fits.BinTableHDU.from_columns(made, fits.Header(cards), name="SPECRESP").writeto(path)
    return path


def rmf(path, total=1.0, **cards):
    """Write a response that records photons of 1 to 8 keV at half their energy."""
    edges = np.linspace(1, 8, 701)
    matrix = np.zeros((700, 1024))
    matrix[range(700), ((edges[1:] - 0.005) / 2 // 0.0146).astype(int)] = total
    rmf_file(edges, matrix, Acis.channels, cards).writeto(path)
    return path


def test_it_is_the_stores_area_on_the_chip_that_is_there():
    found, notes = response()
    cells = STORE.locate([0, -700], 0, aimpoint="S", ccd=[7, 6])
    used = ((found.energy > 0.8) & (found.energy < 1.5)) | ((found.energy > 2.6) & (found.energy < 7))
    expected = STORE.effective_area(cells[:, None], energy=found.energy[used], date=2015)
    assert found.area[:, used] == pytest.approx(expected, rel=0.03) and notes == ()


def test_the_stated_spectrum_has_unit_flux():
    found = response(photon_index=2, nh=0, flux_band=(2, 10))[0]
    assert found.spectrum * found.energy**2 == pytest.approx(1 / (ERG_PER_KEV * np.log(5)), rel=1e-3)


def test_a_late_date_is_told_with_its_error():
    (known, none), (late, (note,)) = response(date=2022), response(date=2027)
    assert none == () and "extrapolated" in note and f"{late.flux_error():.0%}" in note
    assert 0.03 < known.flux_error() < late.flux_error() < 0.2


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"store": open_store(FORMAT_1), "camera": "MOS"}, "has no effective area"),
        (
            {"store": open_store(default_path("MOS")), "camera": "MOS", "header": {"FILTER": "Closed"}},
            "Closed",
        ),
        ({"header": {"MJDREF": 0.0}}, "no date"),
    ],
)
def test_without_an_area_the_user_is_told_why_and_an_arf_serves(tmp_path, options, reason):
    found, (note,) = response(**options)
    assert found is None and reason in note and "--arf" in note
    assert response(arf=arf(tmp_path / "a.arf"), **options)[0].map_area[0] == pytest.approx(100)


def test_an_arf_replaces_the_curve_on_the_axis_alone(tmp_path):
    path = arf(tmp_path / "a.arf", unit="eV", psf=0.8, FRACEXPO=0.5)
    plain, (own, notes) = response(date=2030)[0], response(arf=path, date=2030)
    used = (own.energy > 0.6) & (own.energy < 10)
    assert own.area[0, used] == pytest.approx(250) and notes == ()
    assert own.area[1, used] / 250 == pytest.approx(plain.area[1, used] / plain.area[0, used], rel=1e-4)


def test_behind_a_grating_only_an_arf_gives_an_area(tmp_path):
    header = {"DATE-OBS": "2012-01-01", "GRATING": "LETG"}
    found, (note,) = response(header=header)
    assert found is None and "LETG" in note and "--arf" in note
    assert response(header=header, arf=arf(tmp_path / "a.arf"))[0].map_area[0] == pytest.approx(100)


def test_an_arf_of_another_grating_is_not_used(tmp_path):
    path = arf(tmp_path / "a.arf", GRATING="HETG")
    assert response(arf=path)[0].area == pytest.approx(response()[0].area)
    assert response(arf=path, header={"DATE-OBS": "2012-01-01", "GRATING": "LETG"})[0] is None


def test_an_exported_arf_changes_nothing_at_another_place_and_date(tmp_path):
    sector = find_sector(STORE, off_axis=9, angle=130, aimpoint="I")
    export_response(STORE, sector, tmp_path / "a.arf", date=2021.5, filter=None)
    plain, own = response(date=2004)[0], response(date=2004, arf=tmp_path / "a.arf")[0]
    edges = np.array([0.6, 1.2, 2, 4, 8])
    assert own.detected(own.spectrum, edges) == pytest.approx(plain.detected(own.spectrum, edges), rel=0.02)


@pytest.mark.parametrize("name", ["responses/s3-2018.arf.gz", "responses/s3-2007.arf.gz"])
def test_ciao_s_arfs_state_their_date_and_ccd(shared, name):
    plain, own = response(date=2013)[0], response(date=2013, arf=shared / "data/real" / name)[0]
    edges = np.array([0.7, 1.2, 2, 7])
    assert own.detected(own.spectrum, edges) == pytest.approx(plain.detected(own.spectrum, edges), rel=0.1)


def test_a_forecast_is_for_its_own_date_and_not_its_observation_s(shared):
    assert read_arf(shared / "data/real/effective-area/i3-2020-05-15.arf").date == pytest.approx(
        2020.37, abs=0.01
    )


def test_an_arf_without_a_date_is_refused_if_the_dates_matter(tmp_path):
    def check(dates, **cards):
        visits = [simulate(exposure=100, date=date, ccds=[3]).observation for date in dates]
        path = arf(tmp_path / f"{dates[1]}-{len(cards)}.arf", **cards)
        require_unambiguous_arf(visits, [STORE] * 2, Settings(arf=path))

    check((2005, 2005.1))
    check((2005, 2019), **{"DATE-OBS": "2005-01-01"})
    with pytest.raises(InputError, match="does not state its date"):
        check((2005, 2019))


def test_an_rmf_serves_at_its_energies_and_its_efficiency_goes_with_an_arf(tmp_path):
    path, edges = rmf(tmp_path / "a.rmf", total=0.5), np.array([0.2, 1, 2.5, 3.5, 12])
    own = response(rmf=path)[0]
    chance = own.recorded(edges, own.zone[0])[np.searchsorted(own.energy, [0.7, 3, 6, 10])]
    assert chance == pytest.approx(np.eye(4), abs=0.03) and own.area == pytest.approx(response()[0].area)
    assert response(rmf=path, arf=arf(tmp_path / "a.arf"))[0].map_area[0] == pytest.approx(50)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (arf, "has no table of"),
        (lambda path: path, "cannot be opened"),
        (lambda path: rmf(path, total=300), "without the area"),
        (lambda path: rmf(path, INSTRUME="EPN"), "is the response of EPN"),
    ],
)
def test_a_wrong_rmf_is_refused(tmp_path, make, message):
    with pytest.raises(InputError, match=message):
        response(rmf=make(tmp_path / "a.rmf"))


def test_each_place_has_the_response_of_its_own_ccd():
    found, edges = response()[0], np.array([6.3, 6.5])
    line = np.arange(len(found.energy)) == np.searchsorted(found.edges, 6.4) - 1
    rates, whole = (found.detected(line, bins)[:, 0] for bins in (edges, np.array([0.0, 12])))
    assert rates[0] / whole[0] > 1.03 * rates[1] / whole[1]  # S3 is sharper than the middle of S2.
    assert found.at(np.array([-700.0]), np.zeros(1)).detected(line, edges)[0, 0] == pytest.approx(rates[1])


def test_a_psf_fraction_that_was_only_joined_on_is_not_divided_out(tmp_path):
    assert read_arf(arf(tmp_path / "a.arf", psf=0.8, CREATOR="dmjoin - CAT3.0")).area == pytest.approx(100)


@pytest.mark.parametrize("name", ["i3-2000", "i2-2001", "s3-2007", "s3-2018"])
def test_the_stated_error_holds_ciaos_areas_of_every_model(shared, name):
    theirs = read_arf(shared / f"data/real/responses/{name}.arf.gz")
    area_map = response(date=theirs.date)[0].area_map
    energy, ours = area_map.model.energy, area_map.in_place_of(theirs)
    used = (energy > 0.45) & (energy < 7) & (np.abs(energy - 2) > 0.3) & (np.abs(energy - 0.54) > 0.03)
    misfit = np.log(ours / np.interp(energy, theirs.edges[1:] - 0.005, theirs.area))
    assert np.abs(misfit / area_map.model.error(theirs.date))[used].max() < 2.5


def test_visits_close_in_time_share_the_error_of_the_contamination():
    found = response(date=2003)[0]
    assert found.flux_error(0) == pytest.approx(STORE.area.area_error[0]) and found.flux_error() > 0.08
    assert found.flux_error(0) < found.flux_error(2) < found.flux_error(20) < found.flux_error()


@pytest.mark.parametrize(
    ("name", "axis", "along"), [("EMOS1", (335, 0), (0, 1)), ("EMOS2", (775, -1100), (-1, 0))]
)
def test_each_mos_camera_has_its_own_axis_and_shadow(name, axis, along):
    store, header = open_store(default_path("MOS")), {"INSTRUME": name, "FILTER": "Thick"}
    det_x, det_y = (np.array(axis) + np.outer([0, 12000, -12000], along)).T  # on the axis, and 10′ from it
    area = response(store=store, camera="MOS", header=header)[0].at(-det_x * 1.0, det_y * 1.0).map_area
    assert area[0] == pytest.approx(
        store.area.at(1, 300, 300, 0, energy=2.3, date=2015, filter="Thick"), rel=0.05
    )
    assert area[1] / area[2] == pytest.approx(1.14 / 0.86, rel=0.01)


def test_filtered_energies_and_patterns_are_not_recorded():
    whole = simulate(exposure=100, camera="MOS", ccds=[1]).observation
    cut = replace(whole, energies=np.array([[0, 1.5], [4, 9]]), patterns=np.arange(13) == 0)
    store, axis, edges = open_store(default_path("MOS")), np.zeros(1), np.array([0.65, 0.75, 1.5, 4])
    full, left = (response_at(one, store, axis, axis, Settings())[0] for one in (whole, cut))
    ratio = left.detected(full.spectrum, edges)[0] / full.detected(full.spectrum, edges)[0]
    assert ratio[[0, 2]] == pytest.approx([0.883, 0], abs=0.02)  # singles on the ground: Ballet (1999)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: path, "No such file"),
        (lambda path: path.write_text("0.5 100") and path, "not a FITS file"),
        (lambda path: fits.PrimaryHDU().writeto(path) or path, "has no table"),
        (lambda path: arf(path, low=1), "not all of the flux band"),
        (lambda path: arf(path, INSTRUME="EPN"), "is the area of EPN"),
    ],
)
def test_a_wrong_arf_is_refused(tmp_path, make, message):
    with pytest.raises(InputError, match=message):
        response(arf=make(tmp_path / "a.arf"))


def test_the_column_may_be_in_xspecs_unit_and_nonsense_is_refused():
    assert Settings(nh=0.03).nh == pytest.approx(Settings().nh)
    for options in ({"nh": -1}, {"nh": 1e8}, {"flux_band": (500, 7000)}, {"photon_index": 50}):
        with pytest.raises(InputError, match=next(iter(options))):
            Settings(**options)
