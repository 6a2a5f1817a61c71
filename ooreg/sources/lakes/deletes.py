"""The positions of the rows that were deleted without rewriting their file. Each is read along with that file."""

from __future__ import annotations

import json
import zlib
from dataclasses import dataclass

import numpy as np
import pyarrow.parquet as pq

from ooreg.errors import DataError, import_extra
from ooreg.sources.files.listing import File

_VECTOR_MAGIC = (1681511377).to_bytes(4, "little")
_PUFFIN_MAGIC = b"PFA1"
_PUFFIN_TRAILER = 12
"""The footer's length, its flags and the magic bytes."""


def _positions(vector: bytes, label: str, extra: str) -> np.ndarray:
    """Both formats hold a magic number, and then a 64-bit Roaring bitmap in its portable form."""
    if not vector.startswith(_VECTOR_MAGIC):
        raise DataError(f"{label} has a deletion vector of an unknown kind.")
    try:
        bitmap = import_extra("pyroaring", extra).BitMap64.deserialize(vector[len(_VECTOR_MAGIC) :])
    except (ValueError, IndexError) as error:
        raise DataError(f"{label} has a damaged deletion vector: {error}") from error
    return np.frombuffer(bitmap.to_array(), np.uint64).astype(np.int64)


@dataclass(frozen=True)
class InlineVector:
    """Delta Lake's, where it is small enough for the log."""

    vector: bytes
    label: str

    def __call__(self) -> np.ndarray:
        return _positions(self.vector, self.label, "delta")


@dataclass(frozen=True)
class StoredVector:
    """It lies between its length and its checksum."""

    file: File
    offset: int
    length: int
    extra: str

    def __call__(self) -> np.ndarray:
        with self.file.open() as handle:
            handle.seek(self.offset)
            framed = bytes(handle.read(self.length + 8))
        size, vector, checksum = int.from_bytes(framed[:4], "big"), framed[4:-4], int.from_bytes(framed[-4:], "big")
        if size != len(vector) or checksum != zlib.crc32(vector):
            raise DataError(f"{self.file.label} is damaged: a deletion vector fails its checksum.")
        return _positions(vector, self.file.label, self.extra)


@dataclass(frozen=True)
class PuffinVector:
    """Iceberg's, in a file that holds those of several data files."""

    file: File
    data_file: str

    def __call__(self) -> np.ndarray:
        with self.file.open() as handle:
            handle.seek(end := self.file.size - _PUFFIN_TRAILER)
            trailer = bytes(handle.read(_PUFFIN_TRAILER))
            if trailer[4:] != bytes(4) + _PUFFIN_MAGIC:
                raise DataError(f"{self.file.label} is damaged, or is a Puffin file with a compressed footer.")
            handle.seek(end - (size := int.from_bytes(trailer[:4], "little")))
            footer = bytes(handle.read(size))
        try:
            blobs = [blob for blob in json.loads(footer)["blobs"] if blob["type"] == "deletion-vector-v1"]
            own = [blob for blob in blobs if blob["properties"]["referenced-data-file"] == self.data_file]
            vectors = [StoredVector(self.file, blob["offset"], blob["length"] - 8, "iceberg") for blob in own]
        except (ValueError, LookupError, TypeError) as error:
            raise DataError(f"{self.file.label} is damaged: its footer cannot be read ({error}).") from error
        return np.concatenate([np.empty(0, np.int64), *(vector() for vector in vectors)])


@dataclass(frozen=True)
class PositionFile:
    """Iceberg's Parquet file of paths and positions."""

    file: File
    data_file: str

    def __call__(self) -> np.ndarray:
        with self.file.open() as handle:
            own = [("file_path", "=", self.data_file)]
            found = pq.read_table(handle, columns=["pos"], filters=own, use_threads=False, pre_buffer=False)
        return found["pos"].to_numpy()
