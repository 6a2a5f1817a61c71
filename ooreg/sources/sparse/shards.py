"""Matrices on disk: svmlight files, and folders of `.npz` shards."""

from __future__ import annotations

import functools
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.errors import DataError, warn
from ooreg.options import Options
from ooreg.sources.base import Batch, Column, MatrixInfo, Plan, Sizing, Table, Use
from ooreg.sources.files.listing import File, files_digest, list_files
from ooreg.sources.files.spool import Held, Spool
from ooreg.sources.frames.matrices import Matrix, SparseMatrix, array_matrix
from ooreg.sources.frames.table import Frame, FrameTable, first_type
from ooreg.sources.sparse.market import read_vector
from ooreg.sources.sparse.svmlight import Entries, read_entries

Loader = Callable[[], tuple[Matrix, dict[str, Any]]]


@dataclass(frozen=True)
class Shard:
    """Some rows of a matrix, which `load` gives with any per-row columns that are stored beside them."""

    load: Loader
    rows: int
    origin: str
    nbytes: int
    given: Mapping[str, Any]
    """Per-row columns from the caller, which take the place of stored ones."""
    names: tuple[str, ...] = ()
    batch_rows: int = 1

    def frame(self) -> Frame:
        matrix, stored = self.load()
        return Frame.of({**stored, **self.given}, self.origin, matrix)

    def batches(self) -> Iterator[Batch]:
        for batch in self.frame().part(self.names, 0, self.rows, self.batch_rows).batches():
            yield replace(batch, borrowed=False)


class ShardTable(Table):
    steady = True

    def __init__(
        self, files: Sequence[File], shards: Sequence[Shard], info: MatrixInfo, vectors: Mapping[str, Any]
    ) -> None:
        self.files, self.matrix = files, info
        self.paths = [file.path for file in files if file.filesystem is None]
        self._given = Frame.of(vectors, "the per-row arrays")
        total = sum(shard.rows for shard in shards)
        if not total:
            raise DataError(f"{files[0].label} has no rows.")
        if vectors and self._given.rows != total:
            raise DataError(f"The files hold {total:,} rows, but {next(iter(vectors))} has {self._given.rows:,}.")
        stops = np.cumsum([shard.rows for shard in shards]).tolist()
        self._shards = [
            replace(shard, given={name: self._given.column(name)[stop - shard.rows : stop] for name in vectors})
            for shard, stop in zip(shards, stops, strict=True)
            if shard.rows
        ]
        first = self._shards[0].frame()
        self.names = list(first.keys)
        self._columns = {name: first_type([first.describe(name)]) for name in self.names}

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        return {name: self._columns[name] for name in uses}

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        parts = [replace(shard, names=tuple(uses), batch_rows=sizing.batch_rows) for shard in self._shards]
        return Plan(parts, max(shard.nbytes for shard in parts))

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        return files_digest(self.files) + FrameTable([self._given]).fingerprint(
            dict.fromkeys(self._given.keys, Use.ANY)
        )


def svmlight_table(files: Sequence[File], vectors: Mapping[str, Any], options: Options) -> Table:
    """Parse the text once, since its width is known only at its end. What the budget cannot hold goes to disk."""
    spool, room = Spool(), options.memory // 8
    pieces: list[tuple[Callable[[], Entries], int, str, int]] = []
    least, most, entries = 1, 0, 0
    for file in files:
        for piece in read_entries(file, min(1 << 22, max(1 << 14, options.memory // 64))):
            least, most = int(piece.indices.min(initial=least)), int(piece.indices.max(initial=most))
            entries += len(piece.indices)
            room -= piece.nbytes
            get = Held(piece) if room > 0 else spool.put(piece)
            pieces.append((get, len(piece.labels), file.label, piece.nbytes))
    zero_based = least == 0 if options.zero_based is None else options.zero_based
    if least == 0 and not zero_based:
        raise DataError(f"{files[0].label} has an index 0, but its indices should start at 1. See zero_based=.")
    if options.n_features and options.zero_based is None and 0 < least <= most < options.n_features:
        warn(f"{files[0].label} does not show where its indices start, so 1 is assumed. Pass zero_based= to settle it.")
    width = options.n_features or most + zero_based
    if most + zero_based > width:
        raise DataError(f"{files[0].label} has the index {most}, beyond the {width} columns expected. See n_features=.")
    shards = [
        Shard(functools.partial(_load_entries, get, width, zero_based), rows, origin, size, {})
        for get, rows, origin, size in pieces
    ]
    per_row = entries / max(1, sum(shard.rows for shard in shards))
    return ShardTable(files, shards, MatrixInfo(width, None, True, False, per_row, zero_based), vectors)


def _load_entries(get: Callable[[], Entries], width: int, zero_based: bool) -> tuple[Matrix, dict[str, Any]]:
    piece = get()
    return SparseMatrix(piece.data, piece.indices - int(not zero_based), piece.indptr, width), {"y": piece.labels}


def npz_table(files: Sequence[File], vectors: Mapping[str, Any]) -> Table:
    """Shards from `scipy.sparse.save_npz`. A shard's response is its member `y`, or the file `NAME.y.npy` beside it."""
    beside = {file.path: file for file in files if file.path.endswith(".y.npy")}
    shards, found, weighted = [], list[File](), dict[bool, str]()
    for file in (file for file in files if file.path not in beside):
        rows, size, has_weights = _read_npz(file, _npz_facts)
        response = os.path.splitext(file.path)[0] + ".y.npy"
        if response not in beside and "y" not in vectors and file.filesystem is None and os.path.isfile(response):
            found += list_files([response], {})
            beside[response] = found[-1]
        shards.append(Shard(functools.partial(_load_npz, file, beside.get(response)), rows, file.label, size, {}))
        weighted |= {has_weights: file.label} if rows else {}
    if len(weighted) > 1 and "weights" not in vectors:
        raise DataError(f"{weighted[True]} has weights, but {weighted[False]} has none. Give them to every shard.")
    first = next((shard for shard in shards if shard.rows), shards[0])
    table = ShardTable([*files, *found], shards, first.load()[0].info(), vectors)
    table.slow = True
    return table


def _npz_facts(archive: Any) -> tuple[int, int, bool]:
    """Its rows, its unpacked size, and whether it has weights."""
    return int(archive["shape"][0]), sum(member.file_size for member in archive.zip.filelist), "weights" in archive


def _read_npz(file: File, read: Callable[[Any], Any]) -> Any:
    with file.open() as handle:
        try:
            with np.load(handle, allow_pickle=False) as archive:
                return read(archive)
        except (KeyError, ValueError, TypeError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise DataError(f"{file.label} is damaged, or not from scipy.sparse.save_npz: {error}") from None


def _load_npz(file: File, response: File | None) -> tuple[Matrix, dict[str, Any]]:
    import scipy.sparse

    stored = _read_npz(file, lambda archive: {name: archive[name] for name in ("y", "weights") if name in archive})
    if response is not None:
        stored["y"] = read_vector(response)

    def checked(archive: Any) -> Any:
        archive.zip.fp.seek(0)
        matrix = scipy.sparse.load_npz(archive.zip.fp)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return matrix

    return array_matrix(_read_npz(file, checked)), stored
