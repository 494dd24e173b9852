"""Simulating plans: where their model is in doubt, and for `--verify` and `--simulate`."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from analytic import InputError, Scenario, Site
from analytic.arrays import Array
from analytic.diagnostics import Code
from analytic.metrics.catalogue import describe
from analytic.metrics.grid import name_point
from analytic.metrics.intervals import mean_and_error, share_interval
from analytic.planning import Allocation, Plan, Simulator
from analytic.planning.plan import Quantity, Span, Target
from analytic.planning.variable import DecisionVariable, refusal
from analytic.radio import lora
from analytic.scenario.key_types import MAX_DEVICES
from analytic.scenario.listing import GOLDEN_ANGLE
from harness.campaign.campaign import Campaign
from harness.errors import SimulationError
from harness.paths import PathLike
from harness.results.folder import claimed
from harness.simulation.engine import engine_program, scenario_setups
from harness.simulation.loading import load_campaign
from harness.simulation.simulator import Resources
from harness.simulation.store import run_folder
from harness.tracing.grouping import metrics_by
from harness.tracing.reader import read_traces
from harness.workflow import output_of, simulate_scenarios

_RATIO_SLACK = 0.02
_RELATIVE_SLACK = 0.05
"""An optimum has no target, so it may fall short of its promise: by the first amount in a ratio,
and by this fraction in any other metric."""
_PEAK_FACTOR = 1.5
"""A peak is compared with loads that are lighter and heavier by this factor."""

_MOST_TRIALS = 8
_MARGIN = 1.5
"""The next setting aims this many half-widths of the interval inside each bound."""
_MOST_DOUBLINGS = 3
_BLIND_STEP = 0.3
"""The fraction by which a setting moves where the model gives no guidance."""
_FEWEST_RUNS = 3
_SEEDS = 10**9
_SEARCH_SEED_OFFSET = 100
"""A search has seeds of its own, so that a later check of its answer is independent."""
_LONGEST_SETTING_S = 1800
"""A search simulates many settings, and refuses one whose runs would take longer on one core."""


@dataclass(frozen=True)
class Runner:
    """Where and how plans are simulated: on a campaign's engine, with its seed and runs.

    It is a `Simulator` of `analytic.planning`. Its output folder is made at the first run.
    """

    campaign: Campaign
    output: Path
    jobs: int | None = None
    ns3: PathLike | None = None
    subfolder: str = "verified"

    @property
    def runs(self) -> int:
        """The campaign's runs per point."""
        return self.campaign.keys.runs

    @property
    def folder(self) -> Path:
        """The folder that keeps the runs."""
        return self.output.resolve() / self.subfolder

    def __call__(self, scenario: Scenario, runs: int) -> xr.Dataset:
        """Simulate one setting of a search, or raise InputError if that cannot be done."""
        engine = self.campaign.keys.engine
        try:
            (setup,) = scenario_setups(self.campaign, [scenario], engine, self.ns3)
            if (seconds := setup.seconds * runs) > _LONGEST_SETTING_S:
                raise InputError(
                    f"{runs} runs would take about {seconds / 60:,.0f} minutes, and a plan allows "
                    f"{_LONGEST_SETTING_S // 60} for one setting. Narrow the range of --vary, or "
                    "study this network with `run`."
                )
            engine_program(engine, self.ns3)
        except SimulationError as error:  # There is no ns-3, or no compiler.
            raise InputError(str(error)) from None
        own = replace(self, subfolder=f"searched/{setup.fingerprint[:12]}")
        with warnings.catch_warnings():
            # A search passes through tiny networks, and its intervals allow for their few messages.
            warnings.filterwarnings("ignore", Code.FEW_MESSAGES)
            # It passes through unsettled ones too. A plan says so if its answer depends on one.
            warnings.filterwarnings("ignore", Code.NOT_STEADY)
            return own.with_runs(runs, _SEARCH_SEED_OFFSET).simulate([scenario]).isel(point=0)

    def simulate(self, scenarios: list[Scenario]) -> xr.Dataset:
        """Return the metrics of each run of these scenarios."""
        keys = self.campaign.keys
        resources = Resources(self.jobs, timeout_s=keys.run_timeout_s)
        with claimed(self.output):
            self.folder.parent.mkdir(exist_ok=True)
            return simulate_scenarios(
                self.campaign, scenarios, keys.engine, self.folder, resources, self.ns3
            )

    def with_runs(self, runs: int, seed_offset: int) -> "Runner":
        """Return a runner with this number of runs, on other seeds."""
        return self.with_keys(runs=runs, seed=(self.campaign.keys.seed + seed_offset) % _SEEDS)

    def with_keys(self, **changes: Any) -> "Runner":
        """Return a runner whose campaign has other top-level keys."""
        campaign = copy.copy(self.campaign)
        campaign.keys = campaign.keys.model_copy(update=changes)
        return replace(self, campaign=campaign)


