"""Objects as a zip archive of one JSON document and NumPy arrays. docs/saving.md describes the format.

Only the classes in the schema can be built from a file, so reading one never runs code.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import hashlib
import json
import math
import types
import typing
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ooreg.errors import DataError, NotFoundError, StorageError
from ooreg.storage.atomic import replacing
from ooreg.storage.schema import HASHED, STORED, class_of, tag_of

_DOCUMENT = "ooreg.json"
_LABEL_TYPES = {str(type_): type_ for type_ in (pa.int64(), pa.uint64(), pa.float64(), pa.bool_(), pa.large_string())}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError, AttributeError, RuntimeError)


def _encode(value: Any, put: Callable[[np.ndarray], Any]) -> Any:
    tag = tag_of(type(value)) or type(value).__name__
    if isinstance(value, enum.Enum):
        return {"enum": tag, "name": value.name}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        return {"array": put(value)}
    if isinstance(value, pa.Decimal256Array):
        return {"decimals": value.cast(pa.string()).to_pylist(), "digits": [value.type.precision, value.type.scale]}
    if isinstance(value, pa.Array):
        items = value.to_pylist() if value.type == pa.large_string() else {"array": put(value.to_numpy(False))}
        return {"labels": items, "type": str(value.type)}
    if isinstance(value, list | tuple):
        items = [_encode(item, put) for item in value]
        return {"list": items} if isinstance(value, list) else items
    if isinstance(value, Mapping):
        return {"dict": {key: _encode(item, put) for key, item in value.items()}}
    if hasattr(value, "indptr"):
        return {
            "csr": [put(part) for part in (value.data, value.indices, value.indptr)],
            "shape": list(map(int, value.shape)),
        }
    return {"object": tag, "fields": {name: _encode(item, put) for name, item in _fields(value, tag).items()}}


def _fields(value: Any, tag: str) -> dict[str, Any]:
    own = {field.name: field for field in dataclasses.fields(value) if field.compare}
    if (entry := STORED.get(tag) or HASHED.get(tag)) is None:
        return {name: getattr(value, name) for name in own}
    fields = {name: getattr(value, attribute) for name, attribute in entry.attributes().items()}
    for name in list(fields)[len(entry.fields.split()) :]:
        default = own[entry.attributes()[name]].default
        if fields[name] is default or (type(fields[name]) is type(default) and fields[name] == default):
            del fields[name]
    return fields


def _decode(tree: Any, get: Callable[[str], np.ndarray]) -> Any:
    if isinstance(tree, list):
        return tuple(_decode(item, get) for item in tree)
    match tree:
        case {"enum": tag, "name": name}:
            return class_of(STORED[tag])[name]
        case {"float": text}:
            return float(text)
        case {"array": name}:
            return get(name)
        case {"labels": items, "type": type_}:
            return pa.array(_decode(items, get), _LABEL_TYPES[type_])
        case {"decimals": items, "digits": [precision, scale]}:
            return pa.array(items, pa.string()).cast(pa.decimal256(precision, scale))
        case {"list": items}:
            return [_decode(item, get) for item in items]
        case {"dict": items}:
            return {key: _decode(item, get) for key, item in items.items()}
        case {"csr": names, "shape": shape}:
            from scipy.sparse import csr_array

            matrix = csr_array(tuple(map(get, names)), shape=tuple(shape))
            matrix.check_format(full_check=True)
            return matrix
        case {"object": tag, "fields": fields}:
            cls, attributes = class_of(STORED[tag]), STORED[tag].attributes()
            values = {attributes[name]: _decode(item, get) for name, item in fields.items()}
            for name in (name for name, value in values.items() if not _conforms(value, _hints(cls)[name])):
                raise TypeError(f"{name} of a {tag} has the wrong type")
            return cls(**values)
        case dict():
            raise ValueError("unknown kind of entry")
    return tree


_hints = functools.cache(typing.get_type_hints)


def _conforms(value: Any, hint: Any) -> bool:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return any(_conforms(value, part) for part in parts)
    if origin is tuple and parts[-1] is not ...:
        return isinstance(value, tuple) and len(value) == len(parts) and all(map(_conforms, value, parts))
    if origin in (tuple, list):
        return isinstance(value, origin) and all(_conforms(item, parts[0]) for item in value)
    if origin in (dict, Mapping):
        return isinstance(value, dict) and all(_conforms(item, parts[1]) for item in value.values())
    return hint is Any or not isinstance(hint, type) or isinstance(value, (int, float) if hint is float else hint)


def digest(value: Any) -> str:
    """A hash of any tree of dataclasses, containers and arrays."""

    def put(array: np.ndarray) -> Any:
        return [str(array.dtype), array.shape, hashlib.blake2b(array.tobytes()).hexdigest()]

    return hashlib.blake2b(json.dumps(_encode(value, put)).encode(), digest_size=16).hexdigest()


def write_archive(path: str, kind: str, version: int, value: Any, *, durable: bool = True) -> None:
    with replacing(path, durable=durable) as file:
        pack(file, kind, version, value)


def pack(file: IO[bytes], kind: str, version: int, value: Any) -> None:
    arrays: list[np.ndarray] = []

    def put(array: np.ndarray) -> str:
        arrays.append(array)
        return f"{len(arrays) - 1}.npy"

    document = {"format": kind, "version": version, "content": _encode(value, put)}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))
        for index, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read_archive(path: str, kind: str, newest: int) -> Any:
    try:
        file = open(path, "rb")  # noqa: SIM115 - closed below, apart from errors in its content
    except FileNotFoundError:
        raise NotFoundError(f"There is no file {path!r}.") from None
    except OSError as error:
        raise StorageError(f"Could not read {path}: {error.strerror}.") from error
    with file:
        return unpack(file, path, kind, newest)


def unpack(file: IO[bytes], path: str, kind: str, newest: int) -> Any:
    """`path` names the file in messages."""
    try:
        with zipfile.ZipFile(file) as archive:
            size = file.seek(0, 2)
            # Members are never compressed and are each read once, so a file cannot ask for more memory than its size.
            unread = {info.filename: info for info in archive.infolist() if info.compress_type == zipfile.ZIP_STORED}
            if sum(info.file_size for info in unread.values()) > size:
                raise ValueError("it declares more content than it has")
            document = json.loads(archive.read(unread.pop(_DOCUMENT)))
            if document["format"] != kind or document["version"] < 1:
                raise ValueError(f"it is marked {document['format']!r}, version {document['version']}")
            if document["version"] <= newest:
                return _decode(document["content"], lambda name: _read_array(archive, unread.pop(name)))
    except (*_DAMAGE, OSError, OverflowError) as error:
        raise DataError(f"{path} is damaged, or is not an {kind} ({type(error).__name__}: {error}).") from error
    raise DataError(
        f"{path} is in format version {document['version']}, from a newer ooreg; this one reads up to {newest}. "
        "Upgrade ooreg."
    )


def _read_array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    member: IO[bytes]
    with archive.open(info) as member:
        content = bytearray(member.read())  # Reading to the end checks the CRC before anything is believed.
        member.seek(0)
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        start = member.tell()
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != len(content) - start:
        raise ValueError(f"{info.filename} does not have its declared size and type")
    return np.frombuffer(content, dtype, offset=start).reshape(shape, order="F" if fortran else "C")
