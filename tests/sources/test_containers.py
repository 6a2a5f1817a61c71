"""The container never changes the answer."""

import os
import pickle
import sys
import tempfile
import types

import dask.array as da
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather
import pytest
import scipy.sparse

import ooreg
from ooreg.options import Options
from ooreg.sources.base import Sizing, Use
from ooreg.sources.frames.matrices import is_sparse
from ooreg.sources.frames.table import is_frame
from ooreg.sources.opening import open_matrix
from tests.support import LINE, chunks, close, is_line, least_squares, mixed, same_fit, with_ones


def written(frame, folder, name, write, count=3):
    for number, part in enumerate(chunks(frame, count)):
        write(part, folder / name.format(number))
    return folder


def parquet(frame, folder):
    return written(frame, folder, "{}.parquet", lambda part, path: part.to_parquet(path))


def arrow_stream(part, path):
    table = pa.Table.from_pandas(part)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table)


def reusing(frame):
    """An iterator that overwrites one buffer, as a careful reader of a large file might."""
    buffers = {name: frame[name].to_numpy(copy=True)[:2].copy() for name in frame}
    for start in range(0, len(frame), 2):
        for name, buffer in buffers.items():
            buffer[:] = frame[name].to_numpy()[start : start + 2]
        yield buffers


TABLES = {
    "pandas": lambda frame, _: frame,
    "pandas nullable": lambda frame, _: frame.convert_dtypes(),
    "pandas arrow": lambda frame, _: frame.convert_dtypes(dtype_backend="pyarrow"),
    "pandas objects": lambda frame, _: frame.astype(object),
    "polars": lambda frame, _: pl.from_pandas(frame),
    "lazy polars": lambda frame, _: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame, _: pa.concat_tables([pa.Table.from_pandas(frame).slice(*span) for span in ((0, 2), (2,))]),
    "record batch": lambda frame, _: pa.RecordBatch.from_pandas(frame),
    "arrow reader": lambda frame, _: pa.Table.from_pandas(frame).to_reader(4),
    "arrow dataset": lambda frame, folder: ds.dataset(parquet(frame, folder)),
    "filtered dataset": lambda frame, folder: ds.dataset(
        parquet(pd.concat([frame, frame.assign(w=-1)]), folder)
    ).filter(ds.field("w") > 0),
    "duckdb": lambda frame, _: duckdb.from_arrow(pa.Table.from_pandas(frame)),
    "dict of lists": lambda frame, _: frame.to_dict("list"),
    "records": lambda frame, _: frame.to_records(index=False),
    "dask": lambda frame, _: dd.from_pandas(frame, 3),
    "filtered dask": lambda frame, _: (
        lazy := dd.from_pandas(pd.concat([frame.assign(w=-1), frame], ignore_index=True), 5)
    )[lazy.w > 0],
    "shuffled dask": lambda frame, _: dd.from_pandas(frame, 3).shuffle("w"),
    "list": lambda frame, _: [frame[:0], pl.from_pandas(frame[:1]), frame[:0], pa.Table.from_pandas(frame[1:])],
    "function": lambda frame, _: lambda: iter(chunks(frame, 4)),
    "iterator": lambda frame, _: iter(chunks(frame, 8)),
    "function with one buffer": lambda frame, _: lambda: reusing(frame),
    "iterator with one buffer": lambda frame, _: reusing(frame),
    "parquet folder": parquet,
    "parquet glob": lambda frame, folder: f"{parquet(frame, folder)}/*.parquet",
    "parquet list": lambda frame, folder: sorted(parquet(frame, folder).iterdir()),
    "file url": lambda frame, folder: f"file://{parquet(frame, folder)}",
    "row groups": lambda frame, folder: (
        written(frame, folder, "one", lambda part, path: part.to_parquet(path, row_group_size=2), 1) / "one"
    ),
    "csv": lambda frame, folder: written(frame, folder, "{}.csv", lambda part, path: part.to_csv(path)),
    "tsv.gz": lambda frame, folder: written(
        frame, folder, "{}.tsv.gz", lambda part, path: part.to_csv(path, sep="\t", index=False)
    ),
    "feather": lambda frame, folder: written(frame, folder, "{}.feather", pyarrow.feather.write_feather),
    "arrow stream": lambda frame, folder: written(frame, folder, "{}.arrows", arrow_stream),
}


ALIASES = ("parquet glob", "parquet list", "file url")
"""Other names for the files of "parquet folder"."""


@pytest.mark.parametrize("kind", TABLES)
def test_a_line(kind, tmp_path):
    is_line(ooreg.lm("y ~ x", TABLES[kind](LINE, tmp_path)))


