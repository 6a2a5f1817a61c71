"""Tables written by pyiceberg, in a SQLite catalogue. It writes no delete files, so those commits are made here."""

import datetime
import decimal
import json
import shutil
import sys
import uuid
import zlib
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg import manifest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestContent
from pyiceberg.transforms import BucketTransform
from pyiceberg.typedef import Record
from pyiceberg.types import DoubleType, LongType
from pyroaring import BitMap64

import ooreg
from ooreg import cli
from tests.support import close, mixed, same_fit

pytestmark = pytest.mark.slow

DATA = mixed(600)[["y", "x", "a", "i"]].assign(id=range(600))
DATA = DATA.assign(a=DATA.a.map({"p": "p q/%", "q": "007", "r": "r"}).where(DATA.id % 50 > 0))
FORMULA = "y ~ x + a + C(i)"


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


def created(folder, rows, warehouse=None, **settings):
    catalog = SqlCatalog("c", uri=f"sqlite:///{folder}/c.db", warehouse=warehouse or f"file://{folder}", **settings)
    catalog.create_namespace_if_not_exists("n")
    return catalog.create_table("n.t", rows.schema, properties={"write.parquet.row-group-limit": "100"})


def folder_of(table):
    return Path(table.location().removeprefix("file://"))


def churn(table):
    """An overwrite, a change of partitioning, an append and a delete."""
    table.append(arrow(DATA.assign(y=-DATA.y)))
    table.overwrite(arrow(DATA[:300]))
    with table.update_spec() as spec:
        spec.add_identity("a").add_field("i", BucketTransform(2), "bucket")
    table.append(arrow(DATA[300:]))
    table.delete("id >= 250 and id < 350")
    return DATA.query("id < 250 or id >= 350")


@pytest.fixture(scope="module")
def churned(tmp_path_factory):
    table = created(tmp_path_factory.mktemp("iceberg"), arrow(DATA))
    return table, churn(table)


def test_the_live_rows_by_any_path_or_object(churned, tmp_path):
    table, live = churned
    folder = folder_of(table)
    for data in (table, table.scan(), folder, table.location(), folder / "data", table.metadata_location):
        same_fit(ooreg.lm(FORMULA, data), ooreg.lm(FORMULA, live))
    first = table.scan(snapshot_id=table.snapshots()[0].snapshot_id, selected_fields=("y", "x"))
    same_fit(ooreg.lm("y ~ .", first), ooreg.lm("y ~ x", DATA.assign(y=-DATA.y)))
    fit = ooreg.lm(FORMULA, live)
    close(fit.predict(folder), fit.predict(table.scan().to_pandas()))
    assert not cli.main(["fit", FORMULA, str(folder), "--save", f"{tmp_path}/m.ooreg"])
    same_fit(ooreg.load(tmp_path / "m.ooreg"), fit)
    with pytest.raises(ooreg.OoregError, match="belongs to an Iceberg table.*subset="):
        ooreg.lm(FORMULA, folder / "data" / "a=r")
    with pytest.raises(ooreg.OoregError, match="Choose its rows with subset="):
        ooreg.lm(FORMULA, table.scan("x > 1"))


def test_a_copied_table_is_read_where_it_is(churned, tmp_path, opened):
    copy = shutil.copytree(folder_of(churned[0]), tmp_path / "copy")
    same_fit(ooreg.lm(FORMULA, copy), ooreg.lm(FORMULA, churned[1]))
    next(path for path in copy.rglob("*.parquet") if path.name in opened).unlink()
    with pytest.raises(FileNotFoundError, match="copy/data"):
        ooreg.lm(FORMULA, copy)


@pytest.mark.parametrize(
    ("subset", "sql"),
    [("a == '007' & id > 400", "a = '007' and id > 400"), ("id < 99", "id < 99"), ("a == 'r'", "a = 'r'")],
)
def test_a_subset_opens_only_the_files_that_pyiceberg_would(churned, opened, subset, sql):
    scan = churned[0].scan(sql)
    same_fit(ooreg.lm("y ~ x", churned[0], subset=subset), ooreg.lm("y ~ x", scan.to_pandas()))
    assert opened == {Path(task.file.file_path).name for task in scan.plan_files()}


