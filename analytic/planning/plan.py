"""What planning returns, and how its goals are written."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from analytic.arrays import Array
from analytic.errors import InputError, unknown_name
from analytic.evaluation.metrics import AXES, describe
from analytic.models.interface import Model
from analytic.models.prediction import predict
from analytic.models.registry import display_name, find_model
from analytic.network.scenario import Scenario

ModelChoice = str | Model | type[Model] | None

_CANDIDATES = (
    "extended",
    "magrin2022:corrected",
    "bankov2019",
    "elkorbi2018",
    "sorensen2017",
    "jung2021",
)


@dataclass(frozen=True)
class Plan:
    """A recommended setting. Where none meets the goal, `scenario` is None."""

    model: str
    scenario: Scenario | None
    setting: dict[str, Any]
    """The keys that were chosen."""
    promised: dict[str, float]
    """The model's values there."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Quantity:
    """A metric's overall value, or one entry of it, as in `frame_success[12]`."""

    metric: str
    entry: str | None

    @classmethod
    def parse(cls, text: str) -> "Quantity":
        """From `metric` or `metric[entry]`."""
        match = re.fullmatch(r"\s*(\w+)\s*(?:\[\s*([\w.]+)\s*\])?\s*", text)
        if match is None:
            raise InputError(
                f"{text!r} names no metric. Write confirmed_acked or frame_success[12]."
            )
        return cls(match[1], match[2])

    def of(self, dataset: xr.Dataset) -> Array:
        """Its values in a prediction or a summary."""
        if self.metric not in dataset or self.metric == "flag":
            names = [str(name) for name in dataset if name != "flag"]
            raise unknown_name("metric for this model", self.metric, names)
        axis = describe(self.metric).axis
        entries = [each if isinstance(each, str) else f"{each:g}" for each in AXES[axis].tolist()]
        if (self.entry or "all") not in entries:
            raise InputError(f"{self} needs one of the entries {', '.join(entries)} in brackets.")
        return np.asarray(dataset[self.metric].isel({axis: entries.index(self.entry or "all")}))

    def __str__(self) -> str:
        return self.metric + (f"[{self.entry}]" if self.entry else "")


@dataclass(frozen=True)
class Target:
    """A bound on a quantity, as in `confirmed_acked >= 0.9`."""

    quantity: Quantity
    at_least: bool
    bound: float

    @classmethod
    def parse(cls, text: str) -> "Target":
        """From `quantity >= bound` or `quantity <= bound`."""
        match = re.fullmatch(r"(.*?)([<>])=?\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*", text, re.I)
        if match is None:
            raise InputError(f'{text!r} is no target. Write it like "confirmed_acked >= 0.9".')
        quantity, bound = Quantity.parse(match[1]), float(match[3])
        if describe(quantity.metric).kind == "share" and bound > 1:
            raise InputError(f"{text!r}: {quantity.metric} is a share. Give a bound from 0 to 1.")
        return cls(quantity, match[2] == ">", bound)

    def met(self, prediction: xr.Dataset) -> Array:
        """Where it is met; never where the quantity is missing."""
        values = self.quantity.of(prediction)
        return values >= self.bound if self.at_least else values <= self.bound


def choose_model(
    model: ModelChoice, scenario: Scenario, quantities: list[Quantity]
) -> tuple[str, Model]:
    """The named model; otherwise, of those that give the quantities, the one with the fewest
    assumptions broken. `extended` wins a tie."""
    if model is not None:
        return display_name(model), find_model(model)
    able = {}
    for name in _CANDIDATES:
        prediction = predict(name, scenario, rate_pps=1e-6 * scenario.devices)
        if all(
            each.metric in prediction and prediction[each.metric].notnull().any()
            for each in quantities
        ):
            able[name] = find_model(name)
    if not able:
        raise InputError(
            f"no model predicts {', '.join(map(str, quantities))} for this scenario. Check the "
            "name, and that the scenario has such traffic."
        )
    name = min(able, key=lambda each: len(able[each].broken_assumptions(scenario)))
    return name, able[name]


def assumption_notes(model: Model, scenario: Scenario) -> tuple[str, ...]:
    """A warning for each assumption that the scenario breaks."""
    return tuple(
        f"The scenario breaks an assumption: {each.statement}."
        for each in model.broken_assumptions(scenario)
    )