def plan_simulator(
    out: PathLike = "results/planned",
    *,
    runs: int | None = None,
    jobs: int | None = None,
    engine: str | None = None,
    ns3: PathLike | None = None,
) -> Simulator:
    """Make the simulator that a planner asks wherever its model is flagged or gives no number.

    Args:
        out: The folder that keeps the runs, for later plans to reuse. It is made at the first run.
        runs: The runs to start with at each setting. They are doubled where they do not decide.
        jobs: Runs at once; one per core unless given.
        engine: "builtin" or "lorawan".
        ns3: The folder of a built ns-3, in place of `NS3_DIR`.

    Returns:
        The argument `simulator` of the functions in `analytic.planning`.

    Example:
        >>> moving = analytic.preset("textbook", mobile_fraction=1, devices=100)
        >>> target, simulator = "frame_success >= 0.9", harness.plan_simulator()
        >>> planning.capacity(moving, target, "gateways", simulator=simulator).runs > 0
        True
    """
    campaign = load_campaign({"keep_traces": "none"}, ns3, runs=runs, engine=engine)
    return Runner(campaign, output_of(campaign, out), jobs, ns3)


class Verdict(Enum):
    """What the simulation says of a claim."""

    CONFIRMED = "Confirmed"
    UNDECIDED = "Undecided"
    REFUTED = "Refuted"
    UNMEASURED = "Not measured"


@dataclass(frozen=True)
class Verified:
    """A promised value, its measurement with a 95% interval, and the bounds that it must keep."""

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
        """It is decided only if the whole interval is on one side of a bound."""
        if not np.isfinite(self.measured):
            return Verdict.UNMEASURED
        if self.ci_high < self.lowest or self.ci_low > self.highest:
            return Verdict.REFUTED
        if self.lowest <= self.ci_low and self.ci_high <= self.highest:
            return Verdict.CONFIRMED
        return Verdict.UNDECIDED


@dataclass(frozen=True)
class Trial:
    """A setting that `refine` has simulated, and what its runs showed."""

    plan: Plan
    runs: int
    checked: list[Verified]

    @property
    def is_confirmed(self) -> bool:
        """Whether the whole interval of every target is within its bound."""
        return all(each.verdict is Verdict.CONFIRMED for each in self.checked)


