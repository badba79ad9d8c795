"""The report on a stack in which something of every kind changes."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from selenium.webdriver import ActionChains

import xsifter
from tests.output.pages import Page
from tests.output.tools import chromium, errors
from xsifter._output.report import cards, render_report, sky
from xsifter._output.report.changes import find_changes
from xsifter._output.report.visits import drawn_visits
from xsifter._stages.matching import with_counterparts
from xsifter.simulation import Source, simulate

pytestmark = pytest.mark.slow

NAMES = ("steady", "episode", "eclipsed", "pulsar", "burst", "second", "third", "fourth")
PLACES = {name: (150 + 0.009 * (n % 3 - 1), 2 + 0.009 * (n // 3 - 1)) for n, name in enumerate(NAMES)}
FLUX, PERIOD, ECLIPSE, EXPOSURES = 1e-13, 333.0, (4000, 6000), (10_000, 6000)


def visit(number):
    """The second is shorter, and looks from another place and angle, so its sky pixels differ."""
    sources = [Source(flux=FLUX, position=PLACES[name]) for name in ("steady", "second", "third", "fourth")]
    sources += [Source(flux=5 * FLUX, position=PLACES[name]) for name in ("eclipsed", "pulsar")]
    if number:
        sources += [Source(flux=FLUX, position=PLACES["episode"])]
        sources += [Source(counts=30, position=PLACES["burst"], start=2000, duration=100)]
    field = simulate(
        exposure=EXPOSURES[number],
        sources=sources,
        aimpoint="S",
        ccds=[7],
        pointing=(150 + 0.01 * number, 2),
        roll=70 * number,
        date=2005 + 5 * number,
        obs_id=11 + number,
        seed=number,
    )
    events = field.hdus["EVENTS"]
    time = events.data["time"] - events.header["TSTART"]

    def near(name):
        x, y = field.observation.pointing.world_to_sky(*PLACES[name])
        return np.hypot(events.data["x"] - x, events.data["y"] - y) < 12

    lost = near("pulsar") & (time % PERIOD > PERIOD / 2)
    lost |= near("eclipsed") & (time > ECLIPSE[0]) & (time < ECLIPSE[1]) & (number == 0)
    events.data = events.data[~lost]
    return field.hdus


@pytest.fixture(scope="module")
def stack():
    return xsifter.stack([visit(0), visit(1)], threads=1)


def row_of(stack, name):
    ra, dec = PLACES[name]
    return stack.sources[np.hypot(stack.sources["RA"] - ra, stack.sources["DEC"] - dec).argmin()]


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def show(browser, tmp_path):
    def show(result, name=None):
        path = tmp_path / "report.html"
        path.write_text(render_report(result), "utf-8")
        return Page(browser, path, f"#source-{row_of(result, name)['COMPONENT']}" if name else "")

    yield show
    assert not errors(browser)


def levels(page, figure):
    """Return the height of a plot's curve above its axis, at 100 even steps from left to right."""
    script = """const [curve, axis] = arguments, box = axis.getBBox(), length = curve.getTotalLength();
        const points = Array.from({length: 4000}, (_, n) => curve.getPointAtLength(length * n / 3999));
        return points.map(({x, y}) => [(x - box.x) / box.width, box.y + box.height - y]);"""
    x, y = np.transpose(
        page.browser.execute_script(script, page.find(f"{figure} .curve"), page.all(f"{figure} .axis")[-1])
    )
    return np.interp((np.arange(100) + 0.5) / 100, x, y)


def test_one_list_ranks_every_kind_of_change_and_leads_to_each(stack, show):
    page = show(stack)
    listed = set(zip(page.column("#change-table", 3), page.column("#change-table", 2), strict=True))
    for kind, name in (("dip", "eclipsed"), ("period", "pulsar"), ("between visits", "episode")):
        assert (kind, f"Source {row_of(stack, name)['COMPONENT']}") in listed
    assert f"Source {row_of(stack, 'steady')['COMPONENT']}" not in page.column("#change-table", 2)
    odds = [float(cell.get_attribute("data-key")) for cell in page.all("#change-table td:nth-child(4)")]
    assert odds == sorted(odds)
    page.follow("#change-table a[href='#transient-1']")
    card = page.find(".card:target").text
    assert "after 2.0 ks in ObsID 12" in card
    assert all(word in card for word in ("T90", "Fluence", "Peak flux", "erg/cm²"))


