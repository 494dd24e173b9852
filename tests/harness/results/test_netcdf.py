"""results.nc gives back the result that was stored, wherever its folder lies."""

import resource
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr

import harness
from analytic.metrics.grid import is_netcdf_name
from harness.results.netcdf import from_netcdf_bytes, to_netcdf_bytes
from tests.helpers import small_campaign

MODELS_ONLY = {"models": ["magrin2022", "aloha"], "sweep": {"rate_pps": [0.1, 1]}}


def layout(tree):
    return [(node.path, list(node.data_vars)) for node in tree.subtree]


def test_a_result_comes_back_whole_and_in_order_and_plain_xarray_opens_it():
    campaign = small_campaign(title="Zürich\n€", runs=2, models=["magrin2022", "aloha"])
    campaign["sweep"]["fading"] = ["none", "rayleigh"]
    result = harness.run(campaign, "out", report=False)
    with xr.open_datatree("out/results.nc", decode_timedelta=False) as plain:
        for stored in (harness.load("out"), plain.load()):
            xr.testing.assert_identical(stored, result)
            assert layout(stored) == layout(result)
    again = from_netcdf_bytes(to_netcdf_bytes(harness.load("out")), {"runs"})
    assert list(again.children) == ["runs"]


@pytest.mark.parametrize("name", ["a\\b", "c#mode=zarr", "d e", "é", "f\udcff", "file:g"])
def test_a_folder_may_have_any_name(name):
    result = harness.predict(MODELS_ONLY, Path("results", name), report=False)
    assert harness.load(Path("results", name)).identical(result)


@pytest.mark.parametrize(
    "name",
    ["% lost", "#1", "-x", ".", "a b", "x ", "é", "e\u0301", "€", "M(a=2)", "a\n", "_", "n" * 257],
)
def test_exactly_the_names_that_come_back_are_accepted(name):
    try:
        tree = xr.DataTree(xr.Dataset({name: 1.0}))
        comes_back = from_netcdf_bytes(to_netcdf_bytes(tree)).identical(tree)
    except (OSError, ValueError):
        comes_back = False
    assert is_netcdf_name(name) == comes_back


def test_threads_can_load_results_at_once():
    result = harness.predict(MODELS_ONLY, "out", report=False)
    with ThreadPoolExecutor(4) as pool:
        assert all(each.identical(result) for each in pool.map(harness.load, ["out"] * 8))


def test_another_kind_of_file_is_not_called_damaged():
    Path("baseline.json").write_text("{}")
    with pytest.raises(harness.InputError, match="is no result"):
        harness.load("baseline.json")


@pytest.mark.parametrize("kept_bytes", [0, 5, 3000, -100])
def test_a_file_that_is_cut_short_is_called_damaged(kept_bytes):
    harness.predict(MODELS_ONLY, "out", report=False)
    path = Path("out/results.nc")
    path.write_bytes(path.read_bytes()[:kept_bytes])
    with pytest.raises(harness.InputError, match="damaged"):
        harness.load("out")


def test_a_full_temporary_folder_is_named_and_costs_no_result():
    earlier = harness.predict(MODELS_ONLY, "out", report=False)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, usual[1]))
    try:
        with pytest.raises(OSError, match="TMPDIR"):
            harness.predict(MODELS_ONLY | {"title": "New"}, "out", report=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    with pytest.warns(match="earlier result"):
        assert harness.load("out").identical(earlier)
