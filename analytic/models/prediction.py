"""`predict`: a model for a scenario, or a sweep of it."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from analytic.evaluation.grid import Grid
from analytic.models.grid_answer import answer_grid
from analytic.models.interface import Model
from analytic.models.registry import display_name, find_model
from analytic.network.cell import Cell
from analytic.network.doubts import idle_key_doubts
from analytic.network.presets import as_scenario
from analytic.network.scenario import LOAD_KEYS, Scenario


def predict(
    model: str | Model | type[Model], scenario: Scenario | str = "eu868", /, **sweep: Any
) -> xr.Dataset:
    """Evaluate a model for a scenario, or over a sweep of it.

    Args:
        model: A model's name, "file.py:Class", a class or an instance.
        scenario: Or a preset's name.
        **sweep: Scenario keys. One with a list of values becomes a dimension, and one with a
            single value changes the scenario.

    Returns:
        The model's metrics along the swept keys and `sf`, each with its `units`. The variable
        `flag` gives the reasons to doubt a point, broken assumptions among them, and is empty
        otherwise.

    Example:
        >>> found = analytic.predict("aloha", "aloha", rate_pps=[0.1, 1], channels=1)
        >>> found["frame_success"].dims
        ('rate_pps', 'sf')
    """
    base = as_scenario(scenario)
    swept = {
        key: list(values) if not isinstance(values, np.ndarray) else values
        for key, raw in sweep.items()
        if isinstance(values := getattr(raw, "values", raw), Iterable)
        and not isinstance(values, str)
        and getattr(values, "ndim", 1) > 0
    }
    fixed = {key: getattr(raw, "values", raw) for key, raw in sweep.items() if key not in swept}

    def scenario_at(point: dict[str, Any]) -> Scenario:
        return base.replace(**fixed, **point) if fixed or point else base

    grid = Grid(swept)
    found = answer_grid(find_model(model), scenario_at, grid, display_name(model))
    cells = (Cell(scenario_at(point)) for point in grid)
    for doubt in idle_key_doubts(cells, [key for key in swept if key not in LOAD_KEYS]).values():
        warnings.warn(doubt, stacklevel=2)
    return found.labelled(grid)