def test_columns_go_by_their_ids_through_renaming_widening_and_dropping(tmp_path):
    old = DATA[:300].astype({"x": "float32", "id": "int32"})
    table = created(tmp_path, arrow(old))
    table.append(arrow(old))
    with table.update_schema() as schema:
        schema.update_column("x", DoubleType()).update_column("id", LongType()).delete_column("i")
    with table.update_schema() as schema:
        schema.rename_column("x", "z")
    with table.update_schema() as schema:
        schema.add_column("x", DoubleType()).add_column("i", LongType())
    table.append(arrow(DATA[300:].assign(z=DATA.x**2)))
    rows = table.scan().to_pandas()
    for formula in ("y ~ z + id", "y ~ z + x", "y ~ i"):
        same_fit(ooreg.lm(formula, folder_of(table)), ooreg.lm(formula, rows))
    same_fit(ooreg.lm("y ~ z", table, subset="id > 150 & z < 4"), ooreg.lm("y ~ z", rows.query("id > 150 and z < 4")))
    assert ooreg.lm("y ~ i", table).n_dropped == 300


def test_partition_columns_of_every_type(tmp_path):
    keys = {
        "day": [datetime.date(2024, 1, 1), datetime.date(2024, 1, 9)],
        "at": [datetime.datetime(2024, 1, 1, hour, tzinfo=datetime.UTC) for hour in (3, 5)],
        "price": [decimal.Decimal("1.50"), decimal.Decimal("2.25")],
        "flag": [False, True],
    }
    rows = pa.table({"y": DATA.y[:40], "x": DATA.x[:40], **{name: pair * 20 for name, pair in keys.items()}})
    table = created(tmp_path, rows)
    with table.update_spec() as spec:
        for name in keys:
            spec.add_identity(name)
    table.append(rows)
    for name in keys:
        same_fit(ooreg.lm(f"y ~ C({name})", table), ooreg.lm(f"y ~ C({name})", rows))
    same_fit(ooreg.lm("y ~ x", table, subset="price > 2 & flag & day > 0 & at > 0"), ooreg.lm("y ~ x", DATA[1:40:2]))


def test_files_without_ids_go_by_the_mapped_names(tmp_path):
    table = created(tmp_path, arrow(DATA))
    pq.write_table(arrow(DATA), tmp_path / "outside.parquet")
    table.add_files([f"file://{tmp_path}/outside.parquet"])
    with table.update_schema() as schema:
        schema.rename_column("x", "z")
    same_fit(ooreg.lm("y ~ z", folder_of(table)), ooreg.lm("y ~ z", DATA.rename(columns={"x": "z"})))


def with_deletes(folder, monkeypatch, kind, gone):
    table = created(folder, arrow(DATA))
    table.append(arrow(DATA[:500]))
    (target,) = (task.file.file_path for task in table.scan().plan_files())
    table.append(arrow(DATA[500:]))
    path = folder_of(table) / "data" / "deletes"
    if kind == "PUFFIN":
        vector = (1681511377).to_bytes(4, "little") + BitMap64(gone).serialize()
        blob = len(vector).to_bytes(4, "big") + vector + zlib.crc32(vector).to_bytes(4, "big")
        facts = {"type": "deletion-vector-v1", "fields": [], "snapshot-id": -1, "sequence-number": -1, "offset": 4}
        facts |= {"length": len(blob), "properties": {"referenced-data-file": target, "cardinality": str(len(gone))}}
        footer = json.dumps({"blobs": [facts]}).encode()
        path.write_bytes(b"PFA1" + blob + b"PFA1" + footer + len(footer).to_bytes(4, "little") + bytes(4) + b"PFA1")
    else:
        pq.write_table(pa.table({"file_path": [target] * len(gone) + ["other"], "pos": [*gone, 1]}), path)
    entry = DataFile.from_args(
        content=DataFileContent.EQUALITY_DELETES if kind == "equality" else DataFileContent.POSITION_DELETES,
        file_path=f"file://{path}",
        file_format=FileFormat.PUFFIN if kind == "PUFFIN" else FileFormat.PARQUET,
        partition=Record(),
        record_count=len(gone),
        file_size_in_bytes=path.stat().st_size,
    )
    entry.spec_id = 0
    monkeypatch.setattr(manifest.ManifestWriterV2, "content", lambda _: ManifestContent.DELETES)
    with table.transaction() as transaction, transaction.update_snapshot().fast_append() as append:
        append.append_data_file(entry)
    return table


