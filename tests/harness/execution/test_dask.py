"""A real scheduler and real workers, on loopback."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from distributed import Client

import harness
from tests.helpers import same_numbers, small_campaign, stored_runs


@pytest.fixture
def cluster(tmp_path):
    """The address, and two workers with their own scratch folders, no cache and no compiler."""
    processes = []

    def launch(*arguments, folder):
        (tmp_path / folder).mkdir()
        environment = {
            **os.environ,
            "CXX": "none",
            "LORAWAN_HARNESS_CACHE": "nowhere",
            "NS3_DIR": "",
        }
        command = [sys.executable, "-m", "dask", *arguments, "--host=127.0.0.1", "--no-dashboard"]
        command.append("--dashboard-address=127.0.0.1:0")
        processes.append(subprocess.Popen(command, cwd=tmp_path / folder, env=environment))

    try:
        launch("scheduler", "--port=0", "--scheduler-file=address.json", folder="scheduler")
        file = tmp_path / "scheduler/address.json"
        for name in ("a", "b"):
            options = ["--nthreads=1", "--no-nanny", "--local-directory=."]
            launch("worker", f"--scheduler-file={file}", *options, folder=name)
        with Client(scheduler_file=str(file), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        yield json.loads(file.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_worker_killed_midway_loses_nothing(cluster):
    address, workers = cluster
    campaign = small_campaign(runs=20, keep_traces=1)
    campaign["scenario"]["duration_s"] = 20_000
    with ThreadPoolExecutor() as pool:
        running = pool.submit(harness.run, campaign, "remote", scheduler=address, report=False)
        while len(stored_runs("remote")) < 6 and not running.done():
            time.sleep(0.01)
        assert all(list(Path(name).rglob("libns3*core*")) for name in ("a", "b"))
        workers[0].kill()
        done_at_kill = len(stored_runs("remote"))
        remote = running.result(timeout=120)
    assert done_at_kill < 40
    assert same_numbers(remote, harness.run(campaign, "local", report=False))
    frames = [harness.traces(each, rate_pps=1)["frames"].dataset for each in ("remote", "local")]
    assert frames[0].identical(frames[1])
    assert len(json.loads(Path("remote/sem/sem.json").read_text())["results"]) == 40


def test_an_unusable_address_is_bad_input():
    with pytest.raises(harness.InputError, match="no Dask scheduler"):
        harness.run(small_campaign(), "out", scheduler="nonsense://127.0.0.1:1")
