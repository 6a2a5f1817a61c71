"""An array put aside in a nameless temporary file, which takes memory only while it is being read."""

from __future__ import annotations

import mmap
import tempfile

import numpy as np

from ooreg.errors import StorageError


class Mapped:
    def __init__(self, vector: np.ndarray) -> None:
        try:
            with tempfile.TemporaryFile(prefix="ooreg-") as file:
                file.write(vector.data)
                file.flush()
                self._mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError as error:
            raise StorageError(
                f"Could not put columns aside in {tempfile.gettempdir()}: {error}. "
                "Set TMPDIR to a folder with more room, or raise memory=."
            ) from error
        self.vector = np.frombuffer(self._mapping, vector.dtype)

    def release(self) -> None:
        """Give back the pages that reading took. The vector stays valid."""
        if hasattr(mmap, "MADV_DONTNEED"):
            self._mapping.madvise(mmap.MADV_DONTNEED)
