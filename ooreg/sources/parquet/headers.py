"""What is read straight from Parquet's Thrift: the headers of pages, and the statistics of column chunks."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

# As parquet.thrift numbers them: the fields of a page's header, of its part for each kind of page, of statistics and of
# a chunk's metadata; and the types of a field.
FULL_SIZE, STORED_SIZE, VERSION_1, DICTIONARY, VERSION_2 = 2, 3, 5, 7, 8
VALUE_COUNT, ENCODING, LEVEL_BYTES = 1, 2, 5
OLD_MOST, OLD_LEAST, NULLS, MOST, LEAST = 1, 2, 3, 5, 6
_DATA_PAGE_OFFSET, _STATISTICS = 9, 12
_INT64, _STRUCT = 6, 12
_HEADER_BYTES = 1 << 14
_CODECS = {"SNAPPY": "snappy", "GZIP": "gzip", "BROTLI": "brotli", "ZSTD": "zstd", "LZ4": "lz4_raw"}


def is_compressed(handle: Any, start: int) -> bool:
    """Whether the page here gives two different sizes. One that cannot be made out is left to PyArrow."""
    try:
        header = page_header(handle, start)
        return header[FULL_SIZE] != header[STORED_SIZE]
    except (LookupError, ValueError, RecursionError):
        return False


def page_header(handle: Any, start: int, most: int = _HEADER_BYTES) -> dict[int, Any]:
    """Leaves the file at the page's content. At `most` so many bytes are read."""
    handle.seek(start)
    header = _struct(stream := io.BytesIO(handle.read(max(0, min(most, _HEADER_BYTES)))))
    handle.seek(start + stream.tell())
    return header


def page_content(handle: Any, header: Mapping[int, Any], chunk: Any) -> bytes | None:
    """After `page_header`, and not for a data page of version 2. None if it cannot be unpacked, as in Hadoop's LZ4."""
    page = bytes(handle.read(min(header[STORED_SIZE], chunk.total_compressed_size)))
    if chunk.compression == "UNCOMPRESSED":
        return page
    size = min(header[FULL_SIZE], chunk.total_uncompressed_size)
    try:
        return pa.decompress(page, size, _CODECS[chunk.compression], asbytes=True)
    except OSError:
        return None


def chunk_statistics(footer: Any, leaves: Mapping[str, int]) -> dict[str, list[dict[int, Any]]]:
    """Those of these columns in each row group. PyArrow's own would abort the process on any that it cannot decode."""
    footer.write_metadata_file(written := io.BytesIO())
    content, groups = written.getvalue(), [footer.row_group(index) for index in range(footer.num_row_groups)]
    streams = {name: io.BytesIO(content) for name in leaves}
    return {name: [_statistics(content, streams[name], g.column(leaves[name])) for g in groups] for name in leaves}


def _statistics(content: bytes, stream: io.BytesIO, chunk: Any) -> dict[int, Any]:
    """A chunk's two sizes and its offset stand in a row just before them, so they are found without parsing all."""
    fields = ((1, chunk.total_uncompressed_size), (1, chunk.total_compressed_size), (2, chunk.data_page_offset))
    mark = b"".join(bytes([16 * step + _INT64]) + _as_varint(2 * abs(value)) for step, value in fields)
    if (start := content.find(mark, stream.tell())) < 0:
        return {}
    stream.seek(start + len(mark))
    number = _DATA_PAGE_OFFSET
    try:
        while True:
            step, type_ = divmod(stream.read(1)[0], 16)
            number += step
            if type_ != _INT64:
                return _struct(stream) if (number, type_) == (_STATISTICS, _STRUCT) else {}
            varint(stream)
    except (LookupError, ValueError):
        return {}


def _as_varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _as_varint(value >> 7)


def _struct(stream: io.BytesIO) -> dict[int, Any]:
    """The integers, bytes and structs of a struct without lists, in Thrift's compact protocol, by field number."""
    fields: dict[int, Any] = {}
    number = 0
    while byte := stream.read(1)[0]:
        step, type_ = divmod(byte, 16)
        number = number + step if step else varint(stream) >> 1
        match type_:
            case 1 | 2:  # True and false.
                pass
            case 4 | 5 | 6:  # Integers, with the sign in the lowest bit.
                fields[number] = varint(stream) >> 1
            case 8:  # Bytes.
                fields[number] = stream.read(varint(stream))
            case 12:
                fields[number] = _struct(stream)
            case _:
                raise ValueError(type_)
    return fields


def varint(stream: io.BytesIO) -> int:
    value = 0
    for shift in range(0, 63, 7):
        byte = stream.read(1)[0]
        value |= (byte & 127) << shift
        if byte < 128:
            return value
    raise ValueError(value)
