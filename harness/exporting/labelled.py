"""Datasets and trees as tables, without crossing dimensions that no variable has together."""

import json
from collections.abc import Hashable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from analytic.arrays import Array
from analytic.evaluation.curves import CURVES_NODE

Table: TypeAlias = tuple[str, dict[str, Array]]
"""A name, which is empty for the main table, and the columns."""

_Dims: TypeAlias = frozenset[Hashable]


def tree_tables(tree: xr.DataTree) -> Iterator[Table]:
    """Each node's tables, named by its path. A whole result's main table lists its attributes."""
    is_traces = "window_start_s" in tree.attrs
    if not (tree.has_data or is_traces) and len(attributes := _attributes(tree)):
        yield "", {name: attributes[name].to_numpy(object) for name in attributes}
    for path, node in tree.subtree_with_keys:
        if node.has_data and not path.startswith(f"{CURVES_NODE}/"):  # They only serve figures.
            for name, columns in dataset_tables(node.to_dataset()):
                yield joined_name(*([] if node is tree else path.split("/")), name), columns


def array_tables(array: xr.DataArray) -> Iterator[Table]:
    """One table. The values are called `value` if they have no name of their own."""
    name = "value" if array.name is None else array.name
    if name in array.coords and array.variable.equals(array[name].variable):
        return dataset_tables(array.coords.to_dataset())
    while name in array.coords or name in array.dims:
        name = f"{name}_value"
    return dataset_tables(array.to_dataset(name=name))


def dataset_tables(dataset: xr.Dataset) -> Iterator[Table]:
    """A table for each set of dimensions, named by those that set it apart, but for the first."""
    groups = _groups(dataset)
    shared = frozenset.intersection(*groups) if groups else frozenset()
    for number, (dims, names) in enumerate(groups.items()):
        ordered = [dim for dim in dataset.dims if dim in dims]
        own = [str(dim) for dim in ordered if dim not in shared] or ["overall"]
        yield joined_name(*own) if number else "", _columns(dataset, ordered, names)


def joined_name(*parts: str) -> str:
    """The name of a table inside something else."""
    return "-".join(filter(None, parts))


def _groups(dataset: xr.Dataset) -> dict[_Dims, list[Hashable]]:
    """The variables of each table, by its dimensions.

    Where one variable has the dimensions of all, there is one table. Otherwise only labels and
    text, such as a prediction's flag, are repeated in the tables that have their dimensions.
    """
    labels = [name for name in dataset.coords if name not in dataset.dims]
    dims_of = {name: frozenset(each.dims) for name, each in dataset.variables.items()}
    whole = frozenset(dataset.dims)
    if whole in dims_of.values():
        return {whole: [*labels, *dataset.data_vars]}
    texts = [name for name, each in dataset.data_vars.items() if each.dtype.kind in "OUST"]
    tables = list(dict.fromkeys(dims_of[name] for name in dataset.data_vars if name not in texts))
    for name in sorted([*texts, *dataset.coords], key=lambda name: -len(dims_of[name])):
        if not any(dims_of[name] <= dims for dims in tables):
            tables.append(dims_of[name])
    repeated = {*labels, *texts}
    return {
        dims: [
            name
            for name in [*labels, *dataset.data_vars]
            if dims_of[name] == dims or (name in repeated and dims_of[name] < dims)
        ]
        for dims in tables
    }


def _columns(dataset: xr.Dataset, dims: list[Hashable], names: list[Hashable]) -> dict[str, Array]:
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    # The levels of a stacked dimension are among the labels.
    indices = [dim for dim in dims if not isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    columns = {}
    for name in [*indices, *names]:
        variable = dataset[name].variable
        values = np.asarray(variable.values)
        if values.dtype.kind in "UT":  # Repeated, each cell then costs a pointer.
            values = values.astype(object)
        columns[str(name)] = xr.Variable(variable.dims, values).set_dims(sizes).values.reshape(-1)
    return columns


def _attributes(tree: xr.DataTree) -> pd.DataFrame:
    rows = [
        (node.path, str(variable), str(key), _spelled(value))
        for node in tree.subtree
        for variable, attrs in [
            ("", node.attrs),
            *((n, v.attrs) for n, v in node.variables.items()),
        ]
        for key, value in attrs.items()
    ]
    return pd.DataFrame(rows, columns=["node", "variable", "attribute", "value"])


def _spelled(attribute: object) -> str:
    return json.dumps(attribute.tolist()) if isinstance(attribute, np.ndarray) else str(attribute)
