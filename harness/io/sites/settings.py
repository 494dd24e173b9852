"""What a site file says of each site beyond its position, as the fields of `Site`.

Each function notes in `Table.used` what it read a column as, so that the user can be told.
"""

import math
import re
from functools import partial
from typing import Any, TypeAlias

from analytic.radio import lora
from analytic.radio.regions import Region
from analytic.scenario.key_types import MAX_PHY_BYTES
from analytic.scenario.sites import EXCESSES_DB
from harness.io import cells
from harness.io.cells import PLACES, CellError
from harness.io.headings import words_of
from harness.io.sites.heights import read_heights
from harness.io.sites.region import checked_region
from harness.io.sites.rows import read_names
from harness.io.tables import Column, Parser, Table

Fields: TypeAlias = dict[str, list[Any]]

_TX_POWERS_DBM = (-40, 40)
_SUPPLY = re.compile(
    r".*\b(mains|batter(y|ies)|solar|poe|ac|dc|usb|grid|wired|external|internal)\b.*"
    r"|[\d.,]+ ?(v|vdc|vac|mah|ah|wh)",
    re.IGNORECASE,
)
_CARRIER = re.compile(
    r"(?:[a-z]{2}[ _-]?)?(?:43[34]|4[7-9]\d|50\d|779|78[0-7]|86[3-9]|90[2-9]|9[12]\d)"
    r"(?:(?:\d{3}){0,2}(?:[.,]\d+)*|[ _-].*)|.*hz|[a-z]{2}[ _-]?[4789]\d\d.*",
    re.IGNORECASE,
)
"""Matches a radio frequency in one of LoRaWAN's bands, or the name of a band."""
_RATE_ROUNDING = 0.05
"""Beside a period, messages per day or hour are usually rounded to a whole number."""
_HIGHEST_COMMON_INDEX = 7
_LOWEST_COMMON_DBM = 2


def read_settings(table: Table, region: Region | None, is_third_axis: bool = False) -> Fields:
    """Give a value for each row, for each field that the table has. None follows the scenario.

    Without a `region`, data rates and power indices are those of the file's own, or of EU868.
    """
    region = checked_region(table, region)
    fields: Fields = read_names(table) | read_heights(table, is_third_axis)
    fields |= _modulation(table, region)
    optional = {
        "period_s": _periods_s(table),
        "payload_bytes": table.read(
            "payload_bytes", partial(_bytes, table), "the payload", "bytes"
        ),
        "tx_power_dbm": _powers_dbm(table, region),
        "confirmed": table.read("confirmed", _is_confirmed, "confirmed"),
        "indoor": table.read("indoor", _is_indoors, "what tells indoors from outdoors"),
        "excess_loss_db": table.read(
            "excess_loss_db", bounded_number(*EXCESSES_DB), "the loss beyond the law", "dB"
        ),
        "loss_probability": table.read(
            "loss_probability",
            bounded_number(0, 1),
            "the probability that all gateways lose a frame",
        ),
    }
    if labels := table.read("traffic_class", lambda cell, _: cell, "the traffic class"):
        fields["traffic_class"] = [label or "" for label in labels]
        if None in labels:
            table.remarks.append("Rows without a class are divided among the classes.")
    return fields | {field: values for field, values in optional.items() if values}


def bounded_number(low: float, high: float) -> Parser:
    """Make the parser of a ratio or of decibels, which are never in the thousands."""

    def parse(cell: str, column: Column) -> float:
        has_unit = column.meaning.quantity.endswith("_db")
        text = re.sub(r"\s*db$", "", cell, flags=re.IGNORECASE) if has_unit else cell
        if not low <= (value := cells.number(text, None)) <= high:
            raise CellError(f"Give {low:g} to {high:g}{' dB' * has_unit}.")
        return value

    return parse


def _modulation(table: Table, region: Region) -> Fields:
    """Combine the columns of SF, data rate and bandwidth, which have to agree."""

    def sf_and_bandwidth(cell: str, column: Column) -> tuple[int, int | None]:
        return cells.modulation(cell, region, bare_is_sf=column.meaning.quantity == "sf")

    parsed = (table.parse_optional(each, sf_and_bandwidth) for each in ("sf", "data_rate"))
    if not (found := [each for each in parsed if each]):
        return {}
    first, values = found[0]
    for column, rates in found[1:]:
        # A data rate completes an SF that is blank or that states no bandwidth, and vice versa.
        pairs = zip(values, rates, strict=True)
        values = [b if a is None or (b and a == (b[0], None)) else a for a, b in pairs]
        rates = [a if a and b == (a[0], None) else b for a, b in zip(values, rates, strict=True)]
        table.check_agreement((first, values), (column, rates))
    for column, _ in found:
        is_data_rate = column.meaning.quantity == "data_rate" or any(
            cell.upper().startswith("D") for cell in set(column.cells)
        )
        table.used[column.heading] = f"the data rate of {region.name}" if is_data_rate else "the SF"
    bandwidths_hz = [each[1] if each else None for each in values]
    if stated_hz := table.read("bandwidth", partial(_bandwidth_hz, table), "the bandwidth"):
        bandwidths_hz = [a or b for a, b in zip(bandwidths_hz, stated_hz, strict=True)]
        column = table.used_column("bandwidth")
        table.check_agreement((first, bandwidths_hz), (column, stated_hz))
    return {
        "sf": [each[0] if each else None for each in values],
        "bandwidth_hz": [None if each == lora.BANDWIDTH_HZ else each for each in bandwidths_hz],
    }


def _bandwidth_hz(table: Table, cell: str, column: Column) -> int:
    value = table.measure(cell, column)
    bandwidth_hz = value * 1000 if value < 1000 else value
    if bandwidth_hz not in (125_000, 250_000, 500_000):
        raise CellError("Give 125, 250 or 500 kHz, or leave it blank.")
    return int(bandwidth_hz)


