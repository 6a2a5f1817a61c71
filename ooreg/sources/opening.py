"""Choosing the table for whatever the caller passed."""

from __future__ import annotations

import io
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import pyarrow as pa

from ooreg.errors import DataError, NotFoundError, OptionError
from ooreg.options import Options
from ooreg.sources.base import Table, is_a
from ooreg.sources.dask.matrix import DaskMatrixTable
from ooreg.sources.dask.pairing import computed
from ooreg.sources.dask.table import DaskFrameTable, is_dask
from ooreg.sources.files.formats import data_files
from ooreg.sources.files.lake_folders import Lake
from ooreg.sources.files.listing import File, list_files, warn_of_order
from ooreg.sources.frames.arrays import block_frames, matrix_frame
from ooreg.sources.frames.duckdb_relation import DuckDbTable, is_relation
from ooreg.sources.frames.polars_lazy import PolarsLazyTable
from ooreg.sources.frames.streams import StreamTable, with_enums
from ooreg.sources.frames.table import Frame, FrameTable, is_frame

_TEXT_OPTIONS = ("sep", "decimal", "thousands", "encoding", "skip_rows", "na_values")


def open_table(data: Any, wanted: Set[str], options: Options, defaults: Mapping[str, Any] | None = None) -> Table:
    """The table for a formula's `data`. `wanted` holds the column names that the model mentions.

    `defaults` stand in for CSV options that are not given.
    """
    paths = as_paths(data)
    found = data_files(paths, options, "csv") if paths else None
    if isinstance(found, Lake) or is_a(data, "deltalake", "DeltaTable") or is_a(data, "pyiceberg", "Table", "DataScan"):
        from ooreg.sources.lakes.opening import open_lake

        _refuse_text_options(options)
        return open_lake(found if paths else data, options)
    files, format_ = found or ([], None)
    if format_ == "csv":
        from ooreg.sources.csv.table import CsvTable

        unset = {name: value for name, value in (defaults or {}).items() if getattr(options, name) is None}
        types = {name: type_ for name, type_ in (defaults or {}).get("types", {}).items() if name in wanted}
        return CsvTable(files, wanted, replace(options, **unset, types={**types, **options.types}))
    _refuse_text_options(options)
    if format_ == "parquet":
        from ooreg.sources.parquet.table import ParquetTable

        return ParquetTable(files)
    if format_ == "arrow":
        from ooreg.sources.frames.arrow import IpcTable

        return IpcTable(files)
    if format_ is not None:
        raise DataError(f"{files[0].label} is a matrix without column names: use lm_fit or glm_fit, with no formula.")
    return _open_object(data)


def _open_object(data: Any) -> Table:
    if is_a(data, "pandas", "Series") or is_a(data, "polars", "Series"):
        data = {data.name: data}
    if is_frame(data):
        return FrameTable([Frame.of(computed(data) if isinstance(data, Mapping) else data, "the data")])
    if is_a(data, "dask.dataframe", "DataFrame"):
        return DaskFrameTable(data)
    if is_a(data, "polars", "LazyFrame"):
        return PolarsLazyTable(data)
    if is_relation(data):
        return DuckDbTable(data)
    if is_a(data, "pyarrow.dataset", "Dataset"):
        from ooreg.sources.frames.dataset import DatasetTable

        return DatasetTable(data)
    if isinstance(data, list | tuple):
        if not data:
            raise NotFoundError("The list of files or frames is empty.")
        return FrameTable(list(_frames(data, "list")))
    if callable(data):
        return StreamTable(lambda: _frames(data(), "iterator"), rereadable=True)
    if isinstance(data, io.IOBase):
        raise DataError("An open file cannot be read in parallel or twice. Pass its path.")
    if hasattr(data, "__arrow_c_stream__") or (isinstance(data, Iterable) and not hasattr(data, "shape")):
        return StreamTable(lambda: _frames(data, "iterator"), rereadable=False)
    raise DataError(
        f"data must be a path, a frame, an Arrow table or an iterator of frames, not {type(data).__name__}. "
        "For matrices, use lm_fit or glm_fit."
    )