def verify_plan(runner: Runner, plan: Plan) -> Iterator[Verified]:
    """Simulate a plan, and yield the check of each promise.

    A target is compared with its bound, and an optimum with its promise. A peak must also not be
    exceeded at a lighter or a heavier load.
    """
    assert plan.scenario is not None
    neighbours = _neighbouring_settings(plan)
    scenarios = [plan.scenario, *(plan.scenario.replace(**each) for each in neighbours)]
    simulation = runner.simulate(scenarios)
    for name, promised in plan.promised.items():
        quantity = Quantity.parse(name)
        measured = np.broadcast_to(quantity.measured(simulation).T, (len(scenarios), 3)).T
        mean, low, high = measured[:, 0]
        if targets := [each for each in plan.targets if each.quantity == quantity]:
            claim = " and ".join(map(str, targets))
            lowest = max((each.bound for each in targets if each.at_least), default=-np.inf)
            highest = min((each.bound for each in targets if not each.at_least), default=np.inf)
            yield Verified(name, promised, mean, low, high, claim, lowest, highest)
            continue
        is_ratio = describe(quantity.metric).kind == "share"
        slack = _RATIO_SLACK if is_ratio else _RELATIVE_SLACK * abs(promised)
        claim = f"{name} >= {promised - slack:.4g} (the promise less {slack:.2g})"
        yield Verified(name, promised, mean, low, high, claim, lowest=promised - slack)
        for setting, (other, other_low, other_high) in zip(neighbours, measured.T[1:], strict=True):
            there = f"{name} at {name_point(setting)}"
            most = np.fmax(mean, high) + slack
            claim = f"{there} <= {most:.4g} (no better than the peak)"
            if np.isfinite(mean + other):
                yield Verified(there, np.nan, other, other_low, other_high, claim, highest=most)


def verify_allocation(runner: Runner, allocation: Allocation) -> Iterator[Verified]:
    """Simulate a cell with exactly the allocated devices, and check each group's loss ratio."""
    assert allocation.devices is not None
    scenario, membership = allocation.scenario, None
    if scenario is None:
        scenario, membership = _populated(runner.campaign.scenario, allocation, allocation.devices)
    simulated = runner.with_keys(keep_traces="all").simulate([scenario])
    by = "class" if membership is None else "device"
    runs = [
        metrics_by(read_traces(run_folder(runner.folder, run_id)), by)
        for run_id in simulated["id"].values.ravel()
    ]
    membership = np.arange(len(allocation.groups)) if membership is None else membership
    for index, promised in enumerate(allocation.mean_loss_ratio):
        created = np.array([run["messages"][membership == index].sum() for run in runs])
        lost = np.array(
            [(run["loss_ratio"] * run["messages"])[membership == index].sum() for run in runs]
        )
        mean, error, count = mean_and_error(lost / np.where(created > 0, created, np.nan))
        low, high = share_interval(mean, error, count, created.sum())
        name = f"group {index + 1}: loss_ratio ({lost.sum():.0f} lost of {created.sum():,.0f})"
        most = allocation.groups[index].max_loss_ratio
        claim = f"group {index + 1}: loss_ratio <= {most:g}"
        yield Verified(name, promised, float(mean), float(low), float(high), claim, highest=most)


def refine(
    runner: Runner, plan: Plan, replan: Callable[[Sequence[Target]], Plan], within: Span | None
) -> Iterator[Trial]:
    """Move a plan until the simulation confirms its targets, and yield each trial.

    It stops when a trial is confirmed with little to spare. The last confirmed trial is the answer.

    The model stays the guide: `replan` solves it for targets that are moved by its measured error
    and by a margin. If that gives no new setting, the runs are doubled, and then the key takes a
    step to the safe side, `within` its range. Each trial has its own seeds, so that no luck counts
    twice.
    """
    runs, doublings, targets = max(runner.campaign.keys.runs, _FEWEST_RUNS), 0, plan.targets
    confirmed: Trial | None = None
    failed: Trial | None = None
    for number in range(_MOST_TRIALS):
        seeded = runner.with_runs(runs, seed_offset=number + 1)
        trial = Trial(plan, runs, list(verify_plan(seeded, plan)))
        yield trial
        if any(each.verdict is Verdict.UNMEASURED for each in trial.checked):
            return
        confirmed, failed = (trial, failed) if trial.is_confirmed else (confirmed, trial)
        if confirmed and not _has_room(confirmed):
            return
        guided = np.isfinite(list(plan.promised.values())).all()
        following = (
            replan(_moved(confirmed or trial, failed if confirmed else None)) if guided else None
        )
        tried = [each.plan.setting for each in (confirmed, failed) if each]
        if following is None or following.scenario is None or following.setting in tried:
            if confirmed:
                return
            refuted = any(each.verdict is Verdict.REFUTED for each in trial.checked)
            if refuted or doublings == _MOST_DOUBLINGS:
                following = _safer(plan, within)
            else:
                following, runs, doublings = plan, 2 * runs, doublings + 1
        if following is None:
            return
        plan = replace(following, targets=targets)