def _is_confirmed(cell: str, column: Column) -> bool:
    is_negated = "confirm" not in cell.lower() and "unconfirmed" in words_of(column.heading)
    return cells.boolean(cell) != is_negated


def _is_indoors(cell: str, column: Column) -> bool:
    if cell.lower() in PLACES:
        return PLACES[cell.lower()]
    heading = column.heading.lower()
    if "indoor" in heading and "outdoor" in heading:
        raise CellError("Give indoor or outdoor, or leave it blank.")
    return cells.boolean(cell) != ("outdoor" in heading)


def _may_hold_periods(table: Table, column: Column) -> bool:
    """A "frequency" is a period if it has a unit of time, and may be the carrier's otherwise."""
    heading = column.heading
    if "freq" not in heading.lower() or column.meaning.unit or table.is_named("period_s"):
        return True
    filled = [cell for cell in set(column.cells) if not cells.is_blank(cell)]
    bare = [cell for cell in filled if re.fullmatch(r"[\d.,]+", cell)]
    timed = [cell for cell in filled if re.sub(r"[\d.,\s]", "", cell.lower()) in cells.TIMES]
    has_other = len(table.columns["period_s"]) > 1 or table.first("message_rate")
    if not timed and (has_other or all(map(_CARRIER.fullmatch, filled))):
        return False
    if bare:
        raise table.ask(
            f"{heading} has numbers without a unit, and may say how often a device sends.",
            table.holds("If it is the period in minutes (or s, h)", "period_s", heading, "min"),
            table.holds("If it is messages a day (or h)", "message_rate", heading, "d"),
            table.holds("To ignore it", "period_s", ""),
        )
    return True


def _periods_s(table: Table) -> list[Any] | None:
    def period_s(cell: str, column: Column) -> float:
        if (
            value_s := cells.duration_s(cell, column.meaning.unit or "", table.decimal_mark)
        ) < 1e-3:
            raise CellError("Give 0.001 s or more, or leave it blank.")
        return value_s

    def period_of_rate_s(cell: str, column: Column) -> float:
        if (count := cells.number(cell, table.decimal_mark)) <= 0:
            raise CellError("Give more than 0, or remove the row.")
        return cells.SCALES.get(column.meaning.unit or "", 1) / count

    table.columns["period_s"] = [
        column for column in table.columns.get("period_s", ()) if _may_hold_periods(table, column)
    ]
    periods_s = table.read("period_s", period_s, "the period", "seconds")
    if (rates := table.parse_optional("message_rate", period_of_rate_s)) is None:
        return periods_s
    column, of_rates_s = rates
    if periods_s is None:
        table.used[column.heading] = f"messages per {column.meaning.unit or 's'}"
        return of_rates_s
    pairs = zip(periods_s, of_rates_s, strict=True)
    rounded_s = [
        a if a and b and math.isclose(a, b, rel_tol=_RATE_ROUNDING) else b for a, b in pairs
    ]
    table.check_agreement((table.used_column("period_s"), periods_s), (column, rounded_s))
    return periods_s


def _bytes(table: Table, cell: str, column: Column) -> int:
    # With a leading zero, the cell is a payload's content in hexadecimal, and not its size.
    size = -1.0 if re.match(r"0\d", cell) else table.measure(cell, column)
    if not (0 <= size <= MAX_PHY_BYTES and float(size).is_integer()):
        raise CellError(f"Give a whole number of bytes up to {MAX_PHY_BYTES}.")
    return int(size)


def _powers_dbm(table: Table, region: Region) -> list[Any] | None:
    def power_dbm(cell: str, column: Column) -> float:
        value = table.measure(cell, column)
        unit = cells.split_unit(cell, cells.POWERS)[1] or column.meaning.unit
        if unit == "index":
            if value not in range(len(region.tx_powers_dbm)):
                raise CellError(f"Give a power index from 0 to {len(region.tx_powers_dbm) - 1}.")
            return float(region.tx_powers_dbm[int(value)])
        if unit in ("mW", "W"):
            value = 10 * math.log10(value) if value > 0 else -math.inf
        return cells.within(value, *_TX_POWERS_DBM, "dBm")

    # A column "power" may say how a site is supplied.
    table.columns["tx_power_dbm"] = [
        column
        for column in table.columns.get("tx_power_dbm", ())
        if not all(cells.is_blank(cell) or _SUPPLY.fullmatch(cell) for cell in set(column.cells))
    ]
    what = "the power in both windows" if table.kind.subject == "gateway" else "the power"
    if powers_dbm := table.read("tx_power_dbm", power_dbm, what, "dBm"):
        _check_not_indices(table, {*powers_dbm} - {None}, region)
    return powers_dbm


def _check_not_indices(table: Table, values: set[float], region: Region) -> None:
    """Refuse powers without a unit that are likelier to be LoRaWAN's power index (TXPower)."""
    heading = table.used_column("tx_power_dbm").heading
    is_assumed = table.used[heading].endswith("assumed in dBm") and "eirp" not in words_of(heading)
    is_low = max(values) <= _HIGHEST_COMMON_INDEX or min(values) < _LOWEST_COMMON_DBM
    if is_assumed and is_low and values <= set(range(len(region.tx_powers_dbm))):
        raise table.ask(
            f"{heading} could be in dBm, or LoRaWAN's power index (TXPower), in which 0 is the "
            "highest power.",
            table.holds("If it is the index", "tx_power_dbm", heading, "index"),
            table.holds("If it is in dBm", "tx_power_dbm", heading, "dBm"),
        )
