"""The command `plan`."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from harness.cli import options
from harness.console import show, show_table

if TYPE_CHECKING:
    from analytic.network.sites import SiteList
    from analytic.planning import Allocation, Group, Plan
    from harness.campaign.campaign import Campaign
    from harness.verification import Verified

_SET_BY_GROUPS = {
    *("devices", "rate_pps", "period_s", "confirmed_fraction"),
    *("sf_allocation", "confirmed_sf_allocation"),
}


def plan(
    campaign: options.CampaignOrPreset,
    target: Annotated[
        list[str] | None, Option(help='Such as "confirmed_acked>=0.9". Repeatable.')
    ] = None,
    maximise: Annotated[
        str | None, Option(metavar="METRIC", help="Find this metric's peak.")
    ] = None,
    vary: Annotated[
        str | None,
        Option(metavar="KEY[=LOW:HIGH]", help="Any numeric key; devices unless given."),
    ] = None,
    candidates: Annotated[
        Path | None,
        Option(metavar="FILE", help="Choose the fewest of these gateway sites for the targets."),
    ] = None,
    group: Annotated[
        list[str] | None,
        Option(metavar="DEVICES,RATE,LOSS", help="Allocate SFs to groups. Repeatable."),
    ] = None,
    optimise: Annotated[
        bool, Option("--optimise", help="Choose SF shares, attempts and repetitions.")
    ] = False,
    model: Annotated[
        str | None, Option(metavar="NAME", help="Unless given, one whose assumptions hold.")
    ] = None,
    settings: options.Settings = None,
    verify: Annotated[
        bool, Option("--verify", help="Simulate it; exit 1 if that refutes it.")
    ] = False,
    simulate: Annotated[
        bool,
        Option("--simulate", help="Move it until simulation bears the targets out, or exit 1."),
    ] = False,
    out: options.Out = None,
    runs: options.Runs = None,
    jobs: options.Jobs = None,
    engine: options.Engine = None,
    ns3: options.Ns3 = None,
) -> None:
    """Find the limit of a key, the fewest gateways or the best SFs for a goal."""
    from analytic import InputError, planning
    from harness import verification
    from harness.cli.one_scenario import one_scenario

    if sum(map(bool, (target, maximise, group, optimise))) != 1:
        raise InputError("give exactly one goal: --target, --maximise, --group or --optimise.")
    if (simulate or candidates) and not target:
        raise InputError("--simulate and --candidates need a --target. Other goals take --verify.")
    if vary and (group or optimise or candidates):
        raise InputError("--vary has no effect beside --group, --optimise or --candidates.")
    if verify and simulate:
        raise InputError("--simulate verifies its answer already. Remove --verify.")
    _warn_of_unused(
        options.assignments(settings).keys() & (_SET_BY_GROUPS if group else set()),
        {} if verify or simulate else {"--out": out, "--runs": runs, "--jobs": jobs},
    )
    key, within = _varied(vary or "devices")
    overrides = {"runs": runs, "engine": engine, "keep_traces": "all" if group else "none"}
    loaded = one_scenario(campaign, options.assignments(settings), ns3, overrides)
    scenario = loaded.scenario
    if not group:  # Groups replace the scenario's traffic, and with it what has an effect.
        loaded.warn_of_doubts()
    result: Any
    sites: SiteList | None = None
    check: Callable[..., Iterable[Verified]] = verification.verify_plan
    if group:
        result = planning.allocate_sfs(scenario, [_group(text) for text in group], model)
        check = verification.verify_allocation
    elif optimise:
        result = planning.optimise(scenario, model)
    elif maximise:
        result = planning.peak(scenario, maximise, key, model, within)
    elif candidates:
        sites = _candidates(loaded, candidates)
        search = _Search(partial(planning.choose_gateways, scenario, sites, model=model), sites)
        result = search.replan(target)
    else:
        search = _Search(partial(planning.capacity, scenario, vary=key, model=model, within=within))
        search.within = within
        result = search.replan(target)
    found = _show_allocation(result) if group else _show_plan(result, sites)
    for note in result.notes:
        show(note)
    if not found:
        raise Exit(1)
    if verify:
        _verify(check, loaded, result, out, jobs, ns3)
    if simulate:
        _simulate(loaded, result, search, out, jobs, ns3)


@dataclass
class _Search:
    """How a plan for targets was made, so that it can be made again for others."""

    replan: Callable[[Any], "Plan"]
    sites: "SiteList | None" = None
    within: tuple[float, float] | None = None


def _warn_of_unused(replaced_keys: set[str], simulation_options: dict[str, Any]) -> None:
    from harness.errors import warn

    if replaced_keys:
        warn(
            f"--set {', '.join(sorted(replaced_keys))} has no effect: the groups are all the "
            "traffic. Give any other load as a --group."
        )
    if given := [name for name, value in simulation_options.items() if value is not None]:
        warn(f"{', '.join(given)} has no effect without --verify or --simulate.")


def _varied(text: str) -> tuple[str, tuple[float, float] | None]:
    from analytic import InputError

    key, equals, span = (part.strip() for part in text.partition("="))
    try:
        low, high = map(float, span.split(":")) if equals else (0, 0)
    except ValueError:
        raise InputError(
            f"--vary {text!r} is not usable. Give a key, or one with a range: radius_m=500:8000."
        ) from None
    return key, (low, high) if equals else None


def _candidates(campaign: "Campaign", path: Path) -> "SiteList":
    from harness.campaign.sites.candidates import read_candidates

    named = (campaign.keys.scenario.get(key, "none") for key in ("devices_file", "gateways_file"))
    devices, gateways = (None if each == "none" else campaign.path(str(each)) for each in named)
    return read_candidates(path, devices, gateways, campaign.scenario.region_table)


def _group(text: str) -> "Group":
    from analytic import InputError
    from analytic.planning import Group

    try:
        devices, rate_pps, loss = text.split(",")
        numbers = int(devices), float(rate_pps), float(loss)
    except ValueError:
        raise InputError(
            f"--group {text!r} is not usable. Give devices, the group's messages a second and its "
            "largest loss ratio, as in 1000,0.2,1e-5."
        ) from None
    return Group(*numbers)


def _show_plan(result: "Plan", sites: "SiteList | None") -> bool:
    show(f"Model: {result.model}")
    if result.scenario is None:
        return False
    _show_setting(result, sites)
    for name, value in result.promised.items():
        show(f"Promised {name}: {value:.4g}")
    return True


def _setting_lines(result: "Plan") -> list[str]:
    if "gateway_sites" in result.setting:
        return [f"gateways = {len(result.setting['gateway_sites'])}"]
    return [
        f"{key} = {f'{value:.5g}' if isinstance(value, float) else json.dumps(value)}"
        for key, value in result.setting.items()
        if value is not None
    ]


def _show_steps(result: "Plan", sites: "SiteList") -> None:
    rows, before = [], None
    for step in result.steps:
        row = ["Those that stand", "", ""]
        if step.candidate is not None:
            site = sites[step.candidate]
            row = [
                site.name or f"Candidate {step.candidate + 1}",
                f"{site.x_m:.0f}",
                f"{site.y_m:.0f}",
            ]
        for name, value in step.promised.items():
            row += [_digits(value), f"{value - before[name]:+.3g}" if before else ""]
        rows.append(row)
        before = step.promised
    header = [
        "Gateway",
        "x_m",
        "y_m",
        *(each for name in result.promised for each in (name, "Gain")),
    ]
    show_table("What each gateway buys", header, rows)


def _show_setting(result: "Plan", sites: "SiteList | None") -> None:
    assert result.scenario is not None
    if sites is not None:
        _show_steps(result, sites)
    for line in _setting_lines(result):
        show(line)
    if "devices" in result.setting:
        own = [each.period_s for each in result.scenario.classes or ()]
        whose = "each without a period of its own" if any(own) else "each"
        if not (own and all(own)):
            show(f"with a message every {result.scenario.mean_period_s:.5g} s from {whose}")


def _show_allocation(result: "Allocation") -> bool:
    import numpy as np

    from analytic.network.lora import SFS

    show(f"Model: {result.model}")
    if result.devices is None or result.loss_ratio is None:
        return False
    losses, heading = np.nanmax(result.loss_ratio, axis=1), "Worst loss ratio"
    if result.scenario is not None:  # The target is then for the group as a whole.
        losses = np.nansum(result.loss_ratio * result.devices, axis=1) / result.devices.sum(axis=1)
        heading = "Loss ratio"
    header = ["Group", *(f"SF{sf}" for sf in SFS), heading, "Target"]
    rows = (
        [
            str(i + 1),
            *map(str, result.devices[i]),
            f"{losses[i]:.2g}",
            f"{group.max_loss_ratio:g}",
        ]
        for i, group in enumerate(result.groups)
    )
    show_table("Devices by SF", header, rows)
    return True


def _verify(
    check: Callable[..., Iterable["Verified"]],
    campaign: "Campaign",
    result: Any,
    out: Path | None,
    jobs: int | None,
    ns3: Path | None,
) -> None:
    from harness.execution.simulator import Resources
    from harness.results.folder import claimed
    from harness.workflow import output_of

    resources = Resources(jobs, timeout_s=campaign.keys.run_timeout_s)
    with claimed(output_of(campaign, out, "-planned")) as folder:
        checked = list(check(campaign, result, folder / "verified", resources, ns3))
    rows = [
        (
            each.name,
            _digits(each.promised),
            _digits(each.measured),
            f"{_digits(each.ci_low)} to {_digits(each.ci_high)}",
        )
        for each in checked
    ]
    show_table("Simulated", ("Metric", "Promised", "Measured", "95% interval"), rows)
    _show_verdict(checked)


def _simulate(
    campaign: "Campaign",
    result: "Plan",
    search: _Search,
    out: Path | None,
    jobs: int | None,
    ns3: Path | None,
) -> None:
    """Exits with 1 unless a setting is borne out."""
    from harness.execution.simulator import Resources
    from harness.refinement import refine
    from harness.results.folder import claimed
    from harness.workflow import output_of

    resources = Resources(jobs, timeout_s=campaign.keys.run_timeout_s)
    with claimed(output_of(campaign, out, "-planned")) as folder:
        place = folder / "verified"
        rounds = list(refine(campaign, result, search.replan, search.within, place, resources, ns3))
    rows = [
        (
            ", ".join(_setting_lines(done.plan)),
            str(done.runs),
            each.name,
            _digits(each.measured),
            f"{_digits(each.ci_low)} to {_digits(each.ci_high)}",
            each.verdict.value,
        )
        for done in rounds
        for each in done.checked
    ]
    show_table("Simulated", ("Setting", "Runs", "Metric", "Measured", "95% interval", ""), rows)
    show()
    if not (held := [done for done in rounds if done.holds]):
        show("The simulation bears out no setting that was tried. Do not rely on the plan.")
        raise Exit(1)
    show("The simulation bears out, with 95% confidence:")
    _show_setting(held[-1].plan, search.sites)


def _digits(value: float) -> str:
    return f"{value:.4g}" if math.isfinite(value) else "-"


def _show_verdict(checked: list["Verified"]) -> None:
    """Exits with 1 unless the simulation bears the plan out or leaves it open."""
    from harness.verification import Verdict

    show()
    for each in checked:
        show(f"{each.verdict.value}: {each.claim}")
    verdicts = {each.verdict for each in checked}
    if Verdict.REFUTED in verdicts:
        show("The plan is refuted by the simulation. Do not rely on it.")
        raise Exit(1)
    if Verdict.UNMEASURED in verdicts or not verdicts:
        show("The plan is not verified: the simulation gives no value to hold it against.")
        raise Exit(1)
    if Verdict.UNDECIDED in verdicts:
        show(
            "These runs cannot decide. More --runs narrow the interval, which must clear the bound."
        )
    else:
        show("The simulation bears the plan out.")
