"""One run's traces as labelled xarray datasets."""

from pathlib import Path

import numpy as np
import xarray as xr

from analytic import InputError
from analytic.arrays import Array
from analytic.evaluation.grid import units_of
from analytic.network import lora
from harness.tracing.format import CODES, TABLES, Columns, unknown_value
from harness.tracing.metadata import METADATA_FILE, TraceMetadata
from harness.tracing.reader import StoredTraces


def read_traces(run_folder: Path) -> xr.DataTree:
    """The tables of a run. `counted` marks what falls in the measured window."""
    stored = StoredTraces(run_folder)
    start_s, end_s, metadata = stored.start_s, stored.end_s, stored.metadata
    nodes = {name: _dataset(name, stored.read(name), metadata) for name in TABLES}
    for name, time in (("messages", "created_s"), ("frames", "start_s")):
        nodes[name]["counted"] = nodes[name][time].dims, stored.in_window(nodes[name][time].values)
    nodes["frames"]["sub_band"] += nodes["frames"]["sub_band"] >= 0
    nodes["devices"]["wideband"] = (
        "device",
        nodes["devices"]["bandwidth_hz"].values > lora.BANDWIDTH_HZ,
    )
    for kind in ("device", "gateway"):
        table = nodes[f"{kind}s"]
        for variable, key in (("name", f"{kind}s"), ("identifier", f"{kind}_identifiers")):
            if key not in metadata.names:
                continue
            if len(metadata.names[key]) != table.sizes[kind]:
                raise InputError(
                    f"{stored.folder / METADATA_FILE} does not name as many {kind}s as the run "
                    "has. Run the campaign again to repair it."
                )
            table[variable] = (kind, np.array(metadata.names[key], dtype=object))
    if classes := metadata.names.get("traffic_classes"):
        labels = np.array([*classes, ""], dtype=object)
        nodes["devices"]["class_name"] = ("device", labels[nodes["devices"]["traffic_class"]])
    attrs = {
        "format_version": stored.version,
        "window_start_s": start_s,
        "window_end_s": end_s,
        "metadata": metadata.model_dump_json(exclude={"names"}),
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **nodes})


def _dataset(table: str, columns: Columns, metadata: TraceMetadata) -> xr.Dataset:
    dimension = table[:-1]
    # Records are written as things end; they are shown in the order in which they began.
    by = next((name for name in ("id", "frame", "time_s") if name in columns), None)
    order = slice(None) if by is None else np.argsort(columns[by], kind="stable")
    shown = {name: _shown(name, values[order]) for name, values in columns.items()}
    if "data_rate" in shown:
        for name in ("sf", "bandwidth_hz"):
            shown[name] = metadata.by_data_rate(name).astype(np.int32)[shown["data_rate"]]
    index = shown.pop("id") if "id" in shown else np.arange(len(next(iter(shown.values()))))
    variables = {name: (dimension, values, units_of(name)) for name, values in shown.items()}
    return xr.Dataset(variables, {dimension: index})


def _shown(name: str, values: Array) -> Array:
    """Codes as words, and whole numbers as signed ones with -1 for unknown."""
    if name in CODES:
        return np.asarray(np.array(CODES[name], dtype=object)[values])
    if values.dtype.kind != "u":
        return np.array(values)
    signed = values.astype(np.int64 if values.itemsize > 2 else np.int32)
    signed[values == unknown_value(values.dtype)] = -1
    return signed
