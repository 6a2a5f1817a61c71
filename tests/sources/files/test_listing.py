"""Which files a path names, in what order, and which are refused: alike on disk and in an fsspec store."""

import gzip
import io
import os
import pickle
import tarfile
import zipfile

import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.orc
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import ooreg
from tests.support import LINE, chunks, close, is_line, mixed, same_fit

PARQUET, CSV = LINE.to_parquet(), LINE.to_csv(index=False).encode()


@pytest.fixture(params=["", "memory://"], ids=["local", "remote"])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.setattr("ooreg.sources.files.stores._FIRST_WAIT", 0)

    def fill(files):
        for name, content in files.items():
            with fsspec.open(f"{request.param}{tmp_path}/{name}", "wb") as file:
                file.write(content)
        return f"{request.param}{tmp_path}"

    return fill


@pytest.mark.parametrize(
    ("marker", "name"),
    [
        ("_delta_log/00000000000000000000.json", "Delta Lake"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/00001-9c12d441-03fe-4693-9a96-a0705ddf69c1.metadata.json", "Iceberg"),
        ("metadata/v2.gz.metadata.json", "Iceberg"),
    ],
)
def test_a_table_that_cannot_be_read_is_named_however_it_is_reached(folder, marker, name):
    root = folder({f"t/{marker}": b"{}", "t/data/k=1/a.parquet": PARQUET, "t/data/k=1/b.parquet": PARQUET})
    paths = ["", "/t", "/t/data", "/t/data/k=1/", "/t/*/*/*.parquet", "/**/*.parquet", "/t/data/k=1/a.parquet"]
    for data in [*(root + path for path in paths), [f"{root}/t/data/k=1/{part}.parquet" for part in "ab"]]:
        with pytest.raises(ooreg.OoregError, match=rf"{name} table,? .*/t\b"):
            ooreg.lm("y ~ x", data)


def test_a_table_format_is_found_through_a_link_or_from_within_but_its_live_files_can_be_passed(tmp_path, monkeypatch):
    (tmp_path / "t" / "_delta_log").mkdir(parents=True)
    (tmp_path / "t" / "data").mkdir()
    (live := tmp_path / "t" / "data" / "a.parquet").write_bytes(PARQUET)
    (tmp_path / "link").symlink_to(live.parent)
    monkeypatch.chdir(live.parent)
    for data in (tmp_path / "link", ".", "*.parquet"):
        with pytest.raises(ooreg.OoregError, match="Delta Lake"):
            ooreg.lm("y ~ x", data)
    is_line(ooreg.lm("y ~ x", ds.dataset([live])))


def test_a_table_may_be_named_like_a_partition(folder):
    root = folder({"env=a/.hoodie/hoodie.properties": b"{}", "env=a/data/a.parquet": PARQUET})
    with pytest.raises(ooreg.OoregError, match="Hudi"):
        ooreg.lm("y ~ x", f"{root}/env=a/data")


def test_a_folder_named_metadata_makes_no_table_format(folder):
    is_line(ooreg.lm("y ~ x", folder({"metadata/survey.metadata.json": b"{}", "data/a.parquet": PARQUET}) + "/data"))


@pytest.mark.parametrize("pattern", ["", "/*", "/**", "/*/*.parquet", "/city=Y*/", "/**/?.parquet"])
def test_rows_come_in_the_order_of_whole_paths(folder, tmp_path, pattern):
    cities = dict(zip(["York", "York City", "York-2"], chunks(LINE, 3), strict=True))
    files = {f"city={city}/a.parquet": rows.to_parquet() for city, rows in cities.items()}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_bytes(content)
    fit = ooreg.lm("y ~ x", LINE)
    close(fit.predict(folder(files) + pattern), fit.predict(pd.read_parquet(tmp_path)))


@pytest.mark.parametrize("pattern", ["", "/*"])
@pytest.mark.parametrize("ending", ["csv", "txt"])
def test_a_table_of_licences_is_data_and_a_licence_is_not(folder, ending, pattern):
    notes = dict.fromkeys(["LICENSE", "README.txt", "notes.md", "schema.json"], b"Free to use, by all\n")
    parts = {f"{name}.{ending}": rows.to_csv().encode() for name, rows in (("a", LINE[:3]), ("license", LINE[3:]))}
    is_line(ooreg.lm("y ~ x", folder(notes | parts) + pattern))


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


LINES = LINE.to_json(orient="records", lines=True)
OTHER_FORMATS = [
    ("a.jsonl", LINES.encode(), "JSON Lines"),
    ("a.json", LINE.to_json().encode("utf-16"), "JSON"),
    ("a.csv.gz", gzip.compress(LINE.to_json(orient="records", indent=2).encode()), "JSON"),
    ("a.orc", written(lambda file: pyarrow.orc.write_table(pa.table(LINE), file)), "ORC"),
    ("a.dta", written(LINE.to_stata), "Stata"),
    ("a.pkl", pickle.dumps(LINE), "pickle"),
    ("a.parquet.gz", gzip.compress(PARQUET), "compressed Parquet"),
    ("a.parquet", b"version https://git-lfs.example/spec/v1\nsize 9\n", "Git LFS pointer"),
]


@pytest.mark.parametrize(("name", "content", "format_"), OTHER_FORMATS, ids=[name for name, *_ in OTHER_FORMATS])
def test_another_format_is_named(folder, name, content, format_):
    root = folder({name: content})
    for data in (root, f"{root}/{name}"):
        with pytest.raises(ooreg.OoregError, match=f"{name} is .*{format_}"):
            ooreg.lm("y ~ x", data)


@pytest.mark.parametrize("pattern", ["", "/*/*.csv"])
@pytest.mark.parametrize("failures", [2, 1000])
def test_a_folder_that_fails_to_be_listed_is_not_left_out(folder, monkeypatch, pattern, failures):
    root = folder({"a/a.csv": LINE[:3].to_csv().encode(), "b/b.csv": LINE[3:].to_csv().encode()})
    owner, name = (MemoryFileSystem, "ls") if "://" in root else (os, "scandir")
    real, failed = getattr(owner, name), []

    def flaky(*arguments, **options):
        if str(arguments[-1]).endswith("/b") and len(failed) < failures:
            failed.append(1)
            raise OSError(5, "Input/output error")
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, flaky)
    if "://" in root and failures == 2:
        is_line(ooreg.lm("y ~ x", root + pattern))
    else:
        with pytest.raises(ooreg.OoregError, match=r"/b\b.*Input/output error"):
            ooreg.lm("y ~ x", root + pattern)


