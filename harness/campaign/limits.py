"""The tables `[tolerance]` and `[precision]`: sizes that are absolute or relative."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from analytic import InputError
from analytic.arrays import Array
from analytic.errors import unknown_name
from analytic.metrics import METRICS
from harness.campaign.schema import MAX_RUNS_PER_POINT


@dataclass(frozen=True)
class Limit:
    """A size, such as 0.05 or "25%"."""

    size: float
    relative: bool

    @classmethod
    def parse(cls, key: str, value: Any) -> "Limit":
        """From a campaign's value."""
        relative = isinstance(value, str) and value.strip().endswith("%")
        try:
            size = float(value.strip()[:-1]) / 100 if relative else value
        except ValueError:
            size = None
        if isinstance(size, bool) or not isinstance(size, int | float) or not 0 <= size < math.inf:
            raise InputError(
                f'{key} = {value!r} is not a size. Give a number such as 0.05, or a share like "25%".'
            )
        return cls(float(size), relative)

    def at(self, reference: Array) -> Array:
        """The size beside given simulated values."""
        return self.size * (np.abs(reference) if self.relative else np.ones_like(reference))

    def __str__(self) -> str:
        return f"{100 * self.size:g}%" if self.relative else f"{self.size:g}"


@dataclass(frozen=True)
class Precision:
    """Half-widths to reach, and the most runs to spend on a point."""

    half_widths: dict[str, Limit]
    max_runs: int


def read_tolerances(
    table: Mapping[str, Any], models: Collection[str], own_metrics: bool
) -> dict[str, dict[str, Limit]]:
    """Limits by model and metric. A sub-table named for a model overrides the shared ones."""
    shared = {key: value for key, value in table.items() if not isinstance(value, Mapping)}
    for key in table.keys() - shared.keys():
        if key not in models:
            raise unknown_name("model", key, models or ["(none is listed under models)"])
    if shared and not models:
        raise InputError("there is no model to hold to it. List some under models.")
    return {name: _limits({**shared, **table.get(name, {})}, own_metrics) for name in models}


def read_precision(table: Mapping[str, Any], runs: int, own_metrics: bool) -> Precision | None:
    """None where the campaign asks for no precision."""
    if not table:
        return None
    max_runs = table.get("max_runs")
    if type(max_runs) is not int or not max(runs, 3) <= max_runs <= MAX_RUNS_PER_POINT:
        raise InputError(
            f"max_runs = {max_runs!r} is not accepted. Give a whole number from {max(runs, 3)} "
            f"(at least runs) to {MAX_RUNS_PER_POINT}."
        )
    half_widths = _limits({key: table[key] for key in table if key != "max_runs"}, own_metrics)
    if not half_widths:
        raise InputError("no metric is named. Add one, such as frame_success = 0.005.")
    return Precision(half_widths, max_runs)


def _limits(table: Mapping[str, Any], own_metrics: bool) -> dict[str, Limit]:
    for metric in table:
        if metric not in METRICS and not own_metrics:
            raise unknown_name("metric", metric, METRICS)
    return {metric: Limit.parse(metric, value) for metric, value in table.items()}
