"""Everything that the first release's benchmarks timed, beside that release."""

import subprocess
import sys
from contextlib import contextmanager

from tools.benchmarks import timed_tasks
from tools.benchmarks.measuring import Result
from tools.benchmarks.release import (
    RELEASE,
    ROOT,
    TURNS,
    environment_for,
    median_turn,
    unpacked_release,
)

_LEAST_TASK_S = 8
_NOISE = 0.1
"""A median of turns that is slower by less than this share counts as level."""


class _Timer:
    """One version's process, which stays open so that no time includes its start."""

    def __init__(self, process, log):
        self._process, self._log = process, log
        self.tasks = self._answer().split("\t")

    def time_s(self, task):
        print(task, file=self._process.stdin, flush=True)
        return float(self._answer())

    def _answer(self):
        if not (line := self._process.stdout.readline()):
            raise RuntimeError(f"{timed_tasks.__file__} failed:\n{self._log.read_text()[-3000:]}")
        return line.strip()


@contextmanager
def _timer(code, folder):
    folder.mkdir()
    command, log = [sys.executable, "-P", timed_tasks.__file__], folder / "log.txt"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        log.open("w") as errors,
        subprocess.Popen(
            command, cwd=folder, env=environment_for(code), stderr=errors, **pipes
        ) as process,
    ):
        yield _Timer(process, log)


def against_release(folder):
    """The median of some turns' ratios. A turn times one version straight after the other."""
    release = unpacked_release(folder / "release")
    if release is None:
        return
    with _timer(release, folder / "then") as then, _timer(ROOT, folder / "now") as now:
        for task in now.tasks:
            turns = _turns_s(task, then, now)
            (then_s, now_s), ratios = median_turn(turns, lambda turn: turn[0] / turn[1])
            basis = f"{then_s:.3g} and {now_s:.3g} s; {len(turns)} turns"
            basis += f" from {ratios[0]:.2f} to {ratios[-1]:.2f}"
            what = f"{task}: time at {RELEASE} / time now"
            yield Result(what, then_s / now_s, basis, at_least=1 - _NOISE)


def _turns_s(task, then, now):
    """An odd number, and more of a short task, whose single times are noisier."""
    then.time_s(task), now.time_s(task)  # This prepares the task.
    turns = []
    while len(turns) < TURNS or sum(map(sum, turns)) < _LEAST_TASK_S or len(turns) % 2 == 0:
        turns.append((then.time_s(task), now.time_s(task)))
    return turns
