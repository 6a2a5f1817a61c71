"""Tables written by deltalake. It writes no deletion vectors and renames no column, so those commits are made here."""

import base64
import json
import pickle
import shutil
import sys
import uuid
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import s3fs
from deltalake import DeltaTable, WriterProperties, write_deltalake
from pyroaring import BitMap64

import ooreg
from ooreg import cli
from ooreg.options import Options
from ooreg.sources.base import Sizing, Use
from ooreg.sources.opening import open_table
from tests.support import close, least_squares, mixed, same_fit, with_ones

pytestmark = pytest.mark.slow

DATA = mixed(600)[["y", "x", "a", "i", "yes"]].assign(id=range(600))
DATA = DATA.assign(a=DATA.a.map({"p": "p q/%", "q": "007", "r": "r"}).where(DATA.id % 50 > 0))
FORMULA = "y ~ x + a + C(i)"
SMALL_GROUPS = WriterProperties(max_row_group_size=100)


def write(path, frame, **options):
    write_deltalake(path, pa.Table.from_pandas(frame, preserve_index=False), **options)


def churned(path, **options):
    """The live rows of a table that has been overwritten, appended to, deleted from and updated."""
    write(path, DATA.assign(y=-DATA.y), **options)
    write(path, DATA[:400], mode="overwrite")
    DeltaTable(path).create_checkpoint()
    write(path, DATA[400:], mode="append")
    DeltaTable(path).delete("id >= 100 and id < 150")
    DeltaTable(path).update({"y": "y + 1"}, predicate="id >= 550")
    return DATA.assign(y=DATA.y + (DATA.id >= 550)).query("id < 100 or id >= 150")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("delta") / "a b%"
    return path, churned(path, partition_by=["a", "i"])


def actions(path, kind, version=0):
    lines = (path / "_delta_log" / f"{version:020}.json").read_text().splitlines()
    return [action[kind] for action in map(json.loads, lines) if kind in action]


def commit(path, *entries):
    version = DeltaTable(path).version() + 1
    (path / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, entries)))


def test_the_live_rows_by_any_path_or_object(table):
    path, live = table
    for data in (
        path,
        f"{path}/",
        f"{path}/**/*.parquet",
        f"file://{path}",
        DeltaTable(path),
        DeltaTable(path).file_uris(),
    ):
        same_fit(ooreg.lm(FORMULA, data), ooreg.lm(FORMULA, live))
    same_fit(ooreg.lm("y ~ .", path), ooreg.lm("y ~ .", live))
    same_fit(ooreg.lm("i ~ a", path), ooreg.lm("i ~ a", live))
    same_fit(ooreg.lm(FORMULA, DeltaTable(path, 1)), ooreg.lm(FORMULA, DATA[:400]))
    same_fit(ooreg.glm("yes ~ x | a", path, family="binomial"), ooreg.glm("yes ~ x | a", live, family="binomial"), 1e-7)


def test_predictions_come_in_the_order_of_the_library(table):
    fit = ooreg.lm(FORMULA, table[1])
    close(fit.predict(table[0]), fit.predict(DeltaTable(table[0]).to_pyarrow_dataset().to_table()))


def test_a_part_of_a_table_is_refused(table, tmp_path):
    path, _ = table
    DATA.to_parquet(tmp_path / "other.parquet")
    parts = {
        "choose rows with subset=": path / "a=r",
        "is not live": sorted(path.glob("a=*/*/*.parquet")),
        "nothing beside it": [path, tmp_path],
    }
    for remedy, data in parts.items():
        with pytest.raises(ooreg.OoregError, match=f"belongs to a Delta Lake table.*{remedy}"):
            ooreg.lm("y ~ x", data)
    with pytest.raises(ooreg.OoregError, match="fit it with a formula"):
        ooreg.lm_fit(path)


@pytest.mark.parametrize(
    ("subset", "query"),
    [("a == '007' & i < 10", "a == '007' and i < 10"), ("id >= 450", "id >= 450"), ("is.na(a)", "a.isna()")],
)
def test_a_subset_opens_only_the_files_that_can_match(table, opened, subset, query):
    path, live = table
    same_fit(ooreg.lm("y ~ x", path, subset=subset), ooreg.lm("y ~ x", live.query(query)))
    ids = set(live.query(query).id)
    assert opened == {
        Path(f).name for f in DeltaTable(path).file_uris() if ids & set(pq.ParquetFile(f).read()["id"].to_pylist())
    }


def test_times_are_not_pruned_by_their_shortened_statistics(tmp_path):
    times = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(DATA.id, "us")
    write(tmp_path, frame := DATA.assign(t=times.dt.as_unit("us")))
    (add,) = actions(tmp_path, "add")
    stats = json.loads(add["stats"])
    stats["maxValues"]["t"] = "2024-01-01T00:00:00.000Z"
    commit(tmp_path, {"add": add | {"stats": json.dumps(stats)}})
    same_fit(ooreg.lm("y ~ x", tmp_path, subset="t > 1704067200"), ooreg.lm("y ~ x", frame[1:]))


