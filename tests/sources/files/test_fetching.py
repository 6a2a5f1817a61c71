"""What is asked of a store: how many requests, for which bytes, and how many at once."""

import itertools
import os
import pickle

import fsspec
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import ooreg
from bench.remote import COLUMNS, needed_bytes, write
from bench.stores import web_server
from ooreg.options import Options
from ooreg.sources.base import Sizing, Use
from ooreg.sources.files import copies
from ooreg.sources.files.listing import list_files
from ooreg.sources.opening import open_table
from tests.support import close, least_squares, same_fit, with_ones

pytestmark = pytest.mark.slow

SHAPES = {"one": (1, 12, 6000), "few": (10, 1, 5000), "many": (64, 2, 1000)}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    top = tmp_path_factory.mktemp("site")
    return top, {name: write(top / name, *shape) for name, shape in SHAPES.items()}


@pytest.fixture
def served(site, monkeypatch):
    """A server for each test, so that none counts a late request of another."""
    monkeypatch.setattr(copies, "disk_room", lambda _: 1 << 30)  # Whatever the machine's temporary folder is like.
    with web_server(site[0]) as served:
        served.top, served.paths = site
        yield served


def urls(served, name):
    return [f"{served.url}/{name}/{path.name}" for path in served.paths[name]]


def formula(names):
    return f"y ~ {' + '.join(names[1:])}"


def nothing_came_twice(served):
    spans = sorted((request.path, *request.span) for request in served.requests if request.span)
    assert spans
    return all(one[0] != other[0] or one[2] <= other[1] for one, other in itertools.pairwise(spans))


@pytest.mark.parametrize(
    ("name", "names", "stretches"),
    [("one", COLUMNS, 6), ("one", COLUMNS[2:6], 24), ("few", COLUMNS[::8], 3), ("many", COLUMNS[:10], 2)],
)
def test_only_the_columns_are_fetched_in_few_requests(served, name, names, stretches):
    names, paths = list(dict.fromkeys(["y", *names])), served.paths[name]
    fit, frame = ooreg.lm(formula(names), urls(served, name)), pd.read_parquet(paths, columns=names)
    close(fit.coef, least_squares(with_ones(frame[names[1:]]), frame.y)[0], 1e-9, 1e-12)
    assert 1 <= served.bytes_sent / needed_bytes(paths, names) <= 1.2
    # Each file takes a look-up, its footer and its stretches of neighbouring columns; the first also its first bytes.
    assert len(served.requests) <= len(paths) * (2 + stretches) + 2
    assert nothing_came_twice(served)


@pytest.mark.parametrize("name", SHAPES)
def test_one_reader_has_several_requests_under_way(served, name):
    table = open_table(urls(served, name), set(), Options())
    served.forget()
    served.gathering = 8
    plan = table.plan(dict.fromkeys(["y", "x9"], Use.ANY), Sizing(1 << 16, 1000, 1 << 30))
    assert served.most_at_once >= 8 or not served.requests  # For the footers that a plan needs.
    served.forget()
    assert sum(batch.rows for part in plan.partitions for batch in part.batches()) > 0
    assert served.most_at_once >= 8


def test_requests_under_way_are_bounded_by_memory(served):
    table = open_table(urls(served, "one"), set(), Options())
    served.forget()
    served.delay, memory = 0.01, 16 << 20
    plan = table.plan(dict.fromkeys(COLUMNS, Use.ANY), Sizing(1 << 12, 1000, memory))
    assert sum(batch.rows for part in plan.partitions for batch in part.batches()) == 72_000
    largest = max(stop - start for *_, (start, stop) in served.requests)
    assert served.most_at_once * largest <= plan.shared_bytes <= memory // 8


