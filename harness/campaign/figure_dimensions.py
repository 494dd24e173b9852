"""A declared figure's dimensions, and the values that it draws of each."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from analytic import InputError
from analytic.errors import unknown_name
from analytic.evaluation.charts import METRIC
from analytic.evaluation.metrics import AXES, LEAST_SPREAD, METRICS, describe
from analytic.evaluation.result import SAMPLE_DIMENSION
from analytic.evaluation.selection import point_indices
from analytic.settings import plain
from harness.campaign.campaign import Campaign
from harness.campaign.figure_keys import FigureKeys


def dimensions_of(
    campaign: Campaign, metrics: tuple[str, ...], predicted_metrics: Collection[str]
) -> dict[str, Any]:
    """All values of `metric`, of the swept keys, and of the metrics' own axes."""
    known = [each for each in (*METRICS, *predicted_metrics) if each != LEAST_SPREAD.name]
    if campaign.program is None or campaign.program.metrics is None:
        for metric in (each for each in metrics if each not in known):
            raise unknown_name("metric", metric, known)
    if SAMPLE_DIMENSION in campaign.grid.coords:
        raise InputError("the scenarios of [sample] lie on no axis. Use [sweep], or a function.")
    axes = {axis: AXES[axis] for axis in (describe(each).axis for each in metrics)}
    return {METRIC: np.array(metrics), **campaign.grid.coords, **axes}


def read_x(keys: FigureKeys, coords: Mapping[str, Any]) -> tuple[str, bool]:
    """The dimension on the x axis, and whether its reciprocal is drawn."""
    choices = [dim for dim in coords if dim != METRIC]
    if keys.x is None:
        raise InputError(f"x is missing. Give one of {', '.join(choices)}.")
    x = keys.x.removeprefix("1/")
    if x not in choices:
        raise unknown_name("key for x", x, choices)
    for metric in coords[METRIC] if x in AXES else ():
        if describe(metric).axis != x:
            raise InputError(f"{metric} does not run along {x}. Give it a figure of its own.")
    given = [key for key in ("x_scale", "x_factor", "x_range") if key in keys.model_fields_set]
    if coords[x].dtype.kind not in "iuf":
        for key in given + (["1/"] if x != keys.x else []):
            raise InputError(f"{key} needs numbers, and the values of {x} are names. Remove it.")
    elif keys.bars and x not in AXES:
        raise InputError(f"bars need names on the x axis, and {x} has numbers. Remove bars.")
    elif x != keys.x or keys.x_scale == "log":
        if (coords[x][chosen_indices(x, coords, keys.at.get(x), True)] <= 0).any():
            raise InputError(f"{x} has values of 0 or less, which this axis cannot show.")
        if keys.x_range and keys.x_range[0] <= 0:
            raise InputError(f"x_range must start above 0, where {x} would be infinite.")
    return x, x != keys.x


def chosen_indices(dim: str, coords: Mapping[str, Any], wanted: Any, is_used: bool) -> list[int]:
    """The places of the values that `at` names; without any, of all that can be meant."""
    if wanted is None:
        everything = list(range(len(coords[dim])))
        return (everything[1:] if is_used else everything[:1]) if dim == "sf" else everything
    values = plain(wanted)
    if isinstance(values, tuple):
        with suppress(InputError):  # A swept value may be a list itself.
            if len(values) > 1:
                return [index_of(dim, coords, values)]
    else:
        values = (values,)
    indices = [index_of(dim, coords, each) for each in values]
    if not indices or len(set(indices)) < len(indices):
        raise InputError(f"at: {dim} = {wanted!r} must name each value once. Give at least one.")
    return indices


def index_of(dim: str, coords: Mapping[str, Any], value: Any) -> int:
    """The place of one value."""
    if isinstance(value, Mapping):
        raise InputError(f"{dim} = {value!r} names no value. Give one, or a list, and not a range.")
    return point_indices({dim: coords[dim]}, {dim: value})[dim]
