"""CSV files of which a spreadsheet runs no formula."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from harness.files.writing import make_room, replacing

if TYPE_CHECKING:
    import pandas as pd


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table atomically, as `stream_csv` does."""
    make_room(path)
    with replacing(path) as partial:
        stream_csv(partial, table)


def stream_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    from pandas.api.types import is_numeric_dtype  # Other files are written without pandas.

    safe = table.rename(columns=_as_text)
    texts = list(safe.columns)
    for place, (_, column) in enumerate(table.items()):  # By place: headings may repeat.
        if not is_numeric_dtype(column):
            distinct = set(column.to_numpy())
            texts += distinct
            if any(map(_is_formula, distinct)):
                safe.isetitem(place, column.map(_as_text).array)
    # Python 3.11 quotes a carriage return only if it ends lines, and unquoted it starts a row.
    line_end = "\r\n" if any(isinstance(each, str) and "\r" in each for each in texts) else "\n"
    with path.open("w", encoding="utf-8", errors="replace", newline="") as stream:
        safe.to_csv(stream, index=False, lineterminator=line_end)


def _is_formula(cell: Any) -> bool:
    return isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if _is_formula(cell) else cell
