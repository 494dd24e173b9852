"""Loading a user's class or function from `file.py:name`, and running it."""

import os
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

from analytic.errors import InputError, unknown_name
from analytic.models.user_imports import Helpers

_HELPERS_ATTRIBUTE = "_lorawan_harness_helpers"
_OWN_FOLDER = Path(__file__).parent.parent


def load_object(reference: str, base: Path) -> Any:
    """Run the file and its helpers as they are on disk now, and return the named object."""
    file, _, name = reference.rpartition(":")
    path = (base / file).resolve()
    if not file.endswith(".py") or not path.is_file():
        raise InputError(f"{reference!r}: there is no Python file {path}. Write file.py:Name.")
    # Now, or a file beside this one, such as queue.py, would take the place of what they import.
    for library in ("xarray", "scipy.special", "scipy.sparse"):
        import_module(library)
    module = types.ModuleType("user_" + sha256(bytes(path)).hexdigest()[:12])
    module.__file__ = str(path)
    setattr(module, _HELPERS_ATTRIBUTE, Helpers(path.parent))
    sys.modules[module.__name__] = module  # Dataclasses look their module up.
    with guarded(f"{reference!r} cannot be loaded", module):
        # Not importlib: its bytecode cache can miss an edit made within the same second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
        if hasattr(module, name):
            return getattr(module, name)
    public = [each for each in vars(module) if not each.startswith("_")]
    raise InputError(f"{path}: {unknown_name('name', name, public)}")


def load_function(reference: str, base: Path, key: str) -> Callable[..., Any]:
    """From `file.py:function`, which the user gave as the value of `key`."""
    function: Callable[..., Any] = load_object(reference, base)
    if not callable(function):
        raise InputError(f"{key} = {reference!r} is not a function. Name one.")
    return function


@contextmanager
def guarded(failure: str, owner: object = None) -> Iterator[None]:
    """Run code of `owner`, which may be a user's. However that ends early, it is an InputError.

    Otherwise its `sys.exit(0)` would pass for our own verdict.
    """
    module = sys.modules.get(getattr(owner, "__module__", ""), owner)
    helpers = vars(module).get(_HELPERS_ATTRIBUTE) if isinstance(module, types.ModuleType) else None
    try:
        with contained(), helpers.active() if helpers else nullcontext():
            yield
    except KeyboardInterrupt:
        raise
    except InputError as error:
        raise InputError(f"{failure}: {error}") from error
    except BaseException as error:
        raise InputError(f"{failure}: {describe_failure(error)}") from error


@contextmanager
def contained() -> Iterator[None]:
    """Turn `os._exit` into SystemExit, but in a forked child, and undo any change of folder."""
    real_exit, our_id, folder = os._exit, os.getpid(), Path.cwd()
    os._exit = lambda status: sys.exit(status) if os.getpid() == our_id else real_exit(status)
    try:
        yield
    finally:
        os._exit = real_exit
        os.chdir(folder)


def describe_failure(error: BaseException) -> str:
    """One line for an exception in the user's code, with where it was raised."""
    frames = traceback.extract_tb(error.__traceback__)
    foreign = [
        frame
        for frame in frames[1:]
        if "site-packages" not in frame.filename
        and not frame.filename.startswith("<frozen")
        and not Path(frame.filename).is_relative_to(_OWN_FOLDER)
    ]
    own = foreign or frames
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    if isinstance(error, SystemExit):
        return f"it called sys.exit({error.code!r}){place}"
    return f"{type(error).__name__}: {error}{'' if isinstance(error, SyntaxError) else place}"
