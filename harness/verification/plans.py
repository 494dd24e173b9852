"""`plan --verify`: simulating what a plan recommends."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from analytic import InputError, Scenario, summarise
from analytic.evaluation.grid import name_point
from analytic.evaluation.metrics import describe
from analytic.network.key_types import MAX_DEVICES
from analytic.planning import Plan
from analytic.planning.plan import Quantity
from harness.campaign.campaign import Campaign
from harness.execution.simulator import Resources
from harness.paths import PathLike
from harness.verification.verdict import Verified
from harness.workflow import simulate_scenarios

SHARE_SLACK = 0.02
RELATIVE_SLACK = 0.05
"""An optimum has no target, so it may fall this far short of its promise."""
PEAK_FACTOR = 1.5
"""A peak is held against loads that are lighter and heavier by this factor."""


def verify_plan(
    campaign: Campaign, plan: Plan, folder: Path, resources: Resources, ns3: PathLike | None
) -> Iterator[Verified]:
    """On the campaign's engine, with its seed and runs.

    A target is held to its bound, and an optimum to its promise. A peak must also not be beaten by
    a lighter or a heavier load.
    """
    assert plan.scenario is not None
    rivals = _rival_settings(plan)
    scenarios = [plan.scenario, *(plan.scenario.replace(**each) for each in rivals)]
    engine = campaign.keys.engine
    summary = summarise(simulate_scenarios(campaign, scenarios, engine, folder, resources, ns3))
    for name, promised in plan.promised.items():
        quantity = Quantity.parse(name)
        measured = np.full((3, len(scenarios)), np.nan)
        if quantity.metric in summary:
            measured = quantity.of(summary)[:3]
        mean, low, high = measured[:, 0]
        if targets := [each for each in plan.targets if each.quantity == quantity]:
            claim = " and ".join(map(str, targets))
            lowest = max((each.bound for each in targets if each.at_least), default=-np.inf)
            highest = min((each.bound for each in targets if not each.at_least), default=np.inf)
            yield Verified(name, promised, mean, low, high, claim, lowest, highest)
            continue
        is_share = describe(quantity.metric).kind == "share"
        slack = SHARE_SLACK if is_share else RELATIVE_SLACK * abs(promised)
        claim = f"{name} >= {promised - slack:.4g} (the promise less {slack:.2g})"
        yield Verified(name, promised, mean, low, high, claim, lowest=promised - slack)
        for setting, (other, other_low, other_high) in zip(rivals, measured.T[1:], strict=True):
            there = f"{name} at {name_point(setting)}"
            most = np.fmax(mean, high) + slack
            claim = f"{there} <= {most:.4g} (no better than the peak)"
            if np.isfinite(mean + other):
                yield Verified(there, np.nan, other, other_low, other_high, claim, highest=most)


def _rival_settings(plan: Plan) -> list[dict[str, float]]:
    if not plan.is_peak:
        return []
    ((key, value),) = plan.setting.items()
    values = [value / PEAK_FACTOR, value * PEAK_FACTOR]
    if key == "devices":
        values = [min(round(each), MAX_DEVICES) for each in values]
    elif Scenario.takes_whole_numbers(key):
        values = [value - 1, value + 1]
    settings = []
    for each in set(values) - {value}:
        with suppress(InputError):  # The key accepts no such value.
            assert plan.scenario is not None
            plan.scenario.replace(**{key: each})
            settings.append({key: each})
    return sorted(settings, key=lambda setting: setting[key])
