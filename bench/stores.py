"""Servers on loopback that hold each request for a while, and note it: a web server, and moto's S3."""

from __future__ import annotations

import contextlib
import http.server
import logging
import os
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

_LONGEST_GATHERING = 60


class Request(NamedTuple):
    method: str
    path: str
    span: tuple[int, int] | None


@dataclass
class Served:
    url: str = ""
    storage_options: dict[str, Any] = field(default_factory=dict)
    delay: float = 0.0
    requests: list[Request] = field(default_factory=list)
    most_at_once: int = 0
    gathering: int = 0
    """No request is answered until so many have been waiting at once."""
    _waiting: int = 0
    _change: threading.Condition = field(default_factory=threading.Condition)

    def hold(self, method: str, path: str, asked: str | None) -> tuple[int, int] | None:
        first, _, last = (asked or "").removeprefix("bytes=").partition("-")
        self.requests.append(request := Request(method, path, (int(first), int(last) + 1) if first and last else None))
        with self._change:
            self._waiting += 1
            self.most_at_once = max(self.most_at_once, self._waiting)
            self._change.notify_all()
            if not self._change.wait_for(lambda: self.most_at_once >= self.gathering, _LONGEST_GATHERING):
                self.gathering = 0
        time.sleep(self.delay)
        with self._change:
            self._waiting -= 1
        return request.span

    def forget(self) -> None:
        self.requests, self.most_at_once = [], 0

    @property
    def bytes_sent(self) -> int:
        return sum(request.span[1] - request.span[0] for request in self.requests if request.span)


@contextlib.contextmanager
def _running(server: Any) -> Iterator[str]:
    server.socket.listen(256)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


@contextlib.contextmanager
def web_server(folder: Path) -> Iterator[Served]:
    served = Served()

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def do_GET(self) -> None:
            span, path = served.hold(self.command, self.path, self.headers["Range"]), folder / unquote(self.path[1:])
            if not path.is_file():
                return self.send_error(404)
            status = path.stat()
            start, stop = (span[0], min(span[1], status.st_size)) if span else (0, status.st_size)
            self.send_response(206 if span else 200)
            self.send_header("Content-Length", str(stop - start))
            self.send_header("ETag", f'"{status.st_mtime_ns}"')
            if span:
                self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{status.st_size}")
            self.end_headers()
            if self.command == "GET":
                with path.open("rb") as file:
                    self.connection.sendfile(file, start, stop - start)

        do_HEAD = do_GET

        def log_message(self, *_: Any) -> None:
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.handle_error = lambda *_: None  # A client hangs up on what it no longer needs.
    with _running(server) as served.url:
        yield served


@contextlib.contextmanager
def s3_server(bucket: str) -> Iterator[Served]:
    """With one empty bucket. The keys are dummies, and no client looks for others."""
    import s3fs
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    served, moto = Served(f"s3://{bucket}"), DomainDispatcherApplication(create_backend_app)

    def application(request: dict[str, Any], respond: Any) -> Any:
        served.hold(request["REQUEST_METHOD"], request["PATH_INFO"], request.get("HTTP_RANGE"))
        return moto(request, respond)

    with _running(make_server("127.0.0.1", 0, application, threaded=True)) as endpoint:
        region = {"region_name": "eu-west-1"}
        served.storage_options = {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint, "client_kwargs": region}
        s3fs.S3FileSystem(**served.storage_options).mkdir(bucket)
        yield served
