"""Evaluating the models on a second core, while the command still loads xarray."""

import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext

from analytic.evaluation.grid import Grid
from analytic.models.interface import is_built_in
from analytic.models.prediction import takes_one_call
from harness.campaign.campaign import Campaign
from harness.processes import usable_cores
from harness.results.curve_points import AddedPoints


def head_start(
    campaign: Campaign, curves: Mapping[str, AddedPoints] | None = None, jobs: int | None = None
) -> AbstractContextManager[None]:
    """Only for a plain sweep of the load, where no user's code runs and no file is read.

    Any other may show its progress, which is not for a fork to do. `curves` has, by
    model, the points that will be asked for after the campaign's own.
    """
    grid, models = campaign.grid, campaign.models
    plain = takes_one_call(campaign.scenario, grid) and all(map(is_built_in, models.values()))
    if not plain or "xarray" in sys.modules:
        return nullcontext()
    wanted = [(name, grid) for name in models]
    for name, (key, values) in (curves or {}).items():
        if takes_one_call(campaign.scenario, between := Grid({**grid.values, key: values})):
            wanted.append((name, between))
    return campaign.predictor.working_ahead(wanted, min(jobs or 2, usable_cores()))