def test_a_dip_is_marked_where_the_light_curve_falls(stack, show):
    page = show(stack, "eclipsed")
    axis, dip = page.all("#details .light .axis")[-1].rect, page.find("#details .light .dip").rect
    shares = np.array(ECLIPSE) / sum(EXPOSURES)
    drawn = (np.array([dip["x"], dip["x"] + dip["width"]]) - axis["x"]) / axis["width"]
    assert drawn == pytest.approx(shares, abs=0.015)
    curve = levels(page, "#details .light")
    assert curve[28:35].mean() < 0.1 * curve[:24].mean()


def test_a_pulsar_is_folded_and_a_steady_source_is_not(stack, show):
    page = show(stack, "pulsar")
    assert "folded" in page.find("#details figure").get_attribute("class")
    curve = levels(page, "#details .folded")
    assert np.ptp(curve) > 0.9 * curve.max()
    assert np.mean(curve > curve.max() / 3) == pytest.approx(0.5, abs=0.12)
    page.follow(f"#source-table a[href='#source-{row_of(stack, 'steady')['COMPONENT']}']")
    assert not page.all("#details .folded, #details .dip")


def test_a_click_on_the_sky_gives_the_flux_and_the_plots(stack, show):
    page, row = show(stack), row_of(stack, "steady")
    page.find("#zoom-in").click()
    page.browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", page.canvas)
    ActionChains(page.browser).move_to_element_with_offset(page.canvas, *page.offset(row)).click().perform()
    assert page.find("#details h3").text == f"Source {row['COMPONENT']}"
    flux = page.all("#details .brief dd")[1].text
    assert flux.endswith(" erg/s/cm²")
    power = {"×10⁻¹³": 1e-13, "×10⁻¹⁴": 1e-14}[flux.split()[-2]]
    assert float(flux.split()[0]) * power / FLUX == pytest.approx(1, abs=0.25)
    spectrum = levels(page, "#details .spectrum")
    peak = (np.flatnonzero(spectrum == spectrum.max()).mean() + 0.5) / 100
    assert 0.5 < 0.2 * 40**peak < 2  # keV, on an axis from 0.2 to 8
    assert len(page.all("#details .long-term .epoch")) == 2
    page.follow("#details summary")
    shown = {one.text.split()[0]: one.text.split()[1:] for one in page.all("#details details dl div")[:6]}
    assert float(shown["RA"][0]) == pytest.approx(row["RA"], abs=2e-6)


def test_the_changing_sources_come_first_with_their_limits(stack, show):
    page = show(stack)
    first = page.find("#long-term figure")
    assert first.text.startswith(f"Source {row_of(stack, 'episode')['COMPONENT']} Over ")
    assert "in ObsID 12 as in 11" in first.text
    limit, flux = (first.find_element("css selector", mark).rect for mark in (".limit", ".epoch"))
    assert limit["x"] < flux["x"]
    assert limit["y"] > flux["y"] + flux["height"]
    page.follow("#long-term button")
    assert len(page.all("#long-term figure")) == np.sum(stack.sources["CLEAN"]) > 6


def test_each_visit_has_its_row_its_outline_and_its_background(stack, show):
    page = show(stack)
    assert page.column("#visit-table", 1) == ["11", "12"]
    assert [date[:4] for date in page.column("#visit-table", 2)] == ["2005", "2010"]
    widths = [one.rect["width"] for one in page.all("#background .curve")]
    assert widths == pytest.approx([widths[0]] * 2, rel=0.01)
    page.follow("#visit-table a[href='#visit-2']")
    x, y = drawn_visits(stack)[1].chips[7][:2].mean(axis=0)
    dx, dy = page.offset({"X": x, "Y": y})
    assert max(page.brightness(dx + step, dy + step) for step in (-1, 0, 1)) > 180


