"""Evaluating a campaign's models, perhaps before anyone has asked."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from analytic import Model, Scenario
from analytic.evaluation.grid import Grid
from analytic.models.grid_answer import GridAnswer, answer_grid
from harness.forks import CallsAhead

if TYPE_CHECKING:
    import xarray as xr


class Predictor:
    """The models by name, on any grid of the campaign's keys."""

    def __init__(
        self, models: Mapping[str, Model], scenario_at: Callable[[dict[str, Any]], Scenario]
    ) -> None:
        self._models, self._scenario_at = models, scenario_at
        self._begun: list[tuple[str, Grid, Callable[[], GridAnswer]]] = []

    def predict(self, name: str, grid: Grid) -> "xr.Dataset":
        """A model's metrics and flags."""
        for begun_name, begun_grid, fetch in self._begun:
            if (begun_name, [*begun_grid.values.items()]) == (name, [*grid.values.items()]):
                return fetch().labelled(grid)
        return self._answer(name, grid).labelled(grid)

    @contextmanager
    def working_ahead(self, wanted: Sequence[tuple[str, Grid]], workers: int) -> Iterator[None]:
        """Start on these models and grids in a fork. Evaluating them must have no side effects."""
        with CallsAhead([partial(self._answer, *each) for each in wanted], workers) as ahead:
            self._begun = [(*each, partial(ahead.result, i)) for i, each in enumerate(wanted)]
            try:
                yield
            finally:
                self._begun = []

    def _answer(self, name: str, grid: Grid) -> GridAnswer:
        return answer_grid(self._models[name], self._scenario_at, grid, name)
