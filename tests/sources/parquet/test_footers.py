"""A footer that is damaged, or contradicts itself, gives the right fit or an error that names the file."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import duckdb
import fastparquet
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fastparquet.cencoding import from_buffer

import ooreg
from ooreg.sources.files.listing import list_files
from ooreg.sources.parquet.footer import read_footer
from tests.support import mixed, same_fit

pytestmark = pytest.mark.slow

DATA = mixed(32)[["y", "x", "i", "a"]].set_axis(["y", "x", "k", "g"], axis=1).astype({"g": object})
FORMULA = "y ~ x + k + g"
WRITERS = {
    "pandas": lambda path: DATA.to_parquet(path, row_group_size=20),
    "plain": lambda path: pq.write_table(
        pa.table(DATA), path, use_dictionary=False, store_schema=False, data_page_version="1.0"
    ),
    "duckdb": lambda path: duckdb.from_arrow(pa.table(DATA)).write_parquet(str(path)),
    "polars": lambda path: pl.from_pandas(DATA).write_parquet(path),
    "fastparquet": lambda path: fastparquet.write(str(path), DATA),
}


def edited(path, change, writer="plain"):
    WRITERS[writer](path)
    raw = path.read_bytes()
    start = len(raw) - 8 - int.from_bytes(raw[-8:-4], "little")
    change(footer := from_buffer(raw[start:-8], "FileMetaData"))
    new = bytes(footer.to_bytes())
    path.write_bytes(raw[:start] + new + len(new).to_bytes(4, "little") + b"PAR1")
    return path


def chunk(footer, index):
    return footer.row_groups[0].columns[index].meta_data


@pytest.mark.parametrize("files", [1, 2, 70])
def test_a_total_of_zero_does_not_hide_the_rows(tmp_path, files):
    edited(tmp_path / "0.parquet", lambda footer: setattr(footer, "num_rows", 0))
    for number in range(1, files):
        (tmp_path / f"{number}.parquet").write_bytes((tmp_path / "0.parquet").read_bytes())
    same_fit(ooreg.lm(FORMULA, tmp_path), ooreg.lm(FORMULA, [DATA] * files))


CONTRADICTIONS = {
    "total": lambda f: setattr(f, "num_rows", 31),
    "group": lambda f: setattr(f.row_groups[0], "num_rows", 31),
    "both": lambda f: [setattr(part, "num_rows", 31) for part in (f, f.row_groups[0])],
    "both zero": lambda f: [setattr(part, "num_rows", 0) for part in (f, f.row_groups[0])],
    "values": lambda f: setattr(chunk(f, 1), "num_values", 31),
    "type": lambda f: setattr(f.schema[2], "type", fastparquet.parquet_thrift.Type.INT64),
    "name": lambda f: setattr(f.schema[2], "name", "z"),
    "codec": lambda f: setattr(chunk(f, 2), "codec", 0),  # Pages that do not shrink may be stored as they are.
    "offset": lambda f: setattr(chunk(f, 1), "data_page_offset", chunk(f, 0).data_page_offset),
}


@pytest.mark.parametrize("change", CONTRADICTIONS.values(), ids=CONTRADICTIONS)
def test_a_contradiction_is_an_error(tmp_path, change):
    DATA.to_parquet(tmp_path / "a.parquet")
    edited(tmp_path / "b.parquet", change)
    for data in (tmp_path, tmp_path / "b.parquet"):
        with pytest.raises(ooreg.OoregError, match=r"b\.parquet is damaged: its footer"):
            ooreg.lm(FORMULA, data)


def test_an_unknown_codec_in_a_later_row_group_is_found_before_anything_asks_for_it(tmp_path):
    def change(footer):
        footer.row_groups[1].columns[1].meta_data.codec = -2

    (file,) = list_files([str(edited(tmp_path / "a.parquet", change, "pandas"))], {})
    with pytest.raises(ooreg.OoregError, match=r"a\.parquet is damaged"):
        read_footer(file)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("column", [2, 3, 4])
def test_definition_levels_are_not_read_as_values(tmp_path, writer, column):
    path = edited(tmp_path / "a.parquet", lambda f: setattr(f.schema[column], "repetition_type", 0), writer)
    with pytest.raises(ooreg.OoregError, match=r"a\.parquet is damaged"):
        ooreg.lm(FORMULA, path)


@pytest.mark.parametrize(
    "options",
    [{}, {"use_dictionary": False}, {"data_page_version": "2.0"}, {"compression": "lz4", "use_dictionary": False}],
)
def test_required_values_that_look_like_levels_are_read(tmp_path, options):
    frame = DATA.assign(k=np.r_[2, 0x140, DATA.k[2:]].astype("int32"), g=DATA.g.replace("p", "\tabcd"))
    frame.loc[0, "g"] = "\tabcd"
    schema = pa.schema([field.with_nullable(False) for field in pa.table(frame).schema])
    pq.write_table(pa.table(frame).cast(schema), tmp_path / "a.parquet", **{"data_page_version": "1.0", **options})
    fastparquet.write(str(tmp_path / "b.parquet"), frame, has_nulls=False)
    same_fit(ooreg.lm(FORMULA, tmp_path), ooreg.lm(FORMULA, [frame] * 2))


def test_damaged_footers_never_abort_or_mislead(tmp_path):
    paths = [tmp_path / f"{name}.parquet" for name in WRITERS]
    for path, write in zip(paths, WRITERS.values(), strict=True):
        write(path)
    command = [sys.executable, "-m", "tests.sources.parquet.fuzz", "50", "0", *paths]
    child = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[3])
    assert child.returncode == 0, child.stdout[-200:] + child.stderr
    outcomes = Counter(line.split(" ", 2)[2] for line in child.stdout.splitlines())
    assert outcomes.keys() == {"right", "named"}
    assert outcomes.total() == 250
