"""Putting a campaign's simulation, predictions and model errors together as one result."""

import json
import shlex
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from analytic import InputError, compare, summarise
from analytic.metrics.catalogue import describe
from analytic.metrics.grid import Grid, coordinate, name_point, units_of
from analytic.metrics.result import (
    CLASS_AXIS,
    ERRORS_NODE,
    MODELS_NODE,
    RESULTS_FORMAT,
    RUNS_NODE,
    SAMPLE_DIMENSION,
    SIMULATION_NODE,
    renumbered,
)
from analytic.models.answer import likely_meant
from analytic.radio.environments import ENVIRONMENT_KEYS, describe_environment
from analytic.scenario.keys import LIST_KEYS
from analytic.scenario.traffic_classes import TrafficClass
from analytic.settings import plain
from harness.campaign.campaign import Campaign
from harness.campaign.cases import with_both_loads
from harness.campaign.document import Document
from harness.campaign.tolerances import Limit, names_model
from harness.io.private_paths import ALIAS, route
from harness.paths import harness_version
from harness.results.limits import warn_of_limits
from harness.simulation.program import Program

if TYPE_CHECKING:
    from harness.simulation.replication import Simulated


def predict_models(campaign: Campaign) -> dict[str, xr.Dataset]:
    """Evaluate every model of a campaign over its grid."""
    return {name: _predict(campaign, name) for name in campaign.models}


def assemble(
    campaign: Campaign,
    predictions: Mapping[str, xr.Dataset],
    simulated: "Simulated | None" = None,
    program: Program | None = None,
) -> tuple[xr.DataTree, xr.Dataset | None]:
    """The tree that results.nc holds, and the summary of its simulation if it has one."""
    attrs = _campaign_attrs(campaign, "predict" if simulated is None else "run")
    nodes: dict[str, xr.Dataset] = {}
    summary = None
    if simulated is not None and program is not None:
        provenance = {
            "engine": program.name,
            "seed": campaign.keys.seed,
            "program_fingerprint": program.fingerprint,
            "sem_version": metadata.version("sem"),
            **program.provenance,
        }
        attrs |= provenance
        attrs["failed_runs"] = "\n".join(map(str, simulated.failures))
        simulation = _with_class_names(simulated.simulation, campaign).assign_attrs(provenance)
        nodes[SIMULATION_NODE] = _with_draws(simulation, campaign)
        nodes[RUNS_NODE] = _with_draws(simulated.windows.assign(id=simulated.run_ids), campaign)
        summary = summarise(nodes[SIMULATION_NODE])
    for name, prediction in predictions.items():
        nodes[f"{MODELS_NODE}/{name}"] = _with_draws(prediction, campaign)
    warn_of_limits(campaign, summary, predictions)
    # Runs that gave no metric still fail a tolerance.
    if summary is not None and (summary.data_vars or campaign.keys.tolerance):
        for name, prediction in predictions.items():
            errors, limits = compare(summary, prediction), campaign.tolerances[name]
            nodes[f"{ERRORS_NODE}/{name}"] = _with_tolerances(errors, summary, prediction, limits)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **nodes}), summary


def root_attrs(title: str) -> dict[str, Any]:
    """The attributes that every result has."""
    return {
        "format_version": RESULTS_FORMAT,
        "title": title.replace("\0", ""),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "harness_version": harness_version(),
    }


def check_applicable(campaign: Campaign, predictions: Mapping[str, xr.Dataset]) -> None:
    """Refuse a tolerance that could never fail, because no model gives its metric here."""
    with campaign.blame("tolerance"):
        for key, value in campaign.keys.tolerance.items():
            own = names_model(value)
            models = [predictions[key]] if own else list(predictions.values())
            for metric in value if own else [key]:
                if not any(metric in each and each[metric].notnull().any() for each in models):
                    who = f"{key} predicts no" if own else "no model predicts"
                    raise InputError(
                        f"{who} {metric} for this scenario, so its tolerance could never fail. "
                        "Remove it."
                    )


