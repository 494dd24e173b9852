"""The record of tools/interval_coverage.py. Each table also takes results that are not stored."""

from collections import defaultdict

from tools import records
from tools.manual_tables.markdown import table


def held(found=None):
    found = found or _recorded()
    rows = [
        [
            name,
            f"`{cell['metric']}`",
            *(
                f"{100 * whole:.0f} ({100 * alone:.0f})"
                for whole, alone in zip(cell["held"], cell["held_by_runs_alone"], strict=True)
            ),
            f"{100 * cell['held_when_stopped']:.0f}",
            f"{max(cell['width']):.2f}",
        ]
        for name, cell in found["cells"].items()
    ]
    return table(["Network", "Metric", *_by_runs(found), "Stopped", "Width"], rows)


def against_theory(found=None):
    found = found or _recorded()
    rows = [
        [name, *(f"{each['held']} of {each['trials']}" for each in cell["against_theory"])]
        for name, cell in found["cells"].items()
        if cell["against_theory"]
    ]
    return table(["Network", *_by_runs(found)], rows)


def short_entries(found=None, under=0.93):
    """By metric, the lowest coverage of any of its entries."""
    found, by_metric = found or _recorded(), defaultdict(list)
    for name, cell in found["cells"].items():
        for each in cell["short"]:
            if each["held"] < under:
                by_metric[each["metric"]].append((each["held"], name, each["runs"]))
    rows = [
        [f"`{metric}`", len(entries), f"{share:.0%}", f"{name}; {runs} runs"]
        for metric, entries in sorted(by_metric.items(), key=lambda item: min(item[1]))
        for share, name, runs in [min(entries)]
    ]
    total = sum(cell["entries"] for cell in found["cells"].values())
    return table(["Metric", f"Entries under {under:.0%}, of {total:,}", "Lowest", "There"], rows)


def well_short():
    return short_entries(under=0.9)


def diff_errors(found=None):
    found = found or _recorded()
    groups = {
        "Normal numbers": [found["diff_on_normal_runs"]],
        "Simulated, drawn from pools": [cell["diff"] for cell in found["cells"].values()],
    }
    rows = []
    for name, parts in groups.items():
        trials, row = parts[0]["trials"], []
        for kind in ("false_alarms", "misses"):
            counts = [count for part in parts for count in part[kind]]
            row.append(f"{sum(counts) / trials / len(counts):.2%}; at worst {max(counts)}")
        rows.append([name, len(counts), trials, *row])
    header = ["Runs", "Settings", "Trials of each", '"differs" with no shift']
    return table([*header, '"same" with a shift of ten sizes'], rows)


def _by_runs(found):
    return [f"{runs} runs" for runs in found["runs"]]


def _recorded():
    return records.read_record("intervals")["results"]