@pytest.fixture(scope="module")
def with_gaps():
    frame = mixed(48)[["y", "x", "z", "a", "i", "t", "w"]]
    frame = frame.assign(x=frame.x.mask(frame.z > 4.8), a=frame.a.mask(frame.z < 1.2))
    whole = frame.dropna().assign(z=(frame.z - frame.z.mean()) / frame.z.std())
    a, i = (pd.get_dummies(whole[name], drop_first=True).to_numpy(float) for name in "ai")
    coef, se = least_squares(
        with_ones(np.c_[a, whole.x, i, whole.t, whole.z, a * whole[["x"]].to_numpy()]), whole.y, whole.w
    )
    assert frame.x.hasnans and frame.a.hasnans
    return frame, len(whole), coef, se


@pytest.mark.parametrize("kind", [kind for kind in TABLES if kind not in ALIASES])
def test_factors_transforms_weights_and_gaps(kind, tmp_path, either_size, with_gaps):
    frame, complete, coef, se = with_gaps
    fit = ooreg.lm("y ~ a * x + C(i) + t + scale(z)", TABLES[kind](frame, tmp_path), weights="w", memory="50kB")
    close(fit.coef, coef)
    close(fit.se, se)
    assert (fit.nobs, fit.n_dropped) == (complete, len(frame) - complete)
    assert list(fit.coef.index[[1, 4, 7, 9]]) == ["a[T.q]", "C(i)[T.9]", "t[T.True]", "a[T.q]:x"]