def test_a_ring_has_a_dark_rim_on_a_bright_sky(stack, show):
    page = show(stack)
    page.browser.execute_script("for (const s of document.querySelectorAll('[type=range]')) s.value = s.max")
    dx, dy = page.offset(row_of(stack, "steady"))
    darkest = []
    for _ in ("without rings", "with them"):
        page.follow("#show-sources")
        darkest.append(min(page.brightness(dx + x, dy + y) for x in range(4) for y in range(4)))
    assert darkest[0] > 200
    assert darkest[1] < 0.5 * darkest[0]


def shifted_list(stack, tmp_path):
    ra, dec = np.transpose(list(PLACES.values()))
    Table({"name": NAMES, "ra": ra, "dec": dec + 1.2 / 3600}).write(tmp_path / "list.csv")
    settings = replace(stack.settings, match=str(tmp_path / "list.csv"), align=True)
    return with_counterparts(replace(stack, settings=settings))


@pytest.mark.parametrize("align", [False, True])
def test_every_visit_s_photons_fall_on_the_table_s_positions(stack, tmp_path, align):
    result = shifted_list(stack, tmp_path) if align else stack
    assert result.sources.meta.get("ALIGNED", False) == align
    row, visits = row_of(result, "steady"), drawn_visits(result)
    for one in visits:
        near = one.photons.around(row["X"], row["Y"], 6)
        assert len(near.x) > 50
        assert np.hypot(np.median(near.x) - row["X"], np.median(near.y) - row["Y"]) < 0.4
    card = cards.make_cards(result, visits)[0]
    assert int(card.cut_outs[1][1].split()[0]) == pytest.approx(card.row["COUNTS"], abs=2)
    assert len(sky.mosaic(visits).x) == sum(len(one.photons.x) for one in visits)


def test_counterparts_are_named(stack, show, tmp_path):
    page = show(shifted_list(stack, tmp_path), "pulsar")
    assert "pulsar, 0." in page.find("#details .brief").text
    assert "burst" in page.find(".card .facts").text
    assert "episode" in page.column("#change-table", 6)


def test_without_effective_areas_the_curves_are_rates(stack, show):
    tables = {name: getattr(stack, name).copy() for name in ("sources", "epochs", "transients")}
    for table in tables.values():
        for name in table.colnames:
            if "FLUX" in name or "FLUENCE" in name:
                table[name][:] = np.nan
    page = show(replace(stack, **tables), "episode")
    assert "counts per ks" in page.find("#details .long-term").text
    assert len(page.all("#details .long-term :is(.epoch, .limit)")) == 2
    assert "Peak rate" in page.find(".card").text
    assert "erg/" not in page.find("main").text


def test_a_test_that_measured_nothing_is_no_change(stack):
    sources = stack.sources[[row_of(stack, "steady").index]]
    sources["DIP_FALSE_ALARMS"], sources["DIP_START"], sources["EPOCH_FALSE_ALARMS"] = 0.05, np.nan, 0.6
    assert not find_changes(replace(stack, sources=sources, transients=None))


def test_a_stack_without_sources_draws(stack, show):
    names = ("sources", "epochs", "transients", "transient_photons", "transient_light_curves")
    empty = replace(stack, **{name: getattr(stack, name)[:0] for name in names}, _event_lists=[])
    assert "No significant change" in show(empty).find("#changes").text
    assert not find_changes(empty)
    assert "0 sources" in empty._repr_html_()


def test_a_notebook_shows_the_changes_and_the_visits(stack):
    html = stack._repr_html_()
    assert all(words in html for words in ("2 visits", "Repeats every 33", "RA_SHIFT", "FLUX"))
    assert "<script" not in html
