"""The page decoder gives PyArrow's values, or hands the column over to it."""

import itertools

import duckdb
import fastparquet
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ooreg
from ooreg.sources.parquet import pages
from tests.support import mixed, same_fit

TYPES = [
    *map(pa.type_for_alias, ["float64", "float32", "int64", "int32", "int16", "int8", "uint8", "uint32", "uint64"]),
    *(pa.date32(), pa.timestamp("s"), pa.timestamp("ns", "UTC"), pa.string(), pa.large_string(), pa.binary()),
]


def column(type_, distinct, null_share, rows=5000, seed=0):
    """Values in short runs. Nulls come one by one, and in one long run."""
    random = np.random.default_rng(seed)
    picks = np.repeat(random.integers(distinct, size=rows), random.geometric(0.5, rows))[:rows]
    gaps = random.random(rows) < null_share
    gaps[rows // 2 : rows // 2 + 300] = null_share > 0
    if pa.types.is_floating(type_):
        return pa.array(np.sin(picks), mask=gaps).cast(type_, safe=False)
    if type_ in (pa.string(), pa.large_string(), pa.binary()):
        return pa.array(np.char.multiply(np.char.add("é", picks.astype(str)), picks % 5), mask=gaps).cast(type_)
    whole = picks * 0x9E3779B97F4A7C1 >> (34 if pa.types.is_timestamp(type_) else 64 - type_.bit_width)
    return pa.array(whole.astype(f"i{type_.byte_width}"), mask=gaps).view(type_)


def plain(array):
    """Without what may differ between routes: NaN for null, dictionaries, and the width of offsets."""
    if pa.types.is_floating(array.type):
        return pa.array(array.to_numpy(zero_copy_only=False), from_pandas=True)
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    return array.cast(pa.large_string()) if "string" in str(array.type) else array


def by_pyarrow(source):
    table = pq.ParquetFile(source, page_checksum_verification=True).read(use_threads=False)
    return pa.table({name: plain(table[name].combine_chunks()) for name in table.column_names})


def by_pages(path, *steps):
    """The first row group through the page decoder, and the columns that it handed over."""
    reader, handed_over, parts = pq.ParquetFile(path, page_checksum_verification=True), set(), []
    leaves = {
        field.name: pages.leaf_of(field.name, field.type, number, reader.schema.column(number))
        for number, field in enumerate(reader.schema_arrow)
    }

    def rest(name):
        handed_over.add(name)
        return (batch.column(name) for batch in reader.iter_batches(777, [0], [name], use_threads=False))

    with open(path, "rb") as handle:
        group, sizes = reader.metadata.row_group(0), itertools.cycle(steps)
        columns, left = pages.PagedColumns(handle.fileno(), group, leaves, rest), group.num_rows
        while count := min(next(sizes), left):
            parts.append(columns.read(count))
            left -= count
    table = pa.table({name: pa.concat_arrays([plain(part[name]) for part in parts]) for name in leaves})
    numbers = {name for name in leaves if str(table[name].type).startswith(("double", "float", "int", "uint"))}
    assert columns.finite == {name for name in numbers - handed_over if not table[name].null_count}
    return table, handed_over


@settings(max_examples=200)
@given(
    values=st.builds(
        column,
        st.sampled_from(TYPES),
        st.sampled_from([1, 3, 300, 50_000]),
        st.sampled_from([0, 0, 0.001, 0.5, 1]),
        seed=st.integers(0, 9),
    ),
    options=st.fixed_dictionaries(
        {
            "compression": st.sampled_from(["snappy", "zstd", "gzip", "none"]),
            "data_page_version": st.sampled_from(["1.0", "2.0"]),
            "use_dictionary": st.booleans(),
            "data_page_size": st.sampled_from([100, 5000, None]),
            "dictionary_pagesize_limit": st.sampled_from([500, None]),
            "write_batch_size": st.sampled_from([37, 1024]),
            "write_statistics": st.booleans(),
            "write_page_checksum": st.booleans(),
        }
    ),
    step=st.sampled_from([77, 1000, 5000]),
    required=st.booleans(),
)
def test_every_type_and_setting_of_pyarrow(tmp_path, values, options, step, required):
    schema = pa.schema([pa.field("x", values.type, nullable=not required or values.null_count > 0)])
    pq.write_table(pa.table([values], schema=schema), tmp_path / "x", **options)
    decoded, handed_over = by_pages(tmp_path / "x", step)
    assert decoded.equals(by_pyarrow(tmp_path / "x"))
    if values.type not in TYPES[-3:] or (options["use_dictionary"] and not options["dictionary_pagesize_limit"]):
        assert not handed_over


@pytest.fixture(scope="module")
def assorted():
    kinds = itertools.product(["float64", "float32", "int64", "int16", "string"], [(20, 0.1), (3000, 0), (10**6, 0.01)])
    return pa.table({f"{name} {own[0]}": column(pa.type_for_alias(name), *own, 70_000) for name, own in kinds})


def by_fastparquet(table, path, codec):
    frame = table.to_pandas()
    text = dict.fromkeys(frame.select_dtypes(exclude="number"), "category")
    fastparquet.write(str(path), frame.astype(text), compression=codec)


WRITERS = {
    "polars": lambda table, path, codec: pl.from_arrow(table).write_parquet(path, compression=codec),
    "duckdb": lambda table, path, codec: duckdb.from_arrow(table).write_parquet(str(path), compression=codec),
    "fastparquet": by_fastparquet,
    "format 1.0": lambda table, path, codec: pq.write_table(table, path, compression=codec, version="1.0"),
}


@pytest.mark.parametrize("codec", ["snappy", "zstd"])
@pytest.mark.parametrize("writer", WRITERS)
def test_other_writers(tmp_path, assorted, writer, codec):
    WRITERS[writer](assorted, tmp_path / "x", codec)
    for step in (30_000, 70_000):
        decoded, handed_over = by_pages(tmp_path / "x", step)
        assert decoded.equals(by_pyarrow(tmp_path / "x"))
        assert handed_over <= {"string 3000", "string 1000000"}  # Which some write without a dictionary


@pytest.mark.parametrize(
    ("type_", "encoding"), [("float64", "BYTE_STREAM_SPLIT"), ("int64", "DELTA_BINARY_PACKED"), ("string", "PLAIN")]
)
def test_other_encodings_are_handed_over(tmp_path, type_, encoding):
    table = pa.table({"x": column(pa.type_for_alias(type_), 40, 0.1, 30_000)})
    pq.write_table(table, tmp_path / "x", use_dictionary=False, column_encoding=encoding)
    assert not pages.can_read(pq.read_metadata(tmp_path / "x").row_group(0).column(0))
    assert by_pages(tmp_path / "x", 999) == (by_pyarrow(tmp_path / "x"), {"x"})


@pytest.mark.parametrize("codec", ["snappy", "zstd"])
def test_columns_that_leave_their_dictionaries_early_late_or_never(tmp_path, codec):
    random, rows = np.random.default_rng(0), 400_000
    pools = {"early": 10**7, "late": 200_000, "never": 100_000, "few": 9}
    table = pa.table({name: np.sin(random.integers(size, size=rows)) for name, size in pools.items()})
    pq.write_table(table, tmp_path / "x", compression=codec)
    for steps in ([65_536], [50_000, 70_001, 999], [rows]):
        assert by_pages(tmp_path / "x", *steps) == (table, set())


@pytest.mark.parametrize("use_dictionary", [True, False])
@pytest.mark.parametrize("type_", [np.float64, np.float32])
def test_an_infinite_value_is_not_passed_as_finite(tmp_path, monkeypatch, type_, use_dictionary):
    monkeypatch.setattr("ooreg.sources.parquet.table.LEAST_PAGED_VALUES", 0)
    x = np.where(np.arange(30_000) == 28_765, -np.inf, np.arange(30_000)).astype(type_)
    pq.write_table(
        pa.table({"x": x, "y": np.ones(30_000)}), tmp_path / "x", use_dictionary=use_dictionary, compression="zstd"
    )
    with pytest.raises(ooreg.OoregError, match="infinite"):
        ooreg.lm("y ~ x", tmp_path)


@pytest.mark.parametrize(
    ("type_", "codec", "version"),
    [("float64", "snappy", "1.0"), ("int32", "none", "2.0"), ("binary", "none", "1.0"), ("int64", "zstd", "2.0")],
)
def test_damage_never_gives_other_values_than_pyarrow(tmp_path, type_, codec, version):
    path, random, refused = tmp_path / "x", np.random.default_rng(0), 0
    table = pa.table({"x": column(pa.type_for_alias(type_), 40, 0.05, 1000)})
    pq.write_table(table, path, compression=codec, data_page_version=version, data_page_size=50, write_batch_size=100)
    raw, size = path.read_bytes(), pq.read_metadata(path).row_group(0).column(0).total_compressed_size
    for _ in range(250):
        damaged = bytearray(raw)
        damaged[4 + random.integers(size)] = random.integers(256)
        path.write_bytes(damaged)
        try:
            decoded, _ = by_pages(path, 400)
        except (OSError, pa.ArrowException):
            refused += 1
            continue
        try:
            expected = by_pyarrow(path)
        except (OSError, pa.ArrowException):  # PyArrow also checks statistics, which hold no value.
            expected = table
        assert decoded.equals(expected)
    assert refused > 20


@pytest.mark.parametrize("codec", ["snappy", "zstd", "none"])
def test_a_page_that_fails_its_checksum_names_the_file(tmp_path, monkeypatch, codec):
    monkeypatch.setattr("ooreg.sources.parquet.table.LEAST_PAGED_VALUES", 0)
    path, random = tmp_path / "rows.parquet", np.random.default_rng(0)
    table = pa.table({"x": random.integers(256, size=50_000), "y": random.normal(size=50_000)})
    pq.write_table(table, path, compression=codec, write_page_checksum=True)
    chunk, raw = pq.read_metadata(path).row_group(0).column(0), bytearray(path.read_bytes())
    raw[chunk.dictionary_page_offset + chunk.total_compressed_size - 100] ^= 1  # Another index, and a valid one
    path.write_bytes(raw)
    with pytest.raises(ooreg.OoregError, match=r"rows\.parquet is damaged"):
        ooreg.lm("y ~ x", path)


def test_a_fit_of_real_types_is_the_same_by_pages(tmp_path, monkeypatch):
    frame = mixed(70_000)
    frame = frame.assign(
        **{"x.1": frame.x.astype("float32").mask(frame.z > 4.9)},
        a=frame.a.astype("category").cat.reorder_categories(["r", "p", "q"]).mask(frame.x > 6),
        b=frame.i.astype(str),
        n=(10 * frame.z).round().astype("Int16").mask(frame.z < 1.1),
        nested=[{"y": 1, "z": 2}] * len(frame),
    )[["nested", "y", "x.1", "a", "b", "n"]]
    frame.to_parquet(tmp_path / "one.parquet", compression="zstd", row_group_size=35_000)
    expected, read, paged = ooreg.lm("y ~ x.1 + a + b + n", tmp_path), pages.PagedColumns.read, set()
    monkeypatch.setattr("ooreg.sources.parquet.table.LEAST_PAGED_VALUES", 0)
    monkeypatch.setattr(pages.PagedColumns, "read", lambda self, count: paged.update(self.names) or read(self, count))
    same_fit(ooreg.lm("y ~ x.1 + a + b + n", tmp_path), expected, 1e-11)
    assert paged == {"y", "x.1", "a", "b", "n"}
