"""The most devices, or the highest load, that a cell can take."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from analytic.arrays import Array
from analytic.errors import InputError
from analytic.models.interface import Model
from analytic.models.prediction import predict
from analytic.network.scenario import MAX_DEVICES, Scenario
from analytic.planning.plan import (
    ModelChoice,
    Plan,
    Quantity,
    Target,
    assumption_notes,
    choose_model,
)

_SPANS = {"devices": (1, MAX_DEVICES), "rate_pps": (1e-7, 1e4)}
_POINTS_PER_SCAN = 48
_SCANS = 4


def capacity(
    scenario: Scenario,
    targets: str | Sequence[str],
    vary: str = "devices",
    model: ModelChoice = None,
) -> Plan:
    """The largest `devices` (each keeping its period) or `rate_pps` that meets every target.

    The search goes up from the lightest load and stops where a target first fails, or where the
    model flags its own answer.
    """
    goals = [Target.parse(each) for each in ([targets] if isinstance(targets, str) else targets)]
    if not goals:
        raise InputError('there is no target. Give one like "confirmed_acked >= 0.9".')
    quantities = [goal.quantity for goal in goals]
    search = _Search(scenario, vary, *choose_model(model, scenario, quantities))
    values, best, notes = search.spread(*_SPANS[vary]), None, []
    for scan in range(_SCANS):
        prediction = search.predict(values)
        if scan == 0:
            search.require(quantities, prediction)
        met = np.all([goal.met(prediction) for goal in goals], axis=0)
        flags = prediction["flag"].values
        good = met & (flags == "")
        if not good.any():
            flagged = f" The model flags those that do: {flags[met][0]}." if met.any() else ""
            notes = [f"No value of {vary} meets the target.{flagged}"]
            break
        first_bad = np.argmax(good) + np.argmin(np.append(good[np.argmax(good) :], False))
        best = values[first_bad - 1]
        if first_bad == len(values):
            notes = [f"The target is still met at the end of the search, {vary} = {best:g}."]
            break
        notes = [f"Beyond it the model is flagged: {flags[first_bad]}."] if met[first_bad] else []
        values = search.spread(best, values[first_bad])
    return search.plan(best, quantities, notes)


def peak(scenario: Scenario, metric: str, vary: str = "devices", model: ModelChoice = None) -> Plan:
    """The `devices` or `rate_pps` at which a metric, such as the throughput, is largest."""
    quantity = Quantity.parse(metric)
    search = _Search(scenario, vary, *choose_model(model, scenario, [quantity]))
    values = search.spread(*_SPANS[vary])
    for scan in range(_SCANS):
        prediction = search.predict(values)
        if scan == 0:
            search.require([quantity], prediction)
        top = int(np.nanargmax(quantity.of(prediction)))
        best, flag = values[top], prediction["flag"].values[top]
        values = search.spread(values[max(top - 1, 0)], values[min(top + 1, len(values) - 1)])
    notes = [f"The model flags this point: {flag}."] if flag else []
    if np.isclose(best, _SPANS[vary], rtol=1e-3, atol=0).any():
        notes.append(f"{quantity} has no peak: it is largest at an end of the search.")
    return search.plan(best, [quantity], notes)


class _Search:
    def __init__(self, scenario: Scenario, vary: str, name: str, model: Model) -> None:
        if vary not in _SPANS:
            raise InputError(f"cannot vary {vary!r}. Choose devices or rate_pps.")
        sites = scenario.device_sites or ()
        if sites and (vary == "devices" or all(site.period_s for site in sites)):
            raise InputError(
                f"{vary} is fixed by the listed devices. Vary rate_pps, with their periods blank."
            )
        self.scenario = scenario.replace(period_s=scenario.mean_period_s)
        self.vary, self.name, self.model = vary, name, model

    def spread(self, low: float, high: float) -> Array:
        values = np.geomspace(low, high, _POINTS_PER_SCAN)
        return np.unique(np.round(values).astype(int) if self.vary == "devices" else values)

    def predict(self, values: Any) -> xr.Dataset:
        return predict(self.model, self.scenario, **{self.vary: values})

    def require(self, quantities: list[Quantity], prediction: xr.Dataset) -> None:
        for quantity in quantities:
            if np.isnan(quantity.of(prediction)).all():
                raise InputError(
                    f"{self.name} gives no {quantity} for this scenario. Check that it has such "
                    "traffic."
                )

    def plan(self, best: Any, quantities: list[Quantity], notes: list[str]) -> Plan:
        all_notes = (*notes, *assumption_notes(self.model, self.scenario))
        if best is None:
            return Plan(self.name, None, {}, {}, all_notes)
        setting = {self.vary: best.item()}
        prediction = self.predict(best.item())
        promised = {str(each): float(each.of(prediction)) for each in quantities}
        return Plan(self.name, self.scenario.replace(**setting), setting, promised, all_notes)
