"""results.nc holds what xarray would write, and is read as xarray would read it."""

import io
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import harness
from harness.results.netcdf import netcdf_bytes
from harness.results.netcdf_reading import read_plain
from tests.helpers import ROOT, small_campaign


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
    Path("tree.nc").write_bytes(content)
    return assert_read_as_by_xarray(Path("tree.nc"))


def assert_read_as_by_xarray(path):
    """Returns whether it could be read directly."""
    if (ours := read_plain(path, None)) is None:
        return False
    with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as theirs:
        xr.testing.assert_identical(ours, theirs.load())
    assert ours.groups == theirs.groups
    for node in theirs.subtree:
        pair = ours[node.path], node
        first, second = (
            repr([each.attrs, *((k, v.dtype, v.attrs) for k, v in each.variables.items())])
            for each in pair
        )
        assert first == second
    return True


def test_a_campaigns_result_is_written_directly_and_as_xarray_would(monkeypatch):
    campaign = small_campaign(title="Zürich\n€", runs=2, models=["aloha"])
    campaign["sweep"]["fading"] = ["none", "rayleigh"]
    tree = harness.run(campaign, "out", report=False)
    with monkeypatch.context() as patch:
        patch.setattr(xr.DataTree, "to_netcdf", None)
        content = netcdf_bytes(tree)
    assert assert_as_xarray_writes(tree, content)
    assert list(read_plain(Path("tree.nc"), {"runs"}).children) == ["runs"]
    loaded = harness.load("out")
    assert structure(netcdf_bytes(loaded)) == structure(content)


def test_the_results_of_earlier_releases_are_read_alike():
    paths = sorted((ROOT / "tests/stored").rglob("results.nc"))
    assert paths
    assert all(map(assert_read_as_by_xarray, paths))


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
