"""Picking a point of a sweep by the values of its keys."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from analytic.arrays import Array
from analytic.errors import InputError, unknown_name
from analytic.evaluation.grid import label
from analytic.settings import plain

if TYPE_CHECKING:
    import xarray as xr

_PRINTED_PRECISION = 1e-3
"""Tables show four digits, and a value copied from one should find its point."""


def select_point(values: "xr.DataArray", point: Mapping[str, Any]) -> "xr.DataArray":
    """The one element at a point."""
    coords = {str(dim): values[dim].values for dim in values.dims}
    indices = point_indices(coords, point)
    for key, labels in coords.items():
        if key not in indices and len(labels) > 1:
            raise InputError(f"name a value for {key}: one of {_listing(labels)}.")
    return values.isel({key: indices.get(key, 0) for key in coords})


def with_fixed_keys(values: "xr.DataArray") -> "xr.DataArray":
    """What a selection has fixed as a sweep of one value, so that naming another is refused."""
    return values.expand_dims([key for key, each in values.coords.items() if not each.ndim])


def point_indices(coords: Mapping[str, Array], point: Mapping[str, Any]) -> dict[str, int]:
    """Where each named value stands in its coordinate."""
    indices = {}
    for key, wanted in point.items():
        if key not in coords:
            raise unknown_name(
                "swept key", key, [name for name in coords if name != "run"] or ["none"]
            )
        labels, wanted = coords[key], plain(getattr(wanted, "values", wanted))
        if labels.dtype.kind in "iuf" and isinstance(wanted, str):
            with suppress(ValueError):
                wanted = float(wanted)
        if labels.dtype.kind in "iuf" and isinstance(wanted, int | float):
            index = int(np.abs(labels - wanted).argmin())
            slack = _PRINTED_PRECISION * (labels.dtype.kind == "f")
            found = abs(labels[index] - wanted) <= slack * abs(wanted)
        else:
            matches = np.array([label(plain(each)) == label(wanted) for each in labels])
            index, found = int(matches.argmax()), matches.any()
        if not found:
            raise InputError(f"{key} = {wanted!r} is not in the sweep. It has {_listing(labels)}.")
        indices[key] = index
    return indices


def _listing(labels: Array) -> str:
    shown = [
        f"{each:.4g}" if isinstance(each, float) else str(each) for each in labels[:20].tolist()
    ]
    return ", ".join(shown) + (", ..." if len(labels) > 20 else "")
