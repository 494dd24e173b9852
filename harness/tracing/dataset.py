"""One run's traces as labelled xarray datasets."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from analytic import InputError
from analytic.arrays import Array
from analytic.grid import units_of
from analytic.selection import select_point
from harness.campaign.document import PathLike
from harness.execution.job import RECORD_FILE
from harness.execution.store import run_folder
from harness.results.tree import load
from harness.tracing.format import CODES, FORMAT_VERSION, NAMES_FILE, TABLES, TraceTable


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
    if not (folder / "frames.bin").exists():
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


def read_traces(folder: Path) -> xr.DataTree:
    """The five tables in a folder. `counted` marks what falls in the measured window."""
    tables = {name: TraceTable(folder, name) for name in TABLES}
    start_s, end_s = tables["frames"].start_s, tables["frames"].end_s
    nodes = {name: _dataset(name, table.read()) for name, table in tables.items()}
    for name, time in (("messages", "created_s"), ("frames", "start_s")):
        nodes[name]["counted"] = (nodes[name][time] >= start_s) & (nodes[name][time] < end_s)
        nodes[name]["counted"].attrs = {}
    nodes["frames"]["sub_band"] += 1
    if (folder / NAMES_FILE).exists():
        for name, labels in json.loads((folder / NAMES_FILE).read_text()).items():
            nodes[name]["name"] = (name[:-1], np.array(labels, dtype=object))
    attrs = {"format_version": FORMAT_VERSION, "window_start_s": start_s, "window_end_s": end_s}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **nodes})


def _dataset(table: str, records: Array) -> xr.Dataset:
    dimension = table[:-1]
    names = list(records.dtype.names or ())
    # Records are written as things end; they are shown in the order in which they began.
    order = next((name for name in ("id", "frame") if name in names), None)
    if order is not None:
        records = records[np.argsort(records[order], kind="stable")]
    variables = {}
    for name in names:
        values = records[name]
        if name in CODES:
            values = np.array(CODES[name], dtype=object)[values]
        elif values.dtype.kind == "u":
            values = values.astype(np.int64 if values.itemsize > 2 else np.int32)
        variables[name] = (dimension, np.ascontiguousarray(values), units_of(name))
    index = variables.pop("id")[1] if "id" in variables else np.arange(len(records))
    return xr.Dataset(variables, {dimension: index})
