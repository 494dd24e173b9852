"""Telling the user how a site file was read, and asking about what was left out or stands out."""

import re
from collections.abc import Sequence, Sized
from difflib import get_close_matches
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from analytic.arrays import Array
from analytic.diagnostics import Code, warn
from analytic.metrics.grid import label
from analytic.scenario.key_types import ALLOCATIONS_BY_POSITION
from analytic.scenario.sites import SiteList
from analytic.wording import plural, some_of
from harness.io import cells
from harness.io.headings import QUANTITIES, TableKind, ending_unit, meaning_of, words_of
from harness.io.sites.positions import Positions
from harness.io.tables import Table

_MAX_NAMED_COLUMNS = 30
_MAX_NAMED_ROWS = 5
_FAR_M = 20_000
_NATIONAL_GRID_M = 100_000
_FAR_IN_MEDIAN_DISTANCES = 5
_HINTS = {
    "period_s": ("period interval", "the time between messages", "s"),
    "confirmed": ("confirmed", "whether a device asks for ACKs", ""),
    "payload_bytes": ("payload", "the payload's size without headers", "bytes"),
    "sf": ("sf spreading", "the uplink's SF", ""),
    "data_rate": ("dr datarate", "the uplink's data rate", ""),
    "tx_power_dbm": ("power txpower erp", "the transmit power", "dBm"),
    "height_m": ("height ht hgt", "the antenna's height above the ground", "m"),
    "indoor": ("indoor outdoor", "whether a device is indoors", ""),
}
"""Gives the words which suggest that an ignored column holds a quantity, its meaning and unit."""
_UNRELATED = re.compile(
    r"rx\d?|max(imum)?|minimum|offset|status|block|battery|coding|error|loss|source|supply|"
    r"consumption|building|floor|tree|tank|water|maintenance|calibration|billing|warranty|service|"
    r"inspection|sampling|sample|measurement|stats|ping|downlink|received|accuracy|version|id|"
    r"format|formatter|codec|decoder|type|date|at|by|position|location"
)
_PERIOD = re.compile(r"(?:every )?[\d.,]+ ?(?:s|secs?|mins?|minutes?|h|hours?)", re.IGNORECASE)
_ROWS_JUDGED = 1000


def account_of(table: Table, rows: Sized, remarks: Sequence[str] = ()) -> str:
    """Say which rows were read, which columns in which units, and what else was assumed."""
    sheet = f", sheet {table.sheet.name!r}" if table.sheet.name else ""
    noun = plural(table.kind.subject, len(rows))
    lines = [f"Read {len(rows):,} {noun} from {table.name}{sheet}."]
    lines += [f"{each} is {table.used[each]}" for each in table.headings if each in table.used]
    heeded = {"", *table.used, *table.choosers}
    if ignored := [each for each in table.headings if each not in heeded]:
        lines.append(f"Ignored: {some_of(ignored, _MAX_NAMED_COLUMNS)}")
    return "\n  ".join(" ".join(line.split()) for line in [*lines, *remarks, *table.remarks])


def check_nothing_overlooked(table: Table, sites: SiteList) -> None:
    """Refuse to ignore a column whose heading and cells resemble those of a missing quantity."""
    for heading, texts in table.others.items():
        if heading in (*table.used, *table.choosers):
            continue
        quantity = _resembled(heading, table.kind)
        filled = [text for text in map(str.strip, texts[:_ROWS_JUDGED]) if not cells.is_blank(text)]
        if heading and "indoor" in table.kind.qualifiers and _are_places(filled):
            quantity = "indoor"
        if "period_s" in table.kind.qualifiers and _are_periods(heading, filled):
            quantity = "period_s"
        if quantity is None or table.is_named(quantity):
            continue
        _, meaning, unit = _HINTS[quantity]
        is_missing = np.isnan(sites.column("sf" if quantity == "data_rate" else quantity)).all()
        if is_missing and _could_hold(quantity, filled):
            unit = ending_unit(quantity, heading) or unit
            raise table.ask(
                f"the column {heading!r} is not recognised, and may hold {meaning}.",
                table.holds(f"If it does{f', in {unit}' if unit else ''}", quantity, heading, unit),
                table.holds("To ignore it", quantity, ""),
            )


