"""How many runs each point needs to reach a campaign's precision."""

import numpy as np
import xarray as xr

from analytic import InputError, summarise
from analytic.arrays import Array
from analytic.evaluation.metrics import describe
from harness.campaign.limits import Precision

FEWEST_RUNS = 3


def runs_needed(precision: Precision, simulation: xr.Dataset, counts: Array) -> Array:
    """Width falls with the root of the runs. A round at most doubles them, as few mislead."""
    needed = counts.copy()
    summary = summarise(simulation)
    for metric, limit in precision.half_widths.items():
        if metric not in summary or summary[metric].sel(statistic="mean").isnull().all():
            raise InputError(f"the runs give no {metric}. Name a metric that applies.")
        mean, low, high = summary[metric].values[:3].reshape(3, len(counts), -1)
        entries = slice(0, 1) if describe(metric).axis == "sf" else slice(None)
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.where(np.isnan(high), 2, (high - low) / 2 / limit.at(mean))
        excess = np.where(np.isnan(mean) | np.isnan(excess), 0, excess)[:, entries].max(axis=-1)
        wanted = np.ceil(counts * np.minimum(excess**2, 2)).astype(int)
        needed = np.maximum(needed, wanted)
    return needed
