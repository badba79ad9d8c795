import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

import xsifter
from tests.pipeline.sky import BURST, DISPLACED, FLUXES, PLACES, SOURCES, nearest, position, visit
from tests.stages.reading.rewriting import merged
from xsifter.simulation import Source, simulate

pytestmark = pytest.mark.slow
unaligned = pytest.mark.filterwarnings("ignore:.*Too few sources are shared")


def test_every_source_is_one_row_with_its_flux_and_place(stacked):
    rows = [nearest(stacked.sources, place) for place in PLACES]
    assert stacked.sources["CLEAN"].sum() == len(PLACES) + 2
    assert sum(apart > row["POS_ERR_STAT"] for row, apart in rows) <= 2
    assert np.median([row["FLUX"] for row, _ in rows] / FLUXES) == pytest.approx(1, abs=0.1)
    assert all(row["EPOCH_FALSE_ALARMS"] > 0.01 for row, _ in rows)  # though the soft area fell fourfold


def test_the_shift_undoes_a_wrong_pointing(stacked):
    table = stacked.observations
    assert table["OBS_ID"].tolist() == ["1", "2", "3"]
    expected = [(0, 0), np.negative(DISPLACED), (0, 0)]
    np.testing.assert_allclose(np.transpose([table["RA_SHIFT"], table["DEC_SHIFT"]]), expected, atol=0.15)
    assert table["SHIFT_ERR"][0] == 0 < table["SHIFT_ERR"][1] < 0.15


def test_a_source_of_one_visit_has_a_flux_there_and_limits_in_the_others(stacked):
    row, apart = nearest(stacked.sources, SOURCES["episode"].position)
    epochs = stacked.epochs[stacked.epochs["COMPONENT"] == row["COMPONENT"]]
    assert apart < 1
    assert row["EPOCH_FALSE_ALARMS"] < 1e-10
    assert epochs["OBS_ID"].tolist() == ["1", "2", "3"]
    assert epochs["FLUX"][2] == pytest.approx(3e-14, rel=0.4)
    assert (epochs["UPPER_FLUX"][:2] < 3e-15).all()
    assert (epochs["SIGMA"][:2] < 3).all()


def test_the_epochs_add_up_to_the_stack(stacked):
    for name, tolerance in (("NET_COUNTS", 0.05), ("EXPOSURE", 0.05)):
        total = np.bincount(stacked.epochs["COMPONENT"], stacked.epochs[name])[1:]
        np.testing.assert_allclose(total, stacked.sources[name], rtol=tolerance, atol=2)


def test_a_burst_names_its_visit_and_has_the_limit_of_them_all(stacked, visits):
    (burst,) = stacked.transients[stacked.transients["CLEAN"]]
    x, y = stacked._observation.pointing.world_to_sky(*np.array(BURST.position))
    assert burst["OBS_ID"] == "3"
    assert np.hypot(burst["X"] - x, burst["Y"] - y) < 2
    assert burst["KIND"] == "new"
    alone = xsifter.limit(visits[0].hdus, *BURST.position)["UPPER_FLUX"][0]
    assert 0.2 * alone < burst["QUIET_UPPER_FLUX"] < alone


def test_the_maps_add_the_visits(stacked):
    def at(name, place):
        image = stacked.maps[name]
        x, y = np.rint(WCS(image.header).wcs_world2pix(*place, 0)).astype(int)
        return image.data[y - 1 : y + 2, x - 1 : x + 2].max()

    assert at("exposure", position(0.2, 0.3)) == pytest.approx(
        stacked.observations["EXPOSURE"].sum(), rel=0.1
    )
    assert min(at("significance", place) for place in PLACES) > 5
    assert at("limiting_flux", position(0.2, 0.3)) < FLUXES[0] / 3
    assert stacked.sky_area["AREA"][-1] > 1.3 * (8.4 / 60) ** 2  # more than one CCD


def test_the_folder_holds_the_tables_of_a_stack(stacked, tmp_path):
    folder = stacked.write(tmp_path / "out")
    assert len(Table.read(folder / "epochs.fits", hdu=1)) == len(stacked.epochs)
    assert xsifter.read_result(folder).observations["OBS_ID"].tolist() == ["1", "2", "3"]


def test_a_stack_of_one_is_detect(visits):
    alone, stack = (search(visits[0].hdus, transients=False) for search in (xsifter.detect, xsifter.stack))
    for name in ("RA", "SIGMA", "FLUX"):
        assert stack.sources[name].tolist() == alone.sources[name].tolist()
    assert len(stack.epochs) == len(alone.sources)
    assert alone.epochs is None


def test_neither_the_order_nor_the_threads_nor_merging_change_the_result(stacked, visits):
    files = [one.hdus for one in visits]
    again = xsifter.stack(files[::-1], threads=1, false_alarms=0.1, transients=False).sources
    assert again["SIGMA"].tolist() == stacked.sources["SIGMA"].tolist()
    split = xsifter.detect(merged(files), false_alarms=0.1, transients=False)
    assert len(split.observations) == 3
    np.testing.assert_allclose(split.sources["NET_COUNTS"][:8], again["NET_COUNTS"][:8], rtol=0.05)


