"""A file is judged by its events, whatever wrote it and whatever its labels say."""

import runpy

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import xsifter
from tests.stages.reading.rewriting import good_times, opened, sky_wcs, with_rows
from xsifter._common.pointing import rotate
from xsifter._plumbing.errors import InputError, XSifterWarning
from xsifter._plumbing.intervals import length
from xsifter._stages.reading import read_observation, read_visits
from xsifter.simulation import Source, simulate


@pytest.fixture(scope="module")
def cases(shared):
    return runpy.run_path(str(shared / "cases.py"))


@pytest.fixture(scope="module")
def ngc4731(shared):
    return opened(shared / "data/real/30892/primary/acisf30892N001_evt2.fits.gz")


@pytest.fixture(scope="module")
def unchanged(ngc4731):
    return read_observation(ngc4731)


def assert_same(found, expected):
    """Then the search, which sees nothing else, gives the same rows."""
    for name, column in vars(expected.events).items():
        np.testing.assert_array_equal(getattr(found.events, name), column)
    assert found.pointing == expected.pointing
    for chip, other in zip(found.chips, expected.chips, strict=True):
        np.testing.assert_array_equal(chip.good_times, other.good_times)
        assert np.array_equal(chip.live, other.live)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "warning"),
    [("events_twice", "counted once: 49,120"), ("screened_but_labelled_level_1", "level 1")],
)
def test_cases_that_are_the_unchanged_file(cases, unchanged, tmp_path, case, warning):
    cases[case]().writeto(tmp_path / "events.fits", output_verify="ignore", checksum=True)
    found = read_observation(tmp_path / "events.fits")
    assert_same(found, unchanged)
    assert len(found.warnings) == 1 and warning in found.warnings[0]


@pytest.mark.slow
def test_mos_filter_closed(cases, shared, tmp_path):
    closed = cases["mos_filter_closed"]()
    with pytest.raises(InputError, match="filter wheel at CalClosed"):
        read_observation(closed)
    closed[1].header.update(EXPIDSTR="U002", EXPOSURE=1e5)
    closed.writeto(tmp_path / "P0201903501M1U002MIEVLI0000.FIT")
    (tmp_path / "open.fits.gz").symlink_to(shared / "data/real/xmm-0201903501/mos1_evts.fits.gz")
    assert read_observation(tmp_path).name == "open.fits.gz"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.filterwarnings("ignore:The contamination of the filter is extrapolated")
def test_wcs_rotated(cases):
    hdus = cases["wcs_rotated"]()
    result = xsifter.detect(hdus, report=False, transients=False, maps=True, threads=1)
    sources, wcs = result.sources, WCS(hdus[1].header, keysel=["pixel"], colsel=[11, 12], fix=False)
    truth = wcs.wcs_pix2world(sources["X"], sources["Y"], 1)
    np.testing.assert_allclose([sources["RA"], sources["DEC"]], truth, atol=1e-8, rtol=0)
    header = result.maps["significance"].header
    pixels = (sources[axis] * header[f"LTM{n}_{n}"] + header[f"LTV{n}"] for n, axis in enumerate("XY", 1))
    np.testing.assert_allclose(WCS(header).wcs_pix2world(*pixels, 1), truth, atol=1e-7, rtol=0)
    limits = xsifter.limit(hdus, *truth, threads=1)
    np.testing.assert_allclose([limits["X"], limits["Y"]], [sources["X"], sources["Y"]], atol=1e-3, rtol=0)


@pytest.mark.slow
def test_simulator_layout(cases, shared):
    with pytest.warns(XSifterWarning):
        sources = xsifter.detect(
            cases["simulator_layout"](), report=False, transients=False, threads=1
        ).sources
    theirs = fits.getdata(shared / "data/real/wavdetect/29128.fits", 1)
    det = np.abs(np.add(rotate(theirs["X"] - 4096.5, theirs["Y"] - 4096.5, 354.19), [[86], [57]]))
    theirs = theirs[
        (theirs["SRC_SIGNIFICANCE"] > 5) & np.all((det > 15) & (det < 1030), axis=0)
    ]  # On its chips.
    apart = np.hypot(*(np.subtract.outer(theirs[name] - 4096.5, sources[name] - 2440.5) for name in "XY"))
    assert np.mean(apart.min(axis=1) < 4) > 0.95 and len(sources) < 480