def _neighbouring_settings(plan: Plan) -> list[dict[str, float]]:
    """Return the valid settings on both sides of a peak, and none for any other plan."""
    if not plan.is_peak:
        return []
    ((key, value),) = plan.setting.items()
    values = [value / _PEAK_FACTOR, value * _PEAK_FACTOR]
    if key == "devices":
        values = [min(round(each), MAX_DEVICES) for each in values]
    elif Scenario.takes_whole_numbers(key):
        values = [value - 1, value + 1]
    assert plan.scenario is not None
    others = sorted(set(values) - {value})
    return [{key: each} for each in others if not refusal(plan.scenario, key, each)]


def _populated(
    scenario: Scenario, allocation: Allocation, devices: Array
) -> tuple[Scenario, Array]:
    """List the allocated devices, and return that scenario and each device's group.

    The devices of each group and SF cover the disc evenly, on a sunflower spiral.
    """
    sites: list[Site] = []
    membership = []
    for (index, sf_index), count in np.ndenumerate(devices):
        group = allocation.groups[index]
        for number in range(count):
            radius_m = scenario.radius_m * np.sqrt((number + 0.5) / count)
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


def _safer(plan: Plan, within: Span | None) -> Plan | None:
    """Return a plan that asks less of the network, without a promise, or None if there is none."""
    assert plan.scenario is not None
    ((key, value),) = plan.setting.items()
    if key == "gateway_sites":
        return None
    variable = DecisionVariable.of(plan.scenario, key, within)
    setting = {key: variable.safer(value, -_BLIND_STEP if plan.is_reversed else _BLIND_STEP)}
    if setting == plan.setting:
        return None
    scenario, promised = plan.scenario.replace(**setting), dict.fromkeys(plan.promised, np.nan)
    unknown: dict[str, Any] = {"notes": (), "runs": 0, "intervals": {}, "span": None}
    return replace(plan, scenario=scenario, setting=setting, promised=promised, **unknown)


def _spare_and_width(trial: Trial) -> Iterator[tuple[Target, Verified, float, float]]:
    """Yield each target, its check, how far inside its bound the mean is, and the half-width."""
    by_name = {each.name: each for each in trial.checked}
    for target in trial.plan.targets:
        found = by_name[str(target.quantity)]
        sign, end = (1, found.ci_low) if target.at_least else (-1, found.ci_high)
        width = float(np.nan_to_num(abs(found.measured - end)))
        yield target, found, sign * (found.measured - target.bound), width


def _has_room(trial: Trial) -> bool:
    """Return whether every target is met by over twice the margin."""
    return all(spare > 2 * _MARGIN * width for _, _, spare, width in _spare_and_width(trial))


def _moved(trial: Trial, beyond: Trial | None) -> list[Target]:
    """Return targets at the model's values where the simulation should leave just the margin.

    They are interpolated towards a trial that went too far, `beyond`. Without one, the model's
    error is taken to stay as it is.
    """
    moved = []
    others = _spare_and_width(beyond or trial)
    for (target, found, spare, width), (_, other, other_spare, other_width) in zip(
        _spare_and_width(trial), others, strict=True
    ):
        room, other_room = spare - _MARGIN * width, other_spare - _MARGIN * other_width
        slope = -1.0 if target.at_least else 1.0
        if other_room < 0 < room and np.isfinite(other.promised):
            slope = (other.promised - found.promised) / (room - other_room)
        moved.append(replace(target, bound=found.promised + slope * room))
    return moved
