"""A proxy that counts and spoils requests, and a web server with the habits of real ones."""

import math
import threading
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

#: Requests that follow one another within this time were sent without waiting for an answer.
_QUIET_SECONDS = 0.2
#: In place of a status: close the connection without an answer.
HANG_UP = -1


@dataclass
class Seen:
    method: str
    target: str
    #: Of the proxy's answer, or of the range that the web server is asked for.
    size: int = 0

    @property
    def is_listing(self):
        return "prefix=" in self.target


class _Server(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.seen = []
        #: Given a request, returns the status that replaces its answer, or None.
        self.spoil = lambda request: None
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        pass  # clients hang up on answers that they do not need


class Proxy(_Server):
    """Passes requests to another port of this machine."""

    def __init__(self, port):
        self.port, self.latency = port, 0
        #: Of each connection, in either direction.
        self.bytes_per_second = math.inf
        self.rounds, self._counts_rounds = 0, False
        self._gate, self._latest = threading.Condition(), 0
        super().__init__(_Forwarder)

    def count_rounds(self):
        """From now on, hold requests until no more come, and count how often that happens."""
        self.rounds, self._counts_rounds = 0, True
        self.seen.clear()

    def hold(self):
        time.sleep(self.latency)
        with self._gate:
            mine, self._latest = self.rounds, time.monotonic()
            while self._counts_rounds and self.rounds == mine:
                self._gate.wait(0.02)
                if self.rounds == mine and time.monotonic() - self._latest > _QUIET_SECONDS:
                    self.rounds += 1
                    self._gate.notify_all()


class _Forwarder(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append(seen := Seen(self.command, self.path))
        self.server.hold()
        status, headers, content = self.server.spoil(seen), {}, b""
        if status == HANG_UP:
            self.close_connection = True
            return
        if status is None:
            with closing(HTTPConnection("127.0.0.1", self.server.port)) as upstream:
                upstream.request(self.command, self.path, *self.for_upstream(body))
                answer = upstream.getresponse()
                status, headers, content = answer.status, answer.headers, answer.read()
        elif status == 401:
            content = b'{"error": {"code": 401, "message": "Invalid Credentials"}}'
        seen.size = len(content)
        time.sleep((len(body) + len(content)) / self.server.bytes_per_second)
        self.send_response_only(status)
        for name, value in headers.items():
            if name.lower() not in ("transfer-encoding", "connection"):
                self.send_header(name, value)
        if self.command == "HEAD":
            content = b""
        if "Content-Length" not in headers:
            self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def for_upstream(self, body):
        """Azurite cuts a batch's boundary at an equals sign, of which Python's have many."""
        headers = dict(self.headers)
        if "comp=batch" in self.path:
            kind, _, boundary = headers["Content-Type"].partition("=")
            plain = boundary.replace("=", "x")
            headers["Content-Type"] = f"{kind}={plain}"
            body = body.replace(boundary.encode(), plain.encode())
        return body, headers

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def log_message(self, *_):
        pass


class WebServer(_Server):
    """Serves a folder. It may lack index pages and ranges, and may demand a signed query."""

    def __init__(self, folder, *, has_index=False, has_ranges=True, query="", absent=404):
        self.has_index, self.has_ranges, self.query = has_index, has_ranges, query
        self.absent = absent
        super().__init__(lambda *args: _Files(*args, directory=folder))

    def url(self, path):
        return f"http://127.0.0.1:{self.server_port}/{path}{self.query and f'?{self.query}'}"


class _Files(SimpleHTTPRequestHandler):
    def do_GET(self):
        server, file = self.server, Path(self.translate_path(self.path))
        first, last = map(int, self.headers.get("Range", "0-0").removeprefix("bytes=").split("-"))
        server.seen.append(seen := Seen("GET", self.path, last - first))
        if status := server.spoil(seen):
            return self.send_error(status)
        if self.path.partition("?")[2] != server.query:
            return self.send_error(403)
        if not file.is_file():
            is_shown = file.is_dir() and server.has_index
            return super().do_GET() if is_shown else self.send_error(server.absent)
        content, span = file.read_bytes(), server.has_ranges and self.headers["Range"]
        self.send_response(206 if span else 200)
        if span:
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(content)}")
            content = content[first : last + 1]
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(content)

    def do_HEAD(self):
        self.send_error(403)  # as for a URL that is signed for GET

    def log_message(self, *_):
        pass
