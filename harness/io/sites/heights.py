"""The vertical columns of a site file: heights above the ground, and altitudes above the sea."""

import re
from functools import partial
from typing import Any

import numpy as np

from analytic.scenario.sites import ALTITUDES_M
from harness.io import cells
from harness.io.headings import words_of
from harness.io.sites.positions import DERIVED_RANK
from harness.io.tables import Column, Table

_TALLEST_MAST_M = 300
_HIGHEST_FLIGHT_M = 10_000
_INLAND_ALTITUDE_M = 100
"""Among sites that are mostly higher than this, an altitude of 0 is unlikely to be real."""
_EITHER = ("z_m", "elevation_m")
"""A survey gives altitudes under these headings, and ns-3 and Helium give heights."""
_BASE = re.compile(r"\b(?:building|roof|rooftop) (?:height|ht)\b")
_ALTITUDES = ("altitude_m", "ground_m", *_EITHER)


def share_third_axis(tables: list[Table]) -> bool:
    """Tell whether the tables have one vertical column each, the same, with a value in each row.

    Heights and altitudes then give the same distances between the antennas.
    """
    axes = {
        tuple(filter(table.columns.__contains__, ("height_m", *_ALTITUDES))) for table in tables
    }
    if len(axes) != 1 or len(axis := axes.pop()) != 1 or axis[0] not in _EITHER:
        return False
    return not any(any(map(cells.is_blank, each.columns[axis[0]][0].cells)) for each in tables)


def read_heights(table: Table, is_third_axis: bool) -> dict[str, list[Any]]:
    """An altitude beside a height is that of the ground. Alone, it is that of the antenna.

    With `is_third_axis`, it makes no difference whether z or elevation is a height or an altitude.
    """

    def height_m(cell: str, column: Column) -> float:
        return cells.within(table.measure(cell, column), 0, _HIGHEST_FLIGHT_M, "m")

    _apply_altitude_mode(table)
    heights_m = table.read("height_m", height_m, "the height above the ground", "m")
    if heights_m:
        _check_heights(table, heights_m)
    elif not is_third_axis:
        _check_not_heights(table)
    what = f"the {'ground' if heights_m else 'antenna'}'s altitude above sea"
    what = "the third coordinate" if is_third_axis else what
    read = (table.read(each, partial(_altitude_m, table), what, "m") for each in _ALTITUDES)
    fields = {"height_m": heights_m} if heights_m else {}
    if altitudes_m := next(filter(None, read), None):
        if not is_third_axis:
            altitudes_m = _without_false_zeros(table, altitudes_m)
        pairs = zip(altitudes_m, heights_m or [None] * len(altitudes_m), strict=True)
        fields["altitude_m"] = [None if a is None else a + (h or 0) for a, h in pairs]
    return fields


def altitude_column(table: Table) -> Column:
    """Give the column from which the altitudes were read."""
    columns = (column for each in _ALTITUDES for column in table.columns.get(each, ()))
    return next(column for column in columns if column.heading in table.used)


def _altitude_m(table: Table, cell: str, column: Column) -> float:
    return cells.within(table.measure(cell, column), ALTITUDES_M[0], _HIGHEST_FLIGHT_M, "m")


def _check_heights(table: Table, heights_m: list[float | None]) -> None:
    """Refuse heights that may be counted from the sea or from a roof, and not from the ground."""
    column, tallest_m = table.used_column("height_m"), max(filter(None, heights_m), default=0)
    says_ground = column.meaning.rank.alias_index > 0 or table.is_named("height_m")
    bases = (each for each in table.others if _BASE.search(" ".join(words_of(each))))
    is_of_mast = {"mast", "pole"} & {*words_of(column.heading)} and not table.is_named("height_m")
    if is_of_mast and (base := next(bases, None)):
        raise table.ask(
            f"the mast of {column.heading} may stand on top of {base}. If so, put their sum in a "
            "column height_m, and remove those two.",
            table.holds("If it is counted from the ground", "height_m", column.heading),
        )
    if tallest_m > _TALLEST_MAST_M and not says_ground:
        raise table.error(
            heights_m.index(tallest_m),
            column,
            "That is higher than a mast, and may be an altitude.",
            table.holds(f"If {column.heading} is above the sea", "altitude_m", column.heading),
            table.holds("If it is above the ground", "height_m", column.heading),
        )


def _check_not_heights(table: Table) -> None:
    """Refuse a z or an elevation whose values could mostly be heights."""
    for quantity in _EITHER:
        found = table.parse_optional(quantity, partial(_altitude_m, table))
        values_m = list(filter(None, found[1])) if found else []
        if found and values_m and np.median(values_m) <= _TALLEST_MAST_M:
            heading = found[0].heading
            raise table.ask(
                f"{heading} could be the height above the ground or the altitude above the sea.",
                table.holds("If it is the antenna's height above the ground", "height_m", heading),
                table.holds("To ignore it", quantity, "")
                if table.first("altitude_m")
                else table.holds("If it is the altitude", "altitude_m", heading),
            )


def _apply_altitude_mode(table: Table) -> None:
    """Move the altitudes that KML's altitudeMode marks as relative into a column of heights."""
    mode, altitude = table.first("altitude_mode"), table.first("altitude_m") or table.first("z_m")
    if mode is None or altitude is None:
        return
    rows = list(zip((cell.lower() for cell in mode.cells), altitude.cells, strict=True))
    heights = [cell if how == "relativetoground" else "" for how, cell in rows]
    altitude.cells[:] = [cell if how in ("", "absolute") else "" for how, cell in rows]
    meaning = altitude.meaning._replace(quantity="height_m", rank=DERIVED_RANK)
    table.columns.setdefault("height_m", []).append(Column(altitude.heading, meaning, heights))
    table.used[mode.heading] = "what tells heights from altitudes"


def _without_false_zeros(table: Table, altitudes_m: list[float | None]) -> list[float | None]:
    """Network servers write 0 for an altitude that nobody gave."""
    known_m = [each for each in altitudes_m if each]
    if 0 not in altitudes_m or (known_m and np.median(known_m) < _INLAND_ALTITUDE_M):
        return altitudes_m
    zeros = altitudes_m.count(0)
    table.remarks.append(f"An altitude of 0 is taken as unknown, in {zeros:,} of the rows.")
    return [each or None for each in altitudes_m]
