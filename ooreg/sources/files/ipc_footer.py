"""The footer of an Arrow IPC (Feather) file, held against the stream that it indexes. PyArrow trusts it."""

from __future__ import annotations

import struct
from typing import Any

import pyarrow as pa

from ooreg.errors import DataError
from ooreg.sources.files.listing import File

FILE_MAGIC = b"ARROW1"
_CONTINUATION = b"\xff" * 4
_TRAILER_BYTES = 4 + len(FILE_MAGIC)
_MOST_GAP = 64 + 8
"""Padding, and the mark that ends the stream."""
_BLOCK = struct.Struct("<qi4xq")
"""A message's offset, and the lengths of its metadata and its body."""
_BLOCK_FIELDS = (2, 3)
"""The dictionaries and the record batches, among the fields of the footer's flatbuffer."""


def check_footer(handle: Any, file: File) -> None:
    """The stream format has no footer, and passes."""
    handle.seek(0)
    head = bytes(handle.read(_MOST_GAP))
    if not head.startswith(FILE_MAGIC):
        return
    schema = pa.ipc.open_file(handle).schema
    start = len(head) - len(head[len(FILE_MAGIC) :].lstrip(b"\0"))
    end = None
    if head.startswith(_CONTINUATION, start):  # Some writers leave out the framing of the first message.
        size = 8 + int.from_bytes(head[start + 4 : start + 8], "little")
        handle.seek(start)
        message, end = bytes(handle.read(min(size, file.size))), start + size
        if not pa.ipc.read_schema(pa.py_buffer(message)).equals(schema):
            raise DataError(f"{file.label} is damaged: its start and its footer differ on its columns.")
    handle.seek(file.size - _TRAILER_BYTES)
    size = int.from_bytes(handle.read(4), "little")
    handle.seek(footer_start := file.size - _TRAILER_BYTES - size)
    for offset, metadata, body in [*sorted(_blocks(bytes(handle.read(size)))), (footer_start, 0, 0)]:
        if end is not None and not 0 <= offset - end <= _MOST_GAP:
            raise DataError(f"{file.label} is damaged: its footer leaves out a record batch, or lists one twice.")
        end = offset + metadata + body


def _blocks(footer: bytes) -> list[tuple[int, ...]]:
    """From a flatbuffer that PyArrow has verified."""

    def number(code: str, at: int) -> int:
        return struct.unpack_from(f"<{code}", footer, at)[0]

    table = number("I", 0)
    slots = table - number("i", table)
    blocks: list[tuple[int, ...]] = []
    for slot in (4 + 2 * field for field in _BLOCK_FIELDS):
        if slot < number("H", slots) and (place := number("H", slots + slot)):
            vector = table + place + number("I", table + place)
            blocks += _BLOCK.iter_unpack(footer[vector + 4 : vector + 4 + _BLOCK.size * number("I", vector)])
    return blocks
