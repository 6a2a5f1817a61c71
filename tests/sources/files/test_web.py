"""Web servers on loopback, each with a fault of its own."""

import http.server
import math
import pickle
import threading
from collections import Counter

import pytest

import ooreg
from ooreg.sources.files.listing import list_files
from tests.support import close, least_squares, mixed, same_fit, with_ones

DATA = mixed(3000)[["y", "x", "a"]]
FILES = {
    "/a.parquet": DATA.to_parquet(row_group_size=500),
    "/a.csv": DATA.to_csv().encode(),
    "/a.svm": "".join(f"{y!r} 1:{x!r}\n" for y, x in zip(DATA.y, DATA.x, strict=True)).encode(),
    "/": b"<!DOCTYPE HTML>\n<html><a href='a.csv'>a.csv</a></html>",
}


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, content = self.server, FILES.get(self.path.partition("?")[0])
        asked = self.headers["Range"]
        # Requests come side by side and in any order, so each counts its own tries.
        with server.lock:
            server.tries[self.command, self.path, asked] += 1
            tries = server.tries[self.command, self.path, asked]
        if tries <= server.failures or not content:
            return self.send_error(server.status)
        status, headers = 200, {}
        if asked and server.habit not in ("ignores ranges", "tells no size"):
            first, last = map(int, asked.removeprefix("bytes=").split("-"))
            first = {"starts at zero": 0, "starts late": min(first + 1, last)}.get(server.habit, first)
            last = min(last, first + 9000) if server.habit == "sends short ranges" else last
            status, headers = 206, {"Content-Range": f"bytes {first}-{last}/{len(content)}"}
            content = content[first : last + 1]
        if server.habit != "tells no size":
            headers["Content-Length"] = len(content)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            is_cut = server.habit == "always hangs up" or (server.habit == "hangs up" and tries == 1)
            self.wfile.write(content[: len(content) // 2] if is_cut else content)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr("ooreg.sources.files.stores._FIRST_WAIT", 0)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket.listen(256)
        server.habit, server.failures, server.status = "", 0, 404
        server.tries, server.lock = Counter(), threading.Lock()
        server.url, server.handle_error = f"http://127.0.0.1:{server.server_port}", lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    "habit", ["", "ignores ranges", "tells no size", "starts at zero", "starts late", "sends short ranges", "hangs up"]
)
def test_a_server_gives_the_local_fit_whatever_it_makes_of_ranges(server, habit):
    server.habit = habit
    for name in ("a.parquet", "a.csv?key=a/b"):
        same_fit(ooreg.lm("y ~ .", f"{server.url}/{name}"), ooreg.lm("y ~ .", DATA))
    fit = ooreg.lm_fit(f"{server.url}/a.svm", memory="2MB")
    assert fit.nobs == len(DATA)
    close(fit.coef, least_squares(with_ones(DATA.x), DATA.y)[0])


def test_a_file_without_ranges_is_fetched_once_in_a_process(server):
    server.habit = "ignores ranges"
    sent = pickle.dumps(list_files([f"{server.url}/a.csv"], {})[0])
    files = [pickle.loads(sent) for _ in range(3)]
    assert [file.head(20) for file in files] == [FILES["/a.csv"][:20]] * 3
    assert [asked for command, _, asked in server.tries.elements() if command == "GET"] == ["bytes=0-19", None]


@pytest.mark.parametrize("status", [503, 429])
def test_passing_failures_are_tried_again_at_any_step(server, status):
    server.failures, server.status = 3, status
    same_fit(ooreg.lm("y ~ x", f"{server.url}/a.parquet"), ooreg.lm("y ~ x", DATA))
    with server.lock:
        assert {command for (command, _, _), tries in server.tries.items() if tries > 3} == {"HEAD", "GET"}


@pytest.mark.parametrize(
    ("status", "message"), [(503, r"a\.csv \(tried 4 times\): 503"), (403, r"a\.csv: 403"), (404, r"No file .*a\.csv")]
)
def test_a_lasting_failure_is_told_as_it_is(server, status, message):
    server.failures, server.status = math.inf, status
    with pytest.raises(ooreg.OoregError, match=message):
        ooreg.lm("y ~ x", f"{server.url}/a.csv")
    with server.lock:
        assert max(server.tries.values()) <= 4


def test_half_an_answer_is_never_taken_for_the_whole(server):
    server.habit = "always hangs up"
    with pytest.raises(ooreg.OoregError, match=r"a\.csv \(tried 4 times\)"):
        ooreg.lm("y ~ x", f"{server.url}/a.csv")


def test_a_page_is_not_data(server):
    with pytest.raises(ooreg.OoregError, match="is a web page"):
        ooreg.lm("y ~ x", f"{server.url}/")
