"""Loading a user's class or function from `file.py:name`."""

import sys
import traceback
import types
from hashlib import sha256
from pathlib import Path
from typing import Any

from analytic.errors import InputError, unknown_name


def load_object(reference: str, base: Path) -> Any:
    """Run the file as it is on disk now, and return the named object."""
    file, _, name = reference.rpartition(":")
    path = (base / file).resolve()
    if not file.endswith(".py") or not path.is_file():
        raise InputError(f"{reference!r}: there is no Python file {path}. Write file.py:Name.")
    module = types.ModuleType("user_" + sha256(bytes(path)).hexdigest()[:12])
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # Dataclasses look their module up.
    sys.path.insert(0, str(path.parent))
    try:
        # Not importlib: its bytecode cache can miss an edit made within the same second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"{reference!r} cannot be loaded: {describe_failure(error)}") from error
    finally:
        sys.path.remove(str(path.parent))
    if not hasattr(module, name):
        public = [each for each in vars(module) if not each.startswith("_")]
        raise InputError(f"{path}: {unknown_name('name', name, public)}")
    return getattr(module, name)


def describe_failure(error: Exception) -> str:
    """One line for an exception in the user's code, with where it was raised."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames[1:] if "site-packages" not in frame.filename] or frames
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{'' if isinstance(error, SyntaxError) else place}"
