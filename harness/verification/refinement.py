"""`plan --simulate`: moving a model's answer until simulation bears its targets out."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from analytic.planning import Plan
from analytic.planning.knob import Knob, Span
from analytic.planning.plan import Target
from harness.campaign.campaign import Campaign
from harness.execution.simulator import Resources
from harness.paths import PathLike
from harness.verification.plans import verify_plan
from harness.verification.verdict import Verdict, Verified

MOST_ROUNDS = 8
MARGIN = 1.5
"""The next setting aims this many half-widths of the interval inside each bound."""
_MOST_DOUBLINGS = 3
_BLIND_STEP = 0.3
_FEWEST_RUNS = 3
_SEEDS = 10**9


@dataclass(frozen=True)
class Round:
    """A setting, and what its runs showed."""

    plan: Plan
    runs: int
    checked: list[Verified]

    @property
    def holds(self) -> bool:
        """Whether every target's whole interval is on the right side."""
        return all(each.verdict is Verdict.BORNE_OUT for each in self.checked)


def refine(
    campaign: Campaign,
    plan: Plan,
    replan: Callable[[Sequence[Target]], Plan],
    within: Span | None,
    folder: Path,
    resources: Resources,
    ns3: PathLike | None,
) -> Iterator[Round]:
    """Each round, until one holds without much to spare. The last that holds is the answer.

    The model stays the guide: `replan` solves it for targets that are moved by its measured error
    and by a margin. Where that brings nothing new, the runs are doubled, and then the key takes a
    step without it, `within` its range. Each round has its own seeds, so no luck counts twice.
    """
    runs, doublings, targets = max(campaign.keys.runs, _FEWEST_RUNS), 0, plan.targets
    held: Round | None = None
    failed: Round | None = None
    for number in range(MOST_ROUNDS):
        seeded = copy.copy(campaign)
        seed = (campaign.keys.seed + number + 1) % _SEEDS
        seeded.keys = campaign.keys.model_copy(update={"seed": seed, "runs": runs})
        done = Round(plan, runs, list(verify_plan(seeded, plan, folder, resources, ns3)))
        yield done
        if any(each.verdict is Verdict.UNMEASURED for each in done.checked):
            return
        held, failed = (done, failed) if done.holds else (held, done)
        if held and not _has_room(held):
            return
        guided = np.isfinite(list(plan.promised.values())).all()
        following = replan(_moved(held or done, failed if held else None)) if guided else None
        tried = [each.plan.setting for each in (held, failed) if each]
        if following is None or following.scenario is None or following.setting in tried:
            if held:
                return
            refuted = any(each.verdict is Verdict.REFUTED for each in done.checked)
            if refuted or doublings == _MOST_DOUBLINGS:
                following = _safer(plan, within)
            else:
                following, runs, doublings = plan, 2 * runs, doublings + 1
        if following is None:
            return
        plan = replace(following, targets=targets)


def _safer(plan: Plan, within: Span | None) -> Plan | None:
    """A setting that asks less, of which the model promises nothing; None if there is no such."""
    assert plan.scenario is not None
    ((key, value),) = plan.setting.items()
    if key == "gateway_sites":
        return None
    setting = {key: Knob.of(plan.scenario, key, within).safer(value, _BLIND_STEP)}
    if setting == plan.setting:
        return None
    scenario, promised = plan.scenario.replace(**setting), dict.fromkeys(plan.promised, np.nan)
    return replace(plan, scenario=scenario, setting=setting, promised=promised, notes=())


def _spare_and_width(done: Round) -> Iterator[tuple[Target, Verified, float, float]]:
    """For each target, how far inside its bound the mean is, and the half-width on that side."""
    by_name = {each.name: each for each in done.checked}
    for target in done.plan.targets:
        found = by_name[str(target.quantity)]
        sign, end = (1, found.ci_low) if target.at_least else (-1, found.ci_high)
        width = float(np.nan_to_num(abs(found.measured - end)))
        yield target, found, sign * (found.measured - target.bound), width


def _has_room(done: Round) -> bool:
    return all(spare > 2 * MARGIN * width for _, _, spare, width in _spare_and_width(done))


def _moved(done: Round, beyond: Round | None) -> list[Target]:
    """The model's values at which just the margin should be left.

    They are interpolated towards a round that went too far. Without one, the model's error is
    taken to stay as it is.
    """
    moved = []
    others = _spare_and_width(beyond or done)
    for (target, found, spare, width), (_, other, other_spare, other_width) in zip(
        _spare_and_width(done), others, strict=True
    ):
        room, other_room = spare - MARGIN * width, other_spare - MARGIN * other_width
        slope = -1.0 if target.at_least else 1.0
        if other_room < 0 < room and np.isfinite(other.promised):
            slope = (other.promised - found.promised) / (room - other_room)
        moved.append(replace(target, bound=found.promised + slope * room))
    return moved
