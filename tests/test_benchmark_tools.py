"""How the benchmarks take their times. No test here depends on how long anything takes."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.helpers import ROOT
from tools.benchmarks import regressions, timed_tasks
from tools.benchmarks.turns import times_in_turns_s


def python_run(code):
    program = SimpleNamespace(environment=None)
    return SimpleNamespace(folder=Path(), program=program, command=[sys.executable, "-c", code])


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_short_runs_take_turns_with_a_long_one_that_is_paused_meanwhile():
    long = python_run(
        "import os, pathlib, time\npathlib.Path('pid').write_text(str(os.getpid()))\n"
        "while not os.path.exists('seen'): time.sleep(0.01)"
    )
    short = python_run(
        "import pathlib\npid = pathlib.Path('pid')\n"
        "if pid.exists() and pid.read_text() and not pathlib.Path('seen').exists():\n"
        "    status = pathlib.Path('/proc', pid.read_text(), 'status').read_text()\n"
        "    pathlib.Path('seen').write_text(status)"
    )
    assert len(times_in_turns_s(long, short, turn_s=0.05)) == 2
    assert "(stopped)" in Path("seen").read_text()


def test_a_long_run_that_fails_gives_no_time():
    with pytest.raises(subprocess.CalledProcessError):
        times_in_turns_s(python_run("raise SystemExit(1)"), python_run(""))


def test_turns_leave_out_the_preparation_and_are_odd_in_number():
    then_s, now_s = iter([99, *[0.5] * 20]), iter([99, *[0.5] * 20])
    then, now = (SimpleNamespace(time_s=lambda _, s=s: next(s)) for s in (then_s, now_s))
    assert regressions._turns_s("task", then, now) == [(0.5, 0.5)] * 9


def test_a_versions_process_times_the_tasks_that_it_lists_and_tells_why_it_fails():
    with regressions._timer(ROOT, Path("now").resolve()) as timer:
        assert timer.tasks == list(timed_tasks.tasks())
        assert timer.time_s("Planning 1,000 runs") > 0
        with pytest.raises(RuntimeError, match="KeyError: 'no such task'"):
            timer.time_s("no such task")
