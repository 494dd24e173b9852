"""The tables `[tolerance]` and `[precision]`: sizes that are absolute or relative."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from analytic import InputError
from analytic.arrays import Array
from analytic.errors import unknown_name
from analytic.evaluation.grid import Grid
from analytic.evaluation.metrics import METRICS
from harness.campaign.schema import MAX_RUNS_PER_POINT


@dataclass(frozen=True)
class Limit:
    """A size, such as 0.05 or "25%"."""

    size: float
    relative: bool
    spans: tuple[tuple[str, float, float], ...] = ()
    """Where it applies, as (swept key, from, to). Empty for everywhere."""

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
                f"{key} = {value!r} is not a size. Give a number such as 0.05, or a share "
                'like "25%".'
            )
        return cls(float(size), relative)

    def at(self, reference: Array) -> Array:
        """The size beside given simulated values."""
        return self.size * (np.abs(reference) if self.relative else np.ones_like(reference))

    def __str__(self) -> str:
        size = f"{100 * self.size:g}%" if self.relative else f"{self.size:g}"
        spans = [
            key
            + (f" from {low:g}" if low > -math.inf else "")
            + (f" to {high:g}" if high < math.inf else "")
            for key, low, high in self.spans
        ]
        return size + (f" for {', '.join(spans)}" if spans else "")


@dataclass(frozen=True)
class Precision:
    """Half-widths to reach, and the most runs to spend on a point."""

    half_widths: dict[str, Limit]
    max_runs: int


def read_tolerances(
    table: Mapping[str, Any], models: Collection[str], grid: Grid, own_metrics: bool
) -> dict[str, dict[str, Limit]]:
    """Limits by model and metric. A sub-table named for a model overrides the shared ones."""
    shared = {key: value for key, value in table.items() if not names_model(value)}
    for key in table.keys() - shared.keys():
        if key in METRICS:
            raise InputError(f"{key} has no size. Add one, as in {{ size = 0.05, ... }}.")
        if key not in models:
            raise unknown_name("model", key, models or ["(none is listed under models)"])
    if shared and not models:
        raise InputError("there is no model to hold to it. List some under models.")
    tolerances = {}
    for name in models:
        own = {**shared, **table.get(name, {})}
        _check_metrics(own, own_metrics)
        tolerances[name] = {metric: _tolerance(metric, own[metric], grid) for metric in own}
    return tolerances


def names_model(value: Any) -> bool:
    """Whether an entry of `[tolerance]` is a model's sub-table."""
    return isinstance(value, Mapping) and "size" not in value


def _tolerance(metric: str, value: Any, grid: Grid) -> Limit:
    if not isinstance(value, Mapping):
        return Limit.parse(metric, value)
    spans = []
    for key, span in value.items():
        if key == "size":
            continue
        if key not in grid.coords or grid.coords[key].dtype.kind not in "iuf":
            numeric = [name for name, each in grid.coords.items() if each.dtype.kind in "iuf"]
            raise unknown_name("swept key", key, numeric or ["(none has numbers)"])
        usable = isinstance(span, Mapping) and span.keys() <= {"from", "to"}
        if not usable or any(type(end) not in (int, float) for end in span.values()):
            raise InputError(
                f"{metric}: {key} = {span!r} is no range. Write {{ from = 0.1, to = 2 }}."
            )
        low, high = span.get("from", -math.inf), span.get("to", math.inf)
        if not ((grid.coords[key] >= low) & (grid.coords[key] <= high)).any():
            raise InputError(f"{metric}: no swept {key} is in {span!r}. Widen the range.")
        spans.append((key, low, high))
    return replace(Limit.parse(metric, value.get("size")), spans=tuple(spans))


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
    half_widths = {key: Limit.parse(key, table[key]) for key in table if key != "max_runs"}
    _check_metrics(half_widths, own_metrics)
    if not half_widths:
        raise InputError("no metric is named. Add one, such as frame_success = 0.005.")
    return Precision(half_widths, max_runs)


def _check_metrics(names: Collection[str], own_metrics: bool) -> None:
    for metric in names:
        if metric not in METRICS and not own_metrics:
            raise unknown_name("metric", metric, METRICS)
