"""A stand-in for a module that a library loads, but seldom uses."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pkgutil import resolve_name
from types import ModuleType
from typing import Any


class Deferred(ModuleType):
    """Stands in for a module, or for anything in it, until that is called."""

    def __getattr__(self, name: str) -> "Deferred":
        if name.startswith("__"):  # The import system's own questions.
            raise AttributeError(name)
        return Deferred(f"{self.__name__}.{name}")

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Load the real thing, and call it."""
        return resolve_name(self.__name__)(*arguments, **options)


@contextmanager
def deferring(*names: str) -> Iterator[None]:
    """What is imported meanwhile gets stand-ins for those of these modules that are not loaded."""
    for name in names:
        sys.modules.setdefault(name, Deferred(name))
    try:
        yield
    finally:
        for name in names:
            if isinstance(sys.modules.get(name), Deferred):
                del sys.modules[name]
