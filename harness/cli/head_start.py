"""Evaluating the models on a second core, while the command still loads xarray."""

import sys
from contextlib import AbstractContextManager, nullcontext, suppress

import numpy as np

from analytic.evaluation.grid import Grid
from analytic.models.grid_answer import takes_one_call
from analytic.models.interface import is_built_in
from harness.campaign.campaign import Campaign
from harness.processes import usable_cores
from harness.results.curve_points import added_points


def head_start(
    campaign: Campaign, jobs: int | None = None, curves: bool = False, report: bool = False
) -> AbstractContextManager[None]:
    """Only for a plain sweep of the load, where no user's code runs and no file is read.

    Any other may show its progress, which is not for a fork to do. With `curves`, the points
    between the campaign's own follow, of which a `report` has more.
    """
    grid, models = campaign.grid, campaign.models
    plain = takes_one_call(campaign.scenario, grid) and all(map(is_built_in, models.values()))
    if not plain or "xarray" in sys.modules:
        return nullcontext()
    wanted = [(name, grid) for name in models]
    if curves:
        # The swept values are yet to be checked, and that will say what is wrong with them.
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            wanted += _between_points(campaign, report)
    return campaign.predictor.working_ahead(wanted, min(jobs or 2, usable_cores()))


def _between_points(campaign: Campaign, report: bool) -> list[tuple[str, Grid]]:
    grids = [
        (name, Grid({**campaign.grid.values, key: values}))
        for name, (key, values) in added_points(campaign, report).items()
    ]
    return [(name, grid) for name, grid in grids if takes_one_call(campaign.scenario, grid)]
