"""`import`: an existing sem campaign, or the module's text files, as a labelled result."""

from pathlib import Path

import xarray as xr

from analytic import InputError
from harness.execution.store import SEM_FOLDER
from harness.execution.user_metrics import MetricsFunction, load_function
from harness.files import write_csv
from harness.importing.module_files import module_files, read_module_files
from harness.importing.sem_folder import find_index, read_sem_campaign
from harness.paths import PathLike
from harness.reporting.page import remove_report
from harness.results.assembly import root_attrs
from harness.results.folder import claimed
from harness.results.replacement import replacing_result
from harness.results.tree import save
from harness.workflow import store_result


def import_results(
    source: PathLike, out: PathLike | None = None, *, metrics: str | MetricsFunction | None = None
) -> xr.DataTree:
    """Read a source without changing it, and store the result in `out` if that is given.

    For a sem campaign, `metrics` turns one run into metrics; without it, the numbers that the
    runs printed are taken.
    """
    path = Path(source).resolve()
    if not path.exists():
        raise InputError(
            f"{source} does not exist. Name a sem campaign folder, or the module's files."
        )
    if out is not None and Path(out).resolve().is_relative_to(path):
        raise InputError(f"--out {out} lies inside {source}, which is only read. Choose another.")
    if out is not None and (Path(out) / SEM_FOLDER).exists():
        raise InputError(f"{out} holds a campaign's results. Give --out a folder of its own.")
    attrs = {**root_attrs(path.name), "imported_from": str(path)}
    if index := find_index(path):
        function = load_function(metrics, Path.cwd()) if isinstance(metrics, str) else metrics
        nodes = {"simulation": read_sem_campaign(index, function)}
        attrs["engine"] = nodes["simulation"].attrs["engine"]
    elif files := module_files(path):
        if metrics is not None:
            raise InputError("--metrics applies to a sem campaign only. Leave it out.")
        nodes = read_module_files(files)
    else:
        raise InputError(
            f"{source} is neither a sem campaign (an index beside data/) nor named like the "
            "module's globalPerformance, phyPerformance or nodeData files."
        )
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **nodes})
    if out is not None:
        with claimed(Path(out)) as folder:
            if index:
                store_result(tree, folder, report=True)
            else:
                _store_tables(tree, folder)
    return tree


def _store_tables(tree: xr.DataTree, folder: Path) -> None:
    """The module's files have no summary or report, so those of an earlier result must go."""

    def remove_stale(old: Path) -> None:
        remove_report(old)
        for table in ("summary.csv", "distributions.csv"):
            (old / table).unlink(missing_ok=True)

    with replacing_result(folder, remove_stale) as staging:
        save(tree, staging)
        for name, node in tree.children.items():
            write_csv(staging / f"{name}.csv", node.to_dataset().to_dataframe().reset_index())
