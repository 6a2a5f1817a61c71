"""Whatever state the cache of compiled kernels is in, a kernel gives its own answer."""

import importlib.util
import shutil
import sys
import types

import pytest

from ooreg.blocks import kernel_cache

SOURCE = """
from ooreg.blocks.jit import kernel
from ooreg.constants import FACTOR

@kernel
def times(value):
    return FACTOR * value
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Defines the kernel anew, as another process would. Its factor comes from a module that it imports."""
    (tmp_path / "ooreg").mkdir()
    (tmp_path / "kernels.py").write_text(SOURCE)
    monkeypatch.setattr(kernel_cache, "_ROOT", tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def define(factor=3):
        (tmp_path / "ooreg" / "constants.py").write_text(f"FACTOR = {factor}")
        constants = types.ModuleType("ooreg.constants")
        constants.FACTOR = factor
        monkeypatch.setitem(sys.modules, "ooreg.constants", constants)
        kernel_cache._stamp.cache_clear()
        spec = importlib.util.spec_from_file_location("kernels", tmp_path / "kernels.py")
        monkeypatch.setitem(sys.modules, "kernels", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.times

    return define


def loads(times, value=5, expected=15):
    assert times(value) == expected
    return bool(times.stats.cache_hits)


def test_a_kernel_is_kept_until_a_module_that_it_imports_changes(fresh):
    assert [loads(fresh()), loads(fresh()), loads(fresh(4), 5, 20), loads(fresh(4), 5, 20)] == [False, True] * 2


@pytest.mark.parametrize(
    "damage",
    [lambda raw: b"", lambda raw: raw[:-99], lambda raw: raw[:900] + bytes([raw[900] ^ 1]) + raw[901:]],
    ids=["empty", "cut off", "one bit"],
)
def test_a_damaged_entry_is_replaced(fresh, tmp_path, damage):
    loads(fresh())
    (entry,) = tmp_path.rglob("*.kernel")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [loads(fresh()), loads(fresh())] == [False, True]


def test_an_entry_of_another_signature_is_not_used(fresh, tmp_path):
    times = fresh()
    assert (times(5), times(0.5)) == (15, 1.5)
    first, second = tmp_path.rglob("*.kernel")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert not loads(fresh(), 0.5, 1.5)


def test_an_entry_that_can_be_neither_read_nor_replaced(fresh, tmp_path):
    loads(fresh())
    (entry,) = tmp_path.rglob("*.kernel")
    entry.unlink()
    entry.mkdir()
    assert not loads(fresh())


def test_a_folder_that_is_lost_after_the_import(fresh, tmp_path):
    times = fresh()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert not loads(times)


def test_a_disk_without_room(fresh, tmp_path):
    resource, times = pytest.importorskip("resource"), fresh()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        value = times(5)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert value == 15
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
