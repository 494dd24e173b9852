"""Stepping in when a library loads one of its modules."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any, TypeAlias

Load: TypeAlias = Callable[[ModuleType], None]
Hook: TypeAlias = Callable[[Load, ModuleType], None]


class _Finder:
    def __init__(self, hooks: Mapping[str, Hook]) -> None:
        self._hooks = hooks

    def find_spec(
        self, name: str, path: Sequence[str] | None, _target: object = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in self._hooks else None
        loader: Any = spec and spec.loader
        if loader:
            loader.exec_module = partial(self._hooks[name], loader.exec_module)
        return spec


def hook_loading(hooks: Mapping[str, Hook]) -> None:
    """From now on, each module named is loaded by its hook, which gets the usual way to do so."""
    sys.meta_path.insert(0, _Finder(hooks))