@pytest.mark.parametrize("ending", ["parquet", "csv", "arrow"])
def test_later_passes_download_nothing(served, ending):
    frame = pd.read_parquet(served.paths["few"][:2], columns=COLUMNS[:3])
    getattr(frame, f"to_{ending.replace('arrow', 'feather')}")(served.top / f"a.{ending}")
    model = "y ~ scale(x1) + x2"
    fit = ooreg.lm(model, f"{served.url}/a.{ending}", vcov="HC3", memory="2MB")
    same_fit(fit, ooreg.lm(model, frame, vcov="HC3"))
    assert fit.passes > 1
    assert nothing_came_twice(served)


@pytest.mark.parametrize("room", [0, 1 << 19])
def test_the_fit_is_the_same_with_little_room_on_disk(served, monkeypatch, room):
    monkeypatch.setattr(copies, "disk_room", lambda _: room)
    table = open_table(urls(served, "few"), set(), Options())
    for part in table.plan(dict.fromkeys(COLUMNS[:5], Use.ANY), Sizing(1 << 16, 1000, 1 << 30)).partitions:
        list(part.batches())
    held = table.files[0].filesystem.copies._files.values()
    assert sum(piece.stop - piece.start for copy in held for piece in copy.pieces) <= room
    model = formula(COLUMNS[:3])
    same_fit(ooreg.lm(model, urls(served, "few"), vcov="HC1"), ooreg.lm(model, served.paths["few"], vcov="HC1"))


def test_row_groups_outside_the_subset_are_not_fetched(served):
    frame = pd.read_parquet(served.paths["one"], columns=["y", "x1"]).assign(t=range(72_000))
    frame.to_parquet(served.top / "t.parquet", row_group_size=6000)
    same_fit(ooreg.lm("y ~ x1", f"{served.url}/t.parquet", subset="t < 6000"), ooreg.lm("y ~ x1", frame[:6000]))
    assert served.bytes_sent < (served.top / "t.parquet").stat().st_size / 10


def test_a_worker_fetches_its_own_task_alone(served):
    table = open_table(urls(served, "many"), set(), Options())
    task = table.plan({"y": Use.ANY}, Sizing(1 << 16, 1000, 1 << 30)).partitions[5:8]
    served.forget()
    assert sum(batch.rows for part in pickle.loads(pickle.dumps(task)) for batch in part.batches()) == 6000
    assert {request.path for request in served.requests} == {f"/many/0{number}.parquet" for number in (5, 6, 7)}


def test_a_change_that_keeps_the_size_is_noticed(served):
    """A web server's answers tell the version. Another store is asked again after them."""
    (path := served.top / "changing.csv").write_bytes(b"a" * 100)
    (memory := fsspec.filesystem("memory")).pipe(str(path), b"a" * 100)
    files = list_files([f"{served.url}/changing.csv", f"memory://{path}"], {})
    assert [file.head(5) for file in files] == [b"aaaaa"] * 2
    path.write_bytes(b"b" * 100)
    os.utime(path, (1, 1))
    memory.pipe(str(path), b"b" * 100)
    for file in files:
        assert file.head(5) == b"aaaaa"
        with pytest.raises(ooreg.OoregError, match="changed while it was being read"):
            file.head(10)


def test_a_failure_ahead_is_raised_by_the_reader_of_that_file(served, tmp_path, monkeypatch):
    monkeypatch.setattr("ooreg.sources.files.stores._FIRST_WAIT", 0)
    fsspec.filesystem("memory").pipe({f"{tmp_path}/{path.name}": path.read_bytes() for path in served.paths["few"]})
    real = MemoryFileSystem.cat_file

    def failing(files, path, start, end):
        if path.endswith("07.parquet") and start == 4:
            raise OSError("the line is down")
        return real(files, path, start=start, end=end)

    monkeypatch.setattr(MemoryFileSystem, "cat_file", failing)
    with pytest.raises(OSError, match=r"07\.parquet \(tried 4 times\): the line is down"):
        ooreg.lm("y ~ x1", f"memory://{tmp_path}")
