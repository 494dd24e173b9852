"""Means and 95% intervals over the runs of a simulation."""

import numpy as np
import xarray as xr
from scipy import special

from analytic.arrays import Array, ratio
from analytic.evaluation.metrics import LEAST_SPREAD, METRICS, describe, entry_labels

STATISTICS = ("mean", "ci_low", "ci_high", "standard_error", "runs")
_UPPER_QUANTILE = 0.975
NORMAL_QUANTILE = float(special.ndtri(_UPPER_QUANTILE))


def summarise(simulation: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """Replace the dimension `run` by `statistic`: mean, ci_low, ci_high, standard_error, runs.

    Missing runs are left out. One run gives no interval, since it shows nothing of the spread
    between placements. `standard_error` is what the runs show; the interval also allows for what
    the scenario says that they may have missed.
    """
    dataset = as_dataset(simulation)
    variables = {}
    for name, metric in dataset.data_vars.items():
        if "run" not in metric.dims or name == LEAST_SPREAD.name:
            continue
        values = metric.transpose("run", ...)
        mean, error, runs = mean_and_error(values.values)
        share = metric.attrs.get("kind") == "share"
        if (trials := trials_of(dataset, str(name))) is not None:
            low, high = share_interval(mean, error, runs, trials)
        else:
            low, high = _student_interval(mean, error, runs, share)
        least = NORMAL_QUANTILE * ratio(least_spread_of(dataset, str(name)), np.sqrt(runs))
        low, high = np.minimum(low, mean - least), np.maximum(high, mean + least)
        if share or name in METRICS:  # Only a user's can be negative.
            low, high = np.maximum(low, 0), np.minimum(high, 1 if share else np.inf)
        stacked = np.stack([mean, low, high, error, runs])
        variables[name] = (("statistic", *values.dims[1:]), stacked, metric.attrs)
    coords = {
        key: coord
        for key, coord in dataset.coords.items()
        if not {"run", LEAST_SPREAD.axis} & set(coord.dims)
    }
    return xr.Dataset(variables, {**coords, "statistic": list(STATISTICS)}, dataset.attrs)


def needed_for(simulation: xr.Dataset, metric: str) -> list[str]:
    """The variables that `summarise` needs to give a metric its interval, the metric first."""
    names = metric, simulation[metric].attrs.get("trials"), LEAST_SPREAD.name
    return [name for name in dict.fromkeys(names) if name in simulation]


def trials_of(simulation: xr.Dataset, metric: str) -> Array | None:
    """What a share is a share of, summed over the runs; None if the result does not count it."""
    values = simulation[metric]
    if (name := values.attrs.get("trials")) not in simulation:
        return None
    counts = simulation[name]
    if "sf" in counts.dims and "sf" not in values.dims:
        counts = counts.sel(sf="all")
    return _shaped_like(counts.variable.sum("run"), values)


def least_spread_of(simulation: xr.Dataset, metric: str) -> Array:
    """The floor under a metric's deviation between runs; zero where the result has none."""
    values, axis = simulation[metric], describe(metric).axis
    none = _shaped_like(xr.Variable((), 0.0), values)
    if LEAST_SPREAD.name not in simulation or axis not in values.coords:
        return none
    entries = values[axis].variable
    labels = entry_labels(metric, np.atleast_1d(entries.values))
    index = simulation.indexes[LEAST_SPREAD.axis].get_indexer(labels).reshape(entries.shape)
    if (index < 0).any():
        return none
    spread = simulation[LEAST_SPREAD.name].variable
    spread = spread.isel({LEAST_SPREAD.axis: xr.Variable(entries.dims, index)})
    return _shaped_like(spread.fillna(0).max("run"), values)


def _shaped_like(variable: xr.Variable, values: xr.DataArray) -> Array:
    sizes = {dim: size for dim, size in values.sizes.items() if dim != "run"}
    return np.asarray(variable.set_dims(sizes).values)


def as_dataset(data: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """A node of a result as a plain dataset."""
    return data.to_dataset() if isinstance(data, xr.DataTree) else data


def mean_and_error(values: Array) -> tuple[Array, Array, Array]:
    """Mean, standard error and count of the finite values along the first axis."""
    present = np.isfinite(values)
    runs = present.sum(axis=0)
    mean = ratio(np.where(present, values, 0).sum(axis=0), runs)
    squares = (np.where(present, values - mean, 0) ** 2).sum(axis=0)
    return mean, np.sqrt(ratio(squares, runs * (runs - 1))), runs


def share_interval(mean: Array, error: Array, runs: Array, trials: Array) -> tuple[Array, Array]:
    """Clopper-Pearson on an effective number of trials (the method of Korn and Graubard).

    The effective number is what independent trials would need for the spread seen between runs,
    and never more than the trials made. So the interval widens where losses cluster, and does not
    collapse where every run saw none or all.
    """
    few_runs_penalty = (NORMAL_QUANTILE / _student_quantile(runs)) ** 2
    effective = np.minimum(ratio(mean * (1 - mean), error**2, np.inf) * few_runs_penalty, trials)
    successes, failures = mean * effective, (1 - mean) * effective
    low = special.betaincinv(successes, failures + 1, 1 - _UPPER_QUANTILE)
    high = special.betaincinv(successes + 1, failures, _UPPER_QUANTILE)
    return np.where(successes == 0, 0.0, low), np.where(failures == 0, 1.0, high)


def half_width(error: Array, runs: Array) -> Array:
    """Half the length of Student's 95% interval."""
    return np.asarray(error * _student_quantile(runs))


def _student_interval(mean: Array, error: Array, runs: Array, share: bool) -> tuple[Array, Array]:
    half = half_width(error, runs)
    if share:  # Without a count of trials, runs that all agree say nothing about a rare event.
        half = np.where(half > 0, half, np.nan)
    return mean - half, mean + half


def _student_quantile(runs: Array) -> Array:
    return np.asarray(special.stdtrit(np.where(runs > 1, runs - 1, np.nan), _UPPER_QUANTILE))
