"""A stand-in for the Chandra Data Archive on the loopback interface, with faults on demand."""

import threading
from base64 import b64encode
from collections import defaultdict
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Archive(ThreadingHTTPServer):
    """`files` maps paths to contents. `faults[path]` lists what happens to the next requests for it."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/cdaftp/"
        self.files, self.faults, self.extra_links = {}, defaultdict(list), defaultdict(list)
        self.modified = "Mon, 01 Jan 2024 00:00:00 GMT"
        self.ranges = True
        self.requests = []
        self.login, self.query = None, ""
        """The "user:password" and the query without which a request is refused."""
        self.redirects = {}
        self.closing = threading.Event()

    def publish(self, obsid, files):
        """Add an observation's files, and return the path of its folder."""
        folder = f"/cdaftp/byobsid/{obsid % 10}/{obsid}/"
        self.files.update({folder + name: content for name, content in files.items()})
        return folder

    def listing(self, folder):
        below = [path.removeprefix(folder) for path in self.files if path.startswith(folder)]
        names = sorted({"".join(path.partition("/")[:2]) for path in below})
        links = ["?C=N;O=D", folder.rstrip("/").rpartition("/")[0] + "/", *names, *self.extra_links[folder]]
        page = "".join(f'<tr><td><a href="{link}">{link}</a></td></tr>\n' for link in links)
        return f"<html><body><table>{page}</table></body></html>".encode() if names else None


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        archive, (path, _, query) = self.server, self.path.partition("?")
        archive.requests.append((path, self.headers.get("Range")))
        fault = archive.faults[path].pop(0) if archive.faults[path] else None
        content = archive.listing(path) if path.endswith("/") else archive.files.get(path)
        login = archive.login and f"Basic {b64encode(archive.login.encode()).decode()}"
        if (self.headers.get("Authorization"), query) != (login, archive.query):
            self.send_error(401)
        elif path in archive.redirects:
            self.send_response(302)
            self.send_header("Location", archive.redirects[path] + (query and f"?{query}"))
            self.end_headers()
        elif isinstance(fault, tuple):
            self.send_response(fault[0])
            self.send_header("Retry-After", fault[1])
            self.end_headers()
        elif fault == "silence":
            archive.closing.wait(5)
        elif fault == "hang up":
            pass
        elif isinstance(fault, int) or content is None:
            self.send_error(fault or 404)
        else:
            self.send_content(content, fault)

    def send_content(self, content, fault):
        archive, start = self.server, 0
        unchanged = self.headers.get("If-Range", archive.modified) == archive.modified
        if archive.ranges and unchanged and "Range" in self.headers:
            start = int(self.headers["Range"].removeprefix("bytes=").rstrip("-"))
        if start >= len(content):
            self.send_error(416)
            return
        self.send_response(206 if start else 200)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        if self.path.endswith(".gz"):
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Length", str(len(content) - start))
        self.send_header("Last-Modified", archive.modified)
        self.end_headers()
        body = content[start:]
        if fault == "corrupt":
            body = body[:100] + bytes(50) + body[150:]
        with suppress(ConnectionError):
            self.wfile.write(body[: len(content) // 8] if fault == "drop" else body)

    def log_message(self, *_):
        pass


@contextmanager
def serving():
    with Archive() as archive:
        thread = threading.Thread(target=archive.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield archive
        finally:
            archive.closing.set()
            archive.shutdown()
            thread.join()