def breaches(summary: xr.Dataset, prediction: xr.Dataset, metric: str, limit: Limit) -> str:
    """Where a model leaves a tolerance, in words; empty if it never does.

    The tolerance applies to the values over all SFs. A point without a prediction breaches it.
    """
    if metric not in prediction:
        given = _misspellings(prediction, summary).get(metric)
        return f"the model gives {given!r} in its place" if given else "the model gives no metric"
    if metric not in summary:
        return "the simulation does not give it"
    simulated, predicted = xr.broadcast(summary[metric].sel(statistic="mean"), prediction[metric])
    if "sf" in simulated.dims:
        simulated, predicted = simulated.sel(sf="all"), predicted.sel(sf="all")
    for key, low, high in limit.spans:
        simulated = simulated.where((simulated[key] >= low) & (simulated[key] <= high))
    for key, chosen in limit.labels:
        simulated = simulated.where(simulated[key].astype(str).isin(chosen))
    error = np.abs(predicted.values - simulated.values)
    compared = np.isfinite(simulated.values)
    if (axis := describe(metric).axis) != "sf":
        # A model's distribution may end where the simulation's is zero.
        ended = predicted.isnull() & predicted.notnull().any(axis) & (simulated == 0)
        compared &= ~ended.values
    if not compared.any():
        return "the simulation gives no value to compare"
    excess = np.where(np.isfinite(error), error - limit.at(simulated.values), np.inf)
    excess = np.where(compared, excess, 0)
    if not (excess > 0).any():
        return ""
    worst = np.unravel_index(np.argmax(excess), np.shape(excess))
    point = {dim: simulated[dim].values[i] for dim, i in zip(simulated.dims, worst, strict=True)}
    where = f" at {name_point(point)}" if point else ""
    return (
        f"outside {limit} at {(excess > 0).sum()} of {compared.sum()} point(s); worst{where}: "
        f"model {predicted.values[worst]:.4g}, simulation {simulated.values[worst]:.4g}"
    )


def _with_draws(dataset: xr.Dataset, campaign: Campaign) -> xr.Dataset:
    """Give the dimension of sampled scenarios a coordinate for each drawn key."""
    drawn = {
        key: (SAMPLE_DIMENSION, coordinate([draw[key] for draw in campaign.draws]), units_of(key))
        for key in (campaign.draws[0] if campaign.draws else ())
    }
    return dataset.assign_coords(drawn) if drawn else dataset


def _with_class_names(simulation: xr.Dataset, campaign: Campaign) -> xr.Dataset:
    """Give each traffic class one number, however the points order their classes."""
    if CLASS_AXIS not in simulation.dims:
        return simulation
    grid, orders = campaign.grid, campaign.class_orders
    wanted = campaign.class_names
    named = renumbered(simulation, wanted, wanted)
    for applied in dict.fromkeys(orders):
        if list(applied) != wanted[: len(applied)]:
            here = np.reshape([each == applied for each in orders], grid.shape)
            at_points = xr.DataArray(here, dims=list(grid.values))
            named = renumbered(simulation, applied, wanted).where(at_points, named)
    return named


def _predict(campaign: Campaign, name: str) -> xr.Dataset:
    with campaign.blame():
        prediction = campaign.predict(name, campaign.grid)
        for key in prediction.keys() & (campaign.draws[0] if campaign.draws else ()):
            raise InputError(f"the model {name} gives {key}, which is a drawn key. Rename it.")
    by_class = [key for key, each in prediction.items() if CLASS_AXIS in each.dims]
    if by_class and any(campaign.class_orders):
        return prediction.assign(_with_class_names(prediction[by_class], campaign))
    return prediction


def _campaign_attrs(campaign: Campaign, command: str) -> dict[str, Any]:
    document = campaign.document
    words = ["lorawan-harness", command, _as_argument(document)]
    for option in ("runs", "engine"):
        if option in campaign.overrides:
            words += [f"--{option}", str(campaign.overrides[option])]
    listed = len(document.keys.get("models", ()))
    added = list(campaign.models)[listed:]
    remark = f"  # and, added in Python: {', '.join(added)}" if added else ""
    varied = with_both_loads(
        [*campaign.grid.values, *(campaign.draws[0] if campaign.draws else ())]
    )
    differences = {k: v for k, v in campaign.variants.differences.items() if k not in varied}
    fixed = {
        key: value
        for key, value in campaign.scenario
        if key not in varied and key not in differences and key not in LIST_KEYS
    }
    presets = {each.preset for each in campaign.variants}
    return {
        **root_attrs(campaign.title),
        "preset": presets.pop() if len(presets) == 1 else "",
        "defaults_version": document.defaults_version,
        "environment": _environments(campaign),
        "command": shlex.join(words) + remark if document.text else "",
        "campaign": json.dumps(campaign.written, default=_jsonable),
        "campaign_text": document.text,
        "campaign_folder": str(document.base),
        **_variant_attrs(campaign, differences),
        "scenario": json.dumps(fixed, default=_jsonable),
    }


