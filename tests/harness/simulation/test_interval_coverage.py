"""Coverage in small; tools/interval_coverage.py measures it in full."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from analytic import summarise
from analytic.metrics.grid import Grid
from tools import interval_coverage as coverage

BY_PLACEMENT = """
preset = "textbook"
runs = 3
seed = 3
[scenario]
devices = 20
sf_allocation = 7
radius_m = 4260
rate_pps = 0.002
duration_s = 1000000
[precision]
frame_success = 0.02
max_runs = 200
"""


@pytest.mark.slow
def test_three_runs_that_draw_no_device_out_of_range_do_not_end_a_campaign(cli):
    Path("c.toml").write_text(BY_PLACEMENT)
    assert cli("run", "c.toml", "--no-report", "--out", "out").status == 0
    rows = pd.read_csv("out/summary.csv").query("metric == 'frame_success' and sf == 'all'")
    _, low, high = rows[["value", "ci_low", "ci_high"]].iloc[0]
    assert low < (4216.9 / 4260) ** 2 < high <= low + 0.04
    assert not any("least_spread" in path.read_text() for path in Path("out").glob("*.csv"))


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["range", "periodic"])
def test_intervals_hold_the_truth_where_the_runs_alone_do_not(cell):
    pool = coverage.simulate(coverage.CELLS[cell][0], 90)
    pool = coverage.narrowed(pool, "frame_success", "all")
    truth, _, _, error, _ = summarise(pool)["frame_success"].values[:, 0]
    if (exact := coverage.exact_success(cell)) is not None:
        assert abs(truth - exact) < 3 * error
    # The truth of runs drawn from a pool is the pool's mean.
    drawn = coverage.regrouped(pool, np.random.default_rng(1).integers(90, size=(1000, 60)))

    def held(trials):
        return coverage.held(summarise(trials)["frame_success"], truth).item()

    assert held(coverage.by_runs_alone(drawn.isel(run=slice(3)))) < 0.85
    for runs in (3, 5, 10):
        assert held(drawn.isel(run=slice(runs))) >= 0.93
    half_width = pool["frame_success"].std().item() / 2
    assert held(coverage.stopped(drawn, "frame_success", half_width)) >= 0.93


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["collisions", "no loss", "listed"])
def test_intervals_that_were_right_are_not_widened(cell):
    trials = coverage.regrouped(
        coverage.simulate(coverage.CELLS[cell][0], 12), np.arange(12).reshape(4, 3)
    )
    new, old = (
        summarise(each)["frame_success"] for each in (trials, coverage.by_runs_alone(trials))
    )
    assert new.values == pytest.approx(old.values, nan_ok=True, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "metrics"),
    [
        ("ADR, range", ["attempts", "fairness", "frames"]),
        ("ADR, power", ["mean_tx_power_dbm"]),
        ("SF by distance", ["fairness"]),
        ("ACK range", ["gateway_duty_cycle_peak"]),
        ("town, ADR", ["gateway_duty_cycle_use", "gateway_duty_cycle_peak"]),
        ("town, classes", ["battery_life_days"]),
    ],
)
def test_metrics_that_rare_events_move_hold_the_truth_at_every_sf(cell, metrics):
    pool = coverage.simulate(coverage.CELLS[cell][0], 40)[[*metrics, "least_spread"]]
    drawn = summarise(
        coverage.regrouped(pool, np.random.default_rng(1).integers(40, size=(400, 5)))
    )
    for metric in metrics:
        shown = drawn[metric].sel(statistic="ci_low").count("trial").values > 100
        assert shown[0]
        assert coverage.held(drawn[metric], pool[metric].mean("run").values)[shown].min() >= 0.9


def normal_trials(metric, values, **counts):
    metrics = {metric: values} | {name: np.full_like(values, n) for name, n in counts.items()}
    metrics = {name: each[..., None] * np.ones(7) for name, each in metrics.items()}
    dataset = Grid({"trial": range(len(values))}).dataset(metrics, between=("run",))
    return dataset.sel(sf=["all"])


@pytest.mark.parametrize("half_width", [1, 0.65, 0.45])
def test_stopping_does_not_pick_runs_that_agree_by_chance(half_width):
    trials = normal_trials("latency_s", np.random.default_rng(1).normal(50, 1, (5000, 80)))
    summary = summarise(coverage.stopped(trials, "latency_s", half_width))["latency_s"]
    assert coverage.held(summary, 50) >= 0.93
    assert (summary[2] - summary[1]).max() <= 2 * half_width


def test_a_loose_precision_needs_no_confirming_runs():
    shares = np.random.default_rng(1).binomial(10_000, 0.9, (20, 30)) / 10_000
    trials = normal_trials("frame_success", shares, frames=10_000)
    assert coverage.stopped(trials, "frame_success", 0.05).sizes["run"] == 3
    assert coverage.stopped(trials, "frame_success", 0.02)["frames"].count("run").min() == 8
