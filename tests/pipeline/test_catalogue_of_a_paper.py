"""Stated spectra, bands, hardness ratios and names, from a simulated field to the written tables."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.io.votable.ucd import check_ucd
from astropy.table import Table
from scipy import stats

import xsifter
from tests.flux_fields import covered, measured, true_bands, visit
from tests.helpers import one_chip
from xsifter import InputError, Settings, XSifterWarning
from xsifter._stages.measuring.catalogue import iau_names
from xsifter._stages.measuring.hardness import BandLikelihood, hardness_ratio
from xsifter.pmf.flux import GRID
from xsifter.simulation import Source

FLUX = 2e-13


@pytest.fixture(scope="module")
def field():
    offsets = [(u, v) for u in (2, 4, 6) for v in (2, 4)]
    return one_chip(sources=[Source(flux=FLUX, offset=at, nh=3e21) for at in offsets], date=2008)


@pytest.fixture(scope="module")
def result(field):
    return xsifter.detect(field.hdus, nh=3e21, distance="1kpc", transients=False, formats=["votable", "csv"])


def test_the_bands_add_up_and_agree_with_the_other_tables(result):
    sources, bands = result.sources[:6], result.bands[:24]
    assert list(bands["BAND"][:5]) == ["soft", "medium", "hard", "broad", "soft"]
    assert list(bands["COMPONENT"][3:5]) == [1, 2]
    flux = bands["FLUX"].data.reshape(6, 4)
    assert flux.mean(axis=0) / true_bands(FLUX, 1.7, 3e21)[0] == pytest.approx(1, abs=0.15)
    assert np.all(np.abs(flux[:, :3].sum(axis=1) - flux[:, 3]) < sources["FLUX_HI"] - sources["FLUX"])
    limits = result.limit(sources["RA"], sources["DEC"])
    for name in ("FLUX", "FLUX_LO", "FLUX_HI", "UPPER_FLUX"):
        np.testing.assert_allclose(bands[name][3::4], limits[name], rtol=1e-6)
        np.testing.assert_allclose(bands[name], limits[f"BAND_{name}"].data.ravel(), rtol=1e-6)
    assert np.all(bands["UPPER_FLUX"] > bands["FLUX"])


def test_the_median_energy_is_that_of_the_photons(field, result):
    events, sources = field.observation.events, result.sources[:6]
    own = [events.energy[np.hypot(events.x - row["X"], events.y - row["Y"]) < 12] for row in sources]
    assert sources["MEDIAN_ENERGY"].data == pytest.approx([np.median(one) for one in own], abs=0.1)


def test_the_unabsorbed_flux_and_the_luminosity_follow_from_the_stated_spectrum(result):
    energy, row = np.arange(0.5005, 7, 0.001), result.sources[0]
    absorbed, plain = (Settings(nh=nh).spectrum.photons(energy) @ energy for nh in (3e21, 0))
    assert row["FLUX_UNABSORBED"] / row["FLUX_MODEL"] == pytest.approx(plain / absorbed, rel=0.003)
    assert row["LUMINOSITY"] / row["FLUX_UNABSORBED"] == pytest.approx(1.1965e44, rel=1e-3)


def test_a_band_that_is_not_searched_is_nan_with_a_warning(field):
    with pytest.warns(XSifterWarning, match="not searched: HARDNESS_SOFT, the band 0.5-1keV"):
        found = xsifter.detect(field.hdus, energy_band=(1.2, 7), bands="0.5:1,2:7", transients=False)
    assert np.isnan(found.bands["FLUX"][::2]).all() and np.isfinite(found.bands["FLUX"][1::2]).all()
    assert np.isnan(found.sources["HARDNESS_SOFT"]).all() and np.isnan(found.sources["LUMINOSITY"]).all()


def test_every_format_has_the_bands_and_a_votable_says_what_it_holds(result, tmp_path):
    folder = result.write(tmp_path)
    for table in (xsifter.read_result(folder).bands, Table.read(folder / "bands.csv")):
        np.testing.assert_allclose(table["FLUX"], result.bands["FLUX"])
    for stem in ("bands", "sources"):
        document = votable.parse(folder / f"{stem}.vot", verify="exception")
        fields = {one.name: one for one in document.get_first_table().fields}
        assert all(check_ucd(one.ucd, check_controlled_vocabulary=True) for one in fields.values())
        assert fields["FLUX"].ucd == "phot.flux;em.X-ray"
    assert document.get_coosys_by_id(fields["DEC"].ref).system == "ICRS"


def test_descriptions_stay_with_their_columns_in_a_selection(result, tmp_path):
    names, folder = ["FLUX", "NAME", "DEC"], result.write(tmp_path / "out")
    plain = Table.read(folder / "sources.fits", hdu=1)
    for table in (result.sources, xsifter.read_result(folder).sources, plain):
        table[names].write(path := tmp_path / "few.fits", overwrite=True)
        header, again = fits.getheader(path, 1), Table.read(path)
        for number, name in enumerate(names, 1):
            text = result.sources[name].description
            assert again[name].description == header.get(f"TCOMM{number}", text) == text


def test_names_are_truncated_and_follow_the_alignment(field, result, tmp_path):
    Table([field.truth["ra"], field.truth["dec"] + 1.1 / 3600]).write(tmp_path / "list.csv")
    aligned = xsifter.detect(field.hdus, match=tmp_path / "list.csv", align=True, transients=False).sources
    assert not set(aligned["NAME"]) & set(result.sources["NAME"])
    for rows in (result.sources, aligned):
        ra, dec = (SkyCoord(rows["RA"], rows["DEC"]).to_string("hmsdms", sep="", precision=6)[0]).split()
        assert rows["NAME"][0] == f"J{ra[:8]}{dec[:7]}"
    names = iau_names(np.array([359.99999, 20, 20]), np.array([-0.00001, 5, 5]))
    assert names.tolist() == ["J235959.9-000000", "J012000.000+050000.00a", "J012000.000+050000.00b"]


def test_a_table_that_cannot_give_a_flux_is_refused_before_the_input_is_read(tmp_path):
    (tmp_path / "ev.txt").write_text("500 1\n7000 0.1\n")
    with pytest.raises(InputError, match=r"ev\.txt.* has no flux from 0\.5 to 7 keV"):
        xsifter.detect(tmp_path / "absent.fits", model=tmp_path / "ev.txt")


@pytest.mark.parametrize(("soft", "hard"), [(3, 7), (0, 5), (400, 100)])
def test_without_a_background_the_hardness_has_the_binomial_posterior(soft, hard):
    def likelihood(photons):
        flux = np.linspace(max(photons - 6 * photons**0.5, 0), photons + 10 + 6 * photons**0.5, GRID)
        return BandLikelihood(flux[:1], flux[-1:], stats.poisson.pmf(photons, flux)[None], np.ones(1))

    median, low, high = (hardness_ratio(likelihood(soft), likelihood(hard), np.zeros(1))[0] + 1) / 2
    posterior = stats.beta(hard + 1, soft + 1)
    assert posterior.cdf(median) == pytest.approx(0.5, abs=0.01)
    assert posterior.cdf(high) - posterior.cdf(low) == pytest.approx(0.683, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(("date", "index", "flux"), [(2004, 2.5, 4e-15), (2024, 1.7, 2e-13)])
def test_the_intervals_of_bands_and_hardness_ratios_cover(date, index, flux):
    columns = measured(visit(flux, photon_index=index, nh=1e21, date=date, seed=11))
    bands, ratios = true_bands(flux, index, 1e21)
    shares = [*covered(columns, "BAND_FLUX", bands), *(covered(columns, *one) for one in ratios.items())]
    assert 0.58 < min(shares) <= max(shares) < 0.85
    assert np.all(np.mean(columns["BAND_UPPER_FLUX"] > bands, axis=0) > 0.83)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "kt"), [("blackbody", 0.3), ("bremsstrahlung", 2), ("lines.txt", None)])
def test_each_model_is_recovered(model, kt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lines.txt").write_text("0.2 1\n0.99 1\n1 200\n1.01 1\n3 0.1\n9 0.01\n")
    spectrum = {"model": model, "kt": kt, "nh": 2e21}
    columns = measured(visit(5e-14, settings=Settings(**spectrum), date=2012, **spectrum))
    assert np.median(columns["FLUX_MODEL"]) / 5e-14 == pytest.approx(1, abs=0.03)
    assert np.median(columns["FLUX"]) / 5e-14 == pytest.approx(1, abs=0.08)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xsifter.XSifterWarning")
def test_soft_photons_beside_a_bright_star_make_no_large_flux(shared):
    orion, rng = xsifter.detect(shared / "data/real/29128", transients=False), np.random.default_rng(5)
    stars = orion.sources[np.argsort(orion.sources["NET_COUNTS"])[-10:]]
    ra, dec = (np.ravel(stars[name].data + rng.uniform(-9, 9, (60, 10)) / 3600) for name in ("RA", "DEC"))
    blank = (limits := orion.limit(ra, dec))[limits["COMPONENT"] == 0]
    assert np.mean(blank["FLUX"] > 5 * blank["FLUX_MODEL_HI"]) < 0.004
    assert np.mean(orion.sources["HARDNESS_SOFT"] > 0.9) < 0.05


def test_an_empty_band_has_the_same_interval_whatever_the_other_bands_hold():
    sources = [
        Source(flux=flux, offset=(u, 0), model="blackbody", kt=0.8, nh=1e22)
        for flux in (1e-13, 2e-13, 6e-13)
        for u in (np.log10(flux) + 13 - 1, np.log10(flux) + 13)
    ]
    field = one_chip(aimpoint="S", ccds=[7], exposure=8000, date=2005, sources=sources)
    bands = xsifter.detect(field.hdus, bands="xmm", transients=False, threads=1).bands[: 6 * 6]
    empty = bands[(bands["BAND"] == "band1") & (bands["NET_COUNTS"] == 0)]
    # Without a photon, the 68% interval ends at 1.1 counts and the 90% limit is 2.3.
    assert len(empty) >= 3 and np.all(empty["FLUX_HI"] < empty["UPPER_FLUX"])
