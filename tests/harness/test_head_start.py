"""A command evaluates a load sweep's models in a fork, and nothing but its time shows it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import harness
from harness.engines.loading import load_campaign
from tests.helpers import ROOT

SWEEP = """
models = ["magrin2022", "extended"]
runs = 1
curve_points = 4
[scenario]
duration_s = 600
[sweep]
rate_pps = [0.1, 1]
"""
COMMAND = """
import os, sys
from analytic.models import grid_answer
from harness.cli import head_start
from harness.cli.app import main
head_start.usable_cores = lambda: 2
parent, answer = os.getpid(), grid_answer.answer
def noted(*arguments):
    with open("evaluated", "a") as notes:
        print("command" if os.getpid() == parent else "fork", file=notes)
    return answer(*arguments)
grid_answer.answer = noted
main()
"""


def command_ends(*arguments):
    Path("evaluated").write_text("")
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", COMMAND, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def evaluated_in(*arguments, status=0):
    """For each call of a model, the process that made it."""
    ended = command_ends(*arguments)
    assert ended.returncode == status, ended.stderr
    return Path("evaluated").read_text().split()


@pytest.mark.parametrize("command", ["predict", "run"])
def test_points_and_curves_come_from_the_fork_and_are_what_python_gives(command):
    Path("c.toml").write_text(SWEEP)
    assert evaluated_in(command, "c.toml", "--out", "out", "--no-report") == ["fork"] * 4
    stored, wanted = harness.load("out"), harness.predict("c.toml", "library", report=False)
    for node in ("models", "curves"):
        xr.testing.assert_identical(stored[node], wanted[node])


def test_check_gets_its_values_from_the_fork_and_sees_a_change():
    Path("c.toml").write_text(SWEEP)
    file = harness.baseline(harness.predict("c.toml", report=False), "b.json")
    assert evaluated_in("check", "b.json") == ["fork"] * 2
    assert evaluated_in("check", "b.json", "--jobs", "1") == ["command"] * 2
    file.write_text(file.read_text().replace('"duration_s"', '"channels": 1, "duration_s"'))
    assert evaluated_in("check", "b.json", status=1) == ["fork"] * 2


@pytest.mark.parametrize(
    "campaign",
    [
        'models = ["extended", "mine.py:Mine"]',
        'models = ["extended"]\n[scenario]\ndevices_file = "d.csv"',
        'models = ["extended"]\n[sweep]\nchannels = [1, 2]',
    ],
)
def test_no_fork_runs_a_users_code_or_reads_a_file_or_shows_progress(campaign):
    Path("mine.py").write_text(
        "from analytic import Estimate, Model\nclass Mine(Model):\n"
        "    def evaluate(self, cell): return Estimate({'own': cell.rate_pps})"
    )
    Path("d.csv").write_text("x_m,y_m\n100,0\n0,200\n")
    Path("c.toml").write_text(campaign)
    assert set(evaluated_in("predict", "c.toml", "--no-report")) == {"command"}


@pytest.mark.parametrize(
    "sweep", ["devices = [1, inf]", "devices = [1, nan]", "rate_pps = [1, nan]"]
)
def test_a_bad_load_is_refused_as_in_python(sweep):
    Path("c.toml").write_text(f'models = ["aloha"]\n[sweep]\n{sweep}')
    with pytest.raises(harness.InputError, match="is not accepted") as refusal:
        harness.predict("c.toml")
    ended = command_ends("predict", "c.toml")
    assert (ended.returncode, ended.stderr) == (2, f"Error: {refusal.value}\n")


def test_what_was_begun_serves_only_the_same_model_on_the_same_grid():
    models = ["aloha", "magrin2022"]
    campaign, other = (
        load_campaign({"models": models, "sweep": {"rate_pps": loads}})
        for loads in ([1, 2], [2, 1])
    )
    asked = [(name, grid) for name in models for grid in (campaign.grid, other.grid)]
    wanted = [campaign.predictor.predict(*each) for each in asked]
    with campaign.predictor.working_ahead(asked[:1], workers=1):
        for each, prediction in zip(asked, wanted, strict=True):
            xr.testing.assert_identical(campaign.predictor.predict(*each), prediction)