def _frames(items: Any, container: str) -> Iterator[Frame]:
    if is_frame(items):
        items = [items]
    elif hasattr(items, "__arrow_c_stream__") and not isinstance(items, pa.RecordBatchReader):
        reader = pa.RecordBatchReader.from_stream(items)
        items = with_enums(reader) if is_relation(items) else reader
    elif not isinstance(items, Iterable):
        raise DataError(f"The function must return an iterator of frames, not {type(items).__name__}.")
    if isinstance(items, pa.RecordBatchReader):  # Even without a batch, it has columns.
        items = itertools.chain(items, [items.schema.empty_table()])
    for number, item in enumerate(items):
        if _is_path(item):
            raise DataError(f"{os.fspath(item)!r} is a path among frames. Pass paths as a list, as in sorted(...).")
        yield Frame.of(item, f"frame {number} of the {container}")


def open_matrix(x: Any, vectors: Mapping[str, Any], options: Options, *, with_response: bool = True) -> Table:
    """The table for `X`, with the per-row arrays (`y`, `weights` and so on) as its columns."""
    from ooreg.sources.sparse.market import read_vector

    _refuse_text_options(options)
    files = {name: _one_file(name, vector, options) for name, vector in vectors.items() if _is_path(vector)}
    read = {name: read_vector(file, labels=name.startswith(("cluster", "fold"))) for name, file in files.items()}
    table = _matrix_table(x, {**vectors, **read}, options, with_response)
    table.paths = [*table.paths, *(file.path for file in files.values() if file.filesystem is None)]
    return table


def _one_file(name: str, path: Any, options: Options) -> File:
    files = list_files([os.fspath(path)], options.storage_options)
    if len(files) > 1:
        raise DataError(f"{name} must be one file, but {os.fspath(path)!r} names {len(files):,}.")
    return files[0]


def _matrix_table(x: Any, vectors: Mapping[str, Any], options: Options, with_response: bool) -> Table:
    from ooreg.sources.sparse import market, shards

    if is_dask(x):
        return DaskMatrixTable(x, vectors, options.client)
    vectors = computed(vectors, x)
    if _is_path(x) and os.fspath(x).lower().endswith(".npy"):
        raise DataError(f"Pass {os.fspath(x)} as an array: np.load(path, mmap_mode='r') reads it piece by piece.")
    if paths := as_paths(x):
        if isinstance(found := data_files(paths, options, "svmlight"), Lake):
            raise DataError(f"{found.label} has named columns: fit it with a formula, through lm or glm.")
        files, format_ = found
        if vectors:
            warn_of_order(paths, files)
        if format_ == "svmlight":
            return shards.svmlight_table(files, vectors, options)
        if format_ == "npz":
            return shards.npz_table(files, vectors)
        if format_ != "mtx":
            raise DataError(f"{files[0].label} has named columns: fit it with a formula, through lm or glm.")
        if len(files) > 1:
            raise DataError(f"X must be one Matrix Market file, but {len(files)} were given.")
        table = FrameTable([matrix_frame(market.read_market(files[0]), vectors, "X and y")])
        table.paths = [files[0].path]
        return table
    if callable(x) or isinstance(x, Iterator) or (isinstance(x, list) and with_response and "y" not in vectors):
        if vectors:
            raise OptionError(f"With an iterator of blocks, {next(iter(vectors))} cannot be passed apart from them.")
        start = x if callable(x) else lambda: x
        return StreamTable(
            lambda: block_frames(start(), with_response=with_response), rereadable=not isinstance(x, Iterator)
        )
    return FrameTable([matrix_frame(computed(x) if is_frame(x) and isinstance(x, Mapping) else x, vectors, "X and y")])


def holds_matrix(paths: Sequence[str], options: Options) -> bool:
    """Whether these files are for `open_matrix`, not `open_table`."""
    found = data_files(paths, options, "csv")
    return not isinstance(found, Lake) and found[1] in ("svmlight", "npz", "mtx")


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def as_paths(data: Any) -> list[str]:
    items = data if isinstance(data, list | tuple | Set) else [data]
    paths = [os.fspath(item) for item in items] if all(map(_is_path, items)) else []
    return sorted(paths) if isinstance(data, Set) else paths


def _refuse_text_options(options: Options) -> None:
    given = [name for name in _TEXT_OPTIONS if getattr(options, name) is not None]
    if given or options.types:
        raise OptionError(f"{given[0] if given else 'types'}= applies to CSV files only.")
