"""What the first release's benchmarks timed, as a script that runs under it and under today's code.

It prints the tasks' names on one line. Then it reads a name from each line of its input, does that
task, and prints the seconds that it took.
"""

import contextlib
import itertools
import shutil
import subprocess
import sys
import time
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import analytic
import harness
from harness.engines.engine import engine_program
from harness.engines.module import find_module
from harness.execution.job import Job
from harness.execution.simulator import Resources
from harness.tracing.run_metrics import measure_run
from harness.workflow import preview_campaign

IS_RELEASE = find_spec("harness.locations") is not None
if IS_RELEASE:
    from harness.campaign.campaign import Campaign as load_campaign
    from harness.engines.arguments import engine_setup

    measure_run = partial(measure_run, radius_m=2500, channels=3)
else:
    from harness.engines.engine import engine_setup
    from harness.engines.loading import load_campaign

MAGRIN_CELL = {"devices": 1200, "rate_pps": 1, "confirmed_fraction": 1, "arrivals": "periodic"}
LOADS_PPS = {
    "aloha": (0.01, 10),
    "sorensen2017": (0.001, 0.28),
    "elkorbi2018": (0.1, 37),
    "bankov2019": (0.001, 0.5),
    "jung2021": (1, 300),
    "magrin2022": (0.01, 10),
}
EXTENDED_LOADS_PPS = (0.01, 0.1, 0.3, 1, 3)
FOLDER = Path("run")


def tiny_runs(points):
    """A campaign of ten runs a point, which times the harness's own work."""
    return {
        "runs": 10,
        "keep_traces": "none",
        "models": ["aloha"],
        "scenario": {"devices": 20, "warmup_s": 0, "duration_s": 100},
        "sweep": {"rate_pps": {"from": 0.1, "to": 1, "points": points}},
    }


def simulating(scenario, engine="builtin"):
    program, setup = engine_program(engine), engine_setup(scenario, engine)
    if not IS_RELEASE:
        setup.stage(FOLDER)
    command = Job.of(program, setup, 1, 0, keep_traces=True).command(program)
    return partial(subprocess.run, command, cwd=FOLDER, env=program.environment, check=True)


def on_the_module():
    cell = analytic.preset(find_module(None).preset, **MAGRIN_CELL, warmup_s=1500, duration_s=3600)
    return simulating(cell, "lorawan")


def measuring(scenario):
    simulating(scenario)()
    return partial(measure_run, FOLDER)


def planning():
    return lambda: preview_campaign(load_campaign(tiny_runs(100)), FOLDER, Resources(), None)


def running():
    folders = (FOLDER / str(number) for number in itertools.count())
    return lambda: harness.run(tiny_runs(100), next(folders), report=False)


def resuming():
    harness.run(tiny_runs(100), FOLDER, report=False)
    return partial(harness.run, tiny_runs(100), FOLDER, report=False)


def loading():
    resuming()
    return partial(harness.load, FOLDER)


def predicting(model, scenario, loads_pps):
    """One call for each entry of `loads_pps`, which may itself be a sweep."""
    return lambda: [analytic.predict(model, scenario, rate_pps=each) for each in loads_pps]


def tasks():
    """By name, what prepares the task and returns it."""
    preset = analytic.preset
    cell, load = preset(**MAGRIN_CELL), preset(rate_pps=1, confirmed_fraction=1, duration_s=250_000)
    found = {
        "Built-in engine, Magrin's cell": partial(
            simulating, preset("lorawan-0.3.2", **MAGRIN_CELL, duration_s=250_000)
        ),
        "Built-in engine, 1,000 devices": partial(simulating, load.replace(devices=1000)),
        "Built-in engine, 100,000 devices": partial(simulating, load.replace(devices=100_000)),
    }
    with contextlib.suppress(analytic.InputError):
        if find_module(None).preset == "lorawan-0.3.2":  # The release knows no other.
            found["The module's fast path"] = on_the_module
    found |= {
        "Metrics, Magrin's cell": partial(measuring, cell.replace(duration_s=250_000)),
        "Metrics, unconfirmed": partial(measuring, preset(rate_pps=1, duration_s=2e6)),
        "Metrics, 50 million frames": partial(measuring, cell.replace(duration_s=7e6)),
        "Planning 1,000 runs": planning,
        "Running 1,000 runs": running,
        "Resuming 1,000 runs": resuming,
        "Loading 1,000 runs": loading,
    }
    for model, span in LOADS_PPS.items():
        paper = partial(predicting, model, preset(model))
        found[f"{model}, 20 calls"] = partial(paper, np.geomspace(*span, 20))
        found[f"{model}, a sweep of 10,000 loads"] = partial(paper, [np.geomspace(*span, 10_000)])
    sweeps = np.outer(EXTENDED_LOADS_PPS, np.linspace(0.9, 1.1, 100))
    found["extended, 5 calls"] = partial(predicting, "extended", cell, EXTENDED_LOADS_PPS)
    found["extended, 5 sweeps of 100 loads"] = partial(predicting, "extended", cell, sweeps)
    return found


def serve(requests, answers):
    known = tasks()
    print(*known, sep="\t", file=answers, flush=True)
    for name, turns in itertools.groupby(requests):
        shutil.rmtree(FOLDER, ignore_errors=True)
        FOLDER.mkdir()
        task = known[name.strip()]()
        for _ in turns:
            started_s = time.perf_counter()
            task()
            print(time.perf_counter() - started_s, file=answers, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    answers = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):
        serve(sys.stdin, answers)