def remarks_on_devices(sites: SiteList, sf_allocation: Any, poisson_by_default: bool) -> list[str]:
    """Say where the SFs and the timing come from. `sf_allocation` is None if it varies."""
    unset = int(np.isnan(sites.column("sf")).sum())
    whose = f"{len(sites) - unset:,} from the file, {unset:,}" if unset < len(sites) else "all"
    sfs = f"SFs: {whose} by sf_allocation" if unset else "SFs: all from the file"
    if unset and sf_allocation is not None:
        sfs += f" = {label(sf_allocation)}"
        if sf_allocation not in ALLOCATIONS_BY_POSITION:
            sfs += ', regardless of range ("distance" chooses by range)'
    if not poisson_by_default or np.isnan(sites.column("period_s")).all():
        return [sfs]
    return [
        sfs,
        "Timing: at random (Poisson), with each period as the mean gap, since arrivals is not "
        'set ("periodic" sends on a timer)',
    ]


def check_far_rows(table: Table, sites: SiteList, positions: Positions, all_m: Array) -> None:
    """Refuse a 0, 0 that stands for no position, and warn of any other site far from the rest.

    `all_m` holds the positions from every file.
    """
    is_far = _is_isolated(sites.positions_m, all_m)
    is_unset = ~positions.values.any(axis=1) & (is_far | positions.in_degrees)
    # In metres, a first gateway at 0, 0 is the usual origin.
    if not positions.in_degrees and table.kind.subject == "gateway":
        is_unset &= np.hypot(*np.median(all_m, axis=0)) > _NATIONAL_GRID_M
    if rows := np.flatnonzero(is_unset).tolist():
        raise table.choices.question(
            f"{table.path}, {name_rows(table, sites, rows)}: the position 0, 0 stands for none. "
            "Give the real one.",
            table.without(rows, latitude.heading if (latitude := table.first("latitude")) else ""),
        )
    if rows := np.flatnonzero(is_far).tolist():
        warn(
            Code.SITE_FILE,
            f"{table.name}, {name_rows(table, sites, rows)}: this is far from all other sites, and "
            "is used as given.",
        )


def name_rows(table: Table, sites: SiteList, rows: Sequence[int]) -> str:
    """Name some rows, as in "line 3 ('Weir'), line 9, and 4 more"."""
    names = [f" ({sites[row].name!r})" if sites[row].name else "" for row in rows[:_MAX_NAMED_ROWS]]
    named = [table.locate(row) + name for row, name in zip(rows, names, strict=False)]
    return some_of([*named, *[""] * (len(rows) - len(named))], _MAX_NAMED_ROWS)


def _resembled(heading: str, kind: TableKind) -> str | None:
    """Give the quantity that a heading which was not recognised may have been meant as."""
    words = words_of(heading)
    other_kind = QUANTITIES["gateway_key" if kind.subject == "device" else "device_key"]
    is_unrelated = any(map(_UNRELATED.fullmatch, words)) or {*words} & {*other_kind.aliases.split()}
    if is_unrelated or meaning_of(heading, kind):
        return None
    words = [word for word in words if word != "tower"]  # It is spelled much like "txpower".
    for word in [*words, *map("".join, pairwise(words))]:
        for quantity, (hints, _, _) in _HINTS.items():
            known = [each for each in hints.split() if each[0] == word[0]]
            close = get_close_matches(word, known, n=1, cutoff=0.8 if len(word) > 3 else 1)
            if close and quantity in kind.qualifiers:
                return quantity
    return None


def _are_places(filled: list[str]) -> bool:
    return bool(filled) and all(text.lower() in cells.PLACES for text in filled)


def _are_periods(heading: str, filled: list[str]) -> bool:
    is_related = heading and not any(map(_UNRELATED.fullmatch, words_of(heading)))
    return bool(is_related and filled) and all(map(_PERIOD.fullmatch, filled))


def _could_hold(quantity: str, filled: list[str]) -> bool:
    if (quantity == "indoor" and _are_places(filled)) or any(map(_PERIOD.fullmatch, filled)):
        return True
    if quantity not in ("confirmed", "indoor"):
        return any(re.match(r"(?:SF|DR)? ?[+-]?\d", text, re.IGNORECASE) for text in filled)
    try:
        return bool([cells.boolean(text) for text in filled])
    except cells.CellError:
        return False


def _is_isolated(own_m: Array, all_m: Array) -> Array:
    """Tell of each site whether it is far from the network's middle and has no neighbour."""
    middle_m = np.median(all_m, axis=0)
    median_distance_m = np.median(np.hypot(*(all_m - middle_m).T))
    far_m = max(_FAR_M, _FAR_IN_MEDIAN_DISTANCES * median_distance_m)
    is_far = np.hypot(*(own_m - middle_m).T) > far_m
    if is_far.any():
        distinct_m = np.unique(all_m[:, 0] + 1j * all_m[:, 1])
        tree = KDTree(np.column_stack([distinct_m.real, distinct_m.imag]))
        is_far[is_far] = tree.query(own_m[is_far], k=2)[0][:, 1] > far_m / 2
    return np.asarray(is_far)
