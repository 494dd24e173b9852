"""The positions in site files: which columns give them, and how all files come to share a plane."""

import re
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from analytic import InputError
from analytic.arrays import Array
from harness.io import cells
from harness.io.cells import WEB_MERCATOR, CellError
from harness.io.choices import Answer
from harness.io.headings import Meaning, Rank, words_of
from harness.io.projection import centre_of, from_web_mercator, to_local_metres
from harness.io.sheets import GEOMETRY
from harness.io.tables import Column, Parser, Table

POSITION_COLUMNS = (
    ("x_m", "y_m"),
    ("latitude", "longitude"),
    ("latitude, longitude",),
    ("longitude, latitude",),
    ("point",),
)
"""Each of these groups of quantities gives a position."""
SAME_POSITION_M = 0.01
DERIVED_RANK = Rank(True, 1000)
"""A column that is derived from another has this rank, below every column of the file itself."""

_PAIRS = ("latitude, longitude", "longitude, latitude")
_MAX_COORDINATE_M = 1e8
_UTM_EASTINGS_M = (1e5, 9e5)
_WIDEST_NETWORK_DEGREES, _NEAR_DEGREES = 10, 1
_GRID_WORDS = frozenset(["utm", "easting", "eastings", "east"])
_WKT_POINT = re.compile(
    r"(?:SRID=4326;)?(?:MULTI)?POINT\s*Z?\s*\(+\s*([^\s(),]+)\s+([^\s(),]+)(?:\s+([^\s(),]+))?\s*\)+",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Positions:
    """Rows of latitude and longitude, or of x and y in metres."""

    in_degrees: bool
    values: Array


def read_positions(table: Table, prefers_degrees: bool) -> Positions:
    """Read a table's positions. If it has both metres and degrees, `prefers_degrees` decides."""
    has_metres = table.columns.keys() >= {"x_m", "y_m"}
    if has_metres and _has_degrees(table) and not table.is_named("x_m"):
        # GIS tools add X and Y in the layer's units, which may well be degrees.
        latitude = table.first("latitude")
        is_geojson = latitude is not None and latitude.heading.startswith(GEOMETRY)
        is_chosen = prefers_degrees or is_geojson or table.is_named("latitude")
        has_metres = not is_chosen and _has_true_metres(table)
    if has_metres:
        return _read_metres(table)
    if table.columns.keys() >= {"latitude", "longitude"}:
        axes = [_required(table, name, _angle) for name in ("latitude", "longitude")]
        for name in ("latitude", "longitude"):
            table.used[table.columns[name][0].heading] = f"the {name}"
        return Positions(True, np.array(axes, float).T)
    for order in filter(table.columns.__contains__, _PAIRS):
        values = np.array(_required(table, order, _pair_of_angles), float)
        table.used[table.columns[order][0].heading] = order
        return Positions(True, values if order == "latitude, longitude" else values[:, ::-1])
    return _read_wkt_points(table)


def located_part(table: Table) -> tuple[Table, Array]:
    """Give the rows that have a position as a table of their own, and tell which those are."""
    groups = [group for group in POSITION_COLUMNS if table.columns.keys() >= {*group}]
    is_placed = np.zeros(len(table.lines), bool)
    for column in (each for group in groups for name in group for each in table.columns[name]):
        is_placed |= [not cells.is_blank(cell) for cell in column.cells]
    if is_placed.all():
        return table, is_placed
    part = replace(table, columns=deepcopy(table.columns), others=deepcopy(table.others))
    part.keep(np.flatnonzero(is_placed).tolist())
    table.remarks.append(
        f"Rows without a position, which have only their measured links: {(~is_placed).sum():,}."
    )
    return part, is_placed


def read_alike(tables: dict[str, Table]) -> dict[str, Positions]:
    """Read the positions of several tables, either all in metres or all in degrees."""
    positions = {key: read_positions(table, False) for key, table in tables.items()}
    if len({each.in_degrees for each in positions.values()}) > 1:
        degrees = next(each.values for each in positions.values() if each.in_degrees)
        for key in [key for key in tables if not positions[key].in_degrees]:
            table = tables[key]
            table.used.clear()
            positions[key] = _in_degrees_if_near(table, read_positions(table, True), degrees)
            if not positions[key].in_degrees:
                paths = " and ".join(dict.fromkeys(str(each.path) for each in tables.values()))
                raise table.choices.question(
                    f"{paths} mix metres with degrees. Use one kind in both.",
                    *_as_degrees(table, positions[key].values),
                )
    # One position says little, so it is judged with the others. So are gateways, which are few.
    all_values = np.vstack([np.empty((0, 2)), *(each.values for each in positions.values())])
    for key, table in tables.items():
        values = positions[key].values
        stands_alone = table.kind.subject == "device" and np.ptp(values, axis=0).any()
        check_not_degrees(table, positions[key], values if stands_alone else all_values)
    return positions


def check_not_degrees(table: Table, positions: Positions, network: Array) -> None:
    """Refuse x and y that may be degrees, judging by the positions of a whole `network`."""
    x, y = table.first("x_m"), table.first("y_m")
    if positions.in_degrees or x is None or y is None or x.heading.startswith(GEOMETRY):
        return
    if table.is_named("x_m") or x.meaning.unit not in (None, "m") or not (network % 1).any():
        return
    span = np.ptp(network, axis=0).max()
    is_finer_than_cm = (np.abs(network * 100 - np.round(network * 100)) > 1e-6).any()
    is_likely = x.meaning.unit is None or is_finer_than_cm or 0 < span <= 1
    if is_likely and span <= _WIDEST_NETWORK_DEGREES and _as_degrees(table, network):
        raise table.ask(
            f"{x.heading} and {y.heading} could be degrees as well as metres.",
            *_as_degrees(table, network),
            table.holds("If they are metres", "x_m", x.heading, "m"),
        )


def on_plane_m(positions: dict[str, Positions]) -> dict[str, Array]:
    """Give all positions in metres. Degrees are projected around the first table's centre."""
    if not any(each.in_degrees for each in positions.values()):
        return {key: each.values for key, each in positions.items()}
    origin = _centre(list(positions.values()))
    return {key: to_local_metres(each.values, origin) for key, each in positions.items()}


def origin_of(first: Table, positions: list[Positions]) -> tuple[float, float] | None:
    """Give the latitude and longitude of 0, 0, from the first table and the positions of all.

    A table that was read in metres has an origin only if it has degrees that give those metres.
    """
    if positions[0].in_degrees:
        return _centre(positions)
    if not _has_degrees(first):
        return None
    # The campaign does not use these columns, so their faults are not reported.
    with suppress(InputError):
        unused = read_positions(replace(first, used={}), prefers_degrees=True)
        origin = _centre([unused])
        offsets_m = to_local_metres(unused.values, origin) - positions[0].values
        if np.abs(offsets_m).max() <= SAME_POSITION_M:
            return origin
    return None


def _centre(positions: list[Positions]) -> tuple[float, float]:
    """Give the first table's centre, without its rows that lie far from the last table's."""
    return centre_of(_without_zeros(positions[0].values), _without_zeros(positions[-1].values))


def _without_zeros(degrees: Array) -> Array:
    has_fix = degrees.any(axis=1)
    return degrees[has_fix] if has_fix.any() else degrees


def _has_degrees(table: Table) -> bool:
    return table.columns.keys() >= {"latitude", "longitude"} or bool(table.columns.keys() & _PAIRS)


def _has_true_metres(table: Table) -> bool:
    try:
        values = _parse_xy(table)
    except InputError:
        return False
    x = table.columns["x_m"][0]
    if x.meaning.unit is not None:
        return True
    return not (_fits_degrees(values) or _may_be_web_mercator(values, x))


def _read_metres(table: Table) -> Positions:
    values, (x, y) = _parse_xy(table), (table.columns[name][0] for name in ("x_m", "y_m"))
    for column, axis in ((x, "x"), (y, "y")):
        unit = column.meaning.unit
        table.used[column.heading] = f"{axis}, in {unit}" if unit else f"{axis}, assumed in m"
    return Positions(False, values) if x.heading.startswith(GEOMETRY) else _true(table, x, values)


def _in_degrees_if_near(table: Table, positions: Positions, degrees: Array) -> Positions:
    """A GIS tool's X and Y are degrees if, as such, they lie beside another file's degrees."""
    x, y = table.first("x_m"), table.first("y_m")
    if positions.in_degrees or x is None or y is None or x.meaning.unit or table.is_named("x_m"):
        return positions
    if np.abs(positions.values[:, ::-1] - np.median(degrees, axis=0)).max() > _NEAR_DEGREES:
        return positions
    table.used |= {x.heading: "the longitude", y.heading: "the latitude"}
    return Positions(True, positions.values[:, ::-1])


def _as_degrees(table: Table, values: Array) -> list[Answer]:
    """Give the ways in which a table's x and y could be degrees."""
    x, y = table.first("x_m"), table.first("y_m")
    name = table.choices.column
    return [
        Answer(
            f"If {east.heading} is the longitude",
            [name("longitude", east.heading), name("latitude", north.heading)],
        )
        for east, north, order in ((x, y, values), (y, x, values[:, ::-1]))
        if east and north and _fits_degrees(order)
    ]


def _read_wkt_points(table: Table) -> Positions:
    """Read points such as POINT (11.87 45.41). A third coordinate becomes a column of altitudes."""
    column = table.columns["point"][0]
    values = np.array(_required(table, "point", _wkt_point), float)
    thirds = [match[3] or "" for match in map(_WKT_POINT.fullmatch, column.cells) if match]
    if any(thirds) and f"{column.heading} Z" not in table.headings:
        table.headings.append(heading := f"{column.heading} Z")
        meaning = Meaning("altitude_m", None, DERIVED_RANK)
        table.columns.setdefault("altitude_m", []).append(Column(heading, meaning, thirds))
    if _fits_degrees(values) and not column.meaning.unit:
        table.used[column.heading] = "longitude, latitude"
        return Positions(True, values[:, ::-1])
    unit = column.meaning.unit
    table.used[column.heading] = f"x, y, in {unit}" if unit else "x, y, assumed in m"
    return _true(table, column, values * cells.SCALES.get(unit or "", 1))


def _fits_degrees(values: Array) -> bool:
    return bool((np.abs(values) <= (180, 90)).all())


def _may_be_web_mercator(values: Array, x: Column) -> bool:
    """From 0.9 to 8 degrees east, its x is a UTM easting too. There, the heading decides."""
    x_m, y_m = np.median(values, axis=0)
    is_stated = x.meaning.unit is not None or _GRID_WORDS & {*words_of(x.heading)}
    is_utm = _UTM_EASTINGS_M[0] <= x_m <= _UTM_EASTINGS_M[1] and is_stated
    return bool(abs(y_m) > 2e6 and not is_utm)


def _true(table: Table, x: Column, values: Array) -> Positions:
    """Undo Web Mercator, which stretches distances, and refuse metres that may be in it."""
    quantity = x.meaning.quantity
    if x.meaning.unit == WEB_MERCATOR:
        degrees = [from_web_mercator(x_m, y_m)[::-1] for x_m, y_m in values.tolist()]
        return Positions(True, np.array(degrees))
    is_settled = _GRID_WORDS & {*words_of(x.heading)} or (
        table.is_named(quantity) and x.meaning.unit
    )
    if _may_be_web_mercator(values, x) and not is_settled:
        raise table.ask(
            "the positions may be in Web Mercator, which stretches distances.",
            table.holds("If they are in Web Mercator", quantity, x.heading, WEB_MERCATOR),
            table.holds(
                "If they are true distances, as in UTM", quantity, x.heading, x.meaning.unit or "m"
            ),
        )
    return Positions(False, values)


def _parse_xy(table: Table) -> Array:
    def coordinate_m(cell: str, column: Column) -> float:
        if abs(value := table.measure(cell, column)) > _MAX_COORDINATE_M:
            raise CellError(f"Give a number from {-_MAX_COORDINATE_M:g} to {_MAX_COORDINATE_M:g}.")
        return value

    return np.array([_required(table, name, coordinate_m) for name in ("x_m", "y_m")], float).T


def _required(table: Table, quantity: str, parser: Parser) -> list[object]:
    """Parse the best column of a quantity that every row must have."""
    column, *others = table.columns[quantity]
    values = table.parse(column, parser)
    if missing := [row for row, value in enumerate(values) if value is None]:
        hint = "There is no position here."
        raise table.error(missing[0], column, hint, table.without(missing, column.heading))
    for other in others:
        if other.meaning.rank == column.meaning.rank and not column.heading.startswith(GEOMETRY):
            table.check_agreement((column, values), (other, table.parse(other, parser)))
    return values


def _angle(cell: str, column: Column) -> float:
    value, unit = _degrees(cell, column.meaning.quantity), column.meaning.unit
    if unit not in ("degrees south", "degrees west") or cell[-1].isalpha():
        return value
    if value < 0:
        raise CellError(f"A sign under {unit} reads two ways. Remove one of them.")
    return -value


def _degrees(cell: str, quantity: str) -> float:
    hemispheres, largest = ("NS", 90) if quantity == "latitude" else ("EW", 180)
    if abs(value := cells.degrees(cell, hemispheres)) > largest:
        raise CellError(f"Give a {quantity} from {-largest} to {largest}.")
    return value


def _pair_of_angles(cell: str, column: Column) -> tuple[float, ...]:
    text = cell.strip("()[] ")
    splits = (re.split(rf"\s*{mark}\s*", text) for mark in (";", r",\s", ",", r"\s"))
    parts = next((each for each in splits if len(each) == 2), None)
    if parts is None or any(map(cells.is_blank, parts)):
        raise CellError("Give two angles, separated by a comma.")
    return tuple(map(_degrees, parts, column.meaning.quantity.split(", ")))


def _wkt_point(cell: str, _: Column) -> tuple[float, ...]:
    if not (match := _WKT_POINT.fullmatch(cell)):
        raise CellError("Give one point, as in POINT (11.87 45.41).")
    return tuple(cells.number(each, None) for each in match.groups()[:2])
