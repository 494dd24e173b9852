"""Turning a table's rows into uplinks. A cell that cannot be read costs that value only."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeVar

from analytic import InputError
from analytic.wording import some_of
from harness.field.log import identifier
from harness.field.logs import values
from harness.field.logs.collector import (
    UNKNOWN_COUNTER,
    UNNAMED_GATEWAY,
    Account,
    Collector,
    is_too_many,
)
from harness.field.logs.losses import Losses
from harness.field.logs.times import TimeReader
from harness.io import cells
from harness.io.choices import Answer, Choices, RowFilter
from harness.io.headings import Columns, TableKind, words_of
from harness.io.sheets import Rows

_EVENT_WORDS = "result uplink message rx tx info metadata settings lora modulation 0 utc"
"""A table that was flattened from a server's events has these words in its headings."""
_RADIO_WORDS = "signal radio packet"
FIELD_WORDS = {
    **dict.fromkeys(["device", "label", "address"], "enddeviceids deviceinfo"),
    **dict.fromkeys(["counter", "server_time", "time", "date"], ""),
    "gateway": "gatewayids",
    **dict.fromkeys(["rssi", "snr"], _RADIO_WORDS),
    **dict.fromkeys(["sf", "bandwidth"], f"datarate {_RADIO_WORDS}"),
    **dict.fromkeys(["data_rate", "coding_rate", "frequency"], _RADIO_WORDS),
    **dict.fromkeys(["payload_bytes", "confirmed", "type", "direction", "crc", "outcome"], ""),
    **dict.fromkeys(["latitude", "longitude"], "device gps"),
    **dict.fromkeys(["gateway_latitude", "gateway_longitude"], ""),
}
"""Gives each field's further qualifiers. If two fields want one column, the first gets it."""
SURVEY_FIELDS = ("rssi", "latitude", "longitude")
"""A table with these tells of signal power by position, even if it has no counter."""
UPLINK_TABLE = TableKind(
    "uplink",
    {field: f"{_EVENT_WORDS} {words}" for field, words in FIELD_WORDS.items()},
    required=(("counter", "device"), ("counter", "address"), ("counter", "rssi"), SURVEY_FIELDS),
    takes_loose_aliases=False,
    refused_units=frozenset({"bits", "degrees south", "degrees west"}),
)
_TTN_MAPPER_HEADINGS = {"accuracysource", "gatewayid", "fcnt"}

