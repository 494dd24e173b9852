"""The error raised for bad input."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the mend."""


class KeyValueError(InputError):
    """One key is at fault, so that a caller can say where that key was given."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, suggesting the nearest that does."""
    names = list(known)
    close = get_close_matches(str(name).lower(), names, n=1, cutoff=0.6)
    if close:
        mend = f"Did you mean {close[0]!r}?"
    elif len(names) > 30:
        mend = "`lorawan-harness list` shows the valid names."
    else:
        mend = f"Choose from: {', '.join(names)}."
    return InputError(f"unknown {kind} {name!r}. {mend}")
