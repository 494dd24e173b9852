"""`plan --verify`: simulating what a plan recommends."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import numpy as np

from analytic import InputError, Scenario, Site, summarise
from analytic.arrays import Array
from analytic.evaluation.grid import name_point
from analytic.evaluation.metrics import describe
from analytic.evaluation.statistics import mean_and_error, share_interval
from analytic.network import lora
from analytic.network.key_types import MAX_DEVICES
from analytic.network.listing import GOLDEN_ANGLE
from analytic.planning import Allocation, Plan
from analytic.planning.plan import Quantity
from harness.campaign.campaign import Campaign
from harness.execution.simulator import Resources
from harness.execution.store import run_folder
from harness.paths import PathLike
from harness.tracing.dataset import read_traces
from harness.tracing.grouping import metrics_by
from harness.workflow import simulate_scenarios

SHARE_SLACK = 0.02
RELATIVE_SLACK = 0.05
"""An optimum has no target, so it may fall this far short of its promise."""
PEAK_FACTOR = 1.5
"""A peak is held against loads that are lighter and heavier by this factor."""


class Verdict(Enum):
    """What the runs say of a claim."""

    BORNE_OUT = "Borne out"
    UNDECIDED = "Undecided"
    REFUTED = "Refuted"
    UNMEASURED = "Not measured"


@dataclass(frozen=True)
class Verified:
    """A promise beside its measurement and 95% interval, and the bounds that it is held to."""

    name: str
    promised: float
    measured: float
    ci_low: float
    ci_high: float
    claim: str
    lowest: float = -np.inf
    highest: float = np.inf

    @property
    def verdict(self) -> Verdict:
        """Decided only where the whole interval is on one side of a bound."""
        if not np.isfinite(self.measured):
            return Verdict.UNMEASURED
        if self.ci_high < self.lowest or self.ci_low > self.highest:
            return Verdict.REFUTED
        if self.lowest <= self.ci_low and self.ci_high <= self.highest:
            return Verdict.BORNE_OUT
        return Verdict.UNDECIDED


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


def verify_allocation(
    campaign: Campaign,
    allocation: Allocation,
    folder: Path,
    resources: Resources,
    ns3: PathLike | None,
) -> Iterator[Verified]:
    """Each group's loss ratio, from the traces of a cell that holds exactly those devices."""
    assert allocation.devices is not None
    assert allocation.loss_ratio is not None
    scenario, membership = allocation.scenario, None
    if scenario is None:
        scenario, membership = _populated(campaign.scenario, allocation, allocation.devices)
    simulated = simulate_scenarios(
        campaign, [scenario], campaign.keys.engine, folder, resources, ns3
    )
    by = "class" if membership is None else "device"
    runs = [
        metrics_by(read_traces(run_folder(folder, run_id)), by)
        for run_id in simulated["id"].values.ravel()
    ]
    membership = np.arange(len(allocation.groups)) if membership is None else membership
    for index, counts in enumerate(allocation.devices):
        created = np.array([run["messages"][membership == index].sum() for run in runs])
        lost = np.array(
            [(run["loss_ratio"] * run["messages"])[membership == index].sum() for run in runs]
        )
        mean, error, count = mean_and_error(lost / np.where(created > 0, created, np.nan))
        low, high = share_interval(mean, error, count, created.sum())
        promised = np.nansum(allocation.loss_ratio[index] * counts) / counts.sum()
        name = f"group {index + 1}: loss_ratio ({lost.sum():.0f} lost of {created.sum():,.0f})"
        most = allocation.groups[index].max_loss_ratio
        claim = f"group {index + 1}: loss_ratio <= {most:g}"
        yield Verified(name, promised, float(mean), float(low), float(high), claim, highest=most)


def _populated(
    scenario: Scenario, allocation: Allocation, devices: Array
) -> tuple[Scenario, Array]:
    """Each group's devices of each SF cover the disc evenly, on a sunflower spiral."""
    sites: list[Site] = []
    membership = []
    for (index, sf_index), count in np.ndenumerate(devices):
        group = allocation.groups[index]
        for place in range(count):
            radius_m = scenario.radius_m * np.sqrt((place + 0.5) / count)
            angle = len(sites) * GOLDEN_ANGLE
            x_m, y_m = float(radius_m * np.cos(angle)), float(radius_m * np.sin(angle))
            sites.append(
                Site(x_m, y_m, "", int(lora.SFS[sf_index]), group.devices / group.rate_pps, True)
            )
            membership.append(index)
    changed = scenario.replace(
        device_sites=tuple(sites), redraw_positions=False, confirmed_fraction=1
    )
    return changed, np.array(membership)
