"""Writing a result's report: report.html, and the folder figures/."""

import itertools
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from analytic import InputError, preset
from analytic.metrics.catalogue import describe
from analytic.metrics.flags import FlagKind, flag_notes
from analytic.metrics.grid import label, name_point
from analytic.metrics.result import (
    SITES_NODE,
    STANDARD_PDFS,
    errors_of,
    is_imported,
    lines_of,
    models_of,
    simulation_of,
    summary_of,
    swept_keys,
)
from analytic.settings import plain
from analytic.wording import first_few
from harness.io.writing import replacing_together, write_bytes, write_csv, write_text
from harness.reporting import verdict
from harness.reporting.drawing import DrawingPool
from harness.reporting.field import held_out_tables, what_if_tables
from harness.reporting.field_log import log_extent, log_findings, log_tables
from harness.reporting.figures import declared_data, declared_latex, declared_tables, drawings_of
from harness.reporting.formatting import template
from harness.reporting.imported import series_extent, series_totals
from harness.reporting.reuse import CACHE_KEY_FILE
from harness.reporting.site_page import (
    SITE_PAGE,
    site_report_files,
    unsettled_points,
    why_no_site_report,
    write_site_report,
)
from harness.results.folder import claimed
from harness.results.sharing import without_paths
from harness.results.tree import ResultSource, folder_of, load

REPORT_FILE = "report.html"
FIGURES_FOLDER = "figures"
_FIGURE_LIST = ".drawn"
_MOST_ROWS = 100
_FLAGS_LISTED = [kind for kind in FlagKind if kind is not FlagKind.ASSUMPTION]
"""Broken assumptions have a list of their own."""

_PROVENANCE = {
    "engine": "Engine or program",
    "preset": "Preset",
    "seed": "Seed",
    "ns3_version": "ns-3",
    "ns3_profile": "Build profile",
    "module_version": "lorawan module",
    "compiler": "Compiler",
    "program_fingerprint": "Program fingerprint",
    "sem_version": "sem",
    "harness_version": "lorawan-harness",
    "imported_from": "Imported from",
    "created": "Created",
}


def report(directory: ResultSource, *, pdf: bool = False) -> Path:
    """Redraw a result's report and figures, without simulating.

    Args:
        directory: An output folder, or the whole result that it holds.
        pdf: Whether to save the standard figures as PDF too, as `standard_pdfs` does.

    Returns:
        The path of report.html.
    """
    output = folder_of(directory)
    if not output.is_dir():
        raise InputError(f"{output} is not a folder. Name a campaign's output folder.")
    tree = without_paths(load(output))  # A result of an earlier release has some.
    if pdf:
        tree.attrs[STANDARD_PDFS] = 1
    with (
        claimed(output) as folder,
        replacing_together(folder, REPORT_FILE, report_files(folder)) as staging,
        DrawingPool() as pool,
    ):
        write_report(tree, staging, pool)
    return output / REPORT_FILE


def report_files(folder: Path) -> list[Path]:
    """The files of a folder's report, which a new result makes stale."""
    figures = [folder / FIGURES_FOLDER / name for name in sorted(_drawn(folder))]
    return [*figures, folder / CACHE_KEY_FILE, *site_report_files(folder), folder / REPORT_FILE]


def stale_report_paths(folder: Path) -> dict[Path, Path]:
    """Where each file of a folder's report is kept when a result without a report arrives."""
    names = (folder / f"stale-report-{number}" for number in itertools.count(1))
    aside = next(name for name in names if not os.path.lexists(name))
    files = [*report_files(folder), folder / FIGURES_FOLDER / _FIGURE_LIST]
    found = {path: aside / path.relative_to(folder) for path in files if path.is_file()}
    return found if any(not path.name.startswith(".") for path in found) else {}


def write_report(
    tree: xr.DataTree, folder: Path, pool: DrawingPool, summary: xr.Dataset | None = None
) -> bool:
    """Write the figures, and the page with them inside it. Returns whether no figure is flawed.

    A caller that has summarised the simulation already passes that `summary`.
    """
    summary = summary_of(tree) if summary is None else summary
    drawn = pool.draw_all(drawings_of(tree, summary))
    maps = write_site_report(tree, folder, pool) if SITES_NODE in tree.children else []
    page, contents = template("report"), _contents(tree, summary)
    pictures = list(drawn)
    files = {name: content for each in (*pictures, *maps) for name, content in each.files.items()}
    files |= {name: text.encode() for name, text in declared_latex(tree).items()}
    points = declared_data(tree)
    write_text(folder / FIGURES_FOLDER / _FIGURE_LIST, "\n".join([*files, *points]))
    for name, table in points.items():
        write_csv(folder / FIGURES_FOLDER / name, table)
    for name, content in files.items():
        write_bytes(folder / FIGURES_FOLDER / name, content)
    write_text(folder / REPORT_FILE, page.render(**contents, drawings=pictures))
    return not any(each.is_flawed for each in (*pictures, *maps))


