"""Asking a program's ns3::CommandLine what it accepts. No question starts a simulation."""

import re
import tempfile
from pathlib import Path

from harness.engines.program import Program
from harness.processes import ProcessGroups

_TIMEOUT_S = 60
_UNKNOWN_OPTION = "--harness-ends-here=1"


def listed_arguments(program: Program) -> list[str] | None:
    """Those of --PrintHelp and --PrintGlobals; None if the program does not use CommandLine."""
    listing = _ask(program, "--PrintHelp")
    if "General Arguments" not in listing:
        return None
    listing += _ask(program, "--PrintGlobals")
    return re.findall(r"^\s+--([\w.-]+)[:=]", listing, re.MULTILINE)


def refuses(program: Program, name: str, value: str) -> bool:
    """Whether CommandLine cannot read that value. If it can, an unknown option stops it next."""
    answer = _ask(program, f"--{name}={value}", _UNKNOWN_OPTION)
    return bool(re.search(rf"^Invalid .*\b{re.escape(name)}={re.escape(value)}", answer, re.M))


def _ask(program: Program, *options: str) -> str:
    with tempfile.TemporaryDirectory() as scratch, ProcessGroups() as groups:
        command = [str(program.executable), *options]
        groups.run(command, Path(scratch), program.environment, _TIMEOUT_S)
        files = (Path(scratch, name) for name in ("stdout", "stderr"))
        return "\n".join(file.read_text(errors="replace") for file in files)
