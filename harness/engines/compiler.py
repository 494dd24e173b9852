"""Compiling a program against an ns-3, once."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from harness.console import working
from harness.engines.ns3 import Ns3
from harness.engines.program import Program, digest, environment_for, loaded_libraries
from harness.errors import CompileError, SimulationError
from harness.paths import bundled, cache_folder
from harness.processes import ProcessGroups

INSTALL_HINT = "On Debian or Ubuntu: sudo apt-get install g++"
_SHOWN_LINES = 30


@dataclass(frozen=True)
class Compiler:
    """A C++20 compiler."""

    command: tuple[str, ...]
    version: str


def find_compiler() -> Compiler:
    """The one that CXX names, else the first of g++, clang++ and c++."""
    named = os.environ.get("CXX")
    for command in [shlex.split(named)] if named else [["g++"], ["clang++"], ["c++"]]:
        if command and shutil.which(command[0]):
            answer = subprocess.run(
                [*command, "--version"], capture_output=True, text=True, check=False
            )
            if answer.returncode == 0:
                return Compiler(tuple(command), answer.stdout.partition("\n")[0])
    missing = f"The C++ compiler {named!r} (from CXX) does not run." if named else ""
    raise SimulationError(f"{missing or 'No C++ compiler was found.'} {INSTALL_HINT}")


def compile_program(
    name: str, sources: Sequence[Path], ns3: Ns3, headers: Sequence[Path] | None = None
) -> Program:
    """Build into the cache, unless these sources, compiler and ns-3 are there already.

    Without `headers`, the compiler is asked which ones the sources include.
    """
    compiler = find_compiler()
    # No fused multiply-add, so that a run gives the same numbers on every processor.
    flags = ["-std=c++20", "-O2", "-ffp-contract=off"]
    if ns3.profile in ("debug", "default"):
        flags += ["-DNS3_ASSERT_ENABLE", "-DNS3_LOG_ENABLE"]
    # -isystem on the compiler's own folder would break the order of the standard headers.
    include = [] if ns3.include == Path("/usr/include") else ["-isystem", str(ns3.include)]
    command = [*compiler.command, *flags, *include]
    command += ["-I", str(bundled("ns3-scripts"))]
    headers = _included_headers(command, sources) if headers is None else headers
    recipe = digest([compiler.version, *compiler.command[1:], *flags, *sources, *headers])
    stamps = [
        f"{path} {path.stat().st_size} {path.stat().st_mtime_ns}" for path in ns3.libraries.values()
    ]
    folder = cache_folder() / "programs" / digest([recipe, *stamps])
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not ((folder / "program").is_file() and (folder / "fingerprint").is_file()):
            shutil.rmtree(folder, ignore_errors=True)
            with (
                working(f"Compiling {name} against {ns3} (once)"),
                tempfile.TemporaryDirectory(dir=folder.parent) as scratch,
            ):
                _build(name, command, sources, ns3, Path(scratch) / "built", recipe).rename(folder)
    provenance = {"ns3_version": ns3.version, "ns3_profile": ns3.profile}
    provenance["compiler"] = compiler.version
    fingerprint = (folder / "fingerprint").read_text()
    return Program(name, folder / "program", ns3.library_folder, fingerprint, provenance)


def _build(
    name: str, command: list[str], sources: Sequence[Path], ns3: Ns3, folder: Path, recipe: str
) -> Path:
    folder.mkdir()
    # One translation unit: ns-3's headers are parsed once, and calls inline across files.
    units = [part for source in sources[:-1] for part in ("-include", str(source))]
    libraries = [
        str(path)
        for module, path in ns3.libraries.items()
        if module != "visualizer" and not module.endswith("-test")
    ]
    # --as-needed drops the modules that the program does not use.
    linking = ["-Wl,--as-needed", *libraries, "-Wl,--enable-new-dtags"]
    linking += ["-Xlinker", "-rpath", "-Xlinker", str(ns3.library_folder)]
    with ProcessGroups() as groups:
        status = groups.run(
            [*command, *units, str(sources[-1]), "-o", "program", *linking],
            folder,
            {**environment_for(ns3.library_folder), "TMPDIR": str(folder)},
        )
    if status != 0:
        raise _failure(name, (folder / "stderr").read_text(errors="replace"))
    loaded = loaded_libraries(folder / "program", ns3.library_folder)
    (folder / "fingerprint").write_text(digest([recipe, *loaded]))
    return folder


def _included_headers(command: list[str], sources: Sequence[Path]) -> list[Path]:
    listing = subprocess.run(
        [*command, "-MM", "-MT", "all", *sources], capture_output=True, text=True, check=False
    )
    if listing.returncode != 0:
        raise _failure(sources[-1].name, listing.stderr)
    words = re.split(r"(?<!\\)\s+", listing.stdout.replace("\\\n", " ").strip())
    names = (re.sub(r"\\([ #])", r"\1", word).replace("$$", "$") for word in words)
    return [Path(name) for name in names if name != "all:"]


def _failure(name: str, log: str) -> CompileError:
    lines = log.splitlines()
    first = next((index for index, line in enumerate(lines) if "error" in line), 0)
    excerpt = "\n".join(line[:300] for line in lines[first : first + _SHOWN_LINES])
    return CompileError(
        f"{name} did not compile (C++20 and g++ 11 or later are needed):\n{excerpt}"
    )
