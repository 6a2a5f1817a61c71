"""Web servers on loopback, each with a fault of its own."""

import http.server
import pickle
import threading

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
        server.requests.append((self.command, asked))
        if status := server.failures.pop(len(server.requests), server.status if content else 404):
            return self.send_error(status)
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
            # Requests come side by side and in any order, so each range counts its own tries.
            tries = server.tries[self.path, asked] = server.tries.get((self.path, asked), 0) + 1
            is_cut = server.habit == "always hangs up" or (server.habit == "hangs up" and tries % 2)
            self.wfile.write(content[: len(content) // 2] if is_cut else content)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr("ooreg.sources.files.stores._FIRST_WAIT", 0)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.habit, server.status, server.failures, server.requests, server.tries = "", None, {}, [], {}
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
    assert [asked for command, asked in server.requests if command == "GET"] == ["bytes=0-19", None]


@pytest.mark.parametrize("status", [503, 429])
def test_passing_failures_are_tried_again_at_any_step(server, status):
    expected = ooreg.lm("y ~ x", DATA)
    same_fit(ooreg.lm("y ~ x", f"{server.url}/a.parquet"), expected)
    for first in range(1, len(server.requests) + 1):
        server.requests, server.failures = [], dict.fromkeys(range(first, first + 3), status)
        same_fit(ooreg.lm("y ~ x", f"{server.url}/a.parquet"), expected)
        assert not server.failures


@pytest.mark.parametrize(
    ("status", "message"), [(503, r"a\.csv \(tried 4 times\): 503"), (403, r"a\.csv: 403"), (404, r"No file .*a\.csv")]
)
def test_a_lasting_failure_is_told_as_it_is(server, status, message):
    server.status = status
    with pytest.raises(ooreg.OoregError, match=message):
        ooreg.lm("y ~ x", f"{server.url}/a.csv")


def test_half_an_answer_is_never_taken_for_the_whole(server):
    server.habit = "always hangs up"
    with pytest.raises(ooreg.OoregError, match=r"a\.csv \(tried 4 times\)"):
        ooreg.lm("y ~ x", f"{server.url}/a.csv")


def test_a_page_is_not_data(server):
    with pytest.raises(ooreg.OoregError, match="is a web page"):
        ooreg.lm("y ~ x", f"{server.url}/")