def _environments(campaign: Campaign) -> str:
    """The environment in words, or each of them on a line where the points differ in it."""
    if campaign.program and not campaign.models:
        return ""  # The program has its own.
    drawn = campaign.draws[0] if campaign.draws else ()
    radio_keys = {*ENVIRONMENT_KEYS, "extra_loss_db"}
    if varied := sorted(radio_keys.intersection([*campaign.grid.values, *drawn]) - {"environment"}):
        names = dict.fromkeys(each.environment for each in campaign.variants.scenarios)
        return f"{', '.join(names)}, with {', '.join(varied)} varied"
    kept = {"environment", *campaign.variants.dimensions}
    values = campaign.grid.values
    grid = Grid({key: each if key in kept else each[:1] for key, each in values.items()})
    return "\n".join(dict.fromkeys(describe_environment(campaign.scenario_at(at)) for at in grid))


def _as_argument(document: Document) -> str:
    """The campaign as seen from the working folder, or only its name if it lies elsewhere."""
    path, project = Path(document.origin).expanduser(), Path.cwd()
    folder = route(project, path.parent, [project], remember=False)
    return path.name if ALIAS.match(folder) else Path(folder, path.name).as_posix()


def _variant_attrs(campaign: Campaign, differences: Mapping[str, list[Any]]) -> dict[str, str]:
    """The attribute `cases` has each variant's labels, and the keys in which variants differ.

    `default_preset` is that of a case that names none, which may depend on the installed module.
    """
    if not campaign.variants.dimensions:
        return {}
    rows = [
        {**each.point, "preset": each.preset, **{k: v[index] for k, v in differences.items()}}
        for index, each in enumerate(campaign.variants)
    ]
    return {"cases": json.dumps(rows, default=_jsonable), "default_preset": campaign.preset}


def _jsonable(value: Any) -> Any:
    if isinstance(value, Path | TrafficClass):
        return str(value)
    return list(value) if isinstance(value, range) else plain(value)


def _with_tolerances(
    errors: xr.Dataset, summary: xr.Dataset, prediction: xr.Dataset, limits: Mapping[str, Limit]
) -> xr.Dataset:
    """Add each metric's `tolerance` and `breach` to a model's errors."""
    applied = {
        metric: limit
        for metric, limit in limits.items()
        if tolerance_applies(metric, summary, prediction)
    }
    metrics = list(dict.fromkeys([*errors["metric"].values, *applied]))
    if len(metrics) > errors.sizes["metric"]:
        errors = errors.reindex(metric=metrics, fill_value={"max_error_at": "", "units": ""})
    tolerance = [str(applied.get(metric, "")) for metric in metrics]
    breach = [
        breaches(summary, prediction, metric, applied[metric]) if metric in applied else ""
        for metric in metrics
    ]
    return errors.assign(
        tolerance=("metric", np.array(tolerance, str)), breach=("metric", np.array(breach, str))
    )


def tolerance_applies(metric: str, summary: xr.Dataset, prediction: xr.Dataset) -> bool:
    """A shared tolerance spares a model of other metrics, but not one that gives NaN or nothing."""
    if metric not in prediction:
        return (
            metric in _misspellings(prediction, summary) or not prediction.keys() & summary.keys()
        )
    return any(metric in each and each[metric].notnull().any() for each in (prediction, summary))


def _misspellings(prediction: xr.Dataset, summary: xr.Dataset) -> dict[str | None, str]:
    """A name that the runs give too is a metric of the user's own."""
    return {likely_meant(name): name for name in map(str, prediction) if name not in summary}
