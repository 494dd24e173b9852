"""Finding things in a result: a tree with `/simulation`, `/models/NAME` and `/errors/NAME`."""

from typing import TYPE_CHECKING

from analytic.evaluation.metrics import AXES

if TYPE_CHECKING:
    import xarray as xr

CLASS_NAME = "class_name"
"""The coordinate that names the entries of the axis `traffic_class`."""
SAMPLE_DIMENSION = "scenario"
"""The dimension of scenarios drawn at random, whose order means nothing."""
CASE_DIMENSION = "case"
"""The dimension of a campaign's named cases."""
VARIANT_DIMENSIONS = (CASE_DIMENSION, "preset")
"""Those along which the whole scenario changes, and not one key."""


def simulation_of(tree: "xr.DataTree") -> "xr.Dataset | None":
    """The per-run metrics, if there are any."""
    return tree["simulation"].to_dataset() if "simulation" in tree.children else None


def datasets_under(tree: "xr.DataTree", group: str) -> "dict[str, xr.Dataset]":
    """The datasets under `models` or `errors`, by model."""
    children = tree.children[group].children if group in tree.children else {}
    return {name: node.to_dataset() for name, node in children.items()}


def swept_keys(data: "xr.Dataset | xr.DataArray") -> list[str]:
    """The dimensions that come from the sweep."""
    return [str(dim) for dim in data.dims if dim not in (*AXES, "run", "statistic")]


def lines_of(data: "xr.Dataset | xr.DataTree", attribute: str) -> list[str]:
    """An attribute that holds one item a line."""
    return str(data.attrs.get(attribute, "")).splitlines()
