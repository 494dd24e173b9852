"""A model's values between the swept points, as a result stores them under `/curves/NAME`."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from analytic.evaluation.metrics import describe

CURVES_NODE = "curves"
_ALONG = "curve_point"
"""Not the swept key's own name, so that a selection by place cannot take the wrong points."""
_METRIC = "curve_metric"


def packed(parts: Sequence[xr.Dataset], key: str) -> xr.Dataset | None:
    """Predictions at different values of one key, as one curve for each metric by SF.

    They share a variable, since storing costs far more by variable than by value.
    """
    shared = [str(name) for name in parts[0] if all(name in each for each in parts)]
    names = [name for name in shared if name != "flag" and describe(name).axis == "sf"]
    if not names:
        return None
    dims = parts[0][names[0]].dims
    stacks = [np.stack([each.variables[name].values for name in names]) for each in parts]
    along, x = 1 + dims.index(key), np.concatenate([each[key].values for each in parts])
    values = np.concatenate(stacks, along).take(np.argsort(x), along)
    coords = {_METRIC: names, **{dim: parts[0][dim].values for dim in dims}, key: np.sort(x)}
    curves = xr.Dataset({"value": ((_METRIC, *dims), values)}, coords, {"key": key})
    return curves.rename({key: _ALONG})


def curve_through(
    result: xr.DataTree, model: str, points: xr.DataArray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The stored curve from the first to the last of a model's values along one key, if any.

    One that misses any of them is of other data: the caller has changed the result.
    """
    curves = result.children[CURVES_NODE].children if CURVES_NODE in result.children else {}
    key = str(points.dims[0])
    if model not in curves or curves[model].attrs["key"] != key:
        return None
    values = curves[model].to_dataset()["value"]
    place = {dim: points[dim].item() for dim in values.dims if dim in points.coords}
    try:
        curve = values.sel({_METRIC: points.name, **place})
        through = curve.sel({_ALONG: points[key].values}).values
    except KeyError:
        return None
    if curve.ndim > 1 or not np.allclose(
        through, points.values, rtol=1e-12, atol=0, equal_nan=True
    ):
        return None
    x = curve[_ALONG].values
    within = (x >= points[key].values.min()) & (x <= points[key].values.max())
    return x[within], curve.values[within]
