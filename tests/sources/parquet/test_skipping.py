"""Files and row groups that cannot meet a subset are not read, and no other is passed over."""

import datetime
import struct
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import ooreg
from ooreg.design.subset import with_subset
from ooreg.errors import DataError
from ooreg.options import Options
from ooreg.sources.base import Sizing, Use
from ooreg.sources.opening import open_table
from tests.support import mixed, same_fit

GROUP, ROWS = 4, 48
STEPS = np.arange(ROWS) // 2
GAPS = (np.arange(ROWS) % 7 == 0) | (np.arange(ROWS) // GROUP == 3)
TABLE = pa.table(
    {
        "row": np.arange(ROWS),
        "i8": pa.array(STEPS - 12, pa.int8(), mask=GAPS),
        "k": np.arange(ROWS) // GROUP,
        "u32": pa.array(2**31 - 11 + STEPS, pa.uint32()),
        "u64": pa.array([2**63 - 11 + int(step) for step in STEPS], pa.uint64()),
        "f32": pa.array(np.float32(STEPS / 10), mask=GAPS),
        "f64": pa.array(np.where(GAPS, np.nan, STEPS / 10 - 1)),
        "cents": pa.array([Decimal(int(step) - 11) / 100 for step in STEPS], pa.decimal128(9, 2)),
        "wide": pa.array([Decimal(10**20 + int(step)) for step in STEPS], pa.decimal128(30, 0)),
        "text": pa.array(["Aaz~é語"[step // 4] + str(step % 4) for step in STEPS], mask=GAPS),
        "day": pa.array([datetime.date(1969, 12, 21) + datetime.timedelta(int(step)) for step in STEPS], mask=GAPS),
        "time": pa.array(STEPS * 1500, pa.timestamp("ms", "Asia/Tokyo")),
        "flag": pa.array(STEPS > 14, mask=GAPS),
    }
)
ATOMS = [
    *("i8 < -3", "2 >= i8", "i8 != -12", "i8 %in% c(-11, 9)", f"i8 %in% {list(range(-40, -5))}", "k %% 5 == 1"),
    *("u32 > 2147483648", "u64 == 9223372036854775809", "u64 < 9223372036854775808"),
    *("f32 == 0.3", "f32 > 0.3", "f32 <= 0.3", "f32 %in% [0.1, 2.3]", "f64 >= 0", "f64 == -0.9"),
    *("cents == -0.1", "cents > 0", "wide >= 100000000000000000013"),
    *("text == 'é1'", "text %in% ['A0', '語3']", "day < -4", "time >= 16.5", "flag", "flag == FALSE"),
    *(
        "day >= '1970-01-05'",
        "day %in% c('1969-12-22', '1970-01-09')",
        "year(day) == 1969",
        "time < '1970-01-01 09:00:06+09:00'",
    ),
]


def rows_of(data, condition):
    """Those that are wanted, and those that are read for them."""
    uses, sizing = {"row": Use.ANY}, Sizing(100, 1, 1 << 30)
    table = with_subset(open_table(data, set(), Options()), condition, uses)
    return [
        [row for part in own.plan(uses, sizing).partitions for b in part.batches() for row in b.columns["row"].tolist()]
        for own in (table, table._table)
    ]


def by_duckdb(path):
    import duckdb

    # Its row groups are never shorter than its vectors, so each file has one.
    path.mkdir()
    for start in range(0, ROWS, GROUP):
        duckdb.from_arrow(TABLE.slice(start, GROUP)).write_parquet(str(path / f"{start:02}.parquet"))


WRITERS = {
    "arrow": lambda path: pq.write_table(TABLE, path, row_group_size=GROUP),
    "integer decimals": lambda path: pq.write_table(TABLE, path, row_group_size=GROUP, store_decimal_as_integer=True),
    "polars": lambda path: pl.from_arrow(TABLE).write_parquet(path, row_group_size=GROUP),
    "duckdb": by_duckdb,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_statistics_of_every_type(writer, tmp_path):
    WRITERS[writer](path := tmp_path / "data.parquet")
    for atom in ATOMS:
        for condition in (atom, f"!({atom})"):
            wanted, read = rows_of(path, condition)
            assert wanted == rows_of(TABLE, condition)[0] != [], condition
            if writer == "arrow" and condition == atom != "i8 != -12":
                assert {row // GROUP for row in read} == {row // GROUP for row in wanted} or "f64" in atom, atom


def test_random_conditions_on_keys_and_statistics(tmp_path):
    table = TABLE.append_column("key", pa.array(np.array(["p", "q", None])[np.arange(ROWS) // 16].tolist()))
    pq.write_to_dataset(table, tmp_path, partition_cols=["key"], row_group_size=GROUP, use_threads=False)
    random, atoms = np.random.default_rng(1), [*ATOMS, *["key == 'p'", "key != 'p'", "f64 > i8"] * 4]

    def condition(depth):
        if not depth:
            return f"{random.choice(['', '!'])}({random.choice(atoms)})"
        return (
            f"{random.choice(['', '!'])}(({condition(depth - 1)}) {random.choice(['&', '|'])} {condition(depth - 1)})"
        )

    for number in range(30):
        text = f"row < 1 | {condition(1 + number % 2)}"
        source = tmp_path if number % 3 else ds.dataset(tmp_path, partitioning="hive")
        assert sorted(rows_of(source, text)[0]) == rows_of(table, text)[0], text


def spoil(path, groups):
    content, footer = bytearray(path.read_bytes()), pq.read_metadata(path)
    for chunk in (footer.row_group(group).column(leaf) for group in groups for leaf in range(footer.num_columns)):
        start = chunk.dictionary_page_offset or chunk.data_page_offset
        content[start : start + chunk.total_compressed_size] = b"\xff" * chunk.total_compressed_size
    path.write_bytes(content)


@pytest.mark.parametrize("many", [False, True])
def test_what_cannot_match_is_never_read(many, tmp_path, monkeypatch):
    monkeypatch.setattr("ooreg.sources.parquet.table._MANY_FILES", 1 if many else 64)
    data = mixed(3000)[["y", "x", "a"]].assign(month=np.arange(3000) // 1000, day=np.arange(3000) % 1000 // 250)
    data.to_parquet(tmp_path, partition_cols=["month"], row_group_size=250, index=False)
    first, second, third = sorted(tmp_path.rglob("*.parquet"))
    spoil(first, range(4))
    spoil(second, [0, 2])
    third.write_bytes(b"PAR1 is all that is left")
    fit = ooreg.lm("y ~ x + a", tmp_path, subset="month == 1 & day %in% c(1, 3)")
    same_fit(fit, ooreg.lm("y ~ x + a", data.query("month == 1 and day in (1, 3)")))
    with pytest.raises(DataError):
        ooreg.lm("y ~ x + a", tmp_path, subset="month == 1 & day > 0")


def test_statistics_that_cannot_be_decoded_are_ignored(tmp_path):
    least = 0x1111111111111111
    pq.write_table(pa.table({"row": [0, 1], "x": [least, 2 * least]}), path := tmp_path / "a.parquet")
    content = path.read_bytes()
    start = -8 - struct.unpack("<I", content[-8:-4])[0]
    footer = content[start:-8].replace(b"\x08" + b"\x11" * 8, b"\x03" + b"\x11" * 3)
    path.write_bytes(content[:start] + footer + struct.pack("<I", len(footer)) + b"PAR1")
    assert rows_of(path, "x > 0 & row < 0") == [[], []]


def test_what_pandas_noted(tmp_path):
    frame = pd.DataFrame({"row": range(8), "k": pd.Categorical([1, 5, 9, 9] * 2, [5, 9, 1], ordered=True)})
    frame.to_parquet(tmp_path / "a.parquet", engine="fastparquet", stats=True)
    assert rows_of(tmp_path / "a.parquet", "k == 9")[0] == [2, 3, 6, 7]
    frame.rename_axis("n").to_parquet(tmp_path / "b.parquet", row_group_size=2)
    assert rows_of(tmp_path / "b.parquet", "row > 3 & n < 7")[0] == [4, 5, 6]
