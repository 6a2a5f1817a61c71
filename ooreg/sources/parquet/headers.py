"""The header of a Parquet page, for the checks of what a footer says about its pages."""

from __future__ import annotations

import io
from typing import Any

# Its fields, as parquet.thrift numbers them.
FULL_SIZE, STORED_SIZE, VERSION_1, DICTIONARY, VERSION_2 = 2, 3, 5, 7, 8
_HEADER_BYTES = 1 << 14


def is_compressed(handle: Any, start: int) -> bool:
    """Whether the page here gives two different sizes. One that cannot be made out is left to PyArrow."""
    try:
        header = page_header(handle, start)
        return header[FULL_SIZE] != header[STORED_SIZE]
    except (LookupError, ValueError, RecursionError):
        return False


def page_header(handle: Any, start: int) -> dict[int, Any]:
    """Leaves the file at the page's content."""
    handle.seek(start)
    header = _struct(stream := io.BytesIO(handle.read(_HEADER_BYTES)))
    handle.seek(start + stream.tell())
    return header


def _struct(stream: io.BytesIO) -> dict[int, Any]:
    """The integers and structs of a struct in Thrift's compact protocol, by field number. Headers have no lists."""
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
                stream.seek(varint(stream), io.SEEK_CUR)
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
