"""Files that appear whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from typing import IO

from ooreg.errors import OoregError, OptionError, StorageError


@contextlib.contextmanager
def replacing(path: str, *, durable: bool = True) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete. `durable` makes it outlast a power cut too."""
    target = os.path.realpath(path)
    if "://" in path or (os.path.exists(target) and not os.path.isfile(target)):
        raise OptionError(f"Cannot write to {path}: give the name of a local file.")
    folder, name = os.path.split(target)
    partial = os.path.join(folder, f".{name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
        if os.path.exists(target):
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        if isinstance(error, OoregError):
            raise
        raise StorageError(f"Could not write {path}: {error.strerror or error}. Nothing was changed.") from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)


def refuse_overwrite(path: str, inputs: Iterable[str]) -> None:
    if os.path.exists(path) and any(os.path.exists(source) and os.path.samefile(path, source) for source in inputs):
        raise OptionError(f"The output {path} is also an input. Choose another name.")
