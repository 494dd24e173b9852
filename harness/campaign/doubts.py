"""Warnings about a campaign that runs, but is probably not what its author meant."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from analytic import Cell, Scenario
from analytic.evaluation.grid import Grid
from analytic.network.doubts import idle_key_doubts, value_doubts
from analytic.network.scenario import LOAD_KEYS
from harness.campaign.schema import CampaignKeys


def campaign_doubts(
    keys: CampaignKeys,
    preset: Scenario,
    grid: Grid,
    scenario_at: Callable[[Mapping[str, Any]], Scenario],
) -> list[str]:
    """Of its scenario at every point. A key that only repeats the preset's value is let pass."""
    first = scenario_at(next(iter(grid)))
    varied = [key for key in (*keys.sweep, *keys.sample) if key in Scenario.model_fields]
    changed = [
        key
        for key in keys.scenario
        if key in Scenario.model_fields and getattr(first, key) != getattr(preset, key)
    ]
    found = value_doubts(_cells(grid, scenario_at))
    if "confirmed_fraction" in keys.sample:
        found.pop("confirmed_fraction", None)  # A random draw may well leave no such device.
    found |= idle_key_doubts(_cells(grid, scenario_at), [*changed, *varied])
    for fixed, swept in (("rate_pps", "period_s"), ("period_s", "rate_pps")):
        if fixed in keys.scenario and swept in varied:
            found[fixed] = f"{fixed} has no effect: the values of {swept} replace it. Remove it."
    if not keys.fast_path and keys.engine != "lorawan":
        found["fast_path"] = 'fast_path has no effect: engine is not "lorawan". Remove it.'
    return list(found.values())


def _cells(grid: Grid, scenario_at: Callable[[Mapping[str, Any]], Scenario]) -> Iterator[Cell]:
    """No doubt depends on the load but through the fewest devices, so one load stands for all."""
    values = {
        key: [grid.values[key][np.argmin(grid.coords[key])]] if key in LOAD_KEYS else each
        for key, each in grid.values.items()
    }
    return (Cell(scenario_at(point)) for point in Grid(values))
