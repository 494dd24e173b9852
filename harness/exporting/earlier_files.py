"""Which files an export may replace.

The first release kept no ledger, and its commands must be repeatable. So a file that is older than
its folder's ledger counts as an export if it has an export's headings. A copy of it is kept, since
nothing tells whether it was edited.
"""

import filecmp
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from harness.exporting import mat_outline
from harness.files.ownership import check_replaceable, predates_ledger

_LEAST_SHARE_OF_COLUMNS = 1 / 3
"""Tables have gained columns since, and lost none."""
_UNREADABLE = (ValueError, OSError, NotImplementedError)


def check_earlier_files(successors: dict[Path, Path], main_file: Path) -> list[Path]:
    """Refuse any old file, mapped to its successor, that is no export. Returns those to copy."""
    suffix = main_file.suffix.lower()
    older = [old for old in successors if old.is_file() and predates_ledger(old, "export")]
    headings = {old: _headings(new, suffix) for old, new in successors.items()} if older else {}
    known = {name for tables in headings.values() for names in tables.values() for name in names}
    alike = [old for old in older if _alike(_headings(old, suffix), headings[old], known)]
    if len(alike) == 1 and main_file not in alike:  # An export's side files come together.
        alike = []
    doubtful = []

    def is_export(old: Path) -> bool:
        if _holds_the_same(old, successors[old], suffix):
            return True
        doubtful.append(old)
        return old in alike

    for old in successors:
        check_replaceable(old, "export", is_export)
    return doubtful


def _headings(path: Path, suffix: str) -> dict[str, Sequence[str]]:
    """By table; empty if the file is not of this format."""
    try:
        if suffix == ".mat":
            return mat_outline.field_names(path)
        if suffix == ".parquet":
            from pyarrow import parquet

            return {"": parquet.read_schema(path).names}
        return {"": list(pd.read_csv(path, nrows=0))}
    except _UNREADABLE:
        return {}


def _alike(
    old: dict[str, Sequence[str]], new: dict[str, Sequence[str]], known: Collection[str]
) -> bool:
    return bool(old) and all(
        table in new
        and len(names) > max(1, _LEAST_SHARE_OF_COLUMNS * len(new[table]))
        and names[0] == new[table][0]
        and all(name in known for name in names)
        for table, names in old.items()
    )


def _holds_the_same(old: Path, new: Path, suffix: str) -> bool:
    """Then replacing it loses nothing, whoever wrote it."""
    if suffix == ".csv":
        return filecmp.cmp(old, new, shallow=False)
    if _headings(old, suffix) != _headings(new, suffix):  # Spares reading a large foreign file.
        return False
    try:
        if suffix == ".mat":
            return mat_outline.content_digest(old) == mat_outline.content_digest(new)
        return bool(pd.read_parquet(old).equals(pd.read_parquet(new)))
    except _UNREADABLE:
        return False
