"""results.nc holds what xarray would write, whichever way it is written."""

import io

import h5py
import numpy as np
import pytest
import xarray as xr

import harness
from harness.results.netcdf import netcdf_bytes
from tests.helpers import small_campaign


def spelled(file, value):
    if isinstance(value, h5py.Reference):
        return file[value].name
    if isinstance(value, np.ndarray | np.void | tuple | list) and np.shape(value) != ():
        return [spelled(file, each) for each in value]
    return [spelled(file, each) for each in value] if isinstance(value, np.void) else repr(value)


def structure(content):
    """Every HDF5 object in order, with its type, values and attributes."""

    def visit(item):
        attributes = {
            key: (item.attrs.get_id(key).dtype, spelled(item.file, value))
            for key, value in item.attrs.items()
            if key != "_NCProperties"  # It names the library that wrote the file.
        }
        if "REFERENCE_LIST" in attributes:
            attributes["REFERENCE_LIST"][1].sort()
        if isinstance(item, h5py.Group):
            return attributes, [(name, visit(child)) for name, child in item.items()]
        return attributes, item.dtype, repr(item.fillvalue), repr(np.asarray(item[()]).tolist())

    with h5py.File(io.BytesIO(content)) as file:
        return visit(file)


def assert_as_xarray_writes(tree, content):
    expected = bytes(tree.to_netcdf(engine="h5netcdf"))
    assert structure(content) == structure(expected)
    ours, theirs = (xr.open_datatree(io.BytesIO(x), engine="h5netcdf") for x in (content, expected))
    xr.testing.assert_identical(ours.load(), theirs.load())
    for node in theirs.subtree:
        assert list(ours[node.path].variables) == list(node.variables)


def test_a_campaigns_result_is_written_directly_and_as_xarray_would(monkeypatch):
    campaign = small_campaign(title="Zürich\n€", runs=2, models=["aloha"])
    campaign["sweep"]["fading"] = ["none", "rayleigh"]
    tree = harness.run(campaign, "out", report=False)
    with monkeypatch.context() as patch:
        patch.setattr(xr.DataTree, "to_netcdf", None)
        content = netcdf_bytes(tree)
    assert_as_xarray_writes(tree, content)


X = {"x": [1, 2]}


@pytest.mark.parametrize(
    "data",
    [
        xr.Dataset({"a": ("x", np.float32([1, np.nan]))}, X | {"z": ("x", ["p", ""])}, {"f": 0.1}),
        xr.Dataset({"a": ("x", np.uint8([1, 255])), "b": ("y", [0.5])}, X | {"y": ["é"]}),
        xr.Dataset({"a": ("x", [True, False])}, X),
        xr.Dataset({"a": ("x", [1, 2])}),
        xr.Dataset({"a": ("x", [])}, {"x": []}),
        xr.Dataset({"a": 1.5}),
        xr.Dataset({"a b": ("x", [1, 2])}, X),
        xr.Dataset({"a": ("x", np.array(["p", np.nan], object))}, X),
        xr.Dataset({"a": ("x", [1.0, 2], {"_FillValue": 2.0, "steps": [1, 2]})}, X),
        xr.Dataset({"a": ("x", [1.0, 2], {}, {"dtype": "float32"})}, X),
        xr.Dataset(coords=X | {"z": ("x", [3, 4])}),
    ],
)
def test_so_is_any_other_tree(data):
    tree = xr.DataTree.from_dict({"one/two": data})
    assert_as_xarray_writes(tree, netcdf_bytes(tree))
