"""The ns-3 wheel from PyPI, unpacked into the user's cache."""

import hashlib
import platform
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from filelock import FileLock

from harness.console import working
from harness.errors import SimulationError
from harness.paths import cache_folder

VERSION = "3.44.post0"
SHA256 = "2a98479a4a3a1bb819b95ce061871a9d068268b42351b8f0ef598160939ba7ce"
OLDEST_GLIBC = (2, 28)

_CPP_PARTS = re.compile(r"ns3/(include/ns3/.*|lib64/[^/]*\.so[.\d]*)")


def wheel_folder() -> Path:
    """Where the wheel is, or will be, unpacked."""
    return cache_folder() / f"ns3-{VERSION}"


def is_supported() -> bool:
    """The wheel is built for one platform only."""
    return obstacle() is None


def obstacle() -> str | None:
    """Why the wheel cannot run on this machine, if it cannot."""
    if sys.platform != "linux" or platform.machine() != "x86_64":
        return "The ns-3 wheel exists only for Linux on x86-64."
    library, version = platform.libc_ver()
    if library == "glibc" and tuple(map(int, re.findall(r"\d+", version)[:2])) >= OLDEST_GLIBC:
        return None
    found = f"glibc {version}" if library == "glibc" else "another C library, such as musl"
    needed = ".".join(map(str, OLDEST_GLIBC))
    return f"The ns-3 wheel needs glibc {needed} or later, and this machine has {found}."


def ensure_wheel() -> Path:
    """Fetch and unpack it, unless that is done. Two processes may ask at once."""
    # Before the cache is looked at: machines of several kinds may share a home folder.
    if reason := obstacle():
        raise SimulationError(reason)
    target = wheel_folder()
    if target.is_dir():
        return target
    target.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{target}.lock"), tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        if not target.is_dir():
            with working(f"Fetching ns-3 {VERSION} (69 MB, once)"):
                unpack(_download(Path(scratch)), Path(scratch)).rename(target)
    return target


def unpack(archive: Path, scratch: Path) -> Path:
    """Check the file's hash, and extract its headers and libraries."""
    with archive.open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()
    if digest != SHA256:
        raise SimulationError(f"The downloaded ns-3 wheel has the wrong SHA-256, {digest}.")
    with zipfile.ZipFile(archive) as contents:
        contents.extractall(
            scratch, [name for name in contents.namelist() if _CPP_PARTS.fullmatch(name)]
        )
    return scratch / "ns3"


def _download(scratch: Path) -> Path:
    # Its Python bindings need cppyy, which takes minutes to install and is of no use here. Only
    # the C++ parts are used, so the file for CPython 3.11 serves every Python.
    options = "--no-deps --only-binary=:all: --python-version=3.11 --implementation=cp --abi=cp311"
    command = [sys.executable, "-m", "pip", "download", *options.split()]
    command += ["--disable-pip-version-check", "--no-color"]
    command += ["--platform=manylinux_2_28_x86_64", f"--dest={scratch}", f"ns3=={VERSION}"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        raise SimulationError(f"pip could not download the ns-3 wheel ({_cause(result.stderr)}).")
    return next(scratch.glob("*.whl"))


def _cause(stderr: str) -> str:
    """pip's error. It reports a network fault only as a warning, and then finds no version."""
    lines = [line.strip() for line in stderr.splitlines() if line.strip()]
    lines = [line for line in lines if not re.match(r"\[notice\]|.*pip version|You should", line)]
    network = [line for line in lines if re.search("Retrying|Could not fetch URL", line)]
    errors = [line for line in lines if line.startswith("ERROR") and "Exception:" not in line]
    return (
        " / ".join(line[:400] for line in network[-1:] + (errors[:1] or lines[-1:])) or "no message"
    )
