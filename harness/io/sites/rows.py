"""Which rows of a site file are the sites of one network, and what they are called."""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import chain

import numpy as np

from analytic.arrays import Array
from analytic.wording import some_of
from harness.io import cells
from harness.io.choices import Answer, Choice, index_of
from harness.io.headings import words_of
from harness.io.tables import Column, Table

SUBJECT_WORDS = {
    "device": "device devices dev node sensor end ed",
    "gateway": "gateway gateways gw gtw",
}
_TYPE_WORDS = {
    "device": {
        *SUBJECT_WORDS["device"].split(),
        "enddevice",
        "endnode",
        "nodes",
        "sensors",
        "mote",
    },
    "gateway": {*SUBJECT_WORDS["gateway"].split(), "basestation", "bs", "concentrator", "hotspot"},
}
_SUMMARY = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|sum|summe?|somma|somme|suma|gesamt(?:summe|"
    r"ergebnis)?|average|avg|mean|median|mittelwert|moyenne|promedio|\u03c3|\u2211)"
    r"(?: (?:of )?(?:all|devices|gateways|nodes|sensors|sites|result|general))?[ .:=]*"
    r"(?:\(.*\)|(?<=[:=] )\d+)?",
)
_STATISTICS = frozenset(["min", "max", "minimum", "maximum", "count", "std", "stdev"])
"""A site can have such a name, so these count only beside a summary."""
_OUT_OF_SERVICE = ("disabled", "inactive", "decommissioned", "retired", "removed")
_FEWEST_TERMS = 3
"""On a line or a grid, one site is often the sum of two others."""
_MOST_COLUMNS_TRIED = 30
_MOST_LINES_LISTED = 100


def keep_subject(table: Table, lists_both: bool) -> None:
    """Keep the devices or the gateways, where a column of types tells the two apart.

    `lists_both` says that the campaign takes both from this file.
    """
    subject = table.kind.subject
    for column in table.columns.get("site_type", ()):
        types = {cell: _subject_of(cell) for cell in dict.fromkeys(column.cells)}
        found = set(types.values())
        if "gateway" not in found or found == {subject}:
            continue
        every_row = table.holds(f"If every row is a {subject}", "site_type", "")
        if found == {"gateway"}:
            raise table.ask(f"{column.heading} calls every row a gateway.", every_row)
        if subject == "gateway" and "" in found and not lists_both:
            marked = [cell for cell in types if types[cell] == "gateway"]
            raise table.error(
                [types[cell] for cell in column.cells].index(""),
                column,
                f"Other rows say {marked[0]!r}, so this may be no gateway.",
                Answer("To read only those", [table.choices.take(column.heading, *marked)]),
                every_row,
            )
        rows = [i for i, cell in enumerate(column.cells) if (types[cell] or "device") == subject]
        table.remarks.append(f"Rows that are not {subject}s: {len(table.lines) - len(rows):,}.")
        table.used[column.heading] = "what tells gateways from devices"
        table.keep(rows)
        return


def check_told_apart(devices: Table, gateways: Table) -> None:
    """Refuse rows of one file that would be devices and gateways at once."""
    is_shared = devices.sheet.name == gateways.sheet.name and {*devices.lines} & {*gateways.lines}
    if not is_shared or gateways.is_named("site_type"):
        return
    raise gateways.ask(
        "nothing tells its gateways from its devices, so rows would count as both.",
        Answer(
            "If a column marks the gateways",
            [
                gateways.choices.take("HEADING", "VALUE"),
                devices.choices.skip("HEADING", "VALUE"),
            ],
        ),
        gateways.holds("If each site has both", "site_type", ""),
    )


def check_one_layout(table: Table) -> None:
    """Refuse a file in which a column tells several layouts apart."""
    for column in table.columns.get("layout", ()):
        values = [cell for cell in dict.fromkeys(column.cells) if not cells.is_blank(cell)]
        taken = (index_of(each.name, [column.heading]) for each in table.choices.of_word("rows"))
        if len(values) > 1 and 0 not in taken:
            raise table.ask(
                f"{column.heading} has the values {some_of(map(repr, values))}, which may be "
                "separate networks.",
                _one_layout(table, column.heading, column.cells),
                _for_every_file(
                    table, "If all rows are one network", table.choices.column("layout", "")
                ),
            )


def check_in_service(table: Table) -> None:
    """Refuse rows that are marked as out of service, since only the user knows if they count."""
    for column in table.columns.get("in_service", ()):
        words = words_of(column.heading)
        off = {*_OUT_OF_SERVICE}
        if not {"status", "state"} & {*words}:
            off |= cells.words_for(bool(off & {*words}))
        if rows := [row for row, cell in enumerate(column.cells) if cell.lower() in off]:
            raise table.error(
                rows[0],
                column,
                f"That {table.kind.subject} may be out of service.",
                table.without(rows, column.heading),
                table.holds("To count every row", "in_service", ""),
            )


def check_one_site_each(table: Table) -> None:
    """Refuse a row that stands for several sites, or for none."""
    for column in table.columns.get("copies", ()):
        for row, cell in enumerate(column.cells):
            if cell.isdecimal() and int(cell) != 1:
                raise table.error(
                    row,
                    column,
                    f"A row is one {table.kind.subject}. Give each its own row.",
                    table.holds("To ignore the column", "copies", ""),
                )


