"""What a report says of imported series."""

from typing import NamedTuple

import xarray as xr

from analytic.wording import plural
from harness.reporting.formatting import number
from harness.results.series import SHARES, series_of, summed


class Totals(NamedTuple):
    """One series, added up over time."""

    node: str
    header: list[str]
    rows: list[list[str]]
    left_out: int


def series_totals(tree: xr.DataTree, most_rows: int) -> list[Totals]:
    """A table for each series that has counts, with a row for each run, gateway or data rate."""
    tables = []
    for node, series in series_of(tree).items():
        totals = summed(series, "time_s", "device")
        names = [name for name in ("sent", "received", "frames", *SHARES) if name in totals]
        if not names:
            continue
        keys = [str(dim) for dim in totals[names[0]].dims]
        table = (totals if keys else totals.expand_dims("row")).to_dataframe()
        table = table.dropna(how="all", subset=names).reset_index()
        keys = ["file" if key == "run" else key for key in keys]
        rows = [
            [
                *(str(row[key]) for key in keys),
                *(number(row[name]) if name in SHARES else _count(row[name]) for name in names),
            ]
            for row in table[:most_rows].to_dict("records")
        ]
        tables.append(Totals(node, [*keys, *names], rows, len(table) - len(rows)))
    return tables


def series_extent(tree: xr.DataTree) -> str:
    """How much was imported, in words; empty if no series was."""
    series = list(series_of(tree).values())
    if not series:
        return ""
    runs = max(each.sizes.get("run", 1) for each in series)
    last_s = max(each["time_s"].values.max() for each in series)
    return f"{len(series)} imported series; {runs:,} {plural('run', runs)}, to {last_s:g} s"


def _count(value: float) -> str:
    return f"{value:,.0f}" if value % 1 == 0 else number(value)
