"""Plans, and the targets that they must meet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from analytic.arrays import Array
from analytic.errors import InputError, unknown_name
from analytic.metrics.catalogue import AXES, describe
from analytic.metrics.intervals import percentile_of_maximum, statistics_of
from analytic.models.base import Model
from analytic.scenario.keys import Scenario

ModelChoice = str | Model | type[Model] | None
Span = tuple[float, float]


@dataclass(frozen=True)
class Plan:
    """A recommended setting.

    Attributes:
        model: The name of the model that answered.
        scenario: The network with that setting, or None if no setting meets the goal.
        notes: The model's validity flags, other warnings, and what ended the search.
    """

    model: str
    scenario: Scenario | None
    setting: dict[str, Any]
    """The keys that were chosen, with their values."""
    promised: dict[str, float]
    """The values at that setting: the model's, or the means of `runs` simulated runs."""
    notes: tuple[str, ...] = ()
    targets: tuple["Target", ...] = ()
    """The targets that the setting must meet. An optimum has none."""
    is_peak: bool = False
    """Whether the metric is predicted to be lower on both sides of the setting."""
    steps: tuple["Step", ...] = ()
    """The network as each gateway joins it, if gateways were chosen."""
    environment: str = ""
    """The radio environment that the answer holds for, in words."""
    runs: int = 0
    """The simulated runs behind the promises. It is 0 where they are the model's."""
    intervals: dict[str, Span] = field(default_factory=dict)
    """The 95% interval of each simulated promise."""
    span: Span | None = None
    """The lowest and the highest value of the key that meet the targets, if the search has met a
    limit in each direction. The setting is one of the two."""
    is_reversed: bool = False
    """Whether the setting is the limit in the unusual direction, such as the longest period."""


@dataclass(frozen=True)
class Step:
    """A gateway that is added, and the values with it and those before it."""

    candidate: int | None
    """Its index in the list of candidates, or None for the existing network."""
    promised: dict[str, float]


@dataclass(frozen=True)
class Quantity:
    """A metric's overall value, or one entry of it, as in `frame_success[12]`."""

    metric: str
    entry: str | None

    @classmethod
    def parse(cls, text: str) -> "Quantity":
        """Parse `metric` or `metric[entry]`."""
        match = re.fullmatch(r"\s*(\w+)\s*(?:\[\s*([\w.]+)\s*\])?\s*", text)
        if match is None:
            raise InputError(
                f"{text!r} names no metric. Write confirmed_acked or frame_success[12]."
            )
        found = cls(match[1], match[2])
        return RARE_PEAK if str(found) == str(RARE_PEAK) else found

    def of(self, dataset: xr.Dataset) -> Array:
        """Return its values in a prediction or a summary."""
        if self.metric not in dataset or self.metric == "flag":
            names = [str(name) for name in dataset if name != "flag"]
            raise unknown_name("metric for this model", self.metric, names)
        return np.asarray(dataset[self.metric].isel({describe(self.metric).axis: self.index}))

    def measured(self, simulation: xr.Dataset) -> Array:
        """Return its estimate from some runs and the ends of its 95% interval, on a first axis."""
        if self.metric not in simulation:
            return np.full(3, np.nan)
        found = self._statistics(simulation)
        return np.asarray(found.isel({describe(self.metric).axis: self.index}))[:3]

    def _statistics(self, simulation: xr.Dataset) -> xr.Variable:
        return statistics_of(simulation, self.metric)

    @property
    def index(self) -> int:
        """Its index on the metric's axis."""
        axis = describe(self.metric).axis
        entry = self.entry or "all"
        entries = [each if isinstance(each, str) else f"{each:g}" for each in AXES[axis].tolist()]
        if entry not in entries:
            order = " Classes count from 1, in their order." if axis == "traffic_class" else ""
            raise InputError(
                f"{self} needs one of the entries {', '.join(entries)} in brackets.{order}"
            )
        return entries.index(entry)

    def __str__(self) -> str:
        return self.metric + (f"[{self.entry}]" if self.entry else "")


class _RareMaximum(Quantity):
    """The 99th percentile over runs of a metric that is itself a maximum."""

    def of(self, dataset: xr.Dataset) -> Array:
        """Return NaN, since means tell no percentile."""
        return super().of(dataset) * np.nan

    def _statistics(self, simulation: xr.Dataset) -> xr.Variable:
        return percentile_of_maximum(simulation, self.metric, 0.99)

    def __str__(self) -> str:
        return f"{self.metric}[p99]"


RARE_PEAK = _RareMaximum("gateway_duty_cycle_peak", None)
"""The use of the duty cycle in the busiest hour that 99 of 100 runs stay within."""


@dataclass(frozen=True)
class Target:
    """A bound on a quantity, as in `confirmed_acked >= 0.9`."""

    quantity: Quantity
    at_least: bool
    bound: float

    @classmethod
    def parse(cls, text: str) -> "Target":
        """Parse `quantity >= bound` or `quantity <= bound`."""
        match = re.fullmatch(r"(.*?)([<>])=?\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*", text, re.I)
        if match is None:
            raise InputError(f'{text!r} is not a target. Write it like "confirmed_acked >= 0.9".')
        quantity, bound = Quantity.parse(match[1]), float(match[3])
        if describe(quantity.metric).kind == "share" and bound > 1:
            raise InputError(f"{text!r}: {quantity.metric} is a ratio. Give a bound from 0 to 1.")
        return cls(quantity, match[2] == ">", bound)

    def shortfall(self, value: float) -> float:
        """Return by how much a value misses it, relative to the bound unless it is a ratio."""
        if not np.isfinite(value):
            return np.inf
        scale = 1 if describe(self.quantity.metric).kind == "share" else self.bound or 1
        return (self.bound - value if self.at_least else value - self.bound) / scale

    def __str__(self) -> str:
        return f"{self.quantity} {'>=' if self.at_least else '<='} {self.bound:g}"


def read_targets(targets: str | Sequence[str | Target]) -> tuple[Target, ...]:
    """Return one target or several, each given as text or already parsed."""
    listed = [targets] if isinstance(targets, str) else targets
    if not listed:
        raise InputError('there is no target. Give one like "confirmed_acked >= 0.9".')
    return tuple(Target.parse(each) if isinstance(each, str) else each for each in listed)
