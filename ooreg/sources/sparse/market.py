"""Matrix Market files, and files that hold one value for each row."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ooreg.errors import DataError, warn
from ooreg.sources.files.listing import File
from ooreg.sources.files.text import marked_encoding, open_bytes
from ooreg.sources.frames.matrices import is_sparse

_BANNER = b"%%MatrixMarket"
_HEADER = re.compile(rb"(?:[ \t]*(?:%[^\n]*)?\n)*+(?P<sizes>[^\n]*)\n")
_NUMBER = r"(?i:[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity))"
_VALUES = {b"real": [_NUMBER], b"double": [_NUMBER], b"integer": [r"[-+]?\d+"], b"pattern": []}
_MISSING = frozenset(("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"))


def _content(file: File) -> bytes:
    """Text comes in UTF-8, with every line ended by a line feed."""
    with open_bytes(file) as handle:
        content = bytes(handle.read())
    if content.startswith(b"\x93NUMPY"):
        return content
    if encoding := marked_encoding(content[:256]):
        content = content.decode(encoding, "replace").removeprefix("\ufeff").encode()
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a \t\n") + b"\n"


def read_market(file: File) -> Any:
    """A whole Matrix Market file. Its entries come in any order, so it cannot be streamed by rows."""
    return _market(_content(file), file)


def _market(content: bytes, file: File) -> Any:
    import scipy.io

    try:
        _check_entries(content)
        return scipy.io.mmread(io.BytesIO(content))
    except (ValueError, OverflowError) as error:
        raise DataError(f"{file.label} is not a valid Matrix Market file: {error}") from None


def _check_entries(content: bytes) -> None:
    """SciPy stops at the end of a number and ignores the rest of its line, so it would misread `2,5` and `2.5D3`."""
    words, header = content[: content.index(b"\n")].lower().split(), _HEADER.match(content)
    if not content.startswith(_BANNER) or len(words) < 5 or header is None:
        raise ValueError("it should start as in '%%MatrixMarket matrix coordinate real general', and give its sizes.")
    if (values := _VALUES.get(words[3].removeprefix(b"unsigned-"))) is None:
        raise ValueError(f"its values are {words[3].decode(errors='replace')}, not real.")
    is_sparse_form = words[2] == b"coordinate"
    if not re.fullmatch(rb"\s*\d+(\s+\d+){1,2}\s*", header["sizes"]):
        raise ValueError(f"its sizes are {header['sizes'][:80].decode(errors='replace')!r}.")
    sizes = [int(size) for size in header["sizes"].split()]
    if (sizes[-1] if is_sparse_form else sizes[0] * (sizes[1] - 1) // 2) > len(content):
        raise ValueError("it is too short for its sizes. Is it cut off?")
    fields = [r"\d+", r"\d+", *values] if is_sparse_form else values
    line = r"[ \t]*(" + r"[ \t]+".join(fields) + r"[ \t]*)?\n"
    body = pa.array([memoryview(content)[header.end() :]], pa.large_binary())
    if not pc.match_substring_regex(body, f"^({line})*$")[0].as_py():
        start = re.compile(f"(?:{line})*+".encode()).match(content, header.end()).end()  # type: ignore[union-attr]
        number, shown = content.count(b"\n", 0, start) + 1, content[start : start + 80].partition(b"\n")[0]
        raise ValueError(f"line {number} is {shown.decode(errors='replace')!r}, which is no entry of such a matrix.")


def read_vector(file: File, *, labels: bool = False) -> Any:
    """Per-row values from a `.npy` file, a Matrix Market file or a text file with one on each line."""
    content = _content(file)
    if content.startswith(_BANNER):
        vector = _market(content, file)
        return vector.toarray() if is_sparse(vector) else vector
    if content.startswith(b"\x93NUMPY"):
        try:
            return np.load(io.BytesIO(content), allow_pickle=False)
        except Exception as error:  # Its header is parsed as Python.
            raise DataError(f"{file.label} is damaged, or holds no plain array: {error}") from None
    text = content.decode(errors="backslashreplace")
    if not labels and text.strip():
        try:
            return np.loadtxt(io.StringIO(text), ndmin=1)
        except ValueError:
            pass
    cells = {
        number: line.strip().rstrip(",;").strip('"').strip()
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.startswith("# ")
    }
    if len(cells) == 1 and labels:  # All on one line, which NumPy reads too.
        return _labels(text.split())
    if not labels:
        return _numbers(cells, file)
    # A heading cannot be told from a label, and with one blank line for a missing value the count would still match.
    if len(re.findall(r"\n[ \t]*(?=\n)", text.lstrip())) == 1:
        warn(f"{file.label} has a blank line, which is skipped. Write NA for a missing label, and give no heading.")
    return _labels(list(cells.values()))


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(_NUMBER, cell, re.ASCII))


def _numbers(cells: dict[int, str], file: File) -> np.ndarray:
    """By their lines. A heading is skipped: were it a value, the count of rows would not match."""
    values = []
    for index, (number, cell) in enumerate(cells.items()):
        if cell.lower() in _MISSING or _is_number(cell := cell.replace("\u2212", "-")):
            values.append(np.nan if cell.lower() in _MISSING else float(cell))
        elif index:
            raise DataError(f"Line {number} of {file.label} has {cell[:80]!r}, where one number should be.")
    return np.array(values)


def _labels(cells: list[str]) -> Any:
    """As numbers, if that keeps them all apart."""
    distinct = {cell for cell in cells if cell.lower() not in _MISSING}
    texts = {cell: cell.removesuffix(".0") if _is_number(cell) else cell for cell in distinct}
    if all(map(_is_number, distinct)) and len(set(map(float, distinct))) == len(set(texts.values())):
        return np.array([float(cell) if cell in distinct else np.nan for cell in cells])
    return pa.array([texts.get(cell) for cell in cells], pa.string())
