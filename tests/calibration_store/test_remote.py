"""A store on a static web server on loopback."""

import pickle
import shutil
import socket
import threading
import traceback
from base64 import b64encode
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote, urlsplit

import numpy as np
import pytest

from calib_builder.writing import add_attributes
from calibration_store import StoreError, open_store


@pytest.fixture
def server(copy, tmp_path, monkeypatch):
    monkeypatch.setenv("XSIFTER_CACHE", str(tmp_path / "cache"))

    class Handler(SimpleHTTPRequestHandler):
        def __init__(self, *args):
            super().__init__(*args, directory=copy.parent)

        def do_GET(self):
            web.requests.append(self.path)
            login = b64encode(b"alice:hush").decode()
            if web.private and not (login in str(self.headers) or self.path.endswith("?token=hush")):
                return self.send_error(401)
            self.path = urlsplit(self.path).path  # A proxy is asked for whole URLs.
            super().do_GET() if web.working else self.send_error(503)

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as web:
        web.url, web.requests, web.working = (
            f"http://127.0.0.1:{web.server_port}/{quote(copy.name)}",
            [],
            True,
        )
        web.private = False
        threading.Thread(target=web.serve_forever, args=(0.01,), daemon=True).start()
        yield web
        web.shutdown()


def stamp(location, ccd=1):
    store = open_store(location)
    return store.stamps((ccd - 1) * len(store.centres) // len(store.ccds)).psf


def test_only_the_chunks_in_use_are_fetched_and_only_once(server, copy):
    assert np.array_equal(stamp(server.url), stamp(copy))
    assert [path.partition("/psf/")[2] for path in server.requests if "/psf/" in path] == ["c/0/0/0/0/0/0"]
    assert not any("/score/" in path for path in server.requests)
    server.requests.clear()
    stamp(server.url + "/")
    assert [path.rpartition("/")[2] for path in server.requests] == ["zarr.json"]


def test_the_cache_serves_while_the_server_is_down(server):
    expected = stamp(server.url)
    server.working = False
    assert np.array_equal(stamp(server.url), expected)
    with pytest.raises(StoreError, match="cannot fetch psf"):
        stamp(server.url, ccd=2)


def test_a_new_version_is_not_mixed_with_the_cached_one(server, copy):
    stamp(server.url)
    add_attributes(copy, {"content_digest": "another"})
    server.requests.clear()
    stamp(server.url)
    assert any("/psf/" in path for path in server.requests)


@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: path.write_text("<html>")])
def test_a_bad_download_is_refused_and_not_kept(server, copy, tmp_path, damage):
    chunk = copy / "psf/c/0/0/0/0/0/0"
    shutil.copy(chunk, tmp_path / "sound")
    damage(chunk)
    with pytest.raises(StoreError, match="corrupt"):
        stamp(server.url)
    shutil.copy(tmp_path / "sound", chunk)
    assert np.array_equal(stamp(server.url), stamp(copy))


def test_a_wrong_address_is_named(server):
    with pytest.raises(StoreError, match=r"elsewhere: no calibration store here"):
        open_store(server.url + "/elsewhere")


def test_the_proxy_of_the_environment_is_used_unless_the_host_is_exempt(server, copy, monkeypatch):
    for name in ("HTTP_PROXY", "NO_PROXY", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        unreachable = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{server.server_port}")
        assert np.array_equal(stamp(f"{unreachable}/{quote(copy.name)}"), stamp(copy))
        assert all(path.startswith(unreachable) for path in server.requests)
        monkeypatch.setenv("http_proxy", unreachable)
        with pytest.raises(StoreError, match="proxy"):
            stamp(server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert np.array_equal(stamp(server.url), stamp(copy))


@pytest.mark.parametrize(
    "form", ["http://alice:hush@{}", "http://{}/?token=hush", "simplecache::http://alice:hush@{}"]
)
def test_a_private_store_is_read_and_its_password_is_shown_nowhere(server, copy, tmp_path, form):
    server.private, url = True, form.format(server.url.removeprefix("http://"))
    with pytest.raises(StoreError, match="401"):
        open_store(server.url)
    store = open_store(url)
    assert np.array_equal(pickle.loads(pickle.dumps(store)).stamps(0).psf, stamp(copy))
    shown = [repr(store), store.location, store.name]
    (copy / "score/c/0/0/0/0/0/0").unlink()
    for working, ask in (
        (True, lambda: store.curve(0, 0, 1e-5)),
        (True, lambda: store.locate(0, 0, aimpoint="I", ccd=1)),
        (True, lambda: open_store(url.replace(".zarr", ".absent"))),
        (False, lambda: stamp(url, ccd=2)),
    ):
        server.working = working
        with pytest.raises(StoreError, match=r"127.0.0.1") as raised:
            ask()
        shown += traceback.format_exception(raised.value)
    shown += [f"{path}{path.is_file() and path.read_bytes()}" for path in (tmp_path / "cache").rglob("*")]
    assert "hush" not in "".join(shown)


def test_the_password_of_a_proxy_is_not_shown(server, monkeypatch):
    for name in ("HTTP_PROXY", "NO_PROXY", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", f"http://bob:hush@127.0.0.1:{server.server_port}")
    server.working = False
    with pytest.raises(StoreError, match="503") as raised:
        open_store(server.url)
    assert "hush" not in "".join(traceback.format_exception(raised.value))
