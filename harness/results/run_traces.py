"""Finding one run's traces in an output folder."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from analytic import InputError
from analytic.evaluation.selection import select_point
from harness.execution.job import RECORD_FILE
from harness.execution.store import run_folder
from harness.paths import PathLike
from harness.results.tree import load
from harness.tracing.dataset import read_traces
from harness.tracing.reader import has_traces


def traces(directory: PathLike, /, run: int = 0, **point: Any) -> xr.DataTree:
    """The devices, gateways, messages, frames and receptions of one run of one point.

    Name a value for every swept key that has more than one.
    """
    result = load(directory, nodes=["runs"])
    if "runs" not in result.children:
        raise InputError(f"{directory} holds no runs. Make them with `lorawan-harness run`.")
    run_ids = result["runs"].to_dataset()["id"]
    run_id = select_point(run_ids, {**point, "run": run}).item()
    if not run_id:
        raise InputError(f"run {run} of that point failed or was not needed. Choose another.")
    folder = run_folder(Path(directory), run_id)
    if not has_traces(folder):
        raise InputError(
            f'{directory} has no traces of run {run}. Set keep_traces = "all" in the campaign and '
            "run it again."
        )
    tree = read_traces(folder)
    tree.attrs |= {"title": result.attrs["title"], "run": run}
    try:
        tree.attrs["scenario"] = json.dumps(
            json.loads((folder / RECORD_FILE).read_bytes())["parameters"]
        )
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{folder / RECORD_FILE} is damaged. Run the campaign again to repair it."
        ) from None
    return tree
