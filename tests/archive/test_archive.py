import gzip
import logging
import socket
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.archive_server import serving
from xsifter import InputError, archive
from xsifter.archive import _http

EVENTS = "primary/acisf01843N003_evt2.fits.gz"


def fits_like(seed, records=40):
    return gzip.compress(b"SIMPLE" + np.random.default_rng(seed).bytes(2880 * records - 6))


NEEDED = {
    EVENTS: fits_like(0),
    "primary/acisf01843_000N003_bpix1.fits.gz": fits_like(1, 2),
    "primary/pcadf01843_000N001_asol1.fits.gz": fits_like(2, 2),
    "secondary/acisf01843_000N003_msk1.fits.gz": fits_like(3, 1),
}
UNNEEDED = {"oif.fits": b"x", "primary/acisf01843N003_full_img2.jpg": b"x", "secondary/a_evt1.fits.gz": b"x"}
FOLDER = "/cdaftp/byobsid/3/1843/"


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    monkeypatch.setattr(_http, "BACKOFF", 0.001)
    with serving() as server:
        monkeypatch.setenv("XSIFTER_ARCHIVE_URL", server.url)
        monkeypatch.setenv("XSIFTER_CACHE", str(tmp_path / "cache"))
        assert server.publish(1843, NEEDED | UNNEEDED) == FOLDER
        yield server


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def ranges(server):
    return [wanted for path, wanted in server.requests if path == FOLDER + EVENTS]


def test_only_the_needed_files_come_and_only_once(server, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "xsifter"):
        folder = archive.resolve("1843")
    assert folder == tmp_path / "cache" / "1843"
    assert contents(folder) == NEEDED
    assert len(NEEDED[EVENTS]) in [
        record.progress[1] for record in caplog.records if hasattr(record, "progress")
    ]
    server.requests.clear()
    assert archive.resolve(np.int64(1843)) == archive.resolve("01843") == folder
    assert not server.requests


def test_what_is_no_obsid_passes_unchanged(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "1843").mkdir()
    for input in ("1843", "evt2.fits", tmp_path / "7", "18.43", "-1", "²", True, [1843]):
        assert archive.resolve(input) is input
    assert not server.requests


def test_a_dropped_download_resumes_as_long_as_it_gets_further(server):
    server.faults[FOLDER + EVENTS] = ["drop"] * 6
    assert contents(archive.download(1843, retries=1)) == NEEDED
    eighth = len(NEEDED[EVENTS]) // 8
    assert ranges(server) == [None, *(f"bytes={n * eighth}-" for n in range(1, 7))]


@pytest.mark.parametrize("fault", [503, 429, "hang up", "silence", "corrupt"])
def test_passing_faults_are_outlasted(server, fault):
    server.faults[FOLDER + EVENTS] = [fault]
    server.faults[FOLDER] = [503, "hang up", "drop"]
    assert contents(archive.download(1843, timeout=0.5)) == NEEDED
    assert len(ranges(server)) >= 2


@pytest.mark.parametrize("change", ["nothing", "the file", "the name", "no ranges"])
def test_a_later_run_goes_on_from_a_failed_one(server, tmp_path, change):
    server.faults[FOLDER + EVENTS] = ["drop", 503, 503]
    with pytest.raises(InputError, match=r"ObsID 1843: the download failed \(HTTP 503.*run again"):
        archive.download(1843, retries=2)
    assert not (tmp_path / "cache" / "1843").exists()
    expected = dict(NEEDED)
    if change == "the file":
        server.modified = "Tue, 02 Jan 2024 00:00:00 GMT"
        expected[EVENTS] = fits_like(9)
    elif change == "the name":
        expected[EVENTS.replace("N003", "N004")] = expected.pop(EVENTS)
    server.ranges = change != "no ranges"
    server.files.clear()
    server.publish(1843, expected)
    server.requests.clear()
    assert contents(archive.download(1843, retries=0)) == expected
    assert ranges(server) == ([] if change == "the name" else [f"bytes={len(NEEDED[EVENTS]) // 8}-"])


def test_a_part_that_is_already_whole_is_accepted(server, tmp_path):
    part = tmp_path / "cache" / ".1843.partial" / f"{EVENTS}.part"
    part.parent.mkdir(parents=True)
    part.write_bytes(NEEDED[EVENTS])
    assert contents(archive.download(1843, retries=0)) == NEEDED


def test_a_login_page_is_not_taken_for_the_events(server):
    server.files[FOLDER + EVENTS] = b"<html>Please log in</html>"
    with pytest.raises(InputError, match="arrived damaged"):
        archive.download(1843)


def test_an_unknown_obsid_is_named_and_not_retried(server):
    with pytest.raises(InputError, match=r"ObsID 1844: not in the public archive \(HTTP 404.*proprietary"):
        archive.download(1844)
    assert [path for path, _ in server.requests] == ["/cdaftp/byobsid/4/1844/", "/cdaftp/byobsid/"]


@pytest.mark.parametrize("status", [401, 403, 407])
@pytest.mark.parametrize("path", [FOLDER, FOLDER + EVENTS])
def test_a_refusal_is_not_blamed_on_the_obsid(server, path, status):
    server.faults[path] = [status]
    with pytest.raises(InputError, match=rf"^{server.url}: .*refuses access \(HTTP {status}"):
        archive.download(1843)