def test_a_store_that_ignores_ranges_or_cuts_them_short(tmp_path, monkeypatch):
    monkeypatch.setattr("ooreg.sources.files.stores._FIRST_WAIT", 0)
    fsspec.filesystem("memory").pipe(f"{tmp_path}/a.csv", CSV)
    monkeypatch.setattr(MemoryFileSystem, "cat_file", lambda *_, start, end: CSV)
    is_line(ooreg.lm("y ~ x", f"memory://{tmp_path}"))
    monkeypatch.setattr(MemoryFileSystem, "cat_file", lambda *_, start, end: CSV[start:end][:-6])
    with pytest.raises(ooreg.OoregError, match=r"a\.csv \(tried 4 times\): \d+ bytes came"):
        ooreg.lm("y ~ x", f"memory://{tmp_path}")


def test_members_of_an_archive(tmp_path):
    frame = mixed(80)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as zipped, tarfile.open(tmp_path / "a.tar", "w") as tarred:
        for number, rows in enumerate(chunks(frame, 4)):
            rows.to_csv(path := tmp_path / f"{number}.csv")
            zipped.write(path, path.name)
            tarred.add(path, path.name)
    for url in (f"zip://*.csv::{tmp_path}/a.zip", f"zip://::{tmp_path}/a.zip", f"tar://*::{tmp_path}/a.tar"):
        same_fit(ooreg.lm("y ~ x + a", url), ooreg.lm("y ~ x + a", frame))


def test_links_that_repeat_a_folder(tmp_path):
    (tmp_path / "2024").mkdir()
    (tmp_path / "2024" / "a.csv").write_bytes(CSV)
    (tmp_path / "latest").symlink_to(tmp_path / "2024")
    with pytest.warns(ooreg.OoregWarning, match="count twice"):
        assert ooreg.lm("y ~ x", tmp_path).nobs == 12
    (tmp_path / "latest").unlink()
    (tmp_path / "2024" / "up").symlink_to(tmp_path)
    with pytest.raises(ooreg.OoregError, match="holds itself"):
        ooreg.lm("y ~ x", tmp_path)
