"""A result as the bytes of a netCDF-4 file.

xarray takes 7 ms a variable, which is most of storing a small result. So the usual tree, of numbers
and text along labelled dimensions, goes straight to HDF5, laid out as xarray would. Any other is
left to xarray.
"""

import io
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

_PLAIN_NAME = re.compile(r"[^\W_][^/\s\0]*")
_PLAIN_ATTRIBUTE = re.compile(r"(?!coordinates$|bounds$)[a-z][a-z0-9_]*")
"""The others may mean something to netCDF or to xarray's encoders."""


def netcdf_bytes(tree: xr.DataTree) -> bytes:
    """Made in memory, since HDF5 does not survive a full disk."""
    if not all(map(_is_plain, tree.subtree)):
        return bytes(tree.to_netcdf(engine="h5netcdf"))
    import h5py  # type: ignore[import-untyped]

    stream, dimension_ids = io.BytesIO(), itertools.count()
    with h5py.File(stream, "w", track_order=True) as file:
        for node in tree.subtree:
            group = file if node is tree else file.create_group(node.path, track_order=True)
            _write_attributes(group, node.attrs)
            _write_variables(group, node, dimension_ids)
        made_by = f"version=2,hdf5={h5py.version.hdf5_version},h5py={h5py.__version__}"
        file.attrs["_NCProperties"] = np.bytes_(made_by)
    return stream.getvalue()


def _write_variables(group: Any, node: xr.DataTree, dimension_ids: Iterator[int]) -> None:
    import h5py

    variables = node.to_dataset().variables
    dimensions = dict.fromkeys(dim for each in variables.values() for dim in each.dims)
    ids = {dim: next(dimension_ids) for dim in dimensions}
    stored = {}
    for name, variable in variables.items():
        values = variable.values
        if values.dtype.kind in "OU":
            values = values.astype(h5py.string_dtype())
        missing = values.dtype.type("nan") if values.dtype.kind == "f" else None
        stored[name] = group.create_dataset(name, data=values, fillvalue=missing, track_order=True)
        attributes = stored[name].attrs
        if name in ids:
            attributes["_Netcdf4Dimid"] = np.int32(ids[name])
            stored[name].make_scale(name)
        attributes["_Netcdf4Coordinates"] = np.array([ids[dim] for dim in variable.dims], np.int32)
        if missing is not None:
            attributes["_FillValue"] = np.atleast_1d(missing)
        _write_attributes(stored[name], variable.attrs)
    for name, labels in _labels_by_variable(node).items():
        if labels:
            stored[name].attrs["coordinates"] = " ".join(labels)
    for name in (each for each in variables if each not in ids):
        for axis, dim in enumerate(variables[name].dims):
            h5py.h5ds.attach_scale(stored[name].id, stored[dim].id, axis)


def _write_attributes(owner: Any, attributes: Mapping[Any, Any]) -> None:
    stored = owner.attrs
    for key, value in attributes.items():
        stored[key] = value if isinstance(value, str) else np.atleast_1d(value)


def _labels_by_variable(node: xr.DataTree) -> dict[Any, list[str]]:
    """For each data variable, the coordinates along it that are no dimension's own."""
    variables, coords = node.variables, set(node.coords)
    labels = sorted(map(str, coords - set(node.dims)))
    return {
        name: [label for label in labels if set(variables[label].dims) <= set(variable.dims)]
        for name, variable in variables.items()
        if name not in coords
    }


def _is_plain(node: xr.DataTree) -> bool:
    variables = node.variables
    labelling = set(itertools.chain(*_labels_by_variable(node).values()))
    return (
        not (variables and node.children)  # They would inherit its dimensions.
        and not node.encoding.get("unlimited_dims")
        and _are_plain_attributes(node.attrs)
        and all(dim in variables and variables[dim].dims == (dim,) for dim in node.dims)
        and set(node.coords) == {*node.dims, *labelling}
        and all(isinstance(name, str) and _PLAIN_NAME.fullmatch(name) for name in variables)
        and all(map(_is_plain_variable, variables.values()))
    )


def _is_plain_variable(variable: xr.Variable) -> bool:
    dtype = variable.dtype
    if variable.encoding or not (variable.ndim and variable.size and isinstance(dtype, np.dtype)):
        return False
    numbers = dtype.kind in "iuf" and dtype.isnative and dtype != np.float16
    text = dtype.kind in "OU" and all(
        type(each) is str for each in variable.values.ravel().tolist()
    )
    return (numbers or text) and _are_plain_attributes(variable.attrs)


def _are_plain_attributes(attributes: Mapping[Any, Any]) -> bool:
    return all(
        isinstance(key, str)
        and _PLAIN_ATTRIBUTE.fullmatch(key)
        and type(value) in (str, int, float)
        for key, value in attributes.items()
    )
