"""The table `[sweep]`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from analytic import InputError, Scenario
from analytic.grid import MAX_POINTS, Grid, check_size
from harness.campaign.schema import RangeKeys


def read_sweep(table: Mapping[str, Any]) -> Grid:
    """The grid, refused by its size before any range is expanded."""
    specs = {key: _spec(key, value) for key, value in table.items()}
    sizes = [spec.points if isinstance(spec, RangeKeys) else len(spec) for spec in specs.values()]
    check_size(math.prod(sizes), MAX_POINTS)
    return Grid(
        {
            key: _expand(key, spec) if isinstance(spec, RangeKeys) else spec
            for key, spec in specs.items()
        }
    )


def _spec(key: str, value: Any) -> RangeKeys | list[Any]:
    if isinstance(value, list | tuple | range | np.ndarray):
        return list(value)
    example = '{ from = 0.1, to = 10, points = 5, scale = "log" }'
    if not isinstance(value, Mapping) or "from" not in value:
        raise InputError(f"{key} = {value!r} is no sweep. Give a list, or a range like {example}.")
    try:
        spec = RangeKeys(**{"start" if name == "from" else name: value[name] for name in value})
    except InputError as error:
        raise InputError(f"{key}: {str(error).replace('start', 'from')}") from None
    if spec.scale == "log" and min(spec.start, spec.to) <= 0:
        raise InputError(
            f"{key}: a log range from {spec.start:g} to {spec.to:g} is impossible. Give ends above 0."
        )
    return spec


def _expand(key: str, spec: RangeKeys) -> list[Any]:
    spaced = (np.geomspace if spec.scale == "log" else np.linspace)(
        spec.start, spec.to, spec.points
    )
    if key in Scenario.model_fields and Scenario.accepted(key).startswith("a whole number"):
        return list(dict.fromkeys(round(value) for value in spaced))
    # Rounded, so that 0.1 is 0.1 in every range that contains it and its runs are reused.
    return [float(f"{value:.12g}") for value in spaced]