@pytest.mark.parametrize("answers_anyway", [False, True])
def test_a_wrong_address_is_not_blamed_on_the_obsid(server, answers_anyway):
    if answers_anyway:
        server.listing = lambda folder: b'<a href="login">Sign in</a>'
    with pytest.raises(InputError, match=rf"^{server.url}pub/: no Chandra archive is at this address"):
        archive.download(1843, url=server.url + "pub")


def test_an_observation_without_events_says_so(server):
    server.publish(77, UNNEEDED)
    with pytest.raises(InputError, match="lists no level-2 event file"):
        archive.download(77)


def test_no_network_gives_one_line():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"no connection.*check the network") as raised:
            archive.download(1843, url=f"http://127.0.0.1:{deaf.getsockname()[1]}")
    assert "\n" not in str(raised.value)


def test_a_listing_cannot_write_outside_the_cache(server, tmp_path):
    names = [
        "../../../a_evt2.fits.gz",
        "..%2F..%2F..%2Fb_evt2.fits.gz",
        "..\\..\\..\\c_evt2.fits.gz",
        f"{tmp_path}/d_evt2.fits.gz",
        "sub/../../../../e_evt2.fits.gz",
        "C:f_evt2.fits.gz",
        f"{server.url}g_evt2.fits.gz",
        "http://[broken",
    ]
    server.extra_links[FOLDER] = ["../", "../../", *names]
    server.extra_links[FOLDER + "primary/"] = names
    archive.download(1843)
    assert contents(tmp_path) == {"cache/.1843.lock": b""} | {f"cache/1843/{k}": v for k, v in NEEDED.items()}
    assert {path for path, _ in server.requests if not path.endswith("/")} == {
        FOLDER + name for name in NEEDED
    }


def test_two_downloads_at_once_fetch_once(server):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(archive.download, [1843, 1843])
    assert first == second
    assert contents(first) == NEEDED
    assert ranges(server) == [None]


def test_the_option_beats_our_variable_which_beats_ciaos(server, monkeypatch):
    monkeypatch.setenv("CDA_MIRROR_SITE", f"{server.url}ciao")
    assert archive.archive_url(f"{server.url}given/byobsid/") == f"{server.url}given/"
    assert archive.archive_url() == server.url
    monkeypatch.setenv("XSIFTER_ARCHIVE_URL", " ")
    assert archive.archive_url() == f"{server.url}ciao/"


def test_bad_arguments_are_refused_before_any_request(server, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="not an archive's address"):
        archive.download(1843, url="/data/archive")
    with pytest.raises(InputError, match="neither a file nor a Chandra ObsID"):
        archive.resolve("0201903501")
    with pytest.raises(InputError, match="cannot store ObsID 1843"):
        archive.download(1843, cache=tmp_path / "file" / "cache")
    assert not server.requests


@pytest.mark.parametrize(("asked", "pause"), [("7", 7), ("86400", 60), ("soon", 0.002)])
def test_the_pause_that_a_server_asks_for_is_kept_within_a_minute(server, monkeypatch, asked, pause):
    monkeypatch.setattr("time.sleep", (pauses := []).append)
    server.faults[FOLDER + EVENTS] = [503, (429, asked)]
    assert contents(archive.download(1843)) == NEEDED and pauses == [pause]


@pytest.fixture(
    params=[("alice:hush%40@", "alice:hush@", ""), ("hush@", "hush:", ""), ("", None, "token=hush")],
    ids=["password", "token as user", "query"],
)
def private_url(server, request):
    typed, server.login, server.query = request.param
    return server.url.replace("://", f"://{typed}") + (server.query and f"?{server.query}")


def test_a_private_mirror_serves_through_a_redirect(server, private_url):
    moved = {path.replace(FOLDER, "/moved/"): content for path, content in server.files.items()}
    server.files.update(moved)
    server.redirects = {FOLDER + name: f"/moved/{name}" for name in ("", "primary/", EVENTS)}
    assert contents(archive.download(1843, url=private_url)) == NEEDED


@pytest.mark.parametrize("fault", [403, 404, 503, "hang up"])
def test_no_error_or_log_shows_a_mirrors_password(server, private_url, fault, caplog, tmp_path):
    server.faults[FOLDER + EVENTS] = [fault] * 2
    with caplog.at_level(logging.DEBUG, "xsifter"), pytest.raises(InputError, match=server.url) as raised:
        archive.download(1843, url=private_url, retries=1)
    assert "hush" not in "".join(traceback.format_exception(raised.value)) + caplog.text + str(
        contents(tmp_path)
    )


@pytest.mark.parametrize("url", ["ftp://alice:hush@{}/", "alice:hush@{}/", "http://alice:hush/hush@{}/"])
def test_an_unusable_address_is_named_without_its_password(server, url):
    with pytest.raises(InputError, match=r"127.0.0.1:\d+/: not an archive's address") as raised:
        archive.download(1843, url=url.format(f"127.0.0.1:{server.server_port}"))
    assert "hush" not in "".join(traceback.format_exception(raised.value))