@pytest.mark.parametrize("kind", ["PARQUET", "PUFFIN"])
def test_deleted_positions(tmp_path, monkeypatch, kind, cluster):
    table = with_deletes(tmp_path, monkeypatch, kind, gone := [0, 7, 99, 100, *range(195, 310), 499])
    assert sorted(table.scan().to_pandas().id) == list(DATA.drop(gone).id)
    same_fit(ooreg.lm(FORMULA, folder_of(table) / "data", client=cluster), ooreg.lm(FORMULA, DATA.drop(gone)))
    same_fit(ooreg.lm(FORMULA, table, subset="id > 305"), ooreg.lm(FORMULA, DATA.drop(gone).query("id > 305")))


def test_equality_deletes_are_refused_by_name(tmp_path, monkeypatch):
    with pytest.raises(ooreg.OoregError, match="Iceberg table.*equality deletes"):
        ooreg.lm(FORMULA, with_deletes(tmp_path, monkeypatch, "equality", [1]))


def test_a_folder_that_does_not_tell_its_present_state_is_refused(tmp_path):
    table = created(tmp_path, arrow(DATA))
    table.append(arrow(DATA))
    last = Path(table.metadata_location.removeprefix("file://"))
    shutil.copy(last, last.with_name(f"00001-{uuid.uuid4()}.metadata.json"))
    with pytest.raises(ooreg.OoregError, match="Pass the table from its catalogue"):
        ooreg.lm(FORMULA, folder_of(table))
    table.append(arrow(DATA[:9]))
    assert ooreg.lm("y ~ x", folder_of(table)).nobs == 609
    table.catalog.drop_table("n.t")
    created(tmp_path, arrow(DATA))
    with pytest.raises(ooreg.OoregError, match="Pass the table from its catalogue"):
        ooreg.lm(FORMULA, folder_of(table))


def test_a_checkpoint_resumes_on_its_own_snapshot(tmp_path):
    table, checkpoint = created(tmp_path, arrow(DATA)), tmp_path / "checkpoint"
    table.append(arrow(DATA))
    ooreg.lm(FORMULA, table, checkpoint=checkpoint)
    table.overwrite(arrow(DATA[:99]))
    with table.update_schema() as schema:
        schema.delete_column("x")
    for data in (table, folder_of(table)):
        for saved in checkpoint.glob("pass-*"):
            saved.unlink()
        with pytest.warns(ooreg.OoregWarning, match="began with snapshot"):
            same_fit(ooreg.lm(FORMULA, data, checkpoint=checkpoint), ooreg.lm(FORMULA, DATA))
    with pytest.raises(ooreg.OoregError, match="not with the one that was passed"):
        ooreg.lm(FORMULA, table.metadata_location, checkpoint=checkpoint)


def test_a_table_in_a_bucket_by_url_and_as_an_object(s3, tmp_path, cluster):
    settings = {"access-key-id": "dummy", "secret-access-key": "dummy", "region": "eu-west-1"}
    settings = {f"s3.{name}": value for name, value in settings.items()} | {
        "s3.endpoint": s3.storage_options["endpoint_url"]
    }
    settings["py-io-impl"] = "pyiceberg.io.fsspec.FsspecFileIO"
    table = created(tmp_path, arrow(DATA), "s3://bucket/iceberg", **settings)
    table.append(arrow(DATA[:50]))
    table.overwrite(arrow(DATA))
    expected = ooreg.lm(FORMULA, DATA)
    for url in (table.location(), f"{table.location()}/data", table.metadata_location):
        same_fit(ooreg.lm(FORMULA, url, storage_options=s3.storage_options), expected)
    same_fit(ooreg.lm(FORMULA, table), expected)
    same_fit(ooreg.lm(FORMULA, table, client=cluster), expected)


def test_a_missing_extra_is_named(churned, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyiceberg.table", None)
    with pytest.raises(ImportError, match=r"pip install 'ooreg\[iceberg\]'"):
        ooreg.lm("y ~ x", folder_of(churned[0]))
