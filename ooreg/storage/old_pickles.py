"""Pickles of 0.3.0 name classes by module. While one is read, this stands in for the modules that have gone."""

from __future__ import annotations

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ooreg.storage.schema import PICKLED, Entry, class_of


def install() -> None:
    sys.meta_path.append(_OldModules())


class _OldModules:
    """An import hook that answers for those modules and their packages, and for no other name."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if any(f"ooreg.{entry.pickled}".startswith((f"{name}:", f"{name}.")) for entry in PICKLED):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for entry in PICKLED:
            home, _, name = f"ooreg.{entry.pickled}".partition(":")
            if home == module.__name__:
                setattr(module, name, _stand_in(entry) if entry.fields else class_of(entry))


def _stand_in(entry: Entry) -> type:
    """A class whose instances become today's once they are given their old fields."""

    class StandIn:
        def __setstate__(self, state: dict[str, Any]) -> None:
            vars(self).update({own: state[old] for old, own in entry.attributes().items() if old in state})
            self.__class__ = class_of(entry)

    return StandIn
