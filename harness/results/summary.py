"""summary.csv and distributions.csv."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from analytic import summarise
from analytic.evaluation.result import (
    CLASS_NAME,
    SAMPLE_DIMENSION,
    datasets_under,
    simulation_of,
    swept_keys,
)
from harness.files import write_csv

_VALUES = ["value", "ci_low", "ci_high"]

Columns = dict[Any, Any]


def write_summaries(tree: xr.DataTree, folder: Path) -> None:
    """One row per value. What does not apply has no row."""
    simulation = simulation_of(tree)
    sources = {"simulation": summarise(simulation)} if simulation is not None else {}
    sources |= datasets_under(tree, "models")
    keys = swept_keys(next(iter(sources.values())))
    by_sf, distributions = [], []
    for source, dataset in sources.items():
        for metric, values in dataset.data_vars.items():
            if metric == "flag":
                continue
            axis = str(values.dims[-1])
            rows: Columns = _rows(values, keys, axis) | {"source": source, "metric": metric}
            if axis == "sf":
                by_sf.append(rows)
            else:
                rows["at"] = rows.pop(axis)
                distributions.append(rows | {"axis": axis})
    # Scenarios drawn at random carry their keys along.
    first = next(iter(sources.values()))
    drawn = [str(name) for name in first.coords if name not in (*first.dims, CLASS_NAME)]
    for rows in by_sf + distributions:
        for name in drawn:
            rows[name] = first[name].values[rows[SAMPLE_DIMENSION]]
    keys += drawn
    _write(folder / "summary.csv", by_sf, [*keys, "source", "metric", "sf", *_VALUES])
    columns = [*keys, "source", "metric", "axis", "at", *_VALUES]
    _write(folder / "distributions.csv", distributions, columns)


def _rows(values: xr.DataArray, keys: list[str], axis: str) -> Columns:
    ordered = values.variable.transpose(..., *keys, axis).values
    columns = ordered[:3] if "statistic" in values.dims else [ordered]
    present = np.isfinite(columns[0])
    labels = {
        dim: values.coords.variables[dim].values[index] if dim in values.coords else index
        for dim, index in zip([*keys, axis], np.nonzero(present), strict=True)
    }
    if axis == "traffic_class" and CLASS_NAME in values.coords:
        labels[axis] = values[CLASS_NAME].values[labels[axis] - 1]
    return labels | {name: each[present] for name, each in zip(_VALUES, columns, strict=False)}


def _write(path: Path, parts: list[Columns], columns: list[str]) -> None:
    table = pd.concat(map(pd.DataFrame, parts), ignore_index=True) if parts else pd.DataFrame()
    write_csv(path, table.reindex(columns=columns))
