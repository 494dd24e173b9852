"""Numbers and tables, as the terminal and the pages show them."""

import math
from typing import Any, NamedTuple

import numpy as np


def number(value: float, signed: bool = False) -> str:
    """Three significant digits; a dash for what is missing."""
    if not np.isfinite(value):
        return "-"
    digits = ",.0f" if abs(value) >= 1000 else ".3g"
    return format(0.0 if abs(value) < 1e-13 else value, f"+{digits}" if signed else digits)


def percent(share: float) -> str:
    """A share as a percentage."""
    if not np.isfinite(share):
        return "-"
    return f"{100 * share:.{1 if abs(share) < 0.1 else 0}f}%"


def share(value: float) -> str:
    """A percentage that is 0% or 100% only if the share is."""
    if not math.isfinite(value):
        return "-"
    gap, digits = (value, 2) if value < 0.5 else (abs(1 - value), 1)
    decimals = 0 if gap < 1e-12 else max(0, digits - 1 - math.floor(math.log10(100 * gap)))
    return f"{100 * value:.{min(decimals, 10)}f}%"


class Table(NamedTuple):
    """Ready to show."""

    title: str
    header: list[str]
    rows: list[list[str]]
    remark: str


def table_cell(value: Any) -> str:
    """Text as it is, and anything else as a number."""
    return value if isinstance(value, str) else number(value)
