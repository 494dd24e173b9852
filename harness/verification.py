"""`plan --verify`: simulating what a plan recommends."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from analytic import Scenario, Site, summarise
from analytic.arrays import Array
from analytic.evaluation.statistics import mean_and_error, share_interval
from analytic.network import lora
from analytic.planning import Allocation, Plan
from analytic.planning.plan import Quantity
from harness.campaign.campaign import Campaign
from harness.execution.simulator import Resources
from harness.execution.store import run_folder
from harness.paths import PathLike
from harness.tracing.dataset import read_traces
from harness.tracing.grouping import metrics_by
from harness.workflow import simulate_scenarios

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


@dataclass(frozen=True)
class Verified:
    """A promise beside its measurement and 95% interval."""

    name: str
    promised: float
    measured: float
    ci_low: float
    ci_high: float


def verify_plan(
    campaign: Campaign, plan: Plan, folder: Path, resources: Resources, ns3: PathLike | None
) -> Iterator[Verified]:
    """On the campaign's engine, with its seed and runs."""
    assert plan.scenario is not None
    engine = campaign.keys.engine
    summary = summarise(
        simulate_scenarios(campaign, [plan.scenario], engine, folder, resources, ns3)
    )
    for name, promised in plan.promised.items():
        quantity = Quantity.parse(name)
        measured = quantity.of(summary)[:3, 0] if quantity.metric in summary else np.full(3, np.nan)
        yield Verified(name, promised, *measured)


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
    scenario, membership = _populated(campaign.scenario, allocation, allocation.devices)
    simulated = simulate_scenarios(
        campaign, [scenario], campaign.keys.engine, folder, resources, ns3
    )
    runs = [
        metrics_by(read_traces(run_folder(folder, run_id)), "device")
        for run_id in simulated["id"].values.ravel()
    ]
    for index, counts in enumerate(allocation.devices):
        created = np.array([run["messages"][membership == index].sum() for run in runs])
        lost = np.array(
            [(run["loss_ratio"] * run["messages"])[membership == index].sum() for run in runs]
        )
        mean, error, count = mean_and_error(lost / np.where(created > 0, created, np.nan))
        low, high = share_interval(mean, error, count, created.sum())
        promised = np.nansum(allocation.loss_ratio[index] * counts) / counts.sum()
        name = f"group {index + 1}: loss_ratio ({lost.sum():.0f} lost of {created.sum():,.0f})"
        yield Verified(name, promised, float(mean), float(low), float(high))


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
            angle = len(sites) * _GOLDEN_ANGLE
            x_m, y_m = float(radius_m * np.cos(angle)), float(radius_m * np.sin(angle))
            sites.append(
                Site(x_m, y_m, "", int(lora.SFS[sf_index]), group.devices / group.rate_pps, True)
            )
            membership.append(index)
    changed = scenario.replace(
        device_sites=tuple(sites), redraw_positions=False, confirmed_fraction=1
    )
    return changed, np.array(membership)
