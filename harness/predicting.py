"""From a campaign to an output folder, with the models alone."""

from pathlib import Path

import xarray as xr

from analytic import InputError
from harness.campaign.campaign import Campaign
from harness.campaign.document import CampaignSource
from harness.campaign.model_list import Models
from harness.engines.loading import load_campaign
from harness.execution.folders import SEM_FOLDER
from harness.field.comparison import FieldComparison
from harness.results.assembly import assemble, predict_models
from harness.results.folder import claimed
from harness.results.presentation import Presentation
from harness.results.replacement import superseding
from harness.results.tree import ResultSource
from harness.storing import output_of, store_result


def predict(
    campaign: CampaignSource,
    out: ResultSource | None = None,
    *,
    models: Models = (),
    report: bool = True,
) -> xr.DataTree:
    """Evaluate a campaign's models, and store and return the result. Needs no ns-3.

    Args:
        campaign: A path, the name of a ready campaign, or a dict laid out like the file.
        out: The output folder, or a result stored in it; `results/NAME-predicted` unless given.
        models: Models besides the campaign's own, as `run` takes them.
        report: Whether to draw the figures and report.html.

    Returns:
        A result with a node `/models/NAME` for each model.

    Example:
        >>> campaign = {"models": ["aloha"], "sweep": {"rate_pps": [0.1, 1]}}
        >>> harness.predict(campaign, "results/aloha", report=False)["models/aloha/flag"].shape
        (2,)
    """
    loaded = load_campaign(campaign, added_models=models)
    return predict_campaign(loaded, output_of(loaded, out, "-predicted"), report)


def predict_campaign(campaign: Campaign, output: Path, report: bool) -> xr.DataTree:
    """Models only."""
    if not campaign.models:
        with campaign.blame():
            raise InputError('there is nothing to predict. Add models = ["extended"].')
    if (output / SEM_FOLDER).exists():
        raise InputError(
            f"{output} holds a simulation, which predictions alone would replace. Choose another "
            "--out, or use `run`, which reuses its runs."
        )
    with superseding(output):
        predictions = predict_models(campaign)
        tree = assemble(campaign, predictions)
        FieldComparison(campaign).add_to(tree, None)
        Presentation(campaign, predictions, report).add_to(tree, None)
        campaign.warn_of_doubts()
        with claimed(output) as folder:
            store_result(tree, folder, report)
    return tree
