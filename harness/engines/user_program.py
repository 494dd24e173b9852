"""A campaign's own ns-3 program: building or finding it, and its arguments."""

import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from analytic import Cell, InputError
from analytic.errors import unknown_name
from harness.campaign.campaign import Campaign
from harness.campaign.schema import ProgramKeys
from harness.engines.compiler import compile_program
from harness.engines.ns3 import find_ns3, named_folder, require_ns3
from harness.engines.program import Program, digest, loaded_libraries
from harness.engines.setup import Setup, as_argument
from harness.paths import PathLike
from harness.processes import ProcessGroups
from harness.tracing.format1 import metadata_from_arguments

_HELP_TIMEOUT_S = 60


def user_setup(campaign: Campaign, keys: ProgramKeys, point: Mapping[str, Any]) -> Setup:
    """Fixed arguments, then bound ones, then swept ones."""
    scenario = campaign.scenario_at(point)
    cell = Cell(scenario)
    values = {
        **dict(scenario),
        "rate_pps": cell.rate_pps.item(),
        "period_s": scenario.mean_period_s,
    }
    arguments = {**keys.arguments, **{name: values.get(key) for name, key in keys.bind.items()}}
    for key in campaign.keys.sweep:
        if key not in keys.bind.values() or key in keys.bind:
            arguments[key] = point[campaign.dimension(key)]
    for name, value in arguments.items():
        if name == "RngRun":
            raise InputError("RngRun is set for each run. Use the campaign's seed and runs.")
        if isinstance(value, Mapping) or "\0" in f"{name}{value}":
            raise InputError(f"{name} = {value!r} cannot be an argument. Give text or a number.")
    passed = {name: as_argument(value) for name, value in arguments.items()}
    return Setup(passed, None if keys.metrics else metadata_from_arguments(passed, scenario))


def user_program(campaign: Campaign, keys: ProgramKeys, ns3: PathLike | None) -> Program:
    """Compile the source, or find the executable."""
    if keys.source is not None:
        source = campaign.path(keys.source).resolve()
        if not source.is_file():
            raise InputError(
                f"source = {keys.source!r}: there is no file {source}. Check the path."
            )
        return compile_program(source.name, [source], find_ns3(ns3))
    name = keys.executable or ""
    named = named_folder(ns3)
    build = require_ns3(named) if named else None
    executable = campaign.path(name).resolve()
    if build is not None and not executable.is_file():
        executable = _built_program(build.library_folder.parent, name, build.profile) or executable
    if not executable.is_file() or not os.access(executable, os.X_OK):
        raise InputError(
            f"executable = {name!r} is neither a program beside the campaign nor one built in "
            f"{build or 'an ns-3 named by --ns3'}. Build it first, or give its path."
        )
    folder = build.library_folder if build else None
    fingerprint = digest([executable, *loaded_libraries(executable, folder)])
    provenance = {"ns3_version": build.version, "ns3_profile": build.profile} if build else {}
    return Program(Path(name).name, executable, folder, fingerprint, provenance)


def check_arguments(program: Program, setup: Setup) -> None:
    """Refuse an argument that the program's --PrintHelp and --PrintGlobals do not list."""
    listing = ""
    with tempfile.TemporaryDirectory() as scratch, ProcessGroups() as groups:
        for option in ("--PrintHelp", "--PrintGlobals"):
            command = [str(program.executable), option]
            groups.run(command, Path(scratch), program.environment, _HELP_TIMEOUT_S)
            listing += (Path(scratch) / "stdout").read_text(errors="replace")
    if "General Arguments" not in listing:
        return  # It does not use ns3::CommandLine, so there is no list to go by.
    known = re.findall(r"^\s+--([\w.-]+)[:=]", listing, re.MULTILINE)
    for name in setup.arguments:
        if name not in known and "::" not in name:
            own = [each for each in known if not each.startswith("Print")]
            raise InputError(f"{program.name}: {unknown_name('argument', name, own)}")


def _built_program(build_folder: Path, name: str, profile: str) -> Path | None:
    suffix = f"-{profile}" if profile else ""
    pattern = re.compile(rf"ns3(\.[\d.]+|-dev)?-{re.escape(name)}{suffix}")
    return next((path for path in build_folder.rglob("ns3*") if pattern.fullmatch(path.name)), None)