def memmap(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


def sparse_blocks(x):
    return da.from_array(x, chunks=(4, 1)).map_blocks(scipy.sparse.csr_array, dtype=float)


MATRICES = {
    "array": lambda x, _: x,
    "fortran": lambda x, _: np.asfortranarray(x),
    "strided": lambda x, _: np.repeat(x[::-1], 2, axis=1)[::-1, ::2],
    "big-endian": lambda x, _: x.astype(">f8"),
    "int8": lambda x, _: x.astype(np.int8),
    "float16": lambda x, _: x.astype(np.float16),
    "masked": lambda x, _: np.ma.masked_array(x),
    "lists": lambda x, _: x.tolist(),
    "memmap": memmap,
    "pandas": lambda x, _: pd.DataFrame(x),
    "pandas sparse": lambda x, _: pd.DataFrame(x).astype(pd.SparseDtype(float, 0.0)),
    "polars": lambda x, _: pl.DataFrame(x, [f"x{n}" for n in range(x.shape[1])]),
    "dask": lambda x, _: da.from_array(x, chunks=(4, 1)),
    "dask frame": lambda x, _: dd.from_pandas(pd.DataFrame(x), 2),
    "dask sparse": lambda x, _: sparse_blocks(x),
    **{
        f"{name}_{flavour}": lambda x, _, make=getattr(scipy.sparse, f"{name}_{flavour}"): make(x.astype(np.int16))
        for name in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
        for flavour in ("array", "matrix")
    },
}


@pytest.mark.parametrize("kind", MATRICES)
def test_matrices(kind, tmp_path, either_size):
    is_line(ooreg.lm_fit(MATRICES[kind](LINE[["x"]].to_numpy(float), tmp_path), LINE.y.to_numpy()), "x0")
    random = np.random.default_rng(0)
    x, y, w = random.integers(0, 3, (30, 4)).astype(float), random.normal(size=30), random.uniform(1, 2, 30)
    given = MATRICES[kind](x, tmp_path)
    fit = ooreg.lm_fit(given, y, weights=w, memory="5kB")
    coef, se = least_squares(with_ones(x), y, w)
    close(fit.coef, coef)
    close(fit.se, se)
    close(np.asarray(fit.predict(given)), with_ones(x) @ coef)


@pytest.mark.parametrize("once", [False, True])
def test_blocks_may_be_dense_sparse_or_empty(once):
    x, y, w = LINE[["x"]].to_numpy(float), LINE.y.to_numpy(), LINE.w.to_numpy()
    blocks = [(x[:0], y[:0], w[:0]), (scipy.sparse.coo_array(x[:1]), y[:1], w[:1]), (x[1:], y[1:], w[1:])]
    fit = ooreg.lm_fit(iter(blocks) if once else lambda: iter(blocks))
    close(fit.coef, [1.113861386, 0.900990099])
    close(fit.se, [0.768244421, 0.233409411], 3e-9)


def test_dask_arrays_of_unknown_or_different_chunks():
    x, y = da.from_array(np.r_[LINE[["x"]], [[-9]]], 3), da.from_array(np.r_[LINE.y, 0], 2)
    keep = x[:, 0] >= 0
    is_line(ooreg.lm_fit(x[:6], y[:6]), "x0")
    is_line(ooreg.lm_fit(x[keep], y.rechunk(3)[keep]), "x0")
    is_line(ooreg.lm_fit(x[keep], LINE.y.to_numpy()), "x0")


def test_chunks_that_are_empty_or_all_null():
    nulls = pd.DataFrame({"x": [None, None], "y": [None, None]})
    for parts in ([LINE[:0], LINE[:1], LINE[:0], nulls, LINE[1:]], [nulls, nulls.astype(float), LINE]):
        is_line(ooreg.lm("y ~ x", parts))
        is_line(ooreg.lm("y ~ x", iter(parts)))
    data = mixed(40)
    fit = ooreg.lm("y ~ a", iter([data[:3].assign(a=np.nan), data]))
    close(fit.coef, ooreg.lm("y ~ a", data).coef)


def test_a_lazily_filtered_frame_is_computed_once_for_each_pass():
    computed = []
    lazy = dd.from_map(lambda part: computed.append(1) or LINE, range(4), meta=LINE[:0])
    fit = ooreg.lm("y ~ x", lazy[lazy.x > 0])
    assert (fit.nobs, fit.passes, len(computed)) == (20, 1, 4)


def test_a_one_shot_iterator_is_spooled_only_for_a_second_pass(monkeypatch):
    data, spools, real = mixed(4000), [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: spools.append(1) or real(**options))
    same_fit(ooreg.lm("y ~ x + z", iter(chunks(data, 9)), memory="100kB"), ooreg.lm("y ~ x + z", data))
    assert not spools
    same_fit(ooreg.lm("y ~ x + a", iter(chunks(data, 9)), memory="100kB"), ooreg.lm("y ~ x + a", data))
    assert spools


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize("make", [np.asarray, scipy.sparse.csr_array])
def test_rows_that_were_put_aside_come_in_batches_as_short_as_a_later_plan_asks(make, again):
    x, uses = np.arange(2000.0).reshape(1000, 2), {"y": Use.ANY}
    table = open_matrix(iter([(make(x[:500]), x[:500, 0]), (make(x[500:]), x[500:, 0])]), {}, Options())
    plan = table.settle(uses, Sizing(500, 1, 1000), again=again).plan(uses, Sizing(70, 1, 1000))
    batches = [batch for part in plan.partitions for batch in part.batches()]
    assert max(batch.rows for batch in batches) == 70
    close(np.vstack([with_ones(batch.matrix)[:, 1:] for batch in batches]), x)
    close(np.concatenate([batch.columns["y"] for batch in batches]), x[:, 0])


def test_a_function_that_changes_its_rows_is_caught(large):
    seeds = iter(range(9))
    with pytest.raises(ooreg.OoregError, match="changed between passes"):
        ooreg.lm("y ~ x", lambda: [mixed(500, next(seeds))], vcov="HC0", memory="20kB")


def test_a_polars_enum_declares_its_order(tmp_path):
    frame = pl.from_pandas(mixed(40)).with_columns(
        pl.col("a").cast(pl.Enum(["r", "q", "p"])), pl.col("b").cast(pl.Categorical)
    )
    frame.write_parquet(tmp_path / "enum.parquet")
    for data in (frame, frame.lazy(), tmp_path / "enum.parquet"):
        assert list(ooreg.lm("y ~ a + b", data).coef.index[1:4]) == ["a[T.q]", "a[T.p]", "b[T.l]"]


def test_a_slice_is_pickled_without_its_parent():
    from ooreg.sources.frames.table import Frame

    part = Frame.of(pa.table({"x": np.arange(1e6)}), "data").part(["x"], 0, 10, 10)
    assert len(pickle.dumps(part)) < 2000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ooreg.lm("y ~ x", np.zeros((3, 2))), "use lm_fit"),
        (lambda: ooreg.lm("y ~ x", []), "empty"),
        (lambda: ooreg.lm("y ~ x", iter([])), "gave no data"),
        (lambda: ooreg.lm("y ~ x", LINE[:0]), "no rows"),
        (lambda: ooreg.lm("y ~ x", {"y": [1, 2], "x": [1]}), "numbers of rows differ"),
        (lambda: ooreg.lm("y ~ x", {"y": [1, 2], "x": [1, "a"]}), "'x'.*one plain type"),
        (lambda: ooreg.lm("y ~ x", pa.table({"y": [1], "x": [[1]]})), "'x'.*list"),
        (lambda: ooreg.lm("y ~ x", LINE.set_axis(["x", "y", "x"], axis=1)), "more than one column named 'x'"),
        (lambda: ooreg.lm("y ~ x", [LINE, LINE[["y"]]]), "frame 1 of the list has no column 'x'"),
        (lambda: ooreg.lm("y ~ x", [LINE, LINE.astype({"x": str})]), "'x' holds text in frame 1"),
        (lambda: ooreg.lm("y ~ x", [LINE.astype({"x": str}), LINE]), "'x' holds numbers in frame 1"),
        (lambda: ooreg.lm("y ~ x", LINE.assign(x=np.nan)), "no complete rows.*'x' is missing in 6"),
        (lambda: ooreg.lm("y ~ x", LINE.assign(x=[1, None] * 3), missing="raise"), "'x' has a missing value"),
        (lambda: ooreg.lm("y ~ log(x)", LINE), "'log\\(x\\)' has the infinite value -inf.*x is 0"),
        (lambda: ooreg.lm("y ~ x:z", LINE.assign(z=[np.inf, 1, 2, 3, 4, 5])), "'z' has the infinite value inf"),
        (lambda: ooreg.lm("y ~ scale(log(x))", LINE), "infinite value"),
        (lambda: ooreg.lm("y ~ x", LINE.assign(w=-LINE.w), weights="w"), "'w' has a negative weight, -1"),
        (lambda: ooreg.lm("y ~ x", LINE.assign(w=0), weights="w"), "6 have a weight of zero"),
        (
            lambda: ooreg.lm("y ~ x", LINE.assign(w=0.5), weights="w", weight_type="frequency"),
            "fractional frequency weight",
        ),
        (lambda: ooreg.lm("y ~ x", lambda: [LINE], weights=LINE.w), "in memory"),
        (lambda: ooreg.lm("y ~ x", LINE, wieghts="w"), "Did you mean 'weights'"),
        (lambda: ooreg.lm("y ~ x", LINE, memory="lots"), "memory must be a size"),
        (lambda: ooreg.lm("y ~ x", LINE, ridge=-1), "ridge must be"),
        (lambda: ooreg.lm("y ~ x", LINE, solver="lbfgs"), "solver must be one of"),
        (lambda: ooreg.lm("y ~ x", LINE, sep=";"), "CSV files only"),
        (lambda: ooreg.lm_fit(LINE[["x"]]), "y is missing"),
        (lambda: ooreg.lm("y ~ x", {"y": LINE.y[::-1], "x": LINE.x}), "different orders"),
        (lambda: ooreg.lm("y ~ x", LINE.y), "no column 'x'"),
        (lambda: ooreg.lm_fit([(LINE[["x", "w"]], LINE.y), (LINE[["w", "x"]], LINE.y)]), "'w', 'x' in block 1"),
        (lambda: ooreg.lm_fit(LINE[["x"]], LINE.y[:5]), "X has 6, y has 5"),
        (lambda: ooreg.lm_fit(LINE[["x"]], LINE.y[::-1]), "different orders"),
        (lambda: ooreg.lm_fit(LINE[["x"]], LINE.y, weights=LINE[["y", "w"]]), "one value per row"),
        (lambda: ooreg.lm_fit(LINE[["x"]].astype(str), LINE.y), "use a formula"),
        (lambda: ooreg.lm_fit(LINE[["x"]].to_numpy() * 1j, LINE.y), "real numbers"),
        (lambda: ooreg.lm_fit(np.array([[1, 2], [3, np.inf]]), [1, 2]), "'x1' of X has the infinite value"),
        (
            lambda: ooreg.lm_fit(scipy.sparse.csr_array([[1, 2], [3, np.inf]]), [1, 2]),
            "'x1' of X has the infinite value",
        ),
        (lambda: ooreg.lm_fit(lambda: [(np.ones((2, 1)), [1, 2]), (np.ones((2, 2)), [1, 2])]), "2 columns in block 1"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ooreg.OoregError, match=message):
        call()


def test_no_files(tmp_path):
    (tmp_path / "flights").mkdir()
    with pytest.raises(FileNotFoundError, match="Did you mean 'flights'"):
        ooreg.lm("y ~ x", tmp_path / "flihgts")
    for path in (tmp_path / "flights", os.path.join(tmp_path, "*.parquet")):
        with pytest.raises(FileNotFoundError, match="[Nn]o (data )?file"):
            ooreg.lm("y ~ x", path)


def test_a_library_that_another_thread_is_still_importing_is_not_looked_at(monkeypatch):
    for name in ("scipy.sparse", "polars", "dask.dataframe"):
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
    assert is_sparse(scipy.sparse.eye_array(2)) and not is_sparse(np.eye(2))
    assert is_frame(pl.DataFrame()) and not is_frame(scipy.sparse.dok_array((1, 1)))
