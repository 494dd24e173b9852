"""A run that fails is reported, is left out, and is tried again."""

import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import harness
from tests.helpers import mean_and_error

PROGRAM = """#!/bin/sh
echo "${{1#--RngRun=}}"
if [ "$1" = --RngRun=1000001 ] && [ ! -e "{folder}/mended" ]; then {fault}; fi
"""
TOML = """
runs = 3
run_timeout_s = 1.5
[program]
executable = "p.sh"
metrics = "m.py:f"
"""


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("kill -SEGV $$", "crashed: Segmentation fault"),
        ("kill -KILL $$", "want of memory"),
        ("echo what: std::bad_alloc >&2; kill -ABRT $$", "ran out of memory"),
        ("echo no such node >&2; exit 7", "status 7: no such node"),
        ("sleep 600", "run_timeout_s = 1.5"),
    ],
)
def test_it_never_enters_a_mean_and_the_next_attempt_retries_it(cli, tmp_path, fault, cause):
    Path("p.sh").write_text(PROGRAM.format(folder=tmp_path, fault=fault))
    Path("p.sh").chmod(0o755)
    Path("m.py").write_text("def f(run): return {'value': (int(run.stdout) % 10) ** 2}")
    Path("c.toml").write_text(TOML)
    status, _, err = cli("run", "c.toml", "--out", "o ut", "--no-report")
    assert status == 3
    assert re.search(f"run 1: .*{cause}", err)
    assert mean_and_error(harness.load("o ut"), "value")[0] == np.mean([0, 4])
    assert len(json.loads(Path("o ut/sem/sem.json").read_text())["results"]) == 2
    assert cli("baseline", "o ut", "--out", "b.json").status == 2

    Path("mended").touch()
    command = re.search("Reproduce it with: (.*)", err)[1]
    assert subprocess.check_output(command, shell=True, text=True) == "1000001\n"
    status, _, err = cli("run", "c.toml", "--out", "o ut", "--no-report")
    assert (status, "2 done, 1 to do" in err) == (0, True)
    assert mean_and_error(harness.load("o ut"), "value")[0] == pytest.approx(np.mean([0, 1, 4]))


def test_when_every_run_fails_the_cause_is_still_reported(cli):
    Path("p.sh").write_text("#!/bin/sh\n")
    Path("p.sh").chmod(0o755)
    Path("c.toml").write_text(
        'models = ["aloha"]\n[program]\nexecutable = "p.sh"\n[sweep]\nn = [1, 2]'
    )
    status, _, err = cli("run", "c.toml")
    assert status == 3
    assert "devices.bin is missing" in err
    assert "20 run(s) failed" in Path("results/c/report.html").read_text()
