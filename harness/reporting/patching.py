"""Changing a library's function for a while, without disturbing other threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def replaced(owner: Any, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """In this thread, the owner's function is called through `wrapper`, which gets it first."""
    plain, thread = getattr(owner, name), threading.get_ident()

    def call(*arguments: Any, **options: Any) -> Any:
        if threading.get_ident() == thread:
            return wrapper(plain, *arguments, **options)
        return plain(*arguments, **options)

    setattr(owner, name, call)
    try:
        yield
    finally:
        setattr(owner, name, plain)
