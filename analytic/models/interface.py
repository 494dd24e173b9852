"""The interface that every model implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from analytic.errors import InputError, unknown_name
from analytic.evaluation.flags import Doubt
from analytic.network.cell import Cell
from analytic.network.effects import keys_without_effect
from analytic.network.scenario import SITE_COLUMNS, Scenario
from analytic.network.support import FIRST_RELEASE_KEYS, unplaced_keys


@dataclass(frozen=True)
class Assumption:
    """A statement about the network, and the scenario values under which it is true.

    Where `settings` gives a list, any of its values will do, and the first is the plainest.
    `also_true_if` spots a scenario of which it is true under other values.
    """

    statement: str
    settings: Mapping[str, Any]
    also_true_if: Callable[[Scenario], bool] | None = None

    def repairs(self, scenario: Scenario) -> dict[str, Any]:
        """The changes that would make it true of a scenario; empty if it is."""
        for key in self.settings:
            if not hasattr(scenario, key):
                raise unknown_name("key in an assumption", key, Scenario.model_fields)
        allowed = {
            key: value if isinstance(value, list) else [value]
            for key, value in self.settings.items()
        }
        changes = {
            key: each[0] for key, each in allowed.items() if getattr(scenario, key) not in each
        }
        if "device_sites" not in changes:
            changes |= _listing_repairs(scenario, allowed)
        return {} if changes and self.also_true_if and self.also_true_if(scenario) else changes


def _listing_repairs(scenario: Scenario, allowed: Mapping[str, list[Any]]) -> dict[str, Any]:
    """A listed device's own value overrides a key, and so may break what is assumed of it."""
    sites = scenario.device_sites or ()
    overriding: dict[str, Any] = {
        column: None
        for key, column in SITE_COLUMNS.items()
        if key in allowed
        and any(getattr(site, column) not in (None, *allowed[key]) for site in sites)
    }
    return {"device_sites": tuple(s._replace(**overriding) for s in sites)} if overriding else {}


@dataclass(frozen=True)
class Estimate:
    """A model's answer for the n loads of a cell.

    `metrics` maps names to arrays of shape (n,) or (n, 1) for overall values, or (n, 7) for the
    overall value followed by SF7 to SF12, as `by_sf` makes them. `flags` maps a reason to doubt
    the answer to the loads, or the loads and SFs, at which it applies.
    """

    metrics: Mapping[str, ArrayLike]
    flags: Mapping[str, ArrayLike] = field(default_factory=dict)
    cautions: Mapping[Doubt, ArrayLike] = field(default_factory=dict, kw_only=True)
    """For built-in models: the loads at which they are not validated, or are known to miss."""


class Model(ABC):
    """An analytical model. Subclass it and implement `evaluate`."""

    citation: str = ""
    assumptions: tuple[Assumption, ...] = ()
    """`explain` lifts them in this order."""
    used_keys: Collection[str] = ()
    """The scenario keys that the model follows."""
    irrelevant_keys: Collection[str] = ()
    """Those that cannot matter while its assumptions hold."""
    follows_overload: bool = False
    """Whether its metrics count the messages that overloaded devices drop."""

    @abstractmethod
    def evaluate(self, cell: Cell) -> Estimate:
        """Predict the cell's metrics at all its loads at once."""

    def broken_assumptions(self, scenario: Scenario) -> list[Assumption]:
        """The assumptions that are false of a scenario, in keys that have an effect there."""
        stated = [*stated_assumptions(self), *_implied_assumptions(self)]
        broken = [(each, repairs) for each in stated if (repairs := each.repairs(scenario))]
        changes = {key: value for _, repairs in broken for key, value in repairs.items()}
        idle = _idle_keys(scenario, changes)
        return [each for each, repairs in broken if not repairs.keys() <= idle]


def is_built_in(code: object) -> bool:
    """Whether a model or function is this package's, and not a user's or derived by one."""
    return str(getattr(code, "__module__", "")).startswith("analytic.models.")


def stated_assumptions(model: Model) -> Collection[Assumption]:
    """A model's `assumptions`, checked to be such."""
    stated: Any = model.assumptions
    if not isinstance(stated, Collection) or not all(
        isinstance(each, Assumption) and isinstance(each.settings, Mapping) for each in stated
    ):
        raise InputError(
            'assumptions must be a tuple like (Assumption("No fading", {"fading": "none"}),).'
        )
    return stated


def _idle_keys(scenario: Scenario, changes: dict[str, Any]) -> set[str]:
    """Those of the changed keys that have no effect, neither before the changes nor after."""
    idle = changes.keys() & keys_without_effect(Cell(scenario)) if changes else set()
    try:
        return idle and idle & keys_without_effect(Cell(scenario.replace(**changes))).keys()
    except InputError:
        return idle  # The changes contradict another key.


def undeclared_keys(model: Model) -> list[str]:
    """The scenario keys that a model neither uses, nor calls irrelevant, nor assumes a value of."""
    assumed = (each.settings for each in model.assumptions)
    return unplaced_keys(model.used_keys, model.irrelevant_keys, *assumed)


def _implied_assumptions(model: Model) -> list[Assumption]:
    """A model cannot follow a key that was added after it was written."""
    return [
        Assumption(f"{key} keeps its default", {key: Scenario.model_fields[key].default})
        for key in undeclared_keys(model)
        if key not in FIRST_RELEASE_KEYS
    ]
