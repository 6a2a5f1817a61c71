"""Compiling a slow kernel in another process, while a fit goes on without it.

That process fills the kernel cache and ends, if need be after the program that started it. It holds a lock on a file
meanwhile, so that there is one for each kernel however many programs are running.
"""

from __future__ import annotations

import multiprocessing
import os
import pickle
import pkgutil
import subprocess
import sys
from typing import Any

import numba

from ooreg.blocks.cores import usable_cores

SWITCH = "OOREG_BACKGROUND_COMPILE"
"""The environment variable that turns this off, if it is 0."""
# The fork leaves no child for the program to wait for.
_SCRIPT = f"""import os, sys
os.fork() and os._exit(0)
os.nice(10)
sys.path[:] = sys.argv[3:]
from {__name__} import compile_here
compile_here(*sys.argv[1:3])"""


class Background:
    """For the kernel that `name` finds, as `module:function`."""

    def __init__(self, name: str) -> None:
        self._name, self._tried = name, set[Any]()

    def is_compiling(self, signature: Any, lock_path: str) -> bool:
        """Starts a process unless one is at work. False if that cannot be, or has been tried in vain."""
        if not _may_start():
            return False
        import fcntl

        try:
            with open(lock_path, "ab") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if signature in self._tried:
                    return False
                self._tried.add(signature)
                return self._start(signature, lock.fileno())
        except BlockingIOError:
            return True
        except (OSError, ValueError):
            return False

    def _start(self, signature: Any, lock: int) -> bool:
        command = [sys.executable, "-c", _SCRIPT, self._name, pickle.dumps(signature).hex(), *map(str, sys.path)]
        quiet, settings = subprocess.DEVNULL, {SWITCH: "0", "NUMBA_CACHE_DIR": numba.config.CACHE_DIR}
        return not subprocess.call(
            command,
            stdin=quiet,
            stdout=quiet,
            stderr=quiet,
            env=os.environ | settings,
            pass_fds=[lock],
            process_group=0,  # Out of reach of Ctrl-C. In a session of its own, Linux would ignore its priority.
        )


def compile_here(name: str, signature: str) -> None:
    pkgutil.resolve_name(name).dispatcher.compile(pickle.loads(bytes.fromhex(signature)))


def _may_start() -> bool:
    """A worker of a pool has no core to spare, and in a program that embeds Python, `sys.executable` is the program."""
    is_python = os.path.basename(sys.executable or "").startswith("python") and not hasattr(sys, "frozen")
    is_wanted = os.environ.get(SWITCH) != "0" and os.name == "posix"
    return is_wanted and is_python and usable_cores() > 1 and multiprocessing.parent_process() is None
