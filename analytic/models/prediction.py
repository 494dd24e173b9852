"""Evaluating a model over a sweep."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from analytic.arrays import Array
from analytic.errors import InputError
from analytic.evaluation.grid import Grid
from analytic.evaluation.metrics import AXES, along_axis, describe
from analytic.models.interface import Estimate, Model
from analytic.models.registry import display_name, find_model
from analytic.network.cell import Cell
from analytic.network.presets import preset
from analytic.network.scenario import Scenario

_LOAD_KEYS = ("rate_pps", "period_s", "devices")
_ROUNDING = 1e-9
_LOADS_PER_CALL = 2048
"""Bounds the memory of a long sweep, and keeps its arrays in the processor's cache."""


def predict(
    model: str | Model | type[Model], scenario: Scenario | str = "eu868", /, **sweep: Any
) -> xr.Dataset:
    """A model's metrics for a scenario, or a preset's name.

    A keyword with a list of values becomes a dimension; one with a single value changes the
    scenario. The variable `flag` gives the reason to doubt a point, and is empty otherwise.
    """
    base = preset(scenario) if isinstance(scenario, str) else scenario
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

    prediction = predict_grid(find_model(model), scenario_at, Grid(swept))
    prediction.attrs["model"] = display_name(model)
    return prediction


def predict_grid(
    model: Model, scenario_at: Callable[[dict[str, Any]], Scenario], grid: Grid
) -> xr.Dataset:
    """Evaluate once per combination of the other keys, with all the loads as arrays."""
    scenario = scenario_at(next(iter(grid)))
    vector_keys = [key for key in grid.values if key in _LOAD_KEYS and not scenario.device_sites]
    loads = Grid({key: grid.values[key] for key in vector_keys})
    others = Grid({key: each for key, each in grid.values.items() if key not in vector_keys})
    _check_loads(scenario, loads)
    metrics: dict[str, Array] = {}
    flags = np.full((len(others), len(loads)), "", dtype=object)
    broken: dict[str, None] = {}
    for row, point in enumerate(others):
        variant = scenario_at(point) if point else scenario
        broken |= dict.fromkeys(each.statement for each in model.broken_assumptions(variant))
        rate_pps, devices = _load_arrays(variant, loads)
        for start in range(0, len(loads), _LOADS_PER_CALL):
            part = slice(start, start + _LOADS_PER_CALL)
            cell = Cell(variant, rate_pps[part], devices[part]) if vector_keys else Cell(variant)
            values, flags[row, part] = evaluate(model, cell)
            for name, block in values.items():
                if name not in metrics:
                    metrics[name] = np.full((*flags.shape, block.shape[-1]), np.nan)
                metrics[name][row, part] = block

    stored_keys = [*others.values, *loads.values]
    order = [stored_keys.index(key) for key in grid.values]

    def arranged(values: Array) -> Array:
        shaped = values.reshape((*others.shape, *loads.shape, *values.shape[2:]))
        return shaped.transpose([*order, *range(len(order), shaped.ndim)])

    arrays = {name: arranged(values) for name, values in metrics.items()}
    dataset = grid.dataset(arrays, flags=arranged(flags))
    dataset.attrs = {"citation": model.citation, "broken_assumptions": "\n".join(broken)}
    return dataset


def evaluate(model: Model, cell: Cell) -> tuple[dict[str, Array], Array]:
    """A model's metrics as (load, axis) arrays, and the flag of each load."""
    count = len(cell.rate_pps)
    # A model may overflow in overload; what comes of it is flagged below.
    with np.errstate(all="ignore"):
        estimate = model.evaluate(cell)
    if not isinstance(estimate, Estimate):
        raise InputError(f"{display_name(model)}.evaluate must return an analytic.Estimate.")
    metrics = {name: _rows(name, values, count) for name, values in estimate.metrics.items()}
    reasons = dict(estimate.flags)
    shares = [values for name, values in metrics.items() if describe(name).kind == "share"]
    if shares:
        reasons["a share leaves [0, 1]"] = np.abs(np.hstack(shares) - 0.5) > 0.5 + _ROUNDING
    flags = np.full(count, "", dtype=object)
    for reason, mask in reasons.items():
        where = np.asarray(mask, bool)
        applies = np.broadcast_to(where.any(axis=-1) if where.ndim == 2 else where, count)
        flags[applies] = [f"{flag}; {reason}" if flag else reason for flag in flags[applies]]
    return metrics, flags


def _rows(name: str, values: Any, count: int) -> Array:
    array = np.asarray(values, float)
    rows = array.reshape(-1, 1) if array.ndim < 2 else array
    axis = describe(name).axis
    widths = (1, len(AXES[axis])) if axis == "sf" else range(1, len(AXES[axis]) + 1)
    if rows.ndim != 2 or rows.shape[0] not in (1, count) or rows.shape[1] not in widths:
        raise InputError(
            f"the model gave {name} the shape {array.shape} for {count} load(s). Give one overall "
            "value per load, or pass six per-SF values through analytic.by_sf."
        )
    return along_axis(name, np.broadcast_to(rows, (count, rows.shape[1])))


def _check_loads(scenario: Scenario, loads: Grid) -> None:
    """The load keys are plain ranges, so a few values stand for all."""
    for key, values in loads.values.items():
        wanted = (int,) if key == "devices" else (int, float)
        odd = [each for each in values if type(each) not in wanted or math.isnan(each)]
        for value in odd[:1] or (min(values), max(values)):
            scenario.replace(**{key: value})
    if len(loads.values) > 1:
        scenario.replace(**next(iter(loads)))


def _load_arrays(scenario: Scenario, loads: Grid) -> tuple[Array, Array]:
    mesh = np.meshgrid(*loads.coords.values(), indexing="ij")
    swept = {key: values.ravel() for key, values in zip(loads.values, mesh, strict=True)}
    devices = swept.get("devices", np.full(len(loads), scenario.devices))
    if "rate_pps" in swept:
        return swept["rate_pps"], devices
    if "period_s" in swept or scenario.rate_pps is None:
        return devices / swept.get("period_s", scenario.mean_period_s), devices
    return np.full(len(loads), scenario.rate_pps), devices
