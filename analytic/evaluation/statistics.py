"""Means and 95% intervals over the runs of a simulation."""

import numpy as np
import xarray as xr
from scipy import special

from analytic.arrays import Array, ratio
from analytic.evaluation.metrics import METRICS

STATISTICS = ("mean", "ci_low", "ci_high", "standard_error", "runs")
_UPPER_QUANTILE = 0.975


def summarise(simulation: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """Replace the dimension `run` by `statistic`: mean, ci_low, ci_high, standard_error, runs.

    Missing runs are left out. One run gives no interval, since it shows nothing of the spread
    between placements.
    """
    dataset = as_dataset(simulation)
    variables = {}
    for name, metric in dataset.data_vars.items():
        if "run" not in metric.dims:
            continue
        values = metric.transpose("run", ...)
        mean, error, runs = mean_and_error(values.values)
        trials = metric.attrs.get("trials")
        if trials in dataset:
            counts = dataset[trials].sum("run")
            counts = counts if "sf" in metric.dims else counts.sel(sf="all", drop=True)
            count = counts.variable.set_dims(dict(list(values.sizes.items())[1:])).values
            low, high = share_interval(mean, error, runs, count)
        else:
            low, high = _student_interval(mean, error, runs, metric.attrs.get("kind") == "share")
            low = np.maximum(low, 0) if name in METRICS else low  # Only a user's can be negative.
        stacked = np.stack([mean, low, high, error, runs])
        variables[name] = (("statistic", *values.dims[1:]), stacked, metric.attrs)
    coords = {key: coord for key, coord in dataset.coords.items() if "run" not in coord.dims}
    return xr.Dataset(variables, {**coords, "statistic": list(STATISTICS)}, dataset.attrs)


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
    few_runs_penalty = (special.ndtri(_UPPER_QUANTILE) / _student_quantile(runs)) ** 2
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
    if not share:
        return mean - half, mean + half
    # Without a count of trials, runs that all agree say nothing about a rare event.
    half = np.where(half > 0, half, np.nan)
    return np.maximum(mean - half, 0), np.minimum(mean + half, 1)


def _student_quantile(runs: Array) -> Array:
    return np.asarray(special.stdtrit(np.where(runs > 1, runs - 1, np.nan), _UPPER_QUANTILE))