@unaligned
def test_sources_too_faint_for_any_visit_are_found_in_the_stack():
    faint = [Source(counts=2, position=place) for place in PLACES]
    files = [visit(n, faint, roll=60 * n, poisson=False).hdus for n in range(1, 7)]
    with pytest.warns(xsifter.XSifterWarning, match="Too few sources are shared"):
        found = xsifter.stack(files, transients=False)
    assert len(xsifter.detect(files[0], transients=False).sources) <= 3
    assert sum(nearest(found.sources, place)[1] < 2 for place in PLACES) >= 10
    assert not found.observations["RA_SHIFT"].any()


@unaligned
def test_a_source_of_one_short_visit_is_not_lost_among_long_ones():
    flash = Source(counts=6, position=position(1, 1))
    files = [visit(n, [], roll=60 * n, exposure=400_000).hdus for n in (1, 2)]
    found = xsifter.stack([*files, visit(3, [flash], exposure=2000, poisson=False).hdus], transients=False)
    row, apart = nearest(found.sources, flash.position)
    assert apart < 2
    assert row["SIGMA_JOINT"] < 4 < 5 < row["SIGMA"]


@unaligned
def test_an_extended_source_is_fitted_to_all_visits():
    cluster = Source(counts=400, position=position(0.5, 0.5), radius=10, profile="beta")
    files = [visit(n, [cluster], roll=80 * n, offset=(0.3 * n, 0)).hdus for n in (1, 2, 3)]
    found = xsifter.stack(files, transients=False, extended=True, false_alarms=0.1)
    (row,) = found.sources[found.sources["CLEAN"]]
    assert row["EXTENT"] == pytest.approx(10, rel=0.25)
    assert row["NET_COUNTS"] == pytest.approx(1200, rel=0.2)
    np.testing.assert_allclose(found.epochs["NET_COUNTS"], 400, rtol=0.35)


def test_limits_come_for_all_visits_and_for_each(visits):
    ra, dec = np.transpose([position(0.1, -0.6), PLACES[-1], position(40, 0)])
    table = xsifter.limit([one.hdus for one in visits], ra, dec)
    blank, bright, outside = (table[start : start + 4] for start in (0, 4, 8))
    assert blank["OBS_ID"].tolist() == ["all", "1", "2", "3"]
    assert blank["UPPER_FLUX"][0] < blank["UPPER_FLUX"][1:].mean()
    assert blank["EXPOSURE"][0] == pytest.approx(blank["EXPOSURE"][1:].sum())
    np.testing.assert_allclose(bright["UPPER_FLUX"], 1.1 * FLUXES[-1], rtol=0.2)
    assert not outside["COVERED"].any()


def test_a_folder_of_visits_gives_their_limits_too(visits, tmp_path):
    for number, one in enumerate(visits[:2]):
        one.write(tmp_path / f"visit-{number}")
    assert xsifter.limit(tmp_path, *PLACES[-1])["OBS_ID"].tolist() == ["all", "1", "2"]


@pytest.mark.filterwarnings("ignore:.*from those of the other visits", "ignore:.*pointings disagree")
@pytest.mark.parametrize(("dec", "error"), [(89.95, 3.0), (40.0, 20.0)])
def test_visits_are_aligned_at_a_pole_and_from_far_off(dec, error):
    frame = SkyCoord(0, dec, unit="deg").skyoffset_frame()
    east, north = np.random.default_rng(1).uniform(-100, 100, (2, 16))

    def seen(number, off):
        places = SkyCoord((east + off) * units.arcsec, north * units.arcsec, frame=frame).icrs
        sources = [Source(flux=2e-13, position=(one.ra.deg, one.dec.deg)) for one in places]
        options = {"aimpoint": "S", "ccds": [7], "obs_id": number, "seed": number, "pointing": (0, dec)}
        return places, simulate(sources=sources, exposure=9000 - 1000 * number, **options).hdus

    (truth, first), (_, second) = seen(1, 0), seen(2, error)
    result = xsifter.stack([first, second], transients=False, sigma=6)
    apart = SkyCoord(result.sources["RA"], result.sources["DEC"]).match_to_catalog_sky(truth)[1].arcsec
    assert apart.max() < 0.3
    assert result.observations["RA_SHIFT"].min() == pytest.approx(-error, abs=0.15)
    assert any("from those of the other" in note for note in result.warnings) == (error > 5)


def test_soft_background_does_not_raise_an_extended_flux_behind_thick_contamination():
    cluster = Source(flux=4e-13, position=position(0, -0.6), radius=12)
    found = xsifter.detect(visit(2, [cluster], date=2024.0).hdus, transients=False, extended=True)
    assert found.sources["FLUX"][0] == pytest.approx(4e-13, rel=0.2)


def test_photons_below_the_carbon_edge_do_not_raise_a_soft_source_s_flux():
    sources = [Source(flux=4e-13, position=place, spectrum="soft") for place in PLACES[::2]]
    found = xsifter.detect(visit(5, sources, date=2024.0).hdus, transients=False).sources
    assert np.median([nearest(found, one.position)[0]["FLUX"] for one in sources]) == pytest.approx(
        4e-13, rel=0.15
    )
