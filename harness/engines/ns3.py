"""An ns-3 on this machine: its headers and shared libraries. Nothing here writes to it."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from analytic import InputError
from harness.console import note
from harness.engines import wheel
from harness.errors import SimulationError

SYSTEM_PREFIXES = (Path("/usr/local"), Path("/usr"))
INSTALL_HINT = "On Debian or Ubuntu: sudo apt-get install libns3-dev"
LOGGING_SYMBOL = b"LogComponent13GetLevelLabel"
"""A function of the core that only code compiled with NS_LOG calls."""

_CORE_LIBRARY = re.compile(
    r"(libns3(?:\.([\d.]+)|-(dev))?-)(core|monolib)((?:-(\w+))?\.(?:so|dylib))"
)
_PROFILES = ("debug", "default", "optimized", "release", "relwithdebinfo", "minsizerel")


@dataclass(frozen=True)
class Ns3:
    """One build of ns-3."""

    root: Path
    include: Path
    library_folder: Path
    libraries: dict[str, Path]
    """By module name. In a monolib build, every module has the same one."""
    version: str
    profile: str

    @property
    def logs(self) -> bool:
        """Whether its modules were built with NS_LOG, which any profile can be told to."""
        network = self.libraries.get("network")
        if network is None or network == self.libraries.get("core"):
            return self.profile in ("debug", "default")
        return LOGGING_SYMBOL in network.read_bytes()

    def __str__(self) -> str:
        return f"ns-{self.version}{f' ({self.profile})' if self.profile else ''} in {self.root}"


def named_folder(folder: str | os.PathLike[str] | None) -> Path | None:
    """The folder that --ns3 or NS3_DIR names."""
    chosen = folder or os.environ.get("NS3_DIR")
    return Path(chosen).expanduser().resolve() if chosen else None


def find_ns3(folder: str | os.PathLike[str] | None = None) -> Ns3:
    """The one that the user names, else the wheel's, else the system's."""
    if named := named_folder(folder):
        return require_ns3(named)
    try:
        return require_ns3(wheel.ensure_wheel())
    except SimulationError as error:
        if system := system_ns3():
            note(f"{error} Using {system}.")
            return system
        raise SimulationError(
            f"{error} No other ns-3 was found. Name one with --ns3 or NS3_DIR. {INSTALL_HINT}"
        ) from None


def system_ns3() -> Ns3 | None:
    """An ns-3 that a package manager or `ns3 install` put in a standard place."""
    return next(filter(None, map(inspect_folder, SYSTEM_PREFIXES)), None)


def require_ns3(root: Path) -> Ns3:
    """The ns-3 in a source tree or install prefix."""
    found = inspect_folder(root)
    if found is None:
        raise InputError(
            f"{root} (from --ns3 or NS3_DIR) holds no built ns-3 with shared libraries. Name a "
            "source tree after `./ns3 build`, or an install prefix with include/ and lib/."
        )
    return found


def inspect_folder(root: Path) -> Ns3 | None:
    """Of several builds in one tree, the one that was built last."""
    builds = list(_builds(root))
    return max(builds, key=_built_at) if builds else None


def _built_at(build: Ns3) -> float:
    return max(library.stat().st_mtime for library in build.libraries.values())


def _builds(root: Path) -> Iterator[Ns3]:
    for prefix in dict.fromkeys([root, root / "build", *root.glob("build/*"), *_outputs(root)]):
        includes = [prefix / "include", *prefix.glob("include/ns3*")]
        include = next((each for each in includes if (each / "ns3/simulator.h").exists()), None)
        if include is None:
            continue
        for core in sorted([*prefix.glob("lib*/libns3*"), *prefix.glob("lib/*-*/libns3*")]):
            if (match := _CORE_LIBRARY.fullmatch(core.name)) and core.exists():
                start, number, development, kind, end, profile = match.groups()
                libraries = _module_libraries(core.parent, start, end)
                if kind == "monolib":
                    if _are_complete(libraries, include):
                        continue
                    libraries = dict.fromkeys(_modules_with_headers(include), core)
                elif core.with_name(f"{start}monolib{end}").exists() and not _are_complete(
                    libraries, include
                ):
                    continue
                # Debian puts the version only in the name that the link leads to.
                number = number or development or core.resolve().name.partition(".so.")[2]
                version = "3-dev" if development else f"3.{number or '?'}"
                yield Ns3(root, include, core.parent, libraries, version, profile or "")


def _module_libraries(folder: Path, start: str, end: str) -> dict[str, Path]:
    """Those of one build. Profiles share the folder, and the release profile has no suffix."""
    libraries = {}
    for path in sorted(folder.glob(f"{start}*{end}")):
        module = path.name.removeprefix(start).removesuffix(end)
        of_another_build = module.rpartition("-")[2] in _PROFILES or module.startswith("dev-")
        # A monolib holds every module again, and ns-3 aborts on a type that is registered twice.
        if path.exists() and not of_another_build and module != "monolib":
            libraries[module] = path
    return libraries


def _modules_with_headers(include: Path) -> list[str]:
    headers = sorted(include.glob("ns3/*-module.h"))
    return list(dict.fromkeys(["core", *(h.name.removesuffix("-module.h") for h in headers)]))


def _are_complete(libraries: dict[str, Path], include: Path) -> bool:
    """Building only a program of a monolib tree leaves the modules' own libraries out."""
    return libraries.keys() >= set(_modules_with_headers(include))


def _outputs(root: Path) -> Iterator[Path]:
    """Where a tree that was configured with --out keeps its build."""
    for lock in root.glob(".lock-ns3_*_build"):
        if match := re.search(r"^out_dir = '(.*)'", lock.read_text(errors="replace"), re.MULTILINE):
            # A copied tree's lock file still names the original.
            output = Path(match[1])
            if output.is_relative_to(root) or not (root / "build").is_dir():
                yield output
