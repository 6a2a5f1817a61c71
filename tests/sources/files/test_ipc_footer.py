"""A Feather file's footer must agree with the stream before it."""

import struct

import polars as pl
import pytest

import ooreg
from tests.support import LINE, is_line, mixed, same_fit


@pytest.mark.parametrize("compression", ["uncompressed", "zstd"])
def test_sound_files_pass(tmp_path, compression):
    frame = mixed(60).astype({"a": "category"})
    frame.to_feather(tmp_path / "a.feather", compression=compression, chunksize=7)
    frame[:0].to_feather(tmp_path / "b.feather")
    pl.from_pandas(frame).write_ipc(tmp_path / "c.feather", compression=compression)
    same_fit(ooreg.lm("y ~ x + b", tmp_path), ooreg.lm("y ~ x + b", [frame] * 2))


def test_a_footer_that_differs_from_the_stream_is_refused(tmp_path):
    LINE.to_feather(path := tmp_path / "a.feather", chunksize=2)
    is_line(ooreg.lm("y ~ x", path))
    raw = path.read_bytes()
    start = len(raw) - 10 - int.from_bytes(raw[-10:-6], "little")
    first = 16 + int.from_bytes(raw[12:16], "little")
    for old, new in [
        (struct.pack("<iq", 3, first), struct.pack("<iq", 2, first)),  # Two record batches of the three.
        (b"\1\0\0\0w\0", b"\1\0\0\0v\0"),
        (b"\1\x40\0\0\0", b"\1\x20\0\0\0"),  # Signed integers of 32 bits, not 64.
    ]:
        assert old in raw[start:]
        path.write_bytes(raw[:start] + raw[start:].replace(old, new))
        with pytest.raises(ooreg.OoregError, match=r"a\.feather is damaged: its"):
            ooreg.lm("y ~ x", path)
