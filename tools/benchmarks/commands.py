"""Whole commands, beside the first release's, each in a process of its own."""

import os
import resource
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from statistics import median
from typing import NamedTuple

from tools.benchmarks.measuring import Result
from tools.benchmarks.release import (
    RELEASE,
    ROOT,
    TURNS,
    environment_for,
    median_turn,
    unpacked_release,
)

# In this order: the second finds the first's folder. Each with its least gain on the release.
COMMANDS = {
    "run quickstart": (["run", "quickstart", "--out", "out"], 3),
    "run quickstart again, unchanged": (["run", "quickstart", "--out", "out"], 6),
    "predict quickstart --no-report": (["predict", "quickstart", "--no-report", "--out", "p"], 2),
    "check of its baseline": (["check", "../baseline.json"], 2),
    "list": (["list"], None),
}
_SHORT_REPEATS = 3
"""A command of a second is timed this many times as often, since one slow moment weighs more."""
_MOST_IMPORTS_OF_XARRAY = 1.5
"""`predict` and `check` meet their target also if they take no longer than this."""
_AS_IF_NO_EXTRAS = "import sys\nsys.modules.update(dask=None, pyarrow=None)\n"
"""Where they are installed, xarray loads them for the release alone, which flatters today's."""


class _Time(NamedTuple):
    wall_s: float
    processor_s: float


def against_release(folder):
    """The median of some turns' ratios. A turn times the two versions one straight after the other.

    The machine's speed drifts, so each one's best time could be from a different spell. A turn
    that is not timed comes first. It compiles the engines and Python's bytecode.
    """
    release = unpacked_release(folder / "release")
    if release is None:
        return
    (plain := folder / "plain").mkdir()
    (plain / "sitecustomize.py").write_text(_AS_IF_NO_EXTRAS)
    versions = {"then": f"{release}{os.pathsep}{plain}", "now": f"{ROOT}{os.pathsep}{plain}"}
    for name, code in versions.items():
        (folder / name).mkdir()
        _timed(code, folder / name, "-m", "harness", "run", "quickstart", "--out", "first")
        _timed(code, folder / name, "-m", "harness", "baseline", "first", "--out", "baseline.json")
    turns = defaultdict(list)
    for turn in range(TURNS):
        places = {name: folder / name / str(turn) for name in versions}
        for place in places.values():
            place.mkdir()
        for what, (arguments, _) in COMMANDS.items():
            for _ in range(1 if arguments[0] == "run" else _SHORT_REPEATS):
                turns[what].append(_turn(versions, places, arguments))
        for place in places.values():
            shutil.rmtree(place)  # The traces are large.
    for what, (arguments, gain) in COMMANDS.items():
        yield _result(what, turns[what], gain, counts_imports=arguments[0] != "run")


def _turn(versions, places, arguments):
    for place in places.values():
        shutil.rmtree(place / "p", ignore_errors=True)
    both = [_timed(versions[name], places[name], "-m", "harness", *arguments) for name in versions]
    return *both, _timed(versions["now"], places["now"], "-c", "import xarray")


def _result(what, turns, gain, counts_imports):
    (then, now, _), ratios = median_turn(turns, lambda turn: turn[0].wall_s / turn[1].wall_s)
    basis = (
        f"{then.wall_s:.2f} and {now.wall_s:.2f} s (processor {then.processor_s:.2f} and "
        f"{now.processor_s:.2f}); turns from {ratios[0]:.1f} to {ratios[-1]:.1f}"
    )
    if counts_imports:
        imports = median(now.wall_s / xarray.wall_s for _, now, xarray in turns)
        basis += f"; {imports:.2f} imports of xarray"
        gain = gain and min(gain, median(ratios) * imports / _MOST_IMPORTS_OF_XARRAY)
    return Result(f"{what}: time at {RELEASE} / time now", median(ratios), basis, at_least=gain)


def _timed(code, folder, *arguments):
    started_s, used_s = time.perf_counter(), _children_s()
    command, environment = [sys.executable, *arguments], environment_for(code)
    ended = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if ended.returncode:
        raise RuntimeError(f"{' '.join(arguments)} failed with {code}:\n{ended.stderr}")
    return _Time(time.perf_counter() - started_s, _children_s() - used_s)


def _children_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
