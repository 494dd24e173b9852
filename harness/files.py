"""Writing files so that a crash leaves the old one, and a spreadsheet runs no formula."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from analytic import InputError

PARTIAL_SUFFIX = ".partial"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write, which then takes the place of `path` in one step."""
    partial = path.with_name(f".{path.name}{PARTIAL_SUFFIX}")
    try:
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically, making its folder if need be."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 atomically."""
    write_bytes(path, text.encode("utf-8", "replace"))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.rename(columns=_as_text)
    for column in safe.columns:
        if not pd.api.types.is_numeric_dtype(safe[column]):
            risky = {each: _as_text(each) for each in safe[column].unique() if _is_formula(each)}
            safe[column] = safe[column].replace(risky) if risky else safe[column]
    write_text(path, safe.to_csv(index=False, lineterminator="\n"))


def check_format(found: object, newest: int, source: Path) -> None:
    """Refuse a stored format that this release does not know. It reads every earlier one."""
    if type(found) is not int or found < 1:
        raise InputError(
            f"{source} states the format version {found!r}, which never existed. It is damaged; "
            "restore it, or make it again."
        )
    if found > newest:
        raise InputError(
            f"{source} has format version {found}, and this release reads up to version {newest}. "
            "Upgrade lorawan-harness."
        )


def _is_formula(cell: Any) -> bool:
    return isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if _is_formula(cell) else cell
