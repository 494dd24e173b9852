"""The units that tables may use, and the parsers of one cell's text.

Every parser raises `CellError` for a text that it cannot read, or that it could read in two ways.
"""

import math
import re
import string
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

from analytic.radio import lora
from analytic.radio.regions import Region

Units: TypeAlias = Mapping[str, str]
"""Maps each spelling, in lower case, to its unit."""
DecimalMark: TypeAlias = Callable[[], str | None]
"""Gives a table's decimal mark. That takes time, so it is called for ambiguous numbers only."""


def _units(spellings: Mapping[str, str]) -> Units:
    return {word: unit for unit, words in spellings.items() for word in words.split()}


LENGTHS = _units({"m": "m metre metres meter meters", "cm": "cm", "km": "km", "ft": "ft feet foot"})
WEB_MERCATOR = "EPSG:3857"
COORDINATES = {**LENGTHS, **_units({WEB_MERCATOR: "epsg3857 webmercator"})}
ANGLES = _units(
    {
        "degrees": "deg degree degrees dd decimal decimaldegrees n e degn dege epsg4326 wgs84",
        "degrees south": "s degs",
        "degrees west": "w degw",
    }
)
TIMES = _units(
    {
        "ns": "ns",
        "us": "us",
        "ms": "ms msec millis milliseconds",
        "s": "s sec secs second seconds",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
    }
)
SIZES = _units({"bytes": "b byte bytes octets", "bits": "bit bits"})
POWERS = _units({"dBm": "dbm", "mW": "mw", "W": "w", "index": "index idx"})
LEVELS = _units({"dB": "db", "dBm": "dbm"})
FREQUENCIES = _units({"Hz": "hz", "kHz": "khz", "MHz": "mhz"})

