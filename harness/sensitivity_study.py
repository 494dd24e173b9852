"""`sensitivity`: which of the keys under `[sample]` a metric depends on, and how much."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from analytic import InputError
from analytic.arrays import Array
from analytic.diagnostics import Code, warn
from analytic.errors import unknown_name
from analytic.metrics import sensitivity as methods
from analytic.metrics.catalogue import AXES, DELIVERY_SHARES, METRICS, describe
from analytic.metrics.charts import SIMULATION
from analytic.metrics.flags import flag_notes
from analytic.metrics.grid import label, name_point, point_indices
from analytic.metrics.result import CLASS_AXIS, SAMPLE_DIMENSION
from analytic.planning.plan import Quantity
from harness.campaign.campaign import Campaign
from harness.campaign.cases import with_both_loads
from harness.campaign.document import CampaignSource, read_document
from harness.campaign.model_list import ModelSource
from harness.campaign.sweep import spread_over
from harness.console import note
from harness.io.writing import write_bytes, write_csv
from harness.paths import PathLike
from harness.reporting.drawing import draw, picture_of
from harness.reporting.sensitivity_figure import sensitivity_figure
from harness.results.folder import claimed, replacing_result
from harness.results.origin import origin_of
from harness.results.tree import RESULTS_FILE
from harness.simulation.engine import campaign_program, campaign_setups
from harness.simulation.loading import load_campaign
from harness.simulation.replication import MAX_RUNS, Replicator
from harness.simulation.simulator import Resources
from harness.workflow import output_of

MAX_POINTS = 100_000
INDICES_FILE, POINTS_FILE, FIGURE_NAME = "sensitivity.csv", "sensitivity-points.csv", "sensitivity"

_USUAL_BLOCKS = {"sobol": 256, "morris": 20}
_FEWEST_BLOCKS = {"sobol": 64, "morris": 10}
"""With fewer, a bootstrap says too little of the spread."""
_USUAL_METRICS = ("frame_success", *DELIVERY_SHARES, "delivery_at_distance")
_MOST_PANELS = 12


def sensitivity(
    campaign: CampaignSource,
    out: PathLike | None = None,
    *,
    metrics: str | Sequence[str] = (),
    method: str = "sobol",
    samples: int | None = None,
    model: ModelSource | None = None,
    simulate: bool = False,
    at: Mapping[str, Any] | None = None,
    runs: int | None = None,
    jobs: int | None = None,
    engine: str | None = None,
    ns3: PathLike | None = None,
    scheduler: str | None = None,
    report: bool = True,
) -> xr.Dataset:
    """Rank the keys under a campaign's `[sample]` by their effect on its metrics.

    Args:
        campaign: A path, the name of a ready campaign, or a dict laid out like the file.
        out: The output folder; `results/NAME-sensitivity` unless given.
        metrics: Their names, with any SF or class as in `frame_success[12]`. Unless given, frame
            success, the delivery ratios and your own.
        method: "sobol" splits the variance among the keys. "morris" screens them with far fewer
            points.
        samples: Sobol's base samples or Morris's trajectories, in place of `scenarios` under
            `[sample]`. Each takes a point for every key, and one or two more.
        model: A name, a class or an instance. Unless given, the campaign's first model, or the
            simulation if it has none.
        simulate: Whether to analyse the simulation, although the campaign has models.
        at: A value for every swept key, and for `case`, that has more than one.
        runs: Runs per point, in place of the campaign's. The simulation needs two or more.
        jobs: Runs at once; one per core unless given.
        engine: "builtin" or "lorawan", in place of the campaign's.
        ns3: The folder of a built ns-3, in place of `NS3_DIR`.
        scheduler: The address of a Dask scheduler to run on.
        report: Whether to draw the figure.

    Returns:
        Sobol's `total` and `first_order`, or Morris's `mu_star`, `mu` and `sigma`. Each lies along
        `metric`, `key` and `statistic`, which is `estimate`, `ci_low` or `ci_high` (95%).

    Raises:
        InputError: If the design is too large, or a named metric lacks a value at some point.
        SimulationError: If the build or any run fails.

    Example:
        >>> sample = {"rate_pps": {"from": 0.1, "to": 2}, "payload_bytes": [10, 12]}
        >>> found = harness.sensitivity(
        ...     {"preset": "aloha", "sample": sample}, model="aloha", method="morris", report=False
        ... )
        >>> found["mu_star"].sel(metric="frame_success", statistic="estimate").idxmax().item()
        'rate_pps'
    """
    if method not in _USUAL_BLOCKS:
        raise unknown_name("method", method, _USUAL_BLOCKS)
    if model is not None and simulate:
        raise InputError("one analysis is of a model or of the simulation. Choose one of them.")
    loaded = _load(campaign, method, samples, model, ns3, runs=runs, engine=engine)
    source = SIMULATION if simulate else next(iter(loaded.models), SIMULATION)
    named = list(dict.fromkeys([metrics] if isinstance(metrics, str) else metrics))
    with loaded.blame():
        blocks = _count_blocks(loaded, method, source)
        point = _fixed_point(loaded, at or {})
        for name in named:
            metric = _entry_of(loaded, name)[0]
            if source == SIMULATION and not loaded.keys.has_own_metrics and metric not in METRICS:
                raise unknown_name("metric", metric, METRICS)
    output = output_of(loaded, out, "-sensitivity")
    if (output / RESULTS_FILE).exists():
        raise InputError(f"{output} holds a campaign's result. Choose another --out.")

    keys, seed = loaded.keys.sampled_keys, loaded.keys.sample.get("seed", 1)
    make_points = methods.sobol_points if method == "sobol" else methods.morris_points
    unit = make_points(len(keys), blocks, seed)
    study = loaded.with_draws(_draws(loaded, unit, shuffles=method == "morris", seed=seed), point)
    note(f"{method.capitalize()}'s method takes {len(study.draws):,} points of {source}.")
    if source == SIMULATION:
        resources = Resources(jobs, scheduler, study.keys.run_timeout_s)
        data = _simulate(study, unit.shape[1], output, resources, ns3)
    else:
        data = _predict(study, source)

    values = _usable_values(study, data, named, source)
    by_metric = {}
    for name, each in values.items():
        in_blocks = each.reshape(*unit.shape[:2], -1)
        if method == "sobol":
            by_metric[name] = methods.sobol_indices(in_blocks, seed)
        else:
            by_metric[name] = methods.morris_indices(unit, in_blocks, seed)
    attrs = {"title": study.title, "method": method, "source": source, "samples": blocks}
    found = _labelled(study, by_metric, named).assign_attrs(attrs, folder=str(output))
    _write(study, found, values, output, report)
    return found


def _load(
    campaign: CampaignSource,
    method: str,
    samples: int | None,
    model: ModelSource | None,
    ns3: PathLike | None,
    **overrides: Any,
) -> Campaign:
    """Read the campaign without what only `run` uses. Unless it says so, it keeps no traces."""
    document = read_document(campaign)
    if not isinstance(sample := document.keys.get("sample"), Mapping):
        raise InputError(
            f"{document.origin} has no table [sample]. List the keys to rank there, as in "
            "devices = { from = 100, to = 1000 }."
        )
    count = sample.get("scenarios", _USUAL_BLOCKS[method]) if samples is None else samples
    unused = ("tolerance", "precision", "figures", "tables")
    keys = {key: each for key, each in document.keys.items() if key not in unused}
    keys = {"keep_traces": "none", **keys, "sample": {**sample, "scenarios": count}}
    if model is not None:
        listed = keys.pop("models", ())
        # The campaign's own model is known by its class, and lies beside the campaign.
        own = [each for each in listed if model in (each, str(each).rpartition(".py:")[2])]
        overrides |= {"models": own[:1]} if own else {"added_models": [model]}
    return load_campaign(replace(document, keys=keys), ns3, **overrides)


def _count_blocks(campaign: Campaign, method: str, source: str) -> int:
    """The size of the design. One that is too large is refused before any of it is made."""
    keys, runs = campaign.keys.sampled_keys, campaign.keys.runs
    if not keys:
        raise InputError("[sample] names no scenario key. Add those that are to be ranked.")
    for key in campaign.keys.sweep.keys() & with_both_loads(keys):
        raise InputError(f"{key} under [sweep] would replace what [sample] draws. Remove one.")
    if campaign.program and source == SIMULATION:
        bound = with_both_loads([*campaign.program.bind.values()])
        for key in (each for each in keys if each not in bound):
            raise InputError(f"the program is not told {key}. Bind an argument to it.")
    blocks = max(len(campaign.draws), _FEWEST_BLOCKS[method])
    if method == "sobol":  # Only then is the sequence balanced.
        blocks = 2 ** math.ceil(math.log2(blocks))
    points = blocks * (len(keys) + (2 if method == "sobol" else 1))
    size = f"{blocks:,} samples of {len(keys)} key(s) take {points:,} points"
    hint = "Use fewer samples or keys, or Morris's method."
    if points > MAX_POINTS:
        raise InputError(f"{size}; the limit is {MAX_POINTS:,}. {hint}")
    if source == SIMULATION and points * runs > MAX_RUNS:
        raise InputError(f"{size} of {runs:,} runs each; the limit is {MAX_RUNS:,} runs. {hint}")
    if source == SIMULATION and runs < 2:
        raise InputError("one run a point cannot tell a key's effect from noise. Set runs = 2.")
    return blocks


def _entry_of(campaign: Campaign, name: str) -> tuple[str, dict[str, int]]:
    """The metric and the index that `frame_success[12]` or `class_delivery[meters]` names."""
    quantity = Quantity.parse(name)
    if (axis := describe(quantity.metric).axis) != CLASS_AXIS:
        return quantity.metric, {axis: quantity.index}
    if quantity.entry not in (classes := campaign.class_names):
        known = ", ".join(classes) or "none"
        raise InputError(f"{name} needs a class in brackets. The campaign has {known}.")
    return quantity.metric, {axis: classes.index(quantity.entry)}


def _fixed_point(campaign: Campaign, at: Mapping[str, Any]) -> dict[str, Any]:
    swept = campaign.grid.only(campaign.grid.values.keys() - {SAMPLE_DIMENSION})
    indices = point_indices(swept.coords, at)
    for key, values in swept.values.items():
        if key not in indices and len(values) > 1:
            raise InputError(
                f"{key} has {len(values)} values. Choose one, as in --at {key}={label(values[0])}."
            )
    return {key: values[indices.get(key, 0)] for key, values in swept.values.items()}


def _draws(campaign: Campaign, unit: Array, shuffles: bool, seed: int) -> list[dict[str, Any]]:
    """The keys' values at points of the unit cube.

    Morris's four levels would only ever compare the same few choices of a list. So, if it
    `shuffles`, each block steps between two different choices of its own.
    """
    stream, columns = np.random.default_rng(seed), {}
    for index, key in enumerate(campaign.keys.sampled_keys):
        written, fractions = campaign.keys.sample[key], unit[..., index]
        if shuffles and not isinstance(written, Mapping):
            orders = np.array([stream.permutation(len(written)) for _ in unit])
            chosen = np.where(fractions < 0.5, orders[:, :1], orders[:, -1:])
            fractions = (chosen + 0.5) / len(written)
        columns[key] = spread_over(key, written, fractions.ravel())
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _predict(study: Campaign, model: str) -> xr.Dataset:
    with study.blame():
        prediction = study.predict(model, study.grid)
    study.warn_of_suspect_keys()
    if notes := flag_notes(prediction["flag"]):
        warn(Code.MODEL_FLAGGED, f"{model}: {'; '.join(notes)}. The indices are the model's.")
    return prediction


def _simulate(
    study: Campaign, block_points: int, output: Path, resources: Resources, ns3: PathLike | None
) -> xr.Dataset:
    """A block's points share their seeds, which cancels much noise. No two blocks do."""
    setups = campaign_setups(study, ns3)
    study.warn_of_suspect_keys()
    skipped = [index // block_points * study.keys.runs for index in range(len(setups))]
    replicator = Replicator(study, study.grid, setups, skipped)
    program = campaign_program(study, ns3, setups)
    with claimed(output) as folder:
        simulated = replicator.simulate(program, folder, resources)
    simulated.raise_failures()
    return simulated.simulation


def _usable_values(
    study: Campaign, data: xr.Dataset, named: Sequence[str], source: str
) -> dict[str, Array]:
    """Each metric's values by point and run.

    Indices from only the points that have a value would be those of another distribution of the
    keys. So a metric with a gap gets none.
    """
    given = [str(name) for name, each in data.items() if AXES.keys() & each.dims]
    usual = [name for name in given if name in _USUAL_METRICS or name not in METRICS]
    usual = [name for name in usual if "sf" in data[name].dims]
    values, problems = {}, []
    for name in named or usual:
        metric, entry = _entry_of(study, name)
        if metric not in given:
            raise unknown_name(f"metric of {source}", metric, given)
        found = data[metric].isel(entry).values.reshape(len(study.draws), -1)
        lacking = ~np.isfinite(found).all(axis=1)
        if not lacking.any():
            values[name] = found
        elif named or np.isfinite(found).any():
            first = lacking.argmax()
            reason = (
                f" ({why})" if "flag" in data and (why := data["flag"].values.flat[first]) else ""
            )
            problems.append(
                f"{source} gives no {name} at {lacking.sum():,} of {len(lacking):,} points, such "
                f"as {name_point(study.draws[first])}{reason}, so it has no indices. Narrow the "
                "ranges under [sample]."
            )
    _refuse_or_warn(problems, bool(named or not values))
    if not values:
        raise InputError(f"{source} gives none of the usual metrics. Name one with --metric.")
    return values


def _labelled(
    study: Campaign, by_metric: dict[str, dict[str, Array]], named: Sequence[str]
) -> xr.Dataset:
    """The indices of those metrics that vary. A list has no direction, and so no signed effect."""
    flat = [name for name, each in by_metric.items() if np.isnan([*each.values()]).all()]
    problems = [
        f"{name} varies too little, or no more than its noise, so it has no indices. Widen the "
        "ranges under [sample], or simulate for longer."
        for name in flat
    ]
    names, keys = [name for name in by_metric if name not in flat], study.keys.sampled_keys
    _refuse_or_warn(problems, bool(named or not names))
    variables = {}
    for index in by_metric[names[0]]:
        stacked = np.array([by_metric[name][index].T for name in names])
        if index in ("mu", "sigma"):
            stacked[:, [not isinstance(study.keys.sample[key], Mapping) for key in keys]] = np.nan
        variables[index] = ("metric", "key", "statistic"), stacked
    return xr.Dataset(variables, {"metric": names, "key": keys, "statistic": [*methods.STATISTICS]})


def _refuse_or_warn(problems: Sequence[str], refuses: bool) -> None:
    if problems and refuses:
        raise InputError(problems[0])
    for each in problems:
        warn(Code.MISSING_DATA, each)


def ranking(found: xr.Dataset) -> pd.DataFrame:
    """A row for each metric and key, with the most influential key first."""
    table = found.to_dataframe().unstack("statistic", sort=False)
    table.columns = [f"{index}_{part}".removesuffix("_estimate") for index, part in table.columns]
    order = [f"{index}{part}" for index in found for part in ("", "_ci_low", "_ci_high")]
    by_metric = table[order].dropna(axis=1, how="all").groupby("metric", sort=False)
    return pd.concat(
        each.sort_values(order[0], ascending=False, kind="stable") for _, each in by_metric
    ).reset_index()


def _write(
    study: Campaign, found: xr.Dataset, values: Mapping[str, Array], output: Path, report: bool
) -> None:
    shown = found.isel(metric=slice(_MOST_PANELS))
    drawing = draw(FIGURE_NAME, "", partial(sensitivity_figure, shown))
    files = picture_of(drawing).files if report else {}
    means = pd.DataFrame({name: each.mean(axis=1) for name, each in values.items()})
    points = pd.concat([pd.DataFrame(study.draws), means], axis=1)
    stale = [f"{FIGURE_NAME}.{suffix}" for suffix in ("png", "pdf")]
    with (
        claimed(output) as folder,
        replacing_result(
            folder, origin_of(study.document), [folder / name for name in stale], INDICES_FILE
        ) as staging,
    ):
        write_csv(staging / INDICES_FILE, ranking(found))
        write_csv(staging / POINTS_FILE, points)
        for name, content in files.items():
            write_bytes(staging / name, content)