def _drawn(folder: Path) -> set[str]:
    listing = folder / FIGURES_FOLDER / _FIGURE_LIST
    names = listing.read_text("utf-8").splitlines() if listing.exists() else []
    return {Path(name).name for name in names}


def _contents(tree: xr.DataTree, summary: xr.Dataset | None) -> dict[str, Any]:
    models, simulation = models_of(tree), simulation_of(tree)
    leading = verdict.leading_metrics(tree)
    others = {
        str(metric): None
        for errors in errors_of(tree).values()
        for metric in errors["metric"].values
        if metric not in leading
    }
    large = verdict.far_off(tree, summary)
    citations = [each.attrs.get("citation", "") for each in models.values()]
    what_ifs = list(what_if_tables(tree, _MOST_ROWS))
    return {
        "title": tree.attrs["title"],
        "findings": [*log_findings(tree, _MOST_ROWS), *what_ifs[:1]],
        "field_tables": [
            *declared_tables(tree),
            *log_tables(tree, _MOST_ROWS),
            *held_out_tables(tree, _MOST_ROWS),
            *what_ifs[1:],
        ],
        "site_page": SITE_PAGE if SITES_NODE in tree.children else "",
        "why_no_site_page": why_no_site_report(tree),
        "of_log": bool(log_extent(tree)),
        "extent": log_extent(tree) or series_extent(tree) or _extent(simulation, models),
        "imported": is_imported(tree),
        "understood": first_few(lines_of(tree, "understood"), _MOST_ROWS),
        "totals": series_totals(tree, _MOST_ROWS),
        "simulated": simulation is not None,
        "problems": lines_of(tree, "failed_runs"),
        "warnings": lines_of(tree, "warnings"),
        "breaches": verdict.breaches(tree),
        "tolerances": verdict.tolerance_count(tree),
        "closest": verdict.closest_models(tree),
        "describe": describe,
        "models": {
            name: (lines_of(each, "broken_assumptions"), flag_notes(each["flag"], _FLAGS_LISTED))
            for name, each in models.items()
        },
        "error_header": verdict.ERROR_HEADER[: None if verdict.tolerance_count(tree) else -1],
        "error_rows": verdict.error_rows(tree, leading, large),
        "large_errors": verdict.large_error_lines(large),
        "other_error_rows": verdict.error_rows(tree, list(others)),
        "values": _value_table(summary, leading, unsettled_points(tree)),
        "scenario": _scenario_rows(tree),
        "cases": verdict.case_rows(tree),
        "provenance": {
            name: tree.attrs[key]
            for key, name in _PROVENANCE.items()
            if tree.attrs.get(key, "") != ""
        },
        "command": tree.attrs.get("command", ""),
        "campaign_text": tree.attrs.get("campaign_text") or tree.attrs.get("campaign", ""),
        "citations": list(dict.fromkeys(filter(None, citations))),
        "attrs": tree.attrs,
    }


def _extent(simulation: xr.Dataset | None, models: dict[str, xr.Dataset]) -> str:
    data = simulation if simulation is not None else next(iter(models.values()), xr.Dataset())
    keys = swept_keys(data)
    points = int(np.prod([data.sizes[key] for key in keys]))
    text = f"{points:,} point{'s' if points > 1 else ''}" + (
        f" over {', '.join(keys)}" if keys else ""
    )
    if simulation is None:
        return f"{text}; models only"
    runs = simulation.sizes.get("run", 0)
    first = [each.isel(run=-1).values for each in simulation.values()][:1]
    complete = all(np.isfinite(each).any(axis=-1).all() for each in first)
    return f"{text}; {'' if complete else 'up to '}{runs} run{'s' if runs > 1 else ''} a point"


def _value_table(
    summary: xr.Dataset | None, metrics: list[str], unsettled: set[str]
) -> dict[str, Any] | None:
    if summary is None:
        return None
    if not (shown := [each for each in metrics if each in summary and "sf" in summary[each].dims]):
        return None
    summary = summary[shown]
    keys = swept_keys(summary)
    points = list(np.ndindex(*(summary.sizes[key] for key in keys)))
    overall = [summary[each].sel(sf="all").transpose(*keys, "statistic").values for each in shown]
    rows = [
        (
            name_point({key: summary[key].values[i] for key, i in zip(keys, index, strict=True)}),
            [values[index][:3] for values in overall],
        )
        for index in points[:_MOST_ROWS]
    ]
    return {
        "metrics": shown,
        "rows": rows,
        "unsettled": unsettled,
        "left_out": len(points) - len(rows),
    }


def _scenario_rows(tree: xr.DataTree) -> list[tuple[str, str, bool]]:
    """Each fixed key, its value, and whether that differs from the standard's."""
    standard = preset()
    return [
        (key, label(plain(value)), plain(value) != getattr(standard, key, None))
        for key, value in json.loads(tree.attrs.get("scenario", "{}")).items()
    ]
