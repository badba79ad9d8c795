"""The report, as a browser shows it."""

import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.wait import WebDriverWait

from tests.output.pages import Page
from tests.output.tools import chromium, errors
from xsifter import Flag, Settings
from xsifter._output.report import render_report, sky
from xsifter._output.report.cards import make_cards
from xsifter._output.report.html import measure, sexagesimal
from xsifter._output.report.visits import drawn_visits

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    return replace(result, settings=Settings()).write(tmp_path_factory.mktemp("report")) / "report.html"


@pytest.fixture
def page(browser, report):
    yield Page(browser, report)
    assert not errors(browser)


@slow
def test_the_page_stands_alone_and_header_text_stays_text(page, report, hostile):
    assert page.browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert not re.search(r"""(src|href)=["'](?!#|data:)""", report.read_text("utf-8"))
    assert hostile in page.find("h1").get_attribute("textContent")
    assert hostile in page.find("#warnings").get_attribute("textContent")
    assert page.browser.title.startswith("=1+1 </script>")
    assert not page.browser.find_elements("css selector", "img")


@slow
def test_a_source_shines_where_it_is_and_a_click_tells_of_it(page, result):
    page.find("#show-sources").click()
    dx, dy = page.offset(result.sources[1])
    assert page.brightness(dx, dy) > 150 > page.brightness(dx + 25, dy + 25)
    page.find("#show-sources").click()
    page.browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", page.canvas)
    ActionChains(page.browser).move_to_element_with_offset(page.canvas, dx, dy).click().perform()
    assert page.find("#details h3").text == "Source 2"
    pointed = SkyCoord(*page.find("#cursor").text.split()[:2], unit=("hourangle", "deg"))
    assert pointed.separation(SkyCoord(*result.sources["RA", "DEC"][1], unit="deg")).arcsec < 3


@slow
def test_the_field_zooms_and_moves(page):
    whole = page.view()
    page.find("#zoom-in").click()
    assert page.view()["scale"] == pytest.approx(2 * whole["scale"])
    ActionChains(page.browser).drag_and_drop_by_offset(page.canvas, 100, 0).perform()
    assert page.view()["x"] == pytest.approx(whole["x"] - 50 / whole["scale"])
    page.canvas.send_keys(Keys.ARROW_UP)
    assert page.view()["y"] > whole["y"]
    ActionChains(page.browser).scroll_from_origin(ScrollOrigin.from_element(page.canvas), 0, -200).perform()
    WebDriverWait(page.browser, 10).until(lambda _: page.view()["scale"] > 2.1 * whole["scale"])
    page.find("#zoom-fit").click()
    assert page.view() == whole


@slow
def test_links_lead_from_the_tables_to_the_field(page, result):
    for link, row in (("#source-3", result.sources[2]), ("#field-T1", result.transients[0])):
        page.find(f":is(td, .card) a[href='{link}']").send_keys(Keys.ENTER)
        assert page.offset(row) == (0, 0)
    assert page.find("#details h3").text == "Transient T1"


@slow
def test_tables_sort_by_value_and_filter(page):
    def sort_by(name):
        buttons = page.browser.find_elements("css selector", "#source-table th button")
        next(button for button in buttons if button.text.split()[0] == name).send_keys(Keys.ENTER)
        return page.column("#source-table", 1)

    assert sort_by("SIGMA") == ["3", "2", "1"]  # As text, 100 would come before 20 and 5.
    assert sort_by("SIGMA") == sort_by("FALSE_ALARMS") == ["1", "2", "3"]
    assert (sort_by("HARDNESS"), sort_by("HARDNESS")) == (["3", "1", "2"], ["1", "3", "2"])
    page.find("#source-table input[type=checkbox]").send_keys(Keys.SPACE)
    assert page.column("#source-table", 1) == ["1", "2"]
    page.find("#source-table input[type=search]").send_keys("piled")
    assert page.column("#source-table", 1) == ["1"]


@slow
def test_a_long_table_grows_on_scrolling_and_sorts_and_filters_whole(browser, result, tmp_path):
    sources = result.sources[np.arange(700) % 3]
    sources["COMPONENT"] = np.arange(1, 701)
    (tmp_path / "report.html").write_text(render_report(replace(result, sources=sources)), "utf-8")
    page, shown = Page(browser, tmp_path / "report.html"), "#source-table tbody tr:not([hidden])"
    assert len(page.all(shown)) == 300
    browser.execute_script("arguments[0].scrollTop = 1e6", page.find("#source-table .scroll"))
    WebDriverWait(browser, 10).until(lambda _: len(page.all(shown)) == 600)
    for _ in range(2):
        page.follow("#source-table th button")
    assert page.find(f"{shown} a").get_attribute("textContent") == "700"
    page.find("#source-table input[type=search]").send_keys("piled")
    assert page.find("#source-table output").text == "234 of 700 rows"
    assert page.all(f"{shown} a")[-1].get_attribute("textContent") == "1"