def test_a_copy_that_was_processed_anew_counts_once(field, clean):
    copy = field.hdus[1].data.copy()
    copy["energy"] *= 1.02
    copy["x"] += 0.2
    found = read_observation(
        fits.HDUList([field.hdus[0], with_rows(field.hdus[1], [field.hdus[1].data, copy]), *field.hdus[2:]])
    )
    np.testing.assert_array_equal(found.events.time, clean.events.time)


def test_photons_that_share_a_pixel_and_a_frame_in_a_simulation_are_kept():
    field = simulate(exposure=2000, ccds=[3], sources=[Source(counts=5000, offset=(0.5, 0.5))])
    events = field.observation.events
    assert np.unique([events.time, events.chip_x, events.chip_y], axis=1).shape[1] < len(events) - 100
    assert len(read_observation(field.hdus).events) == len(events)


def test_events_that_the_pipeline_marked_bad_are_left_out_but_not_afterglow_candidates(field, clean):
    status = np.zeros((len(clean.events), 32), bool)
    status[:30, 31 - 4], status[30:50, 31 - 16] = True, True
    columns = field.hdus[1].columns + fits.Column("status", "32X", array=status)
    events = fits.BinTableHDU.from_columns(columns, field.hdus[1].header)
    found = read_observation(fits.HDUList([field.hdus[0], events, *field.hdus[2:]]))
    np.testing.assert_array_equal(found.events.x, clean.events.x[30:])


@pytest.mark.parametrize(
    ("array", "aimpoint", "centres", "ccds"),
    [
        ("i", 86 + 57j, [-523 - 523j, 523 - 523j, -523 + 523j, 523 + 523j], [0, 1, 2, 3]),
        ("s", 206, [-2605, -1563, -521, 521, 1563, 2605], [4, 5, 6, 7, 8, 9]),
    ],
)
def test_a_file_as_soxs_5_writes_it(misses, array, aimpoint, centres, ccds):
    """The layout is that of SOXS's registry of instruments, and the dither its default."""
    random, count = np.random.default_rng(0), 20_000
    chip, time = random.integers(len(ccds), size=count), random.uniform(0, 10_000, count)
    det = np.array(centres)[chip] + random.uniform(-512, 512, (count, 2)) @ [1, 1j]
    focal = (
        det - aimpoint + 8 / 0.492 * (np.sin(2 * np.pi * time / 1000) + 1j * np.sin(2 * np.pi * time / 707))
    )
    x, y = rotate(focal.real, focal.imag, -25)
    values = {"ENERGY": 1500 + 0 * x, "X": x + 2440.5, "Y": y + 2440.5, "TIME": time, "CCD_ID": chip}
    columns = [
        fits.Column(k, "D", array=v) for k, v in (values | {"DETX": det.real, "DETY": det.imag}).items()
    ]
    events = fits.BinTableHDU.from_columns(columns, name="EVENTS")
    events.header.update(INSTRUME=f"chandra_acis{array}_cy22", RA_PNT=30.0, DEC_PNT=45.0, ROLL_PNT=25.0)
    events.header.update(TCRVL2=30.0, TCRVL3=45.0, TCRPX2=2440.5, TCRPX3=2440.5)
    found = read_observation(fits.HDUList([fits.PrimaryHDU(), events, good_times([0, 10_000], "STDGTI")]))
    assert (found.aimpoint, [chip.ccd for chip in found.chips]) == (array.upper(), ccds)
    assert (found.pointing.axis_x, found.pointing.axis_y) == pytest.approx((2440.5, 2440.5), abs=1)
    assert len(found.events) == count and np.quantile(np.abs(misses(found)), 0.99) < 1
    assert int(found.date) == 2021 and found.chips[0].live_fraction == 1
    assert events.header["INSTRUME"].startswith("chandra")


