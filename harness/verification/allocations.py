"""`plan --group --verify`: simulating the groups at the SFs that they were given."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from analytic import Scenario, Site
from analytic.arrays import Array
from analytic.evaluation.statistics import mean_and_error, share_interval
from analytic.network import lora
from analytic.network.listing import GOLDEN_ANGLE
from analytic.planning import Allocation
from harness.campaign.campaign import Campaign
from harness.execution.folders import run_folder
from harness.execution.simulator import Resources
from harness.paths import PathLike
from harness.tracing.dataset import read_traces
from harness.tracing.grouping import metrics_by
from harness.verification.verdict import Verified
from harness.workflow import simulate_scenarios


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
