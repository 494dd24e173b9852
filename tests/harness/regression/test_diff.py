import numpy as np
import pytest
import xarray as xr

import harness
from tests.helpers import MAGRIN_CELL, small_campaign

CELL = {"devices": 1200, "confirmed_fraction": 0.1, "max_transmissions": 2}


def result_of(simulation, runs, seed):
    chosen = simulation.isel(run=runs).assign_coords(run=np.arange(len(runs)))
    return xr.DataTree.from_dict({"simulation": chosen.assign_attrs(seed=seed)})


def statuses(findings):
    return {item.metric: item.status for item in findings.items}


def test_other_seeds_raise_a_false_alarm_in_at_most_one_of_100_trials(simulate):
    campaign = {"keep_traces": "none", "sweep": {"rate_pps": [0.3, 3]}}
    pool = simulate(runs=100, campaign=campaign, **CELL)["simulation"].to_dataset()
    random = np.random.default_rng(6)
    alarms = 0
    for _ in range(100):
        first, second = random.permutation(100)[:20].reshape(2, 10)
        alarms += not harness.diff(result_of(pool, first, 1), result_of(pool, second, 2)).passed
    assert alarms <= 1


@pytest.mark.parametrize("seed", [1, 2])
def test_a_shift_of_two_hundredths_is_caught_with_ten_runs(simulate, seed):
    before = simulate(**CELL, rate_pps=0.3)
    after = simulate(**CELL, rate_pps=0.3, frame_loss_probability=0.02, campaign={"seed": seed})
    findings = harness.diff(before, after)
    assert statuses(findings)["unconfirmed_delivery"] == "differs"
    assert statuses(findings)["lost_no_demodulator"] == "same"
    assert ("paired by seed" in findings.notes[0]) == (seed == 1)


def test_a_significant_difference_below_the_size_does_not_count(simulate):
    before, after = simulate(), simulate(frame_loss_probability=0.002)
    assert harness.diff(before, after).passed
    assert statuses(harness.diff(before, after, size=0.001))["frame_success"] == "differs"


def test_the_two_module_presets_differ_in_confirmed_acked(cli, simulate):
    folders = [
        simulate(f"lorawan-0.3.{n}", **MAGRIN_CELL, rate_pps=1).attrs["folder"] for n in (2, 4)
    ]
    status, out, _ = cli("diff", *folders)
    assert status == 1
    assert ["simulation", "confirmed_acked", "differs"] in [
        line.split()[:3] for line in out.splitlines()
    ]
    assert cli("diff", folders[0], folders[0]).status == 0


@pytest.mark.parametrize("runs", [1, 2])
def test_too_few_runs_are_never_a_pass(cli, runs):
    for seed in (1, 2):
        harness.run(small_campaign(runs=runs, seed=seed), f"r{seed}", report=False)
    status, out, _ = cli("diff", "r1", "r2")
    assert status == 1
    assert "too few runs to tell" in out
    assert " differs " not in out


def test_only_shared_points_are_compared_and_other_sweeps_are_refused():
    def run(**sweep):
        return harness.run(small_campaign(sweep=sweep), "out", report=False)

    findings = harness.diff(run(rate_pps=[0.2, 1]), run(rate_pps=[1, 2]))
    assert findings.passed
    assert "Only the 1 shared value(s) of rate_pps" in findings.notes[-1]
    with pytest.raises(harness.InputError, match="different keys"):
        harness.diff(run(rate_pps=[1]), run(channels=[3]))
