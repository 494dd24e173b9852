"""The benchmarks' records."""

from collections import defaultdict

from tools import records
from tools.manual_tables.markdown import NOT_RECORDED, number, table

_PREFIX = "benchmark-"


def benchmarks(*sections):
    rows = []
    for section in sections:
        if record := records.read_record(_PREFIX + section):
            rows += [[row["what"], number(row["value"]), row["basis"]] for row in record["results"]]
        else:
            rows.append([f"Section `{section}`", NOT_RECORDED, ""])
    return table(["What", "Measured", "From"], rows)


def ratio(section, what):
    """One row's value, to two digits, with what it is from."""
    record = records.read_record(_PREFIX + section)
    if record is None:
        return NOT_RECORDED
    rows = {row["what"]: row for row in record["results"]}
    if what not in rows:
        raise LookupError(f"A page cites {what!r}, and the section {section} has {list(rows)}.")
    return f"{number(rows[what]['value'], 2)} times ({rows[what]['basis']})"


def machines():
    sections = defaultdict(list)
    for path in sorted(records.FOLDER.glob(f"{_PREFIX}*.json")):
        machine = records.read_record(path.stem)["machine"]
        module = f", with the API of `{machine['module']}`" if machine["module"] else ""
        cells = (
            f"{machine['cores']} of {machine['processor']}",
            f"Python {machine['python']}, {machine['compiler']}",
            machine["ns3"] + module,
        )
        sections[cells].append(f"`{path.stem.removeprefix(_PREFIX)}`")
    rows = [[", ".join(names), *cells] for cells, names in sections.items()]
    return table(["Sections", "Cores", "Software", "ns-3"], rows or [[NOT_RECORDED, "", "", ""]])
