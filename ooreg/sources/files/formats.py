"""Which of the listed files hold data, and in what format."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from ooreg.errors import DataError, NotFoundError
from ooreg.options import Options
from ooreg.sources.files.copies import tail_of
from ooreg.sources.files.lake_folders import Lake, lake_around, lake_at, look_ahead
from ooreg.sources.files.listing import File, files_in, places_of
from ooreg.sources.files.text import marked_encoding, open_bytes

_EXTENSIONS = {
    "parquet": ("parquet", "parq", "pq"),
    "csv": ("csv", "tsv", "psv", "tab"),
    "arrow": ("arrow", "arrows", "feather", "ipc"),
    "svmlight": ("svm", "svmlight", "libsvm"),
    "npz": ("npz",),
    "mtx": ("mtx",),
}
_FORMAT_OF = {ending: format_ for format_, endings in _EXTENSIONS.items() for ending in endings}
_PACKED = ("gz", "bz2", "zst", "zstd", "lz4", "xz", "zip")
_MAGIC = {
    rb"PAR1": "parquet",
    rb"ARROW1|\xff\xff\xff\xff": "arrow",
    rb"(\xef\xbb\xbf)?%%MatrixMarket": "mtx",
    rb"(?s)PK\x03\x04.{26}(indices|row|coords|offsets|data|format|shape)\.npy": "npz",
}
_CONVERT = "Save it as Parquet or CSV, or pass it as a frame"
_OTHER_FORMATS = {
    rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:|\s*\[\s*\[': (
        "JSON or JSON Lines",
        "Save it as Parquet or CSV, or pass pyarrow.dataset.dataset(path, format='json')",
    ),
    rb"(?i)\s*<(!doctype html|html)": ("a web page", "Give the address of the data file itself"),
    rb"\s*<\?xml": ("XML", _CONVERT),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the file itself with git lfs pull"),
    rb"ORC[\x00-\x08\x0a-\x1f][^\0]*\0": ("an ORC file", "Pass pyarrow.dataset.dataset(path, format='orc')"),
    rb"Obj\x01": ("an Avro file", _CONVERT),
    rb"FEA1\0": ("a Feather file of version 1", "Pass pyarrow.feather.read_table(path)"),
    rb"PAR1\x15|ARROW1\0": ("a compressed Parquet or Arrow file", "Unpack it"),
    rb"\x89HDF": ("an HDF5 file", _CONVERT),
    rb"\x93NUMPY": ("a NumPy array", "Pass np.load(path, mmap_mode='r') to lm_fit or glm_fit"),
    rb"\x80[\x02-\x05]": ("a pickle", _CONVERT),
    rb"\xd0\xcf\x11\xe0": ("a spreadsheet workbook", "Save the sheet as CSV"),
    rb"SQLite format 3|(?s:.{8})DUCK.\0": ("a database", "Pass the result of a query, as an Arrow stream or a frame"),
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": ("a Stata file", _CONVERT),
    rb"\$FL[23]@": ("an SPSS file", _CONVERT),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", _CONVERT),
    rb"(RDX[23]\n)?X\n\0\0\0": ("an R data file", _CONVERT),
}
_NOT_DATA = re.compile(r"thumbs\.db|.*\.(md|json|ya?ml|log|html|pdf|png|py|sh|r|ini|ooreg)", re.IGNORECASE)
_NOTICE = re.compile(r"(readme|licen[cs]e)(\.\w+)?", re.IGNORECASE)
_HEAD_BYTES = 1024


def data_files(paths: Sequence[str], options: Options, plain_text: str) -> tuple[list[File], str] | Lake:
    """The files to read and their one format, or the table whose log tells them.

    `plain_text` is the format to assume when nothing tells.
    """
    places = places_of(paths, options.storage_options)
    may_be_lake = len(places) == 1 and options.format in (None, "parquet")
    suspects = [place for place in places if named_format(place.path) in (None, "parquet")]
    look_ahead(suspects, may_be_folder=may_be_lake and named_format(places[0].path) is None)
    if may_be_lake and (lake := lake_at(places[0])):
        return lake
    files = files_in(places)
    if lake := lake_around([file for file in files if named_format(file.name) in (None, "parquet")], files):
        return lake
    files = _without_companions(files)
    first = files[0]
    with first.expecting([(0, _HEAD_BYTES), tail_of(first.size)]):  # Its reader asks for both ends.
        return _with_format(files, options, plain_text)


def _with_format(files: list[File], options: Options, plain_text: str) -> tuple[list[File], str]:
    if options.format:
        return files, options.format
    named = {format_: file for file in files if (format_ := named_format(file.name))}
    if len(named) > 1:
        first, second = list(named.values())[:2]
        raise DataError(
            f"{first.label} and {second.label} differ in format. Choose one kind with a glob, as in '*.csv'."
        )
    head = files[0].head(64)
    marked = next((format_ for magic, format_ in _MAGIC.items() if re.match(magic, head)), None)
    format_ = marked or next(iter(named), plain_text)
    if marked is None and format_ != "npz":
        _refuse_other_format(files[0])
    return files, format_


def named_format(path: str) -> str | None:
    stem, dot, ending = path.lower().rpartition(".")
    return _FORMAT_OF.get(stem.rpartition(".")[2] if dot and ending in _PACKED else ending)


def _head(file: File) -> bytes:
    """The first bytes once unpacked; for text, in UTF-8."""
    with open_bytes(file) as handle:
        head = bytes(handle.read(_HEAD_BYTES))
    encoding = marked_encoding(head)
    return head.decode(encoding, "ignore").removeprefix("\ufeff").encode() if encoding else head


def _without_companions(files: list[File]) -> list[File]:
    """Leave out the notes, scripts and pictures that lie beside the data."""
    kept = [file for file in files if not (file.in_folder and _NOT_DATA.fullmatch(file.name))]
    notices = [file for file in kept if file.in_folder and _NOTICE.fullmatch(file.name)]
    other = next((file for file in kept if file not in notices), None)
    skipped = {file.path for file in notices if not _holds_data(file, other)}
    kept = [file for file in kept if file.path not in skipped]
    kept = kept or [file for file in files if file.name.lower().endswith((".json", ".log"))]
    if not kept:
        raise NotFoundError(f"There are no data files beside {files[0].label}.")
    return kept


def _holds_data(notice: File, other: File | None) -> bool:
    """For a file named as a README or a licence: `license.csv` may be a table of licences."""
    format_ = named_format(notice.name)
    if other is None or format_ not in (None, "csv"):
        return format_ is not None
    if format_ is not None:
        return named_format(other.name) in (None, format_)
    same_ending = os.path.splitext(notice.name)[1] == os.path.splitext(other.name)[1]
    return same_ending and _head(notice).splitlines()[:1] == _head(other).splitlines()[:1]


def _refuse_other_format(file: File) -> None:
    head = _head(file)
    for magic, (name, remedy) in _OTHER_FORMATS.items():
        if re.match(magic, head):
            raise DataError(f"{file.label} is {name}, which ooreg does not read. {remedy}.")
