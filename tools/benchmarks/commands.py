"""Whole commands, beside the first release's, each in a process of its own."""

import io
import os
import resource
import shutil
import subprocess
import sys
import tarfile
import time
from collections import defaultdict
from pathlib import Path

from harness.console import note
from tools.benchmarks.measuring import Result

RELEASE = "6a01260"
ROOT = Path(__file__).resolve().parents[2]
TURNS = 5
# In this order: the second finds the first's folder. Each with its least gain on the release.
COMMANDS = {
    "run quickstart": (["run", "quickstart", "--out", "out"], 3),
    "run quickstart again, unchanged": (["run", "quickstart", "--out", "out"], 6),
    "predict quickstart --no-report": (["predict", "quickstart", "--no-report", "--out", "p"], 2),
    "check of its baseline": (["check", "../baseline.json"], 2),
    "list": (["list"], None),
}
_MOST_IMPORTS_OF_XARRAY = 1.5
"""`predict` and `check` meet their target also if they take no longer than this."""


def against_release(folder):
    """The shortest wall time of each command over a few turns, in which the versions alternate.

    A turn that is not timed comes first. It compiles the engines and Python's bytecode.
    """
    release = unpacked_release(folder / "release")
    if release is None:
        return
    versions = {"then": release, "now": ROOT}
    for name, code in versions.items():
        (folder / name).mkdir()
        _timed(code, folder / name, "-m", "harness", "run", "quickstart", "--out", "first")
        _timed(code, folder / name, "-m", "harness", "baseline", "first", "--out", "baseline.json")
    times = defaultdict(list)
    for turn in range(TURNS):
        for what, (arguments, _) in COMMANDS.items():
            for name, code in versions.items():
                place = folder / name / str(turn)
                place.mkdir(exist_ok=True)
                times[what, name].append(_timed(code, place, "-m", "harness", *arguments))
        times["xarray"].append(_timed(ROOT, folder, "-c", "import xarray"))
        for name in versions:
            shutil.rmtree(folder / name / str(turn))  # The traces are large.
    import_s = min(times["xarray"])[0]
    for what, (arguments, gain) in COMMANDS.items():
        (then_s, then_cpu_s), (now_s, now_cpu_s) = (min(times[what, name]) for name in versions)
        basis = f"{then_s:.2f} and {now_s:.2f} s (processor {then_cpu_s:.2f} and {now_cpu_s:.2f})"
        if arguments[0] != "run":
            basis += f"; {now_s / import_s:.2f} imports of xarray"
            gain = gain and min(gain, then_s / (_MOST_IMPORTS_OF_XARRAY * import_s))
        yield Result(f"{what}: time at {RELEASE} / time now", then_s / now_s, basis, at_least=gain)


def unpacked_release(folder):
    """The release's files from git's history; None, with a note, if they cannot be had."""
    if shutil.which("git") is None:
        note(f"Not measured: the comparison with commit {RELEASE} needs git. Install it.")
        return None
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        note(
            f"Not measured: git finds no commit {RELEASE} in {ROOT} "
            f"({archive.stderr.decode(errors='replace').strip()}). Use a clone with its whole "
            "history; `git fetch --unshallow` completes one."
        )
        return None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    return folder


def run_python(code, folder, *arguments):
    """With the packages in the folder `code`, in place of any installed. Returns what it prints."""
    environment = {**os.environ, "PYTHONPATH": str(code)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    command = [sys.executable, *map(str, arguments)]
    ended = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if ended.returncode:
        raise RuntimeError(f"{' '.join(command[1:])} failed with {code}:\n{ended.stderr}")
    return ended.stdout


def _timed(code, folder, *arguments):
    """Seconds on the clock, and of the processor."""
    started_s, used_s = time.perf_counter(), _children_s()
    run_python(code, folder, *arguments)
    return time.perf_counter() - started_s, _children_s() - used_s


def _children_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
