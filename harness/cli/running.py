"""The commands that write an output folder."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from harness.cli import options
from harness.console import show, show_table

if TYPE_CHECKING:
    import xarray as xr

_MOST_FIELD_ROWS = 30
_MOST_POINTS = 20


def run(
    campaign: options.Campaign,
    out: options.Out = None,
    runs: options.Runs = None,
    jobs: options.Jobs = None,
    engine: options.Engine = None,
    ns3: options.Ns3 = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Check and estimate only.")] = False,
    report: options.Report = True,
) -> None:
    """Simulate a campaign and overlay its models."""
    from harness import workflow
    from harness.reporting.verdict import breaches
    from harness.simulation.loading import load_campaign
    from harness.simulation.simulator import Resources
    from harness.workflow import output_of

    loaded = load_campaign(campaign, ns3, runs=runs, engine=engine)
    output = output_of(loaded, out)
    resources = Resources(jobs, scheduler, loaded.keys.run_timeout_s)
    if dry_run:
        workflow.preview_campaign(loaded, output, resources, ns3)
        return
    tree, simulated = workflow.run_campaign(loaded, output, resources, ns3, report)
    _show_result(tree, output)
    simulated.raise_failures()
    if breaches(tree):
        raise Exit(1)


def predict(
    campaign: options.Campaign, out: options.Out = None, report: options.Report = True
) -> None:
    """Evaluate a campaign's models only; needs no ns-3."""
    from harness.simulation.loading import load_campaign
    from harness.workflow import output_of, predict_campaign

    loaded = load_campaign(campaign)
    output = output_of(loaded, out, "-predicted")
    tree = predict_campaign(loaded, output, report)
    _show_result(tree, output)
    if loaded.keys.tolerance:
        show("No tolerance was checked: that takes a simulation, which `run` makes.")


def report(
    folder: options.Folder,
    pdf: Annotated[bool, Option("--pdf", help="Save the standard figures as PDF too.")] = False,
) -> None:
    """Redraw a result's report without simulating."""
    from harness.reporting import page

    show(f"Report: {page.report(folder, pdf=pdf)}")


def _show_result(tree: "xr.DataTree", output: Path) -> None:
    from analytic.metrics.result import lines_of, summary_of
    from harness.reporting import verdict
    from harness.reporting.field import held_out_tables, what_if_tables
    from harness.reporting.page import REPORT_FILE

    show(f"\n{tree.attrs['title']}")
    for environment in lines_of(tree, "environment"):
        show(f"Environment: {environment}")
    metrics, summary = verdict.leading_metrics(tree), summary_of(tree)
    if rows := verdict.error_rows(tree, metrics, verdict.far_off(tree, summary)):
        # The report has the other columns; these fit a terminal.
        wanted = ["Metric", "Model", "Bias", "MAE", "Largest", "At", "Inside"]
        wanted += ["Tolerance"] if verdict.tolerance_count(tree) else []
        columns = [verdict.ERROR_HEADER.index(name) for name in wanted]
        show_table("Model minus simulation", wanted, ([row[i] for i in columns] for row in rows))
    else:
        _show_values(tree, summary, metrics)
    held_out = held_out_tables(tree, _MOST_FIELD_ROWS, with_devices=False)
    for table in (*held_out, *what_if_tables(tree, _MOST_FIELD_ROWS)):
        show_table(table.title, table.header, table.rows)
        show(table.remark)
    show()
    for note in verdict.model_notes(tree):
        show(note)
    for breach in verdict.breaches(tree):
        show(f"Tolerance not met: {breach}")
    page = output / REPORT_FILE
    show(f"Report: {page}" if page.exists() else f"Results: {output}")


def _show_values(tree: "xr.DataTree", summary: "xr.Dataset | None", metrics: list[str]) -> None:
    """With nothing to compare, each point's values over all SFs, and those of each class."""
    import numpy as np

    from analytic.metrics.grid import name_point
    from analytic.metrics.result import CLASS_AXIS, CLASS_NAME, models_of, swept_keys
    from harness.regression.significance import with_interval

    sources = models_of(tree)
    if summary is not None and summary.data_vars:
        sources = {"simulation (95% interval)": summary, **sources}
    if not sources:
        return
    first = next(iter(sources.values()))
    keys = swept_keys(first)
    indices = list(np.ndindex(*(first.sizes[key] for key in keys)))
    chosen = np.unique(np.linspace(0, len(indices) - 1, _MOST_POINTS).round().astype(int))
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for metric, (source, data) in itertools.product(metrics, sources.items()):
        if metric not in data or not {"sf", CLASS_AXIS} & {*data[metric].dims}:
            continue
        values = data[metric].transpose(*keys, ..., "statistic", missing_dims="ignore")
        if "sf" in values.dims:
            entries = {metric: values.sel(sf="all").values}
        else:
            names = values[CLASS_NAME if CLASS_NAME in values.coords else CLASS_AXIS].values
            by_class = values.transpose(CLASS_AXIS, ...).values
            entries = {f"{metric}, {n}": each for n, each in zip(names, by_class, strict=True)}
        for (name, entry), number in itertools.product(entries.items(), chosen):
            index = indices[number]
            if np.isfinite((value := np.atleast_1d(entry[index]))[0]):
                at = {key: first[key].values[i] for key, i in zip(keys, index, strict=True)}
                text = with_interval(*value[:3]) if data is summary else f"{value[0]:.4g}"
                cells.setdefault((name, name_point(at)), {})[source] = text
    named = 2 if keys else 1
    rows = [(*at[:named], *(row.get(each, "-") for each in sources)) for at, row in cells.items()]
    if rows:
        show_table("Values", (*("Metric", "Point")[:named], *sources), rows)
        if len(chosen) < len(indices):
            show(f"These are {len(chosen)} of {len(indices)} points. summary.csv has them all.")