SCALES: Mapping[str, float] = {
    **{"cm": 0.01, "km": 1000, "ft": 0.3048},
    **{"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "min": 60, "h": 3600, "d": 86400},
    **{"bits": 1 / 8, "kHz": 1e3, "MHz": 1e6, "W": 1000},
}
"""The factors that convert to metres, seconds, bytes, hertz and milliwatts."""

_BLANKS = frozenset(["", "na", "n/a", "#n/a", "null", "none", "nan", "-", "\u2013", "\u2014"])
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""Matches a number whose one separator could mark either decimals or thousands."""
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,\s'\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DECIMALS = re.compile(r"[+-]?[\d\s'\u2019]*([.,])\d+(?:[eE][+-]?\d+)?")
_WITH_UNIT = re.compile(r"(.*?[\d.])\s*([^\W\d_]+)\.?")
_SEXAGESIMAL = re.compile(
    r"(\d+(?:[.,]\d+)?)\s*[\u00b0\u00bad]?"
    r"(?:(?<![\d.,])\s*(\d+(?:[.,]\d+)?)\s*['\u2032\u2019]"
    r"(?:\s*(\d+(?:[.,]\d+)?)\s*(?:[\"\u2033\u201d]|''))?)?"
)
_BOOLEANS = {
    word: value
    for value, words in {
        True: "true yes y 1 1.0 t on x confirmed confirmeddataup confirmedup "
        "wahr vrai verdadero vero waar ja oui si s\u00ec s\u00ed",
        False: "false no n 0 0.0 f off unconfirmed unconfirmeddataup unconfirmedup "
        "falsch faux falso onwaar nein nee non",
    }.items()
    for word in words.split()
}
"""Spreadsheets save true and false in the language of their user."""
PLACES = {
    **dict.fromkeys(["indoor", "indoors", "inside"], True),
    **dict.fromkeys(["outdoor", "outdoors", "outside"], False),
}
"""Maps each word for where a device is to whether that is indoors."""


class CellError(ValueError):
    """A cell cannot be read. The message says what to write instead."""


class AmbiguousNumberError(CellError):
    """A number such as 1,234 could have decimals or thousands."""


def is_blank(cell: str) -> bool:
    """Tell whether a cell is empty, or holds a placeholder such as n/a."""
    return cell.lower() in _BLANKS


def is_spreadsheet_error(cell: str) -> bool:
    """Tell whether a cell holds what a spreadsheet shows in place of a value, such as #DIV/0!."""
    return bool(re.fullmatch(r"#+|#N/A|#[A-Z/0]+[!?]", cell))


def decimal_marks(cells: Iterable[str], can_be_thousands: bool = True) -> set[str]:
    """Find the decimal marks that some cells prove. 1.5 and 1,000,000 prove one; 1.200 does not."""
    marks = set()
    for cell in cells:
        text = cell.rstrip(string.ascii_letters + " ").replace("\u2212", "-")
        if can_be_thousands and _AMBIGUOUS.fullmatch(text):
            continue
        if match := _DECIMALS.fullmatch(text):
            marks.add(match[1])
        elif (match := _THOUSANDS.fullmatch(text)) and match[1] in ".,":
            marks.add("." if match[1] == "," else ",")
    return marks


def thousands_marks(cells: Iterable[str]) -> set[str]:
    """Find the separators of thousands that some cells prove, as 1,200.5 and 1.000.000 do."""
    matches = (_THOUSANDS.fullmatch(cell) for cell in cells if not _AMBIGUOUS.fullmatch(cell))
    return {match[1] for match in matches if match and match[1] in ".,"}


def number(text: str, decimal_mark: DecimalMark | None, trusts_mark: bool = False) -> float:
    """Read a number with either decimal mark, and with any separators of thousands.

    A number such as 1,234 has decimals if that is the table's decimal mark. If the table has the
    other mark, the number is refused, since people mix marks when they type. With `trusts_mark`, it
    is read as thousands instead. Without `decimal_mark`, the quantity cannot be in the thousands.
    """
    text = text.replace("\u2212", "-").removeprefix("'")
    if _AMBIGUOUS.fullmatch(text):
        if decimal_mark and decimal_mark() != text[-4]:
            if not trusts_mark:
                raise AmbiguousNumberError(
                    "This could be decimals or thousands. Save numbers without a thousands "
                    "separator, or with other than three decimals."
                )
            text = text.replace(text[-4], "")
    elif grouped := _THOUSANDS.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or not math.isfinite(value := float(text)):
        raise CellError("Give a number.")
    return value


def within(value: float, low: float, high: float, unit: str) -> float:
    """Give a cell's value back, unless it is out of range."""
    if not low <= value <= high:
        raise CellError(f"Give {low:g} to {high:g} {unit}, or leave it blank.")
    return value


def split_unit(text: str, units: Units) -> tuple[str, str]:
    """Split a cell into its number and its unit, which is empty if the cell states none."""
    if "ft" in units and text.endswith(("'", "\u2032")):
        return text[:-1].rstrip(), "ft"
    if not (text[-1:].isalpha() and (match := _WITH_UNIT.fullmatch(text))):
        return text, ""
    if match[2].lower() not in units:
        raise CellError(f"Give a number in {', '.join(dict.fromkeys(units.values()))}.")
    return match[1], units[match[2].lower()]


def measure(text: str, column_unit: str, units: Units, decimal_mark: DecimalMark) -> float:
    """Read a number in the base unit. A unit in the cell overrides that of its column."""
    digits, unit = split_unit(text, units)
    return number(digits, decimal_mark) * SCALES.get(unit or column_unit, 1)


def duration_s(text: str, column_unit: str, decimal_mark: DecimalMark) -> float:
    """Read a duration such as 600, 10 min or 0:10:00, or 1h30m or PT10M as programs write it."""
    text = re.sub(r"(?i)^every\s+|^PT(?=\d)", "", text)
    if clock := re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", text):
        if clock[3] is None:
            raise CellError("This could be hours or minutes. Give seconds, or h:mm:ss.")
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
    units = {**TIMES, "m": "min"}
    parts = re.findall(r"[\d.,]+\s*[A-Za-z]+\s*", text)
    terms = parts if len(parts) > 1 and "".join(parts) == text else [text]
    return sum(measure(term.strip(), column_unit, units, decimal_mark) for term in terms)


def degrees(text: str, hemispheres: str) -> float:
    """Read an angle, decimal or with minutes and seconds. `hemispheres` is "NS" or "EW"."""
    if _PLAIN.fullmatch(text):
        return float(text)
    text, sign = text.replace("\u2212", "-").removeprefix("'"), 1
    if letter := re.search(rf"^[{hemispheres}]|[{hemispheres}]$", text, re.IGNORECASE):
        sign = -1 if letter[0].upper() == hemispheres[1] else 1
        text = (text[: letter.start()] + text[letter.end() :]).strip()
    elif text.startswith(("+", "-")):
        sign, text = -1 if text[0] == "-" else 1, text[1:]
    if not (match := _SEXAGESIMAL.fullmatch(text)):
        raise CellError("Give decimal degrees.")
    whole, minutes, seconds = (float((each or "0").replace(",", ".")) for each in match.groups())
    if minutes >= 60 or seconds >= 60:
        raise CellError("Minutes and seconds must be under 60.")
    return sign * (whole + minutes / 60 + seconds / 3600)


def boolean(text: str) -> bool:
    """Read yes or no, or a LoRaWAN message type (MType) as whether it is confirmed."""
    word = re.sub(r"[\s_]", "", text.lower()).replace(",", ".")
    if word not in _BOOLEANS:
        raise CellError("Give true or false, or leave it blank.")
    return _BOOLEANS[word]


def words_for(value: bool) -> set[str]:
    """Give the words in lower case that `boolean` reads as this value."""
    return {word for word, meant in _BOOLEANS.items() if meant == value}


def modulation(text: str, region: Region, bare_is_sf: bool) -> tuple[int, int | None]:
    """Read 7, SF7, SF7BW125 or DR5 as an SF, and as a bandwidth in Hz if the text implies one."""
    word = re.sub(r"[\s_/-]|[.,]0+$|K(HZ)?$", "", text.upper())
    match = re.fullmatch(r"(SF|DR|DATARATE)?(\d{1,2})(?:(?:BW)?(125|250|500))?", word)
    uplinks = {each: region.data_rates[each] for each in region.uplink_data_rates}
    if match and text[0] != "-" and (match[1] == "SF" or (bare_is_sf and not match[1])):
        sf, bandwidth_hz = int(match[2]), int(match[3]) * 1000 if match[3] else None
        if any(each[:2] == (sf, bandwidth_hz or lora.BANDWIDTH_HZ) for each in uplinks.values()):
            return sf, bandwidth_hz
    elif match and text[0] != "-" and not match[3] and int(match[2]) in uplinks:
        return uplinks[int(match[2])][:2]
    sfs = sorted(each.sf for each in uplinks.values())
    bare = f"{sfs[0]} to {sfs[-1]}" if bare_is_sf else f"SF{sfs[0]} to SF{sfs[-1]}"
    raise CellError(
        f"Give {bare}, or DR{min(uplinks)} to DR{max(uplinks)}, the LoRa uplinks of {region.name}, "
        "or leave it blank."
    )