_NO_UPLINK = re.compile(r"join|jreq|jacc|down|^dn$|^dl$|^tx$|propr", re.IGNORECASE)
_BAD_CRC = re.compile(r"bad|fail|err|^-1$|^false$|no_crc", re.IGNORECASE)
_SUMMARY = re.compile(r"(?:grand |sub)?totals?:?|sum|mean|average|count", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#+|#[A-Z/0]+[!?]|Err:\d+")
_ROUNDED_EUI = re.compile(r"\d(?:[.,]\d+)?E\+\d+", re.IGNORECASE)
"""Matches what a spreadsheet makes of an EUI that it takes for a number."""
_GROUPED_COUNT = re.compile(r"[1-9]\d{0,2}(?:[.,'\u2019\s]\d{3})+")
_ZERO_DECIMALS = re.compile(r"\d+[.,]0+")
_NAME_WORDS = {"id", "no", "nr", "num", "number", "serial", "name", "unit", "station", "tag"}
_OTHER_WORDS = {
    *("payload", "data", "raw", "hex", "status", "state", "note", "notes", "comment", "comments"),
    *("remark", "remarks", "port", "fport", "channel", "chan", "modulation", "adr", "battery"),
    *("temperature", "satellites", "sats"),
}
_MOST_NAMES = 10_000
_FIRST_ROWS = 1000
_Value = TypeVar("_Value")


class Origin(NamedTuple):
    """The table that rows come from."""

    path: Path
    headings: Sequence[str]
    rows: Callable[[], Rows]
    """Reads its rows anew, for what one row does not tell."""


class RowReader:
    """Turns the rows under one set of headings into uplinks."""

    def __init__(
        self,
        origin: Origin,
        columns: Columns,
        choices: Choices,
        time_format: str | None,
        collector: Collector,
        account: Account,
    ) -> None:
        self._origin, self._choices = origin, choices
        self._columns = own = _one_column_each(columns, choices)
        self._collector, self._account = collector, account
        self._chosen = RowFilter(choices, origin.path, origin.headings)
        self._times = {
            field: TimeReader(account.file, time_format, unit, self._time_cells)
            for field in ("server_time", "time")
            for unit in [columns[field][own[field]].unit if field in own else None]
        }
        self._names_devices = bool(own.keys() & {"device", "address"})
        self._name_search = None
        self._has_counter = "counter" in own
        if self._has_counter and not self._names_devices and "device" not in choices.columns:
            known = {index for each in columns.values() for index in each}
            self._name_search = _NameSearch(origin.headings, known)
        self._is_ttn_mapper = {
            "".join(words_of(each)) for each in origin.headings
        } >= _TTN_MAPPER_HEADINGS
        self._losses = Losses(origin.headings, own, origin.rows, choices, _number)
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._names: dict[str, set[str]] = defaultdict(set)
        self._spellings: dict[tuple[str, str], str] = {}
        collector.has_row_per_gateway = True

    def read(self, line: int, cells_of_row: Sequence[str], is_damaged: bool = False) -> None:
        """Read one row. In a damaged one, the cells may be cut short or in the wrong columns."""
        if self._chosen and not self._chosen.keeps(line, cells_of_row):
            return
        row = {
            field: cell
            for field, index in self._columns.items()
            if not cells.is_blank(cell := cells_of_row[index])
        }
        if self._is_ttn_mapper:  # Its exports write null for 0.
            row = {"counter": "0", "snr": "0"} | row
        if reason := _why_no_uplink(row, cells_of_row):
            self._account.skipped[reason] += 1
            return
        self._counts["rows"] += 1
        device, place = self._device(row, line), self._account.place(line)
        counter = self._value(row, "counter", self._counter)
        if is_damaged:
            self._note("damaged", f"line {line}")
            self._account.note_damage(line)
            if device and counter is not None:
                self._collector.add_doubtful(device, counter, place)
            return
        is_lost = not self._is_ttn_mapper and self._losses.is_lost(line, cells_of_row)
        if is_lost and (counter is None or not device):
            self._account.skipped["frame that was not received"] += 1
            return
        if not self._has_counter:
            counter, device = len(self._collector), device or "unnamed"  # No two rows are merged.
            self._collector.uncounted += 1
        fallback = _text(row.get("label", "")) or _text(row.get("address", ""))
        self._add(row, device or fallback or "unnamed", counter, line, is_lost)
        if self._name_search and counter is not None and not is_lost:
            self._name_search.note(cells_of_row, counter)
        if counter is None or not device:
            self._collector.places[len(self._collector) - 1] = place
        if not device and (counter is not None or fallback):
            self._collector.nameless.append(len(self._collector) - 1)

    def finish(self) -> None:
        """Refuse a table that its rows show to be ambiguous, and say how it was read."""
        name, rows = self._account.file, self._counts["rows"]
        if self._counts["damaged"] > 1 and is_too_many(self._counts["damaged"], rows):
            raise InputError(
                f"{name}: {self._counts['damaged']:,} of {rows:,} rows, the first in "
                f"{self._examples['damaged']}, do not have a cell for each heading. If numbers "
                "have decimal commas, separate the cells with semicolons."
            )
        has_false_days = any(each.has_false_days for each in self._times.values())
        if has_false_days or is_too_many(self._counts["bad times"], self._counts["times"]):
            raise self._unknown_times()
        # If all negative numbers are spelled in some unknown way, the rest give a wrong mean.
        for field in filter(self._examples.__contains__, self._columns):
            if is_too_many(self._counts[field], rows):
                raise self._choices.question(
                    f"{name}: {self._counts[field]:,} cell(s) of {self._heading(field)}, such as "
                    f"{self._examples[field][:60]!r}, cannot be read as {field}. Correct them.",
                    Answer("To ignore the column", [self._choices.column(field, "")]),
                )
        self._losses.check(name)
        if not self._has_counter:
            self._account.problems.append(
                "no column is known as the frame counter (FCnt), so this is a survey of signal "
                "power, which tells nothing of delivery. --column counter=HEADING names one."
            )
        self._collector.assumes_utc |= any(each.assumes_utc for each in self._times.values())
        if self._name_search and (found := self._name_search.candidates()):
            raise self._choices.question(
                f"{name}: no heading is known to name the device, and the rows may be those of "
                "several.",
                *(
                    Answer(f"If {each} names the device", [self._choices.column("device", each)])
                    for each in found
                ),
                Answer("If all rows are one device's", [self._choices.column("device", "")]),
            )
        remarks = self._account.table_remarks
        remarks += [each for each in self._remarks() if each not in remarks]

    def _add(
        self, row: dict[str, str], device: str, counter: int | None, line: int, is_lost: bool
    ) -> None:
        value = self._value
        if not is_lost and row.keys() & {"gateway", "rssi", "snr"}:
            latitude = value(row, "gateway_latitude", _latitude)
            self._collector.hear(
                self._name(row, "gateway", line) or UNNAMED_GATEWAY,
                "",
                value(row, "rssi", _number),
                value(row, "snr", _number),
                {"latitude": latitude, "longitude": value(row, "gateway_longitude", _longitude)},
            )
        sf, sf_khz = value(row, "sf", _sf) or (0, 0)
        rate_sf, rate_khz, data_rate = value(row, "data_rate", _data_rate) or (0, 0, -1)
        payload_bytes = value(row, "payload_bytes", _size)
        confirmed = value(row, "confirmed", cells.boolean)
        if confirmed is None and "conf" in (frame_type := row.get("type", "").lower()):
            confirmed = "unconf" not in frame_type
        self._collector.add(
            device=device,
            label=_text(row.get("label", "")),
            time_s=self._time_s(row),
            address=values.address_code(_text(row.get("address", ""))),
            counter=UNKNOWN_COUNTER if counter is None else counter,
            frequency_hz=value(row, "frequency", _frequency_hz) or 0,
            sf=sf or rate_sf,
            bandwidth_khz=value(row, "bandwidth", _bandwidth_khz) or sf_khz or rate_khz,
            data_rate=data_rate,
            coding_rate=values.coding_rate(row.get("coding_rate")),
            payload_bytes=-1 if payload_bytes is None else payload_bytes,
            confirmed=-1 if confirmed is None else confirmed,
            fix=values.position(
                value(row, "latitude", _latitude), value(row, "longitude", _longitude)
            ),
            is_lost=is_lost,
        )
        self._account.used["TTN Mapper" if self._is_ttn_mapper else "a table"] += 1
        self._counts["lost"] += is_lost

    def _value(
        self, row: dict[str, str], field: str, parse: Callable[[str], _Value]
    ) -> _Value | None:
        if field not in row:
            return None
        try:
            return parse(row[field])
        except ValueError:
            self._account.unread[self._heading(field)] += 1
            if field != "counter" and re.search(r"\d", row[field]):
                self._note(field, row[field])
            return None

    def _device(self, row: dict[str, str], line: int) -> str:
        if not self._names_devices:
            return self._account.owner
        if "device" not in self._columns:
            return self._name(row, "address", line)
        device = self._name(row, "device", line)
        return row.get("label", "") if device == values.NO_EUI else device

    def _name(self, row: dict[str, str], field: str, line: int) -> str:
        name = _text(row.get(field, ""))
        if name in self._names[field]:
            return name
        self._names[field].add(name)
        plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if identifier(other := self._spellings.setdefault((field, plain), name)) != identifier(
            name
        ):
            raise InputError(
                f"{self._account.place(line)}: {self._heading(field)} = {name!r} may or may not be "
                f"{other!r}. Spell them alike if they are one, or else rename one."
            )
        if _ROUNDED_EUI.fullmatch(name):
            raise self._choices.question(
                f"{self._account.place(line)}: {self._heading(field)} = {name!r}. A spreadsheet "
                "has rounded this name, so several may have become one. Import the original "
                "file, or open that with the column as text.",
                Answer("If another column has names", [self._choices.column(field, "HEADING")]),
            )
        return name

    def _counter(self, text: str) -> int:
        if text[:2] in ("0x", "0X"):
            text = str(int(text, 16))
        elif _GROUPED_COUNT.fullmatch(text) and not self._counters_have_decimals:
            text = re.sub(r"\D", "", text)
        return _whole(text, UNKNOWN_COUNTER - 1)

    @cached_property
    def _counters_have_decimals(self) -> bool:
        """Whether 5.000 is 5, as it is if every counter ends so."""
        index = self._columns["counter"]
        texts = (row[index] for _, row in islice(self._origin.rows(), _FIRST_ROWS) if row[index:])
        return all(_ZERO_DECIMALS.fullmatch(each) for each in texts if each[:1].isdigit())

    def _time_s(self, row: dict[str, str]) -> float:
        field = "server_time" if "server_time" in row else "time"
        date, time = _text(row.get("date", "")), _text(row.get(field, ""))
        # Half of a date and time would put the uplink among others.
        if not time and (not date or self._columns.keys() & self._times.keys()):
            return math.nan
        if not date and "date" in self._columns and len(time) <= len("00:00:00 AM"):
            return math.nan
        self._counts["times"] += 1
        try:
            return self._times[field].unix_s(date, time)
        except InputError:
            raise
        except ValueError:
            self._note("bad times", f"{date} {time}".strip())
            self._account.unread[self._heading(field if time else "date")] += 1
            return math.nan

    def _time_cells(self) -> Iterator[str]:
        indices = [self._columns[each] for each in ("date", *self._times) if each in self._columns]
        return (row[index] for _, row in self._origin.rows() for index in indices if row[index:])

    def _unknown_times(self) -> InputError:
        fields = [each for each in (*self._times, "date") if each in self._columns]
        heading, column = self._heading(fields[0]), self._choices.column
        example = self._examples.get("bad times") or next(filter(None, self._time_cells()))
        if re.fullmatch(r"[\d.,eE+]+", example):
            problem = "which is no Unix time, and its unit is unknown"
            answer = Answer("If it counts seconds (or ms, us)", [column(fields[0], heading, "s")])
        else:
            problem = "which is no date and time that can be read"
            answer = Answer("To say how it is written", ['--time-format "%d/%m/%Y %H:%M:%S"'])
        return self._choices.question(
            f"{self._account.file}: {heading} holds {example[:60]!r}, {problem}.",
            answer,
            Answer("To go by the order of the rows", [column(each, "") for each in fields]),
        )

    def _note(self, what: str, example: str) -> None:
        self._counts[what] += 1
        self._examples.setdefault(what, example)

    def _heading(self, field: str) -> str:
        return self._origin.headings[self._columns[field]]

    def _remarks(self) -> Iterator[str]:
        columns, headings = self._columns, self._origin.headings
        read = ", ".join(f"{headings[index]} is {field}" for field, index in columns.items())
        ignored = [each for index, each in enumerate(headings) if index not in columns.values()]
        yield f"{read}." + (f" Ignored: {some_of(ignored)}." if ignored else "")
        if "gateway" not in columns and columns.keys() & {"rssi", "snr"}:
            yield "no column names the gateway, so all rows count as one's."
        if not self._names_devices:
            yield "no column names the device, so all rows count as one's."
        if lost := self._counts["lost"]:
            yield f"{lost:,} row(s) are of frames that were not received."
        for times in self._times.values():
            yield from times.remarks
        yield from self._chosen.remarks


class _NameSearch:
    """Watches the unknown columns of a table without devices for one that may hold their names."""

    def __init__(self, headings: Sequence[str], known: set[int]) -> None:
        self._headings = headings
        self._seen: dict[int, set[str]] = {
            index: set()
            for index, heading in enumerate(headings)
            if index not in known and _OTHER_WORDS.isdisjoint(words_of(heading))
        }
        self._rows = self._rises = self._counter = 0
        self._last: Sequence[str] = ()
        self._changed: dict[int, set[int]] = {-1: set(), 0: set(), 1: set()}
        """The columns that have changed where the counter fell, stayed or rose."""

    def note(self, row: Sequence[str], counter: int) -> None:
        direction = (counter > self._counter) - (counter < self._counter)
        for index, seen in list(self._seen.items()):
            if not cells.is_blank(cell := _text(row[index])):
                seen.add(cell)
            if len(seen) > _MOST_NAMES or re.fullmatch(r"[+-]?\d*[.,]\d*[1-9]\d*|-\d+", cell):
                del self._seen[index]  # These are measurements.
            elif self._last and row[index] != self._last[index]:
                self._changed[direction].add(index)
        self._rises += direction * bool(self._last)
        self._rows, self._counter, self._last = self._rows + 1, counter, row

    def candidates(self) -> list[str]:
        """List the columns whose values recur, and that are words or break the counter's run."""
        breaking = self._changed[0] | self._changed[-1 if self._rises >= 0 else 1]
        return [
            self._headings[index]
            for index, seen in self._seen.items()
            if 1 < len(seen) <= max(self._rows / 2, min(self._rows - 1, 2))
            and (
                index in breaking
                or not all(re.fullmatch(r"[\d.,]+", each) for each in seen)
                or not _NAME_WORDS.isdisjoint(words_of(self._headings[index]))
            )
        ]


def _one_column_each(columns: Columns, choices: Choices) -> dict[str, int]:
    """Choose by alias first, since the best column of a flattened event has many qualifiers."""
    chosen: dict[str, int] = {}
    for field in filter(columns.__contains__, FIELD_WORDS):
        if field == "server_time" and "time" in choices.columns and field not in choices.columns:
            continue
        ranked = sorted(
            (each.rank.alias_index, each.rank.is_qualified, index)
            for index, each in columns[field].items()
            # Beside a date, a time in ms is more likely the time on air.
            if not _is_duration(field, each.unit, columns)
        )
        if free := [index for *_, index in ranked if index not in chosen.values()]:
            chosen[field] = free[0]
    return chosen


def _is_duration(field: str, unit: str | None, columns: Columns) -> bool:
    return field == "time" and bool(unit) and not all(m.unit for m in columns[field].values())


def _why_no_uplink(row: dict[str, str], cells_of_row: Sequence[str]) -> str:
    if _NO_UPLINK.search(row.get("type", "")) or _NO_UPLINK.search(row.get("direction", "")):
        return "join or other frame"
    if _BAD_CRC.search(row.get("crc", "")):
        return "frame without a good CRC"
    if _SUMMARY.fullmatch(next(filter(None, cells_of_row), "")):
        return "row of totals"
    # A status report or a line for a missed frame shows neither a counter nor a reception.
    if not any(re.search(r"\d", row.get(field, "")) for field in ("counter", "rssi", "snr")):
        return "" if _SPREADSHEET_ERROR.fullmatch(row.get("counter", "")) else "row without a frame"
    return ""


def _text(cell: str) -> str:
    """Remove what marks a cell as text for a spreadsheet. One of its errors is no text at all."""
    if cell[:1] in "'=#E" and _SPREADSHEET_ERROR.fullmatch(cell):
        return ""
    return cell[2:-1] if cell.startswith('="') else cell.removeprefix("'")


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        plain = unicodedata.normalize("NFKC", text)
        number = cells.number(re.sub(r"(?i)\s*(?:dBm?|[kM]?Hz|B|bytes)$", "", plain), None)
    if not abs(number) < 1e30:
        raise ValueError
    return number


def _whole(text: str, most: int) -> int:
    if (number := _number(text)) % 1 or not 0 <= number <= most:
        raise ValueError
    return int(number)


def _size(text: str) -> int:
    return _whole(text, 255)


def _latitude(text: str) -> float:
    return cells.degrees(text, "NS")


def _longitude(text: str) -> float:
    return cells.degrees(text, "EW")


def _frequency_hz(text: str) -> int:
    if not 0 <= (frequency_hz := values.frequency_hz(_number(text))) < 2**32:
        raise ValueError
    return frequency_hz


def _bandwidth_khz(text: str) -> int:
    """125, 125000 and 125,000 are all the same."""
    stated = _number(text)
    if not 0 <= (bandwidth_khz := round(stated / 1000 if stated > 5000 else stated)) <= 5000:
        raise ValueError
    return bandwidth_khz


def _sf(text: str) -> tuple[int, int]:
    """Give the SF, and the bandwidth in kHz or 0."""
    sf, bandwidth_khz = values.modulation(text)
    return sf or _whole(text, 12), bandwidth_khz


def _data_rate(text: str) -> tuple[int, int, int]:
    """Give the SF and the bandwidth in kHz, or else the data rate. FSK's bit rate gives none."""
    index = re.fullmatch(r"(?:DR[ _]?)?(\d{1,2})(?:[.,]0+)?", text, re.IGNORECASE)
    return *values.modulation(text), int(index[1]) if index else -1
