"""Choosing and building the program that a campaign runs."""

from dataclasses import replace

from analytic import Scenario
from harness.campaign.campaign import Campaign
from harness.campaign.document import PathLike
from harness.console import note
from harness.engines import module
from harness.engines.arguments import engine_setup
from harness.engines.compiler import compile_program
from harness.engines.ns3 import find_ns3
from harness.engines.program import Program
from harness.engines.setup import Setup
from harness.engines.user_program import check_arguments, user_program, user_setup
from harness.locations import bundled


def engine_program(engine: str, ns3: PathLike | None = None) -> Program:
    """One of the project's two programs, compiled if need be."""
    found = module.find_module(ns3) if engine == "lorawan" else None
    scripts = bundled("ns3-scripts")
    program = compile_program(
        f"the {engine} engine",
        sorted((scripts / engine).glob("*.cc")),
        found.ns3 if found else find_ns3(ns3),
        headers=sorted([*(scripts / "common").glob("*.h"), *(scripts / engine).glob("*.h")]),
    )
    versions = {"module_version": found.version} if found else {}
    return replace(program, name=engine, provenance={**program.provenance, **versions})


def scenario_setups(
    scenarios: list[Scenario], engine: str, ns3: PathLike | None, fast_path: bool = True
) -> list[Setup]:
    """Check that the engine can honour every scenario, and prepare them."""
    if engine == "lorawan":
        own_preset = module.find_module(ns3).preset
        for scenario in scenarios:
            module.check_honoured(scenario, own_preset)
        obstacles = {module.fast_path_obstacle(scenario) for scenario in scenarios if fast_path}
        for obstacle in filter(None, obstacles):
            note(f"The fast path is off where {obstacle}.")
    return [engine_setup(scenario, engine, fast_path) for scenario in scenarios]


def campaign_setups(campaign: Campaign, ns3: PathLike | None) -> list[Setup]:
    """One per point. Whatever is wrong with the campaign shows here, before anything is built."""
    if campaign.program is not None:
        with campaign.blame("program"):
            return [user_setup(campaign, campaign.program, point) for point in campaign.grid]
    scenarios = [campaign.scenario_at(point) for point in campaign.grid]
    with campaign.blame():
        return scenario_setups(scenarios, campaign.keys.engine, ns3, campaign.keys.fast_path)


def campaign_program(campaign: Campaign, ns3: PathLike | None, sample: Setup) -> Program:
    """The campaign's own program, or its engine's."""
    if campaign.program is None:
        return engine_program(campaign.keys.engine, ns3)
    with campaign.blame("program"):
        program = user_program(campaign, campaign.program, ns3)
        check_arguments(program, sample)
    return program
