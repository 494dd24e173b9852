"""Choosing an output folder, and writing a result into it."""

from contextlib import nullcontext
from pathlib import Path

import xarray as xr

from harness.campaign.campaign import Campaign
from harness.files import replacing_together
from harness.reporting.gallery import Gallery
from harness.reporting.page import FIGURES_FOLDER, REPORT_FILE, remove_report, write_report
from harness.results.field_nodes import remove_field_tables, write_field_tables
from harness.results.folder import check_ours, default_output
from harness.results.replacement import replacing_result
from harness.results.summary import write_summaries
from harness.results.tree import RESULTS_FILE, ResultSource, folder_of, save


def output_of(campaign: Campaign, out: ResultSource | None, suffix: str = "") -> Path:
    """The output folder, checked to be free or ours."""
    folder = default_output(campaign.document.name + suffix) if out is None else folder_of(out)
    check_ours(folder)
    return folder


def store_result(tree: xr.DataTree, folder: Path, report: bool, workers: int | None = None) -> None:
    """Write results.nc, the tables and, if wanted, the report: all of them, or none.

    Only a folder's first result is stored even if its report cannot be drawn.
    """
    first = not (folder / RESULTS_FILE).exists()
    with Gallery(tree, folder / FIGURES_FOLDER, workers) if report else nullcontext() as gallery:
        with replacing_result(folder, _remove_stale) as staging:
            save(tree, staging)
            write_field_tables(tree, staging)
            write_summaries(tree, staging)
            if report and not first:
                write_report(tree, staging, gallery)
        if report and first:
            with replacing_together(folder, REPORT_FILE) as staging:
                write_report(tree, staging, gallery)


def _remove_stale(folder: Path) -> None:
    remove_report(folder)
    remove_field_tables(folder)
