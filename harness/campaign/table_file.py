"""CSV files as spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from analytic import InputError
from harness.campaign.text_file import read_text

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_BLANKS = ("", "na", "n/a", "#n/a", "null", "none", "nan", "-")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number whose one separator could mark either decimals or thousands."""


@dataclass(frozen=True)
class Table:
    """The cells of the known columns, with each row's line number."""

    path: Path
    delimiter: str
    lines: list[int]
    columns: dict[str, list[str]]

    def error(self, row: int, column: str, mend: str) -> InputError:
        """The error for one cell."""
        value = self.columns[column][row]
        return InputError(f"{self.path}, line {self.lines[row]}: {column} = {value!r}. {mend}")

    def numbers(self, column: str, may_be_thousands: bool = True) -> list[float | None]:
        """A column as numbers; None for a blank cell."""
        decimal = self._decimal_mark()
        numbers: list[float | None] = []
        for row, cell in enumerate(self.columns[column]):
            text = cell.replace("\u2212", "-").removeprefix("'").removesuffix("\u00b0")
            if is_blank(text):
                numbers.append(None)
                continue
            if may_be_thousands and _GROUPED.fullmatch(text) and decimal != text[-4]:
                raise self.error(
                    row,
                    column,
                    "This could be decimals or thousands. Save numbers without a thousands "
                    "separator, or with other than three decimals.",
                )
            try:
                number = float(text.replace(",", ".").replace("_", "?"))
            except ValueError:
                number = math.nan
            if not math.isfinite(number):
                raise self.error(row, column, "Give a plain number, with no unit or grouping.")
            numbers.append(number)
        return numbers

    def _decimal_mark(self) -> str | None:
        """The mark that the file's unambiguous numbers use."""
        marks = {
            match[1]
            for name, cells in self.columns.items()
            for cell in (cells if name != "name" else ())
            if (match := re.fullmatch(r"[+-]?\d*([.,])\d+", cell)) and not _GROUPED.fullmatch(cell)
        }
        if len(marks) == 1:
            return marks.pop()
        return "." if self.delimiter == "," and not marks else None


def is_blank(cell: str) -> bool:
    """Whether a cell says nothing."""
    return cell.lower() in _BLANKS


def read_table(
    path: Path, spellings: Mapping[str, str], is_header: Callable[[set[str]], bool], needed: str
) -> tuple[Table, list[str]]:
    """Find the header under any title lines and read the rows. Also returns the unknown columns.

    `spellings` maps a heading, reduced to lower-case letters and digits, to its column.
    """
    lines = read_text(path).split("\n")
    for number, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in _DELIMITERS:
            headings = next(_rows(line, delimiter, path), (0, []))[1]
            names = [spellings.get(_reduced(heading), "") for heading in headings]
            if is_header(set(names)):
                body = _rows("\n".join(lines[number + 1 :]), delimiter, path)
                rows = [(number + 1 + offset, cells) for offset, cells in body if any(cells)]
                unknown = [each for each, name in zip(headings, names, strict=True) if not name]
                return _table(path, delimiter, headings, names, rows), list(filter(None, unknown))
    raise InputError(f"{path} has no header line with {needed}. Add one.")


def _table(
    path: Path,
    delimiter: str,
    headings: list[str],
    names: list[str],
    rows: list[tuple[int, list[str]]],
) -> Table:
    rows = [(line, cells) for line, cells in rows if cells != headings]
    for name in filter(None, names):
        if names.count(name) > 1:
            raise InputError(f"{path} has two columns for {name}. Remove or rename one.")
    if not rows:
        raise InputError(f"{path} has no rows below its header. Add some.")
    for line, cells in rows:
        if any(cells[len(headings) :]):
            raise InputError(
                f"{path}, line {line}: there are more cells than headings. If numbers have "
                "decimal commas, separate the cells with semicolons."
            )
    columns = {
        name: [cells[index] if index < len(cells) else "" for _, cells in rows]
        for index, name in enumerate(names)
        if name
    }
    return Table(path, delimiter, [line for line, _ in rows], columns)


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [unicodedata.normalize("NFC", cell.strip()) for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path} is not valid CSV: {error}. Check its quotes.") from None


def _reduced(heading: str) -> str:
    return re.sub(r"[^a-z0-9]", "", heading.lower())