def test_an_added_column_is_missing_in_older_rows(tmp_path):
    write(tmp_path, DATA[:300].drop(columns="x"))
    write(tmp_path, DATA[300:], mode="append", schema_mode="merge")
    fit = ooreg.lm("y ~ x", f"{tmp_path}/*.parquet")
    close(fit.coef, least_squares(with_ones(DATA.x[300:]), DATA.y[300:])[0])
    assert (fit.nobs, fit.n_dropped) == (300, 300)


@pytest.mark.parametrize("mode", ["name", "id"])
def test_columns_that_swap_their_names_and_widen(tmp_path, mode):
    frame = DATA.astype({"x": "float32", "i": "int16"})
    write(tmp_path, frame, partition_by=["a"], configuration={"delta.columnMapping.mode": mode})
    (metadata,) = actions(tmp_path, "metaData")
    schema, swap = json.loads(metadata["schemaString"]), {"x": "id", "id": "x"}
    for field in schema["fields"]:
        field["type"] = {"x": "double", "i": "long"}.get(field["name"], field["type"])
        field["name"] = swap.get(field["name"], field["name"])
    commit(tmp_path, {"metaData": metadata | {"schemaString": json.dumps(schema)}})
    frame = frame.astype({"x": "float64"}).rename(columns=swap)
    for subset, query in (("x > 100", "x > 100"), ("id < 2", "id < 2")):
        same_fit(ooreg.lm("y ~ id + a + i", tmp_path, subset=subset), ooreg.lm("y ~ id + a + i", frame.query(query)))


def z85(content):
    letters = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    return base64.b85encode(content, pad=True).translate(bytes.maketrans(base64._b85alphabet, letters)).decode()


def with_vector(path, kind, gone):
    write(path, DATA, configuration={"delta.enableDeletionVectors": "true"}, writer_properties=SMALL_GROUPS)
    (add,), name = actions(path, "add"), uuid.UUID(int=7**40)
    vector = (1681511377).to_bytes(4, "little") + BitMap64(gone).serialize()
    (stored := path / "ab" / f"deletion_vector_{name}.bin").parent.mkdir()
    stored.write_bytes(b"\1" + len(vector).to_bytes(4, "big") + vector + zlib.crc32(vector).to_bytes(4, "big"))
    place = {"i": z85(vector), "u": "ab" + z85(name.bytes), "p": stored.as_uri()}[kind]
    described = {"storageType": kind, "pathOrInlineDv": place, "sizeInBytes": len(vector), "cardinality": len(gone)}
    described |= {} if kind == "i" else {"offset": 1}
    commit(path, {"remove": {"path": add["path"], "dataChange": True}}, {"add": add | {"deletionVector": described}})
    return stored


@pytest.mark.parametrize("kind", "iup")
def test_deletion_vectors(tmp_path, kind, monkeypatch):
    with_vector(tmp_path, kind, gone := [0, 7, 99, 100, *range(195, 310), 599])
    live = pa.table(DeltaTable(tmp_path).scan()).to_pandas()
    assert len(live) == len(DATA) - len(gone)
    same_fit(ooreg.lm(FORMULA, tmp_path), ooreg.lm(FORMULA, live))
    same_fit(
        ooreg.lm(FORMULA, tmp_path, subset="id < 50 | id > 305"), ooreg.lm(FORMULA, live.query("id < 50 or id > 305"))
    )
    parts = open_table(tmp_path, set(), Options()).plan({"id": Use.ANY}, Sizing(30, 150, 1 << 30)).partitions
    assert len(parts) == 3
    assert [n for part in parts for batch in part.batches() for n in batch.columns["id"].to_pylist()] == sorted(live.id)


