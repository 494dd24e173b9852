"""The interface that every model implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from analytic.cell import Cell
from analytic.scenario import Scenario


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
        allowed = {
            key: value if isinstance(value, list) else [value]
            for key, value in self.settings.items()
        }
        changes = {
            key: each[0] for key, each in allowed.items() if getattr(scenario, key) not in each
        }
        return {} if changes and self.also_true_if and self.also_true_if(scenario) else changes


@dataclass(frozen=True)
class Estimate:
    """A model's answer for the n loads of a cell.

    `metrics` maps names to arrays of shape (n,) or (n, 1) for overall values, or (n, 7) for the
    overall value followed by SF7 to SF12, as `by_sf` makes them. `flags` maps a reason to doubt
    the answer to the loads, or the loads and SFs, at which it applies.
    """

    metrics: Mapping[str, ArrayLike]
    flags: Mapping[str, ArrayLike] = field(default_factory=dict)


class Model(ABC):
    """An analytical model. Subclass it and implement `evaluate`."""

    citation: str = ""
    assumptions: tuple[Assumption, ...] = ()
    """`explain` lifts them in this order."""

    @abstractmethod
    def evaluate(self, cell: Cell) -> Estimate:
        """Predict the cell's metrics at all its loads at once."""

    def broken_assumptions(self, scenario: Scenario) -> list[Assumption]:
        """The assumptions that are false of a scenario."""
        return [assumption for assumption in self.assumptions if assumption.repairs(scenario)]