@slow
def test_the_cut_time_is_shaded_where_it_was_cut(page):
    curve, flare = page.find("#background .curve").rect, page.find("#background svg .flare").rect
    assert (flare["x"] - curve["x"]) / curve["width"] == pytest.approx(0.7, abs=0.01)
    assert flare["width"] / curve["width"] == pytest.approx(0.1, abs=0.01)


@slow
def test_an_empty_field_draws_without_error(browser, empty_result, tmp_path):
    page = Page(browser, replace(empty_result, settings=Settings()).write(tmp_path) / "report.html")
    assert page.view()["scale"] > 0
    assert not errors(browser)


def test_a_card_shows_the_burst_only_during_it(result):
    (card,) = make_cards(result, drawn_visits(result))
    before, during, after = (picture.count("h0") for _, _, picture in card.cut_outs)
    assert max(before, after) <= 1
    assert 9 <= during <= 13
    assert all(caption.endswith("in 210 s") for _, caption, _ in card.cut_outs)
    assert card.ccd == 3
    assert "stacked" not in card.chip


def test_a_card_marks_photons_that_stack_in_one_pixel(result):
    photons = result.transient_photons.copy()
    photons["CHIPX"], photons["CHIPY"] = 685, 471
    (card,) = make_cards(replace(result, transient_photons=photons), drawn_visits(result))
    assert "stacked" in card.chip
    assert f">{sum(photons['IN_WINDOW'])}</text>" in card.chip


def test_a_crowded_field_is_binned_to_keep_the_page_small(result, monkeypatch):
    visits = drawn_visits(result)
    fine = sky.viewer_data(result._observation, visits)
    monkeypatch.setattr(sky, "MAX_OCCUPIED_PIXELS", 500)
    coarse = sky.viewer_data(result._observation, visits)
    assert coarse["pixel"] > fine["pixel"]
    assert len(str(coarse["photons"])) < len(str(fine["photons"])) / 3


def test_sexagesimal_agrees_with_astropy_and_carries():
    rng = np.random.default_rng(0)
    for ra, dec in zip(rng.uniform(0, 360, 30), rng.uniform(-1, 1, 30) ** 3 * 90, strict=True):
        parsed = SkyCoord(sexagesimal(ra, dec), unit=("hourangle", "deg"))
        assert parsed.separation(SkyCoord(ra, dec, unit="deg")).arcsec < 0.1
    assert sexagesimal(359.9999999, -0.9999999) == "00:00:00.00 -01:00:00.0"


@pytest.mark.parametrize(
    ("row", "text"),
    [
        ({"FLUX": 1.234e-14, "FLUX_LO": 1.03e-14, "FLUX_HI": 1.45e-14}, "1.23 ± 0.21 ×10⁻¹⁴"),
        ({"FLUX": 2.04e-15, "FLUX_LO": 1.3e-15, "FLUX_HI": 3.3e-15}, "2.0 +1.3 −0.7 ×10⁻¹⁵"),
        ({"FLUX": 3e-12, "FLUX_ERR": 1e-13, "FLAGS": Flag.PILED_UP}, "≳ 3.00 ± 0.10 ×10⁻¹²"),
        ({"FLUX": 3e-12, "FLUX_ERR": np.nan, "FLAGS": Flag.PILED_UP}, "≳ 3e-12"),
        ({"FLUX": 2650.3, "FLUX_ERR": 4.2, "FLAGS": Flag.EDGE}, "2,650 ± 4"),
        ({"FLUX": np.nan, "FLUX_LO": np.nan, "FLUX_HI": np.nan}, ""),
    ],
)
def test_a_measure_has_the_digits_that_its_errors_warrant(row, text):
    assert measure(row, "FLUX") == text


def test_a_result_draws_itself_in_a_notebook(result, empty_result):
    html = result._repr_html_()
    assert '<img src="data:image/' in html
    assert "<script" not in html
    assert "2 sources, and 1 flagged as not clean" in html
    assert "0 sources" in empty_result._repr_html_()
    assert repr(result).endswith("2 sources, and 1 flagged as not clean; 1 transient>")


def test_the_pages_name_files_but_no_folder_or_password(result):
    settings = Settings(
        store="https://anna:s3cret@example.org/private/acis.zarr", match="/home/anna/thesis/stars.csv"
    )
    result = replace(result, settings=settings)
    report = render_report(result)
    assert "acis.zarr" in report
    assert "stars.csv" in report
    for page in (report, result._repr_html_()):
        assert not re.search("s3cret|example.org|/home/anna|thesis/", page)