def check_no_summary(table: Table) -> None:
    """Refuse a row such as "Total". Its label stands among the names, or in the first column."""
    columns = [
        *_identities(table),
        *table.columns.get("site", ()),
        *table.columns.get("device", ()),
    ]
    first = next((each for each in table.headings if each), "")
    labels = {column.heading: column.cells for column in columns}
    labels |= {key: table.cells_under(key) for key in ("", first) if key in table.headings}
    for heading, texts in labels.items():
        words = {text: text.strip().casefold() for text in set(texts)}
        found = {text for text in words if _SUMMARY.fullmatch(words[text])}
        if found:
            found |= {text for text in words if words[text].rstrip(":.") in _STATISTICS}
            rows = [row for row, text in enumerate(texts) if text in found]
            raise table.ask(
                f"{table.locate(rows[0])} has {heading} = {texts[rows[0]]!r}, and looks like a "
                "summary. If it is a site, rename it.",
                table.without(rows, heading),
            )


def check_no_sum(table: Table, positions: Array) -> None:
    """Refuse a last row whose position is the sum of the others', whatever its label."""
    others = positions[:-1]
    is_sum = bool(positions[-1].all()) and np.allclose(others.sum(axis=0), positions[-1], rtol=1e-9)
    is_sum &= bool((np.count_nonzero(others, axis=0) >= _FEWEST_TERMS).all())
    if is_sum and (x := table.first("x_m")) and not table.is_named("x_m"):
        raise table.ask(
            f"the position in {table.locate(len(others))} is the sum of those above it.",
            table.without([len(others)]),
            table.holds("If it is a site", "x_m", x.heading),
        )


def read_names(table: Table) -> dict[str, list[str]]:
    """Of the columns of name, id and EUI, the first gives the name and the last the identifier."""
    if not (given := _identities(table)):
        return {}
    names = [next(filter(None, row), "") for row in zip(*(c.cells for c in given), strict=True)]
    table.used[given[0].heading] = "the name"
    if len(given) == 1:
        return {"name": names}
    table.used[given[-1].heading] = "the identifier"
    return {"name": names, "identifier": ["" if cells.is_blank(c) else c for c in given[-1].cells]}


def check_no_repeats(table: Table) -> None:
    """Refuse two rows for one site, which is known by its EUI, or else its id, or else its name."""
    own_key = f"{table.kind.subject}_key"
    given = [c for c in _identities(table) if c.meaning.quantity in ("name", "id", "eui", own_key)]
    identities = [
        next(((i, each.casefold()) for i, each in enumerate(row) if not cells.is_blank(each)), None)
        for row in zip(*(column.cells for column in reversed(given)), strict=True)
    ]
    if not (repeats := _repeats(identities)):
        return
    row, subject = repeats[0], table.kind.subject
    column = next(each for each in reversed(given) if not cells.is_blank(each.cells[row]))
    answers = [table.without(repeats)] if len(repeats) <= _MOST_LINES_LISTED else []
    if heading := _separating_column(table, identities):
        answers = [_one_layout(table, heading, table.others[heading]), *answers]
    repeated = [each for each in given if _repeats(cell.casefold() or None for cell in each.cells)]
    # As the name of a site, which several rows may share, the first column still labels them.
    lines = [table.choices.column(each.meaning.quantity, "") for each in repeated]
    lines += [table.choices.column("site", repeated[0].heading)]
    raise table.error(
        row,
        column,
        f"So has {table.locate(identities.index(identities[row]))}, and a {subject} may be listed "
        "only once.",
        *answers,
        Answer(f"If each row is a {subject} of its own", lines),
    )


def _subject_of(site_type: str) -> str:
    words = {*words_of(site_type), "".join(words_of(site_type))}
    is_device, is_gateway = (bool(words & each) for each in _TYPE_WORDS.values())
    return "" if is_device == is_gateway else "device" if is_device else "gateway"


def _one_layout(table: Table, heading: str, texts: Sequence[str]) -> Answer:
    first = next(text.strip() for text in texts if not cells.is_blank(text.strip()))
    blanks = dict.fromkeys(text for text in map(str.strip, texts) if cells.is_blank(text))
    condition = "To take one" + (", and every row that has no value there" if blanks else "")
    condition += " (a list under [sweep] compares them)" if table.choices.table else ""
    return _for_every_file(table, condition, table.choices.take(heading, first, *blanks))


def _for_every_file(table: Table, condition: str, choice: Choice) -> Answer:
    """In a campaign, one line then serves the devices and the gateways."""
    is_of_network = table.choices.table and choice.file != "candidates"
    return Answer(condition, [choice._replace(file="") if is_of_network else choice])


def _identities(table: Table) -> list[Column]:
    def filled(*quantities: str) -> list[Column]:
        columns = chain(*(table.columns.get(each, ()) for each in quantities))
        return [column for column in columns if any(column.cells)][:1]

    ids = [*filled("id", f"{table.kind.subject}_key"), *filled("eui")]
    # Several rows may be at one site, so beside an id it is a name only if it tells them apart.
    sites = [c for c in filled("site") if not ids or not _repeats(x or None for x in c.cells)]
    return [*(filled("name") or sites), *ids] or filled("device_key", "gateway_key")


def _repeats(identities: Iterable[Hashable | None]) -> list[int]:
    seen, rows = set(), []
    for row, each in enumerate(identities):
        if each is not None and each in seen:
            rows.append(row)
        seen.add(each)
    return rows


def _separating_column(table: Table, identities: Sequence[Hashable | None]) -> str:
    """Find the column with the fewest values within each of which no site is repeated."""
    counts = {heading: len(set(texts)) for heading, texts in table.others.items() if heading}
    for heading in sorted(counts, key=counts.__getitem__)[:_MOST_COLUMNS_TRIED]:
        pairs = zip(identities, table.others[heading], strict=True)
        if counts[heading] < len(identities) and not _repeats(a and (a, b) for a, b in pairs):
            return heading
    return ""