def test_a_file_as_marx2fits_writes_it(rebuild):
    """It says level 1, counts time from each frame's start, and has a source but no background."""
    field = simulate(exposure=5000, aimpoint="S", background=0, sources=[Source(counts=300, offset=(0.3, 0))])
    start = field.hdus[1].data["time"][0]
    hdus = rebuild(
        field.hdus, cards={"CONTENT": "EVT1", "OBS_ID": "0", "DETNAM": "ACIS-456789", "TIMEPIXR": 0}
    )
    blocks = [good_times([start, start + 5000], CCD_ID=ccd) for ccd in range(4, 10)]
    found = read_observation(fits.HDUList([*hdus[:2], *blocks]))
    assert len(found.events) == len(field.observation.events) and found.dither.known


def test_the_further_good_time_blocks_that_dmmerge_makes_add_up(field, clean):
    blocks = [
        good_times(row, HDUNAME=f"GTI{chip.ccd}" + "_CPT5" * number, CCD_ID=chip.ccd)
        for chip in clean.chips
        for number, row in enumerate(chip.good_times)
    ]
    assert len(blocks) == 4
    assert_same(read_observation(fits.HDUList([*field.hdus[:2], *blocks])), clean)


def test_an_observation_without_aspect_has_no_events_and_no_good_time_block(field, rebuild):
    with pytest.raises(InputError, match="zero good time"):
        read_observation(rebuild(field.hdus, rows=slice(0), cards={"ONTIME": 0.0})[:2])


def test_reprojection_far_from_the_pointing(field, clean, rebuild, misses):
    hdus = rebuild(field.hdus)
    events = hdus[1]
    world = sky_wcs(events).wcs_pix2world(events.data["x"], events.data["y"], 1)
    events.columns["x"].coord_ref_value += 1.5
    events.data["x"], events.data["y"] = sky_wcs(events).wcs_world2pix(*world, 1)
    found = read_observation(hdus)
    assert found.warnings == () and len(found.events) == len(clean.events) and misses(found).std() < 0.35


@pytest.fixture(scope="module")
def mos():
    return simulate(camera="MOS", exposure=6000, roll=40, seed=3).hdus


def stepped(hdus, arcsec):
    """Slew along x for 200 s after each third of the exposure, which goes on throughout."""
    hdus = fits.HDUList([hdu.copy() for hdu in hdus])
    data = hdus[1].data
    data["x"] += (
        arcsec * 20 * np.interp(data["time"] - data["time"][0], [1900, 2100, 3900, 4100], [0, 1, 1, 2])
    )
    return hdus


def test_small_steps_of_a_telescope_without_dither_are_followed(mos, misses):
    (found,) = read_visits(stepped(mos, 15))
    assert found.warnings == () and np.quantile(np.abs(misses(found)), 0.99) < 25


def test_a_mosaic_in_one_exposure_is_cut_at_its_slews(mos):
    hdus = stepped(mos, 400)
    visits = list(read_visits(hdus))
    assert np.diff([visit.pointing.axis_x for visit in visits]) == pytest.approx([8000, 8000], abs=40)
    assert 5000 < sum(length(visit.chips[0].good_times) for visit in visits) < 5600
    one = read_observation(hdus)
    assert length(one.chips[0].good_times) < 2000 and "not those at other places" in one.warnings[0]


def test_a_burst_put_in_by_hand_without_chip_positions_is_no_slew(field, clean):
    data = field.hdus[1].data
    burst = data[np.flatnonzero(data["time"] > data["time"][0] + 2000)[:100].repeat(4)]
    burst["x"], burst["y"] = np.random.default_rng(0).normal([data["x"][0], data["y"][0]], 1, (400, 2)).T
    burst["energy"] = np.random.default_rng(1).uniform(500, 7000, 400)
    hdus = fits.HDUList([field.hdus[0], with_rows(field.hdus[1], [data, burst]), *field.hdus[2:]])
    for found in (read_observation(hdus), *read_visits(hdus)):
        assert len(found.events) == len(clean.events) + 400


@pytest.mark.slow
def test_the_events_of_two_cameras_in_one_list_are_refused(shared):
    first, second = (opened(shared / f"data/real/xmm-0201903501/mos{n}_evts.fits.gz") for n in (1, 2))
    first[1] = with_rows(first[1], [first[1].data, second[1].data])
    with pytest.raises(InputError, match="several cameras were merged"):
        read_observation(first)
