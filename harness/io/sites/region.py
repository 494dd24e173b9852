"""Whether a site file is of another region, whose data rates, powers and duty cycles differ."""

import re
from collections.abc import Iterator

from analytic.radio.regions import EU868, REGIONS, Region
from analytic.wording import some_of
from harness.io import cells
from harness.io.choices import Answer
from harness.io.headings import Meaning, Rank, words_of
from harness.io.tables import Column, Table

_FREQUENCY_PLAN = re.compile(
    r"(?<![a-z])(EU|US|AU|AS|IN|CN|KR|RU)[ _-]?([4789])\d\d", re.IGNORECASE
)
_PLAN_NAME = re.compile(
    r"(?<![a-z\d])(?:EU[ _-]?(?:868|863|433)|US[ _-]?(?:915|902)|AU[ _-]?915|AS[ _-]?92[03]"
    r"|IN[ _-]?865|CN[ _-]?470|KR[ _-]?920|RU[ _-]?864)(?!\d)",
    re.IGNORECASE,
)
"""Under an unknown heading only these count, since a serial number may resemble a plan."""
_CARRIER_MHZ = re.compile(
    r"(43[34]|4[7-9]\d|86[3-9]|90[2-9]|9[12]\d)(?:[.,]\d+|\d{3}|\d{6})?(?!\d)"
)
_HALF_A_BAND_HZ = 13e6
"""The widest band is that of 902 to 928 MHz."""


def checked_region(table: Table, region: Region | None) -> Region:
    """Refuse a file that shows another region. Without one, give the file's own, or EU868."""
    for column, regions in _evidence(table):
        region = region or next((REGIONS.get(each[0]) for each in regions.values()), None)
        ours = (region or EU868).name
        if not (foreign := [cell for cell in regions if ours not in regions[cell]]):
            continue
        theirs, answers = regions[foreign[0]], []
        if any(each != theirs for each in regions.values()):
            answers.append(
                Answer("To leave those rows out", [table.choices.skip(column.heading, *foreign)])
            )
        elif table.choices.table:
            known = filter(REGIONS.__contains__, theirs)
            answers += [Answer(f"If the network is in {e}", [f'region = "{e}"']) for e in known]
        answers.append(table.holds(f"To read every row as one of {ours}", "region", ""))
        problem = f"But the network is in {ours}."
        if theirs[0] not in REGIONS:
            problem += f" Only {some_of(REGIONS)} are simulated."
        raise table.error(column.cells.index(foreign[0]), column, problem, *answers)
    return region or EU868


def _evidence(table: Table) -> Iterator[tuple[Column, dict[str, list[str]]]]:
    """Yield each column that tells of the region, and the regions that its cells allow."""
    for column in table.columns.get("region", ()):
        yield column, {c: each for c in dict.fromkeys(column.cells) if (each := _named_in(c))}
    if table.is_named("region") or not _depends_on_region(table):
        return
    # A column "frequency" is first taken for a period.
    periods = [] if table.is_named("period_s") else table.columns.get("period_s", [])
    unknown = table.others | {each.heading: each.cells for each in periods if not each.meaning.unit}
    for heading, texts in unknown.items():
        column = Column(heading, Meaning("region", None, Rank(True, 0)), texts)
        filled = [each for each in dict.fromkeys(texts) if not cells.is_blank(each.strip())]
        if all(map(_PLAN_NAME.search, filled)):
            yield column, {each: _named_in(each) for each in filled}
        elif {"freq", "frequency"} & {*words_of(heading)} and all(map(_at_carrier, filled)):
            yield column, {each: _at_carrier(each) for each in filled}


def _depends_on_region(table: Table) -> bool:
    """Tell whether the file has data rates or power indices, which each region numbers anew."""
    sfs, powers = (table.columns.get(each, ()) for each in ("sf", "tx_power_dbm"))
    return (
        "data_rate" in table.columns
        or any(cell[:1] in ("D", "d") for each in sfs for cell in each.cells)
        or any(each.meaning.unit == "index" for each in powers)
    )


def _named_in(cell: str) -> list[str]:
    """Give the region of a frequency plan such as US_902_928_FSB_2, if the cell names one."""
    if not (plan := _PLAN_NAME.search(cell) or _FREQUENCY_PLAN.search(cell)):
        return []
    start = re.sub(r"[ _-]", "", plan[0].upper())[:3]
    return [each for each in REGIONS if each[:3] == start] or [plan[0]]


def _at_carrier(cell: str) -> list[str]:
    """Give the regions that have a radio frequency, or else the cell. Other cells give none."""
    if not (found := _CARRIER_MHZ.fullmatch(re.sub(r"(?i)\s*[kM]?Hz$", "", cell.strip()))):
        return []
    hz = (int(found[1]) + 0.5) * 1e6
    near = [name for name, each in REGIONS.items() if abs(each.carrier_hz - hz) < _HALF_A_BAND_HZ]
    return near or [cell]