def test_damage_is_named(tmp_path):
    stored = with_vector(tmp_path, "u", [1, 2])
    stored.write_bytes(stored.read_bytes()[:-5] + bytes([9]) + stored.read_bytes()[-4:])
    with pytest.raises(ooreg.OoregError, match="fails its checksum"):
        ooreg.lm("y ~ x", tmp_path)
    next(tmp_path.glob("*.parquet")).unlink()
    with pytest.raises(FileNotFoundError, match=r"part-.*\.parquet"):
        ooreg.lm("y ~ x", tmp_path)
    features = {"readerFeatures": ["timeTravel9"], "writerFeatures": ["timeTravel9"]}
    commit(tmp_path, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(ooreg.OoregError, match="timeTravel9"):
        ooreg.lm("y ~ x", tmp_path)


def test_a_table_without_live_rows(tmp_path):
    write(tmp_path, DATA, partition_by=["a"])
    DeltaTable(tmp_path).delete()
    for subset in (None, "a == 'r'"):
        with pytest.raises(ooreg.OoregError, match="no rows"):
            ooreg.lm("y ~ x", tmp_path, subset=subset)


def test_a_commit_between_passes_changes_nothing(tmp_path, monkeypatch, large):
    from ooreg.engine.runner import Runner

    write(tmp_path, DATA)
    real = Runner.run
    expected = ooreg.lm(FORMULA, DATA, vcov="HC1")
    monkeypatch.setattr(Runner, "run", lambda *given: write(tmp_path, DATA[:50], mode="overwrite") or real(*given))
    same_fit(ooreg.lm(FORMULA, tmp_path, vcov="HC1"), expected)
    assert DeltaTable(tmp_path).version() > 1


def test_a_checkpoint_resumes_on_its_own_snapshot(table, tmp_path):
    path, checkpoint = shutil.copytree(table[0], tmp_path / "t"), tmp_path / "checkpoint"
    first = ooreg.lm(FORMULA, path, vcov="HC1", checkpoint=checkpoint)
    DeltaTable(path).create_checkpoint()
    write(path, DATA[:99].drop(columns="x"), mode="overwrite", schema_mode="overwrite", partition_by=["a", "i"])
    for data in (path, DeltaTable(path)):
        max(checkpoint.glob("pass-*"), key=lambda saved: saved.stat().st_mtime_ns).unlink()
        with pytest.warns(ooreg.OoregWarning, match="began with snapshot 4"):
            assert np.array_equal(ooreg.lm(FORMULA, data, vcov="HC1", checkpoint=checkpoint).se, first.se)
    with pytest.raises(ooreg.OoregError, match="not with the one that was passed"):
        ooreg.lm(FORMULA, DeltaTable(path, 2), vcov="HC1", checkpoint=checkpoint)
    DeltaTable(path).create_checkpoint()
    for old in (path / "_delta_log").glob("0" * 19 + "[0-4].*"):
        old.unlink()
    with pytest.raises(ooreg.OoregError, match="which is gone"):
        ooreg.lm(FORMULA, path, vcov="HC1", checkpoint=checkpoint)


def test_a_table_in_a_bucket_by_url_and_as_an_object(s3, tmp_path, cluster):
    with_vector(tmp_path, "u", [3, 4])
    DeltaTable(tmp_path).create_checkpoint()
    write(tmp_path, DATA[:50], mode="append")
    s3fs.S3FileSystem(**s3.storage_options).put(f"{tmp_path}/", "bucket/delta", recursive=True)
    expected = ooreg.lm(FORMULA, pd.concat([DATA.drop([3, 4]), DATA[:50]]))
    s3.forget()
    same_fit(ooreg.lm(FORMULA, "s3://bucket/delta", storage_options=s3.storage_options), expected)
    assert not any(request.path.endswith(f"{0:020}.json") for request in s3.requests)
    settings = {"access_key_id": "dummy", "secret_access_key": "dummy", "region": "eu-west-1", "allow_http": "true"}
    settings = {f"aws_{name}": value for name, value in settings.items()}
    settings["aws_endpoint_url"] = s3.storage_options["endpoint_url"]
    # In another process, since deltalake holds the GIL over some requests, and so would stop this one's server.
    fit, sent = cluster.submit(by_object, "s3://bucket/delta", settings).result()
    same_fit(fit, expected)
    assert sent == len(DATA) + 48


def by_object(url, settings):
    remote = DeltaTable(url, storage_options=settings)
    parts = open_table(remote, set(), Options()).plan({"y": Use.ANY}, Sizing(1000, 1000, 1 << 30)).partitions
    sent = pickle.loads(pickle.dumps(parts))
    return ooreg.lm(FORMULA, remote), sum(batch.rows for part in sent for batch in part.batches())


def test_the_command_line(table, tmp_path, capsys):
    path, live = table
    assert not cli.main(["fit", FORMULA, str(path), "--subset", "i > 8", "--save", f"{tmp_path}/m.ooreg"])
    same_fit(ooreg.load(tmp_path / "m.ooreg"), ooreg.lm(FORMULA, live.query("i > 8")))
    assert not cli.main(["fit", "y ~ x", str(path), "--save", f"{tmp_path}/m.ooreg"])
    assert not cli.main(["predict", f"{tmp_path}/m.ooreg", str(path), "--out", f"{tmp_path}/p.parquet"])
    close(pd.read_parquet(tmp_path / "p.parquet").mean(), live.y.mean())


def test_a_missing_extra_is_named(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(ImportError, match=r"pip install 'ooreg\[delta\]'"):
        ooreg.lm("y ~ x", table[0])
