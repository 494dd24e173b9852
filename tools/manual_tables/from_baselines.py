"""The models' errors, from tests/baselines and the module's reference runs."""

import json
import statistics

from analytic import compare, predict, preset
from harness.regression.baseline import Baseline
from tools.manual_tables.markdown import table
from tools.pages import ROOT


def _errors_by_model(campaign):
    stored = Baseline.read(ROOT / f"tests/baselines/{campaign}.json")
    return {
        model: compare(stored.summary, prediction).sel(sf="all").to_dataframe()
        for model, prediction in stored.predictions.items()
    }


def errors(source, *wanted):
    """The source is a campaign, or campaign:model."""
    campaign, _, only = source.partition(":")
    rows = []
    for metric in wanted:
        for model, found in _errors_by_model(campaign).items():
            if only in ("", model):
                row = found.loc[metric]
                sizes = [f"{float(f'{size:.2g}'):g}" for size in (row.mae, row.max_error)]
                rows.append([f"`{metric}`", f"`{model}`", *sizes, f"{row.relative_error:.1%}"])
    return table(["Metric", "Model", "Mean error", "Largest", "Relative"], rows)


def mae(campaign, *wanted):
    rows = [
        [
            f"`{model}`",
            *(f"{found.mae[one]:.4f}" if one in found.index else "" for one in wanted),
        ]
        for model, found in _errors_by_model(campaign).items()
    ]
    return table(["Model", *(f"`{each}`" for each in wanted)], rows)


def module_mae(models, *wanted):
    """Against the module's own runs with one gateway in range. Commas separate the `models`."""
    runs = json.loads((ROOT / "tests/reference/module_runs.json").read_text("utf-8"))
    runs = [run for run in runs if run["scenario"].get("gateways", 1) == 1]
    runs = [run for run in runs if not run["measured"]["lost_sensitivity"][0]]
    rows = []
    for model in models.split(","):
        found = [predict(model, preset(run["preset"], **run["scenario"])) for run in runs]
        means = [
            statistics.fmean(
                abs(prediction[metric].values[0] - run["measured"][metric][0])
                for run, prediction in zip(runs, found, strict=True)
                if metric in run["measured"]
            )
            for metric in wanted
        ]
        rows.append([f"`{model}`", *(f"{each:.3f}" for each in means)])
    return table([f"Model, on {len(runs)} scenarios", *(f"`{each}`" for each in wanted)], rows)
